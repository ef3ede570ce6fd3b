"""Raking to the counts of several margins."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.labels import combine_codes
from surveymodels.data.definitions import StepDefinition
from surveymodels.design.base import AnyDesign, after_step, sample_of
from surveymodels.design.variance.statistic import Statistic, stacked
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_PARAMETERS, check_size
from surveymodels.errors.messages import shown
from surveymodels.errors.public_calls import public
from surveymodels.estimation.population.known_totals import check_equal_sums
from surveymodels.estimation.population.rounded_counts import report_largest_gap
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import indicator
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Label
from surveymodels.weighting.calibration import Calibration
from surveymodels.weighting.cautions import warn_of_counts
from surveymodels.weighting.distance import EXACT, Attempt, Distance
from surveymodels.weighting.lone_cells import warn_of_lone_cells
from surveymodels.weighting.margins import Margin
from surveymodels.weighting.rounded_margins import agreeing_targets, sums_by_name

_MAX_LEVELS = 4 * MAX_PARAMETERS  # the variance inverts a matrix of levels by levels
_MAX_SWEEPS = 200  # of proportional fitting, which is slow where margins are much alike


class Raking(Calibration):
    """Calibration with the raking distance, to the counts of several margins.

    Its cells are those of all the margins crossed, and ``x`` marks each cell's level in each.
    ``agreeing`` are the targets to meet in place of the margins' own, if those are rounded.
    """

    def __init__(self, margins: list[Margin], agreeing: np.ndarray | None = None) -> None:
        self._margins = margins
        sizes = [margin.cells.size for margin in margins]
        check_size("The number of raking levels", sum(sizes), _MAX_LEVELS, "Merge levels.")

        cells = combine_codes([margin.cells.codes for margin in margins], sizes)
        first_rows = cells.first_rows()
        self._cell_levels = [margin.cells.codes[first_rows] for margin in margins]
        indicators = list(map(indicator, self._cell_levels, sizes))
        x = sparse.csr_array(sparse.hstack(indicators, format="csr"))
        given = np.concatenate([margin.targets for margin in margins])
        targets = given if agreeing is None else agreeing
        names = [
            f"{margin.name} = {shown(level)}" for margin in margins for level in margin.cells.levels
        ]
        super().__init__(x, cells.codes, targets, names, Distance("raking"))

        self.columns = [name for margin in margins for name in margin.cells.levels.names]
        by_margin = zip(margins, np.split(targets, np.cumsum(sizes)[:-1]), strict=True)
        self.controls = _estimated_targets([replace(m, targets=met) for m, met in by_margin])
        gap = None if agreeing is None else report_largest_gap(names, given, agreeing)
        self.definition = StepDefinition(
            "rake",
            "{names}" if gap is None else "{names}; rounded, with gaps up to {gap}",
            {"margins": tuple((margin.variables, margin.known_totals) for margin in margins)},
            figures={"names": ", ".join(margin.name for margin in margins), "gap": gap},
        )

    def within_rounding(self, tables: Sequence[pd.Series | Estimates]) -> Raking | None:
        """Return the step for targets that are made to agree; None if they do already."""
        agreeing = agreeing_targets(self._margins, tables, self._x, self._names)
        return None if agreeing is None else Raking(self._margins, agreeing)

    def margins(self, weights: np.ndarray) -> pd.DataFrame:
        return pd.concat([margin.report(weights) for margin in self._margins])

    def _solve(self, weights: np.ndarray, targets: np.ndarray, start: np.ndarray) -> Attempt:
        """Fit proportionally, and let Newton finish if the margins are too alike for that."""
        factors = self._proportional_factors(weights, targets)
        zeros = np.zeros(len(start))  # proportional fitting has no multipliers to start from
        finish = super()._solve(weights * factors, targets, zeros)
        return Attempt(zeros, factors * finish.factors, finish.gaps, finish.relative_gaps)

    def _proportional_factors(self, weights: np.ndarray, targets: np.ndarray) -> np.ndarray:
        """Return the cells' factors from iterative proportional fitting of the cells' weights.

        It needs no matrix of levels by levels, which serves the benchmark row "raking to two
        margins of 1,000 levels".
        """
        ends = np.cumsum([margin.cells.size for margin in self._margins])
        targets_by_margin = np.split(targets, ends[:-1])
        factors = np.ones(len(weights))
        for _ in range(_MAX_SWEEPS):
            largest_change = 0.0
            for levels, counts in zip(self._cell_levels, targets_by_margin, strict=True):
                current = np.bincount(levels, weights * factors, len(counts))
                ratios = np.divide(counts, current, np.ones(len(current)), where=current > 0)
                factors *= ratios[levels]
                largest_change = max(largest_change, np.abs(ratios - 1).max())
            if largest_change < EXACT:
                break
        return factors


def _estimated_targets(margins: list[Margin]) -> Statistic | None:
    """Return all the margins' targets as one statistic; None if they are all known."""
    estimated = [margin.estimated for margin in margins if margin.estimated is not None]
    if not estimated:
        return None
    sets = max(len(statistic.values) for statistic in estimated)
    return stacked(
        [margin.estimated or Statistic.constant(margin.targets, sets) for margin in margins]
    )


def _mended(step: Raking, tables: Sequence[pd.Series | Estimates], failure: SurveyError) -> Raking:
    """Return the step with tables that agree, if it was their rounding that made it fail."""
    try:
        mended = step.within_rounding(tables)
    except SurveyError as disagreement:
        raise disagreement from None  # which says more than the failure does
    if mended is None:
        raise failure
    return mended


@public
def rake(
    design: AnyDesign,
    margins: Sequence[pd.Series | Estimates]
    | Mapping[Label, Mapping[Label, float] | pd.Series | Estimates],
) -> AnyDesign:
    """Scale the weights until they meet the known counts of several margins at once.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    margins : list of Series, or dict
        Series or Estimates as for :func:`poststratify`, or ``{variable: {level: count}}``. They
        may overlap, and must agree but for rounding, whose largest gap is reported.

    Returns
    -------
    design

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().cluster, weights="pw", psu="dnum")
    >>> margins = {"stype": {"E": 4421, "H": 755, "M": 1018}, "awards": {"No": 2027, "Yes": 4167}}
    >>> sv.total(sv.rake(design, margins), "awards").estimate.round().tolist()
    [2027.0, 4167.0]
    """
    sample = sample_of(design)
    if isinstance(margins, Mapping):
        totals = [
            counts if isinstance(counts, Estimates) else pd.Series(counts).rename_axis(name)
            for name, counts in margins.items()
        ]
    elif isinstance(margins, pd.Series | Estimates):
        totals = [margins]
    else:
        totals = list(margins)
    if not totals:
        raise SurveyError("There are no margins. Give at least one.")

    aligned = [Margin.read(sample, counts) for counts in totals]
    recipe = Recipe(None, "rake", design, totals)
    step = Raking(aligned)
    try:
        check_equal_sums(sums_by_name(aligned))
        raked = after_step(design, step, recipe)
    except SurveyError as error:  # margins that can be met are spared the search for gaps
        raked = after_step(design, _mended(step, totals, error), recipe)
    warn_of_counts(sample, aligned)
    warn_of_lone_cells(sample_of(raked), [margin.cells for margin in aligned])
    return raked
