"""Comparing a column with typed constants, or with another column, as labels are matched."""

from __future__ import annotations

import ast
import operator
from collections.abc import Callable, Iterable, Mapping, Set
from datetime import date
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd
from pandas.api import types

from surveymodels.data.columns.labels import check_spelling, label_key
from surveymodels.data.columns.numbers import is_single, to_numbers
from surveymodels.data.columns.rounding import (
    DOUBLE,
    as_typed,
    precision_of,
    typed_numbers,
)
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing, shown

_ORDERINGS: dict[type, Callable[..., object]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_EXAMPLES = 3  # values of a column that a warning quotes


def comparable(value: object) -> object:
    """Return text in one Unicode form and days as timestamps, also inside a container."""
    if isinstance(value, list | Set):
        return [label_key(item) for item in value]
    if type(value) is dict:
        return {label_key(key): item for key, item in value.items()}
    is_column = isinstance(value, pd.Series) and value.dtype == object
    if is_column and types.infer_dtype(value, skipna=True) == "date":
        return pd.to_datetime(value)
    return label_key(value)


def stands_for_missing(value: object) -> bool:
    """Tell whether a constant is None, NaN or blank text."""
    if isinstance(value, str):
        return not value.strip()
    return value is None or (types.is_scalar(value) and bool(pd.isna(value)))


def typed_like(constant: object, column: pd.Series) -> object:
    """Read a constant as a value of the column: '2020-06-01' as a date, 0.1 as Stata's float."""
    dtype = column.dtype
    constant = label_key(constant)
    if isinstance(dtype, pd.CategoricalDtype):
        column = dtype.categories
        dtype = column.dtype

    if isinstance(constant, pd.Series) and constant.dtype.kind == dtype.kind == "f":
        return _column_like(constant, column)
    if isinstance(constant, np.float32 | np.float16) and dtype.kind == "f":
        is_held_so = (to_numbers(pd.Series(column)) == float(constant)).any()
        constant = float(constant if is_held_so else typed_numbers(constant))
    if is_single(dtype) and isinstance(constant, float):
        return np.float32(constant)
    if isinstance(dtype, pd.PeriodDtype) and isinstance(constant, str):
        return pd.Period(constant, dtype.freq)
    if dtype.kind == "m" and isinstance(constant, str):
        return pd.Timedelta(constant)
    if dtype.kind == "M" and isinstance(constant, str | int | date | np.datetime64):
        moment = pd.Timestamp(str(constant) if isinstance(constant, int) else constant)
        return moment if moment.tz else moment.tz_localize(getattr(dtype, "tz", None))
    if isinstance(constant, pd.Timestamp | pd.Period) and types.infer_dtype(column) == "string":
        return str(constant).removesuffix(" 00:00:00")  # as Dask and folder names hold them
    return constant


def compared(
    left: pd.Series, comparison: ast.cmpop, right: object, missing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the rows in which a comparison is true, and those in which it is unknown.

    ``missing`` marks the rows in which either side is missing.
    See "Conditions", docs/input.md.
    """
    if isinstance(right, pd.Series) and not isinstance(comparison, ast.In | ast.NotIn):
        right = typed_like(right, left) if left.dtype.kind == "f" else right
    if type(comparison) in _ORDERINGS:
        return _compare_order(left, comparison, right, missing)
    if not isinstance(comparison, ast.Eq | ast.NotEq | ast.In | ast.NotIn):
        raise TypeError("'is' does not compare values. Write ==, or .isna() for the missing.")

    if isinstance(right, pd.Series) and isinstance(comparison, ast.Eq | ast.NotEq):
        truth = _as_mask(_without_categories(left) == _without_categories(right))
        unknown = missing
    else:
        truth, unknown = _is_among(left, right, missing)
    is_negated = isinstance(comparison, ast.NotEq | ast.NotIn)
    return (~truth if is_negated else truth), unknown


def _column_like(other: pd.Series, column: pd.Series) -> pd.Series:
    """Return another column of floats, with this one's value where the two are equal as typed."""
    precision = precision_of(column.dtype)
    other_precision = precision_of(other.dtype)
    if precision == other_precision or not other.index.equals(column.index):
        return other
    values = to_numbers(column)
    other_values = to_numbers(other)
    is_equal = as_typed(values, precision) == as_typed(other_values, other_precision)
    return pd.Series(np.where(is_equal, values, other_values), other.index, name=other.name)


def _compare_order(
    left: pd.Series, comparison: ast.cmpop, right: object, missing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return where ``<``, ``<=``, ``>`` or ``>=`` is true, and where it is unknown."""
    if stands_for_missing(right) and not isinstance(right, str):
        return missing, np.ones_like(missing)  # unknown in every row
    if missing.all():  # the type of an empty column tells nothing
        return ~missing, missing
    if not getattr(left.dtype, "ordered", True):
        raise TypeError(
            f"the categories of {shown(left.name)} have no order, as a folder's keys never "
            "do. List those that are wanted with 'in'."
        )
    right = right if isinstance(right, pd.Series) else typed_like(right, left)
    return _as_mask(_ORDERINGS[type(comparison)](left, right)), missing


def _is_among(
    column: pd.Series, wanted: object, missing: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return where a column equals a constant or one of several, and where that is unknown."""
    is_many = types.is_list_like(wanted) or isinstance(wanted, Mapping)
    is_narrow = is_many and precision_of(getattr(wanted, "dtype", None)) != DOUBLE
    if is_narrow and column.dtype.kind == "f":  # a Series would give its items as doubles
        held = to_numbers(pd.Series(wanted))
        wanted = np.r_[held, as_typed(held, precision_of(pd.Series(wanted).dtype))]
    items = list(cast(Iterable[object], wanted)) if is_many else [wanted]
    constants = [typed_like(item, column) for item in items if not stands_for_missing(item)]
    truth = _as_mask(column == constants[0] if len(constants) == 1 else column.isin(constants))
    if len(constants) > 1 or not truth.any():
        _warn_if_unlike(column[~missing], constants)

    # A typed '' or None asks for the missing rows. A gap in another frame's column does not.
    was_typed = not isinstance(wanted, pd.Series | pd.Index | np.ndarray)
    if was_typed and len(constants) < len(items):
        return truth | missing, np.zeros_like(missing)
    return truth, missing


def _as_mask(truth: object) -> np.ndarray:
    """Return a NumPy array of booleans, in which a missing value is false."""
    return pd.Series(truth).to_numpy(dtype=bool, na_value=False)


def _without_categories(column: pd.Series) -> pd.Series:
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    return column.astype(np.dtype(object)) if is_categorical else column


def _warn_if_unlike(column: pd.Series, constants: list[object]) -> None:
    """Catch ``sex != 1`` on labels, or a respelt label, which would keep every row."""
    texts = [constant for constant in constants if isinstance(constant, str)]
    is_numeric = types.is_numeric_dtype(column.dtype)
    if column.empty or not constants or (is_numeric and not texts):
        return

    levels = pd.Index(column.iloc[:_EXAMPLES] if is_numeric else column.unique(), name=column.name)
    is_text = all(isinstance(level, str) for level in levels)
    are_numbers = all(isinstance(constant, Real) for constant in constants)
    if (is_text and are_numbers) or (is_numeric and len(texts) == len(constants)):
        examples = listing(levels[:_EXAMPLES])
        warn(
            f"{shown(column.name)} holds values such as {examples}, so it never equals "
            f"{listing(constants)}. Write the condition with values of the column's type.",
            DataWarning,
            matter=("other type", column.name, listing(constants)),
        )
    elif is_text:
        try:
            typed = pd.Index(texts, name=column.name)
            # Listing several spellings, of which one occurs, is a way to be safe.
            if not typed.isin(levels).any():
                check_spelling(typed, levels, "the condition", "the data")
        except SurveyError as error:
            warn(str(error), DataWarning, matter=("respelt", column.name, listing(constants)))
