"""Whether a formula term gives a row the same value whatever other rows it is with."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Literal, NamedTuple

import numpy as np

from surveymodels.data.columns.labels import Labels, locate, recode
from surveymodels.data.columns.table import Table
from surveymodels.errors import SurveyError, SurveyWarning, ignoring
from surveymodels.typing import Label

FactorValues = Labels | np.ndarray  # classes, or numbers as rows by columns
Evaluator = Callable[..., FactorValues]  # of the rows of some tables together
# What a row's value depends on, beside the row itself.
Dependence = Literal["nothing", "anchors", "other rows"]

_TRIAL_ROWS = 60  # about; so few that a trial costs little beside the evaluation on new data
_MAX_ANCHORED_LEVELS = 1000  # of a column; a row of each is added to every evaluation
# Within these, two evaluations differ only by rounding.
_RELATIVE_TOLERANCE = 1e-10
_ABSOLUTE_TOLERANCE = 1e-14


class _Trial(NamedTuple):
    """Some rows of the sample, and the values that the term gave them in the whole."""

    table: Table
    expected: FactorValues


class _Findings(NamedTuple):
    anchors: _Trial
    trials: list[_Trial]
    dependence: Dependence


class RowProbe:
    """A few parts of the sample, with the values that the term gave them among all its rows.

    A term such as ``x - x.min()`` fails on a part alone, but holds when the part is joined by
    the anchors: the sample's extreme rows, and one of each level.
    See "Terms that depend on other rows", docs/input.md.
    """

    def __init__(self, table: Table, columns: Sequence[Label], values: FactorValues) -> None:
        self.table = table
        self._columns = columns
        self._values = values
        self._findings: _Findings | None = None  # worked out when new data first come

    def _found(self, evaluator: Evaluator) -> _Findings:
        """Run the trials once. Threads that come together may each do so, to the same end."""
        if self._findings is None:
            anchor_rows, trial_rows = _choose_rows(self.table, self._columns)
            anchors = self._trial(anchor_rows)
            trials = [self._trial(rows) for rows in trial_rows]
            dependence: Dependence = "other rows"
            if _passes(evaluator, trials):
                dependence = "nothing"
            elif _passes(evaluator, trials, anchors.table):
                dependence = "anchors"
            self._findings = _Findings(anchors, trials, dependence)
        return self._findings

    def _trial(self, rows: np.ndarray) -> _Trial:
        return _Trial(self.table.select(self._columns, rows), take_rows(self._values, rows))

    def dependence(self, evaluator: Evaluator) -> Dependence:
        """Return what a row's value depends on."""
        return self._found(evaluator).dependence

    def is_matched(self, evaluator: Evaluator, other: Evaluator) -> bool:
        """Tell whether ``other`` gives the trials' rows their values, with no anchors."""
        return _passes(other, self._found(evaluator).trials)

    def evaluate(
        self, table: Table, evaluator: Evaluator, code: str, can_change: bool
    ) -> FactorValues:
        """Return the term's values in new data, or raise if they would mean something else.

        ``can_change`` says that the term reads outside names, so that one trial is run each time.
        """
        (anchors, expected), trials, dependence = self._found(evaluator)
        if dependence == "anchors":
            values = evaluator(anchors, table)
            if same_values(take_rows(values, slice(len(anchors))), expected):
                return take_rows(values, slice(len(anchors), None))
        elif dependence == "nothing":
            rechecked = trials[:1] if can_change else []
            if _passes(evaluator, rechecked):
                return evaluator(table)
        raise SurveyError(
            f"The term {code!r} gives a row a value that depends on the other rows, or on "
            f"something that has changed since the fit, so it would mean something else in "
            f"{table.source}. Use center(), standardize() or fixed constants, or compute the "
            "column beforehand in both frames."
        )


def _choose_rows(table: Table, columns: Sequence[Label]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Return the anchors, and the trials: spaced rows, the columns' tails, and copied extremes."""
    spacing = max(3, len(table) // _TRIAL_ROWS)
    trial_rows = [np.arange(0, len(table), spacing)]
    anchor_rows = []
    extreme_rows = []
    for name in columns:
        labels = table.labels(name).observed() if table.kind(name) == "label" else None
        key = table.numbers(name) if labels is None else labels.codes
        tail_size = max(min(_TRIAL_ROWS, len(key) // 4), 1)
        order = np.argpartition(key, [tail_size - 1, len(key) - tail_size])
        trial_rows += [order[:tail_size], order[-tail_size:]]
        extremes = [key.argmin(), key.argmax()]
        extreme_rows += extremes
        anchor_rows += extremes
        if labels is not None and labels.size <= _MAX_ANCHORED_LEVELS:
            anchor_rows += labels.first_rows().tolist()
    # Copies of one extreme row move a mean or a quantile, however many rows are tied at it.
    n_copies = 2 * len(anchor_rows) + _TRIAL_ROWS
    trial_rows += [np.full(n_copies, row) for row in dict.fromkeys(extreme_rows)]

    return np.unique(anchor_rows), trial_rows


def _passes(evaluator: Evaluator, trials: Sequence[_Trial], *anchors: Table) -> bool:
    """Tell whether the term gives each trial's rows the values that they had in the sample."""
    try:
        with ignoring(SurveyWarning), np.errstate(all="ignore"):
            for table, expected in trials:
                values = take_rows(evaluator(*anchors, table), slice(-len(table), None))
                if not same_values(values, expected):
                    return False
    except SurveyError:
        return False
    return True


def take_rows(values: FactorValues, rows: slice | np.ndarray) -> FactorValues:
    return values.take(rows) if isinstance(values, Labels) else values[rows]


def same_values(one: FactorValues, other: FactorValues) -> bool:
    """Tell whether two evaluations give each row the same label, or number but for rounding."""
    if isinstance(one, Labels) and isinstance(other, Labels):
        codes = recode(one.codes, locate(one.levels, other.levels))
        return np.array_equal(codes, other.codes)
    if isinstance(one, Labels) or isinstance(other, Labels):
        return False
    if one.shape != other.shape:
        return False
    return np.allclose(one, other, _RELATIVE_TOLERANCE, _ABSOLUTE_TOLERANCE, equal_nan=True)
