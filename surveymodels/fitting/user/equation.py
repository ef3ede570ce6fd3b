"""An estimating equation given as a function ``score_obs``, with numerical slopes."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Self, cast

import numpy as np

from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.fitting.equation import EstimatingEquation
from surveymodels.fitting.user.differences import Function, jacobian, step_sizes
from surveymodels.linalg.matrices import Rows


@dataclass(frozen=True)
class UserFunctions:
    """A model's own functions of the public parameters. ``hessian`` has ``weights`` built in."""

    loglikeobs: Function | None = None
    score_obs: Function | None = None
    hessian: Function | None = None
    weights: np.ndarray | None = None


class UserEquation(EstimatingEquation):
    """``columns`` are the parameters that multiply ``exog``."""

    to_public: np.ndarray
    _last_scores: tuple[bytes, np.ndarray] | None = None

    def __init__(
        self,
        functions: UserFunctions,
        size: int,
        exog: np.ndarray,
        columns: slice,
        endog: np.ndarray,
        guess: np.ndarray | None = None,
    ) -> None:
        self._functions = functions
        self._exog = exog
        self._endog = endog
        self._guess = guess
        self.size = size
        self.length = len(exog)
        self._columns = columns
        # Differences along orthogonal columns stay accurate when the raw ones are correlated.
        triangle = np.linalg.qr(exog, mode="r") / np.sqrt(len(exog))
        pivots = np.abs(np.diag(triangle))
        norms = np.linalg.norm(triangle, axis=0)
        self._is_collinear = len(pivots) < len(norms) or bool((pivots <= 1e-10 * norms).any())
        self.to_public = np.eye(size)
        self._stretch = 1.0
        if not self._is_collinear:
            self.to_public[columns, columns] = np.linalg.inv(triangle)
            # The model's own exog @ params still cancels digits. Rounding error falls with the
            # square of the step and truncation error grows with its fourth power.
            self._stretch = (norms / pivots).max(initial=1) ** (1 / 6)

    def _starts(self) -> Iterator[np.ndarray]:
        """Offer starting values that suit most models of a mean, a log mean, or a scale."""
        if self._guess is not None:
            yield self.working(self._guess)
        y = self._endog
        size = np.linalg.norm(self._exog, axis=0) + 1e-300
        targets = np.array([0 * y, y, *([np.log(y + 0.5)] if y.min() >= 0 else [])])
        fitted = np.linalg.lstsq(self._exog / size, targets.T, rcond=None)[0].T / size
        for target, slopes in zip(targets, fitted, strict=True):
            spread = float(np.std(target - self._exog @ slopes)) or 1.0
            extras = (0.0, 1.0, 0.1, spread, np.log(spread), spread**2)
            for extra in extras if self.size > len(slopes) else extras[:1]:
                start = np.full(self.size, extra)
                start[self._columns] = slopes
                yield self.working(start)

    def start(self, weights: np.ndarray) -> np.ndarray:
        """Return the guess that comes nearest to meeting the equation."""
        starts = np.array(list(self._starts()))
        gaps = np.abs(
            self.score_totals(starts, np.broadcast_to(weights, (len(starts), self.length)))
        )
        gaps[~np.isfinite(gaps).all(axis=1)] = np.inf
        return starts[int(np.argmin(np.log(gaps + 1e-300).sum(axis=1)))]

    def reference(self, weights: np.ndarray) -> np.ndarray:
        reference = np.eye(self.size)
        if self._is_collinear:
            reference[self._columns, self._columns] = self._exog.T @ self._exog
        return reference

    def _own_scores(self, params: np.ndarray) -> np.ndarray:
        """Return the user's scores, in the public parameters."""
        function = cast(Function, self._functions.score_obs)
        found = np.asarray(function(self.public(params)), dtype=float)
        found = found[:, None] if found.ndim == self.size == 1 else found
        if found.shape != (self.length, self.size):
            raise SurveyError(
                f"score_obs must return {self.length:,} rows of {self.size} unweighted values, one "
                f"for each parameter, not shape {found.shape}. Name any parameters beyond the "
                "columns of exog in extra_params_names."
            )
        return found

    def scores(self, params: np.ndarray, rows: Rows) -> np.ndarray:
        if self._last_scores is None or self._last_scores[0] != params.tobytes():
            self._last_scores = params.tobytes(), self._all_scores(params)
        return self._last_scores[1][rows]

    def _all_scores(self, params: np.ndarray) -> np.ndarray:
        return self._own_scores(params) @ self.to_public

    def score_totals(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        pairs = zip(stack, weights, strict=True)
        return np.array([weight @ self._own_scores(at) for at, weight in pairs]) @ self.to_public

    def sensitivity(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        own = self._own_information(params, weights)
        return self._differenced(params, weights) if own is None else own

    def _own_information(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        """Return minus the user's Hessian, if there is one for these weights."""
        hessian = self._functions.hessian
        built_in = self._functions.weights
        if hessian is None or built_in is None or not np.array_equal(weights, built_in):
            return None
        found = np.asarray(hessian(self.public(params)), dtype=float)
        return -self.to_public.T @ found @ self.to_public

    def _differenced(self, params: np.ndarray, weights: np.ndarray, step: float = 1) -> np.ndarray:
        centre = self._own_scores(params)
        size = np.abs(centre).max(axis=0)
        size[size == 0] = 1

        def relative(at: np.ndarray) -> np.ndarray:
            return self._own_scores(at) / size

        steps = step * step_sizes(relative, params, centre / size, 1e-4 * self._stretch)
        return -jacobian(lambda at: weights @ self._own_scores(at) @ self.to_public, params, steps)

    def checked(
        self,
        start: np.ndarray | None,
        weights: np.ndarray,
        score_obs: Function | None = None,
        hessian: Function | None = None,
    ) -> Self:
        """Return the equation with those of a user's derivatives that match numerical ones."""
        found = self
        if score_obs is None and hessian is None:
            return found
        at = self._ordinary_point(self.start(weights) if start is None else start)
        if self._functions.score_obs is not None:
            self._check_smooth(at, weights)
        elif score_obs is not None:
            trial = self._with(replace(self._functions, score_obs=score_obs))
            expected = self._all_scores(at)
            if _agree(lambda: trial._all_scores(at).T, expected.T, 1e-5, by_column=False):
                found = trial
            else:
                _warn_not_used("score_obs", "It must be each row's unweighted gradient.")
        if hessian is not None:
            trial = found._with(replace(found._functions, hessian=hessian, weights=weights))
            if _agree(lambda: trial._own_information(at, weights), found.sensitivity(at, weights)):
                return trial
            _warn_not_used("hessian", "It must add the rows with self.weights.")
        return found

    def _ordinary_point(self, start: np.ndarray) -> np.ndarray:
        """Step away from the start, where zeros could hide a wrong term."""
        function = self._functions.loglikeobs or cast(Function, self._functions.score_obs)
        point = start + 0.02 * np.abs(start).clip(1) * np.random.default_rng(0).random(self.size)
        return point if np.isfinite(function(self.public(point))).all() else start

    def _with(self, functions: UserFunctions) -> Self:
        changed = copy.copy(self)
        changed._functions = functions
        changed._last_scores = None
        return changed

    def _check_smooth(self, params: np.ndarray, weights: np.ndarray) -> None:
        """Raise if the slopes depend on the step, as they do for signs and indicators."""
        short, long = (self._differenced(params, weights, step) for step in (1, 7))
        if np.isfinite(long).all() and not (long.any() and _agree(lambda: short, long, 0.05)):
            raise SurveyError(
                "score_obs jumps as the parameters change, or stays flat, so it has no slope from "
                "which to get a standard error. Smooth its steps, as with scipy.special.expit, or "
                "pass better start_params= to fit()."
            )


def _agree(
    compute: Callable[[], np.ndarray | None],
    expected: np.ndarray,
    share: float = 1e-3,
    by_column: bool = True,
) -> bool:
    """Compare two matrices, whatever the units of their rows and columns."""
    try:
        found = compute()
    except Exception:  # a derivative that fails is set aside like one that is wrong
        return False
    rows = np.abs(expected).max(axis=1, keepdims=True) + 1e-300
    columns = np.abs(expected / rows).max(axis=0) if by_column else 1
    return found is not None and bool((np.abs(found - expected) / rows <= share * columns).all())


def _warn_not_used(name: str, advice: str) -> None:
    warn(
        f"The model's own {name} disagrees with numerical derivatives, which are used in its "
        f"place. {advice}",
        DataWarning,
    )
