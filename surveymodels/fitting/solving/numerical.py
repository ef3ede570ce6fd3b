"""What the solver needs of an equation that it knows only by its values."""

from __future__ import annotations

from typing import Self

import numpy as np

from surveymodels.fitting.equation import EstimatingEquation
from surveymodels.fitting.solving.solver import Solution


class NumericalEquation(EstimatingEquation):
    """An equation with guessed starts and numerical derivatives, neither of which is sure."""

    def starts(self, weights: np.ndarray) -> list[np.ndarray]:
        """Return a few starts, the most promising first."""
        raise NotImplementedError

    def start(self, weights: np.ndarray) -> np.ndarray:
        return self.starts(weights)[0]

    def check_smooth(self, params: np.ndarray, weights: np.ndarray) -> None:
        """Refuse an equation that has no slopes near these parameters; warn if they mislead."""
        raise NotImplementedError

    def shorten_steps(self, solution: Solution, weights: np.ndarray) -> bool:
        """Shorten the differences' steps if they are too long here; tell whether they were."""
        return False

    def within(self, is_kept: np.ndarray) -> Self:
        """Return the equation with zeros for all but the marked rows."""
        raise NotImplementedError
