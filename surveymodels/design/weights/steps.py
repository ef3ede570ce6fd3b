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
# many, and these share only a small part of that, they are different groups.
_LEAST_OVERLAP = 3
_TIMES_BELOW_CHANCE = 10


class Step:
    """A function from weights to weights, already bound to the design's columns.

    Like a statistic, a step serves both kinds of design. Replicates need :meth:`apply`, which
    redoes it in every set of weights. Linearization needs :meth:`pull_back`, which is its
    derivative. A step holds no weights, so that ``to_replicates`` can apply it again: the methods
    that need them are given an :class:`AppliedStep`.

    In those methods, ``influence`` holds the derivatives of ``n_statistics`` statistics in the
    weights *after* the step.

    See "Influence through weighting steps", docs/formulas.md.
    """

    definition: StepDefinition
    columns: Sequence[Label] = ()  # those that it has read by name
    controls: Statistic | None = None  # its targets, of the base weights, if they are estimates
    adds_variance = False  # whether extra_variance has anything to give
    selection: PoissonSelection | None = None  # if the step makes up for units left out at random

    @property
    def description(self) -> str:
        return self.definition.description

    def apply(self, weights: Weights) -> Weights:
        """Return the weights after the step, in every set; raise if it cannot be done in one."""
        raise NotImplementedError

    def pull_back(self, influence: Influence, n_statistics: int, applied: AppliedStep) -> Influence:
        """Return the derivatives in the weights before the step, by the chain rule.

        The default treats the step's factors as fixed.
        """
        return influence.scaled(applied.factors)

    def control_slopes(
        self, influence: Influence, n_statistics: int, applied: AppliedStep
    ) -> Matrix:
        """Return the statistics' derivatives in the step's targets, statistics by targets."""
        raise NotImplementedError

    def extra_variance(
        self, influence: Influence, n_statistics: int, applied: AppliedStep
    ) -> Extras:
        """Return the variance due to the step that the design does not show."""
        return {}

    def selection_probability(self, applied: AppliedStep) -> np.ndarray:
        """Return each row's probability of being kept by ``selection``."""
        return 1 / np.maximum(applied.factors, 1)

    def margins(self, weights: np.ndarray) -> pd.DataFrame | None:
        """Return ``target`` and ``achieved`` by margin and level, if the step has targets."""
        return None

    def contradicts(self, applied: AppliedStep, other: AppliedStep) -> bool:
        """Tell whether a step with the same definition did what no imputed value explains.

        ``applied`` is this step in one completed sample, and ``other`` its like in another.
        """
        if self.selection is None or not np.array_equal(applied.before != 0, other.before != 0):
            return False
        if applied.survey.has_rows_of(other.survey):
            return not np.array_equal(applied.after != 0, other.after != 0)
        return np.count_nonzero(applied.after) != np.count_nonzero(other.after)


@dataclass(frozen=True)
class AppliedStep:
    """One step in a sample's history. Every array has one entry a row, for the full sample."""

    step: Step
    before: np.ndarray  # the weights
    after: np.ndarray
    counts: np.ndarray
    sampled_fraction: np.ndarray  # before the step; see `Sample`
    is_replicated: bool
    survey: Origin
    earlier_selections: int  # the number of steps before it that have a `selection`

    @property
    def factors(self) -> np.ndarray:
        """The new weights over the old; zero for a row that had none."""
        return np.divide(self.after, self.before, np.zeros(len(self.after)), where=self.before != 0)

    def selection_variance(
        self, formula: CentredSquares, influence: Influence, n_statistics: int
    ) -> Extras:
        """Return the variance of choosing the rows, from derivatives in the old weights."""
        contributions = influence.scaled(unit_weights(self.before, self.counts))
        source = FurtherSelection(
            self.survey,
            depth=self.earlier_selections,
            eligible=self.before != 0,
            chosen=self.after != 0,
            clusters=formula.clusters,
        )
        return {source: SelectionVariance.of(formula, contributions, len(self.after), n_statistics)}

    def response_variance(self, residuals: Influence, n_statistics: int) -> Extras:
        """Return the part of the variance due to response that the fpc takes out.

        It is ``sum_k f_k (1 - p_k) (w_k residuals_k)**2`` over the respondents. The ``residuals``,
        from the response model, are already divided by the probability of response p.

        See "Designs", docs/formulas.md.
        """
        selection = cast(PoissonSelection, self.step.selection)
        coefficient = selection.unit_fraction(self) * (1 - self.step.selection_probability(self))
        respondents = np.where(self.after != 0, self.counts, 0)
        formula = selection.formula(respondents, coefficient)
        return self.selection_variance(formula, residuals, n_statistics)


