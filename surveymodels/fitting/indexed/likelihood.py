"""Likelihoods that see the covariates only through linear predictors."""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import Self

import numpy as np
from scipy import sparse

from surveymodels.fitting.equation import Derivatives, Likelihood
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.linalg.matrices import (
    SLAB_ROWS,
    Matrix,
    Rows,
    blocks,
    columns_of,
    dense_if_full,
    scale_rows,
    weighted_inner,
)

_ENTRIES = 65_536  # of the linear predictors of many replicates, which then stay in the cache


class Response:
    """Some values of a row as a function of its indices. Arrays have rows on the last axis."""

    width: int
    is_linear = False

    def mean(self, eta: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return the derivatives of the values in the indices, or terms that combine to them."""
        raise NotImplementedError

    def combination(self) -> Matrix | None:
        """Return values times indices by terms, unless the slopes are already all of them."""
        return None

    def as_shares(self, mean: np.ndarray) -> np.ndarray:
        return mean


class Distribution:
    """The log-likelihood of a row's outcome as a function of its indices."""

    has_expected = False

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        return self.derivatives(eta, y)[0]

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the gradient; ``eta`` may have an axis of replicates before the rows."""
        raise NotImplementedError

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
        """Return the log-likelihood, its gradient, and minus its second derivatives."""
        raise NotImplementedError

    def expected(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the expected curvature, if ``has_expected``."""
        raise NotImplementedError

    def null_indices(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Return the constant indices that fit the outcome's overall distribution."""
        raise NotImplementedError


class IndexLikelihood(Likelihood):
    def __init__(
        self,
        indices: LinearPredictors,
        distribution: Distribution,
        x: Matrix,
        y: np.ndarray,
        precision: np.ndarray | None = None,
    ) -> None:
        self.indices = indices
        self.distribution = distribution
        self.x = x
        self.y = y
        self.precision = precision
        self.size = indices.size
        self.length = x.shape[0]
        self.to_public = indices.to_public
        self._block = SLAB_ROWS * max(1024 // max(len(indices.spans) ** 2, 16), 1)
        self._is_wide = sparse.issparse(x)
        self._block = 2**20 if self._is_wide else self._block

    def take(self, rows: np.ndarray) -> Self:
        part = copy.copy(self)
        part.x = self.x[rows]
        part.y = self.y[rows]
        part.length = len(rows)
        part.precision = None if self.precision is None else self.precision[rows]
        return part

    def _weighted(self, values: np.ndarray, rows: Rows = slice(None)) -> np.ndarray:
        return values if self.precision is None else values * self.precision[rows]

    def _passes(self, params: np.ndarray, size: int) -> Iterator[tuple[slice, Matrix, np.ndarray]]:
        coefficients = self.indices.coefficients(params)
        for rows in blocks(self.length, size):
            x = self.indices.centred(self.x[rows])
            yield rows, x, self.indices.eta(coefficients, x)

    def start(self, weights: np.ndarray) -> np.ndarray:
        offset = np.zeros(1)
        if self.indices.constant.any():
            offset = self.indices.eta(self.indices.coefficients(np.zeros(self.size)), self.x)[0]
        targets = self.distribution.null_indices(self.y, np.abs(self._weighted(weights)), offset)
        return self.indices.fitting_constants(targets, self.x)

    def terms(self, params: np.ndarray) -> np.ndarray:
        passes = self._passes(params, self._block)
        found = [self.distribution.loglike(eta, self.y[rows]) for rows, _, eta in passes]
        return self._weighted(np.concatenate(found))

    def derivatives(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        return self.accumulate(params, weights, self.distribution.derivatives)

    def expected_information(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        if not self.distribution.has_expected:
            return None

        def expected(eta: np.ndarray, y: np.ndarray) -> tuple[np.ndarray, ...]:
            return eta[0], eta, self.distribution.expected(eta, y)

        return self.accumulate(params, weights, expected).information

    def accumulate(
        self,
        params: np.ndarray,
        weights: np.ndarray,
        pointwise: Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, ...]],
    ) -> Derivatives:
        """Carry a function's derivatives in the indices over to the parameters."""
        spans = self.indices.spans
        expansion = self.indices.expansion
        value = 0.0
        score = np.zeros(expansion.shape[0])
        products: dict[tuple[int, int], Matrix] = {}
        for rows, x, eta in self._passes(params, self._block):
            weight = self._weighted(weights[rows], rows)
            loglike, gradient, curvature = pointwise(eta, self.y[rows])
            value += weight @ loglike
            score += self.indices.chain(gradient * weight, x)
            parts = [columns_of(x, columns) for columns, _ in spans]
            for i, j in itertools.combinations_with_replacement(range(len(spans)), 2):
                if i == j or curvature[i, j].any():
                    found = weighted_inner(parts[i], curvature[i, j] * weight, parts[j])
                    products[i, j] = products[i, j] + found if (i, j) in products else found
        information = self._assembled(products)
        information = expansion.T @ (expansion.T @ information).T
        # One full row of x fills it, as Sum coding's does.
        return Derivatives(value, expansion.T @ score, dense_if_full(information, share=0.5))

    def _assembled(self, products: Mapping[tuple[int, int], Matrix]) -> Matrix:
        """Return the symmetric matrix with these blocks on and above its diagonal."""
        places = [place for _, place in self.indices.spans]
        both = {(j, i): block.T for (i, j), block in products.items()} | dict(products)
        if self._is_wide:
            span = range(len(places))
            return sparse.csr_array(sparse.bmat([[both.get((i, j)) for j in span] for i in span]))
        information = np.zeros((places[-1].stop,) * 2)
        for (i, j), block in both.items():
            information[places[i], places[j]] = block
        return (information + information.T) / 2

    def scores(self, params: np.ndarray, rows: Rows) -> Matrix:
        if isinstance(self.x, np.ndarray) and not isinstance(rows, slice):
            x = self.indices.centred(self.x.take(rows, axis=0))  # faster than indexing
        else:
            x = self.indices.centred(self.x[rows])
        eta = self.indices.eta(self.indices.coefficients(params), x)
        gradient = self._weighted(self.distribution.gradient(eta, self.y[rows]), rows)
        if self._is_wide:
            pairs = zip(gradient, self.indices.spans, strict=True)
            parts = [scale_rows(columns_of(x, columns), slope) for slope, (columns, _) in pairs]
            return sparse.csr_array(sparse.hstack(parts, "csr"))
        counts = np.cumsum([count for _, count in self.indices.groups])
        parts = [
            np.einsum("jk,kc->kjc", slopes, x[:, columns], order="C").reshape(len(x), -1)
            for slopes, (columns, _) in zip(
                np.split(gradient, counts[:-1]), self.indices.groups, strict=True
            )
        ]
        return parts[0] if len(parts) == 1 else np.hstack(parts)

    def score_map(self, params: np.ndarray) -> Matrix:
        return self.indices.expansion

    def score_totals(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        total = np.zeros((len(stack), self.indices.expansion.shape[0]))
        size = max(_ENTRIES // (max(len(stack), 16) * len(self.indices.spans)), 256)
        is_shared = (stack == stack[0]).all()  # as when replicates start from the full sample
        for rows, x, eta in self._passes(stack[:1] if is_shared else stack, size):
            gradient = self.distribution.gradient(eta, self.y[rows])
            weight = self._weighted(weights[:, rows], rows)
            gradient = np.multiply(gradient, weight, out=None if is_shared else gradient)
            total += self.indices.chain(gradient, x)
        return (self.indices.expansion.T @ total.T).T
