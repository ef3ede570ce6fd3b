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
from surveymodels.estimation.population import checks
from surveymodels.estimation.population.estimated_totals import as_controls, warn_unless_counts
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import group_totals, indicator
from surveymodels.typing import Label

# The remedy for a missing value in a variable that a step needs.
NEEDED = "Every row with weight needs it: impute it, or give 'unknown' its own level."


@dataclass(frozen=True)
class Margin:
    """The cells of one variable, or of several crossed, with a target for each."""

    cells: Labels  # of each row; -1 for a row without weight
    targets: np.ndarray  # one a cell
    estimated: Statistic | None = None  # the targets, if they are estimates

    @classmethod
    def read(cls, sample: Sample, totals: object, *, signed: bool = False) -> Margin:
        """Return the margin of a Series or Estimates, whose index names its variables.

        The totals are counts of units, unless they are ``signed`` totals of some amount.
        """
        if isinstance(totals, Estimates):
            if not signed:
                warn_unless_counts(totals, "To meet a variable's totals, use poststratify with x=.")
            margin = cls.read(sample, totals.estimate, signed=signed)
            index = totals.estimate.index
            in_cell_order = indicator(locate(margin.cells.levels, index), len(index))
            estimated = as_controls(sample, totals).mapped(Transformation(in_cell_order))
            return replace(margin, estimated=estimated)

        if not isinstance(totals, pd.Series) or None in totals.index.names:
            raise SurveyError(
                "Totals must be a Series whose index is named after the variable, as "
                "population.value_counts('region') gives. Name it with .rename_axis('region')."
            )
        variables = list(totals.index.names)
        cells = sample.table.complete_groups(variables, "totals", NEEDED, sample.active)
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

    def se_of_sum(self, sample: Sample) -> float:
        """Return the standard error of the targets' sum."""
        if self.estimated is None:
            return 0.0
        return checks.se_of_sum(sample.without_steps(), self.estimated)

    def report(self, weights: np.ndarray) -> pd.DataFrame:
        """Return each cell's target, and the total that one set of ``weights`` achieves."""
        achieved = group_totals(weights[None], self.cells.codes, self.cells.size)[0]
        return margin_frame(self.name, self.cells.levels.tolist(), self.targets, achieved)


def margin_frame(
    name: str, levels: Sequence[Label], targets: np.ndarray, achieved: np.ndarray
) -> pd.DataFrame:
    """Return one margin's rows of the table that :meth:`Step.margins` gives."""
    return pd.DataFrame({"margin": name, "level": levels, "target": targets, "achieved": achieved})


def whole_sample(sample: Sample) -> Labels:
    """Return one cell that holds every row with weight."""
    return sample.table.groups(None, "", sample.active)
