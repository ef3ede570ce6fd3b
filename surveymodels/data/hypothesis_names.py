"""Splitting the text of a hypothesis into names, numbers and signs.

A name may hold any character, so it is found by looking it up: it is a stretch of text that spells
a known name and is followed by a sign, or by the end.
"""

from __future__ import annotations

import re
from collections.abc import Hashable, Iterable, Iterator
from typing import NamedTuple

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import nearest

NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?"
_AFTER_OPERAND = re.compile(r"==|[-+*/=,)]|\Z")
_BEFORE_OPERAND = re.compile(r"[-+(]")
_NUMBER = re.compile(NUMBER + r"(?=\s*(?:[-+*/=,)]|\Z))")
_INTERVAL = re.compile(r"\bInterval\(([^()]*), ?closed ?= ?'(left|right|both|neither)'\)")
_BRACKETS = {"left": "[{})", "right": "({}]", "both": "[{}]", "neither": "({})"}
_MOST_SPLITS = 1000  # tried; each name that starts another can double their number


class Name(NamedTuple):
    """A name in a text, with the ``key`` of what it stands for."""

    typed: str
    key: Hashable


Token = Name | float | str  # the text is a sign or a bracket


def spellings_of(parts: tuple[object, ...]) -> list[str]:
    """Return the ways to write an entry of an index with several levels."""
    texts = list(map(str, parts))
    quoted = [repr(part) if isinstance(part, str) else str(part) for part in parts]
    return [":".join(texts), " ".join(texts), f"({', '.join(texts)})", f"({', '.join(quoted)})"]


def _outline(text: str) -> str:
    """Return a name without what may differ from its printed form: spacing, and kind of quotes.

    What patsy prints as ``Q('a b')`` or ``Interval(0, 5, closed='right')`` becomes what was typed
    in the formula, or what pandas prints.
    """
    text = " ".join(text.replace('"', "'").split())
    text = re.sub(r"\bQ\('([^']*)'\)", r"`\1`", text)
    text = _INTERVAL.sub(lambda interval: _BRACKETS[interval[2]].format(interval[1]), text)
    # A space counts between words, and after a leading sign, which it makes an operator.
    return re.sub(r"(?<=\W)(?<!^[-+]) | (?=\W)", "", text)


class Names:
    """What a text may name: pairs of a spelling and a key, as printed and in other ways.

    The ``fixed`` names are refused, where "-1:x" would otherwise be read as minus "1:x".
    """

    def __init__(
        self,
        printed: Iterable[tuple[str, Hashable]],
        other_spellings: Iterable[tuple[str, Hashable]] = (),
        fixed: Iterable[str] = (),
    ) -> None:
        self.printed: dict[str, set[Hashable]] = {}
        self._by_outline: dict[str, set[Hashable]] = {}
        for spelling, key in printed:
            self.printed.setdefault(spelling, set()).add(key)
            self._by_outline.setdefault(_outline(spelling), set()).add(key)
        for spelling, key in other_spellings:
            self._by_outline.setdefault(_outline(spelling), set()).add(key)
        self._fixed = set(map(_outline, fixed))
        spellings = [*self.printed, *self._by_outline, *self._fixed]
        self._longest = max(map(len, spellings), default=0) + len("``")

    def _exactly(self, typed: str) -> set[Hashable]:
        return self.printed.get(typed) or self.printed.get(_unquoted(typed), set())

    def _loosely(self, typed: str) -> set[Hashable]:
        by_outline = self._by_outline
        return by_outline.get(_outline(typed)) or by_outline.get(_outline(_unquoted(typed)), set())

    def find(self, typed: str) -> Name | None:
        """Return the name that some text spells, if any."""
        keys = self._exactly(typed) or self._loosely(typed)
        if len(keys) > 1:
            raise SurveyError(
                f"{typed!r} could be any of {len(keys)} names. Type it with the spaces that are "
                "printed, or give the weights by position, as an array."
            )
        if not keys and _outline(_unquoted(typed)) in self._fixed:
            raise SurveyError(
                f"{typed!r} is no parameter: the model fixes it at zero, as for a reference class. "
                "Write 0 in its place. To subtract another name, put a space after the sign."
            )
        return Name(typed, *keys) if keys else None

    def _starting_at(self, text: str, start: int) -> list[Name]:
        """Return the names that start here: the longest first, but exact ones before the others."""
        stretches = []
        for sign in _AFTER_OPERAND.finditer(text, start + 1):
            typed = text[start : sign.start()].rstrip()
            if len(_outline(typed)) > self._longest:
                break
            stretches.append(typed)
        stretches.sort(key=lambda typed: (not self._exactly(typed), -len(typed)))
        return [name for name in map(self.find, stretches) if name is not None]

    def splits(self, text: str) -> Iterator[list[Token]]:
        """Yield each way to split a text into tokens, the likeliest first; raise if none works."""
        waiting: list[tuple[list[Token], int]] = [([], 0)]
        stuck_at: list[int] = []
        n_splits = 0
        while waiting and n_splits + len(stuck_at) < _MOST_SPLITS:
            tokens, position = waiting.pop()
            position = _after_space(text, position)
            if tokens and _ends_operand(tokens[-1]):
                if position == len(text):
                    n_splits += 1
                    yield tokens
                    continue
                sign = _AFTER_OPERAND.match(text, position)
                steps: list[tuple[Token, str]] = [(sign[0], sign[0])] if sign else []
            else:
                steps = self._operands_at(text, position)
            if not steps:
                stuck_at.append(position)
            waiting += [([*tokens, token], position + len(typed)) for token, typed in steps[::-1]]
        if not n_splits:
            raise self._unreadable(text, max(stuck_at))

    def _operands_at(self, text: str, position: int) -> list[tuple[Token, str]]:
        """Return what may start an operand here, with its text. A name comes before all else."""
        names = self._starting_at(text, position)
        if names:
            return [(name, name.typed) for name in names]
        number = _NUMBER.match(text, position)
        if number:
            return [(float(number[0]), number[0])]
        sign = _BEFORE_OPERAND.match(text, position)
        return [(sign[0], sign[0])] if sign else []

    def _unreadable(self, text: str, position: int) -> SurveyError:
        if position == len(text):
            return SurveyError(f"{text!r} cannot be read: it must end with a name or a number.")
        word = _first_word(text[position:])
        if self.find(word) is not None or re.fullmatch(NUMBER, word):
            return SurveyError(
                f"{text!r} cannot be read from {text[position:]!r}. Join names and numbers "
                "with + - * / or =, and hypotheses with commas."
            )
        hint = nearest(_unquoted(word), self.printed)
        return SurveyError(f"{text!r} cannot be read: {word!r} is not a name here. {hint}")


def _unquoted(typed: str) -> str:
    quoted = re.fullmatch(r"`(.*)`", typed, re.DOTALL)
    return quoted[1] if quoted else typed


def _after_space(text: str, position: int) -> int:
    return len(text) - len(text[position:].lstrip())


def _ends_operand(token: Token) -> bool:
    return token == ")" or not isinstance(token, str)


def _first_word(text: str) -> str:
    """Return what was probably meant as one name: up to a space or a sign outside brackets."""
    if text.startswith("`"):
        return "`".join(text.split("`")[:2]) + "`"
    depth = 0
    for position, character in enumerate(text):
        depth += (character in "([") - (character in ")]")
        if position and (depth < 0 or (depth == 0 and character in " +*=,")):
            return text[:position]
    return text
