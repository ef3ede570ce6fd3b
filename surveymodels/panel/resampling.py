"""How many times each unit counts in the full sample and in each replicate."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol, TypedDict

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
from surveymodels.panel.matching import PanelRows
from surveymodels.typing import Column, Columns


class Resampling(Protocol):
    @property
    def sample(self) -> Sample | None:
        """What turns replicate estimates into variances."""

    def counts(self, units: np.ndarray, period: int) -> np.ndarray:
        """Return a row for the full sample and one for each replicate."""


class HalfSamplePlan(TypedDict):
    """All that is stored of :class:`HalfSamples`."""

    strata: Columns
    fpc: Column | None
    replicates: int
    seed: int


def unit_design(table: Table, rows: PanelRows, strata: Columns, fpc: Column | None) -> SurveyDesign:
    """Return a design with one row for each unit, and weights of 1."""
    groups = table.complete_groups(strata, "strata", "Every row of the panel needs one.")
    first = rows.units.first_rows()
    moved = groups.codes != groups.codes[first][rows.units.codes]
    table.refuse(moved, strata, "not the unit's first", "Give the stratum it was drawn in.")
    units = pd.DataFrame({"stratum": [str(label) for label in groups.levels[groups.codes[first]]]})
    counts = None if fpc is None else table.numbers(fpc, "fpc")[first]
    return SurveyDesign(
        units, weights=np.ones(len(units)), strata="stratum", fpc=counts, lonely_psu="adjust"
    )


def resampling_of(
    design: ReplicateDesign | HalfSamplePlan | None, table: Table, rows: PanelRows
) -> Resampling:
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


class HalfSamples:
    """A rescaled half-sample bootstrap that units of later periods cannot change.

    Each unit has a permanent random number for each replicate. In a period, a replicate takes the
    half of a stratum's units so far that have the lowest numbers. Few units change sides when
    others join, so the replicates keep most of the correlation between periods.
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
        units = rows.units.size
        periods = rows.periods.size
        check_replicate_size(replicates, units)
        design = sample_of(unit_design(table, rows, strata, fpc))
        stage = design.stages[0]
        if stage.size.max() < 2:
            raise SurveyError("No stratum has two units, so there is no variance. Merge strata.")
        has_counts = (
            fpc is not None and table.numbers(fpc, "fpc")[rows.units.first_rows()].max() > 1
        )

        joined = np.full(units, periods)
        np.minimum.at(joined, rows.units.codes, rows.periods.codes)
        arrival = np.argsort(joined, kind="stable")
        # Unlike a Generator's methods, the raw stream is the same in every NumPy.
        self._numbers = np.empty((units, replicates), np.uint64)
        self._numbers[arrival] = np.random.PCG64(seed).random_raw((units, replicates))

        self._stratum = stage.stratum
        self._state = np.zeros((len(stage.size), periods), np.intp)
        states: list[tuple[np.ndarray, float, float]] = []
        members = arrival[np.argsort(stage.stratum[arrival], kind="stable")]
        for at, own in enumerate(np.split(members, np.cumsum(stage.size[:-1]).astype(np.intp))):
            for period in np.unique(joined[own]):
                so_far = own[joined[own] <= period]
                fraction = stage.fraction[at] * (len(so_far) / len(own) if has_counts else 1)
                self._state[at, period:] = len(states)
                states.append(_halves(self._numbers[so_far], fraction))
        self._cutoff, self._taken, self._left = map(np.array, zip(*states, strict=True))

        last = self.counts(np.arange(units), periods - 1)
        self.sample = ReplicatedSample(
            design.table,
            design.freq,
            Weights(last, lambda: last),
            np.full(replicates, 1 / replicates),
            True,
            lambda membership: np.full(membership.shape[1], replicates - 1),
        )

    def counts(self, units: np.ndarray, period: int) -> np.ndarray:
        state = self._state[self._stratum[units], period]
        is_taken = (self._numbers[units] <= self._cutoff[state]).T
        counts = np.where(is_taken, self._taken[state], self._left[state])
        return np.vstack([np.ones(len(units)), counts])


def _halves(numbers: np.ndarray, fraction: float) -> tuple[np.ndarray, float, float]:
    """Return each replicate's highest number taken, and the counts of units taken and left.

    The counts have mean 1, and give a total the variance of simple random sampling.
    """
    size = len(numbers)
    half = len(numbers) // 2
    spread = np.sqrt(1 - fraction)
    if size == 1:  # a coin is flipped, which centres the unit at zero
        return np.full(numbers.shape[1], 2**63, np.uint64), 1 + spread, 1 - spread
    odds = np.sqrt(half / (size - half))
    cutoff = np.partition(numbers, half - 1, axis=0)[half - 1].copy()
    return cutoff, 1 + spread / odds, 1 - spread * odds
