"""Columns in the form in which a condition reads them."""

from __future__ import annotations

from datetime import date
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types

from surveymodels.data.columns.labels import Labels
from surveymodels.data.columns.numbers import LONG_INTEGER, SAS_ZERO, kind_of
from surveymodels.data.columns.rounding import DOUBLE, as_typed, precision_of
from surveymodels.data.columns.table import Table
from surveymodels.errors import SurveyError
from surveymodels.typing import Column, Label


def read_column(table: Table, name: Label) -> tuple[pd.Series, np.ndarray]:
    """Return a column as every other part of the package reads it, and where it is missing."""
    column = table.column(name)
    kind = table.kind(name)
    if kind == "label":
        return _read_labels(table, name, column)
    values = table.numbers(name)
    if kind == "boolean":
        return pd.Series(values == 1), np.isnan(values)
    return _in_comparable_type(column, values), np.isnan(values)


def _read_labels(table: Table, name: Label, column: pd.Series) -> tuple[pd.Series, np.ndarray]:
    """Return a column's tidied labels, and where they are missing."""
    try:
        labels = table.labels(name)
    except SurveyError:  # lists, or text among numbers: a condition is the way to set those aside
        return column, column.isna().to_numpy()
    if labels.size and type(labels.levels[0]) is date:
        labels = Labels(labels.codes, pd.DatetimeIndex(labels.levels))

    is_ordered = getattr(column.dtype, "ordered", False)
    # Named categories stay such, or "low" < "high" would be asked of the alphabet.
    is_named = hasattr(column.dtype, "ordered") and types.infer_dtype(labels.levels) == "string"
    values = labels.to_series(is_ordered) if is_ordered or is_named else labels.to_values()
    return values, labels.codes < 0


def _in_comparable_type(column: pd.Series, values: np.ndarray) -> pd.Series:
    """Return a numeric column, given also as doubles, in the type that compares it exactly."""
    if column.dtype.kind in "iu" or types.infer_dtype(column, skipna=True) == "integer":
        # Small integers would overflow, and floats lose long ids.
        if np.nanmax(np.abs(values), initial=0) >= LONG_INTEGER:
            return column
        if column.hasnans:
            return pd.Series(values, dtype=pd.Int64Dtype())
        return pd.Series(values.astype(np.int64))

    is_tiny = (np.abs(values) < SAS_ZERO) & (values != 0)
    if len(np.unique(values[is_tiny])) == 1:  # SAS's zero; several are real values
        values = np.where(is_tiny, 0.0, values)
    # A single-precision 0.1 equals the 0.1 that was typed only in single precision.
    precision = precision_of(column.dtype)
    if precision == np.float16:  # in which arithmetic would soon overflow
        values = as_typed(values, precision)
    return pd.Series(values if precision == DOUBLE else values.astype(np.float32))


def truth_values(table: Table, mask: object) -> np.ndarray:
    """Return 1, 0 or NaN for each row of a boolean column."""
    column = cast(Column, mask)
    is_array = not isinstance(mask, str) and np.ndim(cast(ArrayLike, mask)) > 0
    if not is_array or kind_of(table.column(column, "condition")) != "boolean":
        raise SurveyError(
            "The condition must be true or false for each row. Write one such as 'x == 1'."
        )
    return table.numbers(column, "condition")
