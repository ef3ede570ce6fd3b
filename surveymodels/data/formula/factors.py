"""One factor of a formula: learned on the sample, then evaluated on any frame."""

from __future__ import annotations

import contextlib
import functools
from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
import patsy

from surveymodels.data.columns.labels import Labels, factorize, match, warn_of_lookalikes
from surveymodels.data.columns.numbers import kind_of, to_numbers
from surveymodels.data.columns.table import Table
from surveymodels.data.formula import factor_syntax, syntax
from surveymodels.data.formula.row_probe import FactorValues, RowProbe, same_values, take_rows
from surveymodels.data.formula.term_code import TermCode
from surveymodels.data.formula.term_constants import TermConstants
from surveymodels.data.formula.term_inputs import TermInputs
from surveymodels.data.formula.term_names import check_names
from surveymodels.data.formula.transforms import Categorized, LearnedTransforms
from surveymodels.data.sample_rows import NeedsRows, SampleRows
from surveymodels.errors import DataWarning, SurveyError, SurveyWarning, ignoring, warn
from surveymodels.errors.limits import MAX_TABLE_CELLS
from surveymodels.errors.messages import listing
from surveymodels.persistence.excerpts import values_in
from surveymodels.persistence.pickling import Namespace
from surveymodels.persistence.plain import Plain, index_from, plain_index
from surveymodels.typing import Label

_NEW_LEVEL = "Merge it with a level that the sample has, or take the variable out of the model."
_FILL_IN = "Correct or subset those rows, or change the term."
_WIDEN_BREAKS = (
    "cut() gives no class outside its breaks, or at the lowest one. Start them at -Inf and end "
    "them at Inf, or add include.lowest=TRUE."
)
_OVERFLOW_RISK = 50_000  # up to this, a product of four integers still fits in 64 bits


class _Attempt(NamedTuple):
    """One evaluation of a factor on the sample."""

    inputs: TermInputs
    transforms: LearnedTransforms
    output: object  # of the factor's code


