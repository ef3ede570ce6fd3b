"""Units that count as several persons with one shared outcome, as a household does."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from surveymodels.data.columns.table import Table
from surveymodels.fitting.fitted_values import RowFunction, Sums
from surveymodels.linalg.matrices import RowSource
from surveymodels.typing import Label

_REMEDY = "Give each unit its number of members; 0 is allowed."


def member_counts(table: Table, column: Label, keep: np.ndarray | None = None) -> np.ndarray:
    """Return the members of one unit in each row, with 0 outside ``keep``."""
    members = table.finite(column, "members", _REMEDY, keep)
    table.refuse(members < 0, column, "negative", _REMEDY, members)
    return members


@dataclass(frozen=True)
class Members:
    """Sums over the units of some rows or groups, each of which has m members."""

    counts: np.ndarray  # of m
    _squares: np.ndarray | None = None  # of m**2; None if every m is 1
    are_whole: bool = True  # whether every m is a whole number

    @classmethod
    def of(cls, units: np.ndarray, members: np.ndarray | None) -> Members:
        """Return it for rows of this many units, each with this many members, or else one."""
        if members is None:
            return cls(units)
        return cls(units * members, units * members**2, bool((members % 1 == 0).all()))

    @property
    def squares(self) -> np.ndarray:
        """The sums of ``m**2``, by which the variance of an outcome counts."""
        return self.counts if self._squares is None else self._squares

    def added(self, groups: np.ndarray, size: int) -> Members:
        """Return the sums by group."""
        squares = None if self._squares is None else np.bincount(groups, self._squares, size)
        return Members(np.bincount(groups, self.counts, size), squares, self.are_whole)

    def combined(
        self, other: Members, operation: Callable[[np.ndarray, np.ndarray], np.ndarray]
    ) -> Members:
        """Apply an operation to each kind of sum here and in ``other``."""
        squares = None if self._squares is None else operation(self._squares, other.squares)
        are_whole = self.are_whole and other.are_whole
        return Members(operation(self.counts, other.counts), squares, are_whole)

    def sums(
        self,
        function: RowFunction,
        stack: np.ndarray,
        x: RowSource,
        groups: np.ndarray,
        size: int,
        *,
        shares: bool,
        bounded: bool,
    ) -> Sums:
        """Return :meth:`RowFunction.sums` with slopes, over the members of the rows of ``x``.

        The shares and their products give a variance, so they count each unit ``m**2`` times.
        """
        sums = function.sums(
            stack, x, groups, size, self.counts, slopes=True, shares=shares, bounded=bounded
        )
        if self._squares is None or not shares:
            return sums
        squared = function.sums(
            stack[:1], x, groups, size, self._squares, shares=True, bounded=bounded
        )
        return replace(sums, shares=squared.shares, products=squared.products)
