"""A user's frame, read column by column, with each key factorized once."""

from __future__ import annotations

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from surveymodels.data.columns.frames import as_frame, as_values, needs_unwrapping, unwrapped
from surveymodels.data.columns.labels import Labels, crossed, factorize, warn_of_lookalikes
from surveymodels.data.columns.numbers import (
    ColumnKind,
    check_not_numbers,
    exact_zeros,
    kind_of,
    to_numbers,
    warn_if_partly_labelled,
)
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import counted, listing, nearest, shown
from surveymodels.typing import Column, Columns, Label

__all__ = ["Table", "as_frame", "no_such_column"]

_QUOTED_ROWS = 5  # in a message about faulty rows


def no_such_column(name: object, columns: Sequence[Label], source: str) -> SurveyError:
    """Return the error for an unknown column, with the likely cause."""
    names = [str(column) for column in columns]
    hint = nearest(name, columns)
    is_unsplit = False
    for separator in (";", "\t", "|", ","):
        if any(str(name) in column and column.count(separator) > 1 for column in names):
            hint = f"The header was not split: read the file with sep={separator!r}."
            is_unsplit = True
    n_unnamed = sum(column.startswith("Unnamed: ") for column in names)
    if len(names) == 1 and not is_unsplit:
        hint += " The frame has one column: check sep= and skiprows= where the file is read."
    elif names and n_unnamed >= len(names) / 2:
        hint = "Most columns have no name: check skiprows=, header= and encoding= for the file."
    return SurveyError(f"There is no column {shown(name)} in {source}. {hint}")


