"""Fitted values that see the covariates only through linear predictors."""

from __future__ import annotations

import copy
from typing import NamedTuple, Self

import numpy as np

from surveymodels.design.variance.influence import InfluenceTerm
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.indexed.likelihood import MeanFunction
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.linalg.matrices import Matrix, RowSource, dense, diagonal


class EvaluatedBlock(NamedTuple):
    """What ``evaluate`` works out for a block of rows, and ``slope_block`` reuses."""

    centred: Matrix  # (rows, columns)
    eta: np.ndarray  # (predictors, rows)
    mean: np.ndarray  # (values, rows)


class IndexFunction(RowFunction):
    """A response's values at each row's linear predictors.

    The slope of a group's total in predictor j's coefficients is ``sum_k w_k (d mean / d eta_j)
    x_k``. :meth:`slope_block` gives its two factors, and :meth:`finish_slopes` takes their sums.
    """

    def __init__(self, indices: LinearPredictors, response: MeanFunction) -> None:
        self.predictors = indices
        self.mean_function = response
        self.width = response.width
        self.is_linear = response.is_linear

    def with_mean_function(self, response: MeanFunction) -> Self:
        """Return another function of the same linear predictors."""
        other = copy.copy(self)
        other.mean_function = response
        other.width = response.width
        other.is_linear = response.is_linear
        return other

    def evaluate(self, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, tuple]:
        centred = self.predictors.centred(x)
        eta = self.predictors.eta(self.predictors.coefficients(params), centred)
        mean = self.mean_function.mean(eta)
        return mean, EvaluatedBlock(centred, eta, mean)

    def slope_block(
        self, params: np.ndarray, x: np.ndarray, state: EvaluatedBlock
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the response's slopes, (terms, rows), and the centred x, (rows, columns)."""
        centred, eta, mean = state
        return self.mean_function.slopes(eta, mean).reshape(-1, len(x)), centred

    def by_predictor(self, summed: np.ndarray) -> np.ndarray:
        """Turn sums of (groups, terms, columns) into (groups * values, predictors, columns)."""
        combination = self.mean_function.combination()
        if combination is not None:
            groups, terms, columns = summed.shape
            combined = combination @ summed.transpose(1, 0, 2).reshape(terms, -1)
            summed = combined.reshape(-1, groups, columns).transpose(1, 0, 2)
        return summed.reshape(-1, len(self.predictors.spans), summed.shape[-1])

    def finish_slopes(self, summed: np.ndarray) -> Matrix:
        """Turn sums of (groups, terms, columns) into (groups * values, parameters)."""
        summed = self.by_predictor(summed)
        in_coefficients = np.hstack(
            [summed[:, j, span.columns] for j, span in enumerate(self.predictors.spans)]
        )
        return np.ascontiguousarray((self.predictors.expansion.T @ in_coefficients.T).T)

    def as_shares(self, values: np.ndarray) -> np.ndarray:
        return self.mean_function.as_shares(values)


class LogMean(MeanFunction):
    """The logarithm of a response, for elasticities."""

    def __init__(self, response: MeanFunction) -> None:
        self._response = response
        self.width = response.width

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.log(self._response.mean(eta))

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return the response's derivatives over its values, (values, predictors, rows)."""
        rows = eta.shape[-1]
        unlogged = self._response.mean(eta)
        slopes = self._response.slopes(eta, unlogged)
        combination = self._response.combination()
        if combination is not None:
            slopes = combination @ slopes.reshape(-1, rows)
        return slopes.reshape(self.width, -1, rows) / unlogged[:, None]


class ShiftedFunction(RowFunction):
    """A function at ``x + shift`` for each of some ``shifts``, (shifts, columns), in one pass.

    Its values are the function's under the first shift, then under the second, and so on.
    """

    def __init__(self, function: IndexFunction, shifts: np.ndarray) -> None:
        self._function = function
        self._shifts = shifts
        self.width = len(shifts) * function.width

    def evaluate(self, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, EvaluatedBlock]:
        """The response sees each pair of a shift and a row as a row of its own."""
        predictors = self._function.predictors
        coefficients = predictors.coefficients(params)
        centred = predictors.centred(x)
        eta_of_shifts = predictors.eta(coefficients, self._shifts)
        eta = predictors.eta(coefficients, centred)[:, None] + eta_of_shifts[..., None]
        eta = eta.reshape(len(eta), -1)  # (predictors, shifts * rows)
        mean = self._function.mean_function.mean(eta)
        return self._shifts_first(mean), EvaluatedBlock(centred, eta, mean)

    def _shifts_first(self, values: np.ndarray) -> np.ndarray:
        """Turn (values, shifts * rows) into (shifts * values, rows)."""
        shifts = len(self._shifts)
        rows = values.shape[-1] // shifts
        return values.reshape(-1, shifts, rows).transpose(1, 0, 2).reshape(-1, rows)

    def slope_block(
        self, params: np.ndarray, x: np.ndarray, state: EvaluatedBlock
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the slopes, (shifts * terms, rows), and x with a last column of ones.

        That column sums the slopes alone, which :meth:`finish_slopes` multiplies by the shifts.
        """
        centred, eta, mean = state
        slopes = self._shifts_first(self._function.mean_function.slopes(eta, mean))
        return slopes, np.column_stack([dense(centred), np.ones(slopes.shape[1])])

    def finish_slopes(self, summed: np.ndarray) -> Matrix:
        """Use ``sum slope (x + shift) = sum slope x + shift sum slope`` for each shift."""
        # (groups, shifts, terms, columns + 1)
        by_shift = summed.reshape(len(summed), len(self._shifts), -1, summed.shape[-1])
        shifted = by_shift[..., :-1] + by_shift[..., -1:] * self._shifts[:, None]
        return self._function.finish_slopes(shifted.reshape(-1, *shifted.shape[2:]))

    def spread(
        self,
        params: np.ndarray,
        x: RowSource,
        rows: np.ndarray,
        groups: np.ndarray,
        shape: tuple[int, int],
    ) -> InfluenceTerm:
        has_several_domains = shape[1] > self.width
        if has_several_domains:
            return super().spread(params, x, rows, groups, shape)
        # In one domain no entry is zero, and contrasts are far cheaper taken of the loadings.
        values = np.zeros(shape)
        values[rows] = self.values(params, x)
        return InfluenceTerm(values, diagonal(np.ones(self.width)))
