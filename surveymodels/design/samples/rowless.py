"""The sample that is left when the data are removed."""

from __future__ import annotations

import numpy as np
import pandas as pd

from surveymodels.data.columns.table import Table
from surveymodels.design.samples.kept_degrees import KeptDegrees
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.origin import Origin
from surveymodels.design.variance.statistic import Statistic
from surveymodels.design.weights.stack import Weights
from surveymodels.errors import SurveyError
from surveymodels.linalg.matrices import Matrix

_PROBE_STEP = 0.01  # as a share of an estimate: long enough for any curvature to show
_CURVED = 1e-7  # a second difference above this share of the first is no rounding error
_ROUNDING = 1e-11  # as a share of an estimate


class RowlessSample(Sample):
    """It has a row for each domain, with that domain's number of units, and no variance itself.

    All of a statistic's variance is among its extras, which follow a function by its slopes. A
    replicate design would recompute the function instead, and the two agree only if it is linear.
    So there the values have two further sets, from :func:`probed`, which show any curvature.
    """

    def __init__(
        self,
        origin: Origin,
        units: np.ndarray,
        df: int,
        kept_degrees: KeptDegrees | None,
        *,
        is_replicated: bool = False,
        sampled_fraction: np.ndarray | None = None,
        kept_psus: np.ndarray | None = None,
    ) -> None:
        weights = np.ones((3 if is_replicated else 1, len(units)))
        table = Table(pd.DataFrame(index=range(len(units))))
        super().__init__(table, units, Weights(weights, lambda: weights))
        self.origin = origin
        self.df = df
        self.kept_degrees = kept_degrees  # None if every estimate has the design's
        self.kept_psus = kept_psus  # the number in each domain, if it is known
        if sampled_fraction is not None:
            self.sampled_fraction = sampled_fraction

    def degrees(self, membership: Matrix) -> np.ndarray:
        if self.kept_degrees is None:
            return np.full(membership.shape[1], self.df)
        df = self.kept_degrees(membership)
        if np.isnan(df).any():
            raise SurveyError(
                "The degrees of freedom of these domains together need the replicate weights, "
                "which remove_data() has taken out. Combine the estimates before removing the data."
            )
        return df

    def design_variances(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        return np.zeros(statistic.size)

    def design_covariance(self, statistic: Statistic, index: pd.Index) -> np.ndarray:
        return np.diag(self.design_variances(statistic, index))

    def _signature(self) -> np.ndarray:
        return np.empty(0)


def probed(estimate: np.ndarray, se: np.ndarray) -> np.ndarray:
    """Return an estimate, and two points on either side of it; a known entry stays where it is."""
    is_known = ~(se > _ROUNDING * np.abs(estimate))
    lengths = np.where(is_known, 0, _PROBE_STEP * np.maximum(np.abs(estimate), se))
    step = lengths * np.random.default_rng(0).uniform(-1, 1, len(estimate))
    return np.array([estimate, estimate + step, estimate - step])


def would_be_recomputed(sample: Sample, statistic: Statistic) -> np.ndarray:
    """Tell the entries that are linearized only because the replicates have been removed."""
    if not isinstance(sample, RowlessSample) or len(statistic.values) == 1:
        return np.zeros(statistic.size, dtype=bool)
    estimate, up, down = statistic.values
    curvature = np.abs(up + down - 2 * estimate)
    is_straight = curvature <= _CURVED * np.abs(up - down) + _ROUNDING * np.abs(estimate)
    return np.isfinite(estimate) & ~is_straight
