"""What the solver needs of an estimating equation, and of a likelihood as one case of it.

Throughout ``fitting``, ``params`` is (parameters,) and ``weights`` is (rows,). A ``stack`` is
(sets, parameters), with a set for the full sample or a replicate, and its weights are (sets, rows).
*Information* and *curvature* are minus second derivatives, so both are positive at a maximum.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from surveymodels.linalg.matrices import Matrix, Rows, dense
from surveymodels.linalg.products import weighted_grams

_MANY_ROWS = 50_000  # above this, one more pass over the rows is a noticeable part of a fit


class Derivatives(NamedTuple):
    """A weighted log-likelihood at some parameters, with its first two derivatives."""

    loglike: float
    score: np.ndarray  # (parameters,)
    information: Matrix  # (parameters, parameters): minus the Hessian


class EstimatingEquation:
    """``sum_k w_k s_k(theta) = 0`` over ``n_rows`` rows, in ``n_params`` working parameters.

    Working parameters are chosen for conditioning; the matrix ``to_public`` maps them to the
    user's, and is None where they are the same.

    See "Models", docs/formulas.md.
    """

    n_params: int
    n_rows: int
    to_public: np.ndarray | None = None

    @property
    def has_many_rows(self) -> bool:
        """Whether a last pass over the rows is worth sparing, by a looser rule for stopping."""
        return self.n_rows > _MANY_ROWS

    def start(self, weights: np.ndarray) -> np.ndarray:
        """Return starting values of the working parameters."""
        raise NotImplementedError

    def scores(self, params: np.ndarray, rows: Rows) -> Matrix:
        """Return ``s_k``, the derivative of the equation in each row's weight.

        The shape is (rows, parameters), or (rows, score columns) if there is a :meth:`score_map`.
        """
        raise NotImplementedError

    def score_map(self, params: np.ndarray) -> Matrix | None:
        """Return M, (score columns, parameters), such that ``scores @ M`` is in the parameters.

        None means that the scores are in the parameters already.
        """
        return None

    def score_totals(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return ``sum_k w_k s_k`` under each set of parameters and weights, (sets, parameters)."""
        raise NotImplementedError

    def sensitivity(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return minus the Jacobian of the weighted score, (equations, parameters)."""
        raise NotImplementedError

    def reference(self, weights: np.ndarray) -> np.ndarray:
        """Return an information matrix that is singular only if columns are collinear.

        The solver measures curvature against it, so that its rules hold in any units.
        """
        raise NotImplementedError

    def gram_matrices(
        self, params: np.ndarray, rows: np.ndarray, weights: np.ndarray
    ) -> list[Matrix]:
        """Return ``sum_k w_k v_k v_k'`` over some rows, for each set of ``weights``, (sets, rows).

        ``v_k`` is zero in just the directions that row k does not inform. Its first entries are
        the parameters'. The scores serve, unless a model has something surer.
        """
        grams = weighted_grams(lambda block: self.scores(params, rows[block]), weights)
        score_map = self.score_map(params)
        if score_map is None:
            return [dense(gram) for gram in grams]
        return [dense(score_map.T @ (gram @ score_map)) for gram in grams]

    def public(self, params: np.ndarray) -> np.ndarray:
        """Return the user's parameters for working ones, or for a stack of them."""
        return params if self.to_public is None else params @ self.to_public.T

    def working(self, public: np.ndarray) -> np.ndarray:
        """Return the working parameters for the user's."""
        return public if self.to_public is None else np.linalg.solve(self.to_public, public)


class Likelihood(EstimatingEquation):
    """An equation that is the gradient of ``sum_k w_k l_k(theta)``, a pseudo-log-likelihood."""

    # The solver's thresholds. A likelihood with less exact derivatives loosens them.
    dispersion = 1.0  # the rough size of a squared score, which is the unit of the others
    flat_curvature = 1e-11  # information below this share of the reference counts as none
    tolerance = 1e-24  # a Newton decrement below this ends the search
    value_error = 0.0  # of the terms, as from quadrature: what a step may lose per unit of weight

    def terms(self, params: np.ndarray) -> np.ndarray:
        """Return each row's log-likelihood ``l_k``, (rows,)."""
        raise NotImplementedError

    def value(self, params: np.ndarray, weights: np.ndarray) -> float:
        """Return the weighted log-likelihood."""
        return float(weights @ self.terms(params))

    def derivatives(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        """Return the weighted log-likelihood, its score and its observed information."""
        raise NotImplementedError

    def sensitivity(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return dense(self.derivatives(params, weights).information)

    def expected_information(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        """Return the information for the sandwich, or None where that is the observed one."""
        return None

    def reference(self, weights: np.ndarray) -> np.ndarray:
        """Return the information at the starting values, with the weights made positive."""
        start = self.start(weights)
        expected = self.expected_information(start, np.abs(weights))
        if expected is not None:
            return expected
        return self.derivatives(start, np.abs(weights)).information

    def whitening(self, reference_whitening: np.ndarray, information: np.ndarray) -> np.ndarray:
        """Return the (parameters, directions) in which curvature is judged."""
        return reference_whitening

    def unbounded(self, params: np.ndarray, weights: np.ndarray, information: Matrix) -> np.ndarray:
        """Mark parameters that run off to infinity though their information does not show it."""
        return np.zeros(self.n_params, dtype=bool)

    def take(self, rows: np.ndarray) -> Likelihood | None:
        """Return the likelihood of some rows, or None if it cannot be had cheaply."""
        return None
