"""A fitted model of the outcome and of response, as the estimators of totals use it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import SurveyError
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.estimation.assisted.small_domains import Residuals
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.typing import Domain


@dataclass(frozen=True, kw_only=True)
class ResponseAssistingModel(AssistingModel):
    """An assisting model in whose ``outcome_total`` a nonrespondent counts as imputed.

    The added fields are the members of ``SelectionSpecification`` with these names, at the fit.
    """

    posterior: RowFunction  # as ``mean``, given no response; it reads ``joint_x``
    joint_x: np.ndarray
    response_weighted_total: Callable[[np.ndarray, int], Statistic]
    response_weighted_count: Callable[[np.ndarray], Statistic]
    variance_terms: np.ndarray | None  # of a continuous outcome

    @cached_property
    def residuals(self) -> Residuals:
        """They take the model's variance, since the respondents' own are a selected few."""
        return replace(super().residuals, known_variance=self.variance_terms)

    def has_domain(self, domain: Domain) -> np.ndarray:
        """Mark the rows used whose domain is not missing."""
        return self.fit.sample.table.groups(domain, "domain").codes[self.fit.rows] >= 0

    def check_domain(self, domain: Domain) -> None:
        """Refuse a domain that all respondents lack, or all nonrespondents.

        Neither can stand in for the other: that they differ is the model's point.
        """
        has_domain = self.has_domain(domain)
        if has_domain.any() and not has_domain[~self.is_observed].any():
            raise SurveyError(
                f"The domain {domain!r} is missing for every nonrespondent, so this total would "
                "be the respondents' alone. Use response_weighted_total(), which needs only theirs."
            )
        if has_domain.any() and not has_domain[self.is_observed].any():
            raise SurveyError(f"The domain {domain!r} is missing for every respondent. Fill it in.")
