"""Products of tall matrices, dense or sparse, that never build a rows-by-rows one."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import sparse

from surveymodels.linalg.matrices import Matrix, blocks, dense, scale_rows

SLAB_ROWS = 128  # in each of the small products into which ``crossprod`` cuts a narrow one
_UNSPLIT_PRODUCT = 2**18  # multiplications, up to which OpenBLAS uses one thread
_GRAM_ROWS = 16_384  # built at a time, which bounds the memory


def crossprod(left: Matrix, right: Matrix) -> np.ndarray:
    """Return ``left' right`` as an ndarray."""
    if sparse.issparse(left):
        return dense(left.T @ right)
    if sparse.issparse(right):
        return (right.T @ left).T

    n_rows, n_left = left.shape
    n_right = right.shape[1]
    if n_rows % SLAB_ROWS or SLAB_ROWS * n_left * n_right > _UNSPLIT_PRODUCT:
        return left.T @ right
    # On few columns, BLAS threads cost more than they save; a slab stays on one.
    n_slabs = n_rows // SLAB_ROWS
    left_slabs = left.reshape(n_slabs, SLAB_ROWS, n_left)
    right_slabs = right.reshape(n_slabs, SLAB_ROWS, n_right)
    return (left_slabs.swapaxes(1, 2) @ right_slabs).sum(axis=0)


def weighted_crossprod(left: Matrix, weights: np.ndarray, right: Matrix) -> Matrix:
    """Return ``left' diag(weights) right``, sparse if both are."""
    scaled = scale_rows(left, weights)
    if sparse.issparse(left) and sparse.issparse(right):
        return scaled.T @ right
    return crossprod(scaled, right)


def weighted_grams(take: Callable[[slice], Matrix], weights: np.ndarray) -> list[Matrix]:
    """Return ``X' diag(w) X`` for each row w of ``weights``; ``take`` gives a block of X's rows."""
    grams: list[Matrix] = [0] * len(weights)
    for rows in blocks(weights.shape[1], _GRAM_ROWS):
        x = take(rows)
        grams = [
            gram + weighted_crossprod(x, set_weights[rows], x)
            for gram, set_weights in zip(grams, weights, strict=True)
        ]
    return grams


def row_products(outer: Matrix, within: Matrix) -> Matrix:
    """Return the Kronecker product of each pair of rows of two sparse matrices.

    The columns of ``within`` vary fastest.
    """
    entries = sparse.coo_array(outer)
    # A row for each entry of ``outer``: that entry times its row of ``within``.
    products = sparse.coo_array(scale_rows(within[entries.row], entries.data))
    rows = entries.row[products.row]
    columns = entries.col[products.row].astype(np.intp) * within.shape[1] + products.col
    shape = outer.shape[0], outer.shape[1] * within.shape[1]
    return sparse.csr_array((products.data, (rows, columns)), shape=shape)


def row_dots(left: np.ndarray, right: Matrix) -> np.ndarray:
    """Return the dot product of each pair of rows."""
    if sparse.issparse(right):
        stored = sparse.csr_array(right)
        rows = np.repeat(np.arange(len(left)), np.diff(stored.indptr))
        return np.bincount(rows, left[rows, stored.indices] * stored.data, len(left))
    return np.einsum("ij,ij->i", left, right)


def quadratic_diagonal(left: Matrix, middle: Matrix | None = None) -> np.ndarray:
    """Return the diagonal of ``left middle left'``; no ``middle`` is the identity."""
    left_middle = left if middle is None else left @ middle
    if sparse.issparse(left_middle) or sparse.issparse(left):
        product = sparse.csr_array(left).multiply(left_middle)
        return np.asarray(product.sum(axis=1)).ravel()
    return row_dots(left_middle, left)