@dataclass(frozen=True)
class PoissonSelection:
    """The units that respond, or enter a second phase, each independently of the others."""

    clusters: Clusters | None  # the units; None if they are the rows
    later_fraction: np.ndarray  # of each row: its sampling fraction within its unit

    def unit_fraction(self, applied: AppliedStep) -> np.ndarray:
        """Return the sampled fraction of each row's unit, up to the step."""
        later = self.later_fraction
        return np.divide(applied.sampled_fraction, later, np.zeros(len(later)), where=later > 0)

    def formula(self, counts: np.ndarray, coefficient: np.ndarray) -> CentredSquares:
        """Return the sum of the units' squared totals, each times its rows' mean coefficient.

        Both arguments have one entry a row. ``counts`` is zero for a row that was not chosen.
        """
        if self.clusters is None:
            return CentredSquares.of_rows(counts, coefficient)
        codes = self.clusters.codes
        n_clusters = self.clusters.size
        n_chosen = np.bincount(codes, counts, n_clusters)
        sums = np.bincount(codes, counts * coefficient, n_clusters)
        return CentredSquares(
            self.clusters,
            stratum=np.zeros(n_clusters, np.intp),
            copies=np.ones(n_clusters),
            coefficient=sums / np.maximum(n_chosen, 1),
            is_centred=False,
        )


class Rescaling(Step):
    """Multiplies the weights by fixed factors, one a row; 0 and 1 make a subset."""

    def __init__(self, factors: np.ndarray, definition: StepDefinition) -> None:
        self.factors = factors
        self.definition = definition

    def apply(self, weights: Weights) -> Weights:
        return weights.scaled(self.factors)


class Subset(Rescaling):
    """Keeps the rows that meet a condition on ``frame``, or that a mask marks."""

    def __init__(self, keep: np.ndarray, condition: str | None, frame: pd.DataFrame) -> None:
        self._frame = frame
        self.variables: list[Label] = []  # the columns that the condition reads
        if condition is None:
            definition = StepDefinition("subset", "a mask")
        else:
            expression = Expression.read(condition, frame.columns)
            self.variables = [variable.name for variable in expression.variables]
            definition = StepDefinition("subset", "{condition}", {"condition": expression})
        super().__init__(keep.astype(float), definition)

    def condition_data(self) -> pd.DataFrame:
        """Return the columns that the condition reads."""
        return self._frame[self.variables]

    def contradicts(self, applied: AppliedStep, other: AppliedStep) -> bool:
        """Tell whether two subsets keep other rows than imputed values could explain."""
        other_subset = cast(Subset, other.step)
        if np.array_equal(self.factors, other_subset.factors):
            return False
        if self.variables and self.condition_data().equals(other_subset.condition_data()):
            return True  # the same data gave other rows
        overlap = self.factors @ other_subset.factors
        by_chance = self.factors.sum() * other_subset.factors.mean()
        return bool(by_chance >= _LEAST_OVERLAP and overlap < by_chance / _TIMES_BELOW_CHANCE)


def control_values(controls: Statistic | None, fixed: np.ndarray, weights: Weights) -> np.ndarray:
    """Return a step's targets, sets by targets: the ``fixed`` ones, unless they are estimates."""
    if controls is None:
        return np.broadcast_to(fixed, (weights.n_sets, len(fixed)))
    if len(controls.values) == weights.n_sets:
        return controls.values
    # They were estimated before the design had replicates.
    return weights.base.linear(controls.estimate, controls.influence())


def in_replicate(set_number: int) -> str:
    """Return the words that place a failure in a set of weights; none for the full sample's."""
    if set_number == 0:
        return ""
    return f" in replicate {set_number}"


def fay_advice(lacks_rows: bool) -> str:
    """Return a sentence to end a message about replicates, if they lack some of the rows."""
    if not lacks_rows:
        return ""
    return " If you built the replicates, Fay's method or linearization would keep every row."


def convergence_advice(weights: np.ndarray) -> str:
    """Return what to do when a step's model does not converge under these weights."""
    if (weights < 0).any():
        return "Some weights are negative: keep them positive, as calibrate's bounds= can."
    return "Simplify it."


def unit_weights(values: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the weight of one unit in each row; zero for a row that was not drawn."""
    return np.divide(values, counts, np.zeros(values.shape), where=counts != 0)
