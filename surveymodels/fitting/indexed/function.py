"""Fitted values that see the covariates only through linear predictors."""

from __future__ import annotations

import copy
from typing import NamedTuple, Self

import numpy as np

from surveymodels.design.variance.influence import InfluenceTerm
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.indexed.likelihood import Response
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.linalg.matrices import Matrix, RowSource, dense, diagonal


class Evaluated(NamedTuple):
    centred: Matrix
    eta: np.ndarray
    mean: np.ndarray


class IndexFunction(RowFunction):
    def __init__(self, indices: LinearPredictors, response: Response) -> None:
        self.indices = indices
        self.response = response
        self.width = response.width
        self.is_linear = response.is_linear

    def with_response(self, response: Response) -> Self:
        """Return another function of the same linear predictors."""
        other = copy.copy(self)
        other.response = response
        other.width = response.width
        other.is_linear = response.is_linear
        return other

    def evaluate(self, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, tuple]:
        centred = self.indices.centred(x)
        eta = self.indices.eta(self.indices.coefficients(params), centred)
        mean = self.response.mean(eta)
        return mean, Evaluated(centred, eta, mean)

    def slope_block(
        self, params: np.ndarray, x: np.ndarray, state: Evaluated
    ) -> tuple[np.ndarray, np.ndarray]:
        centred, eta, mean = state
        return self.response.slopes(eta, mean).reshape(-1, len(x)), centred

    def by_predictor(self, summed: np.ndarray) -> np.ndarray:
        """Turn sums of the response's terms into groups times values, by predictors, by columns."""
        combination = self.response.combination()
        if combination is not None:
            groups, terms, columns = summed.shape
            combined = combination @ summed.transpose(1, 0, 2).reshape(terms, -1)
            summed = combined.reshape(-1, groups, columns).transpose(1, 0, 2)
        return summed.reshape(-1, len(self.indices.spans), summed.shape[-1])

    def finish_slopes(self, summed: np.ndarray) -> Matrix:
        spans = self.indices.spans
        summed = self.by_predictor(summed)
        slopes = np.hstack([summed[:, j, columns] for j, (columns, _) in enumerate(spans)])
        return np.ascontiguousarray((self.indices.expansion.T @ slopes.T).T)

    def as_shares(self, values: np.ndarray) -> np.ndarray:
        return self.response.as_shares(values)


class LogResponse(Response):
    """The logarithm of a response, for elasticities."""

    def __init__(self, response: Response) -> None:
        self._response = response
        self.width = response.width

    def mean(self, eta: np.ndarray) -> np.ndarray:
        return np.log(self._response.mean(eta))

    def slopes(self, eta: np.ndarray, mean: np.ndarray) -> np.ndarray:
        values = self._response.mean(eta)
        rows = eta.shape[-1]
        slopes = self._response.slopes(eta, values)
        combination = self._response.combination()
        if combination is not None:
            slopes = combination @ slopes.reshape(-1, rows)
        return slopes.reshape(self.width, -1, rows) / values[:, None]


class ShiftedFunction(RowFunction):
    """A function at each row plus each of some shifts, which share one pass over the rows."""

    def __init__(self, function: IndexFunction, shifts: np.ndarray) -> None:
        self._function = function
        self._shifts = shifts
        self.width = len(shifts) * function.width

    def evaluate(self, params: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, Evaluated]:
        predictors = self._function.indices
        response = self._function.response
        coefficients = predictors.coefficients(params)
        centred = predictors.centred(x)
        eta = (
            predictors.eta(coefficients, centred)[:, None]
            + predictors.eta(coefficients, self._shifts)[..., None]
        )
        eta = eta.reshape(len(eta), -1)
        mean = response.mean(eta)
        return self._by_shift(mean), Evaluated(centred, eta, mean)

    def _by_shift(self, values: np.ndarray) -> np.ndarray:
        count = len(self._shifts)
        split = values.reshape(-1, count, values.shape[-1] // count)
        return split.transpose(1, 0, 2).reshape(-1, split.shape[-1])

    def slope_block(
        self, params: np.ndarray, x: np.ndarray, state: Evaluated
    ) -> tuple[np.ndarray, np.ndarray]:
        centred, eta, mean = state
        slopes = self._by_shift(self._function.response.slopes(eta, mean))
        return slopes, np.column_stack([dense(centred), np.ones(slopes.shape[1])])

    def spread(
        self,
        params: np.ndarray,
        x: RowSource,
        rows: np.ndarray,
        groups: np.ndarray,
        shape: tuple[int, int],
    ) -> InfluenceTerm:
        if shape[1] > self.width:
            return super().spread(params, x, rows, groups, shape)
        # In one domain no entry is zero, and contrasts are far cheaper taken of the loadings.
        values = np.zeros(shape)
        values[rows] = self.values(params, x)
        return InfluenceTerm(values, diagonal(np.ones(self.width)))

    def finish_slopes(self, summed: np.ndarray) -> Matrix:
        split = summed.reshape(len(summed), len(self._shifts), -1, summed.shape[-1])
        shifted = split[..., :-1] + split[..., -1:] * self._shifts[:, None]
        return self._function.finish_slopes(shifted.reshape(-1, *shifted.shape[2:]))
