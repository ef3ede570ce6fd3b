"""The survival that a Cox model predicts for given covariates."""

from __future__ import annotations

from typing import cast

import numpy as np
from scipy import sparse

from surveymodels.design.variance.statistic import Statistic, stacked
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.survival.cumulative_hazard import CurveGrid, baseline_hazard
from surveymodels.fitting.survival.partial_likelihood import PartialLikelihood
from surveymodels.linalg.matrices import Matrix, indicator, scale_rows

# The log hazard moves along a direction with no information if its slope there is above this.
# A real slope is of the order of 1.
_NEGLIGIBLE_SLOPE = 1e-4
# Lower than the limit for one matrix, since the predictions hold several arrays of this size.
_MAX_ENTRIES = MAX_MATRIX_ENTRIES // 15


def predicted_survival(
    fit: Fit, x: np.ndarray, offset: np.ndarray, groups: np.ndarray, times: np.ndarray
) -> tuple[Statistic, np.ndarray | None]:
    """Return the survival ``exp(-H(t) exp(x'b + offset))``, and the values with no error.

    ``x`` is (curves, parameters), and ``groups`` says whose baseline hazard H each curve has. Both
    results run over the *points*: the first curve at every time, then the second, and so on. The
    marks are on the points that depend on an inestimable coefficient, and None if there is none.

    See "Predicted survival", docs/models/survival.md.
    """
    likelihood = cast(PartialLikelihood, fit.equation)
    n_times = len(times)
    entries = float(len(x)) * n_times * max(len(fit.stack), likelihood.n_params, n_times)
    remedy = "Predict fewer rows, or fewer times with at=."
    check_size("The terms of the predictions", entries, _MAX_ENTRIES, remedy)

    distinct_groups, group_of_curve = np.unique(groups, return_inverse=True)
    grid = CurveGrid(likelihood.risk_sets, distinct_groups, times)
    baseline, baseline_slopes = baseline_hazard(fit, grid)
    place_in_grid = (group_of_curve[:, None] * n_times + np.arange(n_times)).ravel()

    centred = np.repeat(x - likelihood.centre, n_times, axis=0)
    centred_offset = np.repeat(offset - likelihood.offset_centre, n_times)
    # The next three are (sets of weights, points), with the full sample first.
    relative_risk = np.exp(fit.stack @ centred.T + centred_offset)
    hazard = baseline.values[:, place_in_grid] * relative_risk
    survival = np.exp(-hazard)

    def jacobian() -> Matrix:
        slopes_in_hazard = np.nan_to_num(-survival[0] * relative_risk[0])
        in_baseline = indicator(place_in_grid, baseline.size, slopes_in_hazard)
        in_params = scale_rows(centred, np.nan_to_num(-survival[0] * hazard[0]))
        return sparse.csr_array(sparse.hstack([in_baseline, sparse.csr_array(in_params)]))

    params = fit.combinations(np.eye(likelihood.n_params))
    statistic = stacked([baseline, params]).with_jacobian(survival, jacobian)
    if not fit.inestimable.any():
        return statistic, None

    log_hazard_slopes = centred + (baseline_slopes / baseline.estimate[:, None])[place_in_grid]
    flat_slopes = log_hazard_slopes @ fit.solution.flat_directions
    return statistic, (np.abs(flat_slopes) > _NEGLIGIBLE_SLOPE).any(axis=1)
