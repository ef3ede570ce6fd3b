"""The estimates that follow from one set: selections, sums, multiples, ratios and functions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.data.definitions import Function, Variable
from surveymodels.design.variance.statistic import Transformation
from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.errors.messages import listing
from surveymodels.estimation.algebra.absent_entries import incomplete, lacking
from surveymodels.estimation.algebra.contrasts import read_contrasts
from surveymodels.estimation.algebra.known_margins import read_margin
from surveymodels.estimation.algebra.selection import described_key, dropped_labels, select
from surveymodels.estimation.algebra.smooth_function import SeriesFunction, SmoothFunction
from surveymodels.estimation.intervals.confidence import Bounds
from surveymodels.estimation.records.definition import Operation, OperationName
from surveymodels.estimation.records.estimand import Kind
from surveymodels.estimation.records.estimate_index import EstimateIndex, summing
from surveymodels.estimation.records.notes import NO_SAMPLE, NOT_SELECTED, Note, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.linalg.matrices import diagonal
from surveymodels.typing import Label

_NOT_SMOOTH = Note("not smooth")


def _operation(record: Record, name: OperationName, **options: object) -> Operation:
    return Operation(name, (record.estimand.definition,), options)


def _transformed(
    record: Record, function: Transformation, entries: EstimateIndex, operation: Operation
) -> Record:
    sources = abs(function.numerator)
    if function.denominator is not None:
        sources = sources + abs(function.denominator)
    return record.mapped(function, sources, entries).defined_as(operation)


def _undefined_without(result: Record, source: Record, is_lacking: np.ndarray) -> Record:
    """Undefine the results that draw on a domain with no entry, which only a total can."""
    return result if source.estimand.is_total else result.undefined_at(is_lacking, NO_SAMPLE)


def selected(record: Record, key: object) -> Record:
    old = record.entries
    positions, entries = select(old, key)
    options = {
        "labels": described_key(old, key, positions),
        "keeps_levels": entries.has_levels_of(old),
    }
    shown = {"fixed": dropped_labels(old, positions[0], entries)}
    operation = Operation("select", (record.estimand.definition,), options, shown)
    return record.selected(positions, entries).defined_as(operation)


def summed(record: Record, levels: list[int]) -> Record:
    old = record.entries
    estimand = record.estimand
    support = record.support
    groups, entries = old.without(levels)
    are_classes = all(at in old.class_levels and old.role(at) != "variable" for at in levels)
    kind: Kind = "value" if estimand.kind == "proportion" and not are_classes else estimand.kind
    adding = summing(groups)
    domains = old.groups(old.domain_levels).codes

    def of_domains(values: np.ndarray) -> np.ndarray:
        """Classes share their domain's size; domains add theirs."""
        each = pd.Series(values).groupby([groups.codes, domains]).max()
        return each.groupby(level=0).sum().to_numpy()

    bounds = record.interval.bounds if kind != "value" else None
    if bounds is not None:
        floor = adding @ bounds.floor
        unit = adding @ bounds.unit / np.bincount(groups.codes)
        bounds = Bounds(floor, floor + of_domains(bounds.ceiling - bounds.floor), unit)
    operation = _operation(record, "sum", levels=frozenset(levels))
    result = _transformed(record, Transformation(adding), entries, operation)
    wholes = estimand.wholes[groups.first_rows()] if are_classes else None
    sizes = None if support.sizes is None else of_domains(support.sizes)
    result = replace(
        result,
        estimand=result.estimand.of_kind(kind, wholes),
        support=replace(result.support, sizes=sizes),
        interval=replace(result.interval, bounds=bounds),
    )
    if estimand.is_total:
        return result
    return result.undefined_at(incomplete(old, groups, levels, support.weighted_labels), NO_SAMPLE)


