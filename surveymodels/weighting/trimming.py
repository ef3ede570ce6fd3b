"""Steps that pull in extreme weights: trimming, and Kokic and Bell's winsorization."""

from __future__ import annotations

import numpy as np
from scipy import optimize

from surveymodels.data.definitions import StepDefinition, Variable
from surveymodels.design.base import AnyDesign, after_step, columns_named, sample_of
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.weights.stack import Weights
from surveymodels.design.weights.steps import AppliedStep, Step, in_replicate, unit_weights
from surveymodels.errors import SurveyError
from surveymodels.errors.public_calls import public
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Column, Label

_SAME_WEIGHTS = 1e-9  # a smaller relative gap between two trimmings is rounding error
_SHIFT_PRECISION = 1e-15  # relative to the weights' range: as exactly as floats allow


class Trimming(Step):
    """Bounds the weights and keeps their sum: each becomes ``clip(w + shift, lower, upper)``.

    A replicate bounds each unit's weight, not that times the number of times it was drawn.

    See "Trimming and smoothing", docs/formulas.md.
    """

    def __init__(self, lower: float, upper: float) -> None:
        self._lower = lower
        self._upper = upper
        limits = {"at least": lower, "at most": upper}
        sides = tuple(side for side, limit in limits.items() if np.isfinite(limit))
        stated = ", ".join(f"{side} {limits[side]:g}" for side in sides)
        self.definition = StepDefinition(
            "trim", "{stated}", {"sides": sides}, figures={"stated": stated}
        )

    def apply(self, weights: Weights) -> Weights:
        after = weights.zeros()
        for set_number, (values, counts) in enumerate(weights.each_set("Trimming replicates")):
            rows = np.flatnonzero((values != 0) & (counts != 0))
            trimmed = self._trimmed(values[rows] / counts[rows], counts[rows], set_number)
            after[set_number, rows] = counts[rows] * trimmed
        return weights.with_values(after)

    def contradicts(self, applied: AppliedStep, other: AppliedStep) -> bool:
        """Limits may follow from the weights, so they can differ only if the weights do."""
        if not np.array_equal(applied.before, other.before):
            return False
        return not np.allclose(applied.after, other.after, rtol=_SAME_WEIGHTS, atol=0)

    def _trimmed(self, weights: np.ndarray, counts: np.ndarray, set_number: int) -> np.ndarray:
        """Return one set's unit weights within the limits, with the same counted sum."""
        lower = self._lower
        upper = self._upper
        if ((weights >= lower) & (weights <= upper)).all():
            return weights
        mean = counts @ weights / counts.sum()
        if not lower <= mean <= upper:
            raise SurveyError(
                f"The mean weight is {mean:,.6g}{in_replicate(set_number)}, so weights from "
                f"{lower:g} to {upper:g} cannot keep their sum. Widen the limits."
            )

        def change_in_sum(shift: float) -> float:
            return counts @ (np.clip(weights + shift, lower, upper) - weights)

        max_shift = 2 * np.ptp(weights)
        precision = _SHIFT_PRECISION * max_shift
        shift = optimize.brentq(change_in_sum, -max_shift, max_shift, xtol=precision)
        trimmed = np.clip(weights + shift, lower, upper)
        if (trimmed <= 0).any():
            raise SurveyError(
                f"Trimming would leave a weight of {trimmed.min():g}. Set lower= above 0."
            )
        return trimmed


@public
def trim(design: AnyDesign, *, lower: float | None = None, upper: float | None = None) -> AnyDesign:
    """Bring the weights within limits, and share what is cut equally among the others.

    The sum is kept. Replicates redo the step; linearization takes its factors as fixed.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    lower, upper : float, optional
        Limits on the weights themselves. Zero weights stay zero.

    Returns
    -------
    design

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, weights="pw")
    >>> sv.trim(design, upper=40).weights.agg(["max", "sum"]).round().tolist()
    [40.0, 6194.0]
    """
    sample_of(design)  # raises unless it is a design
    lower_limit = -np.inf if lower is None else lower
    upper_limit = np.inf if upper is None else upper
    if (lower is None and upper is None) or not lower_limit < upper_limit:
        raise SurveyError(
            f"Give lower, upper or both, with lower < upper; got {lower} and {upper}."
        )
    recipe = Recipe(None, "trim", design, lower=lower, upper=upper)
    return after_step(design, Trimming(lower_limit, upper_limit), recipe)


