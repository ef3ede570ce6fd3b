"""The text of a formula: its terms, and the columns that each factor reads."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from typing import Any, cast

import numpy as np
import patsy

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import nearest
from surveymodels.typing import Label

Term = tuple[str, ...]  # the code of each factor; the intercept has none

ONE_AREA_EFFECT = (
    "the only random term is one intercept for one column, added to the main formula as in "
    "'y ~ x + (1 | area)'. For crossed areas, join their columns in one first; other groupings "
    "and slopes can be fixed terms."
)
_TYPED_IN_NUMPY = {
    *("bitwise_and", "bitwise_or", "bitwise_xor", "left_shift", "right_shift", "gcd", "lcm"),
    *("take", "choose", "mod", "equal", "not_equal", "greater", "greater_equal", "less"),
    "less_equal",
}
_QUOTED = r"""'[^']*'|"[^"]*\""""


def quoted(name: Label) -> str:
    """Return the code that reads a column of any name."""
    return f"Q({name!r})"


def _bars(text: str) -> list[tuple[int, int, int]]:
    """Find each ``(a | b)`` that is a term of its own; return its start, bar and end."""
    masked = re.sub(rf"{_QUOTED}|`[^`]*`", lambda found: "_" * len(found.group()), text)
    found: list[tuple[int, int, int]] = []
    opened: list[list[int]] = []
    for at, sign in enumerate(masked):
        if sign in "([{":
            is_call = sign != "(" or bool(re.search(r"[\w\])]\s*$", masked[:at]))
            opened.append([at, -1, is_call or any(outer[2] for outer in opened)])
        elif sign == "|" and opened:
            opened[-1][1] = at
        elif sign in ")]}" and opened:
            start, bar, is_code = opened.pop()
            if bar >= 0 and not is_code and "~" in masked[:start]:
                found.append((start, bar, at + 1))
    return found


def split_area_effect(formula: str, columns: Sequence[Label]) -> tuple[str, Label]:
    """Return the formula without its term ``(1 | area)``, and that column; None if it has none."""
    text = str(formula)

    def is_logical(start: int, bar: int, end: int) -> bool:
        """``(a | b)`` of two columns may be Python's or, as patsy reads it."""
        return not re.match(r"\s*[01]\b", text[start + 1 : bar]) and text[bar - 1] != "|"

    terms = [term for term in _bars(text) if not is_logical(*term)]
    if not terms:
        return text, None
    start, bar, end = terms[0]
    name = text[bar + 1 : end - 1].strip()
    before = text[:start].rstrip()
    after = text[end:].lstrip()
    quoted_name = re.fullmatch(r"""`(.*)`|Q\(['"](.*)['"]\)|C\((\w+)\)""", name)
    name = name if quoted_name is None else next(part for part in quoted_name.groups() if part)
    is_alone = before[-1] in "~+" and after[:1] in ("", "+", "-")
    is_plain = text[start + 1 : bar].strip() == "1" and (name in columns or name.isidentifier())
    if len(terms) > 1 or not (is_alone and is_plain):
        raise SurveyError(f"In {text!r}: {ONE_AREA_EFFECT}")
    if before[-1] == "+":
        return f"{before[:-1]} {after}", name
    return f"{before} 1 {after}", name


def parse(formula: str, columns: Sequence[Label]) -> tuple[list[Term], list[Term]]:
    """Return the terms left and right of the tilde."""

    def quote(found: re.Match[str]) -> str:
        text = found.group()
        return quoted(text.strip("`")) if text.startswith("`") or text in columns else text

    # As in R, a name may stand in backticks, or hold dots.
    text = re.sub(rf"{_QUOTED}|`[^`]+`|[^\W\d]\w*(?:\.\w+)+", quote, " ".join(formula.split("\n")))
    if "^" in re.sub(_QUOTED, "", text):
        raise SurveyError(f"In {str(formula)!r}, ^ is Python's exclusive or. Write ** for a power.")
    if any(re.match(r"\s*[01]\b", text[start + 1 : bar]) for start, bar, _ in _bars(text)):
        raise SurveyError(f"In {str(formula)!r}: {ONE_AREA_EFFECT}")
    try:
        description = patsy.ModelDesc.from_formula(text)
    except patsy.PatsyError as error:
        raise SurveyError(f"The formula cannot be read: {error}") from None
    left, right = (
        [tuple(factor.code for factor in term.factors) for term in side]
        for side in (description.lhs_termlist, description.rhs_termlist)
    )
    return left, right


