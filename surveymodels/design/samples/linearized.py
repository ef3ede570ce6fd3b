"""A sample whose variances come from influence values."""

from __future__ import annotations

import functools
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
    """The engine of a :class:`SurveyDesign`: one set of weights, and Taylor linearization.

    The variance of a statistic is that of the total of its influence values times the base
    weights, ``unit_weights``. ``formulas`` returns the formulas whose sum that is, and is called
    only when a variance is first asked for.

    See "One variance engine", docs/formulas.md.
    """

    def __init__(
        self,
        table: Table,
        freq: np.ndarray,
        unit_weights: np.ndarray,
        stages: Sequence[Stage],
        formulas: Callable[[], Sequence[VarianceFormula]],
    ) -> None:
        stack = Weights((unit_weights * freq)[None], counts=lambda: freq[None])
        super().__init__(table, freq, stack, stages)
        self.unit_weights = unit_weights
        self._formulas = functools.cache(formulas)

    def degrees(self, membership: Matrix) -> np.ndarray:
        return stage_degrees(self.stages, membership)

    def design_variances(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        contributions = statistic.influence().scaled(self.unit_weights)
        return linearization.variances(self._formulas(), contributions, len(self), statistic.size)

    def design_covariance(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        contributions = statistic.influence().scaled(self.unit_weights)
        return linearization.covariance(self._formulas(), contributions, len(self), statistic.size)

    def _signature(self) -> np.ndarray:
        """Return the variance of the total of one fixed, arbitrary variable."""
        probe = np.random.default_rng(0).normal(size=(len(self), 1))
        influence = Influence(InfluenceTerm(sparse.csr_array(probe)))
        total = Statistic(np.zeros((1, 1)), lambda: influence)
        return self.design_variances(total, pd.RangeIndex(1))
