"""An estimating equation given as a function ``score_obs``, with numerical slopes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import NamedTuple, Self, cast

import numpy as np

from surveymodels.errors import DataWarning, SurveyError, VarianceWarning, warn
from surveymodels.fitting.solving.numerical import NumericalEquation
from surveymodels.fitting.user.conditioning import Block, triangle_of
from surveymodels.fitting.user.differences import Function, jacobian, step_sizes
from surveymodels.fitting.user.smoothness import Roughness, RowValues, roughness
from surveymodels.linalg.inverses import least_squares
from surveymodels.linalg.matrices import Rows
from surveymodels.persistence.later_refusals import refuse_unless_loading

_MOST_STARTS = 3  # each that fails costs a whole search
_SCORE_CHANGE = 1e-4  # of a score over one step of a difference, as a share of its largest value

# Checking a user's derivatives. Each tolerance is a share of the largest numerical derivative,
# between the error of differences and that of a wrong formula.
_SCORE_TOLERANCE = 1e-5
_HESSIAN_TOLERANCE = 1e-3  # looser, as second differences are less exact
_CHECK_DISTANCE = 0.02  # from the start, relative to a parameter's size if that is over 1
_SHORT_STEP = 1 / 64  # as a share of the usual: a second opinion, for a sharply curved function


@dataclass(frozen=True)
class UserFunctions:
    """A model's own functions of the public parameters."""

    loglikeobs: Function | None = None  # returns (rows,)
    score_obs: Function | None = None  # returns (rows, parameters)
    hessian: Function | None = None  # returns (parameters, parameters)
    weights: np.ndarray | None = None  # those that are built into ``hessian``


class _CachedScores(NamedTuple):
    """All rows' scores at the parameters with these bytes."""

    key: bytes
    scores: np.ndarray


class _RankedStarts(NamedTuple):
    """The best starts under these weights, which take many evaluations to find."""

    weights: np.ndarray
    public: np.ndarray  # (starts, parameters)


