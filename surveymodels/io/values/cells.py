"""A column of cells as they were written, each distinct text held once."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal

import numpy as np
import pandas as pd

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import shown
from surveymodels.typing import Label

_INVISIBLE = "\ufeff\u200b"  # the byte-order mark and the zero-width space
_NO_BREAK_SPACE = "\u00a0"


class StoredNumber(str):
    """A number that a workbook stores as a number, so that its decimal mark is not in doubt."""

    __slots__ = ()


def tidy(text: str) -> str:
    """Remove padding, and give one form to blanks and to accented letters that look the same."""
    if text.isascii():
        return text if isinstance(text, StoredNumber) else text.strip()
    unpadded = text.strip().strip(_INVISIBLE).strip()
    return unicodedata.normalize("NFC", unpadded.replace(_NO_BREAK_SPACE, " "))


@dataclass(frozen=True)
class Places:
    """Where each row stands in its file, counted from 1. ``places[row]`` reads "line 12"."""

    unit: Literal["line", "row"]
    numbers: np.ndarray

    def __getitem__(self, row: int) -> str:
        return f"{self.unit} {self.numbers[row]:,}"

    def take(self, rows: np.ndarray | list[int]) -> Places:
        return replace(self, numbers=self.numbers[rows])


@dataclass(frozen=True)
class Cells:
    """One column: for each row a code into ``texts``, or -1 for an empty cell.

    Rules are applied to the distinct texts, not to the rows. An argument called ``is_chosen``
    holds one truth value for each text.
    """

    name: Label
    codes: np.ndarray
    texts: list[str]
    places: Places
    #: Set where the bulk reader has parsed the column already. ``texts`` are then only a sample,
    #: and ``codes`` tell only which cells are empty.
    parsed_numbers: np.ndarray | None = None

    @cached_property
    def is_filled(self) -> np.ndarray:
        return self.codes >= 0

    def text_at(self, row: int) -> str:
        return self.texts[self.codes[row]] if self.codes[row] >= 0 else ""

    def rows_with(self, is_chosen: Iterable[object]) -> np.ndarray:
        """Mark the rows that hold one of the chosen texts."""
        by_text = np.fromiter(map(bool, is_chosen), bool, len(self.texts))
        return np.append(by_text, False)[self.codes]  # the code -1 takes the appended entry

    def without(self, is_missing: Callable[[str], object]) -> Cells:
        """Empty the cells that hold a missing value."""
        if not any(map(is_missing, self.texts)):
            return self
        return _keep_texts(self, np.array([not is_missing(text) for text in self.texts]))

    def take(self, rows: np.ndarray, places: Places) -> Cells:
        """Return the cells of some rows, which stand at ``places``, and only their texts."""
        selected = replace(self, codes=self.codes[rows], places=places)
        if self.parsed_numbers is not None:
            return replace(selected, parsed_numbers=self.parsed_numbers[rows])
        is_used = np.bincount(selected.codes + 1, minlength=len(self.texts) + 1)[1:] > 0
        return _keep_texts(selected, is_used)

    def to_column(self, values: pd.Series) -> pd.Series:
        """Return each row's entry of ``values``, which has one for each text."""
        return pd.Series(values.array.take(self.codes, allow_fill=True), name=self.name)

    def first_of(self, is_chosen: Iterable[object]) -> tuple[str, str]:
        """Return the first of the chosen texts in the file, and its place."""
        row = int(self.rows_with(is_chosen).argmax())
        return str(self.text_at(row)), self.places[row]

    def error_at(self, is_chosen: Iterable[object], complaint: str) -> SurveyError:
        """Return an error that quotes the first of the chosen texts, and then the complaint."""
        text, place = self.first_of(is_chosen)
        return SurveyError(f"Column {shown(self.name)} holds {text!r} in {place}, {complaint}")

    def types_option(self, column_type: str) -> str:
        """Spell the ``types=`` argument that would give this column a type."""
        return f"types={{{shown(self.name)}: {column_type!r}}}"


def _keep_texts(cells: Cells, is_kept: np.ndarray) -> Cells:
    """Renumber the kept texts, and empty the cells that hold any other."""
    new_codes = np.append(np.where(is_kept, np.cumsum(is_kept) - 1, -1), -1)
    texts = [text for text, keep in zip(cells.texts, is_kept.tolist(), strict=True) if keep]
    return replace(cells, codes=new_codes[cells.codes], texts=texts)


def cells_from_codes(name: Label, codes: np.ndarray, texts: list[str], places: Places) -> Cells:
    """Return tidy cells from texts that are factorized already."""
    cells = Cells(name, codes, list(map(tidy, texts)), places)
    return cells.without(lambda text: not text) if "" in cells.texts else cells


def cells_from_texts(name: Label, texts: Sequence[str], places: Places) -> Cells:
    """Return tidy cells from one text for each row."""
    column = np.array(texts, dtype=object)
    if StoredNumber not in set(map(type, texts)):
        codes, distinct = pd.factorize(column)
        return cells_from_codes(name, codes, distinct.tolist(), places)

    # The number 1.234 and the text "1.234" compare equal, but may differ by a factor of 1000.
    is_stored_number = np.array([isinstance(text, StoredNumber) for text in texts])
    keys = 2 * pd.factorize(column)[0] + is_stored_number
    _, first_rows, codes = np.unique(keys, return_index=True, return_inverse=True)
    return cells_from_codes(name, codes, [texts[row] for row in first_rows], places)
