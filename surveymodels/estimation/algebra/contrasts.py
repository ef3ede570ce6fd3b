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
from surveymodels.estimation.algebra.absent_entries import lacking
from surveymodels.estimation.records.estimate_index import EstimateIndex, product_index, summing
from surveymodels.linalg.matrices import Matrix
from surveymodels.typing import Label


class Contrasts(NamedTuple):
    matrix: Matrix
    entries: EstimateIndex
    weights: tuple[Constants, ...]  # by label, for the definition
    is_lacking: np.ndarray  # one of its labels has no entry, for want of a sample
    is_left_out: np.ndarray  # or because that entry was not selected


def read_contrasts(
    entries: EstimateIndex, weights: Mapping[Label, float] | pd.Series | pd.DataFrame | ArrayLike
) -> Contrasts:
    """Read weights by label, by position, or as a frame with a row for each contrast."""
    if isinstance(weights, pd.DataFrame):
        return _by_row(entries, weights)
    if not isinstance(weights, pd.Series | Mapping):
        return _by_position(entries, np.asarray(weights, dtype=float))
    weights = dict(weights.items())
    if any(isinstance(label, tuple) for label in weights):
        each = np.zeros(len(entries.index))
        for label, weight in weights.items():
            each[position_of(label, entries.index, "The entry")] = weight
        return _by_position(entries, each)
    level = entries.level_of(list(weights))
    groups, results = entries.without([level], "contrast")
    matrix = summing(groups, entries.by_label(level, weights))
    needed = [label for label, weight in weights.items() if weight]
    gaps = lacking(entries, groups, level, needed)
    return Contrasts(matrix, results, (entries.constants(pd.Series(weights)),), *gaps)


def _by_position(entries: EstimateIndex, weights: np.ndarray) -> Contrasts:
    matrix = np.atleast_2d(weights)
    if matrix.shape[1] != len(entries.index):
        raise SurveyError(
            f"There are {matrix.shape[1]} weights for {len(entries.index)} estimates. "
            "Give one each, or a dict by label."
        )
    results = EstimateIndex(pd.Index(["contrast"] if weights.ndim == 1 else range(len(matrix))))
    labels = entries.described(entries.index.tolist())
    constants = tuple(
        Constants(tuple(labels[at] for at in np.flatnonzero(row)), tuple(row[row != 0]))
        for row in matrix
    )
    none = np.zeros(len(matrix), dtype=bool)
    return Contrasts(sparse.csr_array(matrix), _listed(results), constants, none, none)


def _by_row(entries: EstimateIndex, weights: pd.DataFrame) -> Contrasts:
    rows = [read_contrasts(entries, row.dropna()) for _, row in weights.iterrows()]
    matrix = sparse.csr_array(sparse.vstack([row.matrix for row in rows]))
    results = EstimateIndex(weights.index)
    if matrix.shape[0] > len(weights):
        inner = rows[0].entries
        omitted = None if inner.omitted is None else product_index(weights.index, inner.omitted)
        results = replace(inner, index=product_index(weights.index, inner.index), omitted=omitted)
    return Contrasts(
        matrix,
        replace(results, roles={**results.roles, **dict.fromkeys(weights.index.names, "listed")}),
        tuple(constants for row in rows for constants in row.weights),
        np.concatenate([row.is_lacking for row in rows]),
        np.concatenate([row.is_left_out for row in rows]),
    )


def _listed(results: EstimateIndex) -> EstimateIndex:
    return results if results.is_single else replace(results, roles={None: "listed"})
