"""Cox's weighted partial likelihood, with Efron's or Breslow's treatment of ties."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from surveymodels.errors.limits import MAX_TABLE_CELLS, check_size
from surveymodels.fitting.coupled import CoupledEquation
from surveymodels.fitting.equation import Derivatives, Likelihood
from surveymodels.fitting.survival.risk_sets import RiskSets, quotient
from surveymodels.linalg.matrices import Rows, blocks, scale_rows

_BATCH_ENTRIES = 4_000_000
_ROUNDING = 1e-11


class PartialLikelihood(CoupledEquation, Likelihood):
    """``counts`` is the number of units in each row.

    Efron's method takes d tied events in d steps, each with a d-th less of them at risk. The
    number d stays the full sample's under any weights, which keeps the fit smooth in them.
    """

    def __init__(
        self, x: np.ndarray, sets: RiskSets, weights: np.ndarray, counts: np.ndarray, *, efron: bool
    ) -> None:
        self.sets = sets
        self.weights = weights
        self.length, self.size = x.shape
        self.centre = x.mean(axis=0)
        self.x = x - self.centre
        self.units = counts.sum()
        tied = sets.failing(counts * (weights != 0)) if efron else np.ones(sets.size)
        check_size("The number of events", tied.sum(), MAX_TABLE_CELLS, "Use ties='breslow'.")
        self.tied = np.maximum(np.rint(tied), 1).astype(np.intp)
        self.first_step = np.cumsum(self.tied) - self.tied
        self.step_time = np.repeat(np.arange(sets.size), self.tied)
        taken = np.arange(len(self.step_time)) - self.first_step[self.step_time]
        self.gone = taken / self.tied[self.step_time]
        self._latest: Hazards | None = None

    def at(self, params: np.ndarray, weights: np.ndarray | None = None) -> Hazards:
        weights = self.weights if weights is None else weights
        latest = self._latest
        if latest is None or latest.weights is not weights or (latest.params != params).any():
            latest = self._latest = Hazards(self, params.copy(), weights)
        return latest

    def start(self, weights: np.ndarray) -> np.ndarray:
        return np.zeros(self.size)

    def terms(self, params: np.ndarray) -> np.ndarray:
        return self.at(params).terms

    def value(self, params: np.ndarray, weights: np.ndarray) -> float:
        """Return the log-likelihood under any weights, which move the terms too."""
        return float(weights @ self.at(params, weights).terms)

    def derivatives(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        hazards = self.at(params, weights)
        return Derivatives(self.value(params, weights), hazards.score, hazards.information())

    def scores(self, params: np.ndarray, rows: Rows) -> np.ndarray:
        return self.at(params).scores[rows]

    def score_totals(self, stack: np.ndarray, weights: np.ndarray) -> np.ndarray:
        batches = blocks(len(stack), self.batch)
        return np.vstack([Hazards(self, stack[at], weights[at]).score for at in batches])

    @property
    def batch(self) -> int:
        """How many sets of weights to take at once."""
        return max(_BATCH_ENTRIES // max(self.length, len(self.gone)), 1)

    def reference(self, weights: np.ndarray) -> np.ndarray:
        """A column that is constant in every risk set gets no information, not rounding error."""
        # The same array, where it can be, lets the solver's first step reuse these sums.
        hazards = self.at(np.zeros(self.size), np.abs(weights) if weights.min() < 0 else weights)
        information = hazards.information()
        varies = np.diag(information) > _ROUNDING * (
            (hazards.weights * hazards.expected()) @ self.x**2
        )
        return information * np.outer(varies, varies)


class Hazards:
    """The sums over risk sets at some parameters and weights, or at a stack of both.

    ``timing`` is a number for each event time that multiplies its part of the score.
    """

    def __init__(self, model: PartialLikelihood, params: np.ndarray, weights: np.ndarray) -> None:
        self.model = model
        self.sets = model.sets
        self.params = params
        self.weights = weights
        self.eta = params @ model.x.T
        self.risk = np.exp(self.eta)
        self.step_weight = self.sets.failing(weights) / model.tied
        mass = weights * self.risk
        at_risk = self.sets.at_risk.covering(mass)
        failing = self.sets.failing(mass)
        self.totals = at_risk[..., model.step_time] - model.gone * failing[..., model.step_time]
        self._inverse = quotient(1, self.totals)

    def _by_time(self, steps: np.ndarray) -> np.ndarray:
        if steps.shape[-1] == self.sets.size:
            return steps
        return np.add.reduceat(steps, self.model.first_step, axis=-1)

    def moment(self, gone: int, inverse: int) -> np.ndarray:
        """Add, over each time's steps, powers of the share gone and of 1 over the risk total."""
        return self._by_time(self.model.gone**gone * self._inverse**inverse)

    @cached_property
    def increments(self) -> np.ndarray:
        """The baseline hazard at each event time, for covariates at their centre."""
        return self.step_weight * self.moment(0, 1)

    def expected(self, timing: np.ndarray | float = 1.0) -> np.ndarray:
        """Return each row's cumulative hazard over its own follow-up."""
        spared = self.sets.at_event(timing * self.step_weight * self.moment(1, 1))
        return self.risk * (self.sets.at_risk.within(timing * self.increments) - spared)

    @property
    def score(self) -> np.ndarray:
        return (self.weights * (self.sets.event - self.expected())) @ self.model.x

    @cached_property
    def terms(self) -> np.ndarray:
        """The weights of the risk sets are scaled to average 1, so that their unit drops out."""
        scaled = np.abs(self.totals) * self.model.units / np.abs(self.model.weights).sum()
        logs = self._by_time(np.log(np.where(scaled == 0, 1, scaled))) / self.model.tied
        return self.sets.event * self.eta - self.sets.at_event(logs)

    @cached_property
    def _covariate_totals(self) -> tuple[np.ndarray, np.ndarray]:
        weighted = scale_rows(self.model.x, self.weights * self.risk).T
        return self.sets.at_risk.covering(weighted), self.sets.failing(weighted)

    def mean_moment(self, gone: int, inverse: int) -> np.ndarray:
        """As :meth:`moment`, times the mean covariates of those at risk: columns by times."""
        at_risk, failing = self._covariate_totals
        return at_risk * self.moment(gone, inverse + 1) - failing * self.moment(
            gone + 1, inverse + 1
        )

    def information(self, timing: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the sum over events of the covariates' covariance in the risk set."""
        x = self.model.x
        at_risk, failing = self._covariate_totals
        weight = timing * self.step_weight
        squares = scale_rows(x, self.weights * self.expected(timing)).T @ x
        squares -= (weight * self.mean_moment(0, 1)) @ at_risk.T
        squares += (weight * self.mean_moment(1, 1)) @ failing.T
        return (squares + squares.T) / 2

    def score_residuals(self, timing: np.ndarray | float = 1.0) -> np.ndarray:
        """Return the derivative of the score in each row's weight (Binder's linearization)."""
        sets = self.sets
        weight = timing * self.step_weight
        observed = sets.at_event(timing * np.ones(sets.size))
        own_mean = sets.at_event(timing * self.mean_moment(0, 0) / self.model.tied)
        passed_means = sets.at_risk.within(weight * self.mean_moment(0, 1))
        passed_means -= sets.at_event(weight * self.mean_moment(1, 1))
        own = scale_rows(self.model.x, observed - self.expected(timing))
        return own + (self.risk * passed_means - own_mean).T

    @cached_property
    def scores(self) -> np.ndarray:
        return self.score_residuals()
