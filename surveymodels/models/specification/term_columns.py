"""Expressions that a formula holds beside its terms, as the counts in ``cbind(a, n - a)`` are."""

from __future__ import annotations

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.data.formula.factors import Factor, any_missing
from surveymodels.design.base import sample_of
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.models.specification.inputs import ModelInput


def numbers_of(code: str, source: ModelInput) -> np.ndarray:
    """Return an expression in each row of the design; NaN where it is missing or has no weight."""
    sample = sample_of(source.design)
    table = source.table
    factor = Factor(code, table, source.namespace)
    missing = factor.prepare(table, sample.active, sample.repeats)
    rows = np.flatnonzero(sample.active & ~any_missing(missing, len(table)))

    numbers = np.full(len(table), np.nan)
    if not len(rows):
        return numbers
    values = factor.learn(table.select(factor.columns, rows), sample.repeats_in(rows))
    if isinstance(values, Labels) and values.levels.dtype == bool:
        numbers[rows] = values.to_values()
    elif isinstance(values, Labels):
        raise SurveyError(
            f"In {source.outcome!r}, {code!r} holds {listing(values.levels, 3)}, not numbers. "
            f"Compare it with a value, as in {code} == {listing(values.levels[-1:])}."
        )
    elif values.shape[1] != 1:
        raise SurveyError(f"In {source.outcome!r}, {code!r} must be one column.")
    else:
        numbers[rows] = values[:, 0]
    return numbers
