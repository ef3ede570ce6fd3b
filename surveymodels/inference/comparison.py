"""Tests that compare two fits on one design: likelihood-ratio, score and Wald."""

from __future__ import annotations

from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd
from scipy import linalg
from statsmodels.stats.contrast import ContrastResults

from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import SurveyError
from surveymodels.estimation.intervals.wald_test import wald_f
from surveymodels.fitting.equation import Likelihood
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.indexed.likelihood import IndexLikelihood
from surveymodels.fitting.solving.solver import Solution
from surveymodels.fitting.weighted_equation import WeightedEquation
from surveymodels.inference.significance import RaoScottTest, saddlepoint_pvalue
from surveymodels.linalg.inverses import generalized_inverse

_NOT_NESTED = (
    "The restricted model is not nested in this one. Call lr_test on the larger fit, with the "
    "same outcome, family and offsets in both."
)
_SCORE_TEST_TITLE = "Rao-Scott working score test"

# Models are nested if the larger reproduces each row's log-likelihood under the smaller to within
# this share of it, plus this share of the rows' mean.
_NESTED_RTOL = 1e-5
_NESTED_ATOL = 1e-6
# Eigenvalues below these, relative to the matrix's scale, are zero but for rounding.
_ZERO_NUISANCE_INFORMATION = 1e-9
_ZERO_EFFICIENT_INFORMATION = 1e-8
_ZERO_RELATIVE_VARIANCE = 1e-10
_REFIT_ITERATIONS = 200  # ample, since the refit starts from the other fit's solution


def generalized_design_effects(cov: np.ndarray, naive: np.ndarray) -> np.ndarray:
    """Return the generalized design effects, largest first.

    They are the eigenvalues of the design's covariance relative to the one that ignores the
    design. Both matrices are parameters by parameters.

    See "Models", docs/formulas.md.
    """
    if not len(cov):
        return np.empty(0)
    naive_se = np.sqrt(np.diag(naive))
    scale = np.outer(naive_se, naive_se)
    eigenvalues = linalg.eigh(cov / scale, naive / scale, eigvals_only=True)
    return np.maximum(eigenvalues[::-1], 0)


def not_a_fit_error(restricted: object) -> SurveyError:
    """Return the error for an argument of ``lr_test`` that is not the results of one fit."""
    return SurveyError(
        "lr_test takes the results of one fit() of a smaller model, not "
        f"{type(restricted).__name__}. To test a hypothesis, use wald_test()."
    )


def check_same_rows(one: Fit, other: Fit) -> None:
    """Raise unless two fits use the same rows with the same weights."""
    if len(one.sample) != len(other.sample) or not np.array_equal(one.rows, other.rows):
        raise SurveyError(
            f"The fits use different rows ({len(one.rows):,} and {len(other.rows):,}). Fit both "
            "on the subset of the design where the larger model has no missing value."
        )
    if not np.array_equal(
        one.weighted_equation.design_weights, other.weighted_equation.design_weights
    ):
        raise SurveyError("The fits have different weights. Use one design and one weighted=.")


def _by_row(fit: Fit, by_pattern: np.ndarray) -> np.ndarray:
    """Expand an array to the rows used, if the fit has merged them into distinct patterns."""
    patterns = fit.weighted_equation.patterns
    return by_pattern if patterns is None else by_pattern[patterns]


def _row_log_likelihoods(fit: Fit, params: np.ndarray) -> np.ndarray:
    return _by_row(fit, fit.likelihood.terms(params))


