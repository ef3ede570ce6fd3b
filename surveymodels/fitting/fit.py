"""An equation solved under a design's weights, and the influence of each row on the solution."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic
from surveymodels.design.weights.stack import SETS_AT_ONCE
from surveymodels.errors import ConvergenceWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.fitting.equation import EstimatingEquation, Likelihood
from surveymodels.fitting.solving.refit import Refits, refit
from surveymodels.fitting.solving.roots import find_root
from surveymodels.fitting.solving.solver import Reference, Solution, maximize
from surveymodels.linalg.matrices import (
    LazyRows,
    Matrix,
    RepeatedRows,
    Rows,
    RowSource,
    SparseSquare,
    blocks,
    diagonal,
    group_totals,
    indicator,
)
from surveymodels.typing import Label

_PILOT_ROWS = 20_000
_FEW_TOTALS = 2**23  # of replicates by patterns, up to which all are found at once


class _Pilot(NamedTuple):
    reference: Reference
    params: np.ndarray | None  # if it has a clear maximum


@dataclass(frozen=True)
class Problem:
    """An equation over the design's ``rows``, which ``slots`` may pool into distinct patterns."""

    sample: Sample
    rows: np.ndarray
    equation: EstimatingEquation
    slots: np.ndarray | None
    weighted: bool
    names: Sequence[Label]
    allows_aliasing: bool = False

    def pooled(self, stack: np.ndarray) -> np.ndarray:
        """Turn rows of weights for the design into weights for the equation's rows."""
        used = stack if len(self.rows) == len(self.sample) else stack.take(self.rows, axis=1)
        return used if self.slots is None else group_totals(used, self.slots, self.equation.length)

    @property
    def full(self) -> np.ndarray:
        """The full sample's weight of each row of the design."""
        return self.sample.weights if self.weighted else self.sample.freq

    @cached_property
    def weights(self) -> np.ndarray:
        return self.pooled(self.full[None])[0]

    @property
    def replicates(self) -> RowSource:
        """The weights of the equation's rows in each replicate, a few replicates at a time."""
        stack = self.sample.stack
        length = self.equation.length
        if self.slots is not None and stack.sets > 1 and stack.sets * length < _FEW_TOTALS:
            slots = np.full(len(self.sample), -1)
            slots[self.rows] = self.slots
            return stack.totals(indicator(slots, length), on_counts=not self.weighted)[1:]

        def take(sets: Rows) -> np.ndarray:
            first, last, _ = cast(slice, sets).indices(stack.sets - 1)
            return self.pooled(stack.block(slice(first + 1, last + 1), on_counts=not self.weighted))

        return LazyRows((stack.sets - 1, length), take)

    @cached_property
    def _pilot(self) -> _Pilot | None:
        """The fit to a thinned copy of a large problem, if it has every column."""
        if not isinstance(self.equation, Likelihood) or self.equation.length < 4 * _PILOT_ROWS:
            return None
        rows = np.random.default_rng(0).choice(self.equation.length, _PILOT_ROWS, replace=False)
        part = self.equation.take(np.sort(rows))
        weights = self.weights[np.sort(rows)]
        if part is None or not weights.any():
            return None
        information = part.reference(weights) / np.abs(weights).sum()
        if sparse.issparse(information) or not np.isfinite(information).all():
            return None
        reference = Reference.of(information)
        if reference.null.size:
            return None
        with contextlib.suppress(FloatingPointError):
            found = maximize(part, weights, part.start(weights), reference, 10, 1e-7, 1e-3)
            if found.converged and not found.flat.size:
                return _Pilot(reference, found.params)
        return _Pilot(reference, None)

    @cached_property
    def reference(self) -> Reference:
        if self._pilot is not None:
            return self._pilot.reference
        information = self.equation.reference(self.weights) / np.abs(self.weights).sum()
        if not np.isfinite(information.sum()):
            raise SurveyError("The model has no finite likelihood here. Check the family and link.")
        reference = Reference.of(information)
        if reference.null.size and not self.allows_aliasing:
            size = np.sqrt(np.abs(information.diagonal()))
            shares = np.abs(reference.null * np.where(size > 0, size, 1)[:, None]).max(axis=1)
            names = [name for name, share in zip(self.names, shares, strict=True) if share > 1e-5]
            raise SurveyError(
                f"The columns {listing(names, 10)} are collinear or empty in the rows used. Drop a "
                "term, merge levels, or center() a variable that lies far from zero."
            )
        return reference

    def solve(self, start: np.ndarray | None, maxiter: int, tol: float | None = None) -> Solution:
        """``tol`` is the length of step, in the units of one row's influence, that ends it."""
        equation = self.equation
        reference = self.reference
        try:
            if not isinstance(equation, Likelihood):
                start = equation.start(self.weights) if start is None else start
                return find_root(equation, self.weights, start, maxiter, tol)
            # With many rows, 1e-18 is still under a millionth of a standard error.
            least, last_step = (1e-18, 1e-11) if equation.has_many_rows else (0, 0)
            tolerance = max(equation.tolerance, least, (tol or 0) ** 2)
            rules = reference, maxiter, tolerance, last_step
            near = self._pilot.params if self._pilot and start is None and maxiter else None
            if near is not None:
                with contextlib.suppress(FloatingPointError):  # in a row that the pilot lacked
                    return maximize(equation, self.weights, near, *rules)
            start = equation.start(self.weights) if start is None else start
            return maximize(equation, self.weights, start, *rules)
        except FloatingPointError:
            what = "likelihood" if isinstance(equation, Likelihood) else "score"
            raise SurveyError(
                f"The {what} is not finite at the starting values. Pass start_params= to fit()."
            ) from None


