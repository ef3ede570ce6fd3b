"""The link-relative estimator."""

from __future__ import annotations

from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.columns.table import Table
from surveymodels.design.replicate import ReplicateDesign
from surveymodels.errors import MissingDataWarning, SurveyError, warn
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public
from surveymodels.linalg.matrices import group_totals
from surveymodels.panel.chain import Benchmark, benchmark_levels
from surveymodels.panel.growth import estimate_growth
from surveymodels.panel.matching import PanelRows
from surveymodels.panel.resampling import HalfSamplePlan, Resampling, resampling_of, unit_design
from surveymodels.panel.results import LinkRelativeResults
from surveymodels.panel.treatment import LinkMethod, LinkOptions
from surveymodels.persistence.storage import Recipe, with_recipe
from surveymodels.typing import Column, Columns, Frame, Seed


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
    method: LinkMethod = "weighted",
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
    check_choice("method", method, get_args(LinkMethod))
    if isinstance(pool, str):
        check_choice("pool", pool, (True, False, "past"))
    is_bad_span = span is not None and not 0 < span <= 1
    if is_bad_span or (atypical is not None and not atypical > 0):
        raise SurveyError(f"span must be in (0, 1] and atypical positive; got {span}, {atypical}.")
    if fpc is not None and strata is None:
        raise SurveyError("fpc is for standard errors, which need strata= too.")

    table = Table(as_frame(panel, "the panel"), "the panel")
    columns: dict[str, Any] = {
        "unit": unit,
        "period": period,
        "value": value,
        "weights": weights,
        "cell": cell,
        "by_value": True,
    }
    rows = PanelRows.read(table, **columns)

    design: ReplicateDesign | HalfSamplePlan | None
    if strata is None:
        design = None
    elif pool == "past":
        seed = int(np.random.default_rng(rng).integers(2**63))
        design = HalfSamplePlan(strata=strata, fpc=fpc, replicates=replicates, seed=seed)
    else:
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
    """Estimate with a given bootstrap of the units; stored results are rebuilt by this too.

    ``columns`` are the keywords of ``PanelRows.read``, and ``options`` those of ``LinkOptions``.
    ``rows`` spares reading the panel again.
    """
    table = Table(panel, "the panel")
    rows = rows or PanelRows.read(table, **columns)
    resampling = resampling_of(design, table, rows)
    link_options = LinkOptions(**options)
    cells = rows.cells.levels if table.column_list(columns["cell"]) else None
    if benchmark is None:
        first_levels = _first_period_totals(rows, resampling)
    else:
        first_levels = benchmark_levels(benchmark, cells)

    chain, weighted, units = estimate_growth(rows.matched(), cells, resampling, link_options)
    chain = chain.rebenchmarked(0, first_levels)
    weighted = weighted.rebenchmarked(0, first_levels)
    results = LinkRelativeResults(chain, weighted, resampling.sample, units, link_options)

    unmatched = results.growth.index[results.growth.isna()]
    if len(unmatched):
        remedy = "Merge cells." if rows.cells.size > 1 else "Check that units keep their ids."
        warn(
            f"There is no matched sample for {listing(unmatched)}, so growth is missing there, "
            f"and levels until the next benchmark. {remedy}",
            MissingDataWarning,
        )
    recipe = Recipe(restore_panel, "", panel, design, benchmark, columns, options)
    return with_recipe(results, recipe)


def _first_period_totals(rows: PanelRows, resampling: Resampling) -> np.ndarray:
    """Return the first period's weighted totals, as sets by cells; NaN for an empty cell."""
    is_first = rows.periods.codes == 0
    counts = resampling.counts(rows.units.codes[is_first], 0)
    weighted_values = counts * (rows.weights * rows.values)[is_first]
    totals = group_totals(weighted_values, rows.cells.codes[is_first], rows.cells.size)
    return np.where(totals[0] > 0, totals, np.nan)
