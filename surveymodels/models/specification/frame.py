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
from surveymodels.data.columns.rounding import DOUBLE, as_typed, precision_of
from surveymodels.data.columns.table import Table
from surveymodels.data.formula import factor_syntax, syntax
from surveymodels.data.formula.factors import Factor
from surveymodels.data.formula.predictors import LazyModelMatrix, Predictors, Side, columns_read
from surveymodels.data.namespace import Formula
from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.limits import MAX_CLASSES, MAX_PARAMETERS, check_size
from surveymodels.errors.messages import listing
from surveymodels.linalg.matrices import Matrix, columns_of
from surveymodels.models.specification.inputs import ModelInput, terms_of
from surveymodels.persistence.excerpts import united
from surveymodels.typing import Column, Label

# The roles of the columns that are added to the linear predictor, and the formula of each.
OFFSET_ROLES = {"offset": "{}", "exposure": "np.log({})"}


@dataclass(frozen=True)
class Outcome:
    """The outcome in the rows used: labels (code -1 where it is missing), or numbers."""

    name: Label
    values: Labels | np.ndarray
    precision: np.dtype = DOUBLE  # of the column, so that numbers as classes are as typed

    @cached_property
    def is_binary(self) -> bool:
        """Whether ``endog`` is 0 or 1 in every row."""
        return bool(((self.endog == 0) | (self.endog == 1)).all())

    @cached_property
    def endog(self) -> np.ndarray:
        """The numbers, or the codes of the classes with NaN where one is missing."""
        values = self.values
        if isinstance(values, Labels):
            return np.where(values.codes < 0, np.nan, values.codes)
        return values

    def classes(self) -> Labels:
        """Return the outcome as classes, of which there must be at least two."""
        values = self.values
        if isinstance(values, Labels):
            labels = values
        else:
            labels = factorize(pd.Series(as_typed(values, self.precision)))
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
    """A model's data, once read: the rows used, their outcome and their model matrix.

    The *rows used* are those of the design that have weight and every value that the model needs.
    The model matrix ``x`` starts with ``n_covariates`` columns, which are statsmodels' ``exog``.
    Any columns after those are offsets, or the further matrices of a user's model.
    """

    design: Design
    all_rows: Table  # every row of the design, with any columns that were given as arrays
    table: Table  # the rows used, and only the columns that the model reads
    rows: np.ndarray  # the positions of the rows used, in ``all_rows``
    outcome: Outcome
    predictors: Predictors  # names the columns of x, and builds them for other rows
    lazy_x: LazyModelMatrix  # x as its factors' codes and numbers, which show repeated rows
    x: Matrix  # rows used by columns: dense, sparse, or built a block of rows at a time
    n_covariates: int  # the number of leading columns of x that are covariates
    remarks: tuple[str, ...]  # for the summary: the rows left out, and classes with no row
    formula: Formula | None  # None for a model built from arrays
    areas: Labels | None = field(default=None, kw_only=True)  # of the rows used, with (1 | area)
    # The other data columns that every row used has, such as an offset or a status. They are in
    # the order in which the model named them to ``read_frame``.
    other_columns: Sequence[Label] = field(default=(), kw_only=True)
    offset_terms: Sequence[str] = field(default=(), kw_only=True)  # the code within each offset()
    offset_roles: Sequence[str] = field(default=(), kw_only=True)  # of the last columns of x

    @property
    def sample(self) -> Sample:
        return sample_of(self.design)

    def row_weights(self, weighted: bool) -> np.ndarray:
        """Return the sampling weights of the rows used, or their frequencies if not weighted."""
        weights = self.sample.weights if weighted else self.sample.freq
        return weights[self.rows]

    @property
    def k_constant(self) -> int:
        """1 if the model has an intercept, else 0, as in statsmodels."""
        return int(any(not block.factors for block in self.predictors.blocks))

    @property
    def covariates(self) -> list[Label]:
        """The data columns from which ``exog`` is built."""
        return self.predictors.variables(self.n_covariates)

    @cached_property
    def exog(self) -> Matrix:
        """The columns of ``x`` that are covariates."""
        return columns_of(self.x, slice(0, self.n_covariates))

    @property
    def exog_names(self) -> list[str]:
        """The names of the columns of ``exog``."""
        return self.predictors.names[: self.n_covariates]


