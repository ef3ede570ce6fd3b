"""Large text files with regular rows, split by NumPy and read without a string for each cell."""

from __future__ import annotations

import functools
import io
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from surveymodels.io.options import ReadOptions
from surveymodels.io.values import numerals
from surveymodels.io.values.cells import Cells, Places, coded_cells
from surveymodels.io.values.columns import MISSING_MARKERS

SAMPLE_ROWS = 2000

_QUOTE, _NEWLINE, _ZERO, _NINE = b'"\n09'
_BLOCK_BYTES = 2**19  # small enough for the processor's cache
_WORD = 8
_WORD_MASKS = np.array([256**length - 1 for length in range(_WORD + 1)], dtype="<u8")
_LONGEST_PACKED = 6 * _WORD
_POWERS_OF_TEN = 10.0 ** np.arange(1, 17)


@dataclass(frozen=True)
class _Split:
    """A text, with where each row starts and each of its cells ends."""

    text: bytes
    row_starts: np.ndarray
    ends: np.ndarray
    lines_above: np.ndarray

    @property
    def characters(self) -> np.ndarray:
        return np.frombuffer(self.text, np.uint8)

    def spans(self, column: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the starts and lengths of a column's cells, inside their quotes."""
        starts = self.ends[column - 1].astype(np.intp) + 1 if column else self.row_starts
        quoted = self.characters[starts] == _QUOTE
        if not quoted.any():
            return starts, self.ends[column] - starts
        return starts + quoted, self.ends[column] - starts - 2 * quoted


def read_regular(
    body: memoryview, sep: str, sample: Sequence[Cells], first_line: int, options: ReadOptions
) -> list[Cells] | None:
    """Read rows of one width with proper quotes; for any other file return None."""
    # With one column, an empty line is a missing value, which pandas would skip.
    split = _split(body, sep, len(sample)) if len(sample) > 1 else None
    if split is None:
        return None
    places = Places("line", first_line + split.lines_above)
    marks = [_number_mark(cells, options) for cells in sample]
    decimal = "," if "," in marks and sep != "," else "."
    varied = [column for column, mark in enumerate(marks) if mark in ("", decimal)]
    parsed = _parse_numbers(split.text, sep, varied, decimal, len(split.row_starts))
    columns = []
    for column, cells in enumerate(sample):
        starts, lengths = split.spans(column)
        numbers = parsed.get(column)
        if numbers is not None and _are_as_written(numbers, split, starts, lengths, marks[column]):
            marked = np.isnan(numbers) & (lengths > 0)
            markers = _factorize(split, starts[marked], lengths[marked])[1] if marked.any() else []
            codes = (lengths > 0).astype(np.int8) - 1
            columns.append(Cells(cells.name, codes, cells.texts + markers, places, numbers))
        else:
            columns.append(coded_cells(cells.name, *_factorize(split, starts, lengths), places))
    return columns


def _split(body: memoryview, sep: str, width: int) -> _Split | None:
    # The padding lets the last cell be read in whole words.
    line_end = b"" if body[-1] == _NEWLINE else b"\n"
    text = b"".join([body, line_end, bytes(_LONGEST_PACKED + _WORD)])
    characters = np.frombuffer(text, np.uint8)
    position = np.int32 if len(text) < 2**31 else np.int64
    row_starts = []
    ends = []
    lines_above = []
    lines = 0
    for start, stop in _blocks(text, len(body) + len(line_end)):
        block = characters[start:stop]
        rows = _split_block(block, sep, width)
        if rows is None:
            return None
        newlines = np.flatnonzero(block == _NEWLINE)
        row_starts.append(start + rows[0])
        ends.append((start + rows[1].T).astype(position, order="C"))
        lines_above.append(lines + np.searchsorted(newlines, rows[0]))
        lines += len(newlines)
    return _Split(text, np.hstack(row_starts), np.hstack(ends), np.hstack(lines_above))


def _blocks(text: bytes | bytearray, size: int) -> Iterator[tuple[int, int]]:
    """Cut a text at line ends that are outside quotes."""
    characters = np.frombuffer(text, np.uint8)
    start = 0
    while start < size:
        stop = text.find(b"\n", start + _BLOCK_BYTES) + 1 or size
        quotes = np.count_nonzero(characters[start:stop] == _QUOTE)
        while quotes % 2 and stop < size:
            line = stop
            stop = text.index(b"\n", stop) + 1
            quotes += text.count(b'"', line, stop)
        yield start, stop
        start = stop


def _split_block(block: np.ndarray, sep: str, width: int) -> tuple[np.ndarray, np.ndarray] | None:
    """Return where each row starts and its cells end, passing over empty lines."""
    ends = np.flatnonzero((block == ord(sep)) | (block == _NEWLINE) | (block == _QUOTE))
    found = block[ends]
    if (is_quote := found == _QUOTE).any():
        if not _enclose_cells(ends[is_quote], block, sep):
            return None
        outside = ~(np.logical_xor.accumulate(is_quote) | is_quote)
        ends = ends[outside]
        found = found[outside]
    last_cells = np.flatnonzero(found == _NEWLINE)
    row_starts = np.append(0, ends[last_cells[:-1]] + 1)
    is_row = row_starts < ends[last_cells]
    widths = np.diff(last_cells, prepend=-1)
    if (widths[is_row] != width).any():
        return None
    if not is_row.all():
        ends = np.delete(ends, last_cells[~is_row])
        row_starts = row_starts[is_row]
    return row_starts, ends.reshape(-1, width)


def _enclose_cells(quotes: np.ndarray, characters: np.ndarray, sep: str) -> bool:
    """Tell whether each pair of quotes is around a cell, or around a part of it and a quote."""
    is_edge = np.zeros(256, dtype=bool)
    is_edge[[ord(sep), _QUOTE, _NEWLINE]] = True
    # Position -1 wraps round to the line end that closes the block.
    before = characters[quotes[0::2] - 1]
    after = characters[quotes[1::2] + 1]
    return len(before) == len(after) and bool(is_edge[before].all() and is_edge[after].all())


def _factorize(
    split: _Split, starts: np.ndarray, lengths: np.ndarray
) -> tuple[np.ndarray, list[str]]:
    """Code cells by their bytes, taken eight at a time as one integer."""
    words = np.ndarray(len(split.text) - _WORD, "<u8", split.text, strides=(1,))
    codes = np.zeros(len(starts), dtype=np.intp)
    for offset in range(0, min(int(lengths.max()), _LONGEST_PACKED), _WORD):
        keys = words[starts + offset] & _WORD_MASKS.take(lengths - offset, mode="clip")
        part, distinct = pd.factorize(keys)
        codes = pd.factorize(codes * len(distinct) + part)[0] if offset else part
    if (is_long := lengths > _LONGEST_PACKED).any():
        # Long texts seldom repeat, so each gets its own code.
        codes = pd.factorize(np.where(is_long, -1 - np.arange(len(codes)), codes))[0]
    rows = np.empty(codes.max() + 1, dtype=np.intp)
    rows[codes] = np.arange(len(codes))
    texts = [
        split.text[start : start + length].decode()
        for start, length in zip(starts[rows].tolist(), lengths[rows].tolist(), strict=True)
    ]
    for code in np.flatnonzero(split.characters[starts[rows] - 1] == _QUOTE).tolist():
        texts[code] = texts[code].replace('""', '"')
    return codes, texts


def _number_mark(cells: Cells, options: ReadOptions) -> str | None:
    """For plain numbers that seldom repeat, return their decimal mark, or "" if they are whole."""
    values = cells.without(MISSING_MARKERS.__contains__)
    is_varied = len(values.texts) > values.filled.sum() / 2
    if not is_varied or options.type_of(cells.name) or options.missing_codes(cells.name):
        return None
    return numerals.plain_mark(values.texts)


def _parse_numbers(
    text: bytes, sep: str, columns: list[int], decimal: str, rows: int
) -> dict[int, np.ndarray]:
    if not columns:
        return {}
    try:
        frame = pd.read_csv(
            io.BytesIO(text),
            nrows=rows,
            sep=sep,
            decimal=decimal,
            header=None,
            usecols=columns,
            dtype=float,
            keep_default_na=False,
            na_values=["", *MISSING_MARKERS],
            **_exact_floats(),
        )
    except ValueError:  # some cell below the sample is no plain number
        return {}
    return {column: frame[column].to_numpy() for column in columns} if len(frame) == rows else {}


def _are_as_written(
    numbers: np.ndarray, split: _Split, starts: np.ndarray, lengths: np.ndarray, mark: str | None
) -> bool:
    """Tell whether no cell is a padded code, a long id, or a number with a doubtful mark."""
    sizes = np.abs(numbers)
    if (sizes >= numerals.EXACT_FLOATS).any():
        return False
    if mark:
        second = split.characters[starts[split.characters[starts] == _ZERO] + 1]
        return not ((second >= _ZERO) & (second <= _NINE)).any()
    digits = np.searchsorted(_POWERS_OF_TEN, sizes, side="right") + 1
    is_plain = (digits + (numbers < 0) == lengths) & (numbers == np.rint(numbers))
    return bool((is_plain | np.isnan(numbers)).all())


@functools.cache
def _exact_floats() -> dict[str, str]:
    """Ask for every digit where pandas would drop some; later versions deprecate the keyword."""
    probe = "0.00012345678901234567"
    is_exact = pd.read_csv(io.StringIO(probe), header=None).iloc[0, 0] == float(probe)
    return {} if is_exact else {"float_precision": "round_trip"}


def without_bare_na(data: bytes, sep: str) -> bytes:
    """Spell each unquoted NA cell as an empty one."""
    text = bytearray(data)
    edges = [ord(sep), _NEWLINE]
    text += b"\n"
    for start, stop in _blocks(text, len(text)):
        block = np.frombuffer(text, np.uint8)[start:stop]
        found = np.flatnonzero((block[:-1] == ord("N")) & (block[1:] == ord("A")))
        found = found[np.isin(block[found - 1], edges) & np.isin(block[found + 2], edges)]
        found = found[np.searchsorted(np.flatnonzero(block == _QUOTE), found) % 2 == 0]
        block[found] = block[found + 1] = _QUOTE
    return bytes(memoryview(text)[:-1])
