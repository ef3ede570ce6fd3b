"""What the definitions of estimates, weighting steps and models are made of.

A definition says what was computed, apart from the data. Titles are rendered from it, and
``pool`` compares definitions to tell whether its items are one analysis (see ``renaming``).
A field with ``compare=False`` takes no part in that comparison.
"""

from __future__ import annotations

import functools
import re
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

from surveymodels.typing import Label

# A name in Q("..."), in backticks or bare. Quoted text is matched too, so that it is passed over.
_NAME_IN_TEXT = re.compile(r"""Q\((['"])(.*?)\1\)|`(.*?)`|'.*?'|".*?"|([^\W\d]\w*)""")


@dataclass(frozen=True)
class Variable:
    """A column, or an array under the name that it was given."""

    name: Label
    is_outcome: bool = False  # so that it may have any name in each imputation

    def __str__(self) -> str:
        return str(self.name)


def outcomes(*names: Label) -> tuple[Variable, ...]:
    """Return a variable for each name, marked as an outcome."""
    return tuple(Variable(name, is_outcome=True) for name in names)


@dataclass(frozen=True)
class Expression:
    """A formula, a term or a condition as it was typed, and the columns that it reads."""

    text: str
    variables: tuple[Variable, ...] = ()

    @classmethod
    def read(cls, text: str, columns: Collection[Label]) -> Expression:
        """Return the text with those of ``columns`` that it names, in order of appearance."""
        names = (name for match in _NAME_IN_TEXT.findall(text) for name in match[1:])
        used = dict.fromkeys(name for name in names if name and name in columns)
        return cls(str(text), tuple(map(Variable, used)))

    @classmethod
    def of_outcome(cls, name: Label, columns: Collection[Label]) -> Expression:
        """Read the left side of a formula: a column, a function of columns, or an array."""
        variables = () if name in columns else cls.read(str(name), columns).variables
        names = [variable.name for variable in variables] or [name]
        return cls(str(name), outcomes(*names))

    def __str__(self) -> str:
        return self.text


@dataclass(frozen=True)
class Constants:
    """Numbers by label, such as a standard population, whose sizes may follow from the data."""

    labels: tuple[object, ...]
    values: tuple[float, ...]
    is_signed: bool = True  # so that other signs, as in a contrast, make another estimate

    @classmethod
    def of_size(cls, value: float) -> Constants:
        """Return one unlabelled number, whose sign does not tell two estimates apart."""
        return cls((None,), (value,), is_signed=False)


@dataclass(frozen=True)
class Function:
    """A user's function, as far as it can be compared with another."""

    name: str = field(compare=False)
    instructions: object

    @classmethod
    def of(cls, function: Callable[..., object]) -> Function:
        """Describe a function by its bytecode, the names that it reads and its numbers."""
        if isinstance(function, functools.partial):
            arguments = (*function.args, *function.keywords.items())
            return cls("<lambda>", (cls.of(function.func), _numbers_among(arguments)))
        name = getattr(function, "__name__", "<lambda>")
        code = getattr(function, "__code__", None)
        if code is None:
            return cls(name, name)
        # Its text constants are left out, since they may be the names of imputed variables.
        return cls(name, (code.co_code, code.co_names, _numbers_among(code.co_consts)))


def _numbers_among(values: tuple[object, ...]) -> tuple[object, ...]:
    """Return the numbers among ``values`` and within those of them that are tuples."""
    numbers: list[object] = []
    for value in values:
        items = value if isinstance(value, tuple) else (value,)
        numbers.extend(item for item in items if isinstance(item, int | float))
    return tuple(numbers)


@dataclass(frozen=True)
class StepDefinition:
    """What a subset or a weighting step does."""

    method: str
    wording: str = field(default="", compare=False)  # a template of the arguments and figures
    arguments: Mapping[str, object] = field(default_factory=dict)
    # What follows from the data, and so may differ between imputations.
    figures: Mapping[str, object] = field(default_factory=dict, compare=False)

    @property
    def description(self) -> str:
        """The method with its details in brackets, as summaries print it."""
        details = self.wording.format(**self.arguments, **self.figures)
        return f"{self.method} ({details})" if details else self.method


@dataclass(frozen=True)
class Crossed:
    """Variables that define cells together."""

    variables: tuple[Variable, ...]
    if_none: str = field(default="", compare=False)  # printed if there is no variable

    @classmethod
    def of(cls, names: Collection[Label], if_none: str = "") -> Crossed:
        return cls(tuple(Variable(name) for name in names if name is not None), if_none)

    def __str__(self) -> str:
        return " x ".join(map(str, self.variables)) or self.if_none


@dataclass(frozen=True)
class ModelDefinition:
    """What a fit is of, apart from the data."""

    kind: str  # the model's class
    outcome: Expression | None  # None for a table, whose terms name every variable
    terms: frozenset[Expression]
    columns: frozenset[Variable] = frozenset()  # all that it reads, apart from the outcome
    is_weighted: bool = True
    options: Mapping[str, object] = field(default_factory=dict)
