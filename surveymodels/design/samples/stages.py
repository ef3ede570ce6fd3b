"""Strata, clusters and sampling fractions, stage by stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from surveymodels.design.variance.formulas import CentredSquares, Clusters
from surveymodels.linalg.matrices import Matrix, indicator

LONELY_RULES = ("raise", "certainty", "adjust", "average")


@dataclass(frozen=True)
class Stage:
    """Clusters drawn within strata. After the first stage, a stratum is an earlier cluster."""

    cluster: np.ndarray | None  # of each row; None when the rows themselves were drawn
    stratum: np.ndarray  # of each cluster
    copies: np.ndarray  # how many sampled clusters each one stands for
    freq: np.ndarray
    fraction: np.ndarray  # of each stratum
    reach: np.ndarray  # of each stratum: the product of the earlier stages' fractions
    probability: np.ndarray | None = None  # of each cluster, if they differ within a stratum

    @property
    def own_fraction(self) -> np.ndarray:
        """Each cluster's chance of being drawn, as far as the variance allows for it."""
        return self.fraction[self.stratum] if self.probability is None else self.probability

    @property
    def unsampled(self) -> np.ndarray:
        """Each cluster's ``1 - f``, times the earlier stages' fractions."""
        return self.reach[self.stratum] * (1 - self.own_fraction)

    def by_row(self, values: np.ndarray) -> np.ndarray:
        return values if self.cluster is None else values[self.cluster]

    @cached_property
    def size(self) -> np.ndarray:
        """The number of clusters drawn in each stratum."""
        return np.bincount(self.stratum, self.copies, len(self.fraction))

    @cached_property
    def clusters(self) -> Clusters | None:
        if self.cluster is None:
            return None
        return Clusters(self.cluster, len(self.stratum), self.freq)

    @property
    def row_stratum(self) -> np.ndarray:
        return self.by_row(self.stratum)

    @property
    def lonely(self) -> np.ndarray:
        return (self.size == 1) & (self.fraction < 1) & (self.reach > 0)

    def inflation(self, rule: str) -> float:
        """Return the factor that gives lonely strata the average variance of the others."""
        strata = np.count_nonzero(self.size)
        return strata / (strata - self.lonely.sum()) if rule == "average" else 1.0

    def formulas(self, rule: str, weights: np.ndarray | None = None) -> list[CentredSquares]:
        """``weights`` are for a stage after the first, whose rule for lonely units needs them."""
        size = self.size[self.stratum]
        usual = self.unsampled * (size > 1) * size / np.maximum(size - 1, 1) * self.inflation(rule)
        own = CentredSquares(self.clusters, self.stratum, self.copies, usual)
        if rule != "adjust" or not self.lonely.any():
            return [own]
        alone = self.unsampled * self.lonely[self.stratum]
        if weights is None or self.cluster is None:
            return [own, CentredSquares(self.clusters, self.stratum * 0, self.copies, alone)]
        borrowed = self.borrowing(weights)
        if np.isfinite(borrowed):
            return [replace(own, coefficient=usual * borrowed)]
        # No cluster has two units. Centre each unit's mean, not its total, which varies with size.
        size = np.bincount(self.cluster, weights * self.freq, len(self.stratum))
        inverse = np.divide(size.mean(), size, np.zeros(len(size)), where=size > 0)
        means = Clusters(self.cluster, len(size), self.freq * inverse[self.cluster])
        size = size / size.mean()
        return [own, CentredSquares(means, self.stratum * 0, size, alone * size)]

    def borrowing(self, weights: np.ndarray) -> float:
        """Return the factor that gives lonely units the variance within the other clusters."""
        size = np.bincount(cast(np.ndarray, self.cluster), weights * self.freq, len(self.stratum))
        reach = self.unsampled * size**2
        others = reach[~self.lonely[self.stratum]].sum()
        return float(reach.sum() / others) if others > 0 else np.inf

    def degrees(self, membership: Matrix, among: np.ndarray | None = None) -> np.ndarray:
        """Return clusters minus strata among the rows of each column, in some strata or all."""
        copies = self.copies if among is None else self.copies * among[self.stratum]
        touched = membership if self.clusters is None else self.clusters.totals(membership)
        touched = (touched != 0).astype(float)
        strata = indicator(self.stratum, len(self.fraction), copies).T @ touched
        return touched.T @ copies - np.asarray((strata != 0).sum(axis=0)).ravel()


def stage_degrees(stages: Sequence[Stage], membership: Matrix) -> np.ndarray:
    """Count at the first stage that is sampled: a certainty PSU gives its later stage's."""
    sampled = [(stage.reach == 1) & (stage.fraction < 1) for stage in stages]
    if not any(among.any() for among in sampled[1:]):
        return stages[0].degrees(membership)
    found = [stage.degrees(membership, among) for stage, among in zip(stages, sampled, strict=True)]
    total = np.sum(found, axis=0)
    return np.where(total > 0, total, stages[0].degrees(membership))
