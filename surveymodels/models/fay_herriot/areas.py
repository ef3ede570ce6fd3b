"""One row an area: a direct estimate, its sampling variance and the area's covariates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.columns.labels import Labels, match
from surveymodels.data.columns.table import Table
from surveymodels.design.base import read_table
from surveymodels.errors import SurveyError
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.estimate_table import record_of
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import group_totals
from surveymodels.typing import Column, Frame, Label

_ROUNDING = 1e-20  # a variance under this share of the largest is zero but for rounding


@dataclass(frozen=True)
class AreaData:
    """The input of an area-level model. Each array has an entry for each row of the table."""

    table: Table  # indexed by area; the direct estimate is missing where there is no sample
    variances: np.ndarray  # the sampling variances of the direct estimates
    # These two are known only if the estimates came as ``Estimates``.
    n_units: np.ndarray | None = None  # sampled in each area
    has_borrowed_variance: np.ndarray | None = None  # from the other areas, as it showed none


def of_frame(data: Frame, variance: Column) -> AreaData:
    """Read a frame that has the estimates, their variances and the covariates."""
    table = read_table(data)
    if variance is None:
        raise SurveyError("Give variance=, the column of squared standard errors.")
    return AreaData(table=table, variances=table.numbers(variance, "variance"))


def of_estimates(means: Estimates, covariates: Frame | None, outcome: Label) -> AreaData:
    """Join direct estimates to the covariates, which may list areas that have no sample."""
    record = record_of(means)
    sampled_areas = record.entries.index
    if record.entries.classes or None in sampled_areas.names:
        raise SurveyError(
            "Give the estimates of one number by area, as sv.mean(design, y, domain=area) does. "
            "Select a class first, as in means['yes']."
        )
    frame, rows = _covariates_by_area(covariates, sampled_areas)
    n_units = means.n.to_numpy()
    variances, has_borrowed_variance = _sampling_variances(record, n_units)

    def in_all_areas(values: np.ndarray, if_unsampled: float) -> np.ndarray:
        by_area = np.full(len(frame), if_unsampled, dtype=values.dtype)
        by_area[rows] = values
        return by_area

    # The outcome names the estimates, even if the covariates have a column of that name.
    estimates = {outcome: in_all_areas(record.values, np.nan)}
    return AreaData(
        table=Table(frame, "the covariates").with_columns(estimates),
        variances=in_all_areas(variances, np.nan),
        n_units=in_all_areas(n_units, 0),
        has_borrowed_variance=in_all_areas(has_borrowed_variance, False),
    )


def _covariates_by_area(
    covariates: Frame | None, sampled_areas: pd.Index
) -> tuple[pd.DataFrame, np.ndarray]:
    """Return the covariates indexed by area, and the row of each sampled area among them."""
    keys = list(sampled_areas.names)
    if covariates is None:
        frame = sampled_areas.to_frame(index=False)
    else:
        frame = as_frame(covariates, "covariates")
    if not set(keys) <= set(frame.columns):
        frame = frame.reset_index()

    table = Table(frame, "the covariates")
    areas = table.complete_groups(keys, "area", "Give every row its area.")
    is_repeated = np.bincount(areas.codes)[areas.codes] > 1
    table.refuse(is_repeated, tuple(keys), "repeated", "Give each area one row.")
    by_area = frame.iloc[areas.first_rows()].set_axis(areas.levels)

    sampled = Labels(np.arange(len(sampled_areas)), sampled_areas)
    rows = match(sampled, areas.levels, "the estimates", "the covariates", "Add a row for it.")
    return by_area, rows


def _sampling_variances(record: Record, n_units: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each sampled area's variance, and a mark where it is borrowed from the others.

    One unit, one PSU, or answers that are all alike show no variance, though there is some unless
    the area is a census. Such an area gets the others' variance of one unit, over its own units.

    See "Borrowed sampling variances", docs/formulas.md.
    """
    variances = record.se**2
    has_sampling_error = _has_sampling_error(record)
    shows_variance = (variances > _ROUNDING * np.nanmax(variances)) & (record.df > 0)
    borrows = has_sampling_error & ~shows_variance
    if not borrows.any():
        return variances, borrows

    lends = has_sampling_error & shows_variance
    if not lends.any():
        raise SurveyError("No area has a sampling variance. Use (1 | area) on the units instead.")
    sum_of_squares = variances[lends] @ n_units[lends] ** 2
    unit_variance = sum_of_squares / np.maximum(n_units[lends] - 1, 1).sum()
    return np.where(borrows, unit_variance / n_units, variances), borrows


def _has_sampling_error(record: Record) -> np.ndarray:
    """Mark the areas that have a row which was not sampled with certainty."""
    rows = record.support.rows
    unsampled_fraction = 1 - record.sample.sampled_fraction
    by_cell = group_totals(unsampled_fraction[None], rows.cells, rows.entries.shape[1])[0]
    return rows.entries @ by_cell > 0
