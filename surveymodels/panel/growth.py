"""The growth of every cell and period, under the method's weights and the sampling weights."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from surveymodels.display.progress import progress
from surveymodels.panel.chain import Chain
from surveymodels.panel.link_variances import LinkMeasures, LinkVariances, measure_link
from surveymodels.panel.matching import MatchedSamples
from surveymodels.panel.resampling import Resampling
from surveymodels.panel.treatment import Link, LinkOptions, treat


def estimate_growth(
    matched: MatchedSamples,
    cell_labels: pd.Index | None,
    resampling: Resampling,
    options: LinkOptions,
) -> tuple[Chain, Chain, pd.DataFrame]:
    """Return the method's chain, the weighted one, and a table of each matched unit's treatment.

    The chains have no benchmark yet.

    See "Link-relative estimates", docs/formulas.md.
    """
    n_sets = 1 if resampling.sample is None else resampling.sample.stack.n_sets
    n_cells = matched.cells.size
    n_periods = matched.periods.size
    growth = np.full((n_sets, n_cells, n_periods), np.nan)
    weighted_growth = np.full_like(growth, np.nan)
    unsampled_share = np.full((n_cells, n_periods), np.nan)
    measures = np.full((len(LinkMeasures._fields), n_cells, n_periods), np.nan)
    used_weights = np.zeros(len(matched.weights))
    residuals = np.zeros(len(matched.weights))
    is_atypical = np.zeros(len(matched.weights), dtype=bool)

    boundaries = matched.boundaries()
    for cell in progress(range(n_cells), "Cells"):
        entries_by_period = _entries_by_period(boundaries, cell, n_periods)
        if not entries_by_period:
            continue
        links = [
            _link(matched, entries, period, resampling)
            for period, entries in entries_by_period.items()
        ]
        treatments = treat(links, options)
        for period, link, treatment in zip(entries_by_period, links, treatments, strict=True):
            growth[:, cell, period] = link.growth(treatment.weights)
            weighted_growth[:, cell, period] = link.growth(link.weights)
            unsampled_share[cell, period] = link.unsampled_share
            if n_sets > 1:
                measures[:, cell, period] = measure_link(link, treatment.weights[0])

            entries = entries_by_period[period]
            used_weights[entries] = treatment.weights[0]
            is_atypical[entries] = treatment.is_atypical[0]
            residuals[entries] = link.residuals(link.weights)[0]

    chain = Chain(
        growth=growth,
        benchmarks=np.full_like(growth, np.nan),
        cells=cell_labels,
        periods=matched.periods.levels,
        unsampled_share=unsampled_share,
        variances=LinkVariances.of(measures, options.past_only),
    )
    columns = {
        "previous": matched.previous,
        "value": matched.current,
        "residual": residuals,
        "weight": matched.weights,
        "used_weight": used_weights,
        "atypical": is_atypical,
    }
    treated_units = pd.DataFrame(columns, _unit_index(matched))
    return chain, replace(chain, growth=weighted_growth), treated_units


def _entries_by_period(boundaries: np.ndarray, cell: int, n_periods: int) -> dict[int, slice]:
    """Return where a cell's matched sample lies, for each period in which it has one."""
    starts = boundaries[cell * n_periods :]
    return {
        period: slice(starts[period], starts[period + 1])
        for period in range(n_periods)
        if starts[period] < starts[period + 1]
    }


def _link(matched: MatchedSamples, entries: slice, period: int, resampling: Resampling) -> Link:
    counts = resampling.counts(matched.units.codes[entries], period)
    return Link(
        matched.previous[entries], matched.current[entries], matched.weights[entries], counts
    )


def _unit_index(matched: MatchedSamples) -> pd.MultiIndex:
    """Return the cell, if there are cells, the period and the unit of each entry."""
    keys = [matched.periods, matched.units]
    if matched.cells.levels.names != [None]:
        keys.insert(0, matched.cells)
    frame = pd.concat([key.levels[key.codes].to_frame(index=False) for key in keys], axis=1)
    # A cell's variable may also be part of the unit's id.
    return pd.MultiIndex.from_frame(frame.loc[:, ~frame.columns.duplicated()])
