"""Replacing each weight by its expected value given some variables."""

from __future__ import annotations

import numpy as np

from surveymodels.data.definitions import StepDefinition, Variable
from surveymodels.data.namespace import Formula, capture
from surveymodels.design.base import AnyDesign, after_step, columns_named, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.weights.stack import Weights
from surveymodels.design.weights.steps import AppliedStep, Step, in_replicate, unit_weights
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import counted
from surveymodels.errors.public_calls import public
from surveymodels.linalg.matrices import dense, indicator, inner, scale_rows, symmetric_solver
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Column
from surveymodels.weighting import distance, loess
from surveymodels.weighting.auxiliary import Auxiliary
from surveymodels.weighting.loess import Loess
from surveymodels.weighting.margins import NEEDED

_MOST_LINEARIZED_POINTS = 1500


class LoessSmoothing(Step):
    def __init__(self, sample: Sample, on: Column, span: float | None, guard: bool) -> None:
        self._rows = rows = np.flatnonzero(sample.active)
        self._x = sample.table.finite(on, "on", NEEDED, sample.active)[rows]
        self.columns = list(columns_named(sample.table, on=on))
        self._freq = sample.freq[rows]
        self._guard = guard
        self._is_idle = span is None and self._freq.sum() < loess.LEAST_UNITS
        if self._is_idle:
            warn(
                f"With under {loess.LEAST_UNITS} units no span can be chosen: weights kept.",
                DataWarning,
            )
        self._span = span or loess.best_span(self._x, sample.weights[rows] / self._freq, self._freq)
        self.definition = StepDefinition(
            "smooth_weights",
            "on {on}, span {span:g}",
            {
                "on": Variable(sample.table.column(on, "on").name),
                "given span": span,
                "guard": guard,
            },
            figures={"span": self._span},
        )

    def _fit(self, values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the smoothed unit weights, and which units keep their own instead."""
        smoother = Loess(self._x, self._freq)
        lines = smoother.lines(self._span, counts, values)
        smoothed = lines.level[:, smoother.codes]
        own = unit_weights(values, counts)
        keeps = np.full(smoothed.shape, self._is_idle)
        if self._guard:
            far = loess.far_out(self._x, self._freq)
            keeps |= loess.guarded(smoothed, own, far, lines.leverage[:, smoother.codes])
        return smoothed, keeps

    def apply(self, weights: Weights) -> np.ndarray:
        values = weights.values[:, self._rows]
        counts = weights.counts[:, self._rows]
        smoothed, keeps = self._fit(values, counts)
        after = weights.zeros()
        after[:, self._rows] = np.where(keeps, values, counts * smoothed)
        return after

    def pull_back(self, influence: Influence, size: int, change: AppliedStep) -> Influence:
        rows = self._rows
        length = len(change.before)
        values = change.before[None, rows]
        counts = change.counts[None, rows]
        replaced = np.zeros(length)
        codes = np.full(length, -1)
        replaced[rows] = ~self._fit(values, counts)[1][0]
        smoother = Loess(self._x, self._freq, _MOST_LINEARIZED_POINTS)
        codes[rows] = smoother.codes
        by_total, by_count = smoother.derivatives(
            self._span, smoother.lines(self._span, counts, values)
        )
        points = indicator(codes, len(smoother.points))
        pooled = influence.project(points, change.counts * replaced, size)
        return (
            influence.scaled((1 - replaced) * (codes >= 0))
            + influence.moved_to_counts(replaced * unit_weights(change.after, change.counts))
            + Influence(
                InfluenceTerm(points, pooled @ by_total),
                InfluenceTerm(points, pooled @ by_count, on_counts=True),
            )
        )


class ModelSmoothing(Step):
    """A log-linear model of the weights. Fitting it is raking the counts to the weighted totals."""

    def __init__(self, sample: Sample, formula: Formula) -> None:
        self._auxiliary = Auxiliary(sample, formula)
        self.columns = self._auxiliary.predictors.columns
        arguments = {"formula": self._auxiliary.expression}
        self.definition = StepDefinition("smooth_weights", "{formula}", arguments)

    def apply(self, weights: Weights) -> np.ndarray:
        x = self._auxiliary.x
        rows = self._auxiliary.rows
        after = weights.zeros()
        start = np.zeros(x.shape[1])
        # From the mean weight, which only an intercept can absorb.
        mean = weights.full.sum() / weights.block(slice(1), rows, on_counts=True).sum()
        base = mean if (dense(x[:, :1]) == 1).all() else 1.0
        for at, (values, counts) in enumerate(weights.each_set("Smoothing replicates")):
            found = distance.solve(
                x, base * counts[rows], x.T @ values[rows], distance.Distance("raking"), start
            )
            if not found.worst < distance.TOLERANCE:
                raise SurveyError(
                    f"The model of the weights did not converge{in_replicate(at)}. Simplify it."
                )
            after[at, rows] = base * counts[rows] * found.factors
            start = found.multipliers if at == 0 else start
        return after

    def pull_back(self, influence: Influence, size: int, change: AppliedStep) -> Influence:
        auxiliary = self._auxiliary
        smoothed = unit_weights(change.after, change.counts)
        x = auxiliary.x
        basis = auxiliary.basis
        inverse = symmetric_solver(inner(x, scale_rows(x, change.after[auxiliary.rows])))
        slopes = influence.project(basis, change.after, size) @ inverse
        return influence.moved_to_counts(smoothed) + Influence(
            InfluenceTerm(basis, slopes, scale=1.0 * (smoothed != 0)),
            InfluenceTerm(basis, slopes, scale=-smoothed, on_counts=True),
        )


@public
def smooth_weights(
    design: AnyDesign, on: Column, *, span: float | None = None, guard: bool = True
) -> AnyDesign:
    """Replace each weight by its estimated mean among sampled units with like values.

    The result is valid only for analyses whose variables are all in ``on``. Variances cover the
    estimation of the smoothed weights, at the chosen span.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    on : column or formula
        A numeric column for LOESS (local linear, tricube weights), or ``"~ y + x"`` for a
        log-linear model of the weights.
    span : float, optional
        The share of units in each LOESS neighbourhood. By default it is chosen by AICc.
    guard : bool
        An isolated extreme unit keeps its own weight if LOESS would raise it, and so does a unit
        whose fit is not positive. If false, the result is plain LOESS.

    Returns
    -------
    design

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, weights="pw", strata="stype")
    >>> bool(sv.smooth_weights(design, "api00").weights.std() < design.weights.std())
    True
    """
    sample = sample_of(design)
    step: Step
    if isinstance(on, str) and "~" in on and on not in sample.table.frame.columns:
        if span is not None:
            raise SurveyError("span is for LOESS on a column. Leave it out with a formula.")
        on = capture(on, sample.table.frame.columns)
        step = ModelSmoothing(sample, on)
    elif span is not None and not 0 < span <= 1:
        raise SurveyError(f"span={span} is a share of the units, so it must be in (0, 1].")
    else:
        step = LoessSmoothing(sample, on, span, guard)
    smoothed = after_step(
        design, step, Recipe(None, "smooth_weights", design, on, span=span, guard=guard)
    )
    lost = sample.freq[(sample_of(smoothed).weights <= 0) & (sample.weights > 0)].sum()
    if lost:
        warn(
            f"LOESS left {counted(lost, 'unit')} with no positive weight. Use guard=True.",
            DataWarning,
        )
    return smoothed
