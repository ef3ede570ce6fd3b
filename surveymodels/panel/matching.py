"""From a long frame to the matched samples: units with positive values in adjacent periods."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from surveymodels.data.columns.labels import Labels, combine_codes
from surveymodels.data.columns.table import Table
from surveymodels.design.base import read_weights
from surveymodels.panel.periods import NEEDED_IN_EVERY_ROW, read_periods
from surveymodels.typing import Column, Columns


@dataclass(frozen=True)
class MatchedSamples:
    """One entry for each link of each unit, sorted by cell and period."""

    units: Labels
    cells: Labels
    periods: Labels  # the later of the two
    previous: np.ndarray  # the value in the earlier period
    current: np.ndarray
    weights: np.ndarray

    def boundaries(self) -> np.ndarray:
        """Return where each link starts, by cell and then period, and where the last ends."""
        links = self.cells.codes * self.periods.size + self.periods.codes
        sizes = np.bincount(links, minlength=self.cells.size * self.periods.size)
        return np.r_[0, np.cumsum(sizes)]


@dataclass(frozen=True)
class PanelRows:
    """The user's panel, checked and coded: one entry for each unit and period that has a row."""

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
        """Read the columns that :func:`link_relative` names. Stored files hold these keywords."""
        units = table.complete_groups(unit, "unit", NEEDED_IN_EVERY_ROW)
        periods = read_periods(table, period, by_value)
        pairs = combine_codes([units.codes, periods.codes], [units.size, periods.size])
        is_duplicated = np.bincount(pairs.codes)[pairs.codes] > 1
        remedy = "Keep one row for each; if ids repeat between cells, pass unit=[cell, id]."
        table.refuse(is_duplicated, (unit, period), "duplicated", remedy)

        remedy = "Correct it, or set it missing."
        values = table.finite(value, "value", remedy, ~table.missing(value))
        table.refuse(values < 0, table.column(value).name, "negative", remedy, values)

        cells = table.complete_groups(cell, "cell", NEEDED_IN_EVERY_ROW)
        return cls(units, cells, periods, values, read_weights(table, weights, "weights"))

    def matched(self) -> MatchedSamples:
        """Pair each unit's adjacent periods. A link takes the later one's cell and weight."""
        by_unit = np.lexsort((self.periods.codes, self.units.codes))
        earlier = by_unit[:-1]
        later = by_unit[1:]
        is_same_unit = np.diff(self.units.codes[by_unit]) == 0
        is_adjacent = np.diff(self.periods.codes[by_unit]) == 1
        reports_both = (self.values[earlier] > 0) & (self.values[later] > 0)
        is_matched = is_same_unit & is_adjacent & reports_both & (self.weights[later] > 0)
        earlier = earlier[is_matched]
        later = later[is_matched]

        by_link = np.lexsort((self.periods.codes[later], self.cells.codes[later]))
        earlier = earlier[by_link]
        later = later[by_link]
        return MatchedSamples(
            units=self.units.take(later),
            cells=self.cells.take(later),
            periods=self.periods.take(later),
            previous=self.values[earlier],
            current=self.values[later],
            weights=self.weights[later],
        )
