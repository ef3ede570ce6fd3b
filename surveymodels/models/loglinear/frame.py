"""From a log-linear formula to the table cell of each row."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.data.columns.labels import Labels
from surveymodels.data.formula import syntax
from surveymodels.data.namespace import Formula
from surveymodels.design.base import Design, sample_of
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.fitting.loglinear.structure import TableStructure
from surveymodels.models.specification.frame import ModelFrame, Outcome, complete_rows
from surveymodels.models.specification.inputs import ModelInput, array_columns, default_design
from surveymodels.models.specification.poststrata import Poststrata
from surveymodels.models.specification.term_columns import with_classes
from surveymodels.typing import Domain, Label


@dataclass(frozen=True, kw_only=True)
class TableInput(ModelInput):
    """The variables of a table, all of them columns. ``outcome`` and ``right_side`` are empty."""

    outcome: str = ""
    right_side: Sequence[syntax.Term] = ()
    terms: Sequence[tuple[Label, ...]]  # each as the names of its columns
    given: Sequence[Label] = ()  # the post-stratifiers that came as ``exog``


@dataclass(frozen=True, kw_only=True)
class TableFrame(ModelFrame):
    """The outcome is the class of the crossed targets, and ``x`` the post-stratum's number."""

    structure: TableStructure
    cells: np.ndarray  # of each row used


def formula_source(formula: Formula, design: Design) -> TableInput:
    """Read the terms of a formula such as ``"~ a*b + c"``."""
    table = sample_of(design).table
    side = syntax.right_side(formula, list(table.frame.columns), "A log-linear formula")
    source = TableInput(
        design=design, table=table, namespace=formula.namespace, formula=formula, terms=()
    )

    names = {}
    for code in dict.fromkeys(code for term in side for code in term):
        source, name = with_classes(source, code)
        if name is None:
            raise SurveyError(f"A log-linear term is a column, not {code!r}. Compute it first.")
        names[code] = table.column(name).name
    return replace(source, terms=[tuple(names[code] for code in term) for term in side])


def array_source(
    endog: pd.DataFrame | np.ndarray, exog: ArrayLike | None, design: Design | None
) -> TableInput:
    """Read ``endog`` as targets, each with a main effect, and ``exog`` as post-stratifiers."""
    design = default_design(endog) if design is None else design
    targets = array_columns(endog, design, "y")
    given = array_columns(exog, design, "x")
    table = sample_of(design).table.with_columns(targets | given)
    main_effects = [(name,) for name in targets]
    return TableInput(design=design, table=table, terms=main_effects, given=list(given))


def read_table_frame(
    source: TableInput, given: Domain, margins: Sequence[Sequence[Label]] | None
) -> TableFrame:
    """Return the complete rows, each in its cell. ``given`` and ``margins`` add to the source's."""
    terms = list(source.terms)
    for margin in margins or ():
        terms.append((margin,) if np.isscalar(margin) else tuple(margin))
    poststratifiers = list(dict.fromkeys([*source.given, *source.table.column_list(given)]))
    in_terms = dict.fromkeys(name for term in terms for name in term)
    targets = [name for name in in_terms if name not in poststratifiers]
    if not targets:
        raise SurveyError("The formula has no variable outside given=, so nothing to model.")

    names = [*poststratifiers, *targets]
    n_given = len(poststratifiers)
    rows, remarks = complete_rows(source, names)
    table = source.table.select(names, rows)
    variables = [table.classes(name).observed() for name in names]
    for target in variables[n_given:]:
        if target.size < 2:
            raise SurveyError(
                f"{target.name!r} has the single level {listing(target.levels)} in the rows used. "
                "Take it out of the formula."
            )

    structure = TableStructure([variable.levels for variable in variables], n_given, terms)
    cells = np.ravel_multi_index([variable.codes for variable in variables], structure.shape)
    classes = Labels(cells % structure.n_classes, structure.index(slice(n_given, None)))
    return TableFrame(
        design=source.design,
        all_rows=source.table,
        table=table,
        rows=rows,
        outcome=Outcome(" x ".join(map(str, targets)), classes),
        predictors=Poststrata.of(table, poststratifiers),
        lazy_x=None,  # type: ignore[arg-type]  # the model matrix is the structure's, by cell
        x=(cells // structure.n_classes).astype(float)[:, None],
        n_covariates=1,
        remarks=tuple(remarks),
        formula=source.formula,
        structure=structure,
        cells=cells,
    )
