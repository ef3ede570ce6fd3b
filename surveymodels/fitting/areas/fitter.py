"""Fitting a model with area effects under a design's weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np
from scipy import linalg

from surveymodels.data.columns.labels import Labels
from surveymodels.errors import BoundaryWarning, SurveyError, warn
from surveymodels.errors.limits import check_size
from surveymodels.errors.messages import listing, shown
from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.areas.likelihood import AreaLikelihood
from surveymodels.fitting.fit import Problem
from surveymodels.fitting.indexed.likelihood import IndexLikelihood
from surveymodels.fitting.solving.solver import Reference, Solution, maximize

_WIDEST = 10  # on the scale of a logit or a logarithm
_MOST_EFFECTS = 11  # the quadrature and the covariance grow steeply with them


def area_scales(weights: np.ndarray, freq: np.ndarray, areas: Labels) -> np.ndarray:
    """Return the weight that counts as one observation in each area.

    It is ``sum(w**2) / sum(w)``, which makes the weights add to the effective sample size. Each
    area's own sums are pooled with the whole sample's, the more so the less weights differ
    between areas.
    """
    units = np.bincount(areas.codes, freq)
    logs = np.log(np.where(weights > 0, weights, weights[weights > 0].min()))
    means = np.bincount(areas.codes, freq * logs) / units
    within = freq @ (logs - means[areas.codes]) ** 2 / max(units.sum() - areas.size, 1)
    among = units @ (means - np.average(means, weights=units)) ** 2 / (areas.size - 1)
    between = (among - within) * (areas.size - 1) / (units.sum() - units @ units / units.sum())
    pooling = min(within / between, 1e12) if between > 0 else 1e12
    first, second = (
        np.bincount(areas.codes, freq * weights**power)
        + (pooling + 1e-12) * np.average(weights**power, weights=freq)
        for power in (1, 2)
    )
    return second / first


@dataclass(frozen=True)
class AreaProblem:
    fixed: Problem  # the model without its area effects
    areas: Labels
    loadings: np.ndarray
    has_dispersion: bool

    @cached_property
    def scales(self) -> np.ndarray:
        freq = self.fixed.sample.freq[self.fixed.rows]
        areas = self.areas
        what = "The number of effects of an area"
        remedy = "Merge classes, or use SurveyOrdered."
        check_size(what, self.loadings.shape[1], _MOST_EFFECTS, remedy)
        if areas.size < 3:
            raise SurveyError(
                f"An area effect needs at least 3 areas, and {shown(areas.name)} has "
                f"{listing(areas.levels)} in the rows used. Make it a fixed term."
            )
        is_counted = (
            cast(IndexLikelihood, self.fixed.equation).y.max() > 1 and self.loadings.size == 1
        )
        has_trials = cast(IndexLikelihood, self.fixed.equation).precision is not None
        if freq.sum() == areas.size and (self.has_dispersion or not (is_counted or has_trials)):
            raise SurveyError(
                f"Every area of {shown(areas.name)} has one unit, so its effect cannot be told "
                "from that unit's own. For one row an area, use sv.FayHerriot."
            )
        if (self.fixed.weights < 0).any():
            raise SurveyError(
                "An area effect needs weights that are not negative. Calibrate with "
                "method='raking' or bounds=, or fit on the design before calibration."
            )
        return area_scales(self.fixed.weights / freq, freq, areas)

    @cached_property
    def likelihood(self) -> AreaLikelihood:
        fixed = cast(IndexLikelihood, self.fixed.equation)
        weights = self.fixed.weights / self.scales[self.areas.codes]
        return AreaLikelihood(fixed, self.areas, weights, self.loadings, self.has_dispersion)

    @cached_property
    def _without_areas(self) -> Solution:
        return self.fixed.solve(None, 100, 1e-4 if self.has_dispersion else None)

    @cached_property
    def _scale_of_effects(self) -> tuple[float, np.ndarray]:
        """The residual variance without area effects, and one unit's information about them."""
        likelihood = self.likelihood
        params = self._without_areas.params
        eta = likelihood.predictors.eta(likelihood.predictors.coefficients(params), likelihood.x)
        value, _, bend = (
            part[..., 0, :] @ likelihood.weights / likelihood.weights.sum()
            for part in likelihood.pointwise(eta[:, None], 1)
        )
        dispersion = -2 * float(value) if self.has_dispersion else 1.0
        if not dispersion > 0:
            raise SurveyError("The covariates fit the outcome exactly, so there is no area effect.")
        return dispersion, self.loadings.T @ bend @ self.loadings / dispersion

    def _solve(self, start: np.ndarray, maxiter: int, tol: float | None = None) -> Solution:
        likelihood = self.likelihood
        dispersion, information = self._scale_of_effects
        per_root = 1 / np.sqrt(information.diagonal()[np.tril_indices(len(information))[0]])
        rest = np.r_[per_root, [1.0] * self.has_dispersion]
        whitening = linalg.block_diag(
            self.fixed.reference.whitening * np.sqrt(dispersion), np.diag(rest)
        )
        reference = Reference(whitening, np.zeros((len(whitening), 0)))
        tolerance = max(likelihood.tolerance, (tol or 0) ** 2)
        try:
            return maximize(
                likelihood, np.ones(likelihood.length), start, reference, maxiter, tolerance
            )
        except FloatingPointError:
            raise SurveyError(
                "The likelihood is not finite at the starting values. Pass start_params= to fit()."
            ) from None

    def fit(self, start: np.ndarray | None, maxiter: int, tol: float | None) -> AreaFit:
        dispersion, information = self._scale_of_effects
        root = np.diag(np.minimum(0.3 / np.sqrt(information.diagonal()), np.sqrt(dispersion)))
        fixed = self._without_areas.params if start is None else start
        found = self._fit(self._solve(self.likelihood.join(fixed, root, dispersion), maxiter, tol))
        spread = np.sqrt(found.cov.diagonal().max())
        if not self.has_dispersion and spread > _WIDEST:
            warn(
                f"The area effects have a standard deviation of {spread:.3g}: the outcome hardly "
                f"varies within {shown(self.areas.name)}, and the errors cannot be trusted. If it "
                "describes the area itself, model one row an area.",
                BoundaryWarning,
            )
        return found

    def stored_fit(self, params: np.ndarray, converged: bool, iterations: int) -> AreaFit:
        count = self.fixed.equation.size
        solution = self._solve(
            np.r_[self.fixed.equation.working(params[:count]), params[count:]], 0
        )
        return self._fit(replace(solution, converged=converged, iterations=iterations))

    def _fit(self, solution: Solution) -> AreaFit:
        fixed = replace(
            self._without_areas,
            params=self.likelihood.split(solution.params)[0],
            value=solution.value,
            converged=solution.converged,
            iterations=solution.iterations,
        )
        return AreaFit(
            self.fixed, fixed, self.likelihood, solution.params, self.scales, self.areas.levels
        )
