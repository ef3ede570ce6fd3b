"""Linear indices ``eta_j = x_j' b_j`` whose coefficients are the model's parameters."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from surveymodels.linalg.matrices import (
    Matrix,
    Sparse,
    column_of,
    columns_of,
    dense,
    indicator,
    inner,
    shifted,
    symmetric_solver,
)

_FAR_FROM_ZERO = 100  # standard deviations


@dataclass(frozen=True)
class LinearPredictors:
    """Groups of indices, each group over one span of columns.

    ``expansion`` maps the parameters to all coefficients, index by index; each coefficient is
    plus or minus one parameter, or zero. ``constant`` adds offsets.
    """

    groups: tuple[tuple[slice, int], ...]  # columns, and the number of indices over them
    expansion: Sparse
    constant: np.ndarray
    shift: np.ndarray | None = None  # subtracted from the columns, to keep their precision
    to_public: np.ndarray | None = None

    @classmethod
    def of(cls, places: np.ndarray, signs: np.ndarray | None = None) -> LinearPredictors:
        """Build one group from the parameter of each index (row) and column; -1 is none."""
        signed = None if signs is None else np.broadcast_to(signs, places.shape).ravel()
        expansion = indicator(places.ravel(), places.max(initial=-1) + 1, signed)
        return cls(((slice(0, places.shape[1]), len(places)),), expansion, np.zeros(places.size))

    @property
    def size(self) -> int:
        return int(self.expansion.shape[1])

    @cached_property
    def spans(self) -> list[tuple[slice, slice]]:
        """Return each index's columns of x, and its place among the coefficients."""
        found = []
        start = 0
        for columns, count in self.groups:
            for _ in range(count):
                found.append((columns, slice(start, start + columns.stop - columns.start)))
                start = found[-1][1].stop
        return found

    def centred(self, x: Matrix) -> Matrix:
        return x if self.shift is None else shifted(x, self.shift)

    def coefficients(self, params: np.ndarray) -> list[np.ndarray]:
        """Return, for each group, indices (by sets of parameters, if several) by columns."""
        flat = (self.expansion @ params.T).T + self.constant
        found = []
        start = 0
        for columns, count in self.groups:
            stop = start + count * (columns.stop - columns.start)
            part = flat[..., start:stop].reshape(*params.shape[:-1], count, -1)
            found.append(np.ascontiguousarray(np.moveaxis(part, -2, 0)))
            start = stop
        return found

    def eta(self, coefficients: Sequence[np.ndarray], centred: np.ndarray) -> np.ndarray:
        """Return indices (by sets of parameters) by rows."""
        found = [
            (part.reshape(-1, part.shape[-1]) @ columns_of(centred, columns).T).reshape(
                *part.shape[:-1], -1
            )
            for (columns, _), part in zip(self.groups, coefficients, strict=True)
        ]
        return found[0] if len(found) == 1 else np.concatenate(found)

    def chain(self, slopes: np.ndarray, centred: np.ndarray) -> np.ndarray:
        """Sum slopes in the indices over rows, into slopes in the coefficients."""
        pairs = zip(slopes, self.spans, strict=True)
        return np.concatenate(
            [slope @ columns_of(centred, columns) for slope, (columns, _) in pairs], -1
        )

    def reduce(self, coefficients: np.ndarray) -> np.ndarray:
        """Return the parameters whose expansion is nearest to these coefficients."""
        uses = abs(self.expansion).T @ np.ones(self.expansion.shape[0])
        return (self.expansion.T @ coefficients).T / uses

    def fitting_constants(self, targets: np.ndarray, x: np.ndarray) -> np.ndarray:
        """Return parameters that make each index as near its target as they can in every row."""
        coefficients = np.zeros(self.expansion.shape[0])
        free = np.diff(self.expansion.indptr) > 0
        for target, (columns, places) in zip(targets, self.spans, strict=True):
            usable = np.flatnonzero(free[places])
            one = _ones_column(x, usable + columns.start)
            if one is not None:
                coefficients[places.start + one - columns.start] = target
            elif target:
                part = self.centred(x[:])[:, usable + columns.start]
                fitted = symmetric_solver(inner(part, part)) @ (np.ones(x.shape[0]) @ part)
                coefficients[places.start + usable] = target * fitted
        return self.reduce(coefficients)

    def recentred(self, x: np.ndarray) -> LinearPredictors:
        """Centre the columns that lie far from zero, where intercepts can absorb the shift."""
        some = dense(x[:: max(1, x.shape[0] // 1000)])
        mean = some.mean(axis=0)
        spread = some.std(axis=0)
        shift = np.where((np.abs(mean) > _FAR_FROM_ZERO * spread) & (spread > 0), mean, 0)
        shift[np.ptp(some, axis=0) == 0] = 0
        for columns, places in self.spans:
            shift[columns][self.constant[places] != 0] = 0
        if not shift.any():
            return self
        raw = dense(self.expansion)
        for columns, places in self.spans:
            one = _ones_column(x, np.arange(columns.start, columns.stop))
            if one is None:
                return self
            raw[places.start + one - columns.start] -= shift[columns] @ raw[places]
        to_public = self.reduce(raw).T
        if not np.allclose(self.expansion @ to_public, raw, rtol=1e-12):
            return self
        return replace(self, shift=shift, to_public=to_public)

    def cross(self, x: np.ndarray, other: LinearPredictors, other_x: np.ndarray) -> np.ndarray:
        """Return the sum over indices and rows of the products of two models' derivatives."""
        x = self.centred(x[:])
        other_x = other.centred(other_x[:])
        pairs = zip(self.spans, other.spans, strict=True)
        middle = sparse.block_diag(
            [inner(x[:, mine[0]], other_x[:, its[0]]) for mine, its in pairs]
        )
        return dense(self.expansion.T @ middle @ other.expansion)


def _ones_column(x: np.ndarray, among: np.ndarray) -> int | None:
    candidates = among[(dense(x[:50])[:, among] == 1).all(axis=0)]
    return next((int(at) for at in candidates if (column_of(x, at) == 1).all()), None)
