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
        loglikes = np.array([solution.loglike for solution in solutions])
        if not marginal.has_dispersion:  # for a normal outcome, the working model is the model
            exact = [
                _restricted_loglike(marginal, fixed, working.directions, solutions[point])
                for point in _EXACT_POINTS
            ]
            errors = exact - loglikes[_EXACT_POINTS]
            loglikes = loglikes + _interpolated(scales[_EXACT_POINTS], errors, scales)
        log_priors = [log_scale_prior(working, as_fitted.cov, each.cov) for each in solutions]
        averaging = _equal_slices(special.softmax(loglikes + log_priors))

        by_point = (
            [each.cov for each in solutions],
            [each.conditional_cov for each in solutions],
            [_estimates(each) - _estimates(as_fitted) for each in solutions],
        )
        return cls(*(np.tensordot(averaging, values, 1) for values in by_point))


def _scale_grid(fitted_cov: np.ndarray, posterior: CovariancePosterior) -> np.ndarray:
    """Return multiples of the root of the posterior mean, which span the fit's too."""
    fitted = np.sqrt(np.trace(fitted_cov) / np.trace(posterior.cov))
    low = max(min(fitted, 1) - _REACH_BELOW * posterior.scale_sd, 0)
    high = max(fitted, 1) + _REACH_ABOVE * posterior.scale_sd
    return low + (high - low) * (np.arange(_GRID_POINTS) + 0.5) / _GRID_POINTS


def _estimates(solution: Henderson) -> np.ndarray:
    return np.r_[solution.fixed, solution.effects.ravel()]


def _restricted_loglike(
    marginal: AreaLikelihood, fixed: np.ndarray, directions: np.ndarray, solution: Henderson
) -> float:
    """Integrate the fixed effects out by Laplace's method, at one Sigma; NaN if that fails."""
    params = marginal.join(fixed + solution.fixed, np.linalg.cholesky(solution.cov), 1.0)
    derivatives = marginal.derivatives(params, np.ones(marginal.n_rows))
    count = len(fixed)
    score = directions.T @ derivatives.score[:count]
    information = directions.T @ derivatives.information[:count, :count] @ directions
    if not (np.isfinite(information).all() and (np.linalg.eigvalsh(information) > 0).all()):
        return np.nan
    gain = score @ np.linalg.solve(information, score)
    return float(derivatives.loglike + (gain - np.linalg.slogdet(information)[1]) / 2)


def _interpolated(points: np.ndarray, values: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Join the finite values by a smooth curve, which is level beyond them."""
    is_finite = np.isfinite(values)
    if is_finite.sum() < 2:
        return np.zeros(len(grid))
    points = points[is_finite]
    curve = interpolate.CubicSpline(points, values[is_finite])
    return curve(np.clip(grid, points[0], points[-1]))


def _equal_slices(probabilities: np.ndarray) -> np.ndarray:
    """Return scenarios by points: the weights that average over each slice of a distribution."""
    ends = np.cumsum(probabilities) * SCENARIOS
    starts = ends - probabilities * SCENARIOS
    slices = np.arange(SCENARIOS)[:, None]
    return np.maximum(np.minimum(ends, slices + 1) - np.maximum(starts, slices), 0)
