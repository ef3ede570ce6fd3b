"""Predictive margins and marginal effects: mean predictions at chosen values of the covariates."""

from __future__ import annotations

import functools
import itertools
import numbers
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from surveymodels.data.definitions import Constants, Crossed, Variable
from surveymodels.design.variance.statistic import Statistic, Transformation, stacked
from surveymodels.display.progress import progress
from surveymodels.errors import SurveyError
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimand import Kind
from surveymodels.estimation.records.estimate_index import EstimateIndex, Role, product_index
from surveymodels.estimation.records.fit_notes import noting_weak_spots
from surveymodels.estimation.records.notes import Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.indexed.function import IndexFunction, LogMean, ShiftedFunction
from surveymodels.fitting.user.mean import UserMean
from surveymodels.inference.averages import DomainAverages
from surveymodels.inference.covariates import Covariates, Setting
from surveymodels.inference.margin_results import Margins
from surveymodels.linalg.matrices import RowSource, indicator
from surveymodels.typing import Label

At = Literal["overall", "mean", "median", "zero"]
EffectScale = Literal["dydx", "eyex", "dyex", "eydx"]
MarginVariance = Literal["linearized", "conditional"]

_STEP = 1e-5  # of a central difference, relative to the variable: about the cube root of rounding
_LEAST_STEP_BASE = 1e-4  # as a share of the variable's spread, for a value next to zero
_SETTINGS_FOR_ONE_PASS = 4  # with fewer, a pass over the rows for each costs no more


@dataclass(frozen=True)
class _Means:
    """The domains' means of one function of the predictions, under settings of the covariates."""

    averages: DomainAverages
    covariates: Covariates
    function: RowFunction
    at: At = "overall"

    def _of_matrix(
        self, x: RowSource, function: RowFunction, factors: np.ndarray | float = 1.0
    ) -> Statistic:
        if self.at == "overall":
            return self.averages.over_rows(x, function, factors)
        if not self.averages.has_mean_row:
            raise SurveyError(f"at={self.at!r} has no meaning for this model. Use at='overall'.")
        means = self.averages.at_mean_row(x, function, is_estimated=self.at == "mean")
        return means.scaled(factors)

    def under_each(self, settings: Sequence[Setting]) -> Statistic:
        """Return the means by setting, domain and value."""
        covariates = self.covariates
        function = self.function
        if (
            type(function) is IndexFunction
            and len(settings) >= _SETTINGS_FOR_ONE_PASS
            and covariates.are_additive(set(settings[0]))
        ):
            shifted = ShiftedFunction(function, covariates.shifts(settings))
            means = self._of_matrix(covariates.matrix(settings[0]), shifted)
            return _swapped(means, self.averages.domains.size, len(settings))
        matrices = (covariates.matrix(setting) for setting in progress(settings, "Margins"))
        return stacked([self._of_matrix(x, function) for x in matrices])

    def contrasts(self, name: Label, levels: Sequence[Label]) -> Statistic:
        """Return the change from the first level to each other one, by level, domain and value."""
        others = len(levels) - 1
        differences = sparse.hstack([-np.ones((others, 1)), sparse.identity(others)])
        by_domain = sparse.kron(differences, sparse.identity(self.averages.domains.size))
        by_entry = sparse.kron(by_domain, sparse.identity(self.function.width))
        means = self.under_each([{name: level} for level in levels])
        return means.mapped(Transformation(sparse.csr_array(by_entry)))

    def slope(self, name: Label, *, in_logarithm: bool) -> Statistic:
        """Return the mean slope in a variable, or in its logarithm, by a central difference."""
        covariates = self.covariates
        values = covariates.table.numbers(name)
        step = _STEP * values if in_logarithm else self._step(name, values)
        above = values + step
        below = values - step
        table_above = covariates.set_to({name: above}).table
        table_below = covariates.set_to({name: below}).table
        covariates.check_has_slope(name, table_below, table_above)
        if in_logarithm:
            span = 2 * _STEP
        elif self.at == "overall":
            # The step as it was rounded keeps a linear model's slope exact. A missing value, which
            # ifelse() may have set aside, does not move.
            span = np.nan_to_num(above - below, nan=1)
        else:
            span = 2 * step
        x_above = covariates.encoder.encode(table_above)
        x_below = covariates.encoder.encode(table_below)
        upper = self._of_matrix(x_above, self.function, 1 / span)
        return upper + self._of_matrix(x_below, self.function, -1 / span)

    def _step(self, name: Label, values: np.ndarray) -> np.ndarray | float:
        spread = np.nanstd(self.covariates.observed.numbers(name)) or 1.0
        step = _STEP * spread
        if np.nanmin(values) > 0:  # it may be under a logarithm, so its steps must not cross zero
            step = _STEP * np.clip(values, _LEAST_STEP_BASE * spread, spread)
        return step if self.at == "overall" else np.nanmin(step)


