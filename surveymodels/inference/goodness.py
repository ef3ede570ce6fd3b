"""Chi-square statistics for a table, with Rao and Scott's corrections for the design."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse, special

from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic
from surveymodels.display.tabular import Tabular
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES
from surveymodels.fitting.fit import Fit
from surveymodels.linalg.matrices import (
    Matrix,
    RepeatedRows,
    blocks,
    dense,
    diagonal,
    group_totals,
    indicator,
    inner,
    scale_rows,
    symmetric_solver,
)

_MOST_EXACT_CELLS = 2000
_TOTALS_AT_ONCE = 2**23
_PROBES = 256


@dataclass(frozen=True, repr=False)
class GoodnessOfFit(Tabular):
    """Fit of a table model, with the weights scaled to add to the sample size.

    Attributes
    ----------
    deviance : float
        G-squared.
    pearson : float
        X-squared.
    df : int
    pvalues : DataFrame
        For both statistics: "naive" (as if a simple random sample), "first-order" (divided by
        the mean design effect) and "second-order" (Rao and Scott's F).
    design_effect : float
        The mean generalized design effect.
    df_effective : float
        The numerator degrees of freedom of the F form.
    df_denom : float
        Its denominator degrees of freedom.
    residuals : DataFrame or None
        By cell, where the model has no method of its own for them.
    """

    deviance: float
    pearson: float
    df: int
    design_effect: float
    df_effective: float
    df_denom: float
    residuals: pd.DataFrame | None = None

    @property
    def pvalues(self) -> pd.DataFrame:
        """The p-values of both statistics under each correction."""
        both = np.maximum([self.deviance, self.pearson], 0.0)
        with np.errstate(all="ignore"):
            corrected = both / self.design_effect
            rows = {
                "naive": special.chdtrc(self.df or np.nan, both),
                "first-order": special.chdtrc(self.df, corrected),
                "second-order": special.fdtrc(
                    self.df_effective, self.df_denom, corrected / self.df
                ),
            }
        return pd.DataFrame(rows, ["deviance", "pearson"]).T

    @property
    def pvalue(self) -> float:
        """The second-order p-value of the Pearson statistic, which is the one to report."""
        return float(self.pvalues.loc["second-order", "pearson"])

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        statistics = pd.DataFrame(
            {"deviance": self.deviance, "pearson": self.pearson}, ["statistic"]
        )
        table = pd.concat([statistics, self.pvalues.rename(index="p, {}".format)])
        note = (
            f"Mean design effect {self.design_effect:.3g}; the second-order test is F on "
            f"{self.df_effective:.4g} and {self.df_denom:.5g} df."
        )
        return f"Chi-square tests on {self.df:,} df", table, [note] if self.df else []


class CellTable:
    """The observed shares of some cells, within strata whose totals a model fits exactly."""

    def __init__(self, fit: Fit, cells: np.ndarray, strata: np.ndarray) -> None:
        """``cells`` is the cell of each row used, and ``strata`` the stratum of each cell."""
        self._fit = fit
        self._strata = strata
        self.size = len(strata)
        self._cells = np.full(len(fit.sample), -1)
        self._cells[fit.rows] = cells
        totals = group_totals(fit.weighted_equation.design_weights[None], self._cells, self.size)[0]
        self._total = totals.sum()
        self.units = fit.sample.freq[fit.rows].sum()
        self.observed = totals / self._total

    def residualized(self, columns: np.ndarray, model: Matrix, weights: np.ndarray) -> np.ndarray:
        """Remove what the strata and the model's columns explain, by weighted least squares."""
        members = indicator(self._strata, self._strata.max() + 1)
        size = members.T @ weights
        averaging = scale_rows(scale_rows(members, weights).T, np.where(size > 0, 1 / size, 0))
        means = averaging @ model
        uncentred = inner(model, scale_rows(model, weights))
        gram = uncentred - inner(means, scale_rows(means, size))
        floor = 1e-13 * uncentred.diagonal()
        gram[:, gram.diagonal() <= floor] = gram[gram.diagonal() <= floor] = 0
        columns = columns - members @ (averaging @ columns)
        slopes = symmetric_solver(gram) @ inner(model, columns * weights[:, None])
        return columns - model @ slopes + members @ (means @ slopes)

    def _covariance(self, contrasts: np.ndarray) -> np.ndarray:
        """Return the design covariance of contrasts of the shares, times the sample size."""
        fit = self._fit
        count = contrasts.shape[1]
        on_counts = not fit.weighted_equation.weighted
        used = 1.0 * (self._cells >= 0)
        members = indicator(self._cells, self.size)
        values = np.zeros((fit.sample.stack.sets, count + 1))
        for cells in blocks(self.size, _TOTALS_AT_ONCE // len(values) + 1):
            totals = fit.sample.stack.totals(members[:, cells], on_counts=on_counts)
            values[:, :-1] += totals @ contrasts[cells]
            values[:, -1] += totals.sum(axis=1)
        values = values[:, :-1] / values[:, -1:]
        slopes = (contrasts - values[0]) / self._total
        if self.size <= _MOST_EXACT_CELLS:
            part = InfluenceTerm(members, slopes.T, on_counts=on_counts)
        else:
            basis = RepeatedRows(slopes, self._cells)
            part = InfluenceTerm(basis, diagonal(np.ones(count)), scale=used, on_counts=on_counts)
        statistic = Statistic(values, lambda: Influence(part))
        return self.units * fit.sample.covariance(statistic, pd.RangeIndex(count))

    def _result(
        self, larger: np.ndarray, smaller: np.ndarray, df: int, traces: tuple[float, float]
    ) -> GoodnessOfFit:
        cells = smaller > 0
        observed = self.observed[cells]
        larger = larger[cells]
        smaller = smaller[cells]
        deviance = 2 * self.units * special.xlogy(observed, np.abs(larger) / smaller).sum()
        pearson = self.units * ((larger - smaller) ** 2 / smaller).sum()
        effective = np.float64(traces[0]) ** 2 / traces[1]
        effect = np.float64(traces[0]) / df
        df_denom = effective * self._fit.sample.df
        numbers = float(effect), float(effective), float(df_denom)
        return GoodnessOfFit(max(float(deviance), 0.0), float(pearson), df, *numbers)

    def _metric(self, fitted: np.ndarray, model: Matrix) -> np.ndarray:
        """Return the cell shares that stand for a simple sample's variance."""
        empty = np.flatnonzero((self.observed <= 0) & (fitted > 0))
        if not empty.size:
            return np.maximum(self.observed, 0)
        if self.size <= _MOST_EXACT_CELLS:
            strata = indicator(self._strata[empty], self._strata.max() + 1)
            if np.linalg.matrix_rank(np.hstack([dense(model[empty]), dense(strata)])) == empty.size:
                # A few empty cells get no say, as in R's svychisq; a huge share has that effect.
                return np.where(self.observed > 0, self.observed, 1e6 * (fitted > 0))
        return fitted

    def against_saturated(self, fitted: np.ndarray, model: Matrix, df: int) -> GoodnessOfFit:
        """Test fitted shares whose logarithms have the slopes ``model``."""
        if df < 1:
            return self._result(self.observed, fitted, 0, (np.nan, np.nan))
        shares = self._metric(fitted, model) * (fitted > 0)
        is_exact = self.size <= _MOST_EXACT_CELLS
        count = min(_PROBES, MAX_MATRIX_ENTRIES // (8 * self.size))
        signs = np.random.default_rng(0)
        probes = np.eye(self.size) if is_exact else signs.choice([-1.0, 1.0], (self.size, count))
        probes *= np.where(shares > 0, 1 / np.sqrt(shares), 0)[:, None]
        effects = self._covariance(self.residualized(probes, model, shares) * (fitted > 0)[:, None])
        traces = np.trace(effects), (effects**2).sum()
        if not is_exact:  # random projections estimate both traces without a cells-by-cells matrix
            apart = traces[1] - (effects.diagonal() ** 2).sum()
            traces = traces[0] / count, apart / (count * (count - 1))
        return self._result(self.observed, fitted, df, traces)

    def between(
        self, larger: np.ndarray, smaller: np.ndarray, model: Matrix, extra: Matrix
    ) -> GoodnessOfFit:
        """Test the smaller fit, with columns ``model``, against one that adds ``extra``."""
        contrasts = self.residualized(dense(extra), model, larger)
        centred = contrasts - self.observed @ contrasts
        size = np.sqrt(sparse.csr_array(extra).T @ smaller + 1e-300)
        values, vectors = np.linalg.eigh(centred.T * self.observed @ centred / np.outer(size, size))
        keep = values > 1e-10
        if not keep.any():
            return self._result(larger, smaller, 0, (np.nan, np.nan))
        effects = self._covariance(contrasts / size @ (vectors[:, keep] / np.sqrt(values[keep])))
        return self._result(
            larger, smaller, int(keep.sum()), (np.trace(effects), (effects**2).sum())
        )
