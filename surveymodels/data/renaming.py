"""Matching the variables of one analysis with those of the same analysis of another imputation."""

from __future__ import annotations

import dataclasses
import re
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from functools import cached_property

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import locate
from surveymodels.data.definitions import Constants, Crossed, Expression, Variable
from surveymodels.typing import Label

_COUNT = re.compile(r"\d+")
_TEXT_OR_LEVEL = r"""'.*?'|".*?"|\[.*?\]"""  # in which a variable's name is only a value
_FACTOR = re.compile(r"(?:\[.*?\]|[^:])+")
_BLANK = re.compile(rf"({_TEXT_OR_LEVEL})|\s+")


def differ_in_a_count(names: Iterable[Label]) -> bool:
    """Tell whether some names are the same but for their digits, as PV1MATH and PV2MATH are."""
    stems = {_COUNT.sub("", name) if isinstance(name, str) else name for name in names}
    return len(stems) == 1


def numbered_pairs(first: Sequence[Label], second: Sequence[Label]) -> dict[Label, Label]:
    """Pair each name that only ``second`` has with the nearest numbered one of ``first`` alone."""
    free = [name for name in first if name not in second]
    pairs = {}
    for name in (name for name in second if name not in first):
        candidates = [other for other in free if differ_in_a_count([name, other])]
        if candidates:
            gaps = [_counts_that_differ(name, other) for other in candidates]
            pairs[name] = candidates[int(np.argmin(gaps))]
            free.remove(pairs[name])
    return pairs


def _counts_that_differ(one: Label, other: Label) -> int:
    pairs = zip(_COUNT.findall(str(one)), _COUNT.findall(str(other)), strict=False)
    return sum(a != b for a, b in pairs)


def _parts(value: object) -> Iterable[object]:
    if isinstance(value, Mapping):
        return value.values()
    if isinstance(value, frozenset):
        return sorted(value, key=str)
    if isinstance(value, tuple | list):
        return value
    if dataclasses.is_dataclass(value):
        return [getattr(value, each.name) for each in dataclasses.fields(value) if each.compare]
    return ()


def leaves(value: object) -> Iterator[Variable | Constants]:
    """Yield the variables and the constants within a definition."""
    if isinstance(value, Variable | Constants):
        yield value
    else:
        for part in _parts(value):
            yield from leaves(part)


def _names(definition: object) -> tuple[list[Label], list[Label]]:
    """Return the outcomes of a definition, and its other variables."""
    variables = [leaf for leaf in leaves(definition) if isinstance(leaf, Variable)]
    outcomes = dict.fromkeys(each.name for each in variables if each.is_outcome)
    others = dict.fromkeys(each.name for each in variables if each.name not in outcomes)
    return list(outcomes), list(others)


@dataclasses.dataclass(frozen=True)
class Renaming:
    """The name that a first analysis has for some variables of a second."""

    names: Mapping[Label, Label] = dataclasses.field(default_factory=dict)

    @classmethod
    def between(cls, first: object, second: object) -> Renaming:
        """Pair the variables of two definitions.

        A name that both have is one variable. The other outcomes may have any names, and the rest
        may differ in a count.
        """
        first_outcomes, first_others = _names(first)
        second_outcomes, second_others = _names(second)
        names = numbered_pairs(first_outcomes, second_outcomes)
        taken = {*second_outcomes, *second_others, *names.values()}
        known = {*first_outcomes, *first_others, *names}
        free = [name for name in first_outcomes if name not in taken]
        unpaired = [name for name in second_outcomes if name not in known]
        names.update(zip(unpaired, free, strict=False))
        return cls(names | numbered_pairs(first_others, second_others))

    def matches(self, first: object, second: object) -> bool:
        return Renaming().key(first) == self.key(second)

    def key(self, value: object) -> Hashable:
        """Return what two definitions have in common if they define the same."""
        if isinstance(value, Variable):
            return Variable(self.names.get(value.name, value.name))
        if isinstance(value, Expression):
            return self._term_key(value.text)
        if isinstance(value, Crossed):
            return frozenset(map(self.key, value.variables))
        if isinstance(value, Constants):
            if not value.is_signed:
                return Constants
            pairs = zip(value.labels, value.values, strict=True)
            return frozenset((self.key(label), size > 0) for label, size in pairs if size)
        if isinstance(value, Mapping):
            return frozenset((name, self.key(part)) for name, part in value.items())
        if isinstance(value, frozenset):
            return frozenset(map(self.key, value))
        if isinstance(value, tuple | list) or dataclasses.is_dataclass(value):
            return tuple(map(self.key, _parts(value)))
        return float(f"{value:.9g}") if isinstance(value, float) else value

    def renamed(self, text: str) -> str:
        """Return a term or a condition with the first analysis's names in it."""
        if not self.names:
            return text
        new = {str(name): str(first) for name, first in self.names.items()}

        def replacement(match: re.Match[str]) -> str:
            name = match["name"] or match["quoted"]
            return match[0].replace(name, new[name]) if name in new else match[0]

        return self._pattern.sub(replacement, text)

    def term_positions(self, first: Sequence[str], second: Sequence[str]) -> np.ndarray:
        """Return the position in ``second`` of each term of ``first``, or -1."""
        if not self.names and list(first) == list(second):
            return np.arange(len(first))
        positions = {self._term_key(term): at for at, term in enumerate(second)}
        unchanged = Renaming()
        return np.array([positions.get(unchanged._term_key(term), -1) for term in first], np.intp)

    def label_positions(self, first: pd.Index, second: pd.Index) -> np.ndarray:
        """Return the same for labels that name variables, and may also differ in a count."""
        labels = [self._renamed_label(label) for label in second]
        pairs = numbered_pairs(first.tolist(), labels)
        return locate(first, pd.Index([pairs.get(label, label) for label in labels]))

    def _renamed_label(self, label: Label) -> Label:
        return self.renamed(label) if isinstance(label, str) else self.names.get(label, label)

    def _term_key(self, text: str) -> tuple[str, ...]:
        """Neither blanks nor the order of an interaction's factors make another term."""
        compact = _BLANK.sub(lambda match: match[1] or "", self.renamed(text))
        return tuple(sorted(_FACTOR.findall(compact)))

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        longest_first = sorted(map(str, self.names), key=len, reverse=True)
        names = "|".join(map(re.escape, longest_first))
        return re.compile(
            rf"""Q\((['"])(?P<quoted>.*?)\1\)|(?<!\w)(?P<name>{names})(?!\w)|{_TEXT_OR_LEVEL}"""
        )
