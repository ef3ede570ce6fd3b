"""Drawing samples from a frame, as designs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, combine_codes
from surveymodels.data.columns.table import Table, as_frame
from surveymodels.design.base import sample_of
from surveymodels.design.survey import SurveyDesign
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import shown
from surveymodels.errors.public_calls import public
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Column, Columns, Frame, Label, Seed

_FILL_IN = "Every unit of the frame needs one."


def _frame(frame: Frame) -> Table:
    return Table(as_frame(frame, "the frame"), "the frame")


def _choose(groups: np.ndarray, wanted: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return a simple random sample, without replacement, of the wanted size in each group."""
    order = rng.permutation(len(groups))
    order = order[np.argsort(groups[order], kind="stable")]
    sizes = np.bincount(groups, minlength=len(wanted))
    rank = np.arange(len(groups)) - (np.cumsum(sizes) - sizes)[groups[order]]
    return np.sort(order[rank < wanted[groups[order]]])


def _allocate(
    strata: Labels, sizes: np.ndarray, n: int | Mapping[Label, int] | pd.Series
) -> np.ndarray:
    if np.isscalar(n) and strata.size > 1:
        # Rounding the running total keeps the sum exact.
        wanted = np.diff(np.round(np.r_[0, np.cumsum(sizes)] * n / sizes.sum()))
    else:
        wanted = EstimateIndex(strata.levels).factors(n)
    bad = np.flatnonzero((wanted > sizes) | (wanted < np.minimum(sizes, 2)) | (wanted % 1 != 0))
    if bad.size:
        where = f" in the stratum {shown(strata.levels[bad[0]])}" if strata.size > 1 else ""
        raise SurveyError(
            f"Cannot draw {wanted[bad[0]]:g} of {sizes[bad[0]]:,}{where}. Draw a whole number, at "
            "least 2 and at most all."
        )
    return wanted


@public
def simple_sample(frame: Frame, n: int, *, rng: Seed = None) -> SurveyDesign:
    """Draw a simple random sample without replacement.

    Parameters
    ----------
    frame : DataFrame
        The population.
    n : int
    rng : int or Generator, optional

    Returns
    -------
    SurveyDesign

    Examples
    --------
    >>> import surveymodels as sv
    >>> sv.simulation.simple_sample(sv.datasets.load_api().population, 100, rng=1).df
    99
    """
    return stratified_sample(frame, None, n, rng=rng)


@public
def stratified_sample(
    frame: Frame, strata: Columns, n: int | Mapping[Label, int] | pd.Series, *, rng: Seed = None
) -> SurveyDesign:
    """Draw a simple random sample in each stratum.

    Parameters
    ----------
    frame : DataFrame
    strata : column name or list of them
    n : int, dict or Series
        The sample size of each stratum, or a total to share in proportion.
    rng : int or Generator, optional

    Returns
    -------
    SurveyDesign

    Examples
    --------
    >>> import surveymodels as sv
    >>> schools = sv.datasets.load_api().population
    >>> sv.simulation.stratified_sample(schools, "stype", {"E": 100, "H": 50, "M": 50}, rng=1).df
    197
    """
    table = _frame(frame)
    groups = table.complete_groups(strata, "strata", _FILL_IN)
    sizes = np.bincount(groups.codes)
    rows = _choose(groups.codes, _allocate(groups, sizes, n), np.random.default_rng(rng))
    return SurveyDesign(table.frame.iloc[rows], strata=strata, fpc=sizes[groups.codes[rows]])


@public
def cluster_sample(
    frame: Frame,
    psu: Column,
    n: int | Mapping[Label, int] | pd.Series,
    *,
    strata: Columns = None,
    within: int | None = None,
    rng: Seed = None,
) -> SurveyDesign:
    """Draw clusters with equal probabilities, and all or some units of each.

    Parameters
    ----------
    frame : DataFrame
    psu : column name
    n : int, dict or Series
        The number of clusters, as for :func:`stratified_sample`.
    strata : column name or list of them, optional
    within : int, optional
        Draw this many units in each cluster that has more.
    rng : int or Generator, optional

    Returns
    -------
    SurveyDesign

    Examples
    --------
    >>> import surveymodels as sv
    >>> schools = sv.datasets.load_api().population
    >>> sv.simulation.cluster_sample(schools, "dnum", 40, within=5, rng=1).df
    39
    """
    table = _frame(frame)
    rng = np.random.default_rng(rng)
    groups = table.complete_groups(strata, "strata", _FILL_IN)
    own = table.complete_groups(psu, "psu", _FILL_IN)
    clusters = combine_codes([groups.codes, own.codes], [groups.size, own.size])
    stratum = groups.codes[clusters.first_rows()]
    units = np.bincount(clusters.codes)
    sizes = np.bincount(stratum)
    rows = np.flatnonzero(
        np.isin(clusters.codes, _choose(stratum, _allocate(groups, sizes, n), rng))
    )
    if within is None:
        return SurveyDesign(
            table.frame.iloc[rows], strata=strata, psu=psu, fpc=sizes[groups.codes[rows]]
        )
    if within < 2:
        raise SurveyError(f"within={within} gives no variance inside a cluster. Draw at least 2.")
    rows = rows[_choose(clusters.codes[rows], np.minimum(units, within), rng)]
    counts = [sizes[groups.codes[rows]], units[clusters.codes[rows]]]
    return SurveyDesign(table.frame.iloc[rows], strata=strata, psu=[psu, rows], fpc=counts)


