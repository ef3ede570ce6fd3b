"""Finding the columns that a user's parameters multiply, so that they can be orthogonalized.

Differences in the coefficients of a constant and of a calendar year are so nearly the same that
rounding error swamps what tells them apart. See "Numerical derivatives", docs/formulas.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

_COLLINEAR = 1e-10  # a column with less of its length outside the earlier columns lies in them
_PROPORTIONAL = 1e-6  # the error of numerical scores, as a share of their length
_ROWS_TO_SCREEN = 50  # these rule out most columns, before any is read whole


class Block(NamedTuple):
    """Parameters that a model sees only through ``matrix @ params[positions]``."""

    positions: np.ndarray
    matrix: np.ndarray  # (rows, positions)


def triangle_of(matrix: np.ndarray) -> np.ndarray | None:
    """Return R in ``matrix = Q R``, for orthogonal Q with a mean square of 1; None if collinear."""
    triangle = np.linalg.qr(matrix, mode="r") / np.sqrt(len(matrix))
    pivots = triangle.diagonal()
    norms = np.linalg.norm(triangle, axis=0)
    has_too_few_rows = len(pivots) < len(norms)
    if has_too_few_rows or (np.abs(pivots) <= _COLLINEAR * norms).any():
        return None
    return triangle * np.sign(pivots)[:, None]


def find_blocks(scores: np.ndarray, positions: np.ndarray, x: np.ndarray) -> list[Block]:
    """Group the parameters at ``positions`` into intercepts, each with its slopes in ``x``.

    A slope's score is its intercept's times a column. ``scores`` is (rows, positions).
    """
    blocks = []
    is_free = np.linalg.norm(scores, axis=0) > 0
    for intercept in range(len(positions)):
        if not is_free[intercept]:
            continue
        members = [intercept]
        columns = [np.ones(len(x))]
        for slope in np.setdiff1d(np.flatnonzero(is_free), intercept):
            column = _ratio_among(scores[:, slope], scores[:, intercept], x)
            if column is not None:
                members.append(slope)
                columns.append(column)
        if len(members) > 1:
            is_free[members] = False
            blocks.append(Block(positions[members], np.column_stack(columns)))
    return blocks


def _ratio_among(
    numerator: np.ndarray, denominator: np.ndarray, x: np.ndarray
) -> np.ndarray | None:
    """Return the column of ``x`` that is the ratio of two scores in every row, if any is."""
    tolerance = _PROPORTIONAL * np.linalg.norm(numerator)
    head = slice(_ROWS_TO_SCREEN)
    misfits = np.linalg.norm(numerator[head, None] - denominator[head, None] * x[head], axis=0)
    for column in np.flatnonzero(misfits < tolerance):
        if np.linalg.norm(numerator - denominator * x[:, column]) < tolerance:
            return x[:, column]
    return None
