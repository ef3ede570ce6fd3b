"""Making the ``matrices`` of a user's model follow the rows that its ``predict`` is given."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from surveymodels.errors import SurveyError
from surveymodels.fitting.row_by_row import acts_row_by_row
from surveymodels.fitting.user.predict import OwnPredict


def following_rows(
    predict: OwnPredict, columns: Mapping[str, np.ndarray], params: np.ndarray, x: np.ndarray
) -> OwnPredict:
    """Return ``predict`` with the matrices that it reads by row taken from their ``columns``.

    It is tried at ``params`` on ``x``, which has some rows of the model matrix. One that reads a
    matrix only as a whole, as for the sample's means, keeps the sample's.
    """
    following = replace(predict, further_columns=columns)
    is_row_by_row, error = _trial(following, params, x)
    if is_row_by_row:
        return following
    if _trial(predict, params, x)[1] is None:
        return predict
    if error is None:
        return following
    if not isinstance(error, ValueError | IndexError) or isinstance(error, SurveyError):
        raise error
    raise SurveyError(
        f"{predict.class_name}.predict fails on other rows than the sample's ({error}). Only its "
        "argument exog follows the rows, and self.matrices as the formulas built them. Read those "
        "in predict, and write any transformation there or in the formula."
    ) from error


def _trial(predict: OwnPredict, params: np.ndarray, x: np.ndarray) -> tuple[bool, Exception | None]:
    """Tell whether ``predict`` acts row by row, and return the error if it cannot be used."""

    def on_rows(rows: np.ndarray) -> np.ndarray:
        values = np.asarray(predict(params, rows))
        if values.shape[:1] != rows.shape[:1]:
            raise ValueError(f"it gives shape {values.shape} for {len(rows)} rows")
        return values

    try:
        return acts_row_by_row(on_rows, x), None
    except Exception as error:  # the user's code may raise anything
        return False, error
