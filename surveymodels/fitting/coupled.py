"""Equations that are not linear in the weights, so that a row's score depends on the others'."""

from __future__ import annotations

import copy
from typing import Self

import numpy as np

from surveymodels.fitting.equation import EstimatingEquation


class CoupledEquation(EstimatingEquation):
    """An equation whose ``scores`` are its derivatives in the weights at ``weights``."""

    weights: np.ndarray

    def under(self, weights: np.ndarray) -> Self:
        """Return the same equation with its scores taken at other weights."""
        reweighted = copy.copy(self)
        reweighted.weights = weights
        return reweighted
