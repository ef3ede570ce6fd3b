"""The part of a record that says how its confidence limits are drawn."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np

from surveymodels.design.variance.statistic import SmoothMap, Transformation
from surveymodels.estimation.intervals import confidence
from surveymodels.estimation.intervals.anticipated_variance import AnticipatedVariance
from surveymodels.estimation.intervals.confidence import Bounds, Limits
from surveymodels.linalg.matrices import diagonal, indicator


class Precision(NamedTuple):
    """What limits are drawn from."""

    values: np.ndarray
    se: np.ndarray
    df: np.ndarray
    units: Callable[[], np.ndarray]  # sampled in each entry's domain; put off, as few rules ask

    def margin(self, alpha: float) -> np.ndarray:
        return confidence.critical(alpha, self.df) * self.se


@dataclass(frozen=True)
class OnScale:
    """Limits that are drawn on another scale, such as the logit's, for multiples of a quantity."""

    name: str
    draw: Callable[[Precision, float], Limits]  # entry by entry, for the quantity itself
    factors: np.ndarray | float = 1.0

    def limits(self, precision: Precision, alpha: float) -> Limits:
        factors = self.factors
        plain = precision._replace(values=precision.values / factors, se=precision.se / factors)
        lower, upper = self.draw(plain, alpha)
        return factors * lower, factors * upper

    def selected(self, positions: np.ndarray) -> Self:
        if isinstance(self.factors, np.ndarray):
            return replace(self, factors=self.factors[positions])
        return self

    def scaled(self, factors: np.ndarray) -> Self:
        return replace(self, factors=self.factors * factors)

    @classmethod
    def concatenated(cls, parts: Sequence[Self], sizes: Sequence[int]) -> Self:
        factors = map(np.broadcast_to, (part.factors for part in parts), sizes)
        return replace(parts[0], factors=np.concatenate(list(factors)))

    @classmethod
    def pooled(cls, parts: Sequence[Self], precisions: Sequence[Precision]) -> Self:
        return replace(parts[0], factors=sum(part.factors for part in parts) / len(parts))


@dataclass(frozen=True)
class Woodruff:
    """Limits that are read off a distribution function.

    After pooling, the imputations' mean limits move out from the estimate by as much as Student's
    margin has grown.
    """

    # Of alpha. Its rows are the lower and upper limits, and after pooling the mean margin.
    read: Callable[[float], np.ndarray]
    name = "woodruff"

    def limits(self, precision: Precision, alpha: float) -> Limits:
        lower, upper, *margin_before = self.read(alpha)
        if not margin_before:
            return lower, upper
        values = precision.values
        margin = precision.margin(alpha)
        has_width = margin_before[0] > 0
        growth = np.divide(margin, margin_before[0], np.ones(len(values)), where=has_width)
        is_between_only = ~has_width & (margin > 0)
        return (
            values - np.where(is_between_only, margin, (values - lower) * growth),
            values + np.where(is_between_only, margin, (upper - values) * growth),
        )

    def selected(self, positions: np.ndarray) -> Self:
        return type(self)(lambda alpha: self.read(alpha)[:, positions])

    def scaled(self, factors: np.ndarray) -> Self:
        return type(self)(lambda alpha: self.read(alpha) * factors)

    @classmethod
    def concatenated(cls, parts: Sequence[Self], sizes: Sequence[int]) -> Self:
        return cls(lambda alpha: np.hstack([part.read(alpha) for part in parts]))

    @classmethod
    def pooled(cls, parts: Sequence[Self], precisions: Sequence[Precision]) -> Self:
        def read(alpha: float) -> np.ndarray:
            limits = np.mean([part.read(alpha) for part in parts], axis=0)
            margin = np.mean([each.margin(alpha) for each in precisions], axis=0)
            return np.vstack([limits, margin])

        return cls(read)


@dataclass(frozen=True)
class IntervalRule:
    special: OnScale | Woodruff | None = None  # the estimator's own interval
    bounds: Bounds | None = None
    anticipated: AnticipatedVariance | None = None
    is_prediction: bool = False  # of the population's outcomes, with a mean squared error

    def selected(self, positions: np.ndarray, size: int) -> IntervalRule:
        return replace(
            self.mapped(Transformation(indicator(positions, size))),
            special=self.special and self.special.selected(positions),
            bounds=self.bounds and self.bounds.selected(positions),
        )

    def scaled(self, factors: np.ndarray) -> IntervalRule:
        rule = self.mapped(Transformation(diagonal(factors)))
        if not (factors > 0).all():
            return rule
        return replace(
            rule,
            special=self.special and self.special.scaled(factors),
            bounds=self.bounds and self.bounds.scaled(factors),
        )

    def mapped(self, function: SmoothMap) -> IntervalRule:
        """Return that of any function, which has no scale or bounds that are known here."""
        anticipated = self.anticipated and self.anticipated.mapped(function)
        return IntervalRule(anticipated=anticipated, is_prediction=self.is_prediction)

    def anticipated_about(self, values: np.ndarray) -> AnticipatedVariance:
        """Return the anticipated variance; if there is none, one of zero about these values."""
        return self.anticipated or AnticipatedVariance(values, {})

    @classmethod
    def concatenated(
        cls, parts: Sequence[IntervalRule], values: Sequence[np.ndarray]
    ) -> IntervalRule:
        special = _of_one_kind(parts)
        bounds = _all_bounds(parts)
        anticipated = None
        if any(part.anticipated for part in parts):
            each = list(map(cls.anticipated_about, parts, values))
            anticipated = AnticipatedVariance.concatenated(each)
        return cls(
            special[0].concatenated(special, list(map(len, values))) if special else None,
            Bounds.concatenated(bounds) if bounds else None,
            anticipated,
            any(part.is_prediction for part in parts),
        )

    @classmethod
    def pooled(cls, parts: Sequence[IntervalRule], precisions: Sequence[Precision]) -> IntervalRule:
        special = _of_one_kind(parts)
        bounds = _all_bounds(parts)
        anticipated = None
        if any(part.anticipated for part in parts):
            shares = (
                part.anticipated_about(precision.values).as_imputation(number, len(parts))
                for number, (part, precision) in enumerate(zip(parts, precisions, strict=True))
            )
            anticipated = functools.reduce(operator.add, shares)
        return cls(
            special[0].pooled(special, precisions) if special else None,
            Bounds.widest(bounds) if bounds else None,
            anticipated,
            any(part.is_prediction for part in parts),
        )


def _of_one_kind(parts: Sequence[IntervalRule]) -> list:
    """Return the parts' own intervals if all have the same kind, and else none."""
    names = {part.special and part.special.name for part in parts}
    return [part.special for part in parts if part.special] if len(names) == 1 else []


def _all_bounds(parts: Sequence[IntervalRule]) -> list[Bounds]:
    bounds = [part.bounds for part in parts if part.bounds]
    return bounds if len(bounds) == len(parts) else []


def logit_limits(precision: Precision, alpha: float) -> Limits:
    """Return logit limits of proportions, and Korn and Graubard's at 0 and 1."""
    share, se, df, units = precision
    is_inside = (share > 1e-12) & (share < 1 - 1e-12)
    at_the_ends = confidence.korn_graubard(share, se, df, units(), alpha)
    lower, upper = np.where(is_inside, confidence.logit(share, se, df, alpha), at_the_ends)
    return lower, upper


LOGIT = OnScale("logit", logit_limits)
