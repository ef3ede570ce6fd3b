"""Equations that are not linear in the weights, so that a row's score depends on the others'."""

from __future__ import annotations

import copy
from dataclasses import dataclass
from typing import Self, cast

import numpy as np

from surveymodels.fitting.equation import EstimatingEquation
from surveymodels.fitting.fit import Problem


class CoupledEquation(EstimatingEquation):
    """An equation whose ``scores`` are its derivatives in the weights at ``weights``."""

    weights: np.ndarray

    def under(self, weights: np.ndarray) -> Self:
        other = copy.copy(self)
        other.weights = weights
        return other


@dataclass(frozen=True)
class CoupledProblem(Problem):
    """Keeps the scores at the problem's own weights, also in a copy that drops the weighting."""

    def __post_init__(self) -> None:
        bound = cast(CoupledEquation, self.equation).under(self.weights)
        object.__setattr__(self, "equation", bound)
