"""Conjugate directions of an information matrix that is block-diagonal but for a border.

A factor with many levels gives this *block-arrow* shape: its levels share no rows, so they meet
only the few other columns. Two columns *meet* if their entry of the matrix is not zero.
"""

from __future__ import annotations

import bisect

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from surveymodels.linalg.inverses import ZERO_SQUARES, null_space
from surveymodels.linalg.matrices import (
    Matrix,
    Sparse,
    block_diagonal,
    dense,
    dense_if_full,
    diagonal,
    indicator,
    scale_rows,
)

_MOST_NEIGHBOURS = 40  # a column that meets more usually belongs to the border
_LARGEST_BLOCK = 64  # blocks are decomposed as dense matrices, at the cube of their size
_NARROW_BORDER = 100  # a border of up to this many columns is not worth a search for a narrower
_ZERO_CURVATURE = 1e-200  # a block's direction with less is not divided by, as that would overflow
_ZERO_REFERENCE = 1e-12  # reference information that is only rounding error, of collinear columns


def block_axes(information: Matrix, reference: Matrix) -> tuple[np.ndarray, Matrix]:
    """Return curvatures c and sparse directions D such that ``D' information D = diag(c)``.

    Both arguments and D are (parameters, parameters), and each direction has about unit reference
    information. With the blocks A, the border E and their cross terms B, the directions are the
    eigenvectors of A, then combinations of ``[-A^-1 B; I]`` that diagonalize the Schur complement
    ``E - B' A^-1 B``. The blocks are eliminated all at once, so the cost is linear in their number.

    See "Newton's method", docs/formulas.md.
    """
    scale = np.sqrt(np.abs(reference.diagonal()))
    size = len(scale)
    scaling = diagonal(1 / np.where(scale > 0, scale, 1))
    information = sparse.csr_array(scaling @ information @ scaling)
    reference = sparse.csr_array(scaling @ reference @ scaling)

    pattern = sparse.csr_array(abs(information) + abs(reference))
    is_border = _find_border(pattern)
    inner = np.flatnonzero(~is_border)
    border = np.flatnonzero(is_border)
    block_curvature, block_vectors = _block_eigen(
        information[inner][:, inner], pattern[inner][:, inner]
    )

    # B and A^-1 B in the blocks' eigenvectors, both (inner, border).
    cross = dense(block_vectors.T @ information[inner][:, border])
    divisors = np.where(np.abs(block_curvature) > _ZERO_CURVATURE, block_curvature, np.inf)
    regression = cross / divisors[:, None]
    border_basis = np.zeros((size, len(border)))
    border_basis[inner] = -(block_vectors @ regression)
    border_basis[border] = np.eye(len(border))

    whitening = _whitening(border_basis.T @ (dense_if_full(reference) @ border_basis))
    schur_complement = dense(information[border][:, border]) - cross.T @ regression
    border_curvature, rotation = np.linalg.eigh(whitening.T @ schur_complement @ whitening)

    block_directions = indicator(inner, size).T @ block_vectors
    border_directions = sparse.csr_array(border_basis @ whitening @ rotation)
    directions = sparse.hstack([block_directions, border_directions], "csc")
    return np.r_[block_curvature, border_curvature], sparse.csc_array(scaling @ directions)


def block_null_space(gram: Sparse) -> np.ndarray:
    """Return :func:`null_space` of a sparse matrix of products: the blocks', then the border's."""
    scale = np.sqrt(gram.diagonal())
    scaling = diagonal(1 / np.where(scale > 0, scale, 1))
    gram = sparse.csr_array(scaling @ gram @ scaling)
    pattern = sparse.csr_array(abs(gram) + diagonal(np.ones(len(scale))))
    is_border = _find_border(pattern)
    inner = np.flatnonzero(~is_border)
    border = np.flatnonzero(is_border)
    squares, vectors = _block_eigen(gram[inner][:, inner], pattern[inner][:, inner])

    is_null = squares < ZERO_SQUARES
    cross = dense_if_full(vectors.T @ gram[inner][:, border])
    regression = scale_rows(cross, 1 / np.where(is_null, np.inf, squares))
    schur_complement = dense(gram[border][:, border]) - dense(cross.T @ regression)
    in_border = null_space(schur_complement, np.ones(len(border)))

    n_of_blocks = int(is_null.sum())
    basis = np.zeros((len(scale), n_of_blocks + in_border.shape[1]))
    basis[inner, :n_of_blocks] = dense(sparse.csc_array(vectors)[:, is_null])
    basis[inner, n_of_blocks:] = -(vectors @ (regression @ in_border))
    basis[border, n_of_blocks:] = in_border
    return scaling @ basis