def multiplied(record: Record, factors: np.ndarray) -> Record:
    """Return multiples of the entries, under the same definition."""
    estimand = record.estimand
    is_positive = (factors > 0).all()
    kind: Kind = "count" if estimand.kind != "value" and is_positive else "value"
    wholes = estimand.wholes * factors if is_positive and np.ptp(factors) == 0 else None
    return Record(
        record.sample,
        record.statistic.scaled(factors),
        record.entries,
        replace(estimand, size_power=None).of_kind(kind, wholes),
        record.support.scaled(factors),
        record.interval.scaled(factors),
        record.marking_zero_df().notes.mapped(diagonal(np.abs(factors))),
    )


def scaled(record: Record, factors: float | Mapping[Label, float] | pd.Series) -> Record:
    entries = record.entries
    result = multiplied(record, entries.factors(factors))
    if not isinstance(factors, pd.Series | Mapping):
        return result.defined_as(_operation(record, "scale", factors=float(factors)))
    given = pd.Series(factors, dtype=float)
    if given.index.nlevels == 1:
        names = entries.index.names
        level = given.index.name if given.index.name in names else names[-1]
        labels = {**record.support.weighted_labels, level: given.index[given != 0]}
        result = replace(result, support=replace(result.support, weighted_labels=labels))
    return result.defined_as(_operation(record, "scale", factors=entries.constants(given)))


def per_unit(record: Record) -> Record:
    sizes = record.support.sizes
    if sizes is None or np.isnan(sizes).any():
        raise SurveyError(
            "per_unit() is for totals over a population of known size: those of greg_total, "
            "synthetic_total and prediction_total. For other means, use sv.mean or divide by "
            "sv.total(design, domain=...)."
        )
    means = multiplied(record, 1 / sizes)
    estimand = replace(means.estimand, is_total=False, size_power=0).of_kind(_rate_kind(record))
    means = replace(means, estimand=estimand, support=replace(means.support, sizes=None))
    return means.defined_as(_operation(record, "per_unit"))


def _rate_kind(record: Record) -> Kind:
    return "value" if record.estimand.kind == "value" else "proportion"


def _as_rates(result: Record, source: Record, rates: Transformation) -> Record:
    """Give parts over their wholes the bounds 0 and 1, and what one population unit adds."""
    rule = source.interval
    bounds = None
    if rule.bounds is not None and source.estimand.kind != "value":
        expected = source.values
        if rule.anticipated and not rule.is_prediction:
            expected = rule.anticipated.expected
        top = rates.numerator
        unit = top @ rule.bounds.unit / ((top != 0) @ np.ones(len(expected)))
        per_whole = unit / (rates.denominator @ expected)
        bounds = Bounds(np.zeros(len(unit)), np.ones(len(unit)), per_whole)
    estimand = result.estimand.as_shares(_rate_kind(source))
    return replace(result, estimand=estimand, interval=replace(result.interval, bounds=bounds))


