"""A fit with area effects, whose functions get a mean squared error of prediction."""

from __future__ import annotations

import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.sources import AreaEffects
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import NotInModelError
from surveymodels.fitting.areas.area_errors import AreaErrors
from surveymodels.fitting.areas.likelihood import AreaLikelihood
from surveymodels.fitting.areas.prediction_variance import PredictionVariance
from surveymodels.fitting.areas.scores import UnitScores
from surveymodels.fitting.equation import Likelihood
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_values import by_group
from surveymodels.fitting.solving.solver import Solution
from surveymodels.fitting.weighted_equation import WeightedEquation
from surveymodels.linalg.matrices import Matrix, block_diagonal, diagonal
from surveymodels.linalg.products import quadratic_diagonal

# A standard deviation under this share of one unit's is the solver's way of reaching zero.
_ON_BOUNDARY = 1e-6


class AreaFit(Fit):
    """``solution`` has the fixed effects, and ``all_params`` the variance parameters too.

    Slopes are in the fixed effects, then each sampled area's effects, then the ``unsampled``
    areas', and last those of one area that has no name.
    """

    def __init__(
        self,
        fixed: WeightedEquation,
        solution: Solution,
        marginal: AreaLikelihood,
        all_params: np.ndarray,
        scales: np.ndarray,
        areas: pd.Index,
    ) -> None:
        super().__init__(fixed, solution)
        self.marginal = marginal
        self.all_params = all_params
        self.unsampled: pd.Index = pd.Index([])
        self._scores = UnitScores(fixed, marginal, all_params, scales, solution.informed_directions)
        self.effects = self._scores.effects  # areas by effects

        working = self._scores.working
        _, root, self.dispersion = marginal.split(all_params)
        unit_sd = np.sqrt(working.units / working.area_information.sum(axis=0).diagonal())
        root = np.where(np.abs(root) < _ON_BOUNDARY * unit_sd[:, None], 0, root)
        self.cov = root @ root.T  # of an area's effects
        self._as_fitted = working.predict(self.cov)

        source = AreaEffects(self.sample.origin, all_params, self.is_used, "sampled areas", areas)
        self._prediction_variance = PredictionVariance(self._scores, self._as_fitted, source)

    @property
    def stored_params(self) -> np.ndarray:
        return np.r_[self.public_params, self.all_params[self.equation.n_params :]]

    @property
    def likelihood(self) -> Likelihood:
        raise NotInModelError(
            "This is not available with an area effect. Use wald_test() to compare models."
        )

    @property
    def design_effects(self) -> np.ndarray:
        """Each area's factor for the clustering of its sample."""
        return self._scores.design_effects

    def with_unsampled(self, areas: pd.Index) -> Self:
        """Return the fit for slopes that have columns for these other areas."""
        wider = copy.copy(self)
        wider.stack = self.stack  # worked out on the original, so that each copy need not
        wider.unsampled = areas
        return wider

    @cached_property
    def _fixed_term(self) -> InfluenceTerm:
        return self._scores.fixed_term(self._as_fitted.conditional_cov)

    @cached_property
    def _effect_scores(self) -> Matrix:
        """Each design row's scores, in the columns of its area's effects."""
        marginal = self.marginal
        by_effect = self._scores.score.T @ marginal.loadings
        order = np.argsort(marginal.order)
        shape = len(self.sample), self.effects.size
        return by_group(by_effect[order], self.rows, marginal.area[order], shape)

    def influence(self, slopes: Matrix) -> Influence:
        """Return the influence under the design alone, at the fitted covariance of the effects."""
        conditional_cov = self._as_fitted.conditional_cov
        split = self._scores.split(slopes, conditional_cov)
        through_effects = self._effect_scores @ (split.sampled @ block_diagonal(conditional_cov)).T
        return Influence(
            replace(self._fixed_term, loadings=split.fixed @ self._as_fitted.bread),
            replace(self._fixed_term, basis=sparse.csr_array(through_effects)),
        )

    @cached_property
    def stack(self) -> np.ndarray:
        """The fixed and area effects, with one Newton step for each replicate."""
        params = np.r_[self.solution.params, self.effects.ravel()]
        if self.sample.stack.n_sets == 1:
            return params[None]
        return self.sample.linear(params, self.influence(diagonal(np.ones(len(params))))).values

    def statistic(self, values: np.ndarray, slopes: Matrix) -> Statistic:
        """Give functions of the effects their mean squared error of prediction."""
        return self._prediction_variance.statistic(values[0], slopes, self.unsampled)

    def prediction(self, values: np.ndarray, slopes: Matrix) -> Statistic:
        """Return :meth:`statistic`, whose error is under the model already."""
        return self.statistic(values, slopes)

    def area_errors(self, slopes: Matrix) -> AreaErrors:
        """Return the effects' errors in predictions, for their predictive distribution."""
        return self._prediction_variance.area_errors(slopes)

    def absorbed_variances(self, slopes: Matrix) -> np.ndarray:
        """Return the variance that fitting takes out of sums of residuals with these slopes."""
        conditional_cov = self._as_fitted.conditional_cov
        split = self._scores.split(slopes, conditional_cov)
        by_areas = quadratic_diagonal(split.sampled, block_diagonal(conditional_cov))
        return quadratic_diagonal(split.fixed, self._as_fitted.bread) + by_areas

    def params(self, *, linearized: bool = False) -> Statistic:
        """Return the fixed effects, which are never refitted in replicates."""
        to_public = self.equation.to_public
        slopes = np.eye(self.equation.n_params) if to_public is None else to_public
        return self.statistic(np.where(self.inestimable, np.nan, self.public_params)[None], slopes)

    def log_sigma(self) -> Statistic:
        """Return the error of the log of the residual standard deviation."""
        scores = self._scores
        df_of_effects = np.einsum(
            "aef,afe->", self._as_fitted.conditional_cov, scores.working.area_information
        )
        residual_df = self.marginal.weights.sum() - df_of_effects
        excess_squares = np.append(-2 * scores.loglike - 1, 0)[scores.unit_of_row]
        basis = sparse.csr_array((excess_squares / (2 * residual_df))[:, None])
        return self.sample.linear(np.zeros(1), Influence(scores.influence_term(basis)))
