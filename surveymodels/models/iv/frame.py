"""From ``y ~ x + [d ~ z]``, or from arrays, to the regressors and the instruments."""

from __future__ import annotations

import itertools
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.data.columns.labels import Labels
from surveymodels.data.formula import factor_syntax, syntax
from surveymodels.data.formula.predictors import Predictors, Side
from surveymodels.data.formula.syntax import Term
from surveymodels.data.namespace import Formula
from surveymodels.design.base import Design
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import counted, listing, shown
from surveymodels.models.specification.frame import ModelFrame, read_frame
from surveymodels.models.specification.inputs import ModelInput, array_columns, terms_of
from surveymodels.models.specification.recast import recast
from surveymodels.typing import Label

_SYNTAX_REMEDY = (
    "Write the endogenous terms and their instruments in one pair of brackets that is added to "
    "the rest, as in 'y ~ x + [d1 + d2 ~ z1 + z2]'."
)
_QUOTED = re.compile(r"""'[^']*'|"[^"]*"|`[^`]*`""")


@dataclass(frozen=True)
class IVInput(ModelInput):
    """The input of a model with instruments. ``right_side`` holds only the exogenous terms."""

    endogenous: Sequence[Term] = ()
    instruments: Sequence[Term] = ()


@dataclass(frozen=True, kw_only=True)
class IVFrame(ModelFrame):
    """A frame whose model matrix has the exogenous and the endogenous regressors."""

    is_endogenous: np.ndarray  # of each column of x
    instruments: np.ndarray  # rows used by excluded instruments: those that are not in x
    instrument_names: list[str]

    @property
    def endogenous_names(self) -> list[str]:
        return list(itertools.compress(self.exog_names, self.is_endogenous))


# From a formula or arrays to the terms of each role


def input_of_formula(formula: Formula, design: Design) -> IVInput:
    """Parse linearmodels' syntax, ``y ~ x + [d ~ z]``, or R's, ``y ~ x + d | x + z``."""
    text = str(formula)
    parts = syntax.split_at_bar(text)
    if len(parts) == 2 and not _bracket_spans(text):
        return _input_of_parts(Formula(parts[0], formula.namespace), parts[1], design)
    outside, inside = _cut_out_brackets(text)
    source = ModelInput.of_formula(Formula(outside, formula.namespace), design)

    if inside.rstrip().endswith("~"):
        inside += " 1"  # it then parses, and is refused for having too few instruments
    left, right = syntax.parse(inside, list(source.table.frame.columns), left_is_outcome=False)
    endogenous = [term for term in left if term]  # any intercept, (), is that of the outside
    instruments = [term for term in right if term]
    if not endogenous:
        raise SurveyError(f"{text!r} has no endogenous term. {_SYNTAX_REMEDY}")
    return recast(source, IVInput, endogenous=endogenous, instruments=instruments)


def _input_of_parts(regression: Formula, instruments: str, design: Design) -> IVInput:
    """Take a regressor as endogenous unless it is among the instruments too."""
    source = ModelInput.of_formula(regression, design)
    regressors = terms_of(source.right_side)
    listed = syntax.right_side(f"~ {instruments}", list(source.table.frame.columns), "instruments")
    if (() in regressors) != (() in listed):
        raise SurveyError("The two sides of | must both have an intercept, or both have 0 +.")

    in_both = set(map(frozenset, regressors)) & set(map(frozenset, listed))
    endogenous = [term for term in regressors if frozenset(term) not in in_both]
    if not endogenous:
        raise SurveyError("Every regressor is among the instruments. Use SurveyGLM.")
    return recast(
        source,
        IVInput,
        right_side=[term for term in regressors if frozenset(term) in in_both],
        endogenous=endogenous,
        instruments=[term for term in listed if frozenset(term) not in in_both],
    )


def _cut_out_brackets(text: str) -> tuple[str, str]:
    """Split ``y ~ x + [d ~ z]`` into the formulas ``y ~ x`` and ``d ~ z``."""
    spans = _bracket_spans(text)
    if len(spans) != 1:
        raise SurveyError(
            f"{text!r} has {counted(len(spans), 'bracket')} with a ~. {_SYNTAX_REMEDY}"
        )
    start, end = spans[0]
    before = text[:start].rstrip()
    inside = text[start + 1 : end - 1]
    after = text[end:].lstrip()

    starts_a_term = "~" in before and before.endswith(("~", "+"))
    ends_a_term = not after or after.startswith(("+", "-"))
    if not (starts_a_term and ends_a_term):
        raise SurveyError(f"{text!r} cannot be read. {_SYNTAX_REMEDY}")
    if before.endswith("+"):
        return f"{before[:-1]} {after}", inside
    return f"{before} 1 {after}", inside


def _bracket_spans(text: str) -> list[tuple[int, int]]:
    """Return the start and end of each outermost pair of square brackets with a ~ of its own."""
    masked = _QUOTED.sub(lambda match: "_" * len(match.group()), text)
    spans = []
    depth = 0
    start = 0
    has_tilde = False
    for position, character in enumerate(masked):
        if character in "([{":
            if depth == 0:
                start = position
                has_tilde = False
            depth += 1
        elif character in ")]}":
            depth -= 1
            is_square = masked[start] == "[" and character == "]"
            if depth == 0 and has_tilde and is_square:
                spans.append((start, position + 1))
        elif character == "~" and depth == 1:
            has_tilde = True
    return spans


