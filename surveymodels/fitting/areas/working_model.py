"""The linear mixed model that matches a fit near its solution, and Henderson's equations for it.

The formulas are under "Area effects" in docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

_DRAWS = 64


class Henderson(NamedTuple):
    """Henderson's solution for one covariance of the area effects."""

    cov: np.ndarray
    shrunk: np.ndarray  # C: each area's covariance given its sample and the fixed effects
    bread: np.ndarray  # B: the covariance of the fixed effects
    fixed: np.ndarray  # as a change from the fit's
    effects: np.ndarray
    loglike: float  # restricted


@dataclass(frozen=True)
class WorkingModel:
    fixed: np.ndarray  # the information about the fixed effects
    cross: np.ndarray  # K: areas, effects, fixed effects
    own: np.ndarray  # H: areas, effects, effects
    effects: np.ndarray  # as predicted by the fit
    scores: np.ndarray  # of the effects, there
    directions: np.ndarray  # of the fixed effects that have finite estimates
    units: float

    def bread(self, shrunk: np.ndarray) -> tuple[np.ndarray, float]:
        """Eliminate the areas' blocks; return the rest's inverse and log determinant."""
        flat = self.cross.reshape(-1, len(self.fixed))
        firm = self.directions
        left = firm.T @ (self.fixed - flat.T @ (shrunk @ self.cross).reshape(flat.shape)) @ firm
        return firm @ np.linalg.solve(left, firm.T), float(np.linalg.slogdet(left)[1])

    def predict(self, cov: np.ndarray) -> Henderson:
        widened = np.eye(len(cov)) + cov @ self.own
        shrunk = (
            cov / widened
            if len(cov) == 1
            else np.linalg.solve(widened, np.broadcast_to(cov, widened.shape))
        )
        sizes = np.log(widened) if len(cov) == 1 else np.linalg.slogdet(widened)[1]
        bread, size = self.bread(shrunk)
        totals = self.scores + _times(self.own, self.effects)
        alone = _times(shrunk, totals)
        gap = np.tensordot(self.effects - alone, self.cross, 2)
        fixed = bread @ gap
        loglike = ((totals * alone).sum() + gap @ fixed - sizes.sum() - size) / 2
        return Henderson(
            cov, shrunk, bread, fixed, alone - _times(shrunk, self.cross @ fixed), loglike
        )

    def plausible(self, fitted: np.ndarray) -> tuple[list[Henderson], np.ndarray]:
        """Draw covariances from their posterior by importance sampling; return them with weights.

        The prior is flat in the covariance's symmetric root, out to a few times one unit's spread.
        """
        count = len(fitted)
        unit = np.linalg.cholesky(np.linalg.inv(self.own.sum(axis=0) / self.units))
        relative = np.linalg.solve(unit, np.linalg.solve(unit, fitted).T)
        reach = max(1.0, 4 * float(np.trace(relative)) / count)
        upper = np.triu_indices(count)

        def at(entries: np.ndarray) -> tuple[Henderson, float]:
            """``entries`` are those of the logarithm of the root, in units of one unit's spread."""
            matrix = np.zeros((count, count))
            matrix[upper] = entries
            logs, vectors = np.linalg.eigh(matrix, "U")
            logs = np.clip(logs, -25, 12)
            axes = unit @ vectors
            found = self.predict((axes * np.exp(2 * logs)) @ axes.T)
            jacobian = np.log(special.exprel(logs[:, None] - logs) * np.exp(logs))[upper].sum()
            return found, found.loglike + jacobian - 2 * np.log1p(
                np.exp(2 * logs) / (3 * reach)
            ).sum()

        values, vectors = np.linalg.eigh(relative)
        least = 0.5 * len(self.own) ** 0.5 / self.units  # about the error of a variance near zero
        start = ((vectors * np.log(np.maximum(values, 0) + least) / 2) @ vectors.T)[upper]
        centre, spread = _laplace(lambda entries: at(entries)[1], start)
        # Student's t, in opposite pairs, since the posterior has a long tail toward zero.
        uniform = stats.qmc.Sobol(len(start) + 1, seed=0).random(_DRAWS // 2)
        half = special.ndtri(uniform[:, 1:]) / np.sqrt(special.chdtri(5, uniform[:, :1]) / 5)
        standard = np.vstack([half, -half])
        draws, logs = zip(*(at(centre + spread @ point) for point in standard), strict=True)
        proposal = -(5 + len(start)) / 2 * np.log1p((standard**2).sum(axis=1) / 5)
        return list(draws), special.softmax(np.nan_to_num(np.array(logs) - proposal, nan=-np.inf))


class CovariancePosterior(NamedTuple):
    """Averages over the plausible covariances, which a fit on the boundary would put at zero."""

    cov: np.ndarray
    shrunk: np.ndarray
    # How far each draw moves the fit's predictions, times the root of its weight.
    fixed: np.ndarray
    effects: np.ndarray

    @classmethod
    def of(cls, working: WorkingModel, fitted: np.ndarray) -> CovariancePosterior:
        draws, weights = working.plausible(fitted)
        at_fit = working.predict(fitted)
        return cls(
            np.average([draw.cov for draw in draws], 0, weights),
            np.average([draw.shrunk for draw in draws], 0, weights),
            np.array([draw.fixed - at_fit.fixed for draw in draws]).T * np.sqrt(weights),
            np.array([(draw.effects - at_fit.effects).ravel() for draw in draws]).T
            * np.sqrt(weights),
        )


def _laplace(
    function: Callable[[np.ndarray], float], start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode of a log density, and a root of its inverse curvature there."""
    base = function(start)
    centre = optimize.minimize(
        lambda at: base - function(at), start, options={"gtol": 0.02, "eps": 1e-5}
    ).x
    steps = 0.05 * np.eye(len(centre))
    peak = function(centre)
    bends = np.array(
        [
            [
                2 * peak - function(centre + a + b) - function(centre - a - b) if i <= j else 0
                for j, b in enumerate(steps)
            ]
            for i, a in enumerate(steps)
        ]
    )
    own = bends.diagonal() / 4
    values, vectors = np.linalg.eigh((bends - own[:, None] - own) / (2 * 0.05**2), "U")
    return centre, vectors / np.sqrt(np.maximum(values, 0.25))


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("aef,af->ae", matrices, vectors)
