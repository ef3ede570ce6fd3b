"""A user's function of some estimates, with its slopes by finite differences."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.linalg.matrices import Matrix, diagonal
from surveymodels.typing import Label

SeriesFunction = Callable[[pd.Series], ArrayLike | Mapping[Label, float]]


class SmoothFunction:
    """Takes the estimates as a Series; a function of one number is applied to each."""

    def __init__(self, function: SeriesFunction, estimate: pd.Series, se: np.ndarray) -> None:
        if not callable(function):
            raise TypeError(f"apply takes a function, such as np.log, not {function!r}.")
        self._function = function
        self._index = estimate.index
        self._estimate = estimate.to_numpy()
        self._se = se
        size = np.abs(estimate.to_numpy())
        # Short beside both the error and the distance from zero, where logarithms end.
        steps = 1e-3 * np.fmin(np.where(size > 0, size, np.nan), np.fmax(se, 1e-3 * size))
        self._steps = np.where(steps > 0, steps, 1e-6)
        try:
            found = self._result(self._estimate)
        except (TypeError, ValueError):
            self._function = lambda values: values.map(function)
            found = self._result(self._estimate)
        if np.ndim(found) > 1:
            raise SurveyError("The function must return a number, or one number for each entry.")
        if isinstance(found, pd.Series):
            self.index: pd.Index = found.index
        else:
            count = np.size(found)
            name = getattr(function, "__name__", "<lambda>")
            name = name.replace("<lambda>", "value")
            is_each = np.ndim(found) == 1 and count == len(estimate)
            self.index = (
                estimate.index if is_each else pd.Index([name] if count == 1 else range(count))
            )

    def _result(self, values: np.ndarray) -> pd.Series | np.ndarray:
        found = self._function(pd.Series(values, self._index, copy=True))
        return pd.Series(found) if isinstance(found, pd.Series | Mapping) else np.asarray(found)

    def _numbers(self, values: np.ndarray) -> np.ndarray:
        found = self._result(values)
        if isinstance(found, pd.Series) and not found.index.equals(self.index):
            found = found.reindex(self.index)  # as after sort_values()
        return np.asarray(found, dtype=float).ravel()

    def _at(self, values: np.ndarray) -> np.ndarray:
        found = self._numbers(values)
        absent = np.isnan(values)
        is_defined = np.isfinite(found)
        if absent.any():  # pandas' sum() and mean() would pass over an undefined entry
            size = np.abs(values[~absent])
            for filler in (0.4 * size.min(initial=1), 1 + 2 * size.max(initial=0)):
                is_defined &= np.isclose(
                    self._numbers(np.where(absent, filler, values)), found, 1e-12, 0
                )
        return np.where(is_defined, found, np.nan)

    def is_flat_only_here(self, slopes: Matrix) -> np.ndarray:
        """Mark the results, such as rounded ones, that have no slope and yet are not constant."""
        is_flat = abs(slopes) @ np.ones(slopes.shape[1]) == 0
        if not is_flat.any():
            return is_flat
        here = self._at(self._estimate)
        reach = 3 * np.nan_to_num(self._se)
        steps = np.r_[[reach], np.random.default_rng(0).uniform(-1, 1, (3, len(reach))) * reach]
        moves = np.abs(self(self._estimate + np.r_[steps, -steps]) - here)
        return is_flat & (moves > 1e-9 * np.abs(here) + 1e-12).any(axis=0)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        return np.array([self._at(row) for row in values])

    def jacobian(self, values: np.ndarray) -> Matrix:
        def change(step: np.ndarray) -> np.ndarray:
            return np.nan_to_num(first_difference(self._at, values, step))

        steps = self._steps
        if len(self.index) == len(values):  # most functions act on each entry alone
            slopes = change(steps)
            probe = np.random.default_rng(0).uniform(-1, 1, len(steps))
            if np.allclose(change(probe * steps), probe * slopes, 1e-6, 0):
                return diagonal(slopes / steps)
        check_size(
            "Entries times results",
            len(steps) * len(self.index),
            MAX_MATRIX_ENTRIES // 100,
            "Use fewer.",
        )
        return sparse.csr_array(np.column_stack([change(step) for step in np.diag(steps)]) / steps)


def first_difference(
    function: Callable[[np.ndarray], np.ndarray], at: np.ndarray, step: np.ndarray
) -> np.ndarray:
    """Return the five-point estimate of a function's change over one step."""
    near, far = (function(at + s) - function(at - s) for s in (step / 2, step))
    return (8 * near - far) / 6
