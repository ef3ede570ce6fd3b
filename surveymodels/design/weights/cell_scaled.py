"""Replicate weights after a step that gives each cell of rows one factor in each replicate.

Keeping the factors apart from the weights serves speed alone, for the row "unclustered, in 40
post-strata" of "Large jackknives", docs/performance.md.
"""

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
_ROWS_PER_CELL = 4  # with fewer, the factors would be nearly as large as the array
_MAX_FACTORS = MAX_MATRIX_ENTRIES // 4  # a step holds several arrays of sets by cells
_TOTALS_AT_ONCE = 2**21  # bounds the memory of the totals by column and cell


def stays_unbuilt(weights: Weights, n_cells: int) -> bool:
    """Tell whether factors for this many cells are better kept apart from the weights."""
    n_rows = len(weights.full)
    is_large = weights.n_sets * n_rows > _SMALL_STACK
    return isinstance(weights, UnbuiltWeights) and is_large and _ROWS_PER_CELL * n_cells <= n_rows


def cell_totals(weights: Weights, cells: Labels, x: np.ndarray | float = 1.0) -> np.ndarray:
    """Return the weighted totals of ``x``, sets by cells; raise if the step would be too large."""
    n_replicates = weights.n_sets - 1
    n_rows = len(cells.codes)
    if stays_unbuilt(weights, cells.size):
        what = f"Replicates ({n_replicates:,}) times weighting cells ({cells.size:,})"
        remedy = "Use fewer replicates or cells, or linearize."
        check_size(what, float(n_replicates) * cells.size, _MAX_FACTORS, remedy)
    else:
        check_replicate_size(n_replicates, n_rows)
    return weights.totals(indicator(cells.codes, cells.size, np.broadcast_to(x, n_rows)))


def scaled_by_cell(weights: Weights, cells: np.ndarray, factors: np.ndarray) -> Weights:
    """Return the weights times ``factors``, sets by cells. A row of cell -1 loses its weight."""
    with_zero_column = np.pad(factors, ((0, 0), (0, 1)))
    scaled = CellScaledWeights(weights, cells, with_zero_column)
    if stays_unbuilt(weights, factors.shape[1]):
        return scaled
    return weights.with_values(scaled.values)


class CellScaledWeights(ScaledWeights):
    """Other weights times the factors of their rows' ``cells``.

    ``factors`` is sets by cells, with a last column of zeros for cell -1.
    """

    def __init__(self, before: Weights, cells: np.ndarray, factors: np.ndarray) -> None:
        super().__init__(before)
        self._cells = cells
        self._factors = factors
        self.full = before.full * factors[0, cells]

    def has_weight(self) -> np.ndarray:
        has_factor = np.count_nonzero(self._factors, axis=0) > 0
        return super().has_weight() & has_factor[self._cells]

    def scaled(self, factors: np.ndarray) -> Weights:
        return CellScaledWeights(self._before.scaled(factors), self._cells, self._factors)

    def _row_factors(self, sets: slice, rows: Rows) -> np.ndarray:
        return self._factors[sets].take(self._cells[rows], axis=1)

    def _weighted_totals(self, columns: Matrix) -> np.ndarray:
        """Total each column within each cell under the earlier weights, and scale those totals."""
        entries = sparse.coo_array(columns)
        n_rows, n_columns = entries.shape
        n_cells = self._factors.shape[1]
        # One column for each pair of a column and a cell that occurs, sorted by column.
        entry_keys = entries.col.astype(np.int64) * n_cells + self._cells[entries.row] % n_cells
        pair_keys, entry_pairs = np.unique(entry_keys, return_inverse=True)
        shape = (n_rows, len(pair_keys))
        by_pair = sparse.csc_array((entries.data, (entries.row, entry_pairs)), shape=shape)

        totals = np.zeros((self.n_sets, n_columns))
        for pairs in progress(blocks(len(pair_keys), _TOTALS_AT_ONCE // self.n_sets + 1), "Totals"):
            column, cell = np.divmod(pair_keys[pairs], n_cells)
            pair_totals = self._before.totals(by_pair[:, pairs]) * self._factors[:, cell]
            column_starts = np.flatnonzero(np.diff(column, prepend=-1))
            totals[:, column[column_starts]] += np.add.reduceat(pair_totals, column_starts, axis=1)
        return totals
