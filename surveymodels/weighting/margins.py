"""Known totals by level, tied to the rows of a sample."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, locate
from surveymodels.data.definitions import Constants, Crossed
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.errors import SurveyError
from surveymodels.estimation.algebra.known_margins import align_margin, read_margin
from surveymodels.estimation.population.estimated_totals import as_controls, warn_unless_counts
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import indicator
from surveymodels.typing import Label

NEEDED = "Every row with weight needs it: impute it, or give 'unknown' its own level."


@dataclass(frozen=True)
class Margin:
    cells: Labels  # -1 for a row without weight
    targets: np.ndarray
    estimated: Statistic | None = None  # the targets, if they have an error of their own

    @classmethod
    def read(cls, sample: Sample, totals: object, *, signed: bool = False) -> Margin:
        if isinstance(totals, Estimates):
            if not signed:
                warn_unless_counts(totals, "To meet a variable's totals, use poststratify with x=.")
            known = cls.read(sample, totals.estimate, signed=signed)
            index = totals.estimate.index
            choice = indicator(locate(known.cells.levels, index), len(index))
            return replace(
                known, estimated=as_controls(sample, totals).mapped(Transformation(choice))
            )
        if not isinstance(totals, pd.Series) or None in totals.index.names:
            raise SurveyError(
                "Totals must be a Series whose index is named after the variable, as "
                "population.value_counts('region') gives. Name it with .rename_axis('region')."
            )
        cells = sample.table.complete_groups(
            list(totals.index.names), "totals", NEEDED, sample.active
        )
        return cls(cells, align_margin(read_margin(totals, signed=signed), cells.levels))

    @property
    def variables(self) -> Crossed:
        return Crossed.of(self.cells.levels.names, if_none="total")

    @property
    def name(self) -> str:
        return str(self.variables)

    @property
    def known_totals(self) -> Constants | None:
        """The targets, unless they are estimates, which may differ between imputations."""
        if self.estimated is not None:
            return None
        return Constants(tuple(self.cells.levels), tuple(self.targets), is_signed=False)

    def report(self, weights: np.ndarray) -> pd.DataFrame:
        achieved = np.bincount(self.cells.codes + 1, weights, self.cells.size + 1)[1:]
        return margin_frame(self.name, self.cells.levels.tolist(), self.targets, achieved)


def margin_frame(
    name: str, levels: Sequence[Label], targets: np.ndarray, achieved: np.ndarray
) -> pd.DataFrame:
    return pd.DataFrame({"margin": name, "level": levels, "target": targets, "achieved": achieved})


def whole_sample(sample: Sample) -> Labels:
    return sample.table.groups(None, "", sample.active)
