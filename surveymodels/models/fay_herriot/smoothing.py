"""Steadying the sampling variances of direct estimates by a model of how they fall with size.

Arrays have an entry for each area with an estimate.
See "Smoothed sampling variances", docs/formulas.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from surveymodels.errors import SurveyError

STABLE_DF = 15  # with fewer, a variance has a relative standard error above a third
_STABLE_CASES = 10  # where fewer are expected, a rate's variance mostly repeats the rate
_ROUNDING = 1e-20  # a variance under this share of the largest is zero but for rounding
_CORRELATIONS = np.array([0, 0.003, 0.01, 0.03, 0.1, 0.3, 1])  # within a PSU, for a mean
_DECIMALS = 8  # to which two shapes' fits are compared, so that rounding does not choose


@dataclass(frozen=True)
class Direct:
    """Direct estimates, and what their sampling variances rest on."""

    is_rate: bool
    values: np.ndarray  # a rate is on the scale from 0 to 1
    variances: np.ndarray
    units: np.ndarray
    psus: np.ndarray
    df: np.ndarray
    fpc: np.ndarray  # 1 less the sampling fraction
    bias: np.ndarray  # the expected estimate of the variance, over the variance

    @property
    def shows_variance(self) -> np.ndarray:
        """One unit, one PSU, or answers that are all alike show none, though there is some."""
        largest = np.nanmax(self.variances, initial=0)
        return (self.variances > _ROUNDING * largest) & (self.df > 0)

    @property
    def lacks_variance(self) -> np.ndarray:
        return (self.fpc > 0) & ~self.shows_variance

    @property
    def lends_variance(self) -> np.ndarray:
        lends = (self.fpc > 0) & self.shows_variance
        if self.lacks_variance.any() and not lends.any():
            raise SurveyError(
                "No area has a sampling variance. Model the units instead, with sv.SurveyGLM and "
                "a term (1 | area)."
            )
        return lends


class Smoothed(NamedTuple):
    """The precision that the model gives each direct estimate."""

    variances: np.ndarray
    sizes: np.ndarray  # of a simple random sample that is as precise; for rates only


def unstable(direct: Direct) -> np.ndarray:
    """Mark the variances that cannot be taken as known. An area's own rate has no say in it."""
    is_unstable = (direct.df < STABLE_DF) | ~direct.shows_variance
    if direct.is_rate:
        rate = np.average(direct.values, weights=direct.units)
        is_unstable |= direct.units * min(rate, 1 - rate) < _STABLE_CASES
    return is_unstable & (direct.fpc > 0)


def effective_sizes(rates: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """Return the n for which ``rate (1 - rate) / (n - 1)`` is the variance."""
    return 1 + rates * (1 - rates) / variances


def borrowed(direct: Direct) -> Smoothed:
    """Keep every variance that shows. Give other areas that of one unit, over their units."""
    lends = direct.lends_variance
    lacks = direct.lacks_variance
    units = direct.units
    sum_of_squares = direct.variances[lends] @ units[lends] ** 2
    unit_variance = sum_of_squares / np.maximum(units[lends] - 1, 1).sum()
    variances = np.where(lacks, unit_variance / units, direct.variances)

    sizes = effective_sizes(direct.values, direct.variances)
    pooled_sizes = np.maximum(units * sizes[lends].sum() / units[lends].sum(), 1)
    return Smoothed(variances, np.where(lacks, pooled_sizes, sizes))


def smoothed(direct: Direct, is_smoothed: np.ndarray, *, knows_df: bool = True) -> Smoothed:
    """Move the variances in a mask toward a model of them all.

    What is modelled is a variance itself; for a rate, its ratio to the variance of one unit.
    Unless the degrees of freedom are known, the model's value takes the place of an area's own.
    """
    lends = direct.lends_variance
    variances = direct.variances / direct.bias
    is_rate = direct.is_rate
    rates = np.clip(direct.values, 0, 1)
    unit_variances = rates * (1 - rates) + variances if is_rate else np.ones(len(variances))
    observed = variances / unit_variances

    is_pooled = (direct.fpc > 0) & (direct.df > 0) & np.isfinite(observed)
    # A few large areas must not settle the variances of the small ones.
    weights = (np.minimum(direct.df, STABLE_DF) * unit_variances)[is_pooled]
    modelled = _modelled(direct, observed, is_pooled, weights)
    if knows_df:
        ratios = (observed / modelled)[is_pooled]
        spread = _true_spread(ratios, direct.df[is_pooled], weights)
        own_share = spread / (spread + (1 + spread) * 2 / direct.df)
        modelled = np.where(lends, own_share * observed + (1 - own_share) * modelled, modelled)

    own_sizes = effective_sizes(rates, direct.variances)
    sizes = np.where(is_smoothed, np.maximum(1 / modelled, 1), own_sizes)
    if is_rate:
        steady = _steady_rates(rates, np.where(np.isfinite(sizes), sizes, direct.units))
        modelled = steady * (1 - steady) / sizes
    return Smoothed(np.where(is_smoothed, modelled, direct.variances), sizes)


def _modelled(
    direct: Direct, observed: np.ndarray, is_pooled: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """Return the multiple of one of a few shapes that has the greatest gamma quasi-likelihood."""
    correlation = _CORRELATIONS[:, None]
    shapes = direct.fpc * ((1 - correlation) / direct.units + correlation / direct.psus)
    multiples = np.average(observed[is_pooled] / shapes[:, is_pooled], axis=1, weights=weights)
    fitted = multiples[:, None] * shapes
    deviances = np.average(np.log(fitted[:, is_pooled]), axis=1, weights=weights)
    return fitted[np.argmin((deviances - deviances[0]).round(_DECIMALS))]


def _true_spread(ratios: np.ndarray, df: np.ndarray, weights: np.ndarray) -> float:
    """Return the variance of the true over the modelled variances, less that of chi-square."""
    noise = np.average(2 / df, weights=weights)
    return max(np.average((ratios - 1) ** 2, weights=weights) - noise, 0) / (1 + noise)


def _steady_rates(rates: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return the mean rate, moved toward an area's own as far as it expects cases to spare.

    A small area's own rate would give low estimates more weight, and so bias the fit.
    """
    mean = np.average(rates, weights=sizes)
    own_share = np.maximum(1 - _STABLE_CASES / (sizes * min(mean, 1 - mean)), 0)
    return own_share * rates + (1 - own_share) * mean
