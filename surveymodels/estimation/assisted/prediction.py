"""The prediction estimator; with area effects, the empirical best predictor."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from surveymodels.design.variance.sources import UnsampledOutcomes
from surveymodels.errors import SurveyError
from surveymodels.estimation.algebra.outcome_variance import OutcomeVariance
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.estimation.assisted.population_totals import (
    FOR_THE_MEAN,
    ROUNDING,
    PredictedPopulation,
)
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.population import checks
from surveymodels.estimation.population.population import Population
from surveymodels.estimation.records.record import Record
from surveymodels.fitting.fitted_values import Sums
from surveymodels.linalg.matrices import Matrix, diagonal, scale_rows
from surveymodels.typing import Domain, Label


@dataclass(frozen=True)
class _Unsampled:
    """The units of each domain whose outcomes must be predicted."""

    sample_groups: np.ndarray  # the domain of each other unit among the fit's rows, or -1
    sizes: np.ndarray
    sums: Sums


def prediction_total(model: AssistingModel, domain: Domain, population: Population) -> Record:
    """Return ``sum_s z + sum_(U-s) mu`` for each domain and class, with no weights.

    The outcomes ``z`` that were observed count as they are, and the fitted means ``mu`` stand for
    all other units. See "Model-assisted totals", docs/formulas.md.
    """
    fit = model.fit
    predicted = PredictedPopulation(model, population, domain, moments=True)
    if predicted.is_estimated:
        raise SurveyError("prediction_total needs the population itself. Use greg_total.")
    unsampled = _unsampled(model, predicted)
    groups = unsampled.sample_groups
    observed = model.outcome_total(groups, len(predicted.sizes), on_counts=True).estimate
    statistic = model.predicted_sums(unsampled.sums)
    statistic = statistic.shifted_to(statistic.estimate + observed)

    has_sizes = unsampled.sums.shares is not None
    if has_sizes:
        contents = np.r_[predicted.sizes.sum(), predicted.sums.full_sample.sum(axis=0)]
        source = UnsampledOutcomes(fit.sample.origin, fit.stack[0], fit.is_used, contents)
        variance = _outcome_variance(model, population, predicted, unsampled)
        statistic = statistic.with_extras({source: variance})

    # The weights' scale is no matter here, but a subset against a whole population is.
    is_subset = checks.is_subset(fit.sample)
    estimator = model.estimator("Prediction total")
    record = predicted.checked_record(statistic, estimator, groups, weights=is_subset)
    if not has_sizes:
        remark = "Give the totals a size= to count the variance of the unsampled outcomes."
        return record.noting(FOR_THE_MEAN, remark)

    zeros = model.sampling_zeros(unsampled.sums.full_sample, unsampled.sizes, predicted.totals_of)
    bounds = None if model.mean.is_linear else predicted.count_bounds(observed, unsampled.sizes)
    rule = IntervalRule(bounds=bounds, anticipated=zeros, is_prediction=True, observed=observed)
    return record.revised(interval=rule)


def _unsampled(model: AssistingModel, predicted: PredictedPopulation) -> _Unsampled:
    """Take the rows with an outcome and a domain away from the population's sizes and sums."""
    fit = model.fit
    count = len(predicted.sizes)
    sample_groups = np.where(model.is_observed, predicted.sample_groups(), -1)
    groups = np.maximum(sample_groups, 0)
    units = fit.sample.freq[fit.rows] * (sample_groups >= 0)
    sizes = predicted.sizes - np.bincount(groups, units, count)
    sampled = model.mean.sums(
        fit.stack, model.x, groups, count, units, slopes=True, shares=True, bounded=model.is_share
    )
    # In a domain sampled whole, what is left is rounding error or a frame out of date.
    has_unsampled = ~(sizes <= ROUNDING * predicted.sizes)  # a size may be NaN

    def difference(whole: Matrix, in_sample: Matrix) -> Matrix:
        by_row = (whole - in_sample).reshape(whole.shape[0], -1)
        is_kept = np.repeat(has_unsampled, whole.shape[0] // count)
        return scale_rows(by_row, is_kept.astype(float)).reshape(whole.shape)

    sums = predicted.sums.combined(sampled, difference)
    return _Unsampled(sample_groups, np.where(has_unsampled, sizes, 0), sums)


def _outcome_variance(
    model: AssistingModel,
    population: Population,
    predicted: PredictedPopulation,
    unsampled: _Unsampled,
) -> OutcomeVariance:
    """Return the variance of the unsampled outcomes around their means."""

    def by_domain(names: list[Label]) -> OutcomeVariance:
        finer = PredictedPopulation(model, population, names, moments=True)
        return _outcome_variance(model, population, finer, _unsampled(model, finer))

    totals = unsampled.sums.full_sample
    return OutcomeVariance(
        diagonal(np.ones(totals.size)),
        model.outcome_covariance(unsampled.sizes, unsampled.sums),
        keys=predicted.keys,
        contents=np.column_stack([unsampled.sizes, totals]),
        by_domain=by_domain,
    )