def right_side(formula: str, columns: Sequence[Label], argument: str) -> list[Term]:
    """Return the terms of a formula that has no outcome."""
    left, right = parse(formula, columns)
    if left:
        raise SurveyError(f"{argument} takes no outcome: write it as '~ ...', not {formula!r}.")
    return right


def _tree(code: str) -> ast.expr:
    if code == ".":
        raise SurveyError("A dot would include the weights and PSUs. Name the columns.")
    try:
        return ast.parse(code, mode="eval").body
    except SyntaxError:
        raise SurveyError(
            f"The term {code!r} is not Python. Put a column name with spaces or signs in "
            "backticks or in Q('...')."
        ) from None


def _first_argument(node: ast.AST, function: str) -> ast.expr | None:
    if isinstance(node, ast.Call) and getattr(node.func, "id", None) == function and node.args:
        return node.args[0]
    return None


def _column_at(node: ast.AST) -> Label:
    if isinstance(node, ast.Name):
        return node.id
    name = _first_argument(node, "Q")
    return cast(Label, name.value) if isinstance(name, ast.Constant) else None


def bare_column(code: str) -> Any:
    """Return the name if the factor is a plain column, else None."""
    return _column_at(_tree(code))


def class_column(code: str) -> Label:
    """Return the name if the factor is ``C(column, ...)``, else None."""
    argument = _first_argument(_tree(code), "C")
    return None if argument is None else _column_at(argument)


def names_in(code: str) -> tuple[list[Label], list[str]]:
    """Return the names that a factor reads as values, and the names that it calls."""
    nodes = list(ast.walk(_tree(code)))
    called = [n.func for n in nodes if isinstance(n, ast.Call) and isinstance(n.func, ast.Name)]
    own = {n.arg for n in nodes if isinstance(n, ast.arg)}
    own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
    read = [_column_at(node) for node in nodes if node not in called]
    values = [name for name in dict.fromkeys(read) if name is not None and name not in own]
    return values, [node.id for node in called]


def operands_in(code: str) -> list[Label]:
    """Return the names that stand directly beside an operator."""
    kinds = ast.BinOp, ast.Compare
    operations = [node for node in ast.walk(_tree(code)) if isinstance(node, kinds)]
    found = (_column_at(child) for node in operations for child in ast.iter_child_nodes(node))
    return [name for name in found if name is not None]


def linear_constraints(constraints: object, names: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """Read hypotheses in any form that statsmodels takes, as R and q in ``R b = q``."""
    try:
        parsed = patsy.DesignInfo(list(names)).linear_constraint(constraints)
    except (patsy.PatsyError, ValueError) as error:
        words = re.findall(r"[^\s=,+*]+", constraints) if isinstance(constraints, str) else []
        unknown = [word for word in words if word not in names and re.match(r"[^\W\d]", word)]
        hint = nearest(unknown[0], names) if unknown else f"There are {len(names)} parameters."
        raise SurveyError(f"The hypothesis cannot be read: {error}\n{hint}") from None
    return parsed.coefs, parsed.constants.ravel()


def may_need_integers(code: str) -> bool:
    """Tell whether a factor may depend on its columns' own types, as smooth functions do not."""
    for node in ast.walk(_tree(code)):
        if isinstance(node, ast.Subscript | ast.BitAnd | ast.BitOr | ast.RShift | ast.LShift):
            return True
        if isinstance(node, ast.Compare | ast.Mod) or getattr(node, "attr", "") in _TYPED_IN_NUMPY:
            return True
        if isinstance(node, ast.Call):
            owner = getattr(getattr(node.func, "value", None), "id", None)
            if owner != "np" and getattr(node.func, "id", None) not in patsy.builtins.__all__:
                return True
    return False


def sides_of_bar(code: str) -> list[Label]:
    """Return the plain columns on either side, if the factor is ``a | b``."""
    node = _tree(code)
    is_bar = isinstance(node, ast.BinOp) and isinstance(node.op, ast.BitOr)
    return [_column_at(side) for side in ast.iter_child_nodes(node)] if is_bar else []
