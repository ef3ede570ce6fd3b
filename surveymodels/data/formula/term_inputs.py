"""The columns that a formula term is given, each in the form that it has in the sample."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import date

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, check_spelling, locate, match, recode
from surveymodels.data.columns.numbers import LONG_INTEGER, exact_zeros, is_single
from surveymodels.data.columns.rounding import DOUBLE, matched_to, precision_of
from surveymodels.data.columns.table import Table
from surveymodels.data.formula.term_constants import TermConstants
from surveymodels.data.from_r.vectors import as_truths
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing, shown
from surveymodels.persistence.plain import Plain, index_from, plain_index
from surveymodels.typing import Label

_COMMON_ROWS = 3  # a label that fewer rows have may be a name, not a category
_MOSTLY = 0.5
_ANY_DAY = "2000-01-01"  # stands for the sample's dates, of which only the type matters
_ANY_TEXT = "(rare)"


@dataclass(frozen=True)
class TermInputs:
    """The types and levels of a term's columns in the sample, which any frame is then given.

    Numbers are given as doubles, which do not overflow, unless ``keeps_types`` is set.
    See "Formulas", docs/input.md.
    """

    columns: Sequence[Label] = ()
    levels: Mapping[Label, pd.Index] = field(default_factory=dict)  # of the columns of labels
    ordered: Mapping[Label, bool] = field(default_factory=dict)  # for each Categorical
    integers: Sequence[Label] = ()
    singles: Sequence[Label] = ()  # in which 0.1 equals a typed 0.1 only in single precision
    keeps_types: bool = False  # whether integers and singles are given as such
    constants: TermConstants = field(default_factory=TermConstants)

    @classmethod
    def of(cls, table: Table, columns: Sequence[Label]) -> TermInputs:
        """Note the form that some columns have in the sample."""
        dtypes = {name: table.column(name).dtype for name in columns}
        label_columns = [name for name in columns if table.kind(name) == "label"]
        return cls(
            columns,
            levels={name: table.labels(name).levels for name in label_columns},
            ordered={
                name: dtype.ordered
                for name, dtype in dtypes.items()
                if isinstance(dtype, pd.CategoricalDtype)
            },
            integers=[name for name, dtype in dtypes.items() if dtype.kind in "iu"],
            singles=[name for name, dtype in dtypes.items() if is_single(dtype)],
        )

    def plain(self, table: Table) -> Plain:
        """Return it without dates and rare labels, such as names, which tell of single rows.

        ``table`` is the sample. The categories of a Categorical stay, unless they are unordered
        and mostly rare.
        """
        is_common = {name: _is_common(table.labels(name)) for name in self.levels}
        ordered = {
            name: is_ordered
            for name, is_ordered in self.ordered.items()
            if is_ordered or is_common[name].mean() >= _MOSTLY
        }
        levels = {
            name: labels if name in ordered else _common_levels(labels, is_common[name])
            for name, labels in self.levels.items()
        }
        return {
            "levels": {name: plain_index(labels) for name, labels in levels.items()},
            "ordered": ordered,
            "integers": list(self.integers),
            "singles": list(self.singles),
            "keeps_types": self.keeps_types,
        }

    @classmethod
    def from_plain(cls, columns: Sequence[Label], plain: Plain) -> TermInputs:
        levels = {name: index_from(labels) for name, labels in plain["levels"].items()}
        types = plain["integers"], plain["singles"], plain["keeps_types"]
        return cls(columns, levels, plain["ordered"], *types)

    def largest_integer(self, table: Table) -> float:
        """Return the largest integer for which a double is the safer type, as it is not for ids."""
        sizes = (float(np.abs(table.numbers(name)).max()) for name in self.integers)
        return max((size for size in sizes if size < LONG_INTEGER), default=0)

    def check_like_sample(self, table: Table) -> None:
        """Catch a respelt level, which a comparison inside a term would silently miss."""
        for name in self.columns:
            if name not in self.levels:
                table.numbers(name)  # raises if the column is text
            elif self.levels[name].dtype.kind != "M":
                levels = table.labels(name).levels
                check_spelling(levels, self.levels[name], table.source, "the sample")

    def read(self, table: Table) -> dict[Label, pd.Series]:
        """Return the term's columns of a table, with their rows numbered by position."""
        columns = {}
        for name in self.columns:
            read_column = self._read_labels if name in self.levels else self._read_numbers
            columns[name] = read_column(table, name).rename(name)
        return columns

    def _read_numbers(self, table: Table, name: Label) -> pd.Series:
        """Return doubles or booleans; or, if ``keeps_types``, the sample's type where it fits."""
        values = self._as_compared(table, name)
        if self.keeps_types and name in self.singles:
            singles = values.astype(np.float32)
            return pd.Series(singles if np.array_equal(singles, values) else values)
        if self.keeps_types and name in self.integers and not (values % 1).any():
            is_long = np.abs(values).max(initial=0) >= LONG_INTEGER
            return pd.Series(table.column(name).tolist() if is_long else values.astype(np.int64))
        return as_truths(values) if table.kind(name) == "boolean" else pd.Series(values)

    def _as_compared(self, table: Table, name: Label) -> np.ndarray:
        """Return doubles that equal the term's constants and other columns if they do as typed."""
        values = exact_zeros(table.numbers(name))
        precision = precision_of(table.column(name).dtype)
        if precision != DOUBLE:
            for other in self.columns:
                dtype = table.column(other).dtype
                if dtype.kind == "f" and precision_of(dtype) == DOUBLE:
                    values = matched_to(values, precision, table.numbers(other))
        return self.constants.matched(values, precision)

    def _read_labels(self, table: Table, name: Label) -> pd.Series:
        """Return a Categorical with the sample's codes if the sample has one, else plain values."""
        labels = table.labels(name)
        sample_levels = self.levels[name]
        if self.ordered.get(name):
            remedy = "Merge it with a level that the sample has, or take the variable out."
            codes = match(labels, sample_levels, table.source, "the sample", remedy)
            return Labels(codes, sample_levels).to_series(ordered=True)
        if name in self.ordered:  # the sample's codes hold, and new levels come after them
            new_levels = labels.levels[locate(labels.levels, sample_levels) < 0]
            levels = sample_levels.append(new_levels)
            codes = recode(labels.codes, locate(labels.levels, levels))
            return Labels(codes, levels).to_series()
        try:
            return Labels(labels.codes, _times_like(labels.levels, sample_levels)).to_values()
        except (TypeError, ValueError) as error:
            raise SurveyError(
                f"{shown(name)} holds dates in the sample, but {listing(labels.levels, 3)} in "
                f"{table.source}. Give it the same type in both."
            ) from error


