"""Model-assisted totals: GREG, hybrid, synthetic and prediction estimators."""

from __future__ import annotations

import functools
from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Protocol, cast

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, match
from surveymodels.data.columns.table import Table
from surveymodels.data.definitions import ModelDefinition
from surveymodels.data.formula.predictors import Predictors
from surveymodels.design.variance.sources import UnsampledOutcomes
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.errors import DataWarning, MissingDataWarning, SurveyError, warn
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.errors.messages import counted
from surveymodels.estimation.algebra.outcome_variance import OutcomeVariance
from surveymodels.estimation.assisted import item_nonresponse
from surveymodels.estimation.assisted.small_domains import Residuals
from surveymodels.estimation.intervals.anticipated_variance import AnticipatedVariance
from surveymodels.estimation.intervals.confidence import Bounds
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.population import checks
from surveymodels.estimation.population.population import (
    Population,
    estimated_column_totals,
    is_estimated,
    known_totals,
    population_groups,
    survey_total,
)
from surveymodels.estimation.population.sums import PopulationSums, population_sums
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import POPULATION_DISAGREES, SYNTHETIC, Note, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.fitting.fitted_values import Fitted, RowFunction, Sums, fitted_total, flat_totals
from surveymodels.linalg.matrices import Matrix, RowSource, diagonal, scale_rows
from surveymodels.typing import Domain, Label

_NOT_IN_POPULATION = "Every sampled unit belongs to the population: complete it, or subset."
_OVERSAMPLED = Note("more sampled than the population has")
_FOR_THE_MEAN = Note("the interval is for the model's mean")
_SYNTHETIC_REMARK = (
    "The interval of a synthetic total is for the model's mean, not for the domain's true total. "
    "Use greg_total or prediction_total for that."
)
# A weighted count of a few units has about the tail of Student's t with this many more.
_SPARE_DF = 3


class OutcomeTotal(Protocol):
    def __call__(self, groups: np.ndarray, size: int, *, on_counts: bool = False) -> Statistic: ...


