"""What a generalized linear model adds to a specification."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.genmod import families

from surveymodels.errors import NotInModelError
from surveymodels.estimation.assisted.model import AssistingModel, OutcomeRange
from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.indexed.categorical import LinearIndicators
from surveymodels.fitting.indexed.families import Family
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.models.areas.assisting_model import AreaAssistingModel
from surveymodels.models.areas.specification import AreaSpecification
from surveymodels.models.glm.family import FittedFamily, log_binomial_coefficient
from surveymodels.models.specification.specification import Specification


@dataclass(frozen=True, kw_only=True)
class GLMSpecification(Specification):
    """A specification with statsmodels' family, for deviances and residuals."""

    family: FittedFamily
    kernel: Family | None  # None for a linear fit to several class indicators
    var_weights: np.ndarray  # of the rows used; ones if none were given
    has_trials: bool  # the outcome came as successes and failures, whose sums are ``var_weights``
    is_linear: bool  # a constant variance, with the identity link

    @property
    def has_fixed_scale(self) -> bool:
        """Whether the family's dispersion is 1, and so is not estimated."""
        return self.family.has_fixed_scale

    @property
    def single_kernel(self) -> Family:
        """The kernel of the one outcome."""
        if self.kernel is None:
            raise NotInModelError("A linear fit to several class indicators has no likelihood.")
        return self.kernel

    def eta(self, working: np.ndarray) -> np.ndarray:
        """Return the linear predictor of each row used, with its offsets."""
        linear = cast(IndexFunction, self.mean).with_mean_function(LinearIndicators(1))
        return linear.values(working, self.frame.x)[:, 0]

    def loglikes(self, eta: np.ndarray, scale: float = 1.0) -> np.ndarray:
        """Return each row's log-likelihood at its linear predictor."""
        y = self.frame.outcome.endog
        loglikes = self.family.loglikes(self.single_kernel, eta, y, self.var_weights, scale)
        return loglikes if self.family.has_own_likelihood else loglikes + self.trial_constants

    @property
    def trial_constants(self) -> np.ndarray | float:
        """What the likelihood of several trials adds to that of one trial with their weight."""
        if not self.has_trials:
            return 0.0
        y = self.frame.outcome.endog
        trials = self.var_weights
        return log_binomial_coefficient(trials, y) - trials * log_binomial_coefficient(1, y)

    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        """Return each row's log-likelihood; with a free dispersion, minus half its deviance.

        If the deviance is infinite, it is a quasi-likelihood that differs from that by a constant.
        """
        if self.kernel is None:
            return super().loglikeobs(params)
        eta = self.eta(self.working(params))
        if self.has_fixed_scale:
            return self.loglikes(eta)
        deviances = self.kernel.deviance(eta, self.frame.outcome.endog)
        if not np.isfinite(deviances).all():
            return super().loglikeobs(params)
        return -self.var_weights * deviances / 2

    def assisting_model(self, fit: Fit) -> AssistingModel:
        """Give a count or a share its range, which an identity link would not show."""
        model = super().assisting_model(fit)
        if self.is_linear or self.kernel is None:
            return model
        return replace(model, known_range=OutcomeRange.of(model.endog, model.is_share))


@dataclass(frozen=True, kw_only=True)
class AreaGLMSpecification(GLMSpecification, AreaSpecification):
    """A generalized linear mixed model."""

    def eta(self, working: np.ndarray) -> np.ndarray:
        """Return the link of each row's mean, which averages over its area's effect."""
        means = self.mean.values(working, self.frame.x)[:, 0]
        if not self.is_linear:  # a mean that has rounded to the end of its range has no link
            is_share = isinstance(self.family.original, families.Binomial)
            means = np.clip(means, np.finfo(float).tiny, np.nextafter(1, 0) if is_share else None)
        return self.family.link.predictor(means)

    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        return AreaSpecification.loglikeobs(self, params)

    def assisting_model(self, fit: Fit) -> AreaAssistingModel:
        """Add the family's variance of a sum of outcomes, as a floor for that of the residuals."""
        model = cast(AreaAssistingModel, super().assisting_model(fit))
        if self.is_linear:
            relative_variance = np.average(1 / self.var_weights, weights=self.row_weights)
            unit_variance = cast(AreaFit, fit).dispersion * relative_variance
            return replace(model, least_variance=lambda sizes, totals: sizes * unit_variance)
        if isinstance(self.family.original, families.Poisson):
            return replace(model, least_variance=lambda sizes, totals: totals)
        return model
