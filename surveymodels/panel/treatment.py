"""The robust and the smoothed weights of one cell's matched samples.

Arrays of counts and weights have a row for the full sample and one for each replicate.
"""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Literal

import numpy as np

from surveymodels.weighting import loess
from surveymodels.weighting.loess import Loess
from surveymodels.weighting.trimming import winsorized

_LEAST_FOR_ATYPICAL = 10
_POOLED_POINTS = 160


@dataclass(frozen=True)
class Link:
    """The matched sample of one cell and period."""

    before: np.ndarray
    after: np.ndarray
    weights: np.ndarray
    counts: np.ndarray

    def growth(self, weights: np.ndarray) -> np.ndarray:
        expanded = self.counts * weights
        return expanded @ self.after / (expanded @ self.before)

    def residuals(self, weights: np.ndarray) -> np.ndarray:
        return self.after - self.growth(weights)[:, None] * self.before

    @property
    def unsampled(self) -> float:
        """The share of the weighted total that is not in the matched sample."""
        return np.maximum(self.weights - 1, 0) @ self.before / (self.weights @ self.before)


@dataclass(frozen=True)
class LinkOptions:
    method: str
    atypical: float | None
    span: float | None
    pool: bool | Literal["past"]
    guard: bool

    @property
    def past_only(self) -> bool:
        return self.pool == "past"


def _atypical(link: Link, ratio: float | None) -> np.ndarray:
    """Mark a unit whose weighted residual is over ``ratio`` times the rest of its sign."""
    marked = np.zeros(link.counts.shape, dtype=bool)
    if ratio is None or len(link.weights) < _LEAST_FOR_ATYPICAL:
        return marked
    residuals = link.residuals(link.weights)
    distance = np.maximum(link.weights - 1, 0) * np.abs(residuals)
    distance[np.abs(residuals) <= 1e-10 * link.after] = 0  # rounding, when all grow alike
    for side in (residuals > 0, residuals < 0):
        expanded = link.counts * distance * side
        others = expanded.sum(axis=1, keepdims=True) - expanded
        marked |= (expanded > 0) & (distance > ratio * others)
    return marked


def _robust(link: Link, atypical: np.ndarray) -> np.ndarray:
    residuals = link.residuals(link.weights * ~atypical)
    residuals[atypical | ~(np.abs(residuals) > 1e-10 * link.after)] = 0
    units = np.broadcast_to(link.weights, residuals.shape)
    return np.where(atypical, 1, winsorized(units, link.counts, residuals))


def _smoothed(
    x: np.ndarray, weights: np.ndarray, counts: np.ndarray, options: LinkOptions, most: int
) -> np.ndarray:
    """Regress the weights on x in each row, with the span that the full sample chooses."""
    present = counts[0] != 0
    if present.sum() < loess.LEAST_UNITS:
        return weights
    span = options.span or loess.best_span(
        x[0, present], weights[0, present], counts[0, present], most
    )
    smoothed = weights.copy()
    ones = np.ones(present.sum())
    for at, row in enumerate(np.nan_to_num(x[:, present])):
        own = weights[at, present]
        count = counts[at : at + 1, present]
        smoother = Loess(row, ones, most)
        lines = smoother.lines(span, count, count * own)
        fitted = lines.level[0, smoother.codes]
        if options.guard:
            leverage = lines.leverage[0, smoother.codes]
            fitted = np.where(
                loess.guarded(fitted, own, loess.far_out(row, ones), leverage), own, fitted
            )
        smoothed[at, present] = fitted
    return smoothed


def _scaled(residuals: np.ndarray) -> np.ndarray:
    """Use a scale that is linear near zero and logarithmic in the tails, where few units lie."""
    sizes = np.abs(residuals[0])
    return np.arcsinh(residuals / (np.median(sizes) or sizes.mean() or 1))


def _smoothed_on_one_grid(
    x: np.ndarray, weights: np.ndarray, counts: np.ndarray, options: LinkOptions, first: int
) -> np.ndarray:
    """As :func:`_smoothed`, for the columns from ``first`` on.

    Replicates keep the full sample's grid and neighbourhoods, so that all are fitted at once.
    """
    present = counts[0] != 0
    if present.sum() < loess.LEAST_UNITS:
        return weights[:, first:]
    full = x[0, present]
    ones = np.ones(present.sum())
    span = options.span or loess.best_span(full, weights[0, present], ones, _POOLED_POINTS)
    grid = Loess(full, ones, _POOLED_POINTS)
    points = grid.points
    sets = len(x)
    codes = np.searchsorted((points[1:] + points[:-1]) / 2, np.nan_to_num(x))
    codes[0, present] = grid.codes
    codes += len(points) * np.arange(sets)[:, None]
    binned = (
        np.bincount(codes.ravel(), (values * present).ravel(), sets * len(points)).reshape(sets, -1)
        for values in (counts, counts * weights)
    )
    lines = Loess(points, np.bincount(grid.codes)).lines(span, *binned)
    own = weights[:, first:]
    codes = codes[:, first:]
    fitted = lines.level.take(codes)
    keeps_own = ~present[first:]
    if options.guard:
        is_far = np.zeros(len(present), dtype=bool)
        is_far[present] = loess.far_out(full, ones)
        keeps_own = keeps_own | loess.guarded(
            fitted, own, is_far[first:], lines.leverage.take(codes)
        )
    return np.where(keeps_own, own, fitted)


def _pooled(
    links: list[Link], weights: list[np.ndarray], counts: list[np.ndarray], options: LinkOptions
) -> list[np.ndarray]:
    """Smooth each link's weights together with all others, or with the earlier ones."""
    x = np.hstack([link.residuals(own) for link, own in zip(links, weights, strict=True)])
    robust = np.hstack(weights)
    drawn = np.hstack(counts)
    edges = np.cumsum([0, *(len(link.weights) for link in links)])
    if options.past_only:
        return [
            _smoothed_on_one_grid(_scaled(x[:, :end]), robust[:, :end], drawn[:, :end], options, at)
            for at, end in pairwise(edges)
        ]
    smoothed = _smoothed(_scaled(x), robust, drawn, options, _POOLED_POINTS)
    return np.split(smoothed, edges[1:-1], axis=1)


def treat(links: list[Link], options: LinkOptions) -> tuple[list[np.ndarray], list[np.ndarray]]:
    """Return the weights that the method uses in each link, and its atypical units."""
    is_plain = options.method in ("unweighted", "weighted")
    atypical = [_atypical(link, None if is_plain else options.atypical) for link in links]
    if is_plain:
        power = options.method == "weighted"
        return [np.broadcast_to(link.weights**power, link.counts.shape) for link in links], atypical
    weights = [_robust(link, marked) for link, marked in zip(links, atypical, strict=True)]
    if options.method == "robust":
        return weights, atypical
    counts = [link.counts * ~marked for link, marked in zip(links, atypical, strict=True)]
    if options.pool:
        smoothed = _pooled(links, weights, counts, options)
    else:
        smoothed = [
            _smoothed(link.residuals(link.weights), own, count, options, loess.MOST_EXACT)
            for link, own, count in zip(links, weights, counts, strict=True)
        ]
    return [
        np.where(marked, 1, own) for own, marked in zip(smoothed, atypical, strict=True)
    ], atypical
