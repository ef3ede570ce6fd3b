"""The errors of the area effects under some equally likely values of their covariance.

See "Predictive intervals", docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from surveymodels.fitting.areas.scenarios import SCENARIOS
from surveymodels.linalg.matrices import Matrix, Sparse, block_diagonal, diagonal, indicator

_RIDGE = 1e-12  # as a share of the mean variance, so that a nearly singular covariance has a root


@dataclass(frozen=True)
class AreaErrors:
    """How the effects' errors enter some predictions.

    The *errors* are independent, and each counts in the mean squared error with variance 1.
    """

    moves: np.ndarray  # (predictions, scenarios): from the predictions at the fitted covariance
    loadings: Sparse  # (predictions, errors)
    error_variances: np.ndarray  # (errors, 1 + scenarios): as fitted, then in each scenario
    error_areas: np.ndarray  # (errors,): the number of each one's area

    @classmethod
    def of(
        cls, moves: np.ndarray, slopes: Matrix, mean_covs: np.ndarray, covs: np.ndarray
    ) -> AreaErrors:
        """Build it from the ``slopes`` in each area's effects, and the covariance of their errors.

        ``mean_covs`` is that in the mean squared error, (areas, effects, effects). ``covs`` stacks
        the fitted one and those of the scenarios.
        """
        _, areas, effects, _ = covs.shape
        ridges = _RIDGE * np.trace(mean_covs, axis1=1, axis2=2)[:, None, None] * np.eye(effects)
        roots = np.linalg.cholesky(mean_covs + ridges)
        whitening = np.linalg.inv(roots)
        variances = np.einsum("aef,safg,aeg->aes", whitening, covs, whitening)
        return cls(
            moves,
            sparse.csr_array(slopes @ block_diagonal(roots)),
            np.maximum(variances, 0).reshape(areas * effects, -1),
            np.repeat(np.arange(areas), effects),
        )

    @classmethod
    def none(cls, size: int) -> AreaErrors:
        """Return it for a model without area effects."""
        moves = np.zeros((size, SCENARIOS))
        no_errors = np.zeros((0, 1 + SCENARIOS))
        return cls(moves, sparse.csr_array((size, 0)), no_errors, np.zeros(0, dtype=np.intp))

    def variances(self) -> np.ndarray:
        """Return those of the predictions, as predictions by scenarios."""
        return self.loadings.multiply(self.loadings) @ self.error_variances[:, 1:]

    def mean_squares(self) -> np.ndarray:
        """Return the areas' part of each prediction's mean squared error."""
        of_errors = self.loadings.multiply(self.loadings) @ np.ones(self.loadings.shape[1])
        return of_errors + (self.moves**2).mean(axis=1)

    def fitted_variances(self) -> np.ndarray:
        """Return those over which the predictions have averaged."""
        return self.loadings.multiply(self.loadings) @ self.error_variances[:, 0]

    def effective_count(self) -> np.ndarray:
        """Return the number of equal areas that would average out as each prediction's do."""
        membership = indicator(self.error_areas, self.error_areas.max(initial=0) + 1)
        by_area = sparse.csr_array(self.loadings.multiply(self.loadings) @ membership)
        ones = np.ones(by_area.shape[1])
        variances = by_area @ ones
        summed_sds = by_area.sqrt() @ ones
        return np.divide(summed_sds**2, variances, np.ones(len(variances)), where=variances > 0)

    def mapped(self, weights: Sparse) -> AreaErrors:
        """Return it for linear combinations of the predictions."""
        return replace(self, moves=weights @ self.moves, loadings=weights @ self.loadings)

    def trimmed(self) -> AreaErrors:
        """Return it without the errors that no prediction draws on."""
        used = np.unique(self.loadings.indices[self.loadings.data != 0])
        areas = np.unique(self.error_areas[used], return_inverse=True)[1]
        return AreaErrors(self.moves, self.loadings[:, used], self.error_variances[used], areas)

    @classmethod
    def concatenated(cls, parts: Sequence[AreaErrors]) -> AreaErrors:
        """Return it for several sets end to end, which share errors only if they list the same."""
        moves = np.vstack([part.moves for part in parts])
        loadings = [part.loadings for part in parts]
        if all(np.array_equal(part.error_variances, parts[0].error_variances) for part in parts):
            stacked = sparse.csr_array(sparse.vstack(loadings))
            return replace(parts[0], moves=moves, loadings=stacked)

        firsts = np.cumsum([0, *(part.error_areas.max(initial=-1) + 1 for part in parts[:-1])])
        areas = [first + part.error_areas for first, part in zip(firsts, parts, strict=True)]
        return cls(
            moves,
            sparse.csr_array(sparse.block_diag(loadings)),
            np.vstack([part.error_variances for part in parts]),
            np.concatenate(areas),
        )

    @classmethod
    def pooled(cls, parts: Sequence[AreaErrors]) -> AreaErrors:
        """Return the mean over imputations, which share the errors if they have the same areas."""
        moves = np.mean([part.moves for part in parts], axis=0)
        if len({part.loadings.shape for part in parts}) > 1:
            copies = [diagonal(np.full(len(moves), len(parts) ** -0.5))] * len(parts)
            joint = cls.concatenated(parts).mapped(sparse.csr_array(sparse.hstack(copies)))
            return replace(joint, moves=moves)
        return cls(
            moves,
            sum(part.loadings for part in parts) / len(parts),
            np.mean([part.error_variances for part in parts], axis=0),
            parts[0].error_areas,
        )
