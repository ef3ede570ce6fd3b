"""Finite differences whose steps adapt to the units of the parameters.

``centre`` is always the function's value at ``params``, and ``steps`` has a step in each row.

See "Numerical derivatives", docs/formulas.md.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable

import numpy as np

from surveymodels.display.progress import progress
from surveymodels.linalg.differences import first_difference

Function = Callable[[np.ndarray], np.ndarray]

_FIRST_STEP = 1e-3  # times the parameter's size, if that is over 1
_MOST_RESCALINGS = 12
_NEAR_TARGET = 3  # a change within this factor of the target will do
# One rescaling is limited, since the function may be far from linear over the step.
_LEAST_FACTOR = 1e-3
_GREATEST_FACTOR = 30
_RETREAT_FACTOR = 0.05  # where the function is not finite, which says nothing of how far to go


def step_sizes(
    function: Function,
    params: np.ndarray,
    centre: np.ndarray,
    target_change: float,
    axes: np.ndarray | None = None,
) -> np.ndarray:
    """Return a step along each axis that moves the function by about ``target_change``.

    ``axes`` and the steps are (axes, parameters); by default each parameter is an axis.
    """
    axes = np.eye(len(params)) if axes is None else axes
    steps = axes * (_FIRST_STEP * np.maximum(np.abs(axes @ params), 1))[:, None]
    for step in steps:
        for _ in range(_MOST_RESCALINGS):
            forward = np.abs(function(params + step) - centre).max()
            backward = np.abs(function(params - step) - centre).max()
            change = np.maximum(forward, backward)
            if target_change / _NEAR_TARGET < change < _NEAR_TARGET * target_change:
                break
            if np.isfinite(change):
                step *= min(max(target_change / change, _LEAST_FACTOR), _GREATEST_FACTOR)
            else:
                step *= _RETREAT_FACTOR
    return steps


def jacobian(function: Function, params: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return five-point derivatives, (the function's shape, steps), per unit of each parameter."""
    slopes = [first_difference(function, params, step) / np.linalg.norm(step) for step in steps]
    return np.stack(slopes, axis=-1)


def slope_and_curvature(
    function: Function, params: np.ndarray, centre: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the five-point slope, and minus the second derivative, with the step as the unit."""
    half_forward = function(params + step / 2)
    half_back = function(params - step / 2)
    forward = function(params + step)
    back = function(params - step)
    slope = (8 * (half_forward - half_back) - (forward - back)) / 6
    curvature = (16 * (2 * centre - half_forward - half_back) - (2 * centre - forward - back)) / 3
    return slope, curvature


def gradient_and_curvature(
    function: Function, params: np.ndarray, centre: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient, (steps, ...), and minus the second derivatives, (steps, steps, ...).

    Each step is the unit of its axis, and the dots are the function's shape. A mixed derivative
    comes from the curvature along the sum of two steps, which is ``h_ii + 2 h_ij + h_jj``.
    """
    along_steps = [slope_and_curvature(function, params, centre, step) for step in steps]
    gradient, diagonal = zip(*along_steps, strict=True)

    curvature = np.empty((len(steps), len(steps), *np.shape(centre)))
    pairs = list(itertools.combinations_with_replacement(range(len(steps)), 2))
    for i, j in progress(pairs, "Derivatives"):
        if i == j:
            curvature[i, i] = diagonal[i]
        else:
            _, along_sum = slope_and_curvature(function, params, centre, steps[i] + steps[j])
            curvature[i, j] = (along_sum - diagonal[i] - diagonal[j]) / 2
            curvature[j, i] = curvature[i, j]
    return np.array(gradient), curvature
