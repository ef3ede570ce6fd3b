"""Likelihoods that see the covariates only through linear predictors.

A model gives only its derivatives in the linear predictors, row by row, and the chain rule is
applied here. Rows are on the last axis of every such array: ``eta`` is (predictors, rows).
"""

from __future__ import annotations

import copy
import itertools
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse

from surveymodels.fitting.equation import Derivatives, Likelihood
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.linalg.matrices import Matrix, Rows, blocks, columns_of, dense_if_full, scale_rows
from surveymodels.linalg.products import SLAB_ROWS, weighted_crossprod

# Rows are taken in blocks whose largest array stays in the cache.
_CURVATURE_ENTRIES = 2**17  # predictors by predictors by rows
_MOST_SLABS = 64
_REPLICATE_ENTRIES = 2**16  # predictors by replicates by rows
_LEAST_REPLICATES = 16  # fewer count as this many, or the block of x would be the largest array
_LEAST_ROWS = 256  # in shorter blocks, the time would go to Python's overhead
_SPARSE_BLOCK_ROWS = 2**20  # each block of a sparse x costs a sum of sparse matrices

_DENSE_SHARE = 0.5  # of non-zeros, above which a sparse information matrix is made dense


class RowDerivatives(NamedTuple):
    """Each row's unweighted log-likelihood, and its derivatives in the linear predictors."""

    loglike: np.ndarray  # (rows,)
    gradient: np.ndarray  # (predictors, rows)
    curvature: np.ndarray  # (predictors, predictors, rows): minus the second derivatives