@public
def pps_sample(
    frame: Frame,
    size: Column,
    n: int | Mapping[Label, int] | pd.Series,
    *,
    strata: Columns = None,
    rng: Seed = None,
) -> SurveyDesign:
    """Draw units without replacement, with probabilities proportional to a size.

    The draw is systematic, from the units in random order. A unit too large for that is taken
    with certainty.

    Parameters
    ----------
    frame : DataFrame
    size : column
        Positive for every unit.
    n, strata
        As for :func:`stratified_sample`.
    rng : int or Generator, optional

    Returns
    -------
    SurveyDesign
        With ``pps="brewer"``.

    Examples
    --------
    >>> import surveymodels as sv
    >>> schools = sv.datasets.load_api().population
    >>> design = sv.simulation.pps_sample(schools, "api99", 100, rng=1)
    >>> sv.total(design, "api99").estimate.round().tolist()
    [3914069.0]
    """
    table = _frame(frame)
    rng = np.random.default_rng(rng)
    remedy = "Give every unit a size above 0."
    groups = table.complete_groups(strata, "strata", _FILL_IN)
    sizes = table.finite(size, "size", remedy)
    table.refuse(sizes <= 0, table.column(size, "size").name, "not positive", remedy, sizes)
    wanted = _allocate(groups, np.bincount(groups.codes), n)
    codes = groups.codes
    is_certain = np.zeros(len(sizes), dtype=bool)
    while True:
        left = wanted - np.bincount(codes, is_certain)
        total = np.bincount(codes, sizes * ~is_certain)
        chance = np.where(is_certain, 1, sizes * (left / total)[codes])
        if not (chance[~is_certain] >= 1 - 1e-12).any():
            break
        is_certain |= chance >= 1 - 1e-12
    order = rng.permutation(len(sizes))
    order = order[np.argsort(codes[order], kind="stable")]
    # Each stratum's probabilities add to a whole number, so each can have its own start.
    ends = np.cumsum(chance[order])
    start = rng.uniform(1e-6, 1 - 1e-6, groups.size)[codes[order]]
    rows = np.sort(order[np.floor(ends + start) > np.floor(np.r_[0, ends[:-1]] + start)])
    return SurveyDesign(
        table.frame.iloc[rows], strata=strata, probs=chance[rows], pps="brewer", lonely_psu="adjust"
    )


@public
def add_nonresponse(
    design: SurveyDesign,
    probability: float | Column | Callable[[pd.DataFrame], Column],
    *,
    hide: Label | Sequence[Label] = (),
    name: str = "responded",
    rng: Seed = None,
) -> SurveyDesign:
    """Let each unit respond independently, and hide the answers of those that do not.

    Parameters
    ----------
    design : SurveyDesign
        As drawn, before any weighting step.
    probability : float, column or callable
        Of responding. A callable takes the sample's frame.
    hide : column name or list of them
        Set to missing for nonrespondents.
    name : str
        The new column that is true for respondents.
    rng : int or Generator, optional

    Returns
    -------
    SurveyDesign

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.simulation.simple_sample(sv.datasets.load_api().population, 100, rng=1)
    >>> data = sv.simulation.add_nonresponse(design, 0.7, hide="api00", rng=2).data
    >>> data["api00"].notna().equals(data["responded"])
    True
    """
    sample = sample_of(design)
    data = design.data
    if sample.history or sample.repeats is not None or not isinstance(design, SurveyDesign):
        raise SurveyError("Add nonresponse to unit rows as drawn, before weighting or replication.")
    if name in data.columns:
        raise SurveyError(f"The data already have a column {name!r}. Choose another name=.")
    given = probability(data) if callable(probability) else probability
    given = pd.Series(given, data.index, dtype=float) if isinstance(given, int | float) else given
    remedy = "Give probabilities from 0 to 1."
    chance = sample.table.finite(given, "probability", remedy)
    sample.table.refuse((chance < 0) | (chance > 1), "probability", "out of range", remedy, chance)
    responded = np.random.default_rng(rng).random(len(data)) < chance
    table = sample.table
    hidden = {column: table.column(column).where(responded) for column in table.several(hide)}
    changed = table.with_columns(hidden | {name: responded}).frame[[*data.columns, name]]
    declared = design._recipe
    while isinstance(declared.owner, Recipe):  # past any assign()
        declared = declared.owner
    return type(design)(changed, **declared.kwargs)
