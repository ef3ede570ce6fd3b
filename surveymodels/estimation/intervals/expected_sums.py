"""The distribution of the expected sum of some outcomes, as normals on the scale of a link.

There is one normal for each scenario of the area variance. ``rest`` is the variance that does not
come from the area effects. See "Predictive intervals", docs/formulas.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from surveymodels.estimation.intervals.bisection import bisected
from surveymodels.fitting.areas.area_errors import AreaErrors
from surveymodels.fitting.areas.quadrature import normal_nodes
from surveymodels.fitting.indexed.links import Link

_LARGEST_EXPONENT = 100  # keeps the wildest scenario of a variance finite
_HALVINGS = 22  # of the gap between the scenarios' quantiles, which is seldom over one sd
_ROUNDING = 1e-9  # two variances that differ by less are those of one area

# Finding the normal on the link's scale that has a given mean and spread.
_NODES = 25
_MATCHING_STEPS = 200
_MATCHING_TOLERANCE = 1e-9
_WIDEST_SD = 10  # on a logit's scale, where all but a few shares are at 0 or 1


class Mixture(NamedTuple):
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

        return bisected(is_below, of_components.min(axis=1), of_components.max(axis=1), _HALVINGS)


def linear_errors(areas: AreaErrors, rest: np.ndarray) -> Mixture:
    """Return the distribution of the sum less its prediction."""
    parts = areas.parts()
    return Mixture(areas.moves, parts.adding @ parts.variances[:, 1:] + rest[:, None])


def log_ratios(expected: np.ndarray, areas: AreaErrors, rest: np.ndarray) -> Mixture:
    """Return the distribution of the logarithm of the sum over its prediction.

    Each area's part is lognormal. They add to a lognormal with their mean and variance, as in
    Fenton and Wilkinson's method.
    """
    parts = areas.parts()
    log_variances = parts.variances / (parts.shares * expected[parts.entries, None]) ** 2
    as_fitted, in_scenarios = np.hsplit(np.minimum(log_variances, _LARGEST_EXPONENT), [1])
    part_means = parts.shares * np.exp((in_scenarios - as_fitted) / 2)
    means = 1 + parts.adding @ (part_means - parts.shares)
    of_sum = np.log1p(parts.adding @ (part_means**2 * np.expm1(in_scenarios)) / means**2)
    return Mixture(
        areas.moves / expected[:, None] + np.log(means) - of_sum / 2,
        of_sum + (rest / expected**2)[:, None],
    )


def linked_shares(
    link: Link, expected: np.ndarray, size: np.ndarray, areas: AreaErrors, rest: np.ndarray
) -> Mixture:
    """Return the distribution of the link of the sum over ``size``, the most that it can be."""
    parts = areas.parts()
    in_an_area = parts.adding @ (parts.variances / parts.shares)  # as if it held the whole sum
    in_the_sum = parts.adding @ parts.variances
    centre, share_slope = _matching_normal(link, expected / size, np.sqrt(in_an_area[:, 0]) / size)
    slope = (size * share_slope)[:, None]
    means = centre[:, None] + areas.moves / slope
    variances = (in_the_sum[:, 1:] + rest[:, None]) / slope**2

    # What differs between the areas of a sum averages out, which flattens the link.
    rows = np.flatnonzero(in_an_area[:, 1] > (1 + _ROUNDING) * in_the_sum[:, 1])
    of_area = _averaged(link, means[rows], np.sqrt(in_an_area[rows, 1:]) / slope[rows])
    of_sum = _averaged(link, means[rows], np.sqrt(in_the_sum[rows, 1:]) / slope[rows])
    flattening = of_area.flattening / of_sum.flattening
    means[rows] += (of_area.predictor - of_sum.predictor) / of_sum.flattening
    variances[rows] *= flattening**2
    return Mixture(means, variances)


class _Averaged(NamedTuple):
    """The mean of ``h(centre + sd z)``, for the link's inverse h and a standard normal z."""

    predictor: np.ndarray  # the link of that mean
    flattening: np.ndarray  # its slope in the centre


def _averaged(link: Link, centre: np.ndarray, sd: np.ndarray) -> _Averaged:
    """Average on the side of the smaller share, which keeps its digits; the link is symmetric."""
    nodes, log_weights = normal_nodes(1, _NODES)
    weights = np.exp(log_weights)
    at_nodes = -np.abs(centre)[..., None] + np.minimum(sd, _WIDEST_SD)[..., None] * nodes[:, 0]
    predictor = link.predictor(np.maximum(link.mean(at_nodes) @ weights, np.finfo(float).tiny))
    flattening = link.slope(at_nodes) @ weights / link.slope(predictor)
    return _Averaged(np.copysign(predictor, centre), np.clip(flattening, 1 / _WIDEST_SD, 1))


def _matching_normal(
    link: Link, share: np.ndarray, linearized_sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return m and ``E h'(m + s z)``, where ``E h = share`` and ``s E h' = linearized_sd``."""
    target = link.predictor(share)
    slope = link.slope(target)
    centre = target.copy()
    flattening = np.ones(len(share))
    rows = np.arange(len(share))  # those that have yet to settle
    for _ in range(_MATCHING_STEPS):
        sd = linearized_sd[rows] / (slope[rows] * flattening[rows])
        averaged = _averaged(link, centre[rows], sd)
        step = np.clip((target[rows] - averaged.predictor) / averaged.flattening, -1, 1)
        change = np.abs(step) + np.abs(averaged.flattening - flattening[rows])
        centre[rows] += step
        flattening[rows] = averaged.flattening
        rows = rows[change > _MATCHING_TOLERANCE]
        if not len(rows):
            break
    return centre, slope * flattening
