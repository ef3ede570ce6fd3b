"""Models of a categorical outcome: multinomial, cumulative, and linear in the indicators."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from surveymodels.fitting.indexed.likelihood import Distribution, Response
from surveymodels.linalg.matrices import Matrix, indicator

_LEAST_SHARE = 1e-3


def diagonal_stack(values: np.ndarray) -> np.ndarray:
    """Return a diagonal matrix for each row, with the rows on the last axis."""
    out = np.zeros((len(values), *values.shape))
    out[np.arange(len(values)), np.arange(len(values))] = values
    return out


def linear_shares(mean: np.ndarray) -> np.ndarray:
    """Pull a linear model's fitted probabilities inside 0 and 1."""
    clipped = np.clip(mean, _LEAST_SHARE, 1 - _LEAST_SHARE)
    return clipped if len(clipped) == 1 else clipped / clipped.sum(axis=0)


class ClassModel(Response, Distribution):
    """Class probabilities. The methods that take ``z`` accept fractional class indicators."""

    def __init__(self, classes: int) -> None:
        self.width = classes

    def indicators(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        return y == np.arange(self.width).reshape(-1, *[1] * (eta.ndim - 1))

    def class_gradient(self, eta: np.ndarray, mean: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the gradient of ``sum(z * log(mean))``."""
        raise NotImplementedError

    def class_curvature(self, eta: np.ndarray, mean: np.ndarray, z: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def from_shares(self, shares: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.class_gradient(eta, self.mean(eta), self.indicators(y, eta))

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return _log_chosen(self.mean(eta), y)

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        mean = self.mean(eta)
        z = self.indicators(y, eta)
        gradient = self.class_gradient(eta, mean, z)
        curvature = self.class_curvature(eta, mean, z)
        return _log_chosen(mean, y), gradient, curvature

    def null_indices(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        shares = np.maximum(np.bincount(y, weights, self.width) / weights.sum(), 1e-9)
        return self.from_shares(shares / shares.sum())


def _log_chosen(mean: np.ndarray, y: np.ndarray) -> np.ndarray:
    # The floor keeps a row with no weight in a replicate from turning the total into NaN.
    return np.log(mean[y, np.arange(len(y))] + 1e-300)


class Multinomial(ClassModel):
    def __init__(self, classes: int, base: int = 0) -> None:
        super().__init__(classes)
        self._base = base
        self._others = np.delete(np.arange(classes), base)
        self._pairs = np.triu_indices(classes, 1)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        odds = np.empty((self.width, *eta.shape[1:]))
        odds[self._base] = 0
        odds[self._others] = eta
        odds -= odds.max(axis=0)
        np.exp(odds, out=odds)
        odds /= odds.sum(axis=0)
        return odds

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        # Every derivative is a signed sum of products of two different probabilities.
        return mean[self._pairs[0]] * mean[self._pairs[1]]

    def combination(self) -> Matrix:
        return self._combination

    @cached_property
    def _combination(self) -> Matrix:
        first, second = self._pairs
        signs = (indicator(first, self.width) - indicator(second, self.width)).T.tocsr()
        own = np.repeat(np.arange(self.width), self.width - 1)
        other = np.tile(self._others, self.width)
        return signs[own].multiply(signs[other])

    def class_gradient(self, eta: np.ndarray, mean: np.ndarray, z: np.ndarray) -> np.ndarray:
        return (z - mean)[self._others]

    def class_curvature(self, eta: np.ndarray, mean: np.ndarray, z: np.ndarray) -> np.ndarray:
        others = mean[self._others]
        return diagonal_stack(others) - others[:, None] * others

    def from_shares(self, shares: np.ndarray) -> np.ndarray:
        return np.log(shares[self._others] / shares[self._base])


class Cumulative(ClassModel):
    """``P(Y <= j) = F(eta_j)``, with F logistic or normal."""

    def __init__(self, classes: int, link: str) -> None:
        super().__init__(classes)
        self._is_logit = link == "logit"

    def _cdf(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta) if self._is_logit else special.ndtr(eta)

    def _density(self, eta: np.ndarray) -> np.ndarray:
        if self._is_logit:
            return special.expit(eta) * special.expit(-eta)
        return np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        below = self._cdf(eta)
        above = self._cdf(-eta)
        # Difference the smaller tail, which keeps its precision.
        between = np.where(eta[:-1] > 0, above[:-1] - above[1:], below[1:] - below[:-1])
        return np.concatenate([below[:1], between, above[-1:]])

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return self._density(eta)

    def combination(self) -> np.ndarray:
        cuts = self.width - 1
        signs = np.eye(self.width, cuts) - np.eye(self.width, cuts, -1)
        return (signs[:, :, None] * np.eye(cuts)).reshape(-1, cuts)

    def class_gradient(self, eta: np.ndarray, mean: np.ndarray, z: np.ndarray) -> np.ndarray:
        return -self._density(eta) * np.diff(z / np.maximum(mean, 1e-150), axis=0)

    def class_curvature(self, eta: np.ndarray, mean: np.ndarray, z: np.ndarray) -> np.ndarray:
        density = self._density(eta)
        squared = z / np.maximum(mean, 1e-150) ** 2
        bend = -np.tanh(eta / 2) if self._is_logit else -eta  # the density's relative slope
        own = density**2 * (squared[:-1] + squared[1:]) - bend * self.class_gradient(eta, mean, z)
        curvature = diagonal_stack(own)
        cuts = np.arange(len(eta) - 1)
        beside = -density[:-1] * density[1:] * squared[1:-1]
        curvature[cuts, cuts + 1] = curvature[cuts + 1, cuts] = beside
        return curvature

    def from_shares(self, shares: np.ndarray) -> np.ndarray:
        cumulative = np.cumsum(shares)[:-1]
        return special.logit(cumulative) if self._is_logit else special.ndtri(cumulative)


class LinearIndicators(ClassModel):
    """A least-squares fit to each class indicator."""

    is_linear = True

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return np.ones((1, eta.shape[1]))

    def combination(self) -> np.ndarray:
        return np.eye(self.width).reshape(-1, 1)

    def as_shares(self, mean: np.ndarray) -> np.ndarray:
        return linear_shares(mean)

    def class_gradient(self, eta: np.ndarray, mean: np.ndarray, z: np.ndarray) -> np.ndarray:
        return z - mean

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return -(self.gradient(eta, y) ** 2).sum(axis=0) / 2

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        return self.loglike(eta, y), self.gradient(eta, y), diagonal_stack(np.ones(eta.shape))

    def from_shares(self, shares: np.ndarray) -> np.ndarray:
        return shares
