"""The predictive distribution of totals, with the variance of the area effects integrated out.

A total is its observed part, plus the *expected* sum of the other outcomes, plus those outcomes'
*noise*. On the scale of a link, the expected sum is a mixture of normals, with one component for
each of some equally likely *scenarios* of the area variance.

See "Predictive intervals", docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
from scipy import sparse

from surveymodels.estimation.intervals import expected_sums
from surveymodels.estimation.intervals.confidence import Bounds, Limits, critical_value, wald
from surveymodels.estimation.intervals.outcome_noise import OutcomeNoise
from surveymodels.fitting.areas.area_errors import AreaErrors
from surveymodels.fitting.indexed.links import link_from
from surveymodels.linalg.matrices import Matrix, diagonal

#: "identity" is for totals with no bounds, "log" for those with a floor, the others for both.
PredictiveLink = Literal["identity", "log", "logit", "probit"]

_ROUNDING = 1e-9  # a share of a total that is only the error of summing it
_LEAST_DISPERSION = 1e-14  # as a share of the expected sum, in place of no noise at all
_LARGEST_EXPONENT = 300  # keeps a limit finite


@dataclass(frozen=True)
class Predictive:
    """The shape of the errors of some predicted totals, whose size their standard errors give."""

    link: PredictiveLink
    bounds: Bounds  # whose unit is 0 unless every possible total is a whole multiple of it
    areas: AreaErrors
    noise: np.ndarray  # the variance of the unsampled outcomes around their expected sum

    def added(self, weights: Matrix) -> Predictive | None:
        """Return it for weighted sums of the totals; None if one is empty, or subtracts."""
        weights = sparse.csr_array(weights, copy=True)
        weights.eliminate_zeros()
        if not ((weights.data > 0).all() and np.diff(weights.indptr).all()):
            return None
        units = weights.data * self.bounds.unit[weights.indices]
        least_unit = np.minimum.reduceat(units, weights.indptr[:-1])
        has_one_unit = np.maximum.reduceat(units, weights.indptr[:-1]) == least_unit
        floor = weights @ self.bounds.floor
        bounds = Bounds(floor, weights @ self.bounds.ceiling, least_unit * has_one_unit)
        noise = weights.multiply(weights) @ self.noise
        return Predictive(self.link, bounds, self.areas.mapped(weights), noise)

    @classmethod
    def concatenated(cls, parts: Sequence[Predictive | None]) -> Predictive | None:
        """Return it for several sets end to end; None unless all have one, with the same link."""
        alike = _if_alike(parts)
        if not alike:
            return None
        return cls(
            alike[0].link,
            Bounds.concatenated([part.bounds for part in alike]),
            AreaErrors.concatenated([part.areas for part in alike]),
            np.concatenate([part.noise for part in alike]),
        )

    @classmethod
    def pooled(cls, parts: Sequence[Predictive | None]) -> Predictive | None:
        """Return it for a mean over imputations; None unless their links and areas agree."""
        alike = _if_alike(parts)
        areas = AreaErrors.pooled([part.areas for part in alike]) if alike else None
        if areas is None:
            return None
        bounds = Bounds.widest([part.bounds for part in alike])
        has_one_unit = np.ptp([part.bounds.unit for part in alike], axis=0) == 0
        return cls(
            alike[0].link,
            replace(bounds, unit=alike[0].bounds.unit * has_one_unit),
            areas,
            np.mean([part.noise for part in alike], axis=0),
        )

    def limits(self, values: np.ndarray, se: np.ndarray, df: np.ndarray, alpha: float) -> Limits:
        """Return limits with at most ``alpha / 2`` of the distribution beyond each.

        Student's critical value allows for variances that are estimated on the design's degrees of
        freedom. A class's variance follows from its mean, so there only the coefficients need it.
        """
        areas, noise, rest = self._split(se)
        t = critical_value(alpha, df)
        if self.link == "identity":
            errors = expected_sums.linear_errors(areas, noise + rest)
            lower = values + np.minimum(errors.quantile(-t), 0)
            upper = values + np.maximum(errors.quantile(t), 0)
            return lower, upper

        z = critical_value(alpha, np.full(len(t), np.inf)) if self.link == "logit" else t
        rest = rest * (t / z) ** 2
        bounds = self.bounds
        size = bounds.ceiling - bounds.floor
        expected = values - bounds.floor
        # A link has no value at a bound, as for a class that the sample lacks.
        rounding = _ROUNDING * np.where(np.isfinite(size), bounds.ceiling, np.abs(values))
        is_inside = (expected > rounding) & (expected < size - rounding) & (t * se > 0)
        expected = np.where(is_inside, expected, np.minimum(size / 2, 1))

        median, low, high = self._expected_quantiles(expected, areas, rest, z)
        dispersion = noise / (expected * (1 - expected / size))
        outcomes = OutcomeNoise(size, np.maximum(dispersion, _LEAST_DISPERSION * expected))
        unobserved = np.array([outcomes.limit(median, low, -z), outcomes.limit(median, high, z)])
        limits = np.where(is_inside, bounds.floor + unobserved, wald(values, se, df, alpha))
        lower, upper = _possible(limits, values, bounds)
        return lower, upper

    def _split(self, se: np.ndarray) -> tuple[AreaErrors, np.ndarray, np.ndarray]:
        """Split the mean squared errors into the areas' part, the noise and the rest.

        The rest is the coefficients', with whatever imputation or benchmarking has added. A sum
        over classes has less noise than its terms, and one that is benchmarked may have no error.
        """
        of_areas = self.areas.mean_squares()
        kept = np.divide(se**2, of_areas, np.ones(len(se)), where=of_areas > se**2)
        noise = np.clip(se**2 - of_areas, 0, self.noise)
        rest = np.maximum(se**2 - of_areas - noise, 0)
        return self.areas.mapped(diagonal(np.sqrt(kept))), noise, rest

    def _expected_quantiles(
        self, expected: np.ndarray, areas: AreaErrors, rest: np.ndarray, z: np.ndarray
    ) -> list[np.ndarray]:
        """Return the expected sum's median, and its quantiles at -z and z."""
        if self.link == "log":
            logs = expected_sums.log_ratios(expected, areas, rest)
            exponents = [np.minimum(logs.quantile(at), _LARGEST_EXPONENT) for at in (0, -z, z)]
            return [expected * np.exp(exponent) for exponent in exponents]
        link = link_from(self.link)
        size = self.bounds.ceiling - self.bounds.floor
        predictors = expected_sums.linked_shares(link, expected, size, areas, rest)
        return [size * link.mean(predictors.quantile(at)) for at in (0, -z, z)]


