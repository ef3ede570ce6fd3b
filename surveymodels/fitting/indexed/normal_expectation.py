"""The mean of any function of a normal outcome, as a function of the linear predictor."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from surveymodels.errors import SizeLimitError, SurveyError
from surveymodels.fitting.fitted_values import RowFunction, Sums
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.likelihood import Response
from surveymodels.linalg.matrices import RowSource

_STEPS = 128  # of the grid, in one standard deviation
_FINE = 64  # points in one step, at which a jump of the function is located
_REACH = 8  # standard deviations
_MOST_POINTS = 100_000


class NormalGrid:
    """``E f(eta + sigma z)`` and more, on a grid that grows to hold the predictors it meets."""

    def __init__(self, function: Callable[[np.ndarray], ArrayLike], sigma: float) -> None:
        self._function = function
        self._sigma = sigma
        self._step = sigma / _STEPS
        self._known: tuple[int, np.ndarray] = 0, np.empty((4, 0))

    def outcomes(self, y: np.ndarray) -> np.ndarray:
        found = np.asarray(self._function(y.copy()), dtype=float)
        if found.shape != y.shape:
            raise SurveyError("of= must take an array of outcomes and return one number for each.")
        if not np.isfinite(found).all():
            raise SurveyError(
                f"of= is not finite at {y[~np.isfinite(found)][0]:g}, which a normal outcome can "
                "be. Model a logarithm instead, or make the function finite everywhere."
            )
        return found

    def _tabulate(self, first: int, last: int) -> np.ndarray:
        """Return the mean, its slopes in eta and in log sigma, and the variance, at each point."""
        reach = _REACH * _STEPS
        fine = (
            np.arange(first - reach, last + reach + 1)[:, None]
            + (np.arange(_FINE) + 0.5) / _FINE
            - 0.5
        )
        values = self.outcomes(fine.ravel() * self._step).reshape(fine.shape)
        z = np.arange(-reach, reach + 1) / _STEPS
        density = np.exp(-(z**2) / (2 - 1 / (6 * _STEPS**2)))  # less the spread within a step
        density /= density.sum()
        kernels = density, density * z / self._sigma, density * (z**2 - 1)
        found = [np.correlate(values.mean(axis=1), kernel) for kernel in kernels]
        square = np.correlate((values**2).mean(axis=1), density)
        return np.array([*found, np.maximum(square - found[0] ** 2, 0)])

    def at(self, eta: np.ndarray, rows: slice) -> np.ndarray:
        """Interpolate some rows of the table."""
        place = eta / self._step
        first, table = self._known
        low = int(np.floor(place.min()))
        high = int(place.max()) + 2
        if low < first or high >= first + table.shape[1]:
            if table.size:
                low = min(low, first)
                high = max(high, first + table.shape[1] - 1)
            if high - low > _MOST_POINTS:
                raise SizeLimitError(
                    f"The predictions span {(high - low) / _STEPS:,.0f} residual standard "
                    "deviations, too many to integrate over. Check the covariates for outliers."
                )
            first, table = self._known = low - _STEPS, self._tabulate(low - _STEPS, high + _STEPS)
        place -= first
        below = place.astype(np.intp)
        left = table[rows].take(below, axis=1)
        right = table[rows].take(below + 1, axis=1)
        return left + (place - below) * (right - left)


class _Tabulated(Response):
    def __init__(self, grid: NormalGrid, rows: slice) -> None:
        self._grid = grid
        self._rows = rows
        self.width = rows.stop - rows.start

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self._grid.at(eta[0], self._rows)

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return self._grid.at(eta[0], slice(1, 2))


class ExpectedFunction(RowFunction):
    """Its slopes end with that in log sigma, and its ``products`` are the outcomes' variances."""

    width = 1

    def __init__(self, linear: IndexFunction, grid: NormalGrid) -> None:
        self._mean, self._spread = (
            linear.with_response(_Tabulated(grid, slice(*r))) for r in ((0, 1), (2, 4))
        )

    def evaluate(self, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, tuple]:
        return self._mean.evaluate(params, x)

    def sums(
        self,
        stack: np.ndarray,
        x: RowSource,
        groups: np.ndarray,
        size: int,
        weights: np.ndarray,
        *,
        slopes: bool = False,
        shares: bool = False,
        bounded: bool = True,
    ) -> Sums:
        found = self._mean.sums(stack, x, groups, size, weights, slopes=True)
        by_sigma, variance = self._spread.sums(stack[:1], x, groups, size, weights).totals[:, 0].T
        whole = sparse.hstack([sparse.csr_array(found.slopes), sparse.csr_array(by_sigma[:, None])])
        return Sums(
            found.totals, sparse.csr_array(whole), found.totals[:, 0], variance[:, None, None]
        )
