"""Newton's method for an estimating equation that is not the gradient of anything.

With no likelihood to climb, progress is measured by the *length* of the Newton step, in standard
deviations of one row's influence on each parameter.
"""

from __future__ import annotations

import itertools

import numpy as np

from surveymodels.display.progress import progress
from surveymodels.fitting.equation import EstimatingEquation
from surveymodels.fitting.solving.solver import STALLED_RATIO, Solution
from surveymodels.linalg.matrices import dense

_TOLERANCE = 1e-9  # a shorter step ends the search
_ROUNDING = 1e-6  # below this length, a step that no longer shrinks is rounding error
_MOST_HALVINGS = 40  # by then 1e-12 of the step is left
_SINGULAR = 1e-10  # a singular value below this share of the largest counts as zero
_LEAST_RELATIVE_SD = 1e-6  # of the largest parameter: the unit of length where influence is zero
_CANCELLED = 1e-4  # an equation is met if its total is this share of its terms' absolute sum


def find_root(
    equation: EstimatingEquation,
    weights: np.ndarray,
    start: np.ndarray,
    maxiter: int,
    tolerance: float | None = None,
) -> Solution:
    """Solve the weighted equation by Newton's method with step halving.

    The search stops when:

    1. the step is shorter than ``tolerance``, or has stalled at rounding error: it has converged;
    2. ``maxiter`` steps have been taken;
    3. no share of the step is accepted. It has converged only if the step is rounding error.

    Raises ``FloatingPointError`` if the equation or its Jacobian is not finite.

    See "Newton's method", docs/formulas.md.
    """
    tolerance = max(_TOLERANCE, tolerance or 0)
    params = start
    previous_length = np.inf
    steps_taken = 0
    for _ in progress(itertools.count(), "Newton steps"):
        scores = dense(equation.scores(params, slice(None)))
        total = _score_total(equation, params, weights)
        sensitivity = equation.sensitivity(params, weights)
        if not np.isfinite(total.sum() + sensitivity.sum()):
            raise FloatingPointError("the equation is not finite at the starting values")

        bread, informed, flat = _pseudo_inverse(sensitivity)
        influence_sd = _influence_sd(scores, bread, weights, params)
        step = total @ bread
        length = float(np.linalg.norm(step / influence_sd))

        has_stalled = STALLED_RATIO * previous_length < length < _ROUNDING
        converged = length < tolerance or has_stalled
        if converged or steps_taken >= maxiter:
            break

        accepted = _line_search(equation, weights, params, step, bread, influence_sd)
        if accepted is None:
            converged = length < _ROUNDING
            break
        params = accepted
        previous_length = length
        steps_taken += 1

    # Where the Jacobian is singular, a short step does not show that the equation is met.
    if converged and flat.size:
        converged = bool((np.abs(total) <= _CANCELLED * (np.abs(weights) @ np.abs(scores))).all())
    return Solution(
        params, sensitivity, bread, informed, flat, np.nan, bool(converged), steps_taken
    )


def _score_total(
    equation: EstimatingEquation, params: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    return equation.score_totals(params[None], weights[None])[0]


def _influence_sd(
    scores: np.ndarray, bread: np.ndarray, weights: np.ndarray, params: np.ndarray
) -> np.ndarray:
    """Return the standard deviation of one row's influence on each parameter, (parameters,)."""
    sd = np.sqrt(np.abs(weights) @ (scores @ bread) ** 2 * np.abs(weights).sum())
    # An equation that every row meets exactly has no spread to measure a step by.
    return np.maximum(sd, _LEAST_RELATIVE_SD * np.abs(params).max()) + 1e-300


def _line_search(
    equation: EstimatingEquation,
    weights: np.ndarray,
    params: np.ndarray,
    step: np.ndarray,
    bread: np.ndarray,
    influence_sd: np.ndarray,
) -> np.ndarray | None:
    """Halve a step until the next one, with the same Jacobian, would be shorter.

    Return the new parameters, or None if no halving succeeds.
    """
    length = np.linalg.norm(step / influence_sd)
    for halvings in range(_MOST_HALVINGS):
        trial = params + step / 2**halvings
        next_step = _score_total(equation, trial, weights) @ bread
        if np.linalg.norm(next_step / influence_sd) < length:
            return trial
    return None


def _pseudo_inverse(sensitivity: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the transposed inverse, and the directions that the equation does and does not fix.

    The shapes are (equations, parameters), (parameters, rank) and (parameters, the rest). Rows and
    columns are first scaled to a largest entry of 1, so that the rank does not depend on units.
    """
    row_scale = np.abs(sensitivity).max(axis=1, keepdims=True) + 1e-300
    column_scale = np.abs(sensitivity / row_scale).max(axis=0, keepdims=True)
    column_scale[column_scale == 0] = 1
    u, singular_values, vt = np.linalg.svd(sensitivity / row_scale / column_scale)

    is_informed = singular_values > _SINGULAR * singular_values[0]
    directions = (vt / column_scale).T
    informed = directions[:, is_informed]
    bread = (u[:, is_informed] / row_scale / singular_values[is_informed]) @ informed.T
    return bread, informed, directions[:, ~is_informed]
