"""Fitted values averaged over each area's posterior, and their sums by domain."""

from __future__ import annotations

import copy
import functools
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from surveymodels.data.columns.labels import combine_codes
from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.areas.likelihood import EffectPosterior
from surveymodels.fitting.areas.quadrature import normal_nodes
from surveymodels.fitting.fitted_values import Sums, by_group, moved_linearly
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.linalg.matrices import LazyRows, Matrix, RowSource, Sparse, dense, indicator

# Quadrature nodes on each axis, by the number of effects. Each node costs a pass over the rows.
_NODES_AN_AXIS = {1: 9, 2: 5}
_FEWEST_NODES_AN_AXIS = 3


class RowsWithArea(LazyRows):
    """Rows of a model matrix, each followed by the number of its area."""

    def __init__(self, x: RowSource, areas: np.ndarray) -> None:
        super().__init__(
            (len(areas), x.shape[1] + 1),
            lambda rows: np.column_stack([dense(x[rows]), areas[rows]]),
        )
        self.fixed = x
        self.areas = areas


class _AtNode(NamedTuple):
    """A block of rows, each at one node of its area's posterior."""

    eta: np.ndarray
    mean: np.ndarray
    probability: np.ndarray  # of that node


class AreaMean(IndexFunction):
    """The empirical best predictor of a unit's mean. See "Area effects", docs/formulas.md.

    The last column of a row is the number of its area: first the sampled ones, then any with no
    sample, and last one that has no name.
    """

    def __init__(
        self,
        fixed: IndexFunction,
        loadings: np.ndarray,
        posterior: EffectPosterior,
        means: np.ndarray,
    ) -> None:
        """After the sampled areas, ``posterior`` and its ``means`` have a row for all others."""
        super().__init__(fixed.predictors, fixed.mean_function)
        self.loadings = loadings
        self.posterior = posterior
        self.posterior_means = EffectPosterior(means[:, None], np.ones((len(means), 1)))
        self._sampled_count = len(means) - 1
        self.unsampled_count = 0

    @classmethod
    def of(cls, fixed: IndexFunction, fit: AreaFit) -> Self:
        """An area with no sample has the prior for its posterior."""
        effects = len(fit.cov)
        nodes_an_axis = _NODES_AN_AXIS.get(effects, _FEWEST_NODES_AN_AXIS)
        sampled = fit.marginal.posterior(fit.all_params, nodes_an_axis)
        nodes, log_weights = normal_nodes(effects, nodes_an_axis)
        prior_nodes = nodes @ fit.marginal.split(fit.all_params)[1].T
        posterior = EffectPosterior(
            np.vstack([sampled.nodes, prior_nodes[None]]),
            np.vstack([sampled.weights, np.exp(log_weights)]),
        )
        means = np.vstack([fit.effects, np.zeros(effects)])
        return cls(fixed, fit.marginal.loadings, posterior, means)

    def with_unsampled(self, count: int) -> Self:
        """Return the function whose slopes have columns for this many areas with no sample."""
        wider = copy.copy(self)
        wider.unsampled_count = count
        return wider

    def evaluate(self, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, tuple]:
        nodes, weights = self.posterior_means if self.is_linear else self.posterior
        area = np.minimum(x[:, -1], self._sampled_count).astype(np.intp)
        centred = self.predictors.centred(x[:, :-1])
        coefficients = self.predictors.coefficients(params[: self.predictors.size])
        fixed_eta = self.predictors.eta(coefficients, centred)

        mean = np.zeros((self.width, len(x)))
        at_nodes = []
        for node, weight in zip(nodes.transpose(1, 0, 2), weights.T, strict=True):
            eta = fixed_eta + (self.loadings @ node.T)[:, area]
            at_node = _AtNode(eta, self.mean_function.mean(eta), weight[area])
            mean += at_node.probability * at_node.mean
            at_nodes.append(at_node)
        return mean, (centred, at_nodes)

    def slope_block(
        self, params: np.ndarray, x: np.ndarray, state: tuple
    ) -> tuple[np.ndarray, np.ndarray]:
        centred, at_nodes = state
        terms = (
            self.mean_function.slopes(node.eta, node.mean) * node.probability for node in at_nodes
        )
        slopes = functools.reduce(np.add, terms)
        return slopes.reshape(-1, len(x)), np.column_stack([centred, np.ones(len(x))])

    def finish_slopes(self, summed: np.ndarray) -> Matrix:
        """Return the slopes in the fixed effects, then in the effects of the group's own area."""
        by_predictor = self.by_predictor(summed[..., -1:])[..., 0]
        return np.hstack([super().finish_slopes(summed[..., :-1]), by_predictor @ self.loadings])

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
        cells = combine_codes([groups, area], [size, self._area_count])
        weights = np.atleast_2d(weights)
        by_cell = super().sums(
            stack[:1],
            x,
            cells.codes,
            cells.size,
            weights[:1],
            slopes=slopes or len(stack) > 1,
            shares=shares,
            bounded=bounded,
        )
        first_rows = cells.first_rows()
        adding = sparse.csr_array(indicator(groups[first_rows], size).T)  # groups by cells

        if len(weights) > 1:
            values = self.values(stack[0], x)
            by_set = [indicator(groups, size, row).T @ values for row in weights]
        else:
            by_set = [_added(adding, by_cell.full_sample)] * len(stack)
        totals = np.stack(by_set, axis=1)  # groups, sets, values
        group_slopes = None
        if by_cell.slopes is not None:
            group_slopes = self._group_slopes(by_cell.slopes, adding, area[first_rows])
            totals = moved_linearly(totals, group_slopes, stack)
        return Sums(
            totals,
            group_slopes,
            None if by_cell.shares is None else _added(adding, by_cell.shares),
            None if by_cell.products is None else _added(adding, by_cell.products),
        )

    @property
    def _area_count(self) -> int:
        return self._sampled_count + self.unsampled_count + 1

    def _group_slopes(self, slopes: np.ndarray, adding: Sparse, cell_areas: np.ndarray) -> Sparse:
        """Add the cells' slopes by group, with a column for each effect of each area."""
        count = self.predictors.size
        by_cell = slopes[:, :count].reshape(len(cell_areas), self.width, count)
        in_fixed = _added(adding, by_cell).reshape(-1, count)

        shape = len(slopes), self._area_count * self.loadings.shape[1]
        entry_areas = np.repeat(cell_areas, self.width)
        in_areas = by_group(slopes[:, count:], np.arange(len(slopes)), entry_areas, shape)
        in_areas = sparse.kron(adding, sparse.identity(self.width)) @ in_areas
        return sparse.csr_array(sparse.hstack([sparse.csr_array(in_fixed), in_areas], "csr"))


def _added(adding: Sparse, by_cell: np.ndarray) -> np.ndarray:
    """Add an array whose first axis is the cells by group."""
    sums = adding @ by_cell.reshape(len(by_cell), -1)
    return sums.reshape(adding.shape[0], *by_cell.shape[1:])
