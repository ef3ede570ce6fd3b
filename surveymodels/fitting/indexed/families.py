"""Quasi-likelihoods of statsmodels' GLM families. There is one predictor: eta is (1, rows).

A fit depends on a family only through its link and its variance function.
"""

from __future__ import annotations

import numpy as np
from scipy import special
from statsmodels.genmod import families

from surveymodels.fitting.indexed.categorical import linear_shares
from surveymodels.fitting.indexed.likelihood import Distribution, MeanFunction, RowDerivatives
from surveymodels.fitting.indexed.links import read_link
from surveymodels.fitting.indexed.variances import BinomialVariance, PowerVariance, read_variance


class Family(MeanFunction, Distribution):
    """Any link and variance function. ``y`` holds the outcomes, if they are known.

    With the mean mu(eta) and the variance function V, the quasi-likelihood's gradient is
    ``(y - mu) mu' / V`` and its expected curvature ``mu'**2 / V``.

    See "Linear predictors", docs/formulas.md.
    """

    width = 1
    uses_expected_curvature = True

    def __init__(self, family: families.Family, y: np.ndarray | None = None) -> None:
        self.link = read_link(family.link)
        variance = read_variance(family.variance)
        self.variance = variance if y is None else variance.for_outcome(y)
        self.is_linear = self.link.name == "identity"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.link.mean(eta)

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return self.link.slope(eta)

    def as_shares(self, mean: np.ndarray) -> np.ndarray:
        return linear_shares(mean) if self.is_linear else np.clip(mean, 0, 1)

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the quasi-likelihood, or NaN where the mean is out of its range."""
        return self.variance.quasi_loglike(y, self.mean(eta)[0])

    def _slope_over_variance(self, mean: np.ndarray, slope: np.ndarray) -> np.ndarray:
        """Return ``mu' / V``; 0 where the mean has reached the end of its range by rounding."""
        variance = self.variance(mean)
        return np.where(variance == 0, 0, slope / variance)

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        mean = self.mean(eta)
        return (y - mean) * self._slope_over_variance(mean, self.slopes(eta, mean))

    def expected_curvature(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        mean = self.mean(eta)
        slope = self.slopes(eta, mean)
        return (slope * self._slope_over_variance(mean, slope))[None]

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        """The observed curvature is the expected, less ``(y - mu) d(mu' / V) / d eta``."""
        mean = self.mean(eta)
        slope = self.slopes(eta, mean)
        ratio = self._slope_over_variance(mean, slope)
        gradient = (y - mean) * ratio

        # The derivative of log(mu' / V), which is zero under the canonical link.
        growth = self.link.bend(eta) - slope * self.variance.log_slope(mean)
        observed = slope * ratio - gradient * np.where(np.isfinite(growth), growth, 0)
        return RowDerivatives(self.variance.quasi_loglike(y, mean[0]), gradient, observed[None])

    def null_predictors(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        mean = weights @ y / weights.sum()
        if self.link.name == "log":
            exposure = (weights * np.exp(offset)).sum()
            return np.log([mean * weights.sum() / exposure])
        mean_offset = (weights * offset).sum() / weights.sum()
        return self.link.predictor(np.array([mean])) - mean_offset

    # What results report. These take eta as (rows,), and leave out weights and the dispersion.

    def deviance(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return each row's deviance, which is not finite if its integral diverges."""
        return self.variance.deviance(y, self.link.mean(eta))

    def pearson_residuals(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return ``(y - mu) / sqrt(V)``."""
        mean = self.link.mean(eta)
        variance = self.variance(mean)
        return np.where(variance == 0, 0, (y - mean) / np.sqrt(variance))

    def working_residuals(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return ``(y - mu) / mu'``."""
        return (y - self.link.mean(eta)) / self.link.slope(eta)


def _mixed(y: np.ndarray, of_success: np.ndarray, of_failure: np.ndarray) -> np.ndarray:
    """Return ``y * of_success + (1 - y) * of_failure``, in which zero times infinity is zero."""
    return np.where(y > 0, y * of_success, 0) + np.where(y < 1, (1 - y) * of_failure, 0)


class Binomial(Family):
    """``y log(mu) + (1 - y) log(1 - mu)``, from the link's logarithms, which never round to 0."""

    def _loglike(self, y: np.ndarray, success: np.ndarray, failure: np.ndarray) -> np.ndarray:
        is_out_of_range = np.isnan(success) | np.isnan(failure)
        return np.where(is_out_of_range, np.nan, _mixed(y, success, failure))[0]

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._loglike(y, self.link.log_mean(eta).value, self.link.log_complement(eta).value)

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _mixed(y, *self.link.log_slopes(eta))

    def expected_curvature(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        success, failure = self.link.log_slopes(eta)
        curvature = -success * failure
        return np.where(np.isfinite(curvature), curvature, 0)[None]  # 0 at a mean of 0 or 1

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        success = self.link.log_mean(eta)
        failure = self.link.log_complement(eta)
        return RowDerivatives(
            self._loglike(y, success.value, failure.value),
            _mixed(y, success.slope, failure.slope),
            _mixed(y, success.curvature, failure.curvature)[None],
        )

    def deviance(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        saturated = special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)
        return 2 * (saturated - self.loglike(eta[None], y))

    def pearson_residuals(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        log_odds = self.link.log_mean(eta).value - self.link.log_complement(eta).value
        return _mixed(y, np.exp(-log_odds / 2), -np.exp(log_odds / 2))

    def working_residuals(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        success, failure = self.link.log_slopes(eta)
        return -_mixed(y, 1 / failure, 1 / success)


class Logistic(Binomial):
    """The binomial variance with the logit link, in closed form for speed."""

    uses_expected_curvature = False  # the link is canonical, so it equals the observed

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return ``1 / (1 + exp(-eta))``, worked out in one array."""
        mean = np.negative(eta)
        np.exp(mean, out=mean)
        mean += 1
        return np.reciprocal(mean, out=mean)

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        mean = self.mean(eta)
        return np.subtract(y, mean, out=mean)

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return ``y eta - log(1 + exp(eta))``, in a form that cannot overflow."""
        logit = eta[0]
        return y * logit - np.maximum(logit, 0) - np.log1p(np.exp(-np.abs(logit)))

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        mean = self.mean(eta)
        return RowDerivatives(self.loglike(eta, y), y - mean, self.slopes(eta, mean)[None])


class LeastSquares(Family):
    """A constant variance with the identity link, in closed form for speed."""

    uses_expected_curvature = False  # the link is canonical, so it equals the observed

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y - eta

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -((y - eta[0]) ** 2) / 2

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        return RowDerivatives(self.loglike(eta, y), y - eta, np.ones((1, *eta.shape)))


def family_kernel(family: families.Family, y: np.ndarray) -> Family:
    """Return the kernel of a family for these outcomes, in closed form if it has one."""
    kernel = Family(family, y)
    if kernel.variance == BinomialVariance():
        return Logistic(family) if kernel.link.name == "logit" else Binomial(family)
    if kernel.variance == PowerVariance(0) and kernel.is_linear:
        return LeastSquares(family)
    return kernel
