"""Newton's method with step halving, which holds still the directions that have no maximum."""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from surveymodels.display.progress import progress
from surveymodels.errors import SurveyError
from surveymodels.fitting.equation import Derivatives, Likelihood
from surveymodels.fitting.solving.block_arrow import block_axes
from surveymodels.linalg.matrices import Matrix, SparseSquare, dense, diagonal, quadratic_diagonal

_COLLINEAR = 1e-12
_MOST_HALVINGS = 60


@dataclass(frozen=True)
class Reference:
    """Directions of unit information at the null model, and any directions that have none."""

    whitening: np.ndarray
    null: np.ndarray
    wide: Matrix | None = None  # the information itself, if it is sparse

    @classmethod
    def of(cls, information: Matrix) -> Reference:
        if sparse.issparse(information):
            values, axes = block_axes(information, diagonal(information.diagonal()))
            keep = values > _COLLINEAR
            return cls(
                axes[:, keep] @ diagonal(values[keep] ** -0.5), dense(axes[:, ~keep]), information
            )
        size = np.sqrt(np.maximum(np.diag(information), 0))
        size[size == 0] = 1
        values, vectors = np.linalg.eigh(information / np.outer(size, size))
        keep = values > _COLLINEAR * max(values.max(initial=0), 1)
        vectors = vectors / size[:, None]
        return cls(vectors[:, keep] / np.sqrt(values[keep]), vectors[:, ~keep])


@dataclass(frozen=True)
class Solution:
    params: np.ndarray
    information: Matrix
    bread: Matrix  # scores times this are changes in the parameters: the inverse information
    directions: Matrix  # those that have information, of unit reference information
    flat: Matrix  # the others
    value: float
    converged: bool
    iterations: int

    def inestimable(self, to_public: np.ndarray | None = None) -> np.ndarray:
        """Mark the parameters that move along a flat direction."""
        flat, rest = (
            m if to_public is None else to_public @ m for m in (self.flat, self.directions)
        )
        along = quadratic_diagonal(flat)
        return along > 1e-7 * (along + quadratic_diagonal(rest))


def maximize(
    likelihood: Likelihood,
    weights: np.ndarray,
    start: np.ndarray,
    reference: Reference,
    maxiter: int,
    tolerance: float | None = None,
    last_step: float = 0,
) -> Solution:
    """Maximize the weighted likelihood. The reference is for weights that add to 1.

    A step that gains under ``last_step`` leaves the information as it is, and so needs no pass.
    """
    total = np.abs(weights).sum()
    unit = likelihood.dispersion
    tolerance = likelihood.tolerance if tolerance is None else tolerance
    params = start
    current = likelihood.derivatives(start, weights)
    if not _is_finite(current):
        raise FloatingPointError("the likelihood is not finite at the starting values")
    previous = np.inf
    converged = False
    iteration = 0
    for _ in progress(itertools.count(), "Newton steps"):
        curvature, directions = _axes(likelihood, reference, current.information / total)
        gradient = directions.T @ current.score / total
        is_flat = np.abs(curvature) < likelihood.flat
        moving = ~is_flat | (np.abs(gradient) > 100 * likelihood.flat * np.sqrt(unit))
        # Taking the curvature's size turns a saddle's Newton step uphill.
        step = gradient * moving / np.maximum(np.abs(curvature), likelihood.flat)
        gain = step @ gradient / unit
        at_rounding_floor = 0.7 * previous <= gain < 1e-12
        if gain < tolerance or at_rounding_floor:
            converged = bool(curvature.min(initial=0) > -100 * likelihood.flat)
            break
        if iteration >= maxiter:
            break
        if gain < last_step and curvature.min() > 1e-2:
            params = params + directions @ step
            converged = True
            iteration = iteration + 1
            current = current._replace(value=current.value + gain * unit * total / 2)
            break
        slack = (1e-6 * unit * total if gain < 1e-8 else 0) + 1e-14 * abs(current.value)
        slack += likelihood.value_error * total
        found = ascend(likelihood, weights, params, directions @ step, current.value - slack)
        if found is None:
            break
        params, current = found
        previous = gain
        iteration = iteration + 1

    information = likelihood.expected_information(params, weights)
    if information is None:
        information = current.information
    else:
        curvature, directions = _axes(likelihood, reference, information / total)
    keep = np.abs(curvature) > 100 * likelihood.flat
    firm = directions[:, keep]
    if reference.wide is not None:
        bread = SparseSquare.of(firm @ diagonal(np.abs(curvature[keep] * total) ** -0.5))
        flat = sparse.hstack([directions[:, ~keep], sparse.csr_array(reference.null)], "csr")
    else:
        bread = (firm / (curvature[keep] * total)) @ firm.T
        unbounded = np.eye(len(params))[:, likelihood.unbounded(params, weights, information)]
        unbounded = unbounded * np.linalg.norm(directions, axis=1)[:, None]
        flat = np.hstack([directions[:, ~keep], reference.null, unbounded])
    return Solution(params, information, bread, firm, flat, current.value, converged, iteration)


def _is_finite(found: Derivatives) -> bool:
    return bool(np.isfinite(found.value + found.score.sum() + found.information.sum()))


def _axes(
    likelihood: Likelihood, reference: Reference, information: Matrix
) -> tuple[np.ndarray, Matrix]:
    if reference.wide is not None:
        return block_axes(information, reference.wide)
    whitening = likelihood.whitening(reference.whitening, information)
    curvature, vectors = np.linalg.eigh(whitening.T @ information @ whitening)
    return curvature, whitening @ vectors


def ascend(
    likelihood: Likelihood, weights: np.ndarray, params: np.ndarray, step: np.ndarray, floor: float
) -> tuple[np.ndarray, Derivatives] | None:
    """Halve a step until the likelihood is at least ``floor``."""
    for halvings in range(_MOST_HALVINGS):
        trial = params + step / 2**halvings
        # The full step nearly always succeeds, so only later trials look at the value first.
        if halvings == 0 or likelihood.value(trial, weights) >= floor:
            found = likelihood.derivatives(trial, weights)
            if _is_finite(found) and found.value >= floor:
                return trial, found
    return None


class _Restricted(Likelihood):
    """A likelihood whose parameters are combinations of the columns of ``basis``."""

    def __init__(self, whole: Likelihood, basis: np.ndarray) -> None:
        self._whole = whole
        self._basis = basis
        self.size = basis.shape[1]
        self.dispersion = whole.dispersion
        self.tolerance = 1e-14

    def terms(self, params: np.ndarray) -> np.ndarray:
        return self._whole.terms(self._basis @ params)

    def derivatives(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        value, score, information = self._whole.derivatives(self._basis @ params, weights)
        return Derivatives(value, score @ self._basis, self._basis.T @ (information @ self._basis))


def maximize_within(
    likelihood: Likelihood, weights: np.ndarray, basis: np.ndarray, start: np.ndarray
) -> np.ndarray:
    """Return the best combination of the columns of ``basis``."""
    restricted = _Restricted(likelihood, basis)
    size = (
        np.abs(restricted.derivatives(start, weights).information.diagonal())
        / np.abs(weights).sum()
    )
    found = maximize(restricted, weights, start, Reference.of(np.diag(size)), 200)
    if not found.converged:
        raise SurveyError("The model without covariates did not converge.")
    return found.params
