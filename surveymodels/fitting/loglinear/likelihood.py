"""The likelihood of the targets given the post-strata, on the cells of a table."""

from __future__ import annotations

import numpy as np
from scipy import sparse

from surveymodels.fitting.equation import Derivatives, Likelihood
from surveymodels.fitting.loglinear.structure import Structure
from surveymodels.linalg.matrices import Matrix, Rows, indicator, inner, scale_rows

_MOST_STRATUM_COLUMNS = 2000


class TableLikelihood(Likelihood):
    """Cells outside ``support`` have probability zero."""

    def __init__(self, structure: Structure, support: np.ndarray) -> None:
        self.structure = structure
        self.support = support
        self.x = structure.matrix
        self.length, self.size = self.x.shape
        self.stratum = np.arange(self.length) // structure.classes
        self._members = indicator(self.stratum, structure.strata)
        self._centred: tuple[bytes, tuple[Matrix, Matrix]] | None = None

    def probabilities(self, params: np.ndarray) -> np.ndarray:
        """Return post-strata by classes."""
        eta = np.where(self.support, self.x @ params, -np.inf).reshape(self.structure.strata, -1)
        odds = np.exp(eta - np.maximum(eta.max(axis=1, keepdims=True), -1e300))
        return odds / np.maximum(odds.sum(axis=1, keepdims=True), 1e-300)

    def stratum_totals(self, weights: np.ndarray) -> np.ndarray:
        return weights.reshape(self.structure.strata, -1).sum(axis=1)

    def fitted(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return (self.probabilities(params) * self.stratum_totals(weights)[:, None]).ravel()

    def means(self, probabilities: np.ndarray) -> Matrix:
        """Return the mean of the model's columns in each post-stratum."""
        return sparse.csr_array(scale_rows(self._members, probabilities.ravel()).T @ self.x)

    def information(self, cells: np.ndarray) -> np.ndarray:
        """Return the columns' sums of squares within post-strata, with these cell weights."""
        totals = self.stratum_totals(cells)
        means = self.means(cells / np.where(totals == 0, 1, totals)[self.stratum])
        raw = inner(self.x, scale_rows(self.x, cells))
        information = raw - inner(means, scale_rows(means, totals))
        # A column that is constant within post-strata leaves only rounding error.
        empty = np.abs(information.diagonal()) <= 1e-13 * np.abs(raw.diagonal())
        information[empty] = 0
        information[:, empty] = 0
        return information

    def centred(self, probabilities: np.ndarray) -> tuple[Matrix, Matrix | None]:
        """Return the columns minus their means as a sparse product, or its first factor alone."""
        means = self.means(probabilities)
        if self.structure.strata > _MOST_STRATUM_COLUMNS:  # then classes are few, so this is sparse
            return sparse.csr_array(self.x - means[self.stratum]), None
        left = sparse.hstack([self.x, self._members], format="csr")
        return sparse.csr_array(left), sparse.csr_array(
            sparse.vstack([sparse.identity(self.size), -means])
        )

    def centred_at(self, params: np.ndarray) -> tuple[Matrix, Matrix | None]:
        if self._centred is None or self._centred[0] != params.tobytes():
            self._centred = params.tobytes(), self.centred(self.probabilities(params))
        return self._centred[1]

    def start(self, weights: np.ndarray) -> np.ndarray:
        return np.zeros(self.size)

    def terms(self, params: np.ndarray) -> np.ndarray:
        return np.log(self.probabilities(params).ravel() + 1e-300)

    def derivatives(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        fitted = self.fitted(params, weights)
        value = weights @ self.terms(params)
        return Derivatives(value, self.x.T @ (weights - fitted), self.information(fitted))

    def scores(self, params: np.ndarray, rows: Rows) -> Matrix:
        return self.centred_at(params)[0][rows]

    def score_map(self, params: np.ndarray) -> Matrix | None:
        return self.centred_at(params)[1]

    def score_totals(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        pairs = zip(stack, weights, strict=True)
        return np.array(
            [self.x.T @ (cells - self.fitted(params, cells)) for params, cells in pairs]
        )
