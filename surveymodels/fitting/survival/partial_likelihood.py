"""Cox's weighted partial likelihood, with Efron's or Breslow's treatment of ties."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from surveymodels.errors.limits import MAX_TABLE_CELLS, check_size
from surveymodels.fitting.coupled import CoupledEquation
from surveymodels.fitting.equation import Derivatives, Likelihood
from surveymodels.fitting.survival.risk_sets import RiskSets, divide_or_zero
from surveymodels.linalg.matrices import Matrix, Rows, blocks, scale_rows
from surveymodels.linalg.products import weighted_grams

_BATCH_ENTRIES = 4_000_000  # sets of weights times rows, which bounds the memory of a batch
_LARGEST_ETA = 300  # of a row with no weight, so that zero times its risk is still zero
_ROUNDING = 1e-11  # the share of a sum of squares that rounding leaves when it cancels


class PartialLikelihood(CoupledEquation, Likelihood):
    """Cox's model of ``x``, (rows, covariates). ``counts`` is the number of units in each row.

    The ``offset`` is added to each row's ``x'b``.

    Efron's method takes d tied events in d *steps*, each with a d-th less of them at risk. The
    number d stays the full sample's under any weights, which keeps the fit smooth in them.
    Breslow's method takes one step at each time.

    See "Cox's partial likelihood", docs/formulas.md.
    """

    def __init__(
        self,
        x: np.ndarray,
        sets: RiskSets,
        weights: np.ndarray,
        counts: np.ndarray,
        *,
        efron: bool,
        offset: np.ndarray | float = 0.0,
    ) -> None:
        self.risk_sets = sets
        self.weights = weights
        self.n_rows, self.n_params = x.shape
        self.centre = x.mean(axis=0)
        self.x = x - self.centre
        self.offset_centre = np.mean(offset)
        self.offset = offset - self.offset_centre
        self.units = counts.sum()
        self._last_hazards: Hazards | None = None

        ties = sets.failing(np.where(weights != 0, counts, 0)) if efron else np.ones(sets.size)
        check_size("The number of events", ties.sum(), MAX_TABLE_CELLS, "Use ties='breslow'.")
        # For each event time: d, and the number of its first step.
        self.step_counts = np.maximum(np.rint(ties), 1).astype(np.intp)
        self.first_step = np.cumsum(self.step_counts) - self.step_counts
        # For each step: its event time, and the share of the tied rows that is no longer at risk.
        self.step_time = np.repeat(np.arange(sets.size), self.step_counts)
        earlier_steps = np.arange(len(self.step_time)) - self.first_step[self.step_time]
        self.removed_share = earlier_steps / self.step_counts[self.step_time]

    def hazards_at(self, params: np.ndarray, weights: np.ndarray | None = None) -> Hazards:
        """Return the sums over risk sets, by default under the model's weights, with a cache."""
        weights = self.weights if weights is None else weights
        hazards = self._last_hazards
        if hazards is None or hazards.weights is not weights or (hazards.params != params).any():
            hazards = Hazards(self, params.copy(), weights)
            self._last_hazards = hazards
        return hazards

    def start(self, weights: np.ndarray) -> np.ndarray:
        return np.zeros(self.n_params)

    def terms(self, params: np.ndarray) -> np.ndarray:
        return self.hazards_at(params).terms

    def value(self, params: np.ndarray, weights: np.ndarray) -> float:
        """Return the log-likelihood under any weights, which move the terms too."""
        return float(weights @ self.hazards_at(params, weights).terms)

    def derivatives(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        hazards = self.hazards_at(params, weights)
        return Derivatives(self.value(params, weights), hazards.score, hazards.information())

    def scores(self, params: np.ndarray, rows: Rows) -> np.ndarray:
        return self.hazards_at(params).scores[rows]

    def score_totals(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        batches = blocks(len(stack), self.sets_per_batch)
        return np.vstack([Hazards(self, stack[batch], weights[batch]).score for batch in batches])

    def gram_matrices(
        self, params: np.ndarray, rows: np.ndarray, weights: np.ndarray
    ) -> list[Matrix]:
        """Take the covariates and a constant, since every score has a share of the others'."""

        def with_constant(block: slice) -> np.ndarray:
            x = self.x[rows[block]]
            return np.column_stack([x, np.ones(len(x))])

        return weighted_grams(with_constant, weights)

    @property
    def sets_per_batch(self) -> int:
        """How many sets of weights to take at once."""
        return max(_BATCH_ENTRIES // max(self.n_rows, len(self.step_time)), 1)

    def reference(self, weights: np.ndarray) -> np.ndarray:
        """Return the information at zero, with none for a column constant in every risk set."""
        # The same array, where it can be, lets the solver's first step reuse these sums.
        positive_weights = np.abs(weights) if weights.min() < 0 else weights
        hazards = self.hazards_at(np.zeros(self.n_params), positive_weights)
        information = hazards.information()
        uncentred_squares = (positive_weights * hazards.expected_events()) @ self.x**2
        varies = np.diag(information) > _ROUNDING * uncentred_squares
        return information * np.outer(varies, varies)


class Hazards:
    """The sums over risk sets at some parameters and weights.

    In a step that has removed the share g of the tied rows, S is the total of ``w exp(x'b)`` over
    those at risk, and xbar is their mean of x under those weights. Every formula is made of

        M(a, b) = sum of g**a / S**b          (:meth:`step_sum`)
        X(a, b) = sum of xbar g**a / S**b     (:meth:`step_sum_of_means`)

    over the steps of one time, and of ``step_weight``, the weight of its events over its number
    of steps. A term with a = 1 takes out the part of a time that a row misses by its own event.

    ``timing``, (times,), multiplies each event time's part of the score. With a stack of
    parameters and of weights, arrays gain a first axis of sets; that serves ``score`` and
    ``increments``.

    See "Cox's partial likelihood", docs/formulas.md.
    """

    def __init__(self, model: PartialLikelihood, params: np.ndarray, weights: np.ndarray) -> None:
        self.model = model
        self.sets = model.risk_sets
        self.params = params
        self.weights = weights
        self.eta = params @ model.x.T
        self.eta += model.offset
        if self.eta.max(initial=0) > _LARGEST_ETA:  # a replicate may have dropped an outlier
            self.eta = np.where(weights == 0, np.minimum(self.eta, _LARGEST_ETA), self.eta)
        self.risk = np.exp(self.eta)
        self.step_weight = self.sets.failing(weights) / model.step_counts

        weighted_risk = weights * self.risk
        at_risk = self.sets.at_risk.covering(weighted_risk)
        failing = self.sets.failing(weighted_risk)
        time = model.step_time
        self._risk_totals = at_risk[..., time] - model.removed_share * failing[..., time]  # S
        self._inverse_totals = divide_or_zero(1, self._risk_totals)

    def _sum_by_time(self, by_step: np.ndarray) -> np.ndarray:
        has_one_step_a_time = by_step.shape[-1] == self.sets.size
        if has_one_step_a_time:
            return by_step
        return np.add.reduceat(by_step, self.model.first_step, axis=-1)

    def step_sum(self, a: int, b: int) -> np.ndarray:
        """Return M(a, b), (times,)."""
        return self._sum_by_time(self.model.removed_share**a * self._inverse_totals**b)

    def step_sum_of_means(self, a: int, b: int) -> np.ndarray:
        """Return X(a, b), (covariates, times), from ``xbar = (at_risk - g failing) / S``."""
        at_risk, failing = self._covariate_totals
        return at_risk * self.step_sum(a, b + 1) - failing * self.step_sum(a + 1, b + 1)

    @cached_property
    def _covariate_totals(self) -> tuple[np.ndarray, np.ndarray]:
        """The totals of ``w exp(x'b) x`` over those at risk and failing, (covariates, times)."""
        weighted = scale_rows(self.model.x, self.weights * self.risk).T
        return self.sets.at_risk.covering(weighted), self.sets.failing(weighted)

    @cached_property
    def increments(self) -> np.ndarray:
        """The baseline hazard at each event time, for covariates at their centre."""
        return self.step_weight * self.step_sum(0, 1)

    def expected_events(self, timing: np.ndarray | float = 1.0) -> np.ndarray:
        """Return each row's expected events: its cumulative hazard over its follow-up, (rows,)."""
        missed = self.sets.at_event(timing * self.step_weight * self.step_sum(1, 1))
        return self.risk * (self.sets.at_risk.within(timing * self.increments) - missed)

    @property
    def score(self) -> np.ndarray:
        """The weighted total of x times observed less expected events, (covariates,)."""
        return (self.weights * (self.sets.event - self.expected_events())) @ self.model.x

    @cached_property
    def terms(self) -> np.ndarray:
        """Each row's log-likelihood: for an event, ``x'b`` less its steps' mean of ``log S``."""
        # The weights of the risk sets are scaled to average 1, so that their unit drops out.
        totals = np.abs(self._risk_totals) * self.model.units / np.abs(self.model.weights).sum()
        log_totals = np.log(np.where(totals == 0, 1, totals))
        mean_logs = self._sum_by_time(log_totals) / self.model.step_counts
        return self.sets.event * self.eta - self.sets.at_event(mean_logs)

    def information(self, timing: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the weighted sum over events of the covariance of x in the risk set.

        That is the mean of ``x x'``, less ``xbar xbar'``: (covariates, covariates).
        """
        x = self.model.x
        at_risk, failing = self._covariate_totals
        step_weight = timing * self.step_weight
        information = scale_rows(x, self.weights * self.expected_events(timing)).T @ x
        information -= (step_weight * self.step_sum_of_means(0, 1)) @ at_risk.T
        information += (step_weight * self.step_sum_of_means(1, 1)) @ failing.T
        return (information + information.T) / 2

    def score_residuals(self, timing: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the derivative of the score in each row's weight, (rows, covariates).

        This is Binder's linearization: ``x - xbar`` at the row's own event, less the sum of
        ``x - xbar`` times the row's hazard over the steps at which it is at risk.
        """
        sets = self.sets
        step_weight = timing * self.step_weight
        observed = sets.at_event(timing * np.ones(sets.size))
        mean_at_event = sets.at_event(
            timing * self.step_sum_of_means(0, 0) / self.model.step_counts
        )
        means_while_at_risk = sets.at_risk.within(step_weight * self.step_sum_of_means(0, 1))
        means_while_at_risk -= sets.at_event(step_weight * self.step_sum_of_means(1, 1))
        through_x = scale_rows(self.model.x, observed - self.expected_events(timing))
        return through_x + (self.risk * means_while_at_risk - mean_at_event).T

    @cached_property
    def scores(self) -> np.ndarray:
        """The score residuals with no ``timing``, kept because they are read block by block."""
        return self.score_residuals()
