"""The notes beside each estimate: those of its record, and those that its numbers call for."""

from __future__ import annotations

import numpy as np

from surveymodels.estimation.records.notes import NEGATIVE, NO_VARIANCE, Note
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.interval_choice import IntervalChoice

UNDEFINED = Note("undefined")
_LEAVES_RANGE = Note("the interval leaves [0, 1]: use method='logit' or 'korn-graubard'")
_ONE_KIND = Note("no case of one kind: use method='korn-graubard'")
_ROUNDING = 1e-10


def notes_to_show(record: Record, alpha: float, method: str | None) -> dict[Note, np.ndarray]:
    values = record.values
    wholes = record.estimand.wholes
    bounds = record.interval.bounds
    has_df = record.df > 0
    marks = {**record.notes.marks, UNDEFINED: np.isnan(values)}
    if NO_VARIANCE in marks:
        marks[NO_VARIANCE] = marks[NO_VARIANCE] & has_df
    shares = values / wholes
    has_shares = np.isfinite(shares).any()
    if record.estimand.kind != "value":
        marks[NEGATIVE] = values < -_ROUNDING * np.nanmax(np.abs(values), initial=0)
    elif has_shares:
        marks[NEGATIVE] = marks.get(NEGATIVE, False) | (shares < -_ROUNDING)
    if has_shares:
        marks[Note("above 1" if np.nanmax(wholes) == 1 else "above 100%")] = shares > 1 + _ROUNDING
        choice = IntervalChoice(record)
        if (method or choice.default) == "wald":
            lower, upper = np.array(choice.wald(alpha)) / wholes
            marks[_LEAVES_RANGE] = (lower < -_ROUNDING) | (upper > 1 + _ROUNDING)
            is_extreme = (np.abs(shares - 0.5) > 0.5 - 1e-12) & has_df
            is_direct = record.support.simple_variance is not None
            marks[_ONE_KIND] = is_extreme & (upper - lower < _ROUNDING) & is_direct
    elif bounds is not None:
        marks[Note("above the domain size")] = values > bounds.ceiling * (1 + _ROUNDING)
    return marks | {Note("no degrees of freedom"): ~has_df}
