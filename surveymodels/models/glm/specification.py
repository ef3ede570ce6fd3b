"""What a generalized linear model adds to a specification."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.genmod import families

from surveymodels.models.base.specification import Specification


@dataclass(frozen=True, kw_only=True)
class GLMSpecification(Specification):
    family: families.Family
    var_weights: np.ndarray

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
