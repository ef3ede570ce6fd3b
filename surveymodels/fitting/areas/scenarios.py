"""Equally likely values of the area effects' covariance, over which predictions are mixed.

They are multiples of its posterior mean. The multiple has a posterior of its own, which uses the
marginal likelihood itself, since the working model makes too little of large variances.

See "Predictive intervals", docs/formulas.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import interpolate, special

from surveymodels.fitting.areas.likelihood import AreaLikelihood
from surveymodels.fitting.areas.working_model import (
    CovariancePosterior,
    Henderson,
    WorkingModel,
    log_scale_prior,
)

SCENARIOS = 16  # each costs a pass over the entries for every step toward a quantile

_GRID_POINTS = 33  # each costs a solution of Henderson's equations
_EXACT_POINTS = [0, 6, 12, 20, 32]  # of those; each costs as much as a step of the fit
# The grid's reach in posterior standard deviations, which is longer in the longer tail.
_REACH_BELOW = 4
_REACH_ABOVE = 8


class Scenarios(NamedTuple):
    """Averages over equally likely slices of the posterior, along the first axis."""

    cov: np.ndarray
    conditional_cov: np.ndarray
    moves: np.ndarray  # from the fit's predictions of the fixed effects, and then the areas'
    working_moves: np.ndarray  # the same under the working model, as a mean squared error has them

    @classmethod
    def of(
        cls,
        marginal: AreaLikelihood,
        fixed: np.ndarray,
        working: WorkingModel,
        as_fitted: Henderson,
        posterior: CovariancePosterior,
    ) -> Scenarios:
        """Integrate over a grid of multiples; ``fixed`` has the fit's fixed effects."""
        scales = _scale_grid(as_fitted.cov, posterior)
        solutions = [working.predict(scale**2 * posterior.cov) for scale in scales]
        log_priors = [log_scale_prior(working, as_fitted.cov, each.cov) for each in solutions]
        log_densities = np.array([each.loglike for each in solutions]) + log_priors
        moves = np.array([_estimates(each) for each in solutions]) - _estimates(as_fitted)
        working_moves = _equal_slices(log_densities) @ moves
        if not marginal.has_dispersion:  # for a normal outcome, the working model is the model
            errors = [
                _working_errors(marginal, fixed, working.directions, solutions[point])
                for point in _EXACT_POINTS
            ]
            corrections = _interpolated(scales[_EXACT_POINTS], np.array(errors), scales)
            log_densities = log_densities + corrections[:, 0]
            moves = moves + corrections[:, 1:]

        averaging = _equal_slices(log_densities)
        return cls(
            np.tensordot(averaging, [each.cov for each in solutions], 1),
            np.tensordot(averaging, [each.conditional_cov for each in solutions], 1),
            averaging @ moves,
            working_moves,
        )


def _scale_grid(fitted_cov: np.ndarray, posterior: CovariancePosterior) -> np.ndarray:
    """Return multiples of the root of the posterior mean, which span the fit's too."""
    fitted = np.sqrt(np.trace(fitted_cov) / np.trace(posterior.cov))
    low = max(min(fitted, 1) - _REACH_BELOW * posterior.scale_sd, 0)
    high = max(fitted, 1) + _REACH_ABOVE * posterior.scale_sd
    return low + (high - low) * (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS


def _estimates(solution: Henderson) -> np.ndarray:
    return np.r_[solution.fixed, solution.effects.ravel()]


def _working_errors(
    marginal: AreaLikelihood, fixed: np.ndarray, directions: np.ndarray, solution: Henderson
) -> np.ndarray:
    """Return what a solution lacks of the restricted log-likelihood, and then of its estimates.

    The fixed effects take one Newton step, and are integrated out by Laplace's method. It is all
    NaN if that fails.
    """
    count = len(fixed)
    params = marginal.join(fixed + solution.fixed, np.linalg.cholesky(solution.cov), 1.0)
    loglike, score, information = marginal.derivatives(params, np.ones(marginal.n_rows))
    score = directions.T @ score[:count]
    information = directions.T @ information[:count, :count] @ directions
    is_finite = np.isfinite(loglike) and np.isfinite(information).all()
    if not (is_finite and (np.linalg.eigvalsh(information) > 0).all()):
        return np.full(1 + count + solution.effects.size, np.nan)

    step = np.linalg.solve(information, score)
    restricted = loglike + (score @ step - np.linalg.slogdet(information)[1]) / 2
    params[:count] += directions @ step
    try:
        effects = marginal.posterior(params).mean
    except (FloatingPointError, np.linalg.LinAlgError):
        effects = np.full(solution.effects.shape, np.nan)
    effect_errors = (effects - solution.effects).ravel()
    return np.r_[restricted - solution.loglike, directions @ step, effect_errors]


def _interpolated(points: np.ndarray, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Join the finite rows of ``values`` by smooth curves, which are level beyond them."""
    is_finite = np.isfinite(values).all(axis=1)
    if is_finite.sum() < 2:
        return np.zeros((len(grid), values.shape[1]))
    points = points[is_finite]
    curves = interpolate.CubicSpline(points, values[is_finite])
    return curves(np.clip(grid, points[0], points[-1]))


def _equal_slices(log_densities: np.ndarray) -> np.ndarray:
    """Return scenarios by points: the weights that average over each slice of a distribution."""
    probabilities = special.softmax(log_densities)
    ends = np.cumsum(probabilities) * SCENARIOS
    starts = ends - probabilities * SCENARIOS
    slices = np.arange(SCENARIOS)[:, None]
    return np.maximum(np.minimum(ends, slices + 1) - np.maximum(starts, slices), 0)
