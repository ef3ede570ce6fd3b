"""Uncertainty that is not the design's own, carried through sums, ratios and contrasts."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Protocol, Self

import numpy as np
from scipy import sparse

from surveymodels.design.variance.sources import Imputations, Source
from surveymodels.linalg.matrices import Matrix, dense, quadratic_diagonal, row_dots

_FEW_SUMS = 64


class ExtraVariance(Protocol):
    """The error of some statistics that one independent source causes."""

    def mapped(self, jacobian: Matrix) -> Self:
        """Return the error of functions of the statistics."""

    def __add__(self, other: Self) -> Self:
        """Return the error of the sums with other statistics that the same source moves."""

    def variances(self) -> np.ndarray: ...

    def covariance(self) -> np.ndarray: ...

    def degrees(self) -> np.ndarray | None:
        """Return the degrees of freedom of ``variances``, if the error has any of its own."""


Extras = Mapping[Source, ExtraVariance]


@dataclass(frozen=True)
class ModelVariance:
    """``loadings @ e``, for errors e that have the covariance ``cov``, or else the identity.

    ``shared`` adds ``outer @ inner @ e``, for a few sums, such as a national total, that enter
    many statistics and would fill the loadings.
    """

    loadings: Matrix
    cov: Matrix | None = None
    shared: tuple[tuple[np.ndarray, np.ndarray], ...] = ()

    def mapped(self, jacobian: Matrix) -> Self:
        shared = tuple((dense(jacobian @ outer), inner) for outer, inner in self.shared)
        rows, few = jacobian.shape
        if sparse.issparse(self.loadings) and few <= _FEW_SUMS and rows > 10 * few:
            empty = sparse.csr_array((rows, self.loadings.shape[1]))
            shared += ((dense(jacobian), dense(self.loadings)),)
            return replace(self, loadings=empty, shared=shared)
        return replace(self, loadings=jacobian @ self.loadings, shared=shared)

    def __add__(self, other: Self) -> Self:
        loadings = self.loadings + other.loadings
        return replace(self, loadings=loadings, shared=self.shared + other.shared)

    def rewritten(self, parts: Matrix, cov: Matrix | None) -> Self:
        """Return the same error in terms of other errors f, where ``e = parts @ f``."""
        shared = tuple((outer, inner @ parts) for outer, inner in self.shared)
        return replace(self, loadings=self.loadings @ parts, cov=cov, shared=shared)

    def variances(self) -> np.ndarray:
        total = quadratic_diagonal(self.loadings, self.cov)
        if self.shared:
            outer = np.hstack([o for o, _ in self.shared])
            inner = np.vstack([i for _, i in self.shared])
            spread = inner.T if self.cov is None else self.cov @ inner.T
            total = total + row_dots(2 * (self.loadings @ spread) + outer @ (inner @ spread), outer)
        return np.maximum(total, 0)

    def covariance(self) -> np.ndarray:
        whole = sum((outer @ inner for outer, inner in self.shared), self.loadings)
        return dense((whole if self.cov is None else whole @ self.cov) @ whole.T)

    def degrees(self) -> np.ndarray | None:
        return None


def joined(first: Extras, second: Extras) -> Extras:
    """Return the errors of the sum of two statistics."""
    errors = dict(first)
    for source, error in second.items():
        for known in [known for known in errors if known.is_same(source)]:
            source = known.merged(source)
            error = errors.pop(known) + error
        errors[source] = error
    return errors


@dataclass(frozen=True)
class ImputationVariance(ModelVariance):
    """The spread between imputations, of which there is one for each column of the loadings."""

    def degrees(self) -> np.ndarray:
        return np.full(self.loadings.shape[0], self.loadings.shape[1] - 1.0)


def is_pooled(extras: Extras) -> bool:
    return any(isinstance(source, Imputations) for source in extras)
