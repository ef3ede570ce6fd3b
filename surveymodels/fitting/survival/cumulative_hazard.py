"""Sums over event times as statistics: Kaplan and Meier's curve, and Cox's baseline hazard."""

from __future__ import annotations

from typing import cast

import numpy as np
from scipy import sparse

from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic
from surveymodels.display.progress import progress
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.survival.partial_likelihood import Hazards, PartialLikelihood
from surveymodels.fitting.survival.risk_sets import RiskSets, quotient
from surveymodels.linalg.matrices import Matrix, blocks, diagonal, group_totals, indicator

_MOST_ENTRIES = MAX_MATRIX_ENTRIES // 15  # each is copied a few times, with its index
_BATCH = 16


class Grid:
    """Some rising ``times`` in each of some rising ``groups``; the times vary fastest."""

    def __init__(self, sets: RiskSets, groups: np.ndarray, times: np.ndarray) -> None:
        self.sets = sets
        self.groups = groups
        self.count = len(times)
        self.size = len(groups) * self.count
        work = min(float(len(sets.groups)) * self.count, (2.0 * self.size) ** 2)
        work = max(work, float(self.size) * self.count)
        remedy = "Ask for fewer times with at=."
        check_size("The terms of the curves' variance", work, _MOST_ENTRIES, remedy)
        self._places = sets.passed(groups[:, None], times).ravel()
        self.accumulate = sets.up_to(np.repeat(groups, self.count), self._places).within

    def is_sampled(self, stack: np.ndarray) -> np.ndarray:
        """Mark, for each set of weights, the entries whose group has a row with weight."""
        totals = group_totals(np.abs(stack), self.sets.groups, self.sets.group_count)
        return np.repeat(totals[:, self.groups] > 0, self.count, axis=1)

    def influence(
        self, jumps: np.ndarray, risk: np.ndarray, slopes: np.ndarray, place: Matrix
    ) -> tuple[Matrix, Matrix | None]:
        """Return the basis and loadings of ``jump 1(T <= t) - risk (G(t ^ T) - G(t ^ entry))``.

        G adds the ``slopes`` of the event times, and ^ is the minimum. A row's value is constant
        after its exit, and a multiple of G before, so two columns for each time hold all rows.
        ``place`` puts the rows among the design's.
        """
        sets = self.sets
        basis = self._until(sets.stop, jumps, -risk, slopes)
        if sets.follow_up.entry is not None:
            basis = basis + self._until(sets.start, np.zeros(len(risk)), risk, slopes)
        by_group = sparse.identity(len(self.groups))
        earlier = np.tri(self.count)
        gone = sparse.kron(by_group, sparse.csr_array(earlier), format="csr")
        staying = sparse.kron(by_group, sparse.csr_array(earlier.T), format="csr")
        loadings = sparse.csr_array(
            sparse.hstack([gone, diagonal(self.accumulate(slopes)) @ staying], format="csr")
        )
        basis = sparse.csr_array(place @ basis)
        if (2 * self.size) ** 2 < len(risk) * self.count:
            return basis, loadings
        return sparse.csr_array(basis @ loadings.T), None

    def _until(
        self, ends: np.ndarray, jumps: np.ndarray, risk: np.ndarray, slopes: np.ndarray
    ) -> Matrix:
        """Give each row its final value at the first time past its end, and its risk before."""
        sets = self.sets
        position = np.searchsorted(self.groups, sets.groups).clip(max=len(self.groups) - 1)
        is_wanted = self.groups[position] == sets.groups
        first = position * self.count
        past = np.searchsorted(self._places, ends).clip(first, first + self.count)
        final = jumps + risk * sets.up_to(sets.groups, ends).within(slopes)
        after = np.where(is_wanted & (past < first + self.count), past, -1)
        before = np.where(is_wanted & (past > first), self.size + past - 1, -1)
        return indicator(after, 2 * self.size, final) + indicator(before, 2 * self.size, risk)


def _placing(rows: np.ndarray, sample: Sample) -> Matrix:
    return indicator(rows, len(sample)).T


def log_survival_steps(sets: RiskSets, weights: np.ndarray) -> np.ndarray:
    """Return the log of the share of each risk set that survives its event time."""
    failing = sets.failing(weights)
    hazard = quotient(failing, failing + sets.surviving.covering(weights))
    return np.log1p(-np.minimum(hazard, 1))  # negative weights can take it past 1


def kaplan_meier(sample: Sample, rows: np.ndarray, grid: Grid) -> Statistic:
    """Return the weighted product-limit estimates."""
    sets = grid.sets
    stack = sample.stack

    def curves(weights: np.ndarray) -> np.ndarray:
        found = np.exp(grid.accumulate(log_survival_steps(sets, weights)))
        return np.where(grid.is_sampled(weights), found, np.nan)

    batches = progress(blocks(stack.sets, _BATCH), "Curves of replicates")
    values = np.vstack([curves(stack.block(batch, rows)) for batch in batches])

    def influence() -> Influence:
        weights = sample.weights[rows]
        failing = sets.failing(weights)
        surviving = sets.surviving.covering(weights)
        jumps = sets.at_event(quotient(1, surviving))
        slopes = quotient(failing, surviving * (surviving + failing))
        of_hazard = grid.influence(jumps, np.ones(len(rows)), slopes, _placing(rows, sample))
        return Influence(InfluenceTerm(*of_hazard)).mapped(diagonal(-np.nan_to_num(values[0])))

    return Statistic(values, influence)


def baseline_hazard(fit: Fit, grid: Grid) -> tuple[Statistic, np.ndarray]:
    """Return the cumulative hazard at the covariates' centre, and its slopes in the parameters."""
    model = cast(PartialLikelihood, fit.equation)
    weighted_equation = fit.weighted_equation

    def curves(batch: slice) -> np.ndarray:
        weights = fit.sample.stack.block(batch, fit.rows, on_counts=not weighted_equation.weighted)
        found = grid.accumulate(Hazards(model, fit.stack[batch], weights).increments)
        return np.where(grid.is_sampled(weights), found, np.nan)

    batches = progress(blocks(len(fit.stack), model.batch), "Curves of replicates")
    values = np.vstack([curves(batch) for batch in batches])
    hazards = model.at(fit.solution.params)
    weight = hazards.step_weight
    through_params = -grid.accumulate(weight * hazards.mean_moment(0, 1)).T

    def influence() -> Influence:
        jumps = model.sets.at_event(hazards.moment(0, 1) / model.tied)
        jumps += hazards.risk * model.sets.at_event(weight * hazards.moment(1, 2))
        slopes = weight * hazards.moment(0, 2)
        place = _placing(fit.rows, fit.sample)
        own = InfluenceTerm(
            *grid.influence(jumps, hazards.risk, slopes, place),
            on_counts=not weighted_equation.weighted,
        )
        return Influence(own) + fit.influence(through_params)

    return Statistic(values, influence), through_params
