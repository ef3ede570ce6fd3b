"""The rows that a user asks to have predicted, as a model matrix."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.columns.table import Table
from surveymodels.data.formula.predictors import Predictors
from surveymodels.errors import MissingDataWarning, SurveyError, warn
from surveymodels.errors.messages import counted, listing
from surveymodels.linalg.matrices import RowSource
from surveymodels.models.specification.specification import Specification
from surveymodels.typing import Column, Frame, Label

NEW_DATA = "the new data"


class NewRows(NamedTuple):
    """Some rows, of which the ``complete`` ones have every covariate."""

    index: pd.Index  # of all of them
    complete: np.ndarray  # positions
    x: RowSource  # of the complete rows
    table: Table | None = None  # the complete rows' columns, if the user gave a frame

    def check_any_complete(self) -> None:
        if not len(self.complete):
            raise SurveyError("No row has all the covariates. Fill them in.")


def read_new_rows(
    spec: Specification,
    exog: Frame | ArrayLike | None,
    transform: bool = True,
    *,
    offset: Column = None,
    exposure: Column = None,
) -> NewRows:
    """Read the arguments of ``predict``. With no ``exog``, the rows are those of the fit."""
    frame = spec.frame
    given = {"offset": offset, "exposure": exposure}
    if exog is not None:
        width = frame.x.shape[1]
        return read_given_rows(exog, transform, given, spec.offsets, width, spec.encoder_for)
    offsets = _given_offsets(given, spec.offsets)
    if offsets:
        return _from_table(frame.table, offsets, spec.offsets, spec.encoder_for)
    return NewRows(frame.table.frame.index, np.arange(frame.x.shape[0]), frame.x)


def read_given_rows(
    exog: Frame | ArrayLike,
    transform: bool,
    given: Mapping[str, Column],
    offset_columns: Mapping[str, Label],
    width: int,
    encoder_for: Callable[[Table], Predictors],
) -> NewRows:
    """Read a user's rows, and the offsets ``given`` by role, for a matrix of ``width`` columns."""
    offsets = _given_offsets(given, offset_columns)
    if is_model_matrix(exog, transform):
        return _from_matrix(exog, offsets, offset_columns, width)
    return _from_table(new_table(exog), offsets, offset_columns, encoder_for)


def _given_offsets(
    given: Mapping[str, Column], offset_columns: Mapping[str, Label]
) -> dict[str, Column]:
    offsets = {role: column for role, column in given.items() if column is not None}
    unknown = offsets.keys() - offset_columns.keys()
    if unknown:
        raise SurveyError(
            f"The model was fitted without the keyword {listing(unknown)}. Leave it out."
        )
    return offsets


def is_model_matrix(exog: object, transform: object) -> bool:
    """Tell whether ``exog`` holds the model's columns themselves, not the formula's variables."""
    return exog is not None and (not transform or isinstance(exog, np.ndarray | list))


def new_table(exog: Frame | ArrayLike) -> Table:
    """Return a user's rows as a table. A Series is one row."""
    data = exog.to_dict() if isinstance(exog, pd.Series) else exog
    return Table(as_frame(data, NEW_DATA), NEW_DATA)


def _from_matrix(
    exog: Frame | ArrayLike,
    offsets: Mapping[str, Column],
    offset_columns: Mapping[str, Label],
    width: int,
) -> NewRows:
    keywords = "".join(f" and {role}=" for role in offset_columns)
    remedy = (
        "Pass a DataFrame of the variables, without transform=False, or the "
        f"{width - len(offset_columns)} model-matrix columns{keywords}."
    )
    try:
        x = np.atleast_2d(np.asarray(exog, dtype=float))
    except ValueError:
        raise SurveyError(f"exog is not a matrix of numbers. {remedy}") from None
    for role, column in offsets.items():
        values = np.broadcast_to(np.asarray(column, dtype=float), len(x))
        x = np.column_stack([x, np.log(values) if role == "exposure" else values])
    if x.shape[1] != width:
        raise SurveyError(remedy)
    return NewRows(pd.RangeIndex(len(x)), np.arange(len(x)), x)


def _from_table(
    table: Table,
    offsets: Mapping[str, Column],
    offset_columns: Mapping[str, Label],
    encoder_for: Callable[[Table], Predictors],
) -> NewRows:
    """Encode the complete rows of new data, with any offsets added as columns."""
    for role, column in offsets.items():
        if isinstance(column, numbers.Real):
            values = np.full(len(table), column)
        else:
            values = table.numbers(column, role)
        table = table.with_columns({offset_columns[role]: values})
    for role, name in offset_columns.items():
        if name not in table.frame.columns:
            raise SurveyError(f"The model has an {role}: give {role}=, or the column {name!r}.")

    encoder = encoder_for(table)
    is_incomplete = encoder.incomplete_rows(table)
    if is_incomplete.any():
        rows = counted(is_incomplete.sum(), "row")
        warn(f"{rows} with a missing covariate get no prediction.", MissingDataWarning)
    complete = np.flatnonzero(~is_incomplete)
    used = table.select(encoder.columns, complete)
    return NewRows(table.frame.index, complete, encoder.encode(used), used)
