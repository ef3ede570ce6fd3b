"""Fitting a model with area effects under a design's weights."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
from scipy import linalg

from surveymodels.data.columns.labels import Labels
from surveymodels.errors import BoundaryWarning, SurveyError, warn
from surveymodels.errors.limits import check_size
from surveymodels.errors.messages import listing, shown
from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.areas.likelihood import AreaLikelihood
from surveymodels.fitting.indexed.likelihood import IndexLikelihood
from surveymodels.fitting.solving.solver import Reference, Solution, maximize
from surveymodels.fitting.solving.starts import is_less_likely, search_with_fallback
from surveymodels.fitting.weighted_equation import WeightedEquation, not_finite_error

_LEAST_AREAS = 3  # two give a variance on one degree of freedom
_MOST_EFFECTS = 11  # the quadrature and the covariance grow steeply with them
_WIDEST_SD = 10  # on the scale of a logit or a logarithm, where it all but fixes the outcome

# The search starts from the fit without area effects, and from effects of moderate size.
_START_STEPS = 100
_LINEAR_START_TOL = 1e-4  # the first step of least squares is exact, so spare a second
_START_SD = 0.3  # as a share of one unit's standard deviation

_NEGLIGIBLE = 1e-12  # bounds the shrinkage of the scales, so that neither sum is 0 or infinite


def area_scales(weights: np.ndarray, freq: np.ndarray, areas: Labels) -> np.ndarray:
    """Return the weight that counts as one observation in each area, given each row's unit weight.

    It is ``c = sum(w**2) / sum(w)``, which makes the weights add to the effective sample size.
    See "Area effects", docs/formulas.md.
    """
    prior_units = _variance_ratio(weights, freq, areas) + _NEGLIGIBLE

    def shrunken_sum(values: np.ndarray) -> np.ndarray:
        overall = np.average(values, weights=freq)
        return np.bincount(areas.codes, freq * values) + prior_units * overall

    return shrunken_sum(weights**2) / shrunken_sum(weights)


def _variance_ratio(weights: np.ndarray, freq: np.ndarray, areas: Labels) -> float:
    """Return the variance of the log weights within areas over that between them, by ANOVA."""
    logs = np.log(np.where(weights > 0, weights, weights[weights > 0].min()))
    units = np.bincount(areas.codes, freq)
    means = np.bincount(areas.codes, freq * logs) / units
    within = freq @ (logs - means[areas.codes]) ** 2 / max(units.sum() - areas.size, 1)
    mean_square = units @ (means - np.average(means, weights=units)) ** 2 / (areas.size - 1)
    effective_units = units.sum() - units @ units / units.sum()
    between = (mean_square - within) * (areas.size - 1) / effective_units
    return min(within / between, 1 / _NEGLIGIBLE) if between > 0 else 1 / _NEGLIGIBLE


class _UnitScale(NamedTuple):
    """What one unit tells, in the fit without area effects."""

    dispersion: float  # the residual variance, or 1
    information: np.ndarray  # about its area's effects


@dataclass(frozen=True)
class AreaFitter:
    """Maximizes the marginal pseudo-likelihood. See "Area effects", docs/formulas.md."""

    fixed: WeightedEquation  # the model without its area effects
    areas: Labels
    loadings: np.ndarray  # linear predictors by area effects
    has_dispersion: bool  # whether a residual variance is estimated

    def fit(self, start: np.ndarray | None, maxiter: int, tol: float | None) -> AreaFit:
        """Fit from ``start``, which has the working fixed effects alone."""
        dispersion, information = self._unit_scale
        start_sd = np.minimum(_START_SD / np.sqrt(information.diagonal()), np.sqrt(dispersion))
        usual_start = self._without_areas.params

        def search(fixed: np.ndarray) -> Solution:
            params = self._likelihood.join(fixed, np.diag(start_sd), dispersion)
            return self._solve(params, maxiter, tol)

        usual_search = partial(search, usual_start)
        is_poor = partial(is_less_likely, self.fixed.equation, self.fixed.weights)
        try:
            solution = search_with_fallback(search, start, usual_search, is_poor, maxiter)
        except FloatingPointError:
            raise not_finite_error(self._likelihood) from None
        fit = self._fit_of(solution)

        widest = np.sqrt(fit.cov.diagonal().max())
        if not self.has_dispersion and widest > _WIDEST_SD:
            warn(
                f"The area effects have a standard deviation of {widest:.3g}: the outcome hardly "
                f"varies within {shown(self.areas.name)}, and the errors cannot be trusted. If it "
                "describes the area itself, model one row an area, with no area effect.",
                BoundaryWarning,
            )
        return fit

    def stored_fit(self, params: np.ndarray, converged: bool, iterations: int) -> AreaFit:
        """Rebuild a fit from its ``stored_params``."""
        count = self.fixed.equation.n_params
        working = np.r_[self.fixed.equation.working(params[:count]), params[count:]]
        solution = self._solve(working, maxiter=0)
        return self._fit_of(replace(solution, converged=converged, iterations=iterations))

    @cached_property
    def _freq(self) -> np.ndarray:
        return self.fixed.sample.freq[self.fixed.rows]

    @cached_property
    def _scales(self) -> np.ndarray:
        self._check_estimable()
        return area_scales(self.fixed.weights / self._freq, self._freq, self.areas)

    def _check_estimable(self) -> None:
        """Refuse areas, units or weights from which the effects cannot be told."""
        areas = self.areas
        what = "The number of effects of an area"
        remedy = "Merge classes, or use SurveyOrdered."
        check_size(what, self.loadings.shape[1], _MOST_EFFECTS, remedy)
        if areas.size < _LEAST_AREAS:
            raise SurveyError(
                f"An area effect needs at least {_LEAST_AREAS} areas, and {shown(areas.name)} has "
                f"{listing(areas.levels)} in the rows used. Make it a fixed term."
            )

        # A count, or a share of several trials, can be more variable than its family allows.
        likelihood = cast(IndexLikelihood, self.fixed.equation)
        is_count = likelihood.y.max() > 1 and self.loadings.size == 1
        has_trials = likelihood.precision is not None
        can_be_overdispersed = (is_count or has_trials) and not self.has_dispersion
        if self._freq.sum() == areas.size and not can_be_overdispersed:
            raise SurveyError(
                f"Every area of {shown(areas.name)} has one unit, so its effect cannot be told "
                "from that unit's own. Leave the term out; or, if the rows are the areas' own "
                "estimates with known variances, use sv.FayHerriot."
            )

        if (self.fixed.weights < 0).any():
            raise SurveyError(
                "An area effect needs weights that are not negative. Calibrate with "
                "method='raking' or bounds=, or fit on the design before calibration."
            )

    @cached_property
    def _likelihood(self) -> AreaLikelihood:
        fixed = cast(IndexLikelihood, self.fixed.equation)
        weights = self.fixed.weights / self._scales[self.areas.codes]
        return AreaLikelihood(fixed, self.areas, weights, self.loadings, self.has_dispersion)

    @cached_property
    def _without_areas(self) -> Solution:
        tol = _LINEAR_START_TOL if self.has_dispersion else None
        return self.fixed.solve(None, _START_STEPS, tol)

    @cached_property
    def _unit_scale(self) -> _UnitScale:
        """The dispersion, and one unit's information about the effects, in the fit without them."""
        likelihood = self._likelihood
        predictors = likelihood.predictors
        eta = predictors.eta(predictors.coefficients(self._without_areas.params), likelihood.x)
        loglike, _, information = likelihood.pointwise(eta[:, None], 1)

        def mean(by_node: np.ndarray) -> np.ndarray:
            return by_node[..., 0, :] @ likelihood.weights / likelihood.weights.sum()

        dispersion = -2 * float(mean(loglike)) if self.has_dispersion else 1.0
        if not dispersion > 0:
            raise SurveyError("The covariates fit the outcome exactly, so there is no area effect.")
        about_effects = self.loadings.T @ mean(information) @ self.loadings / dispersion
        return _UnitScale(dispersion, about_effects)

    def _reference(self) -> Reference:
        """Return directions of about unit information in the fixed and the variance parameters."""
        dispersion, information = self._unit_scale
        root_rows = np.tril_indices(len(information))[0]
        variance_steps = 1 / np.sqrt(information.diagonal()[root_rows])
        if self.has_dispersion:  # whose parameter is a logarithm
            variance_steps = np.append(variance_steps, 1.0)
        fixed_steps = self.fixed.reference.whitening * np.sqrt(dispersion)
        whitening = linalg.block_diag(fixed_steps, np.diag(variance_steps))
        return Reference(whitening, np.zeros((len(whitening), 0)))

    def _solve(self, start: np.ndarray, maxiter: int, tol: float | None = None) -> Solution:
        """Maximize the marginal likelihood, in which every area has weight 1."""
        likelihood = self._likelihood
        reference = self._reference()
        tolerance = max(likelihood.tolerance, (tol or 0) ** 2)
        area_weights = np.ones(likelihood.n_rows)
        return maximize(likelihood, area_weights, start, reference, maxiter, tolerance)

    def _fit_of(self, solution: Solution) -> AreaFit:
        """Return the fit at a solution of the marginal likelihood."""
        fixed = replace(
            self._without_areas,
            params=self._likelihood.split(solution.params)[0],
            loglike=solution.loglike,
            converged=solution.converged,
            iterations=solution.iterations,
        )
        return AreaFit(
            self.fixed, fixed, self._likelihood, solution.params, self._scales, self.areas.levels
        )
