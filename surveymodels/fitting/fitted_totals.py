"""Fitted values as statistics of the design: row by row, or as weighted totals."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from surveymodels.design.variance.influence import Influence
from surveymodels.design.variance.statistic import Statistic
from surveymodels.design.weights.stack import SETS_AT_ONCE
from surveymodels.display.progress import progress
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_values import RowFunction, Sums
from surveymodels.linalg.matrices import RowSource, blocks


def fitted_rows(fit: Fit, function: RowFunction, x: RowSource) -> Statistic:
    """Return a function at each row of ``x``, with the error that the parameters give it."""
    count = x.shape[0]
    sums = function.sums(fit.stack, x, np.arange(count), count, np.ones(count), slopes=True)
    return fit.statistic(sums.by_set, sums.slopes)


def fitted_total(
    fit: Fit,
    function: RowFunction,
    x: RowSource,
    groups: np.ndarray,
    size: int,
    *,
    rows: np.ndarray | None = None,
    factors: np.ndarray | float = 1.0,
    on_counts: bool = False,
    known_params: bool = False,
) -> Statistic:
    """Return ``sum(w * factors * function)`` in each of ``size`` groups; group -1 is left out.

    ``x`` and ``groups`` are for the fit's rows, or for ``rows``. A row has influence through its
    weight and, unless there are ``known_params``, through the parameters.
    See "Model-assisted totals", docs/formulas.md.
    """
    sample = fit.sample
    rows = fit.rows if rows is None else rows
    row_factors = np.zeros(len(sample))
    row_factors[rows] = factors * (groups >= 0)
    groups = np.maximum(groups, 0)
    stack = np.broadcast_to(fit.stack[0], fit.stack.shape) if known_params else fit.stack

    def weights_of(sets: slice) -> np.ndarray:
        return sample.stack.block(sets, rows, on_counts=on_counts) * row_factors[rows]

    def summed(params: np.ndarray, weights: np.ndarray, slopes: bool = False) -> Sums:
        return function.sums(params, x, groups, size, weights, slopes=slopes)

    def totals_of(sets: slice) -> np.ndarray:
        if sets.start == 0:
            return summed(stack[sets], weights_of(sets)).by_set
        # The full sample leads every batch, since some functions move its totals along its slopes.
        params = np.vstack([stack[:1], stack[sets]])
        weights = np.vstack([weights_of(slice(0, 1)), weights_of(sets)])
        return summed(params, weights).by_set[1:]

    def influence() -> Influence:
        values = function.spread(stack[0], x, rows, groups, (len(sample), size * function.width))
        through_weights = Influence(replace(values, scale=row_factors, on_counts=on_counts))
        if known_params:
            return through_weights
        slopes = summed(stack[:1], weights_of(slice(0, 1)), slopes=True).slopes
        return through_weights + fit.influence(slopes)

    batches = progress(blocks(len(stack), SETS_AT_ONCE), "Totals of replicates")
    return Statistic(np.vstack([totals_of(sets) for sets in batches]), influence)
