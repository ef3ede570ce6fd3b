"""The linear mixed model that matches a fit near its solution, and Henderson's equations for it.

Sigma is the covariance of one area's effects, and H an area's information about them.

See "Area effects", docs/formulas.md.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import optimize, special, stats

# The prior is Student's t in each eigenvalue of Sigma's root, so it is flat out to its scale.
_PRIOR_DF = 3
_PRIOR_SCALE = 2  # times the fitted root-mean-square, and at least one unit's spread
_LOG_ROOT_LIMITS = -25, 12  # keep Sigma finite and invertible wherever a search or a draw goes

_DRAWS = 64  # each costs a solution of Henderson's equations
_PROPOSAL_DF = 5  # Student's t, since the posterior has a long tail toward zero

# The mode and curvature only place the proposal, which the weights correct, so they can be rough.
_MODE_OPTIONS = {"gtol": 0.02, "eps": 1e-5}
_DIFFERENCE_STEP = 0.05
_LEAST_CURVATURE = 0.25  # where the posterior is flat, the proposal's scale is at most 2


class Henderson(NamedTuple):
    """The solution of Henderson's mixed-model equations for one Sigma."""

    cov: np.ndarray  # Sigma, (effects, effects)
    conditional_cov: (
        np.ndarray
    )  # C = (Sigma^-1 + H)^-1, (areas, effects, effects): given the fixed effects
    bread: np.ndarray  # (fixed, fixed): the covariance of the fixed effects
    fixed: np.ndarray  # (fixed,), as a change from the fit's
    effects: np.ndarray  # (areas, effects)
    loglike: float  # restricted, up to a constant


