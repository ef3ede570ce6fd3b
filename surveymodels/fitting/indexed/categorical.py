"""Models of a categorical outcome: multinomial, cumulative, and linear in the indicators.

``y`` holds each row's class, (rows,). Its indicators ``z`` and the probabilities ``mean`` are
(classes, rows), and ``eta`` is (predictors, rows).
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Literal

import numpy as np
from scipy import special

from surveymodels.fitting.indexed.likelihood import Distribution, MeanFunction, RowDerivatives
from surveymodels.linalg.matrices import Matrix, indicator

CumulativeLink = Literal["logit", "probit"]

_LEAST_SHARE = 1e-3  # keeps a variance p (1 - p) above zero where a linear fit leaves the range
_LEAST_STARTING_SHARE = 1e-9  # gives a class that has no weight a finite starting value
TINY_PROBABILITY = 1e-140  # a smaller one is near underflow, so its logarithm is worked with


def diagonal_stack(diagonals: np.ndarray) -> np.ndarray:
    """Turn (n, rows) into a diagonal matrix for each row, (n, n, rows)."""
    stack = np.zeros((len(diagonals), *diagonals.shape))
    positions = np.arange(len(diagonals))
    stack[positions, positions] = diagonals
    return stack


def linear_shares(mean: np.ndarray) -> np.ndarray:
    """Return a linear model's fitted probabilities held inside 0 and 1; several add to 1.

    See "Small-domain intervals", docs/formulas.md.
    """
    clipped = np.clip(mean, _LEAST_SHARE, 1 - _LEAST_SHARE)
    return clipped if len(clipped) == 1 else clipped / clipped.sum(axis=0)


def log_probability_between(
    lower: np.ndarray,
    upper: np.ndarray,
    log_cdf: Callable[[np.ndarray], np.ndarray],
    log_sf: Callable[[np.ndarray], np.ndarray],
) -> np.ndarray:
    """Return the logarithm of an interval's probability, as a difference of the smaller tails."""
    is_high = lower > 0
    wider = np.where(is_high, log_sf(lower), log_cdf(upper))
    narrower = np.where(is_high, log_sf(upper), log_cdf(lower))
    return wider + np.log(-np.expm1(narrower - wider))


