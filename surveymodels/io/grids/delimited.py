"""CSV, TSV and other text with separators."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import counted, listing
from surveymodels.io.encoding import to_utf8
from surveymodels.io.grids import bulk, grid
from surveymodels.io.grids.header import HEAD_ROWS, Header, Rows, find_header, is_empty
from surveymodels.io.options import ReadOptions
from surveymodels.io.values.cells import Cells, Places
from surveymodels.io.values.numerals import is_numeral

_SEPARATORS = (",", ";", "\t", "|")
_SEP_LINE = re.compile(rb'"?sep=([^\n"\x80-\xff])"?[,;\t ]*\n', re.IGNORECASE)  # Excel's "sep=;"
_QUOTED = r'"[^"]*(?:""[^"]*)*"'
_UNQUOTED_IN_R = {"NA", "NaN", "Inf", "TRUE", "FALSE"}

_BULK_BYTES = 1_000_000  # a smaller file is read quickly enough line by line
# Blanks may also be part of one column's labels. They are taken to separate in two cases.
# First, if so many of the lines then have one width, and some cell is a number:
_MIN_REGULAR_SHARE = 0.9
# Second, even if the widths differ, if the first line has so many words and more than this share
# of the cells are numbers. The uneven lines are then reported, not read as a single column.
_MIN_ALIGNED_COLUMNS = 3
_ALIGNED_NUMERAL_SHARE = 0.3
_MIN_SWALLOWED_SEPARATORS = 2  # one comma is common in an address that runs over lines


class _SeparatorScore(NamedTuple):
    """How well a separator splits some lines. Scores compare by the first field first."""

    n_regular_rows: int  # those of the commonest width above 1
    numeral_share: float  # among their cells


def read_delimited(path: Path, file_name: str, options: ReadOptions) -> pd.DataFrame:
    """Read a text file: in bulk if it is large and regular, and else line by line.

    See "Text files and sheets", docs/files.md.
    """
    options.check_keywords_apply(
        "a text file", "encoding", "sep", "skiprows", "skipfooter", "names", "fill"
    )
    data = _read_text(path, options.encoding, file_name)
    sep_line = _SEP_LINE.match(data)
    n_skipped = max(options.skiprows or 0, 1 if sep_line else 0)
    data = data[_offset_after_lines(data, n_skipped) :]
    if options.sep:
        sep = options.sep
    elif sep_line:
        sep = sep_line[1].decode()
    else:
        sep = _find_separator(data, file_name)

    head, head_places = _split_rows(data, sep, n_skipped, bulk.SAMPLE_ROWS)
    header = find_header(head, head_places, options, file_name)
    if _has_bare_na_among_quoted_text(data, header.line - n_skipped, sep):
        data = bulk.without_bare_na(data, sep)

    columns = None
    if len(data) > _BULK_BYTES and not options.skipfooter and sep != " ":
        sample_rows, sample_places = grid.body_rows(head, head_places, header, options)
        sample = grid.split_into_columns(sample_rows, sample_places, header)
        columns = _read_in_bulk(data, sep, n_skipped, header, sample, options)
    if columns is None:
        columns = _read_line_by_line(data, sep, n_skipped, header, options)
    for cells in columns:
        _warn_of_swallowed_rows(cells, sep, len(header.names))
    return grid.to_frame(columns, options, sep)


def _read_text(path: Path, encoding: str | None, file_name: str) -> bytes:
    """Return the file's content in UTF-8, with Unix line ends."""
    data = to_utf8(path.read_bytes(), encoding, file_name)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return data.rstrip(b"\x1a")  # DOS ends a file with Ctrl-Z


def _read_in_bulk(
    data: bytes, sep: str, n_skipped: int, header: Header, sample: list[Cells], options: ReadOptions
) -> list[Cells] | None:
    """Return the table's columns, or None if the rows are not regular like those of ``sample``."""
    first_line = int(sample[0].places.numbers[0])
    body = memoryview(data)[_offset_after_lines(data, first_line - n_skipped - 1) :]
    columns = bulk.read_regular(body, sep, sample, first_line, options)
    if columns is None:
        return None
    has_text_past_header = any(cells.texts for cells in columns[len(header.names) :])
    return None if has_text_past_header else grid.table_columns(columns, options)


