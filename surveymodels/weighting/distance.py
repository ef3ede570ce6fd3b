"""Solving the calibration equations ``sum(w g(x'l) x) = totals`` by Newton's method."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from surveymodels.linalg.matrices import Matrix, inner, scale_rows, symmetric_solver

TOLERANCE = 1e-9  # the largest relative gap that counts as met


@dataclass(frozen=True)
class Distance:
    method: str
    lower: float = -np.inf
    upper: float = np.inf

    def __call__(self, u: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the integral of the factor g, g itself, and its slope."""
        lower = self.lower
        upper = self.upper
        if self.method == "logit":
            rate = (upper - lower) / ((1 - lower) * (upper - 1))
            logit = rate * u + np.log((1 - lower) / (upper - 1))
            share = special.expit(logit)
            width = upper - lower
            integral = lower * u + width / rate * np.logaddexp(0, logit)
            return integral, lower + width * share, width * rate * share * (1 - share)
        if self.method == "linear":
            clipped = np.clip(u, lower - 1, upper - 1)
            integral = clipped + clipped**2 / 2
            factor = 1 + clipped
            slope = np.ones(len(u))
        else:
            clipped = np.clip(u, np.log(max(lower, 0)), np.log(upper))
            integral = factor = slope = np.exp(clipped)
        return integral + factor * (u - clipped), factor, slope * (u == clipped)


@dataclass(frozen=True)
class Attempt:
    multipliers: np.ndarray
    factors: np.ndarray
    gaps: np.ndarray  # achieved minus target
    relative: np.ndarray

    @property
    def worst(self) -> float:
        return float(self.relative.max())


def solve(
    x: Matrix, weights: np.ndarray, targets: np.ndarray, distance: Distance, start: np.ndarray
) -> Attempt:
    """Minimize the convex dual. Returns the nearest attempt, which may not meet the targets."""
    # The size of a column's terms, not of its total, which may be exactly zero.
    size = np.maximum(abs(x).T @ np.abs(weights), np.abs(targets)) + 1e-300

    def attempt(multipliers: np.ndarray) -> tuple[Attempt, float, np.ndarray]:
        integral, factors, slopes = distance(x @ multipliers)
        gaps = x.T @ (weights * factors) - targets
        found = Attempt(multipliers, factors, gaps, np.abs(gaps) / size)
        return found, weights @ integral - multipliers @ targets, slopes

    current, dual, slopes = attempt(start)
    best = current
    factored = None
    for _ in range(100):
        if best.worst < 1e-14:
            break
        # The small floor keeps rows that sit on a bound from making the system singular.
        floor = 1e-9 if np.isfinite(distance.upper - distance.lower) or distance.lower > 0 else 0
        if factored is None or not np.array_equal(factored[0], slopes):
            factored = slopes, symmetric_solver(inner(x, scale_rows(x, weights * (slopes + floor))))
        step = -factored[1] @ current.gaps
        for halvings in range(50):
            trial, trial_dual, trial_slopes = attempt(current.multipliers + step / 2**halvings)
            if trial_dual < dual or trial.worst < current.worst / 2:
                break
        else:
            break
        if current.worst < TOLERANCE and not trial.worst < current.worst / 2:
            break  # at the limit of rounding
        current = trial
        dual = trial_dual
        slopes = trial_slopes
        best = current if current.worst < best.worst else best
    return best


def scaled_inverse(matrix: np.ndarray) -> np.ndarray:
    """Return a generalized inverse that does not depend on the units of rows or columns."""
    rows = np.abs(matrix).max(axis=1, keepdims=True) + 1e-300
    columns = np.abs(matrix / rows).max(axis=0, keepdims=True) + 1e-300
    return np.linalg.pinv(matrix / rows / columns, 1e-11) / columns.T / rows.T


def solve_generalized(
    x: Matrix,
    z: np.ndarray,
    weights: np.ndarray,
    targets: np.ndarray,
    distance: Distance,
    start: np.ndarray,
) -> Attempt:
    """Solve ``sum(w g(z'l) x) = totals``, which minimizes nothing, by shrinking the gaps."""
    size = np.maximum(abs(x).T @ np.abs(weights), np.abs(targets)) + 1e-300

    def attempt(multipliers: np.ndarray) -> tuple[Attempt, np.ndarray]:
        _, factors, slopes = distance(z @ multipliers)
        gaps = x.T @ (weights * factors) - targets
        return Attempt(multipliers, factors, gaps, np.abs(gaps) / size), slopes

    current, slopes = attempt(start)
    for _ in range(100):
        if current.worst < 1e-14:
            break
        inverse = scaled_inverse(inner(x, scale_rows(z, weights * np.maximum(slopes, 1e-9))))
        for halvings in range(50):
            trial, trial_slopes = attempt(
                current.multipliers - inverse @ current.gaps / 2**halvings
            )
            if np.linalg.norm(trial.relative) < np.linalg.norm(current.relative):
                break
        else:
            break
        if current.worst < TOLERANCE and not trial.worst < current.worst / 2:
            break  # at the limit of rounding
        current = trial
        slopes = trial_slopes
    return current
