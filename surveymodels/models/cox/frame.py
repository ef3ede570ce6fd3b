"""The rows, covariates and follow-up of a Cox model."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.data.definitions import Expression
from surveymodels.data.formula import factor_syntax, syntax
from surveymodels.data.formula.predictors import Side
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing, shown
from surveymodels.fitting.survival.risk_sets import FollowUp
from surveymodels.inference import follow_up
from surveymodels.models.specification.frame import ModelFrame, read_with_offsets
from surveymodels.models.specification.inputs import ModelInput, terms_of
from surveymodels.models.specification.recast import recast
from surveymodels.typing import Column, Columns, Label


@dataclass(frozen=True, kw_only=True)
class CoxFrame(ModelFrame):
    """A frame whose outcome is a time, and whose model matrix has no intercept."""

    follow_up: FollowUp
    baseline: Labels | None  # the groups that share a baseline hazard, unless all rows do
    status_name: Label
    entry_name: Label  # None without delayed entry


def read_cox_frame(
    source: ModelInput, status: Column, entry: Column, baseline: Columns
) -> CoxFrame:
    """Read the covariates, the follow-up and the baseline groups of the rows that have them all."""
    if status is None:
        raise SurveyError(
            "SurveyCox needs status=: a column of 1 for an event and 0 for censoring. A formula "
            "may give it instead, as Surv(time, status)."
        )
    columns: dict[str, Column] = {"status": status}
    if entry is not None:
        columns["entry"] = entry
    baseline_columns = _by_baseline_role(source.table.column_list(baseline))
    table, names = follow_up.named(source.table, columns | baseline_columns)

    side = _with_intercept_first(source.right_side)
    terms, _ = syntax.split_offsets(terms_of(side), source.namespace)
    if len(terms) == 1:
        raise SurveyError("The model has no covariates. For the curve alone, use sv.survival().")
    time_name = factor_syntax.bare_column(source.outcome)
    if time_name in table.frame.columns:
        follow_up.check_not_dates(table, time_name)
    frame = read_with_offsets(
        replace(source, table=table, right_side=side), {}, other_columns=list(names.values())
    )

    observed = _read_follow_up(frame, names["status"], names.get("entry"))
    baseline_names = [names[role] for role in baseline_columns]
    groups = frame.table.groups(baseline_names, "baseline") if baseline_names else None
    return recast(
        _without_intercept(frame),
        CoxFrame,
        follow_up=observed,
        baseline=groups,
        status_name=names["status"],
        entry_name=names.get("entry"),
    )


def _by_baseline_role(columns: Sequence[Column]) -> dict[str, Column]:
    """Key the baseline's columns by the names that they take if they are arrays."""
    if len(columns) == 1:
        return {"baseline": columns[0]}
    return {f"baseline{number}": column for number, column in enumerate(columns, start=1)}


def _with_intercept_first(side: Side) -> Side:
    """Have factors coded as beside an intercept, whose place the baseline hazard takes."""
    if isinstance(side, dict):
        return {"Intercept": (), **{name: term for name, term in side.items() if term}}
    return [(), *(term for term in side if term)]


def _read_follow_up(frame: ModelFrame, status_name: Label, entry_name: Label) -> FollowUp:
    """Return the times, events and entries of the rows used, of which some must have an event."""
    time_name = frame.outcome.name
    times = frame.outcome.values
    if isinstance(times, Labels):
        raise SurveyError(
            f"The time {shown(time_name)} must be numeric, but holds {listing(times.levels, 3)}. "
            "Put the time left of the ~, and pass the event as status=."
        )
    sources = [
        column.name
        for column in Expression.of_outcome(time_name, frame.table.frame.columns).variables
    ]
    observed = follow_up.read_follow_up(
        frame.table, times, time_name, status_name, entry_name, sources
    )
    if not observed.event.any():
        raise SurveyError(
            f"The status {shown(status_name)} shows no event in the rows used. Check the "
            "subset, and that an event is 1."
        )
    return observed


def _without_intercept(frame: ModelFrame) -> ModelFrame:
    """Return the frame less its first column.

    Its ``predictors`` and ``lazy_x`` are changed in place, so nothing else may hold them yet.
    """
    predictors = frame.predictors
    predictors.blocks[:] = [  # ``lazy_x`` holds the same list
        replace(block, columns=slice(block.columns.start - 1, block.columns.stop - 1))
        for block in predictors.blocks[1:]
    ]
    predictors.names = predictors.names[1:]
    predictors.terms = [
        {name: columns - 1 for name, columns in terms.items() if 0 not in columns}
        for terms in predictors.terms
    ]

    n_covariates = frame.n_covariates - 1
    frame.lazy_x.shape = (len(frame.rows), len(predictors.names))
    return replace(frame, x=np.ascontiguousarray(frame.x[:, 1:]), n_covariates=n_covariates)
