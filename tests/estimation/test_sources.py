"""One source of error counts once, whichever calls have met it, and two count as two."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import surveymodels as sv
from surveymodels.errors import SurveyError, VarianceWarning
from tests.helpers import POPULATION, SAMPLE, design_of


def areas(seed=0, units=100):
    rng = np.random.default_rng(seed)
    area = np.repeat(np.arange(30), units)
    y = 10 + rng.normal(0, 1, 30)[area] + rng.normal(size=area.size)
    return pd.DataFrame({"area": area, "y": y, "bonus": 0.9 * y})


@pytest.fixture(scope="module")
def area_fit():
    sample = areas().query("area >= 5").groupby("area").head(6)
    return sv.SurveyGLM.from_formula("y ~ 1 + (1 | area)", sample).fit()


def test_a_sample_with_another_column_is_the_same_sample(api):
    a = sv.mean(sv.SurveyDesign(api.stratified, weights="pw", strata="stype"), "api00")
    frames = api.simple.assign(rich=1), api.simple.assign(poor=api.simple["meals"] / 100)
    now, before = (
        sv.mean(sv.SurveyDesign(frame, fpc="fpc"), y).independent()
        for frame, y in zip(frames, ("api00", "api99"), strict=True)
    )
    gains = api.simple["api00"] - api.simple["api99"]
    expected = np.hypot(a.se.item(), np.sqrt(gains.var() / 200 * (1 - 200 / 6194)))
    for result in (a - now + before, a - (now - before), before + a - now, before - now + a):
        assert result.se.item() == pytest.approx(expected)


def test_an_unsampled_area_has_one_effect_in_every_population(area_fit):
    census = areas()
    without = area_fit.synthetic_total("area", population=census.query("area != 1"))
    shuffled = area_fit.synthetic_total("area", population=census.iloc[::-1])
    assert (without[0] - shuffled[0]).se.item() < 1e-6
    assert (without[2] - shuffled[2]).se.item() < 1e-6
    assert (without[2] - shuffled[1]).se.item() == pytest.approx(
        (shuffled[2] - shuffled[3]).se.item()
    )


def test_predictions_for_new_areas_have_those_areas_effects(area_fit):
    means = area_fit.synthetic_total("area", population=areas()).per_unit()
    rows = area_fit.get_prediction({"area": [1, 0, 7, 1]})
    assert_allclose(rows.cov(), means.cov().loc[[1, 0, 7, 1], [1, 0, 7, 1]])
    assert (rows[0] - means[1]).se.item() < 1e-6
    assert (rows[0] - rows[1]).se.item() ** 2 > 2 * area_fit.cov_re.iloc[0, 0]


def test_unsampled_outcomes_are_shared_by_populations_with_a_domain_in_common():
    fit = sv.SurveyGLM.from_formula("y ~ x", design_of()).fit()
    shorter = POPULATION.drop(POPULATION.iloc[600:].query("group == 'c'").index[:300])
    whole, part = (fit.prediction_total("group", population=p) for p in (POPULATION, shorter))
    assert (whole["a"] - part["a"]).se.item() < 1e-6 * whole["a"].se.item()
    with pytest.warns(VarianceWarning, match="outcomes of unsampled units"):
        assert (whole - part).notes.tolist() == ["", "", "assumes independent errors"]


def test_two_area_models_of_one_sample_say_what_they_assume():
    census = areas()
    design = sv.SurveyDesign(census.groupby("area").head(8))
    wages, bonus = (
        sv.SurveyGLM.from_formula(f"{y} ~ 1 + (1 | area)", design)
        .fit()
        .prediction_total("area", population=census)
        for y in ("y", "bonus")
    )
    with pytest.warns(VarianceWarning, match="area effects.*taken as zero"):
        both = wages + bonus
    assert set(both.notes) == set((2 * both).notes) == {"assumes independent errors"}
    assert both.sum().notes.item() == "assumes independent errors"
    with pytest.warns(VarianceWarning, match="area effects"):
        wages.per_unit() - sv.mean(design, "y", domain="area")


def test_two_adjustments_share_one_response():
    rng = np.random.default_rng(0)
    firms = pd.DataFrame({"sector": rng.choice(3, 600), "size": rng.choice(2, 600)})
    firms["y"] = rng.normal(10, 2, 600) + 0.5 * firms["size"]

    def adjusted_mean(responded, classes):
        means = firms["y"].where(responded).groupby(firms[classes]).transform("mean")
        return means.mean()

    responses = rng.random((400, 600)) < 0.7
    true_se = np.std([adjusted_mean(r, "sector") - adjusted_mean(r, "size") for r in responses])
    census = sv.SurveyDesign(firms, fpc=600)
    errors = []
    for responded in responses[:15]:
        by_sector, by_size = (
            sv.mean(sv.adjust_nonresponse(census, responded, classes=classes), "y")
            for classes in ("sector", "size")
        )
        errors.append((by_sector - by_size).se.item())
    assert np.mean(errors) / true_se == pytest.approx(1, abs=0.25)
    assert by_sector.se.item() > 5 * true_se


def test_the_covariance_under_two_adjustments_has_the_standard_errors_on_its_diagonal():
    census = sv.SurveyDesign(SAMPLE, fpc=600)
    one, other = (
        sv.total(sv.adjust_nonresponse(census, "answered", classes=classes), "y", domain="group")
        for classes in ("sex", "area")
    )
    cov = (one - other).cov()
    assert_allclose(np.sqrt(np.diag(cov)), (one - other).se)
    assert np.sqrt(cov.to_numpy().sum()) == pytest.approx((one - other).sum().se.item(), rel=0.05)


def test_other_respondents_have_no_known_covariance():
    census = sv.SurveyDesign(SAMPLE, fpc=600)
    one, other = (
        sv.mean(sv.adjust_nonresponse(census, responded), "y")
        for responded in (SAMPLE["answered"], SAMPLE["z"] < 2.5)
    )
    with pytest.warns(VarianceWarning, match="response or second phase"):
        assert (one - other).notes.item() == "assumes independent errors"


def test_pooling_keeps_the_covariance_with_the_survey_of_the_control_totals(api):
    reference = sv.SurveyDesign(api.cluster, weights="pw", psu="dnum")
    noise = np.random.default_rng(0).normal(0, 40, (3, 200))
    scores = {f"score{k}": api.stratified["api00"] + noise[k] for k in range(3)}
    design = sv.SurveyDesign(api.stratified.assign(**scores), weights="pw", strata="stype")
    design = sv.poststratify(design, sv.total(reference, "awards"))
    size = sv.total(reference).independent()
    totals = sv.pool([sv.total(design, name) for name in scores])
    gaps = sv.pool([sv.total(design, name) - 650 * size for name in scores])
    for pooled in (totals, pickle.loads(pickle.dumps(totals))):
        assert_allclose((pooled - 650 * size).se, gaps.se)
        assert_allclose((pooled - 650 * size).df, gaps.df)
    copies = sv.pool([sv.total(design, "score0")] * 3)
    assert_allclose((copies / size).se, sv.mean(design, "score0").se)


def test_pooled_and_single_estimates_of_one_sample_do_not_mix():
    design = design_of(SAMPLE.assign(y1=SAMPLE["y"], y2=SAMPLE["y"] + SAMPLE["x"]))
    pooled = sv.pool([sv.mean(design, y) for y in ("y1", "y2")])
    with pytest.raises(SurveyError, match="within each imputation"):
        pooled - sv.mean(design, "z")
    assert (pooled - sv.pool([sv.mean(design, "z")] * 2)).se.item() == pytest.approx(
        sv.pool([sv.mean(design, y) - sv.mean(design, "z") for y in ("y1", "y2")]).se.item()
    )


@pytest.fixture(scope="module")
def controlled():
    """200 rows that meet the totals of a survey with four PSUs."""
    rng = np.random.default_rng(0)
    shares = rng.normal(0.5, 0.08, 4)
    counts = 1000 * np.column_stack([shares, 1 - shares]).ravel()
    other = pd.DataFrame({"psu": np.repeat(range(4), 2), "g": ["a", "b"] * 4, "w": counts})
    rows = pd.DataFrame({"g": ["a", "b"] * 100, "h": rng.choice(["u", "v"], 200)})
    rows["y"] = 10.0 * (rows["g"] == "a") * (1 + (rows["h"] == "u")) + rng.normal(size=200)
    controls = sv.total(sv.SurveyDesign(other, weights="w", psu="psu"), "g")
    return sv.poststratify(sv.SurveyDesign(rows), controls)


def test_coefficients_have_the_degrees_of_freedom_of_the_control_survey(controlled):
    mean = sv.mean(controlled, "y")
    known = sv.poststratify(sv.SurveyDesign(controlled.data), sv.total(controlled, "g").estimate)
    share = (sv.mean(known, "y").se.item() / mean.se.item()) ** 2
    df = 1 / (share**2 / 199 + (1 - share) ** 2 / 3)
    fit = sv.SurveyGLM.from_formula("y ~ 1", controlled).fit()
    upper = mean.estimate.item() + stats.t.ppf(0.975, df) * mean.se.item()
    assert df < 199 / 2
    for result in (fit, sv.pool([fit, fit]), pickle.loads(pickle.dumps(fit))):
        assert result.conf_int()["upper"].item() == pytest.approx(upper)
        assert result.get_prediction({"g": ["a"]}).conf_int()["upper"].item() == pytest.approx(
            upper
        )
        assert result.t_test("Intercept = 7").df_denom == pytest.approx(df)
        assert result.wald_test("Intercept = 7").df_denom == pytest.approx(df)
        assert result.df_resid == 199
        assert f"{df:.1f}" in str(result.summary())


def test_joint_tests_have_the_degrees_of_freedom_of_the_control_survey(controlled):
    fit = sv.SurveyGLM.from_formula("y ~ 0 + h", controlled).fit()
    known = sv.poststratify(sv.SurveyDesign(controlled.data), sv.total(controlled, "g").estimate)
    of_sample = sv.SurveyGLM.from_formula("y ~ 0 + h", known).fit().cov_params().to_numpy()
    share = of_sample @ np.linalg.inv(fit.cov_params())
    noise = [np.trace(part @ part) + np.trace(part) ** 2 for part in (share, np.eye(2) - share)]
    assert fit.f_test(np.eye(2)).df_denom == pytest.approx(6 / (noise[0] / 199 + noise[1] / 3) - 1)
    small = sv.SurveyGLM.from_formula("y ~ 1", controlled).fit()
    gap = sv.mean(controlled, "y", domain="h").contrast({"u": 1, "v": -1})
    assert fit.lr_test(small).df_denom == pytest.approx(gap.df.item())
    assert gap.df.item() != pytest.approx(199)
