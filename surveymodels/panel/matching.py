"""From a long frame to the units that report positive values in two adjacent periods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from surveymodels.data.columns.labels import Labels, combine_codes
from surveymodels.data.columns.table import Table
from surveymodels.design.base import read_weights
from surveymodels.panel.periods import read_periods
from surveymodels.typing import Column, Columns

_FILL_IN = "Every row of the panel needs one."


@dataclass(frozen=True)
class Matched:
    """One entry for each link of each unit, sorted by cell and period."""

    units: Labels
    cells: Labels
    periods: Labels  # the later of the two
    before: np.ndarray
    after: np.ndarray
    weights: np.ndarray


@dataclass(frozen=True)
class PanelRows:
    units: Labels
    cells: Labels
    periods: Labels
    values: np.ndarray  # zero where there is no report
    weights: np.ndarray

    @classmethod
    def read(
        cls,
        table: Table,
        unit: Columns,
        period: Column,
        value: Column,
        weights: Column,
        cell: Columns | None,
        by_value: bool = False,  # results stored without it keep their order of periods
    ) -> PanelRows:
        units = table.complete_groups(unit, "unit", _FILL_IN)
        periods = read_periods(table, period, by_value)
        pairs = combine_codes([units.codes, periods.codes], [units.size, periods.size])
        remedy = "Keep one row for each; if ids repeat between cells, pass unit=[cell, id]."
        table.refuse(
            np.bincount(pairs.codes)[pairs.codes] > 1, (unit, period), "duplicated", remedy
        )
        remedy = "Correct it, or set it missing."
        values = table.finite(value, "value", remedy, ~table.missing(value))
        name = table.column(value).name
        table.refuse(values < 0, name, "negative", remedy, values)
        cells = table.complete_groups(cell, "cell", _FILL_IN)
        return cls(units, cells, periods, values, read_weights(table, weights, "weights"))

    def matched(self) -> Matched:
        """A link takes the cell and the weight of its later period."""
        order = np.lexsort((self.periods.codes, self.units.codes))
        earlier = order[:-1]
        later = order[1:]
        linked = (np.diff(self.units.codes[order]) == 0) & (np.diff(self.periods.codes[order]) == 1)
        linked &= (self.values[earlier] > 0) & (self.values[later] > 0) & (self.weights[later] > 0)
        earlier = earlier[linked]
        later = later[linked]
        ranked = np.lexsort((self.periods.codes[later], self.cells.codes[later]))
        earlier = earlier[ranked]
        later = later[ranked]
        units, cells, periods = (key.take(later) for key in (self.units, self.cells, self.periods))
        return Matched(
            units, cells, periods, self.values[earlier], self.values[later], self.weights[later]
        )