@dataclass(frozen=True)
class WorkingModel:
    """The quadratic expansion of the units' log-likelihood about the fit and its area effects.

    See "The working model of area effects", docs/formulas.md.
    """

    fixed_information: np.ndarray  # F, (fixed, fixed): the information about the fixed effects
    cross_information: np.ndarray  # K, (areas, effects, fixed): that between the two kinds
    area_information: np.ndarray  # H, (areas, effects, effects)
    effects: np.ndarray  # (areas, effects), as predicted by the fit
    scores: np.ndarray  # (areas, effects): of the effects, there
    directions: np.ndarray  # (fixed, rank): of the fixed effects that have finite estimates
    units: float  # the sum of the scaled weights

    def bread(self, conditional_cov: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the inverse and the log determinant of ``F - sum_a K_a' C_a K_a``.

        That is the information about the fixed effects once the areas' blocks are eliminated,
        within the ``directions``. ``conditional_cov`` is C.
        """
        cross = self.cross_information.reshape(-1, len(self.fixed_information))
        absorbed = cross.T @ (conditional_cov @ self.cross_information).reshape(cross.shape)
        directions = self.directions
        information = directions.T @ (self.fixed_information - absorbed) @ directions
        bread = directions @ np.linalg.solve(information, directions.T)
        return bread, float(np.linalg.slogdet(information)[1])

    def predict(self, cov: np.ndarray) -> Henderson:
        """Solve Henderson's equations for ``Sigma = cov``, which may be singular."""
        # C = (I + Sigma H)^-1 Sigma needs no inverse of Sigma.
        inflation = np.eye(len(cov)) + cov @ self.area_information
        if len(cov) == 1:  # far faster than a solve for each area
            conditional_cov = cov / inflation
            area_logdets = np.log(inflation)
        else:
            conditional_cov = np.linalg.solve(inflation, np.broadcast_to(cov, inflation.shape))
            area_logdets = np.linalg.slogdet(inflation)[1]
        bread, fixed_logdet = self.bread(conditional_cov)

        # First the effects with the fixed effects held still, then the change in both.
        scores_at_zero = self.scores + _matvec_by_area(self.area_information, self.effects)
        effects_given_fixed = _matvec_by_area(conditional_cov, scores_at_zero)
        fixed_score = np.tensordot(self.effects - effects_given_fixed, self.cross_information, 2)
        fixed_change = bread @ fixed_score
        effects = effects_given_fixed - _matvec_by_area(
            conditional_cov, self.cross_information @ fixed_change
        )

        explained = (scores_at_zero * effects_given_fixed).sum() + fixed_score @ fixed_change
        loglike = (explained - area_logdets.sum() - fixed_logdet) / 2
        return Henderson(cov, conditional_cov, bread, fixed_change, effects, loglike)


def _mean_relative_variance(working: WorkingModel, cov: np.ndarray) -> float:
    """Return the mean variance of an area's effects, over that of one unit's evidence of them."""
    unit_information = working.area_information.sum(axis=0) / working.units
    return float(np.trace(unit_information @ cov)) / len(cov)


def _log_prior(
    working: WorkingModel, fitted_cov: np.ndarray, relative_variances: np.ndarray | float
) -> float:
    """Return the log density of the roots of some relative variances, up to a constant."""
    squared_scale = max(1.0, _PRIOR_SCALE**2 * _mean_relative_variance(working, fitted_cov))
    t_terms = np.log1p(relative_variances / (_PRIOR_DF * squared_scale))
    return float(-(_PRIOR_DF + 1) / 2 * np.sum(t_terms))


def log_scale_prior(working: WorkingModel, fitted_cov: np.ndarray, cov: np.ndarray) -> float:
    """Return the prior's log density for the scale of Sigma's root, whatever its shape."""
    return _log_prior(working, fitted_cov, _mean_relative_variance(working, cov))


class _LogRootPosterior:
    """The restricted posterior of Sigma, in coordinates that are free of units and of bounds.

    Sigma is ``U exp(2 A) U'``, where ``U U'`` is the inverse of one unit's information: its
    *spread*. A *point* is the upper triangle of the symmetric A, the logarithm of the root.
    """

    def __init__(self, working: WorkingModel, fitted_cov: np.ndarray) -> None:
        self._working = working
        self._effects = len(fitted_cov)
        self._upper = np.triu_indices(self._effects)
        unit_information = working.area_information.sum(axis=0) / working.units
        self._unit_root = np.linalg.cholesky(np.linalg.inv(unit_information))
        half_scaled = np.linalg.solve(self._unit_root, fitted_cov)
        self._relative_cov = np.linalg.solve(self._unit_root, half_scaled.T)
        self._fitted_cov = fitted_cov

    def start(self) -> np.ndarray:
        """Return the fitted Sigma as a point, moved off the boundary."""
        variances, axes = np.linalg.eigh(self._relative_cov)
        # About the standard error of a variance near zero.
        margin = 0.5 * len(self._working.area_information) ** 0.5 / self._working.units
        log_variances = np.log(np.maximum(variances, 0) + margin)
        return ((axes * log_variances / 2) @ axes.T)[self._upper]

    def evaluate(self, point: np.ndarray) -> tuple[Henderson, float]:
        """Return Henderson's solution at a point, and the log density there up to a constant."""
        log_root = np.zeros((self._effects, self._effects))
        log_root[self._upper] = point
        log_sds, rotation = np.linalg.eigh(log_root, "U")
        log_sds = np.clip(log_sds, *_LOG_ROOT_LIMITS)
        variances = np.exp(2 * log_sds)
        axes = self._unit_root @ rotation
        solution = self._working.predict((axes * variances) @ axes.T)

        # The Jacobian of the matrix exponential: (e^a - e^b) / (a - b) for each pair a, b.
        divided_differences = special.exprel(log_sds[:, None] - log_sds) * np.exp(log_sds)
        log_jacobian = np.log(divided_differences)[self._upper].sum()
        log_prior = _log_prior(self._working, self._fitted_cov, variances)
        return solution, solution.loglike + log_jacobian + log_prior

    def log_density(self, point: np.ndarray) -> float:
        return self.evaluate(point)[1]


def _importance_sample(posterior: _LogRootPosterior) -> tuple[list[Henderson], np.ndarray]:
    """Return Henderson's solution at fixed draws of Sigma, and their weights, which add to 1.

    The proposal is a multivariate t about the posterior's mode, in opposite pairs.
    """
    mode, root = _laplace_approximation(posterior.log_density, posterior.start())
    dimension = len(mode)
    uniform = stats.qmc.Sobol(dimension + 1, seed=0).random(_DRAWS // 2)
    chi_square = special.chdtri(_PROPOSAL_DF, uniform[:, :1])
    half = special.ndtri(uniform[:, 1:]) / np.sqrt(chi_square / _PROPOSAL_DF)
    t_draws = np.vstack([half, -half])

    evaluated = [posterior.evaluate(mode + root @ draw) for draw in t_draws]
    solutions, log_densities = zip(*evaluated, strict=True)
    squared_lengths = (t_draws**2).sum(axis=1)
    log_proposal = -(_PROPOSAL_DF + dimension) / 2 * np.log1p(squared_lengths / _PROPOSAL_DF)
    log_weights = np.nan_to_num(np.array(log_densities) - log_proposal, nan=-np.inf)
    return list(solutions), special.softmax(log_weights)


class CovariancePosterior(NamedTuple):
    """Averages over the posterior of Sigma, which a fit on the boundary would put at zero."""

    cov: np.ndarray  # the mean of Sigma
    conditional_cov: np.ndarray  # the mean of C
    # How far each draw moves the fit's predictions, times the root of its weight.
    fixed_moves: np.ndarray  # (fixed, draws)
    effect_moves: np.ndarray  # (areas * effects, draws)
    scale_sd: float  # of the root of Sigma's trace, over the root of the mean's

    @classmethod
    def of(cls, working: WorkingModel, fitted: np.ndarray) -> CovariancePosterior:
        """Average over importance draws; ``fitted`` is the fit's estimate of Sigma."""
        draws, weights = _importance_sample(_LogRootPosterior(working, fitted))
        at_fit = working.predict(fitted)
        fixed_moves = np.array([draw.fixed - at_fit.fixed for draw in draws])
        effect_moves = np.array([(draw.effects - at_fit.effects).ravel() for draw in draws])
        cov = np.average([draw.cov for draw in draws], axis=0, weights=weights)
        scales = np.sqrt([np.trace(draw.cov) / np.trace(cov) for draw in draws])
        return cls(
            cov,
            np.average([draw.conditional_cov for draw in draws], axis=0, weights=weights),
            fixed_moves.T * np.sqrt(weights),
            effect_moves.T * np.sqrt(weights),
            float(np.sqrt(weights @ (scales - weights @ scales) ** 2)),
        )


def _laplace_approximation(
    log_density: Callable[[np.ndarray], float], start: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mode of a log density, and a root of its inverse curvature there."""
    at_start = log_density(start)
    search = optimize.minimize(
        lambda point: at_start - log_density(point), start, options=dict(_MODE_OPTIONS)
    )
    mode = search.x
    peak = log_density(mode)

    # The second difference along steps i and j together is step**2 (h_ii + 2 h_ij + h_jj).
    steps = _DIFFERENCE_STEP * np.eye(len(mode))
    along_sums = np.zeros(steps.shape)
    for i, j in itertools.combinations_with_replacement(range(len(mode)), 2):
        forward = log_density(mode + steps[i] + steps[j])
        back = log_density(mode - steps[i] - steps[j])
        along_sums[i, j] = 2 * peak - forward - back
    along_steps = along_sums.diagonal() / 4
    upper = (along_sums - along_steps[:, None] - along_steps) / (2 * _DIFFERENCE_STEP**2)

    curvature, axes = np.linalg.eigh(upper, "U")
    return mode, axes / np.sqrt(np.maximum(curvature, _LEAST_CURVATURE))


def _matvec_by_area(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    # a: areas; e, f: effects
    return np.einsum("aef,af->ae", matrices, vectors)
