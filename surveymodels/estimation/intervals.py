"""Confidence limits from estimates, standard errors and degrees of freedom."""

import numpy as np
from scipy import special

from surveymodels.errors import SurveyError

Limits = tuple[np.ndarray, np.ndarray]


def critical(alpha: float, df: np.ndarray | float) -> np.ndarray:
    """Return Student's two-sided critical value; NaN with no degrees of freedom."""
    if not 0 < alpha < 1:
        raise SurveyError(f"alpha={alpha} must lie between 0 and 1; 0.05 gives a 95% interval.")
    distinct, position = np.unique(df, return_inverse=True)
    found = special.stdtrit(np.minimum(distinct, 1e15), 1 - alpha / 2)
    return np.where(distinct > 0, found, np.nan)[position].reshape(np.shape(df))


def wald(estimate: np.ndarray, se: np.ndarray, df: np.ndarray | float, alpha: float) -> Limits:
    margin = critical(alpha, df) * se
    return estimate - margin, estimate + margin


def logit(share: np.ndarray, se: np.ndarray, df: np.ndarray, alpha: float) -> Limits:
    lower, upper = wald(special.logit(share), se / (share * (1 - share)), df, alpha)
    return special.expit(lower), special.expit(upper)


def korn_graubard(
    share: np.ndarray, se: np.ndarray, df: np.ndarray, units: np.ndarray, alpha: float
) -> Limits:
    """Clopper-Pearson limits at the effective sample size, or the actual one if it has none."""
    share = np.clip(share, 0, 1)
    effective = np.where(se > 1e-12, share * (1 - share) / se**2, units)
    effective = effective * (critical(alpha, units - 1) / critical(alpha, df)) ** 2
    events, others = effective * share, effective * (1 - share)
    lower = special.betaincinv(events, others + 1, alpha / 2)
    upper = special.betaincinv(events + 1, others, 1 - alpha / 2)
    return np.where(events == 0, 0, lower), np.where(others == 0, 1, upper)


def wilson(share: np.ndarray, reach: np.ndarray) -> Limits:
    """Score limits, where ``reach`` is the squared critical value over the sample size."""
    centre = (share + reach / 2) / (1 + reach)
    margin = np.sqrt(reach * share * (1 - share) + reach**2 / 4) / (1 + reach)
    return np.clip(centre - margin, 0, share), np.clip(centre + margin, share, 1)
