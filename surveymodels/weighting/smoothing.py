"""Replacing each weight by its expected value given some variables."""

from __future__ import annotations

import numpy as np

from surveymodels.data.definitions import StepDefinition, Variable
from surveymodels.data.namespace import Formula, capture
from surveymodels.design.base import AnyDesign, after_step, columns_named, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.weights.stack import Weights
from surveymodels.design.weights.steps import (
    AppliedStep,
    Step,
    convergence_advice,
    in_replicate,
    unit_weights,
)
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import counted
from surveymodels.errors.public_calls import public
from surveymodels.linalg.inverses import generalized_inverse
from surveymodels.linalg.matrices import dense, indicator, scale_rows
from surveymodels.linalg.products import crossprod
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Column
from surveymodels.weighting import loess
from surveymodels.weighting.auxiliary import Auxiliary
from surveymodels.weighting.distance import Distance, solve
from surveymodels.weighting.loess import Loess
from surveymodels.weighting.margins import NEEDED

_MOST_LINEARIZED_POINTS = 1500  # the derivatives are matrices of points by points


class LoessSmoothing(Step):
    """Replaces each unit's weight by its LOESS fit on one column.

    See "Trimming and smoothing", docs/formulas.md.
    """

    def __init__(self, sample: Sample, on: Column, span: float | None, guard: bool) -> None:
        self._rows = np.flatnonzero(sample.active)
        self._x = sample.table.finite(on, "on", NEEDED, sample.active)[self._rows]
        self.columns = list(columns_named(sample.table, on=on))
        self._freq = sample.freq[self._rows]
        self._guard = guard

        self._keeps_all = span is None and self._freq.sum() < loess.LEAST_UNITS
        if self._keeps_all:
            warn(
                f"With under {loess.LEAST_UNITS} units no span can be chosen: weights kept.",
                DataWarning,
            )
        if span is None:
            weights = sample.weights[self._rows] / self._freq
            self._span = loess.best_span(self._x, weights, self._freq)
        else:
            self._span = span

        name = sample.table.column(on, "on").name
        self.definition = StepDefinition(
            "smooth_weights",
            "on {on}, span {span:g}",
            {"on": Variable(name), "given span": span, "guard": guard},
            figures={"span": self._span},
        )

    def apply(self, weights: Weights) -> Weights:
        values = weights.values[:, self._rows]
        counts = weights.counts[:, self._rows]
        smoothed, keeps_weight = self._fit(values, counts)
        after = weights.zeros()
        after[:, self._rows] = np.where(keeps_weight, values, counts * smoothed)
        return weights.with_values(after)

    def pull_back(self, influence: Influence, n_statistics: int, applied: AppliedStep) -> Influence:
        """Differentiate ``count * fit`` in the row's count, and the fit in every point's totals."""
        rows = self._rows
        n_rows = len(applied.before)
        values = applied.before[None, rows]
        counts = applied.counts[None, rows]
        keeps_weight = self._fit(values, counts)[1][0]
        kept = np.zeros(n_rows)
        kept[rows] = keeps_weight
        replaced = np.zeros(n_rows)
        replaced[rows] = ~keeps_weight

        smoother = Loess(self._x, self._freq, _MOST_LINEARIZED_POINTS)
        lines = smoother.lines(self._span, counts, values)
        fit_by_total, fit_by_count = smoother.derivatives(self._span, lines)
        codes = np.full(n_rows, -1)
        codes[rows] = smoother.codes
        points = indicator(codes, len(smoother.points))
        slopes_in_fits = influence.project(points, applied.counts * replaced, n_statistics)
        through_fits = Influence(
            InfluenceTerm(points, slopes_in_fits @ fit_by_total),
            InfluenceTerm(points, slopes_in_fits @ fit_by_count, on_counts=True),
        )

        smoothed = replaced * unit_weights(applied.after, applied.counts)
        return influence.scaled(kept) + influence.moved_to_counts(smoothed) + through_fits

    def _fit(self, values: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the smoothed unit weights, and mark the units that keep theirs instead.

        All the arrays are sets by the rows with weight.
        """
        smoother = Loess(self._x, self._freq)
        lines = smoother.lines(self._span, counts, values)
        smoothed = lines.level[:, smoother.codes]
        keeps_weight = np.full(smoothed.shape, self._keeps_all)
        if self._guard:
            is_far = loess.is_far_out(self._x, self._freq)
            leverage = lines.leverage[:, smoother.codes]
            keeps_weight |= loess.guarded(smoothed, unit_weights(values, counts), is_far, leverage)
        return smoothed, keeps_weight


class ModelSmoothing(Step):
    """A log-linear model of the weights. Fitting it is raking the counts to the weighted totals.

    See "Trimming and smoothing", docs/formulas.md.
    """

    def __init__(self, sample: Sample, formula: Formula) -> None:
        self._auxiliary = Auxiliary(sample, formula)
        self.columns = self._auxiliary.predictors.columns
        arguments = {"formula": self._auxiliary.expression}
        self.definition = StepDefinition("smooth_weights", "{formula}", arguments)

    def apply(self, weights: Weights) -> Weights:
        x = self._auxiliary.x
        rows = self._auxiliary.rows
        after = weights.zeros()
        # Start from the mean weight, which only an intercept can absorb.
        has_intercept = (dense(x[:, :1]) == 1).all()
        mean_weight = weights.full.sum() / weights.block(slice(1), rows, on_counts=True).sum()
        start_weight = mean_weight if has_intercept else 1.0

        start = np.zeros(x.shape[1])
        for set_number, (values, counts) in enumerate(weights.each_set("Smoothing replicates")):
            equal_weights = start_weight * counts[rows]
            attempt = solve(x, equal_weights, x.T @ values[rows], Distance("raking"), start)
            if not attempt.meets_targets:
                raise SurveyError(
                    f"The model of the weights did not converge{in_replicate(set_number)}. "
                    f"{convergence_advice(values)}"
                )
            after[set_number, rows] = equal_weights * attempt.factors
            if set_number == 0:  # replicates start from the full sample's solution
                start = attempt.multipliers
        return weights.with_values(after)

    def pull_back(self, influence: Influence, n_statistics: int, applied: AppliedStep) -> Influence:
        """Return ``x'B`` in the weights and ``m (u - x'B)`` in the counts, for the fit m.

        B is from the regression of the influence values u on x, with the smoothed weights.

        See "Influence through weighting steps", docs/formulas.md.
        """
        x = self._auxiliary.x
        basis = self._auxiliary.basis
        smoothed = unit_weights(applied.after, applied.counts)
        inverse = generalized_inverse(
            crossprod(x, scale_rows(x, applied.after[self._auxiliary.rows]))
        )
        slopes = influence.project(basis, applied.after, n_statistics) @ inverse
        return influence.moved_to_counts(smoothed) + Influence(
            InfluenceTerm(basis, slopes, scale=(smoothed != 0).astype(float)),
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
    recipe = Recipe(None, "smooth_weights", design, on, span=span, guard=guard)
    smoothed = after_step(design, step, recipe)

    n_not_positive = sample.freq[(sample_of(smoothed).weights <= 0) & (sample.weights > 0)].sum()
    if n_not_positive:
        warn(
            f"LOESS left {counted(n_not_positive, 'unit')} with no positive weight. "
            "Use guard=True.",
            DataWarning,
        )
    return smoothed
