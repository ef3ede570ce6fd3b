"""One row an area: a direct estimate, its precision and the area's covariates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.columns.labels import Labels, match
from surveymodels.data.columns.table import Table
from surveymodels.errors import DataWarning, MissingDataWarning, SurveyError, VarianceWarning, warn
from surveymodels.errors.messages import counted, listing
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import SYNTHETIC, Note, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.models.fay_herriot import direct as direct_estimates
from surveymodels.models.fay_herriot import smoothing
from surveymodels.models.fay_herriot.smoothing import Direct, Smoothed
from surveymodels.persistence.later_refusals import refuse_unless_loading
from surveymodels.typing import Column, Frame, Label

Link = Literal["identity", "logit"]

_EXACT = Note("no sampling variance: taken as exact")
_BORROWED = Note("sampling variance pooled")
_SMOOTHED = Note("sampling variance smoothed")
_ASSUMED_SIZE = Note("sample size assumed")
_LEFT_OUT = Note("sampled, but with no direct estimate: synthetic")
_ROUNDING = 1e-12  # of a rate beyond 0 or 1, and of a variance as a share of the median


@dataclass(frozen=True)
class AreaData:
    """The input of an area-level model. Each array has an entry for each row of the table."""

    table: Table  # indexed by area; the direct estimate is missing where there is no sample
    variances: np.ndarray  # the sampling variances of the direct estimates; 0 if they are exact
    sizes: np.ndarray  # the effective sample sizes, which only a logit model reads
    n_units: np.ndarray  # sampled in each area; if that is not known, 1 for an estimate
    whole: float | None  # 1 for proportions and 100 for percentages, if they are known to be
    notes: Notes
    given_rows: np.ndarray  # each area's position in the user's frame
    is_from_estimates: bool = False
    is_total: bool = False

    @property
    def is_smoothed(self) -> bool:
        return _SMOOTHED in self.notes.marks


def of_frame(
    table: Table, outcome: Label, variance: Column, n: Column, link: Link, smooth: bool | None
) -> AreaData:
    """Read a frame that has the estimates, their variances or sample sizes, and the covariates."""
    if variance is None and (n is None or link != "logit"):
        raise SurveyError("Give variance=, the column of squared standard errors.")
    if smooth and (n is None or variance is None):
        raise SurveyError("To smooth a frame's variances, give variance= and n=, the sample sizes.")
    values = table.numbers(outcome)
    has_estimate = ~np.isnan(values)
    table.finite(outcome, "y", "Correct it, or set it missing.", has_estimate)
    if link == "logit":
        _check_rates(table, outcome, values, "Divide percentages by 100.")

    variances = np.full(len(table), np.nan)
    units = np.full(len(table), np.nan)
    if variance is not None:
        variances = table.numbers(variance, "variance")
        remedy = "Give the square of the standard error, or set the estimate missing."
        is_needed = has_estimate & (n is None)
        is_missing = (is_needed & np.isnan(variances)) | (has_estimate & np.isinf(variances))
        table.refuse(is_missing, "variance", "missing", remedy)
        table.refuse(has_estimate & (variances < 0), "variance", "negative", remedy, variances)
    if n is not None:
        units = table.numbers(n, "n")
        is_bad = has_estimate & ~(np.isfinite(units) & (units > 0))
        remedy = "Give the sample size, or set the estimate missing."
        table.refuse(is_bad, "n", "missing or not positive", remedy, units)

    if variance is None:
        shrunk = (units * values + 0.5) / (units + 1)  # so that a rate of 0 is not exact
        precision = Smoothed(shrunk * (1 - shrunk) / units, units)
        notes = Notes()
    elif n is None:
        precision, notes = _as_stated(table.frame.index, values, variances, link)
    else:
        precision, notes = _with_sample_sizes(values, variances, units, link, smooth)

    is_unused = ~has_estimate & (variances > 0) & (n is None)
    if is_unused.any():  # no warning, since a formula may have given all areas a variance
        unused = listing(table.frame.index[is_unused])
        notes = notes.remarking(
            f"There is a sampling variance but no estimate for {unused}. Such an area counts as "
            "having no sample."
        )
    n_units = has_estimate if n is None else np.where(units > 0, np.ceil(units), 0)
    return AreaData(
        table=table,
        variances=precision.variances,
        sizes=precision.sizes,
        n_units=n_units.astype(int),
        whole=1.0 if link == "logit" else None,
        notes=_noting_absent(notes, table.frame.index, has_estimate, n_units),
        given_rows=np.arange(len(table)),
    )


def _check_rates(table: Table, outcome: Label, rates: np.ndarray, remedy: str) -> None:
    is_outside = (rates < -_ROUNDING) | (rates > 1 + _ROUNDING)
    remedy = f"link='logit' is for rates. {remedy} For other estimates, leave link out."
    table.refuse(is_outside, outcome, "outside 0 to 1", remedy, rates)


def _as_stated(
    index: pd.Index, values: np.ndarray, variances: np.ndarray, link: Link
) -> tuple[Smoothed, Notes]:
    """Take a frame's variances as known. A rate of 0 or 1 says nothing of its sample size."""
    has_estimate = ~np.isnan(values)
    positive = variances[has_estimate & (variances > 0)]
    is_zero = variances <= _ROUNDING * np.median(positive) if positive.size else variances == 0
    is_extreme = (link == "logit") & (np.abs(values - 0.5) > 0.5 - _ROUNDING)
    is_exact = has_estimate & is_zero & ~is_extreme
    if is_exact.any():
        warn(
            f"The sampling variance is 0 at {listing(index[is_exact])}, so those estimates count "
            "as exact. If that comes of one unit or of answers that are all alike, give the "
            "sample sizes as n=, and the variances are pooled.",
            DataWarning,
        )

    sizes = smoothing.effective_sizes(values, variances)
    shows_size = has_estimate & ~is_zero & ~is_extreme
    variances = np.where(is_zero, 0, variances)
    if link == "logit" and shows_size.any():
        typical_size = np.median(sizes[shows_size])
        sizes = np.where(shows_size, sizes, typical_size)
        variances = np.where(is_extreme, np.median(variances[shows_size]), variances)
        if is_extreme.any():
            warn(
                f"The rate is 0 or 1 at {listing(index[is_extreme])}, where a variance does not "
                f"show the sample size. The other areas' median, {typical_size:,.1f}, is assumed. "
                "Give the sample sizes as n=.",
                DataWarning,
            )
    elif link == "logit":
        raise SurveyError("No rate shows its sample size by a variance. Give n= alone instead.")
    return Smoothed(variances, sizes), Notes().marking(_EXACT, is_exact).marking(
        _ASSUMED_SIZE, is_extreme
    )


