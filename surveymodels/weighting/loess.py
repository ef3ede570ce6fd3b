"""Local linear regression with tricube weights, on distinct values and in blocks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from surveymodels.linalg.matrices import blocks, group_totals

SPANS = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0)  # among which AICc chooses
LEAST_UNITS = 8  # with fewer, no span is chosen and the weights are kept
_LEAST_NEIGHBOURS = 5  # a span with fewer units nearly interpolates, so it is not tried

# Time grows with the square of the distinct values, so past these they are rounded to a grid.
MOST_EXACT = 10_000  # for the fit
_SEARCH_POINTS = 400  # for choosing the span, which takes a fit at each

_KERNEL_ENTRIES = 2**17  # in one block of the kernel, which bounds its memory
_LEAST_BLOCK_POINTS = 32
_DERIVATIVE_BLOCK_POINTS = 256

_COUNT_ROUNDING = 1e-10  # so that a span times a count, such as 0.29 * 100, does not round down
_NO_SPREAD = 1e-12  # a variance of distances, in radii, under which a neighbourhood is one value
_TINY = 1e-300  # keeps a quotient or a logarithm finite at zero

# The guard's judgements.
_BODY_QUANTILES = (0.1, 0.9)  # a value is far out if it is beyond these by their distance
_HIGH_LEVERAGE = 0.05  # a unit with a larger share in its fit has few neighbours


@dataclass(frozen=True)
class Lines:
    """The local line at each point. Arrays are sets by points, and distances are in radii."""

    level: np.ndarray  # the fit at the point
    slope: np.ndarray
    kernel_total: np.ndarray  # of the kernel's weights times the counts
    mean_distance: np.ndarray  # under those weights, with sign
    precision: np.ndarray  # one over the variance of the distances; 0 if there is one value

    @property
    def leverage(self) -> np.ndarray:
        """The share of a unit's own value in its fit."""
        return (1 + self.mean_distance**2 * self.precision) / self.kernel_total


