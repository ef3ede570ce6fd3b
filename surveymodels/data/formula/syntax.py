"""The text of a formula: its terms, and the columns that each factor reads."""

from __future__ import annotations

import ast
import functools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import patsy

from surveymodels.data.from_r import library
from surveymodels.data.from_r.expressions import syntax_tree
from surveymodels.data.from_r.formulas import as_patsy, as_typed, powers_of_one_term
from surveymodels.data.from_r.tokens import flat_tokens, positions_of, split_at, tokens_of
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.typing import Label

Term = tuple[str, ...]  # the code of each factor; the intercept has none

ONE_AREA_EFFECT = (
    "the only random term is one intercept for one column, added to the main formula as in "
    "'y ~ x + (1 | area)'. For crossed areas, join their columns in one first; other groupings "
    "and slopes can be fixed terms."
)
# NumPy's functions that need integers, or whose result depends on exact values.
_TYPED_IN_NUMPY = {
    *("bitwise_and", "bitwise_or", "bitwise_xor", "left_shift", "right_shift", "gcd", "lcm"),
    *("take", "choose", "mod", "equal", "not_equal", "greater", "greater_equal", "less"),
    "less_equal",
}
# Python's keywords that no expression holds, and so can only be the names of columns.
_STATEMENT_WORDS = "class|def|del|from|global|import|pass|raise|return|try|while|with|yield|break"
_QUOTED = r"""'[^']*'|"[^"]*\""""


def quoted(name: Label) -> str:
    """Return the code that reads a column of any name."""
    return f"Q({name!r})"


class _BarTerm(NamedTuple):
    """The place of ``(a | b)`` in a formula."""

    start: int
    bar: int
    end: int  # just past the closing bracket


@dataclass
class _OpenBracket:
    """A bracket that the scan of a formula is inside."""

    start: int
    holds_code: bool  # Python, as within a call, and not terms
    bar: int | None = None  # the place of its last |


def _bar_terms(text: str) -> list[_BarTerm]:
    """Find each ``(a | b)`` right of the tilde that is a term of its own."""
    masked = re.sub(rf"{_QUOTED}|`[^`]*`", lambda match: "_" * len(match.group()), text)
    terms = []
    brackets: list[_OpenBracket] = []
    for position, character in enumerate(masked):
        if character in "([{":
            is_call = character != "(" or bool(re.search(r"[\w\])]\s*$", masked[:position]))
            holds_code = is_call or any(outer.holds_code for outer in brackets)
            brackets.append(_OpenBracket(position, holds_code))
        elif character == "|" and brackets:
            brackets[-1].bar = position
        elif character in ")]}" and brackets:
            closed = brackets.pop()
            if closed.bar is not None and not closed.holds_code and "~" in masked[: closed.start]:
                terms.append(_BarTerm(closed.start, closed.bar, position + 1))
    return terms


def _starts_with_intercept(text: str, term: _BarTerm) -> bool:
    """Tell ``(1 | g)`` and ``(0 + x | g)`` from ``(a | b)``, which may be Python's "or"."""
    return bool(re.match(r"\s*[01]\s*([-+|]|$)", text[term.start + 1 : term.bar]))


def _is_random_term(text: str, term: _BarTerm) -> bool:
    has_double_bar = text[term.bar - 1] == "|"
    return _starts_with_intercept(text, term) or has_double_bar


def _unquoted(code: str) -> str:
    """Return the name within backticks, ``Q('...')``, ``C()`` or ``factor()``; else the code."""
    match = re.fullmatch(r"""`(.*)`|Q\(['"](.*)['"]\)|(?:C|(?:as\.)?factor)\(([\w.]+)\)""", code)
    return code if match is None else next(name for name in match.groups() if name)


def split_area_effect(formula: str, columns: Sequence[Label]) -> tuple[str, Label]:
    """Return the formula without its term ``(1 | area)``, and that column; None if it has none."""
    text = str(formula)
    random_terms = [term for term in _bar_terms(text) if _is_random_term(text, term)]
    if not random_terms:
        return text, None

    start, bar, end = random_terms[0]
    area = _unquoted(text[bar + 1 : end - 1].strip())
    before = text[:start].rstrip()
    after = text[end:].lstrip()
    is_added = before[-1] in "~+" and after[:1] in ("", "+", "-")
    is_intercept = text[start + 1 : bar].strip() == "1"
    is_one_column = area in columns or area.isidentifier()
    if len(random_terms) > 1 or not (is_added and is_intercept and is_one_column):
        raise SurveyError(f"In {text!r}: {ONE_AREA_EFFECT}")

    if before[-1] == "+":
        return f"{before[:-1]} {after}", area
    return f"{before} 1 {after}", area


