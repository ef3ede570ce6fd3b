"""Reading the columns that declare a design's stages, and checking them against each other."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, combine_codes
from surveymodels.data.columns.table import Table
from surveymodels.design.samples.stages import LonelyRule, Stage
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing, shown
from surveymodels.typing import Column, Columns

ROUNDING = 1e-9  # a relative gap in a count or probability that the user's arithmetic can leave
SAME_PROBABILITY = 1e-6  # the relative gap allowed between two entries of one probability
_FILL_IN = "Every row needs one: fill it in, or drop the rows that are not part of the sample."


@dataclass(frozen=True)
class _Strata:
    """The groups within which one stage was drawn."""

    labels: Labels  # of each row
    names: pd.Index  # of each group, for messages
    earlier_fraction: np.ndarray  # of each group: the product of the earlier stages' fractions

    def divided_by(self, inner: Labels) -> _Strata:
        """Return the groups that crossing these with ``inner`` gives."""
        labels = _crossed(self.labels, inner)
        first_rows = labels.first_rows()
        outer_codes = self.labels.codes[first_rows]
        pairs = zip(self.names[outer_codes], inner.levels[inner.codes[first_rows]], strict=True)
        names = pd.Index(list(pairs), tupleize_cols=False)
        return _Strata(labels, names, self.earlier_fraction[outer_codes])


def read_stages(
    table: Table,
    strata: Sequence[Columns],
    psu: Columns,
    fpc: Columns,
    freq: np.ndarray,
    lonely_psu: LonelyRule,
    probability: np.ndarray | None = None,
) -> list[Stage]:
    """Return the stages that the design's columns declare, if those agree with each other.

    ``strata`` are those of each stage. ``probability`` is each row's at a first stage with unequal
    probabilities, and takes the place of that stage's fpc.
    """
    id_columns = table.column_list(psu)
    fpc_columns = table.column_list(fpc)
    _check_stage_count("fpc has", len(fpc_columns), len(id_columns))
    _check_stage_count("strata and later_strata have", len(strata), len(id_columns))

    first_strata = table.complete_groups(strata[0], "strata", _FILL_IN)
    groups = _Strata(first_strata, first_strata.levels, np.ones(first_strata.size))
    if probability is not None:
        is_certain = probability >= 1 - ROUNDING
        probability = np.where(is_certain, 1, probability)
        if is_certain.any():  # such units are no part of their stratum's draw
            certainty = Labels(is_certain.astype(int), pd.Index(["drawn", "certain"]))
            groups = groups.divided_by(certainty)

    stages = []
    for depth, id_column in enumerate(id_columns or [None]):
        if 0 < depth < len(strata) and strata[depth] is not None:
            later_strata = table.complete_groups(strata[depth], "later_strata", _FILL_IN)
            groups = groups.divided_by(later_strata)

        if id_column is None:  # the rows themselves were drawn
            first_rows = np.arange(len(table))
            cluster = None
            stratum = groups.labels.codes
            copies = freq
        else:
            ids = table.complete_groups([id_column], "psu", _FILL_IN)
            clusters = _crossed(groups.labels, ids)
            if depth == 0:
                _warn_if_strata_split_psus(table, strata[0], ids, clusters, len(id_columns))
            first_rows = clusters.first_rows()
            cluster = clusters.codes
            stratum = groups.labels.codes[first_rows]
            copies = (np.bincount(cluster, freq) > 0).astype(float)

        no_fraction = np.zeros(groups.labels.size)
        stage = Stage(cluster, stratum, copies, freq, no_fraction, groups.earlier_fraction)
        if depth == 0 and probability is not None:
            stage = _with_probabilities(stage, table, probability, first_rows)
        elif depth < len(fpc_columns):
            fraction = _read_fraction(table, fpc_columns[depth], groups, stage.n_clusters)
            stage = replace(stage, fraction=fraction)
        _check_lonely(stage, depth, groups.names, lonely_psu)
        stages.append(stage)

        if id_column is not None and depth + 1 < len(id_columns):
            names = ids.levels[ids.codes[first_rows]]
            earlier_fraction = groups.earlier_fraction[stratum] * stage.cluster_fraction
            groups = _Strata(clusters, names, earlier_fraction)
    return stages


def one_value_a_row(table: Table, column: Column) -> Column:
    """Let one number, which is no column's name, stand for every row."""
    is_number = isinstance(column, numbers.Real) and column not in table.frame.columns
    return np.full(len(table), column) if is_number else column


def _crossed(outer: Labels, inner: Labels) -> Labels:
    return combine_codes([outer.codes, inner.codes], [outer.size, inner.size])


