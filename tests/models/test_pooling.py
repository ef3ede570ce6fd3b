"""Rubin's rules, against R's mitools and against the formulas."""

import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyError
from tests.design.reference import assert_matches_r
from tests.helpers import POPULATION, SAMPLE, assert_same, design_of, errors_of, values_of

NAMES = ["PV1MATH", "PV2MATH", "PV10MATH"]
NOISE = np.random.RandomState(7).normal(0, 3, (3, 600))
DATA = SAMPLE.assign(**{name: SAMPLE["y"] + e for name, e in zip(NAMES, NOISE, strict=True)})
DESIGN = design_of(DATA)


def means(design=DESIGN):
    return [sv.mean(design, name, domain="sex") for name in NAMES]


@pytest.fixture(scope="module")
def fits():
    return [sv.SurveyGLM.from_formula(f"{name} ~ x + group", DESIGN).fit() for name in NAMES]


def assert_follows_rubin(pooled, items):
    values = np.array([values_of(item) for item in items])
    within = np.mean([errors_of(item) ** 2 for item in items], axis=0)
    total = within + 4 / 3 * values.var(axis=0, ddof=1)
    share = 1 - within / total
    df = 1 / (share**2 / 2 + 1 / (9 * 10 / 12 * (1 - share)))
    assert_allclose(values_of(pooled), values.mean(axis=0))
    assert_allclose(errors_of(pooled) ** 2, total)
    assert_allclose(pooled.df, df)
    assert_allclose(pooled.frac_miss_info, share + (1 - share) * 2 / (df + 3))
    upper = values.mean(axis=0) + stats.t.ppf(0.975, df) * np.sqrt(total)
    assert_allclose(pooled.conf_int()["upper"], upper)


def test_fits_match_mitools(api):
    files = (
        api.cluster.assign(y=lambda d, k=k: d["api00"] + 150 * np.sin(k * d["snum"].astype(float)))
        for k in range(1, 6)
    )
    models = (sv.SurveyGLM.from_formula("y ~ meals", f, weights="pw", psu="dnum") for f in files)
    assert_matches_r(sv.pool(model.fit() for model in models), "pooled")


@pytest.mark.parametrize("design", [DESIGN, DESIGN.to_replicates("jkn")])
def test_estimates_and_their_contrasts_follow_rubin(design):
    items = means(design)
    pooled = sv.pool(items)
    assert_follows_rubin(pooled, items)
    assert_follows_rubin(
        pooled["Male"] - pooled["Female"], [m["Male"] - m["Female"] for m in items]
    )
    assert_follows_rubin(sv.pool(sv.mean(design, NAMES, domain="sex")), items)
    assert_same(pickle.loads(pickle.dumps(pooled)), pooled)


@settings(max_examples=4, derandomize=True, deadline=None, database=None)
@given(st.permutations(range(3)), st.floats(0.1, 10))
def test_pooling_commutes_with_order_and_scale(order, factor):
    items = [sv.total(DESIGN, name) for name in NAMES]
    assert_same(sv.pool([items[at] for at in order]) * factor, sv.pool([i * factor for i in items]))


def test_a_fully_observed_variable_keeps_its_error_and_design_effect():
    one = sv.mean(DESIGN, "y")
    assert_same(sv.pool([one, one]), one)
    assert_allclose(sv.pool([one, one]).design_effects(), one.design_effects())


def test_a_known_quantity_has_no_missing_information():
    known = sv.total(sv.SurveyDesign(DATA, fpc=600), "y")
    pooled = sv.pool([known, known])
    assert pooled.se.item() == 0
    assert_allclose(pooled.frac_miss_info, 0, atol=0.01)


