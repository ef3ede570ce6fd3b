"""Solving the calibration equations ``sum(w F(x'lambda) x) = totals`` by Newton's method."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
from scipy import special

from surveymodels.linalg.inverses import generalized_inverse
from surveymodels.linalg.matrices import Matrix, scale_rows
from surveymodels.linalg.products import crossprod

CalibrationMethod = Literal["linear", "raking", "logit"]

TOLERANCE = 1e-9  # the largest relative gap that counts as met
EXACT = 1e-14  # a relative gap that is rounding error, so that iterating stops
_MAX_ITERATIONS = 100  # ends the search where the totals cannot be met
_MAX_HALVINGS = 50  # after which a step is lost in rounding
_LEAST_SLOPE = 1e-9  # keeps rows that sit on a bound from making the system singular
_ZERO_SINGULAR_VALUE = 1e-11  # under this share of the largest, the instruments are collinear
_TINY = 1e-300  # keeps a quotient defined for a column of zeros


@dataclass(frozen=True)
class Distance:
    """Deville and Särndal's distance between old and new weights, with bounds on their ratio."""

    method: CalibrationMethod
    lower: float = -np.inf
    upper: float = np.inf

    @property
    def is_bounded(self) -> bool:
        """Whether either bound is finite."""
        return bool(np.isfinite([self.lower, self.upper]).any())

    def __call__(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the integral of the factor F, F itself and its slope, at each ``x'lambda``.

        See "Calibration distances", docs/formulas.md.
        """
        if self.method == "logit":
            return self._logit(index)
        if self.method == "linear":
            clipped = np.clip(index, self.lower - 1, self.upper - 1)
            factors = 1 + clipped
            integral = clipped + clipped**2 / 2
            slopes = np.ones(len(index))
        else:
            clipped = np.clip(index, np.log(max(self.lower, 0)), np.log(self.upper))
            factors = np.exp(clipped)
            integral = factors
            slopes = factors
        # Beyond a bound the factor is constant.
        integral = integral + factors * (index - clipped)
        return integral, factors, np.where(index == clipped, slopes, 0)

    def _logit(self, index: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the integral, value and slope of Deville and Särndal's bounded logit factor."""
        lower = self.lower
        upper = self.upper
        width = upper - lower
        rate = width / ((1 - lower) * (upper - 1))
        logit = rate * index + np.log((1 - lower) / (upper - 1))
        share = special.expit(logit)
        integral = lower * index + width / rate * np.logaddexp(0, logit)
        return integral, lower + width * share, width * rate * share * (1 - share)


@dataclass(frozen=True)
class Attempt:
    """The factors that some Lagrange multipliers give, and how near they come to the targets."""

    multipliers: np.ndarray  # lambda, one a target
    factors: np.ndarray  # one a row of x
    gaps: np.ndarray  # achieved minus target
    relative_gaps: np.ndarray  # their absolute values, over the sizes of their columns

    @property
    def largest_gap(self) -> float:
        """The largest relative gap; NaN if a factor has overflowed."""
        return float(self.relative_gaps.max())

    @property
    def meets_targets(self) -> bool:
        return self.largest_gap < TOLERANCE

    def halves_gap_of(self, earlier: Attempt) -> bool:
        """Tell whether the largest gap is under half the earlier one, as Newton's method gives."""
        return self.largest_gap < earlier.largest_gap / 2


def solve(
    x: Matrix, weights: np.ndarray, targets: np.ndarray, distance: Distance, start: np.ndarray
) -> Attempt:
    """Return the nearest attempt at ``sum(w F(x'lambda) x) = targets``, which may miss them.

    It minimizes the convex dual by Newton's method with step halving, from the multipliers
    ``start``. ``x`` is rows by targets.

    See "Calibration distances", docs/formulas.md.
    """
    column_sizes = _column_sizes(x, weights, targets)
    can_sit_on_bound = np.isfinite(distance.upper - distance.lower) or distance.lower > 0
    least_slope = _LEAST_SLOPE if can_sit_on_bound else 0

    def evaluate(multipliers: np.ndarray) -> tuple[Attempt, float, np.ndarray]:
        """Return the attempt, the dual objective, and the slopes of the factors."""
        integral, factors, slopes = distance(x @ multipliers)
        gaps = x.T @ (weights * factors) - targets
        attempt = Attempt(multipliers, factors, gaps, np.abs(gaps) / column_sizes)
        return attempt, weights @ integral - multipliers @ targets, slopes

    current, dual, slopes = evaluate(start)
    best = current
    hessian_slopes = None  # those in the last Hessian, which a linear distance keeps
    for _ in range(_MAX_ITERATIONS):
        if best.largest_gap < EXACT:
            break
        if hessian_slopes is None or not np.array_equal(hessian_slopes, slopes):
            inverse = generalized_inverse(
                crossprod(x, scale_rows(x, weights * (slopes + least_slope)))
            )
            hessian_slopes = slopes

        step = -inverse @ current.gaps
        for halvings in range(_MAX_HALVINGS):
            trial, trial_dual, trial_slopes = evaluate(current.multipliers + step / 2**halvings)
            if trial_dual < dual or trial.halves_gap_of(current):
                break
        else:
            break  # no step helps
        if current.meets_targets and not trial.halves_gap_of(current):
            break  # at the limit of rounding

        current = trial
        dual = trial_dual
        slopes = trial_slopes
        if current.largest_gap < best.largest_gap:
            best = current
    return best


def solve_generalized(
    x: Matrix,
    z: np.ndarray,
    weights: np.ndarray,
    targets: np.ndarray,
    distance: Distance,
    start: np.ndarray,
) -> Attempt:
    """Return the last attempt at ``sum(w F(z'lambda) x) = targets``, which may miss them.

    ``x`` and the instruments ``z`` are rows by targets. These equations minimize nothing, so a
    Newton step is halved until it shrinks the gaps.

    See "Designs", docs/formulas.md.
    """
    column_sizes = _column_sizes(x, weights, targets)

    def evaluate(multipliers: np.ndarray) -> tuple[Attempt, np.ndarray]:
        """Return the attempt, and the slopes of the factors."""
        _, factors, slopes = distance(z @ multipliers)
        gaps = x.T @ (weights * factors) - targets
        return Attempt(multipliers, factors, gaps, np.abs(gaps) / column_sizes), slopes

    current, slopes = evaluate(start)
    for _ in range(_MAX_ITERATIONS):
        if current.largest_gap < EXACT:
            break
        jacobian = crossprod(x, scale_rows(z, weights * np.maximum(slopes, _LEAST_SLOPE)))
        step = -scaled_inverse(jacobian) @ current.gaps
        for halvings in range(_MAX_HALVINGS):
            trial, trial_slopes = evaluate(current.multipliers + step / 2**halvings)
            if np.linalg.norm(trial.relative_gaps) < np.linalg.norm(current.relative_gaps):
                break
        else:
            break  # no step helps
        if current.meets_targets and not trial.halves_gap_of(current):
            break  # at the limit of rounding

        current = trial
        slopes = trial_slopes
    return current


def scaled_inverse(matrix: np.ndarray) -> np.ndarray:
    """Return a generalized inverse that does not depend on the units of rows or columns."""
    row_sizes = np.abs(matrix).max(axis=1, keepdims=True) + _TINY
    column_sizes = np.abs(matrix / row_sizes).max(axis=0, keepdims=True) + _TINY
    inverse = np.linalg.pinv(matrix / row_sizes / column_sizes, _ZERO_SINGULAR_VALUE)
    return inverse / column_sizes.T / row_sizes.T


def _column_sizes(x: Matrix, weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """Return the size of each column's terms, not of its total, which may be exactly zero."""
    return np.maximum(abs(x).T @ np.abs(weights), np.abs(targets)) + _TINY
