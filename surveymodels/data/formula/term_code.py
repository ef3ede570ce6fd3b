"""A term's code, run so that R's functions and truth values mean what they do in R."""

from __future__ import annotations

import ast
import functools
from collections.abc import Mapping
from dataclasses import dataclass
from types import CodeType

import numpy as np
import pandas as pd

from surveymodels.data.columns.numbers import looks_numeric, text_numbers_message
from surveymodels.data.formula import factor_syntax
from surveymodels.data.formula.term_inputs import TermInputs
from surveymodels.data.formula.transforms import builtin_names
from surveymodels.data.from_r import library, vectors
from surveymodels.data.from_r.expressions import syntax_tree
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.typing import Label

# R keeps functions apart from values, as exp(exp) shows, so the compiled code names them apart.
_PREFIX = "_r_"
_OPERATIONS = {
    "and": vectors.conjunction,
    "or": vectors.disjunction,
    "not": vectors.negation,
    "count": vectors.as_count,
    "compare": vectors.comparison,
}
_R_SCOPE: dict[str, object] = {
    f"{_PREFIX}{name}": function for name, function in (library.FUNCTIONS | _OPERATIONS).items()
}
_LOGICAL = {ast.BitAnd: "and", ast.BitOr: "or"}
_COMPARISONS = {
    ast.Lt: "lt",
    ast.LtE: "le",
    ast.Gt: "gt",
    ast.GtE: "ge",
    ast.Eq: "eq",
    ast.NotEq: "ne",
}


@dataclass(frozen=True)
class TermCode:
    """The code of a factor, with the caller's values of the names in it."""

    text: str
    namespace: dict[str, object]

    @functools.cached_property
    def r_functions(self) -> frozenset[str]:
        return factor_syntax.r_functions_in(self.text, self.namespace)

    @property
    def follows_r(self) -> bool:
        """Whether it is evaluated before any row leaves, as in R, and may itself be missing."""
        return not self.r_functions <= library.SMOOTH.keys() | library.VECTORS.keys()

    @property
    def sees_missing(self) -> bool:
        """Whether it may have a value where one of its columns has none."""
        return not self.r_functions.isdisjoint(library.SEE_MISSING)

    def scope(self) -> dict[str, object]:
        """Return all the names that it can use, apart from the columns."""
        from_r = library.CONSTANTS | library.SHORT_TRUTHS | _R_SCOPE
        return from_r | builtin_names() | self.namespace

    def run(
        self,
        columns: Mapping[Label, pd.Series],
        scope: dict[str, object],
        inputs: TermInputs,
        source: str,
    ) -> object:
        """Execute it on some columns, which ``inputs`` has read from ``source``."""
        variables = {str(name): column for name, column in columns.items()}
        code = _compiled(self.text, self.r_functions, self._masks() if inputs.integers else None)
        try:
            return eval(code, {**scope, **variables, "Q": columns.get})
        except Warning:
            raise
        except Exception as error:
            is_explained = isinstance(error, SurveyError)
            for name, levels in inputs.levels.items():
                if looks_numeric(levels) and not is_explained:
                    raise SurveyError(text_numbers_message(name, levels)) from error
            cause = str(error) if is_explained else f"{type(error).__name__}: {error}"
            raise SurveyError(
                f"The term {self.text!r} fails on {source} (columns {listing(columns)}): "
                f"{cause}{self._own_functions()}"
            ) from error

    def _masks(self) -> frozenset[str]:
        """Return the caller's names that may be masks of bits, as in ``flags & MASK > 0``."""
        others = bool, np.bool_, np.ndarray, pd.Series
        return frozenset(
            name for name, value in self.namespace.items() if not isinstance(value, others)
        )

    def _own_functions(self) -> str:
        """Return a sentence on the caller's functions that hide some of R's, if there are any."""
        _, called = factor_syntax.names_in(self.text)
        hidden = sorted(library.FUNCTIONS.keys() & set(called) - self.r_functions)
        if not hidden:
            return ""
        return f" Your own function {listing(hidden)} was used. For R's, rename yours."


@functools.lru_cache(maxsize=256)
def _compiled(code: str, r_functions: frozenset[str], masks: frozenset[str] | None) -> CodeType:
    tree = syntax_tree(code, masks)
    return compile(ast.fix_missing_locations(_AsInR(r_functions).visit(tree)), "<term>", "eval")


class _AsInR(ast.NodeTransformer):
    def __init__(self, r_functions: frozenset[str]) -> None:
        self._r_functions = r_functions

    def visit_Call(self, node: ast.Call) -> ast.expr:
        self.generic_visit(node)
        if isinstance(node.func, ast.Name) and node.func.id in self._r_functions:
            node.func.id = f"{_PREFIX}{node.func.id}"
        return node

    def visit_UnaryOp(self, node: ast.UnaryOp) -> ast.expr:
        self.generic_visit(node)
        return _call("not", node.operand) if isinstance(node.op, ast.Not) else node

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        self.generic_visit(node)
        if type(node.op) in _LOGICAL:
            return _call(_LOGICAL[type(node.op)], node.left, node.right)
        if isinstance(node.op, ast.Add | ast.Sub | ast.Div):
            node.left = _call("count", node.left)
            node.right = _call("count", node.right)
        return node

    def visit_Compare(self, node: ast.Compare) -> ast.expr:
        """Among R's functions, a comparison with a missing value is missing and not false."""
        self.generic_visit(node)
        operation = _COMPARISONS.get(type(node.ops[0]))
        if not self._r_functions or len(node.ops) > 1 or operation is None:
            return node
        return _call("compare", ast.Constant(operation), node.left, node.comparators[0])


def _call(operation: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(f"{_PREFIX}{operation}", ast.Load()), list(arguments), [])
