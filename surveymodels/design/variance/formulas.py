"""The variance of a total, as a quadratic form in what each sampled unit contributes.

:func:`_products_by_pattern` serves speed alone, for the row "independent rows, given 4 variables"
of "Large tables", docs/performance.md.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.design.variance.influence import CHUNK_ROWS, InfluenceTerm
from surveymodels.display.progress import progress
from surveymodels.linalg.matrices import (
    Matrix,
    Sparse,
    blocks,
    dense,
    dense_if_full,
    indicator,
    scale_rows,
)
from surveymodels.linalg.products import crossprod, weighted_crossprod

_FEW_CLUSTERS = 4096  # up to which all their totals are kept at once
_TOTALS_AT_ONCE = 2**23  # with more clusters, this bounds the memory of their totals
_FEW_CELLS = 2  # cluster totals for each stored entry, up to which they are summed densely
_ROUNDING = 1e-10  # a smaller share of a stratum's multipliers is left by subtraction, not real


class VarianceFormula(Protocol):
    """A design's estimate of the covariance of the column totals of a matrix.

    The matrix has a row for each row of the data, which holds what one sampled unit contributes.
    """

    def diagonal(self, sparse_values: Matrix) -> np.ndarray:
        """Return the variance of the total of each column of a sparse matrix."""

    def moments(
        self, terms: Sequence[InfluenceTerm], sparse_values: Matrix | None
    ) -> tuple[Matrix, Matrix]:
        """Return two covariances of totals, for the terms' scaled bases set side by side.

        The first is that of the bases, width by width. The second is that of the columns of
        ``sparse_values`` with them, columns by width, and has no rows if that is None.
        """


@dataclass(frozen=True)
class Clusters:
    """A grouping of the rows into the units that were drawn."""

    codes: np.ndarray  # the cluster of each row
    size: int  # the number of clusters
    freq: np.ndarray  # what each row is multiplied by in its cluster's total

    @cached_property
    def members(self) -> Sparse:
        """The matrix, clusters by rows, that totals rows by cluster."""
        return sparse.csr_array(indicator(self.codes, self.size, self.freq).T)

    def totals(self, matrix: Sparse) -> Matrix:
        """Return a sparse matrix's totals, clusters by columns; dense if many are filled."""
        matrix = sparse.csr_array(matrix)
        n_columns = matrix.shape[1]
        n_cells = self.size * n_columns
        if n_cells > _FEW_CELLS * matrix.nnz:
            return self.members @ matrix

        # Reading the rows in order spares the cache misses of fetching them cluster by cluster.
        # That serves the benchmark row "means in 1,000 areas".
        row_entries = np.diff(matrix.indptr)
        cells = np.repeat(self.codes.astype(np.int64) * n_columns, row_entries) + matrix.indices
        totals = np.bincount(cells, np.repeat(self.freq, row_entries) * matrix.data, n_cells)
        return totals.reshape(self.size, n_columns)

    def basis_totals(self, term: InfluenceTerm, clusters: slice) -> Matrix:
        """Return the totals of a term's scaled basis in some clusters, clusters by width.

        The rows are fetched in runs of whole clusters, about ``CHUNK_ROWS`` at a time.
        """
        members = self.members
        starts = members.indptr[clusters.start : clusters.stop + 1]
        cuts = np.searchsorted(starts, np.arange(starts[0], starts[-1], CHUNK_ROWS))
        runs = list(itertools.pairwise(np.unique(np.r_[0, cuts, len(starts) - 1])))

        totals = []
        for first, stop in progress(runs, "Totalling scores"):
            entries = slice(starts[first], starts[stop])
            rows = members.indices[entries]
            factors = members.data[entries]
            if term.scale is not None:
                factors = factors * term.scale[rows]
            row_starts = starts[first : stop + 1] - entries.start
            shape = (stop - first, len(rows))
            summing = sparse.csr_array((factors, np.arange(len(rows)), row_starts), shape)
            totals.append(summing @ term.basis[rows])
        if sparse.issparse(totals[0]):
            return dense_if_full(sparse.vstack(totals, "csr"))
        return np.vstack(totals)


