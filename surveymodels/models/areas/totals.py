"""Totals over a population in which some areas have no sample."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, check_spelling, locate, match
from surveymodels.data.columns.table import Table
from surveymodels.data.formula.predictors import Predictors
from surveymodels.estimation.assisted.model import Predictions
from surveymodels.estimation.population.population import Population, population_margin
from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.areas.mean import AreaMean, RowsWithArea
from surveymodels.typing import Label


class AreaPredictors(Predictors):
    """Encodes a frame with the number of each row's area; those not listed share the next one."""

    def __init__(self, fixed: Predictors, areas: pd.Index) -> None:
        vars(self).update(vars(fixed))
        self.fixed = fixed
        self.areas = areas

    @property
    def columns(self) -> list[Label]:
        return list(dict.fromkeys([*self.fixed.columns, self.areas.name]))

    def encode(self, table: Table) -> RowsWithArea:  # type: ignore[override]
        labels = table.complete_groups(self.areas.name, "area", "Give every unit its area.")
        places = locate(labels.levels, self.areas)
        check_spelling(labels.levels[places < 0], self.areas, table.source, "the sample")
        places[places < 0] = len(self.areas)
        return RowsWithArea(self.fixed.encode(table), places[labels.codes])


def over_all_areas(
    predictions: Predictions, population: Population, needs_sampled: bool
) -> Predictions:
    """Give each area of the population that has no sample an effect of its own."""
    encoder = cast(AreaPredictors, predictions.encoder)
    mean = copy.copy(cast(AreaMean, predictions.mean))
    sampled = encoder.areas
    listed = population_margin(population, [sampled.name]).index
    if needs_sampled:
        remedy = "Every sampled area belongs to the population: complete it, or subset."
        match(
            Labels(np.arange(len(sampled)), sampled), listed, "the sample", "the population", remedy
        )
    others = listed[locate(listed, sampled) < 0]
    check_spelling(others, sampled, "the population", "the sample")
    mean.unsampled = len(others) + 1
    return replace(
        predictions,
        fit=cast(AreaFit, predictions.fit).with_unsampled(others),
        mean=mean,
        encoder=AreaPredictors(encoder.fixed, sampled.append(others).rename(sampled.name)),
    )
