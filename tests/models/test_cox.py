"""Cox's model."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import (
    BoundaryWarning,
    ConvergenceWarning,
    DataWarning,
    MissingDataWarning,
    NotInModelError,
    SurveyError,
    VarianceWarning,
)
from tests.cohort import (
    COHORT,
    DESIGN,
    FEW_PSUS,
    SEXES,
    R,
    assert_holds_in_a_chain_of_steps,
    assert_matches_r,
    calibrated,
    counted_and_repeated,
    second_phase,
)
from tests.helpers import (
    assert_matches_differences,
    assert_matches_replication,
    assert_same,
    design_of,
)

NEW = pd.DataFrame({"group": ["a", "b"], "x": [0, 1], "sex": ["m", "f"]})
BOTH = {"entry": "entry", "baseline": "sex"}


def cox(design=DESIGN, formula="time ~ group + x", **keywords):
    return sv.SurveyCox.from_formula(formula, design, **{"status": "died", **keywords}).fit()


def with_curves(res):
    return [res, res.predict_survival(NEW, [2, 5, 9])]


def test_fits_match_r():
    jackknife = DESIGN.to_replicates("jkn")
    fits = {
        "efron": cox(),
        "breslow": cox(ties="breslow"),
        "entry": cox(entry="entry"),
        "baseline": cox(baseline="sex"),
        "entry_baseline": cox(**BOTH),
        "subset": cox(subset="sex == 'f'"),
        "poststratified": cox(sv.poststratify(DESIGN, SEXES)),
        "calibrated": cox(calibrated(DESIGN)),
        "jackknife": cox(jackknife),
        "jackknife_entry_baseline": cox(jackknife, **BOTH),
    }
    for name, res in fits.items():
        assert_matches_r(res, name)
    res = fits["entry_baseline"]
    assert_matches_r(with_curves(res)[1], "predicted")
    assert_allclose(res.resid_martingale, R["martingale"]["residuals"], atol=1e-7)
    drift = res.proportional_hazards_test("identity").table.loc["All terms"]
    assert_allclose(drift["statistic"] * 3 * 9 / 7, R["drift"]["chisq"], rtol=1e-6)


def test_the_likelihood_ratio_matches_r():
    res, expected = cox(), R["likelihood_ratio"]
    test = res.lr_test(cox(formula="time ~ x"))
    assert_allclose(test.statistic, expected["statistic"], rtol=1e-6)
    assert_allclose(test.design_effects, expected["effects"], rtol=1e-6)
    assert_allclose(res.llf / COHORT["w"].mean(), expected["loglik"])
    assert_allclose(cox(design_of(COHORT.assign(w=COHORT["w"] * 1e6))).aic, res.aic)
    with pytest.raises(SurveyError, match="not nested"):
        res.lr_test(cox(formula="time ~ x", baseline="sex"))


def test_standard_errors_match_differences_in_the_weights():
    assert_matches_differences(
        lambda d: with_curves(cox(sv.poststratify(d, SEXES), **BOTH)), FEW_PSUS
    )


@pytest.mark.parametrize("keywords", [{"ties": "breslow"}, {"weighted": False, **BOTH}])
def test_replicates_recompute_what_linearization_differentiates(keywords):
    def estimator(design):
        res = cox(design, **keywords)
        return [*with_curves(res), res.predict_survival(NEW[:1], range(1, 13))]

    assert_matches_replication(estimator, COHORT)


def test_every_result_follows_the_design_and_is_stored():
    assert_holds_in_a_chain_of_steps(
        lambda design: with_curves(cox(design, **BOTH)),
        lambda res: [*res.proportional_hazards_test().pvalues, *res.wald_test_terms().pvalues],
        COHORT,
    )


def test_two_phases_match_r():
    res, expected = cox(second_phase(sv.SurveyDesign(COHORT))), R["two_phase"]
    assert_allclose(res.params, expected["estimate"], rtol=1e-6)
    # The variances differ by the first phase's n / (n - 1).
    assert_allclose(res.bse * np.sqrt(239 / 240), expected["se"], rtol=1e-4)


def test_two_phases_give_the_variance_of_the_total_of_the_influence_values():
    design = second_phase(DESIGN)
    res = cox(design, "time ~ x")
    influence = np.zeros(len(COHORT))
    influence[res.model.used_rows] = (
        res.model.score_obs(res.params) / res.model.hessian(res.params)
    ).ravel()
    assert_allclose(res.bse, sv.total(design, influence).se)


def test_the_weights_test_takes_each_fit_at_its_own_weights():
    one, other = cox(), cox(weighted=False)
    gap = one.get_prediction(np.eye(3)) - other.get_prediction(np.eye(3))
    wald = gap.estimate @ np.linalg.solve(gap.cov(), gap.estimate)
    assert_allclose([r.weights_test().statistic for r in (one, other)], wald * 7 / 27)


def test_equivalent_inputs_give_the_same_fit():
    res = cox(**BOTH)
    for pair in zip(
        *(with_curves(cox(d, **BOTH)) for d in counted_and_repeated(COHORT)), strict=True
    ):
        assert_same(*pair)
    far = COHORT.assign(x=COHORT["x"] + 1e7, w=COHORT["w"] * 1e-6).sample(frac=1, random_state=0)
    assert_same(cox(design_of(far), "time ~ 0 + group + x", **BOTH), res, rtol=1e-6)
    arrays = {"status": COHORT["died"] == 1, "entry": COHORT["entry"], "baseline": COHORT["sex"]}
    exog = np.column_stack([res.model.exog, np.ones(len(COHORT))])
    from_arrays = sv.SurveyCox(COHORT["time"], exog, design=DESIGN, **arrays).fit()
    assert_same(pickle.loads(pickle.dumps(from_arrays)), res)
    # Follow-up that is split into spells, as for a covariate that changes
    cut = (COHORT["entry"] + COHORT["time"]) / 2
    spells = pd.concat([COHORT.assign(time=cut, died=0), COHORT.assign(entry=cut)])
    assert_same(cox(design_of(spells), **BOTH), res)


def test_results_are_stored_and_described():
    res = cox(formula="time ~ group + center(x)", **BOTH)
    loaded, curves = pickle.loads(pickle.dumps(with_curves(res)))
    assert_same(with_curves(loaded)[1], curves)
    assert_allclose(res.hazard_ratios()[["lower", "upper"]], np.exp(res.conf_int()))
    assert res.wald_test_terms().table["df_constraint"].to_dict() == {"group": 2, "center(x)": 1}
    assert_allclose(res.predict(), res.model.exog @ res.params)
    assert_same(pickle.loads(pickle.dumps(res.get_prediction(np.eye(3)))), res)
    assert res.n_events == COHORT["died"].sum()
    assert "2, by sex" in str(res.summary())
    assert_allclose(cox(COHORT, fpc=np.full(len(COHORT), 1000)).design_effects(), 1)


def test_crossing_hazards_are_detected_on_every_scale():
    rng = np.random.default_rng(0)
    arm, x = np.arange(400) % 2, rng.normal(size=400)
    time = (rng.exponential(size=400) / np.exp(0.3 * x)) ** np.where(arm, 1.5, 0.7)
    res = cox({"time": time, "died": np.ones(400), "arm": arm, "x": x}, "time ~ arm + x")
    for transform in ("km", "rank", "identity", "log"):
        pvalues = res.proportional_hazards_test(transform).table["pvalue"]
        assert pvalues["arm"] < 1e-4
        assert pvalues["x"] > 0.01
    once = cox(design_of(COHORT.assign(time=1)), "time ~ x")
    with pytest.warns(VarianceWarning, match="only one event time"):
        assert once.proportional_hazards_test().table["pvalue"].isna().all()


def test_a_level_without_events_is_reported():
    data = COHORT.assign(died=COHORT["died"] * (COHORT["group"] != "b"))
    with pytest.warns(BoundaryWarning, match=r"group\[T.b\]"):
        res, curves = with_curves(cox(design_of(data), **BOTH))
    without = cox(design_of(data).subset("group != 'b'"), **BOTH)
    assert_allclose(res.bse[1:], without.bse, rtol=1e-6)
    assert_same(curves[0], without.predict_survival(NEW[:1], [2, 5, 9]), rtol=1e-6)
    assert curves[1].se.isna().all()
    in_one_psu = COHORT.assign(
        died=COHORT["died"].where(data["group"] != "b", data.index % 12 == 0)
    )
    with pytest.warns(VarianceWarning, match=r"group\[T.b\]"):
        cox(design_of(in_one_psu.astype({"died": int})).to_replicates("jkn"))
    with pytest.warns(ConvergenceWarning):
        sv.SurveyCox.from_formula("time ~ x", DESIGN, status="died").fit(maxiter=1)


def test_a_value_that_overflows_is_named():
    coded = design_of(COHORT.assign(x=COHORT["x"].mask(COHORT["exact"].rank() == 1, 9999)))
    model = sv.SurveyCox.from_formula("exact ~ x", coded, status="died")
    with pytest.warns(ConvergenceWarning), pytest.warns(DataWarning, match="'x' .* value 9999"):
        model.fit([0.03], maxiter=2)


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("time ~ x", {"status": None}, "needs status="),
        ("time ~ x", {"status": "dead"}, "Did you mean 'died'"),
        ("time ~ x", {"status": np.zeros(len(COHORT))}, "no event"),
        ("time ~ x", {"ties": "exact"}, "'efron', 'breslow'"),
        ("died ~ x", {}, "both the time and the status"),
        ("time ~ 1", {}, "sv.survival"),
        ("sex ~ x", {}, "must be numeric"),
        ("Surv(time, died) ~ x", {}, "Leave out status="),
        ("time ~ x + sex", {"baseline": "sex"}, r"'sex\[T.m\]' are collinear"),
    ],
)
def test_bad_models_are_refused(formula, keywords, message):
    with pytest.raises(SurveyError, match=message):
        cox(formula=formula, **keywords)


def test_new_data_is_checked():
    res = cox(formula="time ~ x", baseline=["sex", "group"])
    one = cox(formula="time ~ x", baseline=COHORT["sex"] + COHORT["group"])
    assert_same(
        res.predict_survival(NEW, 3), one.predict_survival(NEW.assign(baseline=["ma", "fb"]), 3)
    )
    with pytest.raises(SurveyError, match="no column 'sex'"):
        res.predict_survival(NEW.drop(columns="sex"))
    with pytest.raises(SurveyError, match="not in the fitted sample"):
        res.predict_survival(NEW.assign(sex="x"))
    with pytest.warns(MissingDataWarning):
        assert res.predict_survival(NEW.assign(x=[np.nan, 1]), 3).estimate.index.tolist() == [1]
    assert res.predict_survival(NEW, 99).estimate.isna().all()


def test_members_without_meaning_say_so():
    res = cox()
    absent = "fittedvalues resid resid_pearson get_margeff greg_total gof odds_ratios"
    for name in absent.split():
        assert not hasattr(res, name)
        with pytest.raises(NotInModelError, match="A Cox model has no"):
            getattr(res, name)
    with pytest.raises(SurveyError, match="predict_survival"):
        res.predict(which="mean")
