"""CSV, TSV and other text with separators."""

from __future__ import annotations

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice
from pathlib import Path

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
_HINT = re.compile(rb'"?sep=([^\n"\x80-\xff])"?[,;\t ]*\n', re.IGNORECASE)
_QUOTED = r'"[^"]*(?:""[^"]*)*"'
_BULK_BYTES = 1_000_000


def read_delimited(path: Path, name: str, options: ReadOptions) -> pd.DataFrame:
    options.check_apply("a text file", "encoding", "sep", "skiprows", "skipfooter", "names", "fill")
    data = to_utf8(path.read_bytes(), options.encoding, name)
    if b"\r" in data:
        data = data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    data = data.rstrip(b"\x1a")  # DOS ends a file with Ctrl-Z
    hint = _HINT.match(data)
    skipped = max(options.skiprows or 0, 1 if hint else 0)
    data = data[_after_lines(data, skipped) :]
    sep = options.sep or (hint[1].decode() if hint else _find_separator(data, name))
    head, places = _rows(data, sep, skipped, bulk.SAMPLE_ROWS)
    header = find_header(head, places, options, name)
    if _quotes_all_text(data, header.line - skipped, sep):
        data = bulk.without_bare_na(data, sep)
    columns = None
    if len(data) > _BULK_BYTES and not options.skipfooter and sep != " ":
        rows, sampled = grid.body_of(head, places, header, options)
        first_line = int(sampled.numbers[0])
        body = memoryview(data)[_after_lines(data, first_line - skipped - 1) :]
        sample = grid.columns_of(rows, sampled, header)
        columns = bulk.read_regular(body, sep, sample, first_line, options)
    if columns is not None and not any(cells.texts for cells in columns[len(header.names) :]):
        columns = grid.table_columns(columns, options)
    else:
        rows, places = grid.body_of(*_rows(data, sep, skipped), header, options)
        # Notes at the end are named as such, before they can be called short rows.
        columns = grid.table_columns(grid.columns_of(rows, places, header), options)
        _check_widths(rows, places, header, options, sep)
    for cells in columns:
        _warn_of_swallowed_rows(cells, sep, len(header.names))
    return grid.frame_of(columns, options, sep)


def _after_lines(data: bytes, count: int) -> int:
    start = 0
    for _ in range(min(count, len(data))):
        start = data.find(b"\n", start) + 1 or len(data)
    return start


def _lines(data: bytes) -> Iterator[str]:
    return map(bytes.decode, io.BytesIO(data))


def _find_separator(data: bytes, name: str) -> str:
    """Choose the separator that gives the most rows one width, then the most numbers."""
    lines = list(islice(filter(str.strip, _lines(data)), HEAD_ROWS))
    scores = {sep: score for sep in _SEPARATORS if (score := _score(lines, sep))}
    if not scores:
        # Blanks separate only if that gives numbers; else they are part of one column's labels.
        count, numeric = _score([line.strip() for line in lines], " ") or (0, 0)
        is_aligned = bool(lines) and len(lines[0].split()) > 2 and numeric > 0.3
        return " " if is_aligned or (numeric > 0 and count >= 0.9 * len(lines)) else ","
    best = [sep for sep, score in scores.items() if score == max(scores.values())]
    if len(best) > 1:
        choices = " or ".join(f"sep={sep!r}" for sep in best)
        raise SurveyError(f"The columns of {name} can be split in several ways. Pass {choices}.")
    return best[0]


def _score(lines: list[str], sep: str) -> tuple[int, float] | None:
    try:
        rows = list(csv.reader(lines, delimiter=sep, skipinitialspace=True))
    except csv.Error:
        return None
    widths = Counter(len(row) for row in rows if len(row) > 1)
    if not widths:
        return None
    width, count = widths.most_common(1)[0]
    cells = [text.strip() for row in rows if len(row) == width for text in row]
    return count, sum(map(is_numeral, cells)) / len(cells)


