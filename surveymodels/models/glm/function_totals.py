"""Predicting the total of any function of a normal outcome, as in poverty mapping."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from surveymodels.data.definitions import Function
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.estimation.assisted.model import Predictions
from surveymodels.fitting.fitted_values import Sums
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.normal_expectation import ExpectedFunction, NormalGrid
from surveymodels.linalg.matrices import Matrix, diagonal, indicator


@dataclass(frozen=True)
class FunctionPredictions(Predictions):
    """``mean`` is an ExpectedFunction, whose last slope is that in ``log_sigma``."""

    log_sigma: Statistic | None = None

    def _predicted_sums(self, sums: Sums) -> Statistic:
        slopes = sparse.csr_array(sums.slopes)
        by_sigma = cast(Statistic, self.log_sigma).mapped(Transformation(slopes[:, -1:]))
        return super()._predicted_sums(replace(sums, slopes=slopes[:, :-1])) + by_sigma

    def _outcome_covariance(self, size: np.ndarray, sums: Sums) -> Matrix:
        return diagonal(np.maximum(cast(np.ndarray, sums.products)[:, 0, 0], 0))

    def sampling_zeros(self, *args: object) -> None:
        """A normal model puts nothing at zero for want of seeing it."""


def of_function(
    linear: Predictions,
    function: Callable[[np.ndarray], ArrayLike],
    variance: float,
    log_sigma: Statistic,
) -> FunctionPredictions:
    fit = linear.fit
    grid = NormalGrid(function, np.sqrt(variance))
    values = grid.outcomes(linear.endog)
    probe = grid.outcomes(
        np.linspace(-1, 1, 999) * (np.ptp(linear.endog) + 8 * np.sqrt(variance))
        + linear.endog.mean()
    )

    def observed(groups: np.ndarray, size: int, *, on_counts: bool = False) -> Statistic:
        codes = np.full(len(fit.sample), -1)
        each = np.zeros(len(fit.sample))
        codes[fit.rows] = groups
        each[fit.rows] = values
        return fit.sample.total(indicator(codes, size, each), on_counts=on_counts)

    name = getattr(function, "__name__", "f").replace("<lambda>", "f")
    changes: dict[str, Any] = {
        "mean": ExpectedFunction(cast(IndexFunction, linear.mean), grid),
        "observed": observed,
        "outcome": f"{name}({linear.outcome})",
        "is_share": bool(np.isin(np.r_[values, probe], (0, 1)).all()),
        "log_sigma": log_sigma,
        "options": {"of": Function.of(function)},
    }
    return FunctionPredictions(
        **{f.name: getattr(linear, f.name) for f in fields(linear)} | changes
    )
