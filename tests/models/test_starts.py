"""A fit does not depend on its start, on the units, or on the order of the rows."""

import numpy as np
import pytest
import statsmodels.api as sm
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.miscmodels.ordinal_model import OrderedModel
from statsmodels.othermod.betareg import BetaModel

import surveymodels as sv
from surveymodels.errors import BoundaryWarning, ConvergenceWarning
from surveymodels.fitting import weighted_equation
from tests.helpers import FAMILIES, POPULATION, SAMPLE, assert_same, design_of

DATA = SAMPLE.iloc[:240].assign(
    visits=lambda rows: (rows["count"] + rows.index % 4) * (rows.index % 5 > 1),
    share=lambda rows: special.expit((rows["y"] - 12) / 5),
    u=lambda rows: rows["x"] + np.cos(rows.index),
    county=lambda rows: (rows["y"].rank() + 150 * np.cos(rows.index)) // 80,
)


class Poisson(sv.SurveyLikelihoodModel):
    def loglikeobs(self, params):
        return self.endog * (self.exog @ params) - np.exp(self.exog @ params)


class PoissonEquation(sv.SurveyEstimatingModel):
    def score_obs(self, params):
        return self.exog * (self.endog - np.exp(self.exog @ params))[:, None]


class Squares(sv.SurveyLikelihoodModel):
    def loglikeobs(self, params):
        return -((self.endog - self.exog @ params) ** 2)


class Fanning(sv.SurveyLikelihoodModel):
    extra_params_names = ("log_sigma", "fanning")

    def loglikeobs(self, params):
        log_sigma = params[-2] + params[-1] * self.exog[:, 1]
        return -log_sigma - ((self.endog - self.exog @ params[:-2]) / np.exp(log_sigma)) ** 2 / 2


def model_of(kind, formula, **keywords):
    return lambda design: kind.from_formula(formula, design, **keywords)


def adapter(formula, model, **formulas):
    return model_of(sv.SurveyAdapter, formula, model=model, formulas=formulas)


MODELS = {
    "linear": model_of(sv.SurveyGLM, "y ~ x"),
    "logit": model_of(sv.SurveyGLM, "event ~ x", family=FAMILIES.Binomial()),
    "poisson": model_of(sv.SurveyGLM, "count ~ x", family=FAMILIES.Poisson()),
    "gamma": model_of(sv.SurveyGLM, "z ~ x", family=FAMILIES.Gamma()),
    "inverse": model_of(
        sv.SurveyGLM, "z ~ x", family=FAMILIES.Gaussian(FAMILIES.links.InversePower())
    ),
    "areas": model_of(sv.SurveyGLM, "y ~ x + (1 | county)"),
    "multinomial": model_of(sv.SurveyMNLogit, "status ~ x"),
    "ordered": model_of(sv.SurveyOrdered, "status ~ x"),
    "cox": model_of(sv.SurveyCox, "z ~ x", status="event"),
    "instruments": model_of(sv.SurveyIV, "y ~ [x ~ u]"),
    "negative binomial": adapter("count ~ x", sm.NegativeBinomial),
    "zero-inflated": adapter("visits ~ x", sm.ZeroInflatedPoisson, exog_infl="~ x"),
    "beta": adapter("share ~ x", BetaModel, exog_precision="~ x"),
    "wrapped ordered": adapter("status ~ x", OrderedModel),
    "own likelihood": model_of(Poisson, "count ~ x"),
    "own equation": model_of(PoissonEquation, "count ~ x"),
    "own squares": model_of(Squares, "y ~ x"),
    "own variance": model_of(Fanning, "y ~ x"),
}


def slope_tests(fit):
    assert fit.converged
    return fit.tvalues.loc["x"]


@pytest.mark.parametrize("name", MODELS)
def test_units_and_order_do_not_matter(name):
    expected = slope_tests(MODELS[name](design_of(DATA)).fit())
    years = DATA.assign(x=2010 + 3 * DATA["x"], w=DATA["w"] * 1e-6).sort_values("y")
    vast = DATA.assign(x=DATA["x"] * 1e9, w=DATA["w"] * 1e6)
    for changed in (years, vast):
        assert_allclose(slope_tests(MODELS[name](design_of(changed)).fit()), expected, rtol=1e-5)


@pytest.mark.parametrize("name", sorted(MODELS.keys() - {"wrapped ordered", "beta"}))
def test_a_poor_start_does_not_matter(name):
    model = MODELS[name](design_of(DATA))
    expected = model.fit()
    for value in (10, 800):
        assert_same(model.fit(np.full(expected.params.size, value), maxiter=12), expected, 1e-5)


@settings(max_examples=8, derandomize=True, deadline=None, database=None)
@given(st.integers(-9, 9), st.sampled_from(["own squares", "own likelihood"]))
def test_the_unit_of_a_quasi_likelihood_does_not_matter(power, name):
    scaled = DATA.assign(y=DATA["y"] * 10.0**power, count=DATA["count"] * 10.0**power)
    built_in = MODELS["linear" if name == "own squares" else "poisson"](design_of(DATA))
    found = MODELS[name](design_of(scaled)).fit()
    assert_allclose(slope_tests(found), slope_tests(built_in.fit()), rtol=1e-6)


