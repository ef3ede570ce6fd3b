"""A fit with area effects: the influence of each row, and the error of predictions."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.design.variance.extra_variance import ExtraVariance, ModelVariance
from surveymodels.design.variance.influence import CHUNK_ROWS, Influence, InfluenceTerm
from surveymodels.design.variance.sources import AreaEffects, Source
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import NotInModelError
from surveymodels.fitting.areas.clustering import clustering_effects
from surveymodels.fitting.areas.likelihood import AreaLikelihood, index_information
from surveymodels.fitting.areas.unsampled import UnsampledAreaVariance
from surveymodels.fitting.areas.working_model import CovariancePosterior, WorkingModel
from surveymodels.fitting.equation import Likelihood
from surveymodels.fitting.fit import Fit, Problem
from surveymodels.fitting.fitted_values import by_group
from surveymodels.fitting.solving.solver import Solution
from surveymodels.linalg.matrices import (
    LazyRows,
    Matrix,
    Rows,
    RowSource,
    Sparse,
    block_diagonal,
    blocks,
    dense,
    diagonal,
    indicator,
    quadratic_diagonal,
)


class AreaFit(Fit):
    """Slopes are in the fixed effects, then each sampled area's effects, then other areas'."""

    has_area_effects = True

    def __init__(
        self,
        problem: Problem,
        solution: Solution,
        marginal: AreaLikelihood,
        params: np.ndarray,
        scales: np.ndarray,
        areas: pd.Index,
    ) -> None:
        super().__init__(problem, solution)
        self.marginal = marginal
        self.all_params = params
        self._scales = scales
        _, root, self.dispersion = marginal.split(params)
        self._areas = areas
        self.unsampled: pd.Index = pd.Index([])
        chunks = [
            (
                posterior.mean @ root.T,
                *(
                    np.einsum(
                        "...ni,in->...i", part, posterior.weights[marginal.area[rows] - areas.start]
                    )
                    for part in parts
                ),
            )
            for areas, rows, _, posterior, parts in marginal.chunks(params)
        ]
        self.effects = np.concatenate([chunk[0] for chunk in chunks])
        # Each unit's log-likelihood and derivatives, averaged over its area's posterior.
        self._values, self._slopes, self._bends = (
            np.concatenate([c[at] for c in chunks], axis=-1) for at in (1, 2, 3)
        )
        self.working = self._working_model()
        unit = np.sqrt(self.working.units / self.working.own.sum(axis=0).diagonal())
        root = np.where(np.abs(root) < 1e-6 * unit[:, None], 0, root)  # on the boundary
        self.cov = root @ root.T
        self.as_fitted = self.working.predict(self.cov)

    @property
    def stored_params(self) -> np.ndarray:
        return np.r_[self.public_params, self.all_params[self.equation.size :]]

    @property
    def likelihood(self) -> Likelihood:
        raise NotInModelError(
            "This is not available with an area effect. Use wald_test() to compare models."
        )

    def with_unsampled(self, areas: pd.Index) -> Self:
        """Return the fit for slopes that have columns for these other areas."""
        wider = copy.copy(self)
        # Worked out on the original, so that each copy need not.
        wider._area_cov = self._area_cov
        wider.stack = self.stack
        wider.unsampled = areas
        return wider

    def _working_model(self) -> WorkingModel:
        marginal = self.marginal
        loadings = self.marginal.loadings
        bends = self._bends * marginal.weights
        expansion = dense(marginal.predictors.expansion)
        by_effect = np.einsum("je,jki->eki", loadings, bends)
        cross = np.array(
            [
                [indicator(marginal.area, marginal.length, each).T @ marginal.x for each in row]
                for row in by_effect
            ]
        )
        return WorkingModel(
            expansion.T @ index_information(marginal.x, bends) @ expansion,
            cross.transpose(2, 0, 1, 3).reshape(marginal.length, len(cross), -1) @ expansion,
            np.einsum("eka,kf->aef", marginal.by_area(by_effect), loadings),
            self.effects,
            marginal.by_area(self._slopes * marginal.weights).T @ loadings,
            self.solution.directions,
            marginal.weights.sum(),
        )

    @cached_property
    def _slots(self) -> np.ndarray:
        """The place of each row of the design among the likelihood's; -1 if it is not used."""
        slots = np.full(len(self.sample), -1)
        slots[self.rows[self.marginal.order]] = np.arange(len(self.rows))
        return slots

    def _part(self, basis: RowSource, loadings: Matrix | None = None) -> InfluenceTerm:
        """Return influence values from scores that were weighted on the areas' scales."""
        scale = np.append(1 / self._scales[self.marginal.area], 0)[self._slots]
        return InfluenceTerm(basis, loadings, scale=scale, on_counts=not self.problem.weighted)

    def _fixed_scores(self, slopes: np.ndarray, at: Rows, shrunk: np.ndarray) -> np.ndarray:
        """Return some units' scores for the fixed effects, less what their areas absorb."""
        marginal = self.marginal
        area = self.marginal.area[at]
        own = np.einsum("ji,ic->ijc", slopes, marginal.x[at]).reshape(len(area), -1)
        absorbed = np.einsum("ie,ief->if", slopes.T @ marginal.loadings, shrunk[area])
        return own @ marginal.predictors.expansion - np.einsum(
            "if,ifp->ip", absorbed, self.working.cross[area]
        )

    def _score_rows(self, shrunk: np.ndarray) -> LazyRows:
        def take(rows: Rows) -> np.ndarray:
            at = self._slots[rows]
            return self._fixed_scores(self._slopes[:, at], at, shrunk)

        return LazyRows((len(self.sample), self.equation.size), take)

    def _split(self, slopes: Matrix, shrunk: np.ndarray) -> tuple[np.ndarray, Sparse, Sparse]:
        """Return slopes in the fixed effects (the areas following), sampled areas and others."""
        count = self.equation.size
        slopes = sparse.csr_array(slopes)
        end = count + self.effects.size
        if slopes.shape[1] == count:
            slopes = sparse.hstack(
                [slopes, sparse.csr_array((slopes.shape[0], end - count))], "csr"
            )
        sampled = slopes[:, count:end]
        following = sampled @ (shrunk @ self.working.cross).reshape(-1, count)
        return dense(slopes[:, :count]) - following, sampled, slopes[:, end:]

    @cached_property
    def _design_scores(self) -> tuple[LazyRows, Matrix]:
        by_effect = self._slopes.T @ self.marginal.loadings
        order = np.argsort(self.marginal.order)
        shape = len(self.sample), self.effects.size
        return self._score_rows(self.as_fitted.shrunk), by_group(
            by_effect[order], self.rows, self.marginal.area[order], shape
        )

    @cached_property
    def _design_part(self) -> InfluenceTerm:
        return self._part(self._design_scores[0])

    def influence(self, slopes: Matrix) -> Influence:
        """Return the influence under the design alone, at the fitted covariance of the effects."""
        fitted = self.as_fitted
        part = self._design_part
        fixed, sampled, _ = self._split(slopes, fitted.shrunk)
        by_effect = sparse.csr_array(
            self._design_scores[1] @ (sampled @ block_diagonal(fitted.shrunk)).T
        )
        return Influence(
            replace(part, loadings=fixed @ fitted.bread), replace(part, basis=by_effect)
        )

    @cached_property
    def stack(self) -> np.ndarray:
        """The fixed and area effects, with one Newton step for each replicate."""
        params = np.r_[self.solution.params, self.effects.ravel()]
        if self.sample.stack.sets == 1:
            return params[None]
        return self.sample.linear(params, self.influence(diagonal(np.ones(len(params))))).values

    @cached_property
    def _posterior(self) -> CovariancePosterior:
        return CovariancePosterior.of(self.working, self.cov)

    @cached_property
    def design_effects(self) -> np.ndarray:
        """Each area's factor for the clustering of its sample."""
        marginal = self.marginal
        loadings = self.marginal.loadings
        shifts = (self.effects @ loadings.T)[marginal.area]
        residuals = (self._slopes + np.einsum("jki,ik->ji", self._bends, shifts)).T @ loadings
        rows = self.rows[marginal.order]
        freq = self.sample.freq[rows]
        return clustering_effects(
            residuals, marginal.weights / freq, freq, marginal.area, self.sample.psus()[rows]
        )

    @cached_property
    def _unit_squares(self) -> np.ndarray:
        return self.marginal.weights**2 / self.sample.freq[self.rows[self.marginal.order]]

    @cached_property
    def _area_cov(self) -> Matrix:
        """``C + C (V - H) C``, with V the variance that the weights and clusters give the score."""
        marginal = self.marginal
        shrunk = self._posterior.shrunk
        squares = marginal.by_area(self._bends * self._unit_squares)
        spread = np.einsum("je,jka,kf->aef", marginal.loadings, squares, marginal.loadings)
        excess = spread * self.design_effects[:, None, None] - self.working.own
        return block_diagonal(shrunk + shrunk @ excess @ shrunk)

    @cached_property
    def _fixed_error(self) -> tuple[InfluenceTerm, np.ndarray, np.ndarray]:
        """The units' scores, their bread, and the covariance that their residuals do not show."""
        working = self.working
        marginal = self.marginal
        shrunk = self._posterior.shrunk
        flat = working.cross.reshape(-1, self.equation.size)
        between = flat.T @ ((shrunk - shrunk @ working.own @ shrunk) @ working.cross).reshape(
            flat.shape
        )
        # Residuals are smaller than errors by what the predicted effects have taken up.
        values, vectors = np.linalg.eigh(self.as_fitted.shrunk)
        roots = marginal.loadings @ (vectors * np.sqrt(np.maximum(values, 0))[:, None])
        for at in blocks(len(marginal.x), CHUNK_ROWS):
            taken = np.einsum("jki,ike->eji", self._bends[..., at], roots[marginal.area[at]])
            for slopes in taken * np.sqrt(self._unit_squares[at]):
                scores = self._fixed_scores(slopes, at, shrunk)
                between += scores.T @ scores
        bread = working.bread(shrunk)[0]
        return self._part(self._score_rows(shrunk)), bread, bread @ between @ bread

    @cached_property
    def _sampled_areas(self) -> AreaEffects:
        return AreaEffects(
            self.sample.origin, self.all_params, self.is_used, "sampled areas", self._areas
        )

    def predicted(self, values: np.ndarray, slopes: Matrix) -> Statistic:
        """Give functions of the effects their mean squared error of prediction."""
        posterior = self._posterior
        part, bread, between = self._fixed_error
        fixed, sampled, others = self._split(slopes, posterior.shrunk)
        influence = Influence(replace(part, loadings=fixed, bread=bread))
        own = self.sample.under_model(self.sample.linear(values[0], influence))
        direct = dense(sparse.csr_array(slopes)[:, : self.equation.size])
        by_variance = direct @ posterior.fixed + sampled @ posterior.effects
        source = self._sampled_areas
        extras: dict[Source, ExtraVariance] = {
            source: ModelVariance(sampled, self._area_cov),
            replace(source, part="coefficients"): ModelVariance(fixed, between),
            replace(source, part="variance"): ModelVariance(by_variance),
        }
        if others.nnz:
            unsampled = UnsampledAreaVariance.of(others, self.unsampled, posterior.cov)
            extras[replace(source, part="unsampled areas")] = unsampled
        return own.with_extras(extras)

    def absorbed_variances(self, slopes: Matrix) -> np.ndarray:
        """Return the variance that fitting takes out of sums of residuals with these slopes."""
        fitted = self.as_fitted
        fixed, sampled, _ = self._split(slopes, fitted.shrunk)
        by_areas = quadratic_diagonal(sampled, block_diagonal(fitted.shrunk))
        return quadratic_diagonal(fixed, fitted.bread) + by_areas

    def params(self, *, linearized: bool = False) -> Statistic:
        to_public = self.equation.to_public
        slopes = np.eye(self.equation.size) if to_public is None else to_public
        return self.predicted(np.where(self.inestimable, np.nan, self.public_params)[None], slopes)

    def log_sigma(self) -> Statistic:
        """Return the error of the log of the residual standard deviation."""
        weights = self.marginal.weights
        free = weights.sum() - np.einsum("aef,afe->", self.as_fitted.shrunk, self.working.own)
        squares = np.append(-2 * self._values - 1, 0)[self._slots] / (2 * free)
        part = self._part(sparse.csr_array(squares[:, None]))
        return self.sample.linear(np.zeros(1), Influence(part))
