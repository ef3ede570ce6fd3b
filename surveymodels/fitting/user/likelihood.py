"""A likelihood given as a function ``loglikeobs``, with numerical derivatives."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np

from surveymodels.errors import SurveyError
from surveymodels.fitting.equation import Derivatives, Likelihood
from surveymodels.fitting.user.differences import (
    Function,
    along,
    derivatives_along,
    jacobian,
    step_sizes,
)
from surveymodels.fitting.user.equation import UserEquation
from surveymodels.linalg.matrices import Matrix

_CHANGE = 4e-3  # in the log-likelihood of the row that a step moves most
_MOST_EXTRA = 8  # parameters besides the columns, for derivatives row by row


class UserLikelihood(UserEquation, Likelihood):
    flat = 1e-8
    tolerance = 1e-19

    def terms(self, params: np.ndarray) -> np.ndarray:
        function = cast(Function, self._functions.loglikeobs)
        found = np.asarray(function(self.public(params)), dtype=float)
        if found.shape != (self.length,):
            raise SurveyError(
                f"loglikeobs must return one unweighted value for each of the {self.length:,} "
                f"rows, not shape {found.shape}."
            )
        return found

    def start(self, weights: np.ndarray) -> np.ndarray:
        starts = list(self._starts())
        values = np.array([weights @ self.terms(start) for start in starts])
        return starts[int(np.argmax(np.where(np.isfinite(values), values, -np.inf)))]

    def whitening(self, fixed: np.ndarray, information: np.ndarray) -> np.ndarray:
        # Nothing is known of the parameters' units but the curvature itself.
        size = np.abs(np.diag(information)).copy()
        size[self._columns] = size[self._columns].max(initial=0)
        return np.diag(1 / np.sqrt(np.where(size > 0, size, 1)))

    def unbounded(self, params: np.ndarray, weights: np.ndarray, information: Matrix) -> np.ndarray:
        total = np.abs(weights).sum()
        value = weights @ self.terms(params)
        curvature = np.maximum(np.abs(np.diag(information)) / total, 1e-300)
        moves = np.diag(np.abs(params) + np.minimum(1 / np.sqrt(curvature), 1e12))
        floor = value - 1e-9 * total
        return np.array(
            [any(weights @ self.terms(params + s) > floor for s in (m, -m)) for m in moves]
        )

    def _steps(
        self, params: np.ndarray, centre: np.ndarray, axes: np.ndarray | None = None
    ) -> np.ndarray:
        change = _CHANGE * self._stretch * max(1, np.abs(centre).max() / 50)
        return step_sizes(self.terms, params, centre, change, axes)

    @cached_property
    def _predictors(self) -> tuple[np.ndarray, list[np.ndarray]] | None:
        """The axes that move the linear predictor by 1 and each extra parameter, if there are such.

        With them, each one's slopes in the parameters: by row, or the same for all rows.
        """
        x = self._exog @ self.to_public[self._columns, self._columns]
        constant = x.mean(axis=0)
        extra = np.delete(np.eye(self.size), self._columns, axis=0)
        is_worth_it = x.shape[1] > 1 and len(extra) <= _MOST_EXTRA
        if self._is_collinear or not is_worth_it or not np.allclose(x @ constant, 1, 0, 1e-9):
            return None
        first = np.zeros(self.size)
        slopes = np.zeros((self.length, self.size))
        first[self._columns] = constant
        slopes[:, self._columns] = x
        return np.vstack([first, extra]), [slopes, *extra[:, None]]

    def _by_predictor(
        self, params: np.ndarray, centre: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]] | None:
        """Differentiate each row in ``exog @ params``, if it sees the columns in no other way.

        That takes a few evaluations, however many columns there are.
        """
        if self._predictors is None:
            return None
        axes, chains = self._predictors
        probe = np.random.default_rng(0).normal(size=self.size)
        steps = self._steps(params, centre, axes)
        lengths = np.linalg.norm(steps, axis=1)
        slopes, bends = derivatives_along(self.terms, params, centre, steps)
        slopes = slopes / lengths[:, None]
        bends = bends / np.outer(lengths, lengths)[..., None]
        # A move of all the parameters at once must do what those derivatives predict.
        probe *= (np.abs(axes).T > 0) @ lengths
        probe[self._columns] /= np.abs(chains[0] @ probe).max() / lengths[0]
        moves = np.array(np.broadcast_arrays(*(chain @ probe for chain in chains)))
        expected = (slopes * moves).sum(axis=0), np.einsum("ijk,ik,jk->k", bends, moves, moves)
        pairs = zip(along(self.terms, params, centre, probe), expected, (1e-6, 1e-4), strict=True)
        if all(np.abs(a - b).max() <= share * np.abs(b).max() for a, b, share in pairs):
            return slopes, bends, chains
        return None

    def derivatives(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        centre = self.terms(params)
        if not np.isfinite(centre).all():
            return Derivatives(np.nan, params, np.zeros((self.size, self.size)))
        own = self._own_information(params, weights)
        has_score = self._functions.score_obs is not None
        if own is not None:
            score = weights @ self.scores(params, slice(None))
            information = own
        elif (found := self._by_predictor(params, centre)) is not None:
            slopes, bends, chains = found
            pairs = np.ndindex(bends.shape[:2])
            one = np.ones((1, 1))
            parts = [_summed(weights * bends[i, j], chains[i], chains[j]) for i, j in pairs]
            rows = [_summed(weights * s, one, c) for s, c in zip(slopes, chains, strict=True)]
            score = np.sum(rows, axis=0)[0]
            information = np.sum(parts, axis=0)
        elif has_score:
            score = params
            information = self._differenced(params, weights)
        else:
            steps = self._steps(params, centre)
            score, information = derivatives_along(
                lambda at: weights @ (self.terms(at) - centre), params, np.zeros(()), steps
            )
            lengths = np.diag(steps)
            score = score / lengths
            information = information / np.outer(lengths, lengths)
        if has_score and own is None:
            score = super().score_totals(params[None], weights[None])[0]
        return Derivatives(weights @ centre, score, (information + information.T) / 2)

    def sensitivity(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return self.derivatives(params, weights).information

    def _all_scores(self, params: np.ndarray) -> np.ndarray:
        if self._functions.score_obs is not None:
            return super()._all_scores(params)
        return self._numerical_scores(params)

    def _numerical_scores(self, params: np.ndarray) -> np.ndarray:
        centre = self.terms(params)
        found = self._by_predictor(params, centre) if self.size > 6 else None
        if found is None:
            return jacobian(self.terms, params, self._steps(params, centre))
        slopes, _, (by_row, *extra) = found
        return slopes[0, :, None] * by_row + slopes[1:].T @ np.reshape(extra, (-1, self.size))

    def score_totals(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self._functions.score_obs is not None:
            return super().score_totals(stack, weights)
        pairs = zip(stack, weights, strict=True)
        if self.size > 6:
            return np.array([weight @ self._numerical_scores(params) for params, weight in pairs])
        typical = np.median(stack, axis=0)
        steps = self._steps(typical, self.terms(typical))
        return np.array([weight @ jacobian(self.terms, params, steps) for params, weight in pairs])


def _summed(weights: np.ndarray, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Return ``left' diag(weights) right``, where a single row stands for all rows."""
    if len(left) == 1:
        return left.T * (weights.sum() * right[0] if len(right) == 1 else weights @ right)
    return _summed(weights, right, left).T if len(right) == 1 else (left.T * weights) @ right
