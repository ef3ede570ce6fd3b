"""Sums, differences, products and quotients of two sets of estimates, aligned by label."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from surveymodels.design.variance.statistic import Statistic
from surveymodels.estimation.algebra.absent_entries import leaves_out
from surveymodels.estimation.algebra.alignment import Alignment, align, align_singles, in_levels_of
from surveymodels.estimation.algebra.operators import Numbers
from surveymodels.estimation.algebra.other_samples import on_one_engine
from surveymodels.estimation.algebra.unknown_covariance import noting_overlaps, overlaps_between
from surveymodels.estimation.assisted.outcome_variance import with_shared_domains
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.records.definition import KnownNumbers, Sign
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimand import Estimand
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import NO_SAMPLE, NOT_SELECTED, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.linalg.matrices import Matrix, indicator, scale_rows

Slope = np.ndarray | float

# For each sign: the operation, and its slopes in both operands.
_OPERATIONS: dict[Sign, tuple[Callable[..., np.ndarray], Callable[..., tuple[Slope, Slope]]]] = {
    "+": (np.add, lambda a, b: (1.0, 1.0)),
    "-": (np.subtract, lambda a, b: (1.0, -1.0)),
    "*": (np.multiply, lambda a, b: (b, a)),
    "/": (lambda a, b: np.where(b == 0, np.nan, a / b), lambda a, b: (1 / b, -a / b**2)),
}


def known_numbers(values: Numbers, beside: Record) -> Record:
    """Return numbers as estimates with no error, labelled as the other operand is."""
    if isinstance(values, pd.Series | Mapping):
        given = pd.Series(values, dtype=float)
        if given.index.names == [None]:
            level = beside.entries.level_of(given.index.tolist())
            given = given.rename_axis(beside.entries.index.names[level])
        definition = KnownNumbers(beside.entries.constants(given))
    else:
        given = pd.Series([values], dtype=float)
        definition = KnownNumbers(float(values))
    no_rows = DomainRows.empty(len(beside.sample), len(given))
    return Record(
        beside.sample,
        Statistic.constant(given.to_numpy(), len(beside.statistic.values)),
        EstimateIndex(given.index),
        Estimand.of(definition, len(given), "value", is_total=False),
        Support(no_rows, is_independent=beside.support.is_independent),
        IntervalRule(),
        Notes(),
    )


@dataclass(frozen=True)
class _Operation:
    """One of the four operations, on operands that are spread over the result's entries."""

    sign: Sign
    choices: Sequence[Matrix]  # result's entries by operand's
    is_undefined: np.ndarray

    def __call__(self, first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, list[Matrix]]:
        """Return the results under each set of weights, and their slopes in each operand."""
        operation, slopes_of = _OPERATIONS[self.sign]
        a = (self.choices[0] @ first.T).T
        b = (self.choices[1] @ second.T).T
        ones = np.ones(len(self.is_undefined))
        slopes = (np.nan_to_num(s * ones, posinf=0, neginf=0) for s in slopes_of(a[0], b[0]))
        values = np.where(self.is_undefined, np.nan, operation(a, b))
        return values, list(map(scale_rows, self.choices, slopes))


def combine(first: Record, sign: Sign, second: Record) -> Record:
    entries, *places = _aligned(first, sign, second)
    first, second = on_one_engine([first.marking_zero_df(), second.marking_zero_df()])
    gaps = _gaps(first, places[0], entries) | _gaps(second, places[1], entries)
    is_undefined = np.any([np.zeros(len(entries.index), bool), *gaps.marks.values()], axis=0)
    to_first = indicator(places[0], first.size)
    to_second = indicator(places[1], second.size)
    operation = _Operation(sign, (to_first, to_second), is_undefined)

    values, (by_first, by_second) = operation(first.statistic.values, second.statistic.values)
    left = first.statistic.moving(values, lambda: by_first)
    right = second.statistic.moving(values, lambda: by_second)
    right = Statistic(values, right.influence, with_shared_domains(right.extras, left.extras))
    total = left + right

    estimand = first.estimand.mapped(to_first).combined(sign, second.estimand.mapped(to_second))
    support = first.support.mapped(to_first) | second.support.mapped(to_second)
    result = Record(
        first.sample,
        Statistic(values, total.influence, total.extras),
        entries,
        estimand,
        replace(support, sizes=_common_sizes(first, second, operation)),
        _interval_rule(first, second, operation),
        first.notes.mapped(to_first) | second.notes.mapped(to_second) | gaps,
    )
    return noting_overlaps(result, overlaps_between(first, second), (left, right))


def _aligned(first: Record, sign: Sign, second: Record) -> Alignment:
    is_known = [isinstance(each.estimand.definition, KnownNumbers) for each in (first, second)]
    if first.size == second.size == 1 and not any(is_known):
        return align_singles(first.entries, sign, second.entries)
    if is_known[0] and first.entries.is_single:  # a plain number does not name the result
        entries, *places = align(second.entries, first.entries)
        return entries, places[1], places[0]
    return align(first.entries, second.entries)


def _gaps(operand: Record, places: np.ndarray, entries: EstimateIndex) -> Notes:
    """Mark the results for which an operand has no entry, unless that is a total of zero."""
    is_absent = places < 0
    is_left_out = np.zeros(len(places), dtype=bool)
    if is_absent.any():
        labels = in_levels_of(entries.index[is_absent], operand.entries.index)
        is_left_out[is_absent] = leaves_out(operand.entries, labels)
    gaps = Notes().marking(NOT_SELECTED, is_left_out)
    return gaps if operand.estimand.is_total else gaps.marking(NO_SAMPLE, is_absent & ~is_left_out)


def _interval_rule(first: Record, second: Record, operation: _Operation) -> IntervalRule:
    rule = IntervalRule(is_prediction=first.interval.is_prediction or second.interval.is_prediction)
    if not (first.interval.anticipated or second.interval.anticipated):
        return rule
    a = first.interval.anticipated_about(first.values)
    b = second.interval.anticipated_about(second.values)
    (expected,), (by_a, by_b) = operation(a.expected[None], b.expected[None])
    anticipated = a.moving(expected, by_a) + b.moving(np.zeros(len(expected)), by_b)
    return replace(rule, anticipated=anticipated)


def _common_sizes(first: Record, second: Record, operation: _Operation) -> np.ndarray | None:
    if operation.sign in ("*", "/") or first.support.sizes is None or second.support.sizes is None:
        return None
    sizes = operation.choices[0] @ first.support.sizes
    return sizes if np.allclose(sizes, operation.choices[1] @ second.support.sizes) else None
