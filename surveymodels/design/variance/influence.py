"""Influence values held as sparse plus low rank."""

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
    inner,
    scale_rows,
)

CHUNK_ROWS = 16_384
_MOST_FILL = 20_000_000
_FEW_COLUMNS = 16
_MANY_ENTRIES = 1_000_000


class _TimesBread(LazyRows):
    def __init__(self, scores: RowSource, bread: Matrix) -> None:
        super().__init__((scores.shape[0], bread.shape[1]), lambda rows: scores[rows] @ bread)
        self.scores = scores
        self.bread = bread


@dataclass(frozen=True)
class InfluenceTerm:
    """The rows-by-statistics matrix ``diag(scale) basis bread loadings'``.

    For a fit, the basis is the scores, the bread their inverse information, and the loadings the
    slopes of the statistics in the parameters. With no loadings, the basis is sparse and is itself
    that matrix. A part ``on_counts`` is a derivative in how often a row was drawn, as an unweighted
    fit has; weighting steps skip it. In a part that ``fans_out``, each statistic is a multiple of
    one column of the sparse basis, as a table's cells are of their post-stratum's total.
    """

    basis: Matrix  # or LazyRows
    loadings: Matrix | None = None
    bread: Matrix | None = None
    scale: np.ndarray | None = None
    on_counts: bool = False
    fans_out: bool = False

    def basis_rows(self, rows: Rows) -> Matrix:
        block = self.basis[rows]
        return block if self.scale is None else scale_rows(block, self.scale[rows])

    def scaled(self, factors: np.ndarray) -> InfluenceTerm:
        return replace(self, scale=factors if self.scale is None else self.scale * factors)

    def mapped(self, jacobian: Matrix, *, may_fan_out: bool = True) -> InfluenceTerm:
        if self.fans_out and not _picks_columns(jacobian):
            return self.multiplied_out().mapped(jacobian)
        if self.loadings is not None:
            return replace(self, loadings=jacobian @ self.loadings)
        width = self.basis.shape[1]
        rows = sparse.csr_array(self.basis)
        reached = sparse.csr_array(jacobian)
        uses = [np.bincount(matrix.indices, minlength=width) for matrix in (rows, reached)]
        fill = uses[0] @ uses[1]
        if may_fan_out and fill > max(_MANY_ENTRIES, rows.nnz) and _picks_columns(reached):
            return replace(self, basis=rows, loadings=reached, fans_out=True)
        spreads_few = width <= _FEW_COLUMNS and fill > _FEW_COLUMNS * rows.nnz
        if spreads_few or fill > max(_MOST_FILL, width**2):  # a row would touch too many
            return replace(self, basis=rows, loadings=reached)
        return replace(self, basis=rows @ reached.T)

    def multiplied_out(self) -> InfluenceTerm:
        """Return a part that fans out as an ordinary one."""
        if not self.fans_out:
            return self
        plain = replace(self, loadings=None, fans_out=False)
        return plain.mapped(self.loadings, may_fan_out=False)

    def with_bread_applied(self) -> InfluenceTerm:
        """Apply the bread to dense rows: after squaring, it would magnify their rounding error."""
        if self.bread is None or sparse.issparse(self.basis[:1]):
            return self
        return replace(self, basis=_TimesBread(self.basis, self.bread), bread=None)

    def basis_totals(self, codes: np.ndarray, size: int, freq: np.ndarray) -> Matrix:
        """Total a dense basis by group, reading its rows in order."""
        if isinstance(self.basis, _TimesBread):
            totals = replace(self, basis=self.basis.scores).basis_totals(codes, size, freq)
            return totals @ self.basis.bread
        factors = freq if self.scale is None else freq * self.scale
        return sum(
            indicator(codes[rows], size, factors[rows]).T @ self.basis[rows]
            for rows in progress(blocks(len(codes), CHUNK_ROWS), "Totalling scores")
        )

    @property
    def has_few_patterns(self) -> bool:
        """Whether the basis repeats sparse rows, as the scores of a table's cells are repeated."""
        basis = self.basis
        if not isinstance(basis, RepeatedRows):
            return False
        return 2 * basis.patterns.shape[0] < basis.shape[0] and sparse.issparse(basis[:1])

    def by_pattern(self) -> tuple[Sparse, Sparse]:
        """Return two sparse factors of a scaled basis that is sparse or has few patterns."""
        if not isinstance(self.basis, RepeatedRows):
            return self.basis_rows(slice(None)), diagonal(np.ones(self.basis.shape[1]))
        patterns = self.basis.patterns[:]
        return indicator(self.basis.codes, patterns.shape[0], self.scale), patterns

    def expand(self, reduced: Matrix) -> np.ndarray:
        """Turn combinations of basis rows into combinations of influence values."""
        if self.loadings is None:
            return dense(reduced)
        changes = dense(reduced) if self.bread is None else dense(reduced) @ self.bread
        return (self.loadings @ changes.T).T

    def shares_basis(self, other: InfluenceTerm) -> bool:
        if self.on_counts != other.on_counts or self.scale is not other.scale:
            return False
        if self.fans_out or other.fans_out:
            return False
        if self.loadings is None or other.loadings is None:
            return self.loadings is other.loadings
        return self.basis is other.basis and self.bread is other.bread


