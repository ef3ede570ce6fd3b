"""The mean squared error of predicting a function of the fixed and the area effects."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.design.variance.extra_variance import ExtraVariance, ModelVariance
from surveymodels.design.variance.influence import CHUNK_ROWS, Influence, InfluenceTerm
from surveymodels.design.variance.sources import AreaEffects, Source
from surveymodels.design.variance.statistic import Statistic
from surveymodels.fitting.areas.area_errors import AreaErrors
from surveymodels.fitting.areas.scenarios import Scenarios
from surveymodels.fitting.areas.scores import UnitScores
from surveymodels.fitting.areas.unsampled import UnsampledAreaVariance
from surveymodels.fitting.areas.working_model import CovariancePosterior, Henderson
from surveymodels.linalg.matrices import Matrix, block_diagonal, blocks, dense


class PredictionVariance:
    """The parts of that error, each worked out once for a fit.

    See "Area effects", docs/formulas.md. Subscripts are as in :class:`UnitScores`.
    """

    def __init__(self, scores: UnitScores, as_fitted: Henderson, source: AreaEffects) -> None:
        self._scores = scores
        self._as_fitted = as_fitted
        self._source = source

    def statistic(self, values: np.ndarray, slopes: Matrix, unsampled: pd.Index) -> Statistic:
        """Give predictions their error; the last slopes are in the ``unsampled`` areas' effects."""
        scores = self._scores
        posterior = self._posterior
        split = scores.split(slopes, posterior.conditional_cov)
        term = replace(self._fixed_term, loadings=split.fixed, bread=self._bread)
        by_design = scores.sample.with_model_variance(scores.sample.linear(values, Influence(term)))

        in_fixed = dense(sparse.csr_array(slopes)[:, : scores.fixed_count])
        by_covariance = in_fixed @ posterior.fixed_moves + split.sampled @ posterior.effect_moves
        source = self._source
        extras: dict[Source, ExtraVariance] = {
            source: ModelVariance(split.sampled, self._sampled_area_cov),
            replace(source, part="coefficients"): ModelVariance(
                split.fixed, self._unseen_fixed_cov
            ),
            replace(source, part="variance"): ModelVariance(by_covariance),
        }
        if split.unsampled.nnz:
            variance = UnsampledAreaVariance.of(split.unsampled, unsampled, posterior.cov)
            extras[replace(source, part="unsampled areas")] = variance
        return by_design.with_extras(extras)

    def area_errors(self, slopes: Matrix) -> AreaErrors:
        """Return the areas' parts of that error in each scenario of their covariance.

        The slopes are in the fixed effects, then in the sampled and the unsampled areas' effects.
        """
        scenarios = self._scenarios
        posterior = self._posterior
        fitted = self._as_fitted
        slopes = sparse.csr_array(slopes)
        estimated = scenarios.moves.shape[1]
        unsampled_count = (slopes.shape[1] - estimated) // len(fitted.cov)

        def by_area(sampled: np.ndarray, unsampled: np.ndarray) -> np.ndarray:
            repeated = unsampled[..., None, :, :].repeat(unsampled_count, axis=-3)
            return np.concatenate([sampled, repeated], axis=-3)

        as_fitted = by_area(fitted.conditional_cov, fitted.cov)
        in_scenarios = by_area(self._error_cov(scenarios.conditional_cov), scenarios.cov)
        return AreaErrors.of(
            slopes[:, :estimated] @ scenarios.moves.T,
            slopes[:, :estimated] @ scenarios.working_moves.T,
            slopes[:, self._scores.fixed_count :],
            by_area(self._error_cov(posterior.conditional_cov), posterior.cov),
            np.r_[as_fitted[None], in_scenarios],
        )

    @cached_property
    def _scenarios(self) -> Scenarios:
        scores = self._scores
        return Scenarios.of(
            scores.marginal, scores.fixed, scores.working, self._as_fitted, self._posterior
        )

    @cached_property
    def _posterior(self) -> CovariancePosterior:
        return CovariancePosterior.of(self._scores.working, self._as_fitted.cov)

    @cached_property
    def _fixed_term(self) -> InfluenceTerm:
        return self._scores.fixed_term(self._posterior.conditional_cov)

    @cached_property
    def _bread(self) -> np.ndarray:
        return self._scores.working.bread(self._posterior.conditional_cov)[0]

    @cached_property
    def _squared_weights(self) -> np.ndarray:
        """Each row's sum of its units' squared weights."""
        scores = self._scores
        return scores.marginal.weights**2 / scores.sample.freq[scores.rows]

    @cached_property
    def _sampled_area_cov(self) -> Matrix:
        return block_diagonal(self._error_cov(self._posterior.conditional_cov))

    def _error_cov(self, conditional_cov: np.ndarray) -> np.ndarray:
        """``C + C (V - H) C``, with V the variance that the weights and clusters give the score."""
        scores = self._scores
        loadings = scores.marginal.loadings
        by_predictor = scores.marginal.by_area(scores.information * self._squared_weights)
        unclustered = np.einsum("je,jka,kf->aef", loadings, by_predictor, loadings)
        excess = (
            unclustered * scores.design_effects[:, None, None] - scores.working.area_information
        )
        return conditional_cov + conditional_cov @ excess @ conditional_cov

    @cached_property
    def _unseen_fixed_cov(self) -> np.ndarray:
        """The covariance of the fixed effects that the units' residuals do not show."""
        scores = self._scores
        working = scores.working
        marginal = scores.marginal
        conditional_cov = self._posterior.conditional_cov

        # The variation between areas.
        cross = working.cross_information.reshape(-1, scores.fixed_count)
        weighted_cross = (
            conditional_cov - conditional_cov @ working.area_information @ conditional_cov
        ) @ working.cross_information
        meat = cross.T @ weighted_cross.reshape(cross.shape)

        # Residuals are smaller than errors by what the predicted effects have taken up.
        values, vectors = np.linalg.eigh(self._as_fitted.conditional_cov)
        roots = marginal.loadings @ (vectors * np.sqrt(np.maximum(values, 0))[:, None])
        for units in blocks(len(marginal.x), CHUNK_ROWS):
            information = scores.information[..., units]
            taken_up = np.einsum("jki,ike->eji", information, roots[marginal.area[units]])
            for score in taken_up * np.sqrt(self._squared_weights[units]):
                fixed_scores = scores.fixed_scores(score, units, conditional_cov)
                meat += fixed_scores.T @ fixed_scores
        return self._bread @ meat @ self._bread
