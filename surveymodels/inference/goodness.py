"""Chi-square statistics for a table, with Rao and Scott's corrections for the design."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse, special

from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic
from surveymodels.display.tabular import Tabular
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES
from surveymodels.fitting.fit import Fit
from surveymodels.linalg.inverses import generalized_inverse
from surveymodels.linalg.matrices import (
    Matrix,
    RepeatedRows,
    blocks,
    dense,
    diagonal,
    group_totals,
    indicator,
    scale_rows,
)
from surveymodels.linalg.products import crossprod

_MOST_EXACT_CELLS = 2000  # past this, a matrix of cells by cells is too costly
_MOST_PROBES = 256  # random projections, which then estimate the corrections
_TOTALS_AT_ONCE = 2**23  # sets of weights times cells in one block, to bound the memory
_NO_SAY_SHARE = 1e6  # so large a share gives an empty cell no weight in the design effects
# Sums of squares below these, relative to those before the projection, are rounding error.
_ZERO_WITHIN_STRATA = 1e-13
_ZERO_BEYOND_MODEL = 1e-10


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
        statistics = np.maximum([self.deviance, self.pearson], 0.0)
        with np.errstate(all="ignore"):
            corrected = statistics / self.design_effect
            rows = {
                "naive": special.chdtrc(self.df or np.nan, statistics),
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


class _EffectSums(NamedTuple):
    """All that Rao and Scott's corrections need of the generalized design effects."""

    total: float
    total_of_squares: float

    @classmethod
    def exact(cls, effects_matrix: np.ndarray) -> _EffectSums:
        """Return the sums for a symmetric matrix whose eigenvalues are the design effects."""
        return cls(np.trace(effects_matrix), (effects_matrix**2).sum())

    @classmethod
    def estimated(cls, projected: np.ndarray) -> _EffectSums:
        """Estimate the sums from Z'AZ, where A is that matrix and Z has random signs."""
        n_probes = len(projected)
        off_diagonal_squares = (projected**2).sum() - (projected.diagonal() ** 2).sum()
        n_pairs = n_probes * (n_probes - 1)
        return cls(np.trace(projected) / n_probes, off_diagonal_squares / n_pairs)


_NO_EFFECTS = _EffectSums(np.nan, np.nan)  # of a test with no degrees of freedom


