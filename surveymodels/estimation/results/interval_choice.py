"""Which intervals a set of estimates can have, and which of them is its default.

See "Intervals", docs/estimates.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from surveymodels.estimation.intervals import confidence
from surveymodels.estimation.intervals.confidence import Limits
from surveymodels.estimation.intervals.rule import LOGIT, IntervalMethod
from surveymodels.estimation.records.record import Record

_PRINTED_NAMES: dict[IntervalMethod, str] = {
    "wald": "Wald",
    "wilson": "Wilson small-domain",
    "anticipated": "anticipated-variance",
    "woodruff": "Woodruff",
    "link": "link-scale",
    "log": "log-scale",
    "fisher": "Fisher z",
}


@dataclass(frozen=True)
class IntervalChoice:
    """The confidence intervals that one record offers."""

    record: Record

    @property
    def methods(self) -> dict[IntervalMethod, Callable[[float], Limits]]:
        """Each interval as a function of alpha, the default first."""
        record = self.record
        rule = record.interval
        methods: dict[IntervalMethod, Callable[[float], Limits]] = {}
        if rule.estimator_interval is not None:
            methods[rule.estimator_interval.name] = partial(
                rule.estimator_interval.limits, record.precision
            )
        if rule.is_prediction:
            methods["prediction"] = self._prediction
        elif rule.anticipated is not None:
            if rule.bounds is not None:
                methods["wilson"] = partial(
                    rule.anticipated.wilson,
                    record.values,
                    record.se,
                    record.df,
                    record.between_variances,
                    rule.bounds,
                )
            methods["anticipated"] = self._anticipated
        methods["wald"] = self.wald

        wholes = record.estimand.wholes
        if np.isfinite(wholes).all():
            methods["logit"] = partial(LOGIT.scaled(wholes).limits, record.precision)
            methods["korn-graubard"] = self.korn_graubard
        return methods

    @property
    def default(self) -> IntervalMethod:
        return next(iter(self.methods))

    @property
    def printed_name(self) -> str:
        return _PRINTED_NAMES.get(self.default, self.default)

    @property
    def interval_se(self) -> np.ndarray:
        """The standard errors behind intervals and tests: raised by any anticipated variance."""
        record = self.record
        anticipated = record.interval.anticipated
        if anticipated is None:
            return record.se
        return anticipated.raised_se(record.se, record.between_variances)

    def wald(self, alpha: float) -> Limits:
        return confidence.wald(self.record.values, self.record.se, self.record.df, alpha)

    def korn_graubard(self, alpha: float, max_size_ratio: float = np.inf) -> Limits:
        """Return Korn and Graubard's limits of proportions or percentages.

        ``max_size_ratio`` bounds the effective sample size, as a multiple of the actual one.
        """
        record = self.record
        wholes = record.estimand.wholes
        units = record.units()
        lower, upper = confidence.korn_graubard(
            record.values / wholes,
            record.se / wholes,
            record.df,
            units,
            alpha,
            max_size_ratio * units,
        )
        return lower * wholes, upper * wholes

    def _anticipated(self, alpha: float) -> Limits:
        """Return Wald limits that pass the range of a count or proportion only if it does."""
        values = self.record.values
        kind = self.record.estimand.kind
        lower, upper = confidence.wald(values, self.interval_se, self.record.df, alpha)
        if kind != "value":
            lower = np.maximum(lower, np.minimum(values, 0))
        if kind == "proportion":
            upper = np.minimum(upper, np.maximum(values, 1))
        return lower, upper

    def _prediction(self, alpha: float) -> Limits:
        """Return quantiles of the predictive distribution.

        A function of totals that has none, such as a ratio, gets the limits of a beta distribution
        between its bounds; with no bounds, Wald's.
        See "Small-domain intervals", docs/formulas.md.
        """
        record = self.record
        bounds = record.interval.bounds
        predictive = record.interval.predictive
        if predictive is not None:
            if bounds is not None:  # these know that a domain's classes share its units
                predictive = replace(
                    predictive, bounds=replace(bounds, unit=predictive.bounds.unit)
                )
            return predictive.limits(record.values, self.interval_se, record.df, alpha)
        if bounds is None:
            return confidence.wald(record.values, self.interval_se, record.df, alpha)
        margin = confidence.critical_value(alpha, record.df) * self.interval_se
        shares = confidence.beta(bounds.share(record.values), bounds.over_width(margin), alpha)
        return bounds.limits(shares)
