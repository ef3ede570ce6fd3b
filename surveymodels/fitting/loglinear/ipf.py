"""Iterative proportional fitting, and the cells on which its limit is positive."""

from __future__ import annotations

import numpy as np
from scipy import optimize, sparse

from surveymodels.display.progress import progress
from surveymodels.errors import SurveyError
from surveymodels.fitting.loglinear.likelihood import TableLikelihood
from surveymodels.fitting.loglinear.structure import Structure
from surveymodels.fitting.solving.solver import Reference


def fit_margins(
    structure: Structure, observed: np.ndarray, support: np.ndarray, maxiter: int
) -> tuple[np.ndarray, int]:
    """Scale a table of ones on the support to each margin in turn; return it and the sweeps."""
    table = observed.reshape(structure.shape)
    fitted = support.reshape(structure.shape) * 1.0
    targets = {axes: structure.margin(table, axes) for axes in structure.margins}
    sweeps = 0
    for _ in progress(range(maxiter), "Proportional fitting"):
        sweeps = sweeps + 1
        change = 0.0
        for axes, target in targets.items():
            current = structure.margin(fitted, axes)
            factors = np.divide(target, current, np.ones(target.shape), where=current > 0)
            fitted *= factors
            change = max(change, np.abs(factors - 1).max())
        if not change > 1e-13:
            break
    return fitted.ravel(), sweeps


def parameters_of(
    likelihood: TableLikelihood, fitted: np.ndarray, observed: np.ndarray, reference: Reference
) -> np.ndarray:
    """Read the parameters off a table that follows the model."""
    even = likelihood.fitted(np.zeros(likelihood.size), np.abs(observed))
    logs = np.log(np.where(fitted > 0, fitted, 1))
    totals = likelihood.stratum_totals(even)
    logs -= (likelihood.stratum_totals(even * logs) / np.where(totals, totals, 1))[
        likelihood.stratum
    ]
    whitening = reference.whitening
    return whitening @ (whitening.T @ (likelihood.x.T @ (even * logs))) / even.sum()


def find_support(structure: Structure, observed: np.ndarray, possible: np.ndarray) -> np.ndarray:
    """Return the cells whose conditional probability is not driven to zero by the data."""
    if observed[possible].all():
        return possible
    table = observed.reshape(structure.shape)
    support = possible.reshape(structure.shape).copy()
    for axes in structure.margins[1:]:
        strata = structure.margin(table, tuple(axis for axis in axes if axis < structure.given))
        support &= (structure.margin(table, axes) != 0) | (strata == 0)
    support = support.ravel()
    support[_hidden_zeros(TableLikelihood(structure, support), observed != 0)] = False
    return support


def _hidden_zeros(likelihood: TableLikelihood, positive: np.ndarray) -> np.ndarray:
    """Find the empty cells that can be pushed to zero although no margin is empty.

    They are those lowered by some direction that leaves the positive cells in proportion
    and raises no cell, which is a linear program.
    """
    filled = likelihood.stratum_totals(positive)[likelihood.stratum]
    cells = likelihood.support & (filled > 0)
    empty = np.flatnonzero(cells & ~positive)
    if not empty.size:
        return empty
    whitening = Reference.of(likelihood.information(1.0 * cells)).whitening
    values, vectors = np.linalg.eigh(
        whitening.T @ likelihood.information(1.0 * positive) @ whitening
    )
    free = whitening @ vectors[:, values < 1e-10]
    means = likelihood.means(positive / np.maximum(filled, 1))
    moves = likelihood.x[empty] @ free - (means @ free)[likelihood.stratum[empty]]
    moved = np.abs(moves).max(axis=1, initial=0) > 1e-8
    empty = empty[moved]
    moves = np.where(np.abs(moves[moved]) > 1e-10, moves[moved], 0)
    if not empty.size:
        return empty
    found = optimize.linprog(
        np.r_[np.zeros(free.shape[1]), -np.ones(len(empty))],
        A_ub=sparse.hstack(
            [sparse.csr_array(moves / np.abs(moves).max()), sparse.identity(len(empty))]
        ),
        b_ub=np.zeros(len(empty)),
        bounds=[(None, None)] * free.shape[1] + [(0, 1)] * len(empty),
    )
    if not found.success:
        raise SurveyError(
            "The table is too sparse to tell which cells can be fitted. Merge levels."
        )
    return empty[found.x[free.shape[1] :] > 0.5]
