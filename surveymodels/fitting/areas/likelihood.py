"""The pseudo-likelihood of a model with area effects, by adaptive quadrature.

An area contributes ``log E prod_k f(y_k | eta_k + Z L v) ** w_k`` over a standard normal v. The
parameters are the fixed effects, the lower triangle of L, and the log of any residual variance.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from surveymodels.data.columns.labels import Labels
from surveymodels.fitting.areas.quadrature import nodes_an_axis, normal_nodes
from surveymodels.fitting.equation import Derivatives, Likelihood
from surveymodels.fitting.indexed.likelihood import IndexLikelihood
from surveymodels.linalg.matrices import dense

_CHUNK = 400_000  # rows times nodes times pairs of linear predictors


class EffectPosterior(NamedTuple):
    """A discrete stand-in for the distribution of each area's effects, given its sample."""

    nodes: np.ndarray  # areas, nodes, effects
    weights: np.ndarray  # areas, nodes

    @property
    def mean(self) -> np.ndarray:
        return np.einsum("an,ane->ae", self.weights, self.nodes)


class AreaLikelihood(Likelihood):
    """Its rows are the areas. The units' weights are built in, and the areas' must all be 1."""

    tolerance = 1e-15
    flat = 1e-9

    def __init__(
        self,
        fixed: IndexLikelihood,
        areas: Labels,
        weights: np.ndarray,
        loadings: np.ndarray,
        has_dispersion: bool,
    ) -> None:
        self.order = np.argsort(areas.codes, kind="stable")
        units = fixed.take(self.order)
        self.predictors = fixed.indices
        self._kernel = fixed.distribution
        self._y = units.y
        self.x = fixed.indices.centred(dense(units.x))
        self.area = areas.codes[self.order]
        self.weights = weights[self.order]
        self._precision = np.ones(len(self.x)) if units.precision is None else units.precision
        self._starts = np.searchsorted(self.area, np.arange(areas.size + 1))
        self.loadings = loadings
        self.has_dispersion = has_dispersion
        effects = loadings.shape[1]
        self._triangle = np.tril_indices(effects)
        self.length = areas.size
        self.size = fixed.size + len(self._triangle[0]) + has_dispersion
        self._each = 3 if has_dispersion else nodes_an_axis(effects, len(self.x))  # 3 are exact
        self.value_error = 0 if has_dispersion else 1e-3 / self._each**3
        self._modes = np.zeros((areas.size, effects))

    def split(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the fixed effects, the Cholesky factor L and the residual variance."""
        count = self.predictors.size
        root = np.zeros((self.loadings.shape[1],) * 2)
        root[self._triangle] = params[count : self.size - self.has_dispersion]
        return params[:count], root, float(np.exp(params[-1])) if self.has_dispersion else 1.0

    def join(self, fixed: np.ndarray, root: np.ndarray, dispersion: float) -> np.ndarray:
        return np.r_[fixed, root[self._triangle], [np.log(dispersion)] * self.has_dispersion]

    def by_area(self, values: np.ndarray, areas: slice = slice(0, None)) -> np.ndarray:
        """Add over each area's rows, which are on the last axis."""
        starts = self._starts[:-1][areas]
        return np.add.reduceat(values, starts - starts[0], axis=-1)

    def pointwise(
        self, eta: np.ndarray, dispersion: float, rows: slice = slice(None), *, bends: bool = True
    ) -> list[np.ndarray]:
        """Return each unit's unweighted log-likelihood and, with ``bends``, its derivatives.

        ``eta`` is linear predictors by nodes by rows.
        """
        flat = eta.reshape(len(eta), -1)
        y = np.tile(self._y[rows], eta.shape[1])
        found = self._kernel.derivatives(flat, y) if bends else [self._kernel.loglike(flat, y)]
        precision = self._precision[rows] / dispersion
        return [part.reshape(*part.shape[:-1], *eta.shape[1:]) * precision for part in found]

    def _find_modes(
        self, eta: np.ndarray, mixing: np.ndarray, dispersion: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each area's most likely v, and a root of its inverse curvature there."""

        def at(modes: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            shifted = eta + (modes @ mixing.T)[self.area].T
            parts = self.pointwise(shifted[:, None], dispersion)
            value, slope, bend = (self.by_area(part[..., 0, :] * self.weights) for part in parts)
            curvature = np.eye(modes.shape[1]) + np.einsum("je,jka,kf->aef", mixing, bend, mixing)
            return value - (modes**2).sum(axis=1) / 2, slope.T @ mixing - modes, curvature

        modes = self._modes
        current = at(self._modes)
        if not np.isfinite(current[0]).all():
            modes, current = 0 * modes, at(0 * modes)
        share = np.ones(len(modes))
        for _ in range(200):
            if not np.isfinite(current[2]).all():
                raise FloatingPointError("the likelihood is not finite")
            step = np.linalg.solve(current[2], current[1][..., None])[..., 0]
            if (step * current[1]).sum(axis=1).max() < 1e-10:
                break
            trial = at(modes + share[:, None] * step)
            gains = trial[0] >= current[0] - 1e-12 * np.abs(current[0])
            modes = modes + (share * gains)[:, None] * step
            current = tuple(
                np.where(gains.reshape(-1, *[1] * (new.ndim - 1)), new, old)
                for new, old in zip(trial, current, strict=True)
            )  # type: ignore[assignment]
            share = np.where(gains, 1, share / 4)
        self._modes = modes + step
        return self._modes, np.linalg.cholesky(np.linalg.inv(current[2]))

    def chunks(
        self, params: np.ndarray, *, bends: bool = True, each: int | None = None
    ) -> Iterator[tuple[slice, slice, np.ndarray, EffectPosterior, list[np.ndarray]]]:
        """Yield areas, their rows, their log-likelihoods, the posterior of v, and ``pointwise``."""
        fixed, root, dispersion = self.split(params)
        eta = self.predictors.eta(self.predictors.coefficients(fixed), self.x)
        mixing = self.loadings @ root
        modes, spreads = self._find_modes(eta, mixing, dispersion)
        standard, log_weights = normal_nodes(len(root), each or self._each)
        size = max(_CHUNK // (len(standard) * len(eta) ** 2), 1)
        cuts = np.unique(
            np.r_[np.searchsorted(self._starts, np.arange(0, len(self.x), size)), self.length]
        )
        for first, last in itertools.pairwise(cuts):
            areas = slice(first, last)
            rows = slice(self._starts[first], self._starts[last])
            nodes = modes[areas, None] + standard @ spreads[areas].transpose(0, 2, 1)
            shifts = np.repeat(
                (nodes @ mixing.T).T, np.diff(self._starts[first : last + 1]), axis=-1
            )
            parts = self.pointwise(eta[:, None, rows] + shifts, dispersion, rows, bends=bends)
            logs = self.by_area(parts[0] * self.weights[rows], areas).T + log_weights
            logs += ((standard**2).sum(axis=1) - (nodes**2).sum(axis=2)) / 2
            logs[np.isnan(logs)] = -np.inf  # a far node, at which a mean leaves its range
            highest = logs.max(axis=1, keepdims=True)
            mass = np.exp(logs - highest)
            total = mass.sum(axis=1)
            value = np.log(total) + highest[:, 0] + np.linalg.slogdet(spreads[areas])[1]
            value -= self.by_area(self.weights[rows], areas) * np.log(dispersion) / 2
            if not np.isfinite(logs).all():
                parts = [np.nan_to_num(part, posinf=0, neginf=0) for part in parts]
            yield areas, rows, value, EffectPosterior(nodes, mass / total[:, None]), parts

    def terms(self, params: np.ndarray) -> np.ndarray:
        try:
            return np.concatenate([chunk[2] for chunk in self.chunks(params, bends=False)])
        except (FloatingPointError, np.linalg.LinAlgError):
            return np.full(self.length, np.nan)

    def posterior(self, params: np.ndarray, each: int | None = None) -> EffectPosterior:
        """Return the distribution of the area effects themselves."""
        found = [chunk[3] for chunk in self.chunks(params, bends=False, each=each)]
        nodes, weights = (np.concatenate(parts) for parts in zip(*found, strict=True))
        return EffectPosterior(nodes @ self.split(params)[1].T, weights)

    def derivatives(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        expansion = self.predictors.expansion
        size = self.size - expansion.shape[1] + expansion.shape[0]
        value = 0.0
        score = np.zeros(size)
        information = np.zeros((size, size))
        try:
            for areas, rows, terms, posterior, parts in self.chunks(params):
                scores, expected = self._completed(areas, rows, posterior, parts)
                # Louis's identity: the expected information, less the variance of the score.
                mean = np.einsum("an,anp->ap", posterior.weights, scores)
                spread = ((scores - mean[:, None]) * np.sqrt(posterior.weights)[..., None]).reshape(
                    -1, size
                )
                value = value + terms.sum()
                score = score + mean.sum(axis=0)
                information += expected - spread.T @ spread
        except (FloatingPointError, np.linalg.LinAlgError):
            value = np.nan
        to_params = linalg.block_diag(dense(expansion), np.eye(size - expansion.shape[0]))
        return Derivatives(value, score @ to_params, to_params.T @ information @ to_params)

    def _completed(
        self, areas: slice, rows: slice, posterior: EffectPosterior, parts: list[np.ndarray]
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each area's score at each node, and the posterior mean of their information."""
        value, slope, bend = (part * self.weights[rows] for part in parts)
        x = self.x[rows]
        count, nodes, length = slope.shape
        sizes = np.diff(self._starts[areas.start : areas.stop + 1])
        row, column = self._triangle
        # The slope of each linear predictor in the entries of L, by area and node.
        by_root = self.loadings[:, None, None, row] * posterior.nodes[None, :, :, column]
        starts = np.r_[0, np.cumsum(np.tile(sizes, nodes))]
        pattern = (np.tile(np.arange(length), nodes), starts)
        shape = (nodes * len(sizes), length)
        fixed = [
            (sparse.csr_array((each.ravel(), *pattern), shape=shape) @ x).reshape(
                nodes, len(sizes), -1
            )
            for each in slope
        ]
        own = np.einsum("jna,jant->ant", self.by_area(slope, areas), by_root)
        scores = np.concatenate([*(part.transpose(1, 0, 2) for part in fixed), own], axis=2)

        chance = np.repeat(posterior.weights.T, sizes, axis=1)
        bend = bend * chance
        fixed_fixed = index_information(x, bend.sum(axis=2))
        node_of_row = np.repeat(posterior.nodes.T, sizes, axis=2)
        by_effect = np.einsum("jkni,eni->jkei", bend, node_of_row)
        fixed_root = np.einsum("jkti,kt->jti", by_effect[:, :, column], self.loadings[:, row]) @ x
        fixed_root = fixed_root.transpose(0, 2, 1).reshape(count * x.shape[1], -1)
        pulled = np.einsum("jkna,kant->jant", self.by_area(bend, areas), by_root)
        root_root = by_root.reshape(-1, len(row)).T @ pulled.reshape(-1, len(row))
        expected = np.block([[fixed_fixed, fixed_root], [fixed_root.T, root_root]])
        if not self.has_dispersion:
            return scores, expected
        squares = -self.by_area(value, areas).T
        by_dispersion = squares - self.by_area(self.weights[rows], areas)[:, None] / 2
        cross = np.einsum("an,anp->p", posterior.weights, scores)[None]
        corner = (posterior.weights * squares).sum()
        scores = np.concatenate([scores, by_dispersion[..., None]], axis=2)
        return scores, np.block([[expected, cross.T], [cross, corner]])


def index_information(x: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Return ``sum_k curvature_k (x) x_k x_k'``, with the rows on the curvature's last axis."""
    return np.block([[(x.T * weights) @ x for weights in row] for row in curvature])
