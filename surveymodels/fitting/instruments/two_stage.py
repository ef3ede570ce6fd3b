"""Weighted two-stage least squares as one estimating equation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from surveymodels.fitting.coupled import CoupledEquation
from surveymodels.linalg.inverses import generalized_inverse
from surveymodels.linalg.matrices import Matrix, Rows, scale_rows
from surveymodels.linalg.products import weighted_grams

_CACHED_STAGES = 2  # a refit asks in turn for a replicate's first stage and the full sample's


class FirstStage(NamedTuple):
    """The weighted regression of the regressors X on the instruments Z."""

    weights: np.ndarray  # the diagonal of W, (rows,)
    inverse: np.ndarray  # (Z'WZ)^-1, (instruments, instruments)
    cross: np.ndarray  # Z'WX, (instruments, regressors)
    coefficients: np.ndarray  # (Z'WZ)^-1 Z'WX, (instruments, regressors)


class _ResidualRegression(NamedTuple):
    """The regression of the residuals ``y - X params`` on the instruments."""

    params: np.ndarray
    stage: FirstStage
    coefficients: np.ndarray  # (instruments,)


class TwoStage(CoupledEquation):
    """``X'WZ (Z'WZ)^-1 Z'W (y - Xb) = 0``. With Z = X it is least squares.

    ``y`` is (rows,), ``x`` is (rows, regressors) and ``z`` is (rows, instruments).

    See "Two-stage least squares", docs/formulas.md.
    """

    def __init__(self, y: np.ndarray, x: np.ndarray, z: np.ndarray, weights: np.ndarray) -> None:
        self.y = y
        self.x = x
        self.z = z
        self.weights = weights
        self.n_rows, self.n_params = x.shape
        self._recent_stages: list[FirstStage] = []
        self._last_regression: _ResidualRegression | None = None

    def first_stage(self, weights: np.ndarray) -> FirstStage:
        """Return the first stage under these weights, reusing a recent one if it has them."""
        recent = self._recent_stages
        stage = next((stage for stage in recent if np.array_equal(stage.weights, weights)), None)
        if stage is None:
            stage = self._fit_first_stage(weights)
        others = [other for other in recent if other is not stage]
        self._recent_stages = [stage, *others][:_CACHED_STAGES]
        return stage

    def _fit_first_stage(self, weights: np.ndarray) -> FirstStage:
        zw = scale_rows(self.z, weights).T
        zwz = zw @ self.z
        zwx = zwz if self.x is self.z else zw @ self.x
        inverse = generalized_inverse(zwz)
        return FirstStage(weights.copy(), inverse, zwx, inverse @ zwx)

    def _moments(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return ``Z'W (y - Xb)``, (instruments,)."""
        return (weights * (self.y - self.x @ params)) @ self.z

    def _residual_coefficients(self, params: np.ndarray, stage: FirstStage) -> np.ndarray:
        """Return ``(Z'WZ)^-1 Z'W (y - Xb)``, which is kept for the next block of scores."""
        last = self._last_regression
        if last is None or last.stage is not stage or (last.params != params).any():
            coefficients = stage.inverse @ self._moments(params, self.weights)
            last = _ResidualRegression(params.copy(), stage, coefficients)
            self._last_regression = last
        return last.coefficients

    def start(self, weights: np.ndarray) -> np.ndarray:
        """Return the solution itself: the equation is linear, so one Newton step from zero."""
        zero = np.zeros(self.n_params)
        total = self.score_totals(zero[None], weights[None])[0]
        return generalized_inverse(self.sensitivity(zero, weights)) @ total

    def scores(self, params: np.ndarray, rows: Rows) -> np.ndarray:
        """Return ``xhat_k e_k + (x_k - xhat_k) ehat_k``, (rows, regressors).

        A hat is the fitted value on the instruments, and e the residual. The second term is the
        first stage's influence, which is zero if the model is just identified.
        """
        stage = self.first_stage(self.weights)
        residual_coefficients = self._residual_coefficients(params, stage)
        x = self.x[rows]
        z = self.z[rows]
        fitted_x = z @ stage.coefficients
        residuals = self.y[rows] - x @ params
        fitted_residuals = z @ residual_coefficients
        return scale_rows(fitted_x, residuals) + scale_rows(x - fitted_x, fitted_residuals)

    def score_totals(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        totals = [
            self._moments(params, set_weights) @ self.first_stage(set_weights).coefficients
            for params, set_weights in zip(stack, weights, strict=True)
        ]
        return np.array(totals)

    def sensitivity(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        stage = self.first_stage(weights)
        return stage.coefficients.T @ stage.cross

    def gram_matrices(
        self, params: np.ndarray, rows: np.ndarray, weights: np.ndarray
    ) -> list[Matrix]:
        """Take the fitted regressors, since a score is zero too where a row fits exactly."""
        coefficients = self.first_stage(self.weights).coefficients
        return weighted_grams(lambda block: self.z[rows[block]] @ coefficients, weights)

    def reference(self, weights: np.ndarray) -> np.ndarray:
        return scale_rows(self.x, np.abs(weights)).T @ self.x
