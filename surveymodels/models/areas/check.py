"""A model with area effects, held against the direct estimates."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from surveymodels.display.tabular import Tabular
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.linalg.matrices import indicator
from surveymodels.models.areas.assisting_model import AreaAssistingModel
from surveymodels.typing import Domain

# What fitting absorbs is approximate, and may exceed a variance; at least this part is left.
_LEAST_VARIANCE_LEFT = 1 / 20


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
        distances = np.nan_to_num(self.table["standardized"].abs().to_numpy())
        ranked = self.table.iloc[np.argsort(-distances, kind="stable")]
        note = f"Chi-square {self.statistic:.1f} on {self.df:.0f} df, p = {self.pvalue:.3f}."
        return "Model against direct estimates, largest differences first", ranked, [note]


def check_against_direct(
    model: AreaAssistingModel, domain: Domain, unit_variances: np.ndarray
) -> AreaCheck:
    """Standardize each domain's weighted sum of residuals, and add the squares.

    ``unit_variances`` is rows by classes. See "Checking the model", docs/areas.md.
    """
    fit = model.fit
    domains = model.sample_domains(domain)
    groups = np.maximum(domains.codes, 0)
    size = domains.size
    width = model.mean.width
    freq = fit.sample.freq[fit.rows] * (domains.codes >= 0)
    weights = fit.sample.weights[fit.rows] * (domains.codes >= 0)
    fitted = model.mean.sums(fit.stack[:1], model.x, groups, size, weights, slopes=True)
    direct = model.outcome_total(domains.codes, size).estimate

    squared_weights = weights**2 / np.maximum(freq, 1) * fit.design_effects[model.x.areas]
    variances = (indicator(groups, size, squared_weights).T @ unit_variances).ravel()
    # The fitted effects have taken up a part of each difference.
    absorbed = fit.absorbed_variances(fitted.slopes)
    variances = np.maximum(variances - absorbed, variances * _LEAST_VARIANCE_LEFT)
    standardized = (direct - fitted.totals.ravel()) / np.sqrt(variances)

    weight_sums = np.repeat(np.bincount(groups, weights), width)
    columns = {
        "n": np.repeat(np.bincount(groups, freq), width).astype(int),
        "direct": direct / weight_sums,
        "model": fitted.totals.ravel() / weight_sums,
        "standardized": standardized,
    }
    table = pd.DataFrame(columns, EstimateIndex.of(domains.levels, model.classes, None).index)

    # The classes of a domain add to its size, and the intercept makes the differences add to 0.
    free_share = max(width - 1, 1) / width * max(size - 1, 1) / size
    statistic = float(np.nansum(standardized**2) * free_share)
    df = np.isfinite(standardized).sum() * free_share
    return AreaCheck(table, statistic, float(df), float(special.chdtrc(df, statistic)))
