"""Linear calibration of thousands of replicates at once, from their totals alone.

This serves speed alone, for the row "unclustered, calibrated to 22 totals" of
"Large jackknives", docs/performance.md.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from surveymodels.design.weights.cell_scaled import stays_unbuilt
from surveymodels.design.weights.linearly_scaled import LinearlyScaledWeights
from surveymodels.design.weights.stack import Weights
from surveymodels.display.progress import progress
from surveymodels.linalg.matrices import scale_rows

_SETS_FOR_A_COLUMN = 50  # below which later estimates are faster from an array of weights
_NEARLY_SINGULAR = 1e-6  # a scaled eigenvalue, under which one solve may miss the targets
_NEARLY_ZERO_FACTOR = 1e-8  # as a total of zero gives; only solving set by set makes it exact
_TINY = 1e-300  # keeps a quotient defined for a column of zeros


def has_many_sets(weights: Weights, n_columns: int) -> bool:
    """Tell whether the sets are many enough to keep their multipliers in place of their weights."""
    return weights.n_sets > _SETS_FOR_A_COLUMN * n_columns and stays_unbuilt(weights, n_columns**2)


def calibrate_by_totals(weights: Weights, x: np.ndarray, targets: np.ndarray) -> Weights | None:
    """Return the weights times ``1 + x'lambda``, or None where rounding would tell.

    In each set, lambda solves ``sum(w x x') lambda = targets - sum(w x)``. ``x`` is rows by
    columns, and ``targets`` sets by columns. Given None, the caller solves set by set.

    See "Calibration distances", docs/formulas.md.
    """
    n_columns = x.shape[1]
    sparse_x = sparse.csr_array(x)
    grams = np.empty((weights.n_sets, n_columns, n_columns))
    for column in progress(range(n_columns), "Calibrating replicates"):
        grams[:, column] = weights.totals(scale_rows(sparse_x, x[:, column]))

    # On the full sample's scale, so that a replicate which deletes an outlier shows as singular.
    column_sizes = np.sqrt(np.abs(grams[0].diagonal()))
    grams /= np.outer(column_sizes, column_sizes) + _TINY
    if not (np.isfinite(grams).all() and np.linalg.eigvalsh(grams).min() > _NEARLY_SINGULAR):
        return None

    gaps = (targets - weights.totals(sparse_x)) / column_sizes
    multipliers = np.linalg.solve(grams, gaps[..., None])[..., 0] / column_sizes
    if np.abs(1 + x @ multipliers[0]).min() < _NEARLY_ZERO_FACTOR:
        return None
    return LinearlyScaledWeights(weights, _after_ones(x), _after_ones(multipliers))


def _after_ones(matrix: np.ndarray) -> np.ndarray:
    return np.insert(matrix, 0, 1, axis=1)
