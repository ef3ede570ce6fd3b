"""Fitting an area-level model, and refusing one that its areas cannot pin down."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import linalg

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import counted, listing
from surveymodels.fitting.areas.area_binomial import Rates, fit_binomial
from surveymodels.fitting.areas.area_level import AreaLevelFit, fit_normal
from surveymodels.fitting.areas.area_spatial import fit_spatial
from surveymodels.linalg.matrices import Sparse
from surveymodels.models.fay_herriot.areas import AreaData
from surveymodels.models.fay_herriot.regression import Covariates
from surveymodels.persistence.later_refusals import refuse_unless_loading

_LEAST_SCALE = 1e-300  # lets a column of zeros be scaled like the others
_VANISHED = 1e-6  # an area variance under this share of the median sampling variance


def check_estimable(x: np.ndarray, names: list[str]) -> None:
    """Refuse too few areas for the coefficients and the area variance, and collinear columns."""
    n_areas, n_coefficients = x.shape
    if not n_coefficients:
        raise SurveyError("The formula has no coefficient to estimate. Keep its intercept.")
    if n_areas <= n_coefficients + 1:
        raise SurveyError(
            f"{n_areas} areas with an estimate are too few for {n_coefficients} coefficients."
        )
    if not _has_full_rank(x):
        raise SurveyError(f"The columns {listing(names, 10)} are collinear. Drop a term.")


def _scaled(x: np.ndarray) -> np.ndarray:
    return x / (np.abs(x).max(axis=0) + _LEAST_SCALE)


def _has_full_rank(x: np.ndarray) -> bool:
    return bool(np.linalg.matrix_rank(_scaled(x)) == x.shape[1])


def check_rates_vary(rates: np.ndarray, x: np.ndarray, names: list[str]) -> None:
    """Refuse a logit model that the rates between 0 and 1 do not pin down."""
    is_inside = (rates > 0) & (rates < 1)
    if is_inside.sum() <= len(names):
        raise SurveyError(
            f"The rate lies between 0 and 1 in {counted(is_inside.sum(), 'area')}, too few for "
            f"{counted(len(names), 'coefficient')} and an area variance. Use fewer terms or "
            "larger areas."
        )
    free_directions = linalg.null_space(np.linalg.qr(_scaled(x[is_inside]), mode="r"))
    if free_directions.size:
        is_free = ~np.isclose(free_directions, 0).all(axis=1)
        raise SurveyError(
            f"The coefficients of {listing(np.array(names)[is_free])} rest on rates of 0 or 1 "
            "alone, and may be infinite. Merge those areas' level with another, or drop the term."
        )


def fit_rates(endog: np.ndarray, covariates: Covariates, data: AreaData) -> AreaLevelFit:
    """Fit the binomial model, in which an area with no estimate has the size 0."""
    has_estimate = ~np.isnan(endog)
    rates = np.clip(np.nan_to_num(endog / (data.whole or 1)), 0, 1)
    return fit_binomial(Rates(rates, np.where(has_estimate, data.sizes, 0), *covariates))


def fit_means(
    y: np.ndarray, x: np.ndarray, data: AreaData, weights: Sparse | None
) -> tuple[AreaLevelFit, AreaData]:
    """Fit the normal model, and return the areas with any further remark.

    If the area variance vanishes, exact estimates have all the weight: the regression is forced
    through them, and the other areas' errors vanish too.
    """

    def fitted_to(is_fitted: np.ndarray) -> AreaLevelFit:
        if weights is None:
            return fit_normal(y, x, data.variances, is_fitted, averages=data.is_smoothed)
        return fit_spatial(y, x, data.variances, is_fitted, weights)

    has_estimate = ~np.isnan(y)
    fit = fitted_to(has_estimate)
    is_exact = has_estimate & (data.variances == 0)
    has_error = has_estimate & ~is_exact
    if not (is_exact.any() and has_error.any()):
        return fit, data
    if fit.best.variance > _VANISHED * np.median(data.variances[has_error]):
        return fit, data

    exact_areas = listing(data.table.frame.index[is_exact])
    is_suspect = (y[is_exact] == 0).any() or pd.Series(y[is_exact]).duplicated().any()
    if is_suspect and not data.is_from_estimates:
        refuse_unless_loading(
            f"The estimates of {exact_areas} have a sampling variance of 0, and would pull every "
            "other area to the regression through them, with almost no error. For rates, give "
            "link='logit' and the sample sizes as n=. For other estimates, n= pools the variances."
        )
        return fit, data
    if has_error.sum() <= x.shape[1] + 1 or not _has_full_rank(x[has_error]):
        return fit, data
    remark = (
        f"The exact estimates of {exact_areas} are kept, but are left out of the fit: with an area "
        "variance of zero they would decide the regression alone."
    )
    return fitted_to(has_error), replace(data, notes=data.notes.remarking(remark))
