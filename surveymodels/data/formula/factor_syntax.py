"""The code of one factor: the columns that it reads, and the functions that it calls."""

from __future__ import annotations

import ast
import functools
from collections.abc import Mapping
from typing import Any, cast

import patsy

from surveymodels.data.from_r import library
from surveymodels.data.from_r.expressions import syntax_tree
from surveymodels.errors import SurveyError
from surveymodels.typing import Label

# NumPy's functions that need integers, or whose result depends on exact values.
_TYPED_IN_NUMPY = {
    *("bitwise_and", "bitwise_or", "bitwise_xor", "left_shift", "right_shift", "gcd", "lcm"),
    *("take", "choose", "mod", "equal", "not_equal", "greater", "greater_equal", "less"),
    "less_equal",
}


@functools.lru_cache(maxsize=256)
def _tree(code: str) -> ast.expr:
    """Return the syntax tree of one factor, which is shared and must not be changed."""
    if code == ".":
        raise SurveyError("A dot would include the weights and PSUs. Name the columns.")
    try:
        return syntax_tree(code).body
    except SyntaxError:
        raise SurveyError(
            f"The term {code!r} is neither R nor Python. If a column's name has spaces or signs, "
            "put it in backticks or in Q('...')."
        ) from None


def _first_argument(node: ast.AST, function: str) -> ast.expr | None:
    """Return the first argument if the node is a call of ``function``, else None."""
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == function and node.args:
        return node.args[0]
    return None


def _name_of(node: ast.AST) -> Label:
    """Return the name that a node reads, bare or through ``Q()``; None for any other node."""
    if isinstance(node, ast.Name):
        return node.id
    name = _first_argument(node, "Q")
    return cast(Label, name.value) if isinstance(name, ast.Constant) else None


def bare_column(code: str) -> Any:
    """Return the name if the factor is a plain column, else None."""
    return _name_of(_tree(code))


def class_column(code: str, namespace: Mapping[str, object]) -> Label:
    """Return the name if the factor is ``C(column, ...)`` or ``factor(column, ...)``, else None.

    ``relevel`` keeps the column's values as classes too, and ``labels=`` does not.
    """
    node = _tree(code)
    argument = _first_argument(node, "C")
    if argument is not None:
        return _name_of(argument)

    if bare_column(code) is not None:
        return None
    from_r = r_functions_in(code, namespace).intersection(library.FACTORS)
    while isinstance(node, ast.Call) and getattr(node.func, "id", None) in from_r:
        has_labels = any(keyword.arg == "labels" for keyword in node.keywords)
        if has_labels or len(node.args) not in (1, 2):
            return None
        node = node.args[0]
    return _name_of(node)


def whole_column(code: str, namespace: Mapping[str, object]) -> Label:
    """Return the name if the factor is a column, plain or as classes, else None."""
    return bare_column(code) or class_column(code, namespace)


def classified_columns(code: str, r_functions: frozenset[str]) -> list[Label]:
    """Return the columns that ``factor`` and its kin, or ``interaction``, take as classes."""
    arguments = []
    for node in ast.walk(_tree(code)):
        match node:
            case ast.Call(ast.Name("interaction"), args) if "interaction" in r_functions:
                arguments += args
            case ast.Call(ast.Name(name), args) if name in r_functions & library.FACTORS.keys():
                arguments += args[:1]
    return [name for name in map(_name_of, arguments) if name is not None]


def r_functions_in(code: str, namespace: Mapping[str, object]) -> frozenset[str]:
    """Return the functions of R that a factor calls, unless the caller has one of that name."""
    _, called = names_in(code)
    return frozenset(
        name for name in called if name in library.FUNCTIONS and not callable(namespace.get(name))
    )


def outermost_function(code: str) -> str | None:
    node = _tree(code)
    return getattr(node.func, "id", None) if isinstance(node, ast.Call) else None


def short_truths_in(code: str) -> list[str]:
    """Return the ``T`` and ``F`` that are the values of named arguments, as in ``raw=T``."""
    values = (node.value for node in ast.walk(_tree(code)) if isinstance(node, ast.keyword))
    return [name for name in map(_name_of, values) if name in library.SHORT_TRUTHS]


def names_in(code: str) -> tuple[list[Label], list[str]]:
    """Return the names that a factor reads as values, and the names that it calls."""
    nodes = list(ast.walk(_tree(code)))
    callees = [node.func for node in nodes if isinstance(node, ast.Call)]
    called = [callee for callee in callees if isinstance(callee, ast.Name)]
    # The variables of a lambda or a comprehension are not read from outside.
    local_names = {node.arg for node in nodes if isinstance(node, ast.arg)}
    local_names |= {
        node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store)
    }
    names = dict.fromkeys(_name_of(node) for node in nodes if node not in called)
    read = [name for name in names if name is not None and name not in local_names]
    return read, [node.id for node in called]


def operands_in(code: str) -> list[Label]:
    """Return the names that stand directly beside an operator."""
    nodes = ast.walk(_tree(code))
    operations = [node for node in nodes if isinstance(node, ast.BinOp | ast.Compare)]
    names = (_name_of(child) for node in operations for child in ast.iter_child_nodes(node))
    return [name for name in names if name is not None]


def may_need_integers(code: str, r_functions: frozenset[str]) -> bool:
    """Tell whether a factor may depend on its columns' own types, as smooth functions do not."""
    for node in ast.walk(_tree(code)):
        if isinstance(node, ast.Subscript | ast.BitAnd | ast.BitOr | ast.RShift | ast.LShift):
            return True
        if isinstance(node, ast.Compare | ast.Mod):
            return True
        if isinstance(node, ast.Attribute) and node.attr in _TYPED_IN_NUMPY:
            return True
        if isinstance(node, ast.Call) and not _takes_doubles(node.func, r_functions):
            return True
    return False


def _takes_doubles(function: ast.expr, r_functions: frozenset[str]) -> bool:
    """Tell a function of NumPy or patsy, or a smooth one of R's."""
    match function:
        case ast.Attribute(ast.Name("np")):
            return True
        case ast.Name(name):
            is_smooth = name in r_functions and name in (*library.SMOOTH, "poly", "ns")
            return is_smooth or name in patsy.builtins.__all__
    return False


def sides_of_bar(code: str) -> list[Label]:
    """Return the plain columns on either side, if the factor is ``a | b`` with no comparison."""
    match _tree(code):
        case ast.BinOp(left, ast.BitOr(), right):
            compares = isinstance(left, ast.Compare) or isinstance(right, ast.Compare)
            return [] if compares else [_name_of(left), _name_of(right)]
    return []
