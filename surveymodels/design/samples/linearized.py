"""A sample whose variances come from influence values."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.table import Table
from surveymodels.design.samples.sample import Sample
from surveymodels.design.samples.stages import Stage, stage_degrees
from surveymodels.design.variance import linearization
from surveymodels.design.variance.formulas import VarianceFormula
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic
from surveymodels.design.weights.stack import Weights
from surveymodels.linalg.matrices import Matrix


class LinearizedSample(Sample):
    def __init__(
        self,
        table: Table,
        freq: np.ndarray,
        unit_weights: np.ndarray,
        stages: Sequence[Stage],
        formulas: Callable[[], Sequence[VarianceFormula]],
    ) -> None:
        stack = Weights((unit_weights * freq)[None], lambda: freq[None])
        super().__init__(table, freq, stack, stages)
        self.unit_weights = unit_weights
        self._formulas = formulas

    def degrees(self, membership: Matrix) -> np.ndarray:
        return stage_degrees(self.stages, membership)

    def _signature(self) -> np.ndarray:
        probe = np.random.default_rng(0).normal(size=(len(self), 1))
        total = Statistic(
            np.zeros((1, 1)), lambda: Influence(InfluenceTerm(sparse.csr_array(probe)))
        )
        return self.design_variances(total, pd.RangeIndex(1))

    def design_variances(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        terms = statistic.influence().scaled(self.unit_weights)
        return linearization.variances(self._formulas(), terms, len(self), statistic.size)

    def design_covariance(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        terms = statistic.influence().scaled(self.unit_weights)
        return linearization.covariance(self._formulas(), terms, len(self), statistic.size)
