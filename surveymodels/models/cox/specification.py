"""What Cox's model adds to a specification."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from surveymodels.data.columns.labels import Labels
from surveymodels.fitting.coupled import CoupledProblem
from surveymodels.fitting.fit import Problem
from surveymodels.fitting.survival.partial_likelihood import PartialLikelihood
from surveymodels.models.base.specification import Specification


@dataclass(frozen=True, kw_only=True)
class CoxSpecification(Specification):
    """Its ``mean`` is the log hazard ratio ``x'b``, which is no mean of the outcome."""

    equation: PartialLikelihood
    baseline: Labels | None  # the rows that share a baseline hazard, unless all do

    @cached_property
    def problem(self) -> Problem:
        frame = self.frame
        names = self.parameters.names
        return CoupledProblem(frame.sample, frame.rows, self.equation, None, self.weighted, names)

    @property
    def is_share(self) -> bool:
        return False

    @property
    def event(self) -> str:
        return "log hazard ratio"
