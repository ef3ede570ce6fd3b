"""Intervals for predicted means, drawn on the scale of the linear predictor."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from surveymodels.estimation.intervals import confidence
from surveymodels.estimation.intervals.rule import Precision, TransformedInterval
from surveymodels.fitting.indexed.links import Link


@dataclass(frozen=True, kw_only=True)
class LinkInterval(TransformedInterval):
    """Wald limits of the linear predictor, as means; without a link, the limits of ``draw``.

    The predictor and its error are recovered from the mean and its error. Far in a tail they are
    lost to rounding, so there they come from ``eta`` and ``eta_se``, which are NaN if not known.
    """

    link: Link | None
    eta: np.ndarray
    eta_se: np.ndarray

    @classmethod
    def of(cls, link: Link | None, is_probability: bool, size: int) -> Self:
        unknown = np.full(size, np.nan)
        draw = _logit_limits if is_probability else _wald_limits
        return cls("link", draw, link=link, eta=unknown, eta_se=unknown)

    @property
    def is_probability(self) -> bool:
        return self.draw is _logit_limits

    def limits(self, precision: Precision, alpha: float) -> confidence.Limits:
        link = self.link
        if link is None:
            return super().limits(precision, alpha)
        mean = precision.values / self.factors
        eta = link.predictor(mean)
        eta_se = precision.se / self.factors / np.abs(link.slope(eta))
        is_far = link.is_far(mean) & ~np.isnan(self.eta)
        eta = np.where(is_far, self.eta, eta)
        eta_se = np.where(is_far, self.eta_se, eta_se)

        ends = np.array(confidence.wald(eta, eta_se, precision.df, alpha))
        if link.has_two_branches:  # an end that passes zero would come back from the other side
            ends = np.where(ends * np.sign(eta) < 0, np.copysign(0, eta), ends)
        lower, upper = np.sort(link.mean(ends), axis=0)  # a link may fall
        return self.factors * lower, self.factors * upper

    def selected(self, positions: np.ndarray) -> Self:
        chosen = super().selected(positions)
        return replace(chosen, eta=self.eta[positions], eta_se=self.eta_se[positions])

    @classmethod
    def concatenated(cls, parts: Sequence[Self], sizes: Sequence[int]) -> Self:
        return replace(
            super().concatenated(parts, sizes),
            eta=np.concatenate([part.eta for part in parts]),
            eta_se=np.concatenate([part.eta_se for part in parts]),
        )

    @classmethod
    def pooled(cls, parts: Sequence[Self], precisions: Sequence[Precision]) -> Self:
        """Pool the predictors by Rubin's rules too."""
        etas = np.array([part.eta for part in parts])
        within = np.mean([part.eta_se**2 for part in parts], axis=0)
        between = (1 + 1 / len(parts)) * etas.var(axis=0, ddof=1)
        pooled = super().pooled(parts, precisions)
        return replace(pooled, eta=etas.mean(axis=0), eta_se=np.sqrt(within + between))


def _logit_limits(precision: Precision, alpha: float) -> confidence.Limits:
    return confidence.logit(precision.values, precision.se, precision.df, alpha)


def _wald_limits(precision: Precision, alpha: float) -> confidence.Limits:
    return confidence.wald(precision.values, precision.se, precision.df, alpha)
