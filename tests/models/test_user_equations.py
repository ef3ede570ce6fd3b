"""A user's estimating equation, a user's derivatives, and the adapter on models of every shape."""

import pickle

import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.base.model import GenericLikelihoodModel
from statsmodels.discrete.truncated_model import TruncatedLFPoisson
from statsmodels.miscmodels.ordinal_model import OrderedModel

import surveymodels as sv
from surveymodels.errors import DataWarning, SurveyError
from tests.helpers import MODELS, SAMPLE, Tobit, assert_same, design_of, infinitesimal_jackknife

NOISE = np.random.RandomState(2).normal(size=(2, 600))
DATA = SAMPLE.assign(u=SAMPLE["x"] + NOISE[0], v=SAMPLE["x"] + NOISE[1])


class TwoStage(sv.SurveyEstimatingModel):
    """Least squares in two stages. The last column of exog is endogenous."""

    @property
    def extra_params_names(self):
        return [f"first_{at}" for at in range(self.matrices["instruments"].shape[1])]

    def score_obs(self, params):
        x, z = self.exog, self.matrices["instruments"]
        second, first = np.split(params, [x.shape[1]])
        fitted = np.column_stack([x[:, :-1], z @ first])
        second_stage = fitted * (self.endog - x @ second)[:, None]
        return np.hstack([second_stage, z * (x[:, -1] - z @ first)[:, None]])


def two_stage(design):
    return TwoStage.from_formula("y ~ z + x", design, formulas={"instruments": "~ z + u + v"}).fit()


def test_two_stage_least_squares_matches_its_closed_form_and_its_differences():
    x, z = (sm.add_constant(DATA[names].to_numpy()) for names in (["z", "x"], ["z", "u", "v"]))

    def closed_form(w):
        fitted = z @ np.linalg.solve((z.T * w) @ z, (z.T * w) @ x)
        return np.linalg.solve((fitted.T * w) @ x, (fitted.T * w) @ DATA["y"].to_numpy())

    w, variance, fit = DATA["w"].to_numpy(), 0, two_stage(design_of(DATA))
    for _, stratum in DATA.groupby("stratum"):
        moves = [1e-4 * DATA.index.isin(rows.index) for _, rows in stratum.groupby("psu")]
        totals = [(closed_form(w * (1 + m)) - closed_form(w * (1 - m))) / 2e-4 for m in moves]
        variance += 4 * np.var(totals, axis=0, ddof=1)
    assert_allclose(fit.params[:3], closed_form(w), rtol=1e-8)
    assert_allclose(fit.bse[:3], np.sqrt(variance), rtol=1e-6)
    assert_same(two_stage(infinitesimal_jackknife(DATA, 1e-3)), fit, rtol=1e-4)
    assert_allclose(fit.fvalue, fit.wald_test("z = 0, x = 0").statistic)
    assert "first_3" in str(fit.summary())
    assert_same(pickle.loads(pickle.dumps(fit)), fit)
    assert not hasattr(fit, "aic") and not hasattr(fit, "llf")


def test_an_equation_with_no_slope_is_refused():
    class Median(sv.SurveyEstimatingModel):
        def score_obs(self, params):
            return self.exog * np.sign(self.endog - self.exog @ params)[:, None]

    with pytest.raises(SurveyError, match="Smooth its steps"):
        Median.from_formula("y ~ x", design_of()).fit()


class Logit(sv.SurveyLikelihoodModel):
    score_error = hessian_error = 1

    def loglikeobs(self, params):
        return special.log_expit((2 * self.endog - 1) * (self.exog @ params))

    def score_obs(self, params):
        residuals = self.endog - special.expit(self.exog @ params)
        return self.score_error * self.exog * residuals[:, None]

    def hessian(self, params):
        chance = special.expit(self.exog @ params)
        spread = self.hessian_error * self.weights * chance * (1 - chance)
        return -(self.exog.T * spread) @ self.exog


@pytest.fixture(scope="module")
def built_in():
    return MODELS["logit"](design_of(), "x + group").fit()


def test_right_derivatives_are_used(built_in, monkeypatch):
    calls, own = [], Logit.hessian
    monkeypatch.setattr(Logit, "hessian", lambda *args: calls.append(1) or own(*args))
    fit = Logit.from_formula("event ~ x + group", design_of()).fit()
    assert_same(fit, built_in, rtol=1e-9)
    assert len(calls) > fit.mle_retvals["iterations"] > 1


