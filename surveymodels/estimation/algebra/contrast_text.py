"""The labels of a set of estimates, as the names in contrasts that are written as text."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping
from typing import NamedTuple

import pandas as pd

from surveymodels.data.hypothesis_names import Names, spellings_of
from surveymodels.data.hypothesis_text import Equation, read_equations, texts_in
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.typing import Label


class WrittenContrast(NamedTuple):
    """A weighted sum of estimates, less a constant."""

    name: Label
    level: int | None  # whose labels have the weights; None if whole entries do
    weights: dict[Label, float]
    constant: float


class _LabelKey(NamedTuple):
    """A label as it is printed, in a given level or in whichever has it."""

    text: str
    level: int | None = None


def texts_by_name(given: object) -> list[tuple[Label, str]] | None:
    """Return each text with its name, or with None; None if the contrasts are not text."""
    if isinstance(given, Mapping | pd.Series):
        texts = texts_in([text for _, text in given.items()])
        return None if texts is None else list(zip(given.keys(), texts, strict=True))
    texts = texts_in(given)
    return None if texts is None else [(None, text) for text in texts]


def read_texts(index: pd.Index, texts: list[tuple[Label, str]]) -> list[WrittenContrast]:
    """Return the contrasts of some texts. One without a name is called by its text."""
    labels = _Labels(index)
    contrasts = []
    for name, text in texts:
        equations = read_equations(text, labels.names, is_strict=True)
        if name is not None and len(equations) > 1:
            raise SurveyError(f"{name!r} is {len(equations)} contrasts. Give each its own name.")
        for equation in equations:
            level, weights = labels.weights_of(equation)
            title = equation.text if name is None else name
            contrasts.append(WrittenContrast(title, level, weights, equation.constant))

    titles = pd.Index([contrast.name for contrast in contrasts])
    if titles.has_duplicates:
        raise SurveyError(f"{listing(titles[titles.duplicated()])} is given twice. Keep one.")
    return contrasts


class _Labels:
    """The names of an index: each level's labels, and whole entries, whose key is a position."""

    def __init__(self, index: pd.Index) -> None:
        self._index = index
        self._by_text = [
            {str(label): label for label in index.unique(level).tolist()}
            for level in range(index.nlevels)
        ]
        printed: list[tuple[str, Hashable]] = [
            (text, _LabelKey(text)) for labels in self._by_text for text in labels
        ]
        other_spellings = list(self._label_spellings())
        if index.nlevels > 1:
            for position, spellings in self._entry_spellings():
                printed.append((spellings[0], position))
                other_spellings += [(spelling, position) for spelling in spellings]
        self.names = Names(printed, other_spellings)

    def _label_spellings(self) -> Iterator[tuple[str, Hashable]]:
        for level, labels in enumerate(self._by_text):
            for text, label in labels.items():
                yield _short(label), _LabelKey(text)
                if isinstance(label, str):
                    yield repr(label), _LabelKey(text)
                for spelling in {text, _short(label)}:
                    yield f"{self._level_name(level)}[{spelling}]", _LabelKey(text, level)

    def _entry_spellings(self) -> Iterator[tuple[int, list[str]]]:
        for position, entry in enumerate(self._index.tolist()):
            short = tuple(map(_short, entry))
            yield position, list(dict.fromkeys([*spellings_of(entry), *spellings_of(short)]))

    def _level_name(self, level: int) -> Label:
        name = self._index.names[level]
        return f"level_{level}" if name is None else name

    def weights_of(self, equation: Equation) -> tuple[int | None, dict[Label, float]]:
        """Return the level whose labels an equation names, if any, and the weight of each."""
        keys = [key for key in equation.weights if isinstance(key, _LabelKey)]
        if not keys:
            return None, {self._index[key]: weight for key, weight in equation.weights.items()}

        levels = [
            level
            for level, labels in enumerate(self._by_text)
            if all(key.text in labels and key.level in (None, level) for key in keys)
        ]
        if not levels or len(keys) < len(equation.weights):
            example = spellings_of(self._index[0])[0]
            raise SurveyError(
                f"{equation.text!r} mixes levels. Name the labels of one level, or whole entries "
                f"such as {example!r}."
            )
        if len(levels) > 1:
            names = [self._level_name(level) for level in levels]
            raise SurveyError(
                f"The labels in {equation.text!r} occur in {listing(names)}. Say which, as in "
                f"{names[0]}[{keys[0].text}]."
            )

        (level,) = levels
        weights: dict[Label, float] = {}
        for key in keys:
            label = self._by_text[level][key.text]
            weights[label] = weights.get(label, 0.0) + equation.weights[key]
        return level, weights


def _short(label: Label) -> str:
    """Return a label without a decimal point or a time of day that says nothing."""
    if isinstance(label, float):
        return str(label).removesuffix(".0")
    if isinstance(label, pd.Timestamp):
        return str(label).removesuffix(" 00:00:00")
    return str(label)
