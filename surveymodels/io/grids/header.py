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
from surveymodels.io.values.columns import MISSING_MARKERS
from surveymodels.io.values.dates import is_date
from surveymodels.io.values.numerals import is_numeral

#: The rows that decide a file's separator and header.
HEAD_ROWS = 200

Rows = Sequence[Sequence[str]]


@dataclass(frozen=True)
class Header:
    """The names, with "" for a column that has none, and the last line above the data."""

    names: list[str]
    line: int


def is_empty(row: Sequence[str]) -> bool:
    return not any(map(str.strip, row))


def find_header(rows: Rows, places: Places, options: ReadOptions, name: str) -> Header:
    kept = list(islice((row for row in range(len(rows)) if not is_empty(rows[row])), HEAD_ROWS))
    if len(kept) < (2 if options.names is None else 1):
        raise SurveyError(f"{name} has no rows of data. Check the export that made it.")
    if options.names is not None:
        _check_distinct(list(options.names), "names=", "Give each column its own name.")
        return Header(list(options.names), int(places.numbers[0]) - 1)
    head = [[str(tidy(text)) for text in rows[row]] for row in kept]
    position = 0 if options.skiprows is not None else _position(head)
    names = head[position]
    place = places[kept[position]]
    line = int(places.numbers[kept[position]])
    if options.skiprows is None and not _names_columns(names, head[position + 1 :]):
        raise SurveyError(
            f"In {name}, {place} looks like data, not like column names: {listing(names)}. If "
            f"there is no header, pass names=[...]. If this is the header, pass "
            f"skiprows={line - 1}; if it is split wrongly, sep=."
        )
    remedy = f"Rename one in the file, or pass skiprows={line} and names=[...]."
    _check_distinct(names, f"The header in {place}", remedy)
    return Header(names, line)


def _check_distinct(names: list[str], source: str, remedy: str) -> None:
    repeated = [text for text, count in Counter(names).items() if text != "" and count > 1]
    if repeated:
        raise SurveyError(f"{source} has {listing(repeated)} more than once. {remedy}")


def _filled(row: Sequence[str]) -> set[int]:
    return {column for column, text in enumerate(row) if text}


def _is_value(text: str) -> bool:
    return is_numeral(text) or is_date(text)


def _position(head: Rows) -> int:
    """Pass over titles, which leave most of the table's columns empty."""
    used = set().union(*map(_filled, head[len(head) // 2 :]))
    covered = [_filled(row) & used for row in head]
    broad = next((row for row, found in enumerate(covered) if 2 * len(found) > len(used)), 0)
    # pandas and R leave the first column, their row labels, without a name.
    needed = used - {min(used, default=0)} or used
    full = next((row for row, found in enumerate(covered[:-1]) if needed <= found), broad)
    if full <= broad or len(covered[full]) <= len(covered[broad]):
        return min(full, broad)
    # A fairly full row is a title only if the fuller one heads numbers and is none itself.
    below = head[full + 1 :]
    heads_numbers = any(map(_is_value, below[0])) and not MISSING_MARKERS.intersection(head[full])
    return full if heads_numbers and _names_columns(head[full], below) else broad


def _names_columns(row: Sequence[str], below: Rows) -> bool:
    """Tell a header from a row of data. Years, or 1, 2, 3, can be names."""
    # Among numbers, a copy of the row is a repeated header; among labels, a common answer.
    has_values = any(_is_value(text) for other in below for text in other)
    others = [other for other in below if not has_values or list(other) != list(row)]
    recurring = sum(
        any(column < len(other) and other[column] == row[column] for other in others)
        for column in _filled(row)
    )
    values = [text for text in row if _is_value(text)]
    if not values:
        return 2 * recurring <= len(_filled(row))
    years = all(re.fullmatch(r"(19|20)\d\d", text) for text in values)
    counting = len(values) > 2 and values in (
        [str(number) for number in range(start, start + len(values))] for start in (0, 1)
    )
    has_words = len(values) < len(_filled(row))
    return has_words and not recurring and ((years and len(set(values)) > 1) or counting)
