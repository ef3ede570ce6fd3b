"""Numbers that were typed as decimals and are held in single or half precision.

See "Numbers that are equal as typed", docs/input.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

DOUBLE = np.dtype(np.float64)
_EXACT_POWERS = 22  # of ten, in a double

# A computed cut point, such as 3 * 0.1, is off by a few roundings of the largest one.
_CUT_ROUNDING = 4 * np.finfo(float).eps
_MOST_CUT_ROUNDING = 1e-12  # of the cut point itself, which may be far smaller than the largest
_UNDER_A_UNIT = 0.25  # so that whole numbers stay apart
_SHARE_OF_GAP = 0.01  # to the next cut point, which was meant to differ


def precision_of(dtype: object) -> np.dtype:
    """Return the NumPy type of a NumPy, nullable, Arrow or categorical float; else a double."""
    dtype = getattr(getattr(dtype, "categories", None), "dtype", dtype)
    size = getattr(dtype, "itemsize", DOUBLE.itemsize)
    is_narrow = getattr(dtype, "kind", "") == "f" and size < DOUBLE.itemsize
    return np.dtype(f"f{size}") if is_narrow else DOUBLE


def as_typed(values: np.ndarray, precision: np.dtype) -> np.ndarray:
    """Return as doubles the shortest decimals that round to these values: 0.1 for 0.100000001."""
    if precision == DOUBLE:
        return values
    typed = np.array(values, dtype=float)
    flat = typed.reshape(-1)
    pending = np.flatnonzero(np.isfinite(flat) & (flat != np.rint(flat)))
    exponents = np.floor(np.log10(np.abs(flat[pending]))).astype(int)

    sure_digits = np.finfo(precision).precision  # any decimal of so many comes back as it was
    for digits in range(sure_digits, sure_digits + 4):
        held = flat[pending]
        places = digits - 1 - exponents
        scale = 10.0**places
        decimals = np.rint(held * scale) / scale
        is_tiny = places > _EXACT_POWERS
        decimals[is_tiny] = held[is_tiny].astype(precision).astype(str).astype(float)
        comes_back = decimals.astype(precision) == held
        flat[pending[comes_back]] = decimals[comes_back]
        pending = pending[~comes_back]
        exponents = exponents[~comes_back]
    return typed


def typed_numbers(given: ArrayLike) -> np.ndarray:
    """Return a user's number, list or array as an array, with any narrow floats as typed."""
    if isinstance(given, list | tuple):
        return np.array([typed_numbers(item) for item in given])
    numbers = np.asarray(given)
    return as_typed(numbers, precision_of(numbers.dtype))


def rounded_to(numbers: np.ndarray, precision: np.dtype) -> np.ndarray:
    """Return as doubles what a column of this precision would hold for these numbers."""
    with np.errstate(over="ignore"):
        held = numbers.astype(precision).astype(float)
    return np.where(np.isfinite(held), held, numbers)


def matched_to(values: np.ndarray, precision: np.dtype, other: np.ndarray) -> np.ndarray:
    """Return narrow values as doubles, each as typed if the other column has it so in that row."""
    typed = as_typed(values, precision)
    return np.where(typed == other, typed, values)


class CutPoints(NamedTuple):
    """Rising cut points, each with the range of a column's values that are equal to it."""

    typed: np.ndarray
    least: np.ndarray
    greatest: np.ndarray

    @classmethod
    def of(cls, typed: np.ndarray, held: np.ndarray, precision: np.dtype) -> CutPoints:
        """Take the points as typed and as the user held them, and the column's precision."""
        if precision != DOUBLE:
            in_column = rounded_to(typed, precision)
            return cls(typed, in_column, in_column)
        sizes = np.abs(typed)
        gaps = np.r_[np.inf, np.diff(typed), np.inf]
        slack = np.minimum(_CUT_ROUNDING * sizes.max(), _MOST_CUT_ROUNDING * sizes)
        slack = np.minimum(slack, _SHARE_OF_GAP * np.minimum(gaps[:-1], gaps[1:]))
        slack = np.minimum(slack, _UNDER_A_UNIT)
        return cls(typed, np.minimum(typed - slack, held), np.maximum(typed + slack, held))
