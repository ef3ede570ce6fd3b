"""The notes that a fit's weak spots put on its predictions and margins."""

from __future__ import annotations

from surveymodels.estimation.records.notes import ONE_PSU, Note
from surveymodels.estimation.records.record import Record
from surveymodels.fitting.fit import Fit

_AT_A_LIMIT = Note("no finite estimate is behind it: the error is too small", from_any_source=True)


def noting_weak_spots(record: Record, fit: Fit) -> Record:
    """Note the entries that rest on one PSU, or on a parameter that runs off to infinity."""
    record = record.marking(ONE_PSU, fit.rests_on_one_psu(record.statistic))
    return record.marking(_AT_A_LIMIT, fit.is_at_a_limit(record.statistic))
