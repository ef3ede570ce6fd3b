"""The full-sample weights with any replicates: held whole, or as moves of clusters."""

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

SETS_AT_ONCE = 128
_ENTRIES_AT_ONCE = 2**20
_ROUNDING = 1e-12  # what is left of a factor or a total once its PSU is deleted


class Weights:
    """A stack of weights: set 0 for the full sample, then one set a replicate.

    ``values`` includes the frequency of each data row. ``counts`` is how often the row is in
    the sample or replicate, which is what an unweighted sum uses and no step changes.
    """

    def __init__(self, values: np.ndarray, counts: Callable[[], np.ndarray]) -> None:
        self._values = values
        self._counts = functools.cache(counts)
        self.full = values[0]
        self.sets = len(values)
        self.before_steps: Weights | None = None  # the base weights, unless these are they

    @property
    def values(self) -> np.ndarray:
        return self._values

    @property
    def counts(self) -> np.ndarray:
        return self._counts()

    def block(
        self, sets: slice, rows: Rows = slice(None), *, on_counts: bool = False
    ) -> np.ndarray:
        """Return some sets of weights, for some rows."""
        return (self.counts if on_counts else self.values)[sets, rows]

    def totals(self, columns: Matrix, *, on_counts: bool = False) -> np.ndarray:
        """Return the total of each column of a sparse matrix, under each set."""
        across = columns.T
        return np.array([across @ each for each in (self.counts if on_counts else self.values)])

    def each_set(self, description: str) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield the weights and the counts of each set in turn, and show the progress."""
        for at in progress(range(self.sets), description):
            one = slice(at, at + 1)
            yield self.block(one)[0], self.block(one, on_counts=True)[0]

    def zeros(self) -> np.ndarray:
        """Return room for a step's weights, if they are within the limit."""
        check_replicate_size(self.sets - 1, len(self.full))
        return np.zeros((self.sets, len(self.full)))

    def new_array(self) -> np.ndarray:
        """Return all the weights, in an array that the caller may change."""
        return _whole(self.block, self.sets, len(self.full))

    def with_weight(self) -> np.ndarray:
        """Mark the rows that have weight in any set."""
        marked = self.full != 0
        marked[~marked] = self.values[:, ~marked].any(axis=0)
        return marked

    def with_values(self, values: np.ndarray) -> Weights:
        changed = Weights(values, self._counts)
        changed._counts = self._counts
        changed.before_steps = self.base
        return changed

    def scaled(self, factors: np.ndarray) -> Weights:
        return self.with_values(self.values * factors)

    @property
    def base(self) -> Weights:
        return self.before_steps or self

    def linear(self, estimate: np.ndarray, influence: Influence) -> np.ndarray:
        """Return a statistic under each set, taking it as linear in the weights."""
        values = np.tile(estimate, (self.sets, 1))
        length = len(self.full)
        for on_counts in {part.on_counts for part in influence.parts} if self.sets > 1 else ():
            for sets in blocks(self.sets, SETS_AT_ONCE):
                take = functools.partial(self._changes, sets, on_counts)
                changes = LazyRows((length, sets.stop - sets.start), take)
                found = influence.project(
                    changes, np.ones(length), len(estimate), on_counts=on_counts
                )
                values[sets] += found.T
        return values

    def _changes(self, sets: slice, on_counts: bool, rows: Rows) -> np.ndarray:
        full, own = (self.block(at, rows, on_counts=on_counts) for at in (slice(1), sets))
        return (own - full).T


class Move(NamedTuple):
    """What each replicate adds to the factor of each group of rows, such as a PSU or a stratum."""

    amounts: Matrix  # replicates by groups
    groups: np.ndarray | None  # of each row; None if the rows themselves are the groups

    def by_row(self, replicates: slice, rows: Rows) -> np.ndarray:
        amounts = dense(self.amounts[replicates])
        return amounts[:, rows if self.groups is None else self.groups[rows]]


class UnbuiltWeights(Weights):
    """Weights made a block at a time; the whole array is built only if ``values`` is read."""

    @cached_property
    def values(self) -> np.ndarray:
        return self.new_array()

    def with_values(self, values: np.ndarray) -> Weights:
        self.__dict__.pop("values", None)  # the step's result takes its place in memory
        return super().with_values(values)


