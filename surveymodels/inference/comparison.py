"""Comparing two fits on one design."""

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
from surveymodels.linalg.matrices import symmetric_solver

_NOT_NESTED = (
    "The restricted model is not nested in this one. Call lr_test on the larger fit, with the "
    "same outcome, family and offsets in both."
)


def relative_eigenvalues(cov: np.ndarray, naive: np.ndarray) -> np.ndarray:
    """Return the generalized design effects, largest first."""
    if not len(cov):
        return np.empty(0)
    size = np.outer(*[np.sqrt(np.diag(naive))] * 2)
    return np.maximum(linalg.eigh(cov / size, naive / size, eigvals_only=True)[::-1], 0)


def check_same_rows(one: Fit, other: Fit) -> None:
    if len(one.sample) != len(other.sample) or not np.array_equal(one.rows, other.rows):
        raise SurveyError(
            f"The fits use different rows ({len(one.rows):,} and {len(other.rows):,}). Fit both "
            "on the subset of the design where the larger model has no missing value."
        )
    if not np.array_equal(
        one.weighted_equation.design_weights, other.weighted_equation.design_weights
    ):
        raise SurveyError("The fits have different weights. Use one design and one weighted=.")


def _row_terms(fit: Fit, params: np.ndarray) -> np.ndarray:
    terms = fit.likelihood.terms(params)
    return (
        terms if fit.weighted_equation.patterns is None else terms[fit.weighted_equation.patterns]
    )


def _embedding(full: Fit, restricted: Fit) -> np.ndarray:
    """Return the matrix that writes the restricted model's parameters as the full model's."""
    large = full.likelihood
    small = restricted.likelihood
    if isinstance(large, IndexLikelihood) and isinstance(small, IndexLikelihood):
        if len(large.indices.spans) != len(small.indices.spans):
            raise SurveyError(_NOT_NESTED)
        x, small_x = (
            kernel.x
            if fit.weighted_equation.patterns is None
            else kernel.x[fit.weighted_equation.patterns]
            for kernel, fit in ((large, full), (small, restricted))
        )
        inverse = symmetric_solver(large.indices.cross(x, large.indices, x))
        return inverse @ large.indices.cross(x, small.indices, small_x)
    matches = np.equal.outer(
        np.array(full.weighted_equation.names), np.array(restricted.weighted_equation.names)
    )
    return large.working(matches @ small.public(np.eye(small.size)).T)


def likelihood_ratio(full: Fit, restricted: Fit, scale: float) -> RaoScottTest:
    check_same_rows(full, restricted)
    if full.inestimable.any() or not (full.solution.converged and restricted.solution.converged):
        raise SurveyError("The test needs two converged fits, the larger with finite parameters.")
    count = full.likelihood.size - restricted.likelihood.size
    if count < 1:
        raise SurveyError(_NOT_NESTED)
    embedding = _embedding(full, restricted)
    small = restricted.solution.params
    terms = _row_terms(restricted, small)
    embedded = _row_terms(full, embedding @ small)
    if not np.allclose(embedded, terms, rtol=1e-5, atol=1e-6 * np.abs(terms).mean()):
        raise SurveyError(_NOT_NESTED)

    size = np.sqrt(full.solution.information.diagonal())
    constraints = np.linalg.qr(embedding * size[:, None], mode="complete")[0][:, -count:].T * size
    sample = full.sample
    weights = full.weighted_equation.design_weights[full.rows]
    per_unit = sample.freq[full.rows].sum() / weights.sum() / scale
    tested = full.combinations(constraints)
    cov = sample.covariance(tested, pd.RangeIndex(count))
    df = sample.joint_df(tested, cov)
    effects = relative_eigenvalues(
        cov, constraints @ full.solution.bread @ constraints.T / per_unit
    )
    gain = weights @ (_row_terms(full, full.solution.params) - terms)
    statistic = max(float(2 * gain * per_unit), 0.0)
    pvalue = saddlepoint_pvalue(statistic, effects, df)
    return RaoScottTest(statistic, effects, count, df, pvalue)


