"""The part of a record that says which units stand behind each estimate."""

from __future__ import annotations

import functools
import operator
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import pandas as pd

from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.linalg.matrices import Matrix, diagonal, indicator, placement
from surveymodels.typing import Label

# Each entry's variance under simple random sampling: with replacement if True, else without.
SimpleVariance = Callable[[bool], np.ndarray]


@dataclass(frozen=True)
class Support:
    """The sample rows behind each estimate, and what is known of its domain."""

    rows: DomainRows
    sizes: np.ndarray | None = None  # of each entry's domain in the population
    simple_variance: SimpleVariance | None = None  # for design effects
    is_independent: bool = False  # declared so of every other sample
    # By level: the labels that scale() gave a weight, each of which a sum then needs.
    weighted_labels: Mapping[Label, pd.Index] = field(default_factory=dict)

    def selected(self, positions: np.ndarray) -> Support:
        return replace(
            self,
            rows=self.rows.mapped(indicator(positions, self.rows.size)),
            sizes=None if self.sizes is None else self.sizes[positions],
            simple_variance=self._simple_variance_after(lambda variances: variances[positions]),
        )

    def scaled(self, factors: np.ndarray) -> Support:
        return replace(
            self,
            rows=self.rows.mapped(diagonal(factors)),
            simple_variance=self._simple_variance_after(lambda variances: variances * factors**2),
        )

    def _simple_variance_after(
        self, change: Callable[[np.ndarray], np.ndarray]
    ) -> SimpleVariance | None:
        simple_variance = self.simple_variance
        if simple_variance is None:
            return None
        return lambda with_replacement: change(simple_variance(with_replacement))

    def mapped(self, sources: Matrix) -> Support:
        """Return a function's support; ``sources[i, j] > 0`` if result i depends on entry j."""
        return Support(self.rows.mapped(sources), is_independent=self.is_independent)

    def __or__(self, other: Support) -> Support:
        """Return the support of a function of two sets of the same entries."""
        is_independent = self.is_independent and other.is_independent
        return Support(self.rows | other.rows, is_independent=is_independent)

    @classmethod
    def concatenated(cls, parts: Sequence[Support]) -> Support:
        """Return the support of several sets of one sample's estimates, end to end."""
        lengths = [part.rows.size for part in parts]
        placed = (part.rows.mapped(placement(lengths, number)) for number, part in enumerate(parts))
        return cls(
            functools.reduce(operator.or_, placed),
            sizes=_joint_sizes(parts, np.concatenate),
            simple_variance=_joint_simple_variance(parts, np.concatenate),
            is_independent=all(part.is_independent for part in parts),
        )

    @classmethod
    def pooled(cls, parts: Sequence[Support], rows: DomainRows) -> Support:
        """Return the support of a mean over imputations, given each one's and the rows to count."""

        def mean(arrays: list[np.ndarray]) -> np.ndarray:
            return np.mean(arrays, axis=0)

        return cls(
            rows,
            sizes=_joint_sizes(parts, mean),
            simple_variance=_joint_simple_variance(parts, mean),
            is_independent=any(part.is_independent for part in parts),
            weighted_labels=parts[0].weighted_labels,
        )


_Join = Callable[[list[np.ndarray]], np.ndarray]


def _joint_sizes(parts: Sequence[Support], join: _Join) -> np.ndarray | None:
    """Return the parts' domain sizes, joined; None unless every part has them."""
    sizes = [part.sizes for part in parts if part.sizes is not None]
    return join(sizes) if len(sizes) == len(parts) else None


def _joint_simple_variance(parts: Sequence[Support], join: _Join) -> SimpleVariance | None:
    """Return the parts' simple variances, joined; None unless every part has them."""
    functions = [part.simple_variance for part in parts if part.simple_variance]
    if len(functions) < len(parts):
        return None
    return lambda with_replacement: join([function(with_replacement) for function in functions])
