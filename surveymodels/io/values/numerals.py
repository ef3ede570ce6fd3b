"""Numbers as people write them: decimal marks, grouped digits, padded codes and long ids.

A mark is "." or ",". Whichever is not the decimal mark may group thousands.
"""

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
MAX_EXACT_INTEGER = 2**53
#: The decimal mark of whole numbers.
NO_MARK = ""

_OTHER_MARK = {".": ",", ",": "."}
_USUAL_MARK_BY_SEPARATOR = {",": ".", " ": ".", ";": ","}
# The minus sign, the apostrophe, and the full-width point, comma and hyphen.
_TYPOGRAPHIC_SIGNS = {"\u2212": "-", "\u2019": "'", "\uff0e": ".", "\uff0c": ",", "\uff0d": "-"}


def _numeral_pattern(decimal: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    grouped = rf"[1-9]\d{{0,2}}([{_OTHER_MARK[decimal]} '])\d{{3}}(?:\1\d{{3}})*"
    digits = rf"(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+"
    # 12E3 is more often an identifier than a number: programs write 1.2E4 or 12E+3.
    return re.compile(
        rf"(?!\d+E\d+$)[+-]?(?:(?:{digits})(?:[eE][+-]?\d{{1,3}})?|(?i:inf|infinity))", re.ASCII
    )


_NUMERAL_BY_MARK = {mark: _numeral_pattern(mark) for mark in _OTHER_MARK}
_PADDED_CODE_LINE = re.compile(r"\n0\d[\d.,]*\n")  # 007 or 01.10
_WHOLE = re.compile(r"[+-]?\d+")
_LONG_WHOLE = re.compile(r"[+-]?\d{16,}(\.0*)?")  # as many digits as MAX_EXACT_INTEGER, or more
_ROUNDED_ID = re.compile(r"\d[.,]\d{4,5}E\+(1[1-9]|2\d)")  # 1.23457E+15, as a spreadsheet saves it
_ANSWER_PAIR = re.compile(r"([1-9]\d?),([1-9]\d?)")  # 1,3 for a question with several answers
_TWO_PART_CODE = re.compile(r"\d+\.[1-9]\d?")  # 1.1 or 1.10, as in a classification
_ACCOUNTING_NEGATIVE = re.compile(r"^\((.*)\)$|^(.*\d)-$")  # (12) or 12-
_WITH_UNIT = re.compile(
    r"(?P<sign>[-+]?)(?P<prefix>[$€£¥]?)\s*(?P<number>[-+]?[\d.,' ]*\d)\s*"
    r"(?P<suffix>%|[$€£¥]|[^\W\d_]+)?"
)


def with_ascii_digits(cells: Cells) -> Cells:
    """Spell typographic minus signs, blanks and digits in ASCII."""
    if "".join(cells.texts).isascii():
        return cells
    # Not NFKC, which would turn a footnote mark, as in 12², into a digit.
    translation = {
        ord(letter): " " if letter.isspace() else str(unicodedata.decimal(letter, letter))
        for letter in set("".join(cells.texts))
    }
    translation |= str.maketrans(_TYPOGRAPHIC_SIGNS)
    texts = [text if text.isascii() else text.translate(translation) for text in cells.texts]
    return replace(cells, texts=texts)


def is_numeral(text: str) -> bool:
    """Tell whether the text is a number under either decimal mark."""
    return bool(_NUMERAL_BY_MARK["."].fullmatch(text) or _NUMERAL_BY_MARK[","].fullmatch(text))


def has_padded_codes(texts: Sequence[str]) -> bool:
    """Tell whether some text has a leading zero, which a number would lose."""
    return bool(_PADDED_CODE_LINE.search("\n" + "\n".join(texts) + "\n"))


def has_long_integers(column: pd.Series) -> bool:
    """Tell whether floats, which missing values would call for, would lose digits."""
    return bool(((column > MAX_EXACT_INTEGER) | (column < -MAX_EXACT_INTEGER)).any())


def _without_stored_numbers(texts: Iterable[str]) -> list[str]:
    return [text for text in texts if not isinstance(text, StoredNumber)]


def possible_marks(texts: Sequence[str]) -> set[str]:
    """Return the decimal marks under which every text is a number."""
    joined = "".join(texts)
    if joined.isascii() and joined.isdigit():
        return set(_NUMERAL_BY_MARK)
    written = _without_stored_numbers(texts)
    return {
        mark for mark, numeral in _NUMERAL_BY_MARK.items() if all(map(numeral.fullmatch, written))
    }


def proven_marks(texts: Sequence[str], possible: set[str]) -> set[str]:
    """Return a set of the one mark that the texts use for decimals beyond doubt, or no mark."""
    if len(possible) != 1 or has_padded_codes(texts):
        return set()
    written = _without_stored_numbers(texts)
    return {mark for mark in possible if any(mark in text for text in written)}


def unambiguous_mark(texts: Sequence[str]) -> str | None:
    """Return the decimal mark, or ``NO_MARK``, of numbers that raise no question; else None."""
    if all(map(_WHOLE.fullmatch, texts)):
        return None if has_padded_codes(texts) else NO_MARK
    if any(map(_ROUNDED_ID.fullmatch, texts)) or all(map(_TWO_PART_CODE.fullmatch, texts)):
        return None
    return min(proven_marks(texts, possible_marks(texts)), default=None)


@dataclass(frozen=True)
class Notation:
    """What is known of a file's decimal mark."""

    #: The user's ``decimal=``.
    decimal: str | None
    #: The separator of a text file.
    sep: str | None
    #: The marks that some column uses for decimals beyond doubt.
    proven: set[str]

    def mark_for(self, cells: Cells, possible: set[str], is_declared_number: bool) -> str:
        """Choose a column's decimal mark from the possible ones, or raise if that is a guess."""
        if self.decimal in possible:
            return str(self.decimal)

        may_have_other_mark = is_declared_number and bool(possible)
        if self.decimal is not None and not may_have_other_mark:
            raise cells.error_at(
                (self.decimal not in possible_marks([text]) for text in cells.texts),
                f"which is no number with decimal={self.decimal!r}. If this column has the "
                f"other mark, pass {cells.types_option('number')}; if it holds codes, "
                f"{cells.types_option('text')}.",
            )
        if not possible:
            needs_point = ("," not in possible_marks([text]) for text in cells.texts)
            needs_comma = ("." not in possible_marks([text]) for text in cells.texts)
            text_with_point, place = cells.first_of(needs_point)
            raise cells.error_at(
                needs_comma,
                f"but {text_with_point!r} in {place}. Use one decimal mark, or pass "
                f"{cells.types_option('text')}.",
            )

        if possible == {".", ","}:
            return self._choose_between_marks(cells)
        if possible == {","} and not is_declared_number:
            self._check_not_answer_lists(cells)
        return min(possible)

    def _check_not_answer_lists(self, cells: Cells) -> None:
        """Raise if 1,3 may mean the answers 1 and 3.

        It may if another column has decimal points, or if every pair ascends in a file whose
        separator does not suggest decimal commas.
        """
        with_comma = [text for text in cells.texts if "," in text]
        pairs = map(_ANSWER_PAIR.fullmatch, with_comma)
        all_ascend = all(pair and int(pair[1]) < int(pair[2]) for pair in pairs)
        may_be_lists = "." in self.proven or (all_ascend and self.sep != ";")
        if with_comma and may_be_lists:
            # With decimal=',', a column that has decimal points would be refused in its turn.
            for_file = "" if "." in self.proven else "; decimal=',' settles it for the whole file"
            raise cells.error_at(
                ("," in text for text in cells.texts),
                "which may be a number with a decimal comma or a list of answers. Pass "
                f"{cells.types_option('number')} or {cells.types_option('text')}{for_file}.",
            )

    def _choose_between_marks(self, cells: Cells) -> str:
        """Settle 1.234 and 1,234, which are numbers under either mark."""
        used = _marks_used(cells.texts)
        if not used:
            return "."

        # The separator tells the usual mark. Other columns may overrule it only to keep decimals.
        usual_mark = _USUAL_MARK_BY_SEPARATOR.get(self.sep or "")
        if len(self.proven) == 1:
            (proven_mark,) = self.proven
            if used == {proven_mark} or usual_mark in (None, proven_mark):
                return proven_mark
        if used == {"."} and usual_mark == "." and "," not in self.proven:
            return "."

        error = cells.error_at(
            (bool(used & set(text)) and not isinstance(text, StoredNumber) for text in cells.texts),
            "where the mark may set off decimals or thousands. Say which is the decimal mark, "
            "with decimal='.' or decimal=','.",
        )
        is_probably_point = used == {"."} and not self.proven and self.sep in ("\t", "|")
        if not is_probably_point:
            raise error
        warn(f"{error} It was read with decimal='.'.", DataWarning)
        return "."


def _marks_used(texts: Sequence[str]) -> set[str]:
    """Return the marks that occur in numbers written as text."""
    joined = "".join(texts)
    if "." in joined or "," in joined:  # else the slower pass over the texts is spared
        joined = "".join(_without_stored_numbers(texts))
    return {mark for mark in _OTHER_MARK if mark in joined}


def check_not_two_part_codes(cells: Cells) -> None:
    """Raise where reading numbers would merge the codes 1.1 and 1.10."""
    if not all(map(_TWO_PART_CODE.fullmatch, cells.texts)):
        return
    distinct = set(cells.texts)
    would_merge = [text.endswith("0") and text[:-1] in distinct for text in cells.texts]
    if any(would_merge):
        longer_code, _ = cells.first_of(would_merge)
        raise cells.error_at(
            would_merge,
            f"and also {longer_code[:-1]!r}: one number, but two codes. Pass "
            f"{cells.types_option('text')} or {cells.types_option('number')}.",
        )


def without_unit(cells: Cells) -> Cells:
    """Remove a currency sign or unit that the cells share, and read (12) and 12- as -12."""
    texts = [
        text if is_numeral(text) else _ACCOUNTING_NEGATIVE.sub(r"-\1\2", text)
        for text in cells.texts
    ]
    matches = [None if is_numeral(text) else _WITH_UNIT.fullmatch(text) for text in texts]
    units = {(match["prefix"], match["suffix"]) for match in matches if match}
    # In 5, 7 and 2k, the k is no unit.
    has_suffix_on_some = any(map(is_numeral, texts)) and any(suffix for _, suffix in units)
    if len(units) == 1 and not has_suffix_on_some:
        texts = [
            match["sign"] + match["number"] if match else text
            for match, text in zip(matches, texts, strict=True)
        ]
    return replace(cells, texts=texts)


def to_numbers(cells: Cells, mark: str) -> pd.Series | None:
    """Return the column as numbers, or None if some whole number would lose digits."""
    texts = cells.texts
    joined = "".join(texts)
    if "E+" in joined:
        _warn_of_rounded_ids(cells)

    group_separators = _OTHER_MARK[mark] + " '"
    if any(sign in joined for sign in "," + group_separators):
        to_python = str.maketrans(mark, ".", group_separators)
        texts = [
            text if isinstance(text, StoredNumber) else text.translate(to_python) for text in texts
        ]
    if joined.isdigit() or all(map(_WHOLE.fullmatch, texts)):
        return _integer_column(cells, texts)

    floats = pd.Series(list(map(float, texts)), dtype=float)
    if floats.abs().max() < MAX_EXACT_INTEGER or not any(map(_LONG_WHOLE.fullmatch, texts)):
        return cells.to_column(floats)

    # Long ids that were written with ".0" keep their digits only as integers.
    texts = [re.sub(r"\.0*$", "", text) for text in texts]
    if all(map(_WHOLE.fullmatch, texts)):
        return _integer_column(cells, texts)
    return cells.to_column(floats)


def _integer_column(cells: Cells, texts: list[str]) -> pd.Series | None:
    """Return the column with ``texts`` read as int64, or None if one does not fit that type."""
    try:
        integers = np.array(list(map(int, texts)), dtype=np.int64)
    except (OverflowError, ValueError):
        return None
    is_long = integers.max() > MAX_EXACT_INTEGER or integers.min() < -MAX_EXACT_INTEGER
    needs_nullable = is_long and not cells.is_filled.all()
    return cells.to_column(pd.Series(integers, dtype="Int64" if needs_nullable else None))


def _warn_of_rounded_ids(cells: Cells) -> None:
    """Warn of 1.23457E+15, unless small exponents show a column in scientific notation."""
    with_exponent = [text for text in cells.texts if "E" in text]
    all_are_large = all(re.search(r"E\+[12]\d$", text) for text in with_exponent)
    if all_are_large and any(map(_ROUNDED_ID.fullmatch, with_exponent)):
        text, place = cells.first_of(map(_ROUNDED_ID.fullmatch, cells.texts))
        warn(
            f"Column {shown(cells.name)} holds {text!r} in {place}, as a spreadsheet shortens a "
            "long number. If these are ids, their digits are lost: export them again as text.",
            DataWarning,
        )
