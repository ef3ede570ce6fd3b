"""The generalized regression estimator; with class probabilities, Lehtonen and Veijanen's."""

from __future__ import annotations

import numpy as np

from surveymodels.design.variance.statistic import Statistic
from surveymodels.estimation.assisted import item_nonresponse
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.estimation.assisted.population_totals import PredictedPopulation
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.population.population import Population
from surveymodels.estimation.records.record import Record
from surveymodels.fitting.fitted_totals import fitted_total
from surveymodels.typing import Domain


def greg_total(
    model: AssistingModel, domain: Domain, population: Population, *, known_params: bool
) -> Record:
    """Return ``sum_U mu + sum_s w (z - mu)``, with an entry for each domain and class.

    ``mu`` is the fitted mean, ``z`` the outcome, and ``U`` and ``s`` the domain's population and
    sample. With ``known_params`` the variance is that of the residuals alone, as in Lehtonen and
    Veijanen's eq. 7. See "Model-assisted totals", docs/formulas.md.
    """
    model.check_domain(domain)
    fit = model.fit
    predicted = PredictedPopulation(model, population, domain, moments=True)
    groups = predicted.sample_groups()
    size = len(predicted.sizes)

    sums = predicted.sums.by_set
    slopes = predicted.sums.slopes
    if known_params:
        synthetic = Statistic.constant(sums[0], len(sums))
    else:
        synthetic = Statistic(sums, lambda: fit.influence(slopes))

    observed = model.outcome_total(groups, size)
    less_fitted = fitted_total(
        fit, model.mean, model.x, groups, size, factors=-1.0, known_params=known_params
    )
    residuals = item_nonresponse.carried(observed + less_fitted, fit.sample, fit.rows[groups >= 0])

    estimator = model.estimator("GREG total", known_params=known_params)
    record = predicted.checked_record(synthetic + residuals, estimator, groups, weights=True)
    return _with_small_domain_intervals(model, predicted, record)


def _with_small_domain_intervals(
    model: AssistingModel, predicted: PredictedPopulation, record: Record
) -> Record:
    """Add the variance that the model anticipates.

    See "Small-domain intervals", docs/formulas.md.
    """
    expected = predicted.sums.shares
    if expected is None:  # known totals that lack the population's size
        return record
    is_possible: np.ndarray = np.ones(expected.shape, dtype=bool)
    if model.possible_classes is not None and (expected == 0).any():
        is_possible = predicted.totals_of(model.possible_classes) > 0
    anticipated = model.residuals.anticipate(
        record.support.rows, predicted.sizes, predicted.sums, record.se, is_possible
    )
    bounds = None if predicted.is_estimated else predicted.count_bounds(0, predicted.sizes)
    return record.revised(interval=IntervalRule(bounds=bounds, anticipated=anticipated))
