"""From a log-linear formula to the table cell of each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.data.columns.labels import Labels
from surveymodels.data.columns.table import Table
from surveymodels.data.formula import syntax
from surveymodels.data.formula.factors import Factor
from surveymodels.data.formula.predictors import Predictors
from surveymodels.data.namespace import Formula
from surveymodels.design.base import Design, sample_of
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.fitting.loglinear.structure import TableStructure
from surveymodels.models.base.frame import ModelFrame, Outcome, complete_rows
from surveymodels.models.base.inputs import ModelInput, array_columns, design_for
from surveymodels.typing import Domain, Label


class Poststrata(Predictors):
    """Encodes a frame as one column: the number of each row's post-stratum."""

    def __init__(self, table: Table, given: Sequence[Label]) -> None:
        codes = [f"C({syntax.quoted(name)})" for name in given]
        super().__init__({code: Factor(code, table, {}) for code in codes})
        self.names = ["post-stratum"]
        for factor in self.factors.values():
            factor.learn(table)

    def variables(self, width: int) -> list[Label]:
        return self.columns

    def encode(self, table: Table) -> np.ndarray:  # type: ignore[override]
        strata = np.zeros(len(table))
        for factor in self.factors.values():
            strata = strata * len(factor.levels) + factor.evaluate(table)  # type: ignore[arg-type]
        return strata[:, None]


@dataclass(frozen=True)
class TableFrame(ModelFrame):
    structure: TableStructure
    cells: np.ndarray


def formula_source(formula: Formula, design: Design) -> ModelInput:
    """Return a source whose side is the terms, as tuples of column names."""
    table = sample_of(design).table

    def column(code: str) -> Label:
        name = syntax.bare_column(code) or syntax.class_column(code)
        if name is None:
            raise SurveyError(f"A log-linear term is a column, not {code!r}. Compute it first.")
        return table.column(name).name

    terms = syntax.right_side(formula, list(table.frame.columns), "A log-linear formula")
    return ModelInput(
        design, table, "", ([tuple(map(column, term)) for term in terms], None), {}, formula
    )


def array_source(
    endog: pd.DataFrame | np.ndarray, exog: ArrayLike | None, design: Design | None
) -> ModelInput:
    design = design_for(endog) if design is None else design
    targets = array_columns(endog, design, "y")
    given = array_columns(exog, design, "x")
    table = sample_of(design).table.with_columns(targets | given)
    return ModelInput(design, table, "", ([(name,) for name in targets], list(given)))


def read_table_frame(
    source: ModelInput, given: Domain, margins: Sequence[Sequence[Label]] | None
) -> TableFrame:
    terms, from_exog = source.side
    terms = [*terms, *((term,) if np.isscalar(term) else tuple(term) for term in margins or ())]
    given = list(dict.fromkeys([*(from_exog or ()), *source.table.column_list(given)]))
    targets = [
        name for name in dict.fromkeys(n for term in terms for n in term) if name not in given
    ]
    if not targets:
        raise SurveyError("The formula has no variable outside given=, so nothing to model.")
    names = [*given, *targets]
    rows, remarks = complete_rows(source, names)
    table = source.table.select(names, rows)
    labels = [table.classes(name).observed() for name in names]
    for found in labels[len(given) :]:
        if found.size < 2:
            raise SurveyError(
                f"{found.name!r} has the single level {listing(found.levels)} in the rows used. "
                "Take it out of the formula."
            )
    structure = TableStructure([found.levels for found in labels], len(given), terms)
    cells = np.ravel_multi_index([found.codes for found in labels], structure.shape)
    classes: pd.Index = structure.index(slice(len(given), None))
    outcome = Outcome(" x ".join(map(str, targets)), Labels(cells % structure.n_classes, classes))
    x = (cells // structure.n_classes).astype(float)[:, None]
    encoded: Any = None
    shared = (
        source.design,
        source.table,
        table,
        rows,
        outcome,
        Poststrata(table, given),
        encoded,
        x,
        1,
    )
    return TableFrame(*shared, tuple(remarks), source.formula, structure, cells)
