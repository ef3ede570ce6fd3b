"""The error from the effects of areas that have no sample."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.labels import locate
from surveymodels.design.variance.extra_variance import ModelVariance
from surveymodels.linalg.matrices import Matrix, block_diagonal, indicator


@dataclass(frozen=True, kw_only=True)
class UnsampledAreaVariance(ModelVariance):
    """A variance whose errors are the effects of ``areas``, then of one area that has no name."""

    areas: pd.Index
    effect_cov: np.ndarray  # of one area, (effects, effects)

    @classmethod
    def of(cls, slopes: Matrix, areas: pd.Index, effect_cov: np.ndarray) -> Self:
        """Build it from the ``slopes``, (statistics, (areas + 1) * effects)."""
        return cls(slopes, _joint_cov(effect_cov, areas), areas=areas, effect_cov=effect_cov)

    def __add__(self, other: Self) -> Self:
        """Add the errors area by area: two populations may list other areas, or another order."""
        if self.areas.equals(other.areas):
            return ModelVariance.__add__(self, other)
        is_new = locate(other.areas, self.areas) < 0
        all_areas = self.areas.append(other.areas[is_new])
        return self.reindexed(all_areas) + other.reindexed(all_areas)

    def reindexed(self, areas: pd.Index) -> Self:
        """Return the same variance in the effects of ``areas``, which include its own."""
        positions = np.r_[locate(self.areas, areas), len(areas)]  # the unnamed area stays last
        area_selection = indicator(positions, len(areas) + 1)
        selection = sparse.kron(area_selection, sparse.identity(len(self.effect_cov)))
        rewritten = self.substituted(
            sparse.csr_array(selection), _joint_cov(self.effect_cov, areas)
        )
        return replace(rewritten, areas=areas)


def _joint_cov(effect_cov: np.ndarray, areas: pd.Index) -> Matrix:
    """Return the covariance of the independent effects of ``areas`` and of the unnamed area."""
    return block_diagonal(np.broadcast_to(effect_cov, (len(areas) + 1, *effect_cov.shape)))
