"""What the solver needs of an estimating equation, and of a likelihood as one case of it."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from surveymodels.linalg.matrices import Matrix, Rows, dense


class Derivatives(NamedTuple):
    value: float
    score: np.ndarray
    information: Matrix  # minus the Hessian


class EstimatingEquation:
    """``sum_k w_k s_k(theta) = 0`` over ``length`` rows, in ``size`` working parameters.

    Working parameters are chosen for conditioning; ``to_public`` maps them to the user's.
    """

    size: int
    length: int
    to_public: np.ndarray | None = None

    @property
    def has_many_rows(self) -> bool:
        """Whether a last pass over the rows is worth sparing, by a looser rule for stopping."""
        return self.length > 50_000

    def start(self, weights: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def scores(self, params: np.ndarray, rows: Rows) -> Matrix:
        """Return ``s_k``: the derivative of the equation in each row's weight."""
        raise NotImplementedError

    def score_map(self, params: np.ndarray) -> Matrix | None:
        """Return the matrix from the columns of ``scores`` to the parameters, if they differ."""
        return None

    def score_totals(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the weighted score for each row of parameters and of weights."""
        raise NotImplementedError

    def sensitivity(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return minus the slope of each weighted equation (row) in each parameter."""
        raise NotImplementedError

    def reference(self, weights: np.ndarray) -> np.ndarray:
        """Return an information matrix that is singular only if columns are collinear."""
        raise NotImplementedError

    def public(self, params: np.ndarray) -> np.ndarray:
        return params if self.to_public is None else params @ self.to_public.T

    def working(self, public: np.ndarray) -> np.ndarray:
        return public if self.to_public is None else np.linalg.solve(self.to_public, public)


class Likelihood(EstimatingEquation):
    """An equation that is the gradient of a weighted sum of terms, one for each row."""

    dispersion = 1.0  # the rough size of a squared score, for the solver's tolerances
    flat = 1e-11  # information below this share of the reference counts as none
    tolerance = 1e-24
    value_error = 0.0  # of the terms, as from quadrature; a step may lose this much a unit

    def terms(self, params: np.ndarray) -> np.ndarray:
        """Return each row's log-likelihood."""
        raise NotImplementedError

    def value(self, params: np.ndarray, weights: np.ndarray) -> float:
        return float(weights @ self.terms(params))

    def derivatives(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        raise NotImplementedError

    def sensitivity(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return dense(self.derivatives(params, weights).information)

    def expected_information(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        """Return the information for the sandwich, where that is not the observed one."""
        return None

    def reference(self, weights: np.ndarray) -> np.ndarray:
        start = self.start(weights)
        expected = self.expected_information(start, np.abs(weights))
        return (
            self.derivatives(start, np.abs(weights)).information if expected is None else expected
        )

    def whitening(self, fixed: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Return the directions in which curvature is judged; by default, the reference's."""
        return fixed

    def unbounded(self, params: np.ndarray, weights: np.ndarray, information: Matrix) -> np.ndarray:
        """Mark parameters that run off to infinity though their information does not show it."""
        return np.zeros(self.size, dtype=bool)

    def take(self, rows: np.ndarray) -> Likelihood | None:
        """Return the likelihood of some rows, if it can be had cheaply."""
        return None
