"""A sample whose variances come from replicate weights."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.table import Table
from surveymodels.design.samples.sample import Sample
from surveymodels.design.samples.stages import Stage
from surveymodels.design.variance.statistic import Statistic
from surveymodels.design.weights.stack import Weights
from surveymodels.errors import VarianceWarning, warn
from surveymodels.errors.messages import listing
from surveymodels.linalg.matrices import Matrix


class ReplicatedSample(Sample):
    def __init__(
        self,
        table: Table,
        freq: np.ndarray,
        stack: Weights,
        coefficients: np.ndarray,
        mse: bool,
        degrees: Callable[[Matrix], np.ndarray],
        stages: Sequence[Stage] = (),
    ) -> None:
        super().__init__(table, freq, stack, stages)
        self.coefficients = coefficients
        self.mse = mse
        self._degrees = degrees

    def degrees(self, membership: Matrix) -> np.ndarray:
        return self._degrees(membership)

    def psus(self) -> np.ndarray:
        """Without stages, take the rows that the same replicates leave out as one PSU."""
        if self.stages:
            return super().psus()
        counts = self.stack.counts[1:]
        is_left_out = counts < (1 + counts.min(axis=0)) / 2
        return pd.factorize(
            np.random.default_rng(0).integers(2**40, size=len(counts)) @ is_left_out
        )[0]

    def _signature(self) -> np.ndarray:
        probe = sparse.csr_array(np.random.default_rng(0).random((len(self), 1)))
        return np.r_[self.stack.base.totals(probe)[:, 0], self.coefficients, self.mse]

    def _deviations(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        """Return the replicates' deviations, scaled so that their squares add to the variance."""
        counts = self.coefficients > 0
        values = statistic.values[1:][counts]
        coefficients = self.coefficients[counts]
        defined = np.isfinite(values)
        centre = statistic.estimate
        if not self.mse:
            centre = values.sum(axis=0, where=defined) / defined.sum(axis=0)
        deviations = np.asarray(values, dtype=float)  # our own copy, and it can be large
        deviations -= centre
        deviations[~defined] = 0
        deviations *= np.sqrt(coefficients)[:, None]
        if defined.all():
            return deviations
        short = ~defined.all(axis=0) & np.isfinite(statistic.estimate)
        if short.any():
            failed = np.flatnonzero(counts)[~defined[:, short].all(axis=1)] + 1
            warn(
                f"There is no value for {listing(index[short])} in replicates {listing(failed)}. "
                "Each variance is scaled up from the other replicates and may be too small. "
                "Merge sparse classes, or use Fay's method or linearization.",
                VarianceWarning,
            )
        return deviations * np.sqrt(coefficients.sum() / (coefficients @ defined))

    def design_variances(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        deviations = self._deviations(statistic, index)
        return np.einsum("rs,rs->s", deviations, deviations)

    def design_covariance(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        deviations = self._deviations(statistic, index)
        return deviations.T @ deviations
