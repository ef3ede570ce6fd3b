"""Checks that some results are one analysis of several imputations, and differ in nothing else.

Each item is compared with the first; ``number`` is its place, from 1, for messages.
See "Multiple imputations and plausible values", docs/recipes.md.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import locate
from surveymodels.data.definitions import Constants, StepDefinition
from surveymodels.data.renaming import Renaming, leaves
from surveymodels.design.samples.replicated import ReplicatedSample
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.origin import shares_agreeing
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

_SAME_SIZE = 0.01  # the largest relative gap between two imputations' sums of weights
_SAME_NUMBERS = 1e-9  # the relative gap between a user's numbers that rounding explains
_MIN_COLUMNS_TO_JUDGE = 3  # fewer numeric columns may all have been imputed
_CHANCE_AGREEMENT = 0.1  # the share of rows in which two different samples may agree
NAMES_MAY_DIFFER = (
    "Only the names of imputed variables may differ: an outcome's in any way, and the others' in a "
    "number, as x1 and x2 do."
)

# A number for each node of a definition, by its id(). Nodes that define the same have the same.
_Shapes = dict[int, int]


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
    """Raise unless the samples have one design, and warn if they seem to have other units."""
    first = samples[0]
    structure = _structure(first)
    for number, other in enumerate(samples[1:], 2):
        other_structure = _structure(other)
        is_alike = len(structure) == len(other_structure) and np.allclose(
            structure, other_structure
        )
        has_same_size = np.isclose(
            other.origin.weights.sum(), first.origin.weights.sum(), rtol=_SAME_SIZE
        )
        if not (is_alike and has_same_size):
            raise SurveyError(
                f"Item {number} is from another design than item 1. Pool the same analysis of "
                "several completions of one sample."
            )
    _warn_if_other_units(first.origin.frame, samples[1].origin.frame)


def _warn_if_other_units(first: pd.DataFrame, second: pd.DataFrame) -> None:
    """Warn if two items' data agree in no numeric column more than chance would have it."""
    if first is second:
        return
    shares_equal = shares_agreeing(first, second)  # of the rows, in each numeric column
    if len(shares_equal) >= _MIN_COLUMNS_TO_JUDGE and max(shares_equal) < _CHANCE_AGREEMENT:
        warn(
            "Items 1 and 2 agree in no numeric column, so they look like different samples. "
            "Rubin's rules are for completions of one sample; if these are, sort their rows alike.",
            DataWarning,
        )


def _structure(sample: Sample) -> np.ndarray:
    """Return what imputation cannot change in a design, whatever the order of its rows."""
    arrays = []
    for stage in sample.stages:
        arrays += [np.sort(stage.n_clusters), np.sort(stage.fraction)]
    if isinstance(sample, ReplicatedSample):
        arrays += [sample.coefficients, np.array([sample.mse])]
    return np.concatenate([[len(sample)], *arrays])


def check_same_steps(
    first: Sequence[AppliedStep], other: Sequence[AppliedStep], renaming: Renaming, number: int
) -> None:
    """Refuse other subsets or weighting steps, and warn of other known totals in them."""
    is_same = len(first) == len(other) and all(
        _is_same_step(step, other_step, renaming)
        for step, other_step in zip(first, other, strict=True)
    )
    if not is_same:
        refuse_unless_loading(
            f"Item {number} has other subsets or weighting steps ({_steps_text(other)}) than item "
            f"1 ({_steps_text(first)}), or they keep other rows or set other limits. Apply the "
            "same to every imputation. If a subset's limit follows from imputed values, give it as "
            "a mask."
        )
    _warn_of_other_constants(_step_definitions(first), _step_definitions(other), number)


def _steps_text(steps: Sequence[AppliedStep]) -> str:
    return "; ".join(applied.step.description for applied in steps) or "none"


def _step_definitions(steps: Sequence[AppliedStep]) -> list[StepDefinition]:
    return [applied.step.definition for applied in steps]


def _is_same_step(first: AppliedStep, other: AppliedStep, renaming: Renaming) -> bool:
    """Tell whether two steps agree, under the estimates' renaming or one of their own columns."""
    if first is other:
        return True
    definitions = first.step.definition, other.step.definition
    of_steps = Renaming.between(*definitions)
    of_both = Renaming({**of_steps.names, **renaming.names})
    candidates = renaming, of_steps, of_both
    is_defined_alike = any(candidate.matches(*definitions) for candidate in candidates)
    return is_defined_alike and not first.step.contradicts(first, other)


def _warn_of_other_constants(first: object, other: object, number: int) -> None:
    """Warn if two definitions hold other numbers of the user's, in whatever order."""
    constants = _sorted_constants(first)
    other_constants = _sorted_constants(other)
    is_same = len(constants) == len(other_constants) and np.allclose(
        constants, other_constants, rtol=_SAME_NUMBERS, atol=0, equal_nan=True
    )
    if not is_same:
        warn(
            f"Item {number} was given other numbers than item 1, such as totals or shares. That "
            "is right only if they follow from its imputed values; if not, give all the same.",
            DataWarning,
        )


def _sorted_constants(definition: object) -> np.ndarray:
    constants = [leaf for leaf in leaves(definition) if isinstance(leaf, Constants)]
    return np.sort([value for leaf in constants for value in leaf.values])


