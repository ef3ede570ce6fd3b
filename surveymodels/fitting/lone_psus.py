"""The directions of a model's parameters that a single PSU informs, such as one treated cluster.

The fit leaves that PSU a score total of zero in such a direction, so no design shows its variance.
See "Parameters that rest on one PSU", docs/formulas.md.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from surveymodels.design.samples.lone_psus import MATERIAL_SHARE, TRIAL_ROWS, single_psus
from surveymodels.design.samples.sample import Sample
from surveymodels.fitting.solving.block_arrow import block_null_space
from surveymodels.fitting.solving.solver import Solution
from surveymodels.fitting.weighted_equation import WeightedEquation
from surveymodels.linalg.inverses import generalized_inverse, null_space
from surveymodels.linalg.matrices import Matrix, dense, group_totals
from surveymodels.linalg.products import quadratic_diagonal

_TRIAL_ROWS_PER_PARAMETER = 20  # with fewer, a trial would seldom settle the matter

_MEAN_SQUARE = 1 / 3  # of a multiplier, which is uniform between -1 and 1
_SEED = 0x5EED_7F4A_7C15  # not a usual one, from which a simulated covariate may have been drawn


class LoneDirections:
    """The combinations of a fit's working parameters that no second PSU informs."""

    def __init__(self, weighted_equation: WeightedEquation, solution: Solution) -> None:
        self._solution = solution
        self._basis = _find(weighted_equation, solution.params)  # parameters by directions

    def __bool__(self) -> bool:
        return bool(self._basis.size)

    def covariance(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the directions, and the model's covariance of the parameters along them."""
        basis = self._basis
        information = basis.T @ (self._solution.information @ basis)
        return basis, generalized_inverse((information + information.T) / 2)

    def affect(self, slopes: Matrix) -> np.ndarray:
        """Mark the functions that would have a material share of their variance from there.

        ``slopes`` is functions by working parameters. The share is that under the model.
        """
        if not self:
            return np.zeros(slopes.shape[0], dtype=bool)
        return has_lone_share(slopes, *self.covariance(), dense(self._solution.bread))


def has_lone_share(
    slopes: Matrix, basis: np.ndarray, lone_cov: np.ndarray, bread: np.ndarray
) -> np.ndarray:
    """Mark the functions with a material share of their variance along the lone directions."""
    lone_variances = quadratic_diagonal(dense(slopes @ basis), lone_cov)
    variances = quadratic_diagonal(slopes, bread)
    return np.abs(lone_variances) > MATERIAL_SHARE * np.abs(variances)


def _find(weighted_equation: WeightedEquation, params: np.ndarray) -> np.ndarray:
    """Return a basis of the lone directions, (parameters, any)."""
    n_params = weighted_equation.equation.n_params
    has_weight = weighted_equation.design_weights[weighted_equation.rows] != 0
    positions = np.flatnonzero(has_weight)
    spacing = len(positions) // max(TRIAL_ROWS, _TRIAL_ROWS_PER_PARAMETER * n_params)
    if spacing > 1 and not _lone_among(weighted_equation, params, positions[::spacing]).size:
        return np.empty((n_params, 0))
    return _lone_among(weighted_equation, params, positions)


def _lone_among(
    weighted_equation: WeightedEquation, params: np.ndarray, positions: np.ndarray
) -> np.ndarray:
    """Return the directions that at most one PSU informs, in the fit's rows at these positions."""
    equation = weighted_equation.equation
    moments = _multiplier_moments(weighted_equation.sample, weighted_equation.rows[positions])
    rows = positions
    if weighted_equation.patterns is not None:
        rows, codes = np.unique(weighted_equation.patterns[positions], return_inverse=True)
        moments = group_totals(moments, codes, len(rows))

    plain, scaled, squared = equation.gram_matrices(params, rows, moments)
    if sparse.issparse(plain):
        doubled = sparse.bmat([[plain, scaled], [scaled, squared]], "csr")
        null = block_null_space(sparse.csr_array(doubled))
    else:
        null = null_space(np.block([[plain, scaled], [scaled, squared]]))

    # Both halves of a null vector are lone, but one may be zero. So added, they cannot cancel.
    half = plain.shape[0]
    directions = (null[:half] + 2 * null[half:])[: equation.n_params]
    return directions[:, directions.any(axis=0)]


def _multiplier_moments(sample: Sample, rows: np.ndarray) -> np.ndarray:
    """Give each PSU a random multiplier r, and return each row's sums of 1, r and r squared.

    The shape is (3, rows). A row that is no single PSU has the moments of many.
    """
    psus = single_psus(sample, rows)
    multipliers = np.random.default_rng(_SEED).uniform(-1, 1, psus.max(initial=0) + 1)
    first = np.append(multipliers, 0)[psus]  # code -1 takes the last
    second = np.append(multipliers**2, _MEAN_SQUARE)[psus]
    units = sample.freq[rows]
    return np.array([units, units * first, units * second])
