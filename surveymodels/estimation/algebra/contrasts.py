"""Reading the weights of linear combinations of estimates."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from surveymodels.data.columns.labels import label_key, position_of
from surveymodels.data.definitions import Constants
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.estimation.algebra.absent_entries import Gaps, gaps_in_groups
from surveymodels.estimation.algebra.contrast_text import read_texts, texts_by_name
from surveymodels.estimation.records.estimate_index import EstimateIndex, product_index, summing
from surveymodels.linalg.matrices import Matrix
from surveymodels.persistence.later_refusals import refuse_unless_loading
from surveymodels.typing import Label

ContrastWeights: TypeAlias = (
    str | Sequence[str] | Mapping[Label, float | str] | pd.Series | pd.DataFrame | ArrayLike
)


class Contrasts(NamedTuple):
    """Linear combinations of some estimates."""

    matrix: Matrix  # contrasts by estimates
    entries: EstimateIndex  # of the contrasts
    weights: tuple[Constants, ...]  # by label, for the definition
    gaps: Gaps
    constants: np.ndarray | None = None  # to take from each, as text such as "a - b = 1" asks


def read_contrasts(entries: EstimateIndex, weights: ContrastWeights) -> Contrasts:
    """Read text, or weights by label, by position, or as a frame with a row for each contrast."""
    if isinstance(weights, pd.DataFrame):
        rows = [read_contrasts(entries, row.dropna()) for _, row in weights.iterrows()]
        return _stacked(rows, weights.index)
    texts = texts_by_name(weights)
    if texts is not None:
        return _by_text(entries, texts, is_one_text=isinstance(weights, str))
    if not isinstance(weights, pd.Series | Mapping):
        return _by_position(entries, _as_numbers(weights))

    values = _as_numbers([weight for _, weight in weights.items()])
    by_label = dict(zip(weights.keys(), values.tolist(), strict=True))
    if any(isinstance(label, tuple) for label in by_label):
        return _by_entry(entries, by_label)
    level_name = weights.index.name if isinstance(weights, pd.Series) else None
    return _by_level(entries, _level_of(entries, list(by_label), level_name), by_label)


def _as_numbers(weights: object) -> np.ndarray:
    try:
        return np.asarray(weights, dtype=float)
    except (TypeError, ValueError):
        raise SurveyError(
            "The weights of a contrast must all be numbers. Give several contrasts as a list of "
            "texts, or as the rows of a DataFrame."
        ) from None


def _level_of(entries: EstimateIndex, labels: list[Label], name: Label) -> int:
    """Return the level that has these labels: the one with this name, a class, or a domain."""
    keys = set(map(label_key, labels))
    holding = [
        level
        for level in entries.levels
        if keys <= set(map(label_key, entries.index.unique(level).tolist()))
    ]
    named = [level for level in holding if name is not None and entries.index.names[level] == name]
    of_classes = [level for level in holding if level in entries.class_levels]
    levels = named or of_classes or holding or entries.levels[-1:]  # whose error names the label
    if len(levels) > 1:
        names = [entries.index.names[level] for level in levels]
        raise SurveyError(
            f"{listing(labels)} occurs in {listing(names)}. Say which, with "
            f"pd.Series(weights).rename_axis({names[0]!r})."
        )
    return levels[0]


def _by_text(
    entries: EstimateIndex, texts: list[tuple[Label, str]], *, is_one_text: bool
) -> Contrasts:
    """Return the contrasts of some texts. A single one is labelled as that of a dict is."""
    written = read_texts(entries.index, texts)
    rows = []
    for contrast in written:
        if contrast.level is None:
            row = _by_entry(entries, contrast.weights)
        else:
            row = _by_level(entries, contrast.level, contrast.weights)
        rows.append(row)

    if is_one_text and len(rows) == 1:
        contrasts = rows[0]
    else:
        names = pd.Index([contrast.name for contrast in written], tupleize_cols=False)
        contrasts = _stacked(rows, names)
    constants = np.repeat([contrast.constant for contrast in written], rows[0].matrix.shape[0])
    return contrasts._replace(constants=constants) if constants.any() else contrasts


def _by_entry(entries: EstimateIndex, weights: Mapping[Label, float]) -> Contrasts:
    """Return one contrast, from weights for whole entries of the index."""
    by_position = np.zeros(len(entries.index))
    for label, weight in weights.items():
        by_position[position_of(label, entries.index, "The entry")] = weight
    return _by_position(entries, by_position)


def _by_level(entries: EstimateIndex, level: int, weights: Mapping[Label, float]) -> Contrasts:
    """Return a contrast of one level's labels within each combination of the other levels."""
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


def _stacked(rows: list[Contrasts], names: pd.Index) -> Contrasts:
    """Return the contrasts of each row, under that row's name."""
    first = rows[0].entries.index
    are_single = all(row.matrix.shape[0] == 1 for row in rows)
    has_same_groups = all(
        row.entries.index.names == first.names and row.entries.index.equals(first) for row in rows
    )
    if not (are_single or has_same_groups):
        refuse_unless_loading(
            f"The contrasts {listing(names)} compare the labels of different levels. Make a call "
            "for each level."
        )
    matrix = sparse.csr_array(sparse.vstack([row.matrix for row in rows]))

    results = EstimateIndex(names)
    if matrix.shape[0] > len(names):  # a row gives a contrast within each of several groups
        inner = rows[0].entries
        omitted = None if inner.omitted is None else product_index(names, inner.omitted)
        results = replace(inner, index=product_index(names, inner.index), omitted=omitted)
    for name in names.names:
        results = results.with_role(name, "listed")

    all_constants = tuple(constants for row in rows for constants in row.weights)
    gaps = Gaps(
        no_sample=np.concatenate([row.gaps.no_sample for row in rows]),
        not_selected=np.concatenate([row.gaps.not_selected for row in rows]),
    )
    return Contrasts(matrix, results, all_constants, gaps)