def test_an_unfinished_search_stays_where_the_users_start_led():
    model = MODELS["poisson"](design_of(DATA))
    with pytest.warns(ConvergenceWarning):
        assert_allclose(model.fit([0.5, 0.2], maxiter=0).params, [0.5, 0.2])


def test_nonignorable_response_recovers_from_a_poor_start():
    data = SAMPLE.assign(y=SAMPLE["y"].where(SAMPLE["answered"]))
    model = sv.NonignorableResponseModel.from_formula(
        "y ~ x", design_of(data), response="~ y", outcome="normal"
    )
    expected = model.fit(starts=1)
    assert_same(model.fit(np.full(5, -30), starts=1, maxiter=12), expected, 1e-6)


def test_the_null_model_is_found_beside_calendar_years():
    plain, years = (
        MODELS["negative binomial"](design_of(DATA.assign(x=DATA["x"] + shift))).fit()
        for shift in (0, 2010)
    )
    assert_allclose(years.pseudo_rsquared(), plain.pseudo_rsquared(), rtol=1e-6)


def test_dates_that_alternate_are_centred():
    data = POPULATION.assign(x=POPULATION.index % 2)
    plain, dates = (MODELS["linear"](data.assign(x=data["x"] + day)).fit() for day in (0, 20200101))
    assert_allclose(slope_tests(dates), slope_tests(plain))


@pytest.mark.parametrize("name", ["poisson", "own likelihood", "own equation"])
def test_a_replicate_without_an_outlier_is_the_fit_without_it(name):
    data = DATA.assign(x=DATA["x"].where(DATA.index > 0, 9999))
    jackknife = sv.SurveyDesign(data, weights="w", psu="psu").to_replicates("jk1", mse=False)
    parts = [
        MODELS["poisson"](sv.SurveyDesign(data[data["psu"] != psu], weights="w")).fit().params
        for psu in range(4)
    ]
    assert_allclose(MODELS[name](jackknife).fit().bse, np.sqrt(3 * np.var(parts, axis=0)), 1e-5)


def test_a_cox_replicate_without_an_outlier_is_the_fit_without_it():
    data = DATA.assign(x=DATA["x"].where(DATA.index > 0, 9999), z=np.exp(-DATA["y"] / 5))
    jackknife = sv.SurveyDesign(data, weights="w", psu="psu").to_replicates("jk1", mse=False)
    parts = [
        MODELS["cox"](sv.SurveyDesign(data[data["psu"] != psu], weights="w")).fit().params
        for psu in range(4)
    ]
    assert_allclose(MODELS["cox"](jackknife).fit().bse, np.sqrt(3 * np.var(parts, axis=0)), 1e-5)


@pytest.fixture
def missed(monkeypatch):
    """Give the population a pilot, and return the rows that it leaves out."""
    monkeypatch.setattr(weighted_equation, "_PILOT_ROWS", 1000)
    monkeypatch.setattr(weighted_equation, "_ROWS_FOR_PILOT", 4000)
    return np.setdiff1d(POPULATION.index, np.random.default_rng(0).choice(4000, 1000, False))


@pytest.mark.parametrize("outlier", [30, 400, 9999])
def test_an_outlier_that_the_pilot_missed(missed, outlier):
    data = POPULATION.copy()
    data.loc[missed[0], ["x", "count"]] = outlier, 1
    fit = MODELS["poisson"](data).fit()
    residuals = data["count"] - fit.predict()
    assert fit.converged
    assert_allclose([residuals.mean(), residuals @ data["x"] / 4000], 0, atol=1e-8)


def test_separation_is_seen_when_the_pilot_missed_every_event(missed):
    events = missed[POPULATION.loc[missed, "sex"] == "Female"][:6]
    data = POPULATION.assign(event=POPULATION.index.isin(events))
    model = sv.SurveyGLM.from_formula("event ~ x + sex", data, family=FAMILIES.Binomial())
    with pytest.warns(BoundaryWarning):
        assert model.fit().lost_params == ["sex[T.Male]"]


def test_a_column_with_a_mean_of_zero_may_be_seen_in_another_way():
    class Spread(sv.SurveyLikelihoodModel):
        def loglikeobs(self, params):
            log_sigma = params[1] * self.exog[:, 1]
            return -log_sigma - ((self.endog - params[0]) / np.exp(log_sigma)) ** 2 / 2

    signs = np.resize([-1.0, 1.0], 64)
    data = DATA.iloc[:64].assign(sign=signs, y=DATA["x"].iloc[:64] * np.exp(signs / 2))
    model = Spread.from_formula("y ~ sign", data)
    fit = model.fit()
    moves = 1e-5 * np.eye(2)
    slopes = [model.loglike(fit.params + move) - model.loglike(fit.params - move) for move in moves]
    assert fit.converged
    assert_allclose(np.array(slopes) / 2e-5, 0, atol=1e-5)


def test_area_modes_recover_from_a_failed_search():
    model = MODELS["areas"](design_of(DATA))
    likelihood = model._specification._fitter()._likelihood
    params = np.array([12, 2, 1, 2.0])
    expected = likelihood.terms(params)
    likelihood._last_modes[:] = np.nan
    assert_allclose(likelihood.terms(params), expected)
