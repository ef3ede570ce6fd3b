"""Refitting a model under many sets of weights at once."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from surveymodels.display.progress import progress
from surveymodels.fitting.equation import EstimatingEquation, Likelihood
from surveymodels.fitting.solving.block_arrow import block_axes
from surveymodels.fitting.solving.numerical import NumericalEquation
from surveymodels.fitting.solving.roots import find_root
from surveymodels.fitting.solving.solver import FLAT_MARGIN, Reference, Solution, maximize
from surveymodels.linalg.matrices import RowSource, blocks

_BATCH = 80  # replicates whose weights are in memory at once
_NEWTON_MAXITER = 200

_CHORD_MAXITER = 50
_SLOW_CONTRACTION = 0.3  # a replicate whose decrement keeps this share a step is left to Newton
# The decrement that may remain, as a share of the first. That one is the squared distance from
# the full sample, so even the looser share leaves a millionth of a standard error.
_REMAINING_SHARE = 1e-13
_REMAINING_SHARE_OF_MANY_ROWS = 1e-12
_COMPACT_SHARE = 0.25  # while more of a batch is iterating, copying its weights costs more

_PROBE_ROWS = 1500  # usually enough to show full rank, at a small part of the cost of all rows
_REMEMBERED_PROBES = 8


@dataclass(frozen=True)
class Refits:
    """The solution in each replicate. Both arrays are (replicates, parameters)."""

    params: np.ndarray  # working parameters; NaN where a replicate did not converge
    inestimable: np.ndarray  # public parameters that a replicate cannot estimate


def refit(
    equation: EstimatingEquation, weights: RowSource, full: Solution, reference: Reference
) -> Refits:
    """Solve the equation under each row of ``weights``, from the ``full`` sample's solution.

    A likelihood's replicates first go through the chord method together. Those that it does not
    solve, or that have lost rank, get Newton's method one by one, as all of an equation's do.

    See "Refitting replicates", docs/formulas.md.
    """
    replicates = weights.shape[0]
    params = np.tile(full.params, (replicates, 1))
    inestimable = np.zeros(params.shape, dtype=bool)
    is_solved = np.zeros(replicates, dtype=bool)

    if isinstance(equation, Likelihood):
        rank_check = _RankCheck(equation, full, reference)
        for batch in progress(blocks(replicates, _BATCH), "Refitting replicates"):
            batch_weights = weights[batch]
            params[batch], has_converged = _chord_method(equation, batch_weights, full)
            for member in np.flatnonzero(has_converged):
                is_solved[batch.start + member] = rank_check.keeps_rank(batch_weights[member])

    unsolved = np.flatnonzero(~is_solved).tolist()
    for replicate in progress(unsolved, "Refitting replicates one by one"):
        params[replicate] = np.nan
        replicate_weights = weights[replicate : replicate + 1][0]
        if not replicate_weights.any():
            continue
        solution = _newton_method(equation, replicate_weights, full.params, reference)
        inestimable[replicate] = solution.inestimable(equation.to_public)
        if solution.converged:
            params[replicate] = solution.params
    return Refits(params, inestimable)


def _newton_method(
    equation: EstimatingEquation, weights: np.ndarray, start: np.ndarray, reference: Reference
) -> Solution:
    equation, weights = _without_unweighted_rows(equation, weights)
    if isinstance(equation, Likelihood):
        return maximize(equation, weights, start, reference, _NEWTON_MAXITER)
    return find_root(equation, weights, start, _NEWTON_MAXITER)


def _without_unweighted_rows(
    equation: EstimatingEquation, weights: np.ndarray
) -> tuple[EstimatingEquation, np.ndarray]:
    """Leave out rows with no weight: an outlier may overflow when it does not hold the fit."""
    has_weight = weights != 0
    if has_weight.all():
        return equation, weights
    if isinstance(equation, NumericalEquation):
        return equation.within(has_weight), weights
    part = equation.take(np.flatnonzero(has_weight)) if isinstance(equation, Likelihood) else None
    return (equation, weights) if part is None else (part, weights[has_weight])


def _chord_method(
    likelihood: Likelihood, weights: np.ndarray, full: Solution
) -> tuple[np.ndarray, np.ndarray]:
    """Take Newton steps with the full sample's information, which need only the scores.

    ``weights`` is (replicates, rows). Return the (replicates, parameters), and a mark on the
    replicates that converged. A replicate stops when:

    1. its decrement is under the likelihood's tolerance: it has converged;
    2. the next decrement, if it shrinks as this one did, is a negligible share of the first: it
       has converged;
    3. its decrement shrinks slowly, because its information is unlike the full sample's.
    """
    replicates = len(weights)
    params = np.tile(full.params, (replicates, 1))
    has_converged = np.zeros(replicates, dtype=bool)
    first_decrement = np.zeros(replicates)
    previous_decrement = np.full(replicates, np.inf)
    tolerance = likelihood.tolerance * likelihood.dispersion * np.abs(weights[0]).sum()
    remaining_share = (
        _REMAINING_SHARE_OF_MANY_ROWS if likelihood.has_many_rows else _REMAINING_SHARE
    )

    # ``weights`` holds the ``active`` replicates, some of which may have stopped iterating.
    active = np.arange(replicates)
    is_iterating = np.ones(replicates, dtype=bool)
    for iteration in range(_CHORD_MAXITER):
        scores = likelihood.score_totals(params[active], weights)
        steps = scores @ full.bread
        decrement = np.abs((steps * scores).sum(axis=1))
        params[active[is_iterating]] += steps[is_iterating]

        contraction = decrement / previous_decrement[active]
        previous_decrement[active] = decrement
        is_close = decrement <= tolerance
        if iteration == 0:
            first_decrement = decrement
        else:
            is_close |= decrement * contraction < remaining_share * first_decrement[active]
        has_converged[active[is_close & is_iterating]] = True
        is_iterating &= ~is_close & (contraction < _SLOW_CONTRACTION)

        if not is_iterating.any():
            break
        if is_iterating.sum() <= _COMPACT_SHARE * len(active):
            active = active[is_iterating]
            weights = weights[is_iterating]
            is_iterating = is_iterating[is_iterating]
    return params, has_converged


class _RankCheck:
    """Tells whether the rows with weight in a replicate still inform every direction.

    The chord method cannot see this: a parameter that has lost all its rows has a score of zero,
    and keeps the full sample's value as if it had been estimated.
    """

    def __init__(self, likelihood: Likelihood, full: Solution, reference: Reference) -> None:
        self._likelihood = likelihood
        self._full = full
        self._reference = reference
        self._sufficient_rows: deque[np.ndarray] = deque(maxlen=_REMEMBERED_PROBES)

    def keeps_rank(self, weights: np.ndarray) -> bool:
        """Tell whether these weights have the full sample's rank, trying cheap proofs first."""
        # A jackknife's replicates mostly keep the rows that sufficed for an earlier one.
        if weights.all() or any(weights[rows].all() for rows in self._sufficient_rows):
            return True

        rows = np.flatnonzero(weights)
        if len(rows) > 2 * _PROBE_ROWS:
            rows = rows[:: len(rows) // _PROBE_ROWS]
            probe = self._likelihood.take(rows)
            if probe is not None and self._has_full_rank(probe, weights[rows]):
                self._sufficient_rows.append(rows)
                return True
        return len(rows) > 0 and self._has_full_rank(self._likelihood, weights)

    def _has_full_rank(self, likelihood: Likelihood, weights: np.ndarray) -> bool:
        """Tell whether the information is clearly not flat in any direction of the full fit."""
        params = self._full.params
        information = likelihood.expected_information(params, weights)
        if information is None:
            information = likelihood.derivatives(params, weights).information
        information = information / np.abs(weights).sum()

        directions = self._full.informed_directions
        least_curvature = FLAT_MARGIN * self._likelihood.flat_curvature
        if self._reference.sparse_information is not None:
            curvature, _ = block_axes(information, self._reference.sparse_information)
            return bool((np.abs(curvature) > least_curvature).sum() >= directions.shape[1])
        curvature = np.linalg.eigvalsh(directions.T @ information @ directions)
        return bool(np.abs(curvature).min(initial=1) > least_curvature)
