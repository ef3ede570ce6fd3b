"""A GLM's links, in forms that keep their precision far in the tails and in any units.

statsmodels clips means at 2e-16, and derives Probit and CLogLog from Logit. So a link is known here
by what its inverse does, and not by its class. See "Families and links", docs/models/glm.md.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy import special
from statsmodels.genmod.families import links

# The linear predictors at which two links are compared.
_POSITIVE_PROBES = np.r_[1e-9, 1e-4, np.geomspace(0.01, 60, 40)]
_PROBES = np.r_[-_POSITIVE_PROBES, _POSITIVE_PROBES]
_SAME_MEAN = 1e-6  # statsmodels' own formulas lose this share of the mean near a pole
_MEAN_ROUNDING = 1e-15  # and this much where they subtract from 1

_STEP = 6e-6  # of central differences; the cube root of the rounding error
_SAME_SLOPE = 1e-4  # a derivative this near the differences belongs to the same function
_LARGEST_EXPONENT = 300  # keeps exp(eta) and its square finite

_FAR_PROBABILITY = 1e-8  # nearer to 1, a mean has lost half the digits of its predictor
_FAR_MEAN = 1e-140  # nearer to 0, its variance underflows

Elementwise = Callable[[np.ndarray], np.ndarray]


class LogProbability(NamedTuple):
    """The logarithm of a probability, with its derivatives in the linear predictor."""

    value: np.ndarray
    slope: np.ndarray
    curvature: np.ndarray  # minus the second derivative

    def mirrored(self) -> LogProbability:
        """Return it as a function of minus the predictor."""
        return self._replace(slope=-self.slope)


def evaluated(function: Callable[[np.ndarray], Any], points: np.ndarray) -> np.ndarray:
    """Call a user's function on a vector, as statsmodels does, and return the points' shape."""
    values = np.asarray(function(points.ravel()), dtype=float)
    return np.broadcast_to(values, points.size).reshape(points.shape)


def probed(function: Callable[[np.ndarray], Any], points: np.ndarray) -> np.ndarray:
    """As :func:`evaluated`, at points that the function need not accept; NaN if it does not."""
    try:
        with np.errstate(all="ignore"):
            return evaluated(function, points.copy())
    except Exception:  # a user's function may refuse in any way
        return np.full(points.shape, np.nan)


class Link:
    """The mean as a function of the linear predictor ``eta``, element by element."""

    name = ""  # of those links that give a model a meaning of its own
    has_two_branches = False  # whether the mean turns, or has a pole, where the predictor is zero

    @property
    def definition(self) -> object:
        """What tells this link from others."""
        return self.name

    def mean(self, eta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def slope(self, eta: np.ndarray) -> np.ndarray:
        """Return the mean's derivative."""
        raise NotImplementedError

    def bend(self, eta: np.ndarray) -> np.ndarray:
        """Return the mean's second derivative over its first."""
        raise NotImplementedError

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def is_far(self, mean: np.ndarray) -> np.ndarray:
        """Mark the means from which a predictor and its error cannot be recovered."""
        return np.zeros(mean.shape, dtype=bool)

    def log_mean(self, eta: np.ndarray) -> LogProbability:
        return self._logarithm(self.mean(eta), self.slope(eta), eta)

    def log_complement(self, eta: np.ndarray) -> LogProbability:
        """Return the logarithm of one less the mean."""
        return self._logarithm(1 - self.mean(eta), -self.slope(eta), eta)

    def log_slopes(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return just the slopes of :meth:`log_mean` and :meth:`log_complement`."""
        return self.log_mean(eta).slope, self.log_complement(eta).slope

    def _logarithm(self, value: np.ndarray, slope: np.ndarray, eta: np.ndarray) -> LogProbability:
        log_slope = slope / value
        return LogProbability(np.log(value), log_slope, log_slope * (log_slope - self.bend(eta)))


class _DistributionLink(Link):
    """The mean is a distribution function, which is symmetric unless a subclass says otherwise."""

    def is_far(self, mean: np.ndarray) -> np.ndarray:
        return np.minimum(mean, 1 - mean) < _FAR_PROBABILITY

    def log_complement(self, eta: np.ndarray) -> LogProbability:
        return self.log_mean(-eta).mirrored()


class Logit(_DistributionLink):
    name = "logit"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.expit(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        odds = np.exp(-np.abs(eta))
        return odds / (1 + odds) ** 2

    def bend(self, eta: np.ndarray) -> np.ndarray:
        return -np.tanh(eta / 2)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return special.logit(mean)

    def log_mean(self, eta: np.ndarray) -> LogProbability:
        return LogProbability(special.log_expit(eta), special.expit(-eta), self.slope(eta))


class Probit(_DistributionLink):
    name = "probit"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return special.ndtr(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(-(eta**2) / 2) / np.sqrt(2 * np.pi)

    def bend(self, eta: np.ndarray) -> np.ndarray:
        return -eta

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return special.ndtri(mean)

    def log_mean(self, eta: np.ndarray) -> LogProbability:
        inverse_mills = np.sqrt(2 / np.pi) / special.erfcx(-eta / np.sqrt(2))
        curvature = inverse_mills * (inverse_mills + eta)
        return LogProbability(special.log_ndtr(eta), inverse_mills, curvature)

    def log_slopes(self, eta: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        density = self.slope(eta)
        of_smaller = np.sqrt(2 / np.pi) / special.erfcx(np.abs(eta) / np.sqrt(2))
        of_larger = density / (1 - density / of_smaller)
        is_low = eta < 0
        return np.where(is_low, of_smaller, of_larger), -np.where(is_low, of_larger, of_smaller)


class _Cauchy(_DistributionLink):
    name = "cauchy"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.arctan2(1, -eta) / np.pi

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return 1 / (np.pi * (1 + eta**2))

    def bend(self, eta: np.ndarray) -> np.ndarray:
        return -2 * eta / (1 + eta**2)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return -1 / np.tan(np.pi * mean)


class _CLogLog(_DistributionLink):
    name = "cloglog"

    def _hazard(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(np.minimum(eta, _LARGEST_EXPONENT))

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return -np.expm1(-self._hazard(eta))

    def slope(self, eta: np.ndarray) -> np.ndarray:
        hazard = self._hazard(eta)
        return hazard * np.exp(-hazard)

    def bend(self, eta: np.ndarray) -> np.ndarray:
        return 1 - self._hazard(eta)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return np.log(-np.log1p(-mean))

    def log_mean(self, eta: np.ndarray) -> LogProbability:
        hazard = self._hazard(eta)
        mean_per_hazard = special.exprel(-hazard)
        value = np.where(eta < 0, eta + np.log(mean_per_hazard), np.log1p(-np.exp(-hazard)))
        slope = np.exp(-hazard) / mean_per_hazard
        return LogProbability(value, slope, slope * (slope - 1 + hazard))

    def log_complement(self, eta: np.ndarray) -> LogProbability:
        hazard = self._hazard(eta)
        return LogProbability(-hazard, -hazard, hazard)


class _LogLog(_DistributionLink):
    """The mirror image of the complementary log-log."""

    name = "loglog"
    _mirror = _CLogLog()

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(self.log_mean(eta).value)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return self._mirror.slope(-eta)

    def bend(self, eta: np.ndarray) -> np.ndarray:
        return -self._mirror.bend(-eta)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return -np.log(-np.log(mean))

    def log_mean(self, eta: np.ndarray) -> LogProbability:
        return self._mirror.log_complement(-eta).mirrored()

    def log_complement(self, eta: np.ndarray) -> LogProbability:
        return self._mirror.log_mean(-eta).mirrored()


class _Log(Link):
    name = "log"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return np.exp(eta)

    def bend(self, eta: np.ndarray) -> np.ndarray:
        return np.ones(eta.shape)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return np.log(mean)

    def is_far(self, mean: np.ndarray) -> np.ndarray:
        return mean < _FAR_MEAN

    def log_mean(self, eta: np.ndarray) -> LogProbability:
        return LogProbability(eta, np.ones(eta.shape), np.zeros(eta.shape))

    def log_complement(self, eta: np.ndarray) -> LogProbability:
        return self._logarithm(-np.expm1(eta), -np.exp(eta), eta)


class _LogComplement(Link):
    name = "logc"
    _log = _Log()

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return -np.expm1(eta)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return -np.exp(eta)

    def bend(self, eta: np.ndarray) -> np.ndarray:
        return np.ones(eta.shape)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return np.log1p(-mean)

    def is_far(self, mean: np.ndarray) -> np.ndarray:
        return 1 - mean < _FAR_PROBABILITY

    def log_complement(self, eta: np.ndarray) -> LogProbability:
        return self._log.log_mean(eta)


class _Identity(Link):
    name = "identity"

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return np.ones(eta.shape)

    def bend(self, eta: np.ndarray) -> np.ndarray:
        return np.zeros(eta.shape)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return mean


class _Power(Link):
    """The predictor is the mean to some power."""

    has_two_branches = True

    def __init__(self, power: float) -> None:
        self._power = power

    @property
    def definition(self) -> object:
        return "power", self._power

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return eta ** (1 / self._power)

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return eta ** (1 / self._power - 1) / self._power

    def bend(self, eta: np.ndarray) -> np.ndarray:
        return (1 / self._power - 1) / eta

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return mean**self._power


class _NegativeBinomial(Link):
    """The negative binomial's canonical link, ``log(mean / (mean + 1 / alpha))``."""

    has_two_branches = True

    def __init__(self, alpha: float) -> None:
        self._alpha = alpha

    @property
    def definition(self) -> object:
        return "negative binomial", self._alpha

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return 1 / (self._alpha * np.expm1(-eta))

    def slope(self, eta: np.ndarray) -> np.ndarray:
        mean = self.mean(eta)
        return mean * (1 + self._alpha * mean)

    def bend(self, eta: np.ndarray) -> np.ndarray:
        return 1 + 2 * self._alpha * self.mean(eta)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return -np.log1p(1 / (self._alpha * mean))


class _OwnLink(Link):
    """Any other link, through its own methods.

    A subclass inherits derivatives that may be another function's. So the slope comes from the
    first method that agrees with differences of the inverse, or else from those differences.
    """

    def __init__(self, link: links.Link) -> None:
        self.original = link
        differences = probed(self._differenced_slope, _PROBES)
        # Elsewhere the mean has levelled off, and its differences are mostly rounding error.
        is_clear = np.abs(differences) > _SAME_SLOPE * np.abs(probed(link.inverse, _PROBES))
        is_clear &= np.abs(_PROBES) > _STEP / _SAME_SLOPE  # a step may span a pole at zero

        self._slope: Elementwise = self._differenced_slope
        for method in (self._stated_slope, self._reciprocal_slope):
            slopes = probed(method, _PROBES)
            agrees = np.isclose(slopes, differences, rtol=_SAME_SLOPE, atol=0)
            if np.isfinite(slopes).any() and agrees[is_clear].all():
                self._slope = method
                break

    def _stated_slope(self, eta: np.ndarray) -> np.ndarray:
        return evaluated(self.original.inverse_deriv, eta)

    def _reciprocal_slope(self, eta: np.ndarray) -> np.ndarray:
        return 1 / evaluated(self.original.deriv, self.mean(eta))

    def _differenced_slope(self, eta: np.ndarray) -> np.ndarray:
        step = _STEP * np.maximum(np.abs(eta), 1)
        return (self.mean(eta + step) - self.mean(eta - step)) / (2 * step)

    @property
    def definition(self) -> object:
        return tuple(np.nan_to_num(probed(self.mean, _PROBES)).tolist())

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return evaluated(self.original.inverse, eta).copy()

    def slope(self, eta: np.ndarray) -> np.ndarray:
        return self._slope(eta)

    def bend(self, eta: np.ndarray) -> np.ndarray:
        slope = self.slope(eta)
        # A step moves the mean by a small share of itself, whatever the units.
        step = _STEP * np.fmin(np.abs(self.mean(eta) / slope), np.maximum(np.abs(eta), 1))
        bend = (self.slope(eta + step) - self.slope(eta - step)) / (2 * step * slope)
        return np.where(np.isfinite(bend), bend, 0)

    def predictor(self, mean: np.ndarray) -> np.ndarray:
        return evaluated(self.original, mean)

    def is_far(self, mean: np.ndarray) -> np.ndarray:
        return np.ones(mean.shape, dtype=bool)  # there is no telling where it clips


class _OwnDistribution(_OwnLink):
    """The link of any of scipy's distributions, whose tails scipy knows."""

    def __init__(self, link: links.CDFLink) -> None:
        super().__init__(link)
        self._distribution = link.dbn

    def log_mean(self, eta: np.ndarray) -> LogProbability:
        return self._tail(self._distribution.logcdf(eta), 1, eta)

    def log_complement(self, eta: np.ndarray) -> LogProbability:
        return self._tail(self._distribution.logsf(eta), -1, eta)

    def _tail(self, value: np.ndarray, sign: int, eta: np.ndarray) -> LogProbability:
        log_density = self._distribution.logpdf
        slope = sign * np.exp(log_density(eta) - value)
        step = _STEP * np.maximum(np.abs(eta), 1)
        bend = (log_density(eta + step) - log_density(eta - step)) / (2 * step)
        return LogProbability(value, slope, slope * (slope - np.where(np.isfinite(bend), bend, 0)))


def _known_links(link: links.Link) -> Iterator[Link]:
    """Yield the links in closed form that this one may be, the commonest first."""
    yield from (_Identity(), Logit(), _Log(), Probit(), _CLogLog(), _LogLog(), _Cauchy())
    yield _LogComplement()
    for name, kind in (("power", _Power), ("alpha", _NegativeBinomial)):
        constant = getattr(link, name, None)
        if isinstance(constant, int | float | np.number) and constant != 0:
            yield kind(float(constant))


def read_link(link: links.Link) -> Link:
    """Return the closed form whose means are those of ``link.inverse``, or else the link's own."""
    means = probed(link.inverse, _PROBES)

    def gives_means(function: Elementwise) -> bool:
        other = probed(function, _PROBES)
        return np.allclose(means, other, rtol=_SAME_MEAN, atol=_MEAN_ROUNDING, equal_nan=True)

    for known in _known_links(link):
        if gives_means(known.mean):
            return known
    if isinstance(link, links.CDFLink) and gives_means(lambda eta: np.exp(link.dbn.logcdf(eta))):
        return _OwnDistribution(link)
    return _OwnLink(link)


def plain_link(link: Link | None) -> object:
    """Return a link's name, its kind and constant, or else the statsmodels link that it reads."""
    if link is None:
        return None
    return link.original if isinstance(link, _OwnLink) else link.definition


def link_from(plain: object) -> Any:
    """Undo :func:`plain_link`; None stays None."""
    if plain is None:
        return None
    if isinstance(plain, str):
        return next(link for link in _known_links(None) if link.name == plain)
    if isinstance(plain, tuple):
        kind, constant = plain
        return _Power(constant) if kind == "power" else _NegativeBinomial(constant)
    return read_link(plain)
