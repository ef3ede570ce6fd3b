"""The text of a formula, split into its terms."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import patsy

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


def has_random_intercept(text: str) -> bool:
    """Tell whether a formula has a term such as ``(1 | g)`` or ``(0 + x | g)``."""
    return any(_starts_with_intercept(text, term) for term in _bar_terms(text))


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
    if has_random_intercept(text):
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
