"""A GLM's variance functions V, with the deviance ``2 * integral of (y - t) / V(t)`` of each.

A family's class does not say what its ``variance`` is, since a user may replace that. So, like a
link, it is known by its values. See "Families and links", docs/models/glm.md.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special

from surveymodels.fitting.indexed.integrals import integral_to_edge, integrals_from
from surveymodels.fitting.indexed.links import Elementwise, evaluated, probed

# The means at which two variance functions are compared: short of where statsmodels clips.
_SMALL_PROBES = np.geomspace(1e-12, 0.49, 60)
_SHARE_PROBES = np.r_[_SMALL_PROBES, 1 - _SMALL_PROBES[20:]]
_PROBES = np.r_[_SHARE_PROBES, 1 / _SMALL_PROBES]
_SAME_VARIANCE = 1e-7  # mean - mean**2 loses nearly this share near 1

_STEP = 6e-6  # of central differences, as a share of the mean
_EDGES = (0, 1)  # the outcomes at which a variance may vanish, even if clipping hides that


class Variance:
    """The variance of an outcome as a function of its mean, element by element."""

    @property
    def definition(self) -> object:
        """What tells this variance function from others, if its family's name does not."""
        return None

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        """Return the variance; NaN or a negative number where no outcome has that mean."""
        raise NotImplementedError

    def log_slope(self, mean: np.ndarray) -> np.ndarray:
        """Return ``V' / V``."""
        raise NotImplementedError

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return each row's deviance, which is not finite if its integral diverges."""
        raise NotImplementedError

    def quasi_loglike(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return a function of the mean with the derivative ``(y - mean) / V``."""
        return -self.deviance(y, mean) / 2

    def for_outcome(self, y: np.ndarray) -> Variance:
        """Return this variance in a form whose quasi-likelihood is finite for these outcomes."""
        return self


@dataclass(frozen=True)
class PowerVariance(Variance):
    """``|mean| ** power``: Gaussian at 0, Poisson at 1, gamma at 2 and inverse Gaussian at 3."""

    power: float

    def __str__(self) -> str:
        return f"mu^{self.power:g}"

    @property
    def definition(self) -> object:
        return self.power

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return np.abs(mean) ** self.power

    def log_slope(self, mean: np.ndarray) -> np.ndarray:
        return self.power / mean if self.power else np.zeros(mean.shape)

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        power = self.power
        if power == 0:
            return (y - mean) ** 2
        if power == 1:
            half = y * np.log(np.where(y > 0, y / mean, 1)) - (y - mean)
        elif power == 2:
            half = (y - mean) / mean - np.log(y / mean)
        elif power == 3:
            half = ((y - mean) / mean) ** 2 / (2 * y)
        else:
            linear = np.where(y > 0, y * (y ** (1 - power) - mean ** (1 - power)), 0) / (1 - power)
            half = linear - (y ** (2 - power) - mean ** (2 - power)) / (2 - power)
        return np.where(mean < 0, np.nan, 2 * half)

    def for_outcome(self, y: np.ndarray) -> Variance:
        is_inside = y.min() > 0 if self.power >= 2 else y.min() >= 0
        return self if is_inside or self.power == 0 else IntegratedVariance(self, y)


@dataclass(frozen=True)
class BinomialVariance(Variance):
    """``mean (1 - mean)``."""

    def __str__(self) -> str:
        return "mu (1 - mu)"

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 - mean)

    def log_slope(self, mean: np.ndarray) -> np.ndarray:
        return (1 - 2 * mean) / self(mean)

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return 2 * (special.rel_entr(y, mean) + special.rel_entr(1 - y, 1 - mean))

    def for_outcome(self, y: np.ndarray) -> Variance:
        return self if 0 <= y.min() <= y.max() <= 1 else IntegratedVariance(self, y)


@dataclass(frozen=True)
class NegativeBinomialVariance(Variance):
    """``mean + alpha mean**2``. Alpha may be estimated anew in each imputation."""

    alpha: float

    def __str__(self) -> str:
        return f"mu + {self.alpha:g} mu^2"

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return mean * (1 + self.alpha * mean)

    def log_slope(self, mean: np.ndarray) -> np.ndarray:
        return (1 + 2 * self.alpha * mean) / self(mean)

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        size = 1 / self.alpha
        log_ratio = np.log1p(y / size) - np.log1p(mean / size)
        half = y * np.log(np.where(y > 0, y / mean, 1)) - (y + size) * log_ratio
        return np.where(mean < 0, np.nan, 2 * half)

    def for_outcome(self, y: np.ndarray) -> Variance:
        return self if y.min() >= 0 else IntegratedVariance(self, y)


class OwnVariance(Variance):
    """A user's function. Its ``deriv`` is not read, as it may be missing or a base class's."""

    def __init__(self, function: Elementwise) -> None:
        self._function = function

    def __str__(self) -> str:
        return getattr(self._function, "__name__", type(self._function).__name__)

    @property
    def definition(self) -> object:
        return tuple(np.nan_to_num(probed(self, _PROBES)).tolist())

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return evaluated(self._function, mean)

    def log_slope(self, mean: np.ndarray) -> np.ndarray:
        step = _STEP * mean
        return np.log(self(mean + step) / self(mean - step)) / (2 * step)

    def for_outcome(self, y: np.ndarray) -> Variance:
        return IntegratedVariance(self, y)


class IntegratedVariance(Variance):
    """A variance whose quasi-likelihood is integrated numerically, from the outcome's mean.

    It is then finite also where the deviance is not, as at a zero under ``mean**2``.
    """

    def __init__(self, variance: Variance, y: np.ndarray) -> None:
        self._variance = variance
        self._origin = float(y.mean())

    def __call__(self, mean: np.ndarray) -> np.ndarray:
        return self._variance(mean)

    def log_slope(self, mean: np.ndarray) -> np.ndarray:
        return self._variance.log_slope(mean)

    def _precision(self, mean: np.ndarray) -> np.ndarray:
        variance = self(mean)
        return np.where(variance > 0, 1 / variance, np.nan)

    def quasi_loglike(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        origin = self._origin
        is_at_edge = (y == mean) & np.isin(y, _EDGES)
        ends = np.where(is_at_edge, origin, mean)
        level = integrals_from(self._precision, origin, ends)
        tilt = integrals_from(lambda t: (t - origin) * self._precision(t), origin, ends)
        loglike = (y - origin) * level - tilt
        for edge in np.unique(y[is_at_edge]):
            loglike[is_at_edge & (y == edge)] = self._loglike_at_edge(edge)
        return loglike

    def _loglike_at_edge(self, edge: float) -> float:
        return integral_to_edge(lambda t: (edge - t) * self._precision(t), self._origin, edge)

    def deviance(self, y: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return 2 * (self.quasi_loglike(y, y) - self.quasi_loglike(y, mean))

    def anscombe_scale(self, values: np.ndarray) -> np.ndarray:
        """Return the integral of ``V ** (-1 / 3)`` up to each value."""

        def integrand(mean: np.ndarray) -> np.ndarray:
            return np.cbrt(self._precision(mean))

        is_at_edge = np.isin(values, _EDGES)
        scaled = integrals_from(integrand, self._origin, np.where(is_at_edge, self._origin, values))
        for edge in np.unique(values[is_at_edge]):
            scaled[values == edge] = integral_to_edge(integrand, self._origin, edge)
        return scaled


def _known_variances(function: Elementwise) -> Iterator[tuple[Variance, np.ndarray]]:
    """Yield the closed forms that a function may be, each with the means at which to compare it."""
    yield BinomialVariance(), _SHARE_PROBES
    alpha = getattr(function, "alpha", None)
    if isinstance(alpha, int | float | np.number) and alpha > 0:
        yield NegativeBinomialVariance(float(alpha)), _PROBES
    power = getattr(function, "power", None)
    stated = [float(power)] if isinstance(power, int | float | np.number) else []
    for candidate in [*stated, 0.0, 1.0, 2.0, 3.0]:
        yield PowerVariance(candidate), _PROBES


def read_variance(function: Elementwise) -> Variance:
    """Return the closed form that has the function's values, or else the function itself."""
    for known, means in _known_variances(function):
        values = probed(function, means)
        if np.allclose(values, probed(known, means), rtol=_SAME_VARIANCE, atol=0):
            return known
    return OwnVariance(function)
