"""What the units of each link say about its error, apart from the bootstrap."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from surveymodels.panel.treatment import Link

# The panel's volatility counts as this many units of a link, and no link as more degrees of
# freedom: with heavy tails, a few units make the variance.
_PRIOR_UNITS = 10
_CAPPED_AT = 0.95


def measure(link: Link, used: np.ndarray) -> tuple[float, float, float, float]:
    """Return a link's volatility, variance at volatility 1, spare units and trimmed variance."""
    changes = link.residuals(link.weights)[0] / link.growth(link.weights)[0]
    total = link.weights @ link.before
    trimmed = max((link.weights - used) @ changes**2, 0) / total**2
    moves = link.weights * np.sqrt(((link.counts[1:] - 1) ** 2).mean(axis=0))
    if not moves.any():
        return 0, 0, 0, trimmed
    # Capped, so that the volatility is much the same whether or not the sample caught a shock.
    sizes = (moves * np.abs(changes))[moves > 0]
    volatility = np.minimum(sizes, np.quantile(sizes, _CAPPED_AT)).sum() / (moves @ link.before)
    shares = moves * np.sqrt(link.before)  # the ratio model: variance in proportion to size
    units = shares.sum() ** 2 / (shares @ shares)
    spare = units - 1 if len(sizes) > 1 else 0
    return volatility, (moves @ link.before / total) ** 2 / units, spare, trimmed


@dataclass(frozen=True)
class Spread:
    """Arrays are by cell and period, and variances are relative to the squared growth."""

    ordinary: np.ndarray  # in proportion to the variance without shocks
    trimmed: np.ndarray  # of the unsampled changes that the weight taken off stood for
    df: np.ndarray

    @classmethod
    def of(cls, measures: np.ndarray, past_only: bool) -> Spread:
        """Shrink each link's volatility to the panel's. ``measures`` are NaN with no link."""
        volatility, variance, spare, trimmed = measures
        df = np.nan_to_num(_PRIOR_UNITS * spare / (spare + _PRIOR_UNITS))
        sums = np.cumsum([np.nansum(df * volatility, axis=0), df.sum(axis=0)], axis=1)
        pooled = np.divide(*(sums if past_only else sums[:, -1]))
        shrunk = pooled + df / _PRIOR_UNITS * (volatility - pooled)
        return cls(np.where(variance == 0, 0, shrunk**2 * variance), trimmed, df)

    def added(self, levels: np.ndarray, total: Callable[[np.ndarray], np.ndarray]) -> Spread:
        """Return the spread of sums of cells with these levels."""
        ordinary, trimmed = (
            total(levels**2 * variance) / total(levels) ** 2
            for variance in (self.ordinary, self.trimmed)
        )
        return Spread(ordinary, trimmed, total(self.df))
