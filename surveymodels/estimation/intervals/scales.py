"""The intervals that variances, correlations and survival curves draw on scales of their own."""

from __future__ import annotations

import numpy as np

from surveymodels.estimation.intervals import confidence
from surveymodels.estimation.intervals.rule import Precision, TransformedInterval

_PERFECT = 1 - 1e-12  # from this size on, a correlation has no finite Fisher's z


def _log_limits(precision: Precision, alpha: float) -> confidence.Limits:
    """Return Wald limits on the log scale; plain ones for a variance that is not positive."""
    variances, se, df, _ = precision
    log_limits = confidence.wald(np.log(variances), se / variances, df, alpha)
    plain_limits = confidence.wald(variances, se, df, alpha)
    lower, upper = np.where(variances > 0, np.exp(log_limits), plain_limits)
    return lower, upper


def _fisher_limits(precision: Precision, alpha: float) -> confidence.Limits:
    """Return Wald limits on Fisher's z scale; plain ones for a correlation of 1 or more in size."""
    r, se, df, _ = precision
    z_limits = confidence.wald(np.arctanh(r), se / (1 - r**2), df, alpha)
    plain_limits = confidence.wald(r, se, df, alpha)
    lower, upper = np.where(np.abs(r) < _PERFECT, np.tanh(z_limits), plain_limits)
    return lower, upper


def _log_log_limits(precision: Precision, alpha: float) -> confidence.Limits:
    """Return Wald limits for log(-log S), as probabilities. There are none at 0 and 1.

    See "Kaplan-Meier curves", docs/models/survival.md.
    """
    survival, se, df, _ = precision
    survival = np.where((survival > 0) & (survival < 1), survival, np.nan)
    cumulative_hazard = -np.log(survival)
    log_hazard_se = se / (survival * cumulative_hazard)
    low, high = confidence.wald(np.log(cumulative_hazard), log_hazard_se, df, alpha)
    return np.exp(-np.exp(high)), np.exp(-np.exp(low))


LOG = TransformedInterval("log", _log_limits)
FISHER = TransformedInterval("fisher", _fisher_limits)
LOG_LOG = TransformedInterval("log-log", _log_log_limits)
