"""Totals over a population in which some areas have no sample."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, check_spelling, locate, match
from surveymodels.data.columns.table import Table
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import shown
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.estimation.population.groups import population_groups
from surveymodels.estimation.population.population import Population, contents_of
from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.areas.mean import AreaMean, RowsWithArea
from surveymodels.fitting.fitted_values import Sums
from surveymodels.linalg.matrices import Matrix, diagonal
from surveymodels.models.specification.area_predictors import AreaPredictors

_NOT_IN_POPULATION = (
    "Every sampled area belongs to the population: complete it, or subset. To predict a census "
    "that does not hold the sample, use prediction_total with contains_sample=False."
)


@dataclass(frozen=True, kw_only=True)
class AreaAssistingModel(AssistingModel):
    """An assisting model whose means include each area's predicted effect."""

    fit: AreaFit
    mean: AreaMean
    x: RowsWithArea
    encoder: AreaPredictors
    # The family's own variance of a sum of outcomes, given the number of units and their mean sum.
    least_variance: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None

    def for_population(
        self, population: Population, *, must_hold_sample: bool
    ) -> AreaAssistingModel:
        """Give each area of the population that has no sample an effect of its own."""
        sampled = self.encoder.areas
        listed = self._areas_of(population)
        if must_hold_sample:
            every_area = Labels(np.arange(len(sampled)), sampled)
            match(every_area, listed, "the sample", "the population", _NOT_IN_POPULATION)
        unsampled = listed[locate(listed, sampled) < 0]
        check_spelling(unsampled, sampled, "the population", "the sample")
        all_areas = sampled.append(unsampled).rename(sampled.name)
        return replace(
            self,
            fit=self.fit.with_unsampled(unsampled),
            mean=self.mean.with_unsampled(len(unsampled)),
            encoder=AreaPredictors(self.encoder.fixed, all_areas),
        )

    def _areas_of(self, population: Population) -> pd.Index:
        """Return the areas that a population lists."""
        name = self.encoder.areas.name
        contents = contents_of(population)
        known = contents.known_totals
        if known is None or not self.mean.is_linear:
            return contents.margin([name]).index
        if name not in known.frame.index.names or "Intercept" not in known.frame:
            raise SurveyError(
                f"An area effect needs the totals of each area. Pass Population.from_totals a "
                f"frame with {shown(name)} in its index, and the numbers of units in a column "
                "'Intercept'."
            )
        areas = Table(known.frame.index.to_frame(index=False), "the totals")
        return population_groups(areas, [name]).levels

    def outcome_covariance(self, sizes: np.ndarray, sums: Sums) -> Matrix:
        """Take no less than the family says, since predicted effects make residuals too small."""
        from_residuals = super().outcome_covariance(sizes, sums)
        if self.least_variance is None:
            return from_residuals
        from_family = self.least_variance(sizes, cast(np.ndarray, sums.shares)[:, 0])
        return diagonal(np.maximum(from_residuals.diagonal(), from_family))
