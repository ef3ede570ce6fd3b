"""The likelihood of the targets given the post-strata, on the cells of a table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from surveymodels.fitting.equation import Derivatives, Likelihood
from surveymodels.fitting.loglinear.structure import TableStructure
from surveymodels.linalg.matrices import Matrix, Rows, indicator, scale_rows
from surveymodels.linalg.products import crossprod

# Up to this many post-strata each get a column of the scores. With more, the classes are few, so
# subtracting the means outright leaves the scores sparse.
_MOST_STRATUM_COLUMNS = 2000
_ROUNDING = 1e-13  # the share of a sum of squares that rounding leaves when it cancels


class CentredColumns(NamedTuple):
    """The model matrix less its means within post-strata, as ``basis @ to_params``."""

    basis: Matrix  # (cells, parameters + post-strata), or the centred matrix itself
    to_params: Matrix | None  # (parameters + post-strata, parameters), or None for the latter


class TableLikelihood(Likelihood):
    """The pseudo-log-likelihood ``sum y_ef log P(e | f)``, where ``log P`` is linear within each f.

    Its rows are the cells, and their weights are the weighted sample totals y. Cells outside
    ``support``, (cells,), have probability zero.

    See "Log-linear conditional probabilities", docs/formulas.md.
    """

    def __init__(self, structure: TableStructure, support: np.ndarray) -> None:
        self.structure = structure
        self.support = support
        self.x = structure.matrix
        self.n_rows, self.n_params = self.x.shape
        self.poststratum = np.arange(self.n_rows) // structure.n_classes  # of each cell
        self._stratum_indicators = indicator(self.poststratum, structure.n_poststrata)
        self._last_centred: tuple[bytes, CentredColumns] | None = None

    def probabilities(self, params: np.ndarray) -> np.ndarray:
        """Return ``P(e | f)``, (post-strata, classes); all zero where f has no support."""
        eta = np.where(self.support, self.x @ params, -np.inf).reshape(
            self.structure.n_poststrata, -1
        )
        highest = np.maximum(eta.max(axis=1, keepdims=True), -1e300)
        odds = np.exp(eta - highest)
        return odds / np.maximum(odds.sum(axis=1, keepdims=True), 1e-300)

    def poststratum_totals(self, weights: np.ndarray) -> np.ndarray:
        """Add (cells,) into (post-strata,)."""
        return weights.reshape(self.structure.n_poststrata, -1).sum(axis=1)

    def fitted(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the fitted totals ``P(e | f) y_+f``, (cells,)."""
        return (self.probabilities(params) * self.poststratum_totals(weights)[:, None]).ravel()

    def column_means(self, probabilities: np.ndarray) -> Matrix:
        """Return the mean of the model's columns under ``P(e | f)``, (post-strata, parameters)."""
        weighted_indicators = scale_rows(self._stratum_indicators, probabilities.ravel())
        return sparse.csr_array(weighted_indicators.T @ self.x)

    def information(self, cell_weights: np.ndarray) -> np.ndarray:
        """Return the columns' weighted sums of squares and products within post-strata.

        With the fitted totals as weights, that is the information, (parameters, parameters).
        """
        totals = self.poststratum_totals(cell_weights)
        means = self.column_means(cell_weights / np.where(totals == 0, 1, totals)[self.poststratum])
        uncentred = crossprod(self.x, scale_rows(self.x, cell_weights))
        information = uncentred - crossprod(means, scale_rows(means, totals))

        # A column that is constant within post-strata leaves only rounding error.
        is_constant = np.abs(information.diagonal()) <= _ROUNDING * np.abs(uncentred.diagonal())
        information[is_constant] = 0
        information[:, is_constant] = 0
        return information

    def centred(self, probabilities: np.ndarray) -> CentredColumns:
        """Return the columns less their means under these probabilities: the cells' scores."""
        means = self.column_means(probabilities)
        if self.structure.n_poststrata > _MOST_STRATUM_COLUMNS:
            return CentredColumns(sparse.csr_array(self.x - means[self.poststratum]), None)
        basis = sparse.hstack([self.x, self._stratum_indicators], format="csr")
        to_params = sparse.vstack([sparse.identity(self.n_params), -means])
        return CentredColumns(sparse.csr_array(basis), sparse.csr_array(to_params))

    def centred_at(self, params: np.ndarray) -> CentredColumns:
        """Return :meth:`centred` at the model's probabilities, keeping the last for reuse."""
        key = params.tobytes()
        last = self._last_centred  # read once, since another thread may replace it
        if last is None or last[0] != key:
            last = key, self.centred(self.probabilities(params))
            self._last_centred = last
        return last[1]

    def start(self, weights: np.ndarray) -> np.ndarray:
        return np.zeros(self.n_params)

    def terms(self, params: np.ndarray) -> np.ndarray:
        return np.log(self.probabilities(params).ravel() + 1e-300)

    def derivatives(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        fitted = self.fitted(params, weights)
        loglike = weights @ self.terms(params)
        return Derivatives(loglike, self.x.T @ (weights - fitted), self.information(fitted))

    def scores(self, params: np.ndarray, rows: Rows) -> Matrix:
        return self.centred_at(params).basis[rows]

    def score_map(self, params: np.ndarray) -> Matrix | None:
        return self.centred_at(params).to_params

    def score_totals(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        totals = [
            self.x.T @ (observed - self.fitted(params, observed))
            for params, observed in zip(stack, weights, strict=True)
        ]
        return np.array(totals)