class MeanFunction:
    """``width`` values of a row, such as class probabilities, as a function of its predictors."""

    width: int
    is_linear = False

    def mean(self, eta: np.ndarray) -> np.ndarray:
        """Return the values, (values, rows)."""
        raise NotImplementedError

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return the derivatives of the values in the predictors, (values, predictors, rows).

        An axis of length 1 may be left out. A response with a :meth:`combination` returns
        (terms, rows) instead, since the terms are fewer to sum over rows.
        """
        raise NotImplementedError

    def combination(self) -> Matrix | None:
        """Return the (values * predictors, terms) that turns terms into derivatives, if needed."""
        return None

    def as_shares(self, mean: np.ndarray) -> np.ndarray:
        """Return the values held within 0 and 1, for use as probabilities."""
        return mean


class Distribution:
    """The log-likelihood of a row's outcome ``y``, (rows,), as a function of its predictors."""

    uses_expected_curvature = False  # whether the sandwich takes that in place of the observed

    def loglike(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return each row's log-likelihood, (rows,)."""
        return self.derivatives(eta, y).loglike

    def gradient(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the gradient, in the shape of ``eta``, which may be (predictors, sets, rows)."""
        raise NotImplementedError

    def derivatives(self, eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
        """Return the log-likelihood, its gradient and its observed curvature."""
        raise NotImplementedError

    def expected_curvature(self, eta: np.ndarray, y: np.ndarray) -> np.ndarray:
        """Return the curvature's mean over outcomes, (predictors, predictors, rows)."""
        raise NotImplementedError

    def null_predictors(self, y: np.ndarray, weights: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """Return the constant (predictors,) that fit the outcome's overall distribution."""
        raise NotImplementedError


class IndexLikelihood(Likelihood):
    """``sum_k w_k precision_k l(y_k, eta_k)``, for a distribution l and linear predictors eta.

    ``x`` is (rows, columns). ``precision``, (rows,), is a GLM's prior weights, such as the numbers
    of binomial trials.

    See "Linear predictors", docs/formulas.md.
    """

    def __init__(
        self,
        indices: LinearPredictors,
        distribution: Distribution,
        x: Matrix,
        y: np.ndarray,
        precision: np.ndarray | None = None,
    ) -> None:
        self.predictors = indices
        self.distribution = distribution
        self.x = x
        self.y = y
        self.precision = precision
        self.n_params = indices.size
        self.n_rows = x.shape[0]
        self.to_public = indices.to_public
        self._is_sparse = sparse.issparse(x)
        if self._is_sparse:
            self._block_rows = _SPARSE_BLOCK_ROWS
        else:
            slabs = _CURVATURE_ENTRIES // (SLAB_ROWS * max(len(indices.spans) ** 2, 1))
            self._block_rows = SLAB_ROWS * min(max(slabs, 1), _MOST_SLABS)

    def take(self, rows: np.ndarray) -> Self:
        subset = copy.copy(self)
        subset.x = self.x[rows]
        subset.y = self.y[rows]
        subset.n_rows = len(rows)
        subset.precision = None if self.precision is None else self.precision[rows]
        return subset

    def _times_precision(self, values: np.ndarray, rows: Rows = slice(None)) -> np.ndarray:
        return values if self.precision is None else values * self.precision[rows]

    def _blocks(
        self, params: np.ndarray, block_rows: int
    ) -> Iterator[tuple[slice, Matrix, np.ndarray]]:
        """Yield each block's rows, its centred x and its linear predictors."""
        coefficients = self.predictors.coefficients(params)
        for rows in blocks(self.n_rows, block_rows):
            x = self.predictors.centred(self.x[rows])
            yield rows, x, self.predictors.eta(coefficients, x)

    def start(self, weights: np.ndarray) -> np.ndarray:
        """Return the parameters of the model without covariates, or as near as x allows."""
        offset = np.zeros(1)
        if self.predictors.constant.any():
            offset = self.predictors.eta(
                self.predictors.coefficients(np.zeros(self.n_params)), self.x
            )[0]
        weights = np.abs(self._times_precision(weights))
        constants = self.distribution.null_predictors(self.y, weights, offset)
        return self.predictors.params_for_constants(constants, self.x)

    def terms(self, params: np.ndarray) -> np.ndarray:
        by_block = [
            self.distribution.loglike(eta, self.y[rows])
            for rows, _, eta in self._blocks(params, self._block_rows)
        ]
        return self._times_precision(np.concatenate(by_block))

    def derivatives(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        return self.accumulate(params, weights, self.distribution.derivatives)

    def expected_information(self, params: np.ndarray, weights: np.ndarray) -> np.ndarray | None:
        if not self.distribution.uses_expected_curvature:
            return None

        def curvature_only(eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
            # Only the information is read, so eta stands in for the other two at no cost.
            return RowDerivatives(eta[0], eta, self.distribution.expected_curvature(eta, y))

        return self.accumulate(params, weights, curvature_only).information

    def gram_matrices(
        self, params: np.ndarray, rows: np.ndarray, weights: np.ndarray
    ) -> list[Matrix]:
        """Take the covariates themselves, since a score is zero too where a row fits exactly."""
        identity = np.eye(len(self.predictors.spans))[:, :, None]

        def unit_curvature(eta: np.ndarray, y: np.ndarray) -> RowDerivatives:
            return RowDerivatives(eta[0], eta, np.repeat(identity, len(y), axis=2))

        subset = self if len(rows) == self.n_rows else self.take(rows)
        return [subset.accumulate(params, counts, unit_curvature).information for counts in weights]

    def accumulate(
        self,
        params: np.ndarray,
        weights: np.ndarray,
        pointwise: Callable[[np.ndarray, np.ndarray], RowDerivatives],
    ) -> Derivatives:
        """Sum ``pointwise(eta, y)`` over the rows, into derivatives in the parameters.

        With a row's gradient g and curvature h, predictor i's coefficients have the score
        ``sum_k w_k g_ik x_ik``, and with predictor j's the information
        ``sum_k w_k h_ijk x_ik x_jk'``. The expansion carries both to the parameters.
        """
        spans = self.predictors.spans
        expansion = self.predictors.expansion
        total = 0.0
        score = np.zeros(expansion.shape[0])
        upper_blocks: dict[tuple[int, int], Matrix] = {}
        for rows, x, eta in self._blocks(params, self._block_rows):
            row_weights = self._times_precision(weights[rows], rows)
            loglike, gradient, curvature = pointwise(eta, self.y[rows])
            total += row_weights @ loglike
            score += self.predictors.coefficient_gradient(gradient * row_weights, x)

            x_of = [columns_of(x, span.columns) for span in spans]
            for i, j in itertools.combinations_with_replacement(range(len(spans)), 2):
                if i == j or curvature[i, j].any():
                    block = weighted_crossprod(x_of[i], curvature[i, j] * row_weights, x_of[j])
                    if (i, j) in upper_blocks:
                        block = upper_blocks[i, j] + block
                    upper_blocks[i, j] = block

        information = self._symmetric_matrix(upper_blocks)
        information = expansion.T @ (expansion.T @ information).T
        # One full row of a sparse x fills the information, as Sum coding's last level does.
        information = dense_if_full(information, share=_DENSE_SHARE)
        return Derivatives(total, expansion.T @ score, information)

    def _symmetric_matrix(self, upper_blocks: Mapping[tuple[int, int], Matrix]) -> Matrix:
        """Return the (coefficients, coefficients) with these blocks on and above its diagonal."""
        places = [span.places for span in self.predictors.spans]
        all_blocks = {(j, i): block.T for (i, j), block in upper_blocks.items()}
        all_blocks.update(upper_blocks)
        if self._is_sparse:
            predictors = range(len(places))
            layout = [[all_blocks.get((i, j)) for j in predictors] for i in predictors]
            return sparse.csr_array(sparse.bmat(layout))

        size = places[-1].stop
        matrix = np.zeros((size, size))
        for (i, j), block in all_blocks.items():
            matrix[places[i], places[j]] = block
        return (matrix + matrix.T) / 2

    def scores(self, params: np.ndarray, rows: Rows) -> Matrix:
        """Return each row's gradient times its x, (rows, coefficients)."""
        if isinstance(self.x, np.ndarray) and not isinstance(rows, slice):
            x = self.predictors.centred(self.x.take(rows, axis=0))  # faster than indexing
        else:
            x = self.predictors.centred(self.x[rows])
        eta = self.predictors.eta(self.predictors.coefficients(params), x)
        gradient = self._times_precision(self.distribution.gradient(eta, self.y[rows]), rows)

        if self._is_sparse:
            by_predictor = [
                scale_rows(columns_of(x, span.columns), predictor_gradient)
                for predictor_gradient, span in zip(gradient, self.predictors.spans, strict=True)
            ]
            return sparse.csr_array(sparse.hstack(by_predictor, "csr"))

        by_group = []
        first = 0
        for columns, predictors in self.predictors.groups:
            group_gradient = gradient[first : first + predictors]
            # j: predictors, k: rows, c: columns
            products = np.einsum("jk,kc->kjc", group_gradient, x[:, columns], order="C")
            by_group.append(products.reshape(len(x), -1))
            first += predictors
        return by_group[0] if len(by_group) == 1 else np.hstack(by_group)

    def score_map(self, params: np.ndarray) -> Matrix:
        return self.predictors.expansion

    def score_totals(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        totals = np.zeros((len(stack), self.predictors.expansion.shape[0]))
        entries_per_row = max(len(stack), _LEAST_REPLICATES) * len(self.predictors.spans)
        block_rows = max(_REPLICATE_ENTRIES // entries_per_row, _LEAST_ROWS)
        # When replicates start from the full sample, one gradient serves them all.
        is_shared = (stack == stack[0]).all()
        for rows, x, eta in self._blocks(stack[:1] if is_shared else stack, block_rows):
            gradient = self.distribution.gradient(eta, self.y[rows])
            row_weights = self._times_precision(weights[:, rows], rows)
            gradient = np.multiply(gradient, row_weights, out=None if is_shared else gradient)
            totals += self.predictors.coefficient_gradient(gradient, x)
        return (self.predictors.expansion.T @ totals.T).T
