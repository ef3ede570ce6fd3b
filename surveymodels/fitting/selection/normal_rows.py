"""What a fit with a normal outcome says of each row: means, imputations and residual shape."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from surveymodels.fitting.indexed.function import Evaluated, IndexFunction
from surveymodels.fitting.indexed.likelihood import Response
from surveymodels.fitting.selection.normal import MASSES, NODES, Line, NormalSelection, log_absence

_LEGENDRE = [np.polynomial.Legendre.basis(degree, domain=[0, 1]) for degree in (3, 4)]


class Exponential(NamedTuple):
    """The original scale of a logarithm y: ``shift + factor * exp(rate * y)``."""

    rate: float
    factor: float = 1.0
    shift: float = 0.0

    def __call__(self, y: np.ndarray) -> np.ndarray:
        return self.shift + self.factor * np.exp(self.rate * y)

    def logarithm(self, original: np.ndarray) -> np.ndarray:
        return np.log((original - self.shift) / self.factor) / self.rate


class NormalMean(Response):
    """E(y given x), or that on the original scale, from the first two indices."""

    width = 1

    def __init__(self, original: Exponential | None) -> None:
        self._original = original
        self.is_linear = original is None

    def mean(self, eta: np.ndarray) -> np.ndarray:
        if self._original is None:
            return eta[:1]
        return self._original(eta[:1] + self._original.rate * np.exp(2 * eta[1]) / 2)

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        slopes = np.zeros(eta.shape)
        slopes[0] = 1
        if self._original is not None:
            slopes[1] = self._original.rate * np.exp(2 * eta[1])
            slopes *= self._original.rate * (mean - self._original.shift)
        return slopes[None]


class OutcomeFunction(IndexFunction):
    """A function of the outcome's columns alone, to which it adds the 1 that log sigma needs."""

    def evaluate(self, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, tuple]:
        return super().evaluate(params, np.column_stack([x, np.ones(len(x))]))


class PosteriorMean(Response):
    """E(y given x, no response), or that on the original scale."""

    width = 1

    def __init__(self, selection: NormalSelection, original: Exponential | None) -> None:
        self._selection = selection
        self._original = original

    def _tilted(self, line: Line, rate: float) -> Line:
        """Weighting a normal density by exp(rate * y) moves it by rate * sigma**2."""
        return line._replace(middle=line.middle + rate * line.sigma * line.steepness)

    def mean(self, eta: np.ndarray) -> np.ndarray:
        line = self._selection.line(eta)
        original = self._original
        if original is None:  # by Stein's identity
            return (line.mean + line.sigma * line.steepness * log_absence(line, 1)[1][0])[None]
        gain = log_absence(self._tilted(line, original.rate), 0)[0] - log_absence(line, 0)[0]
        return original(line.mean + original.rate * line.sigma**2 / 2 + gain / original.rate)[None]

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        line = self._selection.line(eta)
        original = self._original
        if original is None:
            _, (pull, _), bends = log_absence(line, 2)
            by_steepness = pull + line.steepness * bends[0, 1]
            slopes = line.sigma * line.chain(line.steepness * bends[0, 0], by_steepness)
            slopes[0] += 1
            slopes[1] += line.sigma * line.steepness * pull
            return slopes[None]
        step = original.rate * line.sigma
        plain, tilted = (
            log_absence(each, 1)[1] for each in (line, self._tilted(line, original.rate))
        )
        slopes = line.chain(tilted[0] - plain[0], tilted[1] + step * tilted[0] - plain[1])
        slopes[0] += original.rate
        slopes[1] += step**2 + step * line.steepness * tilted[0]
        return (slopes * (mean - original.shift))[None]


class SeenFunction(IndexFunction):
    """A function of the indices and of the outcome, which is the last column of ``x``."""

    def evaluate(self, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, Evaluated]:
        centred = self.indices.centred(x[:, :-1])
        eta = np.vstack([self.indices.eta(self.indices.coefficients(params), centred), x[:, -1]])
        mean = self.response.mean(eta)
        return mean, Evaluated(centred, eta, mean)


class InverseChance(Response):
    """One over a respondent's probability of response. The outcome follows the indices."""

    width = 1

    def __init__(self, selection: NormalSelection) -> None:
        self._selection = selection

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return 1 + np.exp(-self._selection.at(eta, eta[4])[1])[None]

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        slopes = np.zeros((1, 4, eta.shape[1]))
        slopes[0, 2:] = 1 - mean
        slopes[0, 3] *= eta[4] - self._selection.centre
        return slopes


class ShapeMisfit(Response):
    """A respondent's skew and tails, less what the model expects of a row, responding or not.

    They are Neyman's third and fourth smooth components: Legendre polynomials of the residual's
    normal probability, which unlike its powers are bounded. The outcome follows the indices.
    """

    width = len(_LEGENDRE)
    _expecting = np.array([each(special.ndtr(NODES)) for each in _LEGENDRE]) * MASSES

    def __init__(self, selection: NormalSelection) -> None:
        self._selection = selection

    def mean(self, eta: np.ndarray) -> np.ndarray:
        uniform = special.ndtr(self._selection.at(eta, eta[4])[0])
        seen = np.nan_to_num([each(uniform) for each in _LEGENDRE])
        return seen - self._expecting @ special.expit(self._selection.line(eta).at_nodes())

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        line = self._selection.line(eta)
        residual = self._selection.at(eta, eta[4])[0]
        chances = special.expit(line.at_nodes())
        spread = chances * (1 - chances)
        slopes = -line.chain(self._expecting @ spread, self._expecting * NODES @ spread)
        density = np.exp(-(residual**2) / 2) / np.sqrt(2 * np.pi)
        rise = density * np.array([each.deriv()(special.ndtr(residual)) for each in _LEGENDRE])
        slopes[:2] -= np.nan_to_num([rise / line.sigma, rise * residual])
        return slopes.swapaxes(0, 1)


def response_rate(line: Line) -> np.ndarray:
    """Return P(response given x)."""
    return 1 - np.exp(log_absence(line, 0)[0])


def posterior_below(line: Line, cut: float) -> np.ndarray:
    """Return P(y <= cut given x, no response), by Gauss-Legendre quadrature up to the cut."""
    points, masses = np.polynomial.legendre.leggauss(48)
    half = (np.clip((cut - line.mean) / line.sigma, NODES[0], NODES[-1]) - NODES[0]) / 2
    t = NODES[0] + np.multiply.outer(points + 1, half)
    joint = np.exp(-(t**2) / 2) * special.expit(-line.middle - line.steepness * t)
    return half * (masses @ joint) / np.sqrt(2 * np.pi) / np.exp(log_absence(line, 0)[0])
