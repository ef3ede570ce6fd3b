"""Steps that scale the weights by one factor in each cell: post-stratifying and normalizing."""

from __future__ import annotations

from typing import cast

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.data.definitions import StepDefinition, Variable
from surveymodels.design.base import AnyDesign, after_step, columns_named, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.weights.cell_scaled import cell_totals, scaled_by_cell
from surveymodels.design.weights.stack import Weights
from surveymodels.design.weights.steps import (
    AppliedStep,
    Step,
    control_values,
    fay_advice,
    in_replicate,
)
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import shown
from surveymodels.errors.public_calls import public
from surveymodels.estimation.population.estimated_totals import as_controls, warn_unless_counts
from surveymodels.estimation.results.estimate_table import record_of
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import group_totals, indicator
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Column
from surveymodels.weighting import cautions, lone_cells
from surveymodels.weighting.margins import NEEDED, Margin, whole_sample


def cell_factors(
    cells: Labels, targets: np.ndarray, current: np.ndarray, problem: str
) -> np.ndarray:
    """Return ``targets / current``, sets by cells; raise if no positive factor meets a target.

    ``problem`` says in the message what such a cell has, as in "no respondent".
    """
    unreachable = np.argwhere((current * targets <= 0) & (targets != 0))
    if unreachable.size:
        set_number, cell = unreachable[0]
        names = " x ".join(shown(name) for name in cells.levels.names if name is not None)
        where = f"The cell {shown(cells.levels[cell])} of {names}" if names else "The sample"
        target = np.broadcast_to(targets, current.shape)[set_number, cell]
        remedy = " Merge it with a similar cell." if cells.size > 1 else ""
        lacks_rows = set_number > 0 and current[set_number, cell] == 0
        raise SurveyError(
            f"{where} has {problem}{in_replicate(set_number)}, so its total would be off by "
            f"{target:,.10g}.{remedy}{fay_advice(lacks_rows)}"
        )
    return np.divide(targets, current, np.zeros(current.shape), where=current != 0)


def cell_means(
    influence: Influence,
    n_statistics: int,
    cells: Labels,
    weights: np.ndarray,
    x: np.ndarray | float = 1.0,
) -> np.ndarray:
    """Return ``sum(w u) / sum(w x)`` in each cell, statistics by cells, for influence values u."""
    x_totals = group_totals((weights * x)[None], cells.codes, cells.size)[0]
    influence_totals = influence.project(indicator(cells.codes, cells.size), weights, n_statistics)
    return influence_totals / np.where(x_totals == 0, 1, x_totals)


class Poststratification(Step):
    """Scales each cell so that its weighted count, or total of ``x``, is the known one.

    See "Influence through weighting steps", docs/formulas.md.
    """

    def __init__(self, margin: Margin, x: np.ndarray | float, definition: StepDefinition) -> None:
        self._margin = margin
        self._x = x
        self.definition = definition
        self.columns = list(margin.cells.levels.names)
        self.controls = margin.estimated

    def apply(self, weights: Weights) -> Weights:
        cells = self._margin.cells
        current = cell_totals(weights, cells, self._x)
        targets = control_values(self.controls, self._margin.targets, weights)
        are_counts = np.isscalar(self._x)
        problem = "no weight to scale" if are_counts else "no total of x with the target's sign"
        factors = cell_factors(cells, targets, current, problem)
        return scaled_by_cell(weights, cells.codes, factors)

    def pull_back(self, influence: Influence, n_statistics: int, applied: AppliedStep) -> Influence:
        """Return ``g (u - x B)``, for the factor g and the cell's ratio B of u to x."""
        cells = self._margin.cells
        factors = applied.factors
        ratios = self.control_slopes(influence, n_statistics, applied)
        basis = indicator(cells.codes, cells.size, -factors * self._x)
        return influence.scaled(factors) + Influence(InfluenceTerm(basis, ratios))

    def control_slopes(
        self, influence: Influence, n_statistics: int, applied: AppliedStep
    ) -> np.ndarray:
        return cell_means(influence, n_statistics, self._margin.cells, applied.after, self._x)

    def margins(self, weights: np.ndarray) -> pd.DataFrame:
        return self._margin.report(weights * self._x)

    def warn_of_totals(self, sample: Sample) -> None:
        """Warn if the totals cannot be those of this sample's population."""
        if isinstance(self._x, np.ndarray):
            name = cast(Variable, self.definition.arguments["x"]).name
            cautions.warn_of_amounts(sample, self._margin, self._x, name)
        else:
            cautions.warn_of_counts(sample, [self._margin])

    def warn_of_lone_cells(self, weighted: Sample) -> None:
        """Warn if the step has left ``weighted`` without much of its variance."""
        if self._margin.cells.size > 1:
            lone_cells.warn_of_lone_cells(weighted, [self._margin.cells])


