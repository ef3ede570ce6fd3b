"""The advice on hypotheses and contrasts."""

import copy
from functools import partial

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from tests.advice.following import follow
from tests.helpers import SAMPLE, design_of

DATA = SAMPLE.assign(
    dose=SAMPLE["status"].cat.codes,
    partner=SAMPLE["sex"].to_numpy()[::-1],
    tag=SAMPLE["area"].map({1: "a", 2: "b", 3: "a-b", 4: "a -b"}),
)
DESIGN = design_of(DATA)
RES = sv.SurveyGLM.from_formula("y ~ x + z", DESIGN).fit()
MEANS = {
    name: sv.mean(DESIGN, "y", domain=name.split())
    for name in ["group", "dose", "tag", "sex group", "sex partner"]
}


@pytest.mark.parametrize(
    ("given", "advice", "remedy"),
    [
        ("Intrcept = 0", "Did you mean 'Intercept'", "Intercept = 0"),
        ({"Intrcept": 0}, "Did you mean 'Intercept'", {"Intercept": 0}),
        ("2 x", "Join names and numbers with", "2 * x"),
        ("x =", "must end with a name or a number", "x = 0"),
        ({"x": 0, 1: 1}, "Keep one", {"x": 0}),
        ([0, 1], "a column for each of the 3 parameters", [0, 1, 0]),
        (" + ".join(["x"] * 1500), "Give the weights as an array", [0, 1500, 0]),
    ],
    ids=range(7),
)
def test_hypotheses(given, advice, remedy):
    follow(lambda: RES.t_test(given), advice, lambda: RES.t_test(remedy))


@pytest.mark.parametrize(
    ("domain", "given", "advice", "remedies"),
    [
        ("group", [1, -1], "Give one each, or a dict by label", [[1, -1, 0], {"a": 1, "b": -1}]),
        (
            "group",
            [{"a": 1}],
            "as a list of texts, or as the rows",
            [["a"], pd.DataFrame([{"a": 1}])],
        ),
        ("group", {"gaps": "a = b = c"}, "its own name", [{"one": "a = b", "two": "b = c"}]),
        ("group", "a - b, a-b", "Keep one", ["a - b"]),
        ("dose", "2 - 1 - 5", "put a constant alone after =", ["2 - 1 = 5"]),
        ("dose", "2 - 1 = 0", "write the number as 0.00", ["2 - 1 = 0.00", "2 - 1 = `0`"]),
        ("dose", "2 - 0 = 1", "write the number as 1.00", ["2 - 0 = 1.00", "2 - 0 = `1`"]),
        ("dose", "2 * 1", "Put the names in backticks", ["2 * `1`"]),
        ("tag", "a-b", "Put each name in backticks", ["`a`-`b`", "`a-b`"]),
        ("tag", "`a - b`", "with the spaces that are printed", ["`a -b`", [0, 1, 0, 0]]),
        ("sex group", "Male - a", "such as 'Female:a'", ["Male - Female", "Male:a - Female:a"]),
        ("sex group", "Male - Female, a - b", "a call for each level", ["Male - Female", "a - b"]),
        ("sex partner", "Male - Female", "as in sex[Male]", ["sex[Male] - Female"]),
        (
            "sex partner",
            {"Male": 1, "Female": -1},
            "pd.Series(weights).rename_axis('sex')",
            [pd.Series({"Male": 1, "Female": -1}).rename_axis("sex")],
        ),
    ],
)
def test_contrasts(domain, given, advice, remedies):
    contrast = MEANS[domain].contrast
    follow(lambda: contrast(given), advice, *(lambda r=r: contrast(r) for r in remedies))


def test_a_negative_reference_class_is_not_read_as_minus():
    res = sv.SurveyMNLogit.from_formula("I(dose - 1) ~ x", DESIGN).fit()
    without_data = copy.copy(res)
    without_data.remove_data()
    for test in (res.t_test, without_data.t_test):
        negated = follow(
            partial(test, "1:x = -1:x"),
            "Write 0 in its place",
            partial(test, "1:x = 0"),
            partial(test, "- 1:x"),
        )
        assert_allclose(negated.effect, -res.params.iloc[1, 1])


def test_a_named_series_chooses_the_level():
    means = MEANS["sex partner"]
    for level in ("sex", "partner"):
        contrast = means.contrast(pd.Series({"Male": 1, "Female": -1}).rename_axis(level))
        table = means.estimate.unstack(level)
        assert_allclose(contrast.estimate, table["Male"] - table["Female"])


@pytest.mark.filterwarnings("ignore::surveymodels.errors.BoundaryWarning")
def test_a_parameter_without_a_finite_estimate():
    def logit(kinds):
        design = design_of(DATA.assign(kind=kinds))
        return sv.SurveyMNLogit.from_formula("event ~ kind", design).fit()

    is_rare = (DATA["event"] == 1) & (np.arange(len(DATA)) < 30)
    sparse = logit(DATA["group"].mask(is_rare, "d"))
    follow(
        lambda: sparse.t_test("1:kind[T.d]"),
        "Merge sparse levels",
        lambda: logit(DATA["group"].mask(is_rare, "c")).t_test("1:kind[T.c]"),
    )
