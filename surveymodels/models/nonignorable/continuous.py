"""Reading a continuous outcome: a column or its logarithm, missing for nonrespondents."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.data.formula import syntax
from surveymodels.data.formula.factors import Factor
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.fitting.selection.normal_rows import Exponential
from surveymodels.models.base.frame import ModelFrame, Outcome, read_frame
from surveymodels.models.base.inputs import ModelInput
from surveymodels.typing import Label

_FOR_CLASSES = "For classes, use outcome='multinomial' or 'ordered'."


def outcome_column(source: ModelInput) -> Label:
    """Return the one column that the left of the formula reads."""
    columns = Factor(source.outcome, source.table, source.namespace).columns
    if len(columns) > 1:
        raise SurveyError(
            f"The outcome {source.outcome!r} reads {listing(columns)}. Compute it as one column "
            "that is missing for nonrespondents."
        )
    return columns[0]


def read_continuous(source: ModelInput, column: Label, required: Sequence[Label]) -> ModelFrame:
    # read_frame would code the outcome as classes, so it is shown a constant in its place.
    blank = source.table.with_columns({column: np.zeros(len(source.table))})
    stand_in = replace(source, table=blank, outcome=syntax.quoted(column))
    frame = read_frame(stand_in, required=required, outcome_may_be_missing=True)
    if column in frame.predictors.columns:
        raise SurveyError(f"The outcome {column!r} is among its own covariates. Take it out.")
    names = dict.fromkeys([column, *frame.predictors.columns, *required])
    table = source.table.select(list(names), frame.rows)
    seen = np.flatnonzero(~table.missing(column))
    if not seen.size:
        raise SurveyError(f"{column!r} is missing in every row used. Check how it was read.")
    factor = Factor(source.outcome, table, source.namespace)
    found = factor.learn(table.select([column], seen))
    if isinstance(found, Labels) or found.shape[1] != 1:
        raise SurveyError(
            f"outcome='normal' needs one number a row, which {factor.name!r} is not. {_FOR_CLASSES}"
        )
    if len(distinct := np.unique(found)) < 3:
        raise SurveyError(
            f"{factor.name!r} takes only the values {listing(distinct)}, so it cannot be normal. "
            + _FOR_CLASSES
        )
    values = np.full(len(table), np.nan)
    values[seen] = found[:, 0]
    return replace(frame, whole=source.table, table=table, outcome=Outcome(factor.name, values))


def inverse_of(frame: ModelFrame, column: Label) -> Exponential | None:
    """Return the way back from the outcome to its column; None if it is the column itself.

    It is found from the values, so that any spelling of a logarithm is understood.
    """
    if frame.outcome.name == column:
        return None
    seen = ~np.isnan(frame.outcome.endog)
    y = frame.outcome.endog[seen]
    raw = frame.table.numbers(column)[seen]
    low = y.argmin()
    high = y.argmax()
    for rate in np.log([np.e, 10, 2]):
        factor = (raw[high] - raw[low]) / (np.exp(rate * y[high]) - np.exp(rate * y[low]))
        shift = raw[low] - factor * np.exp(rate * y[low])
        inverse = Exponential(rate, factor, shift * (abs(shift) > 1e-9 * abs(raw[low])))
        if np.abs(inverse(y) - raw).max() <= 1e-9 * np.ptp(raw):
            return inverse
    raise SurveyError(
        f"The outcome must be a column or its logarithm, not {frame.outcome.name!r}. Compute it "
        "as a column first."
    )
