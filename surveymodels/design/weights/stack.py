"""The full-sample weights with any replicates: held whole, or as moves of clusters.

A *set* is one vector of weights. Set 0 is the full sample's and each further set a replicate's, so
a design without replicates has one. Every array here is sets by rows, unless it says otherwise.

:class:`Weights` holds that array. Its subclasses make any block of it on request, since for a
jackknife it would grow with the square of the sample. :class:`FactoredWeights` serves the row
"unclustered, so 20,000 replicates" of "Large jackknives", docs/performance.md.
"""

from __future__ import annotations

import functools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from surveymodels.design.variance.influence import Influence
from surveymodels.display.progress import progress
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.linalg.matrices import LazyRows, Matrix, Rows, blocks, dense, indicator

SETS_AT_ONCE = 128  # sets in one matrix product, which bounds its memory
_ENTRIES_AT_ONCE = 2**20  # weights or totals that are made at once, for the same reason
_ROUNDING = 1e-12  # what is left of a factor or a total once its PSU is deleted


class Weights:
    """A stack of weights: set 0 for the full sample, then one set a replicate.

    Attributes
    ----------
    values : array, sets by rows
        The weight of a whole row: that of one unit, times the row's count.
    counts : array, sets by rows
        How often each row is in the sample or replicate: its frequency times the replicate's
        factor. An unweighted sum uses these, and no weighting step changes them. The constructor
        takes a function that returns them, since they are seldom needed.
    full : array, one a row
        Set 0 of ``values``.
    sets : int
        The number of sets, which is 1 more than that of replicates.
    before_steps : Weights or None
        The base weights, unless these are they.
    """

    def __init__(
        self,
        values: np.ndarray,
        counts: Callable[[], np.ndarray],
        before_steps: Weights | None = None,
    ) -> None:
        self._values = values
        self._make_counts = counts
        self.full = values[0]
        self.n_sets = len(values)
        self.before_steps = before_steps

    @property
    def values(self) -> np.ndarray:
        return self._values

    @cached_property
    def counts(self) -> np.ndarray:
        return self._make_counts()

    @property
    def base(self) -> Weights:
        """The weights before any subset or weighting step."""
        return self if self.before_steps is None else self.before_steps

    def block(
        self, sets: slice, rows: Rows = slice(None), *, on_counts: bool = False
    ) -> np.ndarray:
        """Return some sets of the weights, or of the counts, for some rows."""
        stack = self.counts if on_counts else self.values
        return stack[sets, rows]

    def totals(self, columns: Matrix, *, on_counts: bool = False) -> np.ndarray:
        """Return the weighted or counted totals, sets by columns, of sparse rows by columns."""
        stack = self.counts if on_counts else self.values
        transposed = columns.T
        return np.array([transposed @ one_set for one_set in stack])

    def each_set(self, description: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the weights and the counts of each set in turn, and show the progress."""
        for number in progress(range(self.n_sets), description):
            one_set = slice(number, number + 1)
            yield self.block(one_set)[0], self.block(one_set, on_counts=True)[0]

    def zeros(self) -> np.ndarray:
        """Return an array for a step to fill with its weights, if that is within the size limit."""
        check_replicate_size(self.n_sets - 1, len(self.full))
        return np.zeros((self.n_sets, len(self.full)))

    def new_array(self) -> np.ndarray:
        """Return all the weights, in an array that the caller may change."""
        return _build_array(self.block, self.n_sets, len(self.full))

    def has_weight(self) -> np.ndarray:
        """Mark the rows that have weight in any set."""
        is_marked = self.full != 0
        is_marked[~is_marked] = self.values[:, ~is_marked].any(axis=0)
        return is_marked

    def with_values(self, values: np.ndarray) -> Weights:
        """Return the stack after a step that gives these weights."""
        base = self.base
        return Weights(values, counts=lambda: base.counts, before_steps=base)

    def scaled(self, factors: np.ndarray) -> Weights:
        """Return the stack times one factor a row, which is the same in every set."""
        return self.with_values(self.values * factors)

    def linear(self, estimate: np.ndarray, influence: Influence) -> np.ndarray:
        """Return a statistic under each set, sets by statistics, by its linear approximation.

        That is ``estimate + sum_k (w_rk - w_k) u_k`` in replicate r, for influence values u.
        """
        values = np.tile(estimate, (self.n_sets, 1))
        if self.n_sets == 1:
            return values

        n_rows = len(self.full)
        ones = np.ones(n_rows)
        for on_counts in {term.on_counts for term in influence.terms}:
            for sets in blocks(self.n_sets, SETS_AT_ONCE):
                take_rows = functools.partial(self._deviations, sets, on_counts)
                deviations = LazyRows((n_rows, sets.stop - sets.start), take_rows)
                changes = influence.project(deviations, ones, len(estimate), on_counts=on_counts)
                values[sets] += changes.T
        return values

    def _deviations(self, sets: slice, on_counts: bool, rows: Rows) -> np.ndarray:
        """Return some sets minus the full sample's, as rows by sets."""
        full = self.block(slice(1), rows, on_counts=on_counts)
        return (self.block(sets, rows, on_counts=on_counts) - full).T


class UnbuiltWeights(Weights):
    """Weights made a block at a time; the whole array is built only if ``values`` is read."""

    @cached_property
    def values(self) -> np.ndarray:
        return self.new_array()

    def with_values(self, values: np.ndarray) -> Weights:
        self.__dict__.pop("values", None)  # free the cached array: the step's result replaces it
        return super().with_values(values)


class ScaledWeights(UnbuiltWeights):
    """Other weights times a step's factors, which differ by set. The counts stay as they were."""

    def __init__(self, before: Weights) -> None:
        self._before = before
        self.n_sets = before.n_sets
        self.before_steps = before.base

    @cached_property
    def counts(self) -> np.ndarray:
        return self.base.counts

    def block(
        self, sets: slice, rows: Rows = slice(None), *, on_counts: bool = False
    ) -> np.ndarray:
        if on_counts:
            return self._before.block(sets, rows, on_counts=True)
        return self._before.block(sets, rows) * self._row_factors(sets, rows)

    def totals(self, columns: Matrix, *, on_counts: bool = False) -> np.ndarray:
        if on_counts:
            return self._before.totals(columns, on_counts=True)
        return self._weighted_totals(columns)

    def has_weight(self) -> np.ndarray:
        return self._before.has_weight()

    def _row_factors(self, sets: slice, rows: Rows) -> np.ndarray:
        """Return the step's factors, for some sets and some rows."""
        raise NotImplementedError

    def _weighted_totals(self, columns: Matrix) -> np.ndarray:
        """Return the totals, sets by columns, without building the array of weights."""
        raise NotImplementedError


class Move(NamedTuple):
    """What each replicate adds to the factor of each group of rows, such as a PSU or a stratum."""

    amounts: Matrix  # replicates by groups
    groups: np.ndarray | None  # of each row; None if the rows themselves are the groups

    def by_row(self, replicates: slice, rows: Rows) -> np.ndarray:
        """Return the amounts for some replicates and some rows, replicates by rows."""
        groups = rows if self.groups is None else self.groups[rows]
        return dense(self.amounts[replicates])[:, groups]


class FactoredWeights(UnbuiltWeights):
    """Each replicate is the full sample times 1 plus some moves, as ``to_replicates`` makes them.

    Totals need no array of rows by replicates: a jackknife's is the full sample's, with one
    stratum raised and one PSU taken away. ``freq`` are the full sample's counts.

    See "Replicate weights", docs/formulas.md.
    """

    def __init__(
        self,
        full: np.ndarray,
        freq: np.ndarray,
        moves: Sequence[Move],
        before_steps: Weights | None = None,
    ) -> None:
        self.full = full
        self.n_sets = 1 + moves[0].amounts.shape[0]
        self.before_steps = before_steps
        self._freq = freq
        self._moves = moves

    @cached_property
    def counts(self) -> np.ndarray:
        if self.before_steps is not None:
            return self.before_steps.counts
        block_of_counts = functools.partial(self.block, on_counts=True)
        return _build_array(block_of_counts, self.n_sets, len(self.full))

    def block(
        self, sets: slice, rows: Rows = slice(None), *, on_counts: bool = False
    ) -> np.ndarray:
        full = self._freq[rows] if on_counts else self.full[rows]
        start, stop, _ = sets.indices(self.n_sets)
        block = np.ones((stop - start, len(full)))
        if stop > 1:
            of_replicates = block[1:] if start == 0 else block  # set 0 does not move
            replicates = slice(max(start - 1, 0), stop - 1)
            for move in self._moves:
                of_replicates += move.by_row(replicates, rows)
        block[np.abs(block) < _ROUNDING] = 0
        block *= full
        return block

    def totals(self, columns: Matrix, *, on_counts: bool = False) -> np.ndarray:
        """Return the full sample's totals, plus each move's amounts times its groups' totals."""
        full = self._freq if on_counts else self.full
        totals = np.tile(columns.T @ full, (self.n_sets, 1))
        rounding = _ROUNDING * (abs(columns).T @ np.abs(full))
        group_totals = []  # for each move, groups by columns
        for amounts, groups in self._moves:
            codes = np.arange(len(full)) if groups is None else groups
            group_totals.append(indicator(codes, amounts.shape[1], full).T @ columns)

        replicates_at_once = _ENTRIES_AT_ONCE // max(columns.shape[1], 1) + 1
        for replicates in blocks(self.n_sets - 1, replicates_at_once):
            block = totals[1:][replicates]  # a view
            for move, by_group in zip(self._moves, group_totals, strict=True):
                block += dense(move.amounts[replicates] @ by_group)
            block[np.abs(block) < rounding] = 0
        return totals

    def has_weight(self) -> np.ndarray:
        return self.full != 0

    def scaled(self, factors: np.ndarray) -> Weights:
        return FactoredWeights(self.full * factors, self._freq, self._moves, before_steps=self.base)


def _build_array(block: Callable[[slice], np.ndarray], n_sets: int, n_rows: int) -> np.ndarray:
    """Return the array whose sets ``block`` makes, if it is within the size limit."""
    check_replicate_size(n_sets - 1, n_rows)
    stack = np.empty((n_sets, n_rows))
    for sets in blocks(n_sets, _ENTRIES_AT_ONCE // n_rows + 1):
        stack[sets] = block(sets)
    return stack


def check_replicate_size(
    replicates: int,
    rows: int,
    remedy: str = "Use fewer replicates, such as a bootstrap of 200, or linearize.",
) -> None:
    """Raise if an array of so many replicates by so many rows is over the size limit."""
    what = f"The number of replicate weights ({replicates:,} for each of {rows:,} rows)"
    check_size(what, float(replicates) * rows, MAX_MATRIX_ENTRIES, remedy)