def score_test(
    weighted_equation: WeightedEquation, params: np.ndarray, tested: np.ndarray
) -> RaoScottTest:
    """Test that some parameters are zero, from the solution ``params`` that has them at zero.

    Rao and Scott's working score test: it needs no finite estimate of those parameters.
    """
    sample = weighted_equation.sample
    likelihood = cast(Likelihood, weighted_equation.equation)
    found = likelihood.derivatives(params, weighted_equation.weights)
    information = found.information
    unit = np.eye(len(params))
    explained = information[np.ix_(tested, ~tested)] @ symmetric_solver(
        information[np.ix_(~tested, ~tested)], 1e-9
    )
    efficient = unit[tested] - explained @ unit[~tested]
    values, vectors = np.linalg.eigh(efficient @ information @ efficient.T)
    keep = values > 1e-8 * np.abs(information.diagonal()).max()
    title = "Rao-Scott working score test"
    if not keep.any():
        return RaoScottTest(0.0, np.ones(1), 0, sample.df, 1.0, title)
    per_unit = sample.freq[weighted_equation.rows].sum() / weighted_equation.weights.sum()
    whitened = (vectors[:, keep] * np.sqrt(per_unit / values[keep])).T @ efficient
    at_null = Solution(params, information, unit, unit, unit[:, :0], found.value, True, 0)
    score = sample.linear(
        whitened @ found.score, Fit(weighted_equation, at_null).influence(whitened)
    )
    cov = sample.covariance(score, pd.RangeIndex(score.size))
    df = sample.joint_df(score, cov)
    effects = np.linalg.eigvalsh(cov)[::-1].clip(0)
    statistic = float(score.estimate @ score.estimate)
    pvalue = saddlepoint_pvalue(statistic, effects, df)
    return RaoScottTest(statistic, effects, score.size, df, pvalue, title)


def weighted_against_unweighted(fit: Fit) -> ContrastResults:
    """Test the difference of the two fits against its own design-based covariance."""
    weighted_equation = replace(fit.weighted_equation, weighted=not fit.weighted_equation.weighted)
    other = Fit(weighted_equation, weighted_equation.solve(fit.solution.params, 200))
    if not (fit.solution.converged and other.solution.converged):
        raise SurveyError("The test needs both fits to converge. Simplify the model.")
    return vanishing_test(fit.sample, fit.params() - other.params(), fit.params())


def vanishing_test(sample: Sample, difference: Statistic, yardstick: Statistic) -> ContrastResults:
    """Test that a difference is zero, apart from combinations that are zero in every sample.

    Those are told by having no variance beside the yardstick's.
    """
    index = pd.RangeIndex(difference.size)
    size = np.sqrt(sample.variances(yardstick, index))
    usable = np.isfinite(difference.estimate) & (size > 0)
    cov = sample.covariance(difference, index)[np.ix_(usable, usable)]
    size = size[usable]
    values, vectors = np.linalg.eigh(cov / np.outer(size, size))
    keep = values > 1e-10
    if not keep.any():
        return ContrastResults(F=0.0, df_num=difference.size, df_denom=sample.df)
    if keep.sum() >= sample.df and len(values) > sample.df:
        raise SurveyError(
            f"The design's {sample.df} degrees of freedom cannot test {len(values)} "
            "parameters at once. Test a smaller model."
        )
    rotated = vectors[:, keep].T @ (difference.estimate[usable] / size)
    rotation = np.zeros((keep.sum(), difference.size))
    rotation[:, usable] = vectors[:, keep].T / size
    df = sample.covariance_parts(difference).mapped(rotation).joint_degrees(np.diag(values[keep]))
    return wald_f(rotated, np.diag(values[keep]), df)
