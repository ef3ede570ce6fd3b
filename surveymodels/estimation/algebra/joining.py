"""Joining the estimates of several variables into one set."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import (
    distinct_heading,
)
from surveymodels.estimation.algebra.other_samples import on_one_sample
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.record import Record


def formulas_are_separate(records: Sequence[Record], names: pd.Index) -> Record:
    """Join estimates with the same domains, under a level that names each, ahead of any classes."""
    entries, order = _joined_index([record.entries for record in records], names)
    end_to_end = EstimateIndex(pd.RangeIndex(len(order)))
    return Record.concatenated(on_one_sample(records), end_to_end).selected(order, entries)


def _joined_index(
    parts: Sequence[EstimateIndex], names: pd.Index
) -> tuple[EstimateIndex, np.ndarray]:
    """Return an index by domain, variable and class, and the order of the entries in it.

    That order counts through the parts end to end. A numeric variable among categorical ones gets
    the class "".
    """
    has_classes = any(part.classes for part in parts)
    first = parts[0]
    domains = [name for name in first.index.names[: len(first.domain_levels)] if name is not None]
    class_names = {part.index.names[-1] for part in parts}
    class_name = class_names.pop() if len(class_names) == 1 else distinct_heading("level", domains)
    variable = distinct_heading("variable", [*domains, class_name])

    frames = []
    for name, part in zip(names, parts, strict=True):
        labels = part.index.to_frame(index=False)
        frame = labels[domains].assign(**{variable: name})
        if has_classes:
            frame[class_name] = labels.iloc[:, -1].astype(np.dtype(object)) if part.classes else ""
        frames.append(frame)
    frame = pd.concat(frames, ignore_index=True)

    factorized = [pd.factorize(frame[name]) for name in frame]
    domain_codes = [codes for codes, _ in factorized[: len(domains)]]
    order = np.lexsort([np.arange(len(frame)), *reversed(domain_codes)])  # the last key leads
    index = pd.MultiIndex(
        levels=[levels for _, levels in factorized],
        codes=[codes[order] for codes, _ in factorized],
        names=list(frame),
    )
    if index.nlevels == 1:
        index = index.get_level_values(0)
    class_levels = 2 if has_classes else 1  # the variable counts as one
    return EstimateIndex(index, class_levels, {variable: "variable"}), order
