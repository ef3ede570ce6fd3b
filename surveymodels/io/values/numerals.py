"""Numbers as people write them: decimal marks, grouped digits, padded codes and long ids."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from surveymodels.errors import DataWarning, warn
from surveymodels.errors.messages import shown
from surveymodels.io.values.cells import Cells, StoredNumber

#: Above this a float cannot hold every whole number.
EXACT_FLOATS = 2**53

_OTHER_MARK = {".": ",", ",": "."}


def _numeral(decimal: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER_MARK[decimal]} '])\d{{3}}(?:\1\d{{3}})*"
    digits = rf"(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+"
    # 12E3 is more often an identifier than a number: programs write 1.2E4 or 12E+3.
    return re.compile(
        rf"(?!\d+E\d+$)[+-]?(?:(?:{digits})(?:[eE][+-]?\d{{1,3}})?|(?i:inf|infinity))", re.ASCII
    )


_NUMERALS = {mark: _numeral(mark) for mark in _OTHER_MARK}
_PADDED = re.compile(r"\n0\d[\d.,]*\n")
_WHOLE = re.compile(r"[+-]?\d+")
_LONG_WHOLE = re.compile(r"[+-]?\d{16,}(\.0*)?")
_ROUNDED_ID = re.compile(r"\d[.,]\d{4,5}E\+(1[1-9]|2\d)")
_ANSWER_LIST = re.compile(r"([1-9]\d?),([1-9]\d?)")
_TWO_PART_CODE = re.compile(r"\d+\.[1-9]\d?")
_WITH_UNIT = re.compile(r"([-+]?)([$€£¥]?)\s*([-+]?[\d.,' ]*\d)\s*(%|[$€£¥]|[^\W\d_]+)?")


def plain(cells: Cells) -> Cells:
    """Spell typographic minus signs, blanks and digits in ASCII."""
    if "".join(cells.texts).isascii():
        return cells
    # Not NFKC, which would turn a footnote mark, as in 12², into a digit.
    signs = {"\u2212": "-", "\u2019": "'", "\uff0e": ".", "\uff0c": ",", "\uff0d": "-"}
    table = {
        ord(letter): " " if letter.isspace() else str(unicodedata.decimal(letter, letter))
        for letter in set("".join(cells.texts))
    } | str.maketrans(signs)
    texts = [text if text.isascii() else text.translate(table) for text in cells.texts]
    return replace(cells, texts=texts)


def is_numeral(text: str) -> bool:
    return bool(_NUMERALS["."].fullmatch(text) or _NUMERALS[","].fullmatch(text))


def has_padded_codes(texts: Sequence[str]) -> bool:
    return bool(_PADDED.search("\n" + "\n".join(texts) + "\n"))


def _written(texts: Iterable[str]) -> list[str]:
    return [text for text in texts if not isinstance(text, StoredNumber)]


def fitting_marks(texts: Sequence[str]) -> set[str]:
    """Return the decimal marks under which every text is a number."""
    joined = "".join(texts)
    if joined.isascii() and joined.isdigit():
        return set(_NUMERALS)
    written = _written(texts)
    return {mark for mark, numeral in _NUMERALS.items() if all(map(numeral.fullmatch, written))}


def proven_marks(texts: Sequence[str], fitting: set[str]) -> set[str]:
    """Return the mark that the texts use for decimals beyond doubt, if any."""
    if len(fitting) != 1 or has_padded_codes(texts):
        return set()
    return {mark for mark in fitting if any(mark in text for text in _written(texts))}


def plain_mark(texts: Sequence[str]) -> str | None:
    """Return the decimal mark of numbers that raise no question, or "" if they are whole."""
    if all(map(_WHOLE.fullmatch, texts)):
        return None if has_padded_codes(texts) else ""
    may_be_ids = any(map(_ROUNDED_ID.fullmatch, texts)) or all(map(_TWO_PART_CODE.fullmatch, texts))
    marks = proven_marks(texts, fitting_marks(texts))
    return None if may_be_ids or not marks else min(marks)


@dataclass(frozen=True)
class Notation:
    """What is known of a file's decimal mark."""

    decimal: str | None
    sep: str | None
    proven: set[str]

    def mark_for(self, cells: Cells, fitting: set[str], declared: bool) -> str:
        """Choose a column's mark from those that fit it; ``declared`` says it holds numbers."""
        if self.decimal in fitting:
            return str(self.decimal)
        if self.decimal is not None and not (declared and fitting):
            raise cells.fault(
                (not fitting_marks([text]) & {self.decimal} for text in cells.texts),
                f"which is no number with decimal={self.decimal!r}. If this column has the "
                f"other mark, pass {cells.types_option('number')}; if it holds codes, "
                f"{cells.types_option('text')}.",
            )
        if not fitting:
            point, place = cells.first("," not in fitting_marks([text]) for text in cells.texts)
            raise cells.fault(
                ("." not in fitting_marks([text]) for text in cells.texts),
                f"but {point!r} in {place}. Use one decimal mark, or pass "
                f"{cells.types_option('text')}.",
            )
        if len(fitting) == 2:
            return self._mark_in_doubt(cells)
        if fitting == {","} and not declared:
            self._check_not_lists(cells)
        return min(fitting)

    def _check_not_lists(self, cells: Cells) -> None:
        commas = [text for text in cells.texts if "," in text]
        pairs = (_ANSWER_LIST.fullmatch(text) for text in commas)
        ascending = all(pair and int(pair[1]) < int(pair[2]) for pair in pairs)
        if commas and ("." in self.proven or (ascending and self.sep != ";")):
            raise cells.fault(
                ("," in text for text in cells.texts),
                "which may be a number with a decimal comma or a list of answers. Pass "
                f"{cells.types_option('number')} or {cells.types_option('text')}; decimal=',' "
                "settles it for the whole file.",
            )

    def _mark_in_doubt(self, cells: Cells) -> str:
        """Settle 1.234 and 1,234, which are numbers under either mark."""
        joined = "".join(cells.texts)
        if "." in joined or "," in joined:
            joined = "".join(_written(cells.texts))
        used = {mark for mark in _OTHER_MARK if mark in joined}
        if not used:
            return "."
        # The separator tells the usual mark. Other columns may overrule it only to keep decimals.
        usual = {",": ".", " ": ".", ";": ","}.get(self.sep or "")
        if len(self.proven) == 1 and (used == self.proven or usual in (None, *self.proven)):
            return min(self.proven)
        if used == {"."} and usual == "." and "," not in self.proven:
            return "."
        doubtful = [len(set(text) & used) and type(text) is str for text in cells.texts]
        doubt = cells.fault(
            doubtful,
            "where the mark may set off decimals or thousands. Say which is the decimal mark, "
            "with decimal='.' or decimal=','.",
        )
        if used != {"."} or self.proven or self.sep not in ("\t", "|"):
            raise doubt
        warn(f"{doubt} It was read with decimal='.'.", DataWarning)
        return "."


