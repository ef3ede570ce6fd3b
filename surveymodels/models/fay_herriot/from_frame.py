"""Reading the areas of an area-level model from a frame."""

from __future__ import annotations

import numpy as np
import pandas as pd

from surveymodels.data.columns.table import Table
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.estimation.records.notes import Note, Notes
from surveymodels.models.fay_herriot import smoothing
from surveymodels.models.fay_herriot.areas import (
    EXACT,
    RATE_ROUNDING,
    AreaData,
    Link,
    check_rates,
    noting_absent,
    steadied,
)
from surveymodels.models.fay_herriot.smoothing import Direct, Smoothed
from surveymodels.typing import Column, Label

_ASSUMED_SIZE = Note("sample size assumed")
_ZERO_VARIANCE = 1e-12  # a variance under this share of the median is zero but for rounding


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
        check_rates(table, outcome, values, "Divide percentages by 100.")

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
        notes=noting_absent(notes, table.frame.index, has_estimate, n_units),
        given_rows=np.arange(len(table)),
    )


def _as_stated(
    index: pd.Index, values: np.ndarray, variances: np.ndarray, link: Link
) -> tuple[Smoothed, Notes]:
    """Take a frame's variances as known. A rate of 0 or 1 says nothing of its sample size."""
    has_estimate = ~np.isnan(values)
    positive = variances[has_estimate & (variances > 0)]
    is_zero = variances <= _ZERO_VARIANCE * np.median(positive) if positive.size else variances == 0
    is_extreme = (link == "logit") & (np.abs(values - 0.5) > 0.5 - RATE_ROUNDING)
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
    return Smoothed(variances, sizes), Notes().marking(EXACT, is_exact).marking(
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
    return steadied(direct, is_smoothed, rows, len(values), knows_df=False)
