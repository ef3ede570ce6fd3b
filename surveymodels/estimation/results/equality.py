"""The test that domains are equal."""

from __future__ import annotations

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.errors.messages import listing
from surveymodels.estimation.intervals.confidence import SHARE_ROUNDING, is_zero_or_one
from surveymodels.estimation.intervals.wald_test import wald_f
from surveymodels.estimation.records.notes import NO_VARIANCE, ONE_PSU
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.interval_choice import IntervalChoice
from surveymodels.linalg.matrices import dense, indicator
from surveymodels.typing import Label

# A descriptive table gives these messages too, and has no entries to select.
_LEAVE_OUT = "Select the others first, or subset the design to them"


def domain_differences(record: Record, level: Label) -> np.ndarray:
    """Return the contrasts, by entries, of each domain with the first that it is compared to.

    ``level`` is as in ``Estimates.equality_test``.
    """
    entries = record.entries
    if level is None:
        compared_levels = entries.domain_levels or entries.levels
    else:
        compared_levels = [entries.level(level)]
    groups, _ = entries.without(compared_levels)
    baseline = groups.first_rows()[groups.codes]
    others = np.flatnonzero(baseline != np.arange(record.size))
    if not others.size:
        raise SurveyError("The test needs two or more domains to compare, and there is one.")
    _check_variances(record)
    return dense(indicator(others, record.size) - indicator(baseline[others], record.size))


def _check_variances(record: Record) -> None:
    """Raise if an entry has no variance, and warn if one has too little."""
    index = record.entries.index
    has_no_variance = np.isnan(record.se) | ~(record.df > 0)
    if has_no_variance.any():
        raise SurveyError(
            "The test needs a standard error and degrees of freedom for each domain, which "
            f"{listing(index[has_no_variance])} lack. {_LEAVE_OUT}, or merge domains."
        )

    marks = record.notes.marks
    is_understated = np.zeros(record.size, bool) | marks.get(ONE_PSU, False)
    is_understated |= marks.get(NO_VARIANCE, False)
    if is_understated.any():
        warn(
            f"The standard errors of {listing(index[is_understated])} leave out the variance of a "
            f"single PSU, so the p-value may be too small. {_LEAVE_OUT}.",
            VarianceWarning,
        )

    has_zero_se = IntervalChoice(record).interval_se < SHARE_ROUNDING
    is_extreme = is_zero_or_one(record.values / record.estimand.wholes) & has_zero_se
    if is_extreme.any():
        warn(
            f"The proportion is 0 or 1 for {listing(index[is_extreme])}, which the Wald "
            "test takes as known, so its p-value may be too small. Use sv.crosstab's test.",
            VarianceWarning,
        )


def equality_f_test(differences: Record, cov: np.ndarray, df: float) -> ContrastResults:
    """Return the adjusted Wald test that the differences, with this covariance, are zero.

    Their standard errors are raised as those of their intervals are, at the same correlations.
    """
    se = differences.se
    inflation = IntervalChoice(differences).interval_se / np.where(se > 0, se, 1)
    return wald_f(differences.values, cov * np.outer(inflation, inflation), df)
