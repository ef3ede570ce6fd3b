"""Values that differ only by rounding, as 60.1 + 0.2 does from 60.3.

Values are tied if rounding can explain the gaps between them, and if they stand well apart from
all others. See "Numbers that are equal as typed", docs/input.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Self

import numpy as np

from surveymodels.data.columns.rounding import DOUBLE, as_typed, rounded_to

LAST_PLACES = 3  # the units in the last place by which a sum or two can leave equal values apart
_SHARE_OF_SPREAD = 1e-11  # of the interquartile range: what longer arithmetic in doubles leaves
_ISOLATION = 100  # tied values are this many times further from others than from each other

# A difference of large numbers keeps their last place. A last place counts as such if it is under
# this share of the value or the spread, and finer than any binary fraction that people type.
_COARSEST_RELATIVE_PLACE = 2.0**-14
_COARSEST_PLACE = 2.0**-12
_DOUBLE_BITS = 53


@dataclass(frozen=True)
class DistinctValues:
    """Rising values, each with the range of numbers that equal it but for rounding."""

    values: np.ndarray
    least: np.ndarray
    greatest: np.ndarray
    precision: np.dtype  # in which a user's number is compared with them

    def matched(self, numbers: np.ndarray) -> np.ndarray:
        """Return each number as the value that it equals, or as it is if there is none."""
        matched = numbers.astype(float)
        in_precision = as_typed(rounded_to(matched, self.precision), self.precision)
        for candidates in (in_precision, matched.copy()):
            positions = np.searchsorted(self.greatest, candidates).clip(max=len(self.values) - 1)
            is_equal = (self.least[positions] <= candidates) & (
                candidates <= self.greatest[positions]
            )
            matched[is_equal] = self.values[positions[is_equal]]
        return matched


@dataclass(frozen=True)
class Ties:
    """The runs of some distinct, rising values that differ only by rounding."""

    values: np.ndarray
    tolerances: np.ndarray  # how far rounding may have moved each
    is_tied: np.ndarray  # with the next value, (values - 1,)

    @classmethod
    def of(cls, values: np.ndarray, precision: np.dtype) -> Self:
        """Find the runs among values that were computed in this precision."""
        last = len(values) - 1
        spread = values[3 * last // 4] - values[last // 4]
        fine = np.maximum(LAST_PLACES * np.spacing(np.abs(values)), _SHARE_OF_SPREAD * spread)
        coarse = np.maximum(fine, LAST_PLACES * _last_places(values, precision, spread))
        gaps = np.diff(values)

        # A measurement has small gaps of every size. Rounding leaves tiny ones, and then none.
        coarse_gaps = np.maximum(coarse[:-1], coarse[1:])
        n_close = np.count_nonzero(gaps <= coarse_gaps)
        n_near = np.count_nonzero(gaps <= _ISOLATION * coarse_gaps) - n_close
        is_tied = _isolated_runs(values, fine, DOUBLE)
        if n_near and n_near >= n_close:
            return cls(values, fine, is_tied)
        return cls(values, coarse, is_tied | _isolated_runs(values, coarse, precision))

    @property
    def runs(self) -> np.ndarray:
        """The number of each value's run."""
        return np.r_[0, np.cumsum(~self.is_tied)]

    def parted_below(self, positions: np.ndarray) -> Self:
        """Return the ties with these values parted from those below them."""
        is_tied = self.is_tied.copy()
        is_tied[positions - 1] = False
        return type(self)(self.values, self.tolerances, is_tied)

    def distinct(self, precision: np.dtype) -> DistinctValues:
        """Return for each run its shortest decimal, which is likeliest to have been meant."""
        first, last = _ends_of_runs(self.is_tied)
        chosen = self.values[first]
        members = np.flatnonzero(np.r_[self.is_tied, False] | np.r_[False, self.is_tied])
        if len(members):
            runs = self.runs[members]
            order = np.lexsort((np.char.str_len(self.values[members].astype(str)), runs))
            tied_runs, shortest = np.unique(runs[order], return_index=True)
            chosen[tied_runs] = self.values[members[order[shortest]]]

        room = _room(self.values, first, last) / _ISOLATION
        slack = np.minimum(np.maximum(self.tolerances[first], self.tolerances[last]), room)
        slack = np.minimum(slack, 0.5)  # another whole number is another value
        least = self.values[first] - slack
        return DistinctValues(chosen, least, self.values[last] + slack, precision)


def _last_places(values: np.ndarray, precision: np.dtype, spread: float) -> np.ndarray:
    """Return the unit of the last binary place to which each value is known."""
    held = np.abs(rounded_to(values, precision))
    fractions, exponents = np.frexp(held)
    digits = np.ldexp(fractions, _DOUBLE_BITS).astype(np.int64)
    lowest_bits = np.ldexp((digits & -digits).astype(float), exponents - _DOUBLE_BITS)
    coarsest = np.minimum(_COARSEST_RELATIVE_PLACE * np.maximum(held, spread), _COARSEST_PLACE)
    of_type = np.ldexp(float(np.finfo(precision).eps), exponents - 1) * (held > 0)
    return np.maximum(of_type, np.where(lowest_bits <= coarsest, lowest_bits, 0))


def _ends_of_runs(is_tied: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the positions of each run's first and last value."""
    return np.flatnonzero(np.r_[True, ~is_tied]), np.flatnonzero(np.r_[~is_tied, True])


def _room(values: np.ndarray, first: np.ndarray, last: np.ndarray) -> np.ndarray:
    """Return the distance from each run to the nearest value outside it."""
    gaps = np.r_[np.inf, values[first[1:]] - values[last[:-1]], np.inf]
    return np.minimum(gaps[:-1], gaps[1:])


def _isolated_runs(values: np.ndarray, tolerances: np.ndarray, precision: np.dtype) -> np.ndarray:
    """Mark the gaps within the tolerance, in runs that are narrow beside the room around them."""
    is_close = np.diff(values) <= np.maximum(tolerances[:-1], tolerances[1:])
    if not is_close.any():
        return is_close
    is_exact = (values == np.rint(values)) & (np.abs(values) <= 2 / np.finfo(precision).eps.item())
    is_close &= ~(is_exact[:-1] & is_exact[1:])

    first, last = _ends_of_runs(is_close)
    is_isolated = _ISOLATION * (values[last] - values[first]) <= _room(values, first, last)
    return is_close & np.repeat(is_isolated, last - first + 1)[:-1]
