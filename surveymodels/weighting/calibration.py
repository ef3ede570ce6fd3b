"""Calibration to known totals."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.data.definitions import Crossed, StepDefinition
from surveymodels.data.namespace import Formula, capture
from surveymodels.design.base import AnyDesign, after_step, columns_named, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.extra_variance import Extras
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.design.weights.cell_scaled import cell_totals, scaled_by_cell, stays_unbuilt
from surveymodels.design.weights.stack import Weights
from surveymodels.design.weights.steps import (
    AppliedStep,
    PoissonSelection,
    Step,
    control_values,
    in_replicate,
)
from surveymodels.display.progress import progress
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import check_choice, counted, listing, shown
from surveymodels.errors.public_calls import public
from surveymodels.estimation.population.population import PopulationLike, as_population, contents_of
from surveymodels.linalg.matrices import (
    Matrix,
    RepeatedRows,
    dense,
    diagonal,
    group_totals,
    indicator,
    inner,
    scale_rows,
    symmetric_solver,
)
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Columns
from surveymodels.weighting import distance as distances
from surveymodels.weighting.auxiliary import Auxiliary
from surveymodels.weighting.distance import Attempt, Distance
from surveymodels.weighting.linear_calibration import calibrate_by_totals, has_many_sets
from surveymodels.weighting.margins import NEEDED, margin_frame


class Calibration(Step):
    """Meets the totals of ``x``, which has a row for each cell of rows with the same values."""

    def __init__(
        self,
        x: Matrix,
        cells: np.ndarray,
        targets: np.ndarray,
        names: Sequence[str],
        distance: Distance,
    ) -> None:
        self._x = x
        self._cells = cells
        self._targets = targets
        self._names = names
        self._distance = distance
        self._inverse: tuple[AppliedStep, np.ndarray] | None = None

    def _pooled(self, weights: np.ndarray) -> np.ndarray:
        return group_totals(weights[None], self._cells, self._x.shape[0])[0]

    def _solve(self, weights: np.ndarray, targets: np.ndarray, start: np.ndarray) -> Attempt:
        return distances.solve(self._x, weights, targets, self._distance, start)

    def applied(self, weights: Weights) -> Weights:
        size = self._x.shape[0]
        if stays_unbuilt(weights, size):
            totals = cell_totals(weights, Labels(self._cells, pd.RangeIndex(size)))
            found = np.array(list(self._factors(weights, totals)))
            return scaled_by_cell(weights, self._cells, found)
        if (scaled := self._by_totals(weights)) is not None:
            return scaled
        after = weights.new_array()
        for at, factors in enumerate(self._factors(weights, map(self._pooled, after))):
            after[at] *= np.append(factors, 0)[self._cells]
        return weights.with_values(after)

    def _by_totals(self, weights: Weights) -> Weights | None:
        if self._distance != Distance("linear") or not has_many_sets(weights, self._x.shape[1]):
            return None
        x = dense(RepeatedRows(self._x, self._cells)[:])  # a row of cell -1 has no weight
        targets = control_values(self.controls, self._targets, weights)
        return calibrate_by_totals(weights, x, targets)

    def _factors(self, weights: Weights, pooled: Iterable[np.ndarray]) -> Iterator[np.ndarray]:
        """Yield the cells' factors under each set of weights, from the cells' weights in it."""
        targets = control_values(self.controls, self._targets, weights)
        start = np.zeros(len(self._targets))
        sets = progress(range(weights.sets), "Calibrating replicates")
        for at, before in zip(sets, pooled, strict=True):
            found = self._solve(before, targets[at], start)
            if not found.worst < distances.TOLERANCE:
                raise SurveyError(self._failure(found, at))
            start = found.multipliers if at == 0 else start
            # A total of zero is met only in the limit.
            yield np.where(np.abs(found.factors) < 1e-12, 0, found.factors)

    def _failure(self, found: Attempt, row: int) -> str:
        worst = np.argsort(-np.nan_to_num(found.relative, nan=np.inf))[:3]
        misses = "; ".join(
            f"{self._names[at]} is off by {found.gaps[at]:,.6g} (target {self._targets[at]:,.10g})"
            for at in worst
            if not found.relative[at] < distances.TOLERANCE
        )
        is_bounded = np.isfinite([self._distance.lower, self._distance.upper]).any()
        remedy = "Widen the bounds, or drop" if is_bounded else "Check that they agree, or drop"
        return f"The totals cannot be met{in_replicate(row)}: {misses}. {remedy} or merge some."

    def control_slopes(self, influence: Influence, size: int, change: AppliedStep) -> np.ndarray:
        """Return the coefficients of a regression with the input weights, as R has it."""
        x = self._x
        weights = change.before * (change.after != 0)
        if self._inverse is None or self._inverse[0] is not change:  # every estimate needs it
            products = inner(x, scale_rows(x, self._pooled(weights)))
            self._inverse = change, symmetric_solver(products)
        return influence.project(RepeatedRows(x, self._cells), weights, size) @ self._inverse[1]

    def pull_back(self, influence: Influence, size: int, change: AppliedStep) -> Influence:
        slopes = self.control_slopes(influence, size, change)
        explained = InfluenceTerm(RepeatedRows(self._x, self._cells), -slopes)
        return (influence + Influence(explained)).scaled(change.factor)


class FormulaCalibration(Calibration):
    def __init__(
        self,
        auxiliary: Auxiliary,
        totals: np.ndarray,
        estimated: Statistic | None,
        distance: Distance,
    ) -> None:
        self._totals = totals
        self._shift = auxiliary.shift
        if estimated is not None:
            shifting = diagonal(np.ones(len(totals))) - indicator(
                np.zeros(len(totals), np.intp), len(totals), self._shift
            )
            self.controls = estimated.mapped(Transformation(shifting))
        names = [shown(name) for name in auxiliary.names]
        super().__init__(
            auxiliary.x, auxiliary.slots, totals - self._shift * totals[0], names, distance
        )
        self._columns = auxiliary.names
        self.columns = auxiliary.predictors.columns
        arguments = {"distance": distance, "formula": auxiliary.expression}
        self.definition = StepDefinition("calibrate", "{distance.method}: {formula}", arguments)

    def margins(self, weights: np.ndarray) -> pd.DataFrame:
        achieved = self._x.T @ self._pooled(weights)
        return margin_frame(
            "column", self._columns, self._totals, achieved + self._shift * achieved[0]
        )


class GeneralizedCalibration(FormulaCalibration):
    """The factors depend on ``instruments``, which has a row and a column for each of ``x``."""

    instruments: np.ndarray
    _solved: tuple[AppliedStep, np.ndarray, np.ndarray] | None = None

    def _by_totals(self, weights: Weights) -> None:
        return None

    def _solve(self, weights: np.ndarray, targets: np.ndarray, start: np.ndarray) -> Attempt:
        return distances.solve_generalized(
            self._x, self.instruments, weights, targets, self._distance, start
        )

    def control_slopes(self, influence: Influence, size: int, change: AppliedStep) -> np.ndarray:
        """Return the coefficients of an instrumental regression, which is the exact derivative."""
        z = self.instruments
        if self._solved is None or self._solved[0] is not change:  # every estimate needs it
            pooled = self._pooled(change.before)
            found = self._solve(pooled, self._targets, np.zeros(len(self._targets)))
            slopes = self._distance(z @ found.multipliers)[2]
            inverse = distances.scaled_inverse(inner(self._x, scale_rows(z, pooled * slopes)))
            self._solved = change, change.before * np.append(slopes, 0)[self._cells], inverse
        _, weights, inverse = self._solved
        return influence.project(RepeatedRows(z, self._cells), weights, size) @ inverse

    def extra_variance(self, influence: Influence, size: int, change: AppliedStep) -> Extras:
        return change.response_variance(self.pull_back(influence, size, change), size)


def _cluster_means(sample: Sample, auxiliary: Auxiliary, same_within: Columns) -> np.ndarray:
    clusters = sample.table.complete_groups(same_within, "same_within", NEEDED, sample.active)
    codes = clusters.codes[auxiliary.rows]
    adding = indicator(codes, clusters.size, sample.weights[auxiliary.rows]).T
    size = adding @ np.ones(len(codes))
    return (dense(adding @ auxiliary.x) / np.where(size == 0, 1, size)[:, None])[codes]


def _read_instruments(sample: Sample, auxiliary: Auxiliary, formula: Formula) -> Auxiliary:
    remedy = "Subset the design to the respondents first."
    found = Auxiliary(sample, formula, remedy)
    if len(found.names) != len(auxiliary.names):
        raise SurveyError(
            f"instruments has {len(found.names)} columns ({listing(found.names)}) and the formula "
            f"{len(auxiliary.names)} ({listing(auxiliary.names)}). Give as many of each."
        )
    return found


@public
def calibrate(
    design: AnyDesign,
    formula: str,
    population: PopulationLike,
    *,
    method: str = "linear",
    bounds: tuple[float, float] | None = None,
    same_within: Columns = None,
    instruments: str | None = None,
) -> AnyDesign:
    """Change the weights as little as possible so that they reproduce auxiliary totals.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    formula : str
        The auxiliary variables, as in ``"~ region + income"``.
    population : Population, DataFrame, design or Estimates
        Units, cells, or :meth:`Population.from_totals`. A first-phase design, or totals estimated
        from another survey, add their own variance.
    method : {"linear", "raking", "logit"}
        "linear" is the GREG weighting, and can give negative weights, with a warning.
    bounds : (lower, upper), optional
        Limits on the ratio of new to old weight. "logit" needs them; the others are truncated.
    same_within : column or list of columns, optional
        Give all members of a cluster, such as a household, one factor. A list is crossed.
    instruments : str, optional
        Let the factors depend on these variables instead, as in ``"~ y + z"``: generalized
        calibration, for respondents whose response depends on y. It needs as many columns as
        ``formula``, which must predict them well.

    Returns
    -------
    design

    Examples
    --------
    >>> import surveymodels as sv
    >>> api = sv.datasets.load_api()
    >>> design = sv.SurveyDesign(api.cluster, weights="pw", psu="dnum")
    >>> calibrated = sv.calibrate(design, "~ stype + api99", api.population)
    >>> sv.total(calibrated, "api99").estimate.round().tolist()
    [3914069.0]
    """
    check_choice("method", method, ("linear", "raking", "logit"))
    if method == "logit" and (bounds is None or not np.isfinite(bounds).all()):
        raise SurveyError("method='logit' needs finite bounds, such as bounds=(0.5, 2).")
    if bounds is not None and not (len(bounds) == 2 and bounds[0] < 1 < bounds[1]):
        raise SurveyError(f"bounds={bounds} limit new weight over old, so need lower < 1 < upper.")
    sample = sample_of(design)
    population = as_population(population)
    formula = capture(formula, sample.table.frame.columns)
    auxiliary = Auxiliary(sample, formula)
    totals = contents_of(population).column_totals(auxiliary.predictors)
    shared = (
        auxiliary,
        totals,
        contents_of(population).estimated_column_totals(sample, auxiliary.predictors),
    )
    distance = Distance(method, *(bounds or ()))
    step: FormulaCalibration
    if same_within is None and instruments is None:
        step = FormulaCalibration(*shared, distance)
    else:
        step = GeneralizedCalibration(*shared, distance)
        source = auxiliary
        wording = step.definition.wording
        if instruments is not None:
            instruments = capture(instruments, sample.table.frame.columns)
            source = _read_instruments(sample, auxiliary, instruments)
            step.adds_variance = bool(sample.sampled_fraction.any())
            step.selection = PoissonSelection(None, np.ones(len(sample)))
            wording += "; instruments {instruments}"
        clusters = Crossed.of(columns_named(sample.table, c=same_within))
        arguments = {"instruments": source.expression, "same_within": clusters}
        step.definition = StepDefinition(
            "calibrate", wording, {**step.definition.arguments, **arguments}
        )
        step.instruments = (
            dense(source.x) if same_within is None else _cluster_means(sample, source, same_within)
        )
        step.columns = [
            *step.columns,
            *source.predictors.columns,
            *columns_named(sample.table, c=same_within),
        ]
    more = {"same_within": same_within, "instruments": instruments}
    recipe = Recipe(
        None, "calibrate", design, formula, population, method=method, bounds=bounds, **more
    )
    calibrated = after_step(design, step, recipe)
    negative = sample.freq[(sample_of(calibrated).weights < 0) & (sample.weights > 0)].sum()
    if negative:
        message = f"Calibration gave {counted(negative, 'negative weight')}."
        warn(f"{message} Use method='raking' or bounds= to keep them positive.", DataWarning)
    return calibrated
