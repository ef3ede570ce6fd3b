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
from surveymodels.fitting.survival.risk_sets import RiskSets, divide_or_zero
from surveymodels.linalg.matrices import Matrix, blocks, diagonal, group_totals, indicator

_MOST_ENTRIES = MAX_MATRIX_ENTRIES // 15  # each is copied a few times, with its index
_SETS_PER_BATCH = 16  # of weights, which bounds the memory of Kaplan and Meier's replicates


class CurveGrid:
    """The *points* at which curves are wanted: some rising ``times`` in some rising ``groups``.

    There are ``size`` points, and the times vary fastest.
    """

    def __init__(self, sets: RiskSets, groups: np.ndarray, times: np.ndarray) -> None:
        self.sets = sets
        self.groups = groups
        self._time_count = len(times)
        self.size = len(groups) * len(times)

        # The influence takes the smaller of its two forms, and its loadings in either case.
        rows_by_times = float(len(sets.groups)) * len(times)
        basis_squared = (2.0 * self.size) ** 2
        loading_entries = float(self.size) * len(times)
        entries = max(min(rows_by_times, basis_squared), loading_entries)
        remedy = "Ask for fewer times with at=."
        check_size("The terms of the curves' variance", entries, _MOST_ENTRIES, remedy)

        self._places = sets.place_after(groups[:, None], times).ravel()
        self._events_so_far = sets.up_to(np.repeat(groups, len(times)), self._places)

    def accumulate(self, increments: np.ndarray) -> np.ndarray:
        """Add (..., event times) over each point's group up to its time, giving (..., points)."""
        return self._events_so_far.within(increments)

    def is_sampled(self, weights: np.ndarray) -> np.ndarray:
        """Mark the (sets, points) whose group has a row with weight; weights are (sets, rows)."""
        totals = group_totals(np.abs(weights), self.sets.groups, self.sets.group_count)
        return np.repeat(totals[:, self.groups] > 0, self._time_count, axis=1)

    def influence(
        self, jumps: np.ndarray, risk: np.ndarray, increments: np.ndarray, to_design: Matrix
    ) -> tuple[Matrix, Matrix | None]:
        """Return the basis and loadings of ``jump 1(T <= t) - risk (G(t ^ T) - G(t ^ entry))``.

        ``jumps`` and ``risk`` are (rows,), and T is a row's exit. G adds the ``increments``,
        (event times,), and ^ is the minimum. ``to_design`` is (design rows, rows).

        A row's value is constant after its exit, and a multiple of G before, so two columns for
        each point hold all rows. The basis is (design rows, 2 * points) and the loadings are
        (points, 2 * points); where their product is cheaper, it is returned with None.

        See "Survival curves", docs/formulas.md.
        """
        sets = self.sets
        basis = self._basis(sets.stop, jumps, -risk, increments)
        if sets.follow_up.entry is not None:
            basis = basis + self._basis(sets.start, np.zeros(len(risk)), risk, increments)
        basis = sparse.csr_array(to_design @ basis)

        # A constant holds from its point on, and a multiple of G up to its point.
        by_group = sparse.identity(len(self.groups))
        lower_triangle = np.tri(self._time_count)
        from_point_on = sparse.kron(by_group, sparse.csr_array(lower_triangle), format="csr")
        up_to_point = sparse.kron(by_group, sparse.csr_array(lower_triangle.T), format="csr")
        g_up_to_point = diagonal(self.accumulate(increments)) @ up_to_point
        loadings = sparse.csr_array(sparse.hstack([from_point_on, g_up_to_point], format="csr"))

        if (2 * self.size) ** 2 < len(risk) * self._time_count:
            return basis, loadings
        return sparse.csr_array(basis @ loadings.T), None

    def _basis(
        self, ends: np.ndarray, jumps: np.ndarray, multiples: np.ndarray, increments: np.ndarray
    ) -> Matrix:
        """Return the basis, (rows, 2 * points), of ``jump 1(end <= t) + multiple G(t ^ end)``.

        ``ends`` are places. A row has its final value in the first half, at the first point that
        has reached its end, and its multiple of G in the second half, at the point before.
        """
        sets = self.sets
        group_position = np.searchsorted(self.groups, sets.groups).clip(max=len(self.groups) - 1)
        is_on_grid = self.groups[group_position] == sets.groups
        group_start = group_position * self._time_count
        group_stop = group_start + self._time_count
        reached = np.searchsorted(self._places, ends).clip(group_start, group_stop)

        final_values = jumps + multiples * sets.up_to(sets.groups, ends).within(increments)
        final_column = np.where(is_on_grid & (reached < group_stop), reached, -1)
        multiple_column = np.where(
            is_on_grid & (reached > group_start), self.size + reached - 1, -1
        )
        after_end = indicator(final_column, 2 * self.size, final_values)
        before_end = indicator(multiple_column, 2 * self.size, multiples)
        return after_end + before_end