def test_a_pooled_fit_has_tests_margins_predictions_and_totals(fits):
    pooled = sv.pool(fits)
    assert_follows_rubin(pooled, fits)
    assert "Imputations" in str(pooled.summary())
    assert_allclose(pooled.wald_test("x = 0").pvalue, pooled.pvalues["x"])
    for call in (
        lambda res: res.get_margeff(),
        lambda res: res.get_prediction(DATA.head(2)),
        lambda res: res.greg_total(population=POPULATION),
    ):
        assert_follows_rubin(call(pooled), [call(fit) for fit in fits])


def test_the_joint_test_divides_by_the_mean_increase_in_variance(fits):
    terms = ["group[T.b]", "group[T.c]"]
    values = np.array([fit.params[terms] for fit in fits])
    inverse = np.linalg.inv(np.mean([fit.cov_params().loc[terms, terms] for fit in fits], axis=0))
    increase = 4 / 3 * np.trace(np.cov(values.T) @ inverse) / 2
    wald = values.mean(axis=0) @ inverse @ values.mean(axis=0) / (1 + increase)
    found = sv.pool(fits).wald_test(np.eye(4)[1:3], adjust=False)
    assert_allclose(found.statistic, wald / 2)


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (lambda: sv.total(DESIGN, "PV2MATH"), "same kind"),
        (lambda: sv.mean(DESIGN, "PV2MATH", domain="sex"), "same kind|same entries"),
        (lambda: sv.mean(sv.SurveyDesign(DATA, weights="w"), "PV2MATH"), "another design"),
        (lambda: sv.mean(DESIGN.to_replicates("jkn"), "PV2MATH"), "another design"),
        (lambda: sv.mean(DESIGN.subset("area == 1"), "PV2MATH"), "other subsets"),
        (lambda: sv.pool(sv.mean(DESIGN, NAMES)), "pooled already"),
        (lambda: 3.0, "not 'Estimates', 'float'"),
    ],
)
def test_other_mismatches_are_refused(second, message):
    with pytest.raises(SurveyError, match=message):
        sv.pool([sv.mean(DESIGN, "PV1MATH"), second()])


def test_a_number_or_a_domain_is_not_taken_for_a_name():
    with pytest.raises(SurveyError, match="other subsets"):
        sv.pool([sv.mean(DESIGN.subset(f"area == {k}"), "y") for k in (1, 2)])
    with pytest.raises(SurveyError, match="same entries"):
        sv.pool([m[sex] for m, sex in zip(means(), ["Male", "Female"], strict=False)])
    with pytest.raises(SurveyError, match="same model"):
        sv.pool([sv.SurveyGLM.from_formula(f"y ~ I(x**{k})", DESIGN).fit() for k in (2, 3)])
    assert sv.pool([sv.mean(DESIGN.subset(f"{name} > 12"), "x") for name in NAMES]).fmi.item() > 0


def test_different_samples_are_reported():
    parts = POPULATION[:200], POPULATION[200:400]
    with pytest.warns(DataWarning, match="different samples"):
        sv.pool([sv.mean(sv.SurveyDesign(part), "y") for part in parts])


def test_pooled_fits_pass_keywords_on_and_give_hazard_ratios():
    design = design_of(SAMPLE.assign(y1=SAMPLE["y"] + 9, y2=SAMPLE["y"] + SAMPLE["z"] + 9))
    fits = [sv.SurveyGLM.from_formula(f"{y} ~ x", design).fit() for y in ("y1", "y2")]
    each = [fit.get_margeff(method="eydx").estimate for fit in fits]
    assert_allclose(sv.pool(fits).get_margeff(method="eydx").estimate, np.mean(each))

    def cox(time, **options):
        return sv.SurveyCox.from_formula(f"{time} ~ x", design, status="event", **options).fit()

    pooled = sv.pool([cox("y1"), cox("y2")])
    assert_allclose(pooled.hazard_ratios()["hazard_ratio"], np.exp(pooled.params))
    with pytest.raises(sv.errors.SurveyError, match="not the same model"):
        sv.pool([cox("y1"), cox("y2", baseline="sex")])
