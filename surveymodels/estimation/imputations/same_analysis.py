"""Checks that some results are one analysis of several imputations, and differ in nothing else."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import locate
from surveymodels.data.definitions import Constants, StepDefinition
from surveymodels.data.renaming import Renaming, leaves
from surveymodels.design.samples.replicated import ReplicatedSample
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.origin import agreement
from surveymodels.design.weights.steps import AppliedStep
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.estimation.records.definition import (
    Definition,
    Estimator,
    Operation,
    estimators_of,
    nodes_of,
)
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.record import Record
from surveymodels.persistence.later_refusals import refuse_unless_loading

_SAME_SIZE = 0.01  # the relative gap between two imputations' sums of weights
_CHANCE_AGREEMENT = 0.1  # the share of rows in which two different samples may agree
NAMES_MAY_DIFFER = (
    "Only the names of imputed variables may differ: an outcome's in any way, and the others' in a "
    "number, as x1 and x2 do."
)


def in_order_of_first(records: Sequence[Record]) -> list[Record]:
    """Return the records with the first one's entries, or raise if they are not alike."""
    first = records[0]
    check_same_design([record.sample for record in records])
    ordered = [first]
    for number, other in enumerate(records[1:], 2):
        renaming = _renaming_between(first, other, number)
        positions = _positions(first.entries, other.entries, renaming)
        if positions is None:
            refuse_unless_loading(
                f"Item {number} has the entries {listing(other.entries.index)}, and item 1 has "
                f"{listing(first.entries.index)}. Pool the same entries: select those that every "
                "imputation has."
            )
            positions = np.arange(first.size)
        is_in_order = np.array_equal(positions, np.arange(first.size))
        ordered.append(other if is_in_order else other.selected(positions, first.entries))
    return ordered


def check_same_design(samples: Sequence[Sample]) -> None:
    first = samples[0]
    structure = _structure(first)
    for number, other in enumerate(samples[1:], 2):
        other_structure = _structure(other)
        has_same_size = np.isclose(
            other.origin.weights.sum(), first.origin.weights.sum(), _SAME_SIZE
        )
        is_alike = len(structure) == len(other_structure) and np.allclose(
            structure, other_structure
        )
        if not (is_alike and has_same_size):
            raise SurveyError(
                f"Item {number} is from another design than item 1. Pool the same analysis of "
                "several completions of one sample."
            )
    frames = first.origin.frame, samples[1].origin.frame
    shares = [] if frames[0] is frames[1] else agreement(*frames)
    if len(shares) > 2 and max(shares) < _CHANCE_AGREEMENT:
        warn(
            "Items 1 and 2 agree in no numeric column, so they look like different samples. "
            "Rubin's rules are for completions of one sample; if these are, sort their rows alike.",
            DataWarning,
        )


def _structure(sample: Sample) -> np.ndarray:
    """Return what imputation cannot change in a design, whatever the order of its rows."""
    parts = [np.sort(part) for stage in sample.stages for part in (stage.size, stage.fraction)]
    if isinstance(sample, ReplicatedSample):
        parts += [sample.coefficients, np.array([sample.mse])]
    return np.concatenate([[len(sample)], *parts])


def check_same_steps(
    first: Sequence[AppliedStep], other: Sequence[AppliedStep], renaming: Renaming, number: int
) -> None:
    pairs = zip(first, other, strict=True)
    if len(first) != len(other) or not all(_is_same_step(*pair, renaming) for pair in pairs):
        described = [
            "; ".join(change.step.description for change in steps) or "none"
            for steps in (other, first)
        ]
        refuse_unless_loading(
            f"Item {number} has other subsets or weighting steps ({described[0]}) than item 1 "
            f"({described[1]}), or they keep other rows or set other limits. Apply the same to "
            "every imputation. If a subset's limit follows from imputed values, give it as a mask."
        )
    _warn_of_other_constants(_step_definitions(first), _step_definitions(other), number)


def _step_definitions(steps: Sequence[AppliedStep]) -> list[StepDefinition]:
    return [change.step.definition for change in steps]


def _is_same_step(first: AppliedStep, other: AppliedStep, renaming: Renaming) -> bool:
    if first is other:
        return True
    definitions = first.step.definition, other.step.definition
    numbered = Renaming.between(*definitions)
    candidates = renaming, numbered, Renaming({**numbered.names, **renaming.names})
    is_defined_alike = any(each.matches(*definitions) for each in candidates)
    return is_defined_alike and not first.step.contradicts(first, other)


def _warn_of_other_constants(first: object, other: object, number: int) -> None:
    sizes, other_sizes = (
        np.sort(
            [size for leaf in leaves(each) if isinstance(leaf, Constants) for size in leaf.values]
        )
        for each in (first, other)
    )
    if len(sizes) != len(other_sizes) or not np.allclose(sizes, other_sizes, 1e-9, 0, True):
        warn(
            f"Item {number} was given other numbers than item 1, such as totals or shares. That "
            "is right only if they follow from its imputed values; if not, give all the same.",
            DataWarning,
        )