def _embedding(full: Fit, restricted: Fit) -> np.ndarray:
    """Return the matrix that writes the restricted model's parameters as the full model's.

    It is the full model's parameters by the restricted model's. Columns of model matrices are
    matched by least squares, and other parameters by name.
    """
    large = full.likelihood
    small = restricted.likelihood
    if isinstance(large, IndexLikelihood) and isinstance(small, IndexLikelihood):
        if len(large.predictors.spans) != len(small.predictors.spans):
            raise SurveyError(_NOT_NESTED)
        large_x = _by_row(full, large.x)
        small_x = _by_row(restricted, small.x)
        gram = large.predictors.cross(large_x, large.predictors, large_x)
        cross = large.predictors.cross(large_x, small.predictors, small_x)
        inverse_gram = generalized_inverse(gram)
        embedding = inverse_gram @ cross
        # A second pass removes rounding error, by which a vast coefficient would move tiny ones.
        return embedding + inverse_gram @ (cross - gram @ embedding)
    is_same_name = np.equal.outer(
        np.array(full.weighted_equation.names), np.array(restricted.weighted_equation.names)
    )
    return large.working(is_same_name @ small.public(np.eye(small.n_params)).T)


def _restrictions(full: Fit, embedding: np.ndarray, count: int) -> np.ndarray:
    """Return the combinations of the full model's parameters that the restricted one sets to 0.

    They are ``count`` rows that are orthogonal to the columns of the embedding.
    """
    scale = np.sqrt(full.solution.information.diagonal())
    basis, _ = np.linalg.qr(embedding * scale[:, None], mode="complete")
    return basis[:, -count:].T * scale


def likelihood_ratio_test(full: Fit, restricted: Fit, scale: float) -> RaoScottTest:
    """Return Rao and Scott's working likelihood-ratio test; ``scale`` is the dispersion.

    See "Models", docs/formulas.md.
    """
    check_same_rows(full, restricted)
    if full.inestimable.any() or not (full.solution.converged and restricted.solution.converged):
        raise SurveyError("The test needs two converged fits, the larger with finite parameters.")
    n_restrictions = full.likelihood.n_params - restricted.likelihood.n_params
    if n_restrictions < 1:
        raise SurveyError(_NOT_NESTED)

    embedding = _embedding(full, restricted)
    restricted_terms = _row_log_likelihoods(restricted, restricted.solution.params)
    embedded_terms = _row_log_likelihoods(full, embedding @ restricted.solution.params)
    atol = _NESTED_ATOL * np.abs(restricted_terms).mean()
    if not np.allclose(embedded_terms, restricted_terms, rtol=_NESTED_RTOL, atol=atol):
        raise SurveyError(_NOT_NESTED)

    sample = full.sample
    weights = full.weighted_equation.design_weights[full.rows]
    # Scales the log-likelihood to weights that average 1, and to a dispersion of 1.
    rescaling = sample.freq[full.rows].sum() / weights.sum() / scale
    restrictions = _restrictions(full, embedding, n_restrictions)
    tested = full.combinations(restrictions)
    cov = sample.covariance(tested, pd.RangeIndex(n_restrictions))
    df = sample.joint_df(tested, cov)
    naive_cov = restrictions @ full.solution.bread @ restrictions.T / rescaling
    design_effects = generalized_design_effects(cov, naive_cov)

    gain = weights @ (_row_log_likelihoods(full, full.solution.params) - restricted_terms)
    statistic = max(float(2 * gain * rescaling), 0.0)
    pvalue = saddlepoint_pvalue(statistic, design_effects, df)
    return RaoScottTest(statistic, design_effects, n_restrictions, df, pvalue)


