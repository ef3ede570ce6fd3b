"""One factor of a formula: learned on the sample, then evaluated on any frame."""

import builtins
from typing import Any

import numpy as np
import pandas as pd

from surveymodels.data import syntax
from surveymodels.data.labels import Labels, check_spelling, factorize, match, warn_of_lookalikes
from surveymodels.data.numbers import (
    exact_zeros,
    kind_of,
    looks_numeric,
    text_numbers_message,
    to_numbers,
)
from surveymodels.data.table import Table, no_such_column
from surveymodels.data.transforms import Categorized, Memory, builtin_names
from surveymodels.errors import SurveyError, listing, nearest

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

    def __init__(self, code: str, table: Table, namespace: dict[str, Any]) -> None:
        self.code, self.bare = code, syntax.bare_column(code)
        self.classified = syntax.class_column(code)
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
        self._memory = Memory()
        self._sample_levels: dict[Any, pd.Index] = {}
        self._ordered: set[Any] = set()
        self._is_rowwise = True
        self.levels: pd.Index | None = None
        self.contrast: Any = None

    @property
    def name(self) -> Any:
        """The column, if the factor is just that or ``C()`` of it; else its code."""
        return next(name for name in (self.bare, self.classified, self.code) if name is not None)

    def learn(self, table: Table, freq: np.ndarray | None = None) -> Labels | np.ndarray:
        """Evaluate on the sample's complete rows, fixing levels and stateful transforms."""
        if self.bare is not None:
            return self._learned(self._bare_values(table), table)
        for name in self.columns:
            if table.kind(name) == "label":
                self._sample_levels[name] = table.labels(name).levels
                if getattr(table.column(name).dtype, "ordered", False):
                    self._ordered.add(name)
        result = self._run(table, self._memory.learning(self._scope(), freq))
        values = self._values(result, table)
        if self.classified is None:
            self._is_rowwise = self._same_on_a_part(table, values)
        if isinstance(result, Categorized):
            self.contrast = result.contrast
            if result.levels is not None and isinstance(values, Labels):
                self.levels = pd.Index(list(result.levels), name=self.name)
                codes = match(values, self.levels, table.source, "levels=", "Add it to levels=.")
                return Labels(codes, self.levels)
        return self._learned(values, table)

    def evaluate(self, table: Table) -> np.ndarray:
        """Return codes into the sample's levels, or a numeric matrix, for complete rows."""
        if not self._is_rowwise:
            raise SurveyError(
                f"The term {self.code!r} gives a row a value that depends on the other rows, so "
                f"it would mean something else in {table.source}. Use center(), standardize() or "
                "fixed constants, or compute the column beforehand in both frames."
            )
        values: Any
        if self.levels is not None and self.name in self.columns:
            values = table.labels(self.name)
        elif self.bare is not None:
            values = table.numbers(self.bare)[:, None]
        else:
            self._check_like_sample(table)
            values = self._values(self._run(table, self._memory.replaying(self._scope())), table)
        if self.levels is None:
            return self._checked(values, table)
        self._checked(values, table)
        return match(values, self.levels, table.source, "the fitted sample", _NEW_LEVEL)

    def _scope(self) -> dict[str, Any]:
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

    def _checked(self, values: Any, table: Table) -> Any:
        remedy = "Correct or subset those rows, or change the term."
        if isinstance(values, Labels):
            table.refuse(values.codes < 0, self.code, "missing", remedy)
        elif not np.isfinite(values.sum()):
            table.refuse(~np.isfinite(values).all(axis=1), self.code, "not finite", remedy)
        return values

    def _check_like_sample(self, table: Table) -> None:
        """Catch a respelt level, which a comparison inside a term would silently miss."""
        for name in self.columns:
            if name not in self._sample_levels:
                table.numbers(name)
            else:
                levels = table.labels(name).levels
                check_spelling(levels, self._sample_levels[name], table.source, "the sample")

    def _input(self, table: Table, name: Any) -> pd.Series:
        if name in self._ordered:
            levels = self._sample_levels[name]
            codes = match(table.labels(name), levels, table.source, "the sample", _NEW_LEVEL)
            return Labels(codes, levels).to_series(ordered=True)
        if name in self._sample_levels:
            return table.labels(name).to_series()
        # Floats, because the small integer types of Stata files overflow in a power.
        values = exact_zeros(table.numbers(name))
        return pd.Series(values == 1 if table.kind(name) == "boolean" else values, name=name)

    def _run(self, table: Table, scope: dict[str, Any]) -> Any:
        columns = {name: self._input(table, name) for name in self.columns}
        try:
            return eval(self.code, scope | columns | {"Q": columns.__getitem__})
        except Warning:
            raise
        except Exception as error:
            for name, levels in self._sample_levels.items():
                if looks_numeric(levels):
                    raise SurveyError(text_numbers_message(name, levels)) from error
            raise SurveyError(
                f"The term {self.code!r} fails on {table.source} (columns "
                f"{listing(self.columns)}): {type(error).__name__}: {error}"
            ) from error

    def _values(self, result: Any, table: Table) -> Labels | np.ndarray:
        if self.classified is not None:
            return table.labels(self.classified)
        data = result.data if isinstance(result, Categorized) else result
        if np.shape(data)[:1] != (len(table),):
            raise SurveyError(f"The term {self.code!r} must give one value for each row.")
        if np.ndim(data) == 2:
            return np.asarray(data, dtype=float)
        column = pd.Series(data).rename(self.code)
        if isinstance(result, Categorized) or kind_of(column) != "number":
            return factorize(column)
        return to_numbers(column)[:, None]

    def _same_on_a_part(self, table: Table, whole: Labels | np.ndarray) -> bool:
        """Tell whether some rows get the same values alone as among all rows."""
        rows = np.arange(0, len(table), 3)[:200]
        part = table.select(self.columns, rows)
        try:
            values: Any = self._values(self._run(part, self._memory.replaying(self._scope())), part)
        except SurveyError:
            return False
        if isinstance(whole, Labels):
            return values.levels[values.codes].tolist() == whole.levels[whole.codes[rows]].tolist()
        return values.shape == whole[rows].shape and np.allclose(values, whole[rows], 1e-10, 1e-14)
