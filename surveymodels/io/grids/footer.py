"""Totals and notes, which would count as sampled units."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import shown
from surveymodels.io.grids.header import is_number_or_date
from surveymodels.io.values.cells import Cells

_TOTAL_WORDS = (
    "(?:grand |sub-? ?)?total[es]?|sum|summe|summa|suma|somme|gesamt|insgesamt|totaal|totalt"
    "|i alt|razem|celkem|toplam|итого|всего|合计|总计|合計|합계"
)
# "Total North" or "North total", anywhere in the table
_TOTAL = re.compile(rf"(?:{_TOTAL_WORDS})\b.*|.* total", re.IGNORECASE)
# "Total" or "Mean:" alone, in the last row
_SUMMARY = re.compile(rf"(?:{_TOTAL_WORDS}|mean|average|overall)\W*", re.IGNORECASE)
# "* provisional", "Source ..." or "Unit: persons"
_NOTE = re.compile(r"[#*©(]|(?:sources?|notes?|quelle|fuente)\b|[^:]*[^\d:]:( |$)", re.IGNORECASE)

_MAX_NOTE_ROWS = 20  # a longer run of nearly empty rows is data with many missing values
_MAX_NOTE_CELLS = 2  # a note is one cell, or a key and its text
_MIN_SUMMARIZED_ROWS = 2  # a total or mean of one row would be pointless
_SUM_TOLERANCE = 1e-4  # relative, since the terms and their total are rounded when written
_MIN_TERMS = 3  # a number is too often the sum of two others by chance
_MIN_TERMS_WITHOUT_OTHER_SIGN = 10  # one short column may still add up by chance


def check_no_footer(columns: Sequence[Cells]) -> None:
    """Raise if a row's words and empty cells show it to be a total or a note."""
    n_rows = len(columns[0].codes)
    n_filled = np.zeros(n_rows, dtype=np.intp)
    for cells in columns:
        n_filled += cells.is_filled
    notes_start = _start_of_notes(columns, n_filled)

    total_rows = _total_rows(columns, n_filled, notes_start)
    if total_rows:
        row = total_rows[0]
        is_footer = row >= notes_start - len(total_rows)  # no data stand between the totals
        raise _not_data_error(columns, row, f"a total ({_first_text(columns, row)!r})", is_footer)
    if notes_start < n_rows:
        description = f"a note ({_first_text(columns, notes_start)!r})"
        raise _not_data_error(columns, notes_start, description, is_footer=True)


def check_no_sum_row(columns: Sequence[Cells], typed: Sequence[pd.Series]) -> None:
    """Raise if the last row is the sum of the others, whatever it is called."""
    summed_columns = []
    most_terms = 0
    for column in typed:
        if column.dtype.kind not in "if":
            continue
        values = column.to_numpy(dtype=float, na_value=np.nan)
        terms = values[:-1]
        n_terms = int((terms > 0).sum())
        if n_terms < _MIN_TERMS:
            continue
        if np.isclose(np.nansum(terms), values[-1], _SUM_TOLERANCE) and np.nanmin(terms) >= 0:
            summed_columns.append(column.name)
            most_terms = max(most_terms, n_terms)
    if not summed_columns:
        return

    lacks_a_cell = any(cells.is_filled[:-1].all() and not cells.is_filled[-1] for cells in columns)
    if len(summed_columns) > 1 or lacks_a_cell or most_terms >= _MIN_TERMS_WITHOUT_OTHER_SIGN:
        description = f"a total (its {shown(summed_columns[0])} is the sum of that column)"
        raise _not_data_error(columns, len(typed[0]) - 1, description, is_footer=True)


def _not_data_error(
    columns: Sequence[Cells], row: int, description: str, is_footer: bool
) -> SurveyError:
    """Return the error for a row that is no data. ``is_footer`` says that none follow it."""
    cells = columns[0]
    if is_footer:
        remedy = f"Pass skipfooter={len(cells.codes) - row} to end the table above it"
    else:
        remedy = "Remove such rows from the file"
    return SurveyError(
        f"{cells.places[row].capitalize()} looks like {description}, not like data. {remedy}. "
        "If it is data, pass skipfooter=0 to keep every row."
    )


def _first_filled_column(columns: Sequence[Cells], row: int) -> Cells:
    return next((cells for cells in columns if cells.codes[row] >= 0), columns[0])


def _first_text(columns: Sequence[Cells], row: int) -> str:
    return str(_first_filled_column(columns, row).text_at(row))


def _start_of_notes(columns: Sequence[Cells], n_filled: np.ndarray) -> int:
    """Return the first note among the nearly empty rows at the end, or the number of rows."""
    n_rows = len(n_filled)
    max_cells = min(_MAX_NOTE_CELLS, len(columns) // 2)
    earliest_start = max(1, n_rows - _MAX_NOTE_ROWS)
    start = n_rows
    while start > earliest_start and n_filled[start - 1] <= max_cells:
        start -= 1

    line_numbers = columns[0].places.numbers
    for row in range(start, n_rows):
        cells = _first_filled_column(columns, row)
        text = _first_text(columns, row)
        if is_number_or_date(text) or cells.codes[row] in cells.codes[:start]:
            continue  # a value, or a label that the data have too
        is_sparser_than_data = n_filled[row] < n_filled[:start].min() / 2
        follows_gap = line_numbers[row] - line_numbers[row - 1] > 1
        if _NOTE.match(text) or (is_sparser_than_data and (" " in text or follows_gap)):
            return row
    return n_rows


def _total_rows(columns: Sequence[Cells], n_filled: np.ndarray, end: int) -> list[int]:
    """Find rows before ``end`` that are called a total and lack a cell or close the table."""
    is_called_total = _is_called_total(columns, n_filled)
    is_called_total[end:] = False

    is_total = np.zeros(len(n_filled), dtype=bool)
    if 0 < is_called_total.sum() < end / 2:  # on most rows, "total" is an ordinary label
        for cells in columns:
            is_filled_in_other_rows = cells.is_filled[:end][~is_called_total[:end]].all()
            if is_filled_in_other_rows:
                is_total |= is_called_total & ~cells.is_filled

    last_row = end - 1
    if _has_unique_summary_label(columns, last_row):
        is_total[last_row] = last_row >= _MIN_SUMMARIZED_ROWS
    return np.flatnonzero(is_total).tolist()


def _is_called_total(columns: Sequence[Cells], n_filled: np.ndarray) -> np.ndarray:
    """Mark the rows that have an empty cell, and whose first text names a total."""
    is_called_total = np.zeros(len(n_filled), dtype=bool)
    is_empty_so_far = np.ones(len(n_filled), dtype=bool)
    # Only a row with an empty cell can lack something, and those are few in most files.
    has_empty_cell = n_filled < len(columns)
    for cells in columns:
        rows = np.flatnonzero(is_empty_so_far & cells.is_filled & has_empty_cell)
        codes = cells.codes[rows]
        total_codes = [code for code in np.unique(codes) if _TOTAL.fullmatch(cells.texts[code])]
        is_called_total[rows[np.isin(codes, total_codes)]] = True
        is_empty_so_far &= ~cells.is_filled
    return is_called_total


def _has_unique_summary_label(columns: Sequence[Cells], row: int) -> bool:
    """Tell whether a row starts with a word such as "Mean" that no other row has there."""
    cells = _first_filled_column(columns, row)
    label = cells.text_at(row)
    if not _SUMMARY.fullmatch(label):
        return False
    return cells.rows_with(text == label for text in cells.texts).sum() == 1
