"""Linear calibration of thousands of replicates at once, from their totals alone."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from surveymodels.design.weights.cell_scaled import stays_unbuilt
from surveymodels.design.weights.linearly_scaled import LinearlyScaledWeights
from surveymodels.design.weights.stack import Weights
from surveymodels.display.progress import progress
from surveymodels.linalg.matrices import scale_rows

_SETS_FOR_A_COLUMN = 50  # below which later estimates are faster from an array of weights
_NEARLY_SINGULAR = 1e-6
_LOST_FACTOR = 1e-8


def has_many_sets(weights: Weights, columns: int) -> bool:
    """Tell whether the sets are many enough to keep their multipliers in place of their weights."""
    return weights.sets > _SETS_FOR_A_COLUMN * columns and stays_unbuilt(weights, columns**2)


def calibrate_by_totals(weights: Weights, x: np.ndarray, targets: np.ndarray) -> Weights | None:
    """Meet each set's targets. Return None where rounding would tell: then solve set by set."""
    columns = sparse.csr_array(x)
    squares = np.empty((weights.sets, x.shape[1], x.shape[1]))
    for at in progress(range(x.shape[1]), "Calibrating replicates"):
        squares[:, at] = weights.totals(scale_rows(columns, x[:, at]))
    # On the full sample's scale, so that a replicate which deletes an outlier shows as singular.
    size = np.sqrt(np.abs(squares[0].diagonal()))
    squares /= np.outer(size, size) + 1e-300
    if not (np.isfinite(squares).all() and np.linalg.eigvalsh(squares).min() > _NEARLY_SINGULAR):
        return None
    gaps = (targets - weights.totals(columns)) / size
    multipliers = np.linalg.solve(squares, gaps[..., None])[..., 0] / size
    if np.abs(1 + x @ multipliers[0]).min() < _LOST_FACTOR:  # as a total of zero gives
        return None
    with_one, coefficients = (np.insert(each, 0, 1, axis=1) for each in (x, multipliers))
    return LinearlyScaledWeights(weights, with_one, coefficients)
