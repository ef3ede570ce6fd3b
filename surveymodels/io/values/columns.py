"""The type of each column, and the codes that the user declares missing."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import date
from numbers import Real
from string import ascii_lowercase

import numpy as np
import pandas as pd
from pandas.api import types

from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing, shown
from surveymodels.io.options import ReadOptions, is_date_format
from surveymodels.io.values import dates, numerals
from surveymodels.io.values.cells import Cells, Places, StoredNumber, cells_of, tidy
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
_BOOLEANS = {"true": True, "false": False}
_FAULTS_SHOWN = 8
_HEADER_ROWS = 3


@dataclass(frozen=True)
class _Candidate:
    """A column's cells, the same without missing markers, and the decimal marks that fit those."""

    cells: Cells
    values: Cells
    fitting: set[str]
    kind: str | None


def typed_columns(
    columns: Sequence[Cells], options: ReadOptions, sep: str | None
) -> list[pd.Series]:
    """Give each column its type. All faults are reported at once, to be settled in one go."""
    candidates = [_candidate(cells, options) for cells in columns]
    proven = {
        mark
        for each in candidates
        if each.kind is None
        for mark in numerals.proven_marks(each.values.texts, each.fitting)
    }
    notation = numerals.Notation(options.decimal, sep, proven)
    typed = []
    faults = []
    for each in candidates:
        try:
            typed.append(_typed(each, notation, options))
        except SurveyError as fault:
            faults.append((each.cells.name, str(fault)))
    if faults:
        rest = [name for name, _ in faults[_FAULTS_SHOWN:]]
        more = f"\nThere are such faults in {listing(rest, 20)} as well." if rest else ""
        raise SurveyError("\n".join(message for _, message in faults[:_FAULTS_SHOWN]) + more)
    _warn_of_markers_as_labels(candidates, typed)
    return typed


def _candidate(cells: Cells, options: ReadOptions) -> _Candidate:
    kind = options.type_of(cells.name)
    if codes := options.missing_codes(cells.name):
        cells = cells.without(_text_matcher(codes))
    values = numerals.plain(cells.without(MISSING_MARKERS.__contains__))
    if kind == "number":
        values = numerals.without_unit(values)
    return _Candidate(cells, values, numerals.fitting_marks(values.texts), kind)


def _text_matcher(codes: Sequence[Label]) -> Callable[[str], bool]:
    """Match codes as written; the code 9 is also "09" and "9.0"."""
    texts = {tidy(str(code)) for code in codes}
    numbers = {code for code in codes if isinstance(code, Real)}
    whole = re.compile(r"([+-]?\d{1,19})(?:[.,]00?)?")

    def matches(text: str) -> bool:
        number = whole.fullmatch(text)
        return text in texts or (number is not None and int(number[1]) in numbers)

    return matches


def _typed(each: _Candidate, notation: numerals.Notation, options: ReadOptions) -> pd.Series:
    cells = each.cells
    values = each.values
    kind = each.kind
    if cells.numbers is not None:
        notation.mark_for(values, each.fitting, declared=False)
        is_whole = numerals.plain_mark(values.texts) == "" and not np.isnan(cells.numbers).any()
        return pd.Series(cells.numbers, dtype=np.int64 if is_whole else float, name=cells.name)
    if kind == "text":
        return _text(cells)
    if kind == "date":
        return dates.to_dates(values, options.dayfirst)
    if is_date_format(kind):
        return dates.to_dates_as(values, str(kind))
    if kind == "category" and not all(map(numerals.is_numeral, values.texts)):
        return _text(cells).astype("category")
    column = without_codes(_inferred(each, notation, options), options.missing_codes(cells.name))
    return column.astype("category") if kind == "category" else column


def _inferred(each: _Candidate, notation: numerals.Notation, options: ReadOptions) -> pd.Series:
    cells = each.cells
    values = each.values
    declared = each.kind == "number"
    if not values.texts:
        return pd.Series(np.full(len(cells.codes), np.nan), name=cells.name)
    if all(text.lower() in _BOOLEANS for text in values.texts):
        truths = [_BOOLEANS[text.lower()] for text in values.texts]
        dtype = float if declared else bool if values.filled.all() else "boolean"
        return values.spread(pd.Series(truths, dtype=dtype))
    numeric = [True] if each.fitting else list(map(numerals.is_numeral, values.texts))
    if not declared and any(numeric) and numerals.has_padded_codes(values.texts):
        return _text(values if all(numeric) else cells)
    if all(numeric):
        if not declared:
            numerals.check_not_two_part_codes(values)
        numbers = numerals.to_numbers(values, notation.mark_for(values, each.fitting, declared))
        if numbers is None and declared:
            raise values.fault(
                (len(text) > 18 for text in values.texts),
                f"which has too many digits for a number. Pass {values.types_option('text')}.",
            )
        return _text(values) if numbers is None else numbers
    if _are_dates(values):
        return dates.to_dates(values, options.dayfirst)
    stored = any(numeric) and any(isinstance(text, StoredNumber) for text in values.texts)
    if declared or stored or _is_most(values, numeric):
        raise _not_numbers(values, numeric)
    return _text(cells)


