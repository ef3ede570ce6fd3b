"""The spread of a sum of outcomes around an expected sum that is itself uncertain.

See "Predictive intervals", docs/formulas.md.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import special

from surveymodels.estimation.intervals.bisection import bisected

_HALVINGS = 36  # of a bracket about as large as the total, which leaves 1e-11 of it


class OutcomeNoise(NamedTuple):
    """Outcomes that add as a binomial's do, or with an infinite ``size`` as a Poisson's."""

    size: np.ndarray
    dispersion: np.ndarray  # their variance over that family's

    def normal_score(self, cut: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """Return the z with the probability of a sum below ``cut``: the deviance's signed root.

        A sixth of a unit on each side corrects it for skewness.
        """
        sixth = self.dispersion / 6
        cases = cut + sixth
        expected_cases = expected * (1 + 2 * sixth / self.size)
        others = self.size - cut + sixth
        expected_others = np.maximum(self.size + 2 * sixth - expected_cases, 0)
        of_others = np.where(np.isfinite(self.size), special.kl_div(others, expected_others), 0)
        deviance = 2 * (special.kl_div(cases, expected_cases) + of_others) / self.dispersion
        return np.sign(cases - expected_cases) * np.sqrt(np.clip(deviance, 0, np.finfo(float).max))

    def limit(self, median: np.ndarray, quantile: np.ndarray, z: np.ndarray) -> np.ndarray:
        """Return the sum's quantile at z, given the expected sum's ``median`` and ``quantile``.

        The normal score is taken as linear in the expected sum's own score, between those two.
        """

        def is_below(cut: np.ndarray) -> np.ndarray:
            at_median = self.normal_score(cut, median)
            slope = (self.normal_score(cut, quantile) - at_median) / z
            return at_median < z * np.hypot(1, slope)

        highest = np.maximum(median, quantile)
        beyond = (np.sqrt(highest) + np.abs(z) * np.sqrt(self.dispersion)) ** 2
        return bisected(is_below, np.zeros(len(median)), np.minimum(beyond, self.size), _HALVINGS)