def _with_sample_sizes(
    values: np.ndarray, variances: np.ndarray, units: np.ndarray, link: Link, smooth: bool | None
) -> tuple[Smoothed, Notes]:
    """Smooth all of a frame's variances, since it does not say which rest on few clusters."""
    rows = np.flatnonzero(~np.isnan(values))
    direct = Direct(
        is_rate=link == "logit",
        values=values[rows],
        variances=variances[rows],
        units=units[rows],
        psus=units[rows],
        df=np.maximum(units[rows] - 1, 0),
        fpc=np.ones(len(rows)),
        bias=np.ones(len(rows)),
    )
    is_smoothed = np.full(len(rows), smooth is None or smooth)
    return _steadied(direct, is_smoothed, rows, len(values), knows_df=False)


def _steadied(
    direct: Direct, is_smoothed: np.ndarray, rows: np.ndarray, n_areas: int, *, knows_df: bool
) -> tuple[Smoothed, Notes]:
    """Return the precision of all areas and its notes, given the direct estimates of some rows."""
    notes = Notes()
    if is_smoothed.any():
        precision = smoothing.smoothed(direct, is_smoothed, knows_df=knows_df)
        notes = notes.remarking(
            f"The sampling variances of {counted(is_smoothed.sum(), 'area')} are smoothed by a "
            "model of their sample sizes. Give smooth=False to take them as known."
        )
    else:
        precision = smoothing.borrowed(direct)

    is_exact = (direct.fpc == 0) & ~direct.shows_variance
    marks = {
        _EXACT: is_exact,
        _BORROWED: direct.lacks_variance,
        _SMOOTHED: is_smoothed & ~direct.lacks_variance,
    }
    for note, is_marked in marks.items():
        notes = notes.marking(note, _spread(is_marked, rows, n_areas, False))
    if is_exact.any():
        notes = notes.remarking(
            f"In {counted(is_exact.sum(), 'area')} every sampled unit was certain to be drawn, so "
            "the direct estimate counts as exact."
        )
    variances = np.where(is_exact, 0, precision.variances)
    sizes = np.where(is_exact, direct.units, precision.sizes)
    in_all_areas = (_spread(values, rows, n_areas, np.nan) for values in (variances, sizes))
    return Smoothed(*in_all_areas), notes


