"""An estimating equation given as a function ``score_obs``, with numerical slopes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple, Self, cast

import numpy as np

from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.fitting.equation import EstimatingEquation
from surveymodels.fitting.user.differences import Function, jacobian, step_sizes
from surveymodels.linalg.matrices import Rows

_COLLINEAR = 1e-10  # a column with less of its length outside the earlier columns lies in them
_SCORE_CHANGE = 1e-4  # of a score over one step of a difference, as a share of its largest value

# Checking a user's derivatives. Each tolerance is a share of the largest numerical derivative,
# between the error of differences and that of a wrong formula.
_SCORE_TOLERANCE = 1e-5
_HESSIAN_TOLERANCE = 1e-3  # looser, as second differences are less exact
_CHECK_DISTANCE = 0.02  # from the start, relative to a parameter's size if that is over 1
_LONG_STEP = 7  # a smooth score has the same slopes over steps this many times as long,
_SMOOTH_TOLERANCE = 0.05  # to within this share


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


class UserEquation(EstimatingEquation):
    """The equation of a user's ``score_obs``.

    ``columns`` are the parameters that multiply ``exog``, and any others are *extra*. The working
    parameters multiply orthogonalized columns, along which differences stay accurate when the raw
    ones are correlated. ``guess`` is public starting values, which are tried among others.

    See "Numerical derivatives", docs/formulas.md.
    """

    to_public: np.ndarray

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
        self.n_params = size
        self.n_rows = len(exog)

        triangle = np.linalg.qr(exog, mode="r") / np.sqrt(len(exog))
        pivots = np.abs(np.diag(triangle))
        norms = np.linalg.norm(triangle, axis=0)
        has_too_few_rows = len(pivots) < len(norms)
        self._is_collinear = has_too_few_rows or bool((pivots <= _COLLINEAR * norms).any())

        self.to_public = np.eye(size)
        self._step_factor = 1.0
        if not self._is_collinear:
            self.to_public[columns, columns] = np.linalg.inv(triangle)
            # The model's own exog @ params still cancels digits. Rounding error falls with the
            # square of the step and truncation error grows with its fourth power.
            cancellation = (norms / pivots).max(initial=1)
            self._step_factor = cancellation ** (1 / 6)

    def with_functions(self, functions: UserFunctions) -> Self:
        """Return the same equation, computed by other functions."""
        changed = copy.copy(self)
        changed.functions = functions
        changed.clear_cache()
        return changed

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
            targets.append(np.log(y + 0.5))  # the half admits counts of zero
        norms = np.linalg.norm(self._exog, axis=0) + 1e-300
        scaled = np.linalg.lstsq(self._exog / norms, np.array(targets).T, rcond=None)[0]

        for target, coefficients in zip(targets, scaled.T / norms, strict=True):
            extra_values = [0.0]
            if self.n_params > len(coefficients):
                sd = float(np.std(target - self._exog @ coefficients)) or 1.0
                extra_values += [1.0, 0.1, sd, np.log(sd), sd**2]
            for extra_value in extra_values:
                start = np.full(self.n_params, extra_value)
                start[self._columns] = coefficients
                yield self.working(start)

    def start(self, weights: np.ndarray) -> np.ndarray:
        """Return the candidate with the least product of absolute score totals, in any units."""
        starts = np.array(list(self._candidate_starts()))
        same_weights = np.broadcast_to(weights, (len(starts), self.n_rows))
        misfits = np.abs(self.score_totals(starts, same_weights))
        misfits[~np.isfinite(misfits).all(axis=1)] = np.inf
        return starts[int(np.argmin(np.log(misfits + 1e-300).sum(axis=1)))]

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
        if self._cached is None or self._cached.key != key:
            self._cached = _CachedScores(key, self.all_scores(params))
        return self._cached.scores[rows]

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

    def _numerical_sensitivity(
        self, params: np.ndarray, weights: np.ndarray, step_multiple: float = 1
    ) -> np.ndarray:
        """Return minus the Jacobian of the weighted score, by differences of the user's scores."""
        centre = self._public_scores(params)
        largest = np.abs(centre).max(axis=0)
        largest[largest == 0] = 1

        def relative_scores(point: np.ndarray) -> np.ndarray:
            return self._public_scores(point) / largest

        def score_total(point: np.ndarray) -> np.ndarray:
            return weights @ self._public_scores(point) @ self.to_public

        change = _SCORE_CHANGE * self._step_factor
        steps = step_sizes(relative_scores, params, centre / largest, change)
        return -jacobian(score_total, params, step_multiple * steps)

    def checked(
        self,
        start: np.ndarray | None,
        weights: np.ndarray,
        score_obs: Function | None = None,
        hessian: Function | None = None,
    ) -> Self:
        """Return the equation with those of a user's derivatives that match numerical ones.

        One that does not is set aside with a warning. Where ``score_obs`` defines the equation,
        there is nothing to match it with, and it must only be smooth.

        See "Derivatives", docs/models/extending.md.
        """
        if score_obs is None and hessian is None:
            return self
        point = self._point_near(self.start(weights) if start is None else start)

        equation = self
        if self.functions.score_obs is not None:
            self._check_smooth(point, weights)
        elif score_obs is not None:
            equation = self._with_score_if_right(score_obs, point)
        if hessian is None:
            return equation

        trial = equation.with_functions(
            replace(equation.functions, hessian=hessian, weights=weights)
        )
        numerical = equation.sensitivity(point, weights)
        if _agrees(
            lambda: trial.supplied_information(point, weights), numerical, _HESSIAN_TOLERANCE
        ):
            return trial
        _warn_not_used("hessian", "It must add the rows with self.weights.")
        return equation

    def _with_score_if_right(self, score_obs: Function, point: np.ndarray) -> Self:
        """Return the equation with ``score_obs`` if it matches at the point; else warn."""
        trial = self.with_functions(replace(self.functions, score_obs=score_obs))
        numerical = self.all_scores(point).T
        if _agrees(
            lambda: trial.all_scores(point).T, numerical, _SCORE_TOLERANCE, scale_columns=False
        ):
            return trial
        _warn_not_used("score_obs", "It must be each row's unweighted gradient.")
        return self

    def _point_near(self, start: np.ndarray) -> np.ndarray:
        """Return an arbitrary point beside the start, whose zeros could hide a wrong term."""
        function = self.functions.loglikeobs or cast(Function, self.functions.score_obs)
        uniform = np.random.default_rng(0).random(self.n_params)
        point = start + _CHECK_DISTANCE * np.abs(start).clip(1) * uniform
        return point if np.isfinite(function(self.public(point))).all() else start

    def _check_smooth(self, params: np.ndarray, weights: np.ndarray) -> None:
        """Raise if the slopes depend on the step, as they do for signs and indicators."""
        over_short_steps = self._numerical_sensitivity(params, weights)
        over_long_steps = self._numerical_sensitivity(params, weights, _LONG_STEP)
        if not np.isfinite(over_long_steps).all():
            return
        is_flat = not over_long_steps.any()
        if is_flat or not _agrees(lambda: over_short_steps, over_long_steps, _SMOOTH_TOLERANCE):
            raise SurveyError(
                "score_obs jumps as the parameters change, or stays flat, so it has no slope from "
                "which to get a standard error. Smooth its steps, as with scipy.special.expit, or "
                "pass better start_params= to fit()."
            )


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
