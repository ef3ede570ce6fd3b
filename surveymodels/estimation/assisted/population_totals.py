"""What totals over a population share: its sum of predictions, and checks against the sample."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import locate, match, recode
from surveymodels.data.columns.table import Table
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.estimation.assisted.sample_totals import noting_missing_values, record_of_totals
from surveymodels.estimation.intervals.confidence import Bounds
from surveymodels.estimation.population import checks
from surveymodels.estimation.population.contents import SurveyRows
from surveymodels.estimation.population.groups import population_groups
from surveymodels.estimation.population.population import Population, contents_of
from surveymodels.estimation.population.sums import population_sums
from surveymodels.estimation.population.variable_checks import SampledVariables
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.notes import ONE_PSU, POPULATION_DISAGREES, SYNTHETIC, Note
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.fitting.areas.mean import RowsWithArea
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.linalg.matrices import column_of
from surveymodels.typing import Domain, Label

FOR_THE_MEAN = Note("the interval is for the model's mean")
ROUNDING = 1e-9  # the relative error of a sum of counts

_OVERSAMPLED = Note("more sampled than the population has")
_NOT_IN_POPULATION = (
    "Every sampled unit belongs to the population: complete it, or subset. To predict a census "
    "that does not hold the sample, use prediction_total with contains_sample=False."
)


class PredictedPopulation:
    """A model's predictions, summed over each domain of a population in one pass.

    With ``moments``, the sums include those that the variance of the outcomes needs. With
    ``members``, the sums and ``sizes`` count each unit as many times as that column says.
    """

    def __init__(
        self,
        model: AssistingModel,
        population: Population,
        domain: Domain,
        *,
        moments: bool,
        members: Label = None,
    ) -> None:
        self._model = model
        self._population = population
        self._domain = domain
        self._names = _column_names(domain)
        self._by_domain = population_sums(
            population,
            model.encoder,
            model.mean,
            model.fit.stack,
            self._names,
            shares=moments,
            bounded=model.is_share,
            members=members,
        )
        self.keys = self._by_domain.keys
        self._members_column = members
        self.units = self._by_domain.sizes
        self.members = self._by_domain.members
        self.sizes = self.members.counts
        self.sums = self._by_domain.sums
        self._sampling_error = (
            self._error_of_sums() if contents_of(population).is_estimated else None
        )

    @property
    def is_estimated(self) -> bool:
        """Whether the population is known only through a sample, or through estimated totals."""
        return self._sampling_error is not None

    @property
    def domains(self) -> pd.Index:
        return self._by_domain.domains

    def sample_groups(self) -> np.ndarray:
        """Return the population's domain of each row that the fit uses; -1 if it has none."""
        sampled = self._model.sample_domains(self._domain)
        listed = self._by_domain.domains
        return match(sampled, listed, "the sample", "the population", _NOT_IN_POPULATION)

    def totals_of(self, function: RowFunction) -> np.ndarray:
        """Sum another function of the rows, as domains by values."""
        model = self._model
        params = model.fit.stack[:1]
        summed = population_sums(
            self._population,
            model.encoder,
            function,
            params,
            self._names,
            members=self._members_column,
        )
        return summed.sums.full_sample

    def count_bounds(self, observed: np.ndarray | float, unknown: np.ndarray) -> Bounds | None:
        """Bound each class's total by its cases observed, and the domain's ``unknown`` units."""
        if not self._model.is_share:
            return None
        width = self._model.mean.width
        floor = np.zeros(len(self.sizes) * width) + observed
        has_whole_units = (self.sizes % 1 == 0).all()
        unit = np.full(len(floor), float(has_whole_units))
        return Bounds(floor, floor + np.repeat(unknown, width), unit)

    def record(self, statistic: Statistic, estimator: Estimator, rows: DomainRows) -> Record:
        """Label totals by the population's domains, and add the error of an estimated one."""
        model = self._model
        support = Support(rows, np.repeat(self.sizes, model.mean.width))
        record = record_of_totals(model, statistic, self._by_domain.index, estimator, support)
        predictions = Statistic(self.sums.by_set, lambda: model.fit.influence(self.sums.slopes))
        record = record.marking(ONE_PSU, model.fit.rests_on_one_psu(predictions))
        if self._sampling_error is None:
            return record
        sample = model.fit.sample
        return replace(
            record,
            sample=sample.without_steps(),
            statistic=sample.before_steps(statistic) + self._sampling_error,
            support=replace(support, sizes=None),  # they are estimates too
        )

    def checked_record(
        self, statistic: Statistic, estimator: Estimator, groups: np.ndarray, *, weights: bool
    ) -> Record:
        """Return :meth:`record`, with notes where the population does not suit the sample.

        ``groups`` are the domains of the fit's rows. With ``weights``, their sum is checked too.
        """
        model = self._model
        sample = model.fit.sample
        width = model.mean.width
        rows = DomainRows.of(model.fit.in_design_rows(groups), len(self.sizes), width, np.inf)
        sampled = rows.units(sample)[::width]
        is_oversampled = sampled > self.units * (1 + ROUNDING)

        record = self.record(statistic, estimator, rows)
        record = record.marking(SYNTHETIC, np.repeat(sampled == 0, width))
        record = record.marking(_OVERSAMPLED, np.repeat(is_oversampled, width))
        record = noting_missing_values(model, record)

        oversampling = checks.oversampling_message(sampled, self.units, self._by_domain.index)
        if oversampling:
            warn(oversampling, DataWarning)
            record = record.revised(notes=record.notes.remarking(oversampling))
        disagreement = None
        if weights:
            size_se = contents_of(self._population).size_se
            disagreement = checks.size_mismatch_message(sample, self.units.sum(), size_se)
        if not disagreement:
            disagreement = self.variable_mismatch_message(holds_sample=not oversampling)
        return noting_disagreement(record, disagreement)

    def census_record(self, statistic: Statistic, estimator: Estimator) -> Record:
        """Return :meth:`record` for a population that need not hold the sample, or be of its size.

        If the sample has the domain's columns, a note marks the domains that it lacks.
        """
        fit = self._model.fit
        table = fit.sample.table
        rows = DomainRows.whole(fit.is_used, statistic.size)
        if set(self._names) <= set(table.frame.columns):
            sampled = table.groups(self._names or None, "domain", fit.is_used)
            groups = recode(sampled.codes, locate(sampled.levels, self.domains))
            rows = DomainRows.of(groups, len(self.sizes), self._model.mean.width, np.inf)
        record = self.record(statistic, estimator, rows)
        record = record.marking(SYNTHETIC, rows.units(fit.sample) == 0)
        return noting_disagreement(record, self.variable_mismatch_message(holds_sample=False))

    def variable_mismatch_message(self, *, holds_sample: bool) -> str | None:
        """Return a message if the total of a numeric variable cannot be the population's."""
        model = self._model
        sample = model.fit.sample
        rows = model.fit.rows
        given = self._by_domain.variable_totals
        variables = [name for name in model.encoder.numeric_columns if name in given]
        names = [name for name in variables if model.table.kind(name) != "label"]
        columns = [model.table.numbers(name)[rows] for name in names]
        matrix = model.x.fixed if isinstance(model.x, RowsWithArea) else model.x
        for position, name in enumerate(model.encoder.names):
            if name in given and name not in variables:  # known totals may be by matrix column
                names.append(name)
                columns.append(column_of(matrix, position))
        if not names:
            return None

        x = np.array(columns).T
        sampled = SampledVariables.of(names, x, sample.weights[rows], sample.freq[rows])
        totals = np.array([given[name] for name in names])
        return sampled.mismatch_message(totals, self.units.sum(), holds_sample=holds_sample)

    def _error_of_sums(self) -> Statistic:
        """Return the sampling error of an estimated population's sums, at known parameters."""
        if contents_of(self._population).known_totals is not None:
            sums = self._sums_from_estimated_totals()
        else:
            sums = self._sums_from_survey()
        return sums.shifted_to(np.zeros(self.sums.full_sample.size))

    def _sums_from_estimated_totals(self) -> Statistic:
        """Return a linear model's predicted total, from estimated totals of its columns."""
        model = self._model
        params = model.fit.stack[0]
        totals = contents_of(self._population).estimated_column_totals(
            model.fit.sample, model.encoder
        )
        totals = cast(Statistic, totals)
        at_unit_rows = model.mean.values(params, np.eye(totals.size))
        at_origin = model.mean.values(params, np.zeros((1, totals.size)))
        return totals.mapped(Transformation(at_unit_rows.T - at_origin.T))  # the mean is linear

    def _sums_from_survey(self) -> Statistic:
        """Return the predictions' totals by domain, as another survey estimates them."""
        model = self._model

        def predictions(table: Table) -> tuple[np.ndarray, np.ndarray, int]:
            groups = population_groups(table, self._names)
            means = model.mean.values(model.fit.stack[0], model.encoder.encode(table))
            return means, groups.codes, groups.size

        columns = [*model.encoder.columns, *self._names]
        survey = cast(SurveyRows, contents_of(self._population))
        return survey.estimated_totals(model.fit.sample, columns, predictions)


def noting_disagreement(record: Record, message: str | None) -> Record:
    """Warn, and note on every entry, if there is a message that the population does not suit."""
    if not message:
        return record
    warn(message, DataWarning)
    return record.noting(POPULATION_DISAGREES, message)


def _column_names(domain: Domain) -> list[Label]:
    if domain is None:
        return []
    given = list(domain) if isinstance(domain, list | tuple) else [domain]
    names = [name for name in given if isinstance(name, Hashable)]
    if len(set(names)) < len(given):
        raise SurveyError("domain must name columns that the population has, each once.")
    return names
