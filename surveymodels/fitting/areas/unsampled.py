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
    """Its errors are the effects of each of ``areas``, and then of one area that has no name."""

    areas: pd.Index
    effect_cov: np.ndarray  # of one area

    @classmethod
    def of(cls, slopes: Matrix, areas: pd.Index, effect_cov: np.ndarray) -> Self:
        return cls(
            slopes, _repeated(effect_cov, len(areas) + 1), areas=areas, effect_cov=effect_cov
        )

    def __add__(self, other: Self) -> Self:
        """Two populations may list other areas, or the same in another order."""
        if self.areas.equals(other.areas):
            return ModelVariance.__add__(self, other)
        areas = self.areas.append(other.areas[locate(other.areas, self.areas) < 0])
        return self._among(areas) + other._among(areas)

    def _among(self, areas: pd.Index) -> Self:
        places = np.r_[locate(self.areas, areas), len(areas)]
        by_effect = sparse.identity(len(self.effect_cov))
        parts = sparse.csr_array(sparse.kron(indicator(places, len(areas) + 1), by_effect))
        return replace(
            self.rewritten(parts, _repeated(self.effect_cov, len(areas) + 1)), areas=areas
        )


def _repeated(effect_cov: np.ndarray, count: int) -> Matrix:
    return block_diagonal(np.broadcast_to(effect_cov, (count, *effect_cov.shape)))
