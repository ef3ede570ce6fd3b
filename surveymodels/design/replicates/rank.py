"""Degrees of freedom from the rank of replicate weights, where strata and PSUs are not known."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from surveymodels.linalg.matrices import BLOCK_ROWS, Matrix, blocks


class ReplicateRank:
    """The rank of a domain's replicate weights less 1, and at most the whole sample's."""

    def __init__(self, stack: np.ndarray, stated: int | None) -> None:
        self._stack = stack
        self._stated = stated

    @cached_property
    def _whole(self) -> tuple[int, int]:
        """The whole sample's degrees of freedom, and its rank as a domain's is measured."""
        stack = self._stack
        rank = self._rank(np.arange(stack.shape[1]), len(stack) - 1)
        if self._stated is not None:
            return int(self._stated), rank
        if rank == len(stack) - 1:
            return max(rank - 1, 1), rank
        squares = np.linalg.eigvalsh(stack[1:] @ stack[1:].T)
        return max(int((squares > 1e-10 * squares[-1]).sum()) - 1, 1), rank

    def __call__(self, membership: Matrix) -> np.ndarray:
        df, most = self._whole
        columns = sparse.csc_array(membership)
        spans = itertools.pairwise(columns.indptr)
        ranks = np.array([self._rank(columns.indices[a:b], most) for a, b in spans])
        return np.where(ranks >= most, df, np.clip(ranks - 1, 0, df))

    def _rank(self, rows: np.ndarray, most: int) -> int:
        """Try a few rows first: most domains show their full rank in those."""
        step = len(rows) // (3 * most)
        if step > 1 and self._rank_of(rows[::step]) >= most:
            return most
        return self._rank_of(rows)

    def _rank_of(self, rows: np.ndarray) -> int:
        count = len(self._stack) - 1
        gram = np.zeros((min(count, len(rows)),) * 2)
        spread = 0.0
        for chunk in blocks(len(rows), max(BLOCK_ROWS, count)):
            weights = self._stack[1:, rows[chunk]]
            factors = weights / (np.abs(weights).mean(axis=0) + 1e-300)
            gram += factors @ factors.T if len(rows) > count else factors.T @ factors
            spread += factors.var(axis=0).sum()
        if not gram.any():
            return 0
        # Rounding in the file gives every direction a little; this much is no PSU.
        floor = max(1e-7 * spread * count / len(gram), 1e-12 * gram.diagonal().max())
        return int(lapack.dpstrf(gram, tol=floor)[2])