@dataclass(frozen=True)
class CentredSquares:
    """The :class:`VarianceFormula` of one stage of stratified cluster sampling.

    It is ``sum_j copies_j coefficient_j (t_j - mean of t in j's stratum)**2``, where ``t_j`` is
    the total in cluster j. The usual coefficient is ``(1 - f) n / (n - 1)``.

    See "One variance engine", docs/formulas.md.
    """

    clusters: Clusters | None  # None if each row is a cluster
    stratum: np.ndarray  # of each cluster
    copies: np.ndarray  # how many identical sampled clusters each one stands for
    coefficient: np.ndarray  # of each cluster
    is_centred: bool = True  # if false, no mean is subtracted

    @classmethod
    def of_rows(cls, freq: np.ndarray, coefficient: np.ndarray) -> CentredSquares:
        """Return the sum over rows that vary independently, which is not centred."""
        return cls(None, np.zeros(len(freq), dtype=np.intp), freq, coefficient, is_centred=False)

    def equals(self, other: CentredSquares) -> bool:
        """Tell whether two formulas over the same clusters are one."""
        return (
            self.is_centred == other.is_centred
            and np.array_equal(self.stratum, other.stratum)
            and np.array_equal(self.copies, other.copies)
            and np.array_equal(self.coefficient, other.coefficient)
        )

    def diagonal(self, sparse_values: Matrix) -> np.ndarray:
        totals = self._cluster_totals(sparse_values)
        share = self._shares_of_mean()
        multiplier, stratum_multiplier = self._multipliers()
        if isinstance(totals, np.ndarray):
            to_means = indicator(self.stratum, len(stratum_multiplier), share)
            totals -= (to_means.T @ totals)[self.stratum]
            return np.einsum("j,jc,jc->c", multiplier, totals, totals)

        # Centring would fill a sparse matrix. So centre only the stored totals, within their cell
        # of stratum and column; each of the cell's other clusters is a whole mean away.
        totals = totals.tocoo()
        n_columns = totals.shape[1]
        cell, cell_keys = pd.factorize(self.stratum[totals.row] * n_columns + totals.col)
        multiplier = multiplier[totals.row]
        cell_mean = np.bincount(cell, share[totals.row] * totals.data)
        of_stored = np.bincount(
            totals.col, multiplier * (totals.data - cell_mean[cell]) ** 2, n_columns
        )

        cell_multiplier = stratum_multiplier[cell_keys // n_columns]
        absent_multiplier = cell_multiplier - np.bincount(cell, multiplier)
        absent_multiplier[absent_multiplier < _ROUNDING * cell_multiplier] = 0
        of_absent = np.bincount(cell_keys % n_columns, absent_multiplier * cell_mean**2, n_columns)
        return of_stored + of_absent

    def moments(
        self, terms: Sequence[InfluenceTerm], sparse_values: Matrix | None
    ) -> tuple[Matrix, Matrix]:
        """Take uncentred products in one pass over the rows, then correct them for the means.

        See "Factored influence values", docs/formulas.md.
        """
        multiplier, stratum_multiplier = self._multipliers()
        n_strata = len(stratum_multiplier)
        to_means = indicator(self.stratum, n_strata, self._shares_of_mean())
        to_sums = indicator(self.stratum, n_strata, multiplier)
        left_factors = [to_means, to_sums]
        sparse_totals = None
        if sparse_values is not None:
            sparse_totals = self._cluster_totals(sparse_values)
            left_factors.append(scale_rows(sparse_totals, multiplier))

        if self.clusters is None and _have_few_patterns(terms):
            products = _products_by_pattern(terms, multiplier, left_factors)
        else:
            products = self._products(terms, multiplier, left_factors)

        basis_cov, means, sums = products[:3]
        centred_sums = sums - stratum_multiplier[:, None] * means
        basis_cov -= sums.T @ means + means.T @ centred_sums
        if sparse_totals is None:
            return basis_cov, basis_cov[:0]

        sparse_cov = products[3]
        sparse_cov -= crossprod(to_sums.T @ sparse_totals, means)
        sparse_cov -= crossprod(to_means.T @ sparse_totals, centred_sums)
        return basis_cov, sparse_cov

    def _shares_of_mean(self) -> np.ndarray:
        """Return each cluster's share in the mean of its stratum; zero if none is subtracted."""
        if not self.is_centred:
            return np.zeros(len(self.stratum))
        stratum_size = np.maximum(np.bincount(self.stratum, self.copies), 1)
        return self.copies / stratum_size[self.stratum]

    def _multipliers(self) -> tuple[np.ndarray, np.ndarray]:
        """Return what multiplies each cluster's square, and the sum of that in each stratum."""
        multiplier = self.copies * self.coefficient
        return multiplier, np.bincount(self.stratum, multiplier)

    def _cluster_totals(self, sparse_values: Sparse) -> Matrix:
        return sparse_values if self.clusters is None else self.clusters.totals(sparse_values)

    def _basis_totals(self, terms: Sequence[InfluenceTerm]) -> Iterator[tuple[slice, list[Matrix]]]:
        """Yield some clusters at a time, with the totals in them of each term's scaled basis."""
        n_clusters = len(self.stratum)
        if self.clusters is None:
            for chunk in progress(blocks(n_clusters, CHUNK_ROWS), "Totalling scores"):
                yield chunk, [dense_if_full(term.basis_rows(chunk)) for term in terms]
        elif n_clusters <= _FEW_CLUSTERS and _are_dense(terms):
            # One pass over the rows in order serves the benchmark row "logit, 1M rows".
            codes = self.clusters.codes
            freq = self.clusters.freq
            yield slice(None), [term.basis_totals(codes, n_clusters, freq) for term in terms]
        else:
            width = basis_spans(terms)[-1].stop
            clusters_at_once = min(CHUNK_ROWS, _TOTALS_AT_ONCE // max(width, 1))
            for chunk in progress(blocks(n_clusters, clusters_at_once), "Clusters"):
                yield chunk, [self.clusters.basis_totals(term, chunk) for term in terms]

    def _products(
        self, terms: Sequence[InfluenceTerm], multiplier: np.ndarray, left_factors: Sequence[Matrix]
    ) -> list[np.ndarray]:
        """Return ``T' diag(multiplier) T``, and then ``F' T`` for each F in ``left_factors``.

        T, clusters by width, holds the totals of the terms' scaled bases side by side.
        """
        spans = basis_spans(terms)
        width = spans[-1].stop
        gram = np.zeros((width, width))
        products = [np.zeros((factor.shape[1], width)) for factor in left_factors]
        for chunk, totals in self._basis_totals(terms):
            chunk_factors = [factor[chunk] for factor in left_factors]
            for i, term_totals in enumerate(totals):
                weighted = scale_rows(term_totals, multiplier[chunk])
                for product, factor in zip(products, chunk_factors, strict=True):
                    product[:, spans[i]] += crossprod(factor, term_totals)
                for j in range(i + 1):  # the upper triangle alone
                    gram[spans[j], spans[i]] += crossprod(totals[j], weighted)
        return [np.triu(gram) + np.triu(gram, 1).T, *products]


def _are_dense(terms: Sequence[InfluenceTerm]) -> bool:
    return not any(sparse.issparse(term.basis[:1]) for term in terms)


def _have_few_patterns(terms: Sequence[InfluenceTerm]) -> bool:
    """Tell whether some bases repeat a few sparse rows, and all the others are sparse matrices."""
    others = [term for term in terms if not sparse.issparse(term.basis)]
    return bool(others) and all(term.has_few_patterns for term in others)


def _products_by_pattern(
    terms: Sequence[InfluenceTerm], multiplier: np.ndarray, left_factors: Sequence[Matrix]
) -> list[np.ndarray]:
    """Return what ``_products`` does for unclustered rows, multiplying each pattern only once."""
    factored = [term.by_pattern() for term in terms]
    membership = sparse.csr_array(sparse.hstack([by_row for by_row, _ in factored], "csr"))
    patterns = sparse.csr_array(sparse.block_diag([distinct for _, distinct in factored], "csr"))

    pair_multipliers = sparse.csr_array(weighted_crossprod(membership, multiplier, membership))
    gram = sum(
        crossprod(dense_if_full(patterns[block]), dense_if_full(pair_multipliers[block] @ patterns))
        for block in progress(blocks(patterns.shape[0]), "Totalling scores")
    )
    return [
        np.asarray(gram),
        *(crossprod(membership.T @ factor, patterns) for factor in left_factors),
    ]


@dataclass(frozen=True)
class JointProbabilities:
    """Horvitz and Thompson's :class:`VarianceFormula`, ``sum_k sum_p kernel_kp t_k t_p``.

    See "One variance engine", docs/formulas.md.
    """

    kernel: np.ndarray  # rows by rows: 1 - pi_k pi_p / pi_kp

    def diagonal(self, sparse_values: Matrix) -> np.ndarray:
        columns = sparse.csr_array(sparse_values.T)
        return np.asarray(columns.multiply(columns @ self.kernel).sum(axis=1)).ravel()

    def moments(
        self, terms: Sequence[InfluenceTerm], sparse_values: Matrix | None
    ) -> tuple[Matrix, Matrix]:
        rows = np.arange(len(self.kernel))
        bases = np.hstack([dense(term.basis_rows(rows)) for term in terms])
        kernel_bases = self.kernel @ bases
        basis_cov = bases.T @ kernel_bases
        if sparse_values is None:
            return basis_cov, basis_cov[:0]
        return basis_cov, crossprod(sparse_values, kernel_bases)


def basis_spans(terms: Sequence[InfluenceTerm]) -> list[slice]:
    """Return the columns of each term's basis when the bases stand side by side."""
    ends = np.cumsum([0, *(term.basis.shape[1] for term in terms)])
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]
