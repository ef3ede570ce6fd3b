"""The markers that programs write for a missing value, and the codes that ``missing=`` names."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from datetime import date
from numbers import Real
from string import ascii_lowercase

import numpy as np
import pandas as pd
from pandas.api import types

from surveymodels.io.values.cells import Cells, tidy
from surveymodels.io.values.dates import is_date
from surveymodels.io.values.numerals import has_long_integers
from surveymodels.typing import Label

#: How programs write a missing number. Not "None" or "-", which people write for zero.
MISSING_MARKERS = frozenset(
    spelling
    for marker in (
        *("NA", "N/A", "NaN", "NaT", "Null", "<NA>", "#N/A", "#NULL!", "\\N", ".", "._"),
        *(f".{letter}" for letter in ascii_lowercase),
    )
    for spelling in (marker, marker.lower(), marker.upper())
)
# Not "9.000", which may be nine thousand.
_WHOLE_NUMBER = re.compile(r"([+-]?\d{1,19})(?:[.,]00?)?")


def without_markers(cells: Cells) -> Cells:
    return cells.without(MISSING_MARKERS.__contains__)


def code_matcher(codes: Sequence[Label]) -> Callable[[str], bool]:
    """Return a test of whether a text spells one of the codes; 9 is also "09" and "9.0"."""
    texts = {tidy(str(code)) for code in codes}
    numbers = {code for code in codes if isinstance(code, Real)}

    def matches(text: str) -> bool:
        number = _WHOLE_NUMBER.fullmatch(text)
        return text in texts or (number is not None and int(number[1]) in numbers)

    return matches


def rows_with_codes(column: pd.Series, codes: Sequence[Label]) -> np.ndarray:
    """Mark the rows of a typed column that hold one of the codes."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        by_category = rows_with_codes(column.cat.categories.to_series(), codes)
        return np.append(by_category, False)[column.cat.codes.to_numpy()]

    if column.dtype.kind == "M":
        times = [time for time in map(_as_time, codes) if time is not None]
        return np.isin(column.dt.tz_localize(None).to_numpy(), times)

    if types.is_numeric_dtype(column.dtype):
        numbers = [number for number in map(_as_number, codes) if number is not None]
        # A Stata float holds 99.9 as 99.90000153.
        single_precision = [float(np.float32(number)) for number in numbers if number % 1]
        return column.isin([*numbers, *single_precision]).to_numpy(dtype=bool)

    matches = code_matcher(codes)
    values = [value for value in column.dropna().unique() if value in codes or matches(str(value))]
    return column.isin(values).to_numpy(dtype=bool)


def _as_time(code: Label) -> np.datetime64 | None:
    if not (isinstance(code, date) or is_date(str(code))):
        return None
    try:
        return pd.Timestamp(code).to_datetime64()
    except ValueError:  # a code such as 99/99/9999, which only text can hold
        return None


def _as_number(code: Label) -> float | None:
    if isinstance(code, str) and re.fullmatch(r"[+-]?\d+(\.\d*)?", code):
        return float(code) if "." in code else int(code)
    if isinstance(code, np.generic):
        code = code.item()
    return code if isinstance(code, int | float) else None


def without_codes(column: pd.Series, codes: Sequence[Label]) -> pd.Series:
    """Make the codes missing in a typed column."""
    if not codes:
        return column
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = column.cat.categories
        return column.cat.remove_categories(levels[rows_with_codes(levels.to_series(), codes)])

    is_missing = rows_with_codes(column, codes)
    if not is_missing.any():
        return column
    if column.dtype == bool or (column.dtype.kind in "iu" and has_long_integers(column)):
        column = column.convert_dtypes()  # a nullable type, in which the other values stay exact
    return column.mask(is_missing)
