"""Replicate weights after a step whose factor is linear in some columns, as GREG's is."""

from __future__ import annotations

import numpy as np

from surveymodels.design.weights.stack import ScaledWeights, Weights
from surveymodels.display.progress import progress
from surveymodels.linalg.matrices import Matrix, Rows, blocks, scale_rows

_FEW_SETS = 16  # whose weights stay in the cache


class LinearlyScaledWeights(ScaledWeights):
    """Other weights times ``coefficients @ x'``, which has a row of coefficients for each set."""

    def __init__(self, before: Weights, x: np.ndarray, coefficients: np.ndarray) -> None:
        super().__init__(before)
        self._x = x
        self._coefficients = coefficients
        self.full = before.full * (x @ coefficients[0])

    def _row_factors(self, sets: slice, rows: Rows) -> np.ndarray:
        return self._coefficients[sets] @ self._x[rows].T

    def _scaled_totals(self, columns: Matrix) -> np.ndarray:
        """Total the columns times each column of ``x`` under the earlier weights, and combine."""
        found = np.zeros((self.sets, columns.shape[1]))
        if 4 * columns.shape[1] * self._x.shape[1] > len(self.full):  # then building is faster
            for sets in progress(blocks(self.sets, _FEW_SETS), "Totals"):
                found[sets] = self.block(sets) @ columns
            return found
        for at in progress(range(self._x.shape[1]), "Totals"):
            totals = self._before.totals(scale_rows(columns, self._x[:, at]))
            totals *= self._coefficients[:, at, None]
            found += totals
        return found

    def scaled(self, factors: np.ndarray) -> Weights:
        return LinearlyScaledWeights(self._before.scaled(factors), self._x, self._coefficients)