def _renaming_between(first: Record, other: Record, number: int) -> Renaming:
    """Compare what two records are of, and return the first one's names for the other's."""
    one = _without_selection(first.estimand.definition)
    two = _without_selection(other.estimand.definition)
    renaming = Renaming.between(estimators_of(one), estimators_of(two))
    titles = f"Item {number} ({other.estimand.title})", f"item 1 ({first.estimand.title})"
    kinds = set(map(Renaming().key, estimators_of(one)))
    if kinds != set(map(renaming.key, estimators_of(two))):
        refuse_unless_loading(
            f"{titles[0]} is not the same kind of estimate as {titles[1]}: its estimator, "
            f"variables, model or domains differ. {NAMES_MAY_DIFFER}"
        )
        return renaming
    shapes = _Shapes()
    numbers = shapes.numbered(one, Renaming()), shapes.numbered(two, renaming)
    if numbers[0][id(one)] != numbers[1][id(two)]:
        refuse_unless_loading(
            f"{titles[0]} is not the same kind of estimate as {titles[1]}: other labels, numbers "
            "or operations went into it. Pool the same entries, derived in the same way."
        )
        return renaming
    pairs = list(_paired_estimators(one, two, *numbers))
    if _is_plain_sum(one):  # as from a loop over subsets, which may come in any order
        sides = zip(zip(*pairs, strict=True), numbers, strict=True)
        pairs = list(zip(*(_by_subset(*side) for side in sides), strict=True))
    for estimator, counterpart in pairs:
        check_same_steps(estimator.steps, counterpart.steps, renaming, number)
    _warn_of_other_constants(_arguments(one), _arguments(two), number)
    return renaming


def _without_selection(definition: Definition) -> Definition:
    """Drop last selections that keep the levels, since the entries show what those chose."""
    while isinstance(definition, Operation) and definition.options.get("keeps_levels"):
        definition = definition.operands[0]
    return definition


def _arguments(definition: Definition) -> list[object]:
    return [node.options if isinstance(node, Operation) else node for node in nodes_of(definition)]


class _Shapes:
    """Gives the parts of some definitions numbers, which are equal if they define the same."""

    def __init__(self) -> None:
        self._numbers: dict[Hashable, int] = {}

    def numbered(self, definition: Definition, renaming: Renaming) -> dict[int, int]:
        """Return the number of each part, by the part's identity."""
        numbers: dict[int, int] = {}
        for node in nodes_of(definition):
            if isinstance(node, Operation):
                operands = tuple(numbers[id(each)] for each in _operands(node, numbers))
                key: Hashable = node.name, operands, renaming.key(node.options)
            else:
                key = renaming.key(node)
            numbers[id(node)] = self._numbers.setdefault(key, len(self._numbers))
        return numbers


def _operands(operation: Operation, numbers: dict[int, int]) -> Sequence[Definition]:
    if operation.is_commutative:
        return sorted(operation.operands, key=lambda operand: numbers[id(operand)])
    return operation.operands


def _paired_estimators(
    first: Definition, other: Definition, numbers: dict[int, int], other_numbers: dict[int, int]
) -> Iterator[tuple[Estimator, Estimator]]:
    """Yield the estimators that have the same place in two definitions of one shape."""
    seen = set()
    waiting = [(first, other)]
    while waiting:
        one, two = waiting.pop()
        if (id(one), id(two)) in seen:
            continue
        seen.add((id(one), id(two)))
        if isinstance(one, Operation) and isinstance(two, Operation):
            waiting += zip(_operands(one, numbers), _operands(two, other_numbers), strict=True)
        elif isinstance(one, Estimator) and isinstance(two, Estimator):
            yield one, two


def _is_plain_sum(definition: Definition) -> bool:
    return all(node.name == "+" for node in nodes_of(definition) if isinstance(node, Operation))


def _by_subset(estimators: Sequence[Estimator], numbers: dict[int, int]) -> list[Estimator]:
    def rank(estimator: Estimator) -> tuple[int, list[str]]:
        steps = _step_definitions(estimator.steps)
        return numbers[id(estimator)], [str(step.arguments.get("condition")) for step in steps]

    return sorted(estimators, key=rank)


def _positions(first: EstimateIndex, other: EstimateIndex, renaming: Renaming) -> np.ndarray | None:
    """Return the position in ``other`` of each of the first's entries, if it has just those."""
    size = len(first.index)
    if (len(other.index), other.levels, other.classes) != (size, first.levels, first.classes):
        return None
    if first.index.equals(other.index):
        return np.arange(size)
    codes = []
    other_codes = []
    for level in first.levels:
        places, labels = pd.factorize(first.values(level), use_na_sentinel=False)
        other_places, other_labels = pd.factorize(other.values(level), use_na_sentinel=False)
        role = first.role(level)
        if role == "term":
            counterparts = renaming.term_positions(labels.tolist(), other_labels.tolist())
        elif role == "variable" or (role is None and first.index.names[level] is None):
            counterparts = renaming.label_positions(labels, other_labels)
        else:
            counterparts = locate(labels, other_labels)
        codes.append(counterparts[places])
        other_codes.append(other_places)
    wanted = list(zip(*codes, strict=True))
    offered = list(zip(*other_codes, strict=True))
    if wanted == offered:
        return np.arange(size)
    position_of = {entry: position for position, entry in enumerate(offered)}
    positions = np.array([position_of.get(entry, -1) for entry in wanted])
    return positions if is_permutation(positions, size) else None


def is_permutation(positions: np.ndarray, size: int) -> bool:
    return np.array_equal(np.sort(positions), np.arange(size))