def _if_alike(parts: Sequence[Predictive | None]) -> list[Predictive]:
    present = [part for part in parts if part is not None]
    has_one_link = len({part.link for part in present}) == 1
    return present if len(present) == len(parts) and has_one_link else []


def _possible(limits: np.ndarray, values: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Return the limits, (2, entries), in whole units, around the values and within the bounds."""
    lower, upper = limits
    holding_values = np.array([np.minimum(lower, values), np.maximum(upper, values)])
    continuous = np.clip(holding_values, bounds.floor, bounds.ceiling)

    # A rate is its count over the domain's size, to the last digit.
    is_whole = bounds.unit > 0
    per_unit = _whole_if_near(1 / np.where(is_whole, bounds.unit, 1))
    counts = _whole_if_near(values * per_unit)
    lower = np.minimum(np.round(lower * per_unit), np.floor(counts))
    upper = np.maximum(np.round(upper * per_unit), np.ceil(counts))
    least = np.round(bounds.floor * per_unit)
    most = np.round(bounds.ceiling * per_unit)
    return np.where(is_whole, np.clip([lower, upper], least, most) / per_unit, continuous) + 0.0


def _whole_if_near(numbers: np.ndarray) -> np.ndarray:
    whole = np.round(numbers)
    return np.where(np.abs(numbers - whole) <= _ROUNDING * np.abs(numbers), whole, numbers)
