"""The area-level model whose effects are simultaneously autoregressive: ``u = rho W u + v``.

The effects have the sparse precision ``Q = (I - rho W)'(I - rho W) / A``, and given the direct
estimates ``Q + D^-1``, in which an area without one adds nothing. The fit needs only sparse
factors of those. See "Spatial Fay-Herriot", docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import SuperLU, splu

from surveymodels.design.variance.extra_variance import ModelVariance
from surveymodels.errors import SurveyError
from surveymodels.fitting.areas.area_level import (
    AreaLevelFit,
    Part,
    Prediction,
    Regression,
    fit_normal,
)
from surveymodels.linalg.matrices import Sparse, blocks, diagonal

MAX_RHO = 0.999  # at 1, the effects have no finite variance
_LEAST_VARIANCE = 1e-9  # as a share of the median, it stands for that of an exact estimate
_START_RHOS = (-0.8, -0.4, 0.0, 0.4, 0.8, 0.95)
_START_VARIANCES = (0.03, 0.3, 1.0)  # relative, as are the bounds
_VARIANCE_BOUNDS = (1e-8, 1e4)
_TOLERANCE = 1e-4  # in log(A) and arctanh(rho), and in the log-likelihood
_MAX_EVALUATIONS = 2000
_MOST_G4 = 0.5  # as a share of g1: a larger term shows that the expansion does not hold
_BLOCK_AREAS = 64  # solved for at a time, so that they stay in the cache


def _factor(matrix: Sparse) -> SuperLU:
    """Factor a matrix that is positive definite or diagonally dominant, and so needs no pivots."""
    by_column = sparse.csc_array(matrix)
    by_column.indices = by_column.indices.astype(np.intc)  # older SciPy takes no other type
    by_column.indptr = by_column.indptr.astype(np.intc)
    return splu(by_column, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options={"SymmetricMode": True})


def _log_determinant(factor: SuperLU) -> float:
    return float(np.log(np.abs(factor.U.diagonal())).sum())


def _inverse(solve: Callable[[np.ndarray], np.ndarray], size: int) -> np.ndarray:
    """Return the inverse of a symmetric matrix, given a function that solves with it."""
    inverse = np.eye(size)
    for rows in blocks(size, _BLOCK_AREAS):
        inverse[rows] = solve(inverse[rows].T).T
    return inverse


class _SpatialModel:
    """The model at one variance A and one rho.

    ``sampling_precision`` is 1 / D, and 0 for an area with no estimate, where ``y`` is 0 too.
    """

    def __init__(
        self,
        y: np.ndarray,
        x: np.ndarray,
        sampling_precision: np.ndarray,
        weights: Sparse,
        variance: float,
        rho: float,
    ) -> None:
        self._x = x
        self._sampling_precision = sampling_precision
        self._weights = weights
        self._variance = variance
        self._rho = rho

        self._filter = diagonal(np.ones(len(y))) - rho * weights
        self._precision = self._filter.T @ self._filter / variance
        self._filter_factor = _factor(self._filter)
        self._posterior = _factor(self._precision + diagonal(sampling_precision))

        # For a column c and the effects u that it predicts, c' V^-1 c is the sum of the squares of
        # (c - u) / sqrt(D) and (I - rho W) u / sqrt(A), so least squares on those gives the fit.
        columns = np.column_stack([x, y])
        self._smoothed = self._posterior.solve(sampling_precision[:, None] * columns)
        errors = (columns - self._smoothed) * np.sqrt(sampling_precision)[:, None]
        innovations = self._filter @ self._smoothed / np.sqrt(variance)
        self._triangle = np.asarray(np.linalg.qr(np.vstack([errors, innovations]), mode="r"))

    @cached_property
    def deviance(self) -> float:
        """``log|V| + r' V^-1 r``, for the generalized least-squares residuals r."""
        sampled = self._sampling_precision[self._sampling_precision > 0]
        of_prior = 2 * _log_determinant(self._filter_factor) - len(self._x) * np.log(self._variance)
        log_ratio = _log_determinant(self._posterior) - of_prior
        return float(log_ratio - np.log(sampled).sum() + self._triangle[-1, -1] ** 2)

    @cached_property
    def regression(self) -> Regression:
        triangle = self._triangle[:-1, :-1]
        inverse = np.linalg.inv(triangle)
        params = inverse @ self._triangle[:-1, -1]
        loglike = -self.deviance / 2 - np.log(np.abs(triangle.diagonal())).sum()
        return Regression(self._variance, params, inverse @ inverse.T, float(loglike))

    def _times_prior_cov(self, columns: np.ndarray) -> np.ndarray:
        solve = self._filter_factor.solve
        return self._variance * solve(solve(columns, "T"))

    def effect_variances(self) -> np.ndarray:
        return _inverse(self._times_prior_cov, len(self._x)).diagonal()

    def predict(self) -> Prediction:
        """Return the EBLUP, with Singh, Shukla and Kundu's error ``g1 + g2 + 2 g3 - g4``."""
        fit = self.regression
        smoothed_x = self._smoothed[:, :-1]
        effects = self._smoothed[:, -1] - smoothed_x @ fit.params
        effects_cov = _inverse(self._posterior.solve, len(effects))
        g1 = effects_cov.diagonal()
        g3, g4 = self._second_order_terms(effects_cov)
        inflation = 1 + 2 * g3 / g1 - np.clip(g4 / g1, -_MOST_G4, _MOST_G4)
        errors: dict[Part, ModelVariance] = {
            "coefficients": ModelVariance(self._x - smoothed_x, fit.cov),
            "sampled areas": ModelVariance(diagonal(np.sqrt(inflation)), effects_cov),
        }
        return Prediction(self._x @ fit.params + effects, effects, errors)

    @cached_property
    def _precision_slopes(self) -> tuple[Sparse, Sparse]:
        """The derivatives of Q in log(A) and in rho."""
        half = self._weights.T @ self._filter
        return -self._precision, -(half + half.T) / self._variance

    def _parameter_cov(self, effects_cov: np.ndarray) -> np.ndarray:
        """Return the inverse of the restricted information on log(A) and rho.

        Its entries are ``tr(Q_j M Q_k M) / 2``, where M is the covariance of the predicted effects.
        """
        smoothed_x = self._smoothed[:, :-1]
        predicted_cov = _inverse(self._times_prior_cov, len(self._x))
        predicted_cov -= effects_cov
        predicted_cov -= smoothed_x @ self.regression.cov @ smoothed_x.T
        products = [slope @ predicted_cov for slope in self._precision_slopes]
        traces = [[np.einsum("ij,ji->", one, other) for one in products] for other in products]
        return np.linalg.pinv(np.array(traces) / 2, hermitian=True)

    def _second_order_terms(self, effects_cov: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return g3, the error of estimating A and rho; and g4, the bias that it gives to g1."""
        (var_a, cov_a_rho), (_, var_rho) = self._parameter_cov(effects_cov)
        g3 = np.empty(len(effects_cov))
        g4 = np.empty(len(effects_cov))

        def dots(left: np.ndarray, right: np.ndarray) -> np.ndarray:
            return np.einsum("ij,ij->j", left, right)

        for areas in blocks(len(effects_cov), _BLOCK_AREAS):
            columns = np.ascontiguousarray(effects_cov[areas].T)
            in_a, in_rho = (slope @ columns for slope in self._precision_slopes)
            prior_in_rho = self._times_prior_cov(in_rho)
            # M times each. The prior covariance times ``in_a`` is minus the columns themselves.
            moved_a = -columns - self._posterior.solve(in_a)
            moved_rho = prior_in_rho - self._posterior.solve(in_rho)
            g3[areas] = (
                var_a * dots(in_a, moved_a)
                + 2 * cov_a_rho * dots(in_a, moved_rho)
                + var_rho * dots(in_rho, moved_rho)
            )
            lagged = self._weights @ columns
            curvature = dots(in_rho, prior_in_rho) - dots(lagged, lagged) / self._variance
            g4[areas] = var_rho * curvature - cov_a_rho * dots(columns, in_rho)
        return np.maximum(g3, 0), g4


def fit_spatial(
    y: np.ndarray,
    x: np.ndarray,
    sampling_variance: np.ndarray,
    is_fitted: np.ndarray,
    weights: Sparse,
) -> AreaLevelFit:
    """Return the REML fit to the areas in a mask. The rows of ``weights`` add to 1, or to 0."""
    independent = fit_normal(y, x, sampling_variance, is_fitted)
    variances = sampling_variance[is_fitted]
    typical = np.median(variances[variances > 0]) if variances.any() else independent.best.variance
    floored = np.maximum(sampling_variance, _LEAST_VARIANCE * typical)
    sampling_precision = np.where(is_fitted, 1 / floored, 0)
    fitted_y = np.where(is_fitted, y, 0)
    scale = max(independent.best.variance, typical / np.sqrt(len(variances)))

    def model_at(point: np.ndarray) -> _SpatialModel:
        variance = scale * np.exp(point[0])
        return _SpatialModel(fitted_y, x, sampling_precision, weights, variance, np.tanh(point[1]))

    def objective(point: np.ndarray) -> float:
        return -model_at(point).regression.loglike

    starts = np.array([(np.log(a), np.arctanh(r)) for a in _START_VARIANCES for r in _START_RHOS])
    start = min(starts, key=objective)
    search = optimize.minimize(
        objective,
        start,
        method="Nelder-Mead",
        bounds=[np.log(_VARIANCE_BOUNDS), np.arctanh([-MAX_RHO, MAX_RHO])],
        options={
            "initial_simplex": start + np.array([[0, 0], [0.5, 0], [0, 0.3]]),
            "xatol": _TOLERANCE,
            "fatol": _TOLERANCE,
            "maxfev": _MAX_EVALUATIONS,
        },
    )
    if independent.best.variance == 0 and -search.fun < independent.best.loglike + _TOLERANCE:
        return independent._replace(rho=np.nan)  # with no effects, nothing is correlated
    if not search.success:
        raise SurveyError("The spatial model did not converge. Leave out neighbors=.")

    model = model_at(search.x)
    full_loglike = -(model.deviance + len(variances) * np.log(2 * np.pi)) / 2
    best = model.regression
    rho = float(np.tanh(search.x[1]))
    return AreaLevelFit(best, full_loglike, [], model.predict, rho, model.effect_variances)
