"""Evaluating a condition's syntax tree on a table, keeping track of the rows that are unknown."""

from __future__ import annotations

import ast
import functools
import itertools
import operator
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from pandas.api import types

from surveymodels.data.columns.table import Table, no_such_column
from surveymodels.data.query.column_values import read_column, truth_values
from surveymodels.data.query.comparisons import comparable, compared, stands_for_missing, typed_like
from surveymodels.typing import Column, Label

_OPERATORS: dict[type, Callable[..., object]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: lambda base, power: (base * 1.0) ** power,  # integers would overflow
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.And: operator.and_,
    ast.Or: operator.or_,
}
_MIRRORED = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
_FUNCTIONS = {"Timestamp": pd.Timestamp, "datetime": datetime} | {
    name: value for name, value in vars(np).items() if isinstance(value, np.ufunc)
}
# The functions whose result may be known although what they read is missing.
_ASK_FOR_MISSING = {"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"}
_MOVE_VALUES = {"shift", "ffill", "bfill", "interpolate", "transform"}
_FILL = {"fillna", "nan_to_num", "combine_first", "replace", "where", "mask", "fmax", "fmin"}
_ACROSS_ROWS = (_MOVE_VALUES - {"transform"}) | {
    *("rank", "diff", "pct_change", "cumsum", "cumprod", "cummin", "cummax", "duplicated"),
    *("groupby", "rolling", "expanding", "ewm", "index", "codes", "factorize", "qcut"),
    *("unique", "value_counts", "mode", "nlargest", "nsmallest", "head", "tail", "iloc", "loc"),
}
_COMPARE = {"between", "eq", "ne", "lt", "le", "gt", "ge"}
_READ_AS_SAVED = {"len", "isspace", "decode"}  # methods of .str that ask about blanks or bytes


class DependsOnOtherRows(Exception):
    """A part of a table cannot give the answer that the whole would."""


class Value(NamedTuple):
    data: object
    unknown: np.ndarray | None = None  # None unless it is made of the table's rows


