"""R's functions of numbers and truth values, in which a missing value stays missing."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from surveymodels.data.columns.labels import label_key
from surveymodels.data.columns.numbers import kind_of, to_numbers
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_TABLE_CELLS, check_size
from surveymodels.errors.messages import listing, shown
from surveymodels.persistence.later_refusals import refuse_unless_loading

_STEP_ROUNDING = 1e-10  # so that seq(0, 0.3, 0.1) reaches its end


def column_of(x: Any, index: pd.Index | None = None) -> pd.Series:
    """Return a column as it is, and an array, or a constant in each row, as a column."""
    return x if isinstance(x, pd.Series) else pd.Series(x, index)


def _columns_of(*values: Any) -> list[pd.Series]:
    """Return columns and constants as columns of one length."""
    columns = [value for value in values if isinstance(value, pd.Series)]
    index = columns[0].index if columns else pd.RangeIndex(max(map(np.size, values)))
    return [column_of(value, index) for value in values]


def _truths(is_true: Any, is_missing: Any, index: pd.Index) -> pd.Series:
    """Return a boolean column; a nullable one only if some rows are missing."""
    is_true = np.array(is_true, dtype=bool)
    is_missing = np.array(is_missing, dtype=bool)
    if not is_missing.any():
        return pd.Series(is_true, index)
    return pd.Series(pd.arrays.BooleanArray(is_true, is_missing), index)


def as_truths(x: Any) -> pd.Series:
    """Take zero as false and any other number as true."""
    column = column_of(x)
    numbers = to_numbers(column)
    return _truths(numbers != 0, np.isnan(numbers), column.index)


def as_count(x: Any) -> Any:
    """Return a column of truth values as 0 and 1, since NumPy takes their sum as an "or"."""
    if not (isinstance(x, pd.Series | np.ndarray) and x.dtype.kind == "b"):
        return x
    if isinstance(x, np.ndarray) or x.dtype == bool:
        return x.astype(np.dtype(np.int64))
    return pd.Series(to_numbers(x), x.index)


def negation(x: Any) -> Any:
    return ~as_truths(x) if isinstance(x, pd.Series | np.ndarray) else not x


def _logical(operation: Callable[[Any, Any], Any], left: Any, right: Any) -> Any:
    """Join truth values, which may be 0 and 1; integers are joined bit by bit."""
    sides = left, right
    has_column = any(isinstance(side, pd.Series | np.ndarray) for side in sides)
    if not has_column or all(np.asarray(side).dtype.kind in "iu" for side in sides):
        return operation(left, right)
    if any(np.ndim(side) > 1 for side in sides):
        return operation(left, right)

    columns = _columns_of(left, right)
    for column in columns:
        if column.dtype == bool:
            continue
        others = pd.unique(column[column.notna() & ~column.isin([0, 1])])
        if not len(others):
            continue
        message = (
            f"& and | join truth values, not {listing(others, 3)}. Write a whole comparison on "
            "each side, as in x == 1 | x == 2."
        )
        if any(side.dtype.kind not in "biu" for side in columns):
            raise SurveyError(message)
        refuse_unless_loading(message)
    return operation(*map(as_truths, columns))


conjunction = functools.partial(_logical, operator.and_)
disjunction = functools.partial(_logical, operator.or_)


def comparison(operation: str, left: Any, right: Any) -> Any:
    """Compare by the function of ``operator`` with that name; missing where either side is."""
    truth = getattr(operator, operation)(_like(left, right), _like(right, left))
    if np.ndim(truth) != 1:
        return truth
    truth = column_of(truth)
    is_missing = np.asarray(pd.isna(left)) | np.asarray(pd.isna(right))
    return _truths(truth.to_numpy(bool, na_value=False), is_missing, truth.index)


def _like(value: Any, other: Any) -> Any:
    """Read text as a date beside dates, and as a number beside a factor of numbers, as R does."""
    if not (isinstance(value, str) and isinstance(other, pd.Series)):
        return value
    if other.dtype.kind == "M":
        moment = pd.Timestamp(value)
        return moment if moment.tz else moment.tz_localize(other.dt.tz)
    levels = getattr(other.dtype, "categories", pd.Index([]))
    return float(value) if len(levels) and levels.dtype.kind in "iuf" else value


def is_in(x: Any, values: Any) -> pd.Series:
    """R's ``%in%``, which is false for a missing value unless that is listed."""
    column = column_of(x)
    listed = list(values) if types.is_list_like(values) else [values]
    present = [_like(label_key(value), column) for value in listed if not pd.isna(value)]
    if kind_of(column) == "number" and column.notna().any():
        present = [float(value) if isinstance(value, str) else value for value in present]
    is_listed = column.isin(present).to_numpy(bool)
    if len(present) < len(listed):
        is_listed = is_listed | column.isna().to_numpy()
    return pd.Series(is_listed, column.index)


