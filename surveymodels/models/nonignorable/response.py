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
from surveymodels.models.base.frame import Outcome
from surveymodels.typing import Label


class ResponseTerms:
    def __init__(self, formula: Formula, table: Table, outcome: Label) -> None:
        self.formula = formula
        self.outcome = outcome
        self.terms = syntax.right_side(formula, list(table.frame.columns), "response")
        self.predictors = Predictors.of_terms(self.terms, table, formula.namespace)
        self.covariates = [name for name in self.predictors.columns if name != outcome]
        self._is_label = table.kind(outcome) == "label"

    def _by_class(self, table: Table, classes: pd.Index) -> Table:
        """Repeat the rows once for each class, with the outcome set to it."""
        rows = np.tile(np.arange(len(table)), len(classes))
        codes = np.repeat(np.arange(len(classes)), len(table))
        outcome = (
            Labels(codes, classes).to_series() if self._is_label else classes.to_numpy()[codes]
        )
        return table.select(self.covariates, rows).with_columns({self.outcome: outcome})

    def learn(self, table: Table, classes: pd.Index, freq: np.ndarray | None) -> np.ndarray:
        """Return the rows' response matrices, one for each class, side by side."""
        repeats = None if freq is None else np.tile(freq, len(classes))
        encoded = self.predictors.learn(self._by_class(table, classes), repeats, [self.terms])
        entries = 2.0 * encoded.shape[0] * encoded.shape[1]
        check_size(
            "Rows times classes times response terms", entries, MAX_MATRIX_ENTRIES, "Use fewer."
        )
        return np.hstack(np.split(encoded.matrix(), len(classes)))

    def encode(self, table: Table, classes: pd.Index) -> np.ndarray:
        encoded = self.predictors.encode(self._by_class(table, classes))
        return np.hstack(np.split(encoded.matrix(), len(classes)))

    def learn_line(
        self,
        table: Table,
        outcome: Outcome,
        centre: float,
        inverse: Exponential | None,
        freq: np.ndarray | None,
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the matrix at a continuous outcome's centre, and the slopes of its terms in it."""

        def having(y: np.ndarray | float) -> Table:
            values = np.broadcast_to(y, len(table)).copy()
            return table.with_columns({self.outcome: inverse(values) if inverse else values})

        def refuse(terms: list[str]) -> None:
            if terms:
                raise SurveyError(
                    f"With outcome='normal', the log-odds of response must be linear in "
                    f"{outcome.name!r}, which {listing(terms)} is not. Write the outcome as it "
                    "stands left of the ~; interactions with covariates are allowed."
                )

        factors = self.predictors.factors
        refuse([code for code, factor in factors.items() if factor.class_column == self.outcome])
        y = np.nan_to_num(outcome.endog, nan=centre)
        step = np.nanstd(outcome.endog)
        matrix = self.predictors.learn(having(y), freq, [self.terms]).matrix()
        level, above = (self.predictors.encode(having(centre + at)).matrix() for at in (0, step))
        slopes = (above - level) / step
        error = np.abs(level + slopes * (y - centre)[:, None] - matrix).max(axis=0)
        is_bent = error > 1e-6 * np.ptp(matrix, axis=0) + 1e-12 * np.abs(matrix).max(axis=0)
        refuse([self.predictors.names[at] for at in np.flatnonzero(is_bent)])
        return level, slopes[:, self.outcome_columns]

    def _has_outcome(self, term: syntax.Term) -> bool:
        return any(self.outcome in self.predictors.factors[code].columns for code in term)

    @property
    def outcome_columns(self) -> np.ndarray:
        """Mark the matrix columns that depend on the outcome."""
        marked = np.zeros(len(self.predictors.names), dtype=bool)
        for piece in self.predictors.blocks:
            marked[piece.columns] = self._has_outcome(piece.term)
        return marked

    def without_outcome(self) -> Formula:
        """Return the formula with an intercept, and without the terms that hold the outcome."""
        kept = [":".join(term) for term in self.terms if term and not self._has_outcome(term)]
        return Formula("~ " + " + ".join(["1", *kept]), self.formula.namespace)