def input_of_arrays(source: ModelInput, endogenous: ArrayLike, instruments: ArrayLike) -> IVInput:
    """Add the endogenous columns and the instruments to the input of ``endog`` and ``exog``."""
    endogenous_columns = array_columns(endogenous, source.design, "d")
    instrument_columns = array_columns(instruments, source.design, "z")
    names = [str(name) for name in (*source.right_side, *endogenous_columns, *instrument_columns)]
    for name in names:
        if names.count(name) > 1 or syntax.quoted(name) == source.outcome:
            raise SurveyError(
                f"The column {shown(name)} is in two of endog, exog, endogenous and instruments. "
                "Give it once: the columns of exog are their own instruments."
            )

    added = [*endogenous_columns.items(), *instrument_columns.items()]
    numbers = {str(name): source.table.numbers(column) for name, column in added}
    return recast(
        source,
        IVInput,
        table=source.table.with_columns(numbers),
        endogenous=[(syntax.quoted(str(name)),) for name in endogenous_columns],
        instruments=[(syntax.quoted(str(name)),) for name in instrument_columns],
    )


# From the terms to the matrices


def read_iv_frame(source: IVInput) -> IVFrame:
    """Read the regressors and the excluded instruments, in the rows that have them all."""
    _check_one_role_each(source)
    _warn_if_built_from_endogenous(source)

    # The instruments have their own encoder, so that a prediction does not ask for them.
    z_encoder = Predictors.of_terms(_z_terms(source), source.table, source.namespace)
    frame = read_frame(
        replace(source, right_side=_regressor_side(source)),
        other_factors=list(z_encoder.factors.values()),
    )
    _check_outcome(frame)

    instruments, instrument_names = _excluded_instruments(source, z_encoder, frame)
    iv_frame = recast(
        frame,
        IVFrame,
        is_endogenous=_is_column_of(frame.predictors, source.endogenous),
        instruments=instruments,
        instrument_names=instrument_names,
    )
    _check_enough_instruments(iv_frame)
    return iv_frame


def _z_terms(source: IVInput) -> list[Term]:
    """Return the terms of all the instruments: the exogenous ones, and then the excluded."""
    return [*terms_of(source.right_side), *source.instruments]


def _regressor_side(source: IVInput) -> Side:
    """Return the exogenous terms, and then the endogenous."""
    if isinstance(source.right_side, dict):
        return source.right_side | {
            factor_syntax.bare_column(term[0]): term for term in source.endogenous
        }
    return [*source.right_side, *source.endogenous]


def _excluded_instruments(
    source: IVInput, z_encoder: Predictors, frame: ModelFrame
) -> tuple[np.ndarray, list[str]]:
    """Return the excluded instruments' columns, coded beside the exogenous terms, and names."""
    if not source.instruments:
        return np.empty((len(frame.rows), 0)), []
    freq = frame.sample.repeats_in(frame.rows)
    z = z_encoder.learn(frame.table, freq, [_z_terms(source)]).matrix()
    excluded = np.flatnonzero(_is_column_of(z_encoder, source.instruments))
    names = [z_encoder.names[column] for column in excluded]
    if isinstance(source.right_side, dict):  # arrays, whose names were quoted to make terms
        names = [factor_syntax.bare_column(name) for name in names]
    return z[:, excluded], names


def _is_column_of(predictors: Predictors, terms: Sequence[Term]) -> np.ndarray:
    """Mark the matrix columns that belong to these terms, in whatever order their factors are."""
    factor_sets = set(map(frozenset, terms))
    is_marked = np.zeros(len(predictors.names), dtype=bool)
    for block in predictors.blocks:
        is_marked[block.columns] = frozenset(block.term) in factor_sets
    return is_marked


def _check_one_role_each(source: IVInput) -> None:
    """Refuse a term that is two of: the outcome, exogenous, endogenous and an instrument."""
    terms_by_role = {
        "exogenous": terms_of(source.right_side),
        "endogenous": source.endogenous,
        "an instrument": source.instruments,
    }
    role_of_term = {frozenset([source.outcome]): "the outcome"}
    for role, terms in terms_by_role.items():
        for term in terms:
            first_role = role_of_term.setdefault(frozenset(term), role)
            if first_role != role:
                raise SurveyError(
                    f"The term {':'.join(term)!r} is both {first_role} and {role}. Give it one "
                    "role: exogenous terms are their own instruments."
                )


def _warn_if_built_from_endogenous(source: IVInput) -> None:
    """Warn of an exogenous term or instrument that reads every column of an endogenous term."""

    def data_columns(term: Term) -> set[Label]:
        names = {name for code in term for name in factor_syntax.names_in(code)[0]}
        return names & set(source.table.frame.columns)

    for term in _z_terms(source):
        for endogenous in source.endogenous:
            endogenous_columns = data_columns(endogenous)
            if endogenous_columns and endogenous_columns <= data_columns(term):
                warn(
                    f"The term {':'.join(term)!r} is taken as exogenous, but is built from the "
                    f"endogenous {':'.join(endogenous)!r}. If it is endogenous too, move it left "
                    "of the ~ in the brackets, and add an instrument for it.",
                    DataWarning,
                )


def _check_outcome(frame: ModelFrame) -> None:
    values = frame.outcome.values
    if isinstance(values, Labels) and frame.outcome.classes().size > 2:
        raise SurveyError(
            f"The outcome {shown(frame.outcome.name)} has the classes {listing(values.levels)}. "
            "SurveyIV needs a number, or two classes."
        )


def _check_enough_instruments(frame: IVFrame) -> None:
    """Check the order condition: an excluded instrument for each endogenous column."""
    instruments = frame.instrument_names
    endogenous = frame.endogenous_names
    if len(instruments) < len(endogenous):
        raise SurveyError(
            f"There are too few instruments: {len(instruments)} "
            f"({listing(instruments) or 'none'}) for "
            f"{counted(len(endogenous), 'endogenous column')} ({listing(endogenous)}). "
            "Give at least one for each."
        )
