"""Newton's method with step halving, which holds still the directions that have no maximum.

Progress is measured by the Newton *decrement* ``g' H^-1 g`` of the score g and information H,
both per unit of weight, over the likelihood's dispersion. It is the squared length of the step in
standard deviations of one row's influence, and twice the gain that the step is expected to bring.

See "Newton's method", docs/formulas.md.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from surveymodels.display.progress import progress
from surveymodels.errors import SurveyError
from surveymodels.fitting.equation import Derivatives, Likelihood
from surveymodels.fitting.solving.block_arrow import block_axes
from surveymodels.linalg.matrices import Matrix, SparseSquare, dense, diagonal
from surveymodels.linalg.products import quadratic_diagonal

# Which directions have information.
_COLLINEAR = 1e-12  # an eigenvalue of the columns' correlations that is only rounding error
FLAT_MARGIN = 100  # times ``Likelihood.flat``: a curvature or a slope that is clearly not zero
_INESTIMABLE_SHARE = 1e-7  # of a parameter's squared length in flat directions; less is rounding

# When to stop.
STALLED_RATIO = 0.7  # near a solution Newton's steps shrink far faster, until rounding stops them
_ROUNDING_DECREMENT = 1e-12  # a stall below this is rounding error; above it, slow progress
_ROUNDING_DECREMENT_SHARE = 1e-18  # the same as a share of the log-likelihood, where that is vast
_WELL_CURVED = 1e-2  # a curvature far from flat, so that a tiny step leaves it as it is

# Which steps to accept.
_MOST_HALVINGS = 60  # by then a step is below the precision of the parameters
_VALUE_ROUNDING = 1e-14  # the relative rounding error of a log-likelihood
_UNSEEN_DECREMENT = 1e-8  # the gain of a smaller step may be hidden by noise in the value,
_UNSEEN_STEP_LOSS = 1e-6  # so such a step may seem to lose this much per unit of weight

# The fit without covariates.
_NULL_TOLERANCE = 1e-14  # looser than a fit's: the maximum is far more exact than its place
_NULL_MAXITER = 200


@dataclass(frozen=True)
class Reference:
    """Directions of unit information at the null model, and any directions that have none."""

    whitening: np.ndarray  # W, (parameters, rank), with W' information W = I
    null: np.ndarray  # (parameters, parameters - rank): the collinear combinations
    sparse_information: Matrix | None = None  # the information itself, if it is sparse

    @classmethod
    def of(cls, information: Matrix) -> Reference:
        """Decompose an information matrix, scaled to a unit diagonal so that units drop out."""
        if sparse.issparse(information):
            curvature, directions = block_axes(information, diagonal(information.diagonal()))
            is_informed = curvature > _COLLINEAR
            whitening = directions[:, is_informed] @ diagonal(curvature[is_informed] ** -0.5)
            return cls(whitening, dense(directions[:, ~is_informed]), information)

        scale = np.sqrt(np.maximum(np.diag(information), 0))
        scale[scale == 0] = 1
        curvature, directions = np.linalg.eigh(information / np.outer(scale, scale))
        is_informed = curvature > _COLLINEAR * max(curvature.max(initial=0), 1)
        directions = directions / scale[:, None]
        whitening = directions[:, is_informed] / np.sqrt(curvature[is_informed])
        return cls(whitening, directions[:, ~is_informed])


@dataclass(frozen=True)
class Solution:
    """Where a solver stopped, in working parameters, and what the sandwich needs there."""

    params: np.ndarray
    information: Matrix  # (parameters, parameters); of an estimating equation, its sensitivity
    bread: Matrix  # scores times this are changes in the parameters: the inverse information
    informed_directions: (
        Matrix  # (parameters, rank): those with information, of unit reference information
    )
    flat_directions: Matrix  # (parameters, any): the directions that have none
    loglike: float  # the log-likelihood; NaN for an estimating equation
    converged: bool
    iterations: int

    def inestimable(self, to_public: np.ndarray | None = None) -> np.ndarray:
        """Mark the parameters, public if ``to_public`` is given, that a flat direction moves."""
        flat = self.flat_directions
        informed = self.informed_directions
        if to_public is not None:
            flat = to_public @ flat
            informed = to_public @ informed
        return moves_when_flat(flat, informed)


def moves_when_flat(flat: Matrix, informed: Matrix) -> np.ndarray:
    """Mark the functions that a flat direction moves, given their slopes in both kinds."""
    flat_squares = quadratic_diagonal(flat)
    return flat_squares > _INESTIMABLE_SHARE * (flat_squares + quadratic_diagonal(informed))


class _PrincipalAxes(NamedTuple):
    """Directions that diagonalize the information. A curvature of 1 is the reference's."""

    curvature: np.ndarray  # (directions,)
    directions: Matrix  # (parameters, directions)


