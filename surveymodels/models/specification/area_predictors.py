"""Model matrices whose last column is the number of each row's area."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import check_spelling, locate
from surveymodels.data.columns.table import Table
from surveymodels.data.formula.predictors import Predictors
from surveymodels.design.variance.statistic import Statistic
from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.areas.mean import AreaMean, RowsWithArea
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_totals import fitted_rows
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.linalg.matrices import RowSource
from surveymodels.persistence.plain import Plain, plain_index
from surveymodels.typing import Label


class AreaPredictors(Predictors):
    """Numbers each row's area as ``areas`` lists it; all others share the next number."""

    def __init__(self, fixed: Predictors, areas: pd.Index) -> None:
        super().__init__(fixed.factors)
        self.blocks = fixed.blocks
        self.names = fixed.names
        self.terms = fixed.terms
        self.sample_rows = fixed.sample_rows
        self.fixed = fixed
        self.areas = areas

    @property
    def columns(self) -> list[Label]:
        return list(dict.fromkeys([*self.fixed.columns, self.areas.name]))

    def encode(self, table: Table) -> RowsWithArea:  # type: ignore[override]
        return self.with_areas(self.fixed.encode(table), table)

    def with_areas(self, x: RowSource, table: Table) -> RowsWithArea:
        """Follow each row of the fixed effects' matrix with the number of its area."""
        return RowsWithArea(x, self._area_numbers(table))

    def plain(self) -> Plain:
        return self.fixed.plain() | {"areas": plain_index(self.areas)}

    def without_rows(self) -> AreaPredictors:
        return type(self)(self.fixed.without_rows(), self.areas)

    def for_table(self, table: Table) -> AreaPredictors:
        """Return what encodes these new rows, which may name no area."""
        if self.areas.name in table.frame.columns:
            return self
        return UnknownAreaPredictors(self.fixed, self.areas)

    def row_statistic(
        self, fit: Fit, function: RowFunction, x: RowSource, table: Table | None
    ) -> Statistic:
        """Return a function at each row, with an effect of its own for each unsampled area."""
        if table is None or self.areas.name not in table.frame.columns:
            return fitted_rows(fit, function, x)
        labels = table.labels(self.areas.name).observed()
        numbers = locate(labels.levels, self.areas)
        unsampled = labels.levels[numbers < 0]
        numbers[numbers < 0] = len(self.areas) + np.arange(len(unsampled))
        return fitted_rows(
            cast(AreaFit, fit).with_unsampled(unsampled),
            cast(AreaMean, function).with_unsampled(len(unsampled)),
            RowsWithArea(x[:][:, :-1], numbers[labels.codes]),
        )

    def _area_numbers(self, table: Table) -> np.ndarray:
        labels = table.complete_groups(self.areas.name, "area", "Give every unit its area.")
        numbers = locate(labels.levels, self.areas)
        check_spelling(labels.levels[numbers < 0], self.areas, table.source, "the sample")
        numbers[numbers < 0] = len(self.areas)
        return numbers[labels.codes]


class UnknownAreaPredictors(AreaPredictors):
    """For rows that name no area, which are predicted as in one with no sample."""

    @property
    def columns(self) -> list[Label]:
        return self.fixed.columns

    def _area_numbers(self, table: Table) -> np.ndarray:
        return np.full(len(table), len(self.areas))
