"""Times, events and entries, read from a user's columns and checked."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike
from pandas.api import types

from surveymodels.data.columns.rounding import DOUBLE, as_typed, precision_of, typed_numbers
from surveymodels.data.columns.table import Table
from surveymodels.data.columns.ties import LAST_PLACES, Ties
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing, quoting_rows, shown
from surveymodels.fitting.survival.risk_sets import FollowUp, RiskSets
from surveymodels.persistence.later_refusals import refuse_unless_loading
from surveymodels.typing import Column, Label

_NEVER_AT_RISK = "Such a row is never at risk. Correct it, or leave it out with design.subset()."


def named(table: Table, columns: Mapping[str, Column]) -> tuple[Table, dict[str, Label]]:
    """Return the table, with any arrays added as columns, and the name of each role's column."""
    names: dict[str, Label] = {}
    arrays = {}
    for role, column in columns.items():
        series = table.column(column, role)
        if types.is_scalar(column):
            names[role] = series.name
        else:
            names[role] = f"{role} (array)" if role in table.frame.columns else role
            arrays[names[role]] = series
    if arrays:
        table = table.with_columns(arrays)
    return table, names


def check_not_dates(table: Table, name: Label) -> None:
    if table.column(name).dtype.kind in "mM":
        raise SurveyError(
            f"Column {shown(name)} holds dates or durations. Give the time as a number, as in "
            "(end - start).dt.days."
        )


def read_follow_up(
    table: Table,
    time: np.ndarray,
    time_name: Label,
    status: Label,
    entry: Label,
    time_sources: Sequence[Label] = (),
) -> FollowUp:
    """Return the checked times, events and entries of a table in which nothing is missing.

    Times and entries that differ only by rounding are made equal. If the time is no column of the
    table, ``time_sources`` are the columns from which it was computed.
    """
    if time_name == status:
        raise SurveyError(
            f"Column {shown(status)} is both the time and the status. The time is how long a row "
            "was followed, and the status whether that ended in the event."
        )

    remedy = "Count time from the start of follow-up, and set codes for unknown values missing."
    table.refuse(np.isinf(time), time_name, "infinite", "Give the time of censoring.")
    table.refuse(time < 0, time_name, "negative", remedy, time)

    def precision(name: Label) -> np.dtype:
        return precision_of(table.column(name).dtype) if name in table.frame.columns else DOUBLE

    time = as_typed(time, precision(time_name))
    start = None
    if entry is not None:
        check_not_dates(table, entry)
        start = as_typed(table.finite(entry, "entry", remedy), precision(entry))
        table.refuse(start < 0, entry, "negative", remedy, start)
        table.refuse(start >= time, entry, f"not before {shown(time_name)}", _NEVER_AT_RISK, start)

    columns = [time_name, *time_sources] if entry is None else [time_name, *time_sources, entry]
    coarsest = min(map(precision, columns), key=lambda dtype: dtype.itemsize)
    is_event = _read_status(table, status)
    if start is None:
        values, codes = np.unique(time, return_inverse=True)
        ties = Ties.of(values, coarsest)
        distinct = ties.distinct(precision(time_name))
        return FollowUp(distinct.values[ties.runs[codes]], is_event, None, distinct.matched)

    values, codes = np.unique(np.r_[time, start], return_inverse=True)
    time_codes, entry_codes = codes.reshape(2, -1)
    ties = Ties.of(values, coarsest)
    is_instant = ties.runs[time_codes] == ties.runs[entry_codes]
    if is_instant.any():
        _check_not_rounding(table, is_instant, time, start, time_name, entry)
        ties = ties.parted_below(time_codes[is_instant])
    distinct = ties.distinct(precision(time_name))
    time, start = distinct.values[ties.runs[codes]].reshape(2, -1)
    return FollowUp(time, is_event, start, distinct.matched)


def _check_not_rounding(
    table: Table,
    is_instant: np.ndarray,
    time: np.ndarray,
    start: np.ndarray,
    time_name: Label,
    entry: Label,
) -> None:
    """Refuse a follow-up that lasts a rounding error. A longer instant was added on purpose."""
    is_rounding = is_instant & (time - start <= LAST_PLACES * np.spacing(time))
    fault = f"equal to {shown(time_name)} but for rounding"
    try:
        table.refuse(is_rounding, entry, fault, _NEVER_AT_RISK, start)
    except SurveyError as error:
        refuse_unless_loading(str(error))


def _read_status(table: Table, name: Label) -> np.ndarray:
    """Mark the rows whose follow-up ended in the event."""
    status = table.labels(name).observed()
    levels = status.levels.tolist()
    unknown = [level for level in levels if level not in (0, 1)]
    if unknown:
        raise SurveyError(
            f"The status {shown(name)} has the code {listing(unknown)}; it must be 1 or True for "
            "an event, and 0 or False for censoring. Recode it, as in "
            f"status=data[{shown(name)}] == {shown(unknown[-1])} if that code is the event, "
            "keeping missing values missing."
        )
    is_event = np.array([level == 1 for level in levels])
    return is_event[status.codes]


def read_times(at: ArrayLike) -> np.ndarray:
    """Return the times at which a curve is wanted, in the order given."""
    times = np.atleast_1d(typed_numbers(at))
    is_numeric_vector = times.dtype.kind in "iuf" and times.ndim == 1 and times.size > 0
    if not (is_numeric_vector and np.isfinite(times).all() and (times >= 0).all()):
        raise SurveyError(
            f"at must be one or more finite times, none negative; it has "
            f"{listing(times.ravel()) or 'none'}."
        )
    distinct, counts = np.unique(times, return_counts=True)
    if (counts > 1).any():
        raise SurveyError(f"at has {listing(distinct[counts > 1])} twice. List each time once.")
    return times


def warn_of_negative_risk_sets(sets: RiskSets, weights: np.ndarray) -> tuple[str, ...]:
    """Warn if negative weights outweigh the others among those at risk; return the message."""
    if not (weights < 0).any():
        return ()
    is_negative = (sets.at_risk.covering(weights) < 0) | (sets.surviving.covering(weights) < 0)
    if not is_negative.any():
        return ()
    fault = "The weights of those at risk add to less than zero at"
    ending = "where the hazard has no meaning. Calibrate with bounds, or censor follow-up earlier."
    message = quoting_rows(
        f"{fault} times {listing(sets.times[is_negative], 3)}, {ending}",
        f"{fault} some times, {ending}",
    )
    warn(message, DataWarning)
    return (message,)
