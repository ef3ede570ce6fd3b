"""The part of a record that says how its confidence limits are drawn."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal, NamedTuple, Self

import numpy as np

from surveymodels.design.variance.statistic import SmoothMap, Transformation
from surveymodels.estimation.intervals import confidence
from surveymodels.estimation.intervals.anticipated_variance import AnticipatedVariance
from surveymodels.estimation.intervals.confidence import SHARE_ROUNDING, Bounds, Limits
from surveymodels.estimation.intervals.predictive import Predictive
from surveymodels.linalg.matrices import diagonal, indicator

#: Every kind of interval. ``IntervalChoice`` says which of them some estimates can have.
IntervalMethod = Literal[
    "wald",
    "logit",
    "korn-graubard",
    "wilson",
    "anticipated",
    "prediction",
    "woodruff",
    "link",
    "log",
    "log-log",
    "fisher",
]


class Precision(NamedTuple):
    """The estimates and their precision, from which limits are computed."""

    values: np.ndarray
    se: np.ndarray
    df: np.ndarray
    units: Callable[[], np.ndarray]  # sampled in each entry's domain; put off, as few rules ask

    def margin(self, alpha: float) -> np.ndarray:
        return confidence.critical_value(alpha, self.df) * self.se


@dataclass(frozen=True)
class TransformedInterval:
    """Limits that are drawn on another scale, such as the logit's, for multiples of a quantity."""

    name: IntervalMethod
    draw: Callable[[Precision, float], Limits]  # entry by entry, for the quantity itself
    factors: np.ndarray | float = 1.0  # each entry over that quantity, as 100 for a percentage

    def limits(self, precision: Precision, alpha: float) -> Limits:
        factors = self.factors
        unscaled = precision._replace(values=precision.values / factors, se=precision.se / factors)
        lower, upper = self.draw(unscaled, alpha)
        return factors * lower, factors * upper

    def selected(self, positions: np.ndarray) -> Self:
        if isinstance(self.factors, np.ndarray):
            return replace(self, factors=self.factors[positions])
        return self

    def scaled(self, factors: np.ndarray) -> Self:
        return replace(self, factors=self.factors * factors)

    @classmethod
    def concatenated(cls, parts: Sequence[Self], sizes: Sequence[int]) -> Self:
        factors = [
            np.broadcast_to(part.factors, size) for part, size in zip(parts, sizes, strict=True)
        ]
        return replace(parts[0], factors=np.concatenate(factors))

    @classmethod
    def pooled(cls, parts: Sequence[Self], precisions: Sequence[Precision]) -> Self:
        return replace(parts[0], factors=sum(part.factors for part in parts) / len(parts))


@dataclass(frozen=True)
class Woodruff:
    """Woodruff's limits of quantiles, which are read off a distribution function.

    After pooling, the imputations' mean limits move out from the estimate by as much as Student's
    margin has grown.
    See "Sources of error", docs/formulas.md.
    """

    # A function of alpha that returns a column for each entry. The rows are the lower limit, the
    # upper limit and, after pooling, the imputations' mean Wald margin.
    read: Callable[[float], np.ndarray]
    name: ClassVar[IntervalMethod] = "woodruff"

    def limits(self, precision: Precision, alpha: float) -> Limits:
        lower, upper, *pooling_rows = self.read(alpha)
        if not pooling_rows:
            return lower, upper

        values = precision.values
        within_margin = pooling_rows[0]
        margin = precision.margin(alpha)
        has_width = within_margin > 0
        growth = np.divide(margin, within_margin, np.ones(len(values)), where=has_width)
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
            margin = np.mean([precision.margin(alpha) for precision in precisions], axis=0)
            return np.vstack([limits, margin])

        return cls(read)