class ScaledWeights(UnbuiltWeights):
    """Other weights times a step's factors, which differ by set. The counts stay as they were."""

    def __init__(self, before: Weights) -> None:
        self._before = before
        self.sets = before.sets
        self._counts = before._counts
        self.before_steps = before.base

    def _row_factors(self, sets: slice, rows: Rows) -> np.ndarray:
        raise NotImplementedError

    def _scaled_totals(self, columns: Matrix) -> np.ndarray:
        raise NotImplementedError

    def block(
        self, sets: slice, rows: Rows = slice(None), *, on_counts: bool = False
    ) -> np.ndarray:
        found = self._before.block(sets, rows, on_counts=on_counts)
        return found if on_counts else found * self._row_factors(sets, rows)

    def totals(self, columns: Matrix, *, on_counts: bool = False) -> np.ndarray:
        if on_counts:
            return self._before.totals(columns, on_counts=True)
        return self._scaled_totals(columns)

    def with_weight(self) -> np.ndarray:
        return self._before.with_weight()


class FactoredWeights(UnbuiltWeights):
    """Each replicate is the full sample times 1 plus some moves.

    Totals need no array of rows by replicates: a jackknife's is the full sample's, with one
    stratum raised and one PSU taken away.
    """

    def __init__(self, full: np.ndarray, freq: np.ndarray, moves: Sequence[Move]) -> None:
        self.full = full
        self.sets = 1 + moves[0].amounts.shape[0]
        self._freq = freq
        self._moves = moves
        self.before_steps = None
        counted = functools.partial(_block, freq, moves, rows=slice(None))
        self._counts = functools.cache(functools.partial(_whole, counted, self.sets, len(full)))

    def block(
        self, sets: slice, rows: Rows = slice(None), *, on_counts: bool = False
    ) -> np.ndarray:
        return _block(self._freq if on_counts else self.full, self._moves, sets, rows)

    def totals(self, columns: Matrix, *, on_counts: bool = False) -> np.ndarray:
        weights = self._freq if on_counts else self.full
        found = np.tile(columns.T @ weights, (self.sets, 1))
        moved = []
        rounding = _ROUNDING * (abs(columns).T @ np.abs(weights))
        for amounts, groups in self._moves:
            codes = np.arange(len(weights)) if groups is None else groups
            moved.append((amounts, indicator(codes, amounts.shape[1], weights).T @ columns))
        for some in blocks(self.sets - 1, _ENTRIES_AT_ONCE // max(columns.shape[1], 1) + 1):
            totals = found[1:][some]
            for amounts, by_group in moved:
                totals += dense(amounts[some] @ by_group)
            totals[np.abs(totals) < rounding] = 0
        return found

    def with_weight(self) -> np.ndarray:
        return self.full != 0

    def scaled(self, factors: np.ndarray) -> Weights:
        changed = FactoredWeights(self.full * factors, self._freq, self._moves)
        changed._counts = self._counts
        changed.before_steps = self.base
        return changed


def _block(full: np.ndarray, moves: Sequence[Move], sets: slice, rows: Rows) -> np.ndarray:
    first, last, _ = sets.indices(1 + moves[0].amounts.shape[0])
    own = full[rows]
    found = np.ones((last - first, len(own)))
    for move in moves if last > 1 else ():
        found[int(first == 0) :] += move.by_row(slice(max(first - 1, 0), last - 1), rows)
    found[np.abs(found) < _ROUNDING] = 0
    found *= own
    return found


def _whole(block: Callable[[slice], np.ndarray], count: int, length: int) -> np.ndarray:
    check_replicate_size(count - 1, length)
    stack = np.empty((count, length))
    for sets in blocks(count, _ENTRIES_AT_ONCE // length + 1):
        stack[sets] = block(sets)
    return stack


def check_replicate_size(replicates: int, rows: int) -> None:
    remedy = "Use fewer replicates, such as a bootstrap of 200, or linearize."
    what = f"The number of replicate weights ({replicates:,} for each of {rows:,} rows)"
    check_size(what, float(replicates) * rows, MAX_MATRIX_ENTRIES, remedy)
