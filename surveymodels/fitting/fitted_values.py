"""Functions of a row's covariates and the parameters, and their sums by domain."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np
from scipy import sparse

from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.influence import CHUNK_ROWS, Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic
from surveymodels.design.weights.stack import SETS_AT_ONCE
from surveymodels.display.progress import progress
from surveymodels.linalg.group_sums import blocks_by_group, group_zeros
from surveymodels.linalg.matrices import Matrix, RowSource, blocks, dense

MOST_PAIRED_CLASSES = 64


class Fitted(Protocol):
    """What the estimators need of a fit."""

    sample: Sample
    rows: np.ndarray  # the design's rows that the model uses
    has_area_effects: bool

    @property
    def is_used(self) -> np.ndarray:
        """The same rows, as a mask."""

    @property
    def stack(self) -> np.ndarray:
        """The parameters under each set of weights."""

    def influence(self, slopes: Matrix) -> Influence:
        """Return the influence, through the parameters, on functions with these slopes."""

    def predicted(self, values: np.ndarray, slopes: Matrix) -> Statistic:
        """Return functions of the parameters alone, with their error for the model's own mean."""


@dataclass
class Sums:
    """Weighted sums by group. All but ``totals`` are at the full-sample parameters."""

    totals: np.ndarray  # groups, sets of parameters, values
    slopes: Matrix | None = None  # groups times values, parameters
    shares: np.ndarray | None = None  # groups, values: the values kept within 0 and 1
    products: np.ndarray | None = None  # groups, values, values: of those shares


