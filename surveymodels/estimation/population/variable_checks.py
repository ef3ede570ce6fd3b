"""Whether a population's totals of some variables can be those of the sample's variables.

They cannot if they are means, or are in other units.
See "Checks of a population", docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from surveymodels.errors.messages import quoting_rows, shown
from surveymodels.linalg.matrices import RowSource, blocks, dense
from surveymodels.typing import Label

_REMEASURED = 0.1  # how far a unit's value may differ between the sample and the frame

# A mean that is this many times too small is in other units. With few values above zero, or in a
# share, it may be chance or oversampling instead.
OTHER_UNITS = 20
_FEW_NONZERO = 10

_REMEDY = "Give totals, not means, of the same variable in the same units."


@dataclass(frozen=True)
class SampledVariables:
    """What the sample shows of some numeric variables. Each array has an entry for each."""

    names: Sequence[Label]
    lowest: np.ndarray
    highest: np.ndarray
    sums: np.ndarray  # over the sampled units, without weights
    means: np.ndarray  # with weights
    n_nonzero: np.ndarray

    @classmethod
    def of(
        cls,
        names: Sequence[Label],
        x: RowSource,
        weights: np.ndarray,
        freq: np.ndarray,
        shift: np.ndarray | float = 0.0,
    ) -> SampledVariables:
        """Summarise the columns of ``x + shift``, rows by variables, in one pass."""
        lowest = np.full(len(names), np.inf)
        highest = np.full(len(names), -np.inf)
        sums = np.zeros(len(names))
        totals = np.zeros(len(names))
        n_nonzero = np.zeros(len(names))
        for rows in blocks(len(weights)):
            values = x[rows]
            lowest = np.minimum(lowest, dense(values.min(axis=0)).ravel())
            highest = np.maximum(highest, dense(values.max(axis=0)).ravel())
            sums += freq[rows] @ values
            totals += weights[rows] @ values
            n_nonzero += freq[rows] @ (values != 0)
        means = totals / weights.sum() + shift
        sums += shift * freq.sum()
        return cls(names, lowest + shift, highest + shift, sums, means, n_nonzero)

    def mismatch_message(
        self, totals: np.ndarray, size: float, *, holds_sample: bool
    ) -> str | None:
        """Return a message for the first of the population's totals that cannot be right.

        A total, or the size, is NaN if it is not known.
        """
        implied = totals / size
        margin = _REMEASURED * (self.highest - self.lowest)
        is_outside = (implied < self.lowest - margin) | (implied > self.highest + margin)
        is_amount = (self.lowest >= 0) & (self.highest != 1) & (self.n_nonzero >= _FEW_NONZERO)
        is_tiny = is_amount & (implied > 0) & (implied < self.means / OTHER_UNITS)
        is_implausible = (is_outside | is_tiny) & (margin > 0)
        if is_implausible.any():
            position = is_implausible.argmax()
            opening = (
                f"The population's total of {shown(self.names[position])}, {totals[position]:,.6g}"
                f", implies a mean of {implied[position]:,.4g}, but the sample"
            )
            extremes = f"{self.lowest[position]:,.6g} to {self.highest[position]:,.6g}"
            ending = f"a mean of {self.means[position]:,.4g}. {_REMEDY}"
            return quoting_rows(
                f"{opening} runs from {extremes} with {ending}", f"{opening} has {ending}"
            )

        is_exceeded = (self.lowest >= 0) & exceeds(self.sums, totals) & (totals != 0)
        if holds_sample and is_exceeded.any():
            position = is_exceeded.argmax()
            name = shown(self.names[position])
            return exceeded_message(name, self.sums[position], totals[position])
        return None


def exceeds(sample_sums: np.ndarray, totals: np.ndarray) -> np.ndarray:
    """Mark the amounts of which the sampled units alone hold clearly more than the population."""
    return sample_sums > totals * (1 + _REMEASURED)


def exceeded_message(what: str, sample_sum: float, total: float) -> str:
    return (
        f"The population's total of {what} is {total:,.6g}, but the sampled units alone hold "
        f"{sample_sum:,.6g}. {_REMEDY}"
    )
