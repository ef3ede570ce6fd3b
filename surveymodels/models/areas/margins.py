"""Margins of a model with area effects."""

from __future__ import annotations

import numpy as np

from surveymodels.design.variance.statistic import Statistic
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.inference.averages import DomainAverages
from surveymodels.linalg.matrices import RowSource


class AreaAverages(DomainAverages):
    """The error of the predicted effects is added to the design's, not linearized with it."""

    def over_rows(
        self, x: RowSource, function: RowFunction, factors: np.ndarray | float = 1.0
    ) -> Statistic:
        by_params = self._given_covariates(x, function, factors)
        if self.is_conditional:
            return by_params
        by_covariates = self._linearized(x, function, factors, known_params=True)
        return by_covariates + by_params.shifted_to(np.zeros(by_params.size))

    @property
    def has_mean_row(self) -> bool:
        """False, since the number of an area cannot be averaged."""
        return False

    @property
    def has_elasticities(self) -> bool:
        """False, since the slopes of the logarithm would leave out the area effects."""
        return False
