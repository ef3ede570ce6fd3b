"""Nodes and weights for integrals against the standard normal distribution."""

from __future__ import annotations

import functools

import numpy as np
from scipy import special, stats

_MOST_GRID_NODES = 730  # admits 3 nodes an axis in six dimensions; a grid grows too fast after that
_SOBOL_PAIRS = 256  # a power of 2, at which Sobol points are balanced

# The nodes on each axis: the most that are cheap, but never fewer than accuracy needs.
_NODE_CHOICES = 25, 15, 11, 9, 7, 5
_CHEAP_NODES = 125
_CHEAP_NODES_TIMES_ROWS = 250_000
_LEAST_NODES_BY_DIMENSION = {1: 7, 2: 5}
_LEAST_NODES = 3


@functools.cache
def normal_nodes(dimension: int, nodes_per_axis: int) -> tuple[np.ndarray, np.ndarray]:
    """Return nodes, (nodes, dimension), and the logs of their weights, which add to 1.

    They are the product grid of Gauss-Hermite's rule, or Sobol points if that is too large.
    """
    if nodes_per_axis**dimension > _MOST_GRID_NODES:
        return _sobol_nodes(dimension)
    points, weights = np.polynomial.hermite_e.hermegauss(nodes_per_axis)
    grid = np.indices((nodes_per_axis,) * dimension).reshape(dimension, -1).T
    return points[grid], np.log(weights / weights.sum())[grid].sum(axis=1)


def _sobol_nodes(dimension: int) -> tuple[np.ndarray, np.ndarray]:
    """Return equally weighted points, in opposite pairs, whose covariance is exactly I."""
    half = special.ndtri(stats.qmc.Sobol(dimension, seed=0).random(_SOBOL_PAIRS))
    nodes = np.vstack([half, -half])
    cov = nodes.T @ nodes / len(nodes)
    nodes = nodes @ np.linalg.inv(np.linalg.cholesky(cov)).T
    return nodes, np.full(len(nodes), -np.log(len(nodes)))


def choose_nodes_per_axis(dimension: int, rows: int) -> int:
    """Return as many as are cheap. Large areas need few, since their posteriors are near normal."""
    least = _LEAST_NODES_BY_DIMENSION.get(dimension, _LEAST_NODES)
    budget = min(_CHEAP_NODES, _CHEAP_NODES_TIMES_ROWS / rows)
    cheap = [nodes for nodes in _NODE_CHOICES if nodes**dimension <= budget]
    return max([least, *cheap])
