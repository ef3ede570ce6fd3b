"""Quasi-likelihoods of statsmodels' GLM families."""

from __future__ import annotations

import numpy as np
from statsmodels.genmod import families

from surveymodels.fitting.indexed.categorical import linear_shares
from surveymodels.fitting.indexed.likelihood import Distribution, Response


def link_name(family: families.Family) -> str:
    # Not isinstance: statsmodels derives Probit and CLogLog from Logit.
    return type(family.link).__name__.lower()


class Family(Response, Distribution):
    """Any family and link, through the family's own functions."""

    width = 1
    has_expected = True

    def __init__(self, family: families.Family) -> None:
        self.family = family
        self.link = family.link
        self.is_linear = link_name(family) == "identity"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self.link.inverse(eta.ravel()).reshape(eta.shape)

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return (self.link.inverse_deriv(eta.ravel()) * np.ones(eta.size)).reshape(eta.shape)

    def as_shares(self, mean: np.ndarray) -> np.ndarray:
        return linear_shares(mean) if self.is_linear else np.clip(mean, 0, 1)

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return self.family.variance(mean.ravel()).reshape(mean.shape)

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        mean = self.mean(eta)[0]
        terms = -(self.family.resid_dev(y, mean) ** 2) / 2
        # statsmodels would clip a mean that is out of range, and so accept the step.
        if isinstance(self.family, families.Binomial):
            return np.where((mean < 0) | (mean > 1), np.nan, terms)
        return (
            terms
            if isinstance(self.family, families.Gaussian)
            else np.where(mean > 0, terms, np.nan)
        )

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        mean = self.mean(eta)
        return (y - mean) * self.slopes(eta, mean) / self.variance(mean)

    def expected(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        mean = self.mean(eta)
        return (self.slopes(eta, mean) ** 2 / self.variance(mean))[None]

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        mean = self.mean(eta)
        slope = self.slopes(eta, mean)
        variance = self.variance(mean)
        expected = slope**2 / variance
        bend = self.link.inverse_deriv2(eta[0]) / variance
        bend = bend - expected * self.family.variance.deriv(mean[0]) / variance
        observed = expected - (y - mean) * np.where(np.isfinite(bend), bend, 0)
        return self.loglike(eta, y), (y - mean) * slope / variance, observed[None]

    def null_indices(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        mean = weights @ y / weights.sum()
        if link_name(self.family) == "log":
            return np.log([mean * weights.sum() / (weights * np.exp(offset)).sum()])
        return self.link(np.array([mean])) - (weights * offset).sum() / weights.sum()


class Logistic(Family):
    has_expected = False

    def mean(self, eta: np.ndarray) -> np.ndarray:
        odds = np.negative(eta)
        np.exp(odds, out=odds)
        odds += 1
        return np.reciprocal(odds, out=odds)

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        mean = self.mean(eta)
        return np.subtract(y, mean, out=mean)

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y * eta[0] - np.maximum(eta[0], 0) - np.log1p(np.exp(-np.abs(eta[0])))

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        mean = self.mean(eta)
        return self.loglike(eta, y), y - mean, self.slopes(eta, mean)[None]


class LeastSquares(Family):
    has_expected = False

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return y - eta

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -((y - eta[0]) ** 2) / 2

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        return self.loglike(eta, y), y - eta, np.ones((1, *eta.shape))


def family_kernel(family: families.Family) -> Family:
    """Return the kernel of a family, with shortcuts for the two commonest."""
    shortcuts = {
        (families.Binomial, "logit"): Logistic,
        (families.Gaussian, "identity"): LeastSquares,
    }
    return shortcuts.get((type(family), link_name(family)), Family)(family)
