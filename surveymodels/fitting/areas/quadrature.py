"""Nodes and weights for integrals against the standard normal distribution."""

from __future__ import annotations

import functools

import numpy as np
from scipy import special, stats

_MOST_NODES = 730


@functools.cache
def normal_nodes(dimension: int, each: int) -> tuple[np.ndarray, np.ndarray]:
    """Return Gauss-Hermite nodes, ``each`` an axis, and log weights; Sobol points if too many."""
    if each**dimension > _MOST_NODES:
        half = special.ndtri(stats.qmc.Sobol(dimension, seed=0).random(256))
        nodes = np.vstack([half, -half])
        nodes = nodes @ np.linalg.inv(np.linalg.cholesky(nodes.T @ nodes / len(nodes))).T
        return nodes, np.full(len(nodes), -np.log(len(nodes)))
    points, weights = np.polynomial.hermite_e.hermegauss(each)
    grid = np.indices((each,) * dimension).reshape(dimension, -1).T
    return points[grid], np.log(weights / weights.sum())[grid].sum(axis=1)


def nodes_an_axis(dimension: int, rows: int) -> int:
    """Return as many as are cheap. Large areas need few, since their posteriors are near normal."""
    least = {1: 7, 2: 5}.get(dimension, 3)
    affordable = (m for m in (25, 15, 11, 9, 7, 5) if m**dimension <= min(125, 250_000 / rows))
    return max(next(affordable, least), least)
