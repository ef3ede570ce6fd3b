"""From ``y ~ x + [d ~ z]``, or from arrays, to the regressors and the instruments."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.data.columns.labels import Labels
from surveymodels.data.formula import syntax
from surveymodels.data.formula.predictors import Predictors
from surveymodels.data.formula.syntax import Term
from surveymodels.data.namespace import Formula
from surveymodels.design.base import Design
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import counted, listing, shown
from surveymodels.models.base.frame import ModelFrame, read_frame
from surveymodels.models.base.inputs import ModelInput, array_columns
from surveymodels.models.base.recast import recast

_SYNTAX = (
    "Write the endogenous terms and their instruments in one pair of brackets that is added to "
    "the rest, as in 'y ~ x + [d1 + d2 ~ z1 + z2]'."
)


@dataclass(frozen=True)
class IVInput(ModelInput):
    """``side`` holds the exogenous terms alone."""

    endogenous: Sequence[Term] = ()
    instruments: Sequence[Term] = ()


@dataclass(frozen=True, kw_only=True)
class IVFrame(ModelFrame):
    is_endogenous: np.ndarray  # of each column of x
    instruments: np.ndarray  # the excluded ones
    instrument_names: list[str]


def bracket_source(formula: Formula, design: Design) -> IVInput:
    """Read linearmodels' syntax."""
    text = str(formula)
    spans = _brackets(formula)
    if len(spans) != 1:
        raise SurveyError(f"{text!r} has {counted(len(spans), 'bracket')} with a ~. {_SYNTAX}")
    ((start, end),) = spans
    before = text[:start].rstrip()
    inside = text[start + 1 : end - 1]
    after = text[end:].lstrip()
    if "~" not in before or before[-1] not in "~+" or after[:1] not in ("", "+", "-"):
        raise SurveyError(f"{text!r} cannot be read. {_SYNTAX}")
    rest = f"{before[:-1]} {after}" if before[-1] == "+" else f"{before} 1 {after}"
    source = ModelInput.of_formula(Formula(rest, formula.namespace), design)
    if inside.rstrip().endswith("~"):
        inside += " 1"
    left, right = syntax.parse(inside, list(source.table.frame.columns))
    endogenous, instruments = ([term for term in side if term] for side in (left, right))
    if not endogenous:
        raise SurveyError(f"{text!r} has no endogenous term. {_SYNTAX}")
    return recast(source, IVInput, endogenous=endogenous, instruments=instruments)


def _brackets(text: str) -> list[tuple[int, int]]:
    """Find the outermost square brackets that hold a tilde of their own."""
    masked = re.sub(r"""'[^']*'|"[^"]*"|`[^`]*`""", lambda found: "_" * len(found.group()), text)
    spans = []
    depth = 0
    start = 0
    has_tilde = False
    for at, sign in enumerate(masked):
        if sign in "([{":
            start, has_tilde = (start, has_tilde) if depth else (at, False)
            depth += 1
        elif sign in ")]}":
            depth -= 1
            if not depth and has_tilde and masked[start] + sign == "[]":
                spans.append((start, at + 1))
        elif sign == "~" and depth == 1:
            has_tilde = True
    return spans


def with_arrays(source: ModelInput, endogenous: ArrayLike, instruments: ArrayLike) -> IVInput:
    """Add the endogenous columns and the instruments to a source of arrays."""
    roles = [array_columns(a, source.design, p) for a, p in ((endogenous, "d"), (instruments, "z"))]
    names = [str(name) for name in (*source.side, *roles[0], *roles[1])]
    twice = [n for n in names if names.count(n) > 1 or syntax.quoted(n) == source.outcome]
    if twice:
        raise SurveyError(
            f"The column {shown(twice[0])} is in two of endog, exog, endogenous and instruments. "
            "Give it once: the columns of exog are their own instruments."
        )
    columns = {str(n): source.table.numbers(c) for role in roles for n, c in role.items()}
    first, second = ([(syntax.quoted(str(name)),) for name in role] for role in roles)
    source = replace(source, table=source.table.with_columns(columns))
    return recast(source, IVInput, endogenous=first, instruments=second)


def read_iv_frame(source: IVInput) -> IVFrame:
    side = source.side
    added = source.endogenous
    if isinstance(side, dict):
        exogenous = list(side.values())
        side = side | {syntax.bare_column(term[0]): term for term in added}
    else:
        exogenous = side
        side = [*side, *added]
    _check_roles(source, exogenous)
    # The instruments have their own encoder, so that a prediction does not ask for them.
    terms = [*exogenous, *source.instruments]
    encoder = Predictors.of_terms(terms, source.table, source.namespace)
    frame = read_frame(replace(source, side=side), required=encoder.columns)
    values = frame.outcome.values
    if isinstance(values, Labels) and frame.outcome.classes().size > 2:
        raise SurveyError(
            f"The outcome {shown(frame.outcome.name)} has the classes {listing(values.levels)}. "
            "SurveyIV needs a number, or two classes."
        )
    is_endogenous = _columns_of(frame.predictors, added)
    z = np.empty((len(frame.rows), 0))
    names = []
    if source.instruments:
        freq = None if frame.sample.repeats is None else frame.sample.freq[frame.rows]
        z = encoder.learn(frame.table, freq, [terms]).matrix()
        excluded = np.flatnonzero(_columns_of(encoder, source.instruments))
        z = z[:, excluded]
        names = [encoder.names[at] for at in excluded]
    if isinstance(side, dict):
        names = [syntax.bare_column(name) for name in names]
    if len(names) < is_endogenous.sum():
        raise SurveyError(
            f"There are too few instruments: {len(names)} ({listing(names) or 'none'}) for "
            f"{counted(is_endogenous.sum(), 'endogenous column')} "
            f"({listing(np.array(frame.names)[is_endogenous])}). Give at least one for each."
        )
    return recast(
        frame, IVFrame, is_endogenous=is_endogenous, instruments=z, instrument_names=names
    )


def _columns_of(predictors: Predictors, terms: Sequence[Term]) -> np.ndarray:
    marked = np.zeros(len(predictors.names), dtype=bool)
    wanted = set(map(frozenset, terms))
    for piece in predictors.blocks:
        marked[piece.columns] = frozenset(piece.term) in wanted
    return marked


def _check_roles(source: IVInput, exogenous: Sequence[Term]) -> None:
    roles = {
        "exogenous": exogenous,
        "endogenous": source.endogenous,
        "an instrument": source.instruments,
    }
    seen = {frozenset([source.outcome]): "the outcome"}
    for role, terms in roles.items():
        for term in terms:
            other = seen.setdefault(frozenset(term), role)
            if other != role:
                raise SurveyError(
                    f"The term {':'.join(term)!r} is both {other} and {role}. Give it one role: "
                    "exogenous terms are their own instruments."
                )

    def columns(term: Term) -> set[object]:
        names = {name for code in term for name in syntax.names_in(code)[0]}
        return names & set(source.table.frame.columns)

    for term in (*exogenous, *source.instruments):
        for endogenous in source.endogenous:
            if columns(endogenous) and columns(endogenous) <= columns(term):
                warn(
                    f"The term {':'.join(term)!r} is taken as exogenous, but is built from the "
                    f"endogenous {':'.join(endogenous)!r}. If it is endogenous too, move it left "
                    "of the ~ in the brackets.",
                    DataWarning,
                )