def _to_design(rows: np.ndarray, sample: Sample) -> Matrix:
    """Return the (design rows, rows) that puts the rows used among the design's."""
    return indicator(rows, len(sample)).T


def log_survival_steps(sets: RiskSets, weights: np.ndarray) -> np.ndarray:
    """Return the log of the share of each risk set that survives its event time, (..., times)."""
    failing = sets.failing(weights)
    hazard = divide_or_zero(failing, failing + sets.surviving.covering(weights))
    return np.log1p(-np.minimum(hazard, 1))  # negative weights can take it past 1


def kaplan_meier(sample: Sample, rows: np.ndarray, grid: CurveGrid) -> Statistic:
    """Return the weighted product-limit estimate at each point; NaN in a group with no weight.

    See "Survival curves", docs/formulas.md.
    """
    sets = grid.sets
    stack = sample.stack

    def curves(weights: np.ndarray) -> np.ndarray:
        survival = np.exp(grid.accumulate(log_survival_steps(sets, weights)))
        return np.where(grid.is_sampled(weights), survival, np.nan)

    batches = progress(blocks(stack.n_sets, _SETS_PER_BATCH), "Curves of replicates")
    survival = np.vstack([curves(stack.block(batch, rows)) for batch in batches])

    def influence() -> Influence:
        """Return the influence on ``-log S``, times ``-S``."""
        weights = sample.weights[rows]
        failing = sets.failing(weights)
        surviving = sets.surviving.covering(weights)
        jumps = sets.at_event(divide_or_zero(1, surviving))
        increments = divide_or_zero(failing, surviving * (surviving + failing))
        risk = np.ones(len(rows))
        basis, loadings = grid.influence(jumps, risk, increments, _to_design(rows, sample))
        on_hazard = Influence(InfluenceTerm(basis, loadings))
        return on_hazard.mapped(diagonal(-np.nan_to_num(survival[0])))

    return Statistic(survival, influence)


def baseline_hazard(fit: Fit, grid: CurveGrid) -> tuple[Statistic, np.ndarray]:
    """Return the cumulative hazard at the covariates' centre, and its slopes (points, parameters).

    See "Survival curves", docs/formulas.md.
    """
    model = cast(PartialLikelihood, fit.equation)
    on_counts = not fit.weighted_equation.weighted

    def curves(batch: slice) -> np.ndarray:
        weights = fit.sample.stack.block(batch, fit.rows, on_counts=on_counts)
        hazard = grid.accumulate(Hazards(model, fit.stack[batch], weights).increments)
        return np.where(grid.is_sampled(weights), hazard, np.nan)

    batches = progress(blocks(len(fit.stack), model.sets_per_batch), "Curves of replicates")
    cumulative_hazard = np.vstack([curves(batch) for batch in batches])
    hazards = model.hazards_at(fit.solution.params)
    step_weight = hazards.step_weight
    slopes = -grid.accumulate(step_weight * hazards.step_sum_of_means(0, 1)).T

    def influence() -> Influence:
        """Return the influence at fixed parameters, plus that through them."""
        # A row's event adds to the events' weight, and takes it out of part of the risk set.
        jumps = model.risk_sets.at_event(hazards.step_sum(0, 1) / model.step_counts)
        jumps += hazards.risk * model.risk_sets.at_event(step_weight * hazards.step_sum(1, 2))
        increments = step_weight * hazards.step_sum(0, 2)
        to_design = _to_design(fit.rows, fit.sample)
        basis, loadings = grid.influence(jumps, hazards.risk, increments, to_design)
        at_fixed_params = Influence(InfluenceTerm(basis, loadings, on_counts=on_counts))
        return at_fixed_params + fit.influence(slopes)

    return Statistic(cumulative_hazard, influence), slopes