def complete_rows(
    source: ModelInput, columns: Sequence[Label], factors: Sequence[Factor] = ()
) -> tuple[np.ndarray, list[str]]:
    """Return the positions of the rows with weight and no missing value, and remarks on others."""
    sample = sample_of(source.design)
    missing: dict[Label, np.ndarray] = {}
    for factor in factors:
        missing |= factor.prepare(source.table, sample.active, sample.repeats)
    missing |= {name: source.table.missing(name) for name in columns}
    if source.missing in ("raise", "none"):
        remedy = "Fill it in, or pass missing='drop'."
        for name, is_missing in missing.items():
            source.table.refuse(is_missing & sample.active, name, "missing", remedy)

    is_kept, report = sample.complete_rows(missing, "the fit", quietly=source.missing == "drop")
    if not is_kept.any():
        raise SurveyError(f"No row is left: {report} Check how the columns were read.")
    remarks = [report] if report else []
    return np.flatnonzero(is_kept), remarks


def read_frame(
    source: ModelInput,
    *,
    formulas: Sequence[Formula] = (),
    offsets: Sequence[str] = (),
    other_columns: Sequence[Label] = (),
    other_factors: Sequence[Factor] = (),
    outcome_may_be_missing: bool = False,
    count_equations: Callable[[Outcome], int] | None = None,
    formulas_are_separate: bool = False,
    may_be_sparse: bool = False,
) -> ModelFrame:
    """Choose the rows that a model can use, and read their outcome and model matrix.

    The matrix has the columns of the source's terms, then of ``formulas``, then of ``offsets``.

    Parameters
    ----------
    source : ModelInput
    formulas : list of Formula
        Further right-hand sides. A column that an earlier one has is not repeated.
    offsets : list of str
        The code of each offset, such as ``"np.log(enroll)"``.
    other_columns : list of labels
        Other data columns that a row must have to be used.
    other_factors : list of Factor
        Other factors, such as instruments, that must have a value in a row for it to be used.
    outcome_may_be_missing : bool
        Keep the rows that have no outcome, as a model of nonresponse does.
    count_equations : function, optional
        Gives the number of sets of coefficients that an outcome takes, so that too many are
        refused before the matrix is built.
    formulas_are_separate : bool
        The columns of ``formulas`` are separate matrices, and do not count as covariates.
    may_be_sparse : bool
        The model can be fitted to a sparse matrix, or to one that is built in blocks of rows.
    """
    sides, namespace = _right_sides(source, formulas, offsets)
    terms = [term for side in sides for term in terms_of(side)]
    predictors = Predictors.of_terms(terms, source.table, namespace)
    outcome_factor = Factor(source.outcome, source.table, namespace)

    factors = [] if outcome_may_be_missing else [outcome_factor]
    factors += [*predictors.factors.values(), *other_factors]
    needed = [*other_columns] if source.area is None else [*other_columns, source.area]
    rows, remarks = complete_rows(source, needed, factors)
    other_columns = [*other_columns, *columns_read(other_factors)]
    read = [*outcome_factor.columns, *predictors.columns, *other_columns, *needed]
    table = source.table.select(_distinct(read), rows)
    if outcome_may_be_missing:
        predictors.refuse_missing_in_terms(table, predictors.columns)

    sample = sample_of(source.design)
    freq = sample.repeats_in(rows)
    lazy_x = predictors.learn(table, freq, sides)
    n_covariates = _count_covariates(
        predictors, n_formulas=1 if formulas_are_separate else 1 + len(formulas)
    )

    outcome = _read_outcome(outcome_factor, table, freq, outcome_may_be_missing, source.is_ordered)
    remarks += _remarks_on_unused_classes(outcome, source.table)
    if count_equations is not None:
        n_params = count_equations(outcome) * len(predictors.formula_columns(0))
        check_size("Classes times columns", n_params, MAX_PARAMETERS, "Use fewer terms or classes.")

    return ModelFrame(
        design=source.design,
        all_rows=source.table,
        table=table,
        rows=rows,
        outcome=outcome,
        predictors=predictors,
        lazy_x=lazy_x,
        x=_model_matrix(lazy_x, source, n_covariates, may_be_sparse),
        n_covariates=n_covariates,
        remarks=tuple(remarks),
        formula=source.formula,
        areas=None if source.area is None else table.groups(source.area, "area"),
        other_columns=other_columns,
    )


