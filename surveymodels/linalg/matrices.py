"""Helpers for tall matrices that are dense, sparse, or computed a block at a time."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from typing import TypeAlias, cast

import numpy as np
from scipy import sparse

Sparse: TypeAlias = sparse.csr_array  # or another of SciPy's sparse formats
Matrix: TypeAlias = np.ndarray | Sparse
Rows = slice | np.ndarray

BLOCK_ROWS = 4096  # built at a time, which bounds the memory of a pass over a tall matrix
_DENSE_ABOVE = 0.05  # share of non-zeros at which BLAS beats sparse products
_FEW_FULL_COLUMNS = 16  # up to this many are not worth a dense product of their own


class LazyRows:
    """A matrix whose rows are computed on request and never held all at once."""

    def __init__(self, shape: tuple[int, int], take: Callable[[Rows], Matrix]) -> None:
        self.shape = shape
        self._take = take

    def __getitem__(self, rows: Rows) -> Matrix:
        return self._take(rows)


class TallMatrix(LazyRows):
    """Lazy rows made from stored columns, so that a column or the whole can be had too."""

    def column(self, position: int) -> np.ndarray:
        """Build one column."""
        raise NotImplementedError

    def matrix(self) -> np.ndarray:
        """Build the whole matrix."""
        raise NotImplementedError


RowSource = Matrix | LazyRows  # anything that gives rows when it is indexed


class RepeatedRows(LazyRows):
    """The row of ``patterns`` that each code names. A row of code -1 must be scaled by zero."""

    def __init__(self, patterns: RowSource, codes: np.ndarray) -> None:
        codes = np.maximum(codes, 0)
        super().__init__((len(codes), patterns.shape[1]), lambda rows: patterns[codes[rows]])
        self.patterns = patterns
        self.codes = codes


class SparseSquare:
    """``root @ root'``, whose products keep to the sparse root; its full columns go to BLAS.

    Setting those columns apart serves the benchmark row "linear fit with that factor and another
    of 1,000 levels". See "Wide work", docs/performance.md.
    """

    __array_ufunc__ = None  # so that an array on the left leaves the product to us

    def __init__(self, terms: list[tuple[Matrix, Matrix]]) -> None:
        self._terms = terms  # it is the sum of each left times right'
        self.shape = terms[0][0].shape[0], terms[0][1].shape[0]

    @classmethod
    def of(cls, root: Matrix) -> SparseSquare:
        """Return ``root @ root'``, unmultiplied."""
        columns = sparse.csc_array(root)
        is_full = np.diff(columns.indptr) > _DENSE_ABOVE * columns.shape[0]
        if is_full.sum() <= _FEW_FULL_COLUMNS:
            sparse_root = sparse.csr_array(root)
            return cls([(sparse_root, sparse_root)])
        sparse_columns = sparse.csr_array(columns[:, ~is_full])
        full_columns = columns[:, is_full].toarray()
        return cls([(sparse_columns, sparse_columns), (full_columns, full_columns)])

    def mapped(self, matrix: Matrix) -> SparseSquare:
        """Return ``matrix`` times this."""
        return SparseSquare([(matrix @ left, right) for left, right in self._terms])

    def __matmul__(self, other: Matrix) -> np.ndarray:
        products = (left @ dense(right.T @ other) for left, right in self._terms)
        return functools.reduce(operator.iadd, products)

    def __rmatmul__(self, other: np.ndarray) -> np.ndarray:
        transposed = SparseSquare([(right, left) for left, right in self._terms])
        return (transposed @ other.T).T


def blocks(length: int, size: int = BLOCK_ROWS) -> list[slice]:
    """Cut ``range(length)`` into slices."""
    return [slice(start, min(start + size, length)) for start in range(0, length, size)]


def dense(matrix: Matrix) -> np.ndarray:
    """Return a sparse or unbuilt matrix as an ndarray, and an ndarray as it is."""
    if isinstance(matrix, SparseSquare):
        return matrix @ diagonal(np.ones(matrix.shape[1]))
    if isinstance(matrix, TallMatrix):
        return matrix.matrix()
    return cast(Sparse, matrix).toarray() if sparse.issparse(matrix) else np.asarray(matrix)


def dense_if_full(matrix: Matrix, share: float = _DENSE_ABOVE) -> Matrix:
    """Return an ndarray in place of a sparse matrix that has too few zeros to gain by them."""
    if sparse.issparse(matrix) and matrix.size > share * matrix.shape[0] * matrix.shape[1]:
        return dense(matrix)
    return matrix


def diagonal(values: np.ndarray) -> Sparse:
    """Return a sparse diagonal matrix."""
    return indicator(np.arange(len(values)), len(values), values)


def block_diagonal(stack: np.ndarray) -> Sparse:
    """Return the sparse matrix with ``stack[0]``, ``stack[1]``, ... on its diagonal."""
    n_blocks, n_rows, n_columns = stack.shape
    storage = np.ascontiguousarray(stack), np.arange(n_blocks), np.arange(n_blocks + 1)
    shape = n_blocks * n_rows, n_blocks * n_columns
    return sparse.csr_array(sparse.bsr_array(storage, shape=shape))


def indicator(codes: np.ndarray, width: int, values: np.ndarray | None = None) -> Sparse:
    """Return the sparse matrix with ``values`` (or 1) in column ``codes``; -1 is an empty row."""
    data = np.ones(len(codes)) if values is None else np.asarray(values, dtype=float)
    present = codes >= 0
    if present.all():
        storage = data, codes, np.arange(len(codes) + 1)
    else:
        storage = data[present], codes[present], np.r_[0, np.cumsum(present)]
    return sparse.csr_array(storage, shape=(len(codes), width), copy=True)


def placement(sizes: Sequence[int], part: int) -> Sparse:
    """Return the matrix that puts one of some vectors in its place when they are joined."""
    start = sum(sizes[:part])
    return sparse.csr_array(indicator(np.arange(start, start + sizes[part]), sum(sizes)).T)


def scale_rows(matrix: Matrix, factors: np.ndarray) -> Matrix:
    """Multiply each row by its factor."""
    if not sparse.issparse(matrix):
        return matrix * factors[:, None]
    rows = sparse.csr_array(matrix)
    data = rows.data * np.repeat(factors, np.diff(rows.indptr))
    return sparse.csr_array((data, rows.indices.copy(), rows.indptr.copy()), shape=rows.shape)


def columns_of(matrix: Matrix, columns: slice) -> Matrix:
    """Return some adjacent columns; if they are all, the matrix itself, sparing a sparse copy."""
    return matrix if columns.stop - columns.start == matrix.shape[1] else matrix[:, columns]


def column_of(matrix: Matrix | TallMatrix, position: int) -> np.ndarray:
    """Return one column as a vector."""
    if isinstance(matrix, TallMatrix):
        return matrix.column(position)
    return dense(matrix[:, position : position + 1])[:, 0]


def shifted(matrix: Matrix, shift: np.ndarray) -> Matrix:
    """Subtract one row, which is mostly zero if the matrix is sparse, from every row."""
    if not sparse.issparse(matrix):
        return matrix - shift
    ones = indicator(np.zeros(matrix.shape[0], np.intp), 1)
    return matrix - ones @ sparse.csr_array(shift[None])


def group_totals(weights: np.ndarray, codes: np.ndarray, size: int) -> np.ndarray:
    """Total each row of a stack of weights by code, giving rows by ``size``; -1 is left out."""
    bins = codes + 1  # the first takes the code -1
    return np.array([np.bincount(bins, row, size + 1)[1:] for row in weights])
