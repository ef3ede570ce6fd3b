"""The words, signs and brackets of some R or Python code."""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence

Tokens = Sequence[str]

_TOKEN = re.compile(
    r"""
      [rRbBfFuU]{0,2} (?: '''.*?''' | \"\"\".*?\"\"\" | '(?:\\.|[^'\\])*' | "(?:\\.|[^"\\])*" )
    | `[^`]*`
    | \#[^\n]*
    | [^\W\d]\w* (?:\.\w+)*
    | (?:\d[\d_]*\.?\d*|\.\d+) (?:[eE][-+]?\d+)? \w*
    | %in% | %% | %/% | \*\* | // | << | >> | [<>=!:]= | \S
    """,
    re.VERBOSE | re.DOTALL,
)
_OPENING = ("(", "[", "{")
_CLOSING = (")", "]", "}")

COMPARISONS = frozenset({"<", "<=", ">", ">=", "==", "!="})


def flat_tokens(code: str) -> list[str]:
    return _TOKEN.findall(code)


def tokens_of(code: str) -> list[str]:
    """Return the outermost tokens; a bracket with all that it holds is one."""
    tokens = []
    depth = 0
    start = 0
    for match in _TOKEN.finditer(code):
        if depth == 0:
            start = match.start()
        if match.group() in _OPENING:
            depth += 1
        elif match.group() in _CLOSING and depth:
            depth -= 1
        if depth == 0:
            tokens.append(code[start : match.end()])
    # The parser that comes next reports a bracket that is never closed.
    return [*tokens, *flat_tokens(code[start:])] if depth else tokens


def is_bracket(token: str) -> bool:
    return token.startswith(_OPENING) and token.endswith(_CLOSING)


def is_number(token: str) -> bool:
    return re.match(r"\.?\d", token) is not None


def is_value(token: str) -> bool:
    """Tell a name, a number, a text or a bracket from a sign."""
    return is_bracket(token) or re.match(r"""[\w'"]|\.\d""", token) is not None


def without_integer_suffix(token: str) -> str:
    """Return R's ``1L`` as ``1``."""
    return re.sub(r"^(\d+)L$", r"\1", token)


def positions_of(signs: Collection[str], tokens: Tokens) -> list[int]:
    return [position for position, token in enumerate(tokens) if token in signs]


def split_at(positions: Sequence[int], tokens: Tokens) -> list[Tokens]:
    """Return the runs of tokens before, between and after some positions."""
    starts = [0, *(position + 1 for position in positions)]
    ends = [*positions, len(tokens)]
    return [tokens[start:end] for start, end in zip(starts, ends, strict=True)]
