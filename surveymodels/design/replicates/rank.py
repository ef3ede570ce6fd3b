"""Degrees of freedom from the rank of replicate weights, where strata and PSUs are not known."""

from __future__ import annotations

import itertools
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import lapack

from surveymodels.linalg.matrices import BLOCK_ROWS, Matrix, blocks

_ZERO_EIGENVALUE = 1e-10  # an eigenvalue under this share of the largest is rounding error
# A pivot counts as a PSU only above both of these: the first is a share of the spread between
# replicates, which a file's few decimals can give; the second a share of the largest pivot.
_FILE_ROUNDING = 1e-7
_ROUNDING = 1e-12
_TRIAL_ROWS_PER_RANK = 3  # rows that are tried first, in which most domains show their full rank
_TINY = 1e-300  # keeps a quotient defined for a row without weight


class ReplicateRank:
    """Gives each domain the rank of its replicate weights less 1, at most the whole sample's df.

    ``weights`` is sets by rows, with the full sample's first. ``stated_df`` is the user's.

    See "Supplied replicates", docs/designs.md.
    """

    def __init__(self, weights: np.ndarray, stated_df: int | None) -> None:
        self._replicates = weights[1:]
        self._stated_df = stated_df

    def __call__(self, membership: Matrix) -> np.ndarray:
        """Return the degrees of freedom of each domain; ``membership`` is rows by domains."""
        sample_rank = self._sample_rank
        domains = sparse.csc_array(membership)
        spans = itertools.pairwise(domains.indptr)
        domain_rows = (domains.indices[start:stop] for start, stop in spans)
        ranks = np.array([self._rank(rows, sample_rank) for rows in domain_rows])
        sample_df = self._sample_df
        return np.where(ranks >= sample_rank, sample_df, np.clip(ranks - 1, 0, sample_df))

    @cached_property
    def _sample_rank(self) -> int:
        """The whole sample's rank, measured as a domain's is."""
        n_replicates, n_rows = self._replicates.shape
        return self._rank(np.arange(n_rows), n_replicates)

    @cached_property
    def _sample_df(self) -> int:
        if self._stated_df is not None:
            return int(self._stated_df)
        rank = self._sample_rank
        if rank != len(self._replicates):
            eigenvalues = np.linalg.eigvalsh(self._replicates @ self._replicates.T)
            rank = int((eigenvalues > _ZERO_EIGENVALUE * eigenvalues[-1]).sum())
        return max(rank - 1, 1)

    def _rank(self, rows: np.ndarray, max_rank: int) -> int:
        """Return the rank in some rows, or ``max_rank`` as soon as a few of them reach it."""
        spacing = len(rows) // (_TRIAL_ROWS_PER_RANK * max_rank)
        if spacing > 1 and self._cholesky_rank(rows[::spacing]) >= max_rank:
            return max_rank
        return self._cholesky_rank(rows)

    def _cholesky_rank(self, rows: np.ndarray) -> int:
        """Return the rank of some rows' replicate factors, by pivoting their smaller Gram."""
        n_replicates = len(self._replicates)
        order = min(n_replicates, len(rows))
        gram = np.zeros((order, order))
        spread = 0.0
        for chunk in blocks(len(rows), max(BLOCK_ROWS, n_replicates)):
            weights = self._replicates[:, rows[chunk]]
            factors = weights / (np.abs(weights).mean(axis=0) + _TINY)
            gram += factors @ factors.T if len(rows) > n_replicates else factors.T @ factors
            spread += factors.var(axis=0).sum()
        if not gram.any():
            return 0

        least_pivot = max(
            _FILE_ROUNDING * spread * n_replicates / order, _ROUNDING * gram.diagonal().max()
        )
        _, _, rank, _ = lapack.dpstrf(gram, tol=least_pivot)
        return int(rank)
