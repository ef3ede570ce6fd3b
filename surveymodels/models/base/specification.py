"""What a model is. Results, tests and totals read this record, and nothing else of the model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.genmod.families.links import Link

from surveymodels.data.columns.labels import Labels
from surveymodels.data.definitions import Expression, ModelDefinition, Variable
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import NotInModelError
from surveymodels.estimation.population.population import Population
from surveymodels.fitting.areas.fitter import AreaProblem
from surveymodels.fitting.equation import EstimatingEquation, Likelihood
from surveymodels.fitting.fit import Fit, Problem
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.solving.solver import Solution
from surveymodels.linalg.matrices import indicator
from surveymodels.models.base.frame import ModelFrame
from surveymodels.models.base.parameters import Parameters
from surveymodels.typing import Label


@dataclass(frozen=True, kw_only=True)
class Specification:
    """A model's outcome and rows, parameter names, estimating function and mean."""

    title: str
    kind: str  # the model's class
    options: Mapping[str, object] = field(default_factory=dict)  # that make it another model
    frame: ModelFrame
    parameters: Parameters
    equation: EstimatingEquation
    patterns: np.ndarray | None = None  # each row's place in the equation, if it pools like rows
    build_mean: Callable[[], RowFunction]  # put off, since a model need not predict
    build_other: Callable[[str], RowFunction] | None = None  # for a model's own predict(which=)
    weighted: bool
    population: Population | None
    facts: Mapping[str, str] = field(default_factory=dict)  # for the head of the summary
    link: Link | None = None  # on whose scale intervals for predictions are drawn
    ratio_name: str | None = None  # what the exponential of a slope is, such as "odds_ratio"
    allows_aliasing: bool = False
    offsets: Mapping[str, Label] = field(default_factory=dict)  # the column of each, by its role
    area_loadings: np.ndarray | None = None  # linear predictors by area effects
    has_dispersion: bool = False  # with area effects: whether a residual variance is estimated
    possible_classes: RowFunction | None = None  # 0 for a class that a row cannot have

    @cached_property
    def problem(self) -> Problem:
        frame = self.frame
        names = self.parameters.names
        shared = self.equation, self.patterns, self.weighted, names, self.allows_aliasing
        return Problem(frame.sample, frame.rows, *shared)

    @cached_property
    def definition(self) -> ModelDefinition:
        frame = self.frame
        outcome = Expression.of_outcome(frame.outcome.name, frame.whole.frame.columns)
        area = None if frame.areas is None else Variable(frame.areas.name)
        offsets = {role: Variable(name) for role, name in self.offsets.items()}
        values = frame.outcome.values
        has_event = (
            isinstance(values, Labels) and values.size == 2 and self.parameters.table is None
        )
        event = cast(Labels, values).levels[1] if has_event else 1
        return ModelDefinition(
            self.kind,
            outcome,
            frozenset(map(Expression, self.parameters.terms)),
            frozenset(map(Variable, [*frame.predictors.columns, *frame.required])),
            self.weighted,
            {**self.options, "area": area, "offsets": offsets, "event": event},
        )

    def solve(self, start: np.ndarray | None, maxiter: int, tol: float | None = None) -> Solution:
        return self.problem.solve(start, maxiter, tol)

    def fit(self, start: ArrayLike | None, maxiter: int, tol: float | None) -> Fit:
        working = None if start is None else self.working(start)
        if self.frame.areas is None:
            return Fit(self.problem, self.solve(working, maxiter, tol))
        return self._area_problem().fit(working, maxiter, tol)

    def stored_fit(self, params: np.ndarray, converged: bool, iterations: int) -> Fit:
        """Rebuild a fit from its ``stored_params``."""
        if self.frame.areas is not None:
            return self._area_problem().stored_fit(params, converged, iterations)
        solution = self.problem.solve(self.working(params), 0)
        return Fit(self.problem, replace(solution, converged=converged, iterations=iterations))

    def _area_problem(self) -> AreaProblem:
        areas = cast(Labels, self.frame.areas)
        loadings = cast(np.ndarray, self.area_loadings)
        return AreaProblem(self.problem, areas, loadings, self.has_dispersion)

    def working(self, params: ArrayLike) -> np.ndarray:
        return self.equation.working(self.parameters.flat(params))

    @property
    def row_weights(self) -> np.ndarray:
        """The weights with which the rows used enter the equation."""
        return self.frame.row_weights(self.weighted)

    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        if self.frame.areas is not None:
            raise NotInModelError("With an area effect, rows have no likelihood of their own.")
        if not isinstance(self.equation, Likelihood):
            raise NotInModelError(f"{self.title} has no likelihood, only an estimating equation.")
        terms = self.equation.terms(self.working(params))
        return terms if self.patterns is None else terms[self.patterns]

    @cached_property
    def mean(self) -> RowFunction:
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
        """Return the outcome, or its class indicators, as rows by values; NaN if unseen."""
        endog = self.frame.outcome.endog[:, None]
        if self.classes is None:
            return endog
        indicators = self.classes.codes[:, None] == np.arange(self.classes.size)
        return np.where(np.isnan(endog), np.nan, indicators)

    def outcome_total(
        self, fit: Fit, groups: np.ndarray, size: int, *, on_counts: bool = False
    ) -> Statistic:
        """Return the sample total of the outcome, or of its class indicators, by group."""
        codes = np.full(len(fit.sample), -1)
        values = np.ones(len(fit.sample))
        if self.classes is None:
            codes[fit.rows] = groups
            values[fit.rows] = self.frame.outcome.endog
        else:
            cells = groups * self.classes.size + self.classes.codes
            codes[fit.rows] = np.where(groups < 0, -1, cells)
        columns = indicator(codes, size * self.mean.width, values)
        return fit.sample.total(columns, on_counts=on_counts)
