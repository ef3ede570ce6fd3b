"""Score tests of the partial likelihood: the log-rank test, and that of proportional hazards."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Literal, cast, get_args

import numpy as np
import pandas as pd
from scipy import sparse
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from surveymodels.data.columns.labels import Labels
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.errors.limits import MAX_CLASSES, check_size
from surveymodels.errors.messages import check_choice, listing
from surveymodels.estimation.intervals.wald_test import wald_f
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.survival.cumulative_hazard import log_survival_steps
from surveymodels.fitting.survival.partial_likelihood import PartialLikelihood
from surveymodels.fitting.survival.risk_sets import RiskSets
from surveymodels.linalg.matrices import dense, indicator
from surveymodels.linalg.products import quadratic_diagonal

TimeTransform = Literal["km", "rank", "identity", "log"]

ALL_TERMS = "All terms"
_ROUNDING = 1e-9  # the share of a drift's information below which the fit has absorbed all of it


def _linearized_score(
    sample: Sample, rows: np.ndarray, score_residuals: np.ndarray, *, weighted: bool = True
) -> Statistic:
    """Return a statistic with the value 0 and the sampling error of a score.

    ``score_residuals`` is ``rows`` by scores: the derivatives of the score in the rows' weights.
    """
    n_scores = score_residuals.shape[1]
    influence = np.zeros((len(sample), n_scores))
    influence[rows] = score_residuals
    term = InfluenceTerm(influence, sparse.csr_array(np.eye(n_scores)), on_counts=not weighted)
    return sample.linear(np.zeros(n_scores), Influence(term))


def log_rank(sample: Sample, rows: np.ndarray, sets: RiskSets, groups: Labels) -> ContrastResults:
    """Test that the groups' observed less expected events are zero: Cox's score at zero.

    ``sets`` and ``groups`` have an entry for each of ``rows``.

    See "The log-rank test", docs/models/survival.md.
    """
    if groups.size < 2 or not sets.size:
        raise SurveyError(
            "The log-rank test needs two or more domains and an event; the rows used have "
            f"{listing(groups.levels)}, with {sets.event.sum():,} events. Check the subset."
        )
    check_size("The number of domains to compare", groups.size, MAX_CLASSES, "Merge some.")

    weights = sample.weights[rows]
    in_group = dense(indicator(groups.codes, groups.size))
    model = PartialLikelihood(in_group, sets, weights, sample.freq[rows], efron=False)
    has_no_information = np.diag(model.reference(weights)) == 0
    if has_no_information.any():
        raise SurveyError(
            f"The domain {listing(groups.levels[has_no_information])} is never at risk beside "
            "another when an event happens, so it cannot be compared. Leave it out with "
            "design.subset()."
        )
    design_df = _checked_design_df(sample, rows, groups)

    # The groups' scores add to zero, so the first is left out.
    score_residuals = model.hazards_at(np.zeros(groups.size)).scores[:, 1:]
    score_error = _linearized_score(sample, rows, score_residuals)
    cov = sample.covariance(score_error, pd.RangeIndex(score_error.size))
    df = sample.covariance_components(score_error, design_df).joint_degrees(cov)
    return wald_f(weights @ score_residuals, cov, df)


def _checked_design_df(sample: Sample, rows: np.ndarray, groups: Labels) -> int:
    """Return the degrees of freedom of the rows, if enough; warn of a group that has none."""
    row_groups = np.full(len(sample), -1)
    row_groups[rows] = groups.codes
    has_no_df = DomainRows.of(row_groups, groups.size, 1).degrees(sample) <= 0
    if has_no_df.any():
        warn(
            f"The domain {listing(groups.levels[has_no_df])} has no degrees of freedom of its "
            "own, so the test misses its variance and may reject too often. Merge it with another.",
            VarianceWarning,
        )
    df = int(DomainRows.of(np.minimum(row_groups, 0), 1, 1).degrees(sample)[0])
    if groups.size - 1 > df:
        raise SurveyError(
            f"The design's {df} degrees of freedom cannot compare {groups.size} domains. "
            "Merge some."
        )
    return df


def _transformed_times(model: PartialLikelihood, transform: TimeTransform) -> np.ndarray:
    """Return, for each event time, the function of time along which a coefficient might drift."""
    check_choice("transform", transform, get_args(TimeTransform))
    times = model.risk_sets.times
    if transform == "identity":
        return times
    if transform == "log":
        if (times == 0).any():
            raise SurveyError("Some events are at time 0, which has no logarithm. Use 'km'.")
        return np.log(times)

    unstratified = RiskSets(model.risk_sets.follow_up, np.zeros(model.n_rows, dtype=np.intp))
    if transform == "rank":  # the mid-rank among the population's events
        events = unstratified.failing(model.weights)
        transformed = np.cumsum(events) - events / 2
    else:  # Kaplan and Meier's share that has had the event before each time
        log_survival = np.cumsum(log_survival_steps(unstratified, model.weights))
        transformed = -np.expm1(np.r_[0, log_survival[:-1]])
    return transformed[np.searchsorted(unstratified.times, times)]


def _drift_scores(fit: Fit, transform: TimeTransform) -> tuple[np.ndarray, np.ndarray]:
    """Return the score residuals of each column's product with time, and which can be tested.

    They are rows by columns, less their regression on those of the fitted coefficients.
    """
    model = cast(PartialLikelihood, fit.equation)
    inverse_information = fit.solution.bread
    hazards = model.hazards_at(fit.solution.params)
    times = _transformed_times(model, transform)
    times = times - np.average(times, weights=np.abs(model.risk_sets.failing(model.weights)))

    cross_information = hazards.information(times)
    regression = inverse_information @ cross_information
    score_residuals = hazards.score_residuals(times) - hazards.scores @ regression

    # A column that varies at a single event time cannot drift; its score is rounding error.
    drift_information = np.diag(hazards.information(times**2))
    absorbed = quadratic_diagonal(cross_information, inverse_information)
    can_drift = drift_information - absorbed > _ROUNDING * drift_information
    can_drift &= np.ptp(times) > 0
    return score_residuals, can_drift


def proportional_hazards_test(
    fit: Fit, terms: Mapping[str, np.ndarray], transform: TimeTransform
) -> WaldTestResults:
    """Test, for each term and for all, that its product with a function of time adds nothing.

    This is Grambsch and Therneau's score test. ``terms`` holds the positions of each term's
    columns.

    See "Checking proportional hazards", docs/models/survival.md.
    """
    if fit.inestimable.any() or not fit.solution.converged:
        raise SurveyError("The test needs a converged fit with finite coefficients.")
    model = cast(PartialLikelihood, fit.equation)
    sample = fit.sample
    score_residuals, can_drift = _drift_scores(fit, transform)
    score = model.weights @ score_residuals
    score_error = _linearized_score(
        sample, fit.rows, score_residuals, weighted=fit.weighted_equation.weighted
    )
    cov = sample.covariance(score_error, pd.RangeIndex(score_error.size))
    cov_by_source = sample.covariance_components(score_error)

    def test_columns(columns: np.ndarray) -> ContrastResults:
        tested = columns[can_drift[columns]]
        if not tested.size:
            raise SurveyError("It varies among those at risk at only one event time.")
        tested_cov = cov[np.ix_(tested, tested)]
        df = cov_by_source.mapped(indicator(tested, model.n_params)).joint_degrees(tested_cov)
        return wald_f(score[tested], tested_cov, df)

    lines = {}
    for name, columns in {**terms, ALL_TERMS: np.arange(model.n_params)}.items():
        try:
            test = test_columns(columns)
            lines[name] = [test.statistic, float(test.pvalue), test.df_num, test.df_denom]
        except SurveyError as error:
            warn(f"{name!r} is not tested. {error}", VarianceWarning)
            lines[name] = [np.nan, np.nan, len(columns), np.nan]
    headings = ["statistic", "pvalue", "df_constraint", "df_denom"]
    table = pd.DataFrame(list(lines.values()), list(lines), headings)
    return WaldTestResults(None, "F", None, table)
