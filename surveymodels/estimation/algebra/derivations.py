"""The estimates that follow from one set: selections, sums, multiples, ratios and functions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.data.definitions import Function, Variable
from surveymodels.design.variance.statistic import Transformation
from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.errors.messages import listing
from surveymodels.estimation.algebra.absent_entries import Gaps, gaps_in_groups, incomplete_sums
from surveymodels.estimation.algebra.arithmetic import combine, known_numbers
from surveymodels.estimation.algebra.contrasts import ContrastWeights, read_contrasts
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
_PROPORTIONAL_RTOL = 1e-6  # allows for the error of numerical slopes
_SAME_SIZE = 1e-9  # the relative error of a sum of counts
_MAX_CLASS_PAIRS = MAX_MATRIX_ENTRIES // 10  # each pair is an entry of a sparse Jacobian


def _operation(record: Record, name: OperationName, **options: object) -> Operation:
    return Operation(name, (record.estimand.definition,), options)


def _transformed(
    record: Record, function: Transformation, entries: EstimateIndex, operation: Operation
) -> Record:
    """Return the record of linear combinations of the entries, or of ratios of such."""
    sources = abs(function.numerator)
    if function.denominator is not None:
        sources = sources + abs(function.denominator)
    return record.mapped(function, sources, entries).defined_as(operation)


def _undefined_at_gaps(derived: Record, source: Record, gaps: Gaps) -> Record:
    """Make the results that need an absent entry undefined; but a total with no sample is zero."""
    derived = derived.undefined_at(gaps.not_selected, NOT_SELECTED)
    if source.estimand.is_total:
        return derived
    return derived.undefined_at(gaps.no_sample, NO_SAMPLE)


def selected(record: Record, key: object) -> Record:
    """Return the entries that ``estimates[key]`` selects."""
    entries = record.entries
    positions, chosen = select(entries, key)
    options = {
        "labels": described_key(entries, key, positions),
        "keeps_levels": chosen.has_levels_of(entries),
    }
    shown = {"fixed": dropped_labels(entries, positions[0], chosen)}
    operation = Operation("select", (record.estimand.definition,), options, shown)
    return record.selected(positions, chosen).defined_as(operation)


def summed(record: Record, levels: list[int]) -> Record:
    """Return the sums over some levels, with the bounds and domain sizes that follow."""
    entries = record.entries
    estimand = record.estimand
    support = record.support
    groups, sum_entries = entries.without(levels)
    domains = entries.groups(entries.domain_levels)
    adding = summing(groups)

    # Proportions add to a proportion only over the classes of one variable.
    is_over_classes = all(
        level in entries.class_levels and entries.role(level) != "variable" for level in levels
    )
    kind: Kind = "value" if estimand.kind == "proportion" and not is_over_classes else estimand.kind
    wholes = estimand.wholes[groups.first_rows()] if is_over_classes else None

    bounds = record.interval.bounds if kind != "value" else None
    if bounds is not None:
        floor = adding @ bounds.floor
        width = _summed_over_domains(bounds.ceiling - bounds.floor, groups, domains)
        mean_unit = adding @ bounds.unit / np.bincount(groups.codes)
        bounds = Bounds(floor, floor + width, mean_unit)
    sizes = None if support.sizes is None else _summed_over_domains(support.sizes, groups, domains)

    operation = _operation(record, "sum", levels=frozenset(levels))
    sums = _transformed(record, Transformation(adding), sum_entries, operation)
    sums = replace(
        sums,
        estimand=sums.estimand.of_kind(kind, wholes),
        support=replace(sums.support, sizes=sizes),
        interval=replace(sums.interval, bounds=bounds),
    )
    if estimand.is_total:
        return sums
    is_incomplete = incomplete_sums(entries, groups, levels, support.weighted_labels)
    return sums.undefined_at(is_incomplete, NO_SAMPLE)


def _summed_over_domains(sizes: np.ndarray, groups: Labels, domains: Labels) -> np.ndarray:
    """Return each group's sum of sizes, in which the classes of a domain count only once."""
    by_domain = pd.Series(sizes).groupby([groups.codes, domains.codes]).max()
    return by_domain.groupby(level=0).sum().to_numpy()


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
    """Return the entries times a known number, or times known factors by label."""
    entries = record.entries
    multiples = multiplied(record, entries.factors(factors))
    if not isinstance(factors, pd.Series | Mapping):
        return multiples.defined_as(_operation(record, "scale", factors=float(factors)))

    given = pd.Series(factors, dtype=float)
    if given.index.nlevels == 1:  # a later sum over this level needs each label with a factor
        names = entries.index.names
        name = given.index.name if given.index.name in names else names[-1]
        labels = {**record.support.weighted_labels, name: given.index[given != 0]}
        multiples = replace(multiples, support=replace(multiples.support, weighted_labels=labels))
    return multiples.defined_as(_operation(record, "scale", factors=entries.constants(given)))


