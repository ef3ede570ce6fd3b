"""Influence values, held as a sum of sparse and low-rank terms.

The influence values of some statistics are a matrix, rows by statistics, of their derivatives in
each row's weight. With a million rows and thousands of domains it cannot be stored, so it is only
ever multiplied, a factor at a time.

Terms that fan out serve speed alone, for ``cell_proportions`` in the row "clustered, given 4
variables" of "Large tables", docs/performance.md.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from surveymodels.display.progress import progress
from surveymodels.linalg.matrices import (
    LazyRows,
    Matrix,
    RepeatedRows,
    Rows,
    RowSource,
    Sparse,
    blocks,
    dense,
    diagonal,
    indicator,
    scale_rows,
)
from surveymodels.linalg.products import crossprod

CHUNK_ROWS = 16_384  # rows of a basis that are made at once, which bounds the memory

# These decide whether a sparse basis is multiplied by a Jacobian or kept apart from it, by the
# entries that the product could have. They change time and memory, not results.
_MOST_FILL = 20_000_000  # a larger product is not formed, unless the basis is too wide to square
_MANY_ENTRIES = 1_000_000  # a smaller product is not worth keeping as a term that fans out
_FEW_COLUMNS = 16  # a basis so narrow is cheap to square, and is not spread over more than this


class _TimesBread(LazyRows):
    """The rows of ``scores @ bread``, with both factors kept."""

    def __init__(self, scores: RowSource, bread: Matrix) -> None:
        super().__init__((scores.shape[0], bread.shape[1]), lambda rows: scores[rows] @ bread)
        self.scores = scores
        self.bread = bread


@dataclass(frozen=True)
class InfluenceTerm:
    """The rows-by-statistics matrix ``diag(scale) @ basis @ bread @ loadings.T``.

    A factor that is None is the identity. A *sparse* term has no loadings, and its basis is itself
    that matrix, as for totals by domain. A *low-rank* term has loadings, as for any function of a
    model's parameters.

    See "Factored influence values", docs/formulas.md.

    Attributes
    ----------
    basis : matrix or LazyRows, rows by width
        For a fit, the scores.
    loadings : matrix, statistics by rank
        For a fit, the slopes of the statistics in the parameters.
    bread : matrix, width by rank
        For a fit, the inverse of the information.
    scale : array, one a row
    on_counts : bool
        The derivative is in how often a row was drawn, not in its weight, as for an unweighted
        fit. Weighting steps leave such a term alone.
    fans_out : bool
        Each statistic is a multiple of one column of a sparse basis, as a table's cells are of
        their post-stratum's total. The loadings hold those multiples, and are called the fan.
    """

    basis: Matrix  # or LazyRows
    loadings: Matrix | None = None
    bread: Matrix | None = None
    scale: np.ndarray | None = None
    on_counts: bool = False
    fans_out: bool = False

    def basis_rows(self, rows: Rows) -> Matrix:
        """Return some rows of ``diag(scale) @ basis``."""
        block = self.basis[rows]
        return block if self.scale is None else scale_rows(block, self.scale[rows])

    def scaled(self, factors: np.ndarray) -> InfluenceTerm:
        """Multiply each row by its factor."""
        return replace(self, scale=factors if self.scale is None else self.scale * factors)

    def mapped(self, jacobian: Matrix, *, may_fan_out: bool = True) -> InfluenceTerm:
        """Return the term for functions of the statistics; ``jacobian`` is outputs by inputs.

        A sparse term stays sparse unless each row would then touch too many statistics.
        """
        if self.fans_out and not _picks_columns(jacobian):
            return self.multiplied_out().mapped(jacobian)
        if self.loadings is not None:
            return replace(self, loadings=jacobian @ self.loadings)

        basis = sparse.csr_array(self.basis)
        loadings = sparse.csr_array(jacobian)
        width = basis.shape[1]
        fill = _entries_by_column(basis, width) @ _entries_by_column(loadings, width)
        if may_fan_out and fill > max(_MANY_ENTRIES, basis.nnz) and _picks_columns(loadings):
            return replace(self, basis=basis, loadings=loadings, fans_out=True)
        spreads_few_columns = width <= _FEW_COLUMNS and fill > _FEW_COLUMNS * basis.nnz
        if spreads_few_columns or fill > max(_MOST_FILL, width**2):
            return replace(self, basis=basis, loadings=loadings)
        return replace(self, basis=basis @ loadings.T)

    def multiplied_out(self) -> InfluenceTerm:
        """Return a term that fans out as an ordinary one."""
        if not self.fans_out:
            return self
        without_fan = replace(self, loadings=None, fans_out=False)
        return without_fan.mapped(self.loadings, may_fan_out=False)

    def with_bread_applied(self) -> InfluenceTerm:
        """Apply the bread to dense rows: after squaring, it would magnify their rounding error."""
        if self.bread is None or sparse.issparse(self.basis[:1]):
            return self
        return replace(self, basis=_TimesBread(self.basis, self.bread), bread=None)

    def basis_totals(self, codes: np.ndarray, n_groups: int, freq: np.ndarray) -> Matrix:
        """Return the totals of a scaled dense basis, groups by width, reading rows in order."""
        if isinstance(self.basis, _TimesBread):
            of_scores = replace(self, basis=self.basis.scores)
            return of_scores.basis_totals(codes, n_groups, freq) @ self.basis.bread
        factors = freq if self.scale is None else freq * self.scale
        return sum(
            indicator(codes[rows], n_groups, factors[rows]).T @ self.basis[rows]
            for rows in progress(blocks(len(codes), CHUNK_ROWS), "Totalling scores")
        )

    @property
    def has_few_patterns(self) -> bool:
        """Whether the basis repeats sparse rows, over twice each, as a table repeats its cells."""
        basis = self.basis
        if not isinstance(basis, RepeatedRows):
            return False
        return 2 * basis.patterns.shape[0] < basis.shape[0] and sparse.issparse(basis[:1])

    def by_pattern(self) -> tuple[Sparse, Sparse]:
        """Return the scaled basis as two sparse factors: rows by patterns, and patterns by width.

        The basis must be sparse or have few patterns.
        """
        if not isinstance(self.basis, RepeatedRows):
            return self.basis_rows(slice(None)), diagonal(np.ones(self.basis.shape[1]))
        patterns = self.basis.patterns[:]
        return indicator(self.basis.codes, patterns.shape[0], self.scale), patterns

    def expand(self, reduced: Matrix) -> np.ndarray:
        """Return ``reduced @ bread @ loadings.T``: influence values from sums of basis rows."""
        reduced = dense(reduced)
        if self.loadings is None:
            return reduced
        if self.bread is not None:
            reduced = reduced @ self.bread
        return (self.loadings @ reduced.T).T

    def dense_multiplier(self) -> np.ndarray | None:
        """Return ``bread @ loadings.T``, width by statistics; None for a sparse term."""
        if self.loadings is None:
            return None
        multiplier = dense(self.loadings).T
        return multiplier if self.bread is None else self.bread @ multiplier

    def can_merge_with(self, other: InfluenceTerm) -> bool:
        """Tell whether two terms differ in one factor alone, so that their sum is one term."""
        if self.on_counts != other.on_counts or self.scale is not other.scale:
            return False
        if self.fans_out or other.fans_out:
            return False
        if self.loadings is None or other.loadings is None:
            return self.loadings is other.loadings
        return self.basis is other.basis and self.bread is other.bread

    def merged_with(self, other: InfluenceTerm) -> InfluenceTerm:
        """Return the sum of two terms that :meth:`can_merge_with` accepts."""
        if other.loadings is None:
            return replace(other, basis=self.basis + other.basis)
        return replace(other, loadings=self.loadings + other.loadings)


def _entries_by_column(matrix: Sparse, width: int) -> np.ndarray:
    return np.bincount(matrix.indices, minlength=width)


def _picks_columns(matrix: Matrix) -> bool:
    """Tell whether a matrix is sparse, with at most one entry in a row."""
    return sparse.issparse(matrix) and np.diff(sparse.csr_array(matrix).indptr).max(initial=0) <= 1


class Influence:
    """The derivatives ``u_k`` of some statistics in the weight of each row k.

    It stands for a matrix, rows by statistics, that is the sum of its terms. With no terms it is
    zero. It does not record its shape, so the methods that need it are told.

    See "One variance engine", docs/formulas.md.
    """

    def __init__(self, *terms: InfluenceTerm) -> None:
        self.terms = terms

    def __add__(self, other: Influence) -> Influence:
        terms = list(self.terms)
        for added in other.terms:
            for position, term in enumerate(terms):
                if term.can_merge_with(added):
                    terms[position] = term.merged_with(added)
                    break
            else:
                terms.append(added)
        return Influence(*terms)

    def mapped(self, jacobian: Matrix) -> Influence:
        """Return the influence of functions of the statistics, by the chain rule."""
        return Influence(*(term.mapped(jacobian) for term in self.terms))

    def scaled(self, factors: np.ndarray) -> Influence:
        """Multiply the derivatives in the weights by one factor a row; those in counts stay."""
        terms = (term if term.on_counts else term.scaled(factors) for term in self.terms)
        return Influence(*terms)

    def moved_to_counts(self, factors: np.ndarray) -> Influence:
        """Return the derivatives in the weights, times ``factors``, as derivatives in counts.

        This is the chain rule for a step whose new weight is a row's count times its factor.
        """
        on_weights = (term for term in self.terms if not term.on_counts)
        return Influence(*(replace(term.scaled(factors), on_counts=True) for term in on_weights))

    def project(
        self, onto: RowSource, weights: np.ndarray, n_statistics: int, *, on_counts: bool = False
    ) -> np.ndarray:
        """Return ``sum_k weights_k u_k onto_k'``, statistics by the columns of ``onto``.

        ``onto`` has a row for each row k. The u are the derivatives in the weights or, with
        ``on_counts``, those in the counts.
        """
        n_rows = len(weights)
        projection = np.zeros((n_statistics, onto.shape[1]))
        for term in self.terms:
            if term.on_counts != on_counts:
                continue
            are_both_sparse = sparse.issparse(onto) and sparse.issparse(term.basis)
            rows_at_once = n_rows if are_both_sparse else CHUNK_ROWS
            reduced = sum(
                crossprod(scale_rows(onto[rows], weights[rows]), term.basis_rows(rows))
                for rows in blocks(n_rows, rows_at_once)
            )
            projection += term.expand(reduced).T
        return projection

    def split(self) -> tuple[Matrix | None, list[InfluenceTerm]]:
        """Return the sum of the sparse terms, rows by statistics or None, and the other terms."""
        sparse_sum = None
        low_rank = []
        for term in self.terms:
            term = term.multiplied_out()
            if term.loadings is not None:
                low_rank.append(term)
                continue
            values = term.basis if term.scale is None else scale_rows(term.basis, term.scale)
            sparse_sum = values if sparse_sum is None else sparse_sum + values
        if sparse_sum is None:
            return None, low_rank
        return sparse.csr_array(sparse_sum), low_rank

    def without_fan(self) -> tuple[Influence, Sparse | None]:
        """Take the fan off a term, if no other has a sparse basis; return the rest and the fan.

        The sparse term then has a column for each column of the fan, not for each statistic.
        Where there is no such term, return this influence and None.
        """
        sparse_terms = [term for term in self.terms if term.fans_out or term.loadings is None]
        if len(sparse_terms) != 1 or not sparse_terms[0].fans_out:
            return self, None
        (fanned,) = sparse_terms
        low_rank = (term for term in self.terms if not term.fans_out)
        return Influence(replace(fanned, loadings=None, fans_out=False), *low_rank), fanned.loadings

    def as_one_term(self, n_rows: int, n_statistics: int) -> Influence:
        """Add the terms row by row, so that what cancels does so before it is squared."""
        multipliers = [term.dense_multiplier() for term in self.terms]

        def term_rows(term: InfluenceTerm, multiplier: np.ndarray | None, rows: Rows) -> np.ndarray:
            basis = term.basis_rows(rows)
            return dense(basis) if multiplier is None else basis @ multiplier

        def summed_rows(rows: Rows) -> Matrix:
            pairs = zip(self.terms, multipliers, strict=True)
            return sum(term_rows(term, multiplier, rows) for term, multiplier in pairs)

        basis = LazyRows((n_rows, n_statistics), summed_rows)
        return Influence(InfluenceTerm(basis, sparse.csr_array(np.eye(n_statistics))))
