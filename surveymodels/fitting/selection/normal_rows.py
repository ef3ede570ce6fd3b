"""What a fit with a normal outcome says of each row: means, imputations and residual shape.

The linear predictors, t and q are as in :mod:`surveymodels.fitting.selection.normal`.

See "Nonignorable nonresponse", docs/formulas.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from surveymodels.fitting.indexed.function import EvaluatedBlock, IndexFunction
from surveymodels.fitting.indexed.likelihood import MeanFunction
from surveymodels.fitting.selection.normal import (
    LOG_SIGMA,
    MASSES,
    MEAN,
    NODES,
    RESPONSE_LOGIT,
    RESPONSE_SLOPE,
    Nonresponse,
    NormalSelection,
    ResponseLine,
)

_PREDICTORS = 4
_OUTCOME = _PREDICTORS  # the row of eta in which a SeenFunction passes the outcome

_LEGENDRE = [np.polynomial.Legendre.basis(degree, domain=[0, 1]) for degree in (3, 4)]
# (2, nodes): times a function at the nodes, its normal expectation with each polynomial.
_LEGENDRE_MASSES = np.array([polynomial(special.ndtr(NODES)) for polynomial in _LEGENDRE]) * MASSES
_POINTS_BELOW_CUT = 48  # of Gauss-Legendre; the trapezoid rule is inexact where a cut ends it


class Exponential(NamedTuple):
    """The original scale of a logarithm y: ``shift + factor * exp(rate * y)``."""

    rate: float
    factor: float = 1.0
    shift: float = 0.0

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return self.shift + self.factor * np.exp(self.rate * y)

    def logarithm(self, original: np.ndarray) -> np.ndarray:
        """Return the y of a value on the original scale."""
        return np.log((original - self.shift) / self.factor) / self.rate


class NormalMean(MeanFunction):
    """``E(y | x)``, or the lognormal mean on the ``original`` scale, from two predictors."""

    width = 1

    def __init__(self, original: Exponential | None) -> None:
        self.original = original
        self.is_linear = original is None

    def mean(self, eta: np.ndarray) -> np.ndarray:
        mean = eta[MEAN][None]
        if self.original is None:
            return mean
        variance = np.exp(2 * eta[LOG_SIGMA])
        return self.original(mean + self.original.rate * variance / 2)

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        slopes = np.zeros(eta.shape)
        slopes[MEAN] = 1
        if self.original is not None:
            slopes[LOG_SIGMA] = self.original.rate * np.exp(2 * eta[LOG_SIGMA])
            slopes *= self.original.rate * (mean - self.original.shift)
        return slopes[None]


class OutcomeFunction(IndexFunction):
    """A function of the outcome's columns alone, to which it adds the 1 that log sigma needs."""

    def evaluate(self, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, tuple]:
        return super().evaluate(params, np.column_stack([x, np.ones(len(x))]))


class PosteriorMean(MeanFunction):
    """``E(y | x, R = 0)``, a nonrespondent's imputation, or that on the ``original`` scale.

    By Stein's identity, ``E(t | R = 0)`` is the steepness times the slope of ``log P(R = 0)`` in
    the logit. On the original scale, the lognormal mean is multiplied by the ratio of
    ``P(R = 0)`` under the tilted density to that under the normal.
    """

    width = 1

    def __init__(self, selection: NormalSelection, original: Exponential | None) -> None:
        self._selection = selection
        self._original = original

    def mean(self, eta: np.ndarray) -> np.ndarray:
        line = self._selection.line(eta)
        original = self._original
        if original is None:
            in_logit, _ = Nonresponse(line).gradient
            return (line.mean + line.sigma * line.steepness * in_logit)[None]
        rate = original.rate
        log_ratio = (
            Nonresponse(_tilted(line, rate)).log_probability - Nonresponse(line).log_probability
        )
        return original(line.mean + rate * line.sigma**2 / 2 + log_ratio / rate)[None]

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        line = self._selection.line(eta)
        if self._original is None:
            return _posterior_mean_slopes(line)[None]
        log_slopes = _log_exponential_mean_slopes(line, self._original.rate)
        return (log_slopes * (mean - self._original.shift))[None]


def _tilted(line: ResponseLine, rate: float) -> ResponseLine:
    """Return the line under the density times ``exp(rate y)``, which is ``rate sigma`` up in t."""
    return line._replace(logit_at_mean=line.logit_at_mean + rate * line.sigma * line.steepness)


def _posterior_mean_slopes(line: ResponseLine) -> np.ndarray:
    """Return the slopes of ``E(y | x, R = 0)`` in the predictors, (4, rows)."""
    nonresponse = Nonresponse(line)
    in_logit, _ = nonresponse.gradient
    in_logit_twice, in_logit_and_steepness = nonresponse.hessian[0]
    # The mean of t is steepness * in_logit, and that of y is mean + sigma times it.
    slopes = line.sigma * line.to_predictors(
        line.steepness * in_logit_twice, in_logit + line.steepness * in_logit_and_steepness
    )
    slopes[MEAN] += 1
    slopes[LOG_SIGMA] += line.sigma * line.steepness * in_logit
    return slopes


