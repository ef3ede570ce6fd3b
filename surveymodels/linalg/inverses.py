"""Inverses, null spaces and least squares, for matrices that may be singular."""

from __future__ import annotations

import numpy as np
from scipy import linalg

_FEW_FOR_EIGEN = 200  # columns, up to which an eigendecomposition takes little time
# A column counts as dependent if its Cholesky pivot is under this many times the tolerance.
_PIVOT_TOLERANCE_FACTOR = 100
# What a Cholesky factor leaves of a matrix with a unit diagonal is rounding error up to this.
_MAX_REMAINDER = 1e-8
ZERO_SQUARES = 1e-12  # a smaller share of a sum of squares is left by rounding


def generalized_inverse(matrix: np.ndarray, tolerance: float = 1e-12) -> np.ndarray:
    """Return a generalized inverse that does not depend on the units of the columns.

    The symmetric matrix is scaled to a unit diagonal. Eigenvalues under ``tolerance`` times the
    largest then count as zero.
    """
    scale = np.sqrt(np.abs(np.diag(matrix)))
    scale[scale == 0] = 1
    if len(matrix) > _FEW_FOR_EIGEN:
        inverse = _cholesky_inverse(matrix / np.outer(scale, scale), tolerance)
        if inverse is not None:
            return inverse / np.outer(scale, scale)

    eigenvalues, eigenvectors = np.linalg.eigh(matrix / np.outer(scale, scale))
    is_nonzero = np.abs(eigenvalues) > tolerance * np.abs(eigenvalues).max(initial=0)
    directions = eigenvectors[:, is_nonzero] / scale[:, None]
    return (directions / eigenvalues[is_nonzero]) @ directions.T


def null_space(gram: np.ndarray, squares: np.ndarray | None = None) -> np.ndarray:
    """Return a basis, (columns, any), of the combinations of columns whose sum of squares is zero.

    Zero is judged against the columns' own sums of ``squares``, which are the diagonal by default.
    """
    scale = np.sqrt(np.abs(np.diag(gram) if squares is None else squares))
    scale[scale == 0] = 1
    scaled = gram / np.outer(scale, scale)
    if not np.diag(scaled).max(initial=0) > ZERO_SQUARES:
        return np.diag(1 / scale)
    root, pivots, rank, _ = linalg.lapack.dpstrf(scaled, tol=ZERO_SQUARES)
    independent = pivots[:rank] - 1  # LAPACK counts from 1
    dependent = pivots[rank:] - 1

    basis = np.zeros((len(gram), len(dependent)))
    basis[dependent] = np.eye(len(dependent))
    if len(dependent):
        basis[independent] = -linalg.solve_triangular(root[:rank, :rank], root[:rank, rank:])
    return basis / scale[:, None]


def least_squares(x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the coefficients, with the columns scaled so that their units do not decide rank.

    If ``y`` has several columns, there is a row of coefficients for each.
    """
    norms = np.linalg.norm(x, axis=0) + 1e-300
    return np.linalg.lstsq(x / norms, y, rcond=None)[0].T / norms


def _cholesky_inverse(scaled: np.ndarray, tolerance: float) -> np.ndarray | None:
    """Invert the independent columns of a matrix with a unit diagonal; None if it is indefinite.

    Pivoted Cholesky factorization serves the benchmark row "calibration to 2,000 totals and a
    mean". See "Wide work", docs/performance.md.
    """
    root, pivots, rank, _ = linalg.lapack.dpstrf(scaled, tol=_PIVOT_TOLERANCE_FACTOR * tolerance)
    independent = pivots[:rank] - 1  # LAPACK counts from 1
    dependent = pivots[rank:] - 1
    remainder = scaled[np.ix_(dependent, dependent)] - root[:rank, rank:].T @ root[:rank, rank:]
    if not rank or np.abs(remainder).max(initial=0) > _MAX_REMAINDER:
        return None

    upper = np.triu(linalg.lapack.dpotri(root[:rank, :rank])[0])
    inverse = np.zeros(scaled.shape)
    inverse[np.ix_(independent, independent)] = upper + np.triu(upper, 1).T
    return inverse