def _read_line_by_line(
    data: bytes, sep: str, n_skipped: int, header: Header, options: ReadOptions
) -> list[Cells]:
    """Return the table's columns, or raise an error that names an irregular line."""
    rows, places = _split_rows(data, sep, n_skipped)
    rows, places = grid.body_rows(rows, places, header, options)
    # Notes at the end are named as such, before they can be called short rows.
    columns = grid.table_columns(grid.split_into_columns(rows, places, header), options)
    _check_widths(rows, places, header, options, sep)
    return columns


def _offset_after_lines(data: bytes, n_lines: int) -> int:
    offset = 0
    for _ in range(min(n_lines, len(data))):
        line_end = data.find(b"\n", offset)
        if line_end < 0:
            return len(data)
        offset = line_end + 1
    return offset


def _lines(data: bytes) -> Iterator[str]:
    return map(bytes.decode, io.BytesIO(data))


def _find_separator(data: bytes, file_name: str) -> str:
    """Choose the separator that gives the most rows one width, then the most numbers."""
    lines = list(islice(filter(str.strip, _lines(data)), HEAD_ROWS))
    scores = {}
    for sep in _SEPARATORS:
        if score := _score_separator(lines, sep):
            scores[sep] = score
    if not scores:
        return " " if _is_separated_by_blanks(lines) else ","

    best_score = max(scores.values())
    best = [sep for sep, score in scores.items() if score == best_score]
    if len(best) > 1:
        choices = " or ".join(f"sep={sep!r}" for sep in best)
        raise SurveyError(
            f"The columns of {file_name} can be split in several ways. Pass {choices}."
        )
    return best[0]


def _is_separated_by_blanks(lines: list[str]) -> bool:
    """Tell a table with blanks between its cells from one column of labels with blanks in them."""
    score = _score_separator([line.strip() for line in lines], " ")
    if score is None:
        return False
    is_regular = score.n_regular_rows >= _MIN_REGULAR_SHARE * len(lines)
    if is_regular and score.numeral_share > 0:
        return True
    has_several_names = len(lines[0].split()) >= _MIN_ALIGNED_COLUMNS
    return has_several_names and score.numeral_share > _ALIGNED_NUMERAL_SHARE


def _score_separator(lines: list[str], sep: str) -> _SeparatorScore | None:
    """Return how well ``sep`` splits the lines, or None if it splits none."""
    try:
        rows = list(csv.reader(lines, delimiter=sep, skipinitialspace=True))
    except csv.Error:
        return None
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return None
    width, n_regular_rows = widths.most_common(1)[0]
    texts = [text.strip() for row in rows if len(row) == width for text in row]
    return _SeparatorScore(n_regular_rows, sum(map(is_numeral, texts)) / len(texts))


def _split_rows(
    data: bytes, sep: str, n_skipped: int, max_rows: int | None = None
) -> tuple[Rows, Places]:
    """Split the text into rows, with the line that each starts in."""
    try:
        return _split_rows_strictly(_lines(data), sep, n_skipped, max_rows)
    except SurveyError:
        text = data.decode()
        if sep != " ":
            # Blanks after a closing quote are only padding.
            padded_quote = rf"({_QUOTED})(?: +(?={re.escape(sep)}|\n|\Z))?"
            text = re.sub(padded_quote, r"\1", text)
        return _split_rows_strictly(io.StringIO(text, newline="\n"), sep, n_skipped, max_rows)


