"""Coefficients and estimates that rest on one PSU get a caution, and others get none."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.design.samples import lone_psus
from surveymodels.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    IdentificationWarning,
    VarianceWarning,
)
from surveymodels.fitting import lone_psus as lone_directions
from tests.helpers import MODELS, POPULATION, SAMPLE, design_of


def with_treatment(frame):
    return frame.assign(
        treated=(frame["stratum"] == 1) & (frame["psu"] == 0),
        pair=(frame["stratum"] == 1) & (frame["psu"] < 2),
        row=np.arange(len(frame)),
    )


DATA = with_treatment(SAMPLE)
FRAME = with_treatment(POPULATION)
LONE = r"of 'treated\[T.True\]' are too small: each rests on a single PSU"
ALL_MODELS = MODELS | {
    "cox": lambda d, rhs: sv.SurveyCox.from_formula(f"z ~ {rhs}", d, status="answered"),
    "iv": lambda d, rhs: sv.SurveyIV.from_formula(f"z ~ {rhs} + [y ~ x]".replace("x + ", ""), d),
    "areas": lambda d, rhs: sv.SurveyGLM.from_formula(f"y ~ {rhs} + (1 | area)", d),
}


def linear(design, rhs="x + treated"):
    return MODELS["linear"](design, rhs).fit()


def supplied(method, **options):
    weights = design_of(DATA).to_replicates(method, **options).weights_frame()
    return sv.ReplicateDesign(
        DATA.join(weights), weights="weight", repweights=r"replicate\d+", method="other", scale=1
    )


DESIGNS = {
    "two stages": lambda: sv.SurveyDesign(DATA, strata="stratum", psu=["psu", "row"], fpc=[8, 200]),
    "two phases": lambda: sv.two_phase(design_of(DATA), "answered", strata="sex"),
    "calibrated": lambda: sv.calibrate(design_of(DATA), "~ z", FRAME),
    "subset": lambda: design_of(DATA).subset("sex == 'Male'"),
    "frequencies": lambda: design_of(DATA, freq=1 + DATA["row"] % 3),
    "fay": lambda: design_of(DATA).to_replicates("fay"),
}


@pytest.mark.filterwarnings("ignore::surveymodels.errors.IdentificationWarning")
@pytest.mark.parametrize("name", ALL_MODELS)
def test_every_model_names_a_coefficient_of_one_psu(name):
    with pytest.warns(VarianceWarning, match=r"treated\[T.True\]' are too small") as caught:
        fit = ALL_MODELS[name](design_of(DATA), "x + treated").fit()
    assert not any("x'" in str(each.message) for each in caught if each.category is VarianceWarning)
    assert "rests on a single PSU" in " ".join(str(fit.summary()).split())
    ALL_MODELS[name](design_of(DATA), "x + pair").fit()  # the remedy, which must not warn


@pytest.mark.parametrize("name", DESIGNS)
def test_every_design_cautions_both_the_coefficient_and_the_contrast(name):
    design = DESIGNS[name]()
    with pytest.warns(VarianceWarning, match=LONE):
        linear(design)
    linear(design, "x + pair")
    for column, is_lone in [("treated", True), ("pair", False)]:
        contrast = sv.mean(design, "y", domain=column).contrast({True: 1, False: -1})
        assert ("too small" in contrast.notes.iloc[0]) == is_lone


@pytest.mark.filterwarnings("ignore:There is no value")
def test_supplied_replicates_show_their_psus():
    with pytest.warns(VarianceWarning, match=LONE):
        linear(supplied("jkn"))
    # A paired jackknife never leaves out half of the PSUs, which are still different ones.
    doubled = (DATA["psu"] == 0) & (DATA["stratum"] < 2)
    for kept in (doubled, doubled.shift(3, fill_value=False)):
        linear(supplied("jk2").assign(kept=kept), "x + kept")


def test_units_that_are_several_or_certain_are_not_lone():
    data = DATA.assign(treated=DATA["row"] == 0)
    with pytest.warns(VarianceWarning, match=LONE):
        linear(sv.SurveyDesign(data))
    linear(sv.SurveyDesign(data, freq=np.where(data["treated"], 3, 1)))
    linear(sv.SurveyDesign(data, strata="treated", fpc=np.where(data["treated"], 1, 9000)))
    # A certainty PSU's own units are the ones that were drawn.
    sizes = np.where(DATA["treated"], 1, 50)
    strata = ["stratum", "treated"]
    linear(sv.SurveyDesign(DATA.assign(N=sizes), strata=strata, psu=["psu", "row"], fpc=["N", 200]))


def test_a_second_phase_of_a_census_has_its_clusters_as_psus():
    data = DATA.assign(cluster=DATA["row"] % 12, treated=DATA["row"] % 12 == 0)
    census = sv.SurveyDesign(data, psu="cluster", fpc=12)
    with pytest.warns(VarianceWarning, match=LONE):
        linear(sv.two_phase(census, data["cluster"] < 8))


def test_what_is_derived_from_such_a_coefficient_has_a_note():
    with pytest.warns(VarianceWarning, match=LONE):
        fit = linear(design_of(DATA))
        pooled = sv.pool([fit, linear(design_of(DATA.assign(y=DATA["y"] + DATA["z"] / 9)))])
    assert "single PSU" in " ".join(str(pooled.summary()).split())
    for estimates in [
        fit.get_prediction({"x": [0, 0], "treated": [False, True]}),
        fit.predictive_margins("treated"),
        pooled.predictive_margins("treated"),
        pickle.loads(pickle.dumps(fit)).predictive_margins("treated"),
        fit.greg_total("treated", population=FRAME),
        fit.synthetic_total("treated", population=FRAME),
        fit.prediction_total("treated", population=FRAME),
    ]:
        assert estimates.notes.str.contains("one PSU").tolist() == [False, True]
    assert fit.get_margeff().notes.str.contains("one PSU").tolist() == [False, True]
    with pytest.warns(VarianceWarning, match="True leave out the variance of a single PSU"):
        fit.predictive_margins("treated").equality_test()


def test_a_predicted_curve_has_a_note_for_a_coefficient_or_a_baseline_of_one_psu():
    rows = {"x": [0, 0], "treated": [False, True]}
    with pytest.warns(VarianceWarning, match=LONE):
        by_term = ALL_MODELS["cox"](design_of(DATA), "x + treated").fit()
    model = sv.SurveyCox.from_formula(
        "z ~ x", design_of(DATA), status="answered", baseline="treated"
    )
    assert "one PSU" in by_term.predict_survival(rows, at=2).notes[1]
    notes = model.fit().predict_survival(rows, at=[2.5, 2]).notes
    assert notes.str.contains("one PSU").tolist() == [False, False, True, True]


def test_a_test_of_independence_is_cautioned_as_a_crosstab_is():
    with pytest.warns(VarianceWarning, match="no degrees of freedom within True"):
        sv.independence_test(design_of(DATA), "sex", "treated")
    sv.independence_test(design_of(DATA), "sex", "pair")


def test_a_log_linear_model_notes_a_post_stratum_in_one_psu():
    model = sv.LogLinearIPF.from_formula("~ event * treated", design_of(DATA), given="treated")
    with pytest.warns(VarianceWarning, match="rests on a single PSU"):
        probabilities = model.fit().conditional_probabilities()
    assert_allclose(probabilities.se[True] ** 2, 0, atol=1e-14)
    assert probabilities.notes.str.contains("one PSU").tolist() == [False, False, True, True]


@pytest.mark.parametrize("lone_level", [0, 77])  # the first is the reference
def test_a_factor_with_many_levels_is_checked_too(lone_level):
    level = np.arange(600) % 150
    data = DATA.assign(level=level, cluster=np.where(level == lone_level, 0, DATA["row"] // 10))
    names = r"'Intercept', 'C\(level\)\[T.1\]'" if lone_level == 0 else r"'C\(level\)\[T.77\]' are"
    with pytest.warns(VarianceWarning, match=f"p-values of {names}"):
        linear(sv.SurveyDesign(data, psu="cluster"), "x + C(level)")


def test_a_covariate_from_a_usual_seed_is_not_lone():
    for seed in (0, 1, 42):
        rng = np.random.default_rng(seed)
        rows = {"x": rng.uniform(size=50), "y": rng.normal(size=50)}
        assert not linear(sv.SurveyDesign(rows), "x")._fit.lone_directions


def test_a_trial_on_few_rows_changes_no_answer(monkeypatch):
    monkeypatch.setattr(lone_directions, "TRIAL_ROWS", 10)
    monkeypatch.setattr(lone_psus, "TRIAL_ROWS", 10)
    design = design_of(DATA.assign(rare=DATA["row"].isin([7, 12])))
    linear(design, "x + rare")
    linear(design, "x + pair")
    with pytest.warns(VarianceWarning, match=LONE):
        linear(design)
    sv.poststratify(design, pd.Series({False: 3000, True: 1000}).rename_axis("rare"))
    with pytest.warns(VarianceWarning, match="cells True of 'treated' lie in one PSU"):
        sv.poststratify(design, pd.Series({False: 3000, True: 1000}).rename_axis("treated"))


@pytest.mark.filterwarnings("ignore:.*rests on a single PSU")
@settings(max_examples=25, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10_000), st.integers(-6, 6))
def test_the_lone_directions_are_those_lost_by_deleting_a_psu(seed, log_scale):
    rng = np.random.default_rng(seed)
    psu = np.arange(48) % 8
    # Each column is zero outside a few PSUs, and mixing the columns hides that.
    is_present = (rng.random((8, 4)) < 0.2) | np.eye(8, 4, dtype=bool)
    plain = rng.normal(size=(48, 4)) * is_present[psu]
    x = plain @ (np.eye(4) + np.triu(rng.normal(size=(4, 4)), 1)) * [1, 10.0**log_scale, 1, 1]
    design = sv.SurveyDesign({"psu": psu}, psu="psu")
    fit = sv.SurveyGLM(rng.normal(size=48), x, design=design).fit()
    n_lost = sum(4 - np.linalg.matrix_rank(plain[psu != left_out]) for left_out in range(8))
    assert fit._fit.lone_directions._basis.shape[1] == n_lost


def test_a_doubt_of_identification_goes_with_what_the_fit_gives():
    with pytest.warns(IdentificationWarning) as caught:
        fit = sv.SurveyIV.from_formula("y ~ [x ~ z]", design_of()).fit()
    assert str(caught[0].message) in fit.get_margeff().remarks
    assert str(caught[0].message) in fit.get_prediction().remarks
    with pytest.warns(IdentificationWarning) as caught:
        fit = MODELS["nonignorable"](design_of(), "z").fit()
    assert str(caught[0].message) in fit.imputed_total().remarks


def test_a_failure_to_converge_goes_with_what_the_fit_gives():
    with pytest.warns(ConvergenceWarning):
        fit = MODELS["logit"](design_of(), "x").fit(maxiter=1)
    for estimates in (fit.get_prediction(), fit.get_margeff(), fit.hybrid_total()):
        assert "The model did not converge." in estimates.remarks


def test_what_separation_moves_has_a_note():
    data = DATA.assign(event=DATA["event"].mask(DATA["group"] == "c", 0))
    with pytest.warns(BoundaryWarning):
        fit = MODELS["logit"](design_of(data), "x + group").fit()
    rows = {"x": [0, 0, 0], "group": ["a", "b", "c"]}
    for estimates in [
        fit.get_prediction(rows),
        fit.get_prediction(rows, which="linear"),
        fit.predictive_margins("group"),
    ]:
        assert estimates.notes.str.contains("no finite").tolist() == [False, False, True]


@pytest.mark.parametrize("by", [{"classes": "pair"}, {"formula": "~ pair"}])
def test_the_respondents_of_one_psu_cannot_stand_for_two(by):
    design = design_of(DATA)
    with pytest.warns(VarianceWarning, match="respondents in True of 'pair' lie in one PSU"):
        sv.adjust_nonresponse(design, DATA["treated"] | (~DATA["pair"] & DATA["answered"]), **by)
    sv.adjust_nonresponse(design, "answered", classes=["stratum", "psu"])


def test_an_fpc_needs_every_stage_that_the_probabilities_have():
    stages = {"probs": ["first", "second"], "fpc": "first", "strata": "stratum"}
    data = DATA.assign(first=0.5, second=0.2)
    with pytest.warns(VarianceWarning, match="probs has 2 stages, but psu names 1"):
        sv.SurveyDesign(data, psu="psu", **stages)
    sv.SurveyDesign(data, psu=["psu", "row"], **stages)
