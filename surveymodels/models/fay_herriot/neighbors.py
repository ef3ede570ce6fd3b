"""Which areas are neighbours, as a matrix of weights whose rows add to 1."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.columns.labels import locate, match
from surveymodels.data.columns.table import Table
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import check_size
from surveymodels.errors.messages import listing
from surveymodels.linalg.matrices import Sparse, scale_rows
from surveymodels.typing import Frame

Neighbors = Frame | ArrayLike | Sparse

_MAX_AREAS = 10_000  # the errors of so many take about 4 GB, in matrices of areas by areas
_FORMS = "Give a frame with two columns of areas, or a matrix with a row and a column for each."


def spatial_weights(neighbors: Neighbors, areas: pd.Index, given_rows: np.ndarray) -> Sparse:
    """Return the row-standardized weights. The row of an area without neighbours is empty.

    ``given_rows`` has each area's position in a matrix that has no labels.
    """
    remedy = "Fit each region by itself, or leave out neighbors=."
    check_size("The number of areas in a spatial model", len(areas), _MAX_AREAS, remedy)
    if sparse.issparse(neighbors) or isinstance(neighbors, np.ndarray | list | tuple):
        is_pairs = not sparse.issparse(neighbors) and np.asarray(neighbors).shape[1:] == (2,)
        if is_pairs:
            weights = _of_pairs(pd.DataFrame(neighbors), areas)
        else:
            weights = _of_matrix(neighbors, areas, given_rows, given_rows)
    else:
        try:
            frame = as_frame(neighbors)
        except (TypeError, ValueError):
            raise SurveyError(f"neighbors cannot be read as a table. {_FORMS}") from None
        if frame.shape[1] == 2:
            weights = _of_pairs(frame, areas)
        else:
            weights = _of_labelled_matrix(frame, areas, given_rows)

    is_own = weights.diagonal() != 0
    if is_own.any():
        raise SurveyError(
            f"In neighbors, {listing(areas[is_own])} is its own neighbour. Drop such pairs, or set "
            "the matrix's diagonal to 0."
        )
    if not weights.nnz:
        raise SurveyError("In neighbors, no area has a neighbour. Leave it out.")
    if not weights.multiply(weights.T).nnz:
        raise SurveyError(
            "In neighbors, no two areas are each other's neighbours. If the matrix has each pair "
            "once, add its transpose."
        )
    row_sums = weights @ np.ones(len(areas))
    return scale_rows(weights, 1 / np.where(row_sums > 0, row_sums, 1))


def _area_labels(areas: pd.Index, given: pd.Index | pd.Series) -> pd.Index:
    """Return what names the areas: their index, or the one of its levels that tells them apart."""
    if areas.nlevels > 1 and not isinstance(next(iter(given), None), tuple):
        levels = map(areas.get_level_values, reversed(range(areas.nlevels)))
        areas = next((level for level in levels if level.is_unique), areas)
    if not areas.is_unique:
        raise SurveyError(
            f"The data's index has {listing(areas[areas.duplicated()].unique())} more than once, "
            "so neighbors cannot name the areas. Put their labels there with set_index."
        )
    return areas


def _of_pairs(pairs: pd.DataFrame, areas: pd.Index) -> Sparse:
    """Return 1 for both areas of each pair, however often and in whichever order it is listed."""
    labels = _area_labels(areas, pairs.iloc[:, 0])
    table = Table(pairs.set_axis(["area", "neighbor"], axis=1), "neighbors")
    remedy = "Areas go by the data's index: use set_index, or drop the pairs of other areas."
    ends = []
    for column in ("area", "neighbor"):
        table.refuse(table.missing(column), column, "missing", "An island needs no pair: drop it.")
        ends.append(match(table.labels(column), labels, "neighbors", "the areas", remedy))
    listed = sparse.csr_array((np.ones(len(pairs)), tuple(ends)), shape=(len(areas), len(areas)))
    return sparse.csr_array(listed + listed.T > 0).astype(float)


def _of_labelled_matrix(frame: pd.DataFrame, areas: pd.Index, given_rows: np.ndarray) -> Sparse:
    """Order a frame by its labels. If only one axis names the areas, the other is in its order."""
    _check_shape(frame.shape, areas)
    rows, columns = (_positions(axis, areas) for axis in frame.axes)
    is_numbered = frame.index.equals(pd.RangeIndex(len(frame)))
    if columns is not None and (rows is None or is_numbered):
        is_in_order = is_numbered
        rows = columns
    elif rows is not None and not is_numbered:
        is_in_order = True
        columns = rows if columns is None else columns
    else:
        is_in_order = is_numbered
        rows = columns = given_rows
    if not is_in_order:
        raise SurveyError(
            f"The rows of neighbors ({listing(frame.index, 3)}) are not the areas "
            f"({listing(areas, 3)}). Give them those labels, or pass .to_numpy() if they are in "
            "the data's order."
        )
    return _of_matrix(frame, areas, rows, columns)


def _positions(axis: pd.Index, areas: pd.Index) -> np.ndarray | None:
    """Return where each area is among some labels, which a file may have turned into text."""
    labels = _area_labels(areas, axis)
    for positions in (locate(labels, axis), locate(labels.map(str), axis.map(str))):
        if (positions >= 0).all():
            return positions
    return None


def _check_shape(shape: tuple[int, ...], areas: pd.Index) -> None:
    if shape != (len(areas), len(areas)):
        raise SurveyError(f"neighbors has the shape {shape}, for {len(areas):,} areas. {_FORMS}")


def _of_matrix(
    matrix: ArrayLike | Sparse, areas: pd.Index, rows: np.ndarray, columns: np.ndarray
) -> Sparse:
    """Return a matrix of weights in the areas' order, given each one's row and column."""
    _check_shape(np.shape(matrix), areas)
    remedy = "Give 0 for areas that are not neighbours, and 1 or a weight for those that are."
    try:
        numbers = matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=float)
    except (TypeError, ValueError):
        raise SurveyError(f"neighbors has entries that are not numbers. {remedy}") from None
    weights = sparse.csr_array(numbers, dtype=float)[rows][:, columns]
    if not (np.isfinite(weights.data) & (weights.data >= 0)).all():
        raise SurveyError(f"neighbors has missing, infinite or negative entries. {remedy}")
    weights.eliminate_zeros()
    return weights
