"""An area-level model's predictions as a record, with their errors, intervals and notes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from surveymodels.design.base import sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.design.survey import SurveyDesign
from surveymodels.design.variance.extra_variance import Extras, ModelVariance
from surveymodels.design.variance.sources import AreaEffects, Source
from surveymodels.design.variance.statistic import Statistic
from surveymodels.estimation.intervals.confidence import Bounds
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import SYNTHETIC, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.estimation.results.interval_choice import IntervalChoice
from surveymodels.fitting.areas.area_level import Prediction
from surveymodels.models.fay_herriot.areas import Link

_PRINTED_ALPHA = 0.05
_LEAVES_RANGE = (
    "Some estimates or limits lie outside the range of a rate. With link='logit' they stay within."
)


@dataclass(frozen=True, eq=False)
class NewAreaEffects(AreaEffects):
    """The effects of areas that a fit did not have, known by their labels and predictions."""

    predicted: np.ndarray

    def _matches(self, other: Self) -> bool:
        is_same_areas = self.areas.equals(other.areas)
        return (
            is_same_areas
            and self.has_fit_of(other)
            and np.allclose(self.predicted, other.predicted)
        )

    def _shares_units(self, other: Source) -> bool:
        if not isinstance(other, AreaEffects) or other.part in ("coefficients", "variance"):
            return False
        return self.areas.names == other.areas.names and bool(self.areas.isin(other.areas).any())


@dataclass(frozen=True)
class Reporting:
    """What one fit's predictions have in common, for its own areas and for new ones."""

    sample: Sample  # a stand-in, which lends only its size and its degrees of freedom
    source: AreaEffects
    estimator: Estimator
    link: Link
    whole: float | None
    is_total: bool
    is_never_negative: bool  # as far as the direct estimates show

    def of_own_areas(self, prediction: Prediction, notes: Notes) -> Record:
        areas = self.source.areas
        extras: Extras = {
            replace(self.source, part=part): error for part, error in prediction.errors.items()
        }
        each_area = DomainRows.of(np.arange(len(areas)), len(areas), per_cell=1, extra_df=np.inf)
        return self._record(prediction.estimate, extras, areas, each_area, notes)

    def of_new_areas(self, prediction: Prediction, areas: pd.Index, notes: Notes) -> Record:
        fit = self.source
        errors = dict(prediction.errors)
        new_effects = NewAreaEffects(
            fit.survey, fit.params, fit.used, "unsampled areas", areas, prediction.estimate
        )
        extras: dict[Source, ModelVariance] = {new_effects: errors.pop("unsampled areas")}
        extras |= {replace(fit, part=part): error for part, error in errors.items()}
        no_rows = DomainRows.empty(len(self.sample), len(areas))
        notes = notes.marking(SYNTHETIC, np.ones(len(areas), dtype=bool))
        return self._record(prediction.estimate, extras, areas, no_rows, notes)

    def _record(
        self, estimate: np.ndarray, extras: Extras, areas: pd.Index, rows: DomainRows, notes: Notes
    ) -> Record:
        statistic = Statistic.constant(estimate, 1, extras)
        wholes = np.full(len(areas), self.whole or np.nan)
        bounds = None
        if self.link == "logit":
            statistic = statistic.scaled(wholes)
            bounds = Bounds(np.zeros(len(areas)), wholes, np.zeros(len(areas)))
        record = Record.of(
            self.sample,
            statistic,
            EstimateIndex(areas),
            self.estimator,
            kind="count" if self.is_never_negative else "value",
            is_total=self.is_total,
            support=Support(rows),
            interval=IntervalRule(bounds=bounds, is_prediction=True),
            notes=notes,
        )
        if self.whole is None:
            return record

        estimand = record.estimand.as_shares("value").of_kind("count", wholes)
        record = record.revised(estimand=estimand)
        lower, upper = IntervalChoice(record).wald(_PRINTED_ALPHA)
        if self.link == "identity" and ((lower < 0) | (upper > wholes)).any():
            return record.revised(notes=record.notes.remarking(_LEAVES_RANGE))
        return record


def stand_in_sample(estimate: np.ndarray, n_units: np.ndarray, df: int | None) -> Sample:
    """Return a sample with a row for each area, which counts that area's units.

    Without ``df``, it has a degree of freedom for each unit but one.
    """
    sample = sample_of(SurveyDesign({"estimate": estimate, "units": n_units}, freq="units"))
    if df is not None:
        sample.df = df
    return sample
