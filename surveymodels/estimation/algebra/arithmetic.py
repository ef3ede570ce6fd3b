"""Sums, differences, products and quotients of two sets of estimates, aligned by label."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.estimation.algebra.absent_entries import were_not_selected
from surveymodels.estimation.algebra.alignment import Alignment, align, align_singles, in_levels_of
from surveymodels.estimation.algebra.operators import Numbers
from surveymodels.estimation.algebra.other_samples import on_one_sample
from surveymodels.estimation.algebra.outcome_variance import with_shared_domains
from surveymodels.estimation.algebra.unknown_covariance import noting_overlaps, overlaps_between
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
            remedy = "Name one of them, as in pd.Series(numbers).rename_axis(name)."
            level = beside.entries.level_of(given.index.tolist(), remedy)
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
class _AlignedOperation:
    """One of the four operations, on operands that are spread over the result's entries."""

    sign: Sign
    spread_left: Matrix  # the result's entries by the left operand's
    spread_right: Matrix
    is_undefined: np.ndarray  # by entry of the result

    def __call__(self, left: np.ndarray, right: np.ndarray) -> tuple[np.ndarray, Matrix, Matrix]:
        """Return the results, and their Jacobians in the left and in the right operand.

        Operands and results are sets of weights by entries. The Jacobians are at the first set.
        """
        operation, slopes_of = _OPERATIONS[self.sign]
        a = (self.spread_left @ left.T).T
        b = (self.spread_right @ right.T).T
        values = np.where(self.is_undefined, np.nan, operation(a, b))
        slope_a, slope_b = slopes_of(a[0], b[0])
        return values, _jacobian(self.spread_left, slope_a), _jacobian(self.spread_right, slope_b)


def _jacobian(spread: Matrix, slope: Slope) -> Matrix:
    """Return results by an operand's entries, with 0 for a slope that is not finite."""
    slopes = np.nan_to_num(np.full(spread.shape[0], slope, dtype=float), posinf=0, neginf=0)
    return scale_rows(spread, slopes)


def combine(left: Record, sign: Sign, right: Record) -> Record:
    """Return ``left sign right``, entry by entry, with its variance by the delta method.

    See "Sources of error", docs/formulas.md.
    """
    entries, in_left, in_right = _aligned(left, sign, right)
    left, right = on_one_sample([left.marking_zero_df(), right.marking_zero_df()])
    gaps = _gap_notes(left, in_left, entries) | _gap_notes(right, in_right, entries)
    is_undefined = np.zeros(len(entries.index), dtype=bool)
    for has_gap in gaps.marks.values():
        is_undefined |= has_gap
    spread_left = indicator(in_left, left.size)
    spread_right = indicator(in_right, right.size)
    operation = _AlignedOperation(sign, spread_left, spread_right, is_undefined)

    # Each term has the result's values, and the error that one operand gives them.
    values, left_slopes, right_slopes = operation(left.statistic.values, right.statistic.values)
    left_term = left.statistic.with_jacobian(values, lambda: left_slopes)
    right_term = right.statistic.with_jacobian(values, lambda: right_slopes)
    right_extras = with_shared_domains(right_term.extras, left_term.extras)
    right_term = Statistic(values, right_term.influence, right_extras)
    both_terms = left_term + right_term

    estimand = left.estimand.mapped(spread_left).combined(sign, right.estimand.mapped(spread_right))
    support = left.support.mapped(spread_left) | right.support.mapped(spread_right)
    combined = Record(
        left.sample,
        Statistic(values, both_terms.influence, both_terms.extras),
        entries,
        estimand,
        replace(support, sizes=_common_sizes(left, right, operation)),
        _interval_rule(left, right, operation),
        left.notes.mapped(spread_left) | right.notes.mapped(spread_right) | gaps,
    )
    if sign in ("*", "/") and not is_undefined.any():
        combined = _as_multiple(combined, left, right, left_slopes)
    if sign == "*" and not is_undefined.any():
        combined = _as_multiple(combined, right, left, right_slopes)
    return noting_overlaps(combined, overlaps_between(left, right), left_term, right_term)


def _as_multiple(combined: Record, operand: Record, factor: Record, slopes: Matrix) -> Record:
    """Keep the range of predictions that are multiplied by known positive numbers, as sizes."""
    is_known = isinstance(factor.estimand.definition, KnownNumbers)
    if not (is_known and operand.interval.is_prediction and (factor.values > 0).all()):
        return combined
    by_entry = sparse.csr_array(slopes)
    if not (np.diff(by_entry.indptr) == 1).all():
        return combined
    rule = operand.interval.selected(by_entry.indices, operand.size).scaled(by_entry.data)
    estimand = combined.estimand.of_kind("value" if operand.estimand.kind == "value" else "count")
    return combined.revised(interval=rule, estimand=estimand)


def _aligned(left: Record, sign: Sign, right: Record) -> Alignment:
    """Match the operands' entries, such that estimates and not numbers name the result."""
    is_left_known = isinstance(left.estimand.definition, KnownNumbers)
    is_right_known = isinstance(right.estimand.definition, KnownNumbers)
    if left.size == right.size == 1 and not (is_left_known or is_right_known):
        return align_singles(left.entries, sign, right.entries)
    if is_left_known and left.entries.is_single:
        entries, in_right, in_left = align(right.entries, left.entries)
        return Alignment(entries, in_left, in_right)
    return align(left.entries, right.entries)


def _gap_notes(operand: Record, positions: np.ndarray, entries: EstimateIndex) -> Notes:
    """Mark the results for which an operand has no entry, unless that is a total of zero."""
    is_absent = positions < 0
    not_selected = np.zeros(len(positions), dtype=bool)
    if is_absent.any():
        labels = in_levels_of(entries.index[is_absent], operand.entries.index)
        not_selected[is_absent] = were_not_selected(operand.entries, labels)

    notes = Notes().marking(NOT_SELECTED, not_selected)
    if operand.estimand.is_total:
        return notes
    return notes.marking(NO_SAMPLE, is_absent & ~not_selected)


def _interval_rule(left: Record, right: Record, operation: _AlignedOperation) -> IntervalRule:
    """Return the result's rule, which carries on any anticipated variance of the operands.

    A sum of two predicted totals is a predicted total too.
    """
    rule = IntervalRule(is_prediction=left.interval.is_prediction or right.interval.is_prediction)
    if operation.sign == "+" and left.interval.predictive and right.interval.predictive:
        both = IntervalRule.concatenated(
            [left.interval, right.interval], [left.values, right.values]
        )
        adding = sparse.csr_array(sparse.hstack([operation.spread_left, operation.spread_right]))
        rule = both.mapped(Transformation(adding))
    if not (left.interval.anticipated or right.interval.anticipated):
        return rule

    of_left = left.interval.anticipated_about(left.values)
    of_right = right.interval.anticipated_about(right.values)
    expected, left_slopes, right_slopes = operation(of_left.expected[None], of_right.expected[None])
    left_term = of_left.moving(expected[0], left_slopes)
    right_term = of_right.moving(np.zeros(expected.shape[1]), right_slopes)
    return replace(rule, anticipated=left_term + right_term)


def _common_sizes(left: Record, right: Record, operation: _AlignedOperation) -> np.ndarray | None:
    """Return the domain sizes of a sum or difference, if both operands have the same ones."""
    if operation.sign in ("*", "/") or left.support.sizes is None or right.support.sizes is None:
        return None
    left_sizes = operation.spread_left @ left.support.sizes
    right_sizes = operation.spread_right @ right.support.sizes
    return left_sizes if np.allclose(left_sizes, right_sizes) else None