def is_na(x: Any) -> Any:
    return pd.isna(x)


def ifelse(test: Any, yes: Any, no: Any) -> Any:
    """Choose row by row. The result is text if either choice is."""
    if not np.ndim(test):
        return yes if test else no
    kinds = {
        kind_of(column_of(choice)) for choice in (yes, no) if np.ndim(choice) or pd.notna(choice)
    }
    test, *choices = _columns_of(test, yes, no)
    truth = to_numbers(test)

    if "label" in kinds:
        chosen = np.where(truth != 0, *map(_as_labels, choices))
        chosen[np.isnan(truth)] = None
        return pd.Series(chosen, test.index, dtype=object)
    chosen = np.where(truth != 0, *map(to_numbers, choices))
    numbers = pd.Series(np.where(np.isnan(truth), np.nan, chosen), test.index)
    return as_truths(numbers) if kinds == {"boolean"} else numbers


def _as_labels(column: pd.Series) -> np.ndarray:
    if kind_of(column) == "label":
        return column.to_numpy(dtype=object, na_value=None)
    codes, values = pd.factorize(column.to_numpy(dtype=object, na_value=None))
    return np.array([*map(as_text, values), None], dtype=object)[codes]


def as_text(value: object) -> str:
    """Write a value as R does in a label: 2, not 2.0."""
    if isinstance(value, bool | np.bool_):
        return str(value).upper()
    return f"{value:.15g}" if isinstance(value, float) else str(value)


def pmin(*values: Any, na_rm: bool = False) -> pd.Series:
    return _row_by_row(np.fmin if na_rm else np.minimum, values)


def pmax(*values: Any, na_rm: bool = False) -> pd.Series:
    return _row_by_row(np.fmax if na_rm else np.maximum, values)


def _row_by_row(function: np.ufunc, values: tuple[Any, ...]) -> Any:
    columns = _columns_of(*values)
    numbers = functools.reduce(function, map(to_numbers, columns))
    return pd.Series(numbers, columns[0].index) if any(map(np.ndim, values)) else numbers[0]


def as_numeric(x: Any) -> Any:
    """Return truth values as 0 and 1, a factor's codes from 1, and text as the numbers in it."""
    if not np.ndim(x):
        return float(x)
    column = column_of(x)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes = column.cat.codes.to_numpy()
        return pd.Series(np.where(codes < 0, np.nan, codes + 1.0), column.index)
    if kind_of(column) != "label":
        return pd.Series(to_numbers(column), column.index)
    if column.dtype.kind == "M":
        return (column - pd.Timestamp(0, tz=column.dt.tz)) / pd.Timedelta(days=1)
    if column.dtype.kind == "m":
        return column / pd.Timedelta(days=1)

    numbers = pd.to_numeric(column, errors="coerce")
    words = column[numbers.isna() & column.notna()]
    if len(words):
        raise SurveyError(
            f"as.numeric() cannot read {listing(words.unique(), 3)} in {shown(column.name)}. To "
            "number the classes, write as.numeric(factor(x))."
        )
    return pd.Series(to_numbers(numbers), column.index)


def elementwise(function: np.ufunc) -> Callable[[Any], Any]:
    """Return one of NumPy's functions, silent where ``ifelse`` may set its result aside."""

    def quietly(x: Any) -> Any:
        with np.errstate(all="ignore"):
            return function(as_count(x))

    return quietly


def log(x: Any, base: float | None = None) -> Any:
    natural = elementwise(np.log)(x)
    return natural if base is None else natural / np.log(base)


def concatenated(*values: Any, **named: Any) -> np.ndarray:
    """R's ``c``: one array of some constants and arrays."""
    items: list[object] = []
    for value in [*values, *named.values()]:
        items.extend(value if types.is_list_like(value) else [value])
    is_numeric = all(isinstance(item, int | float | np.number | np.bool_) for item in items)
    return np.array(items, dtype=None if is_numeric else object)


def seq(
    start: float, to: float, by: float | None = None, length_out: int | None = None
) -> np.ndarray:
    """Return evenly spaced numbers, with both ends."""
    if length_out is not None:
        return np.linspace(start, to, length_out)
    if by is None:
        by = 1 if to >= start else -1
    n_steps = np.floor((to - start) / by + _STEP_ROUNDING)
    if n_steps < 0:
        raise SurveyError(f"steps of {by} do not lead from {start} to {to}.")
    check_size("The numbers of a sequence", n_steps, MAX_TABLE_CELLS, "Compare with its two ends.")
    return start + by * np.arange(int(n_steps) + 1)
