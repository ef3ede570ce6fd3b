"""The Wald test of a vector with a design-based covariance."""

from __future__ import annotations

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from surveymodels.errors import SurveyError

# Both are on the scale on which each restriction has a standard error of 1.
_ZERO_EIGENVALUE = 1e-11  # a combination of restrictions with no more variance has none
_MET_EXACTLY = 1e-4  # such a combination holds, but for rounding, if it is no further from 0


def wald_f(
    difference: np.ndarray, cov: np.ndarray, df: float, *, adjust: bool = True, use_f: bool = True
) -> ContrastResults:
    """Return the Wald test that a vector of k restrictions, with a k by k covariance, is zero.

    It is an F test, which ``adjust`` refers to ``df - k + 1`` degrees of freedom instead of ``df``;
    or a chi-square test, without ``use_f``. A restriction that the others imply does not count.
    See "Models", docs/formulas.md.
    """
    se = np.sqrt(np.diag(cov))
    scale = np.where(se > 0, se, 1)
    eigenvalues, eigenvectors = np.linalg.eigh(np.nan_to_num(cov / np.outer(scale, scale)))
    components = eigenvectors.T @ (difference / scale)

    has_variance = eigenvalues > _ZERO_EIGENVALUE
    rank = int(has_variance.sum())
    if not 0 < rank <= df or (np.abs(components[~has_variance]) > _MET_EXACTLY).any():
        can_test_fewer = rank > 0 and df >= 1
        remedy = "Test fewer at once." if can_test_fewer else "The design can test none of them."
        raise SurveyError(
            f"The covariance of the {len(difference)} restrictions is singular (the design has "
            f"{df:.6g} degrees of freedom). {remedy}"
        )

    chi2 = float((components[has_variance] ** 2 / eigenvalues[has_variance]).sum())
    if not use_f:
        return ContrastResults(statistic=chi2, distribution="chi2", df_denom=rank)
    df_denom = df - rank + 1 if adjust else df
    return ContrastResults(F=chi2 / rank * df_denom / df, df_num=rank, df_denom=df_denom)
