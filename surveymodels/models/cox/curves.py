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

_ALONG_FLAT = 1e-4  # a slope of the log hazard, where a real one is of the order of 1


def predicted_survival(
    fit: Fit, x: np.ndarray, groups: np.ndarray, times: np.ndarray
) -> tuple[Statistic, np.ndarray | None]:
    """Return ``exp(-H(t) exp(x'b))`` by row and time, and a mark where b is not finite in it."""
    model = cast(PartialLikelihood, fit.equation)
    count = len(times)
    entries = float(len(x)) * count * max(len(fit.stack), model.n_params, count)
    remedy = "Predict fewer rows, or fewer times with at=."
    check_size("The terms of the predictions", entries, MAX_MATRIX_ENTRIES // 15, remedy)
    wanted, position = np.unique(groups, return_inverse=True)
    baseline, baseline_slopes = baseline_hazard(fit, CurveGrid(model.risk_sets, wanted, times))
    places = (position[:, None] * count + np.arange(count)).ravel()
    centred = np.repeat(x - model.centre, count, axis=0)
    risk = np.exp(fit.stack @ centred.T)
    hazard = baseline.values[:, places] * risk
    values = np.exp(-hazard)

    def jacobian() -> Matrix:
        in_baseline = indicator(places, baseline.size, np.nan_to_num(-values[0] * risk[0]))
        in_params = scale_rows(centred, np.nan_to_num(-values[0] * hazard[0]))
        return sparse.csr_array(sparse.hstack([in_baseline, sparse.csr_array(in_params)]))

    statistic = stacked([baseline, fit.combinations(np.eye(model.n_params))]).with_jacobian(
        values, jacobian
    )
    if not fit.inestimable.any():
        return statistic, None
    log_slopes = centred + (baseline_slopes / baseline.estimate[:, None])[places]
    return statistic, (np.abs(log_slopes @ fit.solution.flat_directions) > _ALONG_FLAT).any(axis=1)
