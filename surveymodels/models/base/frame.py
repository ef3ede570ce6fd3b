"""The rows that a model uses, with their outcome and model matrix."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, factorize, position_of, recode
from surveymodels.data.columns.numbers import exact_zeros
from surveymodels.data.columns.table import Table
from surveymodels.data.formula import syntax
from surveymodels.data.formula.factors import Factor
from surveymodels.data.formula.predictors import LazyModelMatrix, Predictors
from surveymodels.data.namespace import Formula
from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.limits import MAX_CLASSES, MAX_PARAMETERS, check_size
from surveymodels.errors.messages import listing
from surveymodels.linalg.matrices import Matrix, columns_of
from surveymodels.models.base.inputs import ModelInput
from surveymodels.typing import Column, Label


@dataclass(frozen=True)
class Outcome:
    """The outcome in the rows used: labels (code -1 where it is missing), or numbers."""

    name: Label
    values: Labels | np.ndarray

    @cached_property
    def is_binary(self) -> bool:
        return bool(((self.endog == 0) | (self.endog == 1)).all())

    @cached_property
    def endog(self) -> np.ndarray:
        values = self.values
        return (
            np.where(values.codes < 0, np.nan, values.codes)
            if isinstance(values, Labels)
            else values
        )

    def classes(self) -> Labels:
        """Return the outcome as classes, of which there must be at least two."""
        values = self.values
        labels = values if isinstance(values, Labels) else factorize(pd.Series(values))
        remedy = f"Group {self.name!r} into classes, or fit a SurveyGLM if it is continuous."
        check_size(f"The number of classes of {self.name!r}", labels.size, MAX_CLASSES, remedy)
        if labels.size < 2:
            raise SurveyError(
                f"The outcome {self.name!r} has the single value {listing(labels.levels)} in the "
                "rows used. Check the subset and the column."
            )
        return Labels(labels.codes, labels.levels.rename(self.name))


@dataclass(frozen=True)
class ModelFrame:
    design: Design
    whole: Table  # every row of the design, with any columns that were given as arrays
    table: Table  # the rows used
    rows: np.ndarray
    outcome: Outcome
    predictors: Predictors
    encoded: LazyModelMatrix
    x: Matrix
    width: int  # the leading columns of x that are covariates, not offsets
    remarks: tuple[str, ...]
    formula: Formula | None
    areas: Labels | None = field(default=None, kw_only=True)
    required: Sequence[Label] = field(default=(), kw_only=True)  # other columns of the model's

    @property
    def sample(self) -> Sample:
        return sample_of(self.design)

    def row_weights(self, weighted: bool) -> np.ndarray:
        return (self.sample.weights if weighted else self.sample.freq)[self.rows]

    @property
    def k_constant(self) -> int:
        return int(any(not piece.factors for piece in self.predictors.blocks))

    @property
    def covariates(self) -> list[Label]:
        return self.predictors.variables(self.width)

    @cached_property
    def exog(self) -> Matrix:
        return columns_of(self.x, slice(0, self.width))

    @property
    def names(self) -> list[str]:
        return self.predictors.names[: self.width]


def complete_rows(source: ModelInput, columns: Sequence[Label]) -> tuple[np.ndarray, list[str]]:
    """Return the rows with weight and no missing value, and a report of the others."""
    sample = sample_of(source.design)
    missing = {c: source.table.missing(c) for c in columns}
    if source.missing in ("raise", "none"):
        for name, rows in missing.items():
            remedy = "Fill it in, or pass missing='drop'."
            source.table.refuse(rows & sample.active, name, "missing", remedy)
    keep, report = sample.complete_rows(missing, "the fit", quietly=source.missing == "drop")
    if not keep.any():
        raise SurveyError(f"No row is left: {report} Check how the columns were read.")
    return np.flatnonzero(keep), [report] if report else []


def read_frame(
    source: ModelInput,
    *,
    formulas: Sequence[Formula] = (),
    offsets: Sequence[str] = (),
    required: Sequence[Label] = (),
    outcome_may_be_missing: bool = False,
    equations: Callable[[Outcome], int] | None = None,
    side_by_side: bool = False,
    may_be_sparse: bool = False,
) -> ModelFrame:
    """Build the model matrix: the source's side, then any other formulas, then the offsets.

    With ``side_by_side``, the columns of the other formulas are not covariates. ``equations``
    counts the sets of coefficients, so that too many are refused before the matrix is built.
    """
    sample = sample_of(source.design)
    table = source.table
    namespace = dict(source.namespace)
    sides = [source.side]
    for formula in formulas:
        sides.append(syntax.right_side(formula, list(table.frame.columns), "This formula"))
        namespace |= formula.namespace
    sides += [[(code,)] for code in offsets]
    terms = [term for side in sides for term in (side.values() if isinstance(side, dict) else side)]
    predictors = Predictors.of_terms(terms, table, namespace)
    outcome = Factor(source.outcome, table, namespace)
    needed = [*([] if outcome_may_be_missing else outcome.columns), *predictors.columns, *required]
    needed += [] if source.area is None else [source.area]
    rows, remarks = complete_rows(source, list(dict.fromkeys(needed)))
    used = table.select(list(dict.fromkeys([*outcome.columns, *needed])), rows)

    freq = None if sample.repeats is None else sample.freq[rows]
    encoded = predictors.learn(used, freq, sides)
    parts = [
        predictors.formula_columns(at)
        for at in range(1 if side_by_side else len(sides) - len(offsets))
    ]
    width = int(np.concatenate(parts).max(initial=-1)) + 1
    if not width:
        raise SurveyError("The model has no terms. Write '~ 1' for an intercept alone.")
    found = _read_outcome(outcome, used, freq, outcome_may_be_missing, source.is_ordered)
    if isinstance(found.values, Labels) and outcome.name in table.frame.columns:
        unused = set(table.labels(outcome.name).levels) - set(found.values.levels)
        if unused:
            remarks.append(f"No row used has {found.name!r} = {listing(sorted(unused, key=str))}.")
    if equations is not None:
        count = equations(found) * len(predictors.formula_columns(0))
        remedy = "Use fewer terms or classes."
        check_size("Classes times columns", count, MAX_PARAMETERS, remedy)
    matrix: Matrix | LazyModelMatrix
    if not may_be_sparse or source.area is not None:
        matrix = encoded.matrix()
    elif source.formula is None or width < encoded.shape[1]:  # arrays may change; offsets are cut
        matrix = encoded.compact()
    else:
        matrix = encoded.for_fitting()
    return ModelFrame(
        source.design,
        table,
        used,
        rows,
        found,
        predictors,
        encoded,
        matrix,
        width,
        tuple(remarks),
        source.formula,
        areas=None if source.area is None else used.groups(source.area, "area"),
        required=required,
    )


def read_with_offsets(
    source: ModelInput, columns: Mapping[str, Column], **options: Any
) -> ModelFrame:
    """Read a frame with an offset, an exposure or other columns, given by their roles."""
    table = source.table
    names = {}
    for role, column in columns.items():
        # An array is named after its role, but never as a column that the user has.
        unnamed = f"{role} (array)" if role in table.frame.columns else role
        names[role] = column if isinstance(column, str) else unnamed
    values = {names[role]: table.numbers(column, role) for role, column in columns.items()}
    codes = {"offset": "{}", "exposure": "np.log({})"}
    return read_frame(
        replace(source, table=table.with_columns(values) if values else table),
        offsets=[codes[role].format(syntax.quoted(names[role])) for role in codes if role in names],
        required=list(names.values()),
        **options,
    )


def _read_outcome(
    factor: Factor, table: Table, freq: np.ndarray | None, may_be_missing: bool, is_ordered: bool
) -> Outcome:
    if may_be_missing and factor.class_column is None:
        return Outcome(factor.name, table.classes(factor.name).observed())
    seen = np.flatnonzero(~table.missing(factor.name)) if may_be_missing else np.arange(len(table))
    values = factor.learn(table.select(factor.columns, seen), None if freq is None else freq[seen])
    if isinstance(values, Labels):
        codes = np.full(len(table), -1)
        codes[seen] = values.codes
        return Outcome(
            factor.name, _reference_first(Labels(codes, values.levels), factor, is_ordered)
        )
    if values.shape[1] != 1:
        raise SurveyError(f"The outcome {factor.code!r} must be one column.")
    return Outcome(factor.name, exact_zeros(values[:, 0]))


def _reference_first(classes: Labels, factor: Factor, is_ordered: bool) -> Labels:
    """Follow ``C(y, Treatment(reference))``: the first class is the one that others are against."""
    if factor.contrast is None:
        return classes
    kind = factor.contrast if isinstance(factor.contrast, type) else type(factor.contrast)
    if is_ordered or kind.__name__ != "Treatment":
        message = (
            f"The contrast in {factor.code!r} means nothing for this outcome, and is not used."
        )
        warn(f"{message} To set the order, write C(y, levels=[...]).", DataWarning)
        return classes
    reference = getattr(factor.contrast, "reference", None)
    is_position = reference not in classes.levels.tolist() and isinstance(reference, int)
    if reference is None or is_position:  # as patsy reads it
        first = range(classes.size)[reference or 0]
    else:
        first = position_of(reference, classes.levels, "The reference class")
    order = np.r_[first, np.delete(np.arange(classes.size), first)]
    return Labels(recode(classes.codes, np.argsort(order)), classes.levels[order])