def score_test(
    weighted_equation: WeightedEquation, params: np.ndarray, tested: np.ndarray
) -> RaoScottTest:
    """Test that some parameters are zero, from the solution ``params`` that has them at zero.

    This is Rao and Scott's working score test, which needs no finite estimate of those
    parameters. ``tested`` marks them among ``params``.

    See "Working score test", docs/formulas.md.
    """
    sample = weighted_equation.sample
    likelihood = cast(Likelihood, weighted_equation.equation)
    derivatives = likelihood.derivatives(params, weighted_equation.weights)
    information = derivatives.information

    # The efficient score is the tested parameters' score, less its regression on the others'.
    nuisance = ~tested
    identity = np.eye(len(params))
    nuisance_information = information[np.ix_(nuisance, nuisance)]
    nuisance_inverse = generalized_inverse(nuisance_information, _ZERO_NUISANCE_INFORMATION)
    regression = information[np.ix_(tested, nuisance)] @ nuisance_inverse
    to_efficient = identity[tested] - regression @ identity[nuisance]

    eigenvalues, eigenvectors = np.linalg.eigh(to_efficient @ information @ to_efficient.T)
    keep = eigenvalues > _ZERO_EFFICIENT_INFORMATION * np.abs(information.diagonal()).max()
    if not keep.any():
        return RaoScottTest(0.0, np.ones(1), 0, sample.df, 1.0, _SCORE_TEST_TITLE)
    rescaling = (
        sample.freq[weighted_equation.rows].sum() / weighted_equation.weights.sum()
    )  # to weights that average 1
    to_whitened = (eigenvectors[:, keep] * np.sqrt(rescaling / eigenvalues[keep])).T @ to_efficient

    # With the identity in place of the inverse information, a fit's influence is its rows' scores.
    no_flat_directions = identity[:, :0]
    at_null = Solution(
        params, information, identity, identity, no_flat_directions, derivatives.loglike, True, 0
    )
    influence = Fit(weighted_equation, at_null).influence(to_whitened)
    score = sample.linear(to_whitened @ derivatives.score, influence)
    cov = sample.covariance(score, pd.RangeIndex(score.size))
    df = sample.joint_df(score, cov)

    design_effects = np.linalg.eigvalsh(cov)[::-1].clip(0)
    statistic = float(score.estimate @ score.estimate)
    pvalue = saddlepoint_pvalue(statistic, design_effects, df)
    return RaoScottTest(statistic, design_effects, score.size, df, pvalue, _SCORE_TEST_TITLE)


def weights_test(fit: Fit) -> ContrastResults:
    """Return the adjusted Wald test that the weighted and the unweighted coefficients are equal.

    See "Models", docs/formulas.md.
    """
    weighted_equation = replace(fit.weighted_equation, weighted=not fit.weighted_equation.weighted)
    refit = Fit(weighted_equation, weighted_equation.solve(fit.solution.params, _REFIT_ITERATIONS))
    if not (fit.solution.converged and refit.solution.converged):
        raise SurveyError(
            "The test needs both fits to converge. Raise maxiter=, or simplify the model."
        )
    return zero_difference_test(fit.sample, fit.params() - refit.params(), fit.params())


def zero_difference_test(
    sample: Sample, difference: Statistic, reference: Statistic
) -> ContrastResults:
    """Return the adjusted Wald test that a vector of differences is zero.

    Combinations that are zero in every sample are left out. They are told by a variance that is
    negligible beside that of ``reference``, which has an entry for each difference.

    See "Models", docs/formulas.md.
    """
    index = pd.RangeIndex(difference.size)
    scale = np.sqrt(sample.variances(reference, index))
    is_usable = np.isfinite(difference.estimate) & (scale > 0)
    cov = sample.covariance(difference, index)[np.ix_(is_usable, is_usable)]
    scale = scale[is_usable]

    eigenvalues, eigenvectors = np.linalg.eigh(cov / np.outer(scale, scale))
    varies = eigenvalues > _ZERO_RELATIVE_VARIANCE
    if not varies.any():
        return ContrastResults(F=0.0, df_num=difference.size, df_denom=sample.df)
    # The covariance's rank is at most the design's df, so a real variance could then pass for 0.
    if varies.sum() >= sample.df and len(eigenvalues) > sample.df:
        raise SurveyError(
            f"The design's {sample.df} degrees of freedom cannot test {len(eigenvalues)} "
            "parameters at once. Test a smaller model."
        )

    directions = eigenvectors[:, varies].T
    components = directions @ (difference.estimate[is_usable] / scale)
    components_cov = np.diag(eigenvalues[varies])
    to_components = np.zeros((varies.sum(), difference.size))
    to_components[:, is_usable] = directions / scale
    df = (
        sample.covariance_components(difference).mapped(to_components).joint_degrees(components_cov)
    )
    return wald_f(components, components_cov, df)
