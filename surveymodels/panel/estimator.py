"""The link-relative estimator."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Literal

import numpy as np
import pandas as pd

from surveymodels.data.columns.table import Table, as_frame
from surveymodels.design.replicate import ReplicateDesign
from surveymodels.display.progress import progress
from surveymodels.errors import MissingDataWarning, SurveyError, warn
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public
from surveymodels.linalg.matrices import group_totals
from surveymodels.panel.chain import Benchmark, Chain, benchmark_levels
from surveymodels.panel.link_variances import Spread, measure
from surveymodels.panel.matching import Matched, PanelRows
from surveymodels.panel.resampling import HalfSamplePlan, Resampling, resampling_of, unit_design
from surveymodels.panel.results import LinkRelativeResults
from surveymodels.panel.treatment import Link, LinkOptions, treat
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Column, Columns, Frame, Seed

_METHODS = ("unweighted", "weighted", "robust", "smoothed")


@public
def link_relative(
    panel: Frame,
    *,
    unit: Columns,
    period: Column,
    value: Column,
    weights: Column,
    cell: Columns | None = None,
    benchmark: Benchmark | None = None,
    method: str = "weighted",
    strata: Columns | None = None,
    fpc: Column | None = None,
    replicates: int = 100,
    rng: Seed = None,
    atypical: float | None = 3.0,
    span: float | None = None,
    pool: bool | Literal["past"] = True,
    guard: bool = True,
) -> LinkRelativeResults:
    """Estimate growth from the units that report in two adjacent periods, and chain it to levels.

    Parameters
    ----------
    panel : DataFrame
        One row for each unit and period. A missing or zero value leaves the unit out of both
        links that touch it.
    unit, period, value, weights : column
        Periods must be evenly spaced. ``unit`` may be a list of columns.
    cell : column or list of columns, optional
        Estimation cells.
    benchmark : Series by cell, or float, optional
        The known level in the first period. The default is that period's weighted total.
    method : {"weighted", "unweighted", "robust", "smoothed"}
        "robust" gives atypical units weight 1 and winsorizes the rest as :func:`winsorize` does.
        "smoothed" then replaces those weights by their LOESS fit on the residuals.
    strata, fpc : column, optional
        The design of the units, as in :class:`SurveyDesign`. Given ``strata``, standard errors
        and intervals come from a bootstrap of units that redoes the treatment.
    replicates : int
    rng : int or Generator, optional
        The bootstrap's size and seed.
    atypical : float or None
        Among 10 or more, a unit is atypical if ``(w - 1) |r|`` is over this many times the sum
        for all other units with a residual r of its sign. None makes no unit atypical.
    span, guard
        As in :func:`smooth_weights`.
    pool : bool or "past"
        True fits one smoother to all periods of a cell, so that adding a period revises earlier
        ones. With "past", and any method, no figure uses a later period: estimates are never
        revised, nor are standard errors and intervals if ``rng`` is the same integer.
        With ``pool=False, guard=False`` it is Gershunskaya and Sverchkov's smoother.

    Returns
    -------
    LinkRelativeResults

    Examples
    --------
    >>> import surveymodels as sv
    >>> panel = {"id": [1, 1, 2, 2], "t": [0, 1, 0, 1], "y": [10, 12, 30, 33], "w": [5, 5, 1, 1]}
    >>> res = sv.link_relative(panel, unit="id", period="t", value="y", weights="w", benchmark=160)
    >>> res.levels.round(6).tolist()
    [160.0, 186.0]
    """
    check_choice("method", method, _METHODS)
    if isinstance(pool, str):
        check_choice("pool", pool, (True, False, "past"))
    if (span is not None and not 0 < span <= 1) or (atypical is not None and not atypical > 0):
        raise SurveyError(f"span must be in (0, 1] and atypical positive; got {span}, {atypical}.")
    if fpc is not None and strata is None:
        raise SurveyError("fpc is for standard errors, which need strata= too.")
    table = Table(as_frame(panel, "the panel"), "the panel")
    columns: dict[str, Any] = {"unit": unit, "period": period, "value": value}
    columns |= {"weights": weights, "cell": cell, "by_value": True}
    rows = PanelRows.read(table, **columns)
    design: ReplicateDesign | HalfSamplePlan | None = None
    if strata is not None and pool == "past":
        seed = int(np.random.default_rng(rng).integers(2**63))
        design = HalfSamplePlan(strata=strata, fpc=fpc, replicates=replicates, seed=seed)
    elif strata is not None:
        units = unit_design(table, rows, strata, fpc)
        design = units.to_replicates("bootstrap", replicates=replicates, rng=rng)
    options = {"method": method, "atypical": atypical, "span": span, "pool": pool, "guard": guard}
    return restore_panel(table.frame, design, benchmark, columns, options, rows)


def restore_panel(
    panel: pd.DataFrame,
    design: ReplicateDesign | HalfSamplePlan | None,
    benchmark: Benchmark | None,
    columns: dict[str, Any],
    options: dict[str, Any],
    rows: PanelRows | None = None,
) -> LinkRelativeResults:
    """Estimate with a given bootstrap of the units; stored results are rebuilt by this too."""
    table = Table(panel, "the panel")
    rows = rows or PanelRows.read(table, **columns)
    resampling = resampling_of(design, table, rows)
    settings = LinkOptions(**options)
    cells = rows.cells.levels if table.several(columns["cell"]) else None
    if benchmark is None:
        start = _first_totals(rows, resampling)
    else:
        start = benchmark_levels(benchmark, cells)
    chain, weighted, details = _links(rows.matched(), cells, resampling, settings)
    chain = chain.rebenchmarked(0, start)
    weighted = weighted.rebenchmarked(0, start)
    results = LinkRelativeResults(chain, weighted, resampling.sample, details, settings)
    empty = results.growth.index[results.growth.isna()]
    if len(empty):
        warn(
            f"There is no matched sample for {listing(empty)}, so growth is missing there, and "
            "levels until the next benchmark. Merge cells.",
            MissingDataWarning,
        )
    results._recipe = Recipe(restore_panel, "", panel, design, benchmark, columns, options)
    return results


def _first_totals(rows: PanelRows, resampling: Resampling) -> np.ndarray:
    first = rows.periods.codes == 0
    expanded = resampling.counts(rows.units.codes[first], 0) * (rows.weights * rows.values)[first]
    totals = group_totals(expanded, rows.cells.codes[first], rows.cells.size)
    return np.where(totals[0] > 0, totals, np.nan)


def _links(
    matched: Matched, names: pd.Index | None, resampling: Resampling, options: LinkOptions
) -> tuple[Chain, Chain, pd.DataFrame]:
    """Return the method's and the weighted growth, not yet anchored, and each unit's treatment."""
    cells = matched.cells
    periods = matched.periods
    sets = 1 if resampling.sample is None else resampling.sample.stack.sets
    growth, weighted, anchors = (
        np.full((sets, cells.size, periods.size), np.nan) for _ in range(3)
    )
    unsampled = anchors[0].copy()
    measures = np.full((4, cells.size, periods.size), np.nan)
    ends = np.r_[
        0,
        np.cumsum(
            np.bincount(cells.codes * periods.size + periods.codes, minlength=growth[0].size)
        ),
    ]
    used, residual, atypical = np.zeros((3, len(matched.weights)))
    for cell in progress(range(cells.size), "Cells"):
        edges = ends[cell * periods.size : (cell + 1) * periods.size + 1]
        spans = {
            t: slice(*edges[t : t + 2]) for t in range(periods.size) if edges[t] < edges[t + 1]
        }
        links = [
            Link(
                matched.before[s],
                matched.after[s],
                matched.weights[s],
                resampling.counts(matched.units.codes[s], t),
            )
            for t, s in spans.items()
        ]
        treated = zip(spans.items(), links, *treat(links, options), strict=True) if links else ()
        for (period, span), link, weights, marked in treated:
            growth[:, cell, period] = link.growth(weights)
            weighted[:, cell, period] = link.growth(link.weights)
            unsampled[cell, period] = link.unsampled
            if sets > 1:
                measures[:, cell, period] = measure(link, weights[0])
            used[span] = weights[0]
            atypical[span] = marked[0]
            residual[span] = link.residuals(link.weights)[0]
    spread = Spread.of(measures, options.past_only)
    chain = Chain(growth, anchors, names, periods.levels, unsampled, spread)
    return chain, replace(chain, growth=weighted), _details(matched, residual, used, atypical == 1)


def _details(
    matched: Matched, residual: np.ndarray, used: np.ndarray, atypical: np.ndarray
) -> pd.DataFrame:
    keys = [
        labels.levels[labels.codes].to_frame(index=False)
        for labels in (matched.cells, matched.periods, matched.units)
    ]
    keys = pd.concat(keys[matched.cells.levels.names == [None] :], axis=1)
    columns = {"previous": matched.before, "value": matched.after, "residual": residual}
    columns |= {"weight": matched.weights, "used_weight": used, "atypical": atypical}
    return pd.DataFrame(columns, pd.MultiIndex.from_frame(keys.loc[:, ~keys.columns.duplicated()]))