class CellTable:
    """The observed shares of some cells, within strata whose totals a model fits exactly.

    Shares are vectors by cell. A ``model`` is a matrix of cells by parameters: the slopes of the
    logarithms of its fitted shares.

    See "Tests of tables", docs/formulas.md.
    """

    def __init__(self, fit: Fit, cells: np.ndarray, strata: np.ndarray) -> None:
        """``cells`` is the cell of each row used, and ``strata`` the stratum of each cell."""
        self._fit = fit
        self._strata = strata
        self.n_cells = len(strata)
        self._row_cells = np.full(len(fit.sample), -1)
        self._row_cells[fit.rows] = cells
        totals = group_totals(
            fit.weighted_equation.design_weights[None], self._row_cells, self.n_cells
        )[0]
        self._total_weight = totals.sum()
        self.n_units = fit.sample.freq[fit.rows].sum()
        self.observed = totals / self._total_weight

    def against_saturated(self, fitted: np.ndarray, model: Matrix, df: int) -> GoodnessOfFit:
        """Return the test of fitted shares against the observed ones."""
        if df < 1:
            return self._chi_square_tests(self.observed, fitted, 0, _NO_EFFECTS)

        is_exact = self.n_cells <= _MOST_EXACT_CELLS
        is_possible = fitted > 0
        shares = np.where(is_possible, self._reference_shares(fitted, model), 0)
        probes = np.eye(self.n_cells) if is_exact else self._random_signs()
        probes *= np.where(shares > 0, 1 / np.sqrt(shares), 0)[:, None]
        contrasts = self._residuals(probes, model, shares)
        contrasts[~is_possible] = 0

        cov = self._covariance(contrasts)
        effects = _EffectSums.exact(cov) if is_exact else _EffectSums.estimated(cov)
        return self._chi_square_tests(self.observed, fitted, df, effects)

    def nested_test(
        self, larger: np.ndarray, smaller: np.ndarray, model: Matrix, extra: Matrix
    ) -> GoodnessOfFit:
        """Return the test of the smaller fit, of ``model``, against one that adds ``extra``."""
        contrasts = self._residuals(dense(extra), model, larger)
        centred = contrasts - self.observed @ contrasts
        scale = np.sqrt(sparse.csr_array(extra).T @ smaller + 1e-300)  # never 0, to divide by
        multinomial_cov = centred.T * self.observed @ centred / np.outer(scale, scale)

        eigenvalues, eigenvectors = np.linalg.eigh(multinomial_cov)
        keep = eigenvalues > _ZERO_BEYOND_MODEL
        if not keep.any():
            return self._chi_square_tests(larger, smaller, 0, _NO_EFFECTS)
        whitening = eigenvectors[:, keep] / np.sqrt(eigenvalues[keep])
        effects = _EffectSums.exact(self._covariance(contrasts / scale @ whitening))
        return self._chi_square_tests(larger, smaller, int(keep.sum()), effects)

    def _random_signs(self) -> np.ndarray:
        """Return cells by probes of -1 and 1, the same in every call."""
        n_probes = min(_MOST_PROBES, MAX_MATRIX_ENTRIES // (8 * self.n_cells))
        return np.random.default_rng(0).choice([-1.0, 1.0], (self.n_cells, n_probes))

    def _reference_shares(self, fitted: np.ndarray, model: Matrix) -> np.ndarray:
        """Return the shares whose multinomial variance the design effects are relative to.

        They are the observed shares, unless there are more empty cells than the model can absorb.
        """
        empty = np.flatnonzero((self.observed <= 0) & (fitted > 0))
        if not empty.size:
            return np.maximum(self.observed, 0)
        if self.n_cells <= _MOST_EXACT_CELLS:
            strata = indicator(self._strata[empty], self._strata.max() + 1)
            rank = np.linalg.matrix_rank(np.hstack([dense(model[empty]), dense(strata)]))
            if rank == empty.size:  # a few empty cells get no say, as in R's svychisq
                return np.where(self.observed > 0, self.observed, _NO_SAY_SHARE)
        return fitted

    def _residuals(self, columns: np.ndarray, model: Matrix, weights: np.ndarray) -> np.ndarray:
        """Return ``columns`` less their weighted least-squares fit on the strata and the model.

        The model is centred within strata only implicitly, so that it stays sparse.
        """
        in_stratum = indicator(self._strata, self._strata.max() + 1)
        stratum_weights = in_stratum.T @ weights
        reciprocals = np.where(stratum_weights > 0, 1 / stratum_weights, 0)
        to_stratum_means = scale_rows(scale_rows(in_stratum, weights).T, reciprocals)
        model_means = to_stratum_means @ model

        uncentred_gram = crossprod(model, scale_rows(model, weights))
        gram = uncentred_gram - crossprod(model_means, scale_rows(model_means, stratum_weights))
        is_constant = gram.diagonal() <= _ZERO_WITHIN_STRATA * uncentred_gram.diagonal()
        gram[:, is_constant] = 0
        gram[is_constant] = 0

        centred = columns - in_stratum @ (to_stratum_means @ columns)
        coefficients = generalized_inverse(gram) @ crossprod(model, centred * weights[:, None])
        return centred - model @ coefficients + in_stratum @ (model_means @ coefficients)

    def _covariance(self, contrasts: np.ndarray) -> np.ndarray:
        """Return the design covariance of contrasts of the shares, times the sample size.

        ``contrasts`` is cells by contrasts.
        """
        sample = self._fit.sample
        n_sets = sample.stack.n_sets
        n_contrasts = contrasts.shape[1]
        on_counts = not self._fit.weighted_equation.weighted
        in_cell = indicator(self._row_cells, self.n_cells)

        estimates = np.zeros((n_sets, n_contrasts))
        total_weights = np.zeros(n_sets)
        for cells in blocks(self.n_cells, _TOTALS_AT_ONCE // n_sets + 1):
            totals = sample.stack.totals(in_cell[:, cells], on_counts=on_counts)
            estimates += totals @ contrasts[cells]
            total_weights += totals.sum(axis=1)
        estimates /= total_weights[:, None]

        cell_influence = (contrasts - estimates[0]) / self._total_weight
        if self.n_cells <= _MOST_EXACT_CELLS:
            term = InfluenceTerm(in_cell, cell_influence.T, on_counts=on_counts)
        else:  # total the few probes by PSU, and not the many cells
            by_row = RepeatedRows(cell_influence, self._row_cells)
            is_used = (self._row_cells >= 0).astype(float)
            identity = diagonal(np.ones(n_contrasts))
            term = InfluenceTerm(by_row, identity, scale=is_used, on_counts=on_counts)
        statistic = Statistic(estimates, lambda: Influence(term))
        return self.n_units * sample.covariance(statistic, pd.RangeIndex(n_contrasts))

    def _chi_square_tests(
        self, larger: np.ndarray, smaller: np.ndarray, df: int, effects: _EffectSums
    ) -> GoodnessOfFit:
        """Return G-squared and X-squared between two models' shares, with their corrections."""
        is_possible = smaller > 0
        observed = self.observed[is_possible]
        larger = larger[is_possible]
        smaller = smaller[is_possible]
        deviance = 2 * self.n_units * special.xlogy(observed, np.abs(larger) / smaller).sum()
        pearson = self.n_units * ((larger - smaller) ** 2 / smaller).sum()

        total_effect = np.float64(effects.total)  # which, unlike a float, can be divided by 0
        df_effective = total_effect**2 / effects.total_of_squares
        return GoodnessOfFit(
            deviance=max(float(deviance), 0.0),
            pearson=float(pearson),
            df=df,
            design_effect=float(total_effect / df),
            df_effective=float(df_effective),
            df_denom=float(df_effective * self._fit.sample.df),
        )
