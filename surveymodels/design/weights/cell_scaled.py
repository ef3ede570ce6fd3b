"""Replicate weights after a step that gives each cell of rows one factor in each replicate."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from surveymodels.data.columns.labels import Labels
from surveymodels.design.weights.stack import (
    ScaledWeights,
    UnbuiltWeights,
    Weights,
    check_replicate_size,
)
from surveymodels.display.progress import progress
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.linalg.matrices import Matrix, Rows, blocks, indicator

_SMALL_STACK = 2**23  # weights, up to which the array is the faster
_TOTALS_AT_ONCE = 2**21


def stays_unbuilt(weights: Weights, cells: int) -> bool:
    """Tell whether factors for this many cells are better kept apart from the weights."""
    rows = len(weights.full)
    is_large = weights.sets * rows > _SMALL_STACK
    return isinstance(weights, UnbuiltWeights) and is_large and 4 * cells <= rows


def cell_totals(weights: Weights, cells: Labels, x: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the total of ``x`` in each cell under each set, if the step will fit in memory."""
    replicates = weights.sets - 1
    rows = len(cells.codes)
    if stays_unbuilt(weights, cells.size):
        what = f"Replicates ({replicates:,}) times weighting cells ({cells.size:,})"
        remedy = "Use fewer replicates or cells, or linearize."
        check_size(what, float(replicates) * cells.size, MAX_MATRIX_ENTRIES // 4, remedy)
    else:
        check_replicate_size(replicates, rows)
    return weights.totals(indicator(cells.codes, cells.size, np.broadcast_to(x, rows)))


def scaled_by_cell(weights: Weights, cells: np.ndarray, factors: np.ndarray) -> Weights:
    """Apply factors, which are sets by cells. A row of cell -1 loses its weight."""
    scaled = CellScaledWeights(weights, cells, np.pad(factors, ((0, 0), (0, 1))))
    if stays_unbuilt(weights, factors.shape[1]):
        return scaled
    return weights.with_values(scaled.values)


class CellScaledWeights(ScaledWeights):
    """Other weights times the factors of their cells; the last factor, zero, is for cell -1."""

    def __init__(self, before: Weights, cells: np.ndarray, factors: np.ndarray) -> None:
        super().__init__(before)
        self._cells = cells
        self._factors = factors
        self.full = before.full * factors[0, cells]

    def _row_factors(self, sets: slice, rows: Rows) -> np.ndarray:
        return self._factors[sets].take(self._cells[rows], axis=1)

    def _scaled_totals(self, columns: Matrix) -> np.ndarray:
        """Total each column within each cell under the earlier weights, and scale those totals."""
        entries = sparse.coo_array(columns)
        size = self._factors.shape[1]
        keys = entries.col.astype(np.int64) * size + self._cells[entries.row] % size
        pairs, places = np.unique(keys, return_inverse=True)
        shape = entries.shape[0], len(pairs)
        by_pair = sparse.csc_array((entries.data, (entries.row, places)), shape=shape)
        found = np.zeros((self.sets, entries.shape[1]))
        for some in progress(blocks(len(pairs), _TOTALS_AT_ONCE // self.sets + 1), "Totals"):
            column, cell = np.divmod(pairs[some], size)
            scaled = self._before.totals(by_pair[:, some]) * self._factors[:, cell]
            starts = np.flatnonzero(np.diff(column, prepend=-1))
            found[:, column[starts]] += np.add.reduceat(scaled, starts, axis=1)
        return found

    def with_weight(self) -> np.ndarray:
        return super().with_weight() & (np.count_nonzero(self._factors, axis=0) > 0)[self._cells]

    def scaled(self, factors: np.ndarray) -> Weights:
        return CellScaledWeights(self._before.scaled(factors), self._cells, self._factors)
