"""The rows, covariates and follow-up of a Cox model."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.data.formula import syntax
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing, shown
from surveymodels.fitting.survival.risk_sets import FollowUp
from surveymodels.inference import follow_up
from surveymodels.models.base.frame import ModelFrame, read_frame
from surveymodels.models.base.inputs import ModelInput
from surveymodels.models.base.recast import recast
from surveymodels.typing import Column, Columns

_FROM_R = {
    "Surv": "Put the time alone left of the ~, and pass status= and entry=.",
    "strata": "Pass baseline= for separate baseline hazards.",
    "cluster": "Name the clusters in the design, as psu=.",
    "offset": "SurveyCox takes no offset.",
}


@dataclass(frozen=True, kw_only=True)
class CoxFrame(ModelFrame):
    follow_up: FollowUp
    baseline: Labels | None


def read_cox_frame(
    source: ModelInput, status: Column, entry: Column, baseline: Columns
) -> CoxFrame:
    _refuse_r_terms(source)
    if status is None:
        raise SurveyError(
            "SurveyCox needs status=: a column of 1 for an event and 0 for censoring."
        )
    given: dict[str, Column] = {"status": status} | ({} if entry is None else {"entry": entry})
    strata = source.table.column_list(baseline)
    roles = ["baseline"] if len(strata) == 1 else [f"baseline{n + 1}" for n in range(len(strata))]
    table, names = follow_up.named(source.table, given | dict(zip(roles, strata, strict=True)))
    # Factors are coded as if there were an intercept, whose place the baseline hazard takes.
    side = source.side
    if isinstance(side, Mapping):
        side = {"Intercept": (), **{name: term for name, term in side.items() if term}}
    else:
        side = [(), *(term for term in side if term)]
    if len(side) == 1:
        raise SurveyError("The model has no covariates. For the curve alone, use sv.survival().")
    if (time := syntax.bare_column(source.outcome)) in table.frame.columns:
        follow_up.check_not_dates(table, time)
    frame = read_frame(replace(source, table=table, side=side), required=list(names.values()))
    name = frame.outcome.name
    values = frame.outcome.values
    if isinstance(values, Labels):
        raise SurveyError(
            f"The time {shown(name)} must be numeric, but holds {listing(values.levels, 3)}. Put "
            "the time left of the ~, and pass the event as status=."
        )
    observed = follow_up.read_follow_up(
        frame.table, values, name, names["status"], names.get("entry")
    )
    if not observed.event.any():
        raise SurveyError(
            f"The status {shown(names['status'])} shows no event in the rows used. Check the "
            "subset, and that an event is 1."
        )
    groups = frame.table.groups([names[role] for role in roles], "baseline") if roles else None
    return recast(_without_intercept(frame), CoxFrame, follow_up=observed, baseline=groups)


def _refuse_r_terms(source: ModelInput) -> None:
    terms = source.side.values() if isinstance(source.side, Mapping) else source.side
    for code in (source.outcome, *(code for term in terms for code in term)):
        for called in syntax.names_in(code)[1]:
            if called in _FROM_R and called not in source.namespace:
                raise SurveyError(f"The term {code!r} is R's. {_FROM_R[called]}")


def _without_intercept(frame: ModelFrame) -> ModelFrame:
    """Take the first column out of a frame that has just been read, and out of its encoder."""
    predictors = frame.predictors
    width = frame.width - 1
    predictors.blocks[:] = [
        replace(piece, columns=slice(piece.columns.start - 1, piece.columns.stop - 1))
        for piece in predictors.blocks[1:]
    ]
    predictors.names = predictors.names[1:]
    predictors.terms = [{name: at - 1 for name, at in predictors.terms[0].items() if at.all()}]
    frame.encoded.shape = len(frame.rows), width
    return replace(frame, x=np.ascontiguousarray(frame.x[:, 1:]), width=width)
