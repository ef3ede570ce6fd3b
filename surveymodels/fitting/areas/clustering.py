"""How much less an area's sample tells of it because its units come in clusters."""

from __future__ import annotations

import numpy as np

from surveymodels.data.columns.labels import combine_codes
from surveymodels.fitting.solving.solver import Reference
from surveymodels.linalg.matrices import indicator

_ROUNDING = 1e-9  # a weight of pairs under this share of the sums that give it means no pairs


def clustering_effects(
    residuals: np.ndarray,
    weights: np.ndarray,
    freq: np.ndarray,
    area: np.ndarray,
    psu: np.ndarray,
    psu_copies: np.ndarray,
) -> np.ndarray:
    """Return Kish's ``1 + (b - 1) rho`` for each area, with b its weighted cluster size.

    rho is the correlation of residuals within a PSU, beyond that within an area. ``residuals`` is
    (rows, effects), and the rest are (rows,): a row holds ``freq`` units of weight ``weights``. A
    cluster is the part of a PSU that lies in one area. A row with several ``psu_copies`` is that
    many identical clusters.

    See "Area effects", docs/formulas.md.
    """
    areas = area.max() + 1
    clusters = combine_codes([area, psu], [areas, psu.max() + 1])
    first_rows = clusters.first_rows()
    row_weights = freq * weights
    residual_cov = (residuals.T * row_weights) @ residuals / row_weights.sum()
    standardized = residuals @ Reference.of(residual_cov).whitening

    def squared_totals(values: np.ndarray) -> np.ndarray:
        """Return the squared weighted totals of units, clusters and areas, added to (3, areas)."""
        cluster_totals = indicator(clusters.codes, clusters.size, row_weights).T @ values
        area_totals = indicator(area, areas, row_weights).T @ values
        cluster_squares = (cluster_totals**2).mean(axis=1) / psu_copies[first_rows]
        of_units = np.bincount(area, row_weights * weights * (values**2).mean(axis=1), areas)
        of_clusters = np.bincount(area[first_rows], cluster_squares, areas)
        return np.array([of_units, of_clusters, (area_totals**2).mean(axis=1)])

    # From one level to the next, the squares gain the products of pairs of units: first the pairs
    # in one cluster, then those in two clusters of one area.
    squared_weights = squared_totals(np.ones((len(area), 1)))
    pair_weights = np.diff(squared_weights.sum(axis=1))
    pair_products = np.diff(squared_totals(standardized).sum(axis=1))
    has_pairs = pair_weights > _ROUNDING * squared_weights.sum()
    within_psu, within_area = np.divide(pair_products, pair_weights, np.zeros(2), where=has_pairs)
    rho = np.clip(within_psu - max(within_area, 0), 0, 1)

    of_units, of_clusters, _ = squared_weights
    cluster_size = np.divide(of_clusters, of_units, np.ones(areas), where=of_units > 0)
    return 1 + rho * (cluster_size - 1)
