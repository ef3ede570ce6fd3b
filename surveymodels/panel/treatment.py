"""The robust and the smoothed weights of one cell's matched samples.

The words are Gershunskaya and Sverchkov's. An array "by set" has a row for the full sample and one
for each replicate, and a column for each matched unit.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal, NamedTuple

import numpy as np

from surveymodels.weighting import loess
from surveymodels.weighting.loess import Loess
from surveymodels.weighting.trimming import winsorized

LinkMethod = Literal["unweighted", "weighted", "robust", "smoothed"]

_LEAST_FOR_ATYPICAL = 10  # among fewer units, one can outweigh the rest of its sign by chance
_GRID_POINTS = 160  # bounds the cost of a smoother of several periods, which each replicate refits
_RESIDUAL_ROUNDING = 1e-10  # of a unit's value: what is left of a residual when all grow alike


@dataclass(frozen=True)
class Link:
    """The matched sample of one cell and period."""

    previous: np.ndarray  # each unit's value in the earlier period
    current: np.ndarray
    weights: np.ndarray  # the sampling weights
    counts: np.ndarray  # by set: how many times each unit counts

    def growth(self, weights: np.ndarray) -> np.ndarray:
        """Return the link relative of each set, under weights by unit, or by set and unit.

        See "Link-relative estimates", docs/formulas.md.
        """
        counted_weights = self.counts * weights
        return counted_weights @ self.current / (counted_weights @ self.previous)

    def residuals(self, weights: np.ndarray) -> np.ndarray:
        """Return, by set, the current values less the previous ones times that growth."""
        return self.current - self.growth(weights)[:, None] * self.previous

    @property
    def unsampled_share(self) -> float:
        """The share of the weighted total that is not in the matched sample."""
        return np.maximum(self.weights - 1, 0) @ self.previous / (self.weights @ self.previous)


@dataclass(frozen=True)
class LinkOptions:
    """The arguments of :func:`link_relative` that choose the weights. Stored files name these."""

    method: LinkMethod
    atypical: float | None
    span: float | None
    pool: bool | Literal["past"]
    guard: bool

    @property
    def past_only(self) -> bool:
        return self.pool == "past"

    @property
    def is_robust(self) -> bool:
        """Whether influential units have their weights reduced, as they do before smoothing."""
        return self.method in ("robust", "smoothed")


class Treatment(NamedTuple):
    """The weights that a method uses in one link, and its atypical units, both by set."""

    weights: np.ndarray
    is_atypical: np.ndarray


def treat(links: list[Link], options: LinkOptions) -> list[Treatment]:
    """Return the treatment of each link of one cell, in time order.

    See "Methods", docs/panels.md.
    """
    if not options.is_robust:
        return [_untreated(link, options.method) for link in links]
    robust = [_robust(link, options.atypical) for link in links]
    if options.method == "robust":
        return robust

    if options.pool:
        smoothed = _smoothed_across_periods(links, robust, options)
    else:
        smoothed = [
            _smoothed_alone(link, treatment, options)
            for link, treatment in zip(links, robust, strict=True)
        ]
    return [
        Treatment(np.where(treatment.is_atypical, 1, weights), treatment.is_atypical)
        for weights, treatment in zip(smoothed, robust, strict=True)
    ]


def _untreated(link: Link, method: LinkMethod) -> Treatment:
    weights = link.weights if method == "weighted" else np.ones_like(link.weights)
    shape = link.counts.shape
    return Treatment(np.broadcast_to(weights, shape), np.zeros(shape, dtype=bool))


def _atypical_units(link: Link, multiple: float | None) -> np.ndarray:
    """Mark, by set, a unit whose (w - 1)|r| is over ``multiple`` times the rest of its sign.

    See "Methods", docs/panels.md.
    """
    is_atypical = np.zeros(link.counts.shape, dtype=bool)
    if multiple is None or len(link.weights) < _LEAST_FOR_ATYPICAL:
        return is_atypical

    residuals = link.residuals(link.weights)
    weighted_residuals = np.maximum(link.weights - 1, 0) * np.abs(residuals)
    weighted_residuals[np.abs(residuals) <= _RESIDUAL_ROUNDING * link.current] = 0
    for has_sign in (residuals > 0, residuals < 0):
        contributions = np.where(has_sign, link.counts * weighted_residuals, 0)
        rest_of_sign = contributions.sum(axis=1, keepdims=True) - contributions
        is_atypical |= (contributions > 0) & (weighted_residuals > multiple * rest_of_sign)
    return is_atypical


def _robust(link: Link, atypical_multiple: float | None) -> Treatment:
    """Give atypical units weight 1, and winsorize the others on the residuals from their ratio.

    See "Weighting", docs/formulas.md.
    """
    is_atypical = _atypical_units(link, atypical_multiple)
    residuals = link.residuals(np.where(is_atypical, 0, link.weights))
    has_residual = np.abs(residuals) > _RESIDUAL_ROUNDING * link.current  # NaN has none
    residuals[is_atypical | ~has_residual] = 0
    weights = winsorized(np.broadcast_to(link.weights, residuals.shape), link.counts, residuals)
    return Treatment(np.where(is_atypical, 1, weights), is_atypical)


def _typical_counts(link: Link, robust: Treatment) -> np.ndarray:
    """Return the counts by set, with 0 for atypical units, which take no part in smoothing."""
    return np.where(robust.is_atypical, 0, link.counts)


def _smoothed_alone(link: Link, robust: Treatment, options: LinkOptions) -> np.ndarray:
    """Smooth one link's robust weights on the weighted ratio's residuals, as the paper does."""
    residuals = link.residuals(link.weights)
    counts = _typical_counts(link, robust)
    return _loess_weights(residuals, robust.weights, counts, options, loess.MOST_EXACT)


def _smoothed_across_periods(
    links: list[Link], robust: list[Treatment], options: LinkOptions
) -> list[np.ndarray]:
    """Smooth each link's robust weights together with all other links', or the earlier ones'."""
    pairs = list(zip(links, robust, strict=True))
    residuals = np.hstack([link.residuals(treatment.weights) for link, treatment in pairs])
    weights = np.hstack([treatment.weights for treatment in robust])
    counts = np.hstack([_typical_counts(link, treatment) for link, treatment in pairs])
    boundaries = np.cumsum([0, *(len(link.weights) for link in links)])

    if options.past_only:
        return [
            _loess_weights_on_one_grid(
                _compressed(residuals[:, :end]), weights[:, :end], counts[:, :end], options, start
            )
            for start, end in pairwise(boundaries)
        ]
    smoothed = _loess_weights(_compressed(residuals), weights, counts, options, _GRID_POINTS)
    return np.split(smoothed, boundaries[1:-1], axis=1)


