"""A column of cells as they were written, each distinct text held once."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import shown
from surveymodels.typing import Label

_INVISIBLE = "\ufeff\u200b"


class StoredNumber(str):
    """A number that a workbook stores as a number, so that its decimal mark is not in doubt."""

    __slots__ = ()


def tidy(text: str) -> str:
    """Remove padding, and give one form to blanks and to accented letters that look the same."""
    if text.isascii():
        return text if isinstance(text, StoredNumber) else text.strip()
    return unicodedata.normalize(
        "NFC", text.strip().strip(_INVISIBLE).strip().replace("\u00a0", " ")
    )


@dataclass(frozen=True)
class Places:
    """Where each row stands in its file: "line" or "row", and the numbers."""

    unit: str
    numbers: np.ndarray

    def __getitem__(self, row: int) -> str:
        return f"{self.unit} {self.numbers[row]:,}"


@dataclass(frozen=True)
class Cells:
    """Codes into ``texts``, where -1 is an empty cell."""

    name: Label
    codes: np.ndarray
    texts: list[str]
    places: Places
    #: Set where a fast parser has read the column already; ``texts`` are then only a sample.
    numbers: np.ndarray | None = None

    @cached_property
    def filled(self) -> np.ndarray:
        return self.codes >= 0

    def text_at(self, row: int) -> str:
        return self.texts[self.codes[row]] if self.codes[row] >= 0 else ""

    def rows_with(self, chosen: Iterable[object]) -> np.ndarray:
        """Turn one truth value for each text into one for each row."""
        return np.append(np.fromiter(map(bool, chosen), bool, len(self.texts)), False)[self.codes]

    def without(self, is_missing: Callable[[str], object]) -> Cells:
        """Empty the cells that hold a missing value."""
        if not any(map(is_missing, self.texts)):
            return self
        return self._keeping(np.array([not is_missing(text) for text in self.texts]))

    def take(self, rows: np.ndarray, places: Places) -> Cells:
        codes = self.codes[rows]
        if self.numbers is not None:
            return replace(self, codes=codes, places=places, numbers=self.numbers[rows])
        used = np.bincount(codes + 1, minlength=len(self.texts) + 1)[1:] > 0
        return replace(self, codes=codes, places=places)._keeping(used)

    def _keeping(self, kept: np.ndarray) -> Cells:
        new = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)
        texts = [text for text, keep in zip(self.texts, kept.tolist(), strict=True) if keep]
        return replace(self, codes=new[self.codes], texts=texts)

    def spread(self, values: pd.Series) -> pd.Series:
        """Turn one value for each text into a column."""
        return pd.Series(values.array.take(self.codes, allow_fill=True), name=self.name)

    def first(self, chosen: Iterable[object]) -> tuple[str, str]:
        """Return the first of the chosen texts in the file, and its place."""
        row = int(self.rows_with(chosen).argmax())
        return str(self.text_at(row)), self.places[row]

    def fault(self, chosen: Iterable[object], complaint: str) -> SurveyError:
        text, place = self.first(chosen)
        return SurveyError(f"Column {shown(self.name)} holds {text!r} in {place}, {complaint}")

    def types_option(self, kind: str) -> str:
        return f"types={{{shown(self.name)}: {kind!r}}}"


def coded_cells(name: Label, codes: np.ndarray, texts: list[str], places: Places) -> Cells:
    """Return tidy cells from texts that are factorized already."""
    cells = Cells(name, codes, list(map(tidy, texts)), places)
    return cells.without(lambda text: not text) if "" in cells.texts else cells


def cells_of(name: Label, texts: Sequence[str], places: Places) -> Cells:
    column = np.array(texts, dtype=object)
    if StoredNumber not in set(map(type, texts)):
        codes, distinct = pd.factorize(column)
        return coded_cells(name, codes, distinct.tolist(), places)
    # The number 1.234 and the text "1.234" compare equal, but may differ by a factor of 1000.
    stored = np.array([isinstance(text, StoredNumber) for text in texts])
    keys = 2 * pd.factorize(column)[0] + stored
    _, rows, codes = np.unique(keys, return_index=True, return_inverse=True)
    return coded_cells(name, codes, [texts[row] for row in rows], places)
