"""Rewriting the operators between a formula's terms, from R's to patsy's.

The code within a term stays as it was typed, since it names the coefficients.
See "Operators", docs/r-formulas.md.
"""

from __future__ import annotations

import itertools
import re

from surveymodels.data.from_r.tokens import (
    COMPARISONS,
    Tokens,
    is_bracket,
    is_number,
    positions_of,
    split_at,
    tokens_of,
    without_integer_suffix,
)

_TERM_OPERATORS = {"+", "-", "*", "/", ":", "**", "^"}
_NOT = "_r_not_"
# patsy cannot read these signs, or would space them otherwise than R prints them. So each is
# passed through it as some Python, which patsy spaces as it stands here.
_STAND_INS = {
    " %in% ": " << _r_in_ << ",
    " %% ": " << _r_modulo_ << ",
    " %/% ": " << _r_quotient_ << ",
    "^": " << _r_power_ << ",
    ":": " << _r_range_ << ",
    "!": _NOT,
}
_STAND_IN_FOR = {sign.strip(): stand_in for sign, stand_in in _STAND_INS.items()}
_PACKAGE = re.compile(r"\b(?:base|stats|splines|survival)::(?=[\w.]+\()")


def as_patsy(formula: str, *, left_is_outcome: bool = True) -> str:
    """Return a formula that patsy can split into terms; :func:`as_typed` restores their code."""
    tokens = tokens_of(_PACKAGE.sub("", formula))
    *left_sides, right = split_at(positions_of({"~"}, tokens)[:1], tokens)
    rewrite_left = _outcome if left_is_outcome else _terms
    return " ~ ".join([*map(rewrite_left, left_sides), _terms(right)]).strip()


def as_typed(code: str) -> str:
    """Return the code of a factor with R's signs in it, spaced as R prints them."""
    code = code.replace(f"{_NOT} ", _NOT)
    for sign, stand_in in _STAND_INS.items():
        code = code.replace(stand_in, sign)
    return code


def powers_of_one_term(formula: str) -> list[str]:
    """Return each ``x^2`` among the terms, which crosses ``x`` with itself and so is ``x``."""
    tokens = tokens_of(formula)
    *_, right = split_at(positions_of({"~"}, tokens)[:1], tokens)
    powers = []
    for term in split_at(positions_of(_TERM_OPERATORS - {"^"}, right), right):
        if _starts_with_bracket(term):
            inside = term[0][1:-1]
            if not _is_logical(tokens_of(inside)):
                powers += powers_of_one_term(inside)
        elif "^" in term:
            powers.append("".join(term))
    return powers


def _outcome(tokens: Tokens) -> str:
    """Read the left side as one expression, but leave ``a + b``, which is two outcomes in patsy."""
    if len(tokens) == 1 and _is_round(tokens[0]):
        return _outcome(tokens_of(tokens[0][1:-1]))
    is_list = _TERM_OPERATORS.intersection(tokens) <= {"+", ":"} and not _is_logical(tokens)
    return _terms(tokens) if is_list else _one_factor(tokens)


def _terms(tokens: Tokens, is_product: bool = False) -> str:
    """Rewrite terms and their operators; with ``is_product``, as one term of all their factors."""
    signs = [position for position in range(len(tokens)) if _joins_terms(tokens, position)]
    first, *others = split_at(signs, tokens)
    pieces = [_operand(first, is_product)]
    for position, operand in zip(signs, others, strict=True):
        sign = tokens[position]
        is_nested = sign == "%in%"  # a %in% (b + c) is a:b:c
        if is_nested or (is_product and sign in ("+", "*", "/")):
            sign = ":"
        pieces += ["**" if sign == "^" else sign, _operand(operand, is_product or is_nested)]
    return " ".join(pieces)


def _operand(tokens: Tokens, is_product: bool) -> str:
    """Rewrite a factor, or a bracket of terms."""
    if len(tokens) != 1 or not _is_round(tokens[0]):
        return _one_factor(tokens)
    inside = tokens_of(tokens[0][1:-1])
    return _one_factor(inside) if _is_logical(inside) else f"({_terms(inside, is_product)})"


def _joins_terms(tokens: Tokens, position: int) -> bool:
    """Tell an operator between terms from those of ``x > -1`` and ``a %in% c(1, 2)``."""
    if tokens[position] != "%in%":
        is_compared = position > 0 and tokens[position - 1] in COMPARISONS
        return tokens[position] in _TERM_OPERATORS and not is_compared
    following = "".join(tokens[position + 1 : position + 3])
    return not following.startswith(("c(", "["))


def _is_logical(tokens: Tokens) -> bool:
    """Tell whether R takes some tokens as one truth value, whatever arithmetic is among them."""
    if not COMPARISONS.isdisjoint(tokens) or "!" in tokens[:1]:
        return True
    joins_brackets = _starts_with_bracket(tokens) and not {"&", "|"}.isdisjoint(tokens)
    pairs = itertools.pairwise(tokens)
    return joins_brackets or any(sign == "%in%" and is_number(token) for sign, token in pairs)


def _one_factor(tokens: Tokens) -> str:
    """Return code, within ``I()`` if patsy would otherwise take it apart."""
    if _starts_with_bracket(tokens) or not _TERM_OPERATORS.isdisjoint(tokens):
        return f"I({_code(tokens)})"
    return _code(tokens)


def _code(tokens: Tokens, colon_is_range: bool = True) -> str:
    """Return code with a stand-in for each of R's signs."""
    pieces = []
    for token in tokens:
        is_pythons_colon = token == ":" and ("lambda" in tokens or not colon_is_range)
        if is_bracket(token):
            inside = _code(tokens_of(token[1:-1]), colon_is_range=_is_round(token))
            pieces.append(f"{token[0]}{inside}{token[-1]}")
        elif token in _STAND_IN_FOR and not is_pythons_colon:
            pieces.append(_STAND_IN_FOR[token])
        else:
            pieces.append(without_integer_suffix(token))
    return " ".join(pieces)


def _starts_with_bracket(tokens: Tokens) -> bool:
    return bool(tokens) and _is_round(tokens[0])


def _is_round(token: str) -> bool:
    return is_bracket(token) and token.startswith("(")
