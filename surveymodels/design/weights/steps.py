"""The interface of a weighting step, and the step that takes a subset."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd

from surveymodels.data.definitions import Expression, StepDefinition
from surveymodels.design.variance.extra_variance import Extras
from surveymodels.design.variance.formulas import CentredSquares, Clusters
from surveymodels.design.variance.influence import Influence
from surveymodels.design.variance.origin import Origin
from surveymodels.design.variance.selection_variance import SelectionVariance
from surveymodels.design.variance.sources import FurtherSelection
from surveymodels.design.variance.statistic import Statistic
from surveymodels.design.weights.stack import Weights
from surveymodels.linalg.matrices import Matrix
from surveymodels.typing import Label

# Two imputations of a subset share more rows than two random subsets do. If those would share this
# many, and these share under a tenth as many, they are different groups.
_LEAST_OVERLAP = 3


@dataclass(frozen=True)
class PoissonSelection:
    """The units that respond, or enter a second phase, each on its own."""

    clusters: Clusters | None  # None if they are the rows
    later_fraction: np.ndarray  # of each row, at the stages within those clusters

    def fraction(self, change: AppliedStep) -> np.ndarray:
        """Return the share of each unit's own noise that the variance so far leaves out."""
        later = self.later_fraction
        return np.divide(change.sampled_fraction, later, np.zeros(len(later)), where=later > 0)

    def squares(self, counts: np.ndarray, coefficient: np.ndarray) -> CentredSquares:
        """Return the sum of the units' squared totals, each times its rows' mean coefficient."""
        if self.clusters is None:
            return CentredSquares.of_rows(counts, coefficient)
        codes = self.clusters.codes
        size = self.clusters.size
        rows = np.bincount(codes, counts, size)
        mean = np.bincount(codes, counts * coefficient, size) / np.maximum(rows, 1)
        return CentredSquares(self.clusters, np.zeros(size, np.intp), np.ones(size), mean, False)


@dataclass(frozen=True)
class AppliedStep:
    """The full-sample weights before and after one step."""

    step: Step
    before: np.ndarray
    after: np.ndarray
    counts: np.ndarray
    sampled_fraction: np.ndarray  # of each row; the design leaves out this share of its own noise
    is_replicated: bool
    survey: Origin
    earlier_selections: int

    @property
    def factor(self) -> np.ndarray:
        return np.divide(self.after, self.before, np.zeros(len(self.after)), where=self.before != 0)

    def selection_variance(
        self, formula: CentredSquares, influence: Influence, size: int
    ) -> Extras:
        """Return the variance of choosing the rows, from derivatives in the old weights."""
        terms = influence.scaled(unit_weights(self.before, self.counts))
        source = FurtherSelection(
            self.survey,
            depth=self.earlier_selections,
            eligible=self.before != 0,
            chosen=self.after != 0,
            clusters=formula.clusters,
        )
        return {source: SelectionVariance.of(formula, terms, len(self.after), size)}

    def response_variance(self, residuals: Influence, size: int) -> Extras:
        """Return the part of the variance due to response that the fpc takes out."""
        units = cast(PoissonSelection, self.step.selection)
        missed = units.fraction(self) * (1 - self.step.chance(self))
        formula = units.squares(self.counts * (self.after != 0), missed)
        return self.selection_variance(formula, residuals, size)


class Step:
    """A function from weights to weights, already bound to the design's columns."""

    definition: StepDefinition
    columns: Sequence[Label] = ()  # those that it has read by name
    controls: Statistic | None = None  # its targets, of the base weights, if they are estimates
    adds_variance = False  # whether extra_variance has anything to give
    selection: PoissonSelection | None = None  # if the step makes up for units left out at random

    @property
    def description(self) -> str:
        return self.definition.description

    def contradicts(self, change: AppliedStep, other: AppliedStep) -> bool:
        """Tell whether a step with the same definition did what no imputed value explains."""
        if self.selection is None or not np.array_equal(change.before != 0, other.before != 0):
            return False
        if change.survey.has_rows_of(other.survey):
            return not np.array_equal(change.after != 0, other.after != 0)
        return np.count_nonzero(change.after) != np.count_nonzero(other.after)

    def apply(self, weights: Weights) -> np.ndarray:
        """Return the new stack of weights, or raise."""
        raise NotImplementedError

    def applied(self, weights: Weights) -> Weights:
        return weights.with_values(self.apply(weights))

    def pull_back(self, influence: Influence, size: int, change: AppliedStep) -> Influence:
        """Turn derivatives in the new weights into derivatives in the old ones.

        The default treats the step's factors as fixed.
        """
        return influence.scaled(change.factor)

    def extra_variance(self, influence: Influence, size: int, change: AppliedStep) -> Extras:
        """Return the variance due to the step that the design does not show."""
        return {}

    def chance(self, change: AppliedStep) -> np.ndarray:
        """Return each row's probability of being kept by ``selection``."""
        return 1 / np.maximum(change.factor, 1)

    def control_slopes(self, influence: Influence, size: int, change: AppliedStep) -> Matrix:
        """Return the slopes of some statistics in ``controls``."""
        raise NotImplementedError

    def margins(self, weights: np.ndarray) -> pd.DataFrame | None:
        """Return ``target`` and ``achieved`` by margin and level, if the step has targets."""
        return None


class Rescaling(Step):
    """Multiplies the weights by fixed factors; 0 and 1 make a subset."""

    def __init__(self, factors: np.ndarray, definition: StepDefinition) -> None:
        self.factors = factors
        self.definition = definition

    def applied(self, weights: Weights) -> Weights:
        return weights.scaled(self.factors)


class Subset(Rescaling):
    """Keeps the rows that meet a condition, or that a mask marks."""

    def __init__(self, keep: np.ndarray, condition: str | None, frame: pd.DataFrame) -> None:
        self._frame = frame
        self._inputs: list[Label] = []
        definition = StepDefinition("subset", "a mask")
        if condition is not None:
            expression = Expression.read(condition, frame.columns)
            self._inputs = [variable.name for variable in expression.variables]
            definition = StepDefinition("subset", "{condition}", {"condition": expression})
        super().__init__(keep.astype(float), definition)

    def contradicts(self, change: AppliedStep, other: AppliedStep) -> bool:
        step = cast(Subset, other.step)
        if np.array_equal(self.factors, step.factors):
            return False
        if self._inputs and self._frame[self._inputs].equals(step._frame[step._inputs]):
            return True
        by_chance = self.factors.sum() * step.factors.mean()
        return bool(by_chance >= _LEAST_OVERLAP and self.factors @ step.factors < by_chance / 10)


def control_values(controls: Statistic | None, fixed: np.ndarray, weights: Weights) -> np.ndarray:
    """Return a step's targets under each set of weights."""
    if controls is None:
        return np.broadcast_to(fixed, (weights.sets, len(fixed)))
    if len(controls.values) == weights.sets:
        return controls.values
    return weights.base.linear(controls.estimate, controls.influence())


def in_replicate(row: int) -> str:
    """Return the words that place a failure in a row of the stack."""
    if row == 0:
        return ""
    return f" in replicate {row} (Fay's method keeps every row in every replicate)"


def unit_weights(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the weight of one unit in each row; zero for a row that was not drawn."""
    return np.divide(values, counts, np.zeros(values.shape), where=counts != 0)
