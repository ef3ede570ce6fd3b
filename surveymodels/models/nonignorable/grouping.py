"""A covariate's levels, or groups of about equal weight if it has many values."""

from __future__ import annotations

import itertools

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.data.columns.table import Table
from surveymodels.display.page import number
from surveymodels.typing import Label

MOST_LEVELS = 10  # a numeric column with more distinct values counts as continuous
_ROUNDING = 1e-10  # a cumulative share this little below a quantile has reached it


def quantile_cuts(values: np.ndarray, weights: np.ndarray, n_groups: int) -> np.ndarray:
    """Return distinct values below the largest that cut the weight into about equal parts."""
    order = np.argsort(values)
    cumulative_shares = np.cumsum(weights[order]) / weights.sum()
    quantiles = np.arange(1, n_groups) / n_groups
    cuts = values[order[np.searchsorted(cumulative_shares, quantiles - _ROUNDING)]]
    second_largest = values[values < values.max()].max()
    return np.unique(np.minimum(cuts, second_largest))


def is_continuous(table: Table, name: Label) -> bool:
    return table.kind(name) == "number" and table.column(name).nunique() > MOST_LEVELS


def grouped(table: Table, name: Label, weights: np.ndarray, n_groups: int) -> Labels:
    """Code a column, cutting it into at most ``n_groups`` groups if it is continuous."""
    if not is_continuous(table, name):
        return table.labels(name).observed()
    values = table.numbers(name)
    is_known = ~np.isnan(values)
    cuts = quantile_cuts(values[is_known], np.abs(weights[is_known]), n_groups)
    ends = [number(end) for end in (values[is_known].min(), *cuts, values[is_known].max())]
    levels = pd.Index([f"{low} to {high}" for low, high in itertools.pairwise(ends)], name=name)
    return Labels(np.where(is_known, np.searchsorted(cuts, values), -1), levels)