class UserEquation(NumericalEquation):
    """The equation of a user's ``score_obs``.

    ``columns`` are the parameters that multiply ``exog``, and any others are *extra*. The working
    parameters multiply orthogonalized columns, along which differences stay accurate when the raw
    ones are correlated. ``guess`` is public starting values, which are tried among others.

    See "Numerical derivatives", docs/formulas.md.
    """

    to_public: np.ndarray
    _step_share = 1.0  # of the usual length of the differences' steps
    _roughness_message = (
        "score_obs jumps as the parameters change, so it has no slope from which to get a standard "
        "error. Smooth its steps: replace r > 0 by scipy.special.expit(r / h), with h about a "
        "fifth of the standard deviation of r."
    )

    def __init__(
        self,
        functions: UserFunctions,
        size: int,
        exog: np.ndarray,
        columns: slice,
        endog: np.ndarray,
        guess: np.ndarray | None = None,
    ) -> None:
        self.functions = functions
        self._exog = exog
        self._endog = endog
        self._guess = guess
        self._columns = columns
        self._cached: _CachedScores | None = None
        self._ranked_starts: _RankedStarts | None = None
        self.n_params = size
        self.n_rows = len(exog)

        self.to_public = np.eye(size)
        self._step_factor = 1.0
        self._is_collinear = not self._orthogonalize(Block(np.arange(size)[columns], exog))

    def _orthogonalize(self, block: Block) -> bool:
        """Give a block working parameters of orthonormal columns; tell whether it has full rank."""
        triangle = triangle_of(block.matrix)
        if triangle is None:
            return False
        self.to_public[np.ix_(block.positions, block.positions)] = np.linalg.inv(triangle)
        # The model's own exog @ params still cancels digits. Rounding error falls with the
        # square of the step and truncation error grows with its fourth power.
        cancellation = (np.linalg.norm(triangle, axis=0) / triangle.diagonal()).max(initial=1)
        self._step_factor = max(self._step_factor, cancellation ** (1 / 6))
        return True

    def with_functions(self, functions: UserFunctions) -> Self:
        """Return the same equation, computed by other functions."""
        changed = copy.copy(self)
        changed.functions = functions
        changed.clear_cache()
        return changed

    def _with_step_share(self, share: float) -> Self:
        """Return the same equation, with this share of the usual steps in its differences."""
        changed = self.with_functions(self.functions)
        changed._step_share = share  # noqa: SLF001
        return changed

    def within(self, is_kept: np.ndarray) -> Self:
        def masked(function: Function | None) -> Function | None:
            if function is None:
                return None
            return lambda params: np.where(is_kept, np.transpose(function(params)), 0).T

        functions = self.functions
        return self.with_functions(
            UserFunctions(masked(functions.loglikeobs), masked(functions.score_obs))
        )

    def clear_cache(self) -> None:
        self._cached = None

    def _candidate_starts(self) -> Iterator[np.ndarray]:
        """Yield working parameters that suit most models of a mean, a log mean, or a scale.

        The coefficients regress zero, y or its logarithm on the columns. Extra parameters all
        get one value: a small number, or the residuals' spread on one of its usual scales.
        """
        if self._guess is not None:
            yield self.working(self._guess)

        y = self._endog
        targets = [0 * y, y]
        if y.min() >= 0:
            # The addition admits zeros: half a count, or less in smaller units.
            targets.append(np.log(y + (min(y.mean(), 1) or 1) / 2))
        fits = least_squares(self._exog, np.array(targets).T)

        for target, coefficients in zip(targets, fits, strict=True):
            extra_values = [0.0]
            if self.n_params > len(coefficients):
                sd = float(np.std(target - self._exog @ coefficients)) or 1.0
                extra_values += [1.0, 0.1, sd, np.log(sd), sd**2]
            for extra_value in extra_values:
                start = np.full(self.n_params, extra_value)
                start[self._columns] = coefficients
                yield self.working(start)

    def starts(self, weights: np.ndarray) -> list[np.ndarray]:
        """Return the candidates that fit best, and one even if none gives finite values."""
        ranked = self._ranked_starts
        if ranked is None or not np.array_equal(ranked.weights, weights):
            candidates = np.array(list(self._candidate_starts()))
            misfits = self._misfits(candidates, weights)
            misfits[~np.isfinite(misfits)] = np.inf
            _, order = np.unique(misfits, return_index=True)  # equal misfits are of the same start
            ranked = _RankedStarts(weights, self.public(candidates[order[:_MOST_STARTS]]))
            self._ranked_starts = ranked
        return [self.working(start) for start in ranked.public]

    def _misfits(self, starts: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the log product of each start's absolute score totals, which suits any units."""
        same_weights = np.broadcast_to(weights, (len(starts), self.n_rows))
        return np.log(np.abs(self.score_totals(starts, same_weights)) + 1e-300).sum(axis=1)

    def reference(self, weights: np.ndarray) -> np.ndarray:
        """Return the identity, as the working columns are orthonormal unless they are collinear."""
        reference = np.eye(self.n_params)
        if self._is_collinear:
            reference[self._columns, self._columns] = self._exog.T @ self._exog
        return reference

    def _public_scores(self, params: np.ndarray) -> np.ndarray:
        """Return the user's scores, (rows, public parameters), at these working parameters."""
        score_obs = cast(Function, self.functions.score_obs)
        scores = np.asarray(score_obs(self.public(params)), dtype=float)
        if scores.ndim == 1 and self.n_params == 1:
            scores = scores[:, None]
        if scores.shape != (self.n_rows, self.n_params):
            raise SurveyError(
                f"score_obs must return {self.n_rows:,} rows of {self.n_params} unweighted values, "
                f"one for each parameter, not shape {scores.shape}. Name any parameters beyond the "
                "columns of exog in extra_params_names."
            )
        return scores

    def all_scores(self, params: np.ndarray) -> np.ndarray:
        """Return every row's scores, (rows, working parameters), computed afresh."""
        return self._public_scores(params) @ self.to_public

    def scores(self, params: np.ndarray, rows: Rows) -> np.ndarray:
        # A user's function gives all rows at once, so they are kept for the next block.
        key = params.tobytes()
        cached = self._cached  # read once, since another thread may replace it
        if cached is None or cached.key != key:
            cached = _CachedScores(key, self.all_scores(params))
            self._cached = cached
        return cached.scores[rows]

    def score_totals(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        public_totals = [
            set_weights @ self._public_scores(params)
            for params, set_weights in zip(stack, weights, strict=True)
        ]
        return np.array(public_totals) @ self.to_public

    def sensitivity(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        supplied = self.supplied_information(params, weights)
        return self._numerical_sensitivity(params, weights) if supplied is None else supplied

    def supplied_information(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        """Return minus the user's Hessian in the working parameters, if it has these weights."""
        hessian = self.functions.hessian
        built_in = self.functions.weights
        if hessian is None or built_in is None or not np.array_equal(weights, built_in):
            return None
        public_hessian = np.asarray(hessian(self.public(params)), dtype=float)
        return -self.to_public.T @ public_hessian @ self.to_public

    def _numerical_sensitivity(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return minus the Jacobian of the weighted score, by differences of the user's scores."""

        def score_total(point: np.ndarray) -> np.ndarray:
            return weights @ self._public_scores(point) @ self.to_public

        return -jacobian(score_total, params, self._score_steps(params))

    def _score_steps(self, params: np.ndarray, axes: np.ndarray | None = None) -> np.ndarray:
        """Return the steps for differences of the scores, (axes, parameters)."""
        centre = self._public_scores(params)
        largest = np.abs(centre).max(axis=0)
        largest[largest == 0] = 1

        def relative_scores(point: np.ndarray) -> np.ndarray:
            return self._public_scores(point) / largest

        change = _SCORE_CHANGE * self._step_factor * self._step_share
        return step_sizes(relative_scores, params, centre / largest, change, axes)

    def check_smooth(self, params: np.ndarray, weights: np.ndarray) -> None:
        """Refuse kinks or jumps that make up much of the slope within a few standard errors."""
        # The columns are orthonormal, so one step suits them all, and one mixture stands for them.
        mixture = np.zeros(self.n_params)
        mixture[self._columns] = np.random.default_rng(0).uniform(0.5, 1, self._exog.shape[1])
        axes = np.delete(np.eye(self.n_params), self._columns, axis=0)
        if mixture.any():
            axes = np.vstack([mixture / np.linalg.norm(mixture), axes])
        verdict = roughness(self._row_values(params, weights), axes)
        if verdict is Roughness.JUMPS:
            refuse_unless_loading(self._roughness_message)
        elif verdict is Roughness.TOO_SHARP:
            warn(
                "The model bends so sharply that its slopes at the estimates rest on a few rows: "
                "do not rely on the standard errors. Smooth it over a wider range.",
                VarianceWarning,
            )

    def _row_values(self, params: np.ndarray, weights: np.ndarray) -> RowValues:
        """Return the function that defines the equation, to be examined near ``params``."""
        return RowValues(self.all_scores, 1, params, weights, partial(self._score_steps, params))

    def checked(
        self,
        start: np.ndarray | None,
        weights: np.ndarray,
        score_obs: Function | None = None,
        hessian: Function | None = None,
    ) -> Self:
        """Return the equation with those of a user's derivatives that match numerical ones.

        One that does not is set aside with a warning. Where ``score_obs`` defines the equation,
        there is nothing to match it with.

        See "Derivatives", docs/models/extending.md.
        """
        if self.functions.score_obs is not None:
            score_obs = None
        equation = self.with_functions(self.functions)  # a copy, as a fit may shorten its steps
        if score_obs is None and hessian is None:
            return equation
        point = self._point_to_check(start, weights)

        if score_obs is not None:
            equation = equation._with_score_if_right(score_obs, point)  # noqa: SLF001
        if hessian is None:
            return equation

        trial = equation.with_functions(
            replace(equation.functions, hessian=hessian, weights=weights)
        )
        supplied = partial(trial.supplied_information, point, weights)
        for share in (1, _SHORT_STEP):
            numerical = equation._with_step_share(share).sensitivity(point, weights)  # noqa: SLF001
            if _agrees(supplied, numerical, _HESSIAN_TOLERANCE):
                return trial
        _warn_not_used("hessian", "It must add the rows with self.weights.")
        return equation

    def _with_score_if_right(self, score_obs: Function, point: np.ndarray) -> Self:
        """Return the equation with ``score_obs`` if it matches at the point; else warn."""
        trial = self.with_functions(replace(self.functions, score_obs=score_obs))
        for share in (1, _SHORT_STEP, _SHORT_STEP**2):
            numerical = self._with_step_share(share).all_scores(point).T
            if _agrees(
                lambda: trial.all_scores(point).T, numerical, _SCORE_TOLERANCE, scale_columns=False
            ):
                return trial
        _warn_not_used("score_obs", "It must be each row's unweighted gradient.")
        return self

    def _point_to_check(self, start: np.ndarray | None, weights: np.ndarray) -> np.ndarray:
        """Return an arbitrary point beside the start, whose zeros could hide a wrong term."""
        if start is None or not self._is_finite_at(start):
            start = self.start(weights)
        uniform = np.random.default_rng(0).random(self.n_params)
        point = start + _CHECK_DISTANCE * np.abs(start).clip(1) * uniform
        return point if self._is_finite_at(point) else start

    def _is_finite_at(self, params: np.ndarray) -> bool:
        function = self.functions.loglikeobs or cast(Function, self.functions.score_obs)
        return bool(np.isfinite(function(self.public(params))).all())


def _agrees(
    compute: Callable[[], np.ndarray | None],
    expected: np.ndarray,
    tolerance: float,
    *,
    scale_columns: bool = True,
) -> bool:
    """Tell whether a computed matrix is the expected, whatever the units of rows and columns."""
    try:
        computed = compute()
    except Exception:  # a derivative that fails is set aside like one that is wrong
        return False
    if computed is None:
        return False
    row_scale = np.abs(expected).max(axis=1, keepdims=True) + 1e-300
    column_scale = np.abs(expected / row_scale).max(axis=0) if scale_columns else 1
    return bool((np.abs(computed - expected) / row_scale <= tolerance * column_scale).all())


def _warn_not_used(name: str, advice: str) -> None:
    warn(
        f"The model's own {name} disagrees with numerical derivatives, which are used in its "
        f"place. {advice}",
        DataWarning,
    )
