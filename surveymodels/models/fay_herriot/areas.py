"""One row an area: a direct estimate, its precision and the area's covariates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np
import pandas as pd

from surveymodels.data.columns.table import Table
from surveymodels.errors import MissingDataWarning, warn
from surveymodels.errors.messages import counted, listing
from surveymodels.estimation.records.notes import SYNTHETIC, Note, Notes
from surveymodels.models.fay_herriot import smoothing
from surveymodels.models.fay_herriot.smoothing import Direct, Smoothed
from surveymodels.typing import Label

Link = Literal["identity", "logit"]

EXACT = Note("no sampling variance: taken as exact")
_BORROWED = Note("sampling variance pooled")
_SMOOTHED = Note("sampling variance smoothed")
_LEFT_OUT = Note("sampled, but with no direct estimate: synthetic")
RATE_ROUNDING = 1e-12  # a rate so near 0 or 1, on either side, is at that end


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


def check_rates(table: Table, outcome: Label, rates: np.ndarray, remedy: str) -> None:
    """Refuse estimates that a logit link cannot take."""
    is_outside = (rates < -RATE_ROUNDING) | (rates > 1 + RATE_ROUNDING)
    remedy = f"link='logit' is for rates. {remedy} For other estimates, leave link out."
    table.refuse(is_outside, outcome, "outside 0 to 1", remedy, rates)


def steadied(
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
        EXACT: is_exact,
        _BORROWED: direct.lacks_variance,
        _SMOOTHED: is_smoothed & ~direct.lacks_variance,
    }
    for note, is_marked in marks.items():
        notes = notes.marking(note, spread(is_marked, rows, n_areas, False))
    if is_exact.any():
        notes = notes.remarking(
            f"In {counted(is_exact.sum(), 'area')} every sampled unit was certain to be drawn, so "
            "the direct estimate counts as exact."
        )
    variances = np.where(is_exact, 0, precision.variances)
    sizes = np.where(is_exact, direct.units, precision.sizes)
    in_all_areas = (spread(values, rows, n_areas, np.nan) for values in (variances, sizes))
    return Smoothed(*in_all_areas), notes


def spread(values: np.ndarray, rows: np.ndarray, n_areas: int, elsewhere: float) -> np.ndarray:
    """Return an entry for every area, given the values of some rows."""
    by_area = np.full(n_areas, elsewhere, dtype=values.dtype)
    by_area[rows] = values
    return by_area


def noting_absent(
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
