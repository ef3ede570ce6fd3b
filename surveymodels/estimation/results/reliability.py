"""Rules for which estimates to publish. Each returns its reasons, and the entries they mark."""

from __future__ import annotations

import numpy as np

from surveymodels.errors import SurveyError
from surveymodels.estimation.intervals.confidence import Limits


def by_nchs(
    share: np.ndarray, se: np.ndarray, n: np.ndarray, df: np.ndarray, limits: Limits
) -> dict[str, np.ndarray]:
    """Apply Parker and others (2017), with Korn and Graubard's limits at no more than n."""
    width = limits[1] - limits[0]
    effective = np.where(se > 1e-12, np.minimum(share * (1 - share) / se**2, n), n)
    is_middling = (width > 0.05) & (width < 0.3)
    return {
        "n under 30": n < 30,
        "effective n under 30": effective < 30,
        "interval 0.30 or wider": width >= 0.3,
        "interval over 130% of the proportion": is_middling & (width > 1.3 * share),
        "review: no case of one kind": (share < 1e-12) | (share > 1 - 1e-12),
        "review: under 8 degrees of freedom": df < 8,
    }


def by_thresholds(
    cv: np.ndarray,
    n: np.ndarray,
    df: np.ndarray,
    max_cv: float | None,
    min_n: float | None,
    min_df: float | None,
) -> dict[str, np.ndarray]:
    faults = {}
    if max_cv is not None:
        if not 0 < max_cv <= 2:
            raise SurveyError(f"max_cv={max_cv} must be a fraction, such as 0.3 for 30%.")
        faults[f"cv over {max_cv:g}"] = ~(cv <= max_cv)
    if min_n is not None:
        faults[f"n under {min_n:g}"] = n < min_n
    if min_df is not None:
        faults[f"under {min_df:g} degrees of freedom"] = df < min_df
    return faults
