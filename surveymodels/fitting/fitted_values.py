"""Functions of a row's covariates and the parameters, and their sums by group."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from surveymodels.data.sample_rows import NeedsRows, SampleRows
from surveymodels.design.variance.influence import CHUNK_ROWS, InfluenceTerm
from surveymodels.display.progress import progress
from surveymodels.linalg.group_sums import blocks_by_group, group_zeros
from surveymodels.linalg.matrices import Matrix, RowSource, blocks, dense

MOST_PAIRED_CLASSES = 64  # beyond it, a matrix of products for each group takes too much memory

_USUAL_WIDTH = 32  # a block has CHUNK_ROWS rows of this many numbers, or fewer rows of more
_LEAST_BLOCK_ROWS = 256


@dataclass
class Sums:
    """Weighted sums by group. All but ``totals`` are at the full-sample parameters."""

    totals: np.ndarray  # groups, sets of parameters, values
    slopes: Matrix | None = None  # groups times values, parameters
    shares: np.ndarray | None = None  # groups, values: the values kept within 0 and 1
    products: np.ndarray | None = None  # groups, values, values: of those shares

    @property
    def full_sample(self) -> np.ndarray:
        """The totals at the full-sample parameters, as groups by values."""
        return self.totals[:, 0]

    @property
    def by_set(self) -> np.ndarray:
        """The totals as a ``Statistic`` has them: sets of parameters by groups times values."""
        return self.totals.transpose(1, 0, 2).reshape(self.totals.shape[1], -1)

    def combined(self, other: Sums, operation: Callable[[Matrix, Matrix], Matrix]) -> Sums:
        """Apply an operation to each kind of sum here and in ``other``."""

        def apply(first: Matrix | None, second: Matrix | None) -> Matrix:
            return None if first is None else operation(first, second)

        return Sums(
            apply(self.totals, other.totals),
            apply(self.slopes, other.slopes),
            apply(self.shares, other.shares),
            apply(self.products, other.products),
        )


class RowFunction:
    """One or more values for each row, such as the class probabilities.

    A subclass writes the three methods that work on one block of rows.
    """

    width: int  # the number of values
    is_linear = False  # in the parameters and in the row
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

    def without_rows(self, params: np.ndarray, rows: SampleRows) -> RowFunction:
        """Return the function in a form that can leave the process, or raise ``NeedsRows``."""
        if rows.are_in(self):
            raise NeedsRows("A function that the model calls seems to hold rows of the sample.")
        return self

    def _block_rows(self, x: RowSource) -> int:
        numbers_a_row = max(2 * self.width**2, x.shape[1], _USUAL_WIDTH)
        return max(CHUNK_ROWS * _USUAL_WIDTH // numbers_a_row, _LEAST_BLOCK_ROWS)

    def values(self, params: np.ndarray, x: RowSource) -> np.ndarray:
        """Return the function at each row of ``x``, as rows by values."""
        values = np.empty((x.shape[0], self.width))
        for rows in blocks(len(values), self._block_rows(x)):
            values[rows] = self.evaluate(params, dense(x[rows]))[0].T
        return values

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
        """Sum the values in each of ``size`` groups, in one pass over ``x``.

        ``weights`` has one row, or one for each row of parameters in ``stack``. ``shares`` adds the
        moments of the values, as probabilities if they are ``bounded``.
        """
        has_one_weight = len(np.atleast_2d(weights)) == 1
        if self.is_linear and slopes and len(stack) > 1 and has_one_weight:
            first = self.sums(
                stack[:1], x, groups, size, weights, slopes=True, shares=shares, bounded=bounded
            )
            return replace(first, totals=moved_linearly(first.totals, first.slopes, stack))

        width = self.width
        has_products = shares and width <= MOST_PAIRED_CLASSES
        weights = np.broadcast_to(weights, (len(stack), len(groups)))
        totals = [group_zeros(size, 1, width) for _ in stack]
        clipping = group_zeros(size, 1, width)  # what keeping the values within 0 and 1 adds
        products = group_zeros(size, width if has_products else 0, width)
        slope_sums = None

        grouped_blocks = blocks_by_group(x, groups, self._block_rows(x))
        for rows, block, grouped in progress(grouped_blocks, "Blocks of predictions"):
            values, state = self.evaluate(stack[0], block)
            weight = weights[0][rows]
            grouped.add_products(totals[0], weight[None], values.T)
            for replicate in progress(range(1, len(stack)), "Predictions of replicates"):
                refitted = self.evaluate(stack[replicate], block)[0]
                grouped.add_products(totals[replicate], weights[replicate][rows][None], refitted.T)
            if slopes:
                left, right = self.slope_block(stack[0], block, state)
                if slope_sums is None:
                    slope_sums = group_zeros(size, len(left), right.shape[1])
                grouped.add_products(slope_sums, left * weight, right)
            if shares:
                kept = self.as_shares(values) if bounded else values
                if kept is not values:
                    grouped.add_products(clipping, weight[None], (kept - values).T)
                if has_products:
                    grouped.add_products(products, kept * weight, kept.T)

        return Sums(
            np.concatenate(totals, axis=1),
            None if slope_sums is None else self.finish_slopes(slope_sums),
            (totals[0] + clipping)[:, 0] if shares else None,
            products if has_products else None,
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
    row_lengths = np.zeros(shape[0] + 1, dtype=np.intp)
    row_lengths[rows + 1] = width
    columns = (groups[:, None] * width + np.arange(width)).ravel()
    return sparse.csr_array((values.ravel(), columns, np.cumsum(row_lengths)), shape=shape)
