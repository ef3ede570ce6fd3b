"""Whether a formula term gives a row the same value whatever other rows it is with."""

from __future__ import annotations

import threading
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from surveymodels.data.columns.labels import Labels, locate, recode
from surveymodels.data.columns.table import Table
from surveymodels.errors import SurveyError
from surveymodels.typing import Label

Values = Labels | np.ndarray
Evaluator = Callable[..., Values]  # of the rows of some tables together
_ROWS = 60
_LOCK = threading.Lock()  # Dask's threads share one probe


class RowProbe:
    """A few parts of the sample, with the values that the term gave them among all its rows.

    A term such as ``x - x.min()`` fails on a part alone, but holds when the part is joined by
    the anchors: the sample's extreme rows, and one of each level.
    """

    def __init__(self, table: Table, columns: Sequence[Label], values: Values) -> None:
        self._table = table
        self._columns = columns
        self._values = values
        self._parts: list[tuple[Table, Values]] = []
        self._needs_anchors: bool | None = None

    def _prepare(self) -> None:
        table = self._table
        parts = []
        anchors = []
        extremes = []
        parts.append(np.arange(0, len(table), max(3, len(table) // _ROWS)))
        for name in self._columns:
            labels = table.labels(name).observed() if table.kind(name) == "label" else None
            key = table.numbers(name) if labels is None else labels.codes
            count = max(min(_ROWS, len(key) // 4), 1)
            ranked = np.argpartition(key, [count - 1, len(key) - count])
            parts += [ranked[:count], ranked[-count:]]
            extremes += [key.argmin(), key.argmax()]
            anchors += extremes[-2:]
            if labels is not None and labels.size <= 1000:
                anchors += labels.first_rows().tolist()
        # Copies of one extreme row move a mean or a quantile, however many rows are tied at it.
        parts += [np.full(2 * len(anchors) + _ROWS, row) for row in dict.fromkeys(extremes)]
        for rows in (np.unique(anchors), *parts):
            self._parts.append((table.select(self._columns, rows), _take(self._values, rows)))
        del self._table, self._values  # so that a Dask worker is not sent the whole sample

    def _holds(self, evaluator: Evaluator, parts: slice, anchored: bool) -> bool:
        anchors = [self._parts[0][0]] if anchored else []
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")
                return all(
                    same_values(_take(evaluator(*anchors, part), slice(-len(part), None)), values)
                    for part, values in self._parts[parts]
                )
        except SurveyError:
            return False

    def evaluate(self, table: Table, evaluator: Evaluator, code: str, can_change: bool) -> Values:
        """Return the term's values in new data, or raise if they would mean something else."""
        with _LOCK:
            if not self._parts:
                self._prepare()
                fits = (a for a in (False, True) if self._holds(evaluator, slice(1, None), a))
                self._needs_anchors = next(fits, None)
        if self._needs_anchors:
            anchors, expected = self._parts[0]
            values = evaluator(anchors, table)
            if same_values(_take(values, slice(len(anchors))), expected):
                return _take(values, slice(len(anchors), None))
        elif self._needs_anchors is not None and (
            not can_change or self._holds(evaluator, slice(1, 2), False)
        ):
            return evaluator(table)
        raise SurveyError(
            f"The term {code!r} gives a row a value that depends on the other rows, or on "
            f"something that has changed since the fit, so it would mean something else in "
            f"{table.source}. Use center(), standardize() or fixed constants, or compute the "
            "column beforehand in both frames."
        )


def _take(values: Values, rows: slice | np.ndarray) -> Values:
    return values.take(rows) if isinstance(values, Labels) else values[rows]


def same_values(one: Values, other: Values) -> bool:
    if isinstance(one, Labels) and isinstance(other, Labels):
        return np.array_equal(recode(one.codes, locate(one.levels, other.levels)), other.codes)
    if isinstance(one, Labels) or isinstance(other, Labels):
        return False
    return one.shape == other.shape and np.allclose(one, other, 1e-10, 1e-14, equal_nan=True)
