"""Expressions that a formula holds beside its terms, as the counts in ``cbind(a, n - a)`` are."""

from __future__ import annotations

from dataclasses import replace
from typing import TypeVar, cast

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.data.formula import factor_syntax
from surveymodels.data.formula.factors import Factor, any_missing
from surveymodels.data.from_r import library
from surveymodels.design.base import sample_of
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.models.specification.inputs import ModelInput
from surveymodels.typing import Label

Input = TypeVar("Input", bound=ModelInput)


def _column_of(code: str, source: ModelInput) -> Labels | np.ndarray:
    """Return an expression in each row of the design; it is missing in those with no weight."""
    sample = sample_of(source.design)
    table = source.table
    factor = Factor(code, table, source.namespace)
    missing = factor.prepare(table, sample.active, sample.repeats)
    rows = np.flatnonzero(sample.active & ~any_missing(missing, len(table)))
    if not len(rows):
        raise SurveyError(f"{code!r} is missing in every row. Check how its columns were read.")

    values = factor.learn(table.select(factor.columns, rows), sample.repeats_in(rows))
    if isinstance(values, Labels):
        codes = np.full(len(table), -1)
        codes[rows] = values.codes
        return Labels(codes, values.levels)
    if values.shape[1] != 1:
        raise SurveyError(f"In {source.outcome!r}, {code!r} must be one column.")
    numbers = np.full(len(table), np.nan)
    numbers[rows] = values[:, 0]
    return numbers


def numbers_of(code: str, source: ModelInput) -> np.ndarray:
    """Return an expression in each row of the design, with truth values as 0 and 1."""
    values = _column_of(code, source)
    if not isinstance(values, Labels):
        return values
    if values.levels.dtype != bool:
        raise SurveyError(
            f"In {source.outcome!r}, {code!r} holds {listing(values.levels, 3)}, not numbers. "
            f"Compare it with a value, as in {code} == {listing(values.levels[-1:])}."
        )
    return np.append(values.levels.to_numpy(float), np.nan)[values.codes]


def with_classes(source: Input, code: str) -> tuple[Input, Label]:
    """Return the column that a factor names, if it is no more than its classes; else None.

    The input that is returned has the levels that R's ``factor`` or ``relevel`` gave the column.
    """
    name = factor_syntax.whole_column(code, source.namespace)
    if (
        name is None
        or not factor_syntax.r_functions_in(code, source.namespace) & library.FACTORS.keys()
    ):
        return source, name
    classes = cast(Labels, _column_of(code, source)).to_series()
    return replace(source, table=source.table.with_columns({name: classes})), name
