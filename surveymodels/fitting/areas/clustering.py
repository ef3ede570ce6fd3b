"""How much less an area's sample tells of it because its units come in clusters."""

from __future__ import annotations

import numpy as np

from surveymodels.data.columns.labels import combine_codes
from surveymodels.fitting.solving.solver import Reference
from surveymodels.linalg.matrices import indicator


def clustering_effects(
    residuals: np.ndarray, weights: np.ndarray, freq: np.ndarray, area: np.ndarray, psu: np.ndarray
) -> np.ndarray:
    """Return Kish's ``1 + (b - 1) rho`` for each area, with b its weighted cluster size.

    rho is the correlation of residuals within a PSU, beyond that within an area.
    """
    count = area.max() + 1
    clusters = combine_codes([area, psu], [count, psu.max() + 1])
    totals = freq * weights
    spread = (residuals.T * totals) @ residuals / totals.sum()
    standard = residuals @ Reference.of(spread).whitening

    def squares(values: np.ndarray) -> np.ndarray:
        """Return, by area, the squared weighted sums of units, of clusters and of the area."""
        by_cluster = indicator(clusters.codes, clusters.size, totals).T @ values
        own = np.bincount(area, totals * weights * (values**2).mean(axis=1), count)
        within = np.bincount(area[clusters.first_rows()], (by_cluster**2).mean(axis=1), count)
        return np.array(
            [own, within, ((indicator(area, count, totals).T @ values) ** 2).mean(axis=1)]
        )

    sizes = squares(np.ones((len(area), 1)))
    products = np.diff(squares(standard).sum(axis=1))
    pairs = np.diff(sizes.sum(axis=1))
    in_psu, in_area = np.divide(products, pairs, np.zeros(2), where=pairs > 1e-9 * sizes.sum())
    rho = np.clip(in_psu - max(in_area, 0), 0, 1)
    return 1 + rho * (np.divide(sizes[1], sizes[0], np.ones(count), where=sizes[0] > 0) - 1)
