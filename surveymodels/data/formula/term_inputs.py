"""The columns that a formula term is given, each in the form that it has in the sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, check_spelling, locate, match, recode
from surveymodels.data.columns.numbers import LONG_INTEGER, exact_zeros, is_single
from surveymodels.data.columns.table import Table
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing, shown
from surveymodels.typing import Label


@dataclass(frozen=True)
class TermInputs:
    columns: Sequence[Label] = ()
    levels: Mapping[Label, pd.Index] = field(default_factory=dict)  # of the columns of labels
    ordered: Mapping[Label, bool] = field(default_factory=dict)  # for each Categorical
    integers: Sequence[Label] = ()  # and the other columns that double precision can change
    whole: bool = False  # whether those are given in their own type, or as doubles
    singles: Sequence[Label] = ()  # in which 0.1 equals a typed 0.1 only in single precision

    @classmethod
    def of(cls, table: Table, columns: Sequence[Label]) -> TermInputs:
        dtypes = {name: table.column(name).dtype for name in columns}
        singles = [name for name, dtype in dtypes.items() if is_single(dtype)]
        return cls(
            columns,
            {name: table.labels(name).levels for name in columns if table.kind(name) == "label"},
            {name: d.ordered for name, d in dtypes.items() if isinstance(d, pd.CategoricalDtype)},
            [name for name, dtype in dtypes.items() if dtype.kind in "iu" or name in singles],
            singles=singles,
        )

    def largest(self, table: Table) -> float:
        """Return the largest integer for which a double is the safer type, as it is not for ids."""
        integers = [name for name in self.integers if name not in self.singles]
        sizes = (float(np.abs(table.numbers(name)).max()) for name in integers)
        return max((size for size in sizes if size < LONG_INTEGER), default=0)

    def check_like_sample(self, table: Table) -> None:
        """Catch a respelt level, which a comparison inside a term would silently miss."""
        for name in self.columns:
            if name not in self.levels:
                table.numbers(name)
            elif self.levels[name].dtype.kind != "M":
                levels = table.labels(name).levels
                check_spelling(levels, self.levels[name], table.source, "the sample")

    def read(self, table: Table) -> dict[Label, pd.Series]:
        return {name: self._column(table, name).rename(name) for name in self.columns}

    def _column(self, table: Table, name: Label) -> pd.Series:
        if name not in self.levels:
            values = exact_zeros(table.numbers(name))
            if self.whole and name in self.singles:
                narrow = values.astype(np.float32)
                return pd.Series(narrow if np.array_equal(narrow, values) else values)
            if self.whole and name in self.integers and not (values % 1).any():
                is_long = np.abs(values).max(initial=0) >= LONG_INTEGER
                return pd.Series(
                    table.column(name).tolist() if is_long else values.astype(np.int64)
                )
            return pd.Series(values == 1 if table.kind(name) == "boolean" else values)
        labels = table.labels(name)
        known = self.levels[name]
        if self.ordered.get(name):
            remedy = "Merge it with a level that the sample has, or take the variable out."
            codes = match(labels, known, table.source, "the sample", remedy)
            return Labels(codes, known).to_series(ordered=True)
        if name in self.ordered:  # the sample's codes hold, and new levels come after them
            levels = known.append(labels.levels[locate(labels.levels, known) < 0])
            return Labels(recode(labels.codes, locate(labels.levels, levels)), levels).to_series()
        try:
            return Labels(labels.codes, _times_like(labels.levels, known)).to_values()
        except (TypeError, ValueError) as error:
            raise SurveyError(
                f"{shown(name)} holds dates in the sample, but {listing(labels.levels, 3)} in "
                f"{table.source}. Give it the same type in both."
            ) from error


def _times_like(levels: pd.Index, known: pd.Index) -> pd.Index:
    """Return dates and periods in the sample's form, which a file or Dask may have changed."""
    if levels.empty or known.empty:
        return levels
    if isinstance(known[0], str):
        return levels.astype(str) if isinstance(levels[0], date) else levels
    if isinstance(known, pd.PeriodIndex):
        return pd.PeriodIndex(levels, freq=known.freq) if isinstance(levels[0], str) else levels
    if not isinstance(known[0], date):
        return levels
    if isinstance(levels[0], str):  # any other spelling could be read in two ways
        levels = pd.to_datetime(levels, format="ISO8601", utc=bool(getattr(known, "tz", None)))
    elif not isinstance(levels[0], date):
        raise TypeError(levels[0])
    if type(known[0]) is date:
        return levels if type(levels[0]) is date else pd.Index(pd.DatetimeIndex(levels).date)
    if not isinstance(known, pd.DatetimeIndex):
        return levels
    # The same instant must have the same hour, and the same number under astype(int).
    times = pd.DatetimeIndex(levels).as_unit(known.unit)
    return times.tz_convert(known.tz) if known.tz and times.tz else times