class Factor:
    """An expression in the columns of a frame, such as ``age`` or ``bs(age, 4)``.

    ``bare_column`` is the column if the factor is only that, and ``class_column`` is the column
    if the factor is ``C(column, ...)`` or ``factor(column, ...)``. After :meth:`learn`,
    ``levels`` is None for a numeric factor.
    See "Formulas", docs/input.md.
    """

    def __init__(self, code: str, table: Table, namespace: dict[str, object]) -> None:
        self.code = code
        self.bare_column = factor_syntax.bare_column(code)
        self.class_column = factor_syntax.class_column(code, namespace)
        self._refuse_random_term(table)

        read, called = factor_syntax.names_in(code)
        self.columns = [name for name in read if name in table.frame.columns]
        check_names(code, table, namespace)
        used = {name: namespace[name] for name in (*read, *called) if name in namespace}
        self._code = TermCode(code, used)
        self._refuse_outside_series(table)

        self._transforms = LearnedTransforms()
        self._inputs = TermInputs()
        self._probe: RowProbe | None = None
        self.levels: pd.Index | None = None
        self.contrast: object = None
        self.is_ordinal = False  # made so by R's ordered(), which has polynomial contrasts
        self._is_prepared = False

    def _refuse_random_term(self, table: Table) -> None:
        """Accept ``a | b`` only of boolean columns; of others it is meant as a random slope."""
        for name in factor_syntax.sides_of_bar(self.code):
            if name in table.frame and table.kind(name) != "boolean":
                raise SurveyError(f"In ({self.code}): {syntax.ONE_AREA_EFFECT}")

    def _refuse_outside_series(self, table: Table) -> None:
        """Refuse a Series that pandas would pair with other rows, as a term's are renumbered."""
        for name in set(factor_syntax.operands_in(self.code)) - set(self.columns):
            is_series = isinstance(self._code.namespace.get(str(name)), pd.Series)
            if is_series and not table.frame.index.equals(pd.RangeIndex(len(table))):
                raise SurveyError(f"In {self.code!r}, {name} is a Series. Make it a column first.")

    @property
    def name(self) -> Label:
        """The column, if the factor is just that or ``C()`` of it; else its code."""
        return next(
            name for name in (self.bare_column, self.class_column, self.code) if name is not None
        )

    def classifies(self, column: Label) -> bool:
        """Tell whether the factor takes each value of a column as a class."""
        is_whole = self.levels is not None and self.name == column
        return is_whole or column in factor_syntax.classified_columns(
            self.code, self._code.r_functions
        )

    @property
    def coding(self) -> object:
        """The contrast with which the factor is a covariate; None is patsy's default."""
        return patsy.builtins.Poly if self.is_ordinal else self.contrast

    @property
    def needed_columns(self) -> list[Label]:
        """The columns without which a row has no value: none for a term such as ``is.na(x)``."""
        return [] if self._code.sees_missing else self.columns

    def prepare(
        self, table: Table, among: np.ndarray, freq: np.ndarray | None
    ) -> dict[Label, np.ndarray]:
        """Return what :meth:`missing` does, for the rows of the sample that ``among`` marks.

        R's functions learn here, as they do in R: before rows leave for lack of other variables.
        """
        missing = {name: table.missing(name) for name in self.needed_columns}
        if not self._code.follows_r:
            return missing
        rows = np.flatnonzero(among & ~any_missing(missing, len(table)))
        if not len(rows):
            return missing
        selected = table.select(self.columns, rows)
        output = self._learn_inputs_and_transforms(selected, None if freq is None else freq[rows])
        self._is_prepared = True
        return missing | self._gaps(self._as_values(output, selected), rows, len(table))

    def missing(self, table: Table) -> dict[Label, np.ndarray]:
        """Mark the rows that have no value, by the column or the term that is missing there."""
        missing = {name: table.missing(name) for name in self.needed_columns}
        if not self._code.follows_r or self.class_column is not None:
            return missing
        rows = np.flatnonzero(~any_missing(missing, len(table)))
        if not len(rows):
            return missing
        with ignoring(SurveyWarning):  # they are given when the rows are evaluated
            values = self._new_values(table.select(self.columns, rows))
        return missing | self._gaps(values, rows, len(table))

    def _gaps(self, values: FactorValues, rows: np.ndarray, size: int) -> dict[Label, np.ndarray]:
        is_missing = np.zeros(size, dtype=bool)
        is_missing[rows] = _is_missing(values)
        return {self.code: is_missing}

    def _learn_inputs_and_transforms(self, table: Table, freq: np.ndarray | None) -> object:
        """Evaluate for the first time, and return the output of the factor's code."""
        constants = TermConstants.of(self.code, self._code.namespace)
        self._inputs = replace(TermInputs.of(table, self.columns), constants=constants)
        self._inputs, self._transforms, output = self._best_attempt(table, freq)
        return output

    def learn(self, table: Table, freq: np.ndarray | None = None) -> FactorValues:
        """Evaluate on the sample's complete rows, fixing levels and stateful transforms."""
        if self.bare_column is not None:
            return self._learn_levels(self._bare_values(table), table)

        if self._is_prepared:
            output = self._rerun(self._read(self._inputs, table), table.source)
        else:
            output = self._learn_inputs_and_transforms(table, freq)
        values = self._as_values(output, table)
        if factor_syntax.outermost_function(self.code) in self._code.r_functions:
            self.is_ordinal = bool(getattr(getattr(output, "dtype", None), "ordered", False))
        if self.class_column is None:
            self._probe = RowProbe(table, self.columns, values)
            if freq is not None and self._needs_units(table, freq):
                values = self._of_units(table, freq, values)

        if isinstance(output, Categorized):
            self.contrast = output.contrast
            if output.levels is not None and isinstance(values, Labels):
                self.levels = pd.Index(list(output.levels), name=self.name)
                codes = match(values, self.levels, table.source, "levels=", "Add it to levels=.")
                return Labels(codes, self.levels)
        return self._learn_levels(values, table)

    def _needs_units(self, table: Table, freq: np.ndarray) -> bool:
        """Tell whether the term summarizes the rows, as ``x.mean()`` does, without their counts."""
        numbers = [table.numbers(name) for name in self.columns if table.kind(name) == "number"]
        if any(np.array_equal(column, freq) for column in numbers):
            return False  # it has the frequencies, and is written for the table
        if any(np.shape(value)[:1] == freq.shape for value in self._outside_arrays()):
            return False
        return cast(RowProbe, self._probe).dependence(self._replay) == "other rows"

    def _outside_arrays(self) -> list[np.ndarray | pd.Series | pd.DataFrame]:
        kinds = np.ndarray, pd.Series, pd.DataFrame
        entries = (entry for value in self._code.namespace.values() for entry in values_in(value))
        return [entry for entry in entries if isinstance(entry, kinds)]

    def _of_units(self, table: Table, freq: np.ndarray, of_rows: FactorValues) -> FactorValues:
        """Return each row's value among the expanded rows; failing that, warn and keep its own."""
        if freq.sum() <= MAX_TABLE_CELLS:
            rows = np.repeat(np.arange(len(table)), freq.astype(np.intp))
            units = table.select(self.columns, rows)
            with contextlib.suppress(SurveyError):
                output = self._attempt(units, None, self._inputs.keeps_types).output
                of_units = self._as_values(output, units)
                values = take_rows(of_units, np.searchsorted(rows, np.arange(len(table))))
                if same_values(take_rows(values, rows), of_units):  # the copies of a row agree
                    return values
        warn(
            f"The term {self.code!r} depends on the other rows, and counts each of them once "
            "whatever its freq=. Use center(), standardize() or fixed constants, or compute the "
            "column beforehand.",
            DataWarning,
        )
        return of_rows

    def _best_attempt(self, table: Table, freq: np.ndarray | None) -> _Attempt:
        """Evaluate with doubles, which do not overflow, unless the columns' own types matter."""
        has_other_types = bool(self._inputs.integers or self._inputs.singles)
        types_may_matter = has_other_types and factor_syntax.may_need_integers(
            self.code, self._code.r_functions
        )
        if not types_may_matter or self.class_column:
            return self._attempt(table, freq, keeps_types=False)

        try:
            with_doubles = self._attempt(table, freq, keeps_types=False)
        except SurveyError:
            return self._attempt(table, freq, keeps_types=True)
        # The first attempt has given any cautions.
        with contextlib.suppress(SurveyError), ignoring(SurveyWarning), np.errstate(all="ignore"):
            with_types = self._attempt(table, freq, keeps_types=True)
            if self._types_matter(with_types.output, with_doubles.output, table):
                return with_types
        return with_doubles

    def _attempt(self, table: Table, freq: np.ndarray | None, keeps_types: bool) -> _Attempt:
        inputs = replace(self._inputs, keeps_types=keeps_types)
        transforms = LearnedTransforms()
        scope = transforms.learning(self._code.scope(), freq)
        output = self._code.run(self._read(inputs, table), scope, inputs, table.source)
        return _Attempt(inputs, transforms, output)

    def _read(self, inputs: TermInputs, table: Table) -> dict[Label, pd.Series]:
        """Return the term's columns; for ``factor(column)``, the labels that new rows will have."""
        columns = inputs.read(table)
        if self.class_column is not None and self._code.follows_r:
            columns[self.class_column] = table.labels(self.class_column).to_series()
        return columns

    def _types_matter(self, typed_output: object, double_output: object, table: Table) -> bool:
        """Tell whether the two outputs differ for a reason other than overflow."""
        reads_text = "str" in self.code
        has_power = "**" in self.code or "^" in self.code
        could_overflow = has_power or (
            self._inputs.largest_integer(table) > _OVERFLOW_RISK and not reads_text
        )
        typed_values = self._as_values(typed_output, table)
        double_values = self._as_values(double_output, table)
        if same_values(typed_values, double_values):
            return False
        # Only a numeric result shows that integers have wrapped around.
        are_numeric = not isinstance(typed_values, Labels) and not isinstance(double_values, Labels)
        return not (could_overflow and are_numeric)

    def evaluate(self, table: Table) -> np.ndarray:
        """Return codes into the sample's levels, or a numeric matrix, for complete rows."""
        values: FactorValues
        if self.levels is not None and not len(table):  # no value would show the type
            return np.empty(0, dtype=np.intp)
        if self.levels is not None and self.name in self.columns:
            values = table.labels(self.name)
        elif self.bare_column is not None:
            values = table.numbers(self.bare_column)[:, None]
        else:
            values = self._new_values(table)
        self._check_complete(values, table)

        if self.levels is None and isinstance(values, np.ndarray):
            return values
        if self.levels is None or isinstance(values, np.ndarray):
            raise SurveyError(
                f"The term {self.code!r} gives numbers in only one of the sample and "
                f"{table.source}. Give {listing(self.columns)} the same type in both."
            )
        return match(values, self.levels, table.source, "the fitted sample", _NEW_LEVEL)

    def _new_values(self, table: Table) -> FactorValues:
        self._inputs.check_like_sample(table)
        if self._probe is None:  # it was tried before it gave up its rows
            return self._replay(table)
        can_change = bool(self._code.namespace)
        return self._probe.evaluate(table, self._replay, self.code, can_change)

    def plain(self, rows: SampleRows) -> Plain:
        """Return what was learned, without any of the sample's rows; raise if it needs some."""
        plain: Plain = {
            "code": str(self.code),
            "columns": list(self.columns),
            "levels": plain_index(self.levels),
        }
        if self._probe is None:  # a column, or its classes
            return plain

        if self._probe.dependence(self._replay) != "nothing":
            raise NeedsRows(
                f"The term {self.code!r} gives a row a value that depends on other rows of the "
                "sample. Use center(), standardize() or fixed constants."
            )
        holders = [name for name, value in self._code.namespace.items() if rows.are_in(value)]
        if holders or rows.are_in(self._transforms):
            raise NeedsRows(
                f"In the term {self.code!r}, {listing(holders) or 'a transform'} seems to hold "
                "rows of the sample. Work out the numbers that it needs first, and use those."
            )
        plain["inputs"] = self._inputs.plain(self._probe.table)
        plain["namespace"] = Namespace(self._code.namespace, self.code)
        plain["transforms"] = self._transforms.states
        if not self._probe.is_matched(self._replay, Factor.from_plain(plain)._replay):  # noqa: SLF001
            raise NeedsRows(
                f"The term {self.code!r} needs labels that single rows of the sample have. Compute "
                "the column beforehand."
            )
        return plain

    @classmethod
    def from_plain(cls, plain: Plain) -> Factor:
        """Return a factor that has been learned, and can only be evaluated."""
        factor = object.__new__(cls)
        factor._take(plain)
        return factor

    def _take(self, plain: Plain) -> None:
        self.code = plain["code"]
        self.bare_column = factor_syntax.bare_column(self.code)
        self._code = TermCode(self.code, plain.get("namespace", {}))
        self.class_column = factor_syntax.class_column(self.code, self._code.namespace)
        self.columns = plain["columns"]
        self.levels = index_from(plain["levels"])
        self._probe = None
        if "inputs" in plain:
            inputs = TermInputs.from_plain(self.columns, plain["inputs"])
            self._inputs = replace(
                inputs, constants=TermConstants.of(self.code, self._code.namespace)
            )
            self._transforms = LearnedTransforms(plain["transforms"])

    def _replay(self, *tables: Table) -> FactorValues:
        """Evaluate, with what was learned, on the rows of some tables together."""
        by_table = [self._inputs.read(table) for table in tables]
        if len(tables) == 1:
            columns = by_table[0]
        else:
            columns = {
                name: pd.concat([inputs[name] for inputs in by_table], ignore_index=True)
                for name in self.columns
            }
        output = self._rerun(columns, tables[-1].source)
        return self._as_values(output, tables[0], n_rows=sum(map(len, tables)))

    def _rerun(self, columns: dict[Label, pd.Series], source: str) -> object:
        """Return the output of the factor's code, with what its transforms have learned."""
        scope = self._transforms.replaying(self._code.scope())
        return self._code.run(columns, scope, self._inputs, source)

    def _bare_values(self, table: Table) -> FactorValues:
        """Return the numbers or the classes of a factor that is a plain column."""
        kind = table.kind(self.bare_column)
        if table.column(self.bare_column).dtype.kind in "mM":
            raise SurveyError(
                f"Column {self.bare_column!r} holds dates or times. Convert it to a number, or "
                f"write C({self.code}) for one level a value."
            )
        return (
            table.numbers(self.bare_column)[:, None]
            if kind == "number"
            else table.classes(self.bare_column)
        )

    def _learn_levels(self, values: FactorValues, table: Table) -> FactorValues:
        """Check the sample's values and return them; of classes, keep the levels that occur."""
        self._check_complete(values, table)
        if isinstance(values, Labels):
            values = values.observed()
            self.levels = values.levels
            if self.bare_column is None:
                warn_of_lookalikes(values.levels)
        return values

    def _check_complete(self, values: FactorValues, table: Table) -> None:
        remedy = _WIDEN_BREAKS if "cut" in self._code.r_functions else _FILL_IN
        if isinstance(values, Labels):
            table.refuse(_is_missing(values), self.code, "missing", remedy)
        elif not np.isfinite(values.sum()):
            if self._code.follows_r:
                table.refuse(_is_missing(values), self.code, "missing", remedy)
            is_finite: np.ndarray = np.all(np.isfinite(values), axis=1)
            table.refuse(~is_finite, self.code, "not finite", remedy)

    def _as_values(self, output: object, table: Table, n_rows: int | None = None) -> FactorValues:
        """Turn what the factor's code gave into classes, or into numbers as rows by columns."""
        if self.class_column is not None and not self._code.follows_r:
            return table.labels(self.class_column)
        data = cast(np.ndarray, output.data if isinstance(output, Categorized) else output)
        n_rows = len(table) if n_rows is None else n_rows
        if np.shape(data)[:1] != (n_rows,):
            raise SurveyError(f"The term {self.code!r} must give one value for each row.")
        if np.ndim(data) == 2:
            return np.asarray(data, dtype=float)
        column = pd.Series(data).rename(self.name)
        if isinstance(output, Categorized) or kind_of(column) != "number":
            return factorize(column)
        return to_numbers(column)[:, None]


def _is_missing(values: FactorValues) -> np.ndarray:
    if isinstance(values, Labels):
        return values.codes < 0
    return np.asarray(np.isnan(values).any(axis=1))


def any_missing(missing: Mapping[Label, np.ndarray], size: int) -> np.ndarray:
    """Mark the rows that lack any of some variables."""
    return functools.reduce(np.logical_or, missing.values(), np.zeros(size, dtype=bool))
