"""Confidence limits from estimates, standard errors and degrees of freedom.

All functions work entry by entry, on arrays of one shape. A *share* is a proportion, or the place
of a value between its bounds, from 0 to 1.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from surveymodels.errors import SurveyError

Limits = tuple[np.ndarray, np.ndarray]  # lower and upper

SHARE_ROUNDING = 1e-12  # a share this near 0 or 1 is at that end; a standard error under it is 0
_NORMAL_DF = 1e15  # stands in for infinite degrees of freedom
_MIN_BETA_SHAPE = 0.05  # with a smaller shape, nearly all of a beta distribution is at 0 or 1
_MAX_BETA_CONCENTRATION = 1e12  # above this, it has no spread to speak of
_ZERO_WIDTH = 1e-9  # an interval no wider, relative to the ceiling, is that of a known quantity


def critical_value(alpha: float, df: np.ndarray | float) -> np.ndarray:
    """Return Student's two-sided critical value; NaN with no degrees of freedom."""
    if not 0 < alpha < 1:
        raise SurveyError(f"alpha={alpha} must lie between 0 and 1; 0.05 gives a 95% interval.")
    distinct_df, positions = np.unique(df, return_inverse=True)
    quantiles = special.stdtrit(np.minimum(distinct_df, _NORMAL_DF), 1 - alpha / 2)
    return np.where(distinct_df > 0, quantiles, np.nan)[positions].reshape(np.shape(df))


def wald(estimate: np.ndarray, se: np.ndarray, df: np.ndarray | float, alpha: float) -> Limits:
    """Return the estimate less and plus Student's critical value times the standard error."""
    margin = critical_value(alpha, df) * se
    return estimate - margin, estimate + margin


def logit(share: np.ndarray, se: np.ndarray, df: np.ndarray, alpha: float) -> Limits:
    """Return the Wald limits of the logit, transformed back to shares.

    See "Intervals for proportions", docs/formulas.md.
    """
    logit_se = se / (share * (1 - share))
    lower, upper = wald(special.logit(share), logit_se, df, alpha)
    return special.expit(lower), special.expit(upper)


def is_zero_or_one(share: np.ndarray) -> np.ndarray:
    """Mark the shares that are at or beyond 0 or 1, but for rounding."""
    return (share < SHARE_ROUNDING) | (share > 1 - SHARE_ROUNDING)


def effective_sample_size(share: np.ndarray, se: np.ndarray, units: np.ndarray) -> np.ndarray:
    """Return the size of a simple random sample with this standard error; ``units`` if it is 0."""
    return np.where(se > SHARE_ROUNDING, share * (1 - share) / se**2, units)


def korn_graubard(
    share: np.ndarray,
    se: np.ndarray,
    df: np.ndarray,
    units: np.ndarray,
    alpha: float,
    max_size: np.ndarray | float = np.inf,
) -> Limits:
    """Return Korn and Graubard's limits: Clopper and Pearson's, at the effective sample size.

    That size is adjusted for the degrees of freedom, and is at most ``max_size``.
    See "Intervals for proportions", docs/formulas.md.
    """
    share = np.clip(share, 0, 1)
    df_adjustment = (critical_value(alpha, units - 1) / critical_value(alpha, df)) ** 2
    size = np.minimum(effective_sample_size(share, se, units) * df_adjustment, max_size)

    successes = size * share
    failures = size * (1 - share)
    lower = special.betaincinv(successes, failures + 1, alpha / 2)
    upper = special.betaincinv(successes + 1, failures, 1 - alpha / 2)
    return np.where(successes == 0, 0, lower), np.where(failures == 0, 1, upper)


def wilson(share: np.ndarray, t2_over_n: np.ndarray) -> Limits:
    """Return Wilson's score limits, given the squared critical value over the sample size.

    See "Intervals for proportions", docs/formulas.md.
    """
    centre = (share + t2_over_n / 2) / (1 + t2_over_n)
    margin = np.sqrt(t2_over_n * share * (1 - share) + t2_over_n**2 / 4) / (1 + t2_over_n)
    return np.clip(centre - margin, 0, share), np.clip(centre + margin, share, 1)


def beta(share: np.ndarray, margin: np.ndarray, alpha: float) -> Limits:
    """Return quantiles of the beta distribution with this mean and the spread of this Wald margin.

    Where that distribution is degenerate, the limits are Wald's, held within 0 and 1.
    See "Intervals for proportions", docs/formulas.md.
    """
    sd = margin / special.ndtri(1 - alpha / 2)
    concentration = share * (1 - share) / sd**2 - 1
    a = concentration * share
    b = concentration * (1 - share)

    smaller_shape = concentration * np.minimum(share, 1 - share)
    is_usable = (smaller_shape > _MIN_BETA_SHAPE) & (concentration < _MAX_BETA_CONCENTRATION)
    lower = np.where(is_usable, special.betaincinv(a, b, alpha / 2), share - margin)
    upper = np.where(is_usable, special.betaincinv(a, b, 1 - alpha / 2), share + margin)
    return np.clip(lower, 0, share), np.clip(upper, share, 1)


@dataclass(frozen=True)
class Bounds:
    """The least and the greatest possible value of each of some class totals or rates."""

    floor: np.ndarray
    ceiling: np.ndarray
    unit: np.ndarray  # what one population unit adds; 0 if the counts are not whole

    def selected(self, positions: np.ndarray) -> Bounds:
        return Bounds(self.floor[positions], self.ceiling[positions], self.unit[positions])

    def scaled(self, factors: np.ndarray) -> Bounds:
        return Bounds(self.floor * factors, self.ceiling * factors, self.unit * factors)

    @classmethod
    def concatenated(cls, parts: Sequence[Bounds]) -> Bounds:
        return cls(*np.hstack([[part.floor, part.ceiling, part.unit] for part in parts]))

    @classmethod
    def widest(cls, imputations: Sequence[Bounds]) -> Bounds:
        """Return bounds that hold for all imputations, which differ in their sample's outcomes."""
        floor = np.min([bounds.floor for bounds in imputations], axis=0)
        ceiling = np.max([bounds.ceiling for bounds in imputations], axis=0)
        unit = np.mean([bounds.unit for bounds in imputations], axis=0)
        return cls(floor, ceiling, unit)

    def over_width(self, distances: np.ndarray) -> np.ndarray:
        """Return distances as fractions of that from floor to ceiling; 0 where those are equal."""
        width = self.ceiling - self.floor
        return distances / np.where(width > 0, width, np.inf)

    def share(self, values: np.ndarray) -> np.ndarray:
        """Return where each value lies, from 0 at the floor to 1 at the ceiling."""
        return np.clip(self.over_width(values - self.floor), 0, 1)

    def limits(self, shares: Limits) -> Limits:
        """Turn the limits of shares into those of the values.

        Totals are whole numbers, so a limit within half a unit of a bound is moved there.
        See "Small-domain intervals", docs/formulas.md.
        """
        lower_share, upper_share = shares
        width = self.ceiling - self.floor
        lower = self.floor + lower_share * width
        upper = self.floor + upper_share * width

        is_known = upper - lower <= _ZERO_WIDTH * self.ceiling
        half_unit = np.where(is_known, 0, self.unit / 2)
        return (
            np.where(lower < self.floor + half_unit, self.floor, lower),
            np.where(upper > self.ceiling - half_unit, self.ceiling, upper),
        )
