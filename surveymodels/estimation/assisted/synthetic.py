"""The synthetic estimator, which rests on the model alone."""

from __future__ import annotations

from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.estimation.assisted.population_totals import (
    FOR_THE_MEAN,
    PredictedPopulation,
    noting_disagreement,
)
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.population.population import Population, contents_of
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.record import Record
from surveymodels.typing import Domain

_REMARK = (
    "The interval of a synthetic total is for the model's mean, not for the domain's true total. "
    "Use {estimators} for that."
)


def synthetic_total(model: AssistingModel, domain: Domain, population: Population) -> Record:
    """Return ``sum_U mu``, the population's sum of the fitted means, for each domain and class.

    See "Model-assisted totals", docs/formulas.md.
    """
    predicted = PredictedPopulation(model, population, domain, moments=False)
    sums = predicted.sums
    statistic = model.fit.statistic(sums.by_set, sums.slopes)
    zeros = model.sampling_zeros(sums.full_sample, predicted.sizes, predicted.totals_of)

    rows = DomainRows.whole(model.fit.is_used, statistic.size)
    record = predicted.record(statistic, model.estimator("Synthetic total"), rows)
    # Rows may be those of another population, or be set to chosen values on purpose.
    if contents_of(population).known_totals is not None:
        mismatch = predicted.variable_mismatch_message(holds_sample=False)
        record = noting_disagreement(record, mismatch)
    can_predict = not contents_of(population).is_estimated
    estimators = "greg_total or prediction_total" if can_predict else "greg_total"
    record = record.revised(interval=IntervalRule(anticipated=zeros))
    return record.noting(FOR_THE_MEAN, _REMARK.format(estimators=estimators))
