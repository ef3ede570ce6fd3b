"""One row an area: a direct estimate, its sampling variance and the area's covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.columns.labels import Labels, match
from surveymodels.data.columns.table import Table
from surveymodels.design.base import read_table
from surveymodels.errors import SurveyError
from surveymodels.estimation.results.estimate_table import record_of
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import group_totals
from surveymodels.typing import Column, Frame, Label


@dataclass(frozen=True)
class AreaData:
    table: Table  # indexed by area
    variances: np.ndarray
    units: np.ndarray | None = None  # sampled in each area, if that is known
    is_pooled: np.ndarray | None = None  # where a variance was borrowed from the other areas


def of_frame(data: Frame, variance: Column) -> AreaData:
    table = read_table(data)
    if variance is None:
        raise SurveyError("Give variance=, the column of squared standard errors.")
    return AreaData(table, table.numbers(variance, "variance"))


def of_estimates(means: Estimates, covariates: Frame | None, outcome: Label) -> AreaData:
    """Join direct estimates to the covariates, which may list areas that have no sample."""
    record = record_of(means)
    index = record.entries.index
    if record.entries.classes or None in index.names:
        raise SurveyError(
            "Give the estimates of one number by area, as sv.mean(design, y, domain=area) does. "
            "Select a class first, as in means['yes']."
        )
    frame = (
        index.to_frame(index=False) if covariates is None else as_frame(covariates, "covariates")
    )
    frame = frame if set(index.names) <= set(frame.columns) else frame.reset_index()
    table = Table(frame, "the covariates")
    areas = table.complete_groups(list(index.names), "area", "Give every row its area.")
    table.refuse(
        np.bincount(areas.codes)[areas.codes] > 1,
        tuple(index.names),
        "repeated",
        "Give each area one row.",
    )
    frame = frame.iloc[areas.first_rows()].set_axis(areas.levels)
    place = match(
        Labels(np.arange(len(index)), index),
        areas.levels,
        "the estimates",
        "the covariates",
        "Add a row for it.",
    )

    variances = record.se**2
    units = means.n.to_numpy()
    rows = record.support.rows
    unsampled = 1 - record.sample.sampled_fraction
    left = rows.entries @ group_totals(unsampled[None], rows.cells, rows.entries.shape[1])[0]
    # One unit, one PSU, or answers that are all alike show no variance, though there is some.
    is_pooled = (left > 0) & ~((variances > 1e-20 * np.nanmax(variances)) & (record.df > 0))
    known = ~is_pooled & (left > 0)
    if is_pooled.any() and not known.any():
        raise SurveyError("No area has a sampling variance. Use (1 | area) on the units instead.")
    if is_pooled.any():
        each = variances[known] @ units[known] ** 2 / (units[known] - 1).clip(1).sum()
        variances = np.where(is_pooled, each / units, variances)

    def placed(values: np.ndarray, fill: float) -> np.ndarray:
        found = np.full(len(frame), fill, dtype=values.dtype)
        found[place] = values
        return found

    # The outcome names the estimates, even if the covariates have a column of that name.
    table = Table(frame, "the covariates").with_columns({outcome: placed(record.values, np.nan)})
    return AreaData(table, placed(variances, np.nan), placed(units, 0), placed(is_pooled, False))
