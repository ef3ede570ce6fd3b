"""Iterative proportional fitting (IPF), and the cells on which its limit is positive.

``observed`` holds the weighted sample totals. It, ``fitted`` and every mask are (cells,).
"""

from __future__ import annotations

import numpy as np
from scipy import optimize, sparse

from surveymodels.display.progress import progress
from surveymodels.errors import SurveyError
from surveymodels.fitting.loglinear.likelihood import TableLikelihood
from surveymodels.fitting.loglinear.structure import TableStructure
from surveymodels.fitting.solving.solver import Reference

_MARGIN_TOLERANCE = 1e-13  # relative: a sweep that moves no margin further is at rounding error

# What is only rounding error, in the search for cells that can be driven to zero.
_NO_INFORMATION = 1e-10  # in the positive cells, as a share of that in all cells
_UNMOVED_CELL = 1e-8  # the largest move of a cell's log probability over the free directions
_ZERO_MOVE = 1e-10  # its move in one of them
_LOWERED = 0.5  # the linear program ends with each cell's drop at 0 or 1


def fit_margins(
    structure: TableStructure, observed: np.ndarray, support: np.ndarray, maxiter: int
) -> tuple[np.ndarray, int]:
    """Return the table that IPF fits, and the number of sweeps over the margins.

    It starts from ones on the support, and scales them to each observed margin in turn.

    See "Log-linear conditional probabilities", docs/formulas.md.
    """
    table = observed.reshape(structure.shape)
    fitted = support.reshape(structure.shape).astype(float)
    observed_margins = {axes: structure.margin(table, axes) for axes in structure.margins}
    sweeps = 0
    for _ in progress(range(maxiter), "Proportional fitting"):
        sweeps += 1
        largest_change = 0.0
        for axes, observed_margin in observed_margins.items():
            fitted_margin = structure.margin(fitted, axes)
            factors = np.ones(observed_margin.shape)
            np.divide(observed_margin, fitted_margin, out=factors, where=fitted_margin > 0)
            fitted *= factors
            largest_change = max(largest_change, np.abs(factors - 1).max())
        if largest_change <= _MARGIN_TOLERANCE:
            break
    return fitted.ravel(), sweeps


def parameters_of(
    likelihood: TableLikelihood, fitted: np.ndarray, observed: np.ndarray, reference: Reference
) -> np.ndarray:
    """Return the working parameters of a table that follows the model.

    They regress its logarithms on the model's columns, within post-strata. Any weights would give
    the same exact fit; with those of the model at zero, ``reference`` has the inverse already.
    """
    weights = likelihood.fitted(np.zeros(likelihood.n_params), np.abs(observed))
    logs = np.log(np.where(fitted > 0, fitted, 1))
    stratum_weights = likelihood.poststratum_totals(weights)
    stratum_means = likelihood.poststratum_totals(weights * logs) / np.where(
        stratum_weights != 0, stratum_weights, 1
    )
    logs -= stratum_means[likelihood.poststratum]

    whitening = reference.whitening
    cross_products = likelihood.x.T @ (weights * logs)
    return whitening @ (whitening.T @ cross_products) / weights.sum()


def find_support(
    structure: TableStructure, observed: np.ndarray, possible: np.ndarray
) -> np.ndarray:
    """Mark the ``possible`` cells whose conditional probability the data do not drive to zero.

    See "Log-linear conditional probabilities", docs/formulas.md.
    """
    if observed[possible].all():
        return possible

    # An empty margin forces its cells to zero, unless its post-strata have no sample at all.
    table = observed.reshape(structure.shape)
    support = possible.reshape(structure.shape).copy()
    for term in structure.margins[1:]:
        stratifiers = tuple(axis for axis in term if axis < structure.n_given)
        has_no_sample = structure.margin(table, stratifiers) == 0
        support &= (structure.margin(table, term) != 0) | has_no_sample
    support = support.ravel()

    support[_hidden_zeros(TableLikelihood(structure, support), observed != 0)] = False
    return support


def _hidden_zeros(likelihood: TableLikelihood, is_positive: np.ndarray) -> np.ndarray:
    """Return the numbers of the empty cells that are driven to zero although no margin is empty.

    They are those lowered by some direction that leaves the positive cells in proportion and
    raises no cell: the likelihood rises along it for ever.
    """
    positive_in_stratum = likelihood.poststratum_totals(is_positive)[likelihood.poststratum]
    is_candidate = likelihood.support & (positive_in_stratum > 0)
    empty = np.flatnonzero(is_candidate & ~is_positive)
    if not empty.size:
        return empty

    # The directions that move some cells, but no positive cell against another.
    whitening = Reference.of(likelihood.information(is_candidate.astype(float))).whitening
    positive_information = likelihood.information(is_positive.astype(float))
    curvature, rotation = np.linalg.eigh(whitening.T @ positive_information @ whitening)
    free = whitening @ rotation[:, curvature < _NO_INFORMATION]

    # (empty cells, free directions): each log probability's move against the positive cells'.
    positive_means = likelihood.column_means(is_positive / np.maximum(positive_in_stratum, 1))
    moves = likelihood.x[empty] @ free - (positive_means @ free)[likelihood.poststratum[empty]]
    is_moved = np.abs(moves).max(axis=1, initial=0) > _UNMOVED_CELL
    empty = empty[is_moved]
    if not empty.size:
        return empty
    moves = np.where(np.abs(moves[is_moved]) > _ZERO_MOVE, moves[is_moved], 0)
    return empty[_can_be_lowered(moves)]


def _can_be_lowered(moves: np.ndarray) -> np.ndarray:
    """Mark the rows of ``moves @ c`` that some c makes negative while it makes none positive.

    ``moves`` is (cells, directions). The linear program maximizes the sum of the drops d, subject
    to ``moves @ c + d <= 0`` and ``0 <= d <= 1``. As c is unbounded, any drop can reach 1.
    """
    cells, directions = moves.shape
    scaled_moves = sparse.csr_array(moves / np.abs(moves).max())
    program = optimize.linprog(
        np.r_[np.zeros(directions), -np.ones(cells)],
        A_ub=sparse.hstack([scaled_moves, sparse.identity(cells)]),
        b_ub=np.zeros(cells),
        bounds=[(None, None)] * directions + [(0, 1)] * cells,
    )
    if not program.success:
        raise SurveyError(
            "The table is too sparse to tell which cells can be fitted. Merge levels."
        )
    drops = program.x[directions:]
    return drops > _LOWERED
