"""Thibaudeau, Slud and Gottschalck's hybrid estimator."""

from __future__ import annotations

import numpy as np

from surveymodels.design.variance.statistic import Statistic
from surveymodels.estimation.assisted import item_nonresponse
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.estimation.assisted.sample_totals import sample_total
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.records.record import Record
from surveymodels.fitting.fitted_totals import fitted_total
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.linalg.matrices import RowSource
from surveymodels.typing import Domain


def hybrid_total(model: AssistingModel, domain: Domain) -> Record:
    """Return ``sum_s w mu``, the weighted sum of the fitted means, for each domain and class.

    See "Model-assisted totals", docs/formulas.md.
    """
    model.check_domain(domain)
    fit = model.fit
    rows, x = _rows_with_covariates(model)

    def total(groups: np.ndarray, size: int) -> Statistic:
        return fitted_total(fit, model.mean, x, groups, size, rows=rows)

    record = sample_total(model, domain, "Hybrid total", total, rows)

    cells = record.support.rows.cells[rows]
    groups = np.maximum(cells, 0)
    weights = fit.sample.weights[rows] * (cells >= 0)
    sizes = np.bincount(groups, weights) * fit.sample.weights.sum() / weights.sum()

    def totals_of(function: RowFunction) -> np.ndarray:
        return function.sums(fit.stack[:1], x, groups, len(sizes), np.abs(weights)).full_sample

    zeros = model.sampling_zeros(record.values.reshape(-1, model.mean.width), sizes, totals_of)
    return record.revised(interval=IntervalRule(anticipated=zeros))


def _rows_with_covariates(model: AssistingModel) -> tuple[np.ndarray, RowSource]:
    """Return the rows that can be predicted, with or without an outcome, and their matrix."""
    fit = model.fit
    active = fit.sample.active
    if len(fit.rows) < active.sum():
        wider = item_nonresponse.predictable_rows(model.table, active, fit.rows, model.encoder)
        if wider is not None:
            return wider
    return fit.rows, model.x