def _log_exponential_mean_slopes(line: ResponseLine, rate: float) -> np.ndarray:
    """Return the slopes of ``log E(exp(rate y) | x, R = 0)`` in the predictors, (4, rows).

    With ``tilt = rate sigma``, that is ``rate mean + tilt**2 / 2`` plus the log of the ratio.
    """
    tilt = rate * line.sigma
    in_logit, in_steepness = Nonresponse(line).gradient
    tilted_in_logit, tilted_in_steepness = Nonresponse(_tilted(line, rate)).gradient
    slopes = line.to_predictors(
        tilted_in_logit - in_logit, tilted_in_steepness + tilt * tilted_in_logit - in_steepness
    )
    slopes[MEAN] += rate
    slopes[LOG_SIGMA] += tilt**2 + tilt * line.steepness * tilted_in_logit
    return slopes


class ObservedOutcomeFunction(IndexFunction):
    """A function of the predictors and of the observed outcome, which is the last column of x.

    Its response gets the outcome as one more row of ``eta``.
    """

    def evaluate(self, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, EvaluatedBlock]:
        centred = self.predictors.centred(x[:, :-1])
        eta = np.vstack(
            [self.predictors.eta(self.predictors.coefficients(params), centred), x[:, -1]]
        )
        mean = self.mean_function.mean(eta)
        return mean, EvaluatedBlock(centred, eta, mean)


class InverseResponseProbability(MeanFunction):
    """A respondent's ``1 / P(R = 1 | y, z)``, for a :class:`ObservedOutcomeFunction`."""

    width = 1

    def __init__(self, selection: NormalSelection) -> None:
        self._selection = selection

    def mean(self, eta: np.ndarray) -> np.ndarray:
        _, logit = self._selection.residual_and_logit(eta, eta[_OUTCOME])
        return 1 + np.exp(-logit)[None]

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        in_logit = 1 - mean[0]
        slopes = np.zeros((_PREDICTORS, eta.shape[1]))
        slopes[RESPONSE_LOGIT] = in_logit
        slopes[RESPONSE_SLOPE] = in_logit * (eta[_OUTCOME] - self._selection.centre)
        return slopes[None]


class ShapeMisfit(MeanFunction):
    """A respondent's skew and tails, less what the model expects of a row, responding or not.

    They are Neyman's third and fourth smooth components: Legendre polynomials L of the residual's
    normal probability, which unlike its powers are bounded. For an
    :class:`ObservedOutcomeFunction`, the two values are ``R L(Phi(t)) - E(R L(Phi(t)) | x)``.
    """

    width = len(_LEGENDRE)

    def __init__(self, selection: NormalSelection) -> None:
        self._selection = selection

    def mean(self, eta: np.ndarray) -> np.ndarray:
        t, _ = self._selection.residual_and_logit(eta, eta[_OUTCOME])
        uniform = special.ndtr(t)
        # A nonrespondent's t is NaN, and counts as zero.
        observed = np.nan_to_num([polynomial(uniform) for polynomial in _LEGENDRE])
        expected = _LEGENDRE_MASSES @ special.expit(self._selection.line(eta).at_nodes())
        return observed - expected

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return the slopes in the predictors, (2, 4, rows)."""
        # The expected part moves with the line. Until the end, the predictors' axis is first.
        line = self._selection.line(eta)
        response = special.expit(line.at_nodes())
        variance = response * (1 - response)
        slopes = -line.to_predictors(
            _LEGENDRE_MASSES @ variance, _LEGENDRE_MASSES * NODES @ variance
        )

        # The observed part moves with t.
        t, _ = self._selection.residual_and_logit(eta, eta[_OUTCOME])
        uniform = special.ndtr(t)
        density = np.exp(-(t**2) / 2) / np.sqrt(2 * np.pi)
        in_t = density * np.array([polynomial.deriv()(uniform) for polynomial in _LEGENDRE])
        slopes[MEAN] -= np.nan_to_num(in_t / line.sigma)
        slopes[LOG_SIGMA] -= np.nan_to_num(in_t * t)
        return slopes.swapaxes(0, 1)


def response_rate(line: ResponseLine) -> np.ndarray:
    """Return ``P(R = 1 | x)``, (rows,)."""
    return 1 - Nonresponse(line).probability


def posterior_below(line: ResponseLine, cut: float) -> np.ndarray:
    """Return ``P(y <= cut | x, R = 0)``, (rows,), by Gauss-Legendre quadrature up to the cut."""
    nonresponse = Nonresponse(line)
    line = nonresponse.line
    points, masses = np.polynomial.legendre.leggauss(_POINTS_BELOW_CUT)
    lowest = NODES[0]
    t_of_cut = np.clip((cut - line.mean) / line.sigma, lowest, NODES[-1])
    half_width = (t_of_cut - lowest) / 2
    t = lowest + np.multiply.outer(points + 1, half_width)  # (points, rows)

    integrand = np.exp(-(t**2) / 2) * special.expit(-line.logit_at_mean - line.steepness * t)
    joint_probability = half_width * (masses @ integrand) / np.sqrt(2 * np.pi)
    return joint_probability / nonresponse.probability
