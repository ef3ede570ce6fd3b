"""Weighted two-stage least squares as one estimating equation."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from surveymodels.fitting.coupled import CoupledEquation
from surveymodels.linalg.matrices import Rows, scale_rows, symmetric_solver


class FirstStage(NamedTuple):
    weights: np.ndarray
    inverse: np.ndarray  # of Z'WZ
    cross: np.ndarray  # Z'WX
    coefficients: np.ndarray  # of X on Z


class TwoStage(CoupledEquation):
    """``X'WZ (Z'WZ)^-1 Z'W (y - Xb) = 0``. With Z = X it is least squares."""

    def __init__(self, y: np.ndarray, x: np.ndarray, z: np.ndarray, weights: np.ndarray) -> None:
        self.y = y
        self.x = x
        self.z = z
        self.weights = weights
        self.length, self.size = x.shape
        self._stages: list[FirstStage] = []
        self._projected: tuple[np.ndarray, FirstStage, np.ndarray] | None = None

    def first_stage(self, weights: np.ndarray) -> FirstStage:
        """Keep the last two: a refit asks in turn for its own and for the full sample's."""
        found = next((s for s in self._stages if np.array_equal(s.weights, weights)), None)
        if found is None:
            weighted = scale_rows(self.z, weights).T
            squares = weighted @ self.z
            cross = squares if self.x is self.z else weighted @ self.x
            inverse = symmetric_solver(squares)
            found = FirstStage(weights.copy(), inverse, cross, inverse @ cross)
        self._stages = [found, *(s for s in self._stages if s is not found)][:2]
        return found

    def _moments(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (weights * (self.y - self.x @ params)) @ self.z

    def start(self, weights: np.ndarray) -> np.ndarray:
        zero = np.zeros(self.size)
        total = self.score_totals(zero[None], weights[None])[0]
        return symmetric_solver(self.sensitivity(zero, weights)) @ total

    def scores(self, params: np.ndarray, rows: Rows) -> np.ndarray:
        """The second term is the first stage's influence, which is zero if just identified."""
        stage = self.first_stage(self.weights)
        kept = self._projected
        if kept is None or kept[1] is not stage or (kept[0] != params).any():
            on_instruments = stage.inverse @ self._moments(params, self.weights)
            kept = self._projected = params.copy(), stage, on_instruments
        x = self.x[rows]
        z = self.z[rows]
        fitted = z @ stage.coefficients
        return scale_rows(fitted, self.y[rows] - x @ params) + scale_rows(x - fitted, z @ kept[2])

    def score_totals(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        pairs = zip(stack, weights, strict=True)
        return np.array([self._moments(b, w) @ self.first_stage(w).coefficients for b, w in pairs])

    def sensitivity(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        stage = self.first_stage(weights)
        return stage.coefficients.T @ stage.cross

    def reference(self, weights: np.ndarray) -> np.ndarray:
        return scale_rows(self.x, np.abs(weights)).T @ self.x
