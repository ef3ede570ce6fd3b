"""What the tables share: classes read once, and logit intervals."""

from __future__ import annotations

from dataclasses import replace

import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.design.samples.sample import Sample
from surveymodels.errors import SurveyError
from surveymodels.estimation.intervals.rule import LOGIT
from surveymodels.estimation.records.record import Record
from surveymodels.typing import Column


def read_classes(sample: Sample, column: Column, role: str) -> Labels:
    """Code a column as classes, also if it holds numbers."""
    table = sample.table
    if len(table.column_list(column)) > 1:
        raise SurveyError(
            f"{role} takes one column. Combine them with design.assign(), or use sv.mean(domain=)."
        )
    column = table.column(column, role)
    if table.kind(column) == "label":
        return table.classes(column, role)
    return table.labels(column, role)


def as_column(sample: Sample, labels: Labels) -> pd.Series:
    """Return coded classes as a categorical column, which an estimator takes as an argument."""
    return labels.to_series().set_axis(sample.table.frame.index)


def with_logit_intervals(shares: Record) -> Record:
    """Make the logit interval the default, also of selections and multiples."""
    return shares.revised(interval=replace(shares.interval, estimator_interval=LOGIT))
