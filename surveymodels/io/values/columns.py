"""The type of each column: number, boolean, date, category or text."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing, shown
from surveymodels.io.options import ReadOptions, is_date_format
from surveymodels.io.values import dates, numerals
from surveymodels.io.values.cells import Cells, Places, StoredNumber, cells_from_texts
from surveymodels.io.values.missing import (
    MISSING_MARKERS,
    code_matcher,
    without_codes,
    without_markers,
)

_BOOLEANS = {"true": True, "false": False}
_NEVER_LABELS = frozenset({"#N/A", "<NA>", "\\N"})  # unlike "NA", which may be Namibia
_ERRORS_SHOWN = 8  # further columns are only named, to keep the message readable
_MOST_STRAYS_SHOWN = 30  # enough that the list offered for missing= can mostly be typed as it is
_MAX_HEADER_ROWS = 3  # text in no later row than these may be a row of units, not a stray value
_TEXTS_TRIED_AS_DATES = 200  # enough to see a majority; matching every text would be slow
_INT64_DIGITS = 18  # any whole number of this many digits fits an int64


@dataclass(frozen=True)
class _UntypedColumn:
    """What is known of a column before the file's other columns are considered."""

    #: Without the codes of ``missing=``. Labels are read from these, so "NA" can be one.
    cells: Cells
    #: Without missing markers too, and in ASCII digits. Numbers and dates are read from these.
    values: Cells
    #: The decimal marks under which all ``values`` are numbers.
    possible_marks: set[str]
    declared_type: str | None


def typed_columns(
    columns: Sequence[Cells], options: ReadOptions, sep: str | None
) -> list[pd.Series]:
    """Give each column its type. All errors are reported at once, to be settled in one go.

    See "Text files and sheets", docs/files.md.
    """
    untyped = [_untyped_column(cells, options) for cells in columns]
    proven_marks: set[str] = set()
    for column in untyped:
        if column.declared_type is None:
            proven_marks |= numerals.proven_marks(column.values.texts, column.possible_marks)
    notation = numerals.Notation(options.decimal, sep, proven_marks)

    typed = []
    errors = []
    for column in untyped:
        try:
            typed.append(_typed_column(column, notation, options))
        except SurveyError as error:
            errors.append((column.cells.name, str(error)))
    if errors:
        lines = [message for _, message in errors[:_ERRORS_SHOWN]]
        other_columns = [name for name, _ in errors[_ERRORS_SHOWN:]]
        if other_columns:
            lines.append(f"There are such faults in {listing(other_columns, 20)} as well.")
        raise SurveyError("\n".join(lines))

    _warn_of_markers_as_labels(untyped, typed)
    return typed


def _untyped_column(cells: Cells, options: ReadOptions) -> _UntypedColumn:
    declared_type = options.type_of(cells.name)
    if missing_codes := options.missing_codes(cells.name):
        cells = cells.without(code_matcher(missing_codes))
    values = numerals.with_ascii_digits(without_markers(cells))
    if declared_type == "number":
        values = numerals.without_unit(values)
    return _UntypedColumn(cells, values, numerals.possible_marks(values.texts), declared_type)


def _typed_column(
    column: _UntypedColumn, notation: numerals.Notation, options: ReadOptions
) -> pd.Series:
    """Return the column in the type that ``types=`` declares, or else that its cells show."""
    cells = column.cells
    values = column.values
    declared_type = column.declared_type
    if cells.parsed_numbers is not None:
        return _parsed_column(column, cells.parsed_numbers, notation)
    if declared_type == "text":
        return _text_column(cells)
    if declared_type == "date":
        return dates.to_dates(values, options.dayfirst)
    if is_date_format(declared_type):
        return dates.to_dates_in_format(values, str(declared_type))
    if declared_type == "category" and not all(map(numerals.is_numeral, values.texts)):
        return _text_column(cells).astype(pd.CategoricalDtype())

    inferred = _inferred_column(column, notation, options)
    codes = options.missing_codes(cells.name)
    if inferred.dtype.kind == "M":
        codes = dates.codes_as_dates(codes, values, options.dayfirst)
    inferred = without_codes(inferred, codes)
    return inferred.astype(pd.CategoricalDtype()) if declared_type == "category" else inferred


def _parsed_column(
    column: _UntypedColumn, numbers: np.ndarray, notation: numerals.Notation
) -> pd.Series:
    """Return the numbers of the bulk reader, after the checks that any other numbers pass."""
    notation.mark_for(column.values, column.possible_marks, is_declared_number=False)
    is_written_whole = numerals.unambiguous_mark(column.values.texts) == numerals.NO_MARK
    is_integer = is_written_whole and not np.isnan(numbers).any()
    return pd.Series(numbers, dtype=np.int64 if is_integer else float, name=column.cells.name)


def _inferred_column(
    column: _UntypedColumn, notation: numerals.Notation, options: ReadOptions
) -> pd.Series:
    """Try booleans, padded codes, numbers and dates in turn; what is none of them is text."""
    cells = column.cells
    values = column.values
    is_declared_number = column.declared_type == "number"
    if not values.texts:
        return pd.Series(np.full(len(cells.codes), np.nan), name=cells.name)
    if all(text.lower() in _BOOLEANS for text in values.texts):
        return _boolean_column(values, is_declared_number)

    if column.possible_marks:
        is_numeral = [True] * len(values.texts)
    else:
        is_numeral = list(map(numerals.is_numeral, values.texts))
    if not is_declared_number and any(is_numeral) and numerals.has_padded_codes(values.texts):
        return _text_column(values if all(is_numeral) else cells)
    if all(is_numeral):
        return _number_column(column, notation, is_declared_number)
    if _are_mostly_dates(values):
        return dates.to_dates(values, options.dayfirst)
    if is_declared_number or _is_meant_as_numbers(values, is_numeral):
        raise _not_a_number_error(values, is_numeral)
    return _text_column(cells)