def _is_most(cells: Cells, chosen: list[bool]) -> bool:
    """Tell whether the chosen texts are most of the distinct ones, or fill half of the cells."""
    if not any(chosen):
        return False
    return 2 * sum(chosen) > len(chosen) or 2 * cells.rows_with(chosen).sum() >= cells.filled.sum()


def _are_dates(cells: Cells) -> bool:
    sample = cells.texts[:: len(cells.texts) // 200 + 1]
    return 2 * sum(map(dates.is_date, sample)) >= len(sample)


def _not_numbers(cells: Cells, numeric: list[bool]) -> SurveyError:
    strays = sorted({text for text, ok in zip(cells.texts, numeric, strict=True) if not ok})
    rows = cells.rows_with(not ok for ok in numeric)
    remedy = (
        f"For missing values pass missing={{{shown(cells.name)}: [{listing(strays)}]}}; for "
        f"labels, {cells.types_option('text')}; else correct the file."
    )
    if not rows[_HEADER_ROWS:].any():
        remedy += f" If that {cells.places.unit} is above the data, pass skiprows= and names=."
    return cells.fault((not ok for ok in numeric), f"which is no number. {remedy}")


def _text(cells: Cells) -> pd.Series:
    texts = list(map(str, cells.texts))
    return cells.spread(pd.Series(texts, dtype=None if texts else object))


def _warn_of_markers_as_labels(candidates: list[_Candidate], typed: list[pd.Series]) -> None:
    """Warn where "NA" is a label although the file writes its missing numbers that way."""
    as_missing = {"#N/A", "<NA>", "\\N"}
    as_labels = {}
    for each, column in zip(candidates, typed, strict=True):
        markers = MISSING_MARKERS.intersection(each.cells.texts)
        if column.dtype.kind != "O":
            as_missing |= markers
        elif markers and each.kind is None and column.count() > each.values.filled.sum():
            as_labels[each.cells.name] = markers
    doubtful = {
        name: min(found & as_missing) for name, found in as_labels.items() if found & as_missing
    }
    if doubtful:
        name, marker = next(iter(doubtful.items()))
        warn(
            f"{marker!r} was kept as a label in {listing(doubtful)}, though it may mark a missing "
            f"value in this file. Pass missing={{{shown(name)}: [{marker!r}]}} or "
            f"types={{{shown(name)}: 'text'}}.",
            DataWarning,
        )


def is_code(column: pd.Series, codes: Sequence[Label]) -> np.ndarray:
    """Mark the rows of a typed column that hold one of the codes."""
    if isinstance(column.dtype, pd.CategoricalDtype):
        found = is_code(column.cat.categories.to_series(), codes)
        return np.append(found, False)[column.cat.codes.to_numpy()]
    if column.dtype.kind == "M":
        days = [code for code in codes if isinstance(code, date) or dates.is_date(str(code))]
        clocks = column.dt.tz_localize(None)
        return np.isin(clocks.to_numpy(), [pd.Timestamp(day).to_datetime64() for day in days])
    if types.is_numeric_dtype(column.dtype):
        numbers = [number for code in codes if (number := _as_number(code)) is not None]
        # A Stata float holds 99.9 as 99.90000153.
        single = [float(np.float32(number)) for number in numbers if number % 1]
        return column.isin([*numbers, *single]).to_numpy(dtype=bool)
    matches = _text_matcher(codes)
    values = [value for value in column.dropna().unique() if value in codes or matches(str(value))]
    return column.isin(values).to_numpy(dtype=bool)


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
        return column.cat.remove_categories(levels[is_code(levels.to_series(), codes)])
    found = is_code(column, codes)
    if not found.any():
        return column
    if column.dtype == bool or (column.dtype.kind in "iu" and has_long_integers(column)):
        column = column.convert_dtypes()
    return column.mask(found)


def has_long_integers(column: pd.Series) -> bool:
    """Tell whether floats, which missing values would call for, would lose digits."""
    return bool(((column > numerals.EXACT_FLOATS) | (column < -numerals.EXACT_FLOATS)).any())


def retyped(column: pd.Series, options: ReadOptions) -> pd.Series:
    """Apply ``missing=`` and ``types=`` to a column of a format that stores types."""
    column = without_codes(column, options.missing_codes(column.name))
    kind = options.type_of(column.name)
    if kind == "category":
        return column.astype("category")
    is_number = kind == "number" and types.is_numeric_dtype(column.dtype)
    if kind is None or is_number or (kind == "date" and column.dtype.kind == "M"):
        return column
    texts = [
        "" if absent else cell_text(value)
        for value, absent in zip(column.tolist(), column.isna().tolist(), strict=True)
    ]
    places = Places("row", np.arange(1, len(column) + 1))
    return typed_columns([cells_of(column.name, texts, places)], options, None)[0]


def cell_text(value: object) -> str:
    """Write a stored value as a cell, with 1.0 as "1"."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    whole = isinstance(value, int) or (value.is_integer() and abs(value) <= numerals.EXACT_FLOATS)
    return StoredNumber(int(value) if whole else repr(float(value)))
