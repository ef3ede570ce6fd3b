"""The notes beside each estimate: those of its record, and those that its numbers call for."""

from __future__ import annotations

import numpy as np

from surveymodels.design.samples.rowless import would_be_recomputed
from surveymodels.estimation.intervals.confidence import is_zero_or_one
from surveymodels.estimation.intervals.rule import IntervalMethod
from surveymodels.estimation.records.notes import LINEARIZED, NEGATIVE, NO_VARIANCE, Note
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.interval_choice import IntervalChoice

UNDEFINED = Note("undefined")
_NO_DF = Note("no degrees of freedom")
_ROUNDING = 1e-10  # a value that passes a bound by no more, relative to its scale, is within it


def notes_to_show(
    record: Record, alpha: float, method: IntervalMethod | None
) -> dict[Note, np.ndarray]:
    """Return a mask of the entries for each note, given the interval that is shown."""
    values = record.values
    wholes = record.estimand.wholes
    bounds = record.interval.bounds
    has_df = record.df > 0
    notes = record.notes.marking(LINEARIZED, would_be_recomputed(record.sample, record.statistic))
    marks = {**notes.marks, UNDEFINED: np.isnan(values)}
    if NO_VARIANCE in marks:  # an entry with no degrees of freedom at all has a note that says so
        marks[NO_VARIANCE] = marks[NO_VARIANCE] & has_df

    shares = values / wholes
    has_shares = np.isfinite(shares).any()
    if record.estimand.kind != "value":
        marks[NEGATIVE] = values < -_ROUNDING * np.nanmax(np.abs(values), initial=0)
    elif has_shares:
        marks[NEGATIVE] = marks.get(NEGATIVE, False) | (shares < -_ROUNDING)

    if has_shares:
        above_whole = Note("above 1" if np.nanmax(wholes) == 1 else "above 100%")
        marks[above_whole] = shares > 1 + _ROUNDING
        if (method or IntervalChoice(record).default) == "wald":
            marks |= _faults_of_wald_interval(record, alpha)
    elif bounds is not None:
        marks[Note("above the domain size")] = values > bounds.ceiling * (1 + _ROUNDING)
    return marks | {_NO_DF: ~has_df}


def _faults_of_wald_interval(record: Record, alpha: float) -> dict[Note, np.ndarray]:
    """Mark the proportions whose Wald interval leaves their range, or is a point at 0 or 1."""
    wholes = record.estimand.wholes
    lower, upper = np.array(IntervalChoice(record).wald(alpha)) / wholes
    is_extreme = is_zero_or_one(record.values / wholes) & (record.df > 0)
    is_direct = record.support.simple_variance is not None
    # Those methods are refused while other kinds of estimate stand beside the proportions.
    use = "use" if np.isfinite(wholes).all() else "select the proportions and use"
    leaves_range = Note(f"the interval leaves [0, 1]: {use} method='logit' or 'korn-graubard'")
    one_kind = Note(f"no case of one kind: {use} method='korn-graubard'")
    return {
        leaves_range: (lower < -_ROUNDING) | (upper > 1 + _ROUNDING),
        one_kind: is_extreme & (upper - lower < _ROUNDING) & is_direct,
    }