def per_unit(record: Record) -> Record:
    """Return totals over the known sizes of their domains."""
    sizes = record.support.sizes
    if sizes is not None and np.isnan(sizes).all():
        raise SurveyError(
            "per_unit() needs the population's size. Give it among the known totals, as "
            "'Intercept'."
        )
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


def _as_rates(rates: Record, source: Record, division: Transformation) -> Record:
    """Give parts over their wholes the bounds 0 and 1, and what one population unit adds."""
    rule = source.interval
    bounds = None
    if rule.bounds is not None and source.estimand.kind != "value":
        expected = source.values
        if rule.anticipated and not rule.is_prediction:
            expected = rule.anticipated.expected
        n_terms = (division.numerator != 0) @ np.ones(len(expected))
        mean_unit = division.numerator @ rule.bounds.unit / n_terms
        unit = mean_unit / (division.denominator @ expected)
        bounds = Bounds(np.zeros(len(unit)), np.ones(len(unit)), unit)
    elif rule.predictive is not None and rule.predictive.link != "identity":  # no part is negative
        bounds = Bounds(np.zeros(rates.size), np.ones(rates.size), np.zeros(rates.size))
    estimand = rates.estimand.as_shares(_rate_kind(source))
    return replace(rates, estimand=estimand, interval=replace(rates.interval, bounds=bounds))


def proportions(record: Record) -> Record:
    """Return each class over the sum of its variable's in its domain, or each domain over all."""
    entries = record.entries
    if any(entries.role(level) == "variable" for level in entries.class_levels[:-1]):
        groups = entries.groups(entries.levels[:-1])
    elif entries.classes:
        groups = entries.groups(entries.domain_levels)
    else:
        groups = entries.groups([])
    adding = summing(groups)
    n_pairs = float((np.bincount(groups.codes).astype(float) ** 2).sum())
    remedy = "Add over some levels with .sum() first."
    check_size("The pairs of classes", n_pairs, _MAX_CLASS_PAIRS, remedy)

    division = Transformation(diagonal(np.ones(record.size)), adding.T @ adding)
    shares = _transformed(record, division, entries, _operation(record, "proportions"))
    shares = _as_rates(shares, record, division)
    sizes = record.support.sizes
    if sizes is not None and entries.classes and record.interval.predictive is not None:
        # Where the classes add to the domain's known size, these are the rates of per_unit.
        class_sums = division.denominator @ record.values
        if np.allclose(class_sums, sizes, rtol=_SAME_SIZE, atol=0):
            shares = shares.revised(interval=record.interval.scaled(1 / sizes))
    if entries.classes or record.estimand.is_total:
        return shares
    is_incomplete = incomplete_sums(entries, groups, entries.levels, {})
    return shares.undefined_at(is_incomplete[groups.codes], NO_SAMPLE)


def ratio(
    record: Record, numerator: Sequence[Label], denominator: Sequence[Label], level: int
) -> Record:
    """Return one sum of a level's labels over another, within the other levels."""
    entries = record.entries
    groups, ratio_entries = entries.without([level], "ratio")
    division = Transformation(
        summing(groups, entries.by_label(level, dict.fromkeys(numerator, 1.0))),
        summing(groups, entries.by_label(level, dict.fromkeys(denominator, 1.0))),
    )

    labels = [*numerator, *denominator]
    described = entries.described(labels)
    sides = frozenset(described[: len(numerator)]), frozenset(described[len(numerator) :])
    operation = Operation(
        "ratio",
        (record.estimand.definition,),
        options={"level": level, "sides": sides},
        shown={"sides": (numerator, denominator)},
    )

    ratios = _transformed(record, division, ratio_entries, operation)
    if set(numerator) <= set(denominator):
        ratios = _as_rates(ratios, record, division)
    else:
        ratios = replace(ratios, estimand=ratios.estimand.as_shares("value"))
    return _undefined_at_gaps(ratios, record, gaps_in_groups(entries, groups, level, labels))


