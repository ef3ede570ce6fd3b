"""A likelihood given as a function ``loglikeobs``, with numerical derivatives.

Most models see the columns only through ``exog @ params``. Each row's log-likelihood then has few
*arguments*: that linear predictor, and the extra parameters. Differences in those take the same
number of evaluations however many columns there are, and the chain rule does the rest.
"""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np

from surveymodels.errors import SurveyError
from surveymodels.fitting.equation import Derivatives, Likelihood
from surveymodels.fitting.solving.solver import Solution
from surveymodels.fitting.user.conditioning import Block, find_blocks
from surveymodels.fitting.user.differences import (
    Function,
    gradient_and_curvature,
    jacobian,
    slope_and_curvature,
    step_sizes,
)
from surveymodels.fitting.user.equation import UserEquation
from surveymodels.fitting.user.smoothness import RowValues, has_kink_at_centre
from surveymodels.linalg.matrices import Matrix
from surveymodels.persistence.later_refusals import refuse_unless_loading

_LOGLIKE_CHANGE = 4e-3  # over one step of a difference, in the row that it moves most
_LARGE_LOGLIKE = 50  # larger terms have more rounding error, so the change grows in proportion
_SMALL_LOGLIKE = 0.1  # if every term is smaller, they are in small units: no density is so even
_BESIDE = 1e-4  # a relative move that is far above rounding error, and changes little else

# Shortening the steps for a sharply curved likelihood.
_STEP_CUT = 4
_LEAST_STEP_SHARE = _STEP_CUT**-5  # second differences over shorter steps are mostly rounding error
_SETTLED = 1e-3  # the share by which the information may change when the steps are cut

_MOST_EXTRA = 8  # parameters; the rows' curvature takes memory in the square of their number
_FEW_PARAMETERS = 6  # up to this many, scores are cheaper by a difference in each parameter
_ONES_TOLERANCE = 1e-9  # the rounding error allowed in a combination of columns that is all ones
# How well derivatives in the arguments must predict a probe, as a share of the largest.
_SLOPE_TOLERANCE = 1e-6
_CURVATURE_TOLERANCE = 1e-4  # looser, as second differences are less exact

_NO_LOSS = 1e-9  # per unit of weight: a long move that costs less has found no maximum
_LONGEST_MOVE = 1e12  # keeps the move finite where the curvature is zero


class _Arguments(NamedTuple):
    """How a row's arguments, the linear predictor and then the extras, depend on the parameters."""

    axes: np.ndarray  # (arguments, parameters): each moves one argument by 1 in every row
    slopes: list[np.ndarray]  # the predictor's, (rows, parameters); an extra's, (1, parameters)


class _ArgumentDerivatives(NamedTuple):
    """The derivatives of each row's log-likelihood in its arguments."""

    gradient: np.ndarray  # (arguments, rows)
    curvature: np.ndarray  # (arguments, arguments, rows): minus the second derivatives
    arguments: _Arguments

    def scores(self) -> np.ndarray:
        """Return each row's gradient in the parameters, (rows, parameters)."""
        predictor_slopes, *extra_slopes = self.arguments.slopes
        of_extras = np.reshape(extra_slopes, (-1, predictor_slopes.shape[1]))
        return self.gradient[0, :, None] * predictor_slopes + self.gradient[1:].T @ of_extras

    def score_total(self, weights: np.ndarray) -> np.ndarray:
        """Return the weighted sum of the scores, (parameters,), without building them."""
        one = np.ones((1, 1))
        by_argument = [
            _weighted_cross(weights * gradient, one, slopes)
            for gradient, slopes in zip(self.gradient, self.arguments.slopes, strict=True)
        ]
        return np.sum(by_argument, axis=0)[0]

    def information(self, weights: np.ndarray) -> np.ndarray:
        """Return ``sum_ijk w_k curvature_ijk slopes_ik slopes_jk'``, (parameters, parameters)."""
        slopes = self.arguments.slopes
        by_pair = [
            _weighted_cross(weights * self.curvature[i, j], slopes[i], slopes[j])
            for i, j in np.ndindex(self.curvature.shape[:2])
        ]
        return np.sum(by_pair, axis=0)


