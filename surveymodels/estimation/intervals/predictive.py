"""The predictive distribution of totals, with the variance of the area effects integrated out.

A total is its observed part, plus the *expected* sum of the other outcomes, plus those outcomes'
*noise*. On the scale of a link, the expected sum is a mixture of normals, with one component for
each of some equally likely *scenarios* of the area variance.

See "Predictive intervals", docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from scipy import sparse, special

from surveymodels.estimation.intervals.confidence import Bounds, Limits, critical_value
from surveymodels.fitting.areas.area_errors import AreaErrors
from surveymodels.fitting.areas.quadrature import normal_nodes
from surveymodels.fitting.indexed.links import Link, link_from
from surveymodels.linalg.matrices import Matrix

#: "identity" is for totals with no bounds, "log" for those with a floor, the others for both.
PredictiveLink = Literal["identity", "log", "logit", "probit"]

_HALVINGS = 45  # of a bracket, which leaves 3e-14 of it
_ROUNDING = 1e-9  # a share of a total that is only the error of summing it
_LEAST_DISPERSION = 1e-14  # as a share of the expected sum, in place of no noise at all
_LARGEST_EXPONENT = 100  # keeps the wildest scenario of a variance finite

# Finding the normal on the link's scale that has a given mean and spread.
_MATCHING_NODES = 25
_MATCHING_STEPS = 200
_MATCHING_TOLERANCE = 1e-9
_WIDEST_SD = 10  # on a logit's scale, where all but a few shares are at 0 or 1


class _Mixture(NamedTuple):
    """Equally likely normals, as entries by scenarios."""

    means: np.ndarray
    variances: np.ndarray

    def quantile(self, z: float | np.ndarray) -> np.ndarray:
        """Return each entry's quantile at the probability of a standard normal's z."""
        sds = np.sqrt(self.variances)
        of_components = self.means + np.reshape(z, (-1, 1)) * sds
        if (of_components == of_components[:, :1]).all():
            return of_components[:, 0]
        probability = special.ndtr(z)

        def is_below(points: np.ndarray) -> np.ndarray:
            return special.ndtr((points[:, None] - self.means) / sds).mean(axis=1) < probability

        return _bisected(is_below, of_components.min(axis=1), of_components.max(axis=1))


class _Variances(NamedTuple):
    """The parts of each entry's mean squared error."""

    moves: np.ndarray  # (entries, scenarios): of the prediction
    areas: np.ndarray  # (entries, scenarios)
    noise: np.ndarray
    rest: np.ndarray  # of the coefficients, and whatever imputation or benchmarking has added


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
        """Return it for a mean over imputations; None as in :meth:`concatenated`."""
        alike = _if_alike(parts)
        if not alike:
            return None
        bounds = Bounds.widest([part.bounds for part in alike])
        has_one_unit = np.ptp([part.bounds.unit for part in alike], axis=0) == 0
        return cls(
            alike[0].link,
            replace(bounds, unit=alike[0].bounds.unit * has_one_unit),
            AreaErrors.pooled([part.areas for part in alike]),
            np.mean([part.noise for part in alike], axis=0),
        )

    def limits(self, values: np.ndarray, se: np.ndarray, df: np.ndarray, alpha: float) -> Limits:
        """Return limits with at most ``alpha / 2`` of the distribution beyond each.

        Student's critical value allows for variances that are estimated on the design's degrees of
        freedom. A class's variance follows from its mean, so there only the coefficients need it.
        """
        variances = self._variances(se)
        t = critical_value(alpha, df)
        z = t
        if self.link == "logit":
            z = critical_value(alpha, np.full(len(t), np.inf))
            variances = variances._replace(rest=variances.rest * (t / z) ** 2)
        if self.link == "identity":
            others = (variances.noise + variances.rest)[:, None]
            errors = _Mixture(variances.moves, variances.areas + others)
            lower = values + errors.quantile(-z)
            upper = values + errors.quantile(z)
            return np.minimum(lower, values), np.maximum(upper, values)

        bounds = self.bounds
        size = bounds.ceiling - bounds.floor
        expected = values - bounds.floor
        rounding = _ROUNDING * np.where(np.isfinite(size), bounds.ceiling, np.abs(values))
        is_inside = (expected > rounding) & (expected < size - rounding)
        expected = np.where(is_inside, expected, np.minimum(size / 2, 1))
        if self.link == "log":
            median, low, high = self._log_quantiles(expected, variances, z)
        else:
            median, low, high = self._bounded_quantiles(expected, size, variances, z)
        dispersion = variances.noise / (expected * (1 - expected / size))
        noise = _Noise(size, np.maximum(dispersion, _LEAST_DISPERSION * expected))

        # A link has no value at a bound, as for a class that the sample lacks.
        lower = np.where(is_inside, bounds.floor + noise.limit(median, low, -z), values - t * se)
        upper = np.where(is_inside, bounds.floor + noise.limit(median, high, z), values + t * se)
        lower, upper = _possible(lower, upper, values, bounds, rounding)
        is_known = se <= rounding
        is_undefined = np.isnan(values + t * se)
        lower, upper = np.where(is_undefined, np.nan, np.where(is_known, values, [lower, upper]))
        return lower, upper

    def _variances(self, se: np.ndarray) -> _Variances:
        """Split the mean squared errors, of which a sum over classes has less than its terms."""
        areas = self.areas.variances()
        of_areas = self.areas.mean_squares()
        noise = np.clip(se**2 - of_areas, 0, self.noise)
        kept = np.divide(se**2, of_areas, np.ones(len(se)), where=of_areas > se**2)[:, None]
        rest = np.maximum(se**2 - of_areas - noise, 0)
        return _Variances(self.areas.moves * np.sqrt(kept), areas * kept, noise, rest)

    def _log_quantiles(
        self, expected: np.ndarray, variances: _Variances, z: np.ndarray
    ) -> list[np.ndarray]:
        """Return the median and both quantiles of the expected sum, under a log link.

        The areas' lognormal parts add to one with their mean and variance (Fenton and Wilkinson).
        """
        squares = expected[:, None] ** 2
        count = self.areas.effective_count()[:, None]
        in_each = np.minimum(count * variances.areas / squares, _LARGEST_EXPONENT)
        in_each_as_fitted = count * self.areas.fitted_variances()[:, None] / squares
        of_sum = np.log1p(np.expm1(in_each) / count)
        log_means = variances.moves / expected[:, None] + (in_each - in_each_as_fitted) / 2
        logs = _Mixture(log_means - of_sum / 2, of_sum + variances.rest[:, None] / squares)
        exponents = [np.minimum(logs.quantile(at), _LARGEST_EXPONENT) for at in (0, -z, z)]
        return [expected * np.exp(exponent) for exponent in exponents]

    def _bounded_quantiles(
        self, expected: np.ndarray, size: np.ndarray, variances: _Variances, z: np.ndarray
    ) -> list[np.ndarray]:
        """Return the median and both quantiles of an expected sum that lies between 0 and size."""
        link = link_from(self.link)
        share_sd = np.sqrt(self.areas.fitted_variances()) / size
        centre, share_slope = _matching_normal(link, expected / size, share_sd)
        slope = (size * share_slope)[:, None]
        predictors = _Mixture(
            centre[:, None] + variances.moves / slope,
            (variances.areas + variances.rest[:, None]) / slope**2,
        )
        return [size * link.mean(predictors.quantile(at)) for at in (0, -z, z)]


