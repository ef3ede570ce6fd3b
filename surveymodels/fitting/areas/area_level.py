"""Fay and Herriot's model of direct estimates: ``y = x'b + u + e``, with var(e) known."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from surveymodels.design.variance.extra_variance import ModelVariance
from surveymodels.linalg.matrices import diagonal


class AreaLevelFit(NamedTuple):
    variance: float  # of the area effects
    params: np.ndarray
    cov: np.ndarray
    loglike: float  # restricted


def _at(variance: float, y: np.ndarray, x: np.ndarray, sampling: np.ndarray) -> AreaLevelFit:
    root = 1 / np.sqrt(variance + sampling)
    basis, triangle = np.linalg.qr(x * root[:, None])
    inverse = linalg.solve_triangular(triangle, np.eye(len(triangle)))
    params = inverse @ (basis.T @ (y * root))
    squares = (((y - x @ params) * root) ** 2).sum()
    loglike = np.log(root).sum() - np.log(np.abs(triangle.diagonal())).sum() - squares / 2
    return AreaLevelFit(variance, params, inverse @ inverse.T, float(loglike))


def restricted_maximum(y: np.ndarray, x: np.ndarray, sampling: np.ndarray) -> AreaLevelFit:
    """Search a wide grid first, since the restricted likelihood can have two peaks."""
    left = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    size = max(left @ left / (len(y) - x.shape[1]), sampling.mean(), 1e-300)
    grid = size * np.logspace(-12, 2, 57)
    best = int(np.argmax([_at(variance, y, x, sampling).loglike for variance in grid]))
    if best == 0 or grid[best] < 1e-7 * sampling.min():
        return _at(0.0 if sampling.all() else grid[0], y, x, sampling)
    bounds = np.log(grid[[best - 1, min(best + 1, len(grid) - 1)]])
    found = optimize.minimize_scalar(
        lambda log: -_at(np.exp(log), y, x, sampling).loglike,
        bounds=bounds,
        options={"xatol": 1e-10},
    )
    return _at(float(np.exp(found.x)), y, x, sampling)


def predict(
    fit: AreaLevelFit, y: np.ndarray, x: np.ndarray, sampling: np.ndarray
) -> tuple[np.ndarray, ModelVariance, ModelVariance]:
    """Return the EBLUP, the error through the coefficients (g2), and each area's own (g1 + 2 g3).

    The last is Datta and Lahiri's second-order term for REML. An area with no ``y`` is synthetic.
    """
    seen = ~np.isnan(y)
    total = fit.variance + sampling
    shrinkage = np.where(seen, sampling / total, 1)
    estimate = shrinkage * (x @ fit.params) + (1 - shrinkage) * np.nan_to_num(y)
    third = np.where(seen, 2 * shrinkage**2 / total / (total[seen] ** -2.0).sum(), 0)
    own = np.sqrt(fit.variance * shrinkage + 2 * third)
    return estimate, ModelVariance(x * shrinkage[:, None], fit.cov), ModelVariance(diagonal(own))
