"""Evaluating a condition's syntax tree on a table, keeping track of the rows that are unknown."""

from __future__ import annotations

import ast
import functools
import itertools
import operator
from collections.abc import Callable, Mapping
from datetime import datetime
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
from pandas.api import types

from surveymodels.data.columns.table import Table, no_such_column
from surveymodels.data.from_r import library, vectors
from surveymodels.data.from_r.expressions import IS_IN, typed_name
from surveymodels.data.query.column_values import read_column, truth_values
from surveymodels.data.query.comparisons import comparable, compared, stands_for_missing, typed_like
from surveymodels.typing import Column, Label


def _on_counts(function: Callable[..., object]) -> Callable[..., object]:
    """Return an arithmetic operation in which truth values count as 0 and 1."""
    return lambda *operands: function(*map(vectors.as_count, operands))


def _power(base: Any, exponent: Any) -> object:
    """Raise to a power; between truth values, ^ is Python's exclusive or."""
    if _dtype_kind(base) == _dtype_kind(exponent) == "b":
        return base ^ exponent
    return (base * 1.0) ** exponent  # integers would overflow


_OPERATORS: dict[type, Callable[..., object]] = {
    ast.Add: _on_counts(operator.add),
    ast.Sub: _on_counts(operator.sub),
    ast.Mult: operator.mul,
    ast.Div: _on_counts(operator.truediv),
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: _power,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.And: operator.and_,
    ast.Or: operator.or_,
}
# The comparison that means the same when its two sides change places.
_MIRRORED = {ast.Lt: ast.Gt, ast.LtE: ast.GtE, ast.Gt: ast.Lt, ast.GtE: ast.LtE}
_FUNCTIONS = {"Timestamp": pd.Timestamp, "datetime": datetime} | {
    name: value for name, value in vars(np).items() if isinstance(value, np.ufunc)
}
_FUNCTIONS |= library.ROW_BY_ROW
_CONSTANTS = library.CONSTANTS | {"inf": np.inf}

# The functions whose result may be known although what they read is missing.
_ASK_FOR_MISSING = {"isna", "isnull", "notna", "notnull", "isnan", "isnat", "isfinite"}
_ASK_FOR_MISSING |= library.SEE_MISSING.keys()
_MOVE_VALUES = {"shift", "ffill", "bfill", "interpolate", "transform"}
_FILL = {"fillna", "nan_to_num", "combine_first", "replace", "where", "mask", "fmax", "fmin"}
_HANDLE_MISSING = _ASK_FOR_MISSING | _MOVE_VALUES | _FILL
_KEYWORDS_FOR_MISSING = {"na", "fill_value"}  # with which any other function does so too
# The attributes whose value for a row depends on other rows or on the index.
_ACROSS_ROWS = (_MOVE_VALUES - {"transform"}) | {
    *("rank", "diff", "pct_change", "cumsum", "cumprod", "cummin", "cummax", "duplicated"),
    *("groupby", "rolling", "expanding", "ewm", "index", "codes", "factorize", "qcut"),
    *("unique", "value_counts", "mode", "nlargest", "nsmallest", "head", "tail", "iloc", "loc"),
}
_COMPARE = {"between", "eq", "ne", "lt", "le", "gt", "ge"}  # methods that take constants
_COMPARED_KEYWORDS = {"left", "right", "other"}
_READ_AS_SAVED = {"len", "isspace", "decode"}  # methods of .str that ask about blanks or bytes


class DependsOnOtherRows(Exception):
    """A part of a table cannot give the answer that the whole would."""


class Subexpression(NamedTuple):
    """The value of a node of the syntax tree, and the rows in which it is unknown."""

    data: object
    unknown: np.ndarray | None = None  # None unless it is made of the table's rows


