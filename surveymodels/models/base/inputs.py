"""A formula or arrays, and a design, as the terms and columns that a model is to read."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.columns.table import Table
from surveymodels.data.formula import syntax
from surveymodels.data.formula.syntax import Term
from surveymodels.data.namespace import Formula
from surveymodels.design.base import Design, sample_of
from surveymodels.design.survey import SurveyDesign
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.typing import Label


@dataclass(frozen=True)
class ModelInput:
    """What a model reads: ``side`` is a list of terms, or for arrays a term for each column."""

    design: Design
    table: Table
    outcome: str
    side: Any
    namespace: dict[str, object] = field(default_factory=dict)
    formula: Formula | None = None
    area: Label = None  # the column in (1 | area)
    is_ordered: bool = False
    missing: str = "warn"  # or "drop", "raise" or "none", as statsmodels has them

    @classmethod
    def of_formula(cls, formula: Formula, design: Design) -> ModelInput:
        table = sample_of(design).table
        left, right = syntax.parse(formula, list(table.frame.columns))
        if len(left) != 1 or len(left[0]) != 1:
            raise SurveyError(
                f"{str(formula)!r} must have one outcome left of the ~. For successes out of "
                "trials, model the proportion with var_weights=trials."
            )
        return cls(design, table, left[0][0], right, formula.namespace, formula)

    @classmethod
    def of_arrays(
        cls, endog: pd.Series | np.ndarray, exog: ArrayLike | None, design: Design | None
    ) -> ModelInput:
        design = design_for(endog) if design is None else design
        columns: dict[Label, ArrayLike] = array_columns(exog, design, "x")
        table = sample_of(design).table
        if np.ndim(endog) == 2 and np.shape(endog)[1] == 1:
            endog = endog.iloc[:, 0] if isinstance(endog, pd.DataFrame) else np.ravel(endog)
        outcome = table.column(endog, "y")
        side: dict[str, Term] = {}
        for name, column in columns.items():
            values = table.numbers(column)
            side[str(name)] = () if (values == 1).all() else (syntax.quoted(name),)
            columns[name] = values
        if outcome.name in columns:
            raise SurveyError(f"endog and a column of exog are both called {outcome.name!r}.")
        table = table.with_columns(columns | {outcome.name: outcome})
        return cls(design, table, syntax.quoted(outcome.name), side or {"const": ()})

    def ordered(self) -> ModelInput:
        """Return the source with an intercept, whose place the cut points take."""
        side = self.side
        if isinstance(side, dict):
            side = side if () in side.values() else {"Intercept": (), **side}
        else:
            side = side if () in side else [(), *side]
        return replace(self, side=side, is_ordered=True)


def design_for(endog: Sized) -> Design:
    """Return the design that arrays have by default: independent rows of weight 1."""
    index = endog.index if isinstance(endog, pd.Series | pd.DataFrame) else range(len(endog))
    return SurveyDesign(pd.DataFrame(index=index))


def array_columns(array: Any, design: Design, prefix: str) -> dict[Label, pd.Series]:
    """Return an array's columns under their names, in the order of the design's rows."""
    if array is None:
        return {}
    if isinstance(array, pd.Series):
        array = array.to_frame(f"{prefix}1" if array.name is None else array.name)
    table = sample_of(design).table
    frame = as_frame(array) if hasattr(array, "columns") else None
    if frame is None:
        matrix = np.asarray(array).reshape(len(array), -1)
        ones = [bool((column == 1).all()) for column in matrix.T]
        numbers = np.cumsum(np.logical_not(ones))
        names = ["const" if one else f"{prefix}{n}" for one, n in zip(ones, numbers, strict=True)]
        frame = pd.DataFrame(matrix, columns=names)
    if frame.columns.has_duplicates:
        raise SurveyError(
            f"The columns {listing(frame.columns[frame.columns.duplicated()])} repeat."
        )
    aligned = isinstance(array, pd.DataFrame)
    return {
        name: table.column(column if aligned else column.array, str(name)).rename(name)
        for name, column in frame.items()
    }