def proportions(record: Record) -> Record:
    entries = record.entries
    groups = entries.groups(entries.domain_levels if entries.classes else [])
    if any(entries.role(at) == "variable" for at in entries.class_levels[:-1]):
        groups = entries.groups(entries.levels[:-1])
    adding = summing(groups)
    remedy = "Add over some levels with .sum() first."
    pairs = float((np.bincount(groups.codes).astype(float) ** 2).sum())
    check_size("The pairs of classes", pairs, MAX_MATRIX_ENTRIES // 10, remedy)
    shares = Transformation(diagonal(np.ones(record.size)), adding.T @ adding)
    result = _transformed(record, shares, entries, _operation(record, "proportions"))
    result = _as_rates(result, record, shares)
    if entries.classes or record.estimand.is_total:
        return result
    is_lacking = incomplete(entries, groups, entries.levels, {})[groups.codes]
    return result.undefined_at(is_lacking, NO_SAMPLE)


def ratio(record: Record, top: Sequence[Label], bottom: Sequence[Label], level: int) -> Record:
    old = record.entries
    groups, entries = old.without([level], "ratio")
    sums = (summing(groups, old.by_label(level, dict.fromkeys(s, 1.0))) for s in (top, bottom))
    rates = Transformation(*sums)
    labels = [*top, *bottom]
    described = old.described(labels)
    sides = frozenset(described[: len(top)]), frozenset(described[len(top) :])
    options = {"level": level, "sides": sides}
    operation = Operation("ratio", (record.estimand.definition,), options, {"sides": (top, bottom)})
    result = _transformed(record, rates, entries, operation)
    if set(top) <= set(bottom):
        result = _as_rates(result, record, rates)
    else:
        result = replace(result, estimand=result.estimand.as_shares("value"))
    is_lacking, is_left_out = lacking(old, groups, level, labels)
    result = result.undefined_at(is_left_out, NOT_SELECTED)
    return _undefined_without(result, record, is_lacking)


def contrast(
    record: Record, weights: Mapping[Label, float] | pd.Series | pd.DataFrame | ArrayLike
) -> Record:
    contrasts = read_contrasts(record.entries, weights)
    operation = _operation(record, "contrast", weights=contrasts.weights)
    result = _transformed(record, Transformation(contrasts.matrix), contrasts.entries, operation)
    result = result.undefined_at(contrasts.is_left_out, NOT_SELECTED)
    return _undefined_without(result, record, contrasts.is_lacking)


def standardized(record: Record, level: int, shares: Mapping[Label, float] | pd.Series) -> Record:
    old = record.entries
    estimand = record.estimand
    name = old.index.names[level]
    given = read_margin(pd.Series(shares).rename_axis(name))
    if estimand.is_total or not given.sum() > 0:
        raise SurveyError("standardize needs means or rates, not totals, and a positive share.")
    groups, entries = old.without([level], "standardized")
    averaging = Transformation(summing(groups, old.factors(given / given.sum())))
    constants = old.constants(given / given.sum())
    operation = _operation(record, "standardize", level=Variable(name), shares=constants)
    result = _transformed(record, averaging, entries, operation)
    wholes = estimand.wholes[groups.first_rows()] if level in old.domain_levels else None
    result = replace(result, estimand=result.estimand.of_kind(estimand.kind, wholes))
    is_lacking = np.bincount(groups.codes, old.factors(given) > 0) < (given > 0).sum()
    return result.undefined_at(is_lacking, NO_SAMPLE)


def applied(record: Record, function: SeriesFunction) -> Record:
    smooth = SmoothFunction(function, pd.Series(record.values, record.entries.index), record.se)
    slopes = smooth.jacobian(record.values)
    is_each = smooth.index.equals(record.entries.index)
    sources = abs(slopes) + diagonal(np.ones(record.size)) if is_each else abs(slopes)
    entries = record.entries if is_each else EstimateIndex(smooth.index)
    result = record.mapped(smooth, sources, entries)
    # By Euler's theorem, only such a function grows in proportion to its arguments.
    is_proportional = np.allclose(slopes @ record.values, result.values, 1e-6, 0, equal_nan=True)
    estimand = replace(
        result.estimand,
        definition=_operation(record, "apply", function=Function.of(function)),
        is_total=False,
        size_power=record.estimand.size_power if is_proportional else 0,
    )
    result = replace(result, estimand=estimand)
    is_flat = smooth.is_flat_only_here(slopes)
    if not is_flat.any():
        return result
    warn(
        f"The function has no slope at the estimates for {listing(smooth.index[is_flat])}, "
        "so there is no standard error. Round or compare .estimate instead.",
        VarianceWarning,
    )
    return replace(result, notes=result.notes | Notes({_NOT_SMOOTH: is_flat}, unknown_se=is_flat))


def complement(difference: Record, whole: float, part: Record) -> Record:
    """Keep ``whole - part`` a proportion or a percentage, if the part is one of that whole."""
    if not (part.estimand.wholes == whole).all():
        return difference
    estimand = difference.estimand.of_kind("value", part.estimand.wholes)
    return difference.revised(estimand=estimand)
