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
from surveymodels.models.base.specification import Specification


@dataclass(frozen=True, kw_only=True)
class GLMSpecification(Specification):
    """A specification with statsmodels' family, for deviances and residuals."""

    family: families.Family
    var_weights: np.ndarray
    is_linear: bool  # Gaussian, with the identity link

    @property
    def has_fixed_scale(self) -> bool:
        fixed = families.Binomial | families.Poisson | families.NegativeBinomial
        return isinstance(self.family, fixed)

    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        """With a free dispersion, return minus half of each row's deviance."""
        if not self.has_fixed_scale:
            return super().loglikeobs(params)
        means = self.mean.values(self.working(params), self.frame.x)[:, 0]
        return self.family.loglike_obs(self.frame.outcome.endog, means, self.var_weights)


@dataclass(frozen=True, kw_only=True)
class AreaGLMSpecification(GLMSpecification, AreaSpecification):
    """A generalized linear mixed model."""

    def assisting_model(self, fit: Fit) -> AreaAssistingModel:
        model = super().assisting_model(fit)
        if self.is_linear:
            mean_factor = np.average(1 / self.var_weights, weights=self.row_weights)
            variance = cast(AreaFit, fit).dispersion * mean_factor
            return replace(model, least_variance=lambda sizes, totals: sizes * variance)
        if isinstance(self.family, families.Poisson):
            return replace(model, least_variance=lambda sizes, totals: totals)
        return model
