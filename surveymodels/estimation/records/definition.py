"""What a set of estimates is of: a tree of operations, with estimators and numbers as leaves.

Titles are rendered from it, and pooling compares it between imputations.
"""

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
    # The design's subsets and weighting steps, which pooling compares by rules of their own.
    steps: tuple[AppliedStep, ...] = field(default=(), compare=False)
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
        """Whether it has no variable, as the number of units has none."""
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
    """One derivation of estimates from others, such as a sum, a selection or a difference."""

    name: OperationName
    operands: tuple[Definition, ...]
    options: Mapping[str, Any] = field(default_factory=dict)
    shown: Mapping[str, Any] = field(default_factory=dict)  # labels as typed, for the title alone
    title: str = field(init=False)

    def __post_init__(self) -> None:
        # At once, since a long chain of operations would exhaust the stack later.
        object.__setattr__(self, "title", self._render_title())

    @property
    def is_commutative(self) -> bool:
        return self.name in ("+", "*", "join")

    def _render_title(self) -> str:
        """Return the title, built from those of the operands."""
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
        """Return the words before the operand's title; None if the operation adds none."""
        if self.name == "select" and self.shown["fixed"]:
            return f"Selected {listing(self.shown['fixed'])}"
        if self.name == "scale":
            factors = self.options["factors"]
            return "Scaled" if isinstance(factors, Constants) else f"Times {factors:g}"
        if self.name == "ratio":
            sums = [" + ".join(map(str, labels)) for labels in self.shown["sides"]]
            return " over ".join(sums)
        if self.name == "standardize":
            return f"Standardized by {self.options['level']}"
        return _HEADINGS.get(self.name)


Definition: TypeAlias = Estimator | KnownNumbers | Operation


def nodes_of(definition: Definition) -> Iterator[Definition]:
    """Yield each node of a definition once, operands before their operation."""
    visited = set()
    stack = [(definition, False)]
    while stack:
        node, are_operands_done = stack.pop()
        if id(node) in visited:
            continue
        if isinstance(node, Operation) and not are_operands_done:
            stack.append((node, True))
            stack += [(operand, False) for operand in reversed(node.operands)]
        else:
            visited.add(id(node))
            yield node


def estimators_of(definition: Definition) -> list[Estimator]:
    return [node for node in nodes_of(definition) if isinstance(node, Estimator)]