class Evaluation:
    """Python's meaning of each operation, with Kleene's logic for what reads a missing value.

    ``columns`` maps identifiers to the table's columns, and ``outer`` to the caller's values.
    See "Conditions", docs/input.md.
    """

    def __init__(
        self, table: Table, columns: Mapping[str, Label], outer: Mapping[str, object]
    ) -> None:
        self._table = table
        self._columns = columns
        self._outer = outer
        self._index = table.frame.index

    def truth(self, node: ast.expr) -> np.ndarray:
        """Return 1, 0 or NaN for each row."""
        return self._to_truth(self._evaluate(node))

    def _to_truth(self, value: Subexpression) -> np.ndarray:
        if value.unknown is not None and value.unknown.all():  # so its type says nothing
            return np.full(len(self._index), np.nan)
        truth = truth_values(self._table, value.data)
        return truth if value.unknown is None else np.where(value.unknown, np.nan, truth)

    def _from_truth(self, truth: np.ndarray) -> Subexpression:
        return Subexpression(pd.Series(truth == 1, self._index), np.isnan(truth))

    def _evaluate(self, node: ast.expr | None) -> Subexpression:
        """Return the value of any node; None stands for an end that a slice leaves open."""
        match node:
            case None:
                return Subexpression(None)
            case ast.Constant(constant):
                return Subexpression(constant)
            case ast.Name(name):
                return self._name(name)
            case ast.List(items) | ast.Tuple(items) | ast.Set(items):
                elements = [self._evaluate(item) for item in items]
                data = [element.data for element in elements]
                container = tuple(data) if isinstance(node, ast.Tuple) else data
                return self._derived(container, *elements)
            case ast.Slice(lower, upper, step):
                ends = [self._evaluate(end).data for end in (lower, upper, step)]
                return Subexpression(slice(*ends))
            case ast.Attribute() if ast.unparse(node) in self._columns:
                return self._name(ast.unparse(node))
            case ast.Attribute():
                return self._attribute(node)
            case ast.Subscript(owner, key):
                return self._operation(operator.getitem, owner, key)
            case ast.Call():
                return self._call(node)
            case ast.UnaryOp(ast.Not() | ast.Invert(), operand):
                value = self._evaluate(operand)
                if isinstance(value.data, bool | np.bool_):
                    return Subexpression(not value.data)
                if isinstance(node.op, ast.Not):
                    value = self._as_booleans(value)
                return self._from_truth(1 - self._to_truth(value))
            case ast.UnaryOp(op, operand):
                return self._operation(_OPERATORS[type(op)], operand)
            case ast.BinOp(left, ast.BitAnd() | ast.BitOr() as op, right):
                joining = ast.And() if isinstance(op, ast.BitAnd) else ast.Or()
                return self._and_or(joining, [self._evaluate(left), self._evaluate(right)])
            case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
                return self._operation(_OPERATORS[type(op)], left, right)
            case ast.BoolOp(op, items):
                return self._and_or(op, [self._evaluate(item) for item in items])
            case ast.Compare(first, ops, others):
                pairs = zip(itertools.pairwise([first, *others]), ops, strict=True)
                links = [self._comparison(left, op, right) for (left, right), op in pairs]
                return links[0] if len(links) == 1 else self._and_or(ast.And(), links)
        raise NotImplementedError(f"{ast.unparse(node)!r} is not in the language of queries.")

    def _require_whole_table(self) -> None:
        if self._table.is_part:
            raise DependsOnOtherRows

    def _operation(self, function: Callable[..., object], *nodes: ast.expr) -> Subexpression:
        operands = [self._evaluate(node) for node in nodes]
        return self._derived(function(*(operand.data for operand in operands)), *operands)

    def _derived(self, data: object, *sources: Subexpression) -> Subexpression:
        """Return a result that is unknown where one of its sources is, or where it is missing."""
        masks = [source.unknown for source in sources if source.unknown is not None]
        if not masks:
            return Subexpression(comparable(data))
        if _is_summary(data, len(masks[0])):
            self._require_whole_table()
            return Subexpression(comparable(data))

        if isinstance(data, pd.Series):
            if not data.index.equals(self._index):
                has_same_rows = len(data) == len(self._index) and data.index.isin(self._index).all()
                if not has_same_rows:
                    return Subexpression(data)
                data = self._table.aligned(data, "the condition")
            masks.append(pd.isna(data).to_numpy())
        return Subexpression(comparable(data), functools.reduce(operator.or_, masks))

    def _name(self, name: str) -> Subexpression:
        """Look a name up among the caller's values, then the columns, then the index."""
        table = self._table
        index = self._index
        if name in self._outer:
            return Subexpression(comparable(self._outer[name]))

        label = self._columns.get(name, name)
        if label in table.frame.columns:
            column, missing = read_column(table, label)
            return Subexpression(column.set_axis(index).rename(label), missing)

        levels = {
            f"ilevel_{position}" if level is None else level: position
            for position, level in enumerate(index.names)
        }
        if label in levels or name == "index":
            self._require_whole_table()
            values = index.get_level_values(levels[label]) if label in levels else index
            return Subexpression(values.to_series(index), np.zeros(len(index), dtype=bool))

        if name in _CONSTANTS:
            return Subexpression(_CONSTANTS[name])
        raise no_such_column(label, list(table.frame.columns), table.source)

    def _column_name(self, node: ast.expr) -> Label:
        """Return the column that a node names; None if it is anything else."""
        return self._columns.get(node.id) if isinstance(node, ast.Name) else None

    def _attribute(self, node: ast.Attribute) -> Subexpression:
        """Return an attribute or a method, such as ``date.dt`` or ``x.fillna``."""
        table = self._table
        match node:
            case ast.Attribute(variable, "cat"):
                name = self._column_name(variable)
                if name is not None:
                    is_ordered = table.column(name).cat.ordered
                    column = table.labels(name).to_series(is_ordered).set_axis(self._index)
                    return Subexpression(column.cat, table.missing(name))
            case ast.Attribute(ast.Attribute(variable, "str"), method) if method in _READ_AS_SAVED:
                name = self._column_name(variable)
                if name is not None:
                    column = table.column(name)
                    return Subexpression(getattr(column.str, method), column.isna().to_numpy())

        owner = self._evaluate(node.value)
        if node.attr in _ACROSS_ROWS and (owner.unknown is not None or owner.data is pd):
            self._require_whole_table()
        data = _with_missing(owner) if node.attr in _ASK_FOR_MISSING | _FILL else owner.data
        if node.attr == "str" and isinstance(data, pd.Series) and data.isna().all():
            data = pd.Series(pd.NA, data.index, pd.StringDtype())  # an empty part has lost its type
        return self._derived(getattr(data, node.attr), owner)

    def _call(self, node: ast.Call) -> Subexpression:
        """Return what a call gives: unknown where an input is, unless it handles missing values."""
        match node:
            case ast.Call(ast.Attribute(column, "isin"), [listed], []):
                return self._comparison(column, ast.In(), listed)
            case ast.Call(ast.Name(name), [column, listed]) if name == IS_IN:
                return self._is_in(column, listed)
            case ast.Call(ast.Name(library.AS_NUMERIC), [column]) if self._is_categorical(column):
                return self._level_numbers(column)
        name = getattr(node.func, "attr", None) or getattr(node.func, "id", "")
        function = self._function(node.func)
        args = [self._evaluate(arg) for arg in node.args]
        keywords = {
            str(keyword.arg): self._keyword_value(keyword.value) for keyword in node.keywords
        }

        owner = getattr(function.data, "__self__", None)
        arg_data = [_with_missing(arg) if name in _ASK_FOR_MISSING else arg.data for arg in args]
        keyword_data = {key: value.data for key, value in keywords.items()}
        if name in _COMPARE and isinstance(owner, pd.Series):
            arg_data = [typed_like(constant, owner) for constant in arg_data]
            for key in _COMPARED_KEYWORDS.intersection(keyword_data):
                keyword_data[key] = typed_like(keyword_data[key], owner)
        returned = cast(Callable[..., object], function.data)(*arg_data, **keyword_data)

        sources = [function, *args, *keywords.values()]
        handles_missing = name in _HANDLE_MISSING or not _KEYWORDS_FOR_MISSING.isdisjoint(keywords)
        if not handles_missing or all(source.unknown is None for source in sources):
            return self._derived(returned, *sources)
        if isinstance(returned, np.ndarray) and returned.ndim == 1:
            returned = pd.Series(returned, self._index)
        all_known = Subexpression(None, np.zeros(len(self._index), dtype=bool))
        choice = args[:1] if name in ("where", "mask") else []  # the condition that it chooses by
        return self._derived(returned, all_known, *choice)

    def _keyword_value(self, node: ast.expr) -> Subexpression:
        name = getattr(node, "id", None)
        if name in library.SHORT_TRUTHS and name not in self._columns:
            return Subexpression(library.SHORT_TRUTHS[name])
        return self._evaluate(node)

    def _is_categorical(self, node: ast.expr) -> bool:
        name = self._column_name(node)
        return name is not None and isinstance(self._table.column(name).dtype, pd.CategoricalDtype)

    def _level_numbers(self, column: ast.expr) -> Subexpression:
        """R's ``as.numeric`` of a factor. A part may lack categories, which would move these."""
        self._require_whole_table()
        classes = self._table.labels(self._column_name(column)).to_series().set_axis(self._index)
        return self._derived(vectors.as_numeric(classes), self._evaluate(column))

    def _is_in(self, column: ast.expr, listed: ast.expr) -> Subexpression:
        """R's ``%in%``, which is never unknown: a missing value is in a list only beside NA."""
        is_listed = self._comparison(column, ast.In(), listed)
        if is_listed.unknown is None:
            return is_listed
        lists_missing = bool(np.any(pd.isna(self._evaluate(listed).data)))
        return self._from_truth(
            np.where(is_listed.unknown, lists_missing, self._to_truth(is_listed))
        )

    def _function(self, node: ast.expr) -> Subexpression:
        """Return what is called: a method, a function of the caller's, or a built-in one."""
        if not isinstance(node, ast.Name) or node.id in self._outer:
            return self._evaluate(node)
        name = node.id
        if name not in _FUNCTIONS:
            typed = typed_name(name)
            raise TypeError(f"{typed}() is not known. Write @{typed}() for a function of yours.")
        return Subexpression(_FUNCTIONS[name])

    def _and_or(self, op: ast.boolop, operands: list[Subexpression]) -> Subexpression:
        """Join truth values by Kleene's logic, or integers bit by bit, as in ``flags & 4``."""
        if all(_dtype_kind(operand.data) in "iu" for operand in operands):
            bits = functools.reduce(_OPERATORS[type(op)], (operand.data for operand in operands))
            return self._derived(bits, *operands)

        truths = np.array([self._to_truth(self._as_booleans(operand)) for operand in operands])
        # False decides an "and" and true an "or", whatever else is unknown.
        deciding = 1.0 if isinstance(op, ast.Or) else 0.0
        is_decided = (truths == deciding).any(axis=0)
        # Elsewhere the known operands agree, so the mean is their value, or NaN if one is unknown.
        return self._from_truth(np.where(is_decided, deciding, truths.mean(axis=0)))

    def _as_booleans(self, value: Subexpression) -> Subexpression:
        """Let a constant, or a column of 0 and 1, be one side of an "and" or an "or"."""
        data = value.data
        if isinstance(data, bool | np.bool_):
            return Subexpression(np.full(len(self._index), data))
        if not isinstance(data, pd.Series) or _dtype_kind(data) not in "iuf":
            return value
        is_indicator = data.dropna().isin([0, 1]).all()
        return Subexpression(data == 1, value.unknown) if is_indicator else value

    def _comparison(self, first: ast.expr, op: ast.cmpop, second: ast.expr) -> Subexpression:
        """Compare two nodes, with the one that has a value for each row put on the left."""
        left = self._evaluate(first)
        right = self._evaluate(second)
        if not self._is_column(left) and self._is_column(right):
            left, right = right, left
            op = _MIRRORED.get(type(op), type(op))()
        if not self._is_column(left):  # two constants
            code = ast.unparse(ast.Compare(ast.Name("a"), [op], [ast.Name("b")]))
            return Subexpression(eval(code, {"a": left.data, "b": right.data}))

        column, missing = self._column_and_missing(left)
        if ast.dump(first) == ast.dump(second) and isinstance(op, ast.Eq | ast.NotEq):
            # x != x is pandas' way to find the missing.
            truth = missing if isinstance(op, ast.NotEq) else ~missing
            return self._from_truth(truth.astype(float))

        other = right.data
        if isinstance(op, ast.In | ast.NotIn):
            if right.unknown is not None:
                self._require_whole_table()
        elif self._is_column(right):
            other, other_missing = self._column_and_missing(right)
            missing = missing | other_missing
        elif isinstance(other, pd.Series | np.ndarray) and np.ndim(other):
            raise ValueError(f"{len(other):,} values are compared with {len(column):,} rows.")
        elif left.unknown is None and stands_for_missing(other):
            missing = missing | column.map(stands_for_missing).to_numpy(bool)
        truth, unknown = compared(column, op, other, missing)
        return self._from_truth(np.where(unknown, np.nan, truth))

    def _is_column(self, value: Subexpression) -> bool:
        """Tell whether it has one value for each row of the table."""
        arrays = pd.Series | pd.Index | np.ndarray | pd.api.extensions.ExtensionArray
        return isinstance(value.data, arrays) and np.shape(value.data) == self._index.shape

    def _column_and_missing(self, value: Subexpression) -> tuple[pd.Series, np.ndarray]:
        column = self._table.column(cast(Column, value.data), "an expression")
        missing = column.isna().to_numpy()
        if value.unknown is not None:
            missing = missing | value.unknown
        return column, missing


def _is_summary(data: object, n_rows: int) -> bool:
    """Tell a number or an array, such as a mean, that does not have one entry for each row."""
    if isinstance(data, pd.Series | pd.Index | np.ndarray):
        return data.shape[:1] != (n_rows,)
    return types.is_scalar(data)


def _dtype_kind(data: object) -> str:
    """Return NumPy's letter for the type of an array or an integer; "O" for anything else."""
    if type(data) is int:
        return "i"
    dtype = getattr(data, "dtype", None)
    return getattr(dtype, "kind", "O")


def _with_missing(value: Subexpression) -> object:
    """Return the data with missing values where it is unknown, for a function that seeks them."""
    data = value.data
    if not isinstance(data, pd.Series) or value.unknown is None or not value.unknown.any():
        return data
    nullable = data.astype(pd.BooleanDtype()) if data.dtype == bool else data
    return nullable.mask(value.unknown)
