"""Tests of instruments, all read from the reduced form and its design-based covariance."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import linalg, special
from statsmodels.stats.contrast import ContrastResults

from surveymodels.design.variance.statistic import Transformation, stacked
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.estimation.intervals.wald_test import wald_f
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.instruments.two_stage import TwoStage
from surveymodels.fitting.weighted_equation import WeightedEquation
from surveymodels.linalg.matrices import indicator, scale_rows, symmetric_solver

_EXACT = 1e-12  # the unexplained share below which a first stage has no error


@dataclass(frozen=True)
class ReducedForm:
    """The excluded instruments' coefficients for the outcome, then each endogenous column.

    The instruments are rotated to be orthonormal, given the exogenous columns, under the weights.
    """

    coefficients: np.ndarray  # variables by instruments
    cov: np.ndarray  # variables, instruments, variables, instruments
    partial_rsquared: np.ndarray  # of each variable
    df: float

    @classmethod
    def of(cls, fit: Fit, variables: np.ndarray, z: np.ndarray, names: list[str]) -> ReducedForm:
        """Regress each variable on ``z``, whose last columns are the instruments ``names``."""
        sample = fit.sample
        weights = fit.weighted_equation.weights
        count = len(names)
        if count > sample.df:
            raise SurveyError(
                f"The design's {sample.df} degrees of freedom cannot test {count} instruments. "
                "Use fewer."
            )
        labels = [*(f"exogenous column {at}" for at in range(z.shape[1] - count)), *names]
        excluded = Transformation(indicator(np.arange(z.shape[1] - count, z.shape[1]), z.shape[1]))
        statistics = []
        unexplained = []
        for values in variables.T:
            equation = TwoStage(values, z, z, weights)
            weighted_equation = WeightedEquation(
                sample, fit.rows, equation, None, fit.weighted_equation.weighted, labels
            )
            solution = weighted_equation.solve(None, 20)
            statistics.append(Fit(weighted_equation, solution).params().mapped(excluded))
            unexplained.append(np.abs(weights) @ (values - z @ solution.params) ** 2)
        joint = stacked(statistics)
        shape = (len(statistics), count)
        if np.isnan(joint.estimate).any():
            raise SurveyError(f"The instruments {listing(names)} are nearly collinear. Drop one.")
        cov = sample.covariance(joint, pd.Index(names * len(statistics))).reshape(shape * 2)
        df = sample.joint_df(joint, cov.reshape(joint.size, -1))
        inverse = symmetric_solver(scale_rows(z, np.abs(weights)).T @ z)[-count:, -count:]
        rotation = linalg.solve_triangular(np.linalg.cholesky(inverse), np.eye(count), lower=True)
        coefficients = joint.estimate.reshape(shape) @ rotation.T
        explained = (coefficients**2).sum(axis=1)
        cov = np.einsum("ia,uavb,jb->uivj", rotation, cov, rotation, optimize=True)
        return cls(coefficients, cov, explained / (explained + unexplained), df)

    def _combined(self, mix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return mix @ self.coefficients, self._cross(mix, mix)

    def _cross(self, one: np.ndarray, other: np.ndarray) -> np.ndarray:
        return np.einsum("u,uivj,v->ij", one, self.cov, other)

    def _test(self, values: np.ndarray, cov: np.ndarray) -> ContrastResults:
        try:
            return wald_f(values, cov, self.df)
        except SurveyError:
            raise SurveyError(
                "The covariance of the instruments' coefficients is singular, as when an "
                "instrument varies in a single PSU. Merge or drop sparse instruments."
            ) from None

    def beyond(self, target: int, others: list[int]) -> ContrastResults:
        """Test that one variable's coefficients are a combination of the others'.

        For the outcome this is Hansen's J. For an endogenous column it is the first-stage F,
        which is conditional on the others as Sanderson and Windmeijer's is.
        """
        left = np.eye(self.coefficients.shape[1])
        spanned = self.coefficients[others].T
        mix = np.eye(len(self.coefficients))[target]
        if others:
            left, upper = np.linalg.qr(spanned, mode="complete")
            along = left[:, : len(others)].T @ self.coefficients[target]
            mix[others] = -np.linalg.solve(upper[: len(others)], along)  # two-stage least squares
        free = left[:, len(others) :]
        values, cov = self._combined(mix)
        if target and not others and self.partial_rsquared[target] > 1 - _EXACT:
            count = len(values)
            return ContrastResults(F=np.inf, df_num=count, df_denom=self.df - count + 1)
        return self._test(free.T @ values, free.T @ cov @ free)

    def anderson_rubin(self, effects: np.ndarray) -> ContrastResults:
        """Test that the instruments explain nothing of the outcome less these effects."""
        return self._test(*self._combined(np.r_[1, -effects]))

    def accepted(self, estimate: float, alpha: float) -> list[tuple[float, float]]:
        """Return the ranges of one effect that :meth:`anderson_rubin` does not reject."""
        if not 0 < alpha < 1:
            raise SurveyError(f"alpha={alpha} must lie between 0 and 1; 0.05 gives a 95% interval.")
        centre = np.array([1, -estimate])
        slope = np.array([0.0, -1.0])
        test = self.anderson_rubin(np.array([estimate]))
        count = test.df_num
        left = test.df_denom
        limit = special.fdtri(count, left, 1 - alpha) * count * self.df / left
        # Work in rough standard errors from the estimate, whatever the units of the data.
        size = np.trace(self._cross(centre, centre))
        unit = np.sqrt(size / ((self.coefficients[1] ** 2).sum() + np.trace(self.cov[1, :, 1])))
        slope *= unit

        def form(one: np.ndarray, other: np.ndarray) -> np.ndarray:
            products = np.outer(one @ self.coefficients, other @ self.coefficients)
            return (self._cross(one, other) - products / limit) / size

        # The Wald statistic g' V^-1 g equals the limit where V - g g' / limit is singular. That
        # matrix is quadratic in the effect, so those places are eigenvalues of its companion.
        middle = form(centre, slope)
        zero = np.zeros_like(middle)
        one = np.eye(len(middle))
        roots = linalg.eigvals(
            np.block([[zero, one], [-form(centre, centre), -middle - middle.T]]),
            np.block([[one, zero], [zero, form(slope, slope)]]),
        )
        roots = roots[np.isfinite(roots)]
        cuts = np.unique(roots.real[np.abs(roots.imag) <= 1e-8 * (1 + np.abs(roots))])
        reach = 2 * np.abs(cuts).max(initial=0) + 1
        probes = np.r_[-reach, (cuts[1:] + cuts[:-1]) / 2, reach][: len(cuts) + 1]
        tests = (self.anderson_rubin(np.array([estimate + unit * probe])) for probe in probes)
        is_inside = np.array([False, *(test.pvalue > alpha for test in tests), False])
        ends = (estimate + unit * np.r_[-np.inf, cuts, np.inf])[is_inside[1:] != is_inside[:-1]]
        return list(zip(ends[::2], ends[1::2], strict=True))