def _split_rows_strictly(
    lines: Iterator[str], sep: str, n_skipped: int, max_rows: int | None
) -> tuple[Rows, Places]:
    """Split lines into rows, and raise if anything but a separator follows a closing quote."""
    if sep == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True)
    rows = []
    line_numbers = []
    line = n_skipped + 1
    try:
        for row in reader:
            rows.append(tuple(row))  # tuples of text are no work for the garbage collector
            line_numbers.append(line)
            line = n_skipped + reader.line_num + 1
            if len(rows) == max_rows:
                break
    except csv.Error as error:
        raise SurveyError(
            f"Line {line:,} opens a quote that does not close at the end of its cell ({error}). "
            "Close it, and double any quote inside the cell. If the line is a title, pass "
            f"skiprows={line}; if {sep!r} is not the separator, sep=."
        ) from None
    return rows, Places("line", np.array(line_numbers, dtype=np.intp))


def _has_bare_na_among_quoted_text(data: bytes, header_line: int, sep: str) -> bool:
    """Tell whether the file quotes every label, as R does, so that a bare NA is none."""
    if header_line < 1:
        return False
    lines = list(islice(_lines(data), header_line - 1, header_line + bulk.SAMPLE_ROWS))
    if not lines[0].startswith('"') or not any('"' in line for line in lines[1:]):
        return False
    outside_quotes = re.sub(_QUOTED, "", "".join(lines))
    unquoted_cells = re.split(rf"[\n{re.escape(sep)}]", outside_quotes)
    unquoted_words = {text for text in unquoted_cells if text[:1].isalpha()}
    return unquoted_words <= _UNQUOTED_IN_R and b"NA" in data


def _check_widths(
    rows: Rows, places: Places, header: Header, options: ReadOptions, sep: str
) -> None:
    """Raise unless every cell is sure to stand under its own name."""
    header_width = len(header.names)
    widths = np.fromiter(map(len, rows), np.intp, len(rows))
    usual_width = _usual_width(widths, header)
    if options.fill and sep != " ":
        is_wrong = widths > max(usual_width, header_width)
    else:
        is_wrong = widths != usual_width
    for row in np.flatnonzero(widths > header_width).tolist():
        is_wrong[row] |= not is_empty(rows[row][header_width:])
    if not is_wrong.any():
        return

    row = int(is_wrong.argmax())
    if widths[row] > min(usual_width, header_width):
        remedy = f"Put quotes around any cell that holds {sep!r}."
    elif sep == " ":
        remedy = "Between blanks an empty cell cannot be seen: write NA in it."
    else:
        remedy = "If only empty cells at the end of a line are left out, pass fill=True."
    if is_wrong.all():
        remedy += " If the header is at fault, pass sep=, or skiprows= and names=."
    elif is_wrong[row:].all():
        n_footer_rows = len(rows) - row + (options.skipfooter or 0)
        remedy += f" If the table ends above it, pass skipfooter={n_footer_rows}."

    if widths[row] == header_width:
        expected = f"others have {usual_width:,}"
    else:
        expected = f"the header has {header_width:,}"
    raise SurveyError(
        f"{places[row].capitalize()} has {counted(widths[row], 'cell')} ({listing(rows[row])}), "
        f"but {expected}. {remedy}"
    )


def _usual_width(widths: np.ndarray, header: Header) -> int:
    """Return the number of cells that every row should have.

    Separators at the end of every row, or of the header alone, are harmless. On some rows only,
    they show a shift.
    """
    header_width = len(header.names)
    if (widths == header_width).sum() > len(widths) / 2:
        return header_width
    width_to_last_name = max(
        (column + 1 for column, name in enumerate(header.names) if name != ""), default=0
    )
    narrowest = int(widths.min())
    return narrowest if narrowest >= width_to_last_name else header_width


def _warn_of_swallowed_rows(cells: Cells, sep: str, width: int) -> None:
    """Warn of a cell with a row's separators: two stray quotes make one of all between them."""
    if "\n" not in "".join(cells.texts):
        return
    min_separators = max(width - 1, _MIN_SWALLOWED_SEPARATORS)
    holds_a_row = ["\n" in text and text.count(sep) >= min_separators for text in cells.texts]
    if any(holds_a_row):
        text, place = cells.first_of(holds_a_row)
        warn(
            f"In {place}, a quoted cell of column {cells.name!r} runs over several lines and may "
            f"have swallowed rows: {text[:60]!r}. If so, remove or double the stray quotes.",
            DataWarning,
        )