def winsorized(weights: np.ndarray, counts: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return Kokic and Bell's weights of one unit, from those before. All arrays are sets by rows.

    See "Weighting", docs/formulas.md.
    """
    excess_weights = np.maximum(weights - 1, 0)  # a unit always stands for itself
    distances = excess_weights * np.abs(residuals)
    factors = np.ones(residuals.shape)
    for is_on_side in (residuals > 0, residuals < 0):
        cutoff, is_beyond = _cutoff(distances, counts, is_on_side)
        np.divide(cutoff, distances, out=factors, where=is_beyond)
    return weights - excess_weights * (1 - factors)


def _cutoff(
    distances: np.ndarray, counts: np.ndarray, is_on_side: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the L of each set, as a column, and mark the rows beyond it, for one sign.

    L solves ``L = sum((distances - L)+)``. Newton's method finds it exactly in a few steps.
    """
    is_beyond = is_on_side & (counts != 0)
    while True:
        counts_beyond = counts * is_beyond
        total = (counts_beyond * distances).sum(axis=-1, keepdims=True)
        cutoff = total / (1 + counts_beyond.sum(axis=-1, keepdims=True))
        is_still_beyond = is_beyond & (distances > cutoff)
        if (is_still_beyond == is_beyond).all():
            return cutoff, is_beyond
        is_beyond = is_still_beyond


class Winsorization(Step):
    """Kokic and Bell's rule, for the residuals ``r = y - b x`` from the weighted ratio b."""

    def __init__(self, y: np.ndarray, x: np.ndarray, name: Label) -> None:
        self._y = y
        self._x = x
        self.definition = StepDefinition("winsorize", "{y}", {"y": Variable(name)})

    def apply(self, weights: Weights) -> Weights:
        values = weights.values
        counts = weights.counts
        before = unit_weights(values, counts)
        reduction = before - winsorized(before, counts, self._residuals(values))
        return weights.with_values(values - counts * reduction)

    def pull_back(self, influence: Influence, n_statistics: int, applied: AppliedStep) -> Influence:
        """Differentiate ``count * (1 + L / |r|)``, the new weight of a row that was reduced.

        The cut-off L of each sign, and the ratio b in r, depend on every row's weight.

        See "Influence through weighting steps", docs/formulas.md.
        """
        before = applied.before
        counts = applied.counts
        x = self._x
        residuals = self._residuals(before)
        is_reduced = applied.after < before
        after = unit_weights(applied.after, counts)
        of_kept = influence.scaled(np.where(is_reduced, 0.0, 1.0))
        pulled_back = of_kept + influence.moved_to_counts(np.where(is_reduced, after, 0))

        ratio_by_weight = residuals / (before @ x)
        for sign in (1, -1):
            is_beyond = is_reduced & (sign * residuals > 0)
            if not is_beyond.any():
                continue
            distance = np.where(is_beyond, np.abs(residuals), np.inf)
            cutoff = ((after - 1) * distance)[is_beyond].mean()  # each of them gives L

            # The derivatives of L, in b and in each row's weight and count.
            share = is_beyond / (1 + counts @ is_beyond)
            cutoff_by_ratio = -sign * (((before - counts) * x) @ share)
            cutoff_by_weight = share * np.abs(residuals) + cutoff_by_ratio * ratio_by_weight
            cutoff_by_count = -share * (np.abs(residuals) + cutoff)

            # Those of the new unit weights, and so of the statistics, in L and in b.
            weight_slopes = np.column_stack([1 / distance, sign * cutoff * x / distance**2])
            slopes = influence.project(weight_slopes, counts, n_statistics)
            pulled_back += Influence(
                InfluenceTerm(np.column_stack([cutoff_by_weight, ratio_by_weight]), slopes),
                InfluenceTerm(cutoff_by_count[:, None], slopes[:, :1], on_counts=True),
            )
        return pulled_back

    def _residuals(self, weights: np.ndarray) -> np.ndarray:
        """Return the residuals under one set of weights or several, in the weights' shape."""
        ratio = (weights @ self._y) / (weights @ self._x)
        return self._y - ratio[..., None] * self._x


@public
def winsorize(design: AnyDesign, y: Column, *, x: Column = None) -> AnyDesign:
    """Reduce the weights of units with extreme weighted residuals, by Kokic and Bell's rule.

    With ``d = (w - 1) r``, each sign has the cut-off L that solves ``L = sum((|d| - L)+)``, and
    a unit beyond it gets ``1 + (w - 1) L / |d|``. The weights must be on the population's scale.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    y : column
        The residual r is its distance from the weighted mean. Where it is missing, the weight
        is kept.
    x : column, optional
        Take the residual from the ratio of ``y`` to ``x`` instead.

    Returns
    -------
    design

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, weights="pw")
    >>> int((sv.winsorize(design, "enroll").weights < design.weights).sum())
    15
    """
    sample = sample_of(design)
    table = sample.table
    remedy = "Correct it, or set it missing."
    x_column = np.ones(len(sample)) if x is None else x
    is_known = sample.active & ~table.missing(y) & ~table.missing(x_column)
    y_values = table.finite(y, "y", remedy, is_known)
    x_values = table.finite(x_column, "x", remedy, is_known)
    name = table.column(y, "y").name
    if sample.weights @ x_values == 0:
        raise SurveyError(f"{name!r} has no value, or x no total, in the rows with weight.")
    if sample.per_unit(sample.weights).max() <= 1:
        raise SurveyError("No weight is above 1, so none can be reduced. Use population weights.")

    step = Winsorization(y_values, x_values, name)
    step.columns = list(columns_named(table, y=y, x=x))
    return after_step(design, step, Recipe(None, "winsorize", design, y, x=x))
