"""Rules for which estimates to publish. Each returns its reasons, and the entries they mark."""

from __future__ import annotations

import numpy as np

from surveymodels.errors import SurveyError
from surveymodels.estimation.intervals.confidence import (
    Limits,
    effective_sample_size,
    is_zero_or_one,
)

# The limits that the standard of the US National Center for Health Statistics sets.
_NCHS_MIN_N = 30  # of both the actual and the effective sample size
_NCHS_WIDE = 0.3  # an interval this wide fails
_NCHS_NARROW = 0.05  # and one this narrow passes, whatever the proportion
_NCHS_MAX_RELATIVE_WIDTH = 1.3  # of an interval between those, over the proportion
_NCHS_MIN_DF = 8

_LARGEST_CV_LIMIT = 2  # a larger one was meant as a percentage


def by_nchs(
    share: np.ndarray, se: np.ndarray, n: np.ndarray, df: np.ndarray, limits: Limits
) -> dict[str, np.ndarray]:
    """Mark the proportions that fail the NCHS standard, of Parker and others (2017).

    ``limits`` are Korn and Graubard's, at an effective sample size of no more than ``n``.
    See "What is fit to publish", docs/estimates.md.
    """
    lower, upper = limits
    width = upper - lower
    effective_n = np.minimum(effective_sample_size(share, se, n), n)
    has_middling_width = (width > _NCHS_NARROW) & (width < _NCHS_WIDE)
    is_relatively_wide = has_middling_width & (width > _NCHS_MAX_RELATIVE_WIDTH * share)
    return {
        "n under 30": n < _NCHS_MIN_N,
        "effective n under 30": effective_n < _NCHS_MIN_N,
        "interval 0.30 or wider": width >= _NCHS_WIDE,
        "interval over 130% of the proportion": is_relatively_wide,
        "review: no case of one kind": is_zero_or_one(share),
        "review: under 8 degrees of freedom": df < _NCHS_MIN_DF,
    }


def by_thresholds(
    cv: np.ndarray,
    n: np.ndarray,
    df: np.ndarray,
    max_cv: float | None,
    min_n: float | None,
    min_df: float | None,
) -> dict[str, np.ndarray]:
    """Mark the entries that fail each of the user's limits. An undefined ``cv`` fails."""
    faults = {}
    if max_cv is not None:
        if not 0 < max_cv <= _LARGEST_CV_LIMIT:
            raise SurveyError(f"max_cv={max_cv} must be a fraction, such as 0.3 for 30%.")
        faults[f"cv over {max_cv:g}"] = ~(cv <= max_cv)
    if min_n is not None:
        faults[f"n under {min_n:g}"] = n < min_n
    if min_df is not None:
        faults[f"under {min_df:g} degrees of freedom"] = df < min_df
    return faults
