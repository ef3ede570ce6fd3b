"""Newton's method for an estimating equation that is not the gradient of anything."""

from __future__ import annotations

import itertools

import numpy as np

from surveymodels.display.progress import progress
from surveymodels.fitting.equation import EstimatingEquation
from surveymodels.fitting.solving.solver import Solution
from surveymodels.linalg.matrices import dense

_TOLERANCE = 1e-9  # of a step, in standard deviations of one row's influence
_ROUNDING = 1e-6  # below this, a step that no longer shrinks is rounding error
_SINGULAR = 1e-10


def find_root(
    equation: EstimatingEquation,
    weights: np.ndarray,
    start: np.ndarray,
    maxiter: int,
    tolerance: float | None = None,
) -> Solution:
    """Halve each step until the next one, with the same slopes, would be shorter."""
    params = start
    previous = np.inf
    iteration = 0
    for _ in progress(itertools.count(), "Newton steps"):
        scores = dense(equation.scores(params, slice(None)))
        total = equation.score_totals(params[None], weights[None])[0]
        sensitivity = equation.sensitivity(params, weights)
        if not np.isfinite(total.sum() + sensitivity.sum()):
            raise FloatingPointError("the equation is not finite at the starting values")
        bread, firm, flat = _inverted(sensitivity)
        spread = np.sqrt(np.abs(weights) @ (scores @ bread) ** 2 * np.abs(weights).sum())
        # An equation that every row meets exactly has no spread to measure a step by.
        spread = np.maximum(spread, 1e-6 * np.abs(params).max()) + 1e-300
        step = total @ bread
        length = float(np.linalg.norm(step / spread))
        is_short = length < max(_TOLERANCE, tolerance or 0)
        converged = is_short or 0.7 * previous < length < _ROUNDING
        if converged or iteration >= maxiter:
            break
        for share in 0.5 ** np.arange(40):
            left = equation.score_totals((params + share * step)[None], weights[None])[0]
            if np.linalg.norm(left @ bread / spread) < length:
                break
        else:
            converged = length < _ROUNDING
            break
        params = params + share * step
        previous = length
        iteration = iteration + 1
    # Where the slopes are singular, a short step does not show that the equation is met.
    is_met = (np.abs(total) <= 1e-4 * (np.abs(weights) @ np.abs(scores))).all()
    converged = bool(converged and (is_met or not flat.size))
    return Solution(params, sensitivity, bread, firm, flat, np.nan, converged, iteration)


def _inverted(sensitivity: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the transposed inverse, and the directions that the equation does and does not fix."""
    rows = np.abs(sensitivity).max(axis=1, keepdims=True) + 1e-300
    columns = np.abs(sensitivity / rows).max(axis=0, keepdims=True)
    columns[columns == 0] = 1
    left, values, right = np.linalg.svd(sensitivity / rows / columns)
    keep = values > _SINGULAR * values[0]
    directions = (right / columns).T
    bread = (left[:, keep] / rows / values[keep]) @ directions[:, keep].T
    return bread, directions[:, keep], directions[:, ~keep]
