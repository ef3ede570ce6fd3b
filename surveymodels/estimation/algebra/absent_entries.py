"""Finding the results that need an entry which the estimates do not have."""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import (
    Labels,
    combine_codes,
    locate,
)
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.typing import Label


def leaves_out(entries: EstimateIndex, labels: pd.Index) -> np.ndarray:
    """Mark the absent entries that were not selected or asked for, and so are not zero."""
    is_left_out = np.zeros(len(labels), dtype=bool)
    if entries.omitted is not None:
        is_left_out |= locate(labels, entries.omitted.unique()) >= 0
    for level in entries.levels:
        if entries.role(level) is not None:
            is_left_out |= locate(labels.get_level_values(level), entries.index.unique(level)) < 0
    return is_left_out


def lacking(
    entries: EstimateIndex, groups: Labels, level: int, labels: Iterable[Label]
) -> tuple[np.ndarray, np.ndarray]:
    """Mark the groups with no entry for one of these labels: no sample, and not selected."""
    wanted = dict.fromkeys(labels, 1.0)
    is_lacking = np.bincount(groups.codes, entries.by_label(level, wanted)) < len(wanted)
    is_left_out = np.zeros(groups.size, dtype=bool)
    if entries.omitted is not None and is_lacking.any():
        is_wanted = locate(entries.omitted.get_level_values(level), pd.Index(list(wanted))) >= 0
        short_groups = entries.omitted[is_wanted].droplevel(level).unique()
        is_left_out = is_lacking & (locate(groups.levels, short_groups) >= 0)
    return is_lacking & ~is_left_out, is_left_out


def incomplete(
    entries: EstimateIndex, groups: Labels, dropped: list[int], needed: Mapping[Label, pd.Index]
) -> np.ndarray:
    """Mark the groups in which a level that is added over lacks a label that others have."""
    found = np.zeros(groups.size, dtype=bool)
    for level in set(dropped) & set(entries.domain_levels):
        own = entries.groups([level])
        others = entries.groups([at for at in entries.domain_levels if at != level])
        pairs = combine_codes([others.codes, own.codes], [others.size, own.size]).first_rows()
        labels = needed.get(entries.index.names[level])
        is_nested = len(pairs) == max(own.size, others.size) > min(own.size, others.size) > 1
        if labels is None and not is_nested:
            labels = own.levels
        if labels is not None and not (is_nested and len(labels) <= own.size):
            counts = locate(own.levels, labels)[own.codes[pairs]] >= 0
            short = np.bincount(others.codes[pairs], counts) < len(labels)
            found[groups.codes[short[others.codes]]] = True
    return found
