"""Rubin's rules for estimates from multiple imputations or plausible values."""

from __future__ import annotations

import functools
import operator
from collections.abc import Iterable, Sequence
from dataclasses import replace

import numpy as np

from surveymodels.data.renaming import differ_only_in_digits
from surveymodels.design.variance.extra_variance import (
    Extras,
    ExtraVariance,
    ImputationVariance,
    add_extras,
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
        if entries.role(level) == "variable" and len(names) > 1 and differ_only_in_digits(names):
            return [estimates[name] for name in names]
    return [estimates]


def mean_and_between_root(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean over M imputations (the rows), and a root of the variance that they add.

    The root S is entries by imputations, and ``S S'`` is Rubin's ``(1 + 1 / M) B``.
    See "Sources of error", docs/formulas.md.
    """
    n_imputations = len(values)
    # Rounding must not give imputations that agree a spread.
    mean = values[0] + (values - values[0]).mean(axis=0)
    return mean, (values - mean).T * np.sqrt((1 + 1 / n_imputations) / (n_imputations - 1))


def pool_records(records: Sequence[Record]) -> Record:
    """Return the mean of the imputations' estimates, with its variance by Rubin's rules.

    The result is a constant to its sample: all its variance, within and between, is in its extras.
    See "Sources of error", docs/formulas.md.
    """
    if any(is_imputed(record.sample.origin, record.statistic.extras) for record in records):
        raise SurveyError("Some items are pooled already. Pool all the imputations at once.")
    records = [record.marking_zero_df() for record in in_order_of_first(records)]
    first = records[0]

    completions = tuple(record.sample.origin for record in records)
    imputations = Imputations(first.sample.origin, completions)
    estimate, spread = mean_and_between_root(np.array([record.values for record in records]))
    extras = {
        imputations: ImputationVariance(np.nan_to_num(spread)),
        **_variances_within(records, imputations),
    }

    fewest_rows = min(records, key=_sample_sizes).support.rows
    notes = functools.reduce(operator.or_, (record.notes for record in records))
    has_no_se = np.any([np.isnan(record.se) for record in records], axis=0)
    return Record(
        first.sample.without_steps(),
        Statistic.constant(estimate, first.sample.stack.n_sets, extras),
        first.entries,
        Estimand.pooled([record.estimand for record in records]),
        Support.pooled([record.support for record in records], fewest_rows),
        IntervalRule.pooled(
            [record.interval for record in records], [record.precision for record in records]
        ),
        notes | Notes(unknown_se=has_no_se),
    )


def _sample_sizes(record: Record) -> tuple[float, ...]:
    """Return the number of rows used, and then each entry's units, to order imputations by."""
    return (record.support.rows.cells >= 0).sum(), *record.units()


def _variances_by_source(record: Record) -> Extras:
    """Return every component of one imputation's variance, its design's first."""
    base = record.sample.before_steps(record.statistic)
    of_design = Statistic(base.values, base.influence)
    sampling = SamplingVariance(record.sample.without_steps(), of_design, record.support.rows)
    return {Sampling(record.sample.origin): sampling, **base.extras}


def _variances_within(records: Sequence[Record], imputations: Imputations) -> Extras:
    """Return components that add to the mean of the imputations' variances, Rubin's U-bar.

    Another survey, which every imputation has met, keeps its mean error under its own source, and
    so its covariance with other estimates. Only the deviations from it belong to an imputation.
    """
    size = records[0].size
    components = [_variances_by_source(record) for record in records]
    shared = _mean_of_shared(components, imputations, size)
    minus_shared = {source: _scaled(variance, -1, size) for source, variance in shared.items()}

    within: dict[Source, ExtraVariance] = dict(shared)
    first_surveys = _surveys(components[0])
    for number, variances in enumerate(components):
        surveys = _surveys(variances)
        for source, variance in add_extras(variances, minus_shared).items():
            survey = _counterpart(source.survey, surveys, first_surveys)
            imputed_source = replace(source, survey=survey).in_imputation(imputations, number)
            within[imputed_source] = _scaled(variance, len(records) ** -0.5, size)
    return within


def _mean_of_shared(components: Sequence[Extras], imputations: Imputations, size: int) -> Extras:
    """Return the variance of the mean error from each other survey that all imputations share."""
    shared_sources = [
        source
        for source in components[0]
        if not imputations.includes(source.survey)
        and all(_is_among(source, variances) for variances in components[1:])
    ]
    mean: Extras = {}
    for variances in components:
        terms = {
            source: _scaled(variance, 1 / len(components), size)
            for source, variance in variances.items()
            if _is_among(source, shared_sources)
        }
        mean = add_extras(mean, terms)
    return mean


def _is_among(source: Source, sources: Iterable[Source]) -> bool:
    return any(source.is_same(other) for other in sources)


def _scaled(variance: ExtraVariance, factor: float, size: int) -> ExtraVariance:
    """Return the component for ``factor`` times each of the ``size`` estimates."""
    return variance.mapped(diagonal(np.full(size, factor)))


def _surveys(variances: Extras) -> list[Origin]:
    """Return the distinct surveys behind some components, in order."""
    surveys: list[Origin] = []
    for source in variances:
        if not any(map(source.survey.has_rows_of, surveys)):
            surveys.append(source.survey)
    return surveys


def _counterpart(survey: Origin, surveys: list[Origin], first_surveys: list[Origin]) -> Origin:
    """Return the first imputation's completion of a survey, so that it counts once for the df."""
    if any(map(survey.has_rows_of, first_surveys)) or len(surveys) != len(first_surveys):
        return survey
    pairs = zip(surveys, first_surveys, strict=True)
    return next(first for candidate, first in pairs if candidate.has_rows_of(survey))
