"""What a model is. Results, tests and totals read this record, and nothing else of the model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.data.columns.labels import Labels
from surveymodels.data.columns.table import Table
from surveymodels.data.definitions import Expression, ModelDefinition, Variable
from surveymodels.data.formula.predictors import Predictors
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import NotInModelError
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.estimation.population.population import Population
from surveymodels.fitting.equation import EstimatingEquation, Likelihood
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_totals import fitted_rows
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.indexed.links import Link
from surveymodels.fitting.solving.solver import Solution
from surveymodels.fitting.weighted_equation import WeightedEquation
from surveymodels.linalg.matrices import RowSource, indicator
from surveymodels.models.specification.frame import ModelFrame
from surveymodels.models.specification.parameters import Parameters
from surveymodels.typing import Label

RatioName = Literal["odds_ratio", "rate_ratio", "hazard_ratio"]


@dataclass(frozen=True, kw_only=True)
class Specification:
    """A model's outcome and rows, parameter names, estimating function and mean; no estimates.

    A kind of model that is fitted, or predicts, in a way of its own has a subclass.
    """

    title: str
    kind: str  # the model's class
    options: Mapping[str, object] = field(default_factory=dict)  # that make it another model
    frame: ModelFrame
    parameters: Parameters
    equation: EstimatingEquation
    patterns: np.ndarray | None = None  # each row's place in the equation, if like rows share one
    build_mean: Callable[[], RowFunction]  # put off, since a model need not predict
    build_other: Callable[[str], RowFunction] | None = None  # for a model's own predict(which=)
    weighted: bool
    population: Population | None
    facts: Mapping[str, str] = field(default_factory=dict)  # for the head of the summary
    link: Link | None = None  # on whose scale intervals for predictions are drawn
    ratio_name: RatioName | None = None  # what the exponential of a slope is
    allows_aliasing: bool = False
    offsets: Mapping[str, Label] = field(default_factory=dict)  # the column of each, by its role
    possible_classes: RowFunction | None = None  # 0 for a class that a row cannot have

    @cached_property
    def definition(self) -> ModelDefinition:
        """What tells this model from others, when results are pooled or combined."""
        frame = self.frame
        offsets = {role: Variable(name) for role, name in self.offsets.items()}
        options = dict(self.options)
        options["offsets"] = offsets
        if frame.offset_terms:
            options["offset terms"] = frozenset(map(Expression, frame.offset_terms))
        options["event"] = self._event_level
        return ModelDefinition(
            self.kind,
            Expression.of_outcome(frame.outcome.name, frame.all_rows.frame.columns),
            frozenset(map(Expression, self.parameters.terms)),
            frozenset(map(Variable, [*frame.predictors.columns, *frame.other_columns])),
            self.weighted,
            options,
        )

    @property
    def _event_level(self) -> Label:
        """The level that counts as 1, where one equation models an outcome of two classes."""
        values = self.frame.outcome.values
        if isinstance(values, Labels) and values.size == 2 and self.parameters.table is None:
            return values.levels[1]
        return 1

    # Fitting

    @cached_property
    def weighted_equation(self) -> WeightedEquation:
        return WeightedEquation(
            self.frame.sample,
            self.frame.rows,
            self.equation,
            self.patterns,
            self.weighted,
            self.parameters.names,
            self.allows_aliasing,
        )

    @property
    def row_weights(self) -> np.ndarray:
        """The weights with which the rows used enter the equation."""
        return self.frame.row_weights(self.weighted)

    def working(self, params: ArrayLike) -> np.ndarray:
        """Turn a user's parameters, flat or as a table, into the solver's."""
        return self.equation.working(self.parameters.flat(params))

    def solve(self, start: np.ndarray | None, maxiter: int, tol: float | None = None) -> Solution:
        """Solve the equation from working parameters; a model may have a search of its own."""
        return self.weighted_equation.solve(start, maxiter, tol)

    def fit(self, start: ArrayLike | None, maxiter: int, tol: float | None) -> Fit:
        """Estimate the parameters, from a user's starting values if there are any."""
        working = None if start is None else self.working(start)
        return Fit(self.weighted_equation, self.solve(working, maxiter, tol))

    def stored_fit(self, params: np.ndarray, converged: bool, iterations: int) -> Fit:
        """Rebuild a fit from its ``stored_params``."""
        solution = self.weighted_equation.solve(self.working(params), maxiter=0)
        solution = replace(solution, converged=converged, iterations=iterations)
        return Fit(self.weighted_equation, solution)

    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        """Return the log-likelihood of each row used, without weights."""
        if not isinstance(self.equation, Likelihood):
            raise NotInModelError(f"{self.title} has no likelihood, only an estimating equation.")
        terms = self.equation.terms(self.working(params))
        return terms if self.patterns is None else terms[self.patterns]

    # Predicting

    @cached_property
    def mean(self) -> RowFunction:
        """The outcome's mean, or its class probabilities, given a row of ``frame.x``."""
        return self.build_mean()

    @cached_property
    def classes(self) -> Labels | None:
        """The outcome's classes, if the model predicts one value for each."""
        return self.frame.outcome.classes() if self.mean.width > 1 else None

    @property
    def is_share(self) -> bool:
        """Whether the means are probabilities."""
        return self.classes is not None or self.frame.outcome.is_binary

    @property
    def event(self) -> str:
        """The name of what is predicted."""
        name = self.frame.outcome.name
        values = self.frame.outcome.values
        if isinstance(values, Labels) and self.classes is None and values.levels.dtype != bool:
            return f"{name}[{values.levels[1]}]" if values.size == 2 else str(name)
        return str(name)

    def outcomes(self) -> np.ndarray:
        """Return the outcome, or its class indicators, as rows by values; NaN if unobserved."""
        endog = self.frame.outcome.endog[:, None]
        if self.classes is None:
            return endog
        indicators = self.classes.codes[:, None] == np.arange(self.classes.size)
        return np.where(np.isnan(endog), np.nan, indicators)

    def outcome_total(
        self, fit: Fit, groups: np.ndarray, size: int, *, on_counts: bool = False
    ) -> Statistic:
        """Return the sample total of the outcome, or of its class indicators, by group."""
        values = np.ones(len(fit.sample))
        if self.classes is None:
            cells = groups
            values[fit.rows] = self.frame.outcome.endog
        else:
            cells = np.where(groups < 0, -1, groups * self.classes.size + self.classes.codes)
        columns = indicator(fit.in_design_rows(cells), size * self.mean.width, values)
        return fit.sample.total(columns, on_counts=on_counts)

    def encoder_for(self, table: Table) -> Predictors:
        """Return what builds the model matrix of these new rows."""
        return self.frame.predictors

    def row_statistic(
        self, fit: Fit, function: RowFunction, x: RowSource, table: Table | None
    ) -> Statistic:
        """Return a function at each row of ``x``, which was built from ``table`` if it is new."""
        return fitted_rows(fit, function, x)

    def assisting_model(self, fit: Fit) -> AssistingModel:
        """Return a fit of this model as the estimators of totals and margins use it."""
        frame = self.frame
        return AssistingModel(
            fit=fit,
            mean=self.mean,
            x=frame.x,
            encoder=frame.predictors,
            table=frame.all_rows,
            outcome_total=partial(self.outcome_total, fit),
            endog=frame.outcome.endog,
            outcome=self.event,
            classes=None if self.classes is None else self.classes.levels,
            is_share=self.is_share,
            definition=self.definition,
            remarks=frame.remarks,
            possible_classes=self.possible_classes,
        )
