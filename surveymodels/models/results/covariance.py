"""The design's covariance of a fit's parameters, and their design effects."""

from __future__ import annotations

import numpy as np
import pandas as pd

from surveymodels.design.variance.degrees import CovarianceComponents
from surveymodels.estimation.direct.totals_and_means import sampled_fraction
from surveymodels.fitting.fit import Fit
from surveymodels.linalg.matrices import blocks, dense, scale_rows
from surveymodels.linalg.products import crossprod


def parameter_covariance(fit: Fit, *, linearized: bool = False) -> np.ndarray:
    """Return the covariance of the public parameters; NaN for those with no finite estimate."""
    params = fit.params(linearized=linearized)
    cov = fit.sample.covariance(params, pd.Index(fit.weighted_equation.names))
    inestimable = np.isnan(params.estimate)
    cov[inestimable] = np.nan
    cov[:, inestimable] = np.nan
    return cov


def covariance_components(fit: Fit) -> CovarianceComponents:
    """Return the parts of that covariance which have other degrees of freedom than the design's."""
    if not fit.sample.has_variance_beyond_weights:
        return CovarianceComponents(fit.sample.df)
    return fit.sample.covariance_components(fit.params())


def simple_random_variances(fit: Fit, units: float, replace: bool) -> np.ndarray:
    """Return each parameter's variance in a simple random sample of as many units.

    It is the sandwich with the population's variance of the scores, as the weights estimate it.
    """
    (influence,) = fit.params(linearized=True).influence().terms
    weights = fit.weighted_equation.design_weights
    width = influence.basis.shape[1]
    score_products = np.zeros((width, width))
    for rows in blocks(len(weights)):
        scores = influence.basis_rows(rows)
        score_products += crossprod(scores, scale_rows(scores, weights[rows]))
    sums_of_squares = np.diag(influence.expand(influence.expand(dense(score_products)).T))

    population_size = fit.sample.weights[fit.rows].sum()
    fpc = 1 - sampled_fraction(fit.sample, population_size, units, replace)
    return weights[fit.rows].sum() * sums_of_squares / (units - 1) * fpc
