"""R's ``Surv()`` and ``strata()``, read as the arguments that they stand for."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from surveymodels.data.formula import factor_syntax, syntax
from surveymodels.errors import SurveyError
from surveymodels.models.specification.inputs import ModelInput, terms_of
from surveymodels.models.specification.term_columns import numbers_of
from surveymodels.typing import Columns, Label

_SURV_ARGUMENTS = {1: ["time"], 2: ["time", "event"], 3: ["time", "time2", "event"]}
_NAMED = re.compile(r"(\w+) ?=(?!=) ?(.*)")


def read_r_terms(
    source: ModelInput, arguments: Mapping[str, Columns]
) -> tuple[ModelInput, dict[str, Columns]]:
    """Return the input without these terms, and the ``arguments`` with what they give."""
    if source.formula is None:
        return source, dict(arguments)
    in_formula: dict[str, Columns] = {}
    terms, strata = syntax.split_calls(terms_of(source.right_side), "strata", source.namespace)
    source = replace(source, right_side=terms)
    if strata:
        in_formula["baseline"] = [_stratum_column(code, source) for call in strata for code in call]

    surv = syntax.arguments_of(source.outcome, "Surv", source.namespace)
    if surv is not None:
        source, follow_up = _read_surv(source, _by_role(surv, source.outcome))
        in_formula |= follow_up

    for name in in_formula:
        if arguments[name] is not None:
            raise SurveyError(f"The formula gives the {name} already. Leave out {name}=.")
    return source, {**arguments, **in_formula}


def _stratum_column(code: str, source: ModelInput) -> Label:
    """Return a column of ``strata()``, which new rows must have too."""
    name = factor_syntax.whole_column(code, source.namespace)
    if name is None or "," in code:  # levels= would leave rows out
        raise SurveyError(f"strata() takes columns, not {code!r}. Add it with design.assign().")
    return name


def _by_role(arguments: list[str], outcome: str) -> dict[str, str]:
    """Return the code of each of R's ``time``, ``time2`` and ``event`` that is given."""
    named = {match[1]: match[2] for match in map(_NAMED.fullmatch, arguments) if match}
    unnamed = [code for code in arguments if not _NAMED.fullmatch(code)]
    roles = _SURV_ARGUMENTS.get(len(arguments), [])
    if not roles or not named.keys() <= set(roles):
        raise SurveyError(f"{outcome!r} must be Surv(time, event) or Surv(start, stop, event).")
    return dict(zip([role for role in roles if role not in named], unnamed, strict=True)) | named


def _read_surv(
    source: ModelInput, codes: Mapping[str, str]
) -> tuple[ModelInput, dict[str, Columns]]:
    """Return the input with the time as its outcome, and the columns of its status and entry."""
    names: dict[str, Columns] = {}
    if "event" in codes:
        source, event = _as_column(source, codes["event"])
        source, names["status"] = _from_zero(source, event)
    else:
        names["status"] = np.ones(len(source.table))
    if "time2" in codes:
        source, names["entry"] = _as_column(source, codes["time"])
    return replace(source, outcome=codes.get("time2", codes["time"])), names


def _as_column(source: ModelInput, code: str) -> tuple[ModelInput, Label]:
    """Return the column that some code names; if it is an expression, add it as one."""
    name = factor_syntax.bare_column(code)
    if name is not None:
        return source, name
    return replace(source, table=source.table.with_columns({code: numbers_of(code, source)})), code


def _from_zero(source: ModelInput, event: Label) -> tuple[ModelInput, Label]:
    """Recode a status of 1 and 2, which in R is censoring and an event."""
    table = source.table
    if table.kind(event) != "number" or set(table.labels(event).levels) not in ({1, 2}, {2}):
        return source, event
    name = f"{event} == 2"
    return replace(source, table=table.with_columns({name: table.numbers(event) - 1})), name
