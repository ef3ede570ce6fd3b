"""Variances from influence values, without a rows-by-statistics matrix."""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from surveymodels.design.variance.formulas import VarianceFormula, basis_spans
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.display.progress import progress
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.linalg.matrices import Matrix, blocks, diagonal, row_dots

_FEW_STATISTICS = 16
_ROUNDING = 1e-13


def _moments(
    formulas: Sequence[VarianceFormula], parts: Sequence[InfluenceTerm], direct: Matrix | None
) -> tuple[list[list[np.ndarray]], list[np.ndarray]]:
    """Return the blocks of the covariance of the bases times bread, and of ``direct`` with them."""
    width = sum(part.basis.shape[1] for part in parts)
    what = "The square of the number of parameters and weighting cells"
    check_size(what, float(width) ** 2, MAX_MATRIX_ENTRIES // 4, "Use a replicate design.")
    found = [formula.moments(parts, direct) for formula in formulas]
    gram, cross = (functools.reduce(np.add, each) for each in zip(*found, strict=True))
    spans = basis_spans(parts)

    def with_bread(block: np.ndarray, part: InfluenceTerm) -> np.ndarray:
        return block if part.bread is None else block @ part.bread

    pairs = list(zip(spans, parts, strict=True))
    grams = [[with_bread(with_bread(gram[a, b], q).T, p).T for b, q in pairs] for a, p in pairs]
    return grams, [with_bread(cross[:, span], part) for span, part in pairs]


def _simplest(
    influence: Influence, length: int, size: int
) -> tuple[Matrix | None, list[InfluenceTerm]]:
    direct, parts = influence.split()
    if size <= _FEW_STATISTICS and len(parts) + (direct is not None) > 1:
        return influence.as_one_part(length, size).split()
    return direct, [part.with_bread_applied() for part in parts]


def _bilinear(left: Matrix, middle: np.ndarray, right: Matrix) -> np.ndarray:
    """Return the diagonal of ``left middle right'``, through the narrower product."""
    if left.shape[1] < right.shape[1]:
        left, middle, right = right, middle.T, left
    return row_dots(left @ middle, right)


def variances(
    formulas: Sequence[VarianceFormula], influence: Influence, length: int, size: int
) -> np.ndarray:
    """Return the variance of each statistic, in O(rows + statistics * rank**2)."""
    influence, fan = influence.without_fan() if size > _FEW_STATISTICS else (influence, None)
    direct, parts = _simplest(influence, length, size)
    own, shared = np.zeros((2, size))
    if direct is not None:
        found = sum(formula.diagonal(direct) for formula in formulas)
        own += found if fan is None else fan.multiply(fan) @ found
    if parts:
        grams, crosses = _moments(formulas, parts, direct)
        for rows in progress(blocks(size), "Variances"):
            loadings = [part.loadings[rows] for part in parts]  # type: ignore[index]
            for i, left in enumerate(loadings):
                own[rows] += row_dots(left @ grams[i][i], left)
                if direct is not None:
                    cross = crosses[i][rows] if fan is None else fan[rows] @ crosses[i]
                    shared[rows] += 2 * row_dots(cross, left)
                for j in range(i):
                    shared[rows] += 2 * _bilinear(left, grams[i][j], loadings[j])
    total = own + shared
    return np.where(np.abs(total) < _ROUNDING * np.abs(own), 0, total)


def covariance(
    formulas: Sequence[VarianceFormula], influence: Influence, length: int, size: int
) -> np.ndarray:
    """Return the covariance matrix of the statistics."""
    direct, parts = _simplest(influence, length, size)
    if direct is not None:
        parts = [*parts, InfluenceTerm(direct, diagonal(np.ones(size)))]
    total = np.zeros((size, size))
    if parts:
        grams, _ = _moments(formulas, parts, None)
        for left, row in zip(parts, grams, strict=True):
            for right, gram in zip(parts, row, strict=True):
                total += right.loadings @ (left.loadings @ gram).T
    if sparse.issparse(direct):  # centred before squaring there, so more exact
        np.fill_diagonal(total, variances(formulas, influence, length, size))
    return (total + total.T) / 2
