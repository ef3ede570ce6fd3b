"""Conjugate directions of an information matrix that is block-diagonal but for a border."""

from __future__ import annotations

import bisect

import numpy as np
from scipy import sparse
from scipy.sparse import csgraph

from surveymodels.linalg.matrices import (
    Matrix,
    Sparse,
    block_diagonal,
    dense,
    dense_if_full,
    diagonal,
    indicator,
)

_MOST_NEIGHBOURS = 40  # a column that meets more usually belongs to the border
_LARGEST_BLOCK = 64
_NARROW_BORDER = 100


def block_axes(information: Matrix, reference: Matrix) -> tuple[np.ndarray, Matrix]:
    """Return curvatures and sparse directions, of about unit reference information.

    The blocks are eliminated all at once, so the cost is linear in their number.
    """
    size = np.sqrt(np.abs(reference.diagonal()))
    scaling = diagonal(1 / np.where(size > 0, size, 1))
    scaled, metric = (
        sparse.csr_array(scaling @ matrix @ scaling) for matrix in (information, reference)
    )
    pattern = sparse.csr_array(abs(scaled) + abs(metric))
    is_border = _border(pattern)
    inner = np.flatnonzero(~is_border)
    border = np.flatnonzero(is_border)
    values, vectors = _block_eigen(scaled[inner][:, inner], pattern[inner][:, inner])
    cross = dense(vectors.T @ scaled[inner][:, border])
    slopes = cross / np.where(np.abs(values) > 1e-200, values, np.inf)[:, None]
    rest = np.zeros((len(size), len(border)))
    rest[inner] = -(vectors @ slopes)
    rest[border] = np.eye(len(border))
    # The border's own units come from the reference; a column that has none keeps its length.
    lengths, turn = np.linalg.eigh(rest.T @ (dense_if_full(metric) @ rest))
    turn = turn / np.sqrt(np.where(lengths > 1e-12, lengths, 1))
    left, axes = np.linalg.eigh(
        turn.T @ (dense(scaled[border][:, border]) - cross.T @ slopes) @ turn
    )
    placed = indicator(inner, len(size)).T @ vectors
    directions = sparse.hstack([placed, sparse.csr_array(rest @ turn @ axes)], "csc")
    return np.r_[values, left], sparse.csc_array(scaling @ directions)


def _border(pattern: Sparse) -> np.ndarray:
    """Mark few columns without which the others fall into small blocks."""
    neighbours = np.diff(pattern.indptr)

    def leaves_small_blocks(most: int) -> bool:
        inner = np.flatnonzero(neighbours <= most)
        return bool(
            np.bincount(_blocks_of(pattern[inner][:, inner])).max(initial=0) <= _LARGEST_BLOCK
        )

    usual = neighbours > _MOST_NEIGHBOURS
    if usual.sum() <= _NARROW_BORDER and leaves_small_blocks(_MOST_NEIGHBOURS):
        return usual
    counts = np.unique(np.append(neighbours, 0)).tolist()
    too_many = bisect.bisect_left(counts, True, 1, key=lambda most: not leaves_small_blocks(most))
    # Crossed factors of like size meet equally many columns, and differ only in place.
    return min(neighbours > counts[too_many - 1], ~_longest_diagonal(pattern), key=np.sum)


def _longest_diagonal(pattern: Sparse) -> np.ndarray:
    """Mark the longest run of adjacent columns that do not meet, such as one factor's levels."""
    below = sparse.tril(pattern, -1, "coo")
    places = np.arange(pattern.shape[0])
    starts = np.zeros(len(places), dtype=np.intp)
    np.maximum.at(starts, below.row, below.col + 1)
    starts = np.maximum.accumulate(starts)  # of the longest run that ends at each column
    end = np.argmax(places - starts)
    return (places >= starts[end]) & (places <= end)


def _blocks_of(pattern: Matrix) -> np.ndarray:
    graph = sparse.csr_array(pattern)
    # SciPy 1.11 takes only 32-bit indices here.
    graph.indices = graph.indices.astype(np.int32)
    graph.indptr = graph.indptr.astype(np.int32)
    return csgraph.connected_components(graph, directed=False)[1]


def _block_eigen(matrix: Matrix, pattern: Matrix) -> tuple[np.ndarray, Matrix]:
    """Return the eigenvalues and sparse eigenvectors of a matrix with the pattern's blocks."""
    block = _blocks_of(pattern)
    sizes = np.bincount(block)
    order = np.argsort(block, kind="stable")
    values = np.empty(len(block))
    vectors = sparse.csr_array(matrix.shape)
    for size in np.unique(sizes):
        members = order[sizes[block[order]] == size]
        entries = sparse.coo_array(matrix[members][:, members])
        stack = np.zeros((len(members) // size, size, size))
        stack[entries.row // size, entries.row % size, entries.col % size] = entries.data
        found, axes = np.linalg.eigh(stack)
        place = indicator(members, len(block))
        values[members] = found.ravel()
        vectors = vectors + place.T @ block_diagonal(axes) @ place
    return values, vectors