def _picks_columns(matrix: Matrix) -> bool:
    """Tell whether a matrix is sparse, with at most one entry in a row."""
    return sparse.issparse(matrix) and np.diff(sparse.csr_array(matrix).indptr).max(initial=0) <= 1


class Influence:
    """The derivatives of some statistics in the weight of each row."""

    def __init__(self, *parts: InfluenceTerm) -> None:
        self.parts = parts

    def __add__(self, other: Influence) -> Influence:
        parts = list(self.parts)
        for new in other.parts:
            at = next((i for i, part in enumerate(parts) if part.shares_basis(new)), None)
            if at is None:
                parts.append(new)
            elif new.loadings is None:
                parts[at] = replace(new, basis=parts[at].basis + new.basis)
            else:
                parts[at] = replace(new, loadings=parts[at].loadings + new.loadings)
        return Influence(*parts)

    def mapped(self, jacobian: Matrix) -> Influence:
        """Return the influence values of functions of these statistics."""
        return Influence(*(part.mapped(jacobian) for part in self.parts))

    def scaled(self, factors: np.ndarray) -> Influence:
        """Multiply the derivatives in the weights by one factor a row."""
        return Influence(*(p if p.on_counts else p.scaled(factors) for p in self.parts))

    def moved_to_counts(self, factors: np.ndarray) -> Influence:
        """Return the derivatives in the weights, times ``factors``, as derivatives in counts."""
        moved = [replace(p.scaled(factors), on_counts=True) for p in self.parts if not p.on_counts]
        return Influence(*moved)

    def project(
        self, onto: RowSource, weights: np.ndarray, size: int, *, on_counts: bool = False
    ) -> np.ndarray:
        """Return ``sum_k weights_k u_k onto_k'``, a row for each of ``size`` statistics."""
        total = np.zeros((size, onto.shape[1]))
        for part in self.parts:
            if part.on_counts == on_counts:
                at_once = sparse.issparse(onto) and sparse.issparse(part.basis)
                reduced = sum(
                    inner(scale_rows(onto[rows], weights[rows]), part.basis_rows(rows))
                    for rows in blocks(len(weights), len(weights) if at_once else CHUNK_ROWS)
                )
                total += part.expand(reduced).T
        return total

    def split(self) -> tuple[Matrix | None, list[InfluenceTerm]]:
        """Return the sum of the sparse parts, and the low-rank parts."""
        direct = None
        parts = [part.multiplied_out() for part in self.parts]
        for part in parts:
            if part.loadings is None:
                rows = part.basis if part.scale is None else scale_rows(part.basis, part.scale)
                direct = rows if direct is None else direct + rows
        low_rank = [part for part in parts if part.loadings is not None]
        return None if direct is None else sparse.csr_array(direct), low_rank

    def without_fan(self) -> tuple[Influence, Sparse | None]:
        """If the only sparse part fans out, take its loadings off and return them too."""
        found = [part for part in self.parts if part.fans_out or part.loadings is None]
        if len(found) != 1 or not found[0].fans_out:
            return self, None
        plain = replace(found[0], loadings=None, fans_out=False)
        return Influence(plain, *(p for p in self.parts if not p.fans_out)), found[0].loadings

    def as_one_part(self, length: int, size: int) -> Influence:
        """Add the parts row by row, so that what cancels does so before it is squared."""
        weights = [None if p.loadings is None else dense(p.loadings).T for p in self.parts]
        weights = [
            w if p.bread is None else p.bread @ w for p, w in zip(self.parts, weights, strict=True)
        ]

        def take(rows: Rows) -> np.ndarray:
            found = (part.basis_rows(rows) for part in self.parts)
            pairs = zip(found, weights, strict=True)
            return sum(dense(b) if w is None else b @ w for b, w in pairs)  # type: ignore[return-value]

        return Influence(
            InfluenceTerm(LazyRows((length, size), take), sparse.csr_array(np.eye(size)))
        )
