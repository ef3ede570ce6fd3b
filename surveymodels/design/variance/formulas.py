"""The variance of a total, as a quadratic form in what each sampled unit contributes."""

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
    inner,
    scale_rows,
    weighted_inner,
)

_FEW_CLUSTERS = 4096  # up to which all their totals are kept at once
_TOTALS_AT_ONCE = 2**23
_FEW_CELLS = 2  # cluster totals for each stored entry, up to which they are summed densely


class VarianceFormula(Protocol):
    def diagonal(self, direct: Matrix) -> np.ndarray:
        """Return the variance of the total of each column of a sparse matrix."""

    def moments(
        self, parts: Sequence[InfluenceTerm], direct: Matrix | None
    ) -> tuple[Matrix, Matrix]:
        """Return the covariance of the parts' bases, and that of ``direct`` with them."""


@dataclass(frozen=True)
class Clusters:
    """The cluster of each row, and how many units the row stands for."""

    codes: np.ndarray
    size: int
    freq: np.ndarray

    @cached_property
    def members(self) -> Sparse:
        return sparse.csr_array(indicator(self.codes, self.size, self.freq).T)

    def totals(self, matrix: Sparse) -> Matrix:
        """Total the rows of a sparse matrix by cluster; densely if many cells are filled."""
        rows = sparse.csr_array(matrix)
        shape = (self.size, matrix.shape[1])
        if shape[0] * shape[1] > _FEW_CELLS * rows.nnz:
            return self.members @ rows
        # Reading the rows in order spares the cache misses of fetching them cluster by cluster.
        stored = np.diff(rows.indptr)
        cells = np.repeat(self.codes.astype(np.int64) * shape[1], stored) + rows.indices
        sums = np.bincount(cells, np.repeat(self.freq, stored) * rows.data, shape[0] * shape[1])
        return sums.reshape(shape)

    def basis_totals(self, part: InfluenceTerm, chunk: slice) -> Matrix:
        """Total a part's basis in some clusters, fetching a few thousand rows at a time."""
        members = self.members
        found = []
        starts = members.indptr[chunk.start : chunk.stop + 1]
        cuts = np.searchsorted(starts, np.arange(starts[0], starts[-1], CHUNK_ROWS))
        pieces = list(itertools.pairwise(np.unique(np.r_[0, cuts, len(starts) - 1])))
        for first, last in progress(pieces, "Totalling scores"):
            span = slice(starts[first], starts[last])
            rows = members.indices[span]
            bounds = starts[first : last + 1] - span.start
            factors = members.data[span] * (1 if part.scale is None else part.scale[rows])
            entries = factors, np.arange(len(rows)), bounds
            found.append(sparse.csr_array(entries, (last - first, len(rows))) @ part.basis[rows])
        return dense_if_full(
            sparse.vstack(found, "csr") if sparse.issparse(found[0]) else np.vstack(found)
        )


