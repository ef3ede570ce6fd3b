"""Solving many monotone equations at once."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np


def bisected(
    is_below: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray, halvings: int
) -> np.ndarray:
    """Return the point of each bracket at which ``is_below`` stops being true."""
    for _ in range(halvings):
        middle = (low + high) / 2
        is_too_low = is_below(middle)
        low = np.where(is_too_low, middle, low)
        high = np.where(is_too_low, high, middle)
    return (low + high) / 2
