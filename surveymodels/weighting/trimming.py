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


class Trimming(Step):
    """A replicate bounds each unit's weight, not that times the number of times it was drawn."""

    def __init__(self, lower: float, upper: float) -> None:
        self._lower = lower
        self._upper = upper
        limits = {"at least": lower, "at most": upper}
        sides = tuple(side for side, limit in limits.items() if np.isfinite(limit))
        stated = ", ".join(f"{side} {limits[side]:g}" for side in sides)
        self.definition = StepDefinition("trim", "{stated}", {"sides": sides}, {"stated": stated})

    def contradicts(self, change: AppliedStep, other: AppliedStep) -> bool:
        """Limits may follow from the weights, so they can differ only if the weights do."""
        has_same_weights = np.array_equal(change.before, other.before)
        return has_same_weights and not np.allclose(change.after, other.after, rtol=1e-9, atol=0)

    def apply(self, weights: Weights) -> np.ndarray:
        after = weights.zeros()
        for at, (values, counts) in enumerate(weights.each_set("Trimming replicates")):
            rows = np.flatnonzero((values != 0) & (counts != 0))
            after[at, rows] = counts[rows] * self._trimmed(
                values[rows] / counts[rows], counts[rows], at
            )
        return after

    def _trimmed(self, units: np.ndarray, counts: np.ndarray, at: int) -> np.ndarray:
        lower = self._lower
        upper = self._upper
        if ((units >= lower) & (units <= upper)).all():
            return units
        mean = counts @ units / counts.sum()
        if not lower <= mean <= upper:
            raise SurveyError(
                f"The mean weight is {mean:,.6g}{in_replicate(at)}, so weights from {lower:g} to "
                f"{upper:g} cannot keep their sum. Widen the limits."
            )

        def excess(shift: float) -> float:
            return counts @ (np.clip(units + shift, lower, upper) - units)

        reach = 2 * np.ptp(units)
        trimmed = np.clip(
            units + optimize.brentq(excess, -reach, reach, xtol=1e-15 * reach), lower, upper
        )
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
    sample_of(design)
    least = -np.inf if lower is None else lower
    most = np.inf if upper is None else upper
    if (lower is None and upper is None) or not least < most:
        raise SurveyError(
            f"Give lower, upper or both, with lower < upper; got {lower} and {upper}."
        )
    return after_step(
        design, Trimming(least, most), Recipe(None, "trim", design, lower=lower, upper=upper)
    )


def winsorized(units: np.ndarray, counts: np.ndarray, residuals: np.ndarray) -> np.ndarray:
    """Return Kokic and Bell's unit weights. Each array has a row for each set of weights."""
    surplus = np.maximum(units - 1, 0)
    distance = surplus * np.abs(residuals)
    factors = np.ones(residuals.shape)
    for side in (residuals > 0, residuals < 0):
        # The cut-off L solves L = sum((distance - L)+). Newton's method finds it in a few steps.
        beyond = side & (counts != 0)
        while True:
            drawn = counts * beyond
            cutoff = (drawn * distance).sum(-1, keepdims=True) / (1 + drawn.sum(-1, keepdims=True))
            still = beyond & (distance > cutoff)
            if (still == beyond).all():
                break
            beyond = still
        np.divide(cutoff, distance, out=factors, where=beyond)
    return units - surplus * (1 - factors)


class Winsorization(Step):
    def __init__(self, y: np.ndarray, x: np.ndarray, name: Label) -> None:
        self._y = y
        self._x = x
        self.definition = StepDefinition("winsorize", "{y}", {"y": Variable(name)})

    def _residuals(self, weights: np.ndarray) -> np.ndarray:
        return self._y - (weights @ self._y / (weights @ self._x))[..., None] * self._x

    def apply(self, weights: Weights) -> np.ndarray:
        values = weights.values
        counts = weights.counts
        units = unit_weights(values, counts)
        cut = units - winsorized(units, counts, self._residuals(values))
        return values - counts * cut

    def pull_back(self, influence: Influence, size: int, change: AppliedStep) -> Influence:
        # A treated row gets counts * (1 + L / |r|), where L and r depend on every weight.
        before = change.before
        counts = change.counts
        x = self._x
        residuals = self._residuals(before)
        treated = change.after < before
        distance = np.where(treated, np.abs(residuals), np.inf)
        after = unit_weights(change.after, counts)
        through_centre = residuals / (before @ x)
        total = influence.scaled(1.0 * ~treated) + influence.moved_to_counts(after * treated)
        for sign in (1, -1):
            side = treated & (sign * residuals > 0)
            if side.any():
                cutoff = ((after - 1) * distance)[side].mean()
                share = side / (1 + counts @ side)
                by_weight = (
                    share * np.abs(residuals)
                    - sign * ((before - counts) * x @ share) * through_centre
                )
                by_count = -share * (np.abs(residuals) + cutoff)
                moves = np.column_stack([side / distance, side * sign * cutoff * x / distance**2])
                slopes = influence.project(moves, counts, size)
                total += Influence(
                    InfluenceTerm(np.column_stack([by_weight, through_centre]), slopes),
                    InfluenceTerm(by_count[:, None], slopes[:, :1], on_counts=True),
                )
        return total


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
    base = np.ones(len(sample)) if x is None else x
    known = sample.active & ~table.missing(y) & ~table.missing(base)
    values = table.finite(y, "y", remedy, known)
    base = table.finite(base, "x", remedy, known)
    name = table.column(y, "y").name
    if sample.weights @ base == 0:
        raise SurveyError(f"{name!r} has no value, or x no total, in the rows with weight.")
    if sample.per_unit(sample.weights).max() <= 1:
        raise SurveyError("No weight is above 1, so none can be reduced. Use population weights.")
    step = Winsorization(values, base, name)
    step.columns = list(columns_named(table, y=y, x=x))
    return after_step(design, step, Recipe(None, "winsorize", design, y, x=x))