@dataclass(frozen=True)
class CentredSquares:
    """``sum_j copies_j coefficient_j (t_j - mean of t in j's stratum)**2`` over clusters j.

    With no ``clusters``, each row is one.
    """

    clusters: Clusters | None
    stratum: np.ndarray
    copies: np.ndarray
    coefficient: np.ndarray
    is_centred: bool = True

    @classmethod
    def of_rows(cls, freq: np.ndarray, coefficient: np.ndarray) -> CentredSquares:
        """Return the sum over rows that vary independently, which is not centred."""
        return cls(None, np.zeros(len(freq), dtype=np.intp), freq, coefficient, False)

    def equals(self, other: CentredSquares) -> bool:
        """Tell whether two formulas over the same clusters are one."""
        return (
            self.is_centred == other.is_centred
            and np.array_equal(self.stratum, other.stratum)
            and np.array_equal(self.copies, other.copies)
            and np.array_equal(self.coefficient, other.coefficient)
        )

    def _by_stratum(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return each cluster's share of its stratum and weight, and the strata's weights."""
        size = np.maximum(np.bincount(self.stratum, self.copies), 1)
        weight = self.copies * self.coefficient
        return (
            self.copies * self.is_centred / size[self.stratum],
            weight,
            np.bincount(self.stratum, weight),
        )

    def _totals(self, direct: Sparse) -> Matrix:
        return direct if self.clusters is None else self.clusters.totals(direct)

    def diagonal(self, direct: Matrix) -> np.ndarray:
        totals = self._totals(direct)
        size = direct.shape[1]
        share, weight, stratum_weight = self._by_stratum()
        if isinstance(totals, np.ndarray):
            totals -= (indicator(self.stratum, len(stratum_weight), share).T @ totals)[self.stratum]
            return np.einsum("j,jc,jc->c", weight, totals, totals)
        totals = totals.tocoo()
        # Centre the stored entries; each cluster that stores none is a whole mean away.
        cell, keys = pd.factorize(self.stratum[totals.row] * size + totals.col)
        weight = weight[totals.row]
        mean = np.bincount(cell, share[totals.row] * totals.data)
        absent = stratum_weight[keys // size] - np.bincount(cell, weight)
        absent[absent < 1e-10 * stratum_weight[keys // size]] = 0
        stored = np.bincount(totals.col, weight * (totals.data - mean[cell]) ** 2, size)
        return stored + np.bincount(keys % size, absent * mean**2, size)

    def _chunks(self, parts: Sequence[InfluenceTerm]) -> Iterator[tuple[slice, list[Matrix]]]:
        """Yield the parts' cluster totals, a few thousand rows at a time."""
        clusters = len(self.stratum)
        if self.clusters is None:
            for chunk in progress(blocks(clusters, CHUNK_ROWS), "Totalling scores"):
                yield chunk, [dense_if_full(part.basis_rows(chunk)) for part in parts]
            return
        if clusters <= _FEW_CLUSTERS and not any(sparse.issparse(p.basis[:1]) for p in parts):
            codes = self.clusters.codes
            freq = self.clusters.freq
            yield slice(None), [part.basis_totals(codes, clusters, freq) for part in parts]
            return
        at_once = min(CHUNK_ROWS, _TOTALS_AT_ONCE // max(basis_spans(parts)[-1].stop, 1))
        for chunk in progress(blocks(clusters, at_once), "Clusters"):
            yield chunk, [self.clusters.basis_totals(part, chunk) for part in parts]

    def _products(
        self, parts: Sequence[InfluenceTerm], weight: np.ndarray, others: Sequence[Matrix]
    ) -> list[np.ndarray]:
        """Return ``T' diag(weight) T``, then each ``other' T``, for the bases' cluster totals T."""
        spans = basis_spans(parts)
        gram = np.zeros((spans[-1].stop,) * 2)
        products = [np.zeros((other.shape[1], len(gram))) for other in others]
        for chunk, found in self._chunks(parts):
            lefts = [other[chunk] for other in others]
            for i, block in enumerate(found):
                weighted = scale_rows(block, weight[chunk])
                for product, left in zip(products, lefts, strict=True):
                    product[:, spans[i]] += inner(left, block)
                for j in range(i + 1):
                    gram[spans[j], spans[i]] += inner(found[j], weighted)
        return [np.triu(gram) + np.triu(gram, 1).T, *products]

    def moments(
        self, parts: Sequence[InfluenceTerm], direct: Matrix | None
    ) -> tuple[Matrix, Matrix]:
        share, weight, stratum_weight = self._by_stratum()
        to_mean, to_sum = (indicator(self.stratum, len(stratum_weight), w) for w in (share, weight))
        totals = None if direct is None else self._totals(direct)
        others = [to_mean, to_sum] + ([] if totals is None else [scale_rows(totals, weight)])
        is_pooled = self.clusters is None and _can_pool(parts)
        products = _pooled_products if is_pooled else self._products
        gram, means, sums, *cross = products(parts, weight, others)
        excess = sums - stratum_weight[:, None] * means
        gram -= sums.T @ means + means.T @ excess
        if totals is None:
            return gram, gram[:0]
        cross[0] -= inner(to_sum.T @ totals, means)
        cross[0] -= inner(to_mean.T @ totals, excess)
        return gram, cross[0]


def _can_pool(parts: Sequence[InfluenceTerm]) -> bool:
    few = [part.has_few_patterns for part in parts if not sparse.issparse(part.basis)]
    return bool(few) and all(few)


def _pooled_products(
    parts: Sequence[InfluenceTerm], weight: np.ndarray, others: Sequence[Matrix]
) -> list[np.ndarray]:
    """Return what ``_products`` does for unclustered rows, multiplying each pattern only once."""
    picks, patterns = zip(*(part.by_pattern() for part in parts), strict=True)
    picked = sparse.csr_array(sparse.hstack(picks, "csr"))
    whole = sparse.csr_array(sparse.block_diag(patterns, "csr"))
    pairs = sparse.csr_array(weighted_inner(picked, weight, picked))
    gram = sum(
        inner(dense_if_full(whole[rows]), dense_if_full(pairs[rows] @ whole))
        for rows in progress(blocks(whole.shape[0]), "Totalling scores")
    )
    return [np.asarray(gram), *(inner(picked.T @ other, whole) for other in others)]


@dataclass(frozen=True)
class JointProbabilities:
    """``sum_k sum_p kernel_kp t_k t_p``, with kernel ``1 - pi_k pi_p / pi_kp``."""

    kernel: np.ndarray

    def diagonal(self, direct: Matrix) -> np.ndarray:
        columns = sparse.csr_array(direct.T)
        return np.asarray(columns.multiply(columns @ self.kernel).sum(axis=1)).ravel()

    def moments(
        self, parts: Sequence[InfluenceTerm], direct: Matrix | None
    ) -> tuple[Matrix, Matrix]:
        bases = np.hstack([dense(part.basis_rows(np.arange(len(self.kernel)))) for part in parts])
        spread = self.kernel @ bases
        return bases.T @ spread, spread[:0] if direct is None else inner(direct, spread)


def basis_spans(parts: Sequence[InfluenceTerm]) -> list[slice]:
    """Return where each part's basis lies when the bases stand side by side."""
    ends = np.cumsum([0, *(part.basis.shape[1] for part in parts)])
    return [slice(start, stop) for start, stop in itertools.pairwise(ends)]
