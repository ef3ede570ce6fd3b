"""The units among which a second phase was drawn: rows, or whole clusters."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surveymodels.data.columns.labels import Labels, combine_codes
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.formulas import Clusters
from surveymodels.design.weights.steps import PoissonSelection
from surveymodels.linalg.matrices import Sparse, indicator


class Members(NamedTuple):
    """The members of the strata. A cluster that lies in several is a member of each."""

    copies: np.ndarray  # how many identical units each member stands for
    stratum: np.ndarray  # -1 for a row without weight
    means: list[np.ndarray]  # of some columns, over each member's rows
    cluster: np.ndarray | None  # None if the members are the rows


@dataclass(frozen=True)
class PhaseUnits:
    """Counts each unit once, however many rows it has. See "Designs", docs/formulas.md."""

    selection: PoissonSelection
    counts: np.ndarray  # each row's frequency; zero if it has no weight in the first phase
    row_shares: np.ndarray | None  # of its cluster, for each of the units that a row stands for

    @classmethod
    def of(cls, sample: Sample, selected: np.ndarray) -> PhaseUnits:
        """Return the units that the marks in ``selected``, 1 or 0 for each row, show."""
        selection = sample.selection_of(selected)
        if not sample.stages:  # supplied replicates show their PSUs, and no other clusters
            psus = sample.psus(np.arange(len(sample)))
            clusters = Clusters(psus, psus.max() + 1, sample.freq)
            if sample.chooses_whole(clusters, selected):
                selection = replace(selection, clusters=clusters)

        counts = np.where(sample.active, sample.freq, 0)
        if selection.clusters is None:
            return cls(selection, counts, None)
        return cls(selection, counts, _row_shares(selection.clusters, sample))

    def members(self, strata: Labels | None, *columns: np.ndarray) -> Members:
        """Return the members of the strata, or of the whole, with their means of some columns."""
        stratum = np.where(self.counts > 0, 0 if strata is None else strata.codes, -1)
        clusters = self.selection.clusters
        if clusters is None:
            return Members(self.counts, stratum, list(columns), None)

        parts = combine_codes([clusters.codes, stratum], [clusters.size, stratum.max() + 1])
        rows_of_parts = indicator(parts.codes, parts.size, self.counts).T
        n_rows = rows_of_parts @ np.ones(len(stratum))
        means = [rows_of_parts @ column / n_rows for column in columns]
        first_rows = parts.first_rows()
        return Members(np.ones(parts.size), stratum[first_rows], means, clusters.codes[first_rows])

    def tally(self, strata: Labels, values: np.ndarray) -> Sparse:
        """Return rows by strata, which the rows' counts turn into the units' sums of ``values``."""
        members = self.members(strata, values)
        by_member = indicator(members.stratum, strata.size, members.means[0])
        clusters = self.selection.clusters
        if clusters is None or members.cluster is None:
            return by_member
        by_cluster = indicator(members.cluster, clusters.size).T @ by_member
        spread = indicator(clusters.codes, clusters.size, self.row_shares)
        return sparse.csr_array(spread @ by_cluster)


def _row_shares(clusters: Clusters, sample: Sample) -> np.ndarray:
    """Divide each cluster equally among its units at each later stage, and last among its rows.

    A cluster then counts as one whichever of those units are drawn, so their stages add nothing
    to the variance of a count of clusters.
    """
    # Supplied replicates count no row that has no weight.
    freq = sample.freq if sample.stages else np.where(sample.origin.weights != 0, sample.freq, 0)
    shares = np.ones(len(freq))
    outer = clusters.codes
    for stage in sample.stages:
        if stage.cluster is not None and len(stage.stratum) > clusters.size:
            outer_of_unit = np.zeros(len(stage.stratum), dtype=np.intp)
            outer_of_unit[stage.cluster] = outer
            shares /= np.maximum(np.bincount(outer_of_unit, stage.copies), 1)[outer]
            outer = stage.cluster
    return shares / np.maximum(np.bincount(outer, freq), 1)[outer]