class ClassModel(MeanFunction, Distribution):
    """Class probabilities, with the log-likelihood ``sum_c z_c log(mean_c)``.

    The methods that take ``z`` accept fractional indicators, such as a nonrespondent's.
    """

    def __init__(self, classes: int) -> None:
        self.width = classes

    def indicators(self, y: np.ndarray, eta: np.ndarray) -> np.ndarray:
        """Return z: (classes, rows), or (classes, 1, rows) if ``eta`` has an axis of sets."""
        classes = np.arange(self.width).reshape(-1, *[1] * (eta.ndim - 1))
        return y == classes

    def class_gradient(self, eta: np.ndarray, mean: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the log-likelihood's gradient, (predictors, rows)."""
        raise NotImplementedError

    def class_curvature(self, eta: np.ndarray, mean: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return minus its second derivatives, (predictors, predictors, rows)."""
        raise NotImplementedError

    def predictors_for(self, shares: np.ndarray) -> np.ndarray:
        """Return the (predictors,) at which the classes have these probabilities: the link."""
        raise NotImplementedError

    def log_mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the logarithms of the probabilities, which hold where those underflow."""
        raise NotImplementedError

    def _log_observed(self, eta: np.ndarray, mean: np.ndarray, y: np.ndarray) -> np.ndarray:
        observed = mean[y, np.arange(len(y))]
        loglike = np.log(observed)
        far = np.flatnonzero(observed < TINY_PROBABILITY)
        if len(far):
            loglike[far] = self.log_mean(eta[:, far])[y[far], np.arange(len(far))]
            # A class between equal cuts, in a row with no weight, must not make the total NaN.
            loglike[np.isneginf(loglike)] = np.log(np.finfo(float).tiny)
        return loglike

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.class_gradient(eta, self.mean(eta), self.indicators(y, eta))

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._log_observed(eta, self.mean(eta), y)

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        mean = self.mean(eta)
        z = self.indicators(y, eta)
        gradient = self.class_gradient(eta, mean, z)
        curvature = self.class_curvature(eta, mean, z)
        return RowDerivatives(self._log_observed(eta, mean, y), gradient, curvature)

    def null_predictors(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        shares = np.bincount(y, weights, self.width) / weights.sum()
        shares = np.maximum(shares, _LEAST_STARTING_SHARE)
        return self.predictors_for(shares / shares.sum())


class Multinomial(ClassModel):
    """The multinomial logit: ``p_c`` is proportional to ``exp(eta_c)``, and the base's eta is 0.

    Over the classes but the base, the gradient is ``z - p`` and the curvature ``diag(p) - p p'``.

    See "Linear predictors", docs/formulas.md.
    """

    def __init__(self, classes: int, base: int = 0) -> None:
        super().__init__(classes)
        self.base = base
        self._non_base = np.delete(np.arange(classes), base)
        self._pairs = np.triu_indices(classes, 1)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the softmax of the predictors and the base's zero, worked out in one array."""
        mean = np.empty((self.width, *eta.shape[1:]))
        mean[self.base] = 0
        mean[self._non_base] = eta
        mean -= mean.max(axis=0)
        np.exp(mean, out=mean)
        mean /= mean.sum(axis=0)
        return mean

    def log_mean(self, eta: np.ndarray) -> np.ndarray:
        return special.log_softmax(np.insert(eta, self.base, 0, axis=0), axis=0)

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return ``p_a p_b`` for each pair of classes a < b, (pairs, rows).

        Every derivative is a signed sum of these: ``dp_c / d eta_j`` is ``-p_c p_j`` for another
        class j, and the sum of ``p_c p_b`` over the other classes b for j = c.
        """
        first, second = self._pairs
        return mean[first] * mean[second]

    def combination(self) -> Matrix:
        return self._combination

    @cached_property
    def _combination(self) -> Matrix:
        """The sign of each pair's product in each derivative, (classes * predictors, pairs)."""
        first, second = self._pairs
        # (classes, pairs): 1 for a pair's first class, and -1 for its second.
        signs = (indicator(first, self.width) - indicator(second, self.width)).T.tocsr()
        probability_class = np.repeat(np.arange(self.width), self.width - 1)
        predictor_class = np.tile(self._non_base, self.width)
        return signs[probability_class].multiply(signs[predictor_class])

    def class_gradient(self, eta: np.ndarray, mean: np.ndarray, z: np.ndarray) -> np.ndarray:
        return (z - mean)[self._non_base]

    def class_curvature(self, eta: np.ndarray, mean: np.ndarray, z: np.ndarray) -> np.ndarray:
        p = mean[self._non_base]
        return diagonal_stack(p) - p[:, None] * p

    def predictors_for(self, shares: np.ndarray) -> np.ndarray:
        return np.log(shares[self._non_base] / shares[self.base])


class Cumulative(ClassModel):
    """``P(Y <= j) = F(eta_j)`` at each cut j, with F logistic if ``link`` is "logit", else normal.

    See "Linear predictors", docs/formulas.md.
    """

    def __init__(self, classes: int, link: CumulativeLink) -> None:
        super().__init__(classes)
        self.link = link
        self._is_logit = link == "logit"

    def _cdf(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta) if self._is_logit else special.ndtr(eta)

    def _density(self, eta: np.ndarray) -> np.ndarray:
        if self._is_logit:
            return special.expit(eta) * special.expit(-eta)
        return np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)

    def _log_cdf(self, eta: np.ndarray) -> np.ndarray:
        return special.log_expit(eta) if self._is_logit else special.log_ndtr(eta)

    def _log_density(self, eta: np.ndarray) -> np.ndarray:
        if self._is_logit:
            return special.log_expit(eta) + special.log_expit(-eta)
        return -(eta**2 + np.log(2 * np.pi)) / 2

    def _log_density_slope(self, eta: np.ndarray) -> np.ndarray:
        return -np.tanh(eta / 2) if self._is_logit else -eta

    def mean(self, eta: np.ndarray) -> np.ndarray:
        below = self._cdf(eta)
        above = self._cdf(-eta)
        # Difference the smaller tail, which keeps its precision.
        between = np.where(eta[:-1] > 0, above[:-1] - above[1:], below[1:] - below[:-1])
        return np.concatenate([below[:1], between, above[-1:]])

    def log_mean(self, eta: np.ndarray) -> np.ndarray:
        endless = np.full(eta[:1].shape, np.inf)
        cuts = np.concatenate([-endless, eta, endless])
        return log_probability_between(
            cuts[:-1], cuts[1:], self._log_cdf, lambda cut: self._log_cdf(-cut)
        )

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return the density at each cut, (cuts, rows)."""
        return self._density(eta)

    def combination(self) -> np.ndarray:
        """Raising a cut moves its density from the class above it to the class below."""
        cuts = self.width - 1
        signs = np.eye(self.width, cuts) - np.eye(self.width, cuts, -1)
        return (signs[:, :, None] * np.eye(cuts)).reshape(-1, cuts)

    def _density_ratios(
        self, eta: np.ndarray, mean: np.ndarray, z: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each cut's density over the probability of the class below it, and above it."""
        density = self._density(eta)
        divisor = np.maximum(mean, TINY_PROBABILITY)
        below = density / divisor[:-1]
        above = density / divisor[1:]
        is_far = mean < TINY_PROBABILITY
        if is_far.any() and (is_far & (z > 0)).any():
            log_density = self._log_density(eta)
            log_mean = self.log_mean(eta)
            is_far &= np.isfinite(log_mean)
            below = np.where(is_far[:-1], np.exp(log_density - log_mean[:-1]), below)
            above = np.where(is_far[1:], np.exp(log_density - log_mean[1:]), above)
        return below, above

    def class_gradient(self, eta: np.ndarray, mean: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return ``g_j = f_j (z_j / p_j - z_(j+1) / p_(j+1))``, with f the density at cut j."""
        below, above = self._density_ratios(eta, mean, z)
        return z[:-1] * below - z[1:] * above

    def class_curvature(self, eta: np.ndarray, mean: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return a tridiagonal matrix for each row: only adjacent cuts share a class.

        With ``q = z / p**2``, the diagonal is ``f_j**2 (q_j + q_(j+1)) - g_j f'_j / f_j``, and
        the entries beside it are ``-f_j f_(j+1) q_(j+1)``.
        """
        below, above = self._density_ratios(eta, mean, z)
        from_below = z[:-1] * below
        from_above = z[1:] * above
        gradient = from_below - from_above
        squares = from_below * below + from_above * above
        on_diagonal = squares - self._log_density_slope(eta) * gradient
        off_diagonal = -from_above[:-1] * below[1:]

        curvature = diagonal_stack(on_diagonal)
        cuts = np.arange(len(eta) - 1)
        curvature[cuts, cuts + 1] = off_diagonal
        curvature[cuts + 1, cuts] = off_diagonal
        return curvature

    def predictors_for(self, shares: np.ndarray) -> np.ndarray:
        cumulative = np.cumsum(shares)[:-1]
        return special.logit(cumulative) if self._is_logit else special.ndtri(cumulative)


class LinearIndicators(ClassModel):
    """A least-squares fit to each class indicator: ``mean = eta``, and ``-|z - eta|**2 / 2``."""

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
        residuals = self.gradient(eta, y)
        return -(residuals**2).sum(axis=0) / 2

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        curvature = diagonal_stack(np.ones(eta.shape))
        return RowDerivatives(self.loglike(eta, y), self.gradient(eta, y), curvature)

    def predictors_for(self, shares: np.ndarray) -> np.ndarray:
        return shares
