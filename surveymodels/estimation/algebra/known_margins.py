"""Checking known totals or shares that are given by label, and matching them to a sample."""

from __future__ import annotations

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import check_spelling, index_labels, locate
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing


def read_margin(margin: pd.Series, *, signed: bool = False) -> pd.Series:
    """Return known totals as floats, labelled as the rows of a frame would be.

    Each label needs one finite number, which may be negative only if ``signed``.
    """
    labels = index_labels(margin.index)
    values = pd.to_numeric(margin, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    is_invalid = ~np.isfinite(values) | (labels.codes < 0) | pd.Index(labels.codes).duplicated()
    if not signed:
        is_invalid |= values < 0
    if is_invalid.any():
        raise SurveyError(
            f"The totals for {listing(margin.index.names)} have {listing(margin[is_invalid])} at "
            f"{listing(margin.index[is_invalid])}. Give each level one number, not negative or "
            "missing."
        )
    return pd.Series(values[labels.first_rows()], labels.levels)


def align_margin(margin: pd.Series, levels: pd.Index) -> np.ndarray:
    """Return the totals of the sample's levels. Neither side may have a level the other lacks."""
    variable = listing(margin.index.names)
    positions = locate(levels, margin.index)
    if (positions < 0).any():
        without_total = levels[positions < 0]
        check_spelling(without_total, margin.index, "the sample", "the totals")
        raise SurveyError(
            f"The sample has {listing(without_total)} in {variable}, for which no total "
            "is given. Add it, or merge it with another level."
        )

    unsampled = margin[(locate(margin.index, levels) < 0) & (margin != 0).to_numpy()]
    if len(unsampled):
        raise SurveyError(
            f"No row with weight has {listing(unsampled.index)} in {variable}, so the totals would "
            f"fall short by {unsampled.sum():,.10g}. Merge it with a level that the sample has."
        )
    return margin.to_numpy()[positions]
