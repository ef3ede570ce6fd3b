"""Each unit's scores in a fit with area effects, and the linear mixed model that they give."""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surveymodels.design.variance.influence import InfluenceTerm
from surveymodels.fitting.areas.clustering import clustering_effects
from surveymodels.fitting.areas.likelihood import AreaLikelihood, coefficient_information
from surveymodels.fitting.areas.working_model import WorkingModel
from surveymodels.fitting.weighted_equation import WeightedEquation
from surveymodels.linalg.matrices import LazyRows, Matrix, Rows, RowSource, Sparse, dense, indicator


class SplitSlopes(NamedTuple):
    """The slopes of some functions, with a row for each function."""

    fixed: np.ndarray  # in the fixed effects, with the predicted area effects following them
    sampled: Sparse  # in the effects of the sampled areas
    unsampled: Sparse


class UnitScores:
    """Each unit's log-likelihood and derivatives, averaged over its area's posterior.

    Units are in the likelihood's order, which is by area. In the subscripts, ``i`` is a unit, ``a``
    an area, ``j`` and ``k`` are linear predictors, and ``e`` and ``f`` an area's effects.
    See "Area effects", docs/formulas.md.
    """

    def __init__(
        self,
        fixed: WeightedEquation,
        marginal: AreaLikelihood,
        params: np.ndarray,
        scales: np.ndarray,
        directions: np.ndarray,
    ) -> None:
        self.sample = fixed.sample
        self.marginal = marginal
        self.rows = fixed.rows[marginal.order]  # each unit's row of the design
        self._on_counts = not fixed.weighted
        self._scales = scales

        self.fixed, root, _ = marginal.split(params)
        effects = []
        averages = []
        for areas, units, _, posterior, at_nodes in marginal.chunks(params):
            effects.append(posterior.mean @ root.T)
            node_weights = posterior.weights[marginal.area[units] - areas.start]
            averages.append([np.einsum("...ni,in->...i", term, node_weights) for term in at_nodes])
        loglikes, scores, informations = zip(*averages, strict=True)
        self.effects = np.concatenate(effects)  # a, e
        self.loglike = np.concatenate(loglikes, axis=-1)  # i
        self.score = np.concatenate(scores, axis=-1)  # j, i
        self.information = np.concatenate(informations, axis=-1)  # j, k, i
        self.working = self._working_model(directions)

    def _working_model(self, directions: np.ndarray) -> WorkingModel:
        """Return the blocks of Henderson's equations at the fit."""
        marginal = self.marginal
        loadings = marginal.loadings
        expansion = dense(marginal.predictors.expansion)
        information = self.information * marginal.weights
        by_effect = np.einsum("je,jki->eki", loadings, information)

        def area_sums_of_x(factors: np.ndarray) -> np.ndarray:
            return indicator(marginal.area, marginal.n_rows, factors).T @ marginal.x

        cross = np.array([[area_sums_of_x(factors) for factors in row] for row in by_effect])
        cross = cross.transpose(2, 0, 1, 3).reshape(marginal.n_rows, len(by_effect), -1)
        return WorkingModel(
            expansion.T @ coefficient_information(marginal.x, information) @ expansion,
            cross @ expansion,
            np.einsum("eka,kf->aef", marginal.by_area(by_effect), loadings),
            self.effects,
            marginal.by_area(self.score * marginal.weights).T @ loadings,
            directions,
            marginal.weights.sum(),
        )

    @property
    def fixed_count(self) -> int:
        """The number of fixed effects."""
        return self.working.cross_information.shape[-1]

    @cached_property
    def unit_of_row(self) -> np.ndarray:
        """The unit that each row of the design is; -1 if it is not used."""
        units = np.full(len(self.sample), -1)
        units[self.rows] = np.arange(len(self.rows))
        return units

    @cached_property
    def design_effects(self) -> np.ndarray:
        """Each area's factor for the clustering of its sample."""
        marginal = self.marginal
        shifts = (self.effects @ marginal.loadings.T)[marginal.area]
        without_effects = self.score + np.einsum("jki,ik->ji", self.information, shifts)
        residuals = without_effects.T @ marginal.loadings
        freq = self.sample.freq[self.rows]
        psus = self.sample.psus(self.rows)
        copies = self.sample.psu_copies(self.rows)
        unit_weights = marginal.weights / freq
        return clustering_effects(residuals, unit_weights, freq, marginal.area, psus, copies)

    def influence_term(self, basis: RowSource) -> InfluenceTerm:
        """Return influence values from scores that were weighted on the areas' scales."""
        scale = np.append(1 / self._scales[self.marginal.area], 0)[self.unit_of_row]
        return InfluenceTerm(basis, scale=scale, on_counts=self._on_counts)

    def fixed_scores(
        self, score: np.ndarray, units: Rows, conditional_cov: np.ndarray
    ) -> np.ndarray:
        """Return some units' scores for the fixed effects, less what their areas absorb.

        ``score`` is predictors by those units, and ``conditional_cov`` holds each area's ``C``.
        """
        marginal = self.marginal
        area = marginal.area[units]
        direct = np.einsum("ji,ic->ijc", score, marginal.x[units]).reshape(len(area), -1)
        effect_moves = np.einsum("ie,ief->if", score.T @ marginal.loadings, conditional_cov[area])
        absorbed = np.einsum("if,ifp->ip", effect_moves, self.working.cross_information[area])
        return direct @ marginal.predictors.expansion - absorbed

    def fixed_term(self, conditional_cov: np.ndarray) -> InfluenceTerm:
        """Return :meth:`fixed_scores` for every row of the design, computed on request."""

        def take(rows: Rows) -> np.ndarray:
            units = self.unit_of_row[rows]
            return self.fixed_scores(self.score[:, units], units, conditional_cov)

        return self.influence_term(LazyRows((len(self.sample), self.fixed_count), take))

    def split(self, slopes: Matrix, conditional_cov: np.ndarray) -> SplitSlopes:
        """Split slopes whose columns are the fixed effects, and then any areas' effects."""
        count = self.fixed_count
        end = count + self.effects.size
        slopes = sparse.csr_array(slopes)
        if slopes.shape[1] == count:
            no_slopes = sparse.csr_array((slopes.shape[0], self.effects.size))
            slopes = sparse.hstack([slopes, no_slopes], "csr")
        sampled = slopes[:, count:end]
        following = sampled @ (conditional_cov @ self.working.cross_information).reshape(-1, count)
        return SplitSlopes(dense(slopes[:, :count]) - following, sampled, slopes[:, end:])
