"""Design-weighted means of a model's predictions in each domain, with their variance."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.fitting.fitted_totals import fitted_total
from surveymodels.fitting.fitted_values import RowFunction, by_group
from surveymodels.linalg.differences import first_difference
from surveymodels.linalg.matrices import RowSource, dense, diagonal, indicator, scale_rows
from surveymodels.typing import Domain

_TOWARD_ROW = 1e-3  # the step of the difference, as a share of the way from the mean row to a row


class DomainAverages:
    """Each method takes a model matrix for the fit's rows, and returns domains times values.

    If ``is_conditional``, the distribution of the covariates counts as known.
    See "Margins", docs/formulas.md.
    """

    def __init__(self, model: AssistingModel, domain: Domain, *, is_conditional: bool) -> None:
        self.model = model
        self.is_conditional = is_conditional
        self.domains = model.sample_domains(domain)
        self.has_domains = bool(model.fit.sample.table.column_list(domain))
        self._fit = model.fit
        self._groups = np.maximum(self.domains.codes, 0)

    @property
    def has_mean_row(self) -> bool:
        """Whether the mean of the model matrix is a row that can be predicted."""
        return not self.model.mean.reads_cells

    @property
    def has_elasticities(self) -> bool:
        """Whether every prediction has a logarithm."""
        return bool((self.model.mean.values(self._fit.stack[0], self.model.x) > 0).all())

    @cached_property
    def _sizes(self) -> Statistic:
        """The sum of the weights in each domain."""
        codes = self._fit.in_design_rows(self.domains.codes)
        return self._fit.sample.total(indicator(codes, self.domains.size))

    @cached_property
    def _shares(self) -> np.ndarray:
        """Each row's share of its domain's weight."""
        weights = self._fit.sample.weights[self._fit.rows] * (self.domains.codes >= 0)
        return weights / self._sizes.estimate[self._groups]

    def over_rows(
        self, x: RowSource, function: RowFunction, factors: np.ndarray | float = 1.0
    ) -> Statistic:
        """Return the weighted mean of ``factors`` times the function."""
        if self.is_conditional:
            return self._given_covariates(x, function, factors)
        return self._linearized(x, function, factors, known_params=False)

    def _given_covariates(
        self, x: RowSource, function: RowFunction, factors: np.ndarray | float
    ) -> Statistic:
        """Return the means with the error of the parameters alone."""
        fit = self._fit
        weights = factors * self._shares
        sums = function.sums(fit.stack, x, self._groups, self.domains.size, weights, slopes=True)
        return fit.statistic(sums.by_set, sums.slopes)

    def _linearized(
        self, x: RowSource, function: RowFunction, factors: np.ndarray | float, known_params: bool
    ) -> Statistic:
        """Return the means as ratios of two weighted totals."""
        codes = self.domains.codes
        count = self.domains.size
        totals = fitted_total(
            self._fit, function, x, codes, count, factors=factors, known_params=known_params
        )
        entry_domains = indicator(np.repeat(np.arange(count), function.width), count)
        sizes = self._sizes.values @ entry_domains.T
        means = totals.values / sizes
        through_totals = totals.with_jacobian(means, lambda: diagonal(1 / sizes[0]))
        through_sizes = self._sizes.with_jacobian(
            np.zeros((1, totals.size)), lambda: scale_rows(entry_domains, -means[0] / sizes[0])
        )
        return through_totals + through_sizes

    def at_mean_row(self, x: RowSource, function: RowFunction, *, is_estimated: bool) -> Statistic:
        """Return the function at the mean of ``x``, whose error counts if it ``is_estimated``."""
        fit = self._fit
        count = self.domains.size
        x = dense(x[:])
        mean_rows = indicator(self._groups, count, self._shares).T @ x
        domains = np.arange(count)
        sums = function.sums(fit.stack, mean_rows, domains, count, np.ones(count), slopes=True)
        by_params = fit.statistic(sums.by_set, sums.slopes)
        if self.is_conditional or not is_estimated:
            return by_params

        # A row's weight moves its domain's mean toward it.
        centres = mean_rows[self._groups]
        changes = first_difference(
            lambda step: function.values(fit.stack[0], centres + step * (x - centres)),
            np.zeros(1),
            np.full(1, _TOWARD_ROW),
        )
        per_weight = (self.domains.codes >= 0) / self._sizes.estimate[self._groups]
        changes *= (per_weight / _TOWARD_ROW)[:, None]
        shape = len(fit.sample), by_params.size
        influence = Influence(InfluenceTerm(by_group(changes, fit.rows, self._groups, shape)))
        return by_params + fit.sample.linear(np.zeros(by_params.size), influence)
