"""Model matrices whose last column is the number of each row's area."""

from __future__ import annotations

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import check_spelling, locate
from surveymodels.data.columns.table import Table
from surveymodels.data.formula.predictors import Predictors
from surveymodels.fitting.areas.mean import RowsWithArea
from surveymodels.typing import Label


class AreaPredictors(Predictors):
    """Numbers each row's area as ``areas`` lists it; all others share the next number."""

    def __init__(self, fixed: Predictors, areas: pd.Index) -> None:
        super().__init__(fixed.factors)
        self.blocks = fixed.blocks
        self.names = fixed.names
        self.terms = fixed.terms
        self.fixed = fixed
        self.areas = areas

    @property
    def columns(self) -> list[Label]:
        return list(dict.fromkeys([*self.fixed.columns, self.areas.name]))

    def encode(self, table: Table) -> RowsWithArea:  # type: ignore[override]
        numbers = self._area_numbers(table)
        return RowsWithArea(self.fixed.encode(table), numbers)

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