class Evaluation:
    """Python's meaning of each operation, with Kleene's logic for what reads a missing value."""

    def __init__(
        self, table: Table, columns: Mapping[str, Label], outer: Mapping[str, object]
    ) -> None:
        self._table = table
        self._columns = columns
        self._outer = outer
        self._index = table.frame.index

    def truth(self, node: ast.expr) -> np.ndarray:
        """Return 1, 0 or NaN for each row."""
        return self._truth(self._value(node))

    def _truth(self, value: Value) -> np.ndarray:
        if value.unknown is not None and value.unknown.all():  # so its type says nothing
            return np.full(len(self._index), np.nan)
        truth = truth_values(self._table, value.data)
        return truth if value.unknown is None else np.where(value.unknown, np.nan, truth)

    def _logical(self, truth: np.ndarray) -> Value:
        return Value(pd.Series(truth == 1, self._index), np.isnan(truth))

    def _value(self, node: ast.expr | None) -> Value:
        match node:
            case None:
                return Value(None)
            case ast.Constant(constant):
                return Value(constant)
            case ast.Name(name):
                return self._named(name)
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                parts = [self._value(item) for item in items]
                data = [part.data for part in parts]
                return self._made(tuple(data) if isinstance(node, ast.Tuple) else data, *parts)
            case ast.Slice(lower, upper, step):
                return Value(slice(*(self._value(end).data for end in (lower, upper, step))))
            case ast.Attribute():
                return self._attribute(node)
            case ast.Subscript(owner, key):
                return self._applied(operator.getitem, self._value(owner), self._value(key))
            case ast.Call():
                return self._call(node)
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                value = self._value(operand)
                if isinstance(value.data, bool | np.bool_):
                    return Value(not value.data)
                return self._logical(1 - self._truth(value))
            case ast.UnaryOp(sign, operand):
                return self._applied(_OPERATORS[type(sign)], self._value(operand))
            case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
                return self._applied(_OPERATORS[type(sign)], self._value(left), self._value(right))
            case ast.BoolOp(sign, items):
                return self._joined(sign, [self._value(item) for item in items])
            case ast.Compare(first, signs, others):
                pairs = zip(itertools.pairwise([first, *others]), signs, strict=True)
                parts = [self._comparison(a, sign, b) for (a, b), sign in pairs]
                return parts[0] if len(parts) == 1 else self._joined(ast.And(), parts)
        raise NotImplementedError(f"{ast.unparse(node)!r} is not in the language of queries.")

    def _across_rows(self) -> None:
        if self._table.is_part:
            raise DependsOnOtherRows

    def _applied(self, function: Callable[..., object], *parts: Value) -> Value:
        return self._made(function(*(part.data for part in parts)), *parts)

    def _made(self, data: object, *sources: Value) -> Value:
        """Return a result that is unknown where one of its sources is, or where it is missing."""
        masks = [source.unknown for source in sources if source.unknown is not None]
        if not masks:
            return Value(comparable(data))
        is_array = isinstance(data, pd.Series | pd.Index | np.ndarray)
        if types.is_scalar(data) or (
            is_array and getattr(data, "shape", ())[:1] != masks[0].shape
        ):  # a mean
            self._across_rows()
            return Value(comparable(data))
        if isinstance(data, pd.Series):
            if not data.index.equals(self._index):
                if not (len(data) == len(self._index) and data.index.isin(self._index).all()):
                    return Value(data)
                data = self._table.aligned(data, "the condition")
            masks.append(pd.isna(data).to_numpy())
        return Value(comparable(data), functools.reduce(operator.or_, masks))

    def _named(self, name: str) -> Value:
        table = self._table
        index = self._index
        if name in self._outer:
            return Value(comparable(self._outer[name]))
        label = self._columns.get(name, name)
        if label in table.frame.columns:
            column, missing = read_column(table, label)
            return Value(column.set_axis(index).rename(label), missing)
        levels = {f"ilevel_{at}" if n is None else n: at for at, n in enumerate(index.names)}
        if label in levels or name == "index":
            self._across_rows()
            values = index.get_level_values(levels[label]) if label in levels else index
            return Value(values.to_series(index), np.zeros(len(index), dtype=bool))
        if name in ("inf", "Inf"):
            return Value(np.inf)
        raise no_such_column(label, list(table.frame.columns), table.source)

    def _column_at(self, node: ast.expr) -> Label:
        return self._columns.get(node.id) if isinstance(node, ast.Name) else None

    def _attribute(self, node: ast.Attribute) -> Value:
        name = self._column_at(node.value)
        table = self._table
        if node.attr == "cat" and name is not None:
            is_ordered = table.column(name).cat.ordered
            column = table.labels(name).to_series(is_ordered).set_axis(self._index)
            return Value(column.cat, table.missing(name))
        match node:
            case ast.Attribute(ast.Attribute(text, "str"), method) if method in _READ_AS_SAVED:
                if (name := self._column_at(text)) is not None:
                    column = table.column(name)
                    return Value(getattr(column.str, method), column.isna().to_numpy())
        owner = self._value(node.value)
        if node.attr in _ACROSS_ROWS and (owner.unknown is not None or owner.data is pd):
            self._across_rows()
        data = _with_gaps(owner) if node.attr in _ASK_FOR_MISSING | _FILL else owner.data
        return self._made(getattr(data, node.attr), owner)

    def _call(self, node: ast.Call) -> Value:
        match node:
            case ast.Call(ast.Attribute(column, "isin"), [listed], []):
                return self._comparison(column, ast.In(), listed)
        name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
        if isinstance(node.func, ast.Name) and name not in self._outer:
            if name not in _FUNCTIONS:
                raise TypeError(f"{name}() is not known. Write @{name}() for a function of yours.")
            function = Value(_FUNCTIONS[name])
        else:
            function = self._value(node.func)
        args = [self._value(arg) for arg in node.args]
        keywords = {str(each.arg): self._value(each.value) for each in node.keywords}
        sources = [function, *args, *keywords.values()]
        owner = getattr(function.data, "__self__", None)
        values = [_with_gaps(arg) if name in _ASK_FOR_MISSING else arg.data for arg in args]
        if name in _COMPARE and isinstance(owner, pd.Series):
            values = [typed_like(value, owner) for value in values]
        found = cast(Callable[..., object], function.data)(
            *values, **{key: value.data for key, value in keywords.items()}
        )
        handles = name in _ASK_FOR_MISSING | _MOVE_VALUES | _FILL or {"na", "fill_value"} & {
            *keywords
        }
        if not handles or all(source.unknown is None for source in sources):
            return self._made(found, *sources)
        if isinstance(found, np.ndarray) and found.ndim == 1:
            found = pd.Series(found, self._index)
        choice = args[:1] if name in ("where", "mask") else []  # the condition that it chooses by
        return self._made(found, Value(None, np.zeros(len(self._index), dtype=bool)), *choice)

    def _joined(self, sign: ast.boolop, parts: list[Value]) -> Value:
        if all(_kind(part.data) in "iu" for part in parts):  # bits, as in flags & 4
            data = functools.reduce(_OPERATORS[type(sign)], (part.data for part in parts))
            return self._made(data, *parts)
        truths = np.array([self._truth(self._as_flags(part)) for part in parts])
        # False decides an "and" and true an "or", whatever else is unknown.
        deciding = float(isinstance(sign, ast.Or))
        decided = (truths == deciding).any(axis=0)
        return self._logical(np.where(decided, deciding, truths.mean(axis=0)))

    def _as_flags(self, value: Value) -> Value:
        """Let a constant, or a column of 0 and 1, be one side of an and or an or."""
        data = value.data
        if isinstance(data, bool | np.bool_):
            return Value(np.full(len(self._index), data))
        if (
            isinstance(data, pd.Series)
            and _kind(data) in "iuf"
            and data.dropna().isin([0, 1]).all()
        ):
            return value._replace(data=data == 1)
        return value

    def _comparison(self, first: ast.expr, sign: ast.cmpop, second: ast.expr) -> Value:
        left = self._value(first)
        right = self._value(second)
        if not self._is_rows(left) and self._is_rows(right):
            left, right, sign = right, left, _MIRRORED.get(type(sign), type(sign))()
        if not self._is_rows(left):
            code = ast.unparse(ast.Compare(ast.Name("a"), [sign], [ast.Name("b")]))
            return Value(eval(code, {"a": left.data, "b": right.data}))
        column, missing = self._rows(left)
        if ast.dump(first) == ast.dump(second) and isinstance(sign, ast.Eq | ast.NotEq):
            # x != x is pandas' way to find the missing.
            return self._logical((missing == isinstance(sign, ast.NotEq)).astype(float))
        other = right.data
        if isinstance(sign, ast.In | ast.NotIn):
            if right.unknown is not None:
                self._across_rows()
        elif self._is_rows(right):
            other, also = self._rows(right)
            missing = missing | also
        elif isinstance(other, pd.Series | np.ndarray) and np.ndim(other):
            raise ValueError(f"{len(other):,} values are compared with {len(column):,} rows.")
        elif left.unknown is None and stands_for_missing(other):
            missing = missing | column.map(stands_for_missing).to_numpy(bool)
        truth, unknown = compared(column, sign, other, missing)
        return self._logical(np.where(unknown, np.nan, truth))

    def _is_rows(self, value: Value) -> bool:
        kinds = pd.Series | pd.Index | np.ndarray | pd.api.extensions.ExtensionArray
        return isinstance(value.data, kinds) and np.shape(value.data) == self._index.shape

    def _rows(self, value: Value) -> tuple[pd.Series, np.ndarray]:
        column = self._table.column(cast(Column, value.data), "an expression")
        missing = column.isna().to_numpy()
        return column, missing if value.unknown is None else missing | value.unknown


def _kind(data: object) -> str:
    return "i" if type(data) is int else getattr(getattr(data, "dtype", None), "kind", "O")


def _with_gaps(value: Value) -> object:
    """Return the data with missing values where it is unknown, for a function that looks."""
    data = value.data
    if not isinstance(data, pd.Series) or value.unknown is None or not value.unknown.any():
        return data
    return (data.astype("boolean") if data.dtype == bool else data).mask(value.unknown)
