"""Calibration to known totals."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple, get_args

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
    fay_advice,
    in_replicate,
)
from surveymodels.display.progress import progress
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import check_choice, counted, listing, shown
from surveymodels.errors.public_calls import public
from surveymodels.estimation.population.population import PopulationLike, as_population, contents_of
from surveymodels.linalg.inverses import generalized_inverse
from surveymodels.linalg.matrices import (
    Matrix,
    RepeatedRows,
    dense,
    diagonal,
    group_totals,
    indicator,
    scale_rows,
)
from surveymodels.linalg.products import crossprod
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Columns
from surveymodels.weighting.auxiliary import Auxiliary
from surveymodels.weighting.cautions import warn_of_population
from surveymodels.weighting.distance import (
    TOLERANCE,
    Attempt,
    CalibrationMethod,
    Distance,
    scaled_inverse,
    solve,
    solve_generalized,
)
from surveymodels.weighting.linear_calibration import calibrate_by_totals, has_many_sets
from surveymodels.weighting.lone_cells import warn_of_lone_cells
from surveymodels.weighting.margins import NEEDED, margin_frame

_ZERO_FACTOR = 1e-12  # a total of zero is met only in the limit, so a smaller factor is made zero
_MOST_GAPS_SHOWN = 3


class _Regression(NamedTuple):
    """What regressing any influence values on the calibration variables takes."""

    applied: AppliedStep  # whose weights it was computed from
    instruments: Matrix  # z, cells by targets; in ordinary calibration, x itself
    weights: np.ndarray  # w, one a row
    inverse: np.ndarray  # of sum(w x z')


class Calibration(Step):
    """Deville and Särndal's calibration: factors ``F(x'lambda)`` that meet the totals of ``x``.

    ``x`` is cells by targets, where a cell is one row or several with the same values. ``cells``
    is the cell of each row of the design, or -1 if it has no weight. ``names`` are the targets'.

    See "Weighting", docs/formulas.md.
    """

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
        self._last_regression: _Regression | None = None

    def apply(self, weights: Weights) -> Weights:
        """Keep factors by cell, or else multipliers by set, if that spares a large array."""
        n_cells = self._x.shape[0]
        if stays_unbuilt(weights, n_cells):
            cell_weights = cell_totals(weights, Labels(self._cells, pd.RangeIndex(n_cells)))
            factors = np.array(list(self._factors_by_set(weights, cell_weights)))
            return scaled_by_cell(weights, self._cells, factors)

        calibrated = self._apply_by_totals(weights)
        if calibrated is not None:
            return calibrated

        values = weights.new_array()
        factors_by_set = self._factors_by_set(weights, map(self._cell_weights, values))
        for set_number, factors in enumerate(factors_by_set):
            values[set_number] *= self._by_row(factors)
        return weights.with_values(values)

    def pull_back(self, influence: Influence, n_statistics: int, applied: AppliedStep) -> Influence:
        """Return the factors times the residuals of the influence values on ``x``."""
        slopes = self.control_slopes(influence, n_statistics, applied)
        minus_fitted = InfluenceTerm(RepeatedRows(self._x, self._cells), -slopes)
        return (influence + Influence(minus_fitted)).scaled(applied.factors)

    def control_slopes(
        self, influence: Influence, n_statistics: int, applied: AppliedStep
    ) -> np.ndarray:
        """Return the coefficients of the influence values on ``x``, statistics by targets."""
        regression = self._last_regression  # read once, since another thread may replace it
        if regression is None or regression.applied is not applied:
            regression = self._regression(applied)
            self._last_regression = regression  # every estimate needs it
        instruments = RepeatedRows(regression.instruments, self._cells)
        return influence.project(instruments, regression.weights, n_statistics) @ regression.inverse

    def _regression(self, applied: AppliedStep) -> _Regression:
        """Return the regression on ``x`` with the input weights, as R has it."""
        weights = applied.before
        is_dropped = (applied.after == 0) & (weights != 0)
        if is_dropped.any():  # by a target of zero
            weights = np.where(is_dropped, 0, weights)
        gram = crossprod(self._x, scale_rows(self._x, self._cell_weights(weights)))
        return _Regression(applied, self._x, weights, generalized_inverse(gram))

    def _cell_weights(self, weights: np.ndarray) -> np.ndarray:
        """Total one set of weights by cell."""
        return group_totals(weights[None], self._cells, self._x.shape[0])[0]

    def _by_row(self, cell_values: np.ndarray) -> np.ndarray:
        """Turn one value a cell into one a row; 0 for a row without a cell."""
        return np.append(cell_values, 0)[self._cells]

    def _solve(self, weights: np.ndarray, targets: np.ndarray, start: np.ndarray) -> Attempt:
        """Calibrate one set of the cells' weights, from the multipliers ``start``."""
        return solve(self._x, weights, targets, self._distance, start)

    def _apply_by_totals(self, weights: Weights) -> Weights | None:
        """Return the weights of a linear calibration of very many sets; None for any other."""
        if self._distance != Distance("linear") or not has_many_sets(weights, self._x.shape[1]):
            return None
        x = dense(RepeatedRows(self._x, self._cells)[:])  # a row of cell -1 has no weight
        targets = control_values(self.controls, self._targets, weights)
        return calibrate_by_totals(weights, x, targets)

    def _factors_by_set(
        self, weights: Weights, cell_weights: Iterable[np.ndarray]
    ) -> Iterator[np.ndarray]:
        """Yield the cells' factors under each set of weights, from the cells' weights in it."""
        targets = control_values(self.controls, self._targets, weights)
        start = np.zeros(len(self._targets))
        n_cells = 0  # those with weight in the full sample
        set_numbers = progress(range(weights.n_sets), "Calibrating replicates")
        for set_number, before in zip(set_numbers, cell_weights, strict=True):
            attempt = self._solve(before, targets[set_number], start)
            if not attempt.meets_targets:
                lacks_rows = int(np.count_nonzero(before)) < n_cells
                message = self._failure_message(attempt, set_number)
                raise SurveyError(message + fay_advice(lacks_rows))
            if set_number == 0:  # replicates start from the full sample's solution
                start = attempt.multipliers
                n_cells = int(np.count_nonzero(before))
            yield np.where(np.abs(attempt.factors) < _ZERO_FACTOR, 0, attempt.factors)

    def _failure_message(self, attempt: Attempt, set_number: int) -> str:
        """Return the words that name the targets which were missed by most."""
        worst_first = np.argsort(-np.nan_to_num(attempt.relative_gaps, nan=np.inf))
        misses = "; ".join(
            f"{self._names[target]} is off by {attempt.gaps[target]:,.6g} "
            f"(target {self._targets[target]:,.10g})"
            for target in worst_first[:_MOST_GAPS_SHOWN]
            if not attempt.relative_gaps[target] < TOLERANCE
        )
        remedy = "Widen the bounds" if self._distance.is_bounded else "Check that they agree"
        return (
            f"The totals cannot be met{in_replicate(set_number)}: {misses}. "
            f"{remedy}, or drop or merge some."
        )


