"""The assisting model: a fit, with what the model-assisted estimators need to know of it."""

from __future__ import annotations

import functools
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple, Protocol

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.data.columns.table import Table
from surveymodels.data.definitions import ModelDefinition
from surveymodels.data.formula.predictors import Predictors
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import MissingDataWarning, SurveyError, warn
from surveymodels.errors.messages import counted
from surveymodels.estimation.assisted.small_domains import SEPARATED, Residuals
from surveymodels.estimation.intervals.anticipated_variance import AnticipatedVariance
from surveymodels.estimation.intervals.predictive import PredictiveLink
from surveymodels.estimation.population.population import Population
from surveymodels.estimation.records.definition import Estimator
from surveymodels.fitting.areas.area_errors import AreaErrors
from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_values import RowFunction, Sums
from surveymodels.linalg.matrices import Matrix, RowSource
from surveymodels.typing import Domain


class OutcomeTotal(Protocol):
    """The sample's total of the outcome in each of ``size`` groups; group -1 is left out."""

    def __call__(self, groups: np.ndarray, size: int, *, on_counts: bool = False) -> Statistic: ...


class OutcomeRange(NamedTuple):
    """The values that one unit's outcome can take, and a link that keeps its mean among them."""

    link: PredictiveLink = "identity"  # any other is for an outcome that is never negative
    most: float = np.inf
    is_whole: bool = False

    @classmethod
    def of(cls, outcomes: np.ndarray, is_share: bool) -> OutcomeRange:
        """Return that of a model which is not the normal linear one, from its sample."""
        if outcomes.min() < 0:
            return cls()
        is_whole = bool((outcomes % 1 == 0).all())
        return cls("logit", 1, is_whole) if is_share else cls("log", np.inf, is_whole)


@dataclass(frozen=True, kw_only=True)
class AssistingModel:
    """A ``Fit`` knows parameters; this adds the outcome, and the mean that predicts it.

    ``x``, ``endog`` and all groups are for the rows that the fit uses. A model whose predictions
    have another error, or need more of a population, overrides the methods after ``residuals``.
    """

    fit: Fit
    mean: RowFunction
    x: RowSource
    encoder: Predictors  # builds ``x`` for other rows, such as a population's
    table: Table  # every row of the design, with any column that the model added
    outcome_total: OutcomeTotal
    endog: np.ndarray  # NaN where a row's outcome was not observed
    outcome: str
    classes: pd.Index | None
    is_share: bool  # whether the means are probabilities
    definition: ModelDefinition
    remarks: tuple[str, ...] = ()
    possible_classes: RowFunction | None = None  # 0 for a class that a row cannot have
    options: Mapping[str, object] = field(default_factory=dict)  # such as of=
    known_range: OutcomeRange | None = None  # if the family or of= gives it

    def estimator(self, method: str, **options: object) -> Estimator:
        """Return the definition of an estimator that this model assists."""
        options = {**self.options, **options}
        return Estimator(method, options=options, model=self.definition, outcome=self.outcome)

    @cached_property
    def is_observed(self) -> np.ndarray:
        """Whether each row used has an outcome; only a model of response uses rows without."""
        return ~np.isnan(self.endog)

    @cached_property
    def outcome_range(self) -> OutcomeRange:
        """The range that is known, or else that which the mean and the outcomes show."""
        if self.known_range is not None:
            return self.known_range
        if self.mean.is_linear:
            return OutcomeRange()
        return OutcomeRange.of(self.endog[self.is_observed], self.is_share)

    def sample_domains(self, domain: Domain, rows: np.ndarray | None = None) -> Labels:
        """Return the domain of each row used, or of ``rows``, and report those that have none."""
        sample = self.fit.sample
        rows = self.fit.rows if rows is None else rows
        is_included = np.zeros(len(sample), dtype=bool)
        is_included[rows] = True
        domains = sample.table.groups(domain, "domain", is_included).take(rows)
        if not domains.size:
            raise SurveyError(f"The domain {domain!r} is missing in every row. Check the column.")
        unplaced = sample.freq[rows][domains.codes < 0].sum()
        if unplaced:
            message = f"{counted(unplaced, 'row')} with a missing {domain!r} count in no domain."
            warn(message, MissingDataWarning)
        return domains

    @cached_property
    def residuals(self) -> Residuals:
        """What the outcomes and fitted values tell of the variance of an outcome."""
        fit = self.fit
        fitted = functools.partial(self.mean.values, fit.stack[0], self.x)
        return Residuals(fit.sample, fit.rows, self.endog, fitted, self.is_share, self.x.shape[1])

    def check_domain(self, domain: Domain) -> None:
        """Refuse a domain whose missing values would bias a total over the sample."""

    def for_population(self, population: Population, *, must_hold_sample: bool) -> AssistingModel:
        """Return the model as it predicts the units of this population."""
        return self

    def predicted_sums(self, sums: Sums) -> Statistic:
        """Return sums of predictions, with their error for the model's own mean."""
        return self.fit.prediction(sums.by_set, sums.slopes)

    def area_errors(self, sums: Sums) -> AreaErrors:
        """Return the part of that error which is due to area effects."""
        if isinstance(self.fit, AreaFit):
            return self.fit.area_errors(sums.slopes)
        return AreaErrors.none(sums.full_sample.size)

    def outcome_covariance(self, sizes: np.ndarray, sums: Sums) -> Matrix:
        """Return the covariance of the domains' sums of outcomes around the model's mean."""
        return self.residuals.covariance(sizes, sums)

    def sampling_zeros(
        self,
        totals: np.ndarray,
        sizes: np.ndarray,
        totals_of: Callable[[RowFunction], np.ndarray],
    ) -> AnticipatedVariance | None:
        """Return a variance for the classes that the fit puts at zero only because none was seen.

        ``totals`` is domains by classes, and ``totals_of`` sums another function in the same way.
        """
        shares = totals / sizes[:, None]
        from_zero_or_one = np.abs(np.abs(shares - 0.5) - 0.5)
        if not (self.is_share and (from_zero_or_one < SEPARATED).any()):
            return None
        is_possible: np.ndarray = np.ones(totals.shape, dtype=bool)
        if self.possible_classes is not None:
            is_possible = totals_of(self.possible_classes) > 0
        return self.residuals.sampling_zeros(totals, sizes, is_possible)
