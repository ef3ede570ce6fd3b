"""A formula or arrays, and a design, as the terms and columns that a model is to read."""

from __future__ import annotations

from collections.abc import Sized
from dataclasses import dataclass, field, replace
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.columns.table import Table
from surveymodels.data.formula import syntax
from surveymodels.data.formula.predictors import Side
from surveymodels.data.formula.syntax import Term
from surveymodels.data.namespace import Formula
from surveymodels.design.base import Design, sample_of
from surveymodels.design.survey import SurveyDesign
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.typing import Label

# What becomes of a row with a missing value. "warn" and "drop" leave it out, with and without a
# warning. "raise" refuses it, and so does statsmodels' "none".
MissingRule = Literal["warn", "drop", "raise", "none"]


@dataclass(frozen=True)
class ModelInput:
    """What a model is asked to read, before any term is evaluated or any row left out.

    A term of ``right_side`` is a tuple with the code of each of its factors, and
    the empty tuple is the intercept. A formula gives a list of terms: ``y ~ a + a:b`` gives
    ``[(), ("a",), ("a", "b")]``. Arrays give a dict from each column's name to its term, such as
    ``{"const": (), "x1": ("Q('x1')",)}``, and those columns are used as they are.
    """

    design: Design
    table: Table  # every row of the design, with any arrays added as columns
    outcome: str  # the code of the left-hand side
    right_side: Side
    namespace: dict[str, object] = field(default_factory=dict)  # the caller's names in the terms
    formula: Formula | None = None
    area: Label = None  # the column in (1 | area)
    is_ordered: bool = False  # whether the order of the outcome's classes matters
    missing: MissingRule = "warn"

    @classmethod
    def of_formula(cls, formula: Formula, design: Design) -> ModelInput:
        """Parse a formula that has one outcome."""
        table = sample_of(design).table
        left, right = syntax.parse(formula, list(table.frame.columns))
        if len(left) != 1 or len(left[0]) != 1:
            raise SurveyError(
                f"{str(formula)!r} must have one outcome left of the ~. Write I(a + b) for a sum, "
                "or in a binomial SurveyGLM cbind(a, b) for successes and failures."
            )
        return cls(
            design=design,
            table=table,
            outcome=left[0][0],
            right_side=right,
            namespace=formula.namespace,
            formula=formula,
        )

    @classmethod
    def of_arrays(
        cls, endog: pd.Series | np.ndarray, exog: ArrayLike | None, design: Design | None
    ) -> ModelInput:
        """Add statsmodels' arrays to the design's table. With no ``exog``, fit a constant."""
        if design is None:
            design = default_design(endog)
        table = sample_of(design).table
        columns: dict[Label, ArrayLike] = array_columns(exog, design, "x")
        if np.ndim(endog) == 2 and np.shape(endog)[1] == 1:
            endog = endog.iloc[:, 0] if isinstance(endog, pd.DataFrame) else np.ravel(endog)
        outcome = table.column(endog, "y")

        side: dict[str, Term] = {}
        for name, column in columns.items():
            numbers = table.numbers(column)
            is_intercept = (numbers == 1).all()
            side[str(name)] = () if is_intercept else (syntax.quoted(name),)
            columns[name] = numbers
        if outcome.name in columns:
            raise SurveyError(f"endog and a column of exog are both called {outcome.name!r}.")

        return cls(
            design=design,
            table=table.with_columns(columns | {outcome.name: outcome}),
            outcome=syntax.quoted(outcome.name),
            right_side=side or {"const": ()},
        )

    def ordered(self) -> ModelInput:
        """Return the input of an ordered model: with an intercept, for cut points to replace."""
        side = self.right_side
        if () not in terms_of(side):
            side = {"Intercept": (), **side} if isinstance(side, dict) else [(), *side]
        return replace(self, right_side=side, is_ordered=True)


def terms_of(side: Side) -> list[Term]:
    """Return the terms of a right-hand side, whether a formula or arrays gave it."""
    return list(side.values() if isinstance(side, dict) else side)


def default_design(endog: Sized) -> Design:
    """Return the design that arrays have by default: independent rows of weight 1."""
    index = endog.index if isinstance(endog, pd.Series | pd.DataFrame) else range(len(endog))
    return SurveyDesign(pd.DataFrame(index=index))


def array_columns(array: Any, design: Design, prefix: str) -> dict[Label, pd.Series]:
    """Return an array's columns under their names, in the order of the design's rows.

    Columns that have no names are numbered after the ``prefix``. Only pandas objects are aligned
    with the design by their index.
    """
    if array is None:
        return {}
    if isinstance(array, pd.Series):
        array = array.to_frame(f"{prefix}1" if array.name is None else array.name)
    frame = as_frame(array) if hasattr(array, "columns") else _with_default_names(array, prefix)
    if frame.columns.has_duplicates:
        repeated = frame.columns[frame.columns.duplicated()]
        raise SurveyError(f"The columns {listing(repeated)} repeat.")

    table = sample_of(design).table
    has_index = isinstance(array, pd.DataFrame)
    return {
        name: table.column(column if has_index else column.array, str(name)).rename(name)
        for name, column in frame.items()
    }


def _with_default_names(array: Any, prefix: str) -> pd.DataFrame:
    """Name the columns as statsmodels does: "const" for ones, and the others "x1", "x2", ..."""
    matrix = np.asarray(array).reshape(len(array), -1)
    names = []
    n_numbered = 0
    for column in matrix.T:
        if (column == 1).all():
            names.append("const")
        else:
            n_numbered += 1
            names.append(f"{prefix}{n_numbered}")
    return pd.DataFrame(matrix, columns=names)