def _is_common(labels: Labels) -> np.ndarray:
    return np.bincount(labels.codes[labels.codes >= 0], minlength=labels.size) >= _COMMON_ROWS


def _common_levels(levels: pd.Index, is_common: np.ndarray) -> pd.Index:
    """Return the common labels; in place of dates, or of none, a made-up one of the same type."""
    if isinstance(levels, pd.DatetimeIndex):
        return pd.DatetimeIndex([_ANY_DAY], tz=levels.tz).as_unit(levels.unit)
    if isinstance(levels, pd.PeriodIndex):
        return pd.PeriodIndex([_ANY_DAY], freq=levels.freq)
    if len(levels) and type(levels[0]) is date:
        return pd.Index([date.fromisoformat(_ANY_DAY)])
    if len(levels) and isinstance(levels[0], str) and not is_common.any():
        return pd.Index([_ANY_TEXT])
    return levels[is_common]


def _times_like(levels: pd.Index, sample_levels: pd.Index) -> pd.Index:
    """Return dates and periods in the sample's form, which a file or Dask may have changed."""
    if levels.empty or sample_levels.empty:
        return levels
    if isinstance(sample_levels[0], str):
        return levels.astype(str) if isinstance(levels[0], date) else levels
    if isinstance(sample_levels, pd.PeriodIndex):
        is_text = isinstance(levels[0], str)
        return pd.PeriodIndex(levels, freq=sample_levels.freq) if is_text else levels
    if not isinstance(sample_levels[0], date):
        return levels

    if isinstance(levels[0], str):  # any other spelling could be read in two ways
        has_zone = bool(getattr(sample_levels, "tz", None))
        levels = pd.to_datetime(levels, format="ISO8601", utc=has_zone)
    elif not isinstance(levels[0], date):
        raise TypeError(levels[0])

    if type(sample_levels[0]) is date:  # days, and not their subclass of timestamps
        return levels if type(levels[0]) is date else pd.Index(pd.DatetimeIndex(levels).date)
    if not isinstance(sample_levels, pd.DatetimeIndex):
        return levels
    # The same instant must have the same hour, and the same number under astype(int).
    times = pd.DatetimeIndex(levels).as_unit(sample_levels.unit)
    return times.tz_convert(sample_levels.tz) if sample_levels.tz and times.tz else times