def poststratification(
    sample: Sample, totals: pd.Series | Estimates | float, x: Column
) -> Poststratification:
    """Return the step that meets ``totals`` of ``x``, or with no ``x``, counts of units."""
    x_values = 1.0 if x is None else sample.table.finite(x, "x", NEEDED, sample.active)
    margin = _read_totals(sample, totals, are_counts=x is None)

    arguments: dict[str, object] = {"cells": margin.variables, "totals": margin.known_totals}
    wording = "counts by {cells}"
    if x is not None:
        arguments["x"] = Variable(sample.table.column(x, "x").name)
        wording = "totals of {x} by {cells}"
    step = Poststratification(margin, x_values, StepDefinition("poststratify", wording, arguments))
    step.columns = [*step.columns, *columns_named(sample.table, x=x)]
    return step


def _read_totals(sample: Sample, totals: pd.Series | Estimates | float, are_counts: bool) -> Margin:
    """Return the margin of totals by cell, or of one total for the whole sample."""
    if isinstance(totals, Estimates) and record_of(totals).entries.index.names == [None]:
        if are_counts:
            warn_unless_counts(totals, "To meet a variable's total, use poststratify with x=.")
        return Margin(whole_sample(sample), record_of(totals).values, as_controls(sample, totals))
    if not np.isscalar(totals):
        return Margin.read(sample, totals, signed=not are_counts)

    total = cast(float, totals)
    if not 0 < abs(total) < np.inf or (are_counts and not total > 0):
        raise SurveyError(f"The total must be a positive number, not {total!r}.")
    return Margin(whole_sample(sample), np.array([total], dtype=float))


@public
def poststratify(
    design: AnyDesign, totals: pd.Series | Estimates | float, *, x: Column = None
) -> AnyDesign:
    """Scale the weights in each post-stratum to a known count, or to a known total of ``x``.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    totals : Series or Estimates
        Its index names are the columns that define the post-strata. Estimates from another survey
        add their variance.
    x : column, optional
        The auxiliary variable that ``totals`` are totals of.

    Returns
    -------
    design
        Of the same kind, with the step in every variance.

    Examples
    --------
    >>> import surveymodels as sv
    >>> api = sv.datasets.load_api()
    >>> design = sv.SurveyDesign(api.cluster, weights="pw", psu="dnum")
    >>> adjusted = sv.poststratify(design, api.population["stype"].value_counts())
    >>> sv.total(adjusted, "stype").estimate.round().tolist()
    [4421.0, 755.0, 1018.0]
    """
    step = poststratification(sample_of(design), totals, x)
    weighted = after_step(design, step, Recipe(None, "poststratify", design, totals, x=x))
    step.warn_of_totals(sample_of(design))
    step.warn_of_lone_cells(sample_of(weighted))
    return weighted


@public
def normalize(design: AnyDesign, total: float | None = None) -> AnyDesign:
    """Scale the weights to a given sum. Means, ratios and coefficients do not change.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    total : float, optional
        The default is the number of units with weight.

    Returns
    -------
    design

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, weights="pw")
    >>> sv.normalize(design).weights.mean().round(6).item()
    1.0
    """
    sample = sample_of(design)
    target = sample.freq[sample.weights != 0].sum() if total is None else float(total)
    step = poststratification(sample, target, x=None)
    step.definition = StepDefinition("normalize", "to {sum:,.10g}", figures={"sum": target})
    return after_step(design, step, Recipe(None, "normalize", design, total))