class RowFunction:
    """One or more values for each row, such as the class probabilities."""

    width: int
    is_linear = False
    reads_cells = False  # whether a population is better reduced to cell counts first

    def evaluate(self, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, Any]:
        """Return values by rows for one block, and whatever :meth:`slope_block` can reuse."""
        raise NotImplementedError

    def slope_block(
        self, params: np.ndarray, x: np.ndarray, state: Any
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the two factors whose outer products, row by row, are summed into slopes."""
        raise NotImplementedError

    def finish_slopes(self, summed: np.ndarray) -> Matrix:
        """Turn those sums, by group, into groups times values by parameters."""
        raise NotImplementedError

    def _block_rows(self, x: RowSource) -> int:
        return max(CHUNK_ROWS * 32 // max(2 * self.width**2, x.shape[1], 32), 256)

    def values(self, params: np.ndarray, x: RowSource) -> np.ndarray:
        """Return rows by values."""
        out = np.empty((x.shape[0], self.width))
        for rows in blocks(len(out), self._block_rows(x)):
            out[rows] = self.evaluate(params, dense(x[rows]))[0].T
        return out

    def sums(
        self,
        stack: np.ndarray,
        x: RowSource,
        groups: np.ndarray,
        size: int,
        weights: np.ndarray,
        *,
        slopes: bool = False,
        shares: bool = False,
        bounded: bool = True,
    ) -> Sums:
        """Sum in one pass over ``x``. ``weights`` has one row, or one for each row of ``stack``.

        ``shares`` adds the moments of the values, as probabilities if they are ``bounded``.
        """
        if self.is_linear and slopes and len(stack) > 1 and len(np.atleast_2d(weights)) == 1:
            one = self.sums(
                stack[:1], x, groups, size, weights, slopes=True, shares=shares, bounded=bounded
            )
            return replace(one, totals=moved_linearly(one.totals, one.slopes, stack))
        width = self.width
        summed = None
        weights = np.broadcast_to(weights, (len(stack), len(groups)))
        totals = [group_zeros(size, 1, width) for _ in stack]
        paired = width if width <= MOST_PAIRED_CLASSES else 0
        clipped = group_zeros(size, 1, width)
        products = group_zeros(size, paired * shares, width)
        parts = blocks_by_group(x, groups, size, self._block_rows(x))
        for rows, block, grouped in progress(parts, "Blocks of predictions"):
            values, state = self.evaluate(stack[0], block)
            weight = weights[0][rows]
            grouped.add_products(totals[0], weight[None], values.T)
            for at in progress(range(1, len(stack)), "Predictions of replicates"):
                found = self.evaluate(stack[at], block)[0]
                grouped.add_products(totals[at], weights[at][rows][None], found.T)
            if slopes:
                left, right = self.slope_block(stack[0], block, state)
                if summed is None:
                    summed = group_zeros(size, len(left), right.shape[1])
                grouped.add_products(summed, left * weight, right)
            if shares:
                kept = self.as_shares(values) if bounded else values
                if kept is not values:
                    grouped.add_products(clipped, weight[None], (kept - values).T)
                if paired:
                    grouped.add_products(products, kept * weight, kept.T, symmetric=True)
        return Sums(
            np.concatenate(totals, axis=1),
            None if summed is None else self.finish_slopes(summed),
            (totals[0] + clipped)[:, 0] if shares else None,
            products if shares and paired else None,
        )

    def as_shares(self, values: np.ndarray) -> np.ndarray:
        """Hold values strictly between 0 and 1, which a linear model's are not."""
        return values

    def spread(
        self,
        params: np.ndarray,
        x: RowSource,
        rows: np.ndarray,
        groups: np.ndarray,
        shape: tuple[int, int],
    ) -> InfluenceTerm:
        """Return each row's values, in the columns of its group."""
        return InfluenceTerm(by_group(self.values(params, x), rows, groups, shape))


def moved_linearly(totals: np.ndarray, slopes: Matrix, stack: np.ndarray) -> np.ndarray:
    """Carry totals at the first parameters of ``stack`` along their slopes to the others."""
    moves = slopes[:, : stack.shape[1]] @ (stack - stack[0]).T
    return totals + moves.reshape(len(totals), -1, len(stack)).transpose(0, 2, 1)


def by_group(
    values: np.ndarray, rows: np.ndarray, groups: np.ndarray, shape: tuple[int, int]
) -> Matrix:
    """Place rows of values in the design's ``rows`` and their group's columns."""
    width = values.shape[1]
    starts = np.zeros(shape[0] + 1, dtype=np.intp)
    starts[rows + 1] = width
    columns = (groups[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_array((values.ravel(), columns, np.cumsum(starts)), shape=shape)


def flat_totals(sums: Sums) -> np.ndarray:
    """Return a row of totals for each set of parameters."""
    return sums.totals.transpose(1, 0, 2).reshape(sums.totals.shape[1], -1)


def fitted_total(
    fit: Fitted,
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
    """Return the sample's weighted total of a function, by group; group -1 is left out.

    With ``known_params``, the parameters count as known. ``x`` is for the fit's rows, or ``rows``.
    """
    sample = fit.sample
    rows = fit.rows if rows is None else rows
    each = np.zeros(len(sample))
    each[rows] = factors * (groups >= 0)
    groups = np.maximum(groups, 0)
    stack = np.broadcast_to(fit.stack[0], fit.stack.shape) if known_params else fit.stack

    def summed(sets: slice, slopes: bool = False) -> Sums:
        weights = sample.stack.block(sets, rows, on_counts=on_counts) * each[rows]
        # The full sample leads every batch, since some functions work from it.
        if sets.start:
            weights = np.vstack([np.zeros(len(rows)), weights])
        params = np.vstack([stack[: min(sets.start, 1)], stack[sets]])
        return function.sums(params, x, groups, size, weights, slopes=slopes)

    def influence() -> Influence:
        shape = len(sample), size * function.width
        part = function.spread(stack[0], x, rows, groups, shape)
        own = Influence(replace(part, scale=each, on_counts=on_counts))
        if known_params:
            return own
        return own + fit.influence(summed(slice(0, 1), slopes=True).slopes)

    batches = (
        flat_totals(summed(sets))[min(sets.start, 1) :]
        for sets in progress(blocks(len(stack), SETS_AT_ONCE), "Totals of replicates")
    )
    return Statistic(np.vstack(list(batches)), influence)
