"""From a long frame to the units that report positive values in two adjacent periods."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from surveymodels.data.labels import Labels, combine_codes
from surveymodels.data.table import Table
from surveymodels.design.base import read_weights
from surveymodels.errors import SurveyError, listing, shown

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
        cls, table: Table, unit: Any, period: Any, value: Any, weights: Any, cell: Any
    ) -> "PanelRows":
        units, periods = (
            table.complete_groups(c, r, _FILL_IN) for c, r in ((unit, "unit"), (period, "period"))
        )
        _check_spacing(table, period, periods.levels)
        pairs = combine_codes([units.codes, periods.codes], [units.size, periods.size])
        remedy = "Keep one row for each; if ids repeat between cells, pass unit=[cell, id]."
        table.refuse(
            np.bincount(pairs.codes)[pairs.codes] > 1, (unit, period), "duplicated", remedy
        )
        remedy = "Correct it, or set it missing."
        values, name = (
            table.finite(value, "value", remedy, ~table.missing(value)),
            table.column(value).name,
        )
        table.refuse(values < 0, name, "negative", remedy, values)
        cells = table.complete_groups(cell, "cell", _FILL_IN)
        return cls(units, cells, periods, values, read_weights(table, weights, "weights"))

    def matched(self) -> Matched:
        """A link takes the cell and the weight of its later period."""
        order = np.lexsort((self.periods.codes, self.units.codes))
        earlier, later = order[:-1], order[1:]
        linked = (np.diff(self.units.codes[order]) == 0) & (np.diff(self.periods.codes[order]) == 1)
        linked &= (self.values[earlier] > 0) & (self.values[later] > 0) & (self.weights[later] > 0)
        earlier, later = earlier[linked], later[linked]
        ranked = np.lexsort((self.periods.codes[later], self.cells.codes[later]))
        earlier, later = earlier[ranked], later[ranked]
        units, cells, periods = (key.take(later) for key in (self.units, self.cells, self.periods))
        return Matched(
            units, cells, periods, self.values[earlier], self.values[later], self.weights[later]
        )


def _check_spacing(table: Table, period: Any, levels: pd.Index) -> None:
    """A period with no rows at all would otherwise be bridged as if it were one step."""
    name = shown(levels.name)
    if len(levels) < 2 or levels.nlevels > 1:
        raise SurveyError("period must be one column with at least two values.")
    if isinstance(table.column(period).dtype, pd.CategoricalDtype):
        steps = np.diff(table.labels(period).levels.get_indexer(levels))
    else:
        steps = _steps(levels)
    gaps = np.flatnonzero(~np.isclose(steps, steps.min()))
    if gaps.size:
        raise SurveyError(
            f"The periods in {name} are not evenly spaced: {shown(levels[gaps[0]])} is followed by "
            f"{shown(levels[gaps[0] + 1])}. Add the missing rows; if none is missing, make the "
            "column a pandas Period or Categorical."
        )


def _steps(levels: pd.Index) -> np.ndarray:
    if isinstance(levels[0], str):
        if not all(re.fullmatch(r"\d{4}(-\d\d(-\d\d)?|Q[1-4])?", text) for text in levels):
            raise SurveyError(
                f"The periods {listing(levels)} are text, whose order is not known. Make "
                f"{shown(levels.name)} a number, a date, or a Categorical in time order."
            )
        levels = pd.DatetimeIndex([pd.Period(text).start_time for text in levels])
    if isinstance(levels, pd.PeriodIndex):
        return np.diff(levels.asi8)
    if levels.dtype.kind in "iuf":
        return np.diff(levels.to_numpy())
    dates = pd.DatetimeIndex(levels).tz_localize(None)
    months = np.diff(12 * dates.year + dates.month)
    return months if months.all() else np.diff(dates.to_numpy()) / np.timedelta64(1, "D")
