"""A row far in a tail counts as its exact likelihood says, where statsmodels would clip it."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import special, stats
from statsmodels.miscmodels.ordinal_model import OrderedModel

import surveymodels as sv
from surveymodels.fitting.indexed.categorical import Cumulative, Multinomial
from surveymodels.fitting.selection.likelihood import ClassSelection
from surveymodels.fitting.selection.normal import NormalSelection
from tests.helpers import FAMILIES

LINKS = FAMILIES.links


def contradicted(far):
    """Return rows with a clear slope, and a light one at ``far`` that goes against it."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=100)
    rows = pd.DataFrame({"x": x, "y": 1 * (x + rng.normal(size=100) > 0), "w": 1.0})
    rows.loc[0] = far, int(far < 0), 1e-5
    return rows


def assert_is_maximum(res, loglikes, rows):
    """Check the fit's likelihood against the exact one, and that the exact score is zero."""
    params = np.ravel(res.params)
    assert res.converged
    assert res.llf == pytest.approx(rows["w"] @ loglikes(params), rel=1e-9)
    for step in 1e-6 * np.eye(len(params)):
        assert abs(rows["w"] @ (loglikes(params + step) - loglikes(params - step))) / 2e-6 < 1e-5


def binary_loglikes(distribution, rows):
    def loglikes(params):
        eta = params[0] + params[1] * rows["x"]
        with np.errstate(all="ignore"):
            return np.where(rows["y"] == 1, distribution.logcdf(eta), distribution.logsf(eta))

    return loglikes


@pytest.mark.parametrize(
    ("link", "distribution", "far"),
    [
        (LINKS.Probit(), stats.norm, 60),
        (LINKS.Probit(), stats.norm, -60),
        (LINKS.CLogLog(), stats.gumbel_l, 8),
        (LINKS.CLogLog(), stats.gumbel_l, -80),
        (LINKS.LogLog(), stats.gumbel_r, -8),
        (LINKS.Logit(), stats.logistic, 80),
        (LINKS.CDFLink(stats.laplace), stats.laplace, 80),
    ],
)
def test_a_binomial_fit_is_the_exact_maximum(link, distribution, far):
    rows = contradicted(far)
    family = FAMILIES.Binomial(link)
    res = sv.SurveyGLM.from_formula("y ~ x", rows, weights="w", family=family).fit()
    loglikes = binary_loglikes(distribution, rows)
    assert_is_maximum(res, loglikes, rows)
    np.testing.assert_allclose(res.resid_deviance**2, -2 * loglikes(res.params.to_numpy()))


def test_an_interval_holds_where_the_probability_rounds_to_one():
    family = FAMILIES.Binomial(LINKS.Probit())
    res = sv.SurveyGLM.from_formula("y ~ x", contradicted(1), family=family).fit()
    new = {"x": [0, 9, -45]}
    expected = special.ndtr(res.get_prediction(new, which="linear").conf_int().to_numpy())
    predicted = res.get_prediction(new)
    assert predicted.estimate[1] == 1 > expected[1, 0]
    np.testing.assert_allclose(predicted.conf_int(), expected, rtol=1e-10)
    np.testing.assert_allclose(predicted[[1]].conf_int(), expected[[1]], rtol=1e-10)


def test_an_ordered_probit_of_two_classes_is_the_exact_probit():
    rows = contradicted(60)
    family = FAMILIES.Binomial(LINKS.Probit())
    expected = sv.SurveyGLM.from_formula("y ~ x", rows, weights="w", family=family).fit()
    res = sv.SurveyOrdered.from_formula("y ~ x", rows, weights="w", distr="probit").fit()
    assert res.params["x"] == pytest.approx(expected.params["x"])
    assert res.llf == pytest.approx(expected.llf)


def assert_has_exact_derivatives(kernel, eta, y, loglike):
    with np.errstate(all="ignore"):
        value, gradient, curvature = kernel.derivatives(eta, y)
        np.testing.assert_allclose(value, loglike)
        for j, step in enumerate(1e-5 * np.eye(len(eta))[..., None]):
            above, below = kernel.derivatives(eta + step, y), kernel.derivatives(eta - step, y)
            slope = (above.loglike - below.loglike) / 2e-5
            np.testing.assert_allclose(gradient[j], slope, rtol=1e-5, atol=1e-6)
            bend = (below.gradient - above.gradient) / 2e-5
            np.testing.assert_allclose(curvature[j], bend, rtol=1e-4, atol=1e-6)


def test_class_probabilities_that_underflow_keep_their_derivatives():
    y = np.arange(3)
    eta = np.array([[900.0] * 3, [-900.0] * 3])
    assert_has_exact_derivatives(Multinomial(3), eta, y, [-900, 0, -1800])

    cuts = np.array([[50.0] * 3, [50.02] * 3])
    first, second = stats.norm.logsf([50, 50.02])
    middle = first + np.log(-np.expm1(second - first))
    assert_has_exact_derivatives(Cumulative(3, "probit"), cuts, y, [0, middle, second])


def test_a_nonresponse_that_underflows_keeps_its_derivatives():
    eta = np.array([[0.0], [0.0], [900.0], [0.5]])
    # The mean of exp(-900 - t / 2) over a standard normal t.
    assert_has_exact_derivatives(NormalSelection(0, 0), eta, np.array([np.nan]), [-900 + 1 / 8])


def test_a_selection_of_classes_that_underflows_keeps_its_derivatives():
    kernel = ClassSelection(Multinomial(2), np.zeros(2))
    eta = np.array([[0.0, 0.0], [900.0, -900.0], [901.0, -900.0]])
    loglike = [-900 + np.log((1 + np.exp(-1)) / 2), -900 - np.log(2)]
    assert_has_exact_derivatives(kernel, eta, np.array([-1, 1]), loglike)


def test_wrapped_probits_are_the_exact_maximum():
    rows = contradicted(60)
    res = sv.SurveyAdapter.from_formula("y ~ x", rows, weights="w", model=sm.Probit).fit()
    assert_is_maximum(res, binary_loglikes(stats.norm, rows), rows)
    ordered = sv.SurveyAdapter.from_formula("y ~ x", rows, weights="w", model=OrderedModel).fit()
    assert ordered.llf == pytest.approx(res.llf)