def read_with_offsets(
    source: ModelInput,
    columns: Mapping[str, Column],
    other_columns: Sequence[Label] = (),
    **options: Any,
) -> ModelFrame:
    """Read a frame with further numeric columns, which ``columns`` gives by their roles.

    An offset, with any terms ``offset(...)`` added to it, and an exposure join the model matrix.
    The frame lists the columns before any ``other_columns``, in the order given. The ``options``
    are those of :func:`read_frame`.
    """
    table = source.table
    names = {role: _column_name(column, role, table) for role, column in columns.items()}
    numbers = {names[role]: table.numbers(column, role) for role, column in columns.items()}
    if numbers:
        source = replace(source, table=table.with_columns(numbers))

    codes = {
        role: code.format(syntax.quoted(names[role]))
        for role, code in OFFSET_ROLES.items()
        if role in names
    }
    offset_terms: list[str] = []
    if not isinstance(source.right_side, dict):
        terms, offset_terms = syntax.split_offsets(source.right_side, source.namespace)
        source = replace(source, right_side=terms)
    if offset_terms:
        addends = [*offset_terms, codes.pop("offset")] if "offset" in codes else offset_terms
        codes = {"offset": _sum_of(addends, source.table), **codes}

    frame = read_frame(
        source,
        offsets=list(codes.values()),
        other_columns=[*names.values(), *other_columns],
        **options,
    )
    if offset_terms and len(frame.predictors.formula_columns(-len(codes))) > 1:
        raise SurveyError(f"The offset {listing(offset_terms)} must be one number for each row.")
    return replace(frame, offset_terms=tuple(offset_terms), offset_roles=tuple(codes))


def _sum_of(codes: Sequence[str], table: Table) -> str:
    """Return a numeric factor that adds some expressions, with truth values as 0 and 1."""
    name = factor_syntax.bare_column(codes[0]) if len(codes) == 1 else None
    if name is not None and table.kind(name) == "number":
        return syntax.quoted(name)  # a column, whose total may be known
    return f"I(0.0 + {' + '.join(f'({code})' for code in codes)})"


def offset_coefficients(frame: ModelFrame) -> np.ndarray:
    """Return 1 for each offset among the columns of ``x``: each formula after the first is one."""
    coefficients = np.zeros(frame.x.shape[1])
    for formula in range(1, len(frame.predictors.terms)):
        coefficients[frame.predictors.formula_columns(formula)] += 1
    return coefficients


def _column_name(column: Column, role: str, table: Table) -> str:
    """Return a column's name. An array takes its role's, but never one that the data have."""
    if isinstance(column, str):
        return column
    return f"{role} (array)" if role in table.frame.columns else role


def _distinct(names: Sequence[Label]) -> list[Label]:
    return list(dict.fromkeys(names))


def _right_sides(
    source: ModelInput, formulas: Sequence[Formula], offsets: Sequence[str]
) -> tuple[list[Side], dict[str, object]]:
    """Return the terms of the source, of each formula and of each offset, and their namespace."""
    sides = [source.right_side]
    namespace = dict(source.namespace)
    for formula in formulas:
        sides.append(syntax.right_side(formula, list(source.table.frame.columns), "This formula"))
        namespace = united(namespace, formula.namespace)
    for code in offsets:
        sides.append([(code,)])
    return sides, namespace


