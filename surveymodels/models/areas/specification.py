"""What ``(1 | area)`` adds to a specification."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Self, cast

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.data.columns.labels import Labels
from surveymodels.data.columns.table import Table
from surveymodels.data.definitions import Variable
from surveymodels.data.formula.predictors import Predictors
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import NotInModelError
from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.areas.fitter import AreaFitter
from surveymodels.fitting.areas.mean import AreaMean, RowsWithArea
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.linalg.matrices import RowSource
from surveymodels.models.areas.assisting_model import AreaAssistingModel
from surveymodels.models.specification.area_predictors import AreaPredictors
from surveymodels.models.specification.recast import recast
from surveymodels.models.specification.specification import Specification


@dataclass(frozen=True, kw_only=True)
class AreaSpecification(Specification):
    """``equation`` and ``mean`` are those of the fixed effects, until :meth:`given` has a fit."""

    areas: Labels  # of the rows used
    loadings: np.ndarray  # linear predictors by area effects
    has_dispersion: bool  # whether a residual variance is estimated

    @classmethod
    def of(
        cls, fixed: Specification, loadings: np.ndarray, *, has_dispersion: bool = False
    ) -> Self:
        """Add the effects of the areas that the formula has named."""
        areas = cast(Labels, fixed.frame.areas)
        return recast(
            fixed,
            cls,
            options={**fixed.options, "area": Variable(areas.name)},
            areas=areas,
            loadings=loadings,
            has_dispersion=has_dispersion,
        )

    def _fitter(self) -> AreaFitter:
        return AreaFitter(self.weighted_equation, self.areas, self.loadings, self.has_dispersion)

    def fit(self, start: ArrayLike | None, maxiter: int, tol: float | None) -> AreaFit:
        working = None if start is None else self.working(start)
        return self._fitter().fit(working, maxiter, tol)

    def stored_fit(self, params: np.ndarray, converged: bool, iterations: int) -> AreaFit:
        return self._fitter().stored_fit(params, converged, iterations)

    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        raise NotInModelError("With an area effect, rows have no likelihood of their own.")

    def given(self, fit: AreaFit) -> Self:
        """Return the specification whose mean averages over the fit's posterior of each area."""
        frame = replace(
            self.frame,
            x=RowsWithArea(self.frame.x, self.areas.codes),
            predictors=AreaPredictors(self.frame.predictors, self.areas.levels),
        )
        mean = partial(AreaMean.of, cast(IndexFunction, self.mean), fit)
        return replace(self, frame=frame, build_mean=mean)

    def encoder_for(self, table: Table) -> Predictors:
        return cast(AreaPredictors, self.frame.predictors).for_table(table)

    def row_statistic(
        self, fit: Fit, function: RowFunction, x: RowSource, table: Table | None
    ) -> Statistic:
        return cast(AreaPredictors, self.frame.predictors).row_statistic(fit, function, x, table)

    def assisting_model(self, fit: Fit) -> AreaAssistingModel:
        return recast(super().assisting_model(fit), AreaAssistingModel)