def _check_stage_count(subject: str, n_given: int, n_stages: int) -> None:
    if n_given > max(n_stages, 1):
        raise SurveyError(
            f"{subject} {n_given} stages, but psu names {n_stages}. Name the sampled unit of "
            "every stage in psu."
        )


def _with_probabilities(
    stage: Stage, table: Table, probability: np.ndarray, first_rows: np.ndarray
) -> Stage:
    """Give each cluster the probability of its rows, and each stratum their mean as a fraction."""
    cluster_probability = probability[first_rows]
    varies = ~np.isclose(probability, stage.by_row(cluster_probability), SAME_PROBABILITY, atol=0)
    remedy = "With clusters, give probs as a list with one column a stage, the PSUs' first."
    table.refuse(varies, "pps", "given a probability that is not its PSU's", remedy, probability)

    sums = np.bincount(stage.stratum, stage.copies * cluster_probability, len(stage.n_clusters))
    fraction = sums / np.maximum(stage.n_clusters, 1)
    return replace(stage, fraction=fraction, probability=cluster_probability)


def _warn_if_strata_split_psus(
    table: Table, strata: Columns, ids: Labels, psus: Labels, n_stages: int
) -> None:
    """Catch a list with the strata of each stage, which crossing would read as more PSUs."""
    columns = table.column_list(strata)
    if len(columns) < 2:
        return
    first_strata = table.labels(columns[0], "strata")
    n_unsplit = _crossed(first_strata, ids).size
    are_ids_unique = n_unsplit == ids.size and first_strata.observed().size > 1
    if psus.size > n_unsplit and (are_ids_unique or n_stages == len(columns)):
        warn(
            f"A list of strata is crossed, which splits the {n_unsplit:,} PSUs of "
            f"{shown(ids.name)} into {psus.size:,}. If the later columns stratify later stages, "
            "give them as later_strata=. If the ids start again in each crossed stratum, make them "
            "unique.",
            DataWarning,
        )


def _read_fraction(table: Table, fpc: Column, strata: _Strata, n_drawn: np.ndarray) -> np.ndarray:
    """Return each stratum's sampling fraction; ``fpc`` holds counts unless none is above 1."""
    fpc = one_value_a_row(table, fpc)
    name = table.column(fpc, "fpc").name
    values = table.finite(fpc, "fpc", _FILL_IN)
    remedy = "Give the population count, or the sampling fraction, of each stratum."
    table.refuse(values < 0, name, "negative", remedy, values)

    codes = strata.labels.codes
    stratum_fpc = values[strata.labels.first_rows()]
    uneven = np.unique(codes[np.abs(values - stratum_fpc[codes]) > ROUNDING * values])
    if uneven.size:
        raise SurveyError(
            f"fpc {shown(name)} varies within {listing(strata.names[uneven])}. {remedy}"
        )
    if stratum_fpc.max() <= 1:
        return stratum_fpc

    overdrawn = np.flatnonzero(stratum_fpc < n_drawn * (1 - ROUNDING))
    if overdrawn.size:
        first = overdrawn[0]
        raise SurveyError(
            f"fpc {shown(name)} is {stratum_fpc[first]:g} in {shown(strata.names[first])}, where "
            f"{n_drawn[first]:g} units were drawn. Give population counts throughout, or "
            "sampling fractions throughout."
        )
    return np.minimum(n_drawn / np.maximum(stratum_fpc, 1), 1)


def _check_lonely(stage: Stage, depth: int, names: pd.Index, lonely_psu: LonelyRule) -> None:
    """Raise if a stratum has one unit, and the rule gives no variance for it."""
    is_lonely = stage.is_lonely
    where = "one PSU in the strata" if depth == 0 else f"one stage-{depth + 1} unit in the clusters"
    are_all_lonely = is_lonely.sum() == np.count_nonzero(stage.n_clusters)
    to_subset = "To analyse part of a sample, build the design on all of it and call .subset()."
    if is_lonely.any() and depth == 0 and stage.n_clusters.sum() == 1:
        raise SurveyError(
            f"The sample is a single PSU, which gives no variance. Check psu=. {to_subset}"
        )
    if is_lonely.any() and lonely_psu == "raise":
        other_rules = " or 'certainty'" if are_all_lonely else ", 'average' or 'certainty'"
        raise SurveyError(
            f"There is only {where} {listing(names[is_lonely])}, so their variance cannot be "
            "estimated. Merge them with similar ones, or choose lonely_psu='adjust' "
            f"(conservative){other_rules}. {to_subset}"
        )
    if lonely_psu == "average" and are_all_lonely:
        raise SurveyError(
            f"There is only {where} {listing(names[is_lonely])}, and no others to average. "
            "Merge strata, or choose lonely_psu='adjust'."
        )
