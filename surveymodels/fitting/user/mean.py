"""The fitted values of a model that gives only ``predict``."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.data.sample_rows import NeedsRows, SampleRows
from surveymodels.errors import SurveyError
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.indexed.categorical import linear_shares
from surveymodels.fitting.user.differences import jacobian, step_sizes
from surveymodels.fitting.user.predict import ModelPredict, WrappedPredict
from surveymodels.linalg.matrices import Matrix
from surveymodels.persistence.plain import Plain

_MEAN_CHANGE = 1e-3  # over one step of a difference, as a share of the predictions' range
# Predictions that barely vary are given at least this range, as a share of the largest.
_LEAST_RANGE = 1e-4
_LEAST_RANGE_OF_FEW_ROWS = 1e-2
_FEW_ROWS = 50  # whose range says little of how far the mean can move
_SAME = 1e-10  # the relative gap that rounding can leave between two predictions


class UserMean(RowFunction):
    """A model's own ``predict``; ``to_public`` maps working parameters to those it takes."""

    def __init__(
        self,
        predict: Callable[[np.ndarray, np.ndarray], ArrayLike],
        to_public: np.ndarray,
        width: int,
        trial: np.ndarray | None = None,
    ) -> None:
        """``trial`` has some rows of the model matrix, on which a cut-down model is checked."""
        self._predict = predict
        self._to_public = to_public
        self.width = width
        self._trial = trial

    def for_which(self, which: str, params: np.ndarray, x: np.ndarray) -> UserMean:
        """Return another of the model's predictions, whose width shows on the rows ``x``."""
        if not isinstance(self._predict, WrappedPredict):
            raise SurveyError("This model predicts only its mean.")
        predict = replace(self._predict, which=which)
        width = np.size(predict(self._to_public @ params, x)) // len(x)
        return UserMean(predict, self._to_public, width)

    def columns_read(self, params: np.ndarray, columns: Iterable[int]) -> list[int]:
        """Return those of some columns of the model matrix on which the predictions depend."""
        trial = cast(np.ndarray, self._trial)
        expected = self.values(params, trial)
        read = []
        for column in columns:
            blanked = trial.copy()
            blanked[:, column] = np.nan
            try:
                is_read = not np.allclose(self.values(params, blanked), expected, _SAME, 0, True)
            except Exception:  # the user's code may raise anything when it meets a NaN
                is_read = True
            if is_read:
                read.append(column)
        return read

    def plain(self, params: np.ndarray, rows: SampleRows) -> Plain:
        """Return it without any row; raise ``NeedsRows`` if it then predicts otherwise."""
        whole = cast(ModelPredict, self._predict)
        predict = whole.plain(rows)
        plain = {"predict": predict, "to_public": self._to_public, "width": self.width}
        trial = cast(np.ndarray, self._trial)
        expected = self.values(params, trial)
        try:
            found = UserMean.from_plain(plain).values(params, trial)
        except Exception:  # the user's code may raise anything for want of an attribute
            found = np.full(expected.shape, np.inf)
        if rows.are_in(predict["model"]) or not np.allclose(found, expected, _SAME, 0, True):
            raise NeedsRows(
                f"{whole.class_name} seems to read rows of the sample when it predicts, "
                "or its class holds some. Keep just the numbers that it needs as attributes."
            )
        return plain

    @classmethod
    def from_plain(cls, plain: Plain) -> UserMean:
        return cls(ModelPredict.from_plain(plain["predict"]), plain["to_public"], plain["width"])

    def without_rows(self, params: np.ndarray, rows: SampleRows) -> RowFunction:
        return UserMean.from_plain(self.plain(params, rows))

    def evaluate(self, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictions, (values, rows), which are also the state for the slopes."""
        predictions = np.asarray(self._predict(self._to_public @ params, x), dtype=float)
        if predictions.shape[0] != len(x) or predictions.size != len(x) * self.width:
            raise SurveyError(
                f"predict(params, exog) must return {self.width} value(s) for each of the "
                f"{len(x):,} rows of the exog it is given, not shape {predictions.shape}."
            )
        predictions = predictions.reshape(len(x), -1).T
        return predictions, predictions

    def slope_block(
        self, params: np.ndarray, x: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return ones, (1, rows), and the numerical slopes, (rows, values * parameters)."""

        def predict(point: np.ndarray) -> np.ndarray:
            return self.evaluate(point, x)[0]

        least_range = _LEAST_RANGE if len(x) > _FEW_ROWS else _LEAST_RANGE_OF_FEW_ROWS
        prediction_range = max(np.ptp(state), least_range * np.abs(state).max()) or 1.0
        steps = step_sizes(predict, params, state, _MEAN_CHANGE * prediction_range)
        slopes = jacobian(predict, params, steps)  # (values, rows, parameters)
        return np.ones((1, len(x))), slopes.transpose(1, 0, 2).reshape(len(x), -1)

    def finish_slopes(self, summed: np.ndarray) -> Matrix:
        return summed.reshape(-1, len(self._to_public))

    def as_shares(self, values: np.ndarray) -> np.ndarray:
        """Return probabilities as they are, and treat any other values as a linear model's."""
        if ((values >= 0) & (values <= 1)).all():
            return np.clip(values, 0, 1)
        return linear_shares(values)
