"""What a set of estimates is of: its estimators, and the operations on them. Titles follow."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

from surveymodels.data.definitions import Constants, ModelDefinition, Variable
from surveymodels.design.weights.steps import AppliedStep
from surveymodels.errors.messages import listing

Sign = Literal["+", "-", "*", "/"]
OperationName = (
    Sign
    | Literal["select", "sum", "scale", "per_unit", "proportions", "ratio", "contrast"]
    | Literal["standardize", "apply", "benchmark", "join", "pool"]
)

_RESULT_NAMES = {"+": "Sum", "-": "Difference", "*": "Product", "/": "Ratio"}
_HEADINGS = {
    "per_unit": "Per unit",
    "proportions": "Proportions",
    "contrast": "Contrast",
    "benchmark": "Benchmarked",
}


@dataclass(frozen=True)
class Estimator:
    """One estimator, of some variables or of a fit's outcome."""

    method: str  # such as "Mean" or "GREG total"
    variables: tuple[Variable, ...] = ()
    options: Mapping[str, object] = field(default_factory=dict)
    model: ModelDefinition | None = None
    domains: tuple[Variable, ...] = ()
    steps: tuple[AppliedStep, ...] = field(
        default=(), compare=False
    )  # which have rules of their own
    # A template of the method, the options, the variables by position, and the outcome.
    wording: str = field(default="{method} of {outcome}", compare=False)
    outcome: str | None = field(default=None, compare=False)  # as printed, if it is a fit's

    @property
    def title(self) -> str:
        outcome = "/".join(map(str, self.variables)) if self.outcome is None else self.outcome
        words = {**self.options, "method": self.method, "outcome": outcome}
        return self.wording.format(*self.variables, **words)

    @property
    def counts_units(self) -> bool:
        return not self.variables and self.model is None


@dataclass(frozen=True)
class KnownNumbers:
    """Numbers with no error, as an operand."""

    values: float | Constants

    @property
    def title(self) -> str:
        values = self.values.values if isinstance(self.values, Constants) else (self.values,)
        return f"{values[0]:g}" if len(values) == 1 else "numbers"


@dataclass(frozen=True, eq=False)
class Operation:
    name: OperationName
    operands: tuple[Definition, ...]
    options: Mapping[str, Any] = field(default_factory=dict)
    shown: Mapping[str, Any] = field(default_factory=dict)  # labels as typed, for the title alone
    title: str = field(init=False)

    def __post_init__(self) -> None:
        # At once, since a long chain of operations would exhaust the stack later.
        object.__setattr__(self, "title", self._rendered())

    @property
    def is_commutative(self) -> bool:
        return self.name in ("+", "*", "join")

    def _rendered(self) -> str:
        first = self.operands[0]
        if self.name in _RESULT_NAMES:
            second = self.operands[1]
            if first.title == second.title:
                return f"{_RESULT_NAMES[self.name]}, from: {first.title}"
            return f"({first.title}) {self.name} ({second.title})"
        if self.name == "join" and isinstance(first, Estimator):
            return f"{first.method}s"
        if self.name == "pool":
            return f"{first.title}, pooled over {self.options['count']} imputations"
        if self.name == "apply":
            name = self.options["function"].name.replace("<lambda>", "A function")
            return f"{name} of: {first.title}"
        heading = self._heading()
        return f"{heading}, from: {first.title}" if heading else first.title

    def _heading(self) -> str | None:
        if self.name == "select" and self.shown["fixed"]:
            return f"Selected {listing(self.shown['fixed'])}"
        if self.name == "scale":
            factors = self.options["factors"]
            return "Scaled" if isinstance(factors, Constants) else f"Times {factors:g}"
        if self.name == "ratio":
            return " over ".join(" + ".join(map(str, side)) for side in self.shown["sides"])
        if self.name == "standardize":
            return f"Standardized by {self.options['level']}"
        return _HEADINGS.get(self.name)


Definition: TypeAlias = Estimator | KnownNumbers | Operation


def nodes_of(definition: Definition) -> Iterator[Definition]:
    """Yield each part of a definition once, operands before their operation."""
    seen = set()
    waiting = [(definition, False)]
    while waiting:
        node, has_operands_done = waiting.pop()
        if id(node) in seen:
            continue
        if isinstance(node, Operation) and not has_operands_done:
            waiting.append((node, True))
            waiting += [(operand, False) for operand in reversed(node.operands)]
        else:
            seen.add(id(node))
            yield node


def estimators_of(definition: Definition) -> list[Estimator]:
    return [node for node in nodes_of(definition) if isinstance(node, Estimator)]