class Fit:
    """A solution, with its refits and its influence values."""

    def __init__(self, problem: Problem, solution: Solution) -> None:
        self.problem = problem
        self.solution = solution
        self.sample = problem.sample
        self.rows = problem.rows
        self.equation = problem.equation
        self.inestimable = solution.inestimable(self.equation.to_public)
        self._score_map = self.equation.score_map(solution.params)
        self._breads: dict[int, Matrix] = {}

    has_area_effects = False

    @cached_property
    def is_used(self) -> np.ndarray:
        """The rows of the fit, as a mask over the design's."""
        is_used = np.zeros(len(self.sample), dtype=bool)
        is_used[self.rows] = True
        return is_used

    @property
    def public_params(self) -> np.ndarray:
        return self.equation.public(self.solution.params)

    @property
    def stored_params(self) -> np.ndarray:
        """What a stored fit is rebuilt from."""
        return self.public_params

    @property
    def likelihood(self) -> Likelihood:
        if not isinstance(self.equation, Likelihood):
            raise SurveyError(
                "This needs a likelihood, and the model has only an estimating equation. "
                "Use wald_test() to compare models."
            )
        return self.equation

    @cached_property
    def _refits(self) -> Refits:
        problem = self.problem
        refits = refit(self.equation, problem.replicates, self.solution, problem.reference)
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
        """The working parameters in the full sample and in each replicate."""
        return np.vstack([self.solution.params, self._refits.params])

    @cached_property
    def scores(self) -> InfluenceTerm:
        """Each design row's score, computed on request; zero for a row that is not used."""
        equation = self.equation
        params = self.solution.params
        pooled = self.problem.slots
        slots = pooled
        scale = None
        if len(self.rows) < len(self.sample):
            slots = np.zeros(len(self.sample), dtype=np.intp)
            scale = np.zeros(len(self.sample))
            slots[self.rows] = np.arange(len(self.rows)) if pooled is None else pooled
            scale[self.rows] = 1
        width = equation.size if self._score_map is None else self._score_map.shape[0]
        own = LazyRows((equation.length, width), partial(equation.scores, params))
        basis = own if slots is None else RepeatedRows(own, slots)
        return InfluenceTerm(basis, scale=scale, on_counts=not self.problem.weighted)

    def influence(self, slopes: Matrix) -> Influence:
        """Slopes are in the working parameters, or in the columns of the scores."""
        width = slopes.shape[1]
        score_map = self._score_map
        if width not in self._breads:
            bread = self.solution.bread
            if isinstance(bread, SparseSquare):
                self._breads[width] = bread.mapped(score_map)
            else:
                bread = bread if score_map is None else score_map @ bread
                self._breads[width] = bread if width == bread.shape[1] else (score_map @ bread.T).T
        scores = self.scores
        return Influence(
            InfluenceTerm(scores.basis, slopes, self._breads[width], scores.scale, scores.on_counts)
        )

    def predicted(self, values: np.ndarray, slopes: Matrix) -> Statistic:
        return Statistic(values, lambda: self.influence(slopes))

    def combinations(self, matrix: np.ndarray) -> Statistic:
        """Return linear combinations of the working parameters."""
        return self.predicted(self.stack @ matrix.T, matrix)

    def params(self, *, linearized: bool = False) -> Statistic:
        """Return the public parameters: refitted, or one Newton step from the full sample's."""
        to_public = self.equation.to_public
        solution = self.solution
        if linearized:
            replicates = self.problem.replicates
            at = solution.params[None]
            stack = np.repeat(at, 1 + replicates.shape[0], axis=0)
            if len(stack) > 1:
                full = self.equation.score_totals(at, self.problem.weights[None])
                for sets in blocks(replicates.shape[0], SETS_AT_ONCE):
                    totals = self.equation.score_totals(stack[1:][sets], replicates[sets])
                    stack[1:][sets] += (totals - full) @ solution.bread
            values = self.equation.public(stack)
        else:
            values = self.equation.public(self.stack).copy()
            values[1:][self._refits.inestimable] = np.nan
        values[:, self.inestimable] = np.nan
        slopes = diagonal(np.ones(len(self.inestimable))) if to_public is None else to_public
        return Statistic(values, lambda: self.influence(slopes))