def _boolean_column(values: Cells, is_declared_number: bool) -> pd.Series:
    """Return booleans, nullable if some are missing, or 0 and 1 if numbers were asked for."""
    if is_declared_number:
        dtype = "float64"
    elif values.is_filled.all():
        dtype = "bool"
    else:
        dtype = "boolean"
    booleans = [_BOOLEANS[text.lower()] for text in values.texts]
    return values.to_column(pd.Series(booleans, dtype=dtype))


def _number_column(
    column: _UntypedColumn, notation: numerals.Notation, is_declared_number: bool
) -> pd.Series:
    """Return numerals as numbers, or as text if they are ids too long for an integer."""
    values = column.values
    if not is_declared_number:
        numerals.check_not_two_part_codes(values)
    mark = notation.mark_for(values, column.possible_marks, is_declared_number)
    numbers = numerals.to_numbers(values, mark)
    if numbers is not None:
        return numbers
    if is_declared_number:
        raise values.error_at(
            (len(text) > _INT64_DIGITS for text in values.texts),
            f"which has too many digits for a number. Pass {values.types_option('text')}.",
        )
    return _text_column(values)


def _text_column(cells: Cells) -> pd.Series:
    texts = list(map(str, cells.texts))
    return cells.to_column(pd.Series(texts, dtype=None if texts else object))


def _are_mostly_dates(cells: Cells) -> bool:
    step = len(cells.texts) // _TEXTS_TRIED_AS_DATES + 1
    sample = cells.texts[::step]
    return sum(map(dates.is_date, sample)) >= len(sample) / 2


def _is_meant_as_numbers(cells: Cells, is_numeral: list[bool]) -> bool:
    """Tell numbers with some stray text from labels of which some are numerals."""
    if not any(is_numeral):
        return False
    if any(isinstance(text, StoredNumber) for text in cells.texts):
        return True
    if sum(is_numeral) > len(is_numeral) / 2:
        return True
    return cells.rows_with(is_numeral).sum() >= cells.is_filled.sum() / 2


def _not_a_number_error(cells: Cells, is_numeral: list[bool]) -> SurveyError:
    """Return the error for stray text in a column of numbers."""
    is_stray = [not numeral for numeral in is_numeral]
    strays = sorted({text for text, stray in zip(cells.texts, is_stray, strict=True) if stray})
    codes = listing(strays, _MOST_STRAYS_SHOWN)
    remedy = (
        f"For missing values pass missing={{{shown(cells.name)}: [{codes}]}}; for "
        f"labels, {cells.types_option('text')}; else correct the file."
    )
    if not cells.rows_with(is_stray)[_MAX_HEADER_ROWS:].any():
        remedy += f" If that {cells.places.unit} is above the data, pass skiprows= and names=."
    return cells.error_at(is_stray, f"which is no number. {remedy}")


def _warn_of_markers_as_labels(untyped: list[_UntypedColumn], typed: list[pd.Series]) -> None:
    """Warn where "NA" is a label although the file writes its missing numbers that way."""
    read_as_missing = set(_NEVER_LABELS)
    kept_as_labels = {}
    for column, series in zip(untyped, typed, strict=True):
        markers = MISSING_MARKERS.intersection(column.cells.texts)
        if series.dtype.kind != "O":
            read_as_missing |= markers
        elif markers and column.declared_type is None:
            were_kept = series.count() > column.values.is_filled.sum()
            if were_kept:
                kept_as_labels[column.cells.name] = markers

    doubtful = {
        name: min(markers & read_as_missing)
        for name, markers in kept_as_labels.items()
        if markers & read_as_missing
    }
    if doubtful:
        name, marker = next(iter(doubtful.items()))
        warn(
            f"{marker!r} was kept as a label in {listing(doubtful)}, though it may mark a missing "
            f"value in this file. Pass missing={{{shown(name)}: [{marker!r}]}} or "
            f"types={{{shown(name)}: 'text'}}.",
            DataWarning,
        )


def apply_missing_and_types(column: pd.Series, options: ReadOptions) -> pd.Series:
    """Apply ``missing=`` and ``types=`` to a column of a format that stores types.

    See "Missing codes and types", docs/files.md.
    """
    column = without_codes(column, options.missing_codes(column.name))
    declared_type = options.type_of(column.name)
    if declared_type is None:
        return column
    if declared_type == "category":
        return column.astype(pd.CategoricalDtype())
    if declared_type == "number" and types.is_numeric_dtype(column.dtype):
        return column
    if declared_type == "date" and column.dtype.kind == "M":
        return column

    # Any other conversion follows the rules for a text file.
    texts = [
        "" if is_missing else cell_text(value)
        for value, is_missing in zip(column.tolist(), column.isna().tolist(), strict=True)
    ]
    places = Places("row", np.arange(1, len(column) + 1))
    return typed_columns([cells_from_texts(column.name, texts, places)], options, sep=None)[0]


def cell_text(value: object) -> str:
    """Write a stored value as a cell, with 1.0 as "1"."""
    if isinstance(value, bool) or not isinstance(value, int | float):
        return str(value)
    if isinstance(value, int) or (value.is_integer() and abs(value) <= numerals.MAX_EXACT_INTEGER):
        return StoredNumber(int(value))
    return StoredNumber(repr(float(value)))