def maximize(
    likelihood: Likelihood,
    weights: np.ndarray,
    start: np.ndarray,
    reference: Reference,
    maxiter: int,
    tolerance: float | None = None,
    final_decrement: float = 0,
) -> Solution:
    """Maximize the weighted likelihood. The reference is for weights that add to 1.

    Each iteration finds the principal axes of the information, the Newton step along them, and
    a share of that step that does not lower the likelihood. The search stops when:

    1. the decrement is under ``tolerance``, or has stalled at rounding error. It has then
       converged, unless the point is a saddle;
    2. ``maxiter`` steps have been taken;
    3. the decrement is under ``final_decrement``, and no direction is near flat. Such a step
       leaves the information as it is, so it is taken without another pass over the rows, and has
       converged;
    4. no share of the step is accepted.

    Raises ``FloatingPointError`` if the likelihood is not finite at ``start``.

    See "Newton's method", docs/formulas.md.
    """
    total_weight = np.abs(weights).sum()
    tolerance = likelihood.tolerance if tolerance is None else tolerance
    params = start
    current = likelihood.derivatives(start, weights)
    if not _is_finite(current):
        raise FloatingPointError("the likelihood is not finite at the starting values")

    previous_decrement = np.inf
    converged = False
    steps_taken = 0
    for _ in progress(itertools.count(), "Newton steps"):
        axes = _principal_axes(likelihood, reference, current.information / total_weight)
        step, decrement = _newton_step(likelihood, axes, current.score, total_weight)

        row_loglike = current.loglike / total_weight / likelihood.dispersion
        if decrement < tolerance or _has_stalled(decrement, previous_decrement, row_loglike):
            converged = _is_maximum(likelihood, axes)
            break
        if steps_taken >= maxiter:
            break
        if decrement < final_decrement and axes.curvature.min() > _WELL_CURVED:
            params = params + step
            expected_gain = decrement * likelihood.dispersion * total_weight / 2
            current = current._replace(loglike=current.loglike + expected_gain)
            steps_taken += 1
            converged = True
            break

        allowed_loss = _allowed_loss(likelihood, current.loglike, decrement, total_weight)
        accepted = _line_search(likelihood, weights, params, step, current.loglike - allowed_loss)
        if accepted is None:
            break
        params, current = accepted
        previous_decrement = decrement
        steps_taken += 1

    information = likelihood.expected_information(params, weights)
    if information is None:
        information = current.information
    else:
        axes = _principal_axes(likelihood, reference, information / total_weight)
    is_informed = np.abs(axes.curvature) > FLAT_MARGIN * likelihood.flat_curvature
    informed = axes.directions[:, is_informed]
    bread = _bread(informed, axes.curvature[is_informed] * total_weight, reference)

    uninformed = axes.directions[:, ~is_informed]
    if reference.sparse_information is not None:
        flat = sparse.hstack([uninformed, sparse.csr_array(reference.null)], "csr")
    else:
        is_unbounded = likelihood.unbounded(params, weights, information)
        flat = np.hstack([uninformed, reference.null, _coordinate_directions(is_unbounded, axes)])
    return Solution(
        params, information, bread, informed, flat, current.loglike, converged, steps_taken
    )


def _principal_axes(
    likelihood: Likelihood, reference: Reference, information: Matrix
) -> _PrincipalAxes:
    """Diagonalize the information per unit of weight, relative to the reference."""
    if reference.sparse_information is not None:
        return _PrincipalAxes(*block_axes(information, reference.sparse_information))
    whitening = likelihood.whitening(reference.whitening, information)
    curvature, rotation = np.linalg.eigh(whitening.T @ information @ whitening)
    return _PrincipalAxes(curvature, whitening @ rotation)


def _newton_step(
    likelihood: Likelihood, axes: _PrincipalAxes, score: np.ndarray, total_weight: float
) -> tuple[np.ndarray, float]:
    """Return the Newton step, (parameters,), and its decrement.

    A direction with neither curvature nor slope is held still: under separation the likelihood
    has levelled off there, and its parameter would only drift toward infinity.
    """
    gradient = axes.directions.T @ score / total_weight
    # The absolute curvature turns the step uphill at a saddle.
    curvature = np.abs(axes.curvature)
    is_flat = curvature < likelihood.flat_curvature
    has_slope = np.abs(gradient) > FLAT_MARGIN * likelihood.flat_curvature * np.sqrt(
        likelihood.dispersion
    )
    distances = gradient / np.maximum(curvature, likelihood.flat_curvature)
    distances[is_flat & ~has_slope] = 0
    return axes.directions @ distances, distances @ gradient / likelihood.dispersion