def predictive_margins(
    averages: DomainAverages,
    covariates: Covariates,
    fixed: Setting,
    variables: Sequence[Label],
    values: Sequence[ArrayLike | None],
) -> Margins:
    """Return the mean prediction at each combination of the variables' values.

    ``values`` has None for a factor's own levels. See "Margins", docs/formulas.md.
    """
    model = averages.model
    covariates = covariates.set_to(fixed)
    levels = []
    for name, given in zip(variables, values, strict=True):
        covariates.check(name)
        if given is None and not covariates.is_factor(name):
            example = "[...]" if len(variables) == 1 else f"{{{name!r}: [...]}}"
            raise SurveyError(f"{name!r} is numeric: say where to predict, with values={example}.")
        chosen = covariates.levels(name) if given is None else pd.Index(np.atleast_1d(given))
        levels.append(chosen.rename(name))
    index = functools.reduce(product_index, levels) if levels else None
    combinations = itertools.product(*(level.tolist() for level in levels))
    settings = [dict(zip(variables, combination, strict=True)) for combination in combinations]

    estimator = _estimator(averages, fixed, "Predictive margins", variables=Crossed.of(variables))
    means = _Means(averages, covariates, model.mean).under_each(settings)
    kind: Kind = "proportion" if model.is_share else "value"
    return _labelled(averages, means, index, "listed", estimator, kind)


def marginal_effects(
    averages: DomainAverages,
    covariates: Covariates,
    fixed: Setting,
    variables: Sequence[Label] | None,
    *,
    dummy: bool,
    at: At,
    scale: EffectScale,
) -> Margins:
    """Return each numeric variable's mean slope, and each factor's changes from its first level.

    See "Margins", docs/formulas.md.
    """
    fit = averages.model.fit
    covariates = covariates.set_to(fixed)
    free = [name for name in covariates.names if name not in fixed]
    if at == "median":
        covariates = covariates.at_medians(free, averages.domains, fit.sample.weights[fit.rows])
    elif at == "zero":
        covariates = covariates.at_zero(free)
    function = _log_mean(averages) if scale in ("eyex", "eydx") else averages.model.mean
    means = _Means(averages, covariates, function, at)

    effects = []
    terms = []
    for name in covariates.names if variables is None else variables:
        covariates.check(name)
        is_dummy = dummy and covariates.levels(name).tolist() == [0, 1]
        if covariates.is_factor(name) or is_dummy:
            levels = covariates.levels(name).tolist()
            effects.append(means.contrasts(name, levels))
            terms += [f"{name}[T.{level}]" for level in levels[1:]]
        else:
            effects.append(means.slope(name, in_logarithm=scale in ("eyex", "dyex")))
            terms.append(str(name))
    if not effects:
        raise SurveyError("The model has no covariates, so it has no marginal effects.")

    title = "Average marginal effects" if at == "overall" else f"Marginal effects at the {at}"
    if scale != "dydx":
        title += f" ({scale})"
    estimator = _estimator(averages, fixed, title, at=at, scale=scale)
    index = pd.Index(terms, name="term")
    return _labelled(averages, stacked(effects), index, "term", estimator, "value")


def _log_mean(averages: DomainAverages) -> RowFunction:
    if not averages.has_elasticities:
        raise SurveyError("Elasticities need positive predictions and no area effect. Use 'dydx'.")
    mean = averages.model.mean
    if type(mean) is IndexFunction:
        return mean.with_mean_function(LogMean(mean.mean_function))
    to_public = np.eye(averages.model.fit.stack.shape[1])
    return UserMean(lambda params, x: np.log(mean.values(params, x)), to_public, mean.width)


def _estimator(
    averages: DomainAverages, fixed: Setting, method: str, **options: object
) -> Estimator:
    described = frozenset(_described(name, value) for name, value in fixed.items())
    return averages.model.estimator(
        method, fixed=described, is_conditional=averages.is_conditional, **options
    )


def _described(name: Label, value: object) -> tuple[Variable, Hashable]:
    """Describe a covariate's setting. A number may be the mean of an imputed variable."""
    if isinstance(value, numbers.Real):
        return Variable(name), Constants.of_size(float(value))
    return Variable(name), value if isinstance(value, str) else None


def _swapped(statistic: Statistic, first: int, second: int) -> Statistic:
    """Reorder entries that are ``first`` by ``second`` by values, so that ``second`` leads."""
    order = np.arange(statistic.size).reshape(first, second, -1).transpose(1, 0, 2)
    return statistic.mapped(Transformation(indicator(order.ravel(), statistic.size)))


def _labelled(
    averages: DomainAverages,
    statistic: Statistic,
    index: pd.Index | None,
    role: Role,
    estimator: Estimator,
    kind: Kind,
) -> Margins:
    """Label a statistic whose entries are by ``index``, domain and value; the domains then lead."""
    model = averages.model
    domains = averages.domains
    roles = dict.fromkeys([] if index is None else index.names, role)
    per_domain = statistic.size // domains.size
    rows = DomainRows.of(model.fit.in_design_rows(domains.codes), domains.size, per_domain, np.inf)
    first_variable = 0
    if averages.has_domains:
        statistic = _swapped(statistic, per_domain // model.mean.width, domains.size)
        if index is not None:
            first_variable = domains.levels.nlevels
        index = _within(domains.levels, index)

    entries = EstimateIndex.of(index, model.classes, model.outcome)
    record = Record.of(
        model.fit.sample,
        statistic,
        replace(entries, roles=roles),
        estimator,
        kind=kind,
        support=Support(rows),
        notes=Notes(remarks=model.remarks),
    )
    return Margins(noting_weak_spots(record, model.fit), first_variable)


def _within(domains: pd.Index, index: pd.Index | None) -> pd.Index:
    """Cross the domains with an index, whose variable may be one of theirs."""
    if index is None:
        return domains
    names = [f"{name} (observed)" if name in index.names else name for name in domains.names]
    return product_index(domains.set_names(names), index)
