"""The selection likelihood of a normal outcome.

A row has four indices: the outcome's mean and log standard deviation, the logit of response at
the outcome's ``centre``, and that logit's slope in the outcome.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from surveymodels.fitting.indexed.likelihood import Distribution
from surveymodels.fitting.selection.likelihood import JointLikelihood
from surveymodels.linalg.matrices import dense

# The trapezoid rule, whose error of about exp(-80 / steepness) beats Gauss-Hermite's here.
NODES = np.linspace(-8, 8, 65)
MASSES = special.softmax(-(NODES**2) / 2)
MOST_STEEPNESS = 8.0
_MOMENTS = MASSES * NODES ** np.arange(3)[:, None]


class Line(NamedTuple):
    """The logit of response is ``middle + steepness * t`` at the outcome ``mean + sigma * t``."""

    mean: np.ndarray
    sigma: np.ndarray
    gap: np.ndarray  # of the mean from the centre
    slope: np.ndarray
    middle: np.ndarray
    steepness: np.ndarray

    def at_nodes(self) -> np.ndarray:
        return self.middle + np.multiply.outer(NODES, self.steepness)

    def chain(self, by_middle: np.ndarray, by_steepness: np.ndarray) -> np.ndarray:
        """Turn slopes in ``middle`` and ``steepness`` into slopes in the four indices."""
        by_slope = by_middle * self.gap + by_steepness * self.sigma
        return np.array(
            [by_middle * self.slope, by_steepness * self.steepness, by_middle, by_slope]
        )


def _integrals(values: np.ndarray, count: int) -> np.ndarray:
    """Return the normal expectations of values at the nodes times 1, t, t**2, ..."""
    return np.tensordot(_MOMENTS[:count], values, 1)


def _absent_at_nodes(line: Line) -> np.ndarray:
    return 1 / (1 + np.exp(np.minimum(line.at_nodes(), 700)))  # faster than expit


def log_absence(line: Line, order: int) -> list[np.ndarray]:
    """Return log P(no response), then its slopes and second derivatives in the line's two terms."""
    absent = _absent_at_nodes(line)
    chance = _integrals(absent, 1)[0] + 1e-300
    found = [np.log(chance)]
    if order > 0:
        spread = absent * (1 - absent)
        found.append(-_integrals(spread, 2) / chance)
    if order > 1:
        raw = _integrals(spread * (1 - 2 * absent), 3) / chance
        found.append(raw[[[0, 1], [1, 2]], ...] - found[1][:, None] * found[1])
    return found


