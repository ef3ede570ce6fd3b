"""One factor of a formula: learned on the sample, then evaluated on any frame."""

from __future__ import annotations

import builtins
import contextlib
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, factorize, match, warn_of_lookalikes
from surveymodels.data.columns.numbers import (
    kind_of,
    looks_numeric,
    text_numbers_message,
    to_numbers,
)
from surveymodels.data.columns.table import Table, no_such_column
from surveymodels.data.formula import syntax
from surveymodels.data.formula.row_probe import FactorValues, RowProbe, same_values, take_rows
from surveymodels.data.formula.term_constants import TermConstants
from surveymodels.data.formula.term_inputs import TermInputs
from surveymodels.data.formula.transforms import Categorized, LearnedTransforms, builtin_names
from surveymodels.data.sample_rows import NeedsRows, SampleRows
from surveymodels.errors import DataWarning, SurveyError, SurveyWarning, ignoring, warn
from surveymodels.errors.limits import MAX_TABLE_CELLS
from surveymodels.errors.messages import listing, nearest
from surveymodels.persistence.excerpts import values_in
from surveymodels.persistence.pickling import Namespace
from surveymodels.persistence.plain import Plain, index_from, plain_index
from surveymodels.typing import Label

# What to write in place of R's functions.
_FROM_R = {
    "factor": "C(x)",
    "relevel": "C(x, Treatment('level'))",
    "log": "np.log(x)",
    "exp": "np.exp(x)",
    "sqrt": "np.sqrt(x)",
    "ns": "cr(x, df=4)",
    "poly": "x + I(x**2)",
    "offset": "the keyword offset=",
}
_NEW_LEVEL = "Merge it with a level that the sample has, or take the variable out of the model."
_OVERFLOW_RISK = 50_000  # up to this, a product of four integers still fits in 64 bits


class _Attempt(NamedTuple):
    """One evaluation of a factor on the sample."""

    inputs: TermInputs
    transforms: LearnedTransforms
    output: object  # of the factor's code


