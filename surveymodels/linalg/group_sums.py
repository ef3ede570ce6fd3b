"""Sums by group of the outer products of rows, as a total's slopes by domain need."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import sparse

from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.linalg.matrices import Rows, RowSource, blocks, dense

_LONG_RUN = 64  # adjacent rows of one group, from which a product for each run is the faster
_MAX_SUMS = MAX_MATRIX_ENTRIES // 3  # a share of the limit, to leave memory for copies


def group_zeros(n_groups: int, n_left: int, n_right: int) -> np.ndarray:
    """Return zeros, groups by left by right, laid out for :meth:`GroupedRows.add_products`."""
    entries = float(n_groups) * n_left * n_right
    check_size("Domains times classes times parameters", entries, _MAX_SUMS, "Use fewer domains.")
    return np.zeros((n_left, n_groups, n_right)).transpose(1, 0, 2)


class GroupedRows:
    """The group of each row of a block, for summing the rows by group.

    Long runs of one group are summed by a dense product each. That serves the benchmark row
    "the same, sorted by domain".
    See "Large populations", docs/performance.md.
    """

    def __init__(self, groups: np.ndarray) -> None:
        self._groups = groups
        self._run_starts = _long_run_starts(groups)

    def add_products(self, sums: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
        """Add ``outer(left[:, k], right[k])`` to ``sums[groups[k]]`` for every row k."""
        if self._run_starts is None:
            _add_by_row(sums, self._groups, left, right)
        else:
            _add_by_run(sums, self._groups[self._run_starts], self._run_starts, left, right)


def blocks_by_group(
    x: RowSource, groups: np.ndarray, block_rows: int
) -> Iterator[tuple[Rows, np.ndarray, GroupedRows]]:
    """Yield each block's rows, its part of ``x`` as an ndarray, and its groups."""
    for rows in blocks(len(groups), block_rows):
        yield rows, dense(x[rows]), GroupedRows(groups[rows])


def _long_run_starts(groups: np.ndarray) -> np.ndarray | None:
    """Return where each run of one group starts; None if the runs are short on average."""
    is_change = groups[1:] != groups[:-1]
    if np.count_nonzero(is_change) * _LONG_RUN > len(groups):
        return None
    return np.append(0, np.flatnonzero(is_change) + 1)


def _add_by_run(
    sums: np.ndarray,
    run_groups: np.ndarray,
    run_starts: np.ndarray,
    left: np.ndarray,
    right: np.ndarray,
) -> None:
    """Add one matrix product for each run of adjacent rows to the sums of its group."""
    run_sums = np.empty((len(run_starts), len(left), right.shape[1]))
    runs = itertools.pairwise([*run_starts.tolist(), len(right)])
    for (start, stop), run_sum in zip(runs, run_sums, strict=True):
        np.matmul(left[:, start:stop], right[start:stop], out=run_sum)

    if (run_groups[1:] > run_groups[:-1]).all():
        sums[run_groups] += run_sums
    else:  # a group may have several runs
        np.add.at(sums, run_groups, run_sums)


def _add_by_row(sums: np.ndarray, groups: np.ndarray, left: np.ndarray, right: np.ndarray) -> None:
    """Add rows in any order, through a sparse matrix of groups by rows that holds ``left[i]``."""
    n_left, n_rows = left.shape
    n_groups = len(sums)
    present: Rows = slice(None)
    if n_groups > n_rows:  # or else the cost would grow as blocks times groups
        present, groups = np.unique(groups, return_inverse=True)
        n_groups = int(groups.max()) + 1

    by_group = sparse.csc_array((left[0], groups, np.arange(n_rows + 1)), shape=(n_groups, n_rows))
    right = np.ascontiguousarray(right)
    for i in range(n_left):
        by_group.data = left[i]
        sums[present, i] += by_group @ right
