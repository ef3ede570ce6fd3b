"""Expressing the estimates of several designs as functions of one sample's weights.

That sample is the *host*. Estimates of the same sample keep their influence values, and so their
covariance. Those of another are constants to the host, and carry their variance as an extra.
See "Sources of error", docs/formulas.md.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.extra_variance import Extras, add_extras
from surveymodels.design.variance.origin import Origin, shares_agreeing
from surveymodels.design.variance.sources import Imputations, Sampling, Source
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.estimation.records.definition import KnownNumbers
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.record import Record
from surveymodels.linalg.matrices import Matrix
from surveymodels.persistence.later_refusals import refuse_unless_loading


@dataclass(frozen=True)
class SamplingVariance:
    """The sampling variance of another survey or of one imputation, by its own design."""

    sample: Sample
    statistic: Statistic  # of its base weights
    rows: DomainRows

    def mapped(self, jacobian: Matrix) -> Self:
        # Only the deviations count, and a missing entry that is not used must not spoil them.
        jacobian = sparse.csr_array(jacobian)
        statistic = self.statistic.mapped(Transformation(jacobian))
        return replace(self, statistic=statistic, rows=self.rows.mapped(jacobian))

    def __add__(self, other: Self) -> Self:
        if not self.sample.shares_variance_with(other.sample):
            raise SurveyError(_TWO_DESIGNS)
        sample = _with_most_degrees([self.sample, other.sample])
        return type(self)(sample, self.statistic + other.statistic, self.rows | other.rows)

    def variances(self) -> np.ndarray:
        return self.sample.design_variances(self.statistic, pd.RangeIndex(self.statistic.size))

    def covariance(self) -> np.ndarray:
        return self.sample.design_covariance(self.statistic, pd.RangeIndex(self.statistic.size))

    def degrees(self) -> np.ndarray:
        return self.rows.degrees(self.sample).astype(float)


_TWO_DESIGNS = (
    "The estimates come from the same data under two designs, such as one linearized and one "
    "replicated, so their covariance is not known. Derive both from one design, calling "
    "to_replicates either first or last."
)


def is_same_sample(one: Sample, other: Sample) -> bool:
    """Tell whether two samples have the same rows; raise if they do, under different designs."""
    if not one.origin.has_rows_of(other.origin):
        return False
    if not one.shares_variance_with(other):
        raise SurveyError(_TWO_DESIGNS)
    return True


def _with_most_degrees(subsets: Sequence[Sample]) -> Sample:
    """Return the subset of one sample with most degrees of freedom, whatever their order."""
    if all(subset.stack is subsets[0].stack for subset in subsets):
        return subsets[0]
    return max(subsets, key=lambda subset: subset.df)


def warn_if_nested(host: Sample, other: Sample) -> None:
    """Warn if the host seems to be a second phase of the other, declared as a survey of its own."""
    inner = host.origin.frame
    outer = other.origin.frame
    if host.origin.has_rows_of(other.origin) or other.sampled_fraction.min() == 1:
        return
    is_comparable = outer.index.is_unique and inner.index.nlevels == outer.index.nlevels
    is_within = is_comparable and inner.index.isin(outer.index).all()
    if not is_within:
        return
    has_identical_column = 1 in shares_agreeing(inner, outer.loc[inner.index])
    if has_identical_column:
        warn(
            "The totals come from a design that seems to hold this sample's rows, yet the two "
            "count as independent. For a subsample, use sv.two_phase on that design.",
            DataWarning,
        )


def is_imputed(survey: Origin, extras: Extras) -> bool:
    """Tell whether the extras hold a survey's sampling variance already, by imputation."""
    return any(isinstance(source, Imputations) and source.includes(survey) for source in extras)


def seen_from(
    host: Sample, sample: Sample, statistic: Statistic, rows: DomainRows
) -> tuple[Statistic, DomainRows]:
    """Return a statistic of any sample as one of the host's base weights, and its rows there."""
    base = sample.before_steps(statistic)
    extras = dict(base.extras)
    on_host = Statistic(base.values, base.influence)
    if not is_same_sample(host, sample):
        if not is_imputed(sample.origin, extras):
            variance = SamplingVariance(sample.without_steps(), on_host, rows)
            extras = dict(add_extras(extras, {Sampling(sample.origin): variance}))
        on_host = Statistic.constant(base.estimate, host.stack.n_sets)
        rows = DomainRows.empty(len(host), statistic.size)

    # The other sample may itself have drawn on the host, whose variance is then among the extras.
    host_sources = [source for source in extras if source.is_same(Sampling(host.origin))]
    for source in host_sources:
        host_variance = cast(SamplingVariance, extras.pop(source))
        if not host.shares_variance_with(host_variance.sample):
            raise SurveyError(_TWO_DESIGNS)
        on_host += host_variance.statistic.shifted_to(np.zeros(on_host.size))
        rows |= host_variance.rows
    return on_host.with_extras(extras), rows


def on_one_sample(records: Sequence[Record]) -> list[Record]:
    """Return the records as statistics of one sample's weights.

    The host is the first sample that is not declared independent. All others must be declared so.
    """
    undeclared = (record.sample for record in records if not record.support.is_independent)
    host = next(undeclared, records[0].sample)
    is_of_host = [is_same_sample(host, record.sample) for record in records]
    for record, has_host_rows in zip(records, is_of_host, strict=True):
        if not (has_host_rows or record.support.is_independent):
            raise SurveyError(
                "The estimates come from different samples, whose covariance is not known. If they "
                "were drawn independently, say so: a - b.independent(). If they are parts of one "
                "sample, build one design and use .subset() or domain=."
            )

    host = _with_most_degrees([record.sample for record in itertools.compress(records, is_of_host)])
    if all(is_of_host) and all(record.sample.history is host.history for record in records):
        hosted = [replace(record, sample=host) for record in records]
    else:
        hosted = [_moved_to(host.without_steps(), record) for record in records]

    for first, second in itertools.combinations(map(sources_of, hosted), 2):
        check_same_imputations(first, second)
    return hosted


def _moved_to(host: Sample, record: Record) -> Record:
    statistic, rows = seen_from(host, record.sample, record.statistic, record.support.rows)
    support = replace(record.support, rows=rows)
    return replace(record, sample=host, statistic=statistic, support=support)


def sources_of(record: Record) -> list[Source]:
    """Return the sources of a record's error, apart from those that its sample's steps add."""
    origin = record.sample.origin
    extras = record.statistic.extras
    is_known = isinstance(record.estimand.definition, KnownNumbers)
    if is_known or record.support.rows.is_empty or is_imputed(origin, extras):
        return list(extras)
    return [Sampling(origin), *extras]


def check_same_imputations(first: Iterable[Source], second: Iterable[Source]) -> None:
    """Refuse two estimates of one sample unless both, or neither, pool the same imputations."""
    for one, other in itertools.product(first, second):
        if _is_imputed_otherwise(one, other) or _is_imputed_otherwise(other, one):
            refuse_unless_loading(
                "The estimates are of one sample, but are not pooled over the same imputations. "
                "Combine them within each imputation, and pool the results."
            )


def _is_imputed_otherwise(one: Source, other: Source) -> bool:
    """Tell whether ``one`` is imputations of a sample that ``other`` has under others, or none."""
    if not isinstance(one, Imputations) or one.within or other.within:
        return False
    if isinstance(other, Imputations):
        return not one.is_same(other) and any(map(one.includes, other.completions))
    return isinstance(other, Sampling) and one.includes(other.survey)