class FormulaCalibration(Calibration):
    """Calibration to the ``totals`` of a formula's columns, which may be ``estimated``."""

    def __init__(
        self,
        auxiliary: Auxiliary,
        totals: np.ndarray,
        estimated: Statistic | None,
        distance: Distance,
    ) -> None:
        self._totals = totals
        self._shift = auxiliary.shift
        self._column_names = auxiliary.names
        # A column that was shifted loses its shift times the intercept's total, which is first.
        targets = totals - self._shift * totals[0]
        if estimated is not None:
            n_totals = len(totals)
            shift_by_first = indicator(np.zeros(n_totals, np.intp), n_totals, self._shift)
            to_targets = diagonal(np.ones(n_totals)) - shift_by_first
            self.controls = estimated.mapped(Transformation(to_targets))

        names = [shown(name) for name in auxiliary.names]
        super().__init__(auxiliary.x, auxiliary.positions, targets, names, distance)
        self.columns = auxiliary.predictors.columns
        arguments = {"distance": distance, "formula": auxiliary.expression}
        self.definition = StepDefinition("calibrate", "{distance.method}: {formula}", arguments)

    def margins(self, weights: np.ndarray) -> pd.DataFrame:
        shifted_totals = self._x.T @ self._cell_weights(weights)
        achieved = shifted_totals + self._shift * shifted_totals[0]
        return margin_frame("column", self._column_names, self._totals, achieved)


