"""The variances of each link's growth that its units' residuals imply, for the intervals."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surveymodels.panel.treatment import Link

# The panel's volatility counts as this many units of a link, and no link as more degrees of
# freedom: with heavy tails, a few units make the variance.
_PRIOR_UNITS = 10
# Capped at this quantile, the residuals give much the same volatility whether or not the sample
# caught a shock.
_CAP_QUANTILE = 0.95


class LinkMeasures(NamedTuple):
    """What one matched sample shows of its error. Variances are relative to the squared growth."""

    volatility: float  # the capped absolute residuals, as a share of the previous values
    variance_factor: float  # the variance at a volatility of 1
    effective_df: float  # the effective number of units, less one
    trimmed_variance: float


def measure_link(link: Link, used_weights: np.ndarray) -> LinkMeasures:
    """Return the measures of a link that has replicates, given the method's weight for each unit.

    See "Link-relative intervals", docs/formulas.md.
    """
    residuals = link.residuals(link.weights)[0] / link.growth(link.weights)[0]
    previous_total = link.weights @ link.previous
    trimmed_weights = link.weights - used_weights
    trimmed_variance = max(trimmed_weights @ residuals**2, 0) / previous_total**2

    # How far each unit's weight varies between replicates: not at all if it is certain.
    weight_sd = link.weights * np.sqrt(((link.counts[1:] - 1) ** 2).mean(axis=0))
    if not weight_sd.any():
        return LinkMeasures(0, 0, 0, trimmed_variance)

    weighted_residuals = (weight_sd * np.abs(residuals))[weight_sd > 0]
    capped = np.minimum(weighted_residuals, np.quantile(weighted_residuals, _CAP_QUANTILE))
    varying_total = weight_sd @ link.previous
    volatility = capped.sum() / varying_total

    model_sd = weight_sd * np.sqrt(link.previous)  # the ratio model: variance in proportion to size
    effective_units = model_sd.sum() ** 2 / (model_sd @ model_sd)
    variance_factor = (varying_total / previous_total) ** 2 / effective_units
    effective_df = effective_units - 1 if len(weighted_residuals) > 1 else 0
    return LinkMeasures(volatility, variance_factor, effective_df, trimmed_variance)


@dataclass(frozen=True)
class LinkVariances:
    """Arrays are by cell and period, and variances are relative to the squared growth."""

    ordinary: np.ndarray  # in proportion to the variance without shocks
    trimmed: np.ndarray  # of the unsampled changes that the trimmed weight stood for
    df: np.ndarray

    @classmethod
    def of(cls, measures: np.ndarray, past_only: bool) -> LinkVariances:
        """Shrink each link's volatility towards the panel's, or that of the panel so far.

        ``measures`` is the fields of ``LinkMeasures`` by cells by periods; NaN with no link.

        See "Link-relative intervals", docs/formulas.md.
        """
        volatility, variance_factor, effective_df, trimmed = measures
        df = np.nan_to_num(_PRIOR_UNITS * effective_df / (effective_df + _PRIOR_UNITS))

        volatility_so_far = np.cumsum(np.nansum(df * volatility, axis=0))
        df_so_far = np.cumsum(df.sum(axis=0))
        if past_only:
            panel_volatility = volatility_so_far / df_so_far
        else:
            panel_volatility = volatility_so_far[-1] / df_so_far[-1]

        conditional_cov = panel_volatility + df / _PRIOR_UNITS * (volatility - panel_volatility)
        ordinary = np.where(variance_factor == 0, 0, conditional_cov**2 * variance_factor)
        return cls(ordinary, trimmed, df)

    def aggregated(
        self, levels: np.ndarray, add_cells: Callable[[np.ndarray], np.ndarray]
    ) -> LinkVariances:
        """Return the variances for sums of independent cells that have these levels."""
        squared_sums = add_cells(levels) ** 2
        ordinary = add_cells(levels**2 * self.ordinary) / squared_sums
        trimmed = add_cells(levels**2 * self.trimmed) / squared_sums
        return LinkVariances(ordinary, trimmed, add_cells(self.df))