def _spread(values: np.ndarray, rows: np.ndarray, n_areas: int, elsewhere: float) -> np.ndarray:
    by_area = np.full(n_areas, elsewhere, dtype=values.dtype)
    by_area[rows] = values
    return by_area


def _noting_absent(
    notes: Notes, index: pd.Index, has_estimate: np.ndarray, n_units: np.ndarray
) -> Notes:
    """Mark the areas with no estimate, and warn of those among them that have a sample."""
    is_left_out = ~has_estimate & (n_units > 0)
    notes = Notes({SYNTHETIC: ~has_estimate & ~is_left_out}) | notes
    if not is_left_out.any():
        return notes
    message = (
        f"There is a sample but no direct estimate for {listing(index[is_left_out])}. Such an area "
        "is left out of the fit, and gets the regression's estimate."
    )
    warn(message, MissingDataWarning)
    return notes.marking(_LEFT_OUT, is_left_out).remarking(message)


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
    n_units = _spread(np.rint(record.units()).astype(int), rows, len(frame), 0)

    is_synthetic = record.notes.marks.get(SYNTHETIC, False) | (record.units() == 0)
    positions = np.flatnonzero(np.isfinite(record.values) & ~is_synthetic)
    if not len(positions):
        raise SurveyError("No area has a direct estimate. Check the outcome for missing values.")
    if len(positions) < record.size:
        record = record.selected(positions, EstimateIndex(listed_areas[positions]))
        rows = rows[positions]

    # The outcome names the estimates, even if the covariates have a column of that name.
    values = _spread(record.values, rows, len(frame), np.nan)
    table = Table(frame, "the covariates").with_columns({outcome: values})
    whole = direct_estimates.whole_of(record)
    if link == "logit":
        whole = whole or 1.0
        remedy = "Those of sv.mean stay within that range."
        _check_rates(Table(frame, "the estimates"), outcome, values / whole, remedy)

    precision, notes = _precision_of(record, whole, smooth, rows, len(frame))
    return AreaData(
        table=table,
        variances=precision.variances * (whole or 1) ** 2,
        sizes=precision.sizes,
        n_units=n_units,
        whole=whole,
        notes=_noting_absent(notes, frame.index, ~np.isnan(values), n_units),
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
        return _steadied(as_given, none, rows, n_areas, knows_df=True)

    direct = direct_estimates.examined(record, whole)
    is_smoothed = direct.fpc > 0 if smooth else smoothing.unstable(direct)
    if is_smoothed.any() and direct_estimates.grows_with_size(record):
        message = (
            f"The sampling variances of {counted(is_smoothed.sum(), 'total')} are taken as known, "
            "though they may be unstable: those of totals follow the estimates too closely to be "
            "smoothed. Model the areas' means and multiply by their sizes, or give smooth=False."
        )
        warn(message, VarianceWarning)
        precision, notes = _steadied(as_given, none, rows, n_areas, knows_df=True)
        return precision, notes.remarking(message)

    precision, notes = _steadied(direct, is_smoothed, rows, n_areas, knows_df=True)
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