def _rows(data: bytes, sep: str, skipped: int, most: int | None = None) -> tuple[Rows, Places]:
    """Split the text into rows, with the line that each starts in."""
    try:
        return _strict_rows(_lines(data), sep, skipped, most)
    except SurveyError:
        # Blanks after a closing quote are only padding.
        padded = re.compile(rf"({_QUOTED})(?: +(?={re.escape(sep)}|\n|\Z))?")
        text = data.decode() if sep == " " else padded.sub(r"\1", data.decode())
        return _strict_rows(io.StringIO(text, newline="\n"), sep, skipped, most)


def _strict_rows(
    lines: Iterator[str], sep: str, skipped: int, most: int | None
) -> tuple[Rows, Places]:
    if sep == " ":
        lines = (line.strip(" \n") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=sep, skipinitialspace=True, strict=True)
    rows = []
    numbers = []
    line = skipped + 1
    try:
        for row in reader:
            rows.append(tuple(row))  # tuples of text are no work for the garbage collector
            numbers.append(line)
            line = skipped + reader.line_num + 1
            if len(rows) == most:
                break
    except csv.Error as error:
        raise SurveyError(
            f"Line {line:,} opens a quote that does not close at the end of its cell ({error}). "
            "Close it, and double any quote inside the cell. If the line is a title, pass "
            f"skiprows={line}; if {sep!r} is not the separator, sep=."
        ) from None
    return rows, Places("line", np.array(numbers, dtype=np.intp))


def _quotes_all_text(data: bytes, header_line: int, sep: str) -> bool:
    """Tell whether the file quotes every label, as R does, so that a bare NA is none."""
    if header_line < 1:
        return False
    lines = list(islice(_lines(data), header_line - 1, header_line + bulk.SAMPLE_ROWS))
    if not lines[0].startswith('"') or not any('"' in line for line in lines[1:]):
        return False
    bare = re.split(rf"[\n{re.escape(sep)}]", re.sub(_QUOTED, "", "".join(lines)))
    words = {text for text in bare if text[:1].isalpha()}
    return words <= {"NA", "NaN", "Inf", "TRUE", "FALSE"} and b"NA" in data


def _check_widths(
    rows: Rows, places: Places, header: Header, options: ReadOptions, sep: str
) -> None:
    """Raise unless every cell is sure to stand under its own name."""
    names = len(header.names)
    named = max((column + 1 for column, name in enumerate(header.names) if name != ""), default=0)
    widths = np.fromiter(map(len, rows), np.intp, len(rows))
    # Separators at the end of every row are harmless. On some rows only, they show a shift.
    usual = int(widths.min()) if widths.min() >= named else names
    if widths.min() <= names <= widths.max():
        usual = names if (widths == names).mean() > 0.5 else usual
    wrong = widths > max(usual, names) if options.fill and sep != " " else widths != usual
    for row in np.flatnonzero(widths > names).tolist():
        wrong[row] |= not is_empty(rows[row][names:])
    if not wrong.any():
        return
    row = int(wrong.argmax())
    if widths[row] > min(usual, names):
        remedy = f"Put quotes around any cell that holds {sep!r}."
    elif sep == " ":
        remedy = "Between blanks an empty cell cannot be seen: write NA in it."
    else:
        remedy = "If only empty cells at the end of a line are left out, pass fill=True."
    if wrong.all():
        remedy += " If the header is at fault, pass sep=, or skiprows= and names=."
    elif wrong[row:].all():
        remedy += f" If the table ends above it, pass skipfooter={len(rows) - row}."
    expected = f"the header has {names:,}" if widths[row] != names else f"others have {usual:,}"
    raise SurveyError(
        f"{places[row].capitalize()} has {counted(widths[row], 'cell')} ({listing(rows[row])}), "
        f"but {expected}. {remedy}"
    )


def _warn_of_swallowed_rows(cells: Cells, sep: str, width: int) -> None:
    """Two stray quotes make one cell of all that lies between them."""
    if "\n" not in "".join(cells.texts):
        return
    swallows = ["\n" in text and text.count(sep) >= max(width - 1, 2) for text in cells.texts]
    if any(swallows):
        text, place = cells.first(swallows)
        warn(
            f"In {place}, a quoted cell of column {cells.name!r} runs over several lines and may "
            f"have swallowed rows: {text[:60]!r}. If so, remove or double the stray quotes.",
            DataWarning,
        )
