"""Finding the results that need an entry which the estimates do not have.

An entry is absent because its domain has no sample, or because it was not selected or asked for.
Only a total with no sample counts as zero.
See "Standardization and absent cells", docs/estimates.md.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import (
    Labels,
    combine_codes,
    locate,
)
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.typing import Label


class Gaps(NamedTuple):
    """Masks of the results that need an absent entry, by the reason for its absence."""

    no_sample: np.ndarray
    not_selected: np.ndarray


def were_not_selected(entries: EstimateIndex, labels: pd.Index) -> np.ndarray:
    """Mark those of some absent labels that were deselected, or were never asked for."""
    not_selected = np.zeros(len(labels), dtype=bool)
    if entries.omitted is not None:
        not_selected |= locate(labels, entries.omitted.unique()) >= 0
    for level in entries.levels:
        if entries.role(level) is not None:
            not_selected |= locate(labels.get_level_values(level), entries.index.unique(level)) < 0
    return not_selected


def gaps_in_groups(
    entries: EstimateIndex, groups: Labels, level: int, labels: Iterable[Label]
) -> Gaps:
    """Mark the groups that have no entry for one of these labels of a level."""
    needed = dict.fromkeys(labels, 1.0)
    n_present = np.bincount(groups.codes, entries.by_label(level, needed))
    has_gap = n_present < len(needed)

    not_selected = np.zeros(groups.size, dtype=bool)
    omitted = entries.omitted
    if omitted is not None and has_gap.any():
        is_needed = locate(omitted.get_level_values(level), pd.Index(list(needed))) >= 0
        groups_with_omission = omitted[is_needed].droplevel(level).unique()
        not_selected = has_gap & (locate(groups.levels, groups_with_omission) >= 0)
    return Gaps(has_gap & ~not_selected, not_selected)


def incomplete_sums(
    entries: EstimateIndex, groups: Labels, levels: list[int], needed: Mapping[Label, pd.Index]
) -> np.ndarray:
    """Mark the groups whose sum over these levels lacks a domain.

    ``needed`` has, by a level's name, the labels that each sum needs; by default, it needs all.
    """
    is_incomplete = np.zeros(groups.size, dtype=bool)
    for level in set(levels) & set(entries.domain_levels):
        lacks_label = _lacks_label(entries, level, needed.get(entries.index.names[level]))
        is_incomplete[groups.codes[lacks_label]] = True
    return is_incomplete


def _lacks_label(entries: EstimateIndex, level: int, needed: pd.Index | None) -> np.ndarray:
    """Mark the entries whose labels in the other domain levels never meet a needed one in this."""
    labels = entries.groups([level])
    others = entries.groups([other for other in entries.domain_levels if other != level])
    sizes = [others.size, labels.size]
    domains = combine_codes([others.codes, labels.codes], sizes).first_rows()  # an entry of each

    # With nested levels, such as counties in regions, most combinations do not exist.
    is_nested = len(domains) == max(sizes) > min(sizes) > 1
    if needed is None:
        needed = labels.levels
    if is_nested and len(needed) <= labels.size:
        return np.zeros(len(entries.index), dtype=bool)

    is_needed = locate(labels.levels, needed)[labels.codes[domains]] >= 0
    n_present = np.bincount(others.codes[domains], is_needed)
    return (n_present < len(needed))[others.codes]
