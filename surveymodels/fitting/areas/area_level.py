"""Fay and Herriot's model of direct estimates: ``y = x'b + u + e``, with var(e) known.

``y`` and its ``sampling_variance`` are (areas,), and ``x`` is (areas, columns). The spatial and the
binomial model return the types that are defined here.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np
from scipy import linalg, optimize, special

from surveymodels.design.variance.extra_variance import ModelVariance
from surveymodels.linalg.matrices import block_diagonal, diagonal

# The variances tried first, relative to the data's: four a decade, from nothing to far too much.
_RELATIVE_GRID = np.logspace(-12, 2, 57)
_NEGLIGIBLE = 1e-7  # a variance under this share of every sampling variance is reported as zero
_LOG_VARIANCE_TOLERANCE = 1e-10

# The posterior of the area variance.
_NEGLIGIBLE_LOG_DENSITY = 9.0  # a standard deviation so far below the peak adds nothing
_LEAST_STEPS = 8  # whole standard errors up to the largest standard deviation, if there is one
_MOST_STEPS = 500  # above the maximum; only a variance that the data cannot bound takes so many
_DF_TO_AVERAGE = 10  # with fewer areas to spare, the prior's long tail would decide the errors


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
    averaged: Sequence[Regression]  # over the posterior of the area variance, if that is used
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


def posterior(
    fit_given: Callable[[float, Regression], tuple[Regression, float]],
    best: Regression,
    sampling_variance: np.ndarray,
    most_sd: float = np.inf,
) -> list[Regression]:
    """Weight a grid of the effects' standard deviations, under a flat prior on their variance.

    ``fit_given(sd, nearby)`` returns a fit, and its log-likelihood with the coefficients integrated
    out. The grid spreads from the maximum, in steps of about half a standard error.
    """
    variance_se = np.sqrt(2 / ((best.variance + sampling_variance) ** -2.0).sum())
    best_sd = np.sqrt(best.variance)
    step = min(np.sqrt(best.variance + variance_se) - best_sd, most_sd / _LEAST_STEPS) / 2

    regressions = []
    log_densities = []
    middle = int(best_sd / step)
    for positions in (range(middle, -1, -1), range(middle + 1, middle + _MOST_STEPS)):
        regression = best
        for position in positions:
            sd = (position + 0.5) * step
            regression, loglike = fit_given(sd, regression)
            regressions.append(regression)
            log_densities.append(loglike + np.log(sd))
            is_negligible = log_densities[-1] < max(log_densities) - _NEGLIGIBLE_LOG_DENSITY
            if is_negligible or (position > middle and sd > most_sd):
                break
    pairs = zip(regressions, special.softmax(log_densities), strict=True)
    return [regression._replace(weight=float(weight)) for regression, weight in pairs]


def fit_normal(
    y: np.ndarray,
    x: np.ndarray,
    sampling_variance: np.ndarray,
    is_fitted: np.ndarray,
    *,
    averages: bool = False,
) -> AreaLevelFit:
    """Fit independent area effects to the areas in a mask, and predict all.

    If it ``averages``, the errors are taken over the posterior of the area variance.
    """
    fitted = y[is_fitted], x[is_fitted], sampling_variance[is_fitted]
    best = restricted_maximum(*fitted)
    total_variance = best.variance + sampling_variance[is_fitted]
    residuals = (y - x @ best.params)[is_fitted]
    deviance = np.log(2 * np.pi * total_variance) + residuals**2 / total_variance

    def fit_given(sd: float, _: Regression) -> tuple[Regression, float]:
        regression = _fit_given_variance(sd**2, *fitted)
        return regression, regression.loglike

    averaged = []
    if averages and len(residuals) - x.shape[1] >= _DF_TO_AVERAGE:
        averaged = posterior(fit_given, best, sampling_variance[is_fitted])
    areas = np.where(is_fitted, y, np.nan), x, sampling_variance
    return AreaLevelFit(
        best, -deviance.sum() / 2, averaged, lambda: predict(best, averaged, *areas)
    )


def predict(
    best: Regression,
    averaged: Sequence[Regression],
    y: np.ndarray,
    x: np.ndarray,
    sampling_variance: np.ndarray,
    part: Part = "sampled areas",
) -> Prediction:
    """Return the EBLUP, the error through the coefficients (g2), and each area's own, as ``part``.

    That is g1 + 2 g3, with Datta and Lahiri's second-order term for REML. Given fits to average
    over, the errors add to the EBLUP's expected squared error instead. An area with no ``y`` is
    synthetic. See "The Fay-Herriot model", docs/formulas.md.
    """
    is_sampled = ~np.isnan(y)

    def shrunk(fit: Regression) -> tuple[np.ndarray, np.ndarray]:
        shrinkage = np.where(is_sampled, sampling_variance / (fit.variance + sampling_variance), 1)
        return shrinkage, shrinkage * (x @ fit.params) + (1 - shrinkage) * np.nan_to_num(y)

    shrinkage, eblup = shrunk(best)
    if averaged:
        shrinkages, estimates = np.stack([shrunk(fit) for fit in averaged], axis=1)
        g1 = np.array([[fit.variance] for fit in averaged]) * shrinkages
        errors = averaged_errors(averaged, x, estimates - eblup, g1, shrinkages, part)
    else:
        total_variance = best.variance + sampling_variance
        variance_information = (total_variance[is_sampled] ** -2.0).sum() / 2
        g3 = np.where(is_sampled, shrinkage**2 / total_variance / variance_information, 0)
        errors = {
            "coefficients": ModelVariance(x * shrinkage[:, None], best.cov),
            part: ModelVariance(diagonal(np.sqrt(best.variance * shrinkage + 2 * g3))),
        }
    return Prediction(eblup, eblup - x @ best.params, errors)


def averaged_errors(
    averaged: Sequence[Regression],
    x: np.ndarray,
    shifts: np.ndarray,
    variances: np.ndarray,
    slopes: np.ndarray,
    part: Part,
) -> dict[Part, ModelVariance]:
    """Return the errors of predictions, averaged over several fits. Arrays are (fits, areas).

    Under each fit an area's value has a mean, which ``shifts`` from the prediction and has
    ``slopes`` in the linear predictor, and has ``variances`` around that mean.
    """
    weights = np.array([fit.weight for fit in averaged])
    weighted_covs = block_diagonal(np.array([fit.weight * fit.cov for fit in averaged]))
    return {
        part: ModelVariance(diagonal(np.sqrt(weights @ variances))),
        "coefficients": ModelVariance(np.hstack(slopes[:, :, None] * x), weighted_covs),
        "variance": ModelVariance(shifts.T * np.sqrt(weights)),
    }
