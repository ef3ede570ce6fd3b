"""Drawing samples from a frame, as designs."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.columns.labels import Labels, combine_codes
from surveymodels.data.columns.table import Table
from surveymodels.design.base import sample_of
from surveymodels.design.survey import SurveyDesign
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import shown
from surveymodels.errors.public_calls import public
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.persistence.storage import Recipe, recipe_of
from surveymodels.typing import Column, Columns, Frame, Label, Seed

_MISSING_LABEL_REMEDY = "Every unit of the frame needs one."
_MIN_SAMPLE_SIZE = 2  # in a stratum or cluster: the fewest that give a variance
_CERTAINTY = 1 - 1e-12  # an inclusion probability from here on is 1 but for rounding
_START_MARGIN = 1e-6  # keeps a random start from the ends, where rounding could add or drop a unit


def _frame_table(frame: Frame) -> Table:
    return Table(as_frame(frame, "the frame"), "the frame")


def _shuffle_within_groups(groups: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Return the positions sorted by group, and in random order within each."""
    order = rng.permutation(len(groups))
    return order[np.argsort(groups[order], kind="stable")]


def _draw_within_groups(
    groups: np.ndarray, sample_sizes: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Return the sorted positions of a simple random sample without replacement in each group."""
    order = _shuffle_within_groups(groups, rng)
    group_sizes = np.bincount(groups, minlength=len(sample_sizes))
    group_starts = np.cumsum(group_sizes) - group_sizes
    rank_in_group = np.arange(len(groups)) - group_starts[groups[order]]
    return np.sort(order[rank_in_group < sample_sizes[groups[order]]])


def _allocate(
    strata: Labels, stratum_sizes: np.ndarray, n: int | Mapping[Label, int] | pd.Series
) -> np.ndarray:
    """Return each stratum's sample size: as given, or its proportional share of a total."""
    is_proportional = np.isscalar(n) and strata.size > 1
    if is_proportional:
        # Rounding the running total keeps the sum exact.
        running_total = np.r_[0, np.cumsum(stratum_sizes)] * n / stratum_sizes.sum()
        sample_sizes = np.diff(np.round(running_total))
    else:
        sample_sizes = EstimateIndex(strata.levels).factors(n, "sample size")

    is_too_large = sample_sizes > stratum_sizes
    is_too_small = sample_sizes < np.minimum(stratum_sizes, _MIN_SAMPLE_SIZE)
    is_impossible = is_too_large | is_too_small | (sample_sizes % 1 != 0)
    if is_impossible.any():
        stratum = np.flatnonzero(is_impossible)[0]
        where = f" in the stratum {shown(strata.levels[stratum])}" if strata.size > 1 else ""
        allocation = ""
        if is_proportional:
            allocation = f" That is its share of n={n!r}; give n as a dict or Series by stratum."
        raise SurveyError(
            f"Cannot draw {sample_sizes[stratum]:g} of {stratum_sizes[stratum]:,}{where}. Draw a "
            f"whole number, at least 2 and at most all.{allocation}"
        )
    return sample_sizes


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
    table = _frame_table(frame)
    stratum_labels = table.complete_groups(strata, "strata", _MISSING_LABEL_REMEDY)
    stratum_of_unit = stratum_labels.codes
    stratum_sizes = np.bincount(stratum_of_unit)
    sample_sizes = _allocate(stratum_labels, stratum_sizes, n)
    rows = _draw_within_groups(stratum_of_unit, sample_sizes, np.random.default_rng(rng))
    fpc = stratum_sizes[stratum_of_unit[rows]]
    return SurveyDesign(table.frame.iloc[rows], strata=strata, fpc=fpc)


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
    table = _frame_table(frame)
    rng = np.random.default_rng(rng)
    stratum_labels = table.complete_groups(strata, "strata", _MISSING_LABEL_REMEDY)
    psu_labels = table.complete_groups(psu, "psu", _MISSING_LABEL_REMEDY)
    stratum_of_unit = stratum_labels.codes
    # The same PSU label in two strata is two clusters.
    clusters = combine_codes(
        [stratum_of_unit, psu_labels.codes], [stratum_labels.size, psu_labels.size]
    )
    stratum_of_cluster = stratum_of_unit[clusters.first_rows()]
    clusters_per_stratum = np.bincount(stratum_of_cluster)

    sample_sizes = _allocate(stratum_labels, clusters_per_stratum, n)
    drawn_clusters = _draw_within_groups(stratum_of_cluster, sample_sizes, rng)
    rows = np.flatnonzero(np.isin(clusters.codes, drawn_clusters))
    if within is None:
        fpc = clusters_per_stratum[stratum_of_unit[rows]]
        return SurveyDesign(table.frame.iloc[rows], strata=strata, psu=psu, fpc=fpc)

    if within < _MIN_SAMPLE_SIZE:
        raise SurveyError(f"within={within} gives no variance inside a cluster. Draw at least 2.")
    cluster_sizes = np.bincount(clusters.codes)
    rows = rows[_draw_within_groups(clusters.codes[rows], np.minimum(cluster_sizes, within), rng)]
    stage_fpcs = [clusters_per_stratum[stratum_of_unit[rows]], cluster_sizes[clusters.codes[rows]]]
    return SurveyDesign(table.frame.iloc[rows], strata=strata, psu=[psu, rows], fpc=stage_fpcs)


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
    table = _frame_table(frame)
    rng = np.random.default_rng(rng)
    stratum_labels = table.complete_groups(strata, "strata", _MISSING_LABEL_REMEDY)
    remedy = "Give every unit a size above 0."
    sizes = table.finite(size, "size", remedy)
    table.refuse(sizes <= 0, table.column(size, "size").name, "not positive", remedy, sizes)

    sample_sizes = _allocate(stratum_labels, np.bincount(stratum_labels.codes), n)
    probabilities = _inclusion_probabilities(sizes, stratum_labels.codes, sample_sizes)
    rows = _draw_systematically(probabilities, stratum_labels, rng)
    return SurveyDesign(
        table.frame.iloc[rows],
        strata=strata,
        probs=probabilities[rows],
        pps="brewer",
        lonely_psu="adjust",
    )


def _inclusion_probabilities(
    sizes: np.ndarray, stratum_of_unit: np.ndarray, sample_sizes: np.ndarray
) -> np.ndarray:
    """Return each unit's probability: proportional to its size within a stratum, but at most 1.

    ``sample_sizes`` has one entry for each stratum, and the other arrays one for each unit.
    See "Simulation studies", docs/formulas.md.
    """
    is_certain = np.zeros(len(sizes), dtype=bool)
    while True:
        n_to_draw = sample_sizes - np.bincount(stratum_of_unit, is_certain)
        remaining_size = np.bincount(stratum_of_unit, np.where(is_certain, 0, sizes))
        probabilities = sizes * (n_to_draw / remaining_size)[stratum_of_unit]
        probabilities[is_certain] = 1
        becomes_certain = ~is_certain & (probabilities >= _CERTAINTY)
        if not becomes_certain.any():
            return probabilities
        is_certain |= becomes_certain


def _draw_systematically(
    probabilities: np.ndarray, strata: Labels, rng: np.random.Generator
) -> np.ndarray:
    """Return the sorted rows of a systematic sample from each stratum's units in random order.

    See "Simulation studies", docs/formulas.md.
    """
    order = _shuffle_within_groups(strata.codes, rng)
    interval_ends = np.cumsum(probabilities[order])
    interval_starts = np.r_[0, interval_ends[:-1]]
    # Each stratum's probabilities add to a whole number, so each can have its own start.
    random_start = rng.uniform(_START_MARGIN, 1 - _START_MARGIN, strata.size)[strata.codes[order]]
    is_drawn = np.floor(interval_ends + random_start) > np.floor(interval_starts + random_start)
    return np.sort(order[is_drawn])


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
        raise SurveyError(
            "Add nonresponse to unit rows as drawn, before subsets, weighting or replication."
        )
    if name in data.columns:
        raise SurveyError(f"The data already have a column {name!r}. Choose another name=.")

    table = sample.table
    probabilities = _response_probabilities(probability, data, table)
    responded = np.random.default_rng(rng).random(len(data)) < probabilities
    hidden = {column: table.column(column).where(responded) for column in table.column_list(hide)}
    observed = table.with_columns(hidden | {name: responded}).frame[[*data.columns, name]]

    declaration = recipe_of(design)
    while isinstance(declaration.owner, Recipe):  # past any assign()
        declaration = declaration.owner
    return type(design)(observed, **declaration.kwargs)


def _response_probabilities(
    probability: float | Column | Callable[[pd.DataFrame], Column], data: pd.DataFrame, table: Table
) -> np.ndarray:
    """Return a checked probability for each row, from any form that the argument may take."""
    column = probability(data) if callable(probability) else probability
    if isinstance(column, int | float):
        column = pd.Series(column, data.index, dtype=float)
    remedy = "Give probabilities from 0 to 1."
    probabilities = table.finite(column, "probability", remedy)
    is_out_of_range = (probabilities < 0) | (probabilities > 1)
    table.refuse(is_out_of_range, "probability", "out of range", remedy, probabilities)
    return probabilities
