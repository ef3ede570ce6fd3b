"""What a model with instruments adds to a specification."""

from __future__ import annotations

from dataclasses import dataclass

from surveymodels.fitting.instruments.two_stage import TwoStage
from surveymodels.models.iv.frame import IVFrame
from surveymodels.models.specification.specification import Specification


@dataclass(frozen=True, kw_only=True)
class IVSpecification(Specification):
    """Its ``mean`` is ``x'b`` at the observed regressors, the endogenous ones included."""

    frame: IVFrame
    equation: TwoStage

    @property
    def is_share(self) -> bool:
        """Even for a binary outcome, ``x'b`` is not its probability given an endogenous x."""
        return False

    @property
    def endogenous(self) -> list[str]:
        """The names of the endogenous columns."""
        return self.frame.endogenous_names
