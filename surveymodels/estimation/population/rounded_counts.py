"""Making tables of counts agree, where they differ only by their rounding.

See "Rounded tables", docs/weighting.md.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from surveymodels.data.columns.rounding import typed_numbers
from surveymodels.errors import DataWarning, warn
from surveymodels.linalg.inverses import generalized_inverse

SAME_COUNT = 1e-9  # the relative gap between two counts that the arithmetic explains
_COARSEST_UNIT = 0.02  # of a table's sum; 600 and 400 are round numbers, not rounded ones
_MOST_UNITS = 100_000  # in the smallest of some scaled counts, among which a unit is looked for
_WHOLE = 1e-13  # the relative error that scaling leaves in a whole number of units
_LEAST_CHANCE = 1e-9  # of such gaps, if each count's rounding error is uniform and independent


def rounding_unit(table: ArrayLike) -> float:
    """Return the unit to which some counts seem to be rounded, even if they were then scaled.

    It is their greatest common divisor, or a power of ten if that is too coarse to be believed.
    """
    counts = typed_numbers(table).astype(float).ravel()
    distinct = np.unique(counts[counts > 0])
    if not len(distinct):
        return 0.0
    coarsest = _COARSEST_UNIT * counts.sum()
    if (distinct == np.round(distinct)).all():
        divisor = float(np.gcd.reduce(distinct.astype(np.int64)))
    else:
        divisor = _largest_dividing(distinct[0] / np.arange(1, _MOST_UNITS + 1), distinct)
    if divisor <= coarsest:
        return divisor
    powers = 10.0 ** (np.floor(np.log10(coarsest)) - np.arange(np.log10(_MOST_UNITS) + 1))
    return _largest_dividing(powers, distinct)


def _largest_dividing(units: np.ndarray, counts: np.ndarray) -> float:
    """Return the first of some falling units that divides every count, or else the last."""
    finest = units[-1]
    for count in counts:
        multiples = count / units
        units = units[np.abs(multiples - np.round(multiples)) <= _WHOLE * multiples]
    return float(units[0] if len(units) else finest)


def reconciled(counts: np.ndarray, units: np.ndarray, ties: np.ndarray) -> np.ndarray | None:
    """Return the nearest counts c with ``c @ ties = 0``; None if rounding does not explain the gap.

    ``units`` has each count's unit of rounding, and ``ties`` is counts by conditions. The changes
    are those of least squares, in units. None is over half a unit, and a count of zero stays.
    """
    limits = np.where(counts > 0, units / 2, 0)
    slack = SAME_COUNT * (counts @ np.abs(ties))
    changes = np.zeros(len(counts))
    is_free = limits > 0
    while True:  # each pass but the last holds some more changes at their limits
        spread = ties * np.where(is_free, limits**2, 0)[:, None]
        gaps = (counts + np.where(is_free, 0, changes)) @ ties
        wanted = -spread @ (generalized_inverse(ties.T @ spread) @ gaps)
        changes = np.where(is_free, np.clip(wanted, -limits, limits), changes)
        is_held = is_free & (np.abs(wanted) > limits)
        if not is_held.any():
            break
        is_free &= ~is_held

    if (np.abs((counts + changes) @ ties) > slack).any():
        return None
    # In a large table, errors of half a unit that all have one sign are no rounding.
    chi_square = 12 * np.sum((changes[limits > 0] / units[limits > 0]) ** 2)
    if special.chdtrc(max(ties.shape[1], 1), chi_square) < _LEAST_CHANCE:
        return None
    return counts + changes


def with_equal_sums(tables: Sequence[np.ndarray]) -> list[np.ndarray] | None:
    """Return tables that have the same sum; None if rounding does not explain their gaps."""
    sizes = [len(table) for table in tables]
    table_of = np.repeat(np.arange(len(tables)), sizes)
    ties = 1.0 * (table_of[:, None] == np.arange(1, len(tables))) - (table_of == 0)[:, None]
    units = np.repeat([rounding_unit(table) for table in tables], sizes)
    counts = reconciled(np.concatenate(tables), units, ties)
    return None if counts is None else np.split(counts, np.cumsum(sizes)[:-1])


def report_largest_gap(names: Sequence[str], given: np.ndarray, agreeing: np.ndarray) -> str:
    """Warn of the count that moves most when tables are made to agree, and return how far."""
    worst = np.abs(agreeing - given).argmax()
    to_three_figures = float(f"{abs(agreeing[worst] - given[worst]):.3g}")
    gap = f"{to_three_figures:,.12g}"
    warn(
        f"The tables differ by rounding, and were made to agree. The largest gap is {gap}, from "
        f"the {given[worst]:,.10g} given for {names[worst]}.",
        DataWarning,
    )
    return gap
