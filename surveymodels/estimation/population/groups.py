"""Grouping the rows of a population, and matching the groups of parts that are read apart."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, factorize, label_key
from surveymodels.data.columns.table import Table
from surveymodels.estimation.population.streaming import POPULATION
from surveymodels.typing import Label

_FILL_IN = "Fill it in: leaving those rows out would make every total too small."


def population_groups(table: Table, columns: Sequence[Label]) -> Labels:
    """Return the rows' groups by some columns, in which no value may be missing."""
    return table.complete_groups(list(columns), "domain", _FILL_IN)


def group_keys(table: Table, columns: Sequence[Label], groups: Labels) -> pd.DataFrame:
    """Return the values of ``columns`` in each group, in their own dtypes."""
    rows = groups.first_rows()
    keys = {name: table.column(name).array[rows] for name in columns}
    return pd.DataFrame(keys, index=range(len(rows)))


def merged_keys(first: pd.DataFrame, second: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the union of two sets of keys, and where each old key lies in it."""
    keys = {name: _stacked(first[name], second[name]) for name in first.columns}
    table = Table(pd.DataFrame(keys, index=range(len(first) + len(second))), POPULATION)
    groups = population_groups(table, list(first.columns))
    return group_keys(table, list(first.columns), groups), groups.codes


def _stacked(first: pd.Series, second: pd.Series) -> pd.Series:
    """Join two columns of keys. If their types differ, each is first read as labels.

    A plain concatenation would tell 18.3 in single precision from 18.3 in double.
    """
    if first.dtype == second.dtype:
        return pd.concat([first, second], ignore_index=True)
    labels = [*factorize(first).to_values(), *factorize(second).to_values()]
    kinds = set(map(type, labels))
    if bool in kinds and len(kinds) > 1:
        labels = [int(label) if isinstance(label, bool) else label for label in labels]
    return pd.Series(labels if len(kinds) == 1 else list(map(label_key, labels)))
