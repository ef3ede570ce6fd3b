"""The errors of the area effects under some equally likely values of their covariance.

See "Predictive intervals", docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surveymodels.fitting.areas.scenarios import SCENARIOS
from surveymodels.linalg.matrices import Matrix, Sparse, block_diagonal, indicator

_RIDGE = 1e-12  # as a share of an area's variance, so that a nearly singular covariance has a root


class AreaParts(NamedTuple):
    """The part of each prediction that lies in each area."""

    entries: np.ndarray  # (parts,): the prediction that it belongs to
    adding: Sparse  # (predictions, parts)
    shares: np.ndarray  # (parts, 1): of the prediction's slope in a shift of all areas' effects
    variances: np.ndarray  # (parts, 1 + scenarios): as fitted, then in each scenario


@dataclass(frozen=True)
class AreaErrors:
    """How the effects' errors enter some predictions.

    The *errors* are independent, and each counts in the mean squared error with variance 1. The
    fields' names are stored in files.
    """

    moves: np.ndarray  # (predictions, scenarios): from the predictions at the fitted covariance
    counted_moves: np.ndarray  # those that the mean squared error counts in their place
    loadings: Sparse  # (predictions, errors)
    variances: np.ndarray  # (errors, 1 + scenarios): as fitted, then in each scenario
    areas: np.ndarray  # (errors,): the number of each one's area
    scales: np.ndarray  # (errors,): the root mean squared error of that area's effects

    @classmethod
    def of(
        cls,
        moves: np.ndarray,
        counted_moves: np.ndarray,
        slopes: Matrix,
        mean_covs: np.ndarray,
        covs: np.ndarray,
    ) -> AreaErrors:
        """Build it from the ``slopes`` in each area's effects, and the covariance of their errors.

        ``mean_covs`` is that in the mean squared error, (areas, effects, effects). ``covs`` stacks
        the fitted one and those of the scenarios.
        """
        count, effects, _ = mean_covs.shape
        mean_variances = np.trace(mean_covs, axis1=1, axis2=2) / effects
        ridges = _RIDGE * mean_variances[:, None, None] * np.eye(effects)
        roots = np.linalg.cholesky(mean_covs + ridges)
        whitening = np.linalg.inv(roots)
        variances = np.einsum("aef,safg,aeg->aes", whitening, covs, whitening)
        areas = np.repeat(np.arange(count), effects)
        return cls(
            moves,
            counted_moves,
            sparse.csr_array(slopes @ block_diagonal(roots)),
            np.maximum(variances, 0).reshape(len(areas), -1),
            areas,
            np.sqrt(mean_variances)[areas],
        )

    @classmethod
    def none(cls, size: int) -> AreaErrors:
        """Return it for a model without area effects."""
        moves = np.zeros((size, SCENARIOS))
        variances = np.zeros((0, 1 + SCENARIOS))
        areas = np.zeros(0, dtype=np.intp)
        return cls(moves, moves, sparse.csr_array((size, 0)), variances, areas, np.zeros(0))

    def mean_squares(self) -> np.ndarray:
        """Return the areas' part of each prediction's mean squared error."""
        of_errors = self.loadings.multiply(self.loadings) @ np.ones(len(self.areas))
        return of_errors + (self.counted_moves**2).mean(axis=1)

    def parts(self) -> AreaParts:
        """Split the predictions by area."""
        size = len(self.moves)
        squares = sparse.coo_array(self.loadings.multiply(self.loadings))
        squares.eliminate_zeros()
        keys = squares.row.astype(np.int64) * len(self.areas) + self.areas[squares.col]
        _, first, codes = np.unique(keys, return_index=True, return_inverse=True)
        by_part = sparse.csr_array(
            (squares.data, (codes, squares.col)), shape=(len(first), len(self.areas))
        )
        entries = squares.row[first]
        adding = sparse.csr_array(indicator(entries, size).T)
        slopes = np.sqrt(by_part @ self.scales**-2)
        shares = slopes / (adding @ slopes)[entries]
        return AreaParts(entries, adding, shares[:, None], by_part @ self.variances)

    def mapped(self, weights: Sparse) -> AreaErrors:
        """Return it for linear combinations of the predictions."""
        return replace(
            self,
            moves=weights @ self.moves,
            counted_moves=weights @ self.counted_moves,
            loadings=weights @ self.loadings,
        )

    def trimmed(self) -> AreaErrors:
        """Return it without the errors that no prediction draws on."""
        used = np.unique(self.loadings.indices[self.loadings.data != 0])
        return replace(
            self,
            loadings=self.loadings[:, used],
            variances=self.variances[used],
            areas=np.unique(self.areas[used], return_inverse=True)[1],
            scales=self.scales[used],
        )

    @classmethod
    def concatenated(cls, sets: Sequence[AreaErrors]) -> AreaErrors:
        """Return it for several sets end to end, which share errors only if they list the same."""
        moves = np.vstack([each.moves for each in sets])
        counted_moves = np.vstack([each.counted_moves for each in sets])
        loadings = [each.loadings for each in sets]
        if all(np.array_equal(each.variances, sets[0].variances) for each in sets):
            stacked = sparse.csr_array(sparse.vstack(loadings))
            return replace(sets[0], moves=moves, counted_moves=counted_moves, loadings=stacked)

        firsts = np.cumsum([0, *(len(each.areas) for each in sets[:-1])])
        return cls(
            moves,
            counted_moves,
            sparse.csr_array(sparse.block_diag(loadings)),
            np.vstack([each.variances for each in sets]),
            np.concatenate([first + each.areas for first, each in zip(firsts, sets, strict=True)]),
            np.concatenate([each.scales for each in sets]),
        )

    @classmethod
    def pooled(cls, sets: Sequence[AreaErrors]) -> AreaErrors | None:
        """Return the mean over imputations; None unless they have as many areas."""
        if len({each.loadings.shape for each in sets}) > 1:
            return None
        return cls(
            np.mean([each.moves for each in sets], axis=0),
            np.mean([each.counted_moves for each in sets], axis=0),
            sparse.csr_array(sum(each.loadings for each in sets) / len(sets)),
            np.mean([each.variances for each in sets], axis=0),
            sets[0].areas,
            np.mean([each.scales for each in sets], axis=0),
        )
