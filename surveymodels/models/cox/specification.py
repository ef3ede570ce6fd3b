"""What Cox's model adds to a specification."""

from __future__ import annotations

from dataclasses import dataclass

from surveymodels.data.columns.labels import Labels
from surveymodels.fitting.survival.partial_likelihood import PartialLikelihood
from surveymodels.models.specification.specification import Specification


@dataclass(frozen=True, kw_only=True)
class CoxSpecification(Specification):
    """Its ``mean`` is the log hazard ratio ``x'b``, which is no mean of the outcome."""

    equation: PartialLikelihood
    baseline: Labels | None  # the groups that share a baseline hazard, unless all rows do

    @property
    def is_share(self) -> bool:
        return False

    @property
    def event(self) -> str:
        return "log hazard ratio"
