"""Totals and notes, which would count as sampled units."""

from __future__ import annotations

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import shown
from surveymodels.io.values.cells import Cells
from surveymodels.io.values.dates import is_date
from surveymodels.io.values.numerals import is_numeral

_TOTAL_WORDS = (
    "(?:grand |sub-? ?)?total[es]?|sum|summe|summa|suma|somme|gesamt|insgesamt|totaal|totalt"
    "|i alt|razem|celkem|toplam|итого|всего|合计|总计|合計|합계"
)
_TOTAL = re.compile(rf"(?:{_TOTAL_WORDS})\b.*|.* total", re.IGNORECASE)
_SUMMARY = re.compile(rf"(?:{_TOTAL_WORDS}|mean|average|overall)\W*", re.IGNORECASE)
_NOTE = re.compile(r"[#*©(]|(?:sources?|notes?|quelle|fuente)\b|[^:]*[^\d:]:( |$)", re.IGNORECASE)
_LONGEST_FOOTER = 20


def check_footer(columns: Sequence[Cells]) -> None:
    """Raise if a row's words and empty cells show it to be a total or a note."""
    counts = np.zeros(len(columns[0].codes), dtype=np.intp)
    for cells in columns:
        counts += cells.filled
    end = _start_of_notes(columns, counts)
    totals = _total_rows(columns, counts, end)
    if totals or end < len(counts):
        row = totals[0] if totals else end
        what = f"a {'total' if totals else 'note'} ({_first_text(columns, row)!r})"
        raise _not_data(columns[0], row, what, is_footer=row >= end - len(totals))


def check_sums(columns: Sequence[Cells], typed: Sequence[pd.Series]) -> None:
    """Raise if the last row is the sum of the others, whatever it is called."""
    sums = []
    most_terms = 0
    for column in typed:
        if column.dtype.kind in "if":
            values = column.to_numpy(dtype=float, na_value=np.nan)
            above = values[:-1]
            last = values[-1]
            terms = int((above > 0).sum())
            if terms > 2 and np.isclose(np.nansum(above), last, 1e-4) and np.nanmin(above) >= 0:
                sums.append(column.name)
                most_terms = max(most_terms, terms)
    has_gap = any(cells.filled[:-1].all() and not cells.filled[-1] for cells in columns)
    # One short column may add up by chance.
    if sums and (len(sums) > 1 or has_gap or most_terms >= 10):
        what = f"a total (its {shown(sums[0])} is the sum of that column)"
        raise _not_data(columns[0], len(typed[0]) - 1, what, is_footer=True)


def _not_data(cells: Cells, row: int, what: str, is_footer: bool) -> SurveyError:
    remedy = (
        f"Pass skipfooter={len(cells.codes) - row} to end the table above it"
        if is_footer
        else "Remove such rows from the file"
    )
    return SurveyError(
        f"{cells.places[row].capitalize()} looks like {what}, not like data. {remedy}, or pass "
        "skipfooter=0 to keep every row."
    )


def _first_cells(columns: Sequence[Cells], row: int) -> Cells:
    return next((cells for cells in columns if cells.codes[row] >= 0), columns[0])


def _first_text(columns: Sequence[Cells], row: int) -> str:
    return str(_first_cells(columns, row).text_at(row))


def _start_of_notes(columns: Sequence[Cells], counts: np.ndarray) -> int:
    """Return the first note among the nearly empty rows at the end, or the number of rows."""
    rows = start = len(counts)
    sparse = min(2, len(columns) // 2)
    while start > max(1, rows - _LONGEST_FOOTER) and counts[start - 1] <= sparse:
        start -= 1
    numbers = columns[0].places.numbers
    for row in range(start, rows):
        cells = _first_cells(columns, row)
        text = _first_text(columns, row)
        if is_numeral(text) or is_date(text) or cells.codes[row] in cells.codes[:start]:
            continue
        is_sparser = 2 * counts[row] < counts[:start].min()
        is_apart = numbers[row] - numbers[row - 1] > 1
        if _NOTE.match(text) or (is_sparser and (" " in text or is_apart)):
            return row
    return rows


def _total_rows(columns: Sequence[Cells], counts: np.ndarray, end: int) -> list[int]:
    """Find rows called a total that lack what all others have, or that close the table."""
    called = np.zeros(len(counts), dtype=bool)
    is_leading = np.ones(len(counts), dtype=bool)
    for cells in columns:
        # Only a row with an empty cell can lack something, and those are few in most files.
        rows = np.flatnonzero(is_leading & cells.filled & (counts < len(columns)))
        codes = [
            code for code in np.unique(cells.codes[rows]) if _TOTAL.fullmatch(cells.texts[code])
        ]
        called[rows[np.isin(cells.codes[rows], codes)]] = True
        is_leading &= ~cells.filled
    called[end:] = False
    totals = np.zeros(len(counts), dtype=bool)
    if 0 < called.sum() < end / 2:
        for cells in columns:
            if cells.filled[:end][~called[:end]].all():
                totals |= called & ~cells.filled
    last = _first_cells(columns, end - 1)
    text = last.text_at(end - 1)
    if _SUMMARY.fullmatch(text) and last.rows_with(map(text.__eq__, last.texts)).sum() == 1:
        totals[end - 1] = end > 2
    return np.flatnonzero(totals).tolist()