@dataclass(frozen=True)
class IntervalRule:
    """What some estimates offer for an interval other than Wald's.

    ``results/interval_choice.py`` turns it into the intervals that a user can ask for.
    """

    estimator_interval: TransformedInterval | Woodruff | None = None  # the estimator's own interval
    bounds: Bounds | None = None
    anticipated: AnticipatedVariance | None = None
    is_prediction: bool = False  # of the population's outcomes, with a mean squared error
    observed: np.ndarray | None = None  # the part of each prediction that was seen in the sample
    predictive: Predictive | None = None

    def selected(self, positions: np.ndarray, size: int) -> IntervalRule:
        """Return the rule of the entries at these positions, out of ``size``."""
        return replace(
            self.mapped(Transformation(indicator(positions, size))),
            estimator_interval=None
            if self.estimator_interval is None
            else self.estimator_interval.selected(positions),
            bounds=None if self.bounds is None else self.bounds.selected(positions),
        )

    def scaled(self, factors: np.ndarray) -> IntervalRule:
        """Return the rule of multiples; only positive ones keep the scale and the bounds."""
        rule = self.mapped(Transformation(diagonal(factors)))
        if not (factors > 0).all():
            return rule
        return replace(
            rule,
            estimator_interval=None
            if self.estimator_interval is None
            else self.estimator_interval.scaled(factors),
            bounds=None if self.bounds is None else self.bounds.scaled(factors),
        )

    def mapped(self, function: SmoothMap) -> IntervalRule:
        """Return the rule of any function, which has no scale or bounds that are known here."""
        anticipated = None if self.anticipated is None else self.anticipated.mapped(function)
        rule = IntervalRule(anticipated=anticipated, is_prediction=self.is_prediction)
        if not isinstance(function, Transformation) or function.denominator is not None:
            return rule
        weights = function.numerator
        return replace(
            rule,
            observed=None if self.observed is None else weights @ self.observed,
            predictive=None if self.predictive is None else self.predictive.added(weights),
        )

    def anticipated_about(self, values: np.ndarray) -> AnticipatedVariance:
        """Return the anticipated variance; if there is none, one of zero about these values."""
        return self.anticipated or AnticipatedVariance(values, {})

    @classmethod
    def concatenated(
        cls, parts: Sequence[IntervalRule], values: Sequence[np.ndarray]
    ) -> IntervalRule:
        """Return the rule of several sets of estimates, with these values, end to end."""
        specials = _specials_if_alike(parts)
        bounds = _bounds_if_all(parts)
        observed = _observed_if_all(parts)
        sizes = [len(estimates) for estimates in values]
        anticipated = None
        if any(part.anticipated for part in parts):
            pairs = zip(parts, values, strict=True)
            anticipated = AnticipatedVariance.concatenated(
                [part.anticipated_about(estimates) for part, estimates in pairs]
            )
        return cls(
            estimator_interval=specials[0].concatenated(specials, sizes) if specials else None,
            bounds=Bounds.concatenated(bounds) if bounds else None,
            anticipated=anticipated,
            is_prediction=any(part.is_prediction for part in parts),
            observed=np.concatenate(observed) if observed else None,
            predictive=Predictive.concatenated([part.predictive for part in parts]),
        )

    @classmethod
    def pooled(cls, parts: Sequence[IntervalRule], precisions: Sequence[Precision]) -> IntervalRule:
        """Return the rule of a mean over imputations, given each one's rule and precision."""
        specials = _specials_if_alike(parts)
        bounds = _bounds_if_all(parts)
        observed = _observed_if_all(parts)
        anticipated = None
        if any(part.anticipated for part in parts):
            terms = (
                part.anticipated_about(precision.values).as_imputation(number, len(parts))
                for number, (part, precision) in enumerate(zip(parts, precisions, strict=True))
            )
            anticipated = functools.reduce(operator.add, terms)
        return cls(
            estimator_interval=specials[0].pooled(specials, precisions) if specials else None,
            bounds=Bounds.widest(bounds) if bounds else None,
            anticipated=anticipated,
            is_prediction=any(part.is_prediction for part in parts),
            observed=np.mean(observed, axis=0) if observed else None,
            predictive=Predictive.pooled([part.predictive for part in parts]),
        )


def _specials_if_alike(rules: Sequence[IntervalRule]) -> list:
    """Return the estimators' own intervals if every rule has one of the same name, else []."""
    specials = [rule.estimator_interval for rule in rules if rule.estimator_interval is not None]
    names = {interval.name for interval in specials}
    return specials if len(specials) == len(rules) and len(names) == 1 else []


def _bounds_if_all(rules: Sequence[IntervalRule]) -> list[Bounds]:
    """Return the rules' bounds if every rule has some, else []."""
    bounds = [rule.bounds for rule in rules if rule.bounds is not None]
    return bounds if len(bounds) == len(rules) else []


def _observed_if_all(rules: Sequence[IntervalRule]) -> list[np.ndarray]:
    """Return the rules' observed parts if every rule has them, else []."""
    observed = [rule.observed for rule in rules if rule.observed is not None]
    return observed if len(observed) == len(rules) else []


def logit_limits(precision: Precision, alpha: float) -> Limits:
    """Return logit limits of proportions, and Korn and Graubard's at 0 and 1."""
    share, se, df, units = precision
    is_inside = (share > SHARE_ROUNDING) & (share < 1 - SHARE_ROUNDING)
    at_the_ends = confidence.korn_graubard(share, se, df, units(), alpha)
    lower, upper = np.where(is_inside, confidence.logit(share, se, df, alpha), at_the_ends)
    return lower, upper


LOGIT = TransformedInterval("logit", logit_limits)