class Table:
    """Checked access to the columns of a frame that nobody changes.

    A ``column`` is a name, or an array with a value for each row. Messages call the frame
    ``source`` and an array ``role``, and end with ``remedy``. ``keep`` is a mask of rows.
    See "Columns", docs/input.md.
    """

    def __init__(
        self, frame: pd.DataFrame, source: str = "the data", is_part: bool = False
    ) -> None:
        self.frame = frame
        self.source = source
        self.is_part = is_part  # of a source that is never in memory as a whole
        self._labels: dict[Hashable, Labels] = {}
        self._unwrapped: dict[Hashable, pd.Series] = {}

    def __len__(self) -> int:
        return len(self.frame)

    def with_columns(self, columns: Mapping[Any, Column]) -> Table:
        """Return a table with some columns added or replaced."""
        # Joined at once, since pandas warns of inserting into a frame with many columns.
        arrays = {name: getattr(values, "array", values) for name, values in columns.items()}
        kept = self.frame.drop(columns=list(columns), errors="ignore")
        table = Table(pd.concat([kept, pd.DataFrame(arrays, kept.index)], axis=1), self.source)
        table._labels = {
            name: labels for name, labels in self._labels.items() if name not in columns
        }
        return table

    def select(self, names: Sequence[Hashable], rows: np.ndarray) -> Table:
        """Return some rows of some columns; the table itself, uncopied, if those are all rows."""
        if len(rows) == len(self) and (rows[1:] > rows[:-1]).all():
            return self
        frame = pd.DataFrame({name: self.column(name).array[rows] for name in names})
        frame = frame.reindex(range(len(rows))).set_axis(self.frame.index[rows])
        table = Table(frame, self.source, self.is_part)
        table._labels = {
            name: labels.take(rows) for name, labels in self._labels.items() if name in names
        }
        return table

    def column(self, column: Column, role: str = "values") -> pd.Series:
        """Return a named column, or an array as a column called ``role``."""
        if types.is_scalar(column) or column is None:
            return self._named_column(cast(Hashable, column))
        return self._array_column(column, role)

    def _named_column(self, name: Hashable) -> pd.Series:
        """Return the frame's one column of that name, in a type of pandas' own."""
        if name not in self.frame.columns:
            raise no_such_column(name, list(self.frame.columns), self.source)
        series = self.frame[name]
        if series.ndim > 1:
            raise SurveyError(f"Two columns of {self.source} are called {name!r}. Rename one.")
        if not needs_unwrapping(series):
            return series
        if name not in self._unwrapped:
            self._unwrapped[name] = unwrapped(series)
        return self._unwrapped[name]

    def _array_column(self, column: Column, role: str) -> pd.Series:
        """Return an array or a Series as a column with this table's index."""
        shape = np.shape(cast(ArrayLike, column))
        if shape != (len(self),):
            raise SurveyError(
                f"{role} must be a column name or {len(self):,} values, one a row; "
                f"its shape is {shape}."
            )
        if isinstance(column, pd.Series):
            series = column
        else:
            series = pd.Series(as_values(column), index=self.frame.index, name=role)
        name = role if series.name is None else series.name
        return unwrapped(self.aligned(series, role).rename(name))

    def aligned(self, values: pd.Series | pd.DataFrame, role: str) -> pd.Series | pd.DataFrame:
        """Put the rows of a Series or frame in this table's order."""
        index = self.frame.index
        if values.index.equals(index):
            return values
        if index.is_unique and values.index.is_unique and index.isin(values.index).all():
            return values.reindex(index)
        raise SurveyError(
            f"The index of {role} is not that of {self.source}. Align it, or pass .to_numpy() "
            "to match rows by position."
        )

    def column_list(self, columns: Columns) -> list[Any]:
        """Read an argument that is None, one column, or a list of columns."""
        if columns is None:
            return []
        if not isinstance(columns, list | tuple):
            return [columns]
        are_values = len(columns) == len(self) and all(map(types.is_scalar, columns))
        if are_values and not all(name in self.frame.columns for name in columns):
            return [columns]
        return list(columns)

    def kind(self, column: Column) -> ColumnKind:
        return kind_of(self.column(column))

    def labels(self, column: Column, role: str = "values") -> Labels:
        """Return a column as codes into its levels, which are remembered if it has a name."""
        if not types.is_scalar(column):
            return factorize(self.column(column, role))
        name = cast(Hashable, column)
        if name not in self._labels:
            self._labels[name] = factorize(self.column(name))
        return self._labels[name]

    def classes(self, column: Column, role: str = "values") -> Labels:
        """As :meth:`labels`, with checks that the text or categories are meant as classes."""
        labels = self.labels(column, role)
        if isinstance(self.column(column, role).dtype, pd.CategoricalDtype):
            warn_if_partly_labelled(labels.levels)
        else:
            check_not_numbers(labels.levels, len(self))
        warn_of_lookalikes(labels.levels)
        return labels

    def groups(self, columns: Columns, role: str, keep: np.ndarray | None = None) -> Labels:
        """Cross columns over the rows in ``keep``; no column gives a single group."""
        variables = [self.labels(column, role) for column in self.column_list(columns)]
        names = [labels.name for labels in variables]
        if len(set(names)) < len(names) and role not in names:
            raise SurveyError(f"{role} names a column twice: {listing(names)}. List each once.")
        for labels in variables:
            warn_of_lookalikes(labels.levels)

        if not variables:
            variables = [Labels(np.zeros(len(self), dtype=np.intp), pd.Index(["all"]))]
        if keep is not None:
            variables = [labels.where(keep) for labels in variables]
        return crossed(variables)

    def complete_groups(
        self, columns: Columns, role: str, remedy: str, keep: np.ndarray | None = None
    ) -> Labels:
        """As :meth:`groups`, where a missing value is an error."""
        for column in self.column_list(columns):
            labels = self.labels(column, role)
            missing = labels.codes < 0
            if keep is not None:
                missing = missing & keep
            self.refuse(missing, labels.name, "missing", remedy)
        return self.groups(columns, role, keep)

    def numbers(self, column: Column, role: str = "values") -> np.ndarray:
        """Return a column as doubles, with NaN for missing. Text is an error."""
        return to_numbers(self.column(column, role))

    def finite(
        self, column: Column, role: str, remedy: str, keep: np.ndarray | None = None
    ) -> np.ndarray:
        """Return numbers that are finite in ``keep``, with zero elsewhere."""
        series = self.column(column, role)
        values = to_numbers(series) if keep is None else np.where(keep, to_numbers(series), 0)
        if not np.isfinite(values).all():
            self.refuse(np.isnan(values), series.name, "missing", remedy)
            self.refuse(np.isinf(values), series.name, "infinite", remedy)
        return exact_zeros(values)

    def missing(self, column: Column) -> np.ndarray:
        """Return the mask of the rows in which a column is missing or blank."""
        if self.kind(column) == "label":
            return self.labels(column).codes < 0
        return np.isnan(self.numbers(column))

    def refuse(
        self,
        bad: np.ndarray,
        name: object,
        fault: str,
        remedy: str,
        values: np.ndarray | None = None,
    ) -> None:
        """Raise if any row is ``bad``, naming the column and the first rows."""
        if bad.any():
            rows = np.flatnonzero(bad)
            first = rows[:_QUOTED_ROWS]
            detail = "" if values is None else f"; values {listing(values[first])}"
            raise SurveyError(
                f"{shown(name)} is {fault} in {counted(len(rows), 'row')} of {self.source} "
                f"(first at index {listing(self.frame.index[first])}{detail}). {remedy}"
            )