def contrast(record: Record, weights: ContrastWeights) -> Record:
    """Return linear combinations, with weights in any form that ``Estimates.contrast`` takes."""
    contrasts = read_contrasts(record.entries, weights)
    operation = _operation(record, "contrast", weights=contrasts.weights)
    derived = _transformed(record, Transformation(contrasts.matrix), contrasts.entries, operation)
    derived = _undefined_at_gaps(derived, record, contrasts.gaps)
    if contrasts.constants is None:
        return derived
    constants = pd.Series(contrasts.constants, derived.entries.index)
    if constants.nunique() == 1:
        return combine(derived, "-", known_numbers(float(constants.iloc[0]), beside=derived))
    return combine(derived, "-", known_numbers(constants, beside=derived))


def standardized(record: Record, level: int, shares: Mapping[Label, float] | pd.Series) -> Record:
    """Return directly standardized means: averages over a level, with fixed shares.

    See "Standardization and absent cells", docs/estimates.md.
    """
    entries = record.entries
    estimand = record.estimand
    name = entries.index.names[level]
    given = read_margin(pd.Series(shares).rename_axis(name))
    if estimand.is_total or not given.sum() > 0:
        raise SurveyError("standardize needs means or rates, not totals, and a positive share.")
    standard = given / given.sum()

    groups, mean_entries = entries.without([level], "standardized")
    averaging = Transformation(summing(groups, entries.factors(standard)))
    constants = entries.constants(standard)
    operation = _operation(record, "standardize", level=Variable(name), shares=constants)
    means = _transformed(record, averaging, mean_entries, operation)
    wholes = estimand.wholes[groups.first_rows()] if level in entries.domain_levels else None
    means = replace(means, estimand=means.estimand.of_kind(estimand.kind, wholes))

    n_present = np.bincount(groups.codes, entries.factors(given) > 0)
    return means.undefined_at(n_present < (given > 0).sum(), NO_SAMPLE)


def applied(record: Record, function: SeriesFunction) -> Record:
    """Return a user's function of the entries, with its variance by the delta method.

    See "Functions of estimates", docs/formulas.md.
    """
    smooth = SmoothFunction(function, pd.Series(record.values, record.entries.index), record.se)
    slopes = smooth.jacobian(record.values)
    if smooth.index.equals(record.entries.index):  # each result keeps its entry's rows and notes
        sources = abs(slopes) + diagonal(np.ones(record.size))
        derived = record.mapped(smooth, sources, record.entries)
    else:
        derived = record.mapped(smooth, abs(slopes), EstimateIndex(smooth.index))

    # By Euler's theorem, only such a function grows in proportion to its arguments.
    is_proportional = np.allclose(
        slopes @ record.values, derived.values, rtol=_PROPORTIONAL_RTOL, atol=0, equal_nan=True
    )
    estimand = replace(
        derived.estimand,
        definition=_operation(record, "apply", function=Function.of(function)),
        is_total=False,
        size_power=record.estimand.size_power if is_proportional else 0,
    )
    derived = replace(derived, estimand=estimand)

    is_flat = smooth.is_flat_only_here(slopes)
    if not is_flat.any():
        return derived
    warn(
        f"The function has no slope at the estimates for {listing(smooth.index[is_flat])}, "
        "so there is no standard error. Round or compare .estimate instead.",
        VarianceWarning,
    )
    return replace(derived, notes=derived.notes | Notes({_NOT_SMOOTH: is_flat}, unknown_se=is_flat))


def complement(difference: Record, whole: float, part: Record) -> Record:
    """Keep ``whole - part`` a proportion or a percentage, if the part is one of that whole."""
    if not (part.estimand.wholes == whole).all():
        return difference
    estimand = difference.estimand.of_kind("value", part.estimand.wholes)
    return difference.revised(estimand=estimand)
