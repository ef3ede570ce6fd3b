"""The fitted values of a model that gives only ``predict``."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from surveymodels.errors import SurveyError
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.indexed.categorical import linear_shares
from surveymodels.fitting.user.differences import jacobian, step_sizes
from surveymodels.linalg.matrices import Matrix

_FEW_ROWS = 50  # whose range says little of how far the mean can move


class UserMean(RowFunction):
    """A model's own ``predict``; ``to_public`` maps working parameters to those it takes."""

    def __init__(
        self,
        predict: Callable[[np.ndarray, np.ndarray], ArrayLike],
        to_public: np.ndarray,
        width: int,
    ) -> None:
        self._predict = predict
        self._to_public = to_public
        self.width = width

    def evaluate(self, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        found = np.asarray(self._predict(self._to_public @ params, x), dtype=float)
        if found.shape[0] != len(x) or found.size != len(x) * self.width:
            raise SurveyError(
                f"predict(params, exog) must return {self.width} value(s) for each of the "
                f"{len(x):,} rows of the exog it is given, not shape {found.shape}."
            )
        values = found.reshape(len(x), -1).T
        return values, values

    def slope_block(
        self, params: np.ndarray, x: np.ndarray, state: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        def values(at: np.ndarray) -> np.ndarray:
            return self.evaluate(at, x)[0]

        least = 1e-4 if len(x) > _FEW_ROWS else 1e-2
        size = max(np.ptp(state), least * np.abs(state).max()) or 1.0
        slopes = jacobian(values, params, step_sizes(values, params, state, 1e-3 * size))
        return np.ones((1, len(x))), slopes.transpose(1, 0, 2).reshape(len(x), -1)

    def finish_slopes(self, summed: np.ndarray) -> Matrix:
        return summed.reshape(-1, len(self._to_public))

    def as_shares(self, values: np.ndarray) -> np.ndarray:
        return (
            np.clip(values, 0, 1)
            if ((values >= 0) & (values <= 1)).all()
            else linear_shares(values)
        )
