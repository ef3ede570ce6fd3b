"""A model with area effects, held against the direct estimates."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
from scipy import special

from surveymodels.display.tabular import Tabular
from surveymodels.estimation.assisted.model import Predictions
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.areas.mean import RowsWithArea
from surveymodels.linalg.matrices import indicator
from surveymodels.typing import Domain


@dataclass(frozen=True, repr=False)
class AreaCheck(Tabular):
    """What ``check_areas`` returns.

    Attributes
    ----------
    table : DataFrame
        By domain: ``n``, the ``direct`` mean, the ``model``'s mean over the same sampled units, and
        their difference ``standardized`` by its spread if the model is right.
    statistic, df, pvalue : float
        The sum of the squares, against chi-square.
    """

    table: pd.DataFrame
    statistic: float
    df: float
    pvalue: float

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        order = np.argsort(
            -np.nan_to_num(self.table["standardized"].abs().to_numpy()), kind="stable"
        )
        note = f"Chi-square {self.statistic:.1f} on {self.df:.0f} df, p = {self.pvalue:.3f}."
        return (
            "Model against direct estimates, largest differences first",
            self.table.iloc[order],
            [note],
        )


def check_against_direct(
    predictions: Predictions, domain: Domain, unit_variances: np.ndarray
) -> AreaCheck:
    fit = cast(AreaFit, predictions.fit)
    mean = predictions.mean
    x = cast(RowsWithArea, predictions.x)
    domains = predictions.sample_domains(domain)
    groups = np.maximum(domains.codes, 0)
    size = domains.size
    width = mean.width
    freq = fit.sample.freq[fit.rows] * (domains.codes >= 0)
    weights = fit.sample.weights[fit.rows] * (domains.codes >= 0)
    model = mean.sums(fit.stack[:1], x, groups, size, weights, slopes=True)
    direct = predictions.observed(domains.codes, size).estimate
    squares = weights**2 / np.maximum(freq, 1) * fit.design_effects[x.areas]
    spread = (indicator(groups, size, squares).T @ unit_variances).ravel()
    # The fitted effects have taken up a part of each difference.
    spread = np.maximum(spread - fit.absorbed_variances(model.slopes), spread / 20)
    standardized = (direct - model.totals.ravel()) / np.sqrt(spread)
    total = np.repeat(np.bincount(groups, weights), width)
    columns = {
        "n": np.repeat(np.bincount(groups, freq), width).astype(int),
        "direct": direct / total,
    }
    columns |= {"model": model.totals.ravel() / total, "standardized": standardized}
    table = pd.DataFrame(columns, EstimateIndex.of(domains.levels, predictions.classes, None).index)
    # The classes of a domain add to its size, and the intercept makes the differences add to 0.
    free = max(width - 1, 1) / width * max(size - 1, 1) / size
    statistic = float(np.nansum(standardized**2) * free)
    df = np.isfinite(standardized).sum() * free
    return AreaCheck(table, statistic, float(df), float(special.chdtrc(df, statistic)))
