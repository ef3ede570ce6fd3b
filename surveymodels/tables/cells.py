"""What the tables share: classes read once, logit intervals, and numbers as a paper has them."""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.design.samples.sample import Sample
from surveymodels.errors import SurveyError, SurveyWarning
from surveymodels.estimation.intervals.rule import LOGIT
from surveymodels.estimation.records.record import Record
from surveymodels.typing import Column

NO_VALUE = "n/a"
LEAST_PVALUE = 0.001  # that is printed


@contextmanager
def ignoring(*categories: type[SurveyWarning]) -> Iterator[None]:
    """Mute warnings whose matter the table reports itself."""
    with warnings.catch_warnings():
        for category in categories:
            warnings.simplefilter("ignore", category)
        yield


def read_classes(sample: Sample, column: Column, role: str) -> Labels:
    """Code a column as classes, also if it holds numbers."""
    table = sample.table
    if len(table.several(column)) > 1:
        raise SurveyError(
            f"{role} takes one column. Combine them with design.assign(), or use sv.mean(domain=)."
        )
    column = table.column(column, role)
    return (table.classes if table.kind(column) == "label" else table.labels)(column, role)


def as_column(sample: Sample, labels: Labels) -> pd.Series:
    return labels.to_series().set_axis(sample.table.frame.index)


def with_logit_intervals(shares: Record) -> Record:
    """Make the logit interval the default, also of selections and multiples."""
    return shares.revised(interval=replace(shares.interval, special=LOGIT))


def fixed(value: float, decimals: int) -> str:
    return f"{value:z,.{decimals}f}" if np.isfinite(value) else NO_VALUE


def percent(share: float, decimals: int = 1) -> str:
    """Format a share as a percentage that reads 0 or 100 only if it is so."""
    value = 100 * share
    step = 10.0**-decimals
    if 1e-9 < value < step / 2:
        return f"<{fixed(step, decimals)}"
    if 1e-9 < 100 - value < step / 2:
        return f">{fixed(100 - step, decimals)}"
    return fixed(value, decimals)


def decimals_for(size: float, digits: int) -> int:
    """Return the decimals that show some significant digits of a number."""
    return max(digits - 1 - int(np.floor(np.log10(size))), 0) if 0 < size < np.inf else 0


def pvalue_text(pvalue: float) -> str:
    return f"<{LEAST_PVALUE}" if pvalue < LEAST_PVALUE else fixed(pvalue, 3)
