"""Numeric columns, and numbers that were read as text."""

from __future__ import annotations

import re
from collections.abc import Hashable
from typing import Literal

import numpy as np
import pandas as pd
from pandas.api import types

from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing, shown

ColumnKind = Literal["boolean", "number", "label"]

# pandas reads a zero in a SAS transport file as 5.4e-79.
SAS_ZERO = 1e-70
# From here on a double does not hold every integer.
LONG_INTEGER = 2**53
_SINGLE_BYTES = np.dtype(np.float32).itemsize

# A number as people write it: with a sign, a currency, separators, an exponent or a percent sign.
_NUMBER_LIKE = re.compile(
    r"\s*[-+\u2212(]?[$€£]?\s*[.,]?\d[\d\s.,'\u2019]*([eE][-+]?\d+)?\s*[%)€]?\s*"
)
_NUMERIC_KINDS = ("integer", "floating", "mixed-integer-float", "decimal", "empty")
_INSPECTED_LEVELS = 200  # about; enough to tell whether most are numbers
# Numbers held as text may be codes of classes if there are few distinct ones, or few for the
# rows. More are taken for a measurement that was misread.
_FEW_TEXT_CODES = 10
_ROWS_PER_TEXT_CODE = 5
_MOST_TEXT_CODES = 60
_SHORT_SCALE = 6  # points; a rating scale with labels on its ends alone is meant as classes
_REMEDY = (
    "Read the file with sv.read_data (or pandas' decimal=, thousands= and na_values=), or "
    "correct any text that is no number and convert the column with pd.to_numeric."
)


def kind_of(column: pd.Series) -> ColumnKind:
    """Return how a column is read: as booleans, as numbers, or as labels of classes."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        return "label"
    if column.dtype == object:
        inferred = types.infer_dtype(column, skipna=True)
        if inferred == "boolean":
            return "boolean"
        return "number" if inferred in _NUMERIC_KINDS else "label"
    if types.is_bool_dtype(column.dtype):
        return "boolean"
    return "number" if types.is_numeric_dtype(column.dtype) else "label"


def is_single(dtype: object) -> bool:
    """Tell whether a NumPy, nullable or Arrow type is single precision, as Stata's float is."""
    return getattr(dtype, "kind", "") == "f" and getattr(dtype, "itemsize", None) == _SINGLE_BYTES


def to_numbers(column: pd.Series) -> np.ndarray:
    """Return float64 values with NaN for missing. Text is an error."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = without_missing_codes(column.astype(np.dtype(object)))
    if kind_of(column) == "label":
        values = pd.Index(column.dropna().unique())
        raise SurveyError(
            f"Column {shown(column.name)} must be numeric, but holds {_culprit(values)}. "
            f"{_conversion_remedy(values)}"
        )
    if column.dtype == np.float64:
        return column.to_numpy()
    return column.to_numpy(dtype=float, na_value=np.nan)


def without_missing_codes(column: pd.Series) -> pd.Series:
    """Make missing the objects that ``read_stata(convert_missing=True)`` gives for .a to .z."""
    if column.dtype != object or not types.infer_dtype(column, skipna=True).startswith("mixed"):
        return column
    is_code = [type(value).__name__ == "StataMissingValue" for value in column.tolist()]
    return column.mask(np.array(is_code)) if any(is_code) else column


def exact_zeros(values: np.ndarray) -> np.ndarray:
    """Restore the zeros of a SAS transport file, where equality with zero matters."""
    return np.where(np.abs(values) < SAS_ZERO, 0.0, values)


def _culprit(values: pd.Index) -> str:
    """Quote the value that most likely kept the column from being read as numbers."""
    texts = pd.Series([value for value in values.tolist() if isinstance(value, str)], dtype=object)
    if texts.empty:
        return shown(values[0])
    unreadable = texts[pd.to_numeric(texts, errors="coerce").isna()]
    suspects = texts if unreadable.empty else unreadable
    return f"the text {suspects.iloc[0]!r}"


def _conversion_remedy(values: pd.Index) -> str:
    """Say how to make numbers of a column that is not read as numbers."""
    if values.dtype.kind in "mM" or isinstance(values, pd.PeriodIndex):
        return "Give times as a number of days or years since a start, as with .dt.days of a gap."
    is_words = all(isinstance(value, str) and not re.search(r"\d", value) for value in values)
    if is_words:
        return "Name another column, or give its classes numbers with .map()."
    return _REMEDY


def looks_numeric(levels: pd.Index) -> bool:
    """Tell whether most labels are numbers written as text."""
    if levels.dtype.kind in "iufb" or levels.empty:
        return False
    step = max(1, len(levels) // _INSPECTED_LEVELS)
    inspected = levels[::step].tolist()
    numbers = [text for text in inspected if isinstance(text, str) and _NUMBER_LIKE.fullmatch(text)]
    return len(numbers) > len(inspected) / 2


def text_numbers_message(name: Hashable, levels: pd.Index) -> str:
    """Say that a column holds numbers as text, and what to do."""
    return f"Column {shown(name)} looks numeric, but holds {_culprit(levels)}. {_REMEDY}"


def warn_if_partly_labelled(levels: pd.Index) -> None:
    """Catch a number that a reader made categorical because a few of its values have labels."""
    if levels.dtype != object:
        return
    texts = [value for value in levels if isinstance(value, str)]
    if 0 < len(texts) < len(levels) / 2 and len(levels) > _SHORT_SCALE:
        warn(
            f"Column {shown(levels.name)} holds numbers with labels on a few values "
            f"({listing(texts, 3)}), so each of its {len(levels):,} values counts as a class. Read "
            "the file with sv.read_data. If classes are meant, write C() in a formula, or make "
            "them all text with .cat.rename_categories(str).",
            DataWarning,
        )


def check_not_numbers(levels: pd.Index, n_rows: int) -> None:
    """Warn if numbers read as text are about to be taken as classes; raise if they are many."""
    if not looks_numeric(levels):
        return
    message = (
        f"{text_numbers_message(levels.name, levels)} If its {len(levels):,} values are meant as "
        'classes, say so with .astype("category"), or with C() in a formula.'
    )
    plausible_codes = max(n_rows / _ROWS_PER_TEXT_CODE, _FEW_TEXT_CODES)
    if len(levels) > min(plausible_codes, _MOST_TEXT_CODES):
        raise SurveyError(message)
    warn(message, DataWarning)
