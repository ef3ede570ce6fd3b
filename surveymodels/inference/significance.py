"""Reference distributions for design-based tests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special

from surveymodels.display.tabular import Tabular


def saddlepoint_pvalue(statistic: float, effects: np.ndarray, df: float) -> float:
    """Return the upper tail of ``sum(effects * chi2_1) / (chi2_df / df)``, by Kuonen's method."""
    if not (df > 0 and effects.max() > 0):
        return np.nan
    if statistic <= 1e-12 * effects.max():
        return 1.0
    weights = np.r_[effects, -statistic / df] / effects.max()
    counts = np.r_[np.ones(len(effects)), df]

    def slope(point: float) -> float:
        return float(counts @ (weights / (1 - 2 * point * weights)))

    point = optimize.brentq(slope, (1 - 1e-12) / (2 * weights[-1]), (1 - 1e-12) / 2, xtol=1e-15)
    root = np.sign(point) * np.sqrt(max(counts @ np.log1p(-2 * point * weights), 0))
    second = 2 * counts @ (weights / (1 - 2 * point * weights)) ** 2
    if abs(root) < 1e-3:  # the formula's limit at the mean
        return float(special.ndtr(-root - 8 * (counts @ weights**3) / (6 * second**1.5)))
    return float(special.ndtr(-root - np.log(point * np.sqrt(second) / root) / root))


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
        row = {name: getattr(self, name) for name in ("statistic", "df", "df_denom", "pvalue")}
        row["mean design effect"] = self.design_effects.mean()
        return self.title, pd.DataFrame(row, [""]), []
