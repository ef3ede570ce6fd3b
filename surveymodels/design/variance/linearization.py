"""Variances from influence values, without a rows-by-statistics matrix.

Each function takes the variance of the column totals of an :class:`Influence`. The caller has
multiplied its rows by the weights, so that a row is what one sampled unit contributes.
"""

from __future__ import annotations

import functools
from collections.abc import Sequence

import numpy as np
from scipy import sparse

from surveymodels.design.variance.formulas import VarianceFormula, basis_spans
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.display.progress import progress
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.linalg.matrices import Matrix, blocks, diagonal
from surveymodels.linalg.products import row_dots

_FEW_STATISTICS = 16  # up to which dense rows are cheap, so terms are added before they are squared
_MAX_ENTRIES = MAX_MATRIX_ENTRIES // 4  # several matrices of width by width are held at once
_ROUNDING = 1e-13  # a variance under this share of its terms' variances has cancelled to zero


def variances(
    formulas: Sequence[VarianceFormula], influence: Influence, n_rows: int, n_statistics: int
) -> np.ndarray:
    """Return the linearized variance of each statistic, summed over the ``formulas``.

    It is the sum of the terms' variances and twice their covariances, and takes time
    O(rows + statistics * rank**2).

    See "Factored influence values", docs/formulas.md.
    """
    fan = None
    if n_statistics > _FEW_STATISTICS:
        influence, fan = influence.without_fan()
    sparse_values, terms = _sparse_and_low_rank(influence, n_rows, n_statistics)

    term_variances = np.zeros(n_statistics)
    cross_covariances = np.zeros(n_statistics)
    if sparse_values is not None:
        by_column = sum(formula.diagonal(sparse_values) for formula in formulas)
        term_variances += by_column if fan is None else fan.multiply(fan) @ by_column

    if terms:
        basis_cov, sparse_cov = _covariance_blocks(formulas, terms, sparse_values)
        for block in progress(blocks(n_statistics), "Variances"):
            loadings = [term.loadings[block] for term in terms]  # type: ignore[index]
            for i, loading in enumerate(loadings):
                term_variances[block] += row_dots(loading @ basis_cov[i][i], loading)
                if sparse_values is not None:
                    cross = sparse_cov[i][block] if fan is None else fan[block] @ sparse_cov[i]
                    cross_covariances[block] += 2 * row_dots(cross, loading)
                for j in range(i):
                    cross_covariances[block] += 2 * _bilinear_diagonal(
                        loading, basis_cov[i][j], loadings[j]
                    )

    total = term_variances + cross_covariances
    return np.where(np.abs(total) < _ROUNDING * np.abs(term_variances), 0, total)


def covariance(
    formulas: Sequence[VarianceFormula], influence: Influence, n_rows: int, n_statistics: int
) -> np.ndarray:
    """Return the linearized covariance, statistics by statistics, summed over the ``formulas``.

    See "Factored influence values", docs/formulas.md.
    """
    sparse_values, terms = _sparse_and_low_rank(influence, n_rows, n_statistics)
    if sparse_values is not None:
        terms = [*terms, InfluenceTerm(sparse_values, diagonal(np.ones(n_statistics)))]

    cov = np.zeros((n_statistics, n_statistics))
    if terms:
        basis_cov, _ = _covariance_blocks(formulas, terms, None)
        for i, first in enumerate(terms):
            for j, second in enumerate(terms):
                cov += second.loadings @ (first.loadings @ basis_cov[i][j]).T
    if sparse.issparse(sparse_values):  # `variances` centres before it squares, so is more exact
        np.fill_diagonal(cov, variances(formulas, influence, n_rows, n_statistics))
    return (cov + cov.T) / 2


def _sparse_and_low_rank(
    influence: Influence, n_rows: int, n_statistics: int
) -> tuple[Matrix | None, list[InfluenceTerm]]:
    """Return :meth:`Influence.split`, in the form that loses least to rounding."""
    sparse_values, terms = influence.split()
    n_terms = len(terms) if sparse_values is None else len(terms) + 1
    if n_statistics <= _FEW_STATISTICS and n_terms > 1:
        return influence.as_one_term(n_rows, n_statistics).split()
    return sparse_values, [term.with_bread_applied() for term in terms]


def _covariance_blocks(
    formulas: Sequence[VarianceFormula],
    terms: Sequence[InfluenceTerm],
    sparse_values: Matrix | None,
) -> tuple[list[list[np.ndarray]], list[np.ndarray]]:
    """Return the covariances of the totals of each term's basis times its bread.

    First come the blocks ``[i][j]`` between terms i and j. Then come the blocks ``[i]`` between
    the columns of ``sparse_values`` and term i, which have no rows if that is None.
    """
    width = sum(term.basis.shape[1] for term in terms)
    what = "The square of the number of parameters and weighting cells"
    check_size(what, float(width) ** 2, _MAX_ENTRIES, "Use a replicate design.")

    moments = [formula.moments(terms, sparse_values) for formula in formulas]
    basis_cov = functools.reduce(np.add, (of_bases for of_bases, _ in moments))
    sparse_cov = functools.reduce(np.add, (of_sparse for _, of_sparse in moments))
    spans = basis_spans(terms)

    def times_bread(matrix: np.ndarray, i: int) -> np.ndarray:
        bread = terms[i].bread
        return matrix if bread is None else matrix @ bread

    def sandwich(i: int, j: int) -> np.ndarray:
        meat = basis_cov[spans[i], spans[j]]
        return times_bread(times_bread(meat, j).T, i).T

    positions = range(len(terms))
    between_terms = [[sandwich(i, j) for j in positions] for i in positions]
    return between_terms, [times_bread(sparse_cov[:, spans[i]], i) for i in positions]


def _bilinear_diagonal(left: Matrix, middle: np.ndarray, right: Matrix) -> np.ndarray:
    """Return the diagonal of ``left middle right'``, through the narrower product."""
    if left.shape[1] < right.shape[1]:
        return row_dots(right @ middle.T, left)
    return row_dots(left @ middle, right)
