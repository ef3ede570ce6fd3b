"""The mean of any function of a normal outcome, as a function of the linear predictor."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from surveymodels.errors import SizeLimitError, SurveyError
from surveymodels.fitting.fitted_values import RowFunction, Sums
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.likelihood import MeanFunction
from surveymodels.linalg.matrices import RowSource

_STEPS_PER_SD = 128  # the mean is smooth over one sd, so lines between such points follow it
_POINTS_PER_STEP = 64  # f is averaged over these, which locates a jump such as a poverty line
_REACH = 8  # standard deviations, beyond which a normal has about 1e-15 of its mass
_MOST_STEPS = 100_000  # f is evaluated at all of their points at once

# The rows of a grid's table.
_MEAN = slice(0, 1)
_ETA_SLOPE = slice(1, 2)
_SIGMA_SLOPE_AND_VARIANCE = slice(2, 4)


class _Table(NamedTuple):
    """A grid's quantities at ``eta = step * (first, first + 1, ...)``."""

    first: int
    quantities: np.ndarray  # (4, grid points)


class NormalGrid:
    """``E f(eta + sigma z)`` for a standard normal z, on a grid that grows to hold each eta.

    See "Functions of a normal outcome", docs/formulas.md.
    """

    def __init__(self, function: Callable[[np.ndarray], ArrayLike], sigma: float) -> None:
        self._function = function
        self._sigma = sigma
        self._step = sigma / _STEPS_PER_SD
        self._table = _Table(0, np.empty((4, 0)))

    def outcomes(self, y: np.ndarray) -> np.ndarray:
        """Return f(y), checked to be one finite number for each y."""
        f = np.asarray(self._function(y.copy()), dtype=float)
        if f.shape != y.shape:
            raise SurveyError("of= must take an array of outcomes and return one number for each.")
        if not np.isfinite(f).all():
            raise SurveyError(
                f"of= is not finite at {y[~np.isfinite(f)][0]:g}, which a normal outcome can "
                "be. Model a logarithm instead, or make the function finite everywhere."
            )
        return f

    def interpolate(self, eta: np.ndarray, quantities: slice) -> np.ndarray:
        """Return some rows of the table at each eta, (quantities, rows), linear between points."""
        position = eta / self._step
        table = self._table_covering(int(np.floor(position.min())), int(position.max()) + 2)
        position -= table.first
        below = position.astype(np.intp)
        lower = table.quantities[quantities].take(below, axis=1)
        upper = table.quantities[quantities].take(below + 1, axis=1)
        return lower + (position - below) * (upper - lower)

    def _table_covering(self, low: int, high: int) -> _Table:
        """Return the table, made anew and wider if it lacks these grid points."""
        table = self._table
        last = table.first + table.quantities.shape[1] - 1
        if table.first <= low and high <= last:
            return table

        if table.quantities.size:
            low = min(low, table.first)
            high = max(high, last)
        if high - low > _MOST_STEPS:
            raise SizeLimitError(
                f"The predictions span {(high - low) / _STEPS_PER_SD:,.0f} residual standard "
                "deviations, too many to integrate over. Check the covariates for outliers."
            )
        # One sd to spare on each side usually holds the next block of rows too.
        table = self._tabulate(low - _STEPS_PER_SD, high + _STEPS_PER_SD)
        self._table = table
        return table

    def _tabulate(self, first: int, last: int) -> _Table:
        """Return the mean of f, its slopes in eta and in log sigma, and the variance of f.

        The slopes are ``E f z / sigma`` and ``E f (z**2 - 1)``, so f need not have a derivative.
        """
        reach = _REACH * _STEPS_PER_SD
        steps = np.arange(first - reach, last + reach + 1)
        midpoints = (np.arange(_POINTS_PER_STEP) + 0.5) / _POINTS_PER_STEP
        points = steps[:, None] + midpoints - 0.5  # (steps, points), centred on each step
        f = self.outcomes(points.ravel() * self._step).reshape(points.shape)
        step_means = f.mean(axis=1)

        # Averaging within a step adds a twelfth of its square to the variance (Sheppard).
        z = np.arange(-reach, reach + 1) / _STEPS_PER_SD
        z_variance = 1 - 1 / (12 * _STEPS_PER_SD**2)
        masses = np.exp(-(z**2) / (2 * z_variance))
        masses /= masses.sum()

        mean = np.correlate(step_means, masses)
        eta_slope = np.correlate(step_means, masses * z / self._sigma)
        sigma_slope = np.correlate(step_means, masses * (z**2 - 1))
        mean_square = np.correlate((f**2).mean(axis=1), masses)
        variance = np.maximum(mean_square - mean**2, 0)
        return _Table(first, np.array([mean, eta_slope, sigma_slope, variance]))


class _TabulatedResponse(MeanFunction):
    """Some rows of a grid's table as a response. Its slopes are always those of the mean."""

    def __init__(self, grid: NormalGrid, quantities: slice) -> None:
        self._grid = grid
        self._quantities = quantities
        self.width = quantities.stop - quantities.start

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return self._grid.interpolate(eta[0], self._quantities)

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        return self._grid.interpolate(eta[0], _ETA_SLOPE)


class ExpectedFunction(RowFunction):
    """Each row's ``E f(y)``, where y is normal about the ``linear`` model's mean."""

    width = 1

    def __init__(self, linear: IndexFunction, grid: NormalGrid) -> None:
        self._mean = linear.with_mean_function(_TabulatedResponse(grid, _MEAN))
        self._sigma_slope_and_variance = linear.with_mean_function(
            _TabulatedResponse(grid, _SIGMA_SLOPE_AND_VARIANCE)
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
        """Return the sums, always with slopes, whose last column is the slope in log sigma.

        Their ``products`` hold the summed variances of f(y).
        """
        of_mean = self._mean.sums(stack, x, groups, size, weights, slopes=True)
        of_others = self._sigma_slope_and_variance.sums(stack[:1], x, groups, size, weights)
        sigma_slope, variance = of_others.totals[:, 0].T
        all_slopes = sparse.hstack(
            [sparse.csr_array(of_mean.slopes), sparse.csr_array(sigma_slope[:, None])]
        )
        return Sums(
            totals=of_mean.totals,
            slopes=sparse.csr_array(all_slopes),
            shares=of_mean.totals[:, 0],
            products=variance[:, None, None],
        )
