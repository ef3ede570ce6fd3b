"""Model-assisted totals with missing values, a population that disagrees, and little sample."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels import simulation
from surveymodels.errors import BoundaryWarning, DataWarning, MissingDataWarning
from tests.helpers import FAMILIES, POPULATION, SAMPLE, assert_matches_replication, design_of


def width(estimates, **method):
    limits = estimates.conf_int(**method)
    return limits["upper"] - limits["lower"]


def test_complete_rows_carry_the_weight_of_the_others():
    frame = pd.DataFrame({"d": list("AAABBB"), "y": ["yes", "no", None] * 2, "w": 10.0})
    design = sv.SurveyDesign(frame.assign(n=[560, 140, 300, 140, 560, 300]), weights="w", freq="n")
    with pytest.warns(MissingDataWarning):
        res = sv.SurveyMNLogit.from_formula("y ~ 1", design).fit()
    totals = res.greg_total("d", population=pd.DataFrame({"d": ["A", "B"] * 10_000}))
    assert_allclose(totals.estimate, [2000, 8000, 8000, 2000])
    assert_allclose(res.hybrid_total("d").estimate, 5000)
    assert "adjust_nonresponse" in " ".join(totals.remarks)


@pytest.mark.filterwarnings("ignore::surveymodels.errors.MissingDataWarning")
def test_carrying_weight_counts_in_the_variance_and_keeps_domains_additive():
    data = SAMPLE.assign(x=SAMPLE["x"].where(SAMPLE.index % 7 > 0))

    def totals(design):
        res = sv.SurveyMNLogit.from_formula("reported ~ x", design, population=POPULATION).fit()
        return [res.greg_total("sex"), res.hybrid_total("sex"), res.greg_total()]

    assert_matches_replication(totals, data)
    by_sex, hybrid, whole = totals(design_of(data))
    assert_allclose(by_sex.sum(over="sex").estimate, whole.estimate)
    assert_allclose(hybrid.estimate.sum(), data["w"].sum())


@pytest.mark.parametrize(
    ("design", "population", "cause"),
    [
        (design_of().subset("group != 'a'"), POPULATION, "Population.subset"),
        (design_of(SAMPLE.assign(w=SAMPLE["w"] / SAMPLE["w"].mean())), POPULATION, "another scale"),
        (design_of(), POPULATION[:2800], "may be a subset"),
    ],
)
def test_weights_that_disagree_with_the_population_are_reported(design, population, cause):
    res = sv.SurveyGLM.from_formula("y ~ x", design).fit()
    with pytest.warns(DataWarning, match=cause):
        assert "disagree" in res.greg_total(population=population).notes.iloc[0]


def test_a_frame_that_is_a_little_out_of_date_passes_but_not_one_with_too_few_in_a_domain():
    res = sv.SurveyGLM.from_formula("y ~ x", design_of()).fit()
    assert res.greg_total(population=POPULATION[:3850]).notes.iloc[0] == ""
    moved = POPULATION["area"].mask((POPULATION["area"] == 1) & (POPULATION.index > 50), 2)
    with pytest.warns(DataWarning, match="more units than the population"):
        res.greg_total("area", population=POPULATION.assign(area=moved))


def test_a_subset_of_the_population_is_the_remedy_also_when_streamed(tmp_path):
    res = sv.SurveyGLM.from_formula("y ~ x", design_of().subset("group != 'a'")).fit()
    expected = res.greg_total("sex", population=POPULATION.query("group != 'a'"))
    POPULATION.to_parquet(tmp_path / "people.parquet")
    for source in (POPULATION, tmp_path / "people.parquet"):
        totals = res.greg_total("sex", population=sv.Population(source).subset("group != 'a'"))
        pd.testing.assert_frame_equal(totals.summary_frame(), expected.summary_frame())


def test_contrasts_and_sums_keep_the_protection_of_their_parts(api, strat):
    res = sv.SurveyMNLogit.from_formula("band ~ stype + meals", strat).fit()
    totals = res.greg_total("cname", population=api.population)
    assert totals.n["Sierra", "low"] == totals.n["Trinity", "low"] == 0
    for sign in (1, -1):
        both = totals.contrast({"Sierra": 1, "Trinity": sign})
        assert both.interval_method != "wald"
        assert (width(both) > 3 * width(both, method="wald")).all()
    assert_allclose(width(totals.sum(over="band")), 0, atol=1e-5)  # a county's size is known
    assert "Wilson" in str(totals)


def test_ample_sample_gives_about_walds_width():
    people = sv.datasets.simulate_labour_force()
    design = simulation.simple_sample(people, 1000, rng=1)
    design = sv.poststratify(design, people["jobseeker"].value_counts())
    res = sv.SurveyMNLogit.from_formula("status ~ age_class + sex", design).fit()
    totals = res.greg_total(population=people)
    assert_allclose(width(totals), width(totals, method="wald"), rtol=0.1)


def test_a_sampling_zero_gets_about_the_score_limit():
    frame = pd.DataFrame({"g": list("aac"), "y": list("eue"), "n": [300, 60, 40], "w": 50.0})
    design = sv.SurveyDesign(frame, weights="w", freq="n")
    with pytest.warns(BoundaryWarning):
        res = sv.LogLinearIPF.from_formula("~ y*g", design, given="g").fit()
    population = pd.DataFrame({"g": ["a"] * 18_000 + ["c"] * 2000})
    for totals in (res.greg_total("g", population=population), res.hybrid_total("g")):
        limits = totals.conf_int().loc[("c", "u")]
        assert_allclose(limits, [0, 2000 * 3.84 / 43.84], rtol=0.05, atol=1e-6)  # Wilson: 0 of 40


@pytest.fixture(scope="module")
def units():
    rng = np.random.RandomState(0)
    frame = pd.DataFrame({"d": np.arange(20_000) // 50, "x": rng.normal(size=20_000)})
    frame["event"] = 1 * (frame["x"] > rng.logistic(size=20_000))
    frame["visits"] = rng.poisson(np.exp(frame["x"] / 2))
    return frame.assign(value=frame["x"] + rng.normal(size=20_000))


@pytest.mark.parametrize(
    ("outcome", "family"),
    [("event", FAMILIES.Binomial()), ("visits", FAMILIES.Poisson()), ("value", None)],
)
def test_domains_with_few_units_are_covered(units, outcome, family):
    design = simulation.simple_sample(units, 1000, rng=0)
    res = sv.SurveyGLM.from_formula(f"{outcome} ~ x", design, family=family, population=units).fit()
    truth = units.groupby("d")[outcome].sum()
    for totals, most in ((res.greg_total("d"), 1), (res.prediction_total("d"), 0.985)):
        limits = totals.conf_int()
        assert 0.92 < truth.between(limits["lower"], limits["upper"]).mean() <= most


def test_totals_that_rest_on_the_model_say_so():
    res = sv.SurveyGLM.from_formula("y ~ x", design_of()).fit()
    assert "model's mean" in res.synthetic_total(population=POPULATION).notes.iloc[0]
    data = SAMPLE.assign(sign=SAMPLE["x"] > 0)
    for formula, fails in (("~ status + sign", True), ("~ status * sign", False)):
        res = sv.LogLinearIPF.from_formula(formula, design_of(data), given="sign").fit()
        assert ("test of fit" in str(res.hybrid_total("sign"))) == fails


def test_a_dict_of_numbers_is_totals_and_not_one_unit():
    design = sv.calibrate(design_of(), "~ x", {"Intercept": 4000, "x": 1800})
    assert_allclose([design.weights.sum(), design.weights @ SAMPLE["x"]], [4000, 1800])
