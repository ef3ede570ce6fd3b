"""The response formula, evaluated as if each row had some given outcomes."""

from __future__ import annotations

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.data.columns.table import Table
from surveymodels.data.formula import syntax
from surveymodels.data.formula.predictors import Predictors
from surveymodels.data.namespace import Formula
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.errors.messages import listing
from surveymodels.fitting.selection.normal_rows import Exponential
from surveymodels.models.specification.frame import ModelFrame, Outcome
from surveymodels.typing import Label

# A column is linear in the outcome if it departs from a line by no more than rounding would:
_LINEAR_TO_RANGE = 1e-6  # this share of its range,
_LINEAR_TO_SIZE = 1e-12  # plus this share of its largest value, since its range may be zero


class ResponseTerms:
    """The terms of the response model, which may read the ``outcome`` column and ``covariates``.

    A nonrespondent's outcome is unknown, so the model matrix is built at every class, or as a line
    in a continuous outcome. :meth:`learn` or :meth:`learn_line` must come first, to fix the coding.
    """

    def __init__(self, formula: Formula, table: Table, outcome: Label) -> None:
        self.formula = formula
        self.outcome = outcome
        self.terms = syntax.right_side(formula, list(table.frame.columns), "response")
        self.predictors = Predictors.of_terms(self.terms, table, formula.namespace)
        self.covariates = [name for name in self.predictors.columns if name != outcome]
        self.predictors.refuse_missing_in_terms(table, self.covariates)
        self._outcome_is_label = table.kind(outcome) == "label"

    def joint_covariates(self, frame: ModelFrame) -> list[Label]:
        """Return the covariates of the outcome model and of the response model, each once."""
        return list(dict.fromkeys([*frame.predictors.columns, *self.covariates]))

    def _by_class(self, table: Table, classes: pd.Index) -> Table:
        """Repeat the rows once for each class, with the outcome set to it."""
        rows = np.tile(np.arange(len(table)), len(classes))
        codes = np.repeat(np.arange(len(classes)), len(table))
        if self._outcome_is_label:
            outcome = Labels(codes, classes).to_series()
        else:
            outcome = classes.to_numpy()[codes]
        return table.select(self.covariates, rows).with_columns({self.outcome: outcome})

    def learn(self, table: Table, classes: pd.Index, freq: np.ndarray | None) -> np.ndarray:
        """Fix the coding on the sample, and return its matrix as :meth:`encode` does."""
        repeats = None if freq is None else np.tile(freq, len(classes))
        encoded = self.predictors.learn(self._by_class(table, classes), repeats, [self.terms])
        entries = 2.0 * encoded.shape[0] * encoded.shape[1]  # the matrix, and its rearranged copy
        check_size(
            "Rows times classes times response terms", entries, MAX_MATRIX_ENTRIES, "Use fewer."
        )
        return np.hstack(np.split(encoded.matrix(), len(classes)))

    def encode(self, table: Table, classes: pd.Index) -> np.ndarray:
        """Return a model matrix for each class, side by side: (rows, classes * columns)."""
        encoded = self.predictors.encode(self._by_class(table, classes))
        return np.hstack(np.split(encoded.matrix(), len(classes)))

    def learn_line(
        self,
        table: Table,
        outcome: Outcome,
        centre: float,
        to_column: Exponential | None,
        freq: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Fix the coding on the sample, and return the matrix as a line in a continuous outcome.

        That is the matrix at the outcome's ``centre``, (rows, columns), and the slopes in the
        outcome of its ``outcome_columns``. A term that is not linear in the outcome is refused.
        """

        def with_outcome(y: np.ndarray | float) -> Table:
            values = np.broadcast_to(y, len(table)).copy()
            return table.with_columns({self.outcome: to_column(values) if to_column else values})

        factors = self.predictors.factors
        as_classes = [code for code in factors if factors[code].class_column == self.outcome]
        _refuse_nonlinear(as_classes, outcome)

        y = np.nan_to_num(outcome.endog, nan=centre)
        step = np.nanstd(outcome.endog)
        at_y = self.predictors.learn(with_outcome(y), freq, [self.terms]).matrix()
        at_centre = self.predictors.encode(with_outcome(centre)).matrix()
        above_centre = self.predictors.encode(with_outcome(centre + step)).matrix()
        slopes = (above_centre - at_centre) / step

        departure = np.abs(at_centre + slopes * (y - centre)[:, None] - at_y).max(axis=0)
        tolerance = _LINEAR_TO_RANGE * np.ptp(at_y, axis=0)
        tolerance += _LINEAR_TO_SIZE * np.abs(at_y).max(axis=0)
        nonlinear = np.flatnonzero(departure > tolerance)
        _refuse_nonlinear([self.predictors.names[column] for column in nonlinear], outcome)
        return at_centre, slopes[:, self.outcome_columns]

    def _has_outcome(self, term: syntax.Term) -> bool:
        return any(self.outcome in self.predictors.factors[code].columns for code in term)

    @property
    def outcome_columns(self) -> np.ndarray:
        """Mark the matrix columns that depend on the outcome."""
        has_outcome = np.zeros(len(self.predictors.names), dtype=bool)
        for block in self.predictors.blocks:
            has_outcome[block.columns] = self._has_outcome(block.term)
        return has_outcome

    def without_outcome(self) -> Formula:
        """Return the formula with an intercept, and without the terms that hold the outcome."""
        kept = [":".join(term) for term in self.terms if term and not self._has_outcome(term)]
        return Formula("~ " + " + ".join(["1", *kept]), self.formula.namespace)


def _refuse_nonlinear(terms: list[str], outcome: Outcome) -> None:
    if terms:
        raise SurveyError(
            f"With outcome='normal', the log-odds of response must be linear in "
            f"{outcome.name!r}, which {listing(terms)} is not. Write the outcome as it "
            "stands left of the ~; interactions with covariates are allowed."
        )