def _compressed(residuals: np.ndarray) -> np.ndarray:
    """Return asinh(r / median |r|): linear near zero, and logarithmic in the thin tails."""
    magnitudes = np.abs(residuals[0])
    scale = np.median(magnitudes) or magnitudes.mean() or 1
    return np.arcsinh(residuals / scale)


def _loess_weights(
    residuals: np.ndarray,
    weights: np.ndarray,
    counts: np.ndarray,
    options: LinkOptions,
    most_points: int,
) -> np.ndarray:
    """Return the LOESS fit of the weights on the residuals; all the arrays are by set.

    Every set has the span that the full sample chooses. A unit with no count in the full sample,
    which is atypical there, keeps its weights.

    See "Methods", docs/panels.md.
    """
    is_typical = counts[0] != 0
    if is_typical.sum() < loess.LEAST_UNITS:
        return weights
    span = options.span or loess.best_span(
        residuals[0, is_typical], weights[0, is_typical], counts[0, is_typical], most_points
    )

    smoothed = weights.copy()
    ones = np.ones(is_typical.sum())
    for row, set_residuals in enumerate(np.nan_to_num(residuals[:, is_typical])):
        set_weights = weights[row, is_typical]
        set_counts = counts[row : row + 1, is_typical]
        smoother = Loess(set_residuals, ones, most_points)
        lines = smoother.lines(span, set_counts, set_counts * set_weights)
        fitted = lines.level[0, smoother.codes]
        if options.guard:
            is_far = loess.is_far_out(set_residuals, ones)
            leverage = lines.leverage[0, smoother.codes]
            keeps_weight = loess.guarded(fitted, set_weights, is_far, leverage)
            fitted = np.where(keeps_weight, set_weights, fitted)
        smoothed[row, is_typical] = fitted
    return smoothed


def _loess_weights_on_one_grid(
    residuals: np.ndarray, weights: np.ndarray, counts: np.ndarray, options: LinkOptions, start: int
) -> np.ndarray:
    """As :func:`_loess_weights`, but return only the columns from ``start`` on.

    Replicates keep the full sample's grid and neighbourhoods, so that all are fitted at once.
    """
    is_typical = counts[0] != 0
    latest_weights = weights[:, start:]
    if is_typical.sum() < loess.LEAST_UNITS:
        return latest_weights
    full_residuals = residuals[0, is_typical]
    ones = np.ones(is_typical.sum())
    span = options.span or loess.best_span(
        full_residuals, weights[0, is_typical], ones, _GRID_POINTS
    )

    # Code each residual by its nearest point, in a flattened array of sets by points.
    grid = Loess(full_residuals, ones, _GRID_POINTS)
    n_sets = len(residuals)
    n_points = len(grid.points)
    midpoints = (grid.points[1:] + grid.points[:-1]) / 2
    codes = np.searchsorted(midpoints, np.nan_to_num(residuals))
    codes[0, is_typical] = grid.codes
    codes += n_points * np.arange(n_sets)[:, None]

    def totals_at_points(terms: np.ndarray) -> np.ndarray:
        typical_terms = np.where(is_typical, terms, 0).ravel()
        return np.bincount(codes.ravel(), typical_terms, n_sets * n_points).reshape(n_sets, -1)

    smoother = Loess(grid.points, np.bincount(grid.codes))
    lines = smoother.lines(span, totals_at_points(counts), totals_at_points(counts * weights))

    latest_codes = codes[:, start:]
    fitted = lines.level.take(latest_codes)
    keeps_weight = ~is_typical[start:]
    if options.guard:
        is_far = np.zeros(len(is_typical), dtype=bool)
        is_far[is_typical] = loess.is_far_out(full_residuals, ones)
        leverage = lines.leverage.take(latest_codes)
        keeps_weight = keeps_weight | loess.guarded(
            fitted, latest_weights, is_far[start:], leverage
        )
    return np.where(keeps_weight, latest_weights, fitted)
