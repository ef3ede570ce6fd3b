"""Which row of a text file or sheet names the columns."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import islice

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.io.options import ReadOptions
from surveymodels.io.values.cells import Places, tidy
from surveymodels.io.values.dates import is_date
from surveymodels.io.values.missing import MISSING_MARKERS
from surveymodels.io.values.numerals import is_numeral

#: The rows that decide a file's separator and header: enough for data to outnumber any titles.
HEAD_ROWS = 200

_YEAR = re.compile(r"(19|20)\d\d")
_MIN_NUMBERED_COLUMNS = 3  # a row of data may well hold 0, 1 or 1, 2 by chance

Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Header:
    """The names, with "" for a column that has none, and the last line above the data."""

    names: list[str]
    line: int


def is_empty(row: Sequence[str]) -> bool:
    return not any(map(str.strip, row))


def is_number_or_date(text: str) -> bool:
    return is_numeral(text) or is_date(text)


def find_header(rows: Rows, places: Places, options: ReadOptions, file_name: str) -> Header:
    """Return ``names=``, or the first row after ``skiprows=``, or the first below any titles."""
    non_empty = (row for row in range(len(rows)) if not is_empty(rows[row]))
    head_rows = list(islice(non_empty, HEAD_ROWS))
    n_header_rows = 1 if options.names is None else 0
    if len(head_rows) <= n_header_rows:
        raise SurveyError(f"{file_name} has no rows of data. Check the export that made it.")
    if options.names is not None:
        _check_distinct(list(options.names), "names=", "Give each column its own name.")
        return Header(list(options.names), int(places.numbers[0]) - 1)

    head = [[str(tidy(text)) for text in rows[row]] for row in head_rows]
    position = _header_position(head) if options.skiprows is None else 0
    names = head[position]
    place = places[head_rows[position]]
    line = int(places.numbers[head_rows[position]])
    if options.skiprows is None and not _looks_like_header(names, head[position + 1 :]):
        of_text = "; if it is split wrongly, sep=" if places.unit == "line" else ""
        raise SurveyError(
            f"In {file_name}, {place} looks like data, not like column names: {listing(names)}. "
            "If there is no header, pass names=[...]. If this is the header, pass "
            f"skiprows={line - 1}{of_text}."
        )
    remedy = f"Rename one in the file, or pass skiprows={line} and names=[...]."
    _check_distinct(names, f"The header in {place}", remedy)
    return Header(names, line)


def _check_distinct(names: list[str], source: str, remedy: str) -> None:
    repeated = [name for name, count in Counter(names).items() if name != "" and count > 1]
    if repeated:
        raise SurveyError(f"{source} has {listing(repeated)} more than once. {remedy}")


def _filled_columns(row: Sequence[str]) -> set[int]:
    return {column for column, text in enumerate(row) if text}


def _header_position(head: Rows) -> int:
    """Return the header's row, passing over titles, which leave most of the columns empty.

    There are two candidates: the first row that fills most of the table's columns, and the first
    that fills all that need a name.
    """
    lower_half = head[len(head) // 2 :]
    table_columns = set().union(*map(_filled_columns, lower_half))
    needs_name = table_columns
    if len(table_columns) > 1:
        # pandas and R leave the first column, their row labels, without a name.
        needs_name = table_columns - {min(table_columns)}

    filled = [_filled_columns(row) & table_columns for row in head]
    mostly_full = (row for row in range(len(head)) if len(filled[row]) > len(table_columns) / 2)
    first_mostly_full = next(mostly_full, 0)
    full = (row for row in range(len(head) - 1) if needs_name <= filled[row])
    first_full = next(full, first_mostly_full)
    if first_full <= first_mostly_full:
        return first_full
    if len(filled[first_full]) <= len(filled[first_mostly_full]):
        return first_mostly_full

    # A fairly full row is a title only if the fuller one heads numbers and is none itself.
    fuller_row = head[first_full]
    below = head[first_full + 1 :]
    heads_numbers = any(map(is_number_or_date, below[0]))
    has_markers = not MISSING_MARKERS.isdisjoint(fuller_row)
    if heads_numbers and not has_markers and _looks_like_header(fuller_row, below):
        return first_full
    return first_mostly_full


def _looks_like_header(row: Sequence[str], below: Rows) -> bool:
    """Tell a header from a row of data. Years, or 1, 2, 3, can be names."""
    n_filled = len(_filled_columns(row))
    n_recurring = _count_recurring_cells(row, below)
    values = [text for text in row if is_number_or_date(text)]
    if not values:
        return n_recurring <= n_filled / 2

    has_words = len(values) < n_filled
    are_years = all(map(_YEAR.fullmatch, values)) and len(set(values)) > 1
    return has_words and n_recurring == 0 and (are_years or _are_column_numbers(values))


def _count_recurring_cells(row: Sequence[str], below: Rows) -> int:
    """Count the cells whose text stands again in their column, as an answer does and a name not."""
    # Among numbers, a copy of the row is a repeated header; among labels, a common answer.
    if any(is_number_or_date(text) for other in below for text in other):
        below = [other for other in below if list(other) != list(row)]
    return sum(
        any(column < len(other) and other[column] == row[column] for other in below)
        for column in _filled_columns(row)
    )


def _are_column_numbers(texts: list[str]) -> bool:
    """Tell whether the texts count up from 0 or from 1."""
    if len(texts) < _MIN_NUMBERED_COLUMNS:
        return False
    counting = [str(number) for number in range(len(texts) + 1)]
    return texts in (counting[:-1], counting[1:])
