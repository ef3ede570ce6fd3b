"""Reading the columns that declare a design's stages, and checking them against each other."""

from __future__ import annotations

import numbers
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, combine_codes
from surveymodels.data.columns.table import Table
from surveymodels.design.samples.stages import Stage
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing, shown
from surveymodels.typing import Column, Columns

_FILL_IN = "Every row needs one: fill it in, or drop the rows that are not part of the sample."


def read_stages(
    table: Table,
    strata: Sequence[Columns],
    psu: Columns,
    fpc: Columns,
    freq: np.ndarray,
    rule: str,
    probability: np.ndarray | None = None,
) -> list[Stage]:
    """Read the design's columns, and check them against each other.

    ``strata`` are those of each stage. ``probability`` is each row's at a first stage with unequal
    probabilities, and takes the place of that stage's fpc.
    """
    ids = table.several(psu)
    corrections = table.several(fpc)
    for name, given in (("fpc has", corrections), ("strata and later_strata have", strata)):
        if len(given) > max(len(ids), 1):
            raise SurveyError(
                f"{name} {len(given)} stages, but psu names {len(ids)}. Name the sampled unit of "
                "every stage in psu."
            )
    parent = table.complete_groups(strata[0], "strata", _FILL_IN)
    names = parent.levels
    reach = np.ones(parent.size)
    stages = []
    for depth, column in enumerate(ids or [None]):
        inner = None
        if depth == 0 and probability is not None:  # certain units are no part of the draw
            is_certain = probability >= 1 - 1e-9
            inner = (
                Labels(1 * is_certain, pd.Index(["drawn", "certain"])) if is_certain.any() else None
            )
        elif 0 < depth < len(strata) and strata[depth] is not None:
            inner = table.complete_groups(strata[depth], "later_strata", _FILL_IN)
        if inner is not None:
            outer = parent.codes
            parent = combine_codes([parent.codes, inner.codes], [parent.size, inner.size])
            first = parent.first_rows()
            pairs = zip(names[outer[first]], inner.levels[inner.codes[first]], strict=True)
            names = pd.Index(list(pairs), tupleize_cols=False)
            reach = reach[outer[first]]
        if column is None:
            cluster = None
            stratum = parent.codes
            copies = freq
            first = np.arange(len(table))
        else:
            own = table.complete_groups([column], "psu", _FILL_IN)
            nested = combine_codes([parent.codes, own.codes], [parent.size, own.size])
            first = nested.first_rows()
            if depth == 0:
                _warn_if_strata_split_psus(table, strata[0], own, nested, len(ids))
            cluster = nested.codes
            stratum = parent.codes[first]
            copies = (np.bincount(cluster, freq) > 0).astype(float)
        stage = Stage(cluster, stratum, copies, freq, np.zeros(parent.size), reach)
        if depth == 0 and probability is not None:
            stage = _with_probabilities(stage, table, np.where(is_certain, 1, probability), first)
        elif depth < len(corrections):
            stage = replace(
                stage, fraction=_read_fraction(table, corrections[depth], parent, stage.size, names)
            )
        stages.append(stage)
        _check_lonely(stage, depth, names, rule)
        if column is not None and depth + 1 < len(ids):
            parent = nested
            names = own.levels[own.codes[first]]
            reach = reach[stratum] * stage.own_fraction
    return stages


def _with_probabilities(
    stage: Stage, table: Table, probability: np.ndarray, first: np.ndarray
) -> Stage:
    own = probability[first]
    remedy = "With clusters, give probs as a list with one column a stage, the PSUs' first."
    varies = ~np.isclose(probability, stage.by_row(own), 1e-6, 0)
    table.refuse(varies, "pps", "given a probability that is not its PSU's", remedy, probability)
    fraction = np.bincount(stage.stratum, stage.copies * own, len(stage.size)) / np.maximum(
        stage.size, 1
    )
    return replace(stage, fraction=fraction, probability=own)


def one_value_a_row(table: Table, column: Column) -> Column:
    """Let one number, which is no column's name, stand for every row."""
    is_number = isinstance(column, numbers.Real) and column not in table.frame.columns
    return np.full(len(table), column) if is_number else column


def _warn_if_strata_split_psus(
    table: Table, strata: Columns, ids: Labels, psus: Labels, stages: int
) -> None:
    """Catch a list with the strata of each stage, which crossing would read as more PSUs."""
    columns = table.several(strata)
    if len(columns) < 2:
        return
    outer = table.labels(columns[0], "strata")
    whole = combine_codes([outer.codes, ids.codes], [outer.size, ids.size]).size
    never_reused = whole == ids.size and outer.observed().size > 1
    if psus.size > whole and (never_reused or stages == len(columns)):
        warn(
            f"A list of strata is crossed, which splits the {whole:,} PSUs of {shown(ids.name)} "
            f"into {psus.size:,}. If the later columns stratify later stages, give them as "
            "later_strata=. If the ids start again in each crossed stratum, make them unique.",
            DataWarning,
        )


def _read_fraction(
    table: Table, column: Column, parent: Labels, size: np.ndarray, names: pd.Index
) -> np.ndarray:
    column = one_value_a_row(table, column)
    name = table.column(column, "fpc").name
    values = table.finite(column, "fpc", _FILL_IN)
    remedy = "Give the population count, or the sampling fraction, of each stratum."
    table.refuse(values < 0, name, "negative", remedy, values)
    given = values[parent.first_rows()]
    uneven = np.unique(parent.codes[np.abs(values - given[parent.codes]) > 1e-9 * values])
    if uneven.size:
        raise SurveyError(f"fpc {shown(name)} varies within {listing(names[uneven])}. {remedy}")
    if given.max() <= 1:
        return given
    short = np.flatnonzero(given < size * (1 - 1e-9))
    if short.size:
        raise SurveyError(
            f"fpc {shown(name)} is {given[short[0]]:g} in {shown(names[short[0]])}, where "
            f"{size[short[0]]:g} units were drawn. Give population counts throughout, or "
            "sampling fractions throughout."
        )
    return np.minimum(size / np.maximum(given, 1), 1)


def _check_lonely(stage: Stage, depth: int, names: pd.Index, rule: str) -> None:
    lonely = stage.lonely
    where = "one PSU in the strata" if depth == 0 else f"one stage-{depth + 1} unit in the clusters"
    if lonely.any() and rule == "raise":
        raise SurveyError(
            f"There is only {where} {listing(names[lonely])}, so their variance cannot be "
            "estimated. Merge them with similar ones, or choose lonely_psu='adjust' "
            "(conservative), 'average' or 'certainty'. To analyse part of a sample, build the "
            "design on all of it and call .subset()."
        )
    if lonely.any() and depth == 0 and stage.size.sum() == 1:
        raise SurveyError("The sample is a single PSU, which gives no variance. Check psu=.")
    if rule == "average" and lonely.sum() == np.count_nonzero(stage.size):
        raise SurveyError(
            f"There is only {where} {listing(names[lonely])}, and no others to average. "
            "Merge strata, or choose lonely_psu='adjust'."
        )
