"""A covariate's levels, or groups of about equal weight if it has many values."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.data.columns.table import Table
from surveymodels.display.page import number
from surveymodels.typing import Label

MOST_LEVELS = 10


def quantile_cuts(values: np.ndarray, weights: np.ndarray, count: int) -> np.ndarray:
    """Return distinct values below the largest that cut the weight into about equal parts."""
    order = np.argsort(values)
    shares = np.cumsum(weights[order]) / weights.sum()
    cuts = values[order[np.searchsorted(shares, np.arange(1, count) / count - 1e-10)]]
    return np.unique(np.minimum(cuts, values[values < values.max()].max()))


def is_continuous(table: Table, name: Label) -> bool:
    return table.kind(name) == "number" and table.column(name).nunique() > MOST_LEVELS


def grouped(table: Table, name: Label, weights: np.ndarray, count: int) -> Labels:
    """Code a column, cutting it into at most ``count`` groups if it is continuous."""
    if not is_continuous(table, name):
        return table.labels(name).observed()
    values = table.numbers(name)
    known = ~np.isnan(values)
    cuts = quantile_cuts(values[known], np.abs(weights[known]), count)
    ends = [number(end) for end in (values[known].min(), *cuts, values[known].max())]
    levels = pd.Index([f"{low} to {high}" for low, high in itertools.pairwise(ends)], name=name)
    return Labels(np.where(known, np.searchsorted(cuts, values), -1), levels)
