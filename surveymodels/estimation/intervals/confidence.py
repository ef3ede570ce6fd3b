"""Confidence limits from estimates, standard errors and degrees of freedom."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from surveymodels.errors import SurveyError

Limits = tuple[np.ndarray, np.ndarray]


def critical(alpha: float, df: np.ndarray | float) -> np.ndarray:
    """Return Student's two-sided critical value; NaN with no degrees of freedom."""
    if not 0 < alpha < 1:
        raise SurveyError(f"alpha={alpha} must lie between 0 and 1; 0.05 gives a 95% interval.")
    distinct, position = np.unique(df, return_inverse=True)
    found = special.stdtrit(np.minimum(distinct, 1e15), 1 - alpha / 2)
    return np.where(distinct > 0, found, np.nan)[position].reshape(np.shape(df))


def wald(estimate: np.ndarray, se: np.ndarray, df: np.ndarray | float, alpha: float) -> Limits:
    margin = critical(alpha, df) * se
    return estimate - margin, estimate + margin


def logit(share: np.ndarray, se: np.ndarray, df: np.ndarray, alpha: float) -> Limits:
    lower, upper = wald(special.logit(share), se / (share * (1 - share)), df, alpha)
    return special.expit(lower), special.expit(upper)


def korn_graubard(
    share: np.ndarray,
    se: np.ndarray,
    df: np.ndarray,
    units: np.ndarray,
    alpha: float,
    most: np.ndarray | float = np.inf,
) -> Limits:
    """Clopper-Pearson limits at the effective sample size, or the actual one if it has none."""
    share = np.clip(share, 0, 1)
    effective = np.where(se > 1e-12, share * (1 - share) / se**2, units)
    effective = effective * (critical(alpha, units - 1) / critical(alpha, df)) ** 2
    effective = np.minimum(effective, most)
    events = effective * share
    others = effective * (1 - share)
    lower = special.betaincinv(events, others + 1, alpha / 2)
    upper = special.betaincinv(events + 1, others, 1 - alpha / 2)
    return np.where(events == 0, 0, lower), np.where(others == 0, 1, upper)


def wilson(share: np.ndarray, reach: np.ndarray) -> Limits:
    """Score limits, where ``reach`` is the squared critical value over the sample size."""
    centre = (share + reach / 2) / (1 + reach)
    margin = np.sqrt(reach * share * (1 - share) + reach**2 / 4) / (1 + reach)
    return np.clip(centre - margin, 0, share), np.clip(centre + margin, share, 1)


def beta(share: np.ndarray, margin: np.ndarray, alpha: float) -> Limits:
    """Limits of the beta distribution that has this mean, and the spread of this Wald margin."""
    size = share * (1 - share) / (margin / special.ndtri(1 - alpha / 2)) ** 2 - 1
    lower, upper = (
        special.betaincinv(size * share, size * (1 - share), tail)
        for tail in (alpha / 2, 1 - alpha / 2)
    )
    # Next to 0 or 1 its mass collapses on that end, and with no spread it does not exist.
    usable = (size * np.minimum(share, 1 - share) > 0.05) & (size < 1e12)
    lower, upper = np.where(usable, [lower, upper], [share - margin, share + margin])
    return np.clip(lower, 0, share), np.clip(upper, share, 1)


@dataclass(frozen=True)
class Bounds:
    """What is possible for some class totals or rates."""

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
    def widest(cls, parts: Sequence[Bounds]) -> Bounds:
        """Return bounds for all imputations, which differ in what was seen."""
        floor = np.min([part.floor for part in parts], axis=0)
        ceiling = np.max([part.ceiling for part in parts], axis=0)
        return cls(floor, ceiling, np.mean([part.unit for part in parts], axis=0))

    def share(self, values: np.ndarray) -> np.ndarray:
        room = self.ceiling - self.floor
        return np.clip((values - self.floor) / np.where(room > 0, room, np.inf), 0, 1)

    def limits(self, shares: Limits) -> Limits:
        """Totals are whole numbers, so a limit within half a unit of an end is that end."""
        lower, upper = (self.floor + share * (self.ceiling - self.floor) for share in shares)
        is_known = upper - lower <= 1e-9 * self.ceiling
        half = np.where(is_known, 0, self.unit / 2)
        return (
            np.where(lower < self.floor + half, self.floor, lower),
            np.where(upper > self.ceiling - half, self.ceiling, upper),
        )
