"""Raking to the counts of several margins."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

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
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import indicator
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Label
from surveymodels.weighting.calibration import Calibration
from surveymodels.weighting.distance import Attempt, Distance
from surveymodels.weighting.margins import Margin


class Raking(Calibration):
    def __init__(self, margins: list[Margin]) -> None:
        self._margins = margins
        sizes = [margin.cells.size for margin in margins]
        check_size("The number of raking levels", sum(sizes), 4 * MAX_PARAMETERS, "Merge levels.")
        cells = combine_codes([margin.cells.codes for margin in margins], sizes)
        first = cells.first_rows()
        self._levels = [margin.cells.codes[first] for margin in margins]
        parts = [indicator(codes, size) for codes, size in zip(self._levels, sizes, strict=True)]
        names = [f"{m.name} = {shown(level)}" for m in margins for level in m.cells.levels]
        targets = np.concatenate([margin.targets for margin in margins])
        x = sparse.csr_array(sparse.hstack(parts, format="csr"))
        super().__init__(x, cells.codes, targets, names, Distance("raking"))
        self.columns = [name for margin in margins for name in margin.cells.levels.names]
        if any(margin.estimated for margin in margins):
            sets = max(len(margin.estimated.values) for margin in margins if margin.estimated)
            self.controls = stacked(
                [m.estimated or Statistic.constant(m.targets, sets) for m in margins]
            )
        self.definition = StepDefinition(
            "rake",
            "{names}",
            {"margins": tuple((margin.variables, margin.known_totals) for margin in margins)},
            figures={"names": ", ".join(margin.name for margin in margins)},
        )

    def _solve(self, weights: np.ndarray, targets: np.ndarray, start: np.ndarray) -> Attempt:
        """Fit proportionally, and let Newton finish if the margins are too alike for that."""
        factors = np.ones(len(weights))
        wanted = np.split(targets, np.cumsum([margin.cells.size for margin in self._margins])[:-1])
        for _ in range(200):
            change = 0.0
            for codes, own in zip(self._levels, wanted, strict=True):
                current = np.bincount(codes, weights * factors, len(own))
                step = np.divide(own, current, np.ones(len(current)), where=current > 0)
                factors *= step[codes]
                change = max(change, np.abs(step - 1).max())
            if change < 1e-14:
                break
        found = super()._solve(weights * factors, targets, 0 * start)
        return Attempt(0 * start, factors * found.factors, found.gaps, found.relative)

    def margins(self, weights: np.ndarray) -> pd.DataFrame:
        return pd.concat([margin.report(weights) for margin in self._margins])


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
        may overlap, and must have the same sum.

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
        given = [
            c if isinstance(c, Estimates) else pd.Series(c).rename_axis(name)
            for name, c in margins.items()
        ]
    else:
        given = [margins] if isinstance(margins, pd.Series | Estimates) else list(margins)
    if not given:
        raise SurveyError("There are no margins. Give at least one.")
    read = [Margin.read(sample, counts) for counts in given]
    check_equal_sums({f"margin {at} ({m.name})": m.targets.sum() for at, m in enumerate(read, 1)})
    return after_step(design, Raking(read), Recipe(None, "rake", design, given))
