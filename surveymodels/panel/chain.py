"""Levels chained from benchmarks, their sums over cells, and the return of trimmed amounts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TypeAlias

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.estimation.records.estimate_index import EstimateIndex, product_index
from surveymodels.linalg.matrices import group_totals
from surveymodels.panel.link_variances import Spread
from surveymodels.typing import Label

#: Known levels by cell, or one number if there are no cells.
Benchmark: TypeAlias = pd.Series | Mapping[Label, float] | float


def benchmark_levels(benchmark: Benchmark, cells: pd.Index | None) -> np.ndarray:
    """Return one known level for each cell."""
    if (cells is None) != np.isscalar(benchmark) and not (cells is not None and len(cells) == 1):
        raise SurveyError(
            "benchmark must be a Series by cell, or one number if there are no cells."
        )
    entries = EstimateIndex(pd.Index([0]) if cells is None else cells)
    levels = entries.factors(benchmark, "benchmark")
    if not (levels > 0).all():
        raise SurveyError(f"A benchmark must be positive, not {listing(levels[~(levels > 0)])}.")
    return levels


@dataclass(frozen=True)
class Chain:
    """Arrays are by set of weights, cell and period. An anchor is a level that is given."""

    growth: np.ndarray
    anchors: np.ndarray
    cells: pd.Index | None
    periods: pd.Index
    unsampled: np.ndarray  # by cell and period: the share of the total that is not in the sample
    spread: Spread

    @cached_property
    def levels(self) -> np.ndarray:
        levels = self.anchors.copy()
        for period in range(1, len(self.periods)):
            chained = levels[..., period - 1] * self.growth[..., period]
            levels[..., period] = np.where(
                np.isnan(levels[..., period]), chained, levels[..., period]
            )
        return levels

    def index(self, first: int = 0) -> pd.Index:
        periods = self.periods[first:]
        return periods if self.cells is None else product_index(self.cells, periods)

    def added(self, groups: Labels, cells: pd.Index | None) -> Chain:
        def total(values: np.ndarray) -> np.ndarray:
            parts = [values[..., groups.codes == at, :].sum(axis=-2) for at in range(groups.size)]
            return np.stack(parts, -2)

        chained = np.full(self.growth.shape, np.nan)
        chained[..., 1:] = self.levels[..., :-1] * self.growth[..., 1:]
        levels = total(self.levels)
        growth = total(chained)
        growth[..., 1:] /= levels[..., :-1]
        anchors = np.where(np.isfinite(total(self.anchors)), levels, np.nan)
        unsampled = total(chained[0] * self.unsampled) / total(chained[0])
        spread = self.spread.added(chained[0], total)
        return Chain(growth, anchors, cells, self.periods, unsampled, spread)

    def rebenchmarked(self, period: int, levels: np.ndarray) -> Chain:
        anchors = self.anchors.copy()
        anchors[..., period] = levels
        return replace(self, anchors=anchors)

    def given_back(self, weighted: Chain, groups: np.ndarray) -> Chain:
        """Scale the cells' unsampled parts so that each group grows as it does in ``weighted``."""

        def total(values: np.ndarray, live: np.ndarray) -> np.ndarray:
            return group_totals(np.where(live, values, 0), groups, groups.max() + 1)[:, groups]

        growth = self.growth.copy()
        level = self.anchors[..., 0]
        for period in range(1, len(self.periods)):
            own = self.growth[..., period]
            full = weighted.growth[..., period]
            before = weighted.levels[..., period - 1]
            unsampled = self.unsampled[:, period]
            live = np.isfinite(level * own * before * full)
            wanted = total(level, live) * total(before * full, live) / total(before, live)
            owed = wanted - total(level * own, live)
            base = total(level * own * unsampled, live)
            growth[..., period] = np.where(base > 0, own * (1 + unsampled * owed / base), full)
            anchor = self.anchors[..., period]
            level = np.where(np.isnan(anchor), level * growth[..., period], anchor)
        return replace(self, growth=growth)
