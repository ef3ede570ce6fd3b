"""Whether a user's function gives a row the same value whatever other rows it is with."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

_PARTS = 4  # a quarter of some sorted values has another mean, median, range and length than all
_ROUNDING = 1e-10  # of a value, relative to it or to the typical one


def acts_row_by_row(function: Callable[[np.ndarray], ArrayLike], rows: np.ndarray) -> bool:
    """Tell whether a function of some rows equals its values on a few parts of them, joined."""
    whole = np.asarray(function(rows), dtype=float)
    parts = np.array_split(rows, min(_PARTS, len(rows)))
    joined = np.concatenate([np.asarray(function(part), dtype=float) for part in parts])
    typical = np.median(np.abs(np.nan_to_num(whole)))
    return np.allclose(joined, whole, _ROUNDING, _ROUNDING * typical, equal_nan=True)
