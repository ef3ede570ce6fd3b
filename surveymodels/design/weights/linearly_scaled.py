"""Replicate weights after a step whose factor is linear in some columns, as GREG's is.

This serves speed alone, for the row "unclustered, calibrated to 22 totals" of
"Large jackknives", docs/performance.md.
"""

from __future__ import annotations

import numpy as np

from surveymodels.design.weights.stack import ScaledWeights, Weights
from surveymodels.display.progress import progress
from surveymodels.linalg.matrices import Matrix, Rows, blocks, scale_rows

_FEW_SETS = 16  # whose weights stay in the cache
_ROWS_PER_PRODUCT = 4  # with fewer rows for each product of two columns, building is faster


class LinearlyScaledWeights(ScaledWeights):
    """Other weights times ``coefficients @ x.T``: sets by variables, and rows by variables."""

    def __init__(self, before: Weights, x: np.ndarray, coefficients: np.ndarray) -> None:
        super().__init__(before)
        self._x = x
        self._coefficients = coefficients
        self.full = before.full * (x @ coefficients[0])

    def scaled(self, factors: np.ndarray) -> Weights:
        return LinearlyScaledWeights(self._before.scaled(factors), self._x, self._coefficients)

    def _row_factors(self, sets: slice, rows: Rows) -> np.ndarray:
        return self._coefficients[sets] @ self._x[rows].T

    def _weighted_totals(self, columns: Matrix) -> np.ndarray:
        """Total the columns times each column of ``x`` under the earlier weights, and combine."""
        n_rows, n_variables = self._x.shape
        totals = np.zeros((self.n_sets, columns.shape[1]))
        if _ROWS_PER_PRODUCT * columns.shape[1] * n_variables > n_rows:
            for sets in progress(blocks(self.n_sets, _FEW_SETS), "Totals"):
                totals[sets] = self.block(sets) @ columns
            return totals

        for variable in progress(range(n_variables), "Totals"):
            product_totals = self._before.totals(scale_rows(columns, self._x[:, variable]))
            product_totals *= self._coefficients[:, variable, None]
            totals += product_totals
        return totals
