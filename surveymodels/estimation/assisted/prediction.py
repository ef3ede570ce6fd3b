"""The prediction estimator; with area effects, the empirical best predictor."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from pandas.api import types

from surveymodels.data.columns.labels import combine_codes
from surveymodels.data.definitions import Variable
from surveymodels.design.variance.sources import UnsampledOutcomes
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.estimation.algebra.outcome_variance import OutcomeVariance
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.estimation.assisted.population_totals import (
    FOR_THE_MEAN,
    ROUNDING,
    PredictedPopulation,
)
from surveymodels.estimation.intervals.confidence import Bounds
from surveymodels.estimation.intervals.predictive import Predictive
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.population import checks
from surveymodels.estimation.population.members import Members, member_counts
from surveymodels.estimation.population.population import Population
from surveymodels.estimation.records.record import Record
from surveymodels.fitting.fitted_values import Sums
from surveymodels.linalg.matrices import Matrix, diagonal, indicator, scale_rows
from surveymodels.typing import Domain, Label


@dataclass(frozen=True)
class Target:
    """The population whose total is predicted, and how its units count."""

    population: Population
    contains_sample: bool
    members: Label  # the column with each unit's number of persons; None for one each

    @classmethod
    def of(cls, population: Population, contains_sample: bool, members: Label) -> Target:
        """Check a user's arguments."""
        if not types.is_bool(contains_sample):
            raise TypeError(f"contains_sample must be True or False, not {contains_sample!r}.")
        if not types.is_scalar(members):
            raise TypeError("members must be the name of a column of the population.")
        return cls(population, bool(contains_sample), members)

    @property
    def options(self) -> dict[str, object]:
        """What sets its totals apart from those of the sample's own frame."""
        options: dict[str, object] = {} if self.contains_sample else {"contains_sample": False}
        if self.members is not None:
            options["members"] = Variable(self.members)
        return options

    def predicted(self, model: AssistingModel, domain: Domain) -> PredictedPopulation:
        return PredictedPopulation(
            model, self.population, domain, moments=True, members=self.members
        )


@dataclass(frozen=True)
class _Unsampled:
    """The units of each domain whose outcomes must be predicted, and what the others add."""

    sample_groups: np.ndarray  # the domain of each other unit among the fit's rows, or -1
    observed: np.ndarray  # their total, for each domain and class
    members: Members
    sums: Sums


def prediction_total(model: AssistingModel, domain: Domain, target: Target) -> Record:
    """Return ``sum_s m z + sum_(U-s) m mu`` for each domain and class, with no weights.

    The outcomes ``z`` that were observed count as they are, and the fitted means ``mu`` stand for
    all other units. Each unit has ``m`` members. See "Model-assisted totals", docs/formulas.md.
    """
    fit = model.fit
    predicted = target.predicted(model, domain)
    if predicted.is_estimated:
        raise SurveyError("prediction_total needs the population itself. Use greg_total.")
    unsampled = _unsampled(model, predicted, target)
    statistic = model.predicted_sums(unsampled.sums)
    statistic = statistic.shifted_to(statistic.estimate + unsampled.observed)

    variance = None
    if unsampled.sums.shares is not None:  # known totals may lack the population's size
        sums = predicted.sums.full_sample.sum(axis=0)
        contents = np.r_[predicted.sizes.sum(), sums, target.contains_sample]
        source = UnsampledOutcomes(fit.sample.origin, fit.stack[0], fit.is_used, contents)
        variance = _outcome_variance(model, target, predicted, unsampled)
        statistic = statistic.with_extras({source: variance})

    estimator = model.estimator("Prediction total", **target.options)
    if target.members is not None:
        estimator = replace(estimator, wording="{method} of {outcome}, over members in {members}")
    if target.contains_sample:
        # The weights' scale is no matter here, but a subset against a whole population is.
        is_subset = checks.is_subset(fit.sample)
        groups = unsampled.sample_groups
        record = predicted.checked_record(statistic, estimator, groups, weights=is_subset)
    else:
        record = predicted.census_record(statistic, estimator)
    if variance is None:
        remark = "Give the totals a size= to count the variance of the unsampled outcomes."
        return record.noting(FOR_THE_MEAN, remark)
    return record.revised(interval=_interval_rule(model, predicted, unsampled, variance))