class Factor:
    """A Python expression in the columns of a frame, such as ``age`` or ``bs(age, 4)``.

    ``bare_column`` is the column if the factor is only that, and ``class_column`` is the column
    if the factor is ``C(column, ...)``. After :meth:`learn`, ``levels`` is None for a numeric
    factor.
    See "Formulas", docs/input.md.
    """

    def __init__(self, code: str, table: Table, namespace: dict[str, object]) -> None:
        self.code = code
        self.bare_column = syntax.bare_column(code)
        self.class_column = syntax.class_column(code)
        self._refuse_random_term(table)

        read, called = syntax.names_in(code)
        self.columns = [name for name in read if name in table.frame.columns]
        self._check_names(read, called, table, namespace)
        self._namespace = {name: namespace[name] for name in (*read, *called) if name in namespace}
        self._refuse_outside_series(table)

        self._transforms = LearnedTransforms()
        self._inputs = TermInputs()
        self._probe: RowProbe | None = None
        self.levels: pd.Index | None = None
        self.contrast: object = None

    def _refuse_random_term(self, table: Table) -> None:
        """Accept ``a | b`` only of boolean columns; of others it is meant as a random slope."""
        for name in syntax.sides_of_bar(self.code):
            if name in table.frame and table.kind(name) != "boolean":
                raise SurveyError(f"In ({self.code}): {syntax.ONE_AREA_EFFECT}")

    def _check_names(
        self, read: list[Label], called: list[str], table: Table, namespace: dict[str, object]
    ) -> None:
        """Raise unless the factor reads a column, and every other name in it is defined."""
        scope = builtin_names() | namespace
        for name in (*read, *called):
            is_defined = name in scope or hasattr(builtins, str(name))
            if name in called:
                if not is_defined:
                    hint = f"Write {_FROM_R[name]}." if name in _FROM_R else nearest(name, scope)
                    raise SurveyError(
                        f"The term {self.code!r} calls {name}(), which is not defined. {hint}"
                    )
            elif name not in self.columns and not (is_defined and self.columns):
                raise no_such_column(name, list(table.frame.columns), table.source)
        if not self.columns:
            raise SurveyError(
                f"The term {self.code!r} uses no column of {table.source}. Remove it."
            )

    def _refuse_outside_series(self, table: Table) -> None:
        """Refuse a Series that pandas would pair with other rows, as a term's are renumbered."""
        for name in set(syntax.operands_in(self.code)) - set(self.columns):
            is_series = isinstance(self._namespace.get(str(name)), pd.Series)
            if is_series and not table.frame.index.equals(pd.RangeIndex(len(table))):
                raise SurveyError(f"In {self.code!r}, {name} is a Series. Make it a column first.")

    @property
    def name(self) -> Label:
        """The column, if the factor is just that or ``C()`` of it; else its code."""
        return next(
            name for name in (self.bare_column, self.class_column, self.code) if name is not None
        )

    def learn(self, table: Table, freq: np.ndarray | None = None) -> FactorValues:
        """Evaluate on the sample's complete rows, fixing levels and stateful transforms."""
        if self.bare_column is not None:
            return self._learn_levels(self._bare_values(table), table)

        constants = TermConstants.of(self.code, self._namespace)
        self._inputs = replace(TermInputs.of(table, self.columns), constants=constants)
        self._inputs, self._transforms, output = self._best_attempt(table, freq)
        values = self._as_values(output, table)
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
        entries = (entry for value in self._namespace.values() for entry in values_in(value))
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
        types_may_matter = has_other_types and syntax.may_need_integers(self.code)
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
        output = self._run(inputs.read(table), transforms.learning(self._scope(), freq), table)
        return _Attempt(inputs, transforms, output)

    def _types_matter(self, typed_output: object, double_output: object, table: Table) -> bool:
        """Tell whether the two outputs differ for a reason other than overflow."""
        reads_text = "str" in self.code
        could_overflow = "**" in self.code or (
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
        if self.levels is not None and self.name in self.columns:
            values = table.labels(self.name)
        elif self.bare_column is not None:
            values = table.numbers(self.bare_column)[:, None]
        else:
            self._inputs.check_like_sample(table)
            if self._probe is None:  # it was tried before it gave up its rows
                values = self._replay(table)
            else:
                can_change = bool(self._namespace)
                values = self._probe.evaluate(table, self._replay, self.code, can_change)
        self._check_complete(values, table)

        if self.levels is None and isinstance(values, np.ndarray):
            return values
        if self.levels is None or isinstance(values, np.ndarray):
            raise SurveyError(
                f"The term {self.code!r} gives numbers in only one of the sample and "
                f"{table.source}. Give {listing(self.columns)} the same type in both."
            )
        return match(values, self.levels, table.source, "the fitted sample", _NEW_LEVEL)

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
        holders = [name for name, value in self._namespace.items() if rows.are_in(value)]
        if holders or rows.are_in(self._transforms):
            raise NeedsRows(
                f"In the term {self.code!r}, {listing(holders) or 'a transform'} seems to hold "
                "rows of the sample. Work out the numbers that it needs first, and use those."
            )
        plain["inputs"] = self._inputs.plain(self._probe.table)
        plain["namespace"] = Namespace(self._namespace, self.code)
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
        self.bare_column = syntax.bare_column(self.code)
        self.class_column = syntax.class_column(self.code)
        self.columns = plain["columns"]
        self.levels = index_from(plain["levels"])
        self._probe = None
        if "inputs" in plain:
            self._namespace = plain["namespace"]
            inputs = TermInputs.from_plain(self.columns, plain["inputs"])
            self._inputs = replace(inputs, constants=TermConstants.of(self.code, self._namespace))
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
        output = self._run(columns, self._transforms.replaying(self._scope()), tables[-1])
        return self._as_values(output, tables[0], n_rows=sum(map(len, tables)))

    def _scope(self) -> dict[str, object]:
        return builtin_names() | self._namespace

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
        remedy = "Correct or subset those rows, or change the term."
        if isinstance(values, Labels):
            table.refuse(values.codes < 0, self.code, "missing", remedy)
        elif not np.isfinite(values.sum()):
            is_finite: np.ndarray = np.all(np.isfinite(values), axis=1)
            table.refuse(~is_finite, self.code, "not finite", remedy)

    def _run(
        self, columns: dict[Label, pd.Series], scope: dict[str, object], table: Table
    ) -> object:
        """Execute the factor's code on some columns; ``table`` only names their source."""
        variables = {str(name): column for name, column in columns.items()}
        try:
            return eval(self.code, {**scope, **variables, "Q": columns.get})
        except Warning:
            raise
        except Exception as error:
            for name, levels in self._inputs.levels.items():
                if looks_numeric(levels):
                    raise SurveyError(text_numbers_message(name, levels)) from error
            raise SurveyError(
                f"The term {self.code!r} fails on {table.source} (columns "
                f"{listing(self.columns)}): {type(error).__name__}: {error}"
            ) from error

    def _as_values(self, output: object, table: Table, n_rows: int | None = None) -> FactorValues:
        """Turn what the factor's code gave into classes, or into numbers as rows by columns."""
        if self.class_column is not None:
            return table.labels(self.class_column)
        data = cast(np.ndarray, output.data if isinstance(output, Categorized) else output)
        n_rows = len(table) if n_rows is None else n_rows
        if np.shape(data)[:1] != (n_rows,):
            raise SurveyError(f"The term {self.code!r} must give one value for each row.")
        if np.ndim(data) == 2:
            return np.asarray(data, dtype=float)
        column = pd.Series(data).rename(self.code)
        if isinstance(output, Categorized) or kind_of(column) != "number":
            return factorize(column)
        return to_numbers(column)[:, None]
