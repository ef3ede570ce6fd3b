"""Sums by group of the outer products of rows, as a total's slopes by domain need."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.linalg.matrices import Rows, RowSource, TallMatrix, blocks, dense

_FEW_COLUMNS = 4
_LONG_RUN = 64  # adjacent rows of one group, from which a product for each run is the faster
_SORTED_ROWS = 250_000  # at a time, so that a column of them stays in the cache
_SORTED_BLOCK = 8000


def group_zeros(groups: int, count: int, width: int) -> np.ndarray:
    """Return zeros for :meth:`GroupedRows.add_products`, laid out to be written in order."""
    what = "Domains times classes times parameters"
    check_size(what, float(groups) * count * width, MAX_MATRIX_ENTRIES // 3, "Use fewer domains.")
    if width <= _FEW_COLUMNS:
        return np.zeros((count, width, groups)).transpose(2, 0, 1)
    return np.zeros((count, groups, width)).transpose(1, 0, 2)


class GroupedRows:
    """The groups of some rows."""

    def __init__(self, groups: np.ndarray) -> None:
        self._groups = groups
        self._starts = _long_runs(groups)

    def add_products(
        self, out: np.ndarray, left: np.ndarray, right: np.ndarray, symmetric: bool = False
    ) -> None:
        """Add ``outer(left[:, k], right[k])`` to ``out[groups[k]]`` for every row k."""
        if len(out) == 1:
            out[0] += left @ right
        elif self._starts is None:
            _add_by_row(out, self._groups, left, right, symmetric)
        else:
            _add_by_run(out, self._groups[self._starts], self._starts, left, right)


def blocks_by_group(
    x: RowSource, groups: np.ndarray, size: int, length: int
) -> Iterator[tuple[Rows, np.ndarray, GroupedRows]]:
    """Yield rows, their block of ``x`` and their groups; sorted where that gives long runs."""
    for window in blocks(len(groups), _SORTED_ROWS):
        own = groups[window]
        if isinstance(x, TallMatrix) and size * _LONG_RUN < len(own) and _long_runs(own) is None:
            own = own.astype(np.uint16)  # which sorts in linear time
            order = np.argsort(own, kind="stable")
            x_sorted = x.reordered(window, order)
            own = own.take(order).astype(np.intp)
            for rows in blocks(len(own), min(length, _SORTED_BLOCK)):
                yield window.start + order[rows], x_sorted[rows], GroupedRows(own[rows])
        else:
            for start in range(window.start, window.stop, length):
                span = slice(start, min(start + length, window.stop))
                yield span, dense(x[span]), GroupedRows(groups[span])


def _long_runs(groups: np.ndarray) -> np.ndarray | None:
    """Return where each run of one group starts, unless the runs are short."""
    changes = groups[1:] != groups[:-1]
    if np.count_nonzero(changes) * _LONG_RUN > len(groups):
        return None
    return np.append(0, np.flatnonzero(changes) + 1)


def _add_by_run(
    out: np.ndarray, groups: np.ndarray, starts: np.ndarray, left: np.ndarray, right: np.ndarray
) -> None:
    sums = np.empty((len(starts), len(left), right.shape[1]))
    if right.shape[1] <= _FEW_COLUMNS:
        for i, factor in enumerate(left):
            sums[:, i] = np.add.reduceat(factor * right.T, starts, axis=1).T
    else:
        runs = itertools.pairwise([*starts.tolist(), len(right)])
        for (first, last), product in zip(runs, sums, strict=True):
            np.matmul(left[:, first:last], right[first:last], product)
    if (groups[1:] > groups[:-1]).all():
        out[groups] += sums
    else:  # a group may have several runs
        np.add.at(out, groups, sums)


def _add_by_row(
    out: np.ndarray, groups: np.ndarray, left: np.ndarray, right: np.ndarray, symmetric: bool
) -> None:
    count, length = left.shape
    touched: Rows = slice(None)
    size = len(out)
    if size > length:
        touched, groups = np.unique(groups, return_inverse=True)
        size = int(groups.max()) + 1
    if right.shape[1] <= _FEW_COLUMNS:
        for i, j in np.ndindex(count, right.shape[1]):
            if symmetric and j < i:
                out[touched, i, j] = out[touched, j, i]
            else:
                out[touched, i, j] += np.bincount(groups, left[i] * right[:, j], size)
        return
    spread = sparse.csc_array((left[0], groups, np.arange(length + 1)), shape=(size, length))
    right = np.ascontiguousarray(right)
    for i in range(count):
        spread.data = left[i]
        out[touched, i] += spread @ right
