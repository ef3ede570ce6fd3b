"""One factor of a formula: learned on the sample, then evaluated on any frame."""

from __future__ import annotations

import builtins
import contextlib
import warnings
from dataclasses import replace
from typing import cast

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
from surveymodels.data.formula.row_probe import RowProbe, same_values
from surveymodels.data.formula.term_inputs import TermInputs
from surveymodels.data.formula.transforms import Categorized, Memory, builtin_names
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing, nearest
from surveymodels.typing import Label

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


class Factor:
    """A Python expression in the columns of a frame, such as ``age`` or ``bs(age, 4)``."""

    def __init__(self, code: str, table: Table, namespace: dict[str, object]) -> None:
        self.code = code
        self.bare = syntax.bare_column(code)
        self.classified = syntax.class_column(code)
        if any(table.kind(c) != "boolean" for c in syntax.sides_of_bar(code) if c in table.frame):
            raise SurveyError(f"In ({code}): {syntax.ONE_AREA_EFFECT}")
        read, called = syntax.names_in(code)
        self.columns = [name for name in read if name in table.frame.columns]
        known = builtin_names() | namespace
        for name in (*read, *called):
            if name in called and name not in known and not hasattr(builtins, name):
                hint = f"Write {_FROM_R[name]}." if name in _FROM_R else nearest(name, known)
                raise SurveyError(f"The term {code!r} calls {name}(), which is not defined. {hint}")
            is_outside = name in known or hasattr(builtins, str(name))
            if name not in (*self.columns, *called) and not (is_outside and self.columns):
                raise no_such_column(name, list(table.frame.columns), table.source)
        if not self.columns:
            raise SurveyError(f"The term {code!r} uses no column of {table.source}. Remove it.")
        self._namespace = {name: namespace[name] for name in (*read, *called) if name in namespace}
        for name in set(syntax.operands_in(code)) - set(self.columns):
            # A term's columns are numbered by position, so pandas would pair other rows.
            is_series = isinstance(self._namespace.get(str(name)), pd.Series)
            if is_series and not table.frame.index.equals(pd.RangeIndex(len(table))):
                raise SurveyError(f"In {code!r}, {name} is a Series. Make it a column first.")
        self._memory = Memory()
        self._inputs = TermInputs()
        self._probe: RowProbe | None = None
        self.levels: pd.Index | None = None
        self.contrast: object = None

    @property
    def name(self) -> Label:
        """The column, if the factor is just that or ``C()`` of it; else its code."""
        return next(name for name in (self.bare, self.classified, self.code) if name is not None)

    def learn(self, table: Table, freq: np.ndarray | None = None) -> Labels | np.ndarray:
        """Evaluate on the sample's complete rows, fixing levels and stateful transforms."""
        if self.bare is not None:
            return self._learned(self._bare_values(table), table)
        self._inputs = TermInputs.of(table, self.columns)
        result = self._learned_result(table, freq)
        values = self._values(result, table)
        if self.classified is None:
            self._probe = RowProbe(table, self.columns, values)
        if isinstance(result, Categorized):
            self.contrast = result.contrast
            if result.levels is not None and isinstance(values, Labels):
                self.levels = pd.Index(list(result.levels), name=self.name)
                codes = match(values, self.levels, table.source, "levels=", "Add it to levels=.")
                return Labels(codes, self.levels)
        return self._learned(values, table)

    def _learned_result(self, table: Table, freq: np.ndarray | None) -> object:
        """Give integers as floats, which do not overflow, unless the term needs them whole."""

        def attempt(whole: bool) -> tuple[object, Memory]:
            self._inputs = replace(self._inputs, whole=whole)
            memory = Memory()
            return self._run(
                self._inputs.read(table), memory.learning(self._scope(), freq), table
            ), memory

        if not (self._inputs.integers and syntax.may_need_integers(self.code)) or self.classified:
            result, self._memory = attempt(False)
            return result
        try:
            by_floats = attempt(False)
        except SurveyError:
            result, self._memory = attempt(True)
            return result
        with contextlib.suppress(SurveyError), warnings.catch_warnings():
            warnings.simplefilter("ignore")  # the first attempt has given them
            result, self._memory = attempt(True)
            reads_text = "str" in self.code
            could_overflow = "**" in self.code or (
                self._inputs.largest(table) > 50_000 and not reads_text
            )
            found, other = (self._values(r, table) for r in (result, by_floats[0]))
            if not same_values(found, other) and not (
                could_overflow and _is_overflow(found, other)
            ):
                return result
        self._inputs = replace(self._inputs, whole=False)
        result, self._memory = by_floats
        return result

    def evaluate(self, table: Table) -> np.ndarray:
        """Return codes into the sample's levels, or a numeric matrix, for complete rows."""
        values: Labels | np.ndarray
        if self.levels is not None and self.name in self.columns:
            values = table.labels(self.name)
        elif self.bare is not None:
            values = table.numbers(self.bare)[:, None]
        else:
            self._inputs.check_like_sample(table)
            values = cast(RowProbe, self._probe).evaluate(
                table, self._replay, self.code, bool(self._namespace)
            )
        self._checked(values, table)
        if self.levels is None and isinstance(values, np.ndarray):
            return values
        if self.levels is None or isinstance(values, np.ndarray):
            raise SurveyError(
                f"The term {self.code!r} gives numbers in only one of the sample and "
                f"{table.source}. Give {listing(self.columns)} the same type in both."
            )
        return match(values, self.levels, table.source, "the fitted sample", _NEW_LEVEL)

    def _replay(self, *tables: Table) -> Labels | np.ndarray:
        """Evaluate, with what was learned, on the rows of some tables together."""
        parts = [self._inputs.read(table) for table in tables]
        columns = (
            parts[0]
            if len(parts) == 1
            else {c: pd.concat([p[c] for p in parts], ignore_index=True) for c in self.columns}
        )
        result = self._run(columns, self._memory.replaying(self._scope()), tables[-1])
        return self._values(result, tables[0], sum(map(len, tables)))

    def _scope(self) -> dict[str, object]:
        return builtin_names() | self._namespace

    def _bare_values(self, table: Table) -> Labels | np.ndarray:
        kind = table.kind(self.bare)
        if table.column(self.bare).dtype.kind in "mM":
            raise SurveyError(
                f"Column {self.bare!r} holds dates or times. Convert it to a number, or write "
                f"C({self.code}) for one level a value."
            )
        return table.numbers(self.bare)[:, None] if kind == "number" else table.classes(self.bare)

    def _learned(self, values: Labels | np.ndarray, table: Table) -> Labels | np.ndarray:
        values = self._checked(values, table)
        if isinstance(values, Labels):
            values = values.observed()
            self.levels = values.levels
            if self.bare is None:
                warn_of_lookalikes(values.levels)
        return values

    def _checked(self, values: Labels | np.ndarray, table: Table) -> Labels | np.ndarray:
        remedy = "Correct or subset those rows, or change the term."
        if isinstance(values, Labels):
            table.refuse(values.codes < 0, self.code, "missing", remedy)
        elif not np.isfinite(values.sum()):
            table.refuse(~np.isfinite(values).all(axis=1), self.code, "not finite", remedy)
        return values

    def _run(
        self, columns: dict[Label, pd.Series], scope: dict[str, object], table: Table
    ) -> object:
        try:
            return eval(
                self.code, {**scope, **{str(c): v for c, v in columns.items()}, "Q": columns.get}
            )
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

    def _values(
        self, result: object, table: Table, length: int | None = None
    ) -> Labels | np.ndarray:
        if self.classified is not None:
            return table.labels(self.classified)
        data = cast(np.ndarray, result.data if isinstance(result, Categorized) else result)
        if np.shape(data)[:1] != (len(table) if length is None else length,):
            raise SurveyError(f"The term {self.code!r} must give one value for each row.")
        if np.ndim(data) == 2:
            return np.asarray(data, dtype=float)
        column = pd.Series(data).rename(self.code)
        if isinstance(result, Categorized) or kind_of(column) != "number":
            return factorize(column)
        return to_numbers(column)[:, None]


def _is_overflow(whole: Labels | np.ndarray, floating: Labels | np.ndarray) -> bool:
    """Tell whether integers can have wrapped around, which only a numeric result shows."""
    return not isinstance(whole, Labels) and not isinstance(floating, Labels)
