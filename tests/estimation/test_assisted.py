"""The properties that Lehtonen and Veijanen state, and linear GREG."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyError
from tests.helpers import MODELS, POPULATION, SAMPLE, assert_matches_r, assert_same, design_of


@pytest.fixture(scope="module")
def fit(api, strat):
    return sv.SurveyMNLogit.from_formula(
        "band ~ stype + meals", strat, population=api.population
    ).fit()


def test_class_totals_add_to_the_domain_size(api, fit):
    sizes = fit.greg_total("cname").sum(over="band")
    assert_allclose(sizes.estimate, api.population.groupby("cname").size())
    assert_allclose(sizes.se, 0, atol=1e-9)


def test_domains_add_up(fit):
    assert_same(fit.greg_total(["cname", "awards"]).sum(over="cname"), fit.greg_total("awards"))
    assert_same(fit.greg_total("cname").sum(over="cname"), fit.greg_total())


def test_the_adjustment_vanishes_only_with_an_intercept(api, strat, fit):
    assert_same(fit.greg_total(), fit.synthetic_total())
    bare = sv.SurveyMNLogit.from_formula("band ~ 0 + meals", strat, population=api.population).fit()
    assert (bare.greg_total().estimate - bare.synthetic_total().estimate).abs().max() > 100


@pytest.mark.parametrize("name", ["mnlogit", "indicators"])
def test_complete_poststratification_is_the_poststratified_estimator(name):
    greg = MODELS[name](design_of(), "group * sex").fit().greg_total(population=POPULATION)
    adjusted = sv.poststratify(design_of(), POPULATION.value_counts(["group", "sex"]))
    assert_same(greg, sv.total(adjusted, "status"))


def test_an_indicator_in_the_model_is_estimated_exactly(api, strat, fit):
    assert_allclose(fit.greg_total("stype").sum(over="band").estimate, [4421, 755, 1018])
    with pytest.warns(sv.errors.BoundaryWarning):
        itself = sv.SurveyMNLogit.from_formula("awards ~ I(awards == 'Yes') + meals", strat).fit()
    totals = itself.greg_total(population=api.population)
    assert_allclose(totals.estimate, api.population.groupby("awards").size(), atol=1e-5)


def test_a_negative_estimate_is_kept_and_flagged(fit):
    frame = fit.greg_total("cname").summary_frame()
    negative = frame[frame["estimate"] < -1e-3]
    assert len(negative) > 0
    assert negative["note"].str.contains("negative").all()


def test_a_domain_without_sample_is_synthetic_and_marked(api, fit):
    greg = fit.greg_total("cname")
    synthetic = fit.synthetic_total("cname")
    unsampled = ~greg.estimate.index.get_level_values("cname").isin(api.stratified["cname"])
    assert greg.notes.str.contains("no sample").tolist() == unsampled.tolist()
    assert_allclose(greg.estimate[unsampled], synthetic.estimate[unsampled])
    assert_allclose(greg.se[unsampled], synthetic.se[unsampled], rtol=1e-6)


def test_the_residual_variance_is_eq_7(api):
    design = sv.SurveyDesign(api.simple, fpc="fpc")
    res = sv.SurveyMNLogit.from_formula("band ~ meals", design, population=api.population).fit()
    expanded = res.resid_response.mul(api.simple["awards"] == "Yes", axis=0).to_numpy() * 6194 / 200
    joint = np.full((200, 200), 200 * 199 / (6194 * 6193))
    np.fill_diagonal(joint, 200 / 6194)
    expected = expanded.T @ (1 - (200 / 6194) ** 2 / joint) @ expanded
    assert_allclose(res.greg_total("awards", variance="residual").cov().loc["Yes", "Yes"], expected)
    replicated = sv.SurveyMNLogit.from_formula("band ~ meals", design.to_replicates("jk1")).fit()
    totals = replicated.greg_total("awards", population=api.population, variance="residual")
    assert_allclose(totals.se["Yes"] ** 2, np.diag(expected))


def test_the_prediction_estimator_is_exact_in_a_census():
    res = MODELS["mnlogit"](design_of(), "x").fit()
    truth = SAMPLE.groupby(["sex", "status"], observed=True).size()
    assert_allclose(res.prediction_total("sex", population=SAMPLE).estimate, truth)


def test_cell_counts_equal_unit_rows(api, fit):
    cells = api.population.value_counts(["stype", "meals", "awards"]).reset_index()
    empty = pd.DataFrame({"stype": ["unheard of"], "meals": [1], "awards": ["No"], "count": [0]})
    population = sv.Population(pd.concat([cells, empty]), counts="count")
    assert_same(fit.greg_total("awards", population=population), fit.greg_total("awards"))


def test_linear_greg_with_unit_variances_is_eqs_2_and_3():
    x = np.c_[np.ones(600), SAMPLE["x"]]
    w = SAMPLE["w"].to_numpy()
    variance = SAMPLE["z"].to_numpy()
    z = pd.get_dummies(SAMPLE["status"]).to_numpy(dtype=float)
    slopes = np.linalg.solve(x.T * (w / variance) @ x, x.T * (w / variance) @ z)
    expected = [len(POPULATION), POPULATION["x"].sum()] @ slopes + w @ (z - x @ slopes)
    res = MODELS["indicators"](design_of(), "x", var_weights=1 / variance).fit()
    assert_allclose(res.params, slopes)
    assert_allclose(res.greg_total(population=POPULATION).estimate, expected)


def test_linear_greg_with_unit_variances_matches_r(api, clus):
    res = sv.SurveyGLM.from_formula(
        "enroll ~ 0 + api99", clus, var_weights=1 / api.cluster["api99"]
    ).fit()
    assert_matches_r(
        res.greg_total(population=sv.Population.from_totals({"api99": 3914069})), "greg_variances"
    )


@pytest.mark.parametrize("name", ["linear", "indicators"])
def test_linear_greg_needs_only_totals(name):
    res = MODELS[name](design_of(), "x + group").fit()
    known = {"x": POPULATION["x"].sum(), "group": POPULATION["group"].value_counts()}
    assert_same(
        res.greg_total(population=sv.Population.from_totals(known)),
        res.greg_total(population=POPULATION),
    )
    columns = {
        "Intercept": 1,
        "x": POPULATION["x"],
        **{f"group[T.{g}]": POPULATION["group"] == g for g in "bc"},
    }
    by_area = sv.Population.from_totals(pd.DataFrame(columns).groupby(POPULATION["area"]).sum())
    assert_same(
        res.greg_total("area", population=by_area), res.greg_total("area", population=POPULATION)
    )
    with pytest.raises(SurveyError, match="each domain"):
        res.greg_total("area", population=sv.Population.from_totals(known))


def test_totals_alone_do_not_serve_a_logit():
    with pytest.raises(SurveyError, match="linear model"):
        MODELS["logit"](design_of(), "x").fit().greg_total(
            population=sv.Population.from_totals({"x": 1}, size=9)
        )


def test_weights_on_the_wrong_scale_are_reported():
    with pytest.warns(DataWarning, match="add to 600, but the population has 4,000"):
        MODELS["logit"](sv.normalize(design_of()), "x").fit().greg_total(population=POPULATION)


def test_a_missing_population_is_explained():
    with pytest.raises(SurveyError, match="population="):
        MODELS["logit"](design_of(), "x").fit().greg_total()
