"""Matching the variables of one analysis with those of the same analysis of another imputation.

See "Multiple imputations and plausible values", docs/recipes.md.
"""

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

_DIGITS = re.compile(r"\d+")
_TEXT_OR_LEVEL = r"""'.*?'|".*?"|\[.*?\]"""  # in which a variable's name is only a value
_FACTOR = re.compile(r"(?:\[.*?\]|[^:])+")  # of an interaction, whose levels may hold a colon
_BLANK = re.compile(rf"({_TEXT_OR_LEVEL})|\s+")
_COMPARED_DIGITS = 9  # significant ones, so that rounding error does not make two definitions


def differ_only_in_digits(names: Iterable[Label]) -> bool:
    """Tell whether some names are the same but for their digits, as PV1MATH and PV2MATH are."""
    stems = {_DIGITS.sub("", name) if isinstance(name, str) else name for name in names}
    return len(stems) == 1


def _numbered_pairs(first: Sequence[Label], second: Sequence[Label]) -> dict[Label, Label]:
    """Map names that only ``second`` has to those of ``first`` alone that differ in digits.

    Of several candidates, the one with the fewest differing numbers is taken.
    """
    unpaired = [name for name in first if name not in second]
    pairs = {}
    for name in second:
        if name in first:
            continue
        candidates = [other for other in unpaired if differ_only_in_digits([name, other])]
        if candidates:
            distances = [_count_differing_numbers(name, other) for other in candidates]
            pairs[name] = candidates[int(np.argmin(distances))]
            unpaired.remove(pairs[name])
    return pairs


def _count_differing_numbers(one: Label, other: Label) -> int:
    pairs = zip(_DIGITS.findall(str(one)), _DIGITS.findall(str(other)), strict=False)
    return sum(a != b for a, b in pairs)


def _children(value: object) -> Iterable[object]:
    """Return the items of a container, or the compared fields of a dataclass."""
    if isinstance(value, Mapping):
        return value.values()
    if isinstance(value, frozenset):
        return sorted(value, key=str)
    if isinstance(value, tuple | list):
        return value
    if dataclasses.is_dataclass(value):
        return [getattr(value, field.name) for field in dataclasses.fields(value) if field.compare]
    return ()


def leaves(value: object) -> Iterator[Variable | Constants]:
    """Yield the variables and the constants within a definition."""
    if isinstance(value, Variable | Constants):
        yield value
    else:
        for child in _children(value):
            yield from leaves(child)


def _outcomes_and_others(definition: object) -> tuple[list[Label], list[Label]]:
    """Return the outcomes of a definition, and its other variables."""
    variables = [leaf for leaf in leaves(definition) if isinstance(leaf, Variable)]
    outcomes = dict.fromkeys(variable.name for variable in variables if variable.is_outcome)
    others = dict.fromkeys(variable.name for variable in variables if variable.name not in outcomes)
    return list(outcomes), list(others)


@dataclasses.dataclass(frozen=True)
class Renaming:
    """The name that a first analysis has for some variables of a second."""

    # From the name in the second to that in the first.
    names: Mapping[Label, Label] = dataclasses.field(default_factory=dict)

    @classmethod
    def between(cls, first: object, second: object) -> Renaming:
        """Pair the variables of two definitions.

        A name that both have is one variable. The other outcomes may have any names, and the rest
        may differ in a count.
        """
        first_outcomes, first_others = _outcomes_and_others(first)
        second_outcomes, second_others = _outcomes_and_others(second)
        names = _numbered_pairs(first_outcomes, second_outcomes)

        # Outcomes that still have no counterpart are paired in order.
        taken_in_first = {*second_outcomes, *second_others, *names.values()}
        taken_in_second = {*first_outcomes, *first_others, *names}
        first_unpaired = [name for name in first_outcomes if name not in taken_in_first]
        second_unpaired = [name for name in second_outcomes if name not in taken_in_second]
        names.update(zip(second_unpaired, first_unpaired, strict=False))

        return cls(names | _numbered_pairs(first_others, second_others))

    def matches(self, first: object, second: object) -> bool:
        """Tell whether two definitions are the same once the second's variables are renamed."""
        return Renaming().key(first) == self.key(second)

    def key(self, value: object) -> Hashable:
        """Return a hashable form of a definition, which is equal for those that define the same.

        Of constants only the signs count, since their sizes may follow from imputed values.
        """
        if isinstance(value, Variable):
            return Variable(self.names.get(value.name, value.name))
        if isinstance(value, Expression):
            return _term_key(self.renamed(value.text))
        if isinstance(value, Crossed):
            return frozenset(map(self.key, value.variables))
        if isinstance(value, Constants):
            if not value.is_signed:
                return Constants
            pairs = zip(value.labels, value.values, strict=True)
            return frozenset((self.key(label), size > 0) for label, size in pairs if size)
        if isinstance(value, Mapping):
            return frozenset((name, self.key(child)) for name, child in value.items())
        if isinstance(value, frozenset):
            return frozenset(map(self.key, value))
        if isinstance(value, tuple | list) or dataclasses.is_dataclass(value):
            return tuple(map(self.key, _children(value)))
        return float(f"{value:.{_COMPARED_DIGITS}g}") if isinstance(value, float) else value

    def renamed(self, text: str) -> str:
        """Return a term or a condition with the first analysis's names in it."""
        if not self.names:
            return text
        first_names = {str(name): str(first) for name, first in self.names.items()}

        def replacement(match: re.Match[str]) -> str:
            name = match["name"] or match["quoted"]
            return match[0].replace(name, first_names[name]) if name in first_names else match[0]

        return self._pattern.sub(replacement, text)

    def term_positions(self, first: Sequence[str], second: Sequence[str]) -> np.ndarray:
        """Return the position in ``second`` of each term of ``first``, or -1."""
        if not self.names and list(first) == list(second):
            return np.arange(len(first))
        positions = {_term_key(self.renamed(term)): index for index, term in enumerate(second)}
        return np.array([positions.get(_term_key(term), -1) for term in first], np.intp)

    def label_positions(self, first: pd.Index, second: pd.Index) -> np.ndarray:
        """Return the position in ``second`` of each label of ``first``, or -1.

        The labels name variables, and may differ in their digits even if they are not in ``names``.
        """
        labels = [self._renamed_label(label) for label in second]
        pairs = _numbered_pairs(first.tolist(), labels)
        return locate(first, pd.Index([pairs.get(label, label) for label in labels]))

    def _renamed_label(self, label: Label) -> Label:
        return self.renamed(label) if isinstance(label, str) else self.names.get(label, label)

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        """Finds a name to replace, bare or in ``Q()``, and passes over text and levels."""
        longest_first = sorted(map(str, self.names), key=len, reverse=True)
        names = "|".join(map(re.escape, longest_first))
        return re.compile(
            rf"""Q\((['"])(?P<quoted>.*?)\1\)|(?<!\w)(?P<name>{names})(?!\w)|{_TEXT_OR_LEVEL}"""
        )


def _term_key(text: str) -> tuple[str, ...]:
    """Return a term's factors, sorted and without blanks, neither of which makes another term."""
    compact = _BLANK.sub(lambda match: match[1] or "", text)
    return tuple(sorted(_FACTOR.findall(compact)))