@pytest.mark.parametrize(
    ("name", "method"), [("score_error", "score_obs"), ("hessian_error", "hessian")]
)
def test_a_wrong_derivative_is_named_once_and_set_aside(built_in, name, method):
    model = Logit.from_formula("event ~ x + group", design_of())
    setattr(model, name, 1.01)
    with pytest.warns(DataWarning, match=f"own {method} disagrees") as caught:
        assert_same(model.fit(), built_in, rtol=1e-6)
    assert len(caught) == 1


def test_evaluations_do_not_grow_with_the_columns(monkeypatch):
    calls, own = [], Tobit.loglikeobs
    monkeypatch.setattr(Tobit, "loglikeobs", lambda *args: calls.append(1) or own(*args))
    fit = MODELS["tobit"](design_of(SAMPLE.assign(cell=SAMPLE.index % 28)), "x + C(cell)").fit()
    assert fit.converged and len(fit.params) == 30
    assert len(calls) < 30**2  # less than one Hessian by differences


class Fanning(GenericLikelihoodModel):
    """Its spread depends on one column, and only start_params tells of its last two parameters."""

    def loglikeobs(self, params):
        log_sigma = params[-2] + params[-1] * self.exog[:, 1]
        return -log_sigma - ((self.endog - self.exog @ params[:-2]) / np.exp(log_sigma)) ** 2 / 2


def test_the_adapter_gives_a_users_model_its_own_columns():
    class Direct(sv.SurveyLikelihoodModel):
        extra_params_names, loglikeobs = ("par0", "par1"), Fanning.loglikeobs

    model = sv.SurveyAdapter.from_formula("y ~ z", design_of(), model=Fanning)
    with pytest.raises(SurveyError, match="pass start_params"):
        model.fit()
    fit = model.fit([10, 1, 1, 0])
    assert_same(fit, Direct.from_formula("y ~ z", design_of()).fit(), rtol=1e-5)
    assert_same(pickle.loads(pickle.dumps(fit)), fit, rtol=1e-5)


def test_the_adapter_fits_an_ordered_model_with_factors():
    keywords = {"model": OrderedModel, "model_kwargs": {"distr": "logit"}}
    found = sv.SurveyAdapter.from_formula("status ~ x + group", design_of(), **keywords).fit()
    expected = MODELS["ordered"](design_of(), "x + group").fit()
    assert found.params.index.tolist() == expected.params.index.tolist()
    assert_allclose(found.odds_ratios(), expected.odds_ratios(), rtol=1e-4)
    assert_allclose(found.predict(), expected.predict(), rtol=1e-6)


def test_the_adapter_takes_offsets_by_row():
    columns = {"offset": "psu", "exposure": "z"}
    expected = MODELS["poisson"](design_of(), "x", **columns).fit()
    for keywords in (columns, {"model_kwargs": {k: SAMPLE[v] for k, v in columns.items()}}):
        found = sv.SurveyAdapter.from_formula(
            "count ~ x", design_of(), model=sm.Poisson, **keywords
        ).fit()
        assert_same(found, expected, rtol=1e-6)
    for which in ("mean", "linear"):
        new = {"exog": {"x": [0, 1]}, "offset": 1, "exposure": [2, 3], "which": which}
        assert_same(found.get_prediction(**new), expected.get_prediction(**new), rtol=1e-6)
    other = sv.SurveyAdapter.from_formula(
        "count ~ x", design_of(), model=sm.NegativeBinomialP, **columns
    ).fit()
    linear = other.params["Intercept"] + other.params["x"] * SAMPLE["x"] + SAMPLE["psu"]
    assert_allclose(other.predict(), np.exp(linear) * SAMPLE["z"])


@pytest.mark.parametrize(
    ("formula", "keywords", "message"),
    [
        ("count ~ x", {"model": TruncatedLFPoisson}, "keeps 462 of the 600 rows"),
        ("event ~ x", {"model": sm.Logit, "exposure": "z"}, "takes no exposure"),
        ("count ~ x + I(2 * x)", {"model": sm.NegativeBinomial}, "collinear"),
        ("status ~ x", {"model": sm.MNLogit}, "Use SurveyMNLogit"),
    ],
)
def test_the_adapter_refuses_what_it_would_get_wrong(formula, keywords, message):
    with pytest.raises(SurveyError, match=message):
        sv.SurveyAdapter.from_formula(formula, design_of(), **keywords).fit()
