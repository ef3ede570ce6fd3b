"""A term's code, compiled so that R's functions and truth values mean what they do in R."""

from __future__ import annotations

import ast
import functools
from types import CodeType

from surveymodels.data.from_r import library, vectors
from surveymodels.data.from_r.expressions import as_python

# R keeps functions apart from values, as exp(exp) shows, so the compiled code names them apart.
_PREFIX = "_r_"
_OPERATIONS = {
    "and": vectors.conjunction,
    "or": vectors.disjunction,
    "not": vectors.negation,
    "count": vectors.as_count,
    "compare": vectors.comparison,
}
R_SCOPE: dict[str, object] = {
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


@functools.lru_cache(maxsize=256)
def compiled(code: str, r_functions: frozenset[str], masks: frozenset[str]) -> CodeType:
    """Compile a factor, to be run with ``R_SCOPE``.

    ``r_functions`` are the called names that are R's, and ``masks`` those that may hold bits.
    """
    tree = ast.parse(as_python(code, masks), mode="eval")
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