def _renaming_between(first: Record, other: Record, number: int) -> Renaming:
    """Compare what two records are of, and return the first one's names for the other's."""
    first_tree = _without_selection(first.estimand.definition)
    other_tree = _without_selection(other.estimand.definition)
    first_estimators = estimators_of(first_tree)
    other_estimators = estimators_of(other_tree)
    renaming = Renaming.between(first_estimators, other_estimators)
    unlike = (
        f"Item {number} ({other.estimand.title}) is not the same kind of estimate as "
        f"item 1 ({first.estimand.title})"
    )
    if set(map(Renaming().key, first_estimators)) != set(map(renaming.key, other_estimators)):
        refuse_unless_loading(
            f"{unlike}: its estimator, variables, model or domains differ. {NAMES_MAY_DIFFER}"
        )
        return renaming

    known_shapes: dict[Hashable, int] = {}
    first_shapes = _node_shapes(first_tree, Renaming(), known_shapes)
    other_shapes = _node_shapes(other_tree, renaming, known_shapes)
    if first_shapes[id(first_tree)] != other_shapes[id(other_tree)]:
        refuse_unless_loading(
            f"{unlike}: other labels, numbers or operations went into it. Pool the same entries, "
            "derived in the same way."
        )
        return renaming

    pairs = list(_paired_estimators(first_tree, other_tree, first_shapes, other_shapes))
    if _is_plain_sum(first_tree):  # as from a loop over subsets, which may come in any order
        first_terms = _sorted_by_subset([estimator for estimator, _ in pairs], first_shapes)
        other_terms = _sorted_by_subset([estimator for _, estimator in pairs], other_shapes)
        pairs = list(zip(first_terms, other_terms, strict=True))
    for estimator, counterpart in pairs:
        check_same_steps(estimator.steps, counterpart.steps, renaming, number)
    _warn_of_other_constants(_arguments(first_tree), _arguments(other_tree), number)
    return renaming


def _without_selection(definition: Definition) -> Definition:
    """Drop last selections that keep the levels, since the entries show what those chose."""
    while isinstance(definition, Operation) and definition.options.get("keeps_levels"):
        definition = definition.operands[0]
    return definition


def _arguments(definition: Definition) -> list[object]:
    """Return the estimators, the known numbers and the options of the operations in a tree."""
    return [node.options if isinstance(node, Operation) else node for node in nodes_of(definition)]


def _node_shapes(tree: Definition, renaming: Renaming, known: dict[Hashable, int]) -> _Shapes:
    """Return the shape of each node. ``known`` numbers the shapes met so far, and is added to."""
    shapes: _Shapes = {}
    for node in nodes_of(tree):
        if isinstance(node, Operation):
            operands = tuple(shapes[id(operand)] for operand in _ordered_operands(node, shapes))
            key: Hashable = node.name, operands, renaming.key(node.options)
        else:
            key = renaming.key(node)
        shapes[id(node)] = known.setdefault(key, len(known))
    return shapes


def _ordered_operands(operation: Operation, shapes: _Shapes) -> Sequence[Definition]:
    """Return the operands, in an order that makes ``a + b`` and ``b + a`` alike."""
    if operation.is_commutative:
        return sorted(operation.operands, key=lambda operand: shapes[id(operand)])
    return operation.operands


def _paired_estimators(
    first: Definition, other: Definition, first_shapes: _Shapes, other_shapes: _Shapes
) -> Iterator[tuple[Estimator, Estimator]]:
    """Yield the estimators that have the same place in two definitions of one shape."""
    visited = set()
    stack = [(first, other)]
    while stack:
        node, other_node = stack.pop()
        if (id(node), id(other_node)) in visited:
            continue
        visited.add((id(node), id(other_node)))
        if isinstance(node, Operation) and isinstance(other_node, Operation):
            operands = _ordered_operands(node, first_shapes)
            other_operands = _ordered_operands(other_node, other_shapes)
            stack += zip(operands, other_operands, strict=True)
        elif isinstance(node, Estimator) and isinstance(other_node, Estimator):
            yield node, other_node


def _is_plain_sum(definition: Definition) -> bool:
    return all(node.name == "+" for node in nodes_of(definition) if isinstance(node, Operation))


def _sorted_by_subset(estimators: Sequence[Estimator], shapes: _Shapes) -> list[Estimator]:
    """Return the estimators in the order of their shapes, and then of their subsets' conditions."""

    def rank(estimator: Estimator) -> tuple[int, list[str]]:
        steps = _step_definitions(estimator.steps)
        return shapes[id(estimator)], [str(step.arguments.get("condition")) for step in steps]

    return sorted(estimators, key=rank)


def _positions(first: EstimateIndex, other: EstimateIndex, renaming: Renaming) -> np.ndarray | None:
    """Return the position in ``other`` of each of the first's entries, if it has just those."""
    size = len(first.index)
    if (len(other.index), other.levels, other.classes) != (size, first.levels, first.classes):
        return None
    if first.index.equals(other.index):
        return np.arange(size)

    # Write the entries of both as tuples of the other's codes.
    first_by_level = []
    other_by_level = []
    for level in first.levels:
        codes, labels = pd.factorize(first.values(level), use_na_sentinel=False)
        other_codes, other_labels = pd.factorize(other.values(level), use_na_sentinel=False)
        role = first.role(level)
        if role == "term":
            counterparts = renaming.term_positions(labels.tolist(), other_labels.tolist())
        elif role == "variable" or (role is None and first.index.names[level] is None):
            counterparts = renaming.label_positions(labels, other_labels)
        else:
            counterparts = locate(labels, other_labels)
        first_by_level.append(counterparts[codes])
        other_by_level.append(other_codes)
    first_entries = list(zip(*first_by_level, strict=True))
    other_entries = list(zip(*other_by_level, strict=True))

    if first_entries == other_entries:
        return np.arange(size)
    position_of = {entry: position for position, entry in enumerate(other_entries)}
    positions = np.array([position_of.get(entry, -1) for entry in first_entries])
    return positions if is_permutation(positions, size) else None


def is_permutation(positions: np.ndarray, size: int) -> bool:
    return np.array_equal(np.sort(positions), np.arange(size))
