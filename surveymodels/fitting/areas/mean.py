"""Fitted values averaged over each area's posterior, and their sums by domain."""

from __future__ import annotations

import functools

import numpy as np
from scipy import sparse

from surveymodels.data.columns.labels import combine_codes
from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.areas.likelihood import EffectPosterior
from surveymodels.fitting.areas.quadrature import normal_nodes
from surveymodels.fitting.fitted_values import Sums, by_group, moved_linearly
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.linalg.matrices import LazyRows, Matrix, RowSource, dense, indicator


class AreaMean(IndexFunction):
    """The last column of a row is its area: a sampled one, or past those one with no sample."""

    def __init__(self, fixed: IndexFunction, fit: AreaFit) -> None:
        super().__init__(fixed.indices, fixed.response)
        self._loadings = fit.marginal.loadings
        self._areas = fit.marginal.length
        self.unsampled = 1  # the number of other areas that the slopes have columns for
        effects = len(fit.cov)
        each = {1: 9, 2: 5}.get(effects, 3)
        own = fit.marginal.posterior(fit.all_params, each)
        nodes, log_weights = normal_nodes(effects, each)
        prior = nodes @ fit.marginal.split(fit.all_params)[1].T
        self._posterior = EffectPosterior(
            np.vstack([own.nodes, prior[None]]), np.vstack([own.weights, np.exp(log_weights)])
        )
        self._means = EffectPosterior(
            np.vstack([fit.effects, np.zeros(effects)])[:, None], np.ones((self._areas + 1, 1))
        )

    def evaluate(self, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, tuple]:
        nodes, weights = self._means if self.is_linear else self._posterior
        area = np.minimum(x[:, -1], self._areas).astype(np.intp)
        centred = self.indices.centred(x[:, :-1])
        eta = self.indices.eta(self.indices.coefficients(params[: self.indices.size]), centred)
        mean = np.zeros((self.width, len(x)))
        states = []
        for node, weight in zip(nodes.transpose(1, 0, 2), weights.T, strict=True):
            shifted = eta + (self._loadings @ node.T)[:, area]
            chance = weight[area]
            states.append((shifted, self.response.mean(shifted), chance))
            mean += chance * states[-1][1]
        return mean, (centred, states)

    def slope_block(
        self, params: np.ndarray, x: np.ndarray, state: tuple
    ) -> tuple[np.ndarray, np.ndarray]:
        centred, states = state
        each = (self.response.slopes(eta, mean) * chance for eta, mean, chance in states)
        slopes = functools.reduce(np.add, each)
        return slopes.reshape(-1, len(x)), np.column_stack([centred, np.ones(len(x))])

    def finish_slopes(self, summed: np.ndarray) -> Matrix:
        """Return the slopes in the fixed effects, then in the effects of the group's own area."""
        by_predictor = self.by_predictor(summed[..., -1:])[..., 0]
        return np.hstack([super().finish_slopes(summed[..., :-1]), by_predictor @ self._loadings])

    def sums(
        self,
        stack: np.ndarray,
        x: RowSource,
        groups: np.ndarray,
        size: int,
        weights: np.ndarray,
        *,
        slopes: bool = False,
        shares: bool = False,
        bounded: bool = True,
    ) -> Sums:
        """Sum by group and area first. Other rows of ``stack`` move the totals linearly."""
        area = (x.areas if isinstance(x, RowsWithArea) else x[:][:, -1]).astype(np.intp)
        areas = self._areas + self.unsampled
        width = self.width
        count = self.indices.size
        cells = combine_codes([groups, area], [size, areas])
        weights = np.atleast_2d(weights)
        first = cells.first_rows()
        slopes = slopes or len(stack) > 1
        found = super().sums(
            stack[:1],
            x,
            cells.codes,
            cells.size,
            weights[:1],
            slopes=slopes,
            shares=shares,
            bounded=bounded,
        )
        adding = sparse.csr_array(indicator(groups[first], size).T)

        def added(values: np.ndarray) -> np.ndarray:
            return (adding @ values.reshape(cells.size, -1)).reshape(size, *values.shape[1:])

        totals = np.repeat(added(found.totals), len(stack), axis=1)
        if len(weights) > 1:
            values = self.values(stack[0], x)
            totals = np.stack([indicator(groups, size, row).T @ values for row in weights], axis=1)
        whole = None
        if found.slopes is not None:
            fixed = added(found.slopes[:, :count].reshape(cells.size, width, count)).reshape(
                -1, count
            )
            own = found.slopes[:, count:]
            effects = self._loadings.shape[1]
            entries = np.arange(len(own))
            by_area = by_group(
                own, entries, np.repeat(area[first], width), (len(own), areas * effects)
            )
            by_area = sparse.kron(adding, sparse.identity(width)) @ by_area
            whole = sparse.csr_array(sparse.hstack([sparse.csr_array(fixed), by_area], "csr"))
            totals = moved_linearly(totals, whole, stack)
        moments = (None if part is None else added(part) for part in (found.shares, found.products))
        return Sums(totals, whole, *moments)


class RowsWithArea(LazyRows):
    """Rows of a model matrix, each followed by the number of its area."""

    def __init__(self, x: RowSource, areas: np.ndarray) -> None:
        super().__init__(
            (len(areas), x.shape[1] + 1),
            lambda rows: np.column_stack([dense(x[rows]), areas[rows]]),
        )
        self.areas = areas
