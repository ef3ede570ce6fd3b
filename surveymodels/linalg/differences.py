"""The finite difference that every numerical slope uses."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np


def first_difference(
    function: Callable[[np.ndarray], np.ndarray], point: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """Return the five-point estimate of a function's slope at a point, times a step (a vector).

    See "Functions of estimates", docs/formulas.md.
    """
    near = function(point + step / 2) - function(point - step / 2)
    far = function(point + step) - function(point - step)
    return (8 * near - far) / 6
