"""Rubin's rules for estimates from multiple imputations or plausible values."""

from __future__ import annotations

import functools
import operator
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surveymodels.data.renaming import differ_in_a_count
from surveymodels.design.variance.extra_variance import (
    Extras,
    ExtraVariance,
    ImputationVariance,
    joined,
)
from surveymodels.design.variance.origin import Origin
from surveymodels.design.variance.sources import Imputations, Sampling, Source
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import SurveyError
from surveymodels.estimation.algebra.other_samples import SamplingVariance, is_imputed
from surveymodels.estimation.imputations.same_analysis import in_order_of_first
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.records.estimand import Estimand
from surveymodels.estimation.records.notes import Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.estimation.results.estimate_table import record_of
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import diagonal


def by_imputation(estimates: Estimates) -> list[Estimates]:
    """Split estimates of several numbered variables, such as PV1MATH to PV10MATH."""
    entries = record_of(estimates).entries
    for level in entries.levels:
        names = entries.index.unique(level)
        if entries.role(level) == "variable" and len(names) > 1 and differ_in_a_count(names):
            return [estimates[name] for name in names]
    return [estimates]


def mean_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean of the rows, and S such that ``S S'`` is the covariance that they add."""
    count = len(values)
    # Rounding must not give imputations that agree a spread.
    mean = values[0] + (values - values[0]).mean(axis=0)
    return mean, (values - mean).T * np.sqrt((1 + 1 / count) / (count - 1))


def pool_records(records: Sequence[Record]) -> Record:
    if any(is_imputed(each.sample.origin, each.statistic.extras) for each in records):
        raise SurveyError("Some items are pooled already. Pool all the imputations at once.")
    records = [record.marking_zero_df() for record in in_order_of_first(records)]
    first = records[0]
    imputations = Imputations(first.sample.origin, tuple(each.sample.origin for each in records))
    estimate, spread = mean_and_spread(np.array([each.values for each in records]))
    extras = {
        imputations: ImputationVariance(np.nan_to_num(spread)),
        **_errors_within(records, imputations),
    }
    smallest = min(records, key=lambda each: ((each.support.rows.cells >= 0).sum(), *each.units()))
    notes = functools.reduce(operator.or_, (each.notes for each in records))
    return Record(
        first.sample.without_steps(),
        Statistic.constant(estimate, first.sample.stack.sets, extras),
        first.entries,
        Estimand.pooled([each.estimand for each in records]),
        Support.pooled([each.support for each in records], smallest.support.rows),
        IntervalRule.pooled(
            [each.interval for each in records], [each.precision for each in records]
        ),
        notes | Notes(unknown_se=np.any([np.isnan(each.se) for each in records], axis=0)),
    )


def _errors_of(record: Record) -> Extras:
    """Return every error of one imputation, its design's first."""
    base = record.sample.before_steps(record.statistic)
    of_design = Statistic(base.values, base.influence)
    error = SamplingVariance(record.sample.without_steps(), of_design, record.support.rows)
    return {Sampling(record.sample.origin): error, **base.extras}


def _errors_within(records: Sequence[Record], imputations: Imputations) -> Extras:
    """Return errors whose variances add to the mean of the imputations' variances.

    Another survey, which every imputation has met, keeps its mean error under its own name, and so
    its covariance with other estimates. Only the deviations from that mean belong to an imputation.
    """
    count = len(records)
    errors = [_errors_of(record) for record in records]
    shared = [
        source
        for source in errors[0]
        if not imputations.includes(source.survey)
        and all(any(map(source.is_same, each)) for each in errors[1:])
    ]

    def scaled(error: ExtraVariance, factor: float) -> ExtraVariance:
        return error.mapped(diagonal(np.full(records[0].size, factor)))

    mean: Extras = {}
    for each in errors:
        of_shared = [source for source in each if any(map(source.is_same, shared))]
        mean = joined(mean, {source: scaled(each[source], 1 / count) for source in of_shared})
    less_mean = {source: scaled(error, -1) for source, error in mean.items()}
    within: dict[Source, ExtraVariance] = dict(mean)
    first_surveys = _surveys(errors[0])
    for number, each in enumerate(errors):
        surveys = _surveys(each)
        for source, error in joined(each, less_mean).items():
            survey = _counterpart(source.survey, surveys, first_surveys)
            name = replace(source, survey=survey).in_imputation(imputations, number)
            within[name] = scaled(error, count**-0.5)
    return within


def _surveys(errors: Extras) -> list[Origin]:
    surveys: list[Origin] = []
    for source in errors:
        if not any(map(source.survey.has_rows_of, surveys)):
            surveys.append(source.survey)
    return surveys


def _counterpart(survey: Origin, surveys: list[Origin], first_surveys: list[Origin]) -> Origin:
    """Return the first imputation's completion of a survey, so that it counts once for the df."""
    if any(map(survey.has_rows_of, first_surveys)) or len(surveys) != len(first_surveys):
        return survey
    pairs = zip(surveys, first_surveys, strict=True)
    return next(first for each, first in pairs if each.has_rows_of(survey))
