"""The model matrix of a weighting step's formula."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from surveymodels.data.definitions import Expression, Variable
from surveymodels.data.formula import syntax
from surveymodels.data.formula.predictors import learn_matrix
from surveymodels.data.namespace import Formula
from surveymodels.design.samples.sample import Sample
from surveymodels.errors import SurveyError
from surveymodels.linalg.matrices import LazyRows, RepeatedRows, dense, shifted
from surveymodels.weighting.margins import NEEDED


class Auxiliary:
    """``x`` covers the rows with weight. Given an intercept, numeric columns are centred."""

    def __init__(self, sample: Sample, formula: Formula, remedy: str = NEEDED) -> None:
        self.formula = str(formula)
        self.rows = np.flatnonzero(sample.active)
        self._length = len(sample)
        terms = syntax.right_side(formula, list(sample.table.frame.columns), "A weighting formula")
        if not terms:
            raise SurveyError(f"The formula {self.formula!r} has no terms. Write '~ 1' at least.")
        self.predictors, encoded = learn_matrix(
            terms, formula.namespace, sample.table, self.rows, sample.repeats, remedy
        )
        self.x = encoded.compact()
        self.names = self.predictors.names
        self.shift = np.zeros(len(self.names))
        if () in terms:  # the intercept is then the first column
            some = dense(self.x[:: max(1, len(self.rows) // 500)]) if encoded.is_wide else self.x
            mean = some.mean(axis=0)
            spread = some.std(axis=0)
            self.shift[1:] = np.where(np.abs(mean) > 100 * spread, mean, 0)[1:]
            self.x = shifted(self.x, self.shift) if self.shift.any() else self.x

    @property
    def expression(self) -> Expression:
        return Expression(self.formula, tuple(map(Variable, self.predictors.columns)))

    @property
    def slots(self) -> np.ndarray:
        """The row of ``x`` for each row of the design; -1 if it has none."""
        return self.spread(np.arange(len(self.rows)) + 1).astype(np.intp) - 1

    @cached_property
    def basis(self) -> LazyRows:
        """``x`` by row of the design; rows without weight must be scaled by zero."""
        return RepeatedRows(self.x, self.slots)

    def spread(self, values: np.ndarray) -> np.ndarray:
        """Place one value for each row of ``x`` among the design's rows."""
        out = np.zeros(self._length)
        out[self.rows] = values
        return out