class GeneralizedCalibration(FormulaCalibration):
    """Calibration whose factors ``F(z'lambda)`` depend on instruments z, shaped like ``x``.

    They are the columns of ``instruments``, or else of the formula. With ``same_within``, they
    are the means of those columns in each cluster.

    See "Designs", docs/formulas.md.
    """

    def __init__(
        self,
        auxiliary: Auxiliary,
        totals: np.ndarray,
        estimated: Statistic | None,
        distance: Distance,
        *,
        sample: Sample,
        instruments: Formula | None,
        same_within: Columns,
    ) -> None:
        super().__init__(auxiliary, totals, estimated, distance)
        variables = auxiliary
        wording = self.definition.wording
        if instruments is not None:  # the factors then stand for one over the chance of response
            variables = _read_instruments(sample, auxiliary, instruments)
            self.adds_variance = bool(sample.sampled_fraction.any())
            self.selection = PoissonSelection(None, np.ones(len(sample)))
            wording += "; instruments {instruments}"

        cluster_columns = columns_named(sample.table, same_within=same_within)
        arguments = {
            **self.definition.arguments,
            "instruments": variables.expression,
            "same_within": Crossed.of(cluster_columns),
        }
        self.definition = StepDefinition("calibrate", wording, arguments)
        self.columns = [*self.columns, *variables.predictors.columns, *cluster_columns]
        if same_within is None:
            self._z = dense(variables.x)
        else:
            self._z = _cluster_means(sample, variables, same_within)

    def extra_variance(
        self, influence: Influence, n_statistics: int, applied: AppliedStep
    ) -> Extras:
        residuals = self.pull_back(influence, n_statistics, applied)
        return applied.response_variance(residuals, n_statistics)

    def _regression(self, applied: AppliedStep) -> _Regression:
        """Return the instrumental regression, weighted by ``w F'``: the exact derivative."""
        cell_weights = self._cell_weights(applied.before)
        attempt = self._solve(cell_weights, self._targets, np.zeros(len(self._targets)))
        _, _, slopes = self._distance(self._z @ attempt.multipliers)
        inverse = scaled_inverse(crossprod(self._x, scale_rows(self._z, cell_weights * slopes)))
        return _Regression(applied, self._z, applied.before * self._by_row(slopes), inverse)

    def _solve(self, weights: np.ndarray, targets: np.ndarray, start: np.ndarray) -> Attempt:
        return solve_generalized(self._x, self._z, weights, targets, self._distance, start)

    def _apply_by_totals(self, weights: Weights) -> None:
        return None


def _cluster_means(sample: Sample, auxiliary: Auxiliary, same_within: Columns) -> np.ndarray:
    """Return ``auxiliary.x`` with each row replaced by the weighted mean of its cluster."""
    clusters = sample.table.complete_groups(same_within, "same_within", NEEDED, sample.active)
    codes = clusters.codes[auxiliary.rows]
    members = indicator(codes, clusters.size, sample.weights[auxiliary.rows]).T
    cluster_weights = members @ np.ones(len(codes))
    divisors = np.where(cluster_weights == 0, 1, cluster_weights)
    return (dense(members @ auxiliary.x) / divisors[:, None])[codes]


def _read_instruments(sample: Sample, auxiliary: Auxiliary, formula: Formula) -> Auxiliary:
    """Return the instruments, if they have as many columns as the calibration variables."""
    instruments = Auxiliary(sample, formula, remedy="Subset the design to the respondents first.")
    names = instruments.names
    if len(names) != len(auxiliary.names):
        raise SurveyError(
            f"instruments has {len(names)} columns ({listing(names)}) and the formula "
            f"{len(auxiliary.names)} ({listing(auxiliary.names)}). Give as many of each."
        )
    return instruments


@public
def calibrate(
    design: AnyDesign,
    formula: str,
    population: PopulationLike,
    *,
    method: CalibrationMethod = "linear",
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
    check_choice("method", method, get_args(CalibrationMethod))
    if method == "logit" and (bounds is None or not np.isfinite(bounds).all()):
        raise SurveyError("method='logit' needs finite bounds, such as bounds=(0.5, 2).")
    if bounds is not None and not (len(bounds) == 2 and bounds[0] < 1 < bounds[1]):
        raise SurveyError(f"bounds={bounds} limit new weight over old, so need lower < 1 < upper.")

    sample = sample_of(design)
    population = as_population(population)
    formula = capture(formula, sample.table.frame.columns)
    auxiliary = Auxiliary(sample, formula)
    contents = contents_of(population)
    totals, size = contents.column_totals(auxiliary.predictors)
    estimated = contents.estimated_column_totals(sample, auxiliary.predictors)
    distance = Distance(method, *(bounds or ()))
    if instruments is not None:
        instruments = capture(instruments, sample.table.frame.columns)

    if same_within is None and instruments is None:
        step = FormulaCalibration(auxiliary, totals, estimated, distance)
    else:
        step = GeneralizedCalibration(
            auxiliary,
            totals,
            estimated,
            distance,
            sample=sample,
            instruments=instruments,
            same_within=same_within,
        )
    recipe = Recipe(
        None,
        "calibrate",
        design,
        formula,
        population,
        method=method,
        bounds=bounds,
        same_within=same_within,
        instruments=instruments,
    )
    calibrated = after_step(design, step, recipe)

    is_for_response = instruments is not None
    warn_of_population(sample, auxiliary, contents, totals, size, is_for_response=is_for_response)
    warn_of_lone_cells(sample_of(calibrated), auxiliary.classes())
    n_negative = sample.freq[(sample_of(calibrated).weights < 0) & (sample.weights > 0)].sum()
    if n_negative:
        message = f"Calibration gave {counted(n_negative, 'negative weight')}."
        warn(f"{message} Use method='raking' or bounds= to keep them positive.", DataWarning)
    return calibrated