def check_not_two_part_codes(cells: Cells) -> None:
    """Raise where reading numbers would merge the codes 1.1 and 1.10."""
    if all(map(_TWO_PART_CODE.fullmatch, cells.texts)):
        distinct = set(cells.texts)
        merged = [text.endswith("0") and text[:-1] in distinct for text in cells.texts]
        if any(merged):
            raise cells.fault(
                merged,
                f"and also {cells.first(merged)[0][:-1]!r}: one number, but two codes. Pass "
                f"{cells.types_option('text')} or {cells.types_option('number')}.",
            )


def without_unit(cells: Cells) -> Cells:
    """Remove a currency sign or unit that the cells share, and read (12) and 12- as -12."""
    signed = [
        text if is_numeral(text) else re.sub(r"^\((.*)\)$|^(.*\d)-$", r"-\1\2", text)
        for text in cells.texts
    ]
    parts = [None if is_numeral(text) else _WITH_UNIT.fullmatch(text) for text in signed]
    units = {(part[2], part[4]) for part in parts if part}
    # In 5, 7 and 2k, the k is no unit.
    bare = any(map(is_numeral, signed)) and any(suffix for _, suffix in units)
    if len(units) == 1 and not bare:
        signed = [
            part[1] + part[3] if part else text for part, text in zip(parts, signed, strict=True)
        ]
    return replace(cells, texts=signed)


def to_numbers(cells: Cells, mark: str) -> pd.Series | None:
    """Return the column as numbers, or None if some whole number would lose digits."""
    texts = cells.texts
    joined = "".join(cells.texts)
    if "E+" in joined:
        _warn_of_rounded_ids(cells)
    if any(sign in joined for sign in (",", " ", "'", _OTHER_MARK[mark])):
        table = str.maketrans(mark, ".", _OTHER_MARK[mark] + " '")
        texts = [
            text if isinstance(text, StoredNumber) else text.translate(table) for text in texts
        ]
    if not (joined.isdigit() or all(map(_WHOLE.fullmatch, texts))):
        floats = pd.Series(list(map(float, texts)), dtype=float)
        if floats.abs().max() < EXACT_FLOATS or not any(map(_LONG_WHOLE.fullmatch, texts)):
            return cells.spread(floats)
        texts = [re.sub(r"\.0*$", "", text) for text in texts]
        if not all(map(_WHOLE.fullmatch, texts)):
            return cells.spread(floats)
    try:
        whole = np.array(list(map(int, texts)), dtype=np.int64)
    except (OverflowError, ValueError):
        return None
    is_long = whole.max() > EXACT_FLOATS or whole.min() < -EXACT_FLOATS
    return cells.spread(
        pd.Series(whole, dtype="Int64" if is_long and not cells.filled.all() else None)
    )


def _warn_of_rounded_ids(cells: Cells) -> None:
    exponents = [text for text in cells.texts if "E" in text]
    large = all(re.search(r"E\+[12]\d$", text) for text in exponents)
    if large and any(map(_ROUNDED_ID.fullmatch, exponents)):
        text, place = cells.first(map(_ROUNDED_ID.fullmatch, cells.texts))
        warn(
            f"Column {shown(cells.name)} holds {text!r} in {place}, as a spreadsheet shortens a "
            "long number. If these are ids, their digits are lost: export them again as text.",
            DataWarning,
        )
