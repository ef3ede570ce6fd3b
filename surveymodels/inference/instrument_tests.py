"""Tests of instruments, all read from the reduced form and its design-based covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, special
from statsmodels.stats.contrast import ContrastResults

from surveymodels.design.variance.statistic import Statistic, Transformation, stacked
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.estimation.intervals.wald_test import wald_f
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.instruments.two_stage import TwoStage
from surveymodels.fitting.weighted_equation import WeightedEquation
from surveymodels.linalg.inverses import generalized_inverse
from surveymodels.linalg.matrices import indicator, scale_rows

_EXACT_FIT = 1e-12  # the unexplained share below which a first stage has no error
_REAL_ROOT = 1e-8  # a root's imaginary part below this, relative to its size, is rounding error
_LEAST_SQUARES_ITERATIONS = 20  # ample, since the equation is linear
_OUTCOME = 0  # its position among the variables


@dataclass(frozen=True)
class ReducedForm:
    """The excluded instruments' coefficients for the outcome, then each endogenous column.

    The instruments are rotated to be orthonormal, given the exogenous columns, under the weights.
    A ``combination`` is a vector with a multiplier for each of those variables.

    See "Tests of instruments", docs/formulas.md.
    """

    coefficients: np.ndarray  # variables by instruments
    cov: np.ndarray  # variables, instruments, variables, instruments
    partial_rsquared: np.ndarray  # of each variable
    df: float

    @classmethod
    def of(cls, fit: Fit, variables: np.ndarray, z: np.ndarray, names: list[str]) -> ReducedForm:
        """Regress each variable on ``z``, whose last columns are the instruments ``names``."""
        sample = fit.sample
        n_variables = variables.shape[1]
        n_instruments = len(names)
        if n_instruments > sample.df:
            raise SurveyError(
                f"The design's {sample.df} degrees of freedom cannot test {n_instruments} "
                "instruments. Use fewer."
            )

        regressions = [_regress(fit, variable, z, names) for variable in variables.T]
        joint = stacked([coefficients for coefficients, _ in regressions])
        unexplained = np.array([residual_squares for _, residual_squares in regressions])
        if np.isnan(joint.estimate).any():
            raise SurveyError(f"The instruments {listing(names)} are nearly collinear. Drop one.")
        cov = sample.covariance(joint, pd.Index(names * n_variables))
        df = sample.joint_df(joint, cov)

        rotation = _orthonormal_rotation(z, fit.weighted_equation.weights, n_instruments)
        coefficients = joint.estimate.reshape(n_variables, n_instruments) @ rotation.T
        cov = cov.reshape(n_variables, n_instruments, n_variables, n_instruments)
        cov = np.einsum("ia,uavb,jb->uivj", rotation, cov, rotation, optimize=True)
        explained = (coefficients**2).sum(axis=1)
        return cls(coefficients, cov, explained / (explained + unexplained), df)

    def _covariance(self, combination: np.ndarray, other: np.ndarray) -> np.ndarray:
        """Return the covariance of two combinations' coefficients: instruments by instruments."""
        return np.einsum("u,uivj,v->ij", combination, self.cov, other)

    def _wald_test(self, coefficients: np.ndarray, cov: np.ndarray) -> ContrastResults:
        try:
            return wald_f(coefficients, cov, self.df)
        except SurveyError:
            raise SurveyError(
                "The covariance of the instruments' coefficients is singular, as when an "
                "instrument varies in a single PSU. Merge or drop sparse instruments."
            ) from None

    def conditional_test(self, target: int, others: list[int]) -> ContrastResults:
        """Test that the coefficients of the variable ``target`` are a combination of the others'.

        For the outcome this is Hansen's J. For an endogenous column it is the first-stage F,
        which is conditional on the others as Sanderson and Windmeijer's is.
        """
        n_variables, n_instruments = self.coefficients.shape
        is_sole_first_stage = target != _OUTCOME and not others
        if is_sole_first_stage and self.partial_rsquared[target] > 1 - _EXACT_FIT:
            df_denom = self.df - n_instruments + 1
            return ContrastResults(F=np.inf, df_num=n_instruments, df_denom=df_denom)

        combination = np.eye(n_variables)[target]
        complement = np.eye(n_instruments)  # the directions that the others' coefficients leave
        if others:
            basis, triangle = np.linalg.qr(self.coefficients[others].T, mode="complete")
            span, complement = np.hsplit(basis, [len(others)])
            projection = span.T @ self.coefficients[target]
            two_stage_effects = np.linalg.solve(triangle[: len(others)], projection)
            combination[others] = -two_stage_effects

        residuals = combination @ self.coefficients
        cov = self._covariance(combination, combination)
        return self._wald_test(complement.T @ residuals, complement.T @ cov @ complement)

    def anderson_rubin(self, effects: np.ndarray) -> ContrastResults:
        """Test that the instruments explain nothing of the outcome less these effects."""
        combination = np.r_[1, -effects]
        cov = self._covariance(combination, combination)
        return self._wald_test(combination @ self.coefficients, cov)

    def anderson_rubin_set(self, estimate: float, alpha: float) -> list[tuple[float, float]]:
        """Return the ranges of one effect that :meth:`anderson_rubin` does not reject."""
        if not 0 < alpha < 1:
            raise SurveyError(f"alpha={alpha} must lie between 0 and 1; 0.05 gives a 95% interval.")
        test = self.anderson_rubin(np.array([estimate]))
        critical_f = special.fdtri(test.df_num, test.df_denom, 1 - alpha)
        critical_wald = critical_f * test.df_num * self.df / test.df_denom

        # Work in rough standard errors from the estimate, whatever the units of the data.
        at_estimate = np.array([1, -estimate])
        residual_variance = np.trace(self._covariance(at_estimate, at_estimate))
        first_stage_squares = (self.coefficients[1] ** 2).sum() + np.trace(self.cov[1, :, 1])
        rough_se = np.sqrt(residual_variance / first_stage_squares)
        crossings = self._crossings(at_estimate, np.array([0, -rough_se]), critical_wald)

        # The verdict can change only at a crossing, so one trial decides each piece.
        is_accepted = [
            self.anderson_rubin(np.array([estimate + rough_se * trial])).pvalue > alpha
            for trial in _point_in_each_piece(crossings)
        ]
        verdict_changes = np.diff([False, *is_accepted, False])
        limits = (estimate + rough_se * np.r_[-np.inf, crossings, np.inf])[verdict_changes]
        return list(zip(limits[::2], limits[1::2], strict=True))

    def _crossings(self, start: np.ndarray, step: np.ndarray, critical_wald: float) -> np.ndarray:
        """Return the rising t at which the combination ``start + t step`` has this Wald statistic.

        The statistic g' V^-1 g equals c where V - g g' / c is singular. That matrix is quadratic
        in t, so those places are the real eigenvalues of its companion.
        """
        scale = np.trace(self._covariance(start, start))

        def bilinear(combination: np.ndarray, other: np.ndarray) -> np.ndarray:
            products = np.outer(combination @ self.coefficients, other @ self.coefficients)
            return (self._covariance(combination, other) - products / critical_wald) / scale

        constant = bilinear(start, start)
        cross = bilinear(start, step)
        linear = cross + cross.T
        quadratic = bilinear(step, step)
        zero = np.zeros_like(constant)
        identity = np.eye(len(constant))
        roots = linalg.eigvals(
            np.block([[zero, identity], [-constant, -linear]]),
            np.block([[identity, zero], [zero, quadratic]]),
        )
        roots = roots[np.isfinite(roots)]
        is_real = np.abs(roots.imag) <= _REAL_ROOT * (1 + np.abs(roots))
        return np.unique(roots.real[is_real])


