"""Joining the estimates of several variables into one set."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import (
    unused,
)
from surveymodels.estimation.algebra.other_samples import on_one_engine
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.record import Record


def side_by_side(records: Sequence[Record], names: pd.Index) -> Record:
    """Join estimates with the same domains, under a level that names each, ahead of any classes."""
    entries, order = _joined_index([record.entries for record in records], names)
    end_to_end = EstimateIndex(pd.RangeIndex(len(order)))
    return Record.concatenated(on_one_engine(records), end_to_end).selected(order, entries)


def _joined_index(
    parts: Sequence[EstimateIndex], names: pd.Index
) -> tuple[EstimateIndex, np.ndarray]:
    """Index several variables by domain, variable and class; also return the entries' order."""
    has_classes = any(part.classes for part in parts)
    first = parts[0]
    domains = [name for name in first.index.names[: len(first.domain_levels)] if name is not None]
    class_names = {part.index.names[-1] for part in parts}
    class_name = class_names.pop() if len(class_names) == 1 else unused("level", domains)
    variable = unused("variable", [*domains, class_name])
    frames = []
    for name, part in zip(names, parts, strict=True):
        frame = part.index.to_frame(index=False)
        labels = frame.iloc[:, -1].astype(object) if part.classes else ""
        frame = frame[domains].assign(**{variable: name})
        if has_classes:
            frame[class_name] = labels
        frames.append(frame)
    frame = pd.concat(frames, ignore_index=True)
    codes, levels = zip(*(pd.factorize(frame[name]) for name in frame), strict=True)
    order = np.lexsort([np.arange(len(frame)), *codes[: len(domains)][::-1]])
    index = pd.MultiIndex(levels, [part[order] for part in codes], names=list(frame))
    flat = index if index.nlevels > 1 else index.get_level_values(0)
    return EstimateIndex(flat, 1 + has_classes, {variable: "variable"}), order
