"""Rewriting an expression that may be R's as Python's, for both terms and conditions.

Only what Python lacks or binds otherwise is rewritten, so Python's own code passes through.
See "Operators", docs/r-formulas.md.
"""

from __future__ import annotations

import ast
import keyword
import re
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass

from surveymodels.data.from_r.tokens import (
    COMPARISONS,
    Tokens,
    flat_tokens,
    is_bracket,
    is_number,
    is_value,
    positions_of,
    split_at,
    tokens_of,
    without_integer_suffix,
)

# The functions that stand for ``x %in% values`` and ``a:b``.
IS_IN = "_is_in"
RANGE = "_range"
_DOT = "_dot_"  # in as.factor and is.na, whose first words Python reserves

_SEPARATORS = {",", "=", ":=", "if", "else", "for", "lambda"}
_OR = {"|", "or"}
_AND = {"&", "and"}
_SPECIAL = {"%in%": IS_IN + "({}, {})", "%%": "(({}) % ({}))", "%/%": "(({}) // ({}))"}
# The signs that bind less tightly than the special ones, and as they do in Python.
_ORDINARY = COMPARISONS | {"in", "is", "not", "+", "-", "*", "/", "//", "%", "&", "|"}


def syntax_tree(code: str, masks: Collection[str] | None = None) -> ast.Expression:
    """Return some code as a tree of Python, or raise ``SyntaxError``.

    With ``masks``, & and | keep Python's precedence beside an integer or one of those names.
    """
    tree = ast.parse(_Rewriting(masks).sequence(code, colon_is_range=True), mode="eval")
    for node in ast.walk(tree):
        if isinstance(node, ast.BinOp) and not isinstance(node.op, ast.BitAnd | ast.BitOr):
            node.left = _negative_as_product(node.left)
            node.right = _negative_as_product(node.right)
        elif isinstance(node, ast.Compare):
            node.left = _negative_as_product(node.left)
            node.comparators = list(map(_negative_as_product, node.comparators))
    return ast.fix_missing_locations(tree)


def _negative_as_product(node: ast.expr) -> ast.expr:
    """Write ``-x`` as ``-1 * x``, since pandas takes the minus of a truth value as "not"."""
    match node:
        case ast.UnaryOp(ast.USub(), operand) if not isinstance(operand, ast.Constant):
            return ast.BinOp(ast.Constant(-1), ast.Mult(), operand)
    return node


def python_name(name: str) -> str:
    """Return the identifier that stands for one of R's functions."""
    return name.replace(".", _DOT)


def typed_name(identifier: str) -> str:
    """Return the name of a function as it was typed."""
    return identifier.replace(_DOT, ".")


@dataclass(frozen=True)
class _Rewriting:
    """Each method takes one level of R's precedence, from the loosest to the tightest."""

    masks: Collection[str] | None

    def sequence(self, code: str, colon_is_range: bool) -> str:
        """Rewrite what a bracket holds: arguments, items or a single expression."""
        tokens = _with_python_words(tokens_of(code))
        separators = set(_SEPARATORS)
        if "lambda" in tokens or not colon_is_range:
            separators.add(":")
        if "for" in tokens:
            separators.add("in")
        return _joined(tokens, positions_of(separators, tokens), self._logical)

    def _logical(self, tokens: Tokens) -> str:
        """Bracket each side of & and |, which Python would bind before a comparison."""
        signs = positions_of(_OR | _AND, tokens)
        operands = split_at(signs, tokens)
        logical = [
            position
            for position, left, right in zip(signs, operands, operands[1:], strict=False)
            if tokens[position] in ("and", "or") or not self._is_bitwise(left, right)
        ]
        loosest = [position for position in logical if tokens[position] in _OR] or logical
        if not loosest:
            return self._negation(tokens)
        return _joined(tokens, loosest, lambda operand: f"({self._logical(operand)})")

    def _is_bitwise(self, left: Tokens, right: Tokens) -> bool:
        """Tell ``flags & 4 > 0``, in which R's reading would compare one constant with another."""
        if self.masks is None or not (left and right):
            return False
        if is_number(left[-1]) and is_number(right[0]):  # x == 1 | 2 is a slip in either language
            return False
        words = flat_tokens(" ".join([*left, *right]))
        if "!" in words or len(positions_of(COMPARISONS, words)) != 1:
            return False
        return _is_mask(left, self.masks) or _is_mask(right, self.masks)

    def _negation(self, tokens: Tokens) -> str:
        """Let ! take all that follows it, comparisons included."""
        if "!" not in tokens:
            return self._arithmetic(tokens)
        position = tokens.index("!")
        negated = f"(not {self._negation(tokens[position + 1 :])})"
        return f"{self._arithmetic(tokens[:position])} {negated}"

    def _arithmetic(self, tokens: Tokens) -> str:
        signs = [
            position
            for position in positions_of(_ORDINARY, tokens)
            if not _is_sign_of_number(tokens, position)
        ]
        return _joined(tokens, signs, self._special)

    def _special(self, tokens: Tokens) -> str:
        positions = positions_of(_SPECIAL, tokens)
        if not positions:
            return self._range(tokens)
        left, right = split_at(positions[-1:], tokens)
        return _SPECIAL[tokens[positions[-1]]].format(self._special(left), self._range(right))

    def _range(self, tokens: Tokens) -> str:
        ends = [
            " ".join(map(self._token, end)) for end in split_at(positions_of({":"}, tokens), tokens)
        ]
        return ends[0] if len(ends) == 1 else f"{RANGE}({', '.join(ends)})"

    def _token(self, token: str) -> str:
        if not is_bracket(token):
            return "**" if token == "^" else token
        inside = self.sequence(token[1:-1], colon_is_range=token.startswith("("))
        return f"{token[0]}{inside}{token[-1]}"


def _is_mask(tokens: Tokens, masks: Collection[str]) -> bool:
    """Tell whether some code has no operand but integers and the names in ``masks``."""
    words = [word for word in flat_tokens(" ".join(tokens)) if re.fullmatch(r"[\w.]+", word)]
    return all(re.fullmatch(r"\d\w*", word) or word.split(".")[0] in masks for word in words)


def _joined(tokens: Tokens, signs: Sequence[int], rewrite: Callable[[Tokens], str]) -> str:
    """Rewrite the operands between the signs at some positions, and keep the signs."""
    operands = [rewrite(operand) if operand else "" for operand in split_at(signs, tokens)]
    following = (
        f"{tokens[sign]} {operand}" for sign, operand in zip(signs, operands[1:], strict=True)
    )
    return " ".join([operands[0], *following]).strip()


def _is_sign_of_number(tokens: Tokens, position: int) -> bool:
    """Tell the minus of ``-1:1`` from that of ``a - b``."""
    follows_value = position > 0 and is_value(tokens[position - 1])
    return tokens[position] in ("+", "-") and not follows_value


def _with_python_words(tokens: Tokens) -> list[str]:
    """Respell ``is.na(``, ``na.rm =`` and ``1L``, and leave out comments."""
    words = []
    for token, after in zip(tokens, [*tokens[1:], ""], strict=False):
        if token.startswith("#"):
            continue
        if after == "=":
            words.append(token.replace(".", "_"))
        elif after.startswith("(") and keyword.iskeyword(token.split(".")[0]):
            words.append(python_name(token))
        else:
            words.append(without_integer_suffix(token))
    return words
