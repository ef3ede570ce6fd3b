"""Design-weighted averages of predictions at chosen values of the covariates."""

from __future__ import annotations

import functools
import itertools
import numbers
from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from surveymodels.data.columns.labels import Labels
from surveymodels.data.columns.table import Table
from surveymodels.data.definitions import Constants, Crossed, Variable
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic, Transformation, stacked
from surveymodels.display.progress import progress
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import nearest
from surveymodels.estimation.algebra.smooth_function import first_difference
from surveymodels.estimation.assisted.model import Predictions
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimand import Kind
from surveymodels.estimation.records.estimate_index import EstimateIndex, Role, product_index
from surveymodels.estimation.records.notes import Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.fitting.fitted_values import RowFunction, by_group, fitted_total, flat_totals
from surveymodels.fitting.indexed.function import IndexFunction, LogResponse, ShiftedFunction
from surveymodels.fitting.user.mean import UserMean
from surveymodels.inference.margin_results import Margins
from surveymodels.linalg.matrices import RowSource, dense, diagonal, indicator, scale_rows
from surveymodels.typing import Domain, Label

AT = "overall", "mean", "median", "zero"
Setting = Mapping[Label, object]  # a value for all rows, or one for each, by variable


class Averages:
    """Means of a fit's predictions by domain, with some covariates set."""

    def __init__(
        self,
        predictions: Predictions,
        table: Table,
        covariates: list[Label],
        variance: str,
        domain: Domain,
        fixed: Setting,
    ) -> None:
        self._predictions = predictions
        self._covariates = covariates
        self._mean = predictions.mean
        self._observed = table
        self._is_conditional = variance == "conditional"
        self._domains = predictions.sample_domains(domain)
        self._has_domains = bool(predictions.fit.sample.table.several(domain))
        self._table = table
        self._at = "overall"
        self._fixed = fixed
        self._table = self._with(fixed)

    def margins(self, variables: Sequence[Label], values: Sequence[ArrayLike | None]) -> Margins:
        levels = []
        for name, given in zip(variables, values, strict=True):
            self._check(name)
            if given is None and not self._is_factor(name):
                raise SurveyError(f"{name!r} is numeric: say where to predict, with values=[...].")
            chosen = self._levels(name) if given is None else pd.Index(np.atleast_1d(given))
            levels.append(chosen.rename(name))
        index = functools.reduce(product_index, levels) if levels else None
        settings = [
            dict(zip(variables, each, strict=True))
            for each in itertools.product(*(level.tolist() for level in levels))
        ]
        kind: Kind = "proportion" if self._predictions.is_share else "value"
        estimator = self._estimator("Predictive margins", variables=Crossed.of(variables))
        return self._estimates([self._at_each(settings)], index, "listed", estimator, kind)

    def effects(
        self, variables: Sequence[Label] | None, dummy: bool, at: str, method: str
    ) -> Margins:
        self._at = at
        width = self._mean.width
        found = []
        terms = []
        if at in ("median", "zero"):
            free = [name for name in self._covariates if name not in self._fixed]
            self._table = self._table.with_columns({name: self._centre(name) for name in free})
        if method.startswith("ey"):
            self._mean = self._logarithm()
        for name in self._covariates if variables is None else variables:
            self._check(name)
            is_dummy = dummy and self._levels(name).tolist() == [0, 1]
            if self._is_factor(name) or is_dummy:
                levels = self._levels(name).tolist()
                changes = sparse.hstack(
                    [-np.ones((len(levels) - 1, 1)), sparse.identity(len(levels) - 1)]
                )
                each = sparse.kron(
                    sparse.kron(changes, sparse.identity(self._domains.size)),
                    sparse.identity(width),
                )
                means = self._at_each([{name: level} for level in levels])
                found.append(means.mapped(Transformation(sparse.csr_array(each))))
                terms += [f"{name}[T.{level}]" for level in levels[1:]]
            else:
                found.append(self._slope(name, method.endswith("ex")))
                terms.append(str(name))
        if not found:
            raise SurveyError("The model has no covariates, so it has no marginal effects.")
        title = "Average marginal effects" if at == "overall" else f"Marginal effects at the {at}"
        title += "" if method == "dydx" else f" ({method})"
        estimator = self._estimator(title, at=at, scale=method)
        return self._estimates(found, pd.Index(terms, name="term"), "term", estimator, "value")

    def _estimator(self, method: str, **options: object) -> Estimator:
        fixed = frozenset(_described(name, value) for name, value in self._fixed.items())
        return self._predictions.estimator(
            method, fixed=fixed, is_conditional=self._is_conditional, **options
        )

    def _check(self, name: Label) -> None:
        if name not in self._covariates:
            raise SurveyError(f"{name!r} is not in the model. {nearest(name, self._covariates)}")

    def _levels(self, name: Label) -> pd.Index:
        return self._observed.labels(name).observed().levels

    def _is_factor(self, name: Label) -> bool:
        factors = self._predictions.encoder.factors.values()
        is_classified = any(f.levels is not None and f.name == name for f in factors)
        return is_classified or self._observed.kind(name) != "number"

    def _centre(self, name: Label) -> np.ndarray | pd.Series:
        """Return for each row the variable's median in its domain, or zero."""
        fit = self._predictions.fit
        domains = self._domains
        is_factor = self._is_factor(name)
        groups = np.maximum(domains.codes, 0)
        labels = self._observed.labels(name).observed()
        centres = np.zeros(domains.size)
        for at in range(domains.size if self._at == "median" else 0):
            inside = domains.codes == at
            weights = fit.sample.weights[fit.rows[inside]]
            if is_factor:  # the median of each indicator
                shares = np.bincount(labels.codes[inside], weights, labels.size)
                centres[at] = np.argmax(shares > weights.sum() / 2)
            elif inside.any():
                centres[at] = _median(self._observed.numbers(name)[inside], weights)
        if is_factor:
            return Labels(centres[groups].astype(np.intp), labels.levels).to_series()
        return centres[groups]

    def _logarithm(self) -> RowFunction:
        fit = self._predictions.fit
        mean = self._mean
        if fit.has_area_effects or not (mean.values(fit.stack[0], self._predictions.x) > 0).all():
            raise SurveyError(
                "Elasticities need positive predictions and no area effect. Use 'dydx'."
            )
        if type(mean) is IndexFunction:
            return mean.with_response(LogResponse(mean.response))
        return UserMean(
            lambda params, x: np.log(mean.values(params, x)), np.eye(fit.stack.shape[1]), mean.width
        )

    def _with(self, setting: Setting) -> Table:
        table = self._table
        columns = {}
        for name, value in setting.items():
            self._check(name)
            if table.kind(name) == "label":
                columns[name] = Labels(np.zeros(len(table), np.intp), pd.Index([value])).to_series()
            else:
                columns[name] = np.full(len(table), value)
        return table.with_columns(columns) if columns else table

    def _encoded(self, setting: Setting) -> RowSource:
        return self._predictions.encoder.encode(self._with(setting))

    def _at_each(self, settings: Sequence[Setting]) -> Statistic:
        """Return means by setting, domain and value."""
        size = self._domains.size
        width = self._mean.width
        mean = self._mean
        shifts = self._shifts(settings) if type(mean) is IndexFunction else None
        if shifts is None:
            return stacked([self._average(self._encoded(s)) for s in progress(settings, "Margins")])
        found = self._average(
            self._encoded(settings[0]), ShiftedFunction(cast(IndexFunction, mean), shifts)
        )
        order = np.arange(found.size).reshape(size, len(settings), width).transpose(1, 0, 2)
        return found.mapped(Transformation(indicator(order.ravel(), found.size)))

    def _shifts(self, settings: Sequence[Setting]) -> np.ndarray | None:
        """Return how each setting moves the model matrix, if it moves every row alike."""
        encoder = self._predictions.encoder
        names = set(settings[0])
        for piece in encoder.pieces:
            read = {name for code in piece.factors for name in encoder.factors[code].columns}
            if read & names and read - names:
                return None
        if len(settings) < 4:
            return None
        table = self._table.select(encoder.columns, np.zeros(len(settings), dtype=np.intp))
        columns = {name: pd.Series([s[name] for s in settings]) for name in names}
        rows = dense(encoder.encode(table.with_columns(columns))[:])
        return rows - rows[0]

    def _slope(self, name: Label, relative: bool) -> Statistic:
        for factor in self._predictions.encoder.factors.values():
            if factor.levels is not None and name in factor.columns:
                raise SurveyError(
                    f"{name!r} enters through the steps of {factor.code!r}, so it has no slope. "
                    "List the other variables, and use predictive_margins() for this one."
                )
        values = self._table.numbers(name)
        spread = self._observed.numbers(name).std() or 1.0
        # A positive variable may be under a logarithm, so its steps must not cross zero.
        step = 1e-5 * (np.clip(values, 1e-4 * spread, spread) if values.min() > 0 else spread)
        if self._at != "overall":
            step = np.min(step)
        step = 1e-5 * values if relative else step
        above = values + step
        below = values - step
        # Dividing by the step as it was rounded keeps a linear model's slope exact.
        span = above - below if self._at == "overall" else 2 * step
        factors = 1 / (2e-5 if relative else span)
        ends = self._encoded({name: above}), self._encoded({name: below})
        return self._average(ends[0], factors=factors) + self._average(ends[1], factors=-factors)

    @cached_property
    def _sizes(self) -> Statistic:
        fit = self._predictions.fit
        codes = np.full(len(fit.sample), -1)
        codes[fit.rows] = self._domains.codes
        return fit.sample.total(indicator(codes, self._domains.size))

    def _average(
        self,
        x: RowSource,
        function: RowFunction | None = None,
        factors: np.ndarray | float = 1.0,
    ) -> Statistic:
        """Return a function's means by domain."""
        fit = self._predictions.fit
        function = function or self._mean
        domains = self._domains
        groups = np.maximum(domains.codes, 0)
        sizes = self._sizes
        shares = fit.sample.weights[fit.rows] * (domains.codes >= 0) / sizes.estimate[groups]
        if self._at != "overall":
            return self._at_centre(x, function, shares).scaled(factors)
        if self._is_conditional or fit.has_area_effects:
            sums = function.sums(fit.stack, x, groups, domains.size, factors * shares, slopes=True)
            by_params = fit.predicted(flat_totals(sums), sums.slopes)
            if self._is_conditional:
                return by_params
        total = fitted_total(
            fit,
            function,
            x,
            domains.codes,
            domains.size,
            factors=factors,
            known_params=fit.has_area_effects,
        )
        per_entry = indicator(np.repeat(np.arange(domains.size), function.width), domains.size)
        size = sizes.values @ per_entry.T
        means = total.values / size
        found = total.moving(means, lambda: diagonal(1 / size[0]))
        found += sizes.moving(
            np.zeros((1, total.size)), lambda: scale_rows(per_entry, -means[0] / size[0])
        )
        return found + by_params.moved_to(np.zeros(total.size)) if fit.has_area_effects else found

    def _at_centre(self, x: RowSource, mean: RowFunction, shares: np.ndarray) -> Statistic:
        """Return a function at each domain's mean row of the model matrix."""
        fit = self._predictions.fit
        domains = self._domains
        if fit.has_area_effects or self._predictions.mean.reads_cells:
            raise SurveyError(f"at={self._at!r} has no meaning for this model. Use at='overall'.")
        groups = np.maximum(domains.codes, 0)
        x = dense(x[:])
        means = indicator(groups, domains.size, shares).T @ x
        ones = np.ones(domains.size)
        each = np.arange(domains.size)
        sums = mean.sums(fit.stack, means, each, domains.size, ones, slopes=True)
        found = fit.predicted(flat_totals(sums), sums.slopes)
        if self._is_conditional or self._at != "mean":
            return found
        # Each row pulls its domain's mean toward itself.
        pull = first_difference(
            lambda t: mean.values(fit.stack[0], means[groups] + t * (x - means[groups])),
            np.zeros(1),
            np.full(1, 1e-3),
        )
        pull *= ((domains.codes >= 0) / self._sizes.estimate[groups] / 1e-3)[:, None]
        moves = Influence(
            InfluenceTerm(by_group(pull, fit.rows, groups, (len(fit.sample), found.size)))
        )
        return found + fit.sample.linear(np.zeros(found.size), moves)

    def _estimates(
        self,
        parts: list[Statistic],
        index: pd.Index | None,
        role: Role,
        estimator: Estimator,
        kind: Kind,
    ) -> Margins:
        predictions = self._predictions
        statistic = stacked(parts)
        domains = self._domains
        sample = predictions.fit.sample
        width = self._mean.width
        roles = dict.fromkeys([] if index is None else index.names, role)
        cells = np.full(len(sample), -1)
        cells[predictions.fit.rows] = domains.codes
        rows = DomainRows.of(cells, domains.size, statistic.size // domains.size, np.inf)
        if self._has_domains:
            order = np.arange(statistic.size).reshape(-1, domains.size, width).transpose(1, 0, 2)
            statistic = statistic.mapped(Transformation(indicator(order.ravel(), statistic.size)))
            levels = domains.levels
            if index is not None:  # a covariate may be set within the domains that it defines
                names = [
                    f"{name} (observed)" if name in index.names else name for name in levels.names
                ]
                levels = product_index(levels.set_names(names), index)
            index = levels
        entries = EstimateIndex.of(index, predictions.classes, predictions.outcome)
        record = Record.of(
            sample,
            statistic,
            replace(entries, roles=roles),
            estimator,
            kind=kind,
            support=Support(rows),
            notes=Notes(remarks=predictions.remarks),
        )
        found = Margins(record)
        first = domains.levels.nlevels * self._has_domains
        found._first_variable = first if first < len(entries.domain_levels) else 0
        return found


def _described(name: Label, value: object) -> tuple[Variable, Hashable]:
    """Describe a covariate's setting. A number may be the mean of an imputed variable."""
    if isinstance(value, numbers.Real):
        return Variable(name), Constants.of_size(float(value))
    return Variable(name), value if isinstance(value, str) else None


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted median, halfway between two values that tie for it."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order]) / weights.sum()
    ends = [np.argmax(cumulative >= half) for half in (0.5 - 1e-12, 0.5 + 1e-12)]
    return float(values[order[ends]].mean())
