"""Large text files with regular rows, split by NumPy and read without a string for each cell.

The result is the one that reading line by line gives. Columns of labels and codes are factorized
from their bytes, and columns of numbers that seldom repeat are left to pandas' parser.
"""

from __future__ import annotations

import functools
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from surveymodels.io.options import ReadOptions
from surveymodels.io.values import numerals
from surveymodels.io.values.cells import Cells, Places, cells_from_codes
from surveymodels.io.values.missing import MISSING_MARKERS, without_markers

#: The first rows, which are read line by line to learn what each column holds.
SAMPLE_ROWS = 2000

_QUOTE = ord('"')
_NEWLINE = ord("\n")
_ZERO = ord("0")
_NINE = ord("9")
_BLOCK_BYTES = 2**19  # small enough for the processor's cache
_WORD_BYTES = 8
# Entry k keeps the first k bytes of a word.
_WORD_MASKS = np.array([256**length - 1 for length in range(_WORD_BYTES + 1)], dtype="<u8")
_MAX_COMPARED_BYTES = 6 * _WORD_BYTES  # each word costs a pass, and longer texts seldom repeat
_POWERS_OF_TEN = 10.0 ** np.arange(1, 17)  # up to the digits of MAX_EXACT_INTEGER


@dataclass(frozen=True)
class _SplitText:
    """A text, with the offsets at which each row starts and each of its cells ends."""

    text: bytes
    row_starts: np.ndarray
    #: Columns by rows: the offset of the separator or line end after each cell.
    cell_ends: np.ndarray
    #: For each row. It exceeds the row's position after an empty line or a quoted line end.
    n_lines_above: np.ndarray

    @property
    def characters(self) -> np.ndarray:
        return np.frombuffer(self.text, np.uint8)

    def spans(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the starts and lengths of a column's cells, inside their quotes."""
        starts = self.row_starts if column == 0 else self.cell_ends[column - 1].astype(np.intp) + 1
        lengths = self.cell_ends[column] - starts
        is_quoted = self.characters[starts] == _QUOTE
        if not is_quoted.any():
            return starts, lengths
        quote_bytes = is_quoted.astype(np.int8)  # at each end
        lengths -= 2 * quote_bytes
        return starts + quote_bytes, lengths


def read_regular(
    body: memoryview, sep: str, sample: Sequence[Cells], first_line: int, options: ReadOptions
) -> list[Cells] | None:
    """Return the columns of rows that have one width and proper quotes; else None.

    ``body`` is the text from ``first_line`` on, and ``sample`` holds its first rows.
    """
    if len(sample) <= 1:  # an empty line is then a missing value, which pandas would skip
        return None
    split = _split_text(body, sep, len(sample))
    if split is None:
        return None

    marks = [_mark_of_varied_numbers(cells, options) for cells in sample]
    decimal = "," if "," in marks and sep != "," else "."
    to_parse = [column for column, mark in enumerate(marks) if mark in (numerals.NO_MARK, decimal)]
    parsed = _parse_numbers(split.text, sep, to_parse, decimal, len(split.row_starts))

    places = Places("line", first_line + split.n_lines_above)
    columns = []
    for column, sampled in enumerate(sample):
        starts, lengths = split.spans(column)
        numbers = parsed.get(column)
        if numbers is not None and _are_as_written(numbers, split, starts, lengths, marks[column]):
            markers = _distinct_texts(split, starts, lengths, np.isnan(numbers) & (lengths > 0))
            codes = np.where(lengths > 0, np.int8(0), np.int8(-1))
            columns.append(Cells(sampled.name, codes, sampled.texts + markers, places, numbers))
        else:
            codes, texts = _factorize(split, starts, lengths)
            columns.append(cells_from_codes(sampled.name, codes, texts, places))
    return columns


def _split_text(body: memoryview, sep: str, width: int) -> _SplitText | None:
    """Locate every cell, or return None if some row has another width or improper quotes."""
    line_end = b"" if body[-1] == _NEWLINE else b"\n"
    # The padding lets the last cell be read in whole words.
    text = b"".join([body, line_end, bytes(_MAX_COMPARED_BYTES + _WORD_BYTES)])
    characters = np.frombuffer(text, np.uint8)
    offset_type = np.int32 if len(text) <= np.iinfo(np.int32).max else np.int64

    row_starts = []
    cell_ends = []
    n_lines_above = []
    n_lines = 0
    for start, stop in _blocks(text, len(body) + len(line_end)):
        block = characters[start:stop]
        offsets = _split_block(block, sep, width)
        if offsets is None:
            return None
        block_row_starts, block_cell_ends = offsets
        newlines = np.flatnonzero(block == _NEWLINE)
        row_starts.append(start + block_row_starts)
        cell_ends.append((start + block_cell_ends.T).astype(offset_type, order="C"))
        n_lines_above.append(n_lines + np.searchsorted(newlines, block_row_starts))
        n_lines += len(newlines)
    return _SplitText(text, np.hstack(row_starts), np.hstack(cell_ends), np.hstack(n_lines_above))


def _blocks(text: bytes | bytearray, size: int) -> Iterator[tuple[int, int]]:
    """Yield the start and stop of blocks that end at line ends outside quotes."""
    characters = np.frombuffer(text, np.uint8)
    start = 0
    while start < size:
        line_end = text.find(b"\n", start + _BLOCK_BYTES)
        stop = size if line_end < 0 else line_end + 1
        n_quotes = np.count_nonzero(characters[start:stop] == _QUOTE)
        while n_quotes % 2 == 1 and stop < size:
            line_start = stop
            stop = text.index(b"\n", line_start) + 1
            n_quotes += text.count(b'"', line_start, stop)
        yield start, stop
        start = stop


def _split_block(block: np.ndarray, sep: str, width: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return where each row starts and its cells end (rows by columns), less any empty lines."""
    offsets = np.flatnonzero((block == ord(sep)) | (block == _NEWLINE) | (block == _QUOTE))
    delimiters = block[offsets]
    is_quote = delimiters == _QUOTE
    if is_quote.any():
        if not _quotes_enclose_cells(offsets[is_quote], block, sep):
            return None
        is_inside_quotes = np.logical_xor.accumulate(is_quote)
        ends_a_cell = ~(is_inside_quotes | is_quote)
        offsets = offsets[ends_a_cell]
        delimiters = delimiters[ends_a_cell]

    last_cells = np.flatnonzero(delimiters == _NEWLINE)
    row_starts = np.append(0, offsets[last_cells[:-1]] + 1)
    is_empty_line = row_starts >= offsets[last_cells]
    widths = np.diff(last_cells, prepend=-1)
    if (widths[~is_empty_line] != width).any():
        return None
    if is_empty_line.any():
        offsets = np.delete(offsets, last_cells[is_empty_line])
        row_starts = row_starts[~is_empty_line]
    return row_starts, offsets.reshape(-1, width)


def _quotes_enclose_cells(quotes: np.ndarray, characters: np.ndarray, sep: str) -> bool:
    """Tell whether each pair of quotes is around a cell, or around a part of it and a quote."""
    is_delimiter = np.zeros(256, dtype=bool)
    is_delimiter[[ord(sep), _QUOTE, _NEWLINE]] = True
    # Position -1 wraps round to the line end that closes the block.
    before_opening = characters[quotes[0::2] - 1]
    after_closing = characters[quotes[1::2] + 1]
    if len(before_opening) != len(after_closing):
        return False
    return bool(is_delimiter[before_opening].all() and is_delimiter[after_closing].all())


def _factorize(
    split: _SplitText, starts: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Return a code for each cell, and the text of each code."""
    codes = _codes_of_bytes(split.text, starts, lengths)
    example_rows = np.empty(codes.max() + 1, dtype=np.intp)
    example_rows[codes] = np.arange(len(codes))
    starts = starts[example_rows]
    lengths = lengths[example_rows]

    texts = [
        split.text[start : start + length].decode()
        for start, length in zip(starts.tolist(), lengths.tolist(), strict=True)
    ]
    is_quoted = split.characters[starts - 1] == _QUOTE
    for code in np.flatnonzero(is_quoted).tolist():
        texts[code] = texts[code].replace('""', '"')
    return codes, texts


def _codes_of_bytes(text: bytes, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
    """Code cells by their bytes, taken eight at a time as one integer. A long cell is unique."""
    # Overlapping words: entry i holds the eight bytes from offset i on.
    words = np.ndarray(len(text) - _WORD_BYTES, "<u8", text, strides=(1,))
    codes = np.zeros(len(starts), dtype=np.intp)
    for offset in range(0, min(int(lengths.max()), _MAX_COMPARED_BYTES), _WORD_BYTES):
        keys = words[starts + offset] & _WORD_MASKS.take(lengths - offset, mode="clip")
        word_codes, distinct_words = pd.factorize(keys)
        if offset == 0:
            codes = word_codes
        else:
            codes = pd.factorize(codes * len(distinct_words) + word_codes)[0]

    is_long = lengths > _MAX_COMPARED_BYTES
    if is_long.any():
        codes = pd.factorize(np.where(is_long, -1 - np.arange(len(codes)), codes))[0]
    return codes


def _distinct_texts(
    split: _SplitText, starts: np.ndarray, lengths: np.ndarray, is_selected: np.ndarray
) -> list[str]:
    if not is_selected.any():
        return []
    return _factorize(split, starts[is_selected], lengths[is_selected])[1]


def _mark_of_varied_numbers(cells: Cells, options: ReadOptions) -> str | None:
    """Return the decimal mark, or ``NO_MARK``, of plain numbers that seldom repeat; else None."""
    values = without_markers(cells)
    is_varied = len(values.texts) > values.is_filled.sum() / 2
    if not is_varied or options.type_of(cells.name) or options.missing_codes(cells.name):
        return None
    return numerals.unambiguous_mark(values.texts)


def _parse_numbers(
    text: bytes, sep: str, columns: list[int], decimal: str, n_rows: int
) -> dict[int, np.ndarray]:
    """Return the columns as floats by position, or none of them if pandas fails on one."""
    if not columns:
        return {}
    try:
        frame = pd.read_csv(
            io.BytesIO(text),
            nrows=n_rows,
            sep=sep,
            decimal=decimal,
            header=None,
            usecols=columns,
            dtype=float,
            keep_default_na=False,
            na_values=["", *MISSING_MARKERS],
            **_exact_float_keywords(),
        )
    except ValueError:  # some cell below the sample is no plain number
        return {}
    if len(frame) != n_rows:
        return {}
    return {column: frame[column].to_numpy() for column in columns}


def _are_as_written(
    numbers: np.ndarray,
    split: _SplitText,
    starts: np.ndarray,
    lengths: np.ndarray,
    mark: str | None,
) -> bool:
    """Tell whether no cell is a padded code, a long id, or a number with a doubtful mark."""
    magnitudes = np.abs(numbers)
    if (magnitudes >= numerals.MAX_EXACT_INTEGER).any():
        return False
    if mark != numerals.NO_MARK:
        leading_zeros = starts[split.characters[starts] == _ZERO]
        after_zero = split.characters[leading_zeros + 1]
        return not ((after_zero >= _ZERO) & (after_zero <= _NINE)).any()

    # A whole number was written plainly if its digits and sign take up the whole cell.
    plain_lengths = np.searchsorted(_POWERS_OF_TEN, magnitudes, side="right") + 1
    plain_lengths[numbers < 0] += 1
    is_plain = (plain_lengths == lengths) & (numbers == np.rint(numbers))
    return bool((is_plain | np.isnan(numbers)).all())


@functools.cache
def _exact_float_keywords() -> dict[str, str]:
    """Ask for every digit where pandas would drop some; later versions deprecate the keyword."""
    probe = "0.00012345678901234567"
    is_exact = pd.read_csv(io.StringIO(probe), header=None).iloc[0, 0] == float(probe)
    return {} if is_exact else {"float_precision": "round_trip"}


def without_bare_na(data: bytes, sep: str) -> bytes:
    """Overwrite each unquoted NA cell with two quotes, which spell an empty one."""
    text = bytearray(data)
    text += b"\n"
    cell_edges = [ord(sep), _NEWLINE]
    for start, stop in _blocks(text, len(text)):
        block = np.frombuffer(text, np.uint8)[start:stop]
        na_starts = np.flatnonzero((block[:-1] == ord("N")) & (block[1:] == ord("A")))
        starts_cell = np.isin(block[na_starts - 1], cell_edges)
        ends_cell = np.isin(block[na_starts + 2], cell_edges)
        na_starts = na_starts[starts_cell & ends_cell]
        n_quotes_before = np.searchsorted(np.flatnonzero(block == _QUOTE), na_starts)
        na_starts = na_starts[n_quotes_before % 2 == 0]
        block[na_starts] = _QUOTE
        block[na_starts + 1] = _QUOTE
    return bytes(memoryview(text)[:-1])
