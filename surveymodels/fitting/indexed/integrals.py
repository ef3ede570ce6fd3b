"""Integrals of a function of the mean, for variance functions that have no closed form.

An integrand takes an array of points and returns one of the same shape.
"""

from __future__ import annotations

import numpy as np

from surveymodels.fitting.indexed.links import Elementwise

# Lobatto's rule has nodes at the ends, so that a kink near one does not pass unseen.
_NODES = np.array([-1, -np.sqrt(3 / 7), 0, np.sqrt(3 / 7), 1])
_WEIGHTS = np.array([9, 49, 64, 49, 9]) / 90
_TOLERANCE = 1e-11  # of a panel's integral, against the sum over its two halves
_NARROWEST = 1e-10  # of a panel's ends; what still differs there is a jump, or rounding
_MOST_HALVINGS = 60  # only a pole at zero outlasts these
_SPARE_PANELS = 20_000  # more than these, beyond one for each end, are chasing noise

_EDGE_HALVINGS = 30  # of the distance to an edge, after which the integrand is a power of it
_DIVERGING_RATIO = 0.999  # of successive halves; at 1 their sum is infinite


def _lobatto(integrand: Elementwise, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    half_width = (stop - start) / 2
    return _WEIGHTS @ integrand(start + half_width * (1 + _NODES[:, None])) * half_width


def _between(integrand: Elementwise, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    """Return the integral over each interval by adaptive quadrature; NaN across a pole."""
    count = len(start)
    totals = np.zeros(count)
    interval = np.arange(count)
    whole = _lobatto(integrand, start, stop)
    for _ in range(_MOST_HALVINGS):
        # The geometric mean reaches a tiny end in few halvings.
        geometric_mean = np.sign(start) * np.sqrt(np.abs(start)) * np.sqrt(np.abs(stop))
        is_one_sided = np.sign(start) * np.sign(stop) > 0
        middle = np.where(is_one_sided, geometric_mean, (start + stop) / 2)
        first = _lobatto(integrand, start, middle)
        second = _lobatto(integrand, middle, stop)

        is_open = np.abs(first + second - whole) > _TOLERANCE * (np.abs(first) + np.abs(second))
        is_open &= np.abs(stop - start) > _NARROWEST * np.abs(middle)
        if is_open.sum() > count + _SPARE_PANELS:
            is_open[:] = False
        totals += np.bincount(interval[~is_open], (first + second)[~is_open], count)
        if not is_open.any():
            return totals

        interval = np.tile(interval[is_open], 2)
        whole = np.r_[first[is_open], second[is_open]]
        start = np.r_[start[is_open], middle[is_open]]
        stop = np.r_[middle[is_open], stop[is_open]]
    totals[interval] = np.nan
    return totals


def integrals_from(integrand: Elementwise, origin: float, ends: np.ndarray) -> np.ndarray:
    """Return the integral from one origin to each end, (ends,), by summing between neighbours."""
    points, positions = np.unique(np.r_[origin, ends], return_inverse=True)
    pieces = _between(integrand, points[:-1], points[1:])
    at_origin = positions[0]
    below = -np.cumsum(pieces[:at_origin][::-1])[::-1]
    return np.r_[below, 0, np.cumsum(pieces[at_origin:])][positions[1:]]


def integral_to_edge(integrand: Elementwise, origin: float, edge: float) -> float:
    """Return the integral up to a point where the integrand may be infinite; NaN if it diverges.

    The distance is halved many times, and the rest is summed as a geometric series.
    """
    points = edge + (origin - edge) / 2.0 ** np.arange(_EDGE_HALVINGS + 1)
    halves = _between(integrand, points[:-1], points[1:])
    ratio = halves[-1] / halves[-2] if halves[-2] else 0.0
    if not ratio < _DIVERGING_RATIO:
        return np.nan
    return float(halves.sum() + halves[-1] * ratio / (1 - ratio))