def split_at_bar(formula: str) -> list[str]:
    """Split ``y ~ a | b`` at each bar that is right of the tilde and in no bracket."""
    tokens = tokens_of(formula)
    bars = [bar for bar in positions_of({"|"}, tokens) if "~" in tokens[:bar]]
    return [" ".join(part) for part in split_at(bars, tokens)]


def parse(
    formula: str, columns: Sequence[Label], *, left_is_outcome: bool = True
) -> tuple[list[Term], list[Term]]:
    """Return the terms left and right of the tilde. An outcome may be any arithmetic, as in R."""

    def quote(match: re.Match[str]) -> str:
        token = match.group()
        return quoted(token.strip("`")) if token.startswith("`") or token in columns else token

    one_line = " ".join(formula.split("\n"))
    # As in R, a name may stand in backticks, hold dots, or be a word that Python reserves.
    names = rf"`[^`]+`|[^\W\d]\w*(?:\.\w+)+|\b(?:{_STATEMENT_WORDS})\b"
    text = re.sub(rf"{_QUOTED}|{names}", quote, one_line)
    if "$" in flat_tokens(text):
        raise SurveyError(f"In {str(formula)!r}, name each column alone, without its frame and $.")
    if any(_starts_with_intercept(text, term) for term in _bar_terms(text)):
        raise SurveyError(f"In {str(formula)!r}: {ONE_AREA_EFFECT}")

    try:
        description = patsy.ModelDesc.from_formula(as_patsy(text, left_is_outcome=left_is_outcome))
    except patsy.PatsyError as error:
        raise SurveyError(
            f"The formula {str(formula)!r} cannot be read: {as_typed(error.message)}."
        ) from None
    for power in powers_of_one_term(text):
        warn(
            f"Outside a call, ^ crosses terms, so {power} adds no power. For that, write "
            f"I({power}).",
            DataWarning,
        )
    return _as_terms(description.lhs_termlist), _as_terms(description.rhs_termlist)


def _as_terms(patsy_terms: Sequence[patsy.Term]) -> list[Term]:
    return [tuple(as_typed(factor.code) for factor in term.factors) for term in patsy_terms]


def right_side(formula: str, columns: Sequence[Label], argument: str) -> list[Term]:
    """Return the terms of a formula that has no outcome."""
    left, right = parse(formula, columns)
    if left:
        raise SurveyError(f"{argument} takes no outcome: write it as '~ ...', not {formula!r}.")
    return right


def arguments_of(code: str, function: str, namespace: Mapping[str, object]) -> list[str] | None:
    """Return the code of each argument, if the factor is a call of that function of R's."""
    match tokens_of(code):
        case [name, bracket] if name == function and not callable(namespace.get(name)):
            tokens = tokens_of(bracket[1:-1])
            arguments = split_at(positions_of({","}, tokens), tokens)
            return [_spaced(" ".join(argument)) for argument in arguments]
    return None


def split_calls(
    terms: Sequence[Term], function: str, namespace: Mapping[str, object]
) -> tuple[list[Term], list[list[str]]]:
    """Set apart the terms such as ``offset(x)``; return the others, and the arguments of these."""
    others = []
    calls = []
    for term in terms:
        arguments = arguments_of(term[0], function, namespace) if len(term) == 1 else None
        if arguments is None:
            others.append(term)
        else:
            calls.append(arguments)
    return others, calls


def split_offsets(
    terms: Sequence[Term], namespace: Mapping[str, object]
) -> tuple[list[Term], list[str]]:
    """Return the terms other than ``offset(...)``, and the code within each of those."""
    others, calls = split_calls(terms, "offset", namespace)
    for arguments in calls:
        if len(arguments) != 1 or not arguments[0]:
            raise SurveyError(f"offset() takes one expression, not {', '.join(arguments)!r}.")
    return others, [arguments[0] for arguments in calls]


def _spaced(code: str) -> str:
    """Return code with the blanks that it has as a term."""
    (term,) = patsy.ModelDesc.from_formula(as_patsy(f"0 + I({code})")).rhs_termlist
    return as_typed(term.factors[0].code).removeprefix("I(").removesuffix(")")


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

    from_r = r_functions_in(code, namespace).intersection(library.FACTORS)
    if bare_column(code) is not None:
        return None
    while isinstance(node, ast.Call) and getattr(node.func, "id", None) in from_r:
        has_labels = any(keyword.arg == "labels" for keyword in node.keywords)
        if has_labels or len(node.args) not in (1, 2):
            return None
        node = node.args[0]
    return _name_of(node)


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
