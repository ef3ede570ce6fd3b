"""Kinks and jumps are refused on every path; continuous scores get their exact sandwich."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special
from statsmodels.base.model import GenericLikelihoodModel

import surveymodels as sv
from surveymodels.errors import SurveyError, SurveyWarning, VarianceWarning
from surveymodels.fitting.user.equation import UserEquation


def sample(size=200, seed=0):
    x, error = np.random.RandomState(seed).normal(size=(2, size))
    return pd.DataFrame({"x": x, "y": 1 + x + error})


def residuals(model, params):
    return model.endog - model.exog @ params[:2]


def likelihood(loss, extra=(), **methods):
    """Return a model class whose ``loss`` takes the residuals, the parameters and x."""

    def loglikeobs(self, params):
        return -loss(residuals(self, params), params, self.exog[:, 1])

    members = {"loglikeobs": loglikeobs, "extra_params_names": extra, **methods}
    return type("Own", (sv.SurveyLikelihoodModel,), members)


def score_of(psi):
    return lambda self, params: self.exog * psi(residuals(self, params))[:, None]


def equation(psi):
    return type("Own", (sv.SurveyEstimatingModel,), {"score_obs": score_of(psi)})


class Median(sv.SurveyLikelihoodModel):
    def loglikeobs(self, params):
        return -np.abs(residuals(self, params))


KINKED = {
    "median": Median,
    "with a score": likelihood(lambda r, *_: np.abs(r), score_obs=score_of(np.sign)),
    "quantile": likelihood(lambda r, *_: r * (0.9 - (r < 0))),
    "laplace": likelihood(lambda r, p, _: np.abs(r) / np.exp(p[2]) + p[2], ["log_scale"]),
    "partly smooth": likelihood(lambda r, *_: np.abs(r) + r**2 / 2),
    "lasso": likelihood(lambda r, p, _: r**2 + 4 * abs(p[1])),
    "step": likelihood(lambda r, p, x: (r - (x > p[2])) ** 2, ["threshold"]),
    "signs": equation(np.sign),
    "partly signs": equation(lambda r: r + np.sign(r)),
}


@pytest.mark.parametrize("data", [sample(), sample(seed=1).round()], ids=["continuous", "discrete"])
@pytest.mark.parametrize("name", KINKED)
def test_kinks_are_refused(name, data):
    with pytest.raises(SurveyError, match="Smooth its steps"):
        KINKED[name].from_formula("y ~ x", data).fit(maxiter=4)


def test_kinks_are_refused_in_a_wrapped_model():
    class Wrapped(GenericLikelihoodModel):
        loglikeobs = Median.loglikeobs

    with pytest.raises(SurveyError, match="Smooth its steps"):
        sv.SurveyAdapter.from_formula("y ~ x", sample(), model=Wrapped).fit(maxiter=4)


def huber(r):
    return special.huber(1, r), r.clip(-1, 1), np.abs(r) < 1


def rounded(width):
    def derivatives(r):
        loss = np.hypot(r, width)
        return loss, r / loss, width**2 / loss**3

    return derivatives


@pytest.mark.parametrize("path", ["likelihood", "with a score", "equation"])
@pytest.mark.parametrize("derivatives", [huber, rounded(0.2), rounded(0.01)])
def test_a_continuous_score_has_its_exact_sandwich(derivatives, path):
    def psi(r):
        return derivatives(r)[1]

    methods = {"score_obs": score_of(psi)} if path == "with a score" else {}
    own = likelihood(lambda r, *_: derivatives(r)[0], **methods)
    model = (equation(psi) if path == "equation" else own).from_formula("y ~ x", sample(2000))
    fit = model.fit()
    _, slope, curvature = derivatives(residuals(model, fit.params.to_numpy()))
    x = model.exog
    influence = np.linalg.solve((x.T * curvature) @ x, x.T * slope)
    assert_allclose(fit.bse, np.sqrt(2000 * influence.var(axis=1, ddof=1)), rtol=2e-3)


def test_the_remedy_gives_about_the_error_of_a_median():
    smoothed = likelihood(lambda r, *_: np.hypot(r, 0.2)).from_formula("y ~ x", sample(2000))
    assert_allclose(smoothed.fit().bse, np.sqrt(np.pi / 2 / 2000), rtol=0.2)


def test_too_narrow_a_smoothing_warns():
    with pytest.warns(VarianceWarning, match="rest on a few rows"):
        likelihood(lambda r, *_: np.hypot(r, 0.003)).from_formula("y ~ x", sample(40)).fit()


def test_an_exact_fit_is_no_kink():
    exact = sample().assign(y=lambda rows: 1 + 2 * rows["x"])
    assert_allclose(
        likelihood(lambda r, *_: r**2).from_formula("y ~ x", exact).fit().params, [1, 2]
    )


@pytest.mark.filterwarnings("ignore::surveymodels.errors.SurveyWarning")
def test_a_stored_kinked_fit_opens_with_a_warning(monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(UserEquation, "check_smooth", lambda *_: None)
        patch.setattr("surveymodels.fitting.user.likelihood.has_kink_at_centre", lambda _: False)
        fit = Median.from_formula("y ~ x", sample()).fit(maxiter=4)
    with pytest.warns(SurveyWarning, match="kinks or jumps"):
        assert_allclose(pickle.loads(pickle.dumps(fit)).params, fit.params)
