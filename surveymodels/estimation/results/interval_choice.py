"""Which intervals a set of estimates can have, and which of them is its default."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from surveymodels.estimation.intervals import confidence
from surveymodels.estimation.intervals.confidence import Limits
from surveymodels.estimation.intervals.rule import LOGIT
from surveymodels.estimation.records.record import Record

_PRINTED_NAMES = {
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
    record: Record

    @property
    def methods(self) -> dict[str, Callable[[float], Limits]]:
        """Each interval as a function of alpha, the default first."""
        record = self.record
        rule = record.interval
        methods: dict[str, Callable[[float], Limits]] = {}
        if rule.special is not None:
            methods[rule.special.name] = partial(rule.special.limits, record.precision)
        if rule.is_prediction:
            methods["prediction"] = self._prediction
        elif rule.anticipated is not None:
            if rule.bounds is not None:
                given = record.values, record.se, record.df, record.between_variances, rule.bounds
                methods["wilson"] = partial(rule.anticipated.wilson, *given)
            methods["anticipated"] = self._anticipated
        methods["wald"] = self.wald
        wholes = record.estimand.wholes
        if np.isfinite(wholes).all():
            methods["logit"] = partial(LOGIT.scaled(wholes).limits, record.precision)
            methods["korn-graubard"] = self.korn_graubard
        return methods

    @property
    def default(self) -> str:
        return next(iter(self.methods))

    @property
    def printed_name(self) -> str:
        return _PRINTED_NAMES.get(self.default, self.default)

    @property
    def protected_se(self) -> np.ndarray:
        record = self.record
        anticipated = record.interval.anticipated
        if anticipated is None:
            return record.se
        return anticipated.raised_se(record.se, record.between_variances)

    def wald(self, alpha: float) -> Limits:
        return confidence.wald(self.record.values, self.record.se, self.record.df, alpha)

    def korn_graubard(self, alpha: float, most: float = np.inf) -> Limits:
        """``most`` bounds the effective sample size, as a multiple of the actual one."""
        record = self.record
        wholes = record.estimand.wholes
        units = record.units()
        lower, upper = confidence.korn_graubard(
            record.values / wholes, record.se / wholes, record.df, units, alpha, most * units
        )
        return lower * wholes, upper * wholes

    def _anticipated(self, alpha: float) -> Limits:
        values = self.record.values
        kind = self.record.estimand.kind
        lower, upper = confidence.wald(values, self.protected_se, self.record.df, alpha)
        lower = lower if kind == "value" else np.maximum(lower, np.minimum(values, 0))
        return lower, np.minimum(upper, np.maximum(values, 1)) if kind == "proportion" else upper

    def _prediction(self, alpha: float) -> Limits:
        record = self.record
        bounds = record.interval.bounds
        if bounds is None:
            return confidence.wald(record.values, self.protected_se, record.df, alpha)
        margin = confidence.critical(alpha, record.df) * self.protected_se
        room = np.where(bounds.ceiling > bounds.floor, bounds.ceiling - bounds.floor, np.inf)
        return bounds.limits(confidence.beta(bounds.share(record.values), margin / room, alpha))
