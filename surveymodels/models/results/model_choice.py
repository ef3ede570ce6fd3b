"""Measures by which fits are compared: the design-based AIC and pseudo R-squared."""

from __future__ import annotations

from typing import Literal, NamedTuple

import numpy as np

from surveymodels.errors import SurveyError
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.solving.solver import maximize_within
from surveymodels.inference.comparison import generalized_design_effects
from surveymodels.linalg.matrices import dense
from surveymodels.models.results.coefficients import Coefficients
from surveymodels.models.specification.parameters import INTERCEPT
from surveymodels.models.specification.specification import Specification

RSquaredKind = Literal["cs", "nagelkerke", "mcf"]


def units_per_weight(fit: Fit) -> float:
    """Return the factor that scales the fit's weights to average 1."""
    return float(fit.sample.freq[fit.rows].sum() / fit.weighted_equation.weights.sum())


def effective_parameters(fit: Fit, coefficients: Coefficients, dispersion: float) -> float:
    """Return the sum of the slopes' generalized design effects: half of the AIC's penalty.

    See "Models", docs/formulas.md.
    """
    to_public = fit.likelihood.public
    inverse_information = to_public(to_public(dense(fit.solution.bread)).T)
    naive_cov = inverse_information / units_per_weight(fit) * dispersion
    slopes = np.ix_(coefficients.slopes, coefficients.slopes)
    return float(generalized_design_effects(coefficients.cov[slopes], naive_cov[slopes]).sum())


class MeanLoglikes(NamedTuple):
    """The weighted mean log-likelihood of the model, and of that with intercepts alone."""

    fitted: float
    null: float

    def pseudo_rsquared(self, kind: RSquaredKind) -> float:
        """Return Cox and Snell's, Nagelkerke's or McFadden's. See "Models", docs/formulas.md."""
        if kind == "mcf":
            return float(1 - self.fitted / self.null)
        cox_snell = -np.expm1(2 * (self.null - self.fitted))
        if kind == "nagelkerke":
            return float(cox_snell / -np.expm1(2 * self.null))
        return float(cox_snell)


def mean_loglikes(spec: Specification, fit: Fit) -> MeanLoglikes:
    """Fit the model with intercepts alone, and return both mean log-likelihoods."""

    def mean_loglike(params: np.ndarray) -> float:
        return float(np.average(spec.loglikeobs(params), weights=spec.row_weights))

    null_params = _null_params(spec, fit)
    return MeanLoglikes(mean_loglike(fit.public_params), mean_loglike(null_params))


def _null_params(spec: Specification, fit: Fit) -> np.ndarray:
    """Return the best public parameters in which the slopes of all covariates are zero."""
    likelihood = fit.likelihood
    formula_terms = {name for terms in spec.frame.predictors.terms for name in terms}
    is_slope = np.zeros(len(spec.parameters.index), dtype=bool)
    for name, positions in spec.parameters.terms.items():
        is_slope[positions] = name != INTERCEPT and name in formula_terms
    if not spec.frame.k_constant or not is_slope.any():
        raise SurveyError("A pseudo R-squared needs a formula with an intercept and covariates.")

    weights = spec.weighted_equation.weights
    free_directions, _ = np.linalg.qr(likelihood.working(np.eye(len(is_slope))[:, ~is_slope]))
    # Projecting keeps the mean of each predictor, which the intercept alone is far from for a year.
    start = likelihood.start(weights) @ free_directions
    free_params = maximize_within(likelihood, weights, free_directions, start)
    return likelihood.public(free_directions @ free_params)
