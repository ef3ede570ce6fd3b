"""What an estimator hands the design: its value under each set of weights, and its influence."""

from __future__ import annotations

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from surveymodels.design.variance.extra_variance import Extras, add_extras
from surveymodels.design.variance.influence import Influence
from surveymodels.linalg.matrices import Matrix, diagonal, placement, scale_rows


class SmoothMap(Protocol):
    """A differentiable function from some statistics, the inputs, to others, the outputs."""

    def __call__(self, values: np.ndarray) -> np.ndarray:
        """Return the outputs, sets by outputs, from values that are sets by inputs."""

    def jacobian(self, values: np.ndarray) -> Matrix:
        """Return the derivatives, outputs by inputs, at one vector of inputs."""


@dataclass(frozen=True)
class Transformation:
    """The :class:`SmoothMap` ``A v``, or ``A v / B v`` entry by entry, of statistics v."""

    numerator: Matrix  # A, outputs by inputs
    denominator: Matrix | None = None  # B, of the same shape

    def __call__(self, values: np.ndarray) -> np.ndarray:
        numerators = (self.numerator @ values.T).T
        if self.denominator is None:
            return numerators
        denominators = (self.denominator @ values.T).T
        return np.where(denominators == 0, np.nan, numerators / denominators)

    def jacobian(self, values: np.ndarray) -> Matrix:
        if self.denominator is None:
            return self.numerator
        residual_slopes = self.numerator - scale_rows(self.denominator, self(values))
        return scale_rows(residual_slopes, 1 / (self.denominator @ values))


class Statistic:
    """A vector theta(w) of smooth functions of the weights, with all that its variance needs.

    Arithmetic on statistics acts on all three attributes, so the variance of any derived estimate
    follows without a formula of its own.

    See "One variance engine", docs/formulas.md.

    Attributes
    ----------
    values : array, sets by statistics
        Row 0 is the full-sample estimate, and each further row a replicate's. A replicate design
        takes the variance from these.
    influence : callable
        Returns the :class:`Influence`, from which a linearized design takes the variance. It is
        computed at the first call, since a replicate design seldom needs it.
    extras : mapping from Source to ExtraVariance
        The variance that is not the design's, as of prediction, imputation or another survey.
    """

    def __init__(
        self, values: np.ndarray, influence: Callable[[], Influence], extras: Extras | None = None
    ) -> None:
        self.values = values
        self.extras = extras or {}
        self.influence = functools.cache(influence)

    @classmethod
    def constant(cls, estimate: np.ndarray, sets: int, extras: Extras | None = None) -> Self:
        """Return a statistic with the same value under all ``sets`` of weights."""
        return cls(np.broadcast_to(estimate, (sets, len(estimate))), Influence, extras)

    @property
    def estimate(self) -> np.ndarray:
        """The value under the full-sample weights."""
        return self.values[0]

    @property
    def size(self) -> int:
        """The number of statistics in the vector."""
        return int(self.values.shape[1])

    def mapped(self, function: SmoothMap) -> Statistic:
        """Return a function of this statistic: exact in each replicate, and by the delta method."""
        return self.with_jacobian(function(self.values), lambda: function.jacobian(self.estimate))

    def with_jacobian(self, values: np.ndarray, jacobian: Callable[[], Matrix]) -> Statistic:
        """Return a function of this statistic whose ``values``, sets by outputs, are at hand.

        ``jacobian`` returns its derivatives at the estimate, outputs by inputs. It is called at
        most once, and only if the influence or an extra variance needs it.
        """
        slopes = functools.cache(jacobian)
        extras = {source: extra.mapped(slopes()) for source, extra in self.extras.items()}
        return Statistic(values, lambda: self.influence().mapped(slopes()), extras)

    def scaled(self, factors: float | np.ndarray) -> Statistic:
        """Multiply by one known number, or by one for each entry."""
        return self.mapped(Transformation(diagonal(np.broadcast_to(factors, self.size))))

    def shifted_to(self, estimate: np.ndarray) -> Statistic:
        """Shift to another estimate, keeping the variance."""
        return Statistic(self.values - self.estimate + estimate, self.influence, self.extras)

    def with_extras(self, extras: Extras) -> Statistic:
        """Return the statistic with these extra variances added to those that it has."""
        return Statistic(self.values, self.influence, add_extras(self.extras, extras))

    def __add__(self, other: Statistic) -> Statistic:
        return Statistic(
            self.values + other.values,
            lambda: self.influence() + other.influence(),
            add_extras(self.extras, other.extras),
        )

    def __sub__(self, other: Statistic) -> Statistic:
        return self + other.scaled(-1.0)

    def times(self, factor: Statistic) -> Statistic:
        """Multiply every entry by one estimated number, with the product rule for the variance."""
        through_self = self.with_jacobian(
            self.values * factor.values, lambda: diagonal(np.full(self.size, factor.estimate[0]))
        )
        slopes_in_factor = sparse.csr_array(self.estimate[:, None])
        through_factor = factor.with_jacobian(np.zeros((1, self.size)), lambda: slopes_in_factor)
        return through_self + through_factor

    def reciprocal(self) -> Statistic:
        """Return one over each entry."""
        return self.with_jacobian(1 / self.values, lambda: diagonal(-1 / self.estimate**2))


def stacked(statistics: Sequence[Statistic]) -> Statistic:
    """Join statistics into one vector, keeping their covariance."""
    sizes = [statistic.size for statistic in statistics]
    # Only the influence and extras of these are read: each is zero outside its statistic's place.
    placed = [
        statistic.with_jacobian(statistic.values, functools.partial(placement, sizes, position))
        for position, statistic in enumerate(statistics)
    ]
    return Statistic(
        np.hstack([statistic.values for statistic in statistics]),
        lambda: sum((statistic.influence() for statistic in placed), Influence()),
        functools.reduce(add_extras, (statistic.extras for statistic in placed)),
    )
