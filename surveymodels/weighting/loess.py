"""Local linear regression with tricube weights, on distinct values and in blocks."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from surveymodels.linalg.matrices import blocks, group_totals

SPANS = (0.1, 0.15, 0.2, 0.3, 0.4, 0.5, 0.65, 0.8, 1.0)
MOST_EXACT = 10_000
LEAST_UNITS = 8
_SEARCH_POINTS = 400


def _rounded(x: np.ndarray, most: int) -> tuple[np.ndarray, np.ndarray]:
    """Return at most ``most`` points, dense where the data are, and the nearest one to each x."""
    points, codes = np.unique(x, return_inverse=True)
    if len(points) <= most:
        return points, codes
    by_rank = points[np.linspace(0, len(points) - 1, most // 2).astype(int)]
    grid = np.union1d(by_rank, np.linspace(points[0], points[-1], most // 2))
    used, codes = np.unique(np.searchsorted((grid[1:] + grid[:-1]) / 2, x), return_inverse=True)
    return grid[used], codes


@dataclass(frozen=True)
class Lines:
    """The local line at each point, for each set of weights."""

    level: np.ndarray
    slope: np.ndarray
    size: np.ndarray  # the kernel's total
    centre: np.ndarray  # its mean distance
    precision: np.ndarray  # one over its variance of distances; 0 if there is one distinct value

    @property
    def leverage(self) -> np.ndarray:
        """The share of a unit's own value in its fit."""
        return (1 + self.centre**2 * self.precision) / self.size


class Loess:
    """Neighbourhoods are fixed by ``freq``; the counts in a replicate only reweight them."""

    def __init__(self, x: np.ndarray, freq: np.ndarray, most: int = MOST_EXACT) -> None:
        self.points, self.codes = _rounded(x, most)
        self._units = np.bincount(self.codes, freq)

    def _radius(self, span: float) -> np.ndarray:
        """Return the distance from each point to its k-th nearest unit, as ``lowess`` counts."""
        ranked = np.repeat(self.points, self._units.astype(np.intp))
        count = int(np.clip(int(span * len(ranked) + 1e-10), min(2, len(ranked)), len(ranked)))
        left = np.searchsorted((ranked[: len(ranked) - count] + ranked[count:]) / 2, self.points)
        return np.maximum(self.points - ranked[left], ranked[left + count - 1] - self.points)

    def _kernels(
        self, span: float, size: int
    ) -> Iterator[tuple[slice, slice, np.ndarray, np.ndarray]]:
        """Yield rows, their columns within reach, distances in radii, and kernel weights."""
        points = self.points
        radius = self._radius(span)
        for rows in blocks(len(points), size):
            first = np.searchsorted(points, (points[rows] - radius[rows]).min())
            near = slice(
                first, np.searchsorted(points, (points[rows] + radius[rows]).max(), "right")
            )
            apart = (points[near] - points[rows, None]) / np.maximum(radius[rows, None], 1e-300)
            np.clip(apart, -1, 1, out=apart)
            kernel = 1 - np.abs(apart) * apart * apart
            yield rows, near, apart, kernel * kernel * kernel

    def _pooled(self, values: np.ndarray) -> np.ndarray:
        return group_totals(values, self.codes, len(self.points))

    def lines(self, span: float, counts: np.ndarray, totals: np.ndarray) -> Lines:
        """Fit ``totals / counts``; each has a row for each set of weights."""
        both = self._pooled(np.vstack([counts, totals]))
        sets = len(counts)
        moments = np.empty((3, *both.shape))
        for rows, near, apart, kernel in self._kernels(span, max(2**17 // len(self.points), 32)):
            for power in range(3):
                moments[power, :, rows] = both[:, near] @ kernel.T
                kernel *= apart
        size = moments[0, :sets]
        centre, square, mean, product = (
            part / np.where(size == 0, 1, size)
            for part in (moments[1, :sets], moments[2, :sets], moments[0, sets:], moments[1, sets:])
        )
        spread = square - centre**2
        precision = np.divide(1, spread, np.zeros(spread.shape), where=spread > 1e-12)
        slope = (product - centre * mean) * precision
        return Lines(mean - slope * centre, slope, size, centre, precision)

    def derivatives(self, span: float, lines: Lines) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes of each point's fit in each point's total and in its count."""
        by_total, by_count = np.zeros((2, len(self.points), len(self.points)))
        for rows, near, apart, kernel in self._kernels(span, 256):
            level, slope, size, centre, precision = (v[0, rows, None] for v in vars(lines).values())
            by_total[rows, near] = kernel * (1 - centre * (apart - centre) * precision) / size
            by_count[rows, near] = -by_total[rows, near] * (level + slope * apart)
        return by_total, by_count


def best_span(x: np.ndarray, y: np.ndarray, freq: np.ndarray, most: int = MOST_EXACT) -> float:
    """Return the span with the least corrected AIC of Hurvich, Simonoff and Tsai."""
    loess = Loess(x, freq, min(most, _SEARCH_POINTS))
    units = freq.sum()
    scores = {1.0: np.inf}
    for span in reversed(SPANS):
        if span * units >= 5:
            lines = loess.lines(span, freq[None], (freq * y)[None])
            trace = freq @ lines.leverage[0, loess.codes]
            error = freq @ (y - lines.level[0, loess.codes]) ** 2 / units
            if units - trace - 2 > 0:
                scores[span] = np.log(error + 1e-300) + 2 * (trace + 1) / (units - trace - 2)
    return min(scores, key=scores.__getitem__)


def far_out(x: np.ndarray, freq: np.ndarray) -> np.ndarray:
    """Mark values beyond the 10th or 90th percentile by more than the distance between those."""
    order = np.argsort(x)
    low, high = x[order][np.searchsorted(np.cumsum(freq[order]), np.array([0.1, 0.9]) * freq.sum())]
    return (x > high + (high - low)) | (x < low - (high - low))


def guarded(
    smoothed: np.ndarray, own: np.ndarray, is_far: np.ndarray, leverage: np.ndarray
) -> np.ndarray:
    """Mark the units that keep their own weight, since the fit would exaggerate or lose them."""
    return (is_far & (leverage > 0.05) & (smoothed > own)) | (smoothed <= 0)