def _count_covariates(predictors: Predictors, n_formulas: int) -> int:
    """Return the number of columns that the first formulas take, which must not be zero."""
    columns = [predictors.formula_columns(formula) for formula in range(n_formulas)]
    n_columns = int(np.concatenate(columns).max(initial=-1)) + 1
    if not n_columns:
        raise SurveyError("The model has no terms. Write '~ 1' for an intercept alone.")
    return n_columns


def _model_matrix(
    lazy_x: LazyModelMatrix, source: ModelInput, n_covariates: int, may_be_sparse: bool
) -> Matrix | LazyModelMatrix:
    """Return the model matrix in the most compact form that the model can use."""
    if not may_be_sparse or source.area is not None:
        return lazy_x.matrix()
    # It is built now if the user could change its arrays, or if ``exog`` must be cut from it.
    is_from_arrays = source.formula is None
    has_offsets = n_covariates < lazy_x.shape[1]
    if is_from_arrays or has_offsets:
        return lazy_x.compact()
    return lazy_x.for_fitting()


def _read_outcome(
    factor: Factor, table: Table, freq: np.ndarray | None, may_be_missing: bool, is_ordered: bool
) -> Outcome:
    """Evaluate the left-hand side in the rows used. A column that may be missing has classes."""
    if may_be_missing and factor.class_column is None:
        return Outcome(factor.name, table.classes(factor.name).observed())

    if may_be_missing:
        observed = np.flatnonzero(~table.missing(factor.name))
    else:
        observed = np.arange(len(table))
    observed_freq = None if freq is None else freq[observed]
    values = factor.learn(table.select(factor.columns, observed), observed_freq)

    if isinstance(values, Labels):
        codes = np.full(len(table), -1)
        codes[observed] = values.codes
        classes = _reference_first(Labels(codes, values.levels), factor, is_ordered)
        return Outcome(factor.name, classes)
    if values.shape[1] != 1:
        raise SurveyError(f"The outcome {factor.code!r} must be one column.")
    dtype = DOUBLE if factor.bare_column is None else table.column(factor.bare_column).dtype
    return Outcome(factor.name, exact_zeros(values[:, 0]), precision_of(dtype))


def _reference_first(classes: Labels, factor: Factor, is_ordered: bool) -> Labels:
    """Return the classes with the reference of ``C(y, Treatment(reference))`` moved first."""
    contrast = factor.contrast
    if contrast is None:
        return classes
    contrast_class = contrast if isinstance(contrast, type) else type(contrast)
    if is_ordered or contrast_class.__name__ != "Treatment":
        warn(
            f"The contrast in {factor.code!r} means nothing for this outcome, and is not used. "
            "To set the order, write C(y, levels=[...]).",
            DataWarning,
        )
        return classes

    reference = getattr(contrast, "reference", None)  # the bare class Treatment has none
    is_position = isinstance(reference, int) and -classes.size <= reference < classes.size
    if reference is None:
        first = 0
    elif is_position and reference not in classes.levels.tolist():  # as patsy reads it
        first = reference % classes.size
    else:
        first = position_of(reference, classes.levels, "The reference class")
    order = np.r_[first, np.delete(np.arange(classes.size), first)]
    return Labels(recode(classes.codes, np.argsort(order)), classes.levels[order])


def _remarks_on_unused_classes(outcome: Outcome, all_rows: Table) -> list[str]:
    """Return a remark if the outcome's column has classes that no row used has."""
    if not isinstance(outcome.values, Labels) or outcome.name not in all_rows.frame.columns:
        return []
    unused = set(all_rows.labels(outcome.name).levels) - set(outcome.values.levels)
    if not unused:
        return []
    return [f"No row used has {outcome.name!r} = {listing(sorted(unused, key=str))}."]
