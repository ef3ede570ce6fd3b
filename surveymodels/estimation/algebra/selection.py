"""Choosing entries by label, as ``estimates[key]`` does."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import shown
from surveymodels.estimation.records.estimate_index import EstimateIndex, label_parts, union_of
from surveymodels.typing import Label


def described_key(entries: EstimateIndex, key: object, positions: np.ndarray) -> frozenset[object]:
    """Return a selection as a definition holds it: the labels that its key names.

    A mask or a slice names none, and is described by the entries at ``positions``.
    """
    labels = key if isinstance(key, list) else [key]
    parts = [part for label in labels for part in label_parts(label)]
    is_mask = isinstance(key, list) and all(map(types.is_bool, parts))
    if is_mask or not all(map(types.is_scalar, parts)):
        labels = entries.index[positions].tolist()
    return frozenset(entries.described(labels))


def select(entries: EstimateIndex, key: object) -> tuple[np.ndarray, EstimateIndex]:
    """Return the positions that a key selects, and their index.

    The key is one that ``Series.loc`` takes, or labels of any one level.
    """
    all_positions = pd.Series(np.arange(len(entries.index)), entries.index)
    try:
        chosen = _located(all_positions, key)
    except (KeyError, TypeError, IndexError, pd.errors.IndexingError):
        chosen = _select_in_any_level(entries, all_positions, key)

    if not isinstance(chosen, pd.Series):
        name = ", ".join(map(str, key)) if isinstance(key, tuple) else key
        return np.array([chosen]), EstimateIndex(pd.Index([name]))
    if chosen.empty:
        raise SurveyError(f"No entry is selected by {shown(key)}.")

    positions = chosen.to_numpy()
    index = chosen.index.remove_unused_levels() if chosen.index.nlevels > 1 else chosen.index
    classes = sum(entries.index.names[level] in index.names for level in entries.class_levels)
    omitted = _omitted_beside(entries, positions, index.names)
    return positions, EstimateIndex(index, classes, entries.roles, omitted)


def _located(positions: pd.Series, key: object) -> pd.Series | int:
    """Return ``positions.loc[key]``, without pandas' warning that an unsorted index is slow."""
    is_tuple_of_labels = isinstance(key, tuple) and all(map(types.is_scalar, key))
    if positions.index.nlevels == 1 or not is_tuple_of_labels:
        return positions.loc[key]
    chosen = positions.iloc[np.lexsort(positions.index.codes[::-1])].loc[key]
    return chosen.sort_values() if isinstance(chosen, pd.Series) else chosen


def _select_in_any_level(entries: EstimateIndex, positions: pd.Series, key: object) -> pd.Series:
    """Return the positions with a label, whose level is then dropped, or with any of a list."""
    labels = key if isinstance(key, list) else [key]
    level = entries.level_of(labels, "In .loc[], give a label or a colon for each level in turn.")
    is_chosen = entries.by_label(level, dict.fromkeys(labels, 1.0)) > 0
    if isinstance(key, list) or entries.index.nlevels == 1:
        return positions[is_chosen]
    return positions[is_chosen].droplevel(level)


def _omitted_beside(
    entries: EstimateIndex, positions: np.ndarray, kept_names: Sequence[Label]
) -> pd.Index | None:
    """Return the entries that a selection leaves out, within the labels that it holds fixed."""
    omitted = union_of(entries.index.delete(positions), entries.omitted, entries.index.names)
    fixed_levels = _levels_not_in(entries, kept_names)
    if omitted is None or len(entries.levels) - len(fixed_levels) != len(kept_names):
        return None
    for level in fixed_levels:
        fixed_label = entries.values(level)[positions[0]]
        omitted = omitted[omitted.get_level_values(level) == fixed_label]
    return omitted.droplevel(fixed_levels) if len(omitted) else None


def dropped_labels(entries: EstimateIndex, position: int, selected: EstimateIndex) -> list[Label]:
    """Return the labels that a selection holds fixed and no longer shows."""
    kept_names = selected.index.names
    if kept_names == [None]:  # a single entry, which is named for its labels
        return []
    return [entries.values(level)[position] for level in _levels_not_in(entries, kept_names)]


def _levels_not_in(entries: EstimateIndex, names: Sequence[Label]) -> list[int]:
    return [level for level in entries.levels if entries.index.names[level] not in names]
