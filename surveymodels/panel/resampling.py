"""How many times each unit counts in the full sample and in each replicate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple, Protocol, TypedDict

import numpy as np
import pandas as pd

from surveymodels.data.columns.table import Table
from surveymodels.design.base import sample_of
from surveymodels.design.replicate import ReplicateDesign
from surveymodels.design.samples.replicated import ReplicatedSample
from surveymodels.design.samples.sample import Sample
from surveymodels.design.survey import SurveyDesign
from surveymodels.design.weights.stack import Weights, check_replicate_size
from surveymodels.errors import SurveyError
from surveymodels.linalg.matrices import Matrix
from surveymodels.panel.matching import PanelRows
from surveymodels.panel.periods import NEEDED_IN_EVERY_ROW
from surveymodels.typing import Column, Columns


class Resampling(Protocol):
    """A bootstrap of the panel's units, or none."""

    @property
    def sample(self) -> Sample | None:
        """What turns replicate estimates into variances; None without replicates."""

    def counts(self, units: np.ndarray, period: int) -> np.ndarray:
        """Return the units' counts in a period: a row for the full sample and each replicate."""


class HalfSamplePlan(TypedDict):
    """All that is stored of :class:`HalfSamples`."""

    strata: Columns
    fpc: Column | None
    replicates: int
    seed: int


def unit_design(table: Table, rows: PanelRows, strata: Columns, fpc: Column | None) -> SurveyDesign:
    """Return a design with one row for each unit, and weights of 1."""
    row_strata = table.complete_groups(strata, "strata", NEEDED_IN_EVERY_ROW)
    first_rows = rows.units.first_rows()
    unit_strata = row_strata.codes[first_rows]
    has_moved = row_strata.codes != unit_strata[rows.units.codes]
    table.refuse(has_moved, strata, "not the unit's first", "Give the stratum it was drawn in.")

    units = pd.DataFrame({"stratum": [str(label) for label in row_strata.levels[unit_strata]]})
    unit_fpc = None if fpc is None else table.numbers(fpc, "fpc")[first_rows]
    return SurveyDesign(
        units, weights=np.ones(len(units)), strata="stratum", fpc=unit_fpc, lonely_psu="adjust"
    )


def resampling_of(
    design: ReplicateDesign | HalfSamplePlan | None, table: Table, rows: PanelRows
) -> Resampling:
    """Return the bootstrap that a replicate design of the units, or a plan, describes."""
    if isinstance(design, dict):
        return HalfSamples(table, rows, **design)
    return FixedCounts(None if design is None else sample_of(design))


@dataclass(frozen=True)
class FixedCounts:
    """One bootstrap for all periods, or none."""

    sample: Sample | None

    def counts(self, units: np.ndarray, period: int) -> np.ndarray:
        if self.sample is None:
            return np.ones((1, len(units)))
        return self.sample.stack.values[:, units]


class _Halves(NamedTuple):
    """How the replicates split the units that one stratum has in some period."""

    cutoffs: np.ndarray  # each replicate's highest random number that is taken
    count_if_taken: float
    count_if_not: float


class HalfSamples:
    """A rescaled half-sample bootstrap that units of later periods cannot change.

    Each unit has a permanent random number for each replicate. In a period, a replicate takes the
    half of a stratum's units so far that have the lowest numbers. Few units change sides when
    others join, so the replicates keep most of the correlation between periods.

    See "Half-sample bootstrap", docs/formulas.md.
    """

    def __init__(
        self,
        table: Table,
        rows: PanelRows,
        strata: Columns,
        fpc: Column | None,
        replicates: int,
        seed: int,
    ) -> None:
        if replicates < 2:
            raise SurveyError(f"replicates={replicates} must be at least 2.")
        n_units = rows.units.size
        n_periods = rows.periods.size
        check_replicate_size(replicates, n_units, "Give a smaller replicates=.")
        unit_sample = sample_of(unit_design(table, rows, strata, fpc))
        stage = unit_sample.stages[0]
        if stage.n_clusters.max() < 2:
            raise SurveyError("No stratum has two units, so there is no variance. Merge strata.")
        fpc_is_population_size = (
            fpc is not None and table.numbers(fpc, "fpc")[rows.units.first_rows()].max() > 1
        )

        first_period = np.full(n_units, n_periods)
        np.minimum.at(first_period, rows.units.codes, rows.periods.codes)
        by_arrival = np.argsort(first_period, kind="stable")
        # Unlike a Generator's methods, the raw stream is the same in every NumPy.
        self._random_numbers = np.empty((n_units, replicates), np.uint64)
        self._random_numbers[by_arrival] = np.random.PCG64(seed).random_raw((n_units, replicates))

        # A stratum is split anew in each period in which units join it.
        self._stratum = stage.stratum
        self._split_in_force = np.zeros((len(stage.n_clusters), n_periods), np.intp)
        splits: list[_Halves] = []
        by_stratum = by_arrival[np.argsort(stage.stratum[by_arrival], kind="stable")]
        stratum_starts = np.cumsum(stage.n_clusters[:-1]).astype(np.intp)
        for stratum, members in enumerate(np.split(by_stratum, stratum_starts)):
            for period in np.unique(first_period[members]):
                members_so_far = members[first_period[members] <= period]
                fraction = stage.fraction[stratum]
                if fpc_is_population_size:
                    fraction = fraction * (len(members_so_far) / len(members))
                self._split_in_force[stratum, period:] = len(splits)
                splits.append(_split_in_halves(self._random_numbers[members_so_far], fraction))
        self._cutoffs = np.array([split.cutoffs for split in splits])
        self._count_if_taken = np.array([split.count_if_taken for split in splits])
        self._count_if_not = np.array([split.count_if_not for split in splits])

        last_counts = self.counts(np.arange(n_units), n_periods - 1)
        stack = Weights(last_counts, lambda: last_counts)
        coefficients = np.full(replicates, 1 / replicates)
        centre_on_estimate = True

        def degrees(membership: Matrix) -> np.ndarray:
            return np.full(membership.shape[1], replicates - 1)

        self.sample = ReplicatedSample(
            unit_sample.table, unit_sample.freq, stack, coefficients, centre_on_estimate, degrees
        )

    def counts(self, units: np.ndarray, period: int) -> np.ndarray:
        split = self._split_in_force[self._stratum[units], period]
        is_taken = (self._random_numbers[units] <= self._cutoffs[split]).T
        counts = np.where(is_taken, self._count_if_taken[split], self._count_if_not[split])
        return np.vstack([np.ones(len(units)), counts])


def _split_in_halves(random_numbers: np.ndarray, sampling_fraction: float) -> _Halves:
    """Split a stratum by its ``random_numbers``, which are units by replicates.

    The counts have mean 1, and give a total the variance of simple random sampling.

    See "Half-sample bootstrap", docs/formulas.md.
    """
    n_units, n_replicates = random_numbers.shape
    count_sd = np.sqrt(1 - sampling_fraction)
    if n_units == 1:  # a coin is flipped, which centres the unit at zero
        middle_of_range = np.full(n_replicates, 2**63, np.uint64)
        return _Halves(middle_of_range, 1 + count_sd, 1 - count_sd)

    n_taken = n_units // 2
    root_odds = np.sqrt(n_taken / (n_units - n_taken))
    # A copy, so that the rest of the partitioned array can be freed.
    cutoffs = np.partition(random_numbers, n_taken - 1, axis=0)[n_taken - 1].copy()
    return _Halves(cutoffs, 1 + count_sd / root_odds, 1 - count_sd * root_odds)
