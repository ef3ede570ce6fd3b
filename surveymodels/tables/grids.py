"""The edges of a histogram's bins, and the points of a distribution function."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.data.columns.rounding import CutPoints, as_typed, typed_numbers
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_TABLE_CELLS, check_size

_MOST_DEFAULT_BINS = 40  # caps Rice's rule, which asks for more past 8,000 units
_ROUND_MULTIPLES = (1, 2, 5, 10)  # of a power of ten
_LEAST_RELATIVE_WIDTH = 1e-12  # of the largest value, so that the edges differ in floating point
_WIDTH_ROUNDING = 1e-9  # a width that is round but for rounding error is not widened

_MOST_DISTINCT_POINTS = 200  # past this the percentiles stand in, as the cost is the points' square
_N_QUANTILES = 100
_SHARE_ROUNDING = 1e-12  # a cumulative share this near a percentile's has reached it


def read_edges(
    bins: int | ArrayLike | None, values: np.ndarray, precision: np.dtype, n_units: float
) -> CutPoints:
    """Return the increasing edges that ``bins`` asks for, for a column of this precision."""
    low, high = as_typed(np.array([values.min(), values.max()]), precision)
    if bins is None or (isinstance(bins, str) and bins == "auto"):
        edges = _round_edges(low, high, (values == values.round()).all(), n_units)
        return CutPoints.of(edges, edges, precision)
    if isinstance(bins, int | np.integer) and bins > 0:
        check_size("The number of bins", int(bins), MAX_TABLE_CELLS, "Use fewer.")
        edges = np.histogram_bin_edges([low, high], bins)
        return CutPoints.of(edges, edges, precision)
    edges, held = _read_numbers("bins", bins)
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise SurveyError(f"bins={bins!r} must be a positive whole number, or edges that increase.")
    return CutPoints.of(edges, held, precision)


def read_points(
    at: ArrayLike | None, values: np.ndarray, precision: np.dtype, weights: np.ndarray
) -> CutPoints:
    """Return the increasing points ``at``; by default every distinct value, or the percentiles."""
    if at is not None:
        typed, held = _read_numbers("at", at)
        points, first = np.unique(typed, return_index=True)
        return CutPoints.of(points, held[first], precision)
    points, codes = np.unique(values, return_inverse=True)
    if len(points) > _MOST_DISTINCT_POINTS:
        cumulative = np.cumsum(np.bincount(codes, np.abs(weights)))
        probabilities = np.arange(_N_QUANTILES) / _N_QUANTILES
        positions = np.searchsorted(cumulative / cumulative[-1], probabilities - _SHARE_ROUNDING)
        points = np.unique(np.r_[points[positions], points[-1]])
    return CutPoints(as_typed(points, precision), points, points)


def _round_edges(low: float, high: float, are_whole: bool, n_units: float) -> np.ndarray:
    """Return about Rice's 2 n^(1/3) bins, of a round width, with the last edge past the data."""
    n_bins = min(2 * np.cbrt(n_units), _MOST_DEFAULT_BINS)
    least_width = (high - low) / n_bins
    if least_width == 0:  # a constant
        least_width = abs(low) or 1
    if are_whole:  # no bin should fall between two whole numbers
        least_width = max(least_width, 1)
    least_width = max(least_width, _LEAST_RELATIVE_WIDTH * max(abs(low), abs(high)))

    power = int(np.floor(np.log10(least_width)))
    round_widths = (multiple * 10.0**power for multiple in _ROUND_MULTIPLES)
    width = next(step for step in round_widths if step >= least_width * (1 - _WIDTH_ROUNDING))

    # Start with spare edges on both sides, since rounding may move one across a value.
    edges = (np.arange(low // width - 1, high // width + 3) * width).round(max(-power, 0))
    first, last = np.searchsorted(edges, [low, high], side="right")
    return edges[first - 1 : last + 1] + 0.0  # turns -0.0 into 0.0


def _read_numbers(argument: str, given: ArrayLike) -> tuple[np.ndarray, np.ndarray]:
    """Return an argument as a vector of one or more finite numbers: as typed, and as held."""
    try:
        numbers = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        numbers = np.empty(0)
    if numbers.ndim > 1 or not numbers.size or not np.isfinite(numbers).all():
        raise SurveyError(f"{argument}={given!r} cannot be read. Give a list of finite numbers.")
    return np.array(typed_numbers(given), dtype=float, ndmin=1), numbers