def _if_alike(parts: Sequence[Predictive | None]) -> list[Predictive]:
    present = [part for part in parts if part is not None]
    has_one_link = len({part.link for part in present}) == 1
    return present if len(present) == len(parts) and has_one_link else []


def _matching_normal(
    link: Link, share: np.ndarray, linearized_sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return m and ``E h'(m + s z)``, where ``E h = share`` and ``s E h' = linearized_sd``.

    h is the link's inverse, and z a standard normal.
    """
    nodes, log_weights = normal_nodes(1, _MATCHING_NODES)
    weights = np.exp(log_weights)
    target = link.predictor(share)
    centre = target
    slope = link.slope(centre)
    for _ in range(_MATCHING_STEPS):
        at_nodes = centre + nodes * np.minimum(linearized_sd / slope, _WIDEST_SD)
        last_slope = slope
        slope = weights @ link.slope(at_nodes)
        step = target - link.predictor(weights @ link.mean(at_nodes))
        centre = centre + step
        if not (np.abs(step) + np.abs(slope / last_slope - 1) > _MATCHING_TOLERANCE).any():
            break
    return centre, slope


class _Noise(NamedTuple):
    """Outcomes that add as a binomial's do, or with an infinite ``size`` as a Poisson's."""

    size: np.ndarray
    dispersion: np.ndarray  # their variance over that family's

    def normal_score(self, cut: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return the z with the probability of a sum below ``cut``: the deviance's signed root.

        A sixth of a unit on each side corrects it for skewness.
        """
        sixth = self.dispersion / 6
        cases = cut + sixth
        expected_cases = expected * (1 + 2 * sixth / self.size)
        others = self.size - cut + sixth
        expected_others = np.maximum(self.size + 2 * sixth - expected_cases, 0)
        of_others = np.where(np.isfinite(self.size), special.kl_div(others, expected_others), 0)
        deviance = 2 * (special.kl_div(cases, expected_cases) + of_others) / self.dispersion
        return np.sign(cases - expected_cases) * np.sqrt(np.clip(deviance, 0, np.finfo(float).max))

    def limit(self, median: np.ndarray, quantile: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the sum's quantile at z, given the expected sum's ``median`` and ``quantile``.

        The normal score is taken as linear in the expected sum's own score, between those two.
        """

        def is_below(cut: np.ndarray) -> np.ndarray:
            at_median = self.normal_score(cut, median)
            slope = (self.normal_score(cut, quantile) - at_median) / z
            return at_median < z * np.hypot(1, slope)

        highest = np.maximum(median, quantile)
        beyond = (np.sqrt(highest) + np.abs(z) * np.sqrt(self.dispersion)) ** 2
        return _bisected(is_below, np.zeros(len(median)), np.minimum(beyond, self.size))


def _bisected(
    is_below: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """Return the point of each bracket at which ``is_below`` stops being true."""
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_too_low = is_below(middle)
        low = np.where(is_too_low, middle, low)
        high = np.where(is_too_low, high, middle)
    return (low + high) / 2


def _possible(
    lower: np.ndarray, upper: np.ndarray, values: np.ndarray, bounds: Bounds, rounding: np.ndarray
) -> Limits:
    """Return limits that hold the values, in whole units and within the bounds."""
    is_whole = bounds.unit > 0
    unit = np.where(is_whole, bounds.unit, 1)
    whole_lower = np.minimum(np.round(lower / unit), np.floor((values + rounding) / unit))
    whole_upper = np.maximum(np.round(upper / unit), np.ceil((values - rounding) / unit))
    lower = np.where(is_whole, whole_lower * unit, np.minimum(lower, values))
    upper = np.where(is_whole, whole_upper * unit, np.maximum(upper, values))
    return np.maximum(lower, bounds.floor), np.minimum(upper, bounds.ceiling)
