"""Quasi-likelihoods of statsmodels' GLM families. There is one predictor: eta is (1, rows)."""

from __future__ import annotations

import numpy as np
from statsmodels.genmod import families

from surveymodels.fitting.indexed.categorical import linear_shares
from surveymodels.fitting.indexed.likelihood import Distribution, MeanFunction, RowDerivatives


def link_name(family: families.Family) -> str:
    """Return the name of the link's class, in lower case, such as ``"probit"``."""
    # Not isinstance: statsmodels derives Probit and CLogLog from Logit.
    return type(family.link).__name__.lower()


class Family(MeanFunction, Distribution):
    """Any family and link, through the family's own functions.

    The log-likelihood is minus half the unit deviance. With the mean mu(eta) and the variance
    function V, its gradient is ``(y - mu) mu' / V`` and its expected curvature ``mu'**2 / V``.

    See "Linear predictors", docs/formulas.md.
    """

    width = 1
    uses_expected_curvature = True

    def __init__(self, family: families.Family) -> None:
        self.family = family
        self.link = family.link
        self.is_linear = link_name(family) == "identity"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.link.inverse(eta.ravel()).reshape(eta.shape)

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        # The ones broadcast the derivative, in case a link returns a single number.
        return (self.link.inverse_deriv(eta.ravel()) * np.ones(eta.size)).reshape(eta.shape)

    def as_shares(self, mean: np.ndarray) -> np.ndarray:
        return linear_shares(mean) if self.is_linear else np.clip(mean, 0, 1)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Return the variance function V, in the shape of ``mean``."""
        return self.family.variance(mean.ravel()).reshape(mean.shape)

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return minus half the unit deviance, or NaN where the mean is out of its range."""
        mean = self.mean(eta)[0]
        loglike = -(self.family.resid_dev(y, mean) ** 2) / 2
        # statsmodels would clip a mean that is out of range, and so accept the step.
        if isinstance(self.family, families.Binomial):
            return np.where((mean < 0) | (mean > 1), np.nan, loglike)
        if isinstance(self.family, families.Gaussian):
            return loglike
        return np.where(mean > 0, loglike, np.nan)

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        mean = self.mean(eta)
        return (y - mean) * self.slopes(eta, mean) / self.variance(mean)

    def expected_curvature(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        mean = self.mean(eta)
        return (self.slopes(eta, mean) ** 2 / self.variance(mean))[None]

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        """The observed curvature is the expected, less ``(y - mu) d(mu' / V) / d eta``."""
        mean = self.mean(eta)
        slope = self.slopes(eta, mean)
        variance = self.variance(mean)
        expected = slope**2 / variance

        # The derivative of mu' / V, which is zero under the canonical link.
        ratio_slope = self.link.inverse_deriv2(eta[0]) / variance
        ratio_slope = ratio_slope - expected * self.family.variance.deriv(mean[0]) / variance
        observed = expected - (y - mean) * np.where(np.isfinite(ratio_slope), ratio_slope, 0)
        return RowDerivatives(self.loglike(eta, y), (y - mean) * slope / variance, observed[None])

    def null_predictors(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        mean = weights @ y / weights.sum()
        if link_name(self.family) == "log":
            exposure = (weights * np.exp(offset)).sum()
            return np.log([mean * weights.sum() / exposure])
        mean_offset = (weights * offset).sum() / weights.sum()
        return self.link(np.array([mean])) - mean_offset


class Logistic(Family):
    """The binomial family with the logit link, in closed form for speed."""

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
    """The Gaussian family with the identity link, in closed form for speed."""

    uses_expected_curvature = False  # the link is canonical, so it equals the observed

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y - eta

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -((y - eta[0]) ** 2) / 2

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        return RowDerivatives(self.loglike(eta, y), y - eta, np.ones((1, *eta.shape)))


def family_kernel(family: families.Family) -> Family:
    """Return the kernel of a family, with closed forms for the two commonest."""
    closed_forms = {
        (families.Binomial, "logit"): Logistic,
        (families.Gaussian, "identity"): LeastSquares,
    }
    kernel_class = closed_forms.get((type(family), link_name(family)), Family)
    return kernel_class(family)
