"""Strata, clusters and sampling fractions, stage by stage."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, cast

import numpy as np

from surveymodels.design.variance.formulas import CentredSquares, Clusters
from surveymodels.linalg.matrices import Matrix, indicator

LonelyRule = Literal["raise", "certainty", "adjust", "average"]


@dataclass(frozen=True)
class Stage:
    """Clusters drawn within strata. After the first stage, a stratum lies in an earlier cluster."""

    cluster: np.ndarray | None  # of each row; None when the rows themselves were drawn
    stratum: np.ndarray  # of each cluster
    copies: np.ndarray  # of each cluster: how many identical sampled ones it stands for
    freq: np.ndarray  # of each row: how many identical sampled units it stands for
    fraction: np.ndarray  # of each stratum: the sampling fraction f; 0 without an fpc
    earlier_fraction: np.ndarray  # of each stratum: the product of the earlier stages' fractions
    probability: np.ndarray | None = None  # of each cluster, if they differ within a stratum

    @cached_property
    def n_clusters(self) -> np.ndarray:
        """The number n of clusters drawn in each stratum."""
        return np.bincount(self.stratum, self.copies, len(self.fraction))

    @cached_property
    def clusters(self) -> Clusters | None:
        """The grouping of the rows; None when the rows themselves were drawn."""
        if self.cluster is None:
            return None
        return Clusters(self.cluster, len(self.stratum), self.freq)

    @property
    def cluster_fraction(self) -> np.ndarray:
        """Each cluster's probability of being drawn, as far as the variance allows for it."""
        return self.fraction[self.stratum] if self.probability is None else self.probability

    @property
    def fpc_factor(self) -> np.ndarray:
        """Each cluster's ``1 - f``, times the earlier stages' fractions."""
        return self.earlier_fraction[self.stratum] * (1 - self.cluster_fraction)

    @property
    def is_lonely(self) -> np.ndarray:
        """Marks the strata that add variance, but have only one cluster to estimate it from."""
        return (self.n_clusters == 1) & (self.fraction < 1) & (self.earlier_fraction > 0)

    def is_drawn(self, clusters: np.ndarray) -> np.ndarray:
        """Mark those of some clusters that were not certain to be in the sample."""
        return self.cluster_fraction[clusters] < 1

    def by_row(self, values: np.ndarray) -> np.ndarray:
        """Turn one value a cluster into one a row."""
        return values if self.cluster is None else values[self.cluster]

    def cluster_weights(self, unit_weights: np.ndarray) -> np.ndarray:
        """Return the sum of the weights in each cluster."""
        cluster = cast(np.ndarray, self.cluster)
        return np.bincount(cluster, unit_weights * self.freq, len(self.stratum))

    def averaging_inflation(self, lonely_psu: LonelyRule) -> float:
        """Return the factor that gives lonely strata the others' average variance, or else 1."""
        if lonely_psu != "average":
            return 1.0
        n_strata = np.count_nonzero(self.n_clusters)
        return n_strata / (n_strata - self.is_lonely.sum())

    def borrowing_inflation(self, unit_weights: np.ndarray) -> float:
        """Return the factor that gives lonely units the variance within the other clusters.

        Each unit's variance is taken to go with its squared weight. With no others, it is infinite.
        """
        relative_variance = self.fpc_factor * self.cluster_weights(unit_weights) ** 2
        of_others = relative_variance[~self.is_lonely[self.stratum]].sum()
        return float(relative_variance.sum() / of_others) if of_others > 0 else np.inf

    def formulas(
        self, lonely_psu: LonelyRule, unit_weights: np.ndarray | None = None
    ) -> list[CentredSquares]:
        """Return this stage's variance formula, and any second one for its lonely units.

        Give ``unit_weights``, one a row, for a stage after the first, where "adjust" needs them.

        See "One variance engine", docs/formulas.md.
        See "Lonely PSUs", docs/designs.md.
        """
        size = self.n_clusters[self.stratum]
        coefficient = np.where(size > 1, self.fpc_factor * size / np.maximum(size - 1, 1), 0)
        coefficient *= self.averaging_inflation(lonely_psu)
        within_strata = CentredSquares(self.clusters, self.stratum, self.copies, coefficient)
        if lonely_psu != "adjust" or not self.is_lonely.any():
            return [within_strata]

        one_stratum = np.zeros_like(self.stratum)
        lonely_coefficient = np.where(self.is_lonely[self.stratum], self.fpc_factor, 0)
        if unit_weights is None or self.cluster is None:
            about_mean = CentredSquares(self.clusters, one_stratum, self.copies, lonely_coefficient)
            return [within_strata, about_mean]

        inflation = self.borrowing_inflation(unit_weights)
        if np.isfinite(inflation):
            return [replace(within_strata, coefficient=coefficient * inflation)]

        # No cluster has two units. Centre each unit's mean, not its total, which varies with size.
        weight = self.cluster_weights(unit_weights)
        relative_weight = weight / weight.mean()
        to_mean = np.divide(weight.mean(), weight, np.zeros(len(weight)), where=weight > 0)
        means = Clusters(self.cluster, len(weight), self.freq * to_mean[self.cluster])
        about_mean = CentredSquares(
            means, one_stratum, relative_weight, lonely_coefficient * relative_weight
        )
        return [within_strata, about_mean]

    def degrees(self, membership: Matrix, is_counted: np.ndarray | None = None) -> np.ndarray:
        """Return clusters minus strata in each domain; ``membership`` is rows by domains.

        ``is_counted`` marks the strata to count, if not all.
        """
        copies = self.copies
        if is_counted is not None:
            copies = np.where(is_counted[self.stratum], copies, 0)
        in_domain = membership if self.clusters is None else self.clusters.totals(membership)
        in_domain = (in_domain != 0).astype(float)  # clusters by domains
        clusters_by_stratum = indicator(self.stratum, len(self.fraction), copies).T @ in_domain
        n_strata = np.asarray((clusters_by_stratum != 0).sum(axis=0)).ravel()
        return in_domain.T @ copies - n_strata


def stage_degrees(stages: Sequence[Stage], membership: Matrix) -> np.ndarray:
    """Return the design degrees of freedom of each domain; ``membership`` is rows by domains.

    They are counted at the first stage that is sampled: a certainty PSU gives its later stage's.

    See "Subsets and degrees of freedom", docs/designs.md.
    """
    is_first_sampled = [(stage.earlier_fraction == 1) & (stage.fraction < 1) for stage in stages]
    if not any(strata.any() for strata in is_first_sampled[1:]):
        return stages[0].degrees(membership)
    pairs = zip(stages, is_first_sampled, strict=True)
    df = np.sum([stage.degrees(membership, strata) for stage, strata in pairs], axis=0)
    return np.where(df > 0, df, stages[0].degrees(membership))
