"""Fay and Herriot's model of direct estimates: ``y = x'b + u + e``, with var(e) known.

``y`` and its ``sampling_variance`` are (areas,), and ``x`` is (areas, columns).
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, optimize

from surveymodels.design.variance.extra_variance import ModelVariance
from surveymodels.linalg.matrices import diagonal

# The variances tried first, relative to the data's: four a decade, from nothing to far too much.
_RELATIVE_GRID = np.logspace(-12, 2, 57)
_NEGLIGIBLE = 1e-7  # a variance under this share of every sampling variance is reported as zero
_LOG_VARIANCE_TOLERANCE = 1e-10


class AreaLevelFit(NamedTuple):
    """The generalized least-squares fit at one variance of the area effects."""

    variance: float  # of the area effects
    params: np.ndarray  # (columns,)
    cov: np.ndarray  # of the parameters
    loglike: float  # restricted, up to a constant


def _fit_given_variance(
    variance: float, y: np.ndarray, x: np.ndarray, sampling_variance: np.ndarray
) -> AreaLevelFit:
    """Fit with V = diag(variance + sampling_variance) and the residuals r.

    The restricted log-likelihood is ``-(log|V| + log|x' V^-1 x| + r' V^-1 r) / 2``.
    """
    inverse_sd = 1 / np.sqrt(variance + sampling_variance)
    orthonormal, triangle = np.linalg.qr(x * inverse_sd[:, None])
    inverse_triangle = linalg.solve_triangular(triangle, np.eye(len(triangle)))
    params = inverse_triangle @ (orthonormal.T @ (y * inverse_sd))

    residual_squares = (((y - x @ params) * inverse_sd) ** 2).sum()
    half_logdet = np.log(np.abs(triangle.diagonal())).sum()
    loglike = np.log(inverse_sd).sum() - half_logdet - residual_squares / 2
    return AreaLevelFit(variance, params, inverse_triangle @ inverse_triangle.T, float(loglike))


def restricted_maximum(y: np.ndarray, x: np.ndarray, sampling_variance: np.ndarray) -> AreaLevelFit:
    """Return the REML fit. A wide grid comes first, since the likelihood can have two peaks.

    See "The Fay-Herriot model", docs/formulas.md.
    """

    def fit_given(variance: float) -> AreaLevelFit:
        return _fit_given_variance(variance, y, x, sampling_variance)

    residuals = y - x @ np.linalg.lstsq(x, y, rcond=None)[0]
    residual_variance = residuals @ residuals / (len(y) - x.shape[1])
    grid = max(residual_variance, sampling_variance.mean(), 1e-300) * _RELATIVE_GRID
    best = int(np.argmax([fit_given(variance).loglike for variance in grid]))
    if best == 0 or grid[best] < _NEGLIGIBLE * sampling_variance.min():
        # An area with no sampling variance needs some variance, or its weight would be infinite.
        return fit_given(0.0 if sampling_variance.all() else grid[0])

    neighbours = grid[[best - 1, min(best + 1, len(grid) - 1)]]
    search = optimize.minimize_scalar(
        lambda log_variance: -fit_given(np.exp(log_variance)).loglike,
        bounds=np.log(neighbours),
        options={"xatol": _LOG_VARIANCE_TOLERANCE},
    )
    return fit_given(float(np.exp(search.x)))


def predict(
    fit: AreaLevelFit, y: np.ndarray, x: np.ndarray, sampling_variance: np.ndarray
) -> tuple[np.ndarray, ModelVariance, ModelVariance]:
    """Return the EBLUP, the error through the coefficients (g2), and each area's own (g1 + 2 g3).

    The last is Datta and Lahiri's second-order term for REML. An area with no ``y`` is synthetic.

    See "The Fay-Herriot model", docs/formulas.md.
    """
    is_sampled = ~np.isnan(y)
    total_variance = fit.variance + sampling_variance
    shrinkage = np.where(is_sampled, sampling_variance / total_variance, 1)
    eblup = shrinkage * (x @ fit.params) + (1 - shrinkage) * np.nan_to_num(y)

    g1 = fit.variance * shrinkage
    variance_information = (total_variance[is_sampled] ** -2.0).sum() / 2
    g3 = np.where(is_sampled, shrinkage**2 / total_variance / variance_information, 0)
    through_coefficients = ModelVariance(x * shrinkage[:, None], fit.cov)
    return eblup, through_coefficients, ModelVariance(diagonal(np.sqrt(g1 + 2 * g3)))
