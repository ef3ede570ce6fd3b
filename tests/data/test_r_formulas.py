"""Formulas and conditions as R has them typed, against R's results."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv

R = json.loads((Path(__file__).parents[1] / "reference" / "formulas.json").read_text())
DATA = pd.DataFrame(R["data"])
DESIGN = sv.SurveyDesign(DATA, weights="w", strata="stratum", psu="psu")


@pytest.mark.parametrize("case", R["fits"], ids=lambda case: case["formula"])
def test_a_formula_gives_the_fit_of_r(case):
    family = {"family": case["family"]} if case.get("family") else {}
    model = getattr(sv, case["model"]).from_formula(
        case["formula"], DESIGN, missing="drop", **family
    )
    res = model.fit()
    order = np.argsort(case["estimate"])  # patsy puts the terms in another order
    by_size = res.params.argsort()
    assert res.nobs == case["nobs"]
    assert_allclose(res.params.iloc[by_size], np.take(case["estimate"], order), rtol=1e-6)
    assert_allclose(res.bse.iloc[by_size], np.take(case["se"], order), rtol=1e-5)


def test_an_ordered_model_takes_an_offset():
    res = sv.SurveyOrdered.from_formula(R["ordered"]["formula"], DESIGN).fit()
    assert res.params.index.tolist() == ["log(age)", "low/mid", "mid/high"]
    assert_allclose(res.params, R["ordered"]["estimate"], rtol=1e-4)


@pytest.mark.filterwarnings("ignore::surveymodels.errors.MissingDataWarning")
@pytest.mark.parametrize("condition", R["conditions"])
def test_a_condition_keeps_the_rows_of_r(condition):
    kept = np.flatnonzero(DESIGN.subset(condition).weights)
    assert kept.tolist() == R["conditions"][condition]


@pytest.mark.parametrize("formula", R["predictions"])
def test_new_rows_get_the_predictions_of_r(formula):
    res = sv.SurveyGLM.from_formula(formula, DESIGN).fit()
    assert_allclose(res.predict(pd.DataFrame(R["new"])), R["predictions"][formula], rtol=1e-8)
