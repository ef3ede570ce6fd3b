"""Estimated parameters as a statistic of the design: refitted in replicates, or linearized."""

from __future__ import annotations

from functools import cached_property, partial
from typing import cast

import numpy as np
from scipy import sparse

from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic
from surveymodels.design.weights.stack import SETS_AT_ONCE
from surveymodels.errors import ConvergenceWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.fitting.equation import Likelihood
from surveymodels.fitting.lone_psus import LoneDirections
from surveymodels.fitting.solving.refit import Refits, refit
from surveymodels.fitting.solving.solver import Solution
from surveymodels.fitting.weighted_equation import WeightedEquation
from surveymodels.linalg.matrices import (
    LazyRows,
    Matrix,
    RepeatedRows,
    SparseSquare,
    blocks,
    diagonal,
)


class Fit:
    """A ``Solution``, which knows one set of weights, tied to the design that gives its variance.

    It offers what the variance engine needs of any function of the parameters: their values under
    each set of weights (``stack``), and each row's ``influence``.
    """

    def __init__(self, weighted_equation: WeightedEquation, solution: Solution) -> None:
        self.weighted_equation = weighted_equation
        self.solution = solution
        self.sample = weighted_equation.sample
        self.rows = weighted_equation.rows
        self.equation = weighted_equation.equation
        self.inestimable = solution.inestimable(self.equation.to_public)
        self._score_map = self.equation.score_map(solution.params)
        self._breads: dict[int, Matrix] = {}

    @cached_property
    def is_used(self) -> np.ndarray:
        """The rows of the fit, as a mask over the design's."""
        is_used = np.zeros(len(self.sample), dtype=bool)
        is_used[self.rows] = True
        return is_used

    def in_design_rows(self, codes: np.ndarray) -> np.ndarray:
        """Return a code for each row of the design, given those of the fit's; -1 for the rest."""
        placed = np.full(len(self.sample), -1)
        placed[self.rows] = codes
        return placed

    @property
    def public_params(self) -> np.ndarray:
        """The parameters as the user sees them, not as the solver works with them."""
        return self.equation.public(self.solution.params)

    @property
    def stored_params(self) -> np.ndarray:
        """What a stored fit is rebuilt from."""
        return self.public_params

    @property
    def likelihood(self) -> Likelihood:
        """The equation, for a test that needs it to be a likelihood."""
        if not isinstance(self.equation, Likelihood):
            raise SurveyError(
                "This needs a likelihood, and the model has only an estimating equation. "
                "Use wald_test() to compare models."
            )
        return self.equation

    @cached_property
    def _refits(self) -> Refits:
        """The solution in each replicate, with a warning if some did not converge."""
        weights = self.weighted_equation.replicate_weights
        refits = refit(self.equation, weights, self.solution, self.weighted_equation.reference)
        failed = np.flatnonzero(np.isnan(refits.params).any(axis=1)) + 1
        if failed.size:
            warn(
                f"The fit did not converge in replicates {listing(failed)}, which are left out of "
                "every variance. Simplify the model, or use linearized_cov().",
                ConvergenceWarning,
            )
        return refits

    @cached_property
    def stack(self) -> np.ndarray:
        """The working parameters: a row for the full sample, and one for each replicate."""
        return np.vstack([self.solution.params, self._refits.params])

    @cached_property
    def scores(self) -> InfluenceTerm:
        """Each design row's score, computed on request; zero for a row that is not used."""
        equation = self.equation
        width = equation.n_params if self._score_map is None else self._score_map.shape[0]
        scores = LazyRows((equation.n_rows, width), partial(equation.scores, self.solution.params))
        patterns = self.weighted_equation.patterns
        on_counts = not self.weighted_equation.weighted
        if len(self.rows) == len(self.sample):
            basis = scores if patterns is None else RepeatedRows(scores, patterns)
            return InfluenceTerm(basis, on_counts=on_counts)

        equation_rows = np.zeros(len(self.sample), dtype=np.intp)
        equation_rows[self.rows] = np.arange(len(self.rows)) if patterns is None else patterns
        basis = RepeatedRows(scores, equation_rows)
        return InfluenceTerm(basis, scale=self.is_used.astype(float), on_counts=on_counts)

    def influence(self, slopes: Matrix) -> Influence:
        """Return ``slopes H^-1 s_k``: each row's influence on some functions of the parameters.

        ``slopes`` is functions by working parameters, or by the columns of the scores.
        See "Models", docs/formulas.md.
        """
        width = slopes.shape[1]
        if width not in self._breads:
            self._breads[width] = self._bread(width)
        scores = self.scores
        return Influence(
            InfluenceTerm(scores.basis, slopes, self._breads[width], scores.scale, scores.on_counts)
        )

    def _bread(self, width: int) -> Matrix:
        """Return the inverse information, from the scores' columns to ``width`` slopes."""
        bread = self.solution.bread
        score_map = self._score_map
        if isinstance(bread, SparseSquare):
            return bread.mapped(score_map)
        if score_map is not None:
            bread = score_map @ bread
        return bread if width == bread.shape[1] else (score_map @ bread.T).T

    @cached_property
    def lone_directions(self) -> LoneDirections:
        """The combinations of the parameters that rest on one PSU."""
        return LoneDirections(self.weighted_equation, self.solution)

    def rests_on_one_psu(self, statistic: Statistic) -> np.ndarray:
        """Mark the entries of a statistic whose error is too small through those combinations."""
        if not self.lone_directions:  # a replicate design then needs no influence values
            return np.zeros(statistic.size, dtype=bool)
        return self.lone_directions.affect(self._slopes_of(statistic))

    def is_at_a_limit(self, statistic: Statistic) -> np.ndarray:
        """Mark the entries of a statistic that an inestimable parameter is still moving."""
        if not self.inestimable.any():
            return np.zeros(statistic.size, dtype=bool)
        return self.solution.inestimable(self._slopes_of(statistic))

    def _slopes_of(self, statistic: Statistic) -> Matrix:
        """Return the slopes, entries by working parameters, that :meth:`influence` was given."""
        n_params = self.equation.n_params
        slopes = sparse.csr_array((statistic.size, n_params))
        for term in statistic.influence().terms:
            if not any(term.bread is bread for bread in self._breads.values()):
                continue  # it is not through the parameters
            loadings = cast(Matrix, term.loadings)
            is_by_score = loadings.shape[1] != n_params
            slopes = slopes + (loadings @ self._score_map if is_by_score else loadings)
        return slopes

    def statistic(self, values: np.ndarray, slopes: Matrix) -> Statistic:
        """Return functions of the parameters alone, given their values in each row of ``stack``."""
        return Statistic(values, lambda: self.influence(slopes))

    def prediction(self, values: np.ndarray, slopes: Matrix) -> Statistic:
        """Return :meth:`statistic` with its error under the model, which no fpc reduces."""
        return self.sample.with_model_variance(self.statistic(values, slopes))

    def combinations(self, matrix: np.ndarray) -> Statistic:
        """Return linear combinations of the working parameters."""
        return self.statistic(self.stack @ matrix.T, matrix)

    def params(self, *, linearized: bool = False) -> Statistic:
        """Return the public parameters: refitted, or one Newton step from the full sample's."""
        if linearized:
            values = self.equation.public(self._one_step_stack())
        else:
            values = self.equation.public(self.stack).copy()
            values[1:][self._refits.inestimable] = np.nan
        values[:, self.inestimable] = np.nan
        return self.statistic(values, self.public_slopes)

    @property
    def public_slopes(self) -> Matrix:
        """The slopes of the public parameters in the working ones."""
        to_public = self.equation.to_public
        return diagonal(np.ones(len(self.inestimable))) if to_public is None else to_public

    def _one_step_stack(self) -> np.ndarray:
        """Return ``stack`` with one Newton step in place of each refit."""
        replicate_weights = self.weighted_equation.replicate_weights
        replicates = replicate_weights.shape[0]
        params = self.solution.params[None]
        stack = np.repeat(params, 1 + replicates, axis=0)
        if not replicates:
            return stack
        full_score = self.equation.score_totals(params, self.weighted_equation.weights[None])
        for batch in blocks(replicates, SETS_AT_ONCE):
            scores = self.equation.score_totals(stack[1:][batch], replicate_weights[batch])
            stack[1:][batch] += (scores - full_score) @ self.solution.bread
        return stack