def _unsampled(model: AssistingModel, predicted: PredictedPopulation, target: Target) -> _Unsampled:
    """Take the rows with an outcome and a domain away from the population's sizes and sums."""
    fit = model.fit
    count = len(predicted.sizes)
    if not target.contains_sample:
        nothing = np.zeros(predicted.sums.full_sample.size)
        return _Unsampled(np.full(len(fit.rows), -1), nothing, predicted.members, predicted.sums)

    sample_groups = np.where(model.is_observed, predicted.sample_groups(), -1)
    groups = np.maximum(sample_groups, 0)
    units = fit.sample.freq[fit.rows] * (sample_groups >= 0)
    members = _sampled_members(model, target.members, sample_groups)
    row_members = Members.of(units, members)
    sampled = row_members.sums(
        model.mean, fit.stack, model.x, groups, count, shares=True, bounded=model.is_share
    )
    # In a domain sampled whole, what is left is rounding error or a frame out of date.
    units_left = predicted.units - np.bincount(groups, units, count)
    has_unsampled = ~(units_left <= ROUNDING * predicted.units)  # a size may be NaN

    def difference(whole: Matrix, in_sample: Matrix) -> Matrix:
        by_row = (whole - in_sample).reshape(whole.shape[0], -1)
        is_kept = np.repeat(has_unsampled, whole.shape[0] // count)
        return scale_rows(by_row, is_kept.astype(float)).reshape(whole.shape)

    members_left = predicted.members.combined(row_members.added(groups, count), difference)
    _check_members_left(members_left, predicted, target.members)
    observed = _observed(model, sample_groups, count, members)
    sums = predicted.sums.combined(sampled, difference)
    return _Unsampled(sample_groups, observed, members_left, sums)


def _sampled_members(model: AssistingModel, column: Label, groups: np.ndarray) -> np.ndarray | None:
    """Return the members of a unit in each of the fit's rows; None if there is no such column."""
    if column is None:
        return None
    fit = model.fit
    table = fit.sample.table
    if column not in table.frame.columns:
        raise SurveyError(
            f"The sample has no column {column!r}, which members= needs to count the sampled "
            "units as observed. Add it, or predict every unit with contains_sample=False."
        )
    return member_counts(table, column, fit.in_design_rows(groups) >= 0)[fit.rows]


def _check_members_left(left: Members, predicted: PredictedPopulation, column: Label) -> None:
    """Refuse a sample whose units are larger than the population can hold."""
    is_short = (left.counts < -ROUNDING * predicted.sizes) | (
        left.squares < -ROUNDING * predicted.members.squares
    )
    if is_short.any():
        raise SurveyError(
            f"In {listing(predicted.domains[is_short])}, the sampled units have more members, by "
            f"{column!r}, than the population has room for. Give both the same numbers, or "
            "predict every unit with contains_sample=False."
        )


def _observed(
    model: AssistingModel, groups: np.ndarray, count: int, members: np.ndarray | None
) -> np.ndarray:
    """Return the unweighted total of the sample's outcomes, for each domain and class."""
    if members is None:
        return model.outcome_total(groups, count, on_counts=True).estimate
    # The model totals its own outcome, by domain and number of members.
    distinct, codes = np.unique(members, return_inverse=True)
    cells = combine_codes([np.maximum(groups, 0), codes], [count, len(distinct)])
    totals = model.outcome_total(np.where(groups >= 0, cells.codes, -1), cells.size, on_counts=True)
    rows = cells.first_rows()
    adding = indicator(np.maximum(groups[rows], 0), count, members[rows]).T
    return (adding @ totals.estimate.reshape(cells.size, -1)).ravel()


def _outcome_variance(
    model: AssistingModel, target: Target, predicted: PredictedPopulation, unsampled: _Unsampled
) -> OutcomeVariance:
    """Return the variance of the unsampled outcomes around their means."""

    def by_domain(names: list[Label]) -> OutcomeVariance:
        finer = target.predicted(model, names)
        return _outcome_variance(model, target, finer, _unsampled(model, finer, target))

    totals = unsampled.sums.full_sample
    return OutcomeVariance(
        diagonal(np.ones(totals.size)),
        model.outcome_covariance(unsampled.members.squares, unsampled.sums),
        keys=predicted.keys,
        contents=np.column_stack([unsampled.members.counts, totals]),
        by_domain=by_domain,
    )


def _interval_rule(
    model: AssistingModel,
    predicted: PredictedPopulation,
    unsampled: _Unsampled,
    variance: OutcomeVariance,
) -> IntervalRule:
    """Return the rule for intervals from the predictive distribution."""
    observed = unsampled.observed
    sizes = unsampled.members.counts
    link, most, is_whole = model.outcome_range
    is_whole = is_whole and unsampled.members.are_whole and bool((sizes % 1 == 0).all())
    room = np.repeat(np.where(sizes > 0, sizes * most, 0), model.mean.width)
    possible = Bounds(observed, observed + room, np.full(len(observed), float(is_whole)))
    return IntervalRule(
        bounds=None if model.mean.is_linear else predicted.count_bounds(observed, sizes),
        anticipated=model.sampling_zeros(unsampled.sums.full_sample, sizes, predicted.totals_of),
        is_prediction=True,
        observed=observed,
        predictive=Predictive(
            link, possible, model.area_errors(unsampled.sums), variance.variances()
        ),
    )
