"""Score tests of the partial likelihood: the log-rank test, and that of proportional hazards."""

from __future__ import annotations

from collections.abc import Mapping
from typing import cast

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
from surveymodels.linalg.matrices import dense, indicator, quadratic_diagonal

TRANSFORMS = "km", "rank", "identity", "log"
ALL_TERMS = "All terms"
_ROUNDING = 1e-9


def _score_total(
    sample: Sample, rows: np.ndarray, scores: np.ndarray, *, weighted: bool = True
) -> Statistic:
    """Return the error of a score, from its derivatives in the rows' weights."""
    placed = np.zeros((len(sample), scores.shape[1]))
    size = scores.shape[1]
    placed[rows] = scores
    part = InfluenceTerm(placed, sparse.csr_array(np.eye(size)), on_counts=not weighted)
    return sample.linear(np.zeros(size), Influence(part))


def log_rank(sample: Sample, rows: np.ndarray, sets: RiskSets, groups: Labels) -> ContrastResults:
    """Test that the groups' observed less expected events are zero: Cox's score at zero."""
    if groups.size < 2 or not sets.size:
        raise SurveyError(
            "The log-rank test needs two or more domains and an event; the rows used have "
            f"{listing(groups.levels)}, with {sets.event.sum():,} events. Check the subset."
        )
    check_size("The number of domains to compare", groups.size, MAX_CLASSES, "Merge some.")
    weights = sample.weights[rows]
    members = dense(indicator(groups.codes, groups.size))
    model = PartialLikelihood(members, sets, weights, sample.freq[rows], efron=False)
    is_apart = np.diag(model.reference(weights)) == 0
    if is_apart.any():
        raise SurveyError(
            f"The domain {listing(groups.levels[is_apart])} is never at risk beside another when "
            "an event happens, so it cannot be compared. Leave it out with design.subset()."
        )
    cells = np.full(len(sample), -1)
    cells[rows] = groups.codes
    alone = DomainRows.of(cells, groups.size, 1).degrees(sample) <= 0
    if alone.any():
        warn(
            f"The domain {listing(groups.levels[alone])} has no degrees of freedom of its own, so "
            "the test misses its variance and may reject too often. Merge it with another.",
            VarianceWarning,
        )
    scores = model.at(np.zeros(groups.size)).scores[:, 1:]  # all groups add to zero
    df = int(DomainRows.of(np.minimum(cells, 0), 1, 1).degrees(sample)[0])
    if groups.size - 1 > df:
        raise SurveyError(
            f"The design's {df} degrees of freedom cannot compare {groups.size} domains. "
            "Merge some."
        )
    total = _score_total(sample, rows, scores)
    cov = sample.covariance(total, pd.RangeIndex(total.size))
    return wald_f(weights @ scores, cov, sample.covariance_parts(total, df).joint_degrees(cov))


def _timing(model: PartialLikelihood, transform: str) -> np.ndarray:
    """Return the function of time along which the coefficients might drift."""
    check_choice("transform", transform, TRANSFORMS)
    sets = model.sets
    weights = model.weights
    times = model.sets.times
    if transform == "identity":
        return times
    if transform == "log":
        if (times == 0).any():
            raise SurveyError("Some events are at time 0, which has no logarithm. Use 'km'.")
        return np.log(times)
    pooled = RiskSets(sets.follow_up, np.zeros(model.length, dtype=np.intp))
    if transform == "rank":  # among the population's events
        failing = pooled.failing(weights)
        found = np.cumsum(failing) - failing / 2
    else:
        found = -np.expm1(np.r_[0, np.cumsum(log_survival_steps(pooled, weights))[:-1]])
    return found[np.searchsorted(pooled.times, times)]


def proportional_hazards(
    fit: Fit, terms: Mapping[str, np.ndarray], transform: str
) -> WaldTestResults:
    """Test, for each term and for all, that its product with a function of time adds nothing.

    Grambsch and Therneau's score, less its regression on the score of the fitted coefficients.
    """
    if fit.inestimable.any() or not fit.solution.converged:
        raise SurveyError("The test needs a converged fit with finite coefficients.")
    model = cast(PartialLikelihood, fit.equation)
    hazards = model.at(fit.solution.params)
    timing = _timing(model, transform)
    timing = timing - np.average(timing, weights=np.abs(model.sets.failing(model.weights)))
    shared = hazards.information(timing)
    scores = hazards.score_residuals(timing) - hazards.scores @ (fit.solution.bread @ shared)
    # A column that varies at a single event time cannot drift; its score is rounding error.
    whole = np.diag(hazards.information(timing**2))
    can_drift = whole - quadratic_diagonal(shared, fit.solution.bread) > _ROUNDING * whole
    can_drift &= np.ptp(timing) > 0
    total = model.weights @ scores
    error = _score_total(fit.sample, fit.rows, scores, weighted=fit.weighted_equation.weighted)
    cov = fit.sample.covariance(error, pd.RangeIndex(error.size))
    parts = fit.sample.covariance_parts(error)
    found = {}
    for name, places in {**terms, ALL_TERMS: np.arange(model.size)}.items():
        tested = places[can_drift[places]]
        try:
            if not tested.size:
                raise SurveyError("It varies among those at risk at only one event time.")
            tested_cov = cov[np.ix_(tested, tested)]
            df = parts.mapped(indicator(tested, model.size)).joint_degrees(tested_cov)
            test = wald_f(total[tested], tested_cov, df)
            found[name] = [test.statistic, float(test.pvalue), test.df_num, test.df_denom]
        except SurveyError as error:
            warn(f"{name!r} is not tested. {error}", VarianceWarning)
            found[name] = [np.nan, np.nan, len(places), np.nan]
    columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
    return WaldTestResults(
        None, "F", None, pd.DataFrame(list(found.values()), list(found), columns)
    )