def _regress(
    fit: Fit, variable: np.ndarray, z: np.ndarray, instrument_names: list[str]
) -> tuple[Statistic, float]:
    """Return the instruments' coefficients for a variable, and its residual sum of squares."""
    weights = fit.weighted_equation.weights
    n_columns = z.shape[1]
    n_exogenous = n_columns - len(instrument_names)
    names = [*(f"exogenous column {column}" for column in range(n_exogenous)), *instrument_names]

    least_squares = TwoStage(variable, z, z, weights)  # each column is its own instrument
    weighted_equation = WeightedEquation(
        fit.sample, fit.rows, least_squares, None, fit.weighted_equation.weighted, names
    )
    solution = weighted_equation.solve(None, _LEAST_SQUARES_ITERATIONS)

    instruments = Transformation(indicator(np.arange(n_exogenous, n_columns), n_columns))
    coefficients = Fit(weighted_equation, solution).params().mapped(instruments)
    return coefficients, np.abs(weights) @ (variable - z @ solution.params) ** 2


def _orthonormal_rotation(z: np.ndarray, weights: np.ndarray, n_instruments: int) -> np.ndarray:
    """Return the map from the instruments' coefficients to those of orthonormal instruments."""
    inverse_gram = generalized_inverse(scale_rows(z, np.abs(weights)).T @ z)
    root = np.linalg.cholesky(inverse_gram[-n_instruments:, -n_instruments:])
    return linalg.solve_triangular(root, np.eye(n_instruments), lower=True)


def _point_in_each_piece(cuts: np.ndarray) -> np.ndarray:
    """Return a point inside each of the pieces into which rising cuts divide the real line."""
    outside = 2 * np.abs(cuts).max(initial=0) + 1
    if not len(cuts):
        return np.array([-outside])
    return np.r_[-outside, (cuts[1:] + cuts[:-1]) / 2, outside]
