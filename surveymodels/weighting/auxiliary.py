"""The model matrix of a weighting step's formula."""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.data.definitions import Expression, Variable
from surveymodels.data.formula import syntax
from surveymodels.data.formula.predictors import learn_matrix
from surveymodels.data.namespace import Formula
from surveymodels.design.samples.sample import Sample
from surveymodels.errors import SurveyError
from surveymodels.linalg.matrices import LazyRows, RepeatedRows, dense, shifted
from surveymodels.weighting.margins import NEEDED

_ROWS_FOR_MEAN = 500  # of a sparse matrix, spread over it; centring needs only a rough mean
_FAR_FROM_ZERO = 100  # standard deviations, past which a column is nearly the intercept


class Auxiliary:
    """The auxiliary variables of a weighting formula, for the rows with weight.

    Attributes
    ----------
    rows : array
        The positions of those rows in the design.
    x : matrix, those rows by columns
        The model matrix, minus ``shift``.
    shift : array, one a column
        Given an intercept, the mean of a column that is far from zero. Otherwise zero.
    names : sequence
        Of the columns.
    """

    def __init__(self, sample: Sample, formula: Formula, remedy: str = NEEDED) -> None:
        self.formula = str(formula)
        self.rows = np.flatnonzero(sample.active)
        self._n_design_rows = len(sample)
        terms = syntax.right_side(formula, list(sample.table.frame.columns), "A weighting formula")
        if not terms:
            raise SurveyError(f"The formula {self.formula!r} has no terms. Write '~ 1' at least.")
        self.predictors, encoded = learn_matrix(
            terms, formula.namespace, sample.table, self.rows, sample.repeats, remedy
        )
        self.x = encoded.compact()
        self.names = self.predictors.names
        self._level_codes = encoded.level_codes

        self.shift = np.zeros(len(self.names))
        if () in terms:  # the intercept, which is then the first column
            spacing = max(1, len(self.rows) // _ROWS_FOR_MEAN)
            x = dense(self.x[::spacing]) if encoded.is_wide else self.x
            mean = x.mean(axis=0)
            is_far = np.abs(mean) > _FAR_FROM_ZERO * x.std(axis=0)
            self.shift[1:] = np.where(is_far, mean, 0)[1:]
        if self.shift.any():
            self.x = shifted(self.x, self.shift)

    @property
    def expression(self) -> Expression:
        """The formula, as a step's definition records it."""
        return Expression(self.formula, tuple(map(Variable, self.predictors.columns)))

    @property
    def positions(self) -> np.ndarray:
        """The row of ``x`` for each row of the design; -1 if it has none."""
        positions = np.full(self._n_design_rows, -1, dtype=np.intp)
        positions[self.rows] = np.arange(len(self.rows))
        return positions

    def classes(self) -> list[Labels]:
        """Return each categorical factor's level in each row of the design; -1 if it has none."""
        positions = self.positions
        classes = []
        for code, codes in self._level_codes.items():
            levels = cast(pd.Index, self.predictors.factors[code].levels)
            classes.append(Labels(np.append(codes, -1)[positions], levels.rename(code)))
        return classes

    @cached_property
    def basis(self) -> LazyRows:
        """``x`` by row of the design; rows without weight must be scaled by zero."""
        return RepeatedRows(self.x, self.positions)

    def by_design_row(self, values: np.ndarray) -> np.ndarray:
        """Turn one value for each row of ``x`` into one for each of the design's; 0 if none."""
        placed = np.zeros(self._n_design_rows)
        placed[self.rows] = values
        return placed