class UserLikelihood(UserEquation, Likelihood):
    """The likelihood of a user's ``loglikeobs``, with whatever derivatives were supplied too.

    See "Numerical derivatives", docs/formulas.md.
    """

    # Looser than for exact derivatives.
    flat_curvature = 1e-8
    tolerance = 1e-19
    _roughness_message = (
        "loglikeobs has kinks or jumps near the estimates, so it has no curvature from which to "
        "get a standard error. Smooth its steps and corners: replace abs(r) by np.hypot(r, h), "
        "max(r, 0) by (r + np.hypot(r, h)) / 2, and r > 0 by scipy.special.expit(r / h), with h "
        "about a fifth of the standard deviation of r."
    )

    def adapt_to_units(
        self, x: np.ndarray, weights: np.ndarray, blocks: Sequence[Block] | None = None
    ) -> None:
        """Learn the unit of the terms, and orthogonalize the columns of extra parameters.

        Unless those ``blocks`` are given, they are sought among the columns of ``x``.

        See "Numerical derivatives", docs/formulas.md.
        """
        for block in blocks or ():
            self._orthogonalize(block)
        # A user's function may raise anything at a start that is not the user's.
        with contextlib.suppress(Exception):
            start = self.start(weights)
            # Beside the start too, since an exact fit leaves only rounding error.
            largest = np.abs([self.terms(start), self.terms(start * (1 + _BESIDE))]).max()
            if 0 < largest < _SMALL_LOGLIKE:
                self.dispersion = largest
            if blocks is None:
                for block in self._blocks_of_extras(start, x):
                    self._orthogonalize(block)

    def _blocks_of_extras(self, params: np.ndarray, x: np.ndarray) -> list[Block]:
        """Find extra parameters that multiply columns of ``x``, as in a model of the variance."""
        extras = np.delete(np.arange(self.n_params), self._columns)
        if len(extras) < 2:
            return []
        steps = self._steps(params, self.terms(params), np.eye(self.n_params)[extras])
        return find_blocks(jacobian(self.terms, params, steps), extras, x)

    def terms(self, params: np.ndarray) -> np.ndarray:
        loglikeobs = cast(Function, self.functions.loglikeobs)
        terms = np.asarray(loglikeobs(self.public(params)), dtype=float)
        if terms.shape != (self.n_rows,):
            raise SurveyError(
                f"loglikeobs must return one unweighted value for each of the {self.n_rows:,} "
                f"rows, not shape {terms.shape}."
            )
        return terms

    def _misfits(self, starts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return -np.array([self.value(start, weights) for start in starts])

    def _row_values(self, params: np.ndarray, weights: np.ndarray) -> RowValues:
        def terms(point: np.ndarray) -> np.ndarray:
            return self.terms(point)[:, None]

        steps_along = partial(self._steps, params, self.terms(params))
        return RowValues(terms, 2, params, weights, steps_along)

    def shorten_steps(self, solution: Solution, weights: np.ndarray) -> bool:
        """Take the longest steps that give the same information as shorter ones do.

        If none do, the cause is a kink at the solution, which is refused, or rounding error.
        """
        directions = cast(np.ndarray, solution.informed_directions)
        information = directions.T @ solution.information @ directions
        share = self._step_share
        while share > _LEAST_STEP_SHARE:
            finer = self._with_step_share(share / _STEP_CUT).sensitivity(solution.params, weights)
            finer = directions.T @ finer @ directions
            scale = np.sqrt(np.abs(finer.diagonal()))
            if (np.abs(information - finer) <= _SETTLED * np.outer(scale, scale)).all():
                is_shorter = share < self._step_share
                self._step_share = share
                self.clear_cache()
                return is_shorter
            information = finer
            share /= _STEP_CUT

        if has_kink_at_centre(self._row_values(solution.params, weights)):
            refuse_unless_loading(self._roughness_message)
        return False

    def whitening(self, reference_whitening: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Scale each parameter by its curvature, as nothing else is known of its units.

        The columns are orthonormal, so they share the largest of theirs.
        """
        curvature = np.abs(np.diag(information))
        curvature[self._columns] = curvature[self._columns].max(initial=0)
        return np.diag(1 / np.sqrt(np.where(curvature > 0, curvature, 1)))

    def unbounded(self, params: np.ndarray, weights: np.ndarray, information: Matrix) -> np.ndarray:
        """Mark the parameters that can move far, one way or the other, at no loss of likelihood.

        Far is the parameter's own size plus one row's standard deviation.
        """
        total_weight = np.abs(weights).sum()
        floor = weights @ self.terms(params) - _NO_LOSS * self.dispersion * total_weight
        curvature = np.abs(np.diag(information)) / total_weight / self.dispersion + 1e-300
        distances = np.abs(params) + np.minimum(1 / np.sqrt(curvature), _LONGEST_MOVE)

        def loses_nothing(move: np.ndarray) -> bool:
            return bool(weights @ self.terms(params + move) > floor)

        moves = np.diag(distances)
        return np.array([loses_nothing(move) or loses_nothing(-move) for move in moves])

    def derivatives(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        terms = self.terms(params)
        if not np.isfinite(terms).all():
            return Derivatives(np.nan, params, np.zeros((self.n_params, self.n_params)))
        score, information = self._score_and_information(params, weights, terms)
        return Derivatives(weights @ terms, score, (information + information.T) / 2)

    def _score_and_information(
        self, params: np.ndarray, weights: np.ndarray, terms: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Take the information by the cheapest route that is open, and any supplied score."""
        supplied = self.supplied_information(params, weights)
        if supplied is not None:
            return weights @ self.scores(params, slice(None)), supplied

        by_argument = self._argument_derivatives(params, terms)
        if self.functions.score_obs is not None:
            if by_argument is None:
                information = self._numerical_sensitivity(params, weights)
            else:
                information = by_argument.information(weights)
            return self.score_totals(params[None], weights[None])[0], information
        if by_argument is not None:
            return by_argument.score_total(weights), by_argument.information(weights)

        def loglike_change(point: np.ndarray) -> np.ndarray:
            # Subtracting before the sum keeps the digits that a large total would lose.
            return weights @ (self.terms(point) - terms)

        steps = self._steps(params, terms)
        score, information = gradient_and_curvature(loglike_change, params, np.zeros(()), steps)
        lengths = np.diag(steps)
        return score / lengths, information / np.outer(lengths, lengths)

    def sensitivity(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.derivatives(params, weights).information

    def all_scores(self, params: np.ndarray) -> np.ndarray:
        if self.functions.score_obs is not None:
            return super().all_scores(params)
        terms = self.terms(params)
        if self.n_params > _FEW_PARAMETERS:
            by_argument = self._argument_derivatives(params, terms)
            if by_argument is not None:
                return by_argument.scores()
        return jacobian(self.terms, params, self._steps(params, terms))

    def score_totals(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self.functions.score_obs is not None:
            return super().score_totals(stack, weights)
        sets = zip(stack, weights, strict=True)
        if self.n_params > _FEW_PARAMETERS:
            return np.array([set_weights @ self.all_scores(params) for params, set_weights in sets])

        # The sets lie close together, so one search for steps serves them all.
        typical = np.median(stack, axis=0)
        steps = self._steps(typical, self.terms(typical))
        return np.array(
            [set_weights @ jacobian(self.terms, params, steps) for params, set_weights in sets]
        )

    def _steps(
        self, params: np.ndarray, terms: np.ndarray, axes: np.ndarray | None = None
    ) -> np.ndarray:
        """Return the steps of the differences, (axes, parameters)."""
        unit = max(self.dispersion, np.abs(terms).max() / _LARGE_LOGLIKE)
        change = _LOGLIKE_CHANGE * unit * self._step_factor * self._step_share
        return step_sizes(self.terms, params, terms, change, axes)

    @cached_property
    def _arguments(self) -> _Arguments | None:
        """The rows' arguments, if they save work and the columns can move all rows alike."""
        x = self._exog @ self.to_public[self._columns, self._columns]
        extra_axes = np.delete(np.eye(self.n_params), self._columns, axis=0)
        saves_work = x.shape[1] > 1 and len(extra_axes) <= _MOST_EXTRA
        if self._is_collinear or not saves_work:
            return None
        # The working columns are orthonormal, so their means regress a column of ones on them.
        ones_on_x = x.mean(axis=0)
        if not np.allclose(x @ ones_on_x, 1, rtol=0, atol=_ONES_TOLERANCE):
            return None

        predictor_axis = np.zeros(self.n_params)
        predictor_axis[self._columns] = ones_on_x
        predictor_slopes = np.zeros((self.n_rows, self.n_params))
        predictor_slopes[:, self._columns] = x
        axes = np.vstack([predictor_axis, extra_axes])
        return _Arguments(axes, [predictor_slopes, *extra_axes[:, None]])

    def _argument_derivatives(
        self, params: np.ndarray, terms: np.ndarray
    ) -> _ArgumentDerivatives | None:
        """Differentiate each row in its arguments; None if it sees the columns in another way."""
        arguments = self._arguments
        if arguments is None:
            return None
        steps = self._steps(params, terms, arguments.axes)
        lengths = np.linalg.norm(steps, axis=1)
        gradient, curvature = gradient_and_curvature(self.terms, params, terms, steps)
        gradient /= lengths[:, None]
        curvature /= np.outer(lengths, lengths)[..., None]
        derivatives = _ArgumentDerivatives(gradient, curvature, arguments)
        return derivatives if self._predicts_probe(derivatives, params, terms, lengths) else None

    def _predicts_probe(
        self,
        derivatives: _ArgumentDerivatives,
        params: np.ndarray,
        terms: np.ndarray,
        lengths: np.ndarray,
    ) -> bool:
        """Tell whether a random move of all the parameters does what the derivatives predict.

        It moves each argument about as far as its own step did, which is ``lengths``.
        """
        axes, slopes = derivatives.arguments
        probe = np.random.default_rng(0).normal(size=self.n_params)
        # Every column moves, though one with a mean of zero has no part in the predictor's axis.
        probe[axes[1:].argmax(axis=1)] *= lengths[1:]
        probe[self._columns] /= np.abs(slopes[0] @ probe).max() / lengths[0]

        moves = np.array(np.broadcast_arrays(*(slope @ probe for slope in slopes)))
        predicted_slope = (derivatives.gradient * moves).sum(axis=0)
        # i, j: arguments, k: rows
        predicted_curvature = np.einsum("ijk,ik,jk->k", derivatives.curvature, moves, moves)

        slope, curvature = slope_and_curvature(self.terms, params, terms, probe)
        has_slope = _is_near(slope, predicted_slope, _SLOPE_TOLERANCE)
        return has_slope and _is_near(curvature, predicted_curvature, _CURVATURE_TOLERANCE)


def _is_near(actual: np.ndarray, predicted: np.ndarray, tolerance: float) -> bool:
    return bool(np.abs(actual - predicted).max() <= tolerance * np.abs(predicted).max())


def _weighted_cross(weights: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``left' diag(weights) right``, where a single row stands for all rows."""
    if len(left) == 1 and len(right) == 1:
        return left.T * (weights.sum() * right[0])
    if len(left) == 1:
        return left.T * (weights @ right)
    if len(right) == 1:
        return _weighted_cross(weights, right, left).T
    return (left.T * weights) @ right