class Loess:
    """Cleveland's local linear regression on ``x``, with tricube weights and no robustness steps.

    Neighbourhoods are fixed by ``freq``; the counts in a replicate only reweight them.

    See "Trimming and smoothing", docs/formulas.md.

    Attributes
    ----------
    points : array
        The sorted distinct values of ``x``, rounded to a grid if there are over ``most``.
    codes : array, one a row
        The point of each row.
    """

    def __init__(self, x: np.ndarray, freq: np.ndarray, most: int = MOST_EXACT) -> None:
        self.points, self.codes = _distinct_points(x, most)
        self._point_freq = np.bincount(self.codes, freq)

    def lines(self, span: float, counts: np.ndarray, totals: np.ndarray) -> Lines:
        """Return the local lines of ``y = totals / counts``; both are sets by rows."""
        n_sets = len(counts)
        n_points = len(self.points)
        by_point = group_totals(np.vstack([counts, totals]), self.codes, n_points)

        # Sums of the kernel times each power of the distance: first with counts, then with totals.
        moments = np.empty((3, 2 * n_sets, n_points))
        points_at_once = max(_KERNEL_ENTRIES // n_points, _LEAST_BLOCK_POINTS)
        for block, neighbours, distances, kernel in self._kernels(span, points_at_once):
            for power in range(3):
                moments[power, :, block] = by_point[:, neighbours] @ kernel.T
                kernel *= distances

        kernel_total = moments[0, :n_sets]
        divisor = np.where(kernel_total == 0, 1, kernel_total)
        mean_distance = moments[1, :n_sets] / divisor
        mean_y = moments[0, n_sets:] / divisor
        variance = moments[2, :n_sets] / divisor - mean_distance**2
        covariance = moments[1, n_sets:] / divisor - mean_distance * mean_y
        precision = np.divide(1, variance, np.zeros(variance.shape), where=variance > _NO_SPREAD)
        slope = covariance * precision
        return Lines(mean_y - slope * mean_distance, slope, kernel_total, mean_distance, precision)

    def derivatives(self, span: float, lines: Lines) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes of each point's fit in each point's total, and in its count.

        Both are fits by points, for the first set of ``lines``.
        """
        n_points = len(self.points)
        by_total = np.zeros((n_points, n_points))
        by_count = np.zeros((n_points, n_points))
        for block, neighbours, distances, kernel in self._kernels(span, _DERIVATIVE_BLOCK_POINTS):
            mean_distance = lines.mean_distance[0, block, None]
            tilt = mean_distance * (distances - mean_distance) * lines.precision[0, block, None]
            hat_weights = kernel * (1 - tilt) / lines.kernel_total[0, block, None]
            on_line = lines.level[0, block, None] + lines.slope[0, block, None] * distances
            by_total[block, neighbours] = hat_weights
            by_count[block, neighbours] = -hat_weights * on_line
        return by_total, by_count

    def _radii(self, span: float) -> np.ndarray:
        """Return the distance from each point to its k-th nearest unit, as ``lowess`` counts."""
        values = np.repeat(self.points, self._point_freq.astype(np.intp))  # one a unit, sorted
        n_units = len(values)
        k = int(np.clip(int(span * n_units + _COUNT_ROUNDING), min(2, n_units), n_units))
        # A window of k units moves on by one where a point passes the middle of its two ends.
        midpoints = (values[: n_units - k] + values[k:]) / 2
        first = np.searchsorted(midpoints, self.points)
        return np.maximum(self.points - values[first], values[first + k - 1] - self.points)

    def _kernels(
        self, span: float, points_at_once: int
    ) -> Iterator[tuple[slice, slice, np.ndarray, np.ndarray]]:
        """Yield a block of points, their neighbours, and the distances and tricube weights.

        The last two are the block by its neighbours, and the distances are in radii.
        """
        points = self.points
        radii = self._radii(span)
        for block in blocks(len(points), points_at_once):
            start = np.searchsorted(points, (points[block] - radii[block]).min())
            stop = np.searchsorted(points, (points[block] + radii[block]).max(), "right")
            neighbours = slice(start, stop)
            radius = np.maximum(radii[block, None], _TINY)
            distances = (points[neighbours] - points[block, None]) / radius
            np.clip(distances, -1, 1, out=distances)
            cube_root = 1 - np.abs(distances) * distances * distances  # faster than powers
            yield block, neighbours, distances, cube_root * cube_root * cube_root


def _distinct_points(x: np.ndarray, max_points: int) -> tuple[np.ndarray, np.ndarray]:
    """Return at most so many points, dense where the data are, and the nearest one to each x."""
    points, codes = np.unique(x, return_inverse=True)
    if len(points) <= max_points:
        return points, codes

    by_rank = points[np.linspace(0, len(points) - 1, max_points // 2).astype(int)]
    by_value = np.linspace(points[0], points[-1], max_points // 2)
    grid = np.union1d(by_rank, by_value)
    nearest = np.searchsorted((grid[1:] + grid[:-1]) / 2, x)
    used, codes = np.unique(nearest, return_inverse=True)
    return grid[used], codes


def best_span(x: np.ndarray, y: np.ndarray, freq: np.ndarray, most: int = MOST_EXACT) -> float:
    """Return the span with the least corrected AIC of Hurvich, Simonoff and Tsai, or else 1.

    The arrays have one entry a row. ``most`` limits the distinct values, as in :class:`Loess`.

    See "Trimming and smoothing", docs/formulas.md.
    """
    smoother = Loess(x, freq, min(most, _SEARCH_POINTS))
    n_units = freq.sum()
    aicc = {1.0: np.inf}
    for span in reversed(SPANS):  # so that a tie goes to the wider
        if span * n_units < _LEAST_NEIGHBOURS:
            continue
        lines = smoother.lines(span, freq[None], (freq * y)[None])
        trace = freq @ lines.leverage[0, smoother.codes]
        mean_square = freq @ (y - lines.level[0, smoother.codes]) ** 2 / n_units
        residual_df = n_units - trace - 2
        if residual_df > 0:
            aicc[span] = np.log(mean_square + _TINY) + 2 * (trace + 1) / residual_df
    return min(aicc, key=lambda span: aicc[span])


def is_far_out(x: np.ndarray, freq: np.ndarray) -> np.ndarray:
    """Mark values beyond the 10th or 90th percentile by more than the distance between those."""
    order = np.argsort(x)
    ranks = np.searchsorted(np.cumsum(freq[order]), np.array(_BODY_QUANTILES) * freq.sum())
    low, high = x[order[ranks]]
    return (x > high + (high - low)) | (x < low - (high - low))


def guarded(
    smoothed: np.ndarray, original: np.ndarray, is_far: np.ndarray, leverage: np.ndarray
) -> np.ndarray:
    """Mark the units that keep their ``original`` weight: the fit would exaggerate or lose them.

    See "Winsorizing and smoothing", docs/weighting.md.
    """
    is_exaggerated = is_far & (leverage > _HIGH_LEVERAGE) & (smoothed > original)
    return is_exaggerated | (smoothed <= 0)