def _has_stalled(decrement: float, previous_decrement: float, row_loglike: float) -> bool:
    """Tell whether rounding error in the score keeps a tiny decrement from shrinking further."""
    rounding = max(_ROUNDING_DECREMENT, _ROUNDING_DECREMENT_SHARE * abs(row_loglike))
    return STALLED_RATIO * previous_decrement <= decrement < rounding


def _is_maximum(likelihood: Likelihood, axes: _PrincipalAxes) -> bool:
    """Tell a maximum from a saddle, where the score is zero too but some curvature is negative."""
    return bool(axes.curvature.min(initial=0) > -FLAT_MARGIN * likelihood.flat_curvature)


def _allowed_loss(
    likelihood: Likelihood, loglike: float, decrement: float, total_weight: float
) -> float:
    """Return how far a good step may seem to lower the log-likelihood, by error in computing it."""
    loss = _VALUE_ROUNDING * abs(loglike)
    if decrement < _UNSEEN_DECREMENT:
        loss += _UNSEEN_STEP_LOSS * likelihood.dispersion * total_weight
    return loss + likelihood.value_error * total_weight


def _line_search(
    likelihood: Likelihood, weights: np.ndarray, params: np.ndarray, step: np.ndarray, floor: float
) -> tuple[np.ndarray, Derivatives] | None:
    """Halve a step until the log-likelihood is at least ``floor``.

    Return the new parameters and the derivatives there, or None if no halving succeeds.
    """
    for halvings in range(_MOST_HALVINGS):
        trial = params + step / 2**halvings
        # The full step nearly always succeeds, so only later trials look at the value first.
        if halvings == 0 or likelihood.value(trial, weights) >= floor:
            derivatives = likelihood.derivatives(trial, weights)
            if _is_finite(derivatives) and derivatives.loglike >= floor:
                return trial, derivatives
    return None


def _is_finite(derivatives: Derivatives) -> bool:
    loglike, score, information = derivatives
    return bool(np.isfinite(loglike + score.sum() + information.sum()))


def _bread(directions: Matrix, curvature: np.ndarray, reference: Reference) -> Matrix:
    """Return ``D diag(1 / curvature) D'``, the inverse information within the directions D."""
    if reference.sparse_information is not None:
        return SparseSquare.of(directions @ diagonal(np.abs(curvature) ** -0.5))
    return (directions / curvature) @ directions.T


def _coordinate_directions(is_marked: np.ndarray, axes: _PrincipalAxes) -> np.ndarray:
    """Return a direction for each marked parameter alone, as long as the axes are in it."""
    lengths = np.linalg.norm(axes.directions, axis=1)
    return np.eye(len(is_marked))[:, is_marked] * lengths[:, None]


class _RestrictedLikelihood(Likelihood):
    """A likelihood at ``basis @ params``, for a basis of (its parameters, fewer parameters)."""

    tolerance = _NULL_TOLERANCE

    def __init__(self, unrestricted: Likelihood, basis: np.ndarray) -> None:
        self._unrestricted = unrestricted
        self._basis = basis
        self.n_params = basis.shape[1]
        self.dispersion = unrestricted.dispersion

    def terms(self, params: np.ndarray) -> np.ndarray:
        return self._unrestricted.terms(self._basis @ params)

    def derivatives(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        basis = self._basis
        loglike, score, information = self._unrestricted.derivatives(basis @ params, weights)
        return Derivatives(loglike, score @ basis, basis.T @ (information @ basis))


def maximize_within(
    likelihood: Likelihood, weights: np.ndarray, basis: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Return the c, one for each column of ``basis``, at which ``basis @ c`` is most likely."""
    restricted = _RestrictedLikelihood(likelihood, basis)
    curvature = restricted.derivatives(start, weights).information.diagonal()
    reference = Reference.of(np.diag(np.abs(curvature) / np.abs(weights).sum()))
    solution = maximize(restricted, weights, start, reference, _NULL_MAXITER)
    if not solution.converged:
        raise SurveyError("The model without covariates did not converge.")
    return solution.params
