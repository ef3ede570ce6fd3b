"""What a generalized linear model adds to a specification."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.genmod import families

from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.fit import Fit
from surveymodels.models.areas.assisting_model import AreaAssistingModel
from surveymodels.models.areas.specification import AreaSpecification
from surveymodels.models.specification.specification import Specification


@dataclass(frozen=True, kw_only=True)
class GLMSpecification(Specification):
    """A specification with statsmodels' family, for deviances and residuals."""

    family: families.Family
    var_weights: np.ndarray  # of the rows used; ones if none were given
    is_linear: bool  # Gaussian, with the identity link

    @property
    def has_fixed_scale(self) -> bool:
        """Whether the family's dispersion is 1, and so is not estimated."""
        discrete = families.Binomial | families.Poisson | families.NegativeBinomial
        return isinstance(self.family, discrete)

    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        """Return each row's log-likelihood; with a free dispersion, minus half its deviance."""
        if not self.has_fixed_scale:
            return super().loglikeobs(params)
        means = self.mean.values(self.working(params), self.frame.x)[:, 0]
        return self.family.loglike_obs(self.frame.outcome.endog, means, self.var_weights)


@dataclass(frozen=True, kw_only=True)
class AreaGLMSpecification(GLMSpecification, AreaSpecification):
    """A generalized linear mixed model."""

    def assisting_model(self, fit: Fit) -> AreaAssistingModel:
        """Add the family's variance of a sum of outcomes, as a floor for that of the residuals."""
        model = super().assisting_model(fit)
        if self.is_linear:
            relative_variance = np.average(1 / self.var_weights, weights=self.row_weights)
            unit_variance = cast(AreaFit, fit).dispersion * relative_variance
            return replace(model, least_variance=lambda sizes, totals: sizes * unit_variance)
        if isinstance(self.family, families.Poisson):
            return replace(model, least_variance=lambda sizes, totals: totals)
        return model
