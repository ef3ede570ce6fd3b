"""Refitting a model under many sets of weights at once."""

from __future__ import annotations

from collections import deque
from dataclasses import dataclass

import numpy as np

from surveymodels.display.progress import progress
from surveymodels.fitting.equation import EstimatingEquation, Likelihood
from surveymodels.fitting.solving.block_arrow import block_axes
from surveymodels.fitting.solving.roots import find_root
from surveymodels.fitting.solving.solver import Reference, Solution, maximize
from surveymodels.linalg.matrices import RowSource, blocks

_BATCH = 80
_PROBE_ROWS = 1500


@dataclass(frozen=True)
class Refits:
    params: np.ndarray  # NaN where a replicate did not converge
    inestimable: np.ndarray  # public parameters that a replicate cannot estimate


def refit(
    equation: EstimatingEquation, weights: RowSource, full: Solution, reference: Reference
) -> Refits:
    """Iterate all replicates with the full sample's Hessian; use Newton where that stalls."""
    params = np.tile(full.params, (weights.shape[0], 1))
    inestimable = np.zeros(params.shape, dtype=bool)
    hard = list(range(len(params)))
    if isinstance(equation, Likelihood):
        hard = []
        rank = _RankCheck(equation, full, reference)
        for batch in progress(blocks(len(params), _BATCH), "Refitting replicates"):
            own = weights[batch]
            params[batch], settled = _chord(equation, own, full)
            for at, (row, is_settled) in enumerate(zip(own, settled, strict=True), batch.start):
                if not (is_settled and rank.holds(row)):
                    hard.append(at)
    for at in progress(hard, "Refitting replicates one by one"):
        params[at] = np.nan
        row = weights[at : at + 1][0]
        if row.any():
            if isinstance(equation, Likelihood):
                solution = maximize(equation, row, full.params, reference, 200)
            else:
                solution = find_root(equation, row, full.params, 200)
            inestimable[at] = solution.inestimable(equation.to_public)
            if solution.converged:
                params[at] = solution.params
    return Refits(params, inestimable)


def _chord(
    likelihood: Likelihood, weights: np.ndarray, full: Solution
) -> tuple[np.ndarray, np.ndarray]:
    count = len(weights)
    params = np.tile(full.params, (count, 1))
    settled = np.zeros(count, dtype=bool)
    active = np.arange(count)
    first = np.zeros(count)
    previous = np.full(count, np.inf)
    # With many rows, 1e-12 is still a millionth of a standard error.
    left = 1e-12 if likelihood.has_many_rows else 1e-13
    going = np.ones(count, dtype=bool)
    negligible = likelihood.tolerance * likelihood.dispersion * np.abs(weights[0]).sum()
    for iteration in range(50):
        scores = likelihood.score_totals(params[active], weights)
        step = scores @ full.bread
        gain = np.abs((step * scores).sum(axis=1))
        params[active[going]] += step[going]
        if iteration == 0:
            first = gain
        contraction = gain / previous[active]
        # What is left after this step, against the replicate's distance from the full sample.
        done = (gain <= negligible) | (
            (iteration > 0) & (gain * contraction < left * first[active])
        )
        settled[active[done & going]] = True
        previous[active] = gain
        going &= ~done & (contraction < 0.3)
        if not going.any():
            break
        if 4 * going.sum() <= len(going):  # until then, copying their weights costs more
            active = active[going]
            weights = weights[going]
            going = going[going]
    return params, settled


class _RankCheck:
    """Tells whether the rows with weight in a replicate still inform every direction."""

    def __init__(self, likelihood: Likelihood, full: Solution, reference: Reference) -> None:
        self._likelihood = likelihood
        self._full = full
        self._reference = reference
        self._enough: deque[np.ndarray] = deque(maxlen=8)  # sets of rows known to suffice

    def holds(self, weights: np.ndarray) -> bool:
        """Try a few rows first; a jackknife's replicates mostly keep those of an earlier one."""
        if weights.all() or any(weights[rows].all() for rows in self._enough):
            return True
        rows = np.flatnonzero(weights)
        if len(rows) > 2 * _PROBE_ROWS:
            rows = rows[:: len(rows) // _PROBE_ROWS]
            probe = self._likelihood.take(rows)
            if probe is not None and self._informs(probe, weights[rows]):
                self._enough.append(rows)
                return True
        return len(rows) > 0 and self._informs(self._likelihood, weights)

    def _informs(self, part: Likelihood, weights: np.ndarray) -> bool:
        params = self._full.params
        directions = self._full.directions
        information = part.expected_information(params, weights)
        if information is None:
            information = part.derivatives(params, weights).information
        information = information / np.abs(weights).sum()
        least = 100 * self._likelihood.flat
        if self._reference.wide is not None:
            curvature = block_axes(information, self._reference.wide)[0]
            return bool((np.abs(curvature) > least).sum() >= directions.shape[1])
        curvature = np.linalg.eigvalsh(directions.T @ information @ directions)
        return bool(np.abs(curvature).min(initial=1) > least)
