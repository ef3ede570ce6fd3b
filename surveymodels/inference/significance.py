"""Reference distributions for design-based tests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special

from surveymodels.display.tabular import Tabular

_NEGLIGIBLE_STATISTIC = 1e-12  # of the largest design effect: below this, the p-value is 1
_POLE_MARGIN = 1e-12  # keeps the search inside the poles of the cumulant generating function
_NEAR_MEAN = 1e-3  # for a smaller signed root the formula tends to 0/0, and its limit is used


def saddlepoint_pvalue(statistic: float, effects: np.ndarray, df: float) -> float:
    """Return the upper tail of ``sum(effects * chi2_1) / (chi2_df / df)``, by Kuonen's method.

    That is the chance that one weighted sum of chi-squares, with the denominator's weighted by
    ``-statistic / df``, is positive. ``effects`` is a vector of generalized design effects.

    See "Saddlepoint p-values", docs/formulas.md.
    """
    if not (df > 0 and effects.max() > 0):
        return np.nan
    if statistic <= _NEGLIGIBLE_STATISTIC * effects.max():
        return 1.0
    weights = np.r_[effects, -statistic / df] / effects.max()
    chi2_df = np.r_[np.ones(len(effects)), df]

    def cumulant_slope(point: float) -> float:
        return float(chi2_df @ (weights / (1 - 2 * point * weights)))

    lowest = (1 - _POLE_MARGIN) / (2 * weights[-1])
    highest = (1 - _POLE_MARGIN) / 2
    saddlepoint = optimize.brentq(cumulant_slope, lowest, highest, xtol=1e-15)
    cumulant = -0.5 * (chi2_df @ np.log1p(-2 * saddlepoint * weights))
    curvature = 2 * chi2_df @ (weights / (1 - 2 * saddlepoint * weights)) ** 2

    signed_root = np.sign(saddlepoint) * np.sqrt(max(-2 * cumulant, 0))
    if abs(signed_root) < _NEAR_MEAN:
        third_cumulant = 8 * (chi2_df @ weights**3)
        correction = third_cumulant / (6 * curvature**1.5)
    else:
        correction = np.log(saddlepoint * np.sqrt(curvature) / signed_root) / signed_root
    return float(special.ndtr(-signed_root - correction))


@dataclass(frozen=True, repr=False)
class RaoScottTest(Tabular):
    """A working likelihood-ratio test, or a working score test.

    Attributes
    ----------
    statistic : float
        Twice the gain in log-likelihood, with the weights scaled to average 1.
    design_effects : ndarray
        The weights of the chi-square variables that the statistic is a sum of.
    df : int
        The number of restrictions.
    df_denom : int or float
        The design's degrees of freedom, combined with those of any survey that gave it totals.
    pvalue : float
    """

    statistic: float
    design_effects: np.ndarray
    df: int
    df_denom: float
    pvalue: float
    title: str = "Rao-Scott working likelihood-ratio test"

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        row = {
            "statistic": self.statistic,
            "df": self.df,
            "df_denom": self.df_denom,
            "pvalue": self.pvalue,
            "mean design effect": self.design_effects.mean(),
        }
        return self.title, pd.DataFrame(row, [""]), []
