"""What an estimator hands the design: its value under each set of weights, and its influence."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from surveymodels.design.variance.extra_variance import Extras, joined
from surveymodels.design.variance.influence import Influence
from surveymodels.linalg.matrices import Matrix, diagonal, placement, scale_rows


@dataclass(frozen=True)
class Transformation:
    """Linear combinations of some statistics, or ratios of two such combinations."""

    numerator: Matrix
    denominator: Matrix | None = None

    def __call__(self, values: np.ndarray) -> np.ndarray:
        top = (self.numerator @ values.T).T
        if self.denominator is None:
            return top
        bottom = (self.denominator @ values.T).T
        return np.where(bottom == 0, np.nan, top / bottom)

    def jacobian(self, values: np.ndarray) -> Matrix:
        if self.denominator is None:
            return self.numerator
        slopes = self.numerator - scale_rows(self.denominator, self(values))
        return scale_rows(slopes, 1 / (self.denominator @ values))


class SmoothMap(Protocol):
    """A function of some statistics, applied to each row of their values."""

    def __call__(self, values: np.ndarray) -> np.ndarray: ...

    def jacobian(self, values: np.ndarray) -> Matrix: ...


class Statistic:
    """A vector-valued function of the weights.

    ``values`` has a row for the full sample and one for each replicate, if the design has any.
    ``influence`` is put off, since a replicate design seldom needs it.
    """

    def __init__(
        self, values: np.ndarray, influence: Callable[[], Influence], extras: Extras | None = None
    ) -> None:
        self.values = values
        self.extras = extras or {}
        self.influence = functools.cache(influence)

    @classmethod
    def constant(cls, estimate: np.ndarray, sets: int, extras: Extras | None = None) -> Self:
        """Return numbers that do not depend on any of the ``sets`` of weights."""
        return cls(np.broadcast_to(estimate, (sets, len(estimate))), Influence, extras)

    @property
    def estimate(self) -> np.ndarray:
        return self.values[0]

    @property
    def size(self) -> int:
        return int(self.values.shape[1])

    def mapped(self, function: SmoothMap) -> Statistic:
        return self.moving(function(self.values), lambda: function.jacobian(self.estimate))

    def moving(self, values: np.ndarray, jacobian: Callable[[], Matrix]) -> Statistic:
        """Return ``values`` that move with this statistic, by these slopes."""
        slopes = functools.cache(jacobian)
        extras = {source: extra.mapped(slopes()) for source, extra in self.extras.items()}
        return Statistic(values, lambda: self.influence().mapped(slopes()), extras)

    def scaled(self, factors: float | np.ndarray) -> Statistic:
        return self.mapped(Transformation(diagonal(np.broadcast_to(factors, self.size))))

    def moved_to(self, estimate: np.ndarray) -> Statistic:
        """Shift to another estimate, keeping the variance."""
        return Statistic(self.values - self.estimate + estimate, self.influence, self.extras)

    def with_extras(self, extras: Extras) -> Statistic:
        return Statistic(self.values, self.influence, joined(self.extras, extras))

    def __add__(self, other: Statistic) -> Statistic:
        return Statistic(
            self.values + other.values,
            lambda: self.influence() + other.influence(),
            joined(self.extras, other.extras),
        )

    def __sub__(self, other: Statistic) -> Statistic:
        return self + other.scaled(-1.0)

    def times(self, factor: Statistic) -> Statistic:
        """Multiply every entry by one estimated number."""
        own = self.moving(
            self.values * factor.values, lambda: diagonal(np.full(self.size, factor.estimate[0]))
        )
        column = sparse.csr_array(self.estimate[:, None])
        return own + factor.moving(np.zeros((1, self.size)), lambda: column)

    def inverse(self) -> Statistic:
        return self.moving(1 / self.values, lambda: diagonal(-1 / self.estimate**2))


def stacked(statistics: Sequence[Statistic]) -> Statistic:
    """Join statistics into one vector, keeping their covariance."""
    sizes = [statistic.size for statistic in statistics]
    parts = [
        statistic.moving(statistic.values, functools.partial(placement, sizes, at))
        for at, statistic in enumerate(statistics)
    ]
    return Statistic(
        np.hstack([statistic.values for statistic in statistics]),
        lambda: sum((part.influence() for part in parts), Influence()),
        functools.reduce(joined, (part.extras for part in parts)),
    )
