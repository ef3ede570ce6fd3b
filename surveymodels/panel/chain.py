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
from surveymodels.panel.link_variances import LinkVariances
from surveymodels.typing import Label

#: Known levels by cell, or one number if there are no cells.
Benchmark: TypeAlias = pd.Series | Mapping[Label, float] | float


def benchmark_levels(benchmark: Benchmark, cells: pd.Index | None) -> np.ndarray:
    """Return one known level for each cell."""
    is_number = np.isscalar(benchmark)
    lacks_number = cells is None and not is_number
    lacks_series = cells is not None and len(cells) != 1 and is_number
    if lacks_number or lacks_series:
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
    """The cells' growth, and the benchmarks from which it is chained to levels.

    ``growth``, ``benchmarks`` and ``levels`` are sets by cells by periods. The first set is the
    full sample, and the others are replicates.

    See "Link-relative estimates", docs/formulas.md.
    """

    growth: np.ndarray  # NaN in the first period
    benchmarks: np.ndarray  # NaN in a period that has none
    cells: pd.Index | None
    periods: pd.Index
    unsampled_share: np.ndarray  # by cell and period: how much of the total is not in the sample
    variances: LinkVariances

    @cached_property
    def levels(self) -> np.ndarray:
        """The latest benchmark times all growth since."""
        levels = self.benchmarks.copy()
        for period in range(1, len(self.periods)):
            benchmark = levels[..., period]
            chained = levels[..., period - 1] * self.growth[..., period]
            levels[..., period] = np.where(np.isnan(benchmark), chained, benchmark)
        return levels

    def index(self, first_period: int = 0) -> pd.Index:
        """Return the labels of the cells and periods, from the period in that position on."""
        periods = self.periods[first_period:]
        return periods if self.cells is None else product_index(self.cells, periods)

    def aggregated(self, groups: Labels, group_labels: pd.Index | None) -> Chain:
        """Return the chain of each group's sum of cells."""

        def add_cells(by_cell: np.ndarray) -> np.ndarray:
            sums = [
                by_cell[..., groups.codes == group, :].sum(axis=-2) for group in range(groups.size)
            ]
            return np.stack(sums, -2)

        # These ignore a new benchmark, so that the jump to it does not count as growth.
        chained_levels = np.full(self.growth.shape, np.nan)
        chained_levels[..., 1:] = self.levels[..., :-1] * self.growth[..., 1:]
        levels = add_cells(self.levels)
        growth = add_cells(chained_levels)
        growth[..., 1:] /= levels[..., :-1]
        benchmarks = np.where(np.isfinite(add_cells(self.benchmarks)), levels, np.nan)

        cell_sizes = chained_levels[0]
        unsampled_share = add_cells(cell_sizes * self.unsampled_share) / add_cells(cell_sizes)
        variances = self.variances.aggregated(cell_sizes, add_cells)
        return Chain(growth, benchmarks, group_labels, self.periods, unsampled_share, variances)

    def rebenchmarked(self, period: int, levels: np.ndarray) -> Chain:
        benchmarks = self.benchmarks.copy()
        benchmarks[..., period] = levels
        return replace(self, benchmarks=benchmarks)

    def given_back(self, weighted: Chain, groups: np.ndarray) -> Chain:
        """Scale the cells' unsampled parts so that each group grows as it does in ``weighted``.

        ``groups`` holds each cell's group. Within a period, arrays are sets by cells.

        See "Link-relative estimates", docs/formulas.md.
        """

        def group_sum(by_cell: np.ndarray, is_known: np.ndarray) -> np.ndarray:
            """Return, for each cell, the sum over the cells of its group that are known."""
            sums = group_totals(np.where(is_known, by_cell, 0), groups, groups.max() + 1)
            return sums[:, groups]

        growth = self.growth.copy()
        previous = self.benchmarks[..., 0]
        for period in range(1, len(self.periods)):
            robust_growth = self.growth[..., period]
            weighted_growth = weighted.growth[..., period]
            weighted_previous = weighted.levels[..., period - 1]
            unsampled_share = self.unsampled_share[:, period]
            chained = previous * robust_growth
            is_known = np.isfinite(chained * weighted_previous * weighted_growth)

            target = (
                group_sum(previous, is_known)
                * group_sum(weighted_previous * weighted_growth, is_known)
                / group_sum(weighted_previous, is_known)
            )
            shortfall = target - group_sum(chained, is_known)
            unsampled_total = group_sum(chained * unsampled_share, is_known)
            adjusted_growth = robust_growth * (1 + unsampled_share * shortfall / unsampled_total)
            growth[..., period] = np.where(unsampled_total > 0, adjusted_growth, weighted_growth)

            benchmark = self.benchmarks[..., period]
            previous = np.where(np.isnan(benchmark), previous * growth[..., period], benchmark)
        return replace(self, growth=growth)
