"""Fay and Herriot's model of direct estimates: ``y = x'b + u + e``, with var(e) known.

``y`` and its ``sampling_variance`` are (areas,), and ``x`` is (areas, columns). The spatial and the
binomial model return the types that are defined here.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import linalg, optimize

from surveymodels.design.variance.extra_variance import ModelVariance
from surveymodels.linalg.matrices import diagonal

# The variances tried first, relative to the data's: four a decade, from nothing to far too much.
_RELATIVE_GRID = np.logspace(-12, 2, 57)
_NEGLIGIBLE = 1e-7  # a variance under this share of every sampling variance is reported as zero
_LOG_VARIANCE_TOLERANCE = 1e-10


Part = Literal["sampled areas", "unsampled areas", "coefficients", "variance"]


class Regression(NamedTuple):
    """The coefficients at one variance of the area effects."""

    variance: float  # of the area effects
    params: np.ndarray  # (columns,)
    cov: np.ndarray  # of the parameters
    loglike: float  # what the fit maximizes; if restricted, up to a constant
    weight: float = 1.0  # in a prediction that averages over several variances


class Prediction(NamedTuple):
    """The predicted value of some areas."""

    estimate: np.ndarray
    effects: np.ndarray  # on the scale of the linear predictor
    errors: dict[Part, ModelVariance]  # independent, and together the mean squared error


class AreaLevelFit(NamedTuple):
    """A fit of any of the area-level models."""

    best: Regression
    full_loglike: float  # not restricted, and with its constant
    averaged: Sequence[Regression]  # those that predictions average over
    predict: Callable[[], Prediction]  # of the model's own areas; put off, as it may be slow
    # Of a spatial model, in which each area's effect has a variance of its own:
    rho: float | None = None
    effect_variances: Callable[[], np.ndarray] | None = None


def _fit_given_variance(
    variance: float, y: np.ndarray, x: np.ndarray, sampling_variance: np.ndarray
) -> Regression:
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
    return Regression(variance, params, inverse_triangle @ inverse_triangle.T, float(loglike))


def restricted_maximum(y: np.ndarray, x: np.ndarray, sampling_variance: np.ndarray) -> Regression:
    """Return the REML fit. A wide grid comes first, since the likelihood can have two peaks.

    See "The Fay-Herriot model", docs/formulas.md.
    """

    def fit_given(variance: float) -> Regression:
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


def fit_normal(
    y: np.ndarray, x: np.ndarray, sampling_variance: np.ndarray, is_fitted: np.ndarray
) -> AreaLevelFit:
    """Fit independent area effects to the areas in a mask, and predict all."""
    best = restricted_maximum(y[is_fitted], x[is_fitted], sampling_variance[is_fitted])
    total_variance = best.variance + sampling_variance[is_fitted]
    residuals = (y - x @ best.params)[is_fitted]
    deviance = np.log(2 * np.pi * total_variance) + residuals**2 / total_variance
    fitted_y = np.where(is_fitted, y, np.nan)
    return AreaLevelFit(
        best, -deviance.sum() / 2, [best], lambda: _predict(best, fitted_y, x, sampling_variance)
    )


def _predict(
    fit: Regression, y: np.ndarray, x: np.ndarray, sampling_variance: np.ndarray
) -> Prediction:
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
    errors: dict[Part, ModelVariance] = {
        "coefficients": ModelVariance(x * shrinkage[:, None], fit.cov),
        "sampled areas": ModelVariance(diagonal(np.sqrt(g1 + 2 * g3))),
    }
    return Prediction(eblup, eblup - x @ fit.params, errors)


def predict_unsampled(fit: Regression, x: np.ndarray) -> Prediction:
    """Return the regression's value for areas whose effects are independent of the fitted ones."""
    errors: dict[Part, ModelVariance] = {
        "coefficients": ModelVariance(x, fit.cov),
        "unsampled areas": ModelVariance(diagonal(np.full(len(x), np.sqrt(fit.variance)))),
    }
    return Prediction(x @ fit.params, np.zeros(len(x)), errors)
