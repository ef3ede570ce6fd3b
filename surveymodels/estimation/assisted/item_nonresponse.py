"""Letting complete rows carry the weight of those with a missing value."""

from __future__ import annotations

import numpy as np

from surveymodels.data.columns.labels import locate, recode
from surveymodels.data.columns.table import Table
from surveymodels.data.formula.predictors import Predictors
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import SurveyError
from surveymodels.estimation.records.notes import Note
from surveymodels.linalg.matrices import RowSource, indicator

NOTE = Note("assumes values are missing at random")
REMARK = (
    "The totals assume that values are missing at random overall: complete rows carry the weight "
    "of the others. If response differs between groups, call sv.adjust_nonresponse first."
)


def carried(total: Statistic, sample: Sample, rows: np.ndarray) -> Statistic:
    """Scale a total over some rows to all those with weight. One factor keeps domains additive.

    See "Model-assisted totals", docs/formulas.md.
    """
    if len(rows) == sample.active.sum():
        return total
    groups = np.full(len(sample), -1)
    groups[rows] = 0
    complete_weight = sample.total(indicator(groups, 1))
    return total.times(total_weight(sample).times(complete_weight.reciprocal()))


def total_weight(sample: Sample) -> Statistic:
    """Return the sum of all the weights."""
    return sample.total(indicator(np.where(sample.active, 0, -1), 1))


def predictable_rows(
    table: Table, among: np.ndarray, fitted: np.ndarray, predictors: Predictors
) -> tuple[np.ndarray, RowSource] | None:
    """Return all the rows that can be predicted, and their matrix, if more than were ``fitted``."""
    keep = among.copy()
    for name in predictors.needed_columns:
        keep &= ~table.missing(name)
    for factor in predictors.factors.values():
        if factor.levels is not None and factor.name in factor.columns:
            labels = table.labels(factor.name)
            keep &= recode(labels.codes, locate(labels.levels, factor.levels)) >= 0
    rows = np.flatnonzero(keep)
    if len(rows) <= len(fitted):
        return None
    try:
        return rows, predictors.encode(table.select(predictors.columns, rows))
    except SurveyError:  # a term that has no value for them; they are carried like the others
        return None
