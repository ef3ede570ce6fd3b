"""Finite differences whose steps adapt to the units of the parameters."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from surveymodels.display.progress import progress
from surveymodels.estimation.algebra.smooth_function import first_difference

Function = Callable[[np.ndarray], np.ndarray]


def step_sizes(
    function: Function,
    params: np.ndarray,
    centre: np.ndarray,
    change: float,
    axes: np.ndarray | None = None,
) -> np.ndarray:
    """Return a step along each axis that moves the function by about ``change``, in any units."""
    axes = np.eye(len(params)) if axes is None else axes
    steps = axes * (1e-3 * np.maximum(np.abs(axes @ params), 1))[:, None]
    for step in steps:
        for _ in range(12):
            moved = np.max([np.abs(function(params + s) - centre).max() for s in (step, -step)])
            if change / 3 < moved < 3 * change:
                break
            step *= min(max(change / moved, 1e-3), 30) if np.isfinite(moved) else 0.05
    return steps


def jacobian(function: Function, params: np.ndarray, steps: np.ndarray) -> np.ndarray:
    """Return five-point derivatives, with the parameters on the last axis."""

    slopes = [first_difference(function, params, step) / np.linalg.norm(step) for step in steps]
    return np.stack(slopes, axis=-1)


def along(
    function: Function, params: np.ndarray, centre: np.ndarray, step: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the five-point slope, and minus the second derivative, for one whole step."""
    near, near_back, far, far_back = (function(params + s * step) for s in (0.5, -0.5, 1, -1))
    slope = (8 * (near - near_back) - (far - far_back)) / 6
    return slope, (16 * (2 * centre - near - near_back) - (2 * centre - far - far_back)) / 3


def derivatives_along(
    function: Function, params: np.ndarray, centre: np.ndarray, steps: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the slopes, and minus the second derivatives, with each step as the unit."""
    slopes, own = zip(*(along(function, params, centre, step) for step in steps), strict=True)
    bends = np.empty((len(steps), len(steps), *np.shape(centre)))
    for i, j in progress(list(zip(*np.triu_indices(len(steps)), strict=True)), "Derivatives"):
        if i == j:
            bends[i, i] = own[i]
        else:
            both = along(function, params, centre, steps[i] + steps[j])[1]
            bends[i, j] = bends[j, i] = (both - own[i] - own[j]) / 2
    return np.array(slopes), bends
