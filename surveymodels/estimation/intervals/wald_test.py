"""The Wald test of a vector with a design-based covariance."""

from __future__ import annotations

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from surveymodels.errors import SurveyError


def wald_f(
    difference: np.ndarray, cov: np.ndarray, df: float, *, adjust: bool = True, use_f: bool = True
) -> ContrastResults:
    """Test that a vector with this design-based covariance is zero."""
    count = len(difference)
    size = np.sqrt(np.diag(cov))
    size = np.where(size > 0, size, 1)
    values, vectors = np.linalg.eigh(np.nan_to_num(cov / np.outer(size, size)))
    rotated = vectors.T @ (difference / size)
    varies = values > 1e-11
    # A restriction that the others imply has no variance and is met; it does not count.
    if not 0 < varies.sum() <= df or (np.abs(rotated[~varies]) > 1e-4).any():
        raise SurveyError(
            f"The covariance of the {count} restrictions is singular (the design has {df:.6g} "
            "degrees of freedom). Test fewer at once, or for a model use lr_test()."
        )
    statistic = float((rotated[varies] ** 2 / values[varies]).sum())
    count = int(varies.sum())
    if not use_f:
        return ContrastResults(statistic=statistic, distribution="chi2", df_denom=count)
    left = df - count + 1 if adjust else df
    return ContrastResults(F=statistic / count * left / df, df_num=count, df_denom=left)
