"""Predicting the total of any function of a normal outcome, as in poverty mapping."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from surveymodels.data.definitions import Function
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.estimation.assisted.model import AssistingModel, OutcomeRange
from surveymodels.fitting.areas.area_errors import AreaErrors
from surveymodels.fitting.fitted_values import Sums
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.normal_expectation import ExpectedFunction, NormalGrid
from surveymodels.fitting.row_by_row import acts_row_by_row
from surveymodels.linalg.matrices import Matrix, diagonal, indicator
from surveymodels.models.specification.recast import recast
from surveymodels.persistence.later_refusals import refuse_unless_loading

# A function is tried at these many points, which reach this many standard deviations beyond the
# range of the outcomes. It counts as an indicator if it gives only 0 and 1 there.
_PROBE_POINTS = 999
_PROBE_REACH = 8
# A function has levelled off if the middle half of those points gives this share of its most.
_LEVELLED_OFF = 0.9
_NEAR_ONE = 0.1  # one that passes this but never 1, as a poverty gap does, is taken for a share


@dataclass(frozen=True, kw_only=True)
class FunctionModel(AssistingModel):
    """``mean`` is an ExpectedFunction, whose last slope is that in ``log_sigma``.

    See "Functions of a normal outcome", docs/formulas.md.
    """

    log_sigma: Statistic

    def predicted_sums(self, sums: Sums) -> Statistic:
        slopes = sparse.csr_array(sums.slopes)
        by_sigma = self.log_sigma.mapped(Transformation(slopes[:, -1:]))
        return super().predicted_sums(replace(sums, slopes=slopes[:, :-1])) + by_sigma

    def area_errors(self, sums: Sums) -> AreaErrors:
        return super().area_errors(replace(sums, slopes=sparse.csr_array(sums.slopes)[:, :-1]))

    def outcome_covariance(self, sizes: np.ndarray, sums: Sums) -> Matrix:
        """Return the summed variances of the function, which it keeps as its ``products``."""
        return diagonal(np.maximum(cast(np.ndarray, sums.products)[:, 0, 0], 0))

    def sampling_zeros(self, *args: object) -> None:
        """Return none, as a normal model puts nothing at zero for want of seeing it."""


def model_of_function(
    linear: AssistingModel,
    function: Callable[[np.ndarray], ArrayLike],
    variance: float,
    log_sigma: Statistic,
) -> FunctionModel:
    """Return the model of a function of an outcome that is normal with this variance."""
    fit = linear.fit
    sigma = np.sqrt(variance)
    grid = NormalGrid(function, sigma)
    observed = grid.outcomes(linear.endog)
    reach = np.ptp(linear.endog) + _PROBE_REACH * sigma
    probe = np.linspace(-1, 1, _PROBE_POINTS) * reach + linear.endog.mean()
    probed = grid.outcomes(probe)
    if not acts_row_by_row(grid.outcomes, probe):
        refuse_unless_loading(
            "of= gives an outcome a value that depends on the other outcomes, as through their "
            "median, but it is integrated over one outcome at a time. Work out such a number "
            "first, as with sv.quantile(design, y, 0.5).estimate.item(), and use that in of=."
        )

    def outcome_total(groups: np.ndarray, size: int, *, on_counts: bool = False) -> Statistic:
        values = np.zeros(len(fit.sample))
        values[fit.rows] = observed
        columns = indicator(fit.in_design_rows(groups), size, values)
        return fit.sample.total(columns, on_counts=on_counts)

    name = getattr(function, "__name__", "f").replace("<lambda>", "f")
    return recast(
        linear,
        FunctionModel,
        mean=ExpectedFunction(cast(IndexFunction, linear.mean), grid),
        outcome_total=outcome_total,
        outcome=f"{name}({linear.outcome})",
        is_share=bool(np.isin(np.r_[observed, probed], (0, 1)).all()),
        log_sigma=log_sigma,
        options={"of": Function.of(function)},
        known_range=_range_of(observed, probed),
    )


def _range_of(observed: np.ndarray, probed: np.ndarray) -> OutcomeRange:
    """Return a function's range, from its values in the sample and at the probe's points."""
    values = np.r_[observed, probed]
    if values.min() < 0:
        return OutcomeRange()
    is_whole = bool((values % 1 == 0).all())
    most = float(values.max())
    if most <= 1 and (is_whole or most > _NEAR_ONE):
        return OutcomeRange("probit", 1, is_whole)
    quarter = len(probed) // 4
    if probed[quarter:-quarter].max() >= _LEVELLED_OFF * most:
        return OutcomeRange("probit", most, is_whole)
    return OutcomeRange("log", np.inf, is_whole)
