"""Reading the areas of an area-level model from ``Estimates`` and their covariates."""

from __future__ import annotations

import numpy as np
import pandas as pd

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.columns.labels import Labels, match
from surveymodels.data.columns.table import Table
from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.errors.messages import counted
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import SYNTHETIC, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.models.fay_herriot import direct as direct_estimates
from surveymodels.models.fay_herriot import smoothing
from surveymodels.models.fay_herriot.areas import (
    AreaData,
    Link,
    check_rates,
    noting_absent,
    spread,
    steadied,
)
from surveymodels.models.fay_herriot.smoothing import Smoothed
from surveymodels.persistence.later_refusals import refuse_unless_loading
from surveymodels.typing import Frame, Label


def of_estimates(
    record: Record, covariates: Frame | None, outcome: Label, link: Link, smooth: bool | None
) -> AreaData:
    """Join direct estimates to the covariates, which may list areas that have no sample."""
    listed_areas = record.entries.index
    if record.entries.classes or None in listed_areas.names:
        raise SurveyError(
            "Give the estimates of one number by area, as sv.mean(design, y, domain=area) does. "
            "Select a class first, as in means['yes']."
        )
    if direct_estimates.is_model_based(record):
        refuse_unless_loading(
            "These estimates come from a model, so their errors are not independent sampling "
            "errors. Give direct ones, from sv.mean(design, y, domain=area) or "
            "greg_total(area).per_unit()."
        )
    frame, given_rows, rows = _covariates_by_area(covariates, listed_areas)
    n_units = spread(np.rint(record.units()).astype(int), rows, len(frame), 0)

    is_synthetic = record.notes.marks.get(SYNTHETIC, False) | (record.units() == 0)
    positions = np.flatnonzero(np.isfinite(record.values) & ~is_synthetic)
    if not len(positions):
        raise SurveyError("No area has a direct estimate. Check the outcome for missing values.")
    if len(positions) < record.size:
        record = record.selected(positions, EstimateIndex(listed_areas[positions]))
        rows = rows[positions]

    # The outcome names the estimates, even if the covariates have a column of that name.
    values = spread(record.values, rows, len(frame), np.nan)
    table = Table(frame, "the covariates").with_columns({outcome: values})
    whole = direct_estimates.whole_of(record)
    if link == "logit":
        whole = whole or 1.0
        remedy = "Those of sv.mean stay within that range."
        check_rates(Table(frame, "the estimates"), outcome, values / whole, remedy)

    precision, notes = _precision_of(record, whole, smooth, rows, len(frame))
    return AreaData(
        table=table,
        variances=precision.variances * (whole or 1) ** 2,
        sizes=precision.sizes,
        n_units=n_units,
        whole=whole,
        notes=noting_absent(notes, frame.index, ~np.isnan(values), n_units),
        given_rows=given_rows,
        is_from_estimates=True,
        is_total=record.estimand.is_total,
    )


def _precision_of(
    record: Record, whole: float | None, smooth: bool | None, rows: np.ndarray, n_areas: int
) -> tuple[Smoothed, Notes]:
    """Smooth the variances that the user asks for; by default, the unstable ones."""
    none = np.zeros(record.size, dtype=bool)
    as_given = direct_estimates.as_given(record, whole)
    if smooth is not None and not smooth:
        return steadied(as_given, none, rows, n_areas, knows_df=True)

    direct = direct_estimates.examined(record, whole)
    is_smoothed = direct.fpc > 0 if smooth else smoothing.unstable(direct)
    if is_smoothed.any() and direct_estimates.grows_with_size(record):
        message = (
            f"The sampling variances of {counted(is_smoothed.sum(), 'total')} are taken as known, "
            "though they may be unstable: those of totals follow the estimates too closely to be "
            "smoothed. Model the areas' means and multiply by their sizes, or give smooth=False."
        )
        warn(message, VarianceWarning)
        precision, notes = steadied(as_given, none, rows, n_areas, knows_df=True)
        return precision, notes.remarking(message)

    precision, notes = steadied(direct, is_smoothed, rows, n_areas, knows_df=True)
    if direct_estimates.shares_rows(record):
        notes = notes.remarking(
            "The direct estimates share rows, so an unstable variance may be missed, and their "
            "errors are not independent as the model assumes. Model each area's own mean."
        )
    if direct_estimates.needs_removed_rows(record):
        notes = notes.remarking(
            "remove_data() has taken out the PSUs of these estimates, so an unstable variance may "
            "be missed or smoothed less well. Build the model from estimates with their data."
        )
    return precision, notes


def _covariates_by_area(
    covariates: Frame | None, listed_areas: pd.Index
) -> tuple[pd.DataFrame, np.ndarray, np.ndarray]:
    """Return the covariates sorted by area, where each row was, and the listed areas' rows."""
    keys = list(listed_areas.names)
    if covariates is None:
        frame = listed_areas.to_frame(index=False)
    else:
        frame = as_frame(covariates, "covariates")
    if not set(keys) <= set(frame.columns):
        frame = frame.reset_index()

    table = Table(frame, "the covariates")
    areas = table.complete_groups(keys, "area", "Give every row its area.")
    is_repeated = np.bincount(areas.codes)[areas.codes] > 1
    table.refuse(is_repeated, tuple(keys), "repeated", "Give each area one row.")
    given_rows = areas.first_rows()
    by_area = frame.iloc[given_rows].set_axis(areas.levels)

    listed = Labels(np.arange(len(listed_areas)), listed_areas)
    rows = match(listed, areas.levels, "the estimates", "the covariates", "Add a row for it.")
    return by_area, given_rows, rows