class NormalSelection(Distribution):
    """``y`` is NaN for a nonrespondent. ``effect`` is a known addition to the slope."""

    def __init__(self, centre: float, effect: float) -> None:
        self.centre = centre
        self.effect = effect

    def line(self, eta: np.ndarray) -> Line:
        sigma = np.exp(eta[1])
        gap = eta[0] - self.centre
        slope = eta[3] + self.effect
        middle = eta[2] + self.effect * self.centre + slope * gap
        return Line(eta[0], sigma, gap, slope, middle, slope * sigma)

    def at(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the standardized residual, and the logit of response, at these outcomes."""
        line = self.line(eta)
        residual = (y - line.mean) / line.sigma
        return residual, line.middle + line.steepness * residual

    def _seen(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the log-likelihood and gradient of respondents; NaN for the others."""
        residual, logit = self.at(eta, y)
        density = -(residual**2 + np.log(2 * np.pi)) / 2 - eta[1]
        surprise = special.expit(-logit)
        own = [residual * np.exp(-eta[1]), residual**2 - 1]
        gradient = np.array([*own, surprise, surprise * (y - self.centre)])
        return density + special.log_expit(logit), gradient

    def _evaluate(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        loglike, gradient = self._seen(eta, y)
        absent = np.isnan(y)
        line = self.line(eta[..., absent])
        loglike[..., absent], slopes = log_absence(line, 1)
        gradient[..., absent] = line.chain(*slopes)
        return loglike, gradient

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        loglike = self._seen(eta, y)[0]
        absent = np.isnan(y)
        loglike[absent] = log_absence(self.line(eta[:, absent]), 0)[0]
        return loglike

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self._evaluate(eta, y)[1]

    def _expected_curvature(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the normal model's expected curvature, and a respondent's logistic one."""
        curvature = np.zeros((4, *eta.shape))
        logit = self.at(eta, y)[1]
        curvature[0, 0] = np.exp(-2 * eta[1])
        curvature[1, 1] = 2
        terms = np.array([np.ones(len(y)), y - self.centre])
        curvature[2:, 2:] = special.expit(logit) * special.expit(-logit) * terms[:, None] * terms
        return curvature

    def completed(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """As :meth:`derivatives`, with the curvature that a completed sample would expect."""
        curvature = self._expected_curvature(eta, y)
        absent = np.isnan(y)
        line = self.line(eta[:, absent])
        chances = _absent_at_nodes(line)
        moments = _integrals(chances**2 * (1 - chances), 3) / (_integrals(chances, 1) + 1e-300)
        first = line.gap * moments[0] + line.sigma * moments[1]
        second = line.gap * first + line.sigma * (line.gap * moments[1] + line.sigma * moments[2])
        curvature[2:, 2:, absent] = [[moments[0], first], [first, second]]
        return *self._evaluate(eta, y), curvature

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        loglike, gradient = self._seen(eta, y)
        absent = np.isnan(y)
        curvature = self._expected_curvature(eta, y)
        curvature[0, 1] = curvature[1, 0] = 2 * gradient[0]
        curvature[1, 1] = 2 * (gradient[1] + 1)

        line = self.line(eta[:, absent])
        loglike[absent], slopes, bends = log_absence(line, 2)
        gradient[:, absent] = line.chain(*slopes)
        # The chain rule twice, then the second derivatives of the line's own terms.
        hessian = line.chain(line.chain(*bends[0]), line.chain(*bends[1]))
        own = np.zeros(hessian.shape)
        own[0, 3] = slopes[0]
        own[1, 3] = slopes[1] * line.sigma
        own[1, 1] = slopes[1] * line.steepness / 2
        curvature[:, :, absent] = -(hessian + own + own.swapaxes(0, 1))
        return loglike, gradient, curvature


class NormalLikelihood(JointLikelihood):
    """The parameters are the outcome's coefficients, its log sigma, and the response model's."""

    distribution: NormalSelection
    em_steps = 4  # each costs a quadrature, and there is no boundary to creep up to

    def start(self, weights: np.ndarray) -> np.ndarray:
        return self._with_steepness(self.regression(weights), weights, 0)

    def guesses(self, weights: np.ndarray, count: int) -> list[np.ndarray]:
        further = 2 * np.random.default_rng(0).normal(size=max(count - 5, 0))
        own = self.regression(weights)
        tried = [0, 1, -1, 2, -2, *further][:count]
        return [self._with_steepness(own, weights, steepness) for steepness in tried]

    def regression(self, weights: np.ndarray) -> np.ndarray:
        """Return the respondents' least-squares coefficients and log sigma."""
        seen = ~np.isnan(self.y)
        x = self.indices.centred(self.x[seen])[:, self.indices.spans[0][0]]
        y = self.y[seen]
        root = np.sqrt(np.abs(weights[seen]) / np.abs(weights[seen]).sum())
        coefficients = _least_squares(x * root[:, None], y * root)
        sigma = np.linalg.norm(root * (y - x @ coefficients))
        return np.r_[coefficients, np.log(max(sigma, 1e-8 * y.std()))]

    def _with_steepness(self, own: np.ndarray, weights: np.ndarray, steepness: float) -> np.ndarray:
        """Add response coefficients that give about the overall rate, and this steepness."""
        indices = self.indices
        selection = self.distribution
        x = indices.centred(self.x[:: max(1, self.length // 2000)])
        level, slope = (
            x[:, columns] @ dense(indices.expansion[places])[:, len(own) :]
            for columns, places in indices.spans[2:]
        )
        rate = np.average(~np.isnan(self.y), weights=np.abs(weights))
        logit = special.logit(np.clip(rate, 1e-6, 1 - 1e-6)) - selection.effect * selection.centre
        targets = np.repeat([logit, steepness], len(x))
        return np.r_[own, _least_squares(np.vstack([level, slope * np.exp(own[-1])]), targets)]


def _least_squares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    size = np.linalg.norm(x, axis=0) + 1e-300
    return np.linalg.lstsq(x / size, y, rcond=None)[0] / size
