"""Reading a continuous outcome: a column or its logarithm, missing for nonrespondents."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.data.columns.table import Table
from surveymodels.data.formula import syntax
from surveymodels.data.formula.factors import Factor
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.fitting.selection.normal_rows import Exponential
from surveymodels.models.specification.frame import ModelFrame, Outcome, read_frame
from surveymodels.models.specification.inputs import ModelInput
from surveymodels.typing import Label

_FOR_CLASSES = "For classes, use outcome='multinomial' or 'ordered'."
_LEAST_DISTINCT_VALUES = 3  # an outcome with fewer is binary or constant
_LOGARITHM_BASES = (np.e, 10, 2)
_ROUNDING = 1e-9  # relative; what taking a logarithm and undoing it may leave


def outcome_column(source: ModelInput) -> Label:
    """Return the one column that the left of the formula reads."""
    columns = Factor(source.outcome, source.table, source.namespace).columns
    if len(columns) > 1:
        raise SurveyError(
            f"The outcome {source.outcome!r} reads {listing(columns)}. Compute it as one column "
            "that is missing for nonrespondents."
        )
    return columns[0]


def read_continuous(
    source: ModelInput, column: Label, other_columns: Sequence[Label]
) -> ModelFrame:
    """Return the rows with all their covariates; the outcome is NaN for a nonrespondent.

    The outcome reads ``column``, and the response model reads ``other_columns``.
    """
    # read_frame would code the outcome as classes, so it is shown a constant in its place.
    with_constant = source.table.with_columns({column: np.zeros(len(source.table))})
    stand_in = replace(source, table=with_constant, outcome=syntax.quoted(column))
    frame = read_frame(stand_in, other_columns=other_columns, outcome_may_be_missing=True)
    if column in frame.predictors.columns:
        raise SurveyError(f"The outcome {column!r} is among its own covariates. Take it out.")

    names = dict.fromkeys([column, *frame.predictors.columns, *other_columns])
    table = source.table.select(list(names), frame.rows)
    outcome = _read_outcome(source, column, table)
    return replace(frame, all_rows=source.table, table=table, outcome=outcome)


def _read_outcome(source: ModelInput, column: Label, table: Table) -> Outcome:
    """Evaluate the left of the formula for the respondents among the rows of ``table``."""
    respondents = np.flatnonzero(~table.missing(column))
    if not respondents.size:
        raise SurveyError(f"{column!r} is missing in every row used. Check how it was read.")
    factor = Factor(source.outcome, table, source.namespace)
    observed = factor.learn(table.select([column], respondents))
    if isinstance(observed, Labels) or observed.shape[1] != 1:
        raise SurveyError(
            f"outcome='normal' needs one number a row, which {factor.name!r} is not. {_FOR_CLASSES}"
        )
    distinct = np.unique(observed)
    if len(distinct) < _LEAST_DISTINCT_VALUES:
        raise SurveyError(
            f"{factor.name!r} takes only the values {listing(distinct)}, so it cannot be normal. "
            + _FOR_CLASSES
        )
    y = np.full(len(table), np.nan)
    y[respondents] = observed[:, 0]
    return Outcome(factor.name, y)


def outcome_to_column(frame: ModelFrame, column: Label) -> Exponential | None:
    """Return the way back from the outcome to its column; None if it is the column itself.

    It is found from the values, so that any spelling of a logarithm is understood: for each base,
    the curve through the least and the greatest outcome is tried on all the others.
    """
    if frame.outcome.name == column:
        return None
    is_respondent = ~np.isnan(frame.outcome.endog)
    y = frame.outcome.endog[is_respondent]
    raw = frame.table.numbers(column)[is_respondent]
    low = y.argmin()
    high = y.argmax()
    for rate in np.log(_LOGARITHM_BASES):
        factor = (raw[high] - raw[low]) / (np.exp(rate * y[high]) - np.exp(rate * y[low]))
        shift = raw[low] - factor * np.exp(rate * y[low])
        if abs(shift) <= _ROUNDING * abs(raw[low]):
            shift = 0.0
        to_column = Exponential(rate, factor, shift)
        if np.abs(to_column(y) - raw).max() <= _ROUNDING * np.ptp(raw):
            return to_column
    raise SurveyError(
        f"The outcome must be a column or its logarithm, not {frame.outcome.name!r}. Compute it "
        "as a column first."
    )