def _whitening(reference: np.ndarray) -> np.ndarray:
    """Return directions of unit reference information; one that has none keeps its length."""
    curvature, directions = np.linalg.eigh(reference)
    return directions / np.sqrt(np.where(curvature > _ZERO_REFERENCE, curvature, 1))


def _find_border(pattern: Sparse) -> np.ndarray:
    """Mark a few columns without which the others fall into small blocks."""
    neighbours = np.diff(pattern.indptr)

    def leaves_large_block(most_neighbours: int) -> bool:
        inner = np.flatnonzero(neighbours <= most_neighbours)
        block_sizes = np.bincount(_block_labels(pattern[inner][:, inner]))
        return bool(block_sizes.max(initial=0) > _LARGEST_BLOCK)

    usual_border = neighbours > _MOST_NEIGHBOURS
    if usual_border.sum() <= _NARROW_BORDER and not leaves_large_block(_MOST_NEIGHBOURS):
        return usual_border

    limits = np.unique(np.append(neighbours, 0)).tolist()
    first_too_high = bisect.bisect_left(limits, True, 1, key=leaves_large_block)
    border_by_neighbours = neighbours > limits[first_too_high - 1]
    # Crossed factors of like size meet equally many columns, and differ only in position.
    border_by_position = ~_longest_diagonal(pattern)
    return min(border_by_neighbours, border_by_position, key=np.sum)


def _longest_diagonal(pattern: Sparse) -> np.ndarray:
    """Mark the longest run of adjacent columns that do not meet, such as one factor's levels."""
    below_diagonal = sparse.tril(pattern, -1, "coo")
    columns = np.arange(pattern.shape[0])
    # The longest run that ends at a column starts after all that it or an earlier column meets.
    run_starts = np.zeros(len(columns), dtype=np.intp)
    np.maximum.at(run_starts, below_diagonal.row, below_diagonal.col + 1)
    run_starts = np.maximum.accumulate(run_starts)
    end = np.argmax(columns - run_starts)
    return (columns >= run_starts[end]) & (columns <= end)


def _block_labels(pattern: Matrix) -> np.ndarray:
    """Return the number of each column's block: its connected component in the pattern."""
    graph = sparse.csr_array(pattern)
    # SciPy 1.11 takes only 32-bit indices here.
    graph.indices = graph.indices.astype(np.int32)
    graph.indptr = graph.indptr.astype(np.int32)
    return csgraph.connected_components(graph, directed=False)[1]


def _block_eigen(matrix: Matrix, pattern: Matrix) -> tuple[np.ndarray, Matrix]:
    """Return the eigenvalues and sparse eigenvectors of a matrix with the pattern's blocks."""
    labels = _block_labels(pattern)
    block_sizes = np.bincount(labels)
    by_block = np.argsort(labels, kind="stable")
    eigenvalues = np.empty(len(labels))
    eigenvectors = sparse.csr_array(matrix.shape)

    # All blocks of one size are decomposed in one call, as (blocks, size, size).
    for size in np.unique(block_sizes):
        columns = by_block[block_sizes[labels[by_block]] == size]
        entries = sparse.coo_array(matrix[columns][:, columns])
        stack = np.zeros((len(columns) // size, size, size))
        stack[entries.row // size, entries.row % size, entries.col % size] = entries.data
        block_values, block_vectors = np.linalg.eigh(stack)

        selection = indicator(columns, len(labels))
        eigenvalues[columns] = block_values.ravel()
        eigenvectors = eigenvectors + selection.T @ block_diagonal(block_vectors) @ selection
    return eigenvalues, eigenvectors
