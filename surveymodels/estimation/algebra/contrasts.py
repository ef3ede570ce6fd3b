"""Reading the weights of linear combinations of estimates."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from surveymodels.data.columns.labels import position_of
from surveymodels.data.definitions import Constants
from surveymodels.errors import SurveyError
from surveymodels.estimation.algebra.absent_entries import Gaps, gaps_in_groups
from surveymodels.estimation.records.estimate_index import EstimateIndex, product_index, summing
from surveymodels.linalg.matrices import Matrix
from surveymodels.typing import Label


class Contrasts(NamedTuple):
    """Linear combinations of some estimates."""

    matrix: Matrix  # contrasts by estimates
    entries: EstimateIndex  # of the contrasts
    weights: tuple[Constants, ...]  # by label, for the definition
    gaps: Gaps


def read_contrasts(
    entries: EstimateIndex, weights: Mapping[Label, float] | pd.Series | pd.DataFrame | ArrayLike
) -> Contrasts:
    """Read weights by label, by position, or as a frame with a row for each contrast."""
    if isinstance(weights, pd.DataFrame):
        return _by_row(entries, weights)
    if not isinstance(weights, pd.Series | Mapping):
        return _by_position(entries, np.asarray(weights, dtype=float))
    by_label = dict(weights.items())
    if any(isinstance(label, tuple) for label in by_label):
        return _by_entry(entries, by_label)
    return _by_level(entries, by_label)


def _by_entry(entries: EstimateIndex, weights: Mapping[Label, float]) -> Contrasts:
    """Return one contrast, from weights for whole entries of the index."""
    by_position = np.zeros(len(entries.index))
    for label, weight in weights.items():
        by_position[position_of(label, entries.index, "The entry")] = weight
    return _by_position(entries, by_position)


def _by_level(entries: EstimateIndex, weights: Mapping[Label, float]) -> Contrasts:
    """Return a contrast of one level's labels within each combination of the other levels."""
    level = entries.level_of(list(weights))
    groups, results = entries.without([level], "contrast")
    matrix = summing(groups, entries.by_label(level, weights))
    needed = [label for label, weight in weights.items() if weight]
    gaps = gaps_in_groups(entries, groups, level, needed)
    return Contrasts(matrix, results, (entries.constants(pd.Series(weights)),), gaps)


def _by_position(entries: EstimateIndex, weights: np.ndarray) -> Contrasts:
    """Return one contrast for a vector of weights, or one for each row of a matrix."""
    matrix = np.atleast_2d(weights)
    if matrix.shape[1] != len(entries.index):
        raise SurveyError(
            f"There are {matrix.shape[1]} weights for {len(entries.index)} estimates. "
            "Give one each, or a dict by label."
        )

    results = EstimateIndex(pd.Index(["contrast"] if weights.ndim == 1 else range(len(matrix))))
    labels = entries.described(entries.index.tolist())
    constants = tuple(
        Constants(tuple(labels[position] for position in np.flatnonzero(row)), tuple(row[row != 0]))
        for row in matrix
    )
    nowhere = np.zeros(len(matrix), dtype=bool)
    gaps = Gaps(no_sample=nowhere, not_selected=nowhere)
    return Contrasts(sparse.csr_array(matrix), results.as_listed(), constants, gaps)


def _by_row(entries: EstimateIndex, weights: pd.DataFrame) -> Contrasts:
    """Return the contrasts of each row of a frame, under that row's label."""
    rows = [read_contrasts(entries, row.dropna()) for _, row in weights.iterrows()]
    matrix = sparse.csr_array(sparse.vstack([row.matrix for row in rows]))

    results = EstimateIndex(weights.index)
    if matrix.shape[0] > len(weights):  # a row gives a contrast within each of several groups
        inner = rows[0].entries
        omitted = None if inner.omitted is None else product_index(weights.index, inner.omitted)
        results = replace(inner, index=product_index(weights.index, inner.index), omitted=omitted)
    for name in weights.index.names:
        results = results.with_role(name, "listed")

    all_constants = tuple(constants for row in rows for constants in row.weights)
    gaps = Gaps(
        no_sample=np.concatenate([row.gaps.no_sample for row in rows]),
        not_selected=np.concatenate([row.gaps.not_selected for row in rows]),
    )
    return Contrasts(matrix, results, all_constants, gaps)