@dataclass(frozen=True)
class Predictions:
    """A fitted model, as the estimators see it. ``x`` and groups are for the rows it uses."""

    fit: Fitted
    mean: RowFunction
    x: RowSource
    encoder: Predictors
    table: Table  # every row of the design, with any column that the model added
    observed: OutcomeTotal
    endog: np.ndarray  # NaN where a row's outcome was not seen
    outcome: str
    classes: pd.Index | None
    is_share: bool  # whether the means are probabilities
    remarks: tuple[str, ...] = ()
    possible: RowFunction | None = None  # 0 for a class that a row cannot have
    least_variance: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None  # of size, total
    model: ModelDefinition = field(kw_only=True)
    options: Mapping[str, object] = field(default_factory=dict, kw_only=True)  # such as of=

    def estimator(self, method: str, **options: object) -> Estimator:
        options = {**self.options, **options}
        return Estimator(method, options=options, model=self.model, outcome=self.outcome)

    @cached_property
    def _seen(self) -> np.ndarray:
        return ~np.isnan(self.endog)

    @cached_property
    def _residuals(self) -> Residuals:
        fit = self.fit
        fitted = functools.partial(self.mean.values, self.fit.stack[0], self.x)
        return Residuals(fit.sample, fit.rows, self.endog, fitted, self.is_share, self.x.shape[1])

    def sample_domains(self, domain: Domain, rows: np.ndarray | None = None) -> Labels:
        """Return the domain of each row used, and report the rows that have none."""
        sample = self.fit.sample
        rows = self.fit.rows if rows is None else rows
        keep = np.zeros(len(sample), dtype=bool)
        keep[rows] = True
        domains = sample.table.groups(domain, "domain", keep).take(rows)
        if not domains.size:
            raise SurveyError(f"The domain {domain!r} is missing in every row. Check the column.")
        lost = sample.freq[rows][domains.codes < 0].sum()
        if lost:
            message = f"{counted(lost, 'row')} with a missing {domain!r} count in no domain."
            warn(message, MissingDataWarning)
        return domains

    def _totals(
        self,
        statistic: Statistic,
        domains: pd.Index | None,
        estimator: Estimator,
        support: Support,
        error: Statistic | None = None,
    ) -> Record:
        """``error`` is that of an estimated population, whose sizes are then not known."""
        sample = self.fit.sample
        record = Record.of(
            sample,
            statistic,
            EstimateIndex.of(domains, self.classes, self.outcome),
            estimator,
            kind="count" if self.is_share else "value",
            is_total=True,
            support=support,
            notes=Notes(remarks=self.remarks),
        )
        if error is None:
            return record
        return replace(
            record,
            sample=sample.without_steps(),
            statistic=sample.before_steps(statistic) + error,
            support=replace(support, sizes=None),
        )

    def _domain_rows(
        self, rows: np.ndarray, groups: np.ndarray, size: int, spare_df: float = np.inf
    ) -> DomainRows:
        cells = np.full(len(self.fit.sample), -1)
        cells[rows] = groups
        return DomainRows.of(cells, size, self.mean.width, spare_df)

    def _noting_missing(self, result: Record) -> Record:
        # A model of the response has assumptions of its own for the outcomes that were not seen.
        is_used = (result.support.rows.cells[self.fit.rows] >= 0) | ~self._seen
        if is_used.sum() == self.fit.sample.active.sum():
            return result
        return result.noting(item_nonresponse.NOTE, item_nonresponse.REMARK)

    def sample_total(
        self,
        domain: Domain,
        method: str,
        total: Callable[[np.ndarray, int], Statistic],
        rows: np.ndarray | None = None,
        *,
        is_scaled: bool = False,
    ) -> Record:
        """Return a weighted total by domain; ``is_scaled`` if it allows for missing rows itself."""
        sample = self.fit.sample
        rows = self.fit.rows if rows is None else rows
        domains = self.sample_domains(domain, rows)
        self._check_size(domains.size)
        statistic = total(domains.codes, domains.size)
        if not is_scaled:
            statistic = item_nonresponse.carried(statistic, sample, rows[domains.codes >= 0])
        index = domains.levels if sample.table.several(domain) else None
        behind = self._domain_rows(rows, domains.codes, domains.size, _SPARE_DF)
        totals = self._totals(statistic, index, self.estimator(method), Support(behind))
        return self._noting_missing(totals)

    def hybrid(self, domain: Domain) -> Record:
        fit = self.fit
        sample = self.fit.sample
        wider = None
        if len(fit.rows) < sample.active.sum():
            wider = item_nonresponse.predictable_rows(
                self.table, sample.active, fit.rows, self.encoder
            )
        rows, x = wider or (fit.rows, self.x)

        def total(groups: np.ndarray, size: int) -> Statistic:
            return fitted_total(fit, self.mean, x, groups, size, rows=rows)

        result = self.sample_total(domain, "Hybrid total", total, rows)
        groups = result.support.rows.cells[rows]
        weights = sample.weights[rows] * (groups >= 0)
        size = np.bincount(np.maximum(groups, 0), weights) * sample.weights.sum() / weights.sum()

        def possible(function: RowFunction) -> np.ndarray:
            return function.sums(
                fit.stack[:1], x, np.maximum(groups, 0), len(size), np.abs(weights)
            ).totals[:, 0]

        zeros = self.sampling_zeros(self._by_value(result.values), size, possible)
        return result.revised(interval=IntervalRule(anticipated=zeros))

    def sampling_zeros(
        self, totals: np.ndarray, size: np.ndarray, possible: Callable[[RowFunction], np.ndarray]
    ) -> AnticipatedVariance | None:
        """Return room for the classes that the fit puts at zero only because none was seen."""
        shares = totals / size[:, None]
        if not (self.is_share and (np.abs(np.abs(shares - 0.5) - 0.5) < 1e-6).any()):
            return None
        allowed = np.ones(totals.shape) if self.possible is None else possible(self.possible) > 0
        return self._residuals.sampling_zeros(totals, size, allowed)

    def _by_value(self, values: np.ndarray) -> np.ndarray:
        return values.reshape(-1, self.mean.width)

    def _possible_in(
        self, domain: Domain, population: Population
    ) -> Callable[[RowFunction], np.ndarray]:
        def possible(function: RowFunction) -> np.ndarray:
            found = population_sums(
                population, self.encoder, function, self.fit.stack[:1], _names(domain), False
            )
            return found.sums.totals[:, 0]

        return possible

    def synthetic(self, domain: Domain, population: Population) -> Record:
        found = self._population(domain, population, moments=False)
        statistic = self.fit.predicted(flat_totals(found.sums), found.sums.slopes)
        zeros = self.sampling_zeros(
            found.sums.totals[:, 0], found.size, self._possible_in(domain, population)
        )
        rows = DomainRows.whole(self.fit.is_used, statistic.size)
        support = Support(rows, np.repeat(found.size, self.mean.width))
        estimator = self.estimator("Synthetic total")
        result = self._totals(statistic, found.index, estimator, support, found.error)
        result = result.revised(interval=IntervalRule(anticipated=zeros))
        return result.noting(_FOR_THE_MEAN, _SYNTHETIC_REMARK)

    def greg(self, domain: Domain, population: Population, known_params: bool) -> Record:
        fit = self.fit
        found = self._population(domain, population, moments=True)
        groups = self._matched(domain, found)
        size = len(found.size)
        values = flat_totals(found.sums)
        slopes = found.sums.slopes
        synthetic = Statistic(values, lambda: fit.influence(slopes))
        synthetic = Statistic.constant(values[0], len(values)) if known_params else synthetic
        correction = self.observed(groups, size) + fitted_total(
            fit, self.mean, self.x, groups, size, factors=-1.0, known_params=known_params
        )
        correction = item_nonresponse.carried(correction, fit.sample, fit.rows[groups >= 0])
        estimator = self.estimator("GREG total", known_params=known_params)
        result = self._over_population(synthetic + correction, found, groups, estimator, True)
        if found.sums.shares is None:
            return result
        allowed: np.ndarray = np.ones(found.sums.shares.shape, dtype=bool)
        if self.possible is not None and (found.sums.shares == 0).any():
            allowed = self._possible_in(domain, population)(self.possible) > 0
        anticipated = self._residuals.anticipate(
            result.support.rows, found.size, found.sums, result.se, allowed
        )
        bounds = self._bounds(found.size, 0, 0) if found.error is None else None
        return result.revised(interval=IntervalRule(bounds=bounds, anticipated=anticipated))

    def prediction(self, domain: Domain, population: Population) -> Record:
        """Add the outcomes that were seen, unweighted, and predictions for all other units."""
        fit = self.fit
        found = self._population(domain, population, moments=True)
        if found.error is not None:
            raise SurveyError("prediction_total needs the population itself. Use greg_total.")
        groups = np.where(self._seen, self._matched(domain, found), -1)
        rest, unsampled = self._unsampled(found, groups)
        seen = self.observed(groups, len(rest), on_counts=True).estimate
        statistic = self._predicted_sums(unsampled)
        statistic = statistic.moved_to(statistic.estimate + seen)

        def error(found: PopulationSums, rest: np.ndarray, sums: Sums) -> OutcomeVariance:
            return OutcomeVariance(
                diagonal(np.ones(sums.totals[:, 0].size)),
                self._outcome_covariance(rest, sums),
                keys=found.keys,
                contents=np.column_stack([rest, sums.totals[:, 0]]),
                by_domain=by_domain,
            )

        def by_domain(names: list[Label]) -> OutcomeVariance:
            finer = self._population(names, population, moments=True)
            matched = np.where(self._seen, self._matched(names, finer), -1)
            return error(finer, *self._unsampled(finer, matched))

        if unsampled.shares is not None:
            whole = np.r_[found.size.sum(), found.sums.totals[:, 0].sum(axis=0)]
            source = UnsampledOutcomes(fit.sample.origin, fit.stack[0], fit.is_used, whole)
            statistic = statistic.with_extras({source: error(found, rest, unsampled)})
        is_checked = checks.is_subset(fit.sample)  # the weights' scale is no matter
        estimator = self.estimator("Prediction total")
        result = self._over_population(statistic, found, groups, estimator, is_checked)
        if unsampled.shares is None:
            remark = "Give the totals a size= to count the variance of the unsampled outcomes."
            return result.noting(_FOR_THE_MEAN, remark)
        zeros = self.sampling_zeros(
            unsampled.totals[:, 0], rest, self._possible_in(domain, population)
        )
        bounds = None if self.mean.is_linear else self._bounds(found.size, seen, found.size - rest)
        rule = IntervalRule(bounds=bounds, anticipated=zeros, is_prediction=True)
        return result.revised(interval=rule)

    def _predicted_sums(self, sums: Sums) -> Statistic:
        """Return sums of predictions, with their error for the model's own mean."""
        found = self.fit.predicted(flat_totals(sums), sums.slopes)
        return found if self.fit.has_area_effects else self.fit.sample.under_model(found)

    def _outcome_covariance(self, size: np.ndarray, sums: Sums) -> Matrix:
        """Take what the residuals show, and for one value no less than the model itself says."""
        found = self._residuals.covariance(size, sums)
        if self.least_variance is None:
            return found
        return diagonal(
            np.maximum(found.diagonal(), self.least_variance(size, sums.totals[:, 0, 0]))
        )

    def _unsampled(self, found: PopulationSums, groups: np.ndarray) -> tuple[np.ndarray, Sums]:
        """Take the rows with a group away from the population's size and sums."""
        fit = self.fit
        size = len(found.size)
        counts = fit.sample.freq[fit.rows] * (groups >= 0)
        rest = found.size - np.bincount(np.maximum(groups, 0), counts, size)
        sampled = self.mean.sums(
            fit.stack,
            self.x,
            np.maximum(groups, 0),
            size,
            counts,
            slopes=True,
            shares=True,
            bounded=self.is_share,
        )
        # In a domain sampled whole, what is left is rounding error or a frame out of date.
        is_open = ~(rest <= 1e-9 * found.size)

        def left(whole: Matrix, part: Matrix) -> Matrix:
            if whole is None:
                return None
            gap = (whole - part).reshape(whole.shape[0], -1)
            return scale_rows(gap, 1.0 * np.repeat(is_open, whole.shape[0] // size)).reshape(
                whole.shape
            )

        pairs = zip(vars(found.sums).values(), vars(sampled).values(), strict=True)
        return np.where(is_open, rest, 0), Sums(*(left(*pair) for pair in pairs))

    def _bounds(
        self, size: np.ndarray, seen: np.ndarray | float, sampled: np.ndarray | float
    ) -> Bounds | None:
        if not self.is_share:
            return None
        floor = np.zeros(len(size) * self.mean.width) + seen
        unit = np.full(len(floor), float((size % 1 == 0).all()))
        return Bounds(floor, floor + np.repeat(size - sampled, self.mean.width), unit)

    def _over_population(
        self,
        statistic: Statistic,
        found: PopulationSums,
        groups: np.ndarray,
        estimator: Estimator,
        checks_weights: bool,
    ) -> Record:
        """Label totals by the population's domains, and check that it suits the sample."""
        sample = self.fit.sample
        width = self.mean.width
        rows = self._domain_rows(self.fit.rows, groups, len(found.size))
        sampled = rows.units(sample)[::width]
        support = Support(rows, np.repeat(found.size, width))
        result = self._totals(statistic, found.index, estimator, support, found.error)
        result = result.marking(SYNTHETIC, np.repeat(sampled == 0, width))
        result = result.marking(_OVERSAMPLED, np.repeat(sampled > found.size * (1 + 1e-9), width))
        result = self._noting_missing(result)
        oversampling = checks.oversampled(sampled, found.size, found.domains)
        if oversampling:
            warn(oversampling, DataWarning)
            result = result.revised(notes=result.notes.remarking(oversampling))
        if checks_weights and found.error is None:
            disagreement = checks.weights_against_size(sample, found.size.sum())
            if disagreement:
                warn(disagreement, DataWarning)
                result = result.noting(POPULATION_DISAGREES, disagreement)
        return result

    def _check_size(self, domains: int) -> None:
        entries = float(domains) * self.mean.width * max(len(self.fit.stack), self.x.shape[1])
        what = "Domains times classes times parameters (or replicates)"
        check_size(what, entries, MAX_MATRIX_ENTRIES, "Use fewer domains.")

    def _population(self, domain: Domain, population: Population, moments: bool) -> PopulationSums:
        shared = self.encoder, self.mean, self.fit.stack, _names(domain)
        found = population_sums(population, *shared, moments, self.is_share)
        if is_estimated(population):
            found.error = self._sampling_error(population, shared[3]).moved_to(
                np.zeros(found.sums.totals[:, 0].size)
            )
        return found

    def _sampling_error(self, population: Population, domain: list[Label]) -> Statistic:
        """Return the sum of the predictions over an estimated population, at known parameters."""
        params = self.fit.stack[0]
        host = self.fit.sample
        if known_totals(population) is not None:
            totals = cast(Statistic, estimated_column_totals(population, host, self.encoder))
            return totals.mapped(
                Transformation(
                    self.mean.values(params, np.eye(totals.size)).T
                    - self.mean.values(params, np.zeros((1, totals.size))).T
                )
            )

        def values(table: Table) -> tuple[np.ndarray, np.ndarray, int]:
            groups = population_groups(table, domain)
            return self.mean.values(params, self.encoder.encode(table)), groups.codes, groups.size

        return survey_total(population, host, [*self.encoder.columns, *domain], values)

    def _matched(self, domain: Domain, found: PopulationSums) -> np.ndarray:
        domains = self.sample_domains(domain)
        return match(domains, found.domains, "the sample", "the population", _NOT_IN_POPULATION)


def _names(domain: Domain) -> list[Label]:
    given = [] if domain is None else list(domain) if isinstance(domain, list | tuple) else [domain]
    names = [name for name in given if isinstance(name, Hashable)]
    if len(set(names)) < len(given):
        raise SurveyError("domain must name columns that the population has, each once.")
    return names
