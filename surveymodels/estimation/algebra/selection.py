"""Choosing entries by label, as ``estimates[key]`` does."""

from __future__ import annotations

import warnings
from collections.abc import Sequence

import numpy as np
import pandas as pd
from pandas.api import types

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import shown
from surveymodels.estimation.records.estimate_index import EstimateIndex, label_parts, union_of
from surveymodels.typing import Label


def described_key(entries: EstimateIndex, key: object, positions: np.ndarray) -> frozenset[object]:
    """Describe a selection by the labels that it names; a mask or a slice, by its entries."""
    labels = key if isinstance(key, list) else [key]
    parts = [part for label in labels for part in label_parts(label)]
    is_mask = isinstance(key, list) and all(map(types.is_bool, parts))
    if is_mask or not all(map(types.is_scalar, parts)):
        labels = entries.index[positions].tolist()
    return frozenset(entries.described(labels))


def select(entries: EstimateIndex, key: object) -> tuple[np.ndarray, EstimateIndex]:
    """Return the positions and the entries that ``Series.loc[key]`` would."""
    positions = pd.Series(np.arange(len(entries.index)), entries.index)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.PerformanceWarning)
        try:
            found = positions.loc[key]
        except (KeyError, TypeError, IndexError, pd.errors.IndexingError):
            labels = key if isinstance(key, list) else [key]
            level = entries.level_of(labels)
            chosen = entries.by_label(level, dict.fromkeys(labels, 1.0)) > 0
            found = positions[chosen]
            is_dropped = not isinstance(key, list) and entries.index.nlevels > 1
            found = found.droplevel(level) if is_dropped else found
    if not isinstance(found, pd.Series):
        name = ", ".join(map(str, key)) if isinstance(key, tuple) else key
        return np.array([found]), EstimateIndex(pd.Index([name]))
    if found.empty:
        raise SurveyError(f"No entry is selected by {shown(key)}.")
    index = found.index.remove_unused_levels() if found.index.nlevels > 1 else found.index
    classes = sum(entries.index.names[at] in index.names for at in entries.class_levels)
    chosen_positions = found.to_numpy()
    omitted = _omitted_beside(entries, chosen_positions, index.names)
    return chosen_positions, EstimateIndex(index, classes, entries.roles, omitted)


def _omitted_beside(
    entries: EstimateIndex, positions: np.ndarray, kept: Sequence[Label]
) -> pd.Index | None:
    """Return the entries that a selection leaves out, within the labels that it holds fixed."""
    omitted = union_of(entries.index.delete(positions), entries.omitted, entries.index.names)
    fixed = [level for level in entries.levels if entries.index.names[level] not in kept]
    if omitted is None or len(entries.levels) - len(fixed) != len(kept):
        return None
    for level in fixed:
        omitted = omitted[omitted.get_level_values(level) == entries.values(level)[positions[0]]]
    return omitted.droplevel(fixed) if len(omitted) else None


def dropped_labels(entries: EstimateIndex, position: int, selected: EstimateIndex) -> list[Label]:
    """Return the labels that a selection holds fixed and no longer shows."""
    kept = selected.index.names
    gone = (
        [] if kept == [None] else [i for i in entries.levels if entries.index.names[i] not in kept]
    )
    return [entries.values(level)[position] for level in gone]
