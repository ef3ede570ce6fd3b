"""Variance that is not the design's, carried through sums, ratios and contrasts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from surveymodels.design.variance.sources import Imputations, Source
from surveymodels.linalg.matrices import Matrix, dense
from surveymodels.linalg.products import quadratic_diagonal, row_dots

# A map from so few statistics to so many times more would fill sparse loadings, so its two
# factors are kept apart. This changes time and memory, not results.
_FEW_SUMS = 64
_MANY_OUTPUTS_PER_SUM = 10


class ExtraVariance(Protocol):
    """The variance that one :class:`Source` gives some statistics.

    It keeps how the source moves each statistic, not just a covariance, so that two estimates
    which share the source can be added.

    See "Sources of error", docs/formulas.md.
    """

    def mapped(self, jacobian: Matrix) -> Self:
        """Return it for functions of the statistics; ``jacobian`` is outputs by inputs."""

    def __add__(self, other: Self) -> Self:
        """Return it for the sums with as many other statistics that the same source moves."""

    def variances(self) -> np.ndarray:
        """Return one variance a statistic."""

    def covariance(self) -> np.ndarray:
        """Return the covariance, statistics by statistics."""

    def degrees(self) -> np.ndarray | None:
        """Return the degrees of freedom of ``variances``; None if they count as the design's."""


Extras = Mapping[Source, ExtraVariance]


@dataclass(frozen=True)
class ModelVariance:
    """The :class:`ExtraVariance` of ``loadings @ e``, for a vector e of a model's errors.

    Each pair ``(outer, inner)`` in ``shared`` adds ``outer @ inner`` to the loadings. It is for a
    few sums, such as a national total, that enter many statistics and would fill the loadings.
    """

    loadings: Matrix  # statistics by errors
    cov: Matrix | None = None  # of e; None for the identity
    shared: tuple[tuple[np.ndarray, np.ndarray], ...] = ()  # statistics by sums, sums by errors

    def mapped(self, jacobian: Matrix) -> Self:
        shared = tuple((dense(jacobian @ outer), inner) for outer, inner in self.shared)
        n_outputs, n_inputs = jacobian.shape
        spreads_few_sums = n_inputs <= _FEW_SUMS and n_outputs > _MANY_OUTPUTS_PER_SUM * n_inputs
        if sparse.issparse(self.loadings) and spreads_few_sums:
            no_loadings = sparse.csr_array((n_outputs, self.loadings.shape[1]))
            pair = (dense(jacobian), dense(self.loadings))
            return replace(self, loadings=no_loadings, shared=(*shared, pair))
        return replace(self, loadings=jacobian @ self.loadings, shared=shared)

    def __add__(self, other: Self) -> Self:
        loadings = self.loadings + other.loadings
        return replace(self, loadings=loadings, shared=self.shared + other.shared)

    def substituted(self, substitution: Matrix, cov: Matrix | None) -> Self:
        """Return the same in errors f with the covariance ``cov``, for ``e = substitution @ f``."""
        shared = tuple((outer, inner @ substitution) for outer, inner in self.shared)
        return replace(self, loadings=self.loadings @ substitution, cov=cov, shared=shared)

    def variances(self) -> np.ndarray:
        variances = quadratic_diagonal(self.loadings, self.cov)
        if self.shared:
            outer = np.hstack([pair[0] for pair in self.shared])
            inner = np.vstack([pair[1] for pair in self.shared])
            cov_with_sums = inner.T if self.cov is None else self.cov @ inner.T
            cov_of_sums = inner @ cov_with_sums
            added = row_dots(2 * (self.loadings @ cov_with_sums) + outer @ cov_of_sums, outer)
            variances = variances + added
        return np.maximum(variances, 0)

    def covariance(self) -> np.ndarray:
        loadings = sum((outer @ inner for outer, inner in self.shared), self.loadings)
        cov_with_errors = loadings if self.cov is None else loadings @ self.cov
        return dense(cov_with_errors @ loadings.T)

    def degrees(self) -> np.ndarray | None:
        return None


@dataclass(frozen=True)
class ImputationVariance(ModelVariance):
    """The spread between imputations. The loadings have a column for each imputation."""

    def degrees(self) -> np.ndarray:
        n_statistics, n_imputations = self.loadings.shape
        return np.full(n_statistics, n_imputations - 1.0)


def add_extras(first: Extras, second: Extras) -> Extras:
    """Return the extra variances of the sum of two statistics, with one entry for each source."""
    extras = dict(first)
    for source, extra in second.items():
        same_sources = [known for known in extras if known.is_same(source)]
        for known in same_sources:
            source = known.merged(source)
            extra = extras.pop(known) + extra
        extras[source] = extra
    return extras


def is_pooled(extras: Extras) -> bool:
    """Tell whether a statistic was pooled over imputations."""
    return any(isinstance(source, Imputations) for source in extras)
