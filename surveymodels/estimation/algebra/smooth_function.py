"""A user's function of some estimates, with its slopes by finite differences."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.linalg.differences import first_difference
from surveymodels.linalg.matrices import Matrix, diagonal
from surveymodels.typing import Label

SeriesFunction = Callable[[pd.Series], ArrayLike | Mapping[Label, float]]

# A step is short beside both the standard error and the distance from zero, where logarithms end.
_RELATIVE_STEP = 1e-3
_MIN_RELATIVE_SE = 1e-3  # of the estimate, so that one with no error still gets a step
_FALLBACK_STEP = 1e-6  # for an entry that gives no scale, such as 0 with no error
_ROUNDING = 1e-12  # a result that moves no more than this has not moved
_ENTRYWISE_RTOL = 1e-6  # allows for the error of two numerical derivatives
_MAX_JACOBIAN_ENTRIES = MAX_MATRIX_ENTRIES // 100  # each column costs four calls of the function

# A result with no slope is constant if it stays put while the estimates range over their errors.
_PROBE_DISTANCE = 3  # in standard errors
_RANDOM_PROBES = 3
_CONSTANT_RTOL = 1e-9


class SmoothFunction:
    """A user's function of a Series of estimates, as a map of arrays that has a Jacobian.

    A function of one number is applied to each entry. ``index`` labels the results.
    """

    def __init__(self, function: SeriesFunction, estimate: pd.Series, se: np.ndarray) -> None:
        if not callable(function):
            raise TypeError(f"apply takes a function, such as np.log, not {function!r}.")
        self._function = function
        self._argument_index = estimate.index
        self._estimate = estimate.to_numpy()
        self._se = se
        self._steps = _step_sizes(self._estimate, se)

        try:
            output = self._output(self._estimate)
        except (TypeError, ValueError):
            self._function = lambda values: values.map(function)
            output = self._output(self._estimate)
        if np.ndim(output) > 1:
            raise SurveyError("The function must return a number, or one number for each entry.")
        self.index = _output_index(output, function, estimate.index)

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return a row of results for each row of values."""
        return np.array([self._evaluate(row) for row in values])

    def _output(self, values: np.ndarray) -> pd.Series | np.ndarray:
        """Return what the function gives: a Series if it has labels, or else an array."""
        output = self._function(pd.Series(values, self._argument_index, copy=True))
        return pd.Series(output) if isinstance(output, pd.Series | Mapping) else np.asarray(output)

    def _output_vector(self, values: np.ndarray) -> np.ndarray:
        """Return the results as floats, in the order of ``index``."""
        output = self._output(values)
        if isinstance(output, pd.Series) and not output.index.equals(self.index):
            output = output.reindex(self.index)  # as after sort_values()
        return np.asarray(output, dtype=float).ravel()

    def _evaluate(self, values: np.ndarray) -> np.ndarray:
        """Return the results, with NaN for any that is infinite or draws on an undefined entry."""
        results = self._output_vector(values)
        is_defined = np.isfinite(results)
        is_missing = np.isnan(values)
        if is_missing.any():
            # pandas' sum() and max() pass over NaN, so see what a number in its place changes.
            sizes = np.abs(values[~is_missing])
            smaller_than_all = 0.4 * sizes.min(initial=1)
            larger_than_all = 1 + 2 * sizes.max(initial=0)
            for filler in (smaller_than_all, larger_than_all):
                filled_results = self._output_vector(np.where(is_missing, filler, values))
                is_defined &= np.isclose(filled_results, results, rtol=_ROUNDING, atol=0)
        return np.where(is_defined, results, np.nan)

    def is_flat_only_here(self, slopes: Matrix) -> np.ndarray:
        """Mark the results, such as rounded ones, that have no slope and yet are not constant."""
        is_flat = abs(slopes) @ np.ones(slopes.shape[1]) == 0
        if not is_flat.any():
            return is_flat

        results = self._evaluate(self._estimate)
        distance = _PROBE_DISTANCE * np.nan_to_num(self._se)
        directions = np.random.default_rng(0).uniform(-1, 1, (_RANDOM_PROBES, len(distance)))
        shifts = np.vstack([distance, directions * distance])
        changes = np.abs(self(self._estimate + np.vstack([shifts, -shifts])) - results)
        return is_flat & (changes > _CONSTANT_RTOL * np.abs(results) + _ROUNDING).any(axis=0)

    def jacobian(self, values: np.ndarray) -> Matrix:
        """Return the slopes, results by entries, by central differences; 0 where undefined.

        See "Functions of estimates", docs/formulas.md.
        """

        def change_over(step: np.ndarray) -> np.ndarray:
            return np.nan_to_num(first_difference(self._evaluate, values, step))

        steps = self._steps
        if len(self.index) == len(values):
            # Most functions act on each entry alone, which one step in a random direction shows.
            changes = change_over(steps)
            direction = np.random.default_rng(0).uniform(-1, 1, len(steps))
            probed_changes = change_over(direction * steps)
            if np.allclose(probed_changes, direction * changes, rtol=_ENTRYWISE_RTOL, atol=0):
                return diagonal(changes / steps)

        n_slopes = len(steps) * len(self.index)
        check_size("Entries times results", n_slopes, _MAX_JACOBIAN_ENTRIES, "Use fewer.")
        changes = np.column_stack([change_over(step) for step in np.diag(steps)])
        return sparse.csr_array(changes / steps)


def _step_sizes(estimate: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Return the step of the finite differences in each entry."""
    size = np.abs(estimate)
    distance_from_zero = np.where(size > 0, size, np.nan)
    steps = _RELATIVE_STEP * np.fmin(distance_from_zero, np.fmax(se, _MIN_RELATIVE_SE * size))
    return np.where(steps > 0, steps, _FALLBACK_STEP)


def _output_index(
    output: pd.Series | np.ndarray, function: SeriesFunction, argument_index: pd.Index
) -> pd.Index:
    """Return the results' labels: their own, the entries', the function's name, or numbers."""
    if isinstance(output, pd.Series):
        return output.index
    if output.ndim == 1 and output.size == len(argument_index):
        return argument_index
    if output.size == 1:
        name = getattr(function, "__name__", "<lambda>")
        return pd.Index([name.replace("<lambda>", "value")])
    return pd.Index(range(output.size))
