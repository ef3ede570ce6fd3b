"""The pseudo-likelihood of a model with area effects, by adaptive quadrature.

An area contributes ``log E prod_k f(y_k | eta_k + Z L v) ** w_k`` over a standard normal v. Its
effects are ``L v``, and the loadings Z, (predictors, effects), add them to the linear predictors.
The parameters are the fixed effects, the lower triangle of the *root* L, and the log of any
residual variance, which is called the dispersion.

The axes of an einsum are: a areas, n nodes, i rows, j and k linear predictors, e and f effects,
t entries of the root's triangle, p parameters.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from surveymodels.data.columns.labels import Labels
from surveymodels.fitting.areas.quadrature import choose_nodes_per_axis, normal_nodes
from surveymodels.fitting.equation import Derivatives, Likelihood
from surveymodels.fitting.indexed.likelihood import IndexLikelihood
from surveymodels.linalg.matrices import dense

_CHUNK_ENTRIES = 400_000  # of the curvature: rows times nodes times pairs of linear predictors
_GAUSSIAN_NODES = 3  # on each axis; exact, since a normal outcome gives a normal posterior
_QUADRATURE_ERROR = 1e-3  # allowed in an area's term, over the cube of the nodes on an axis

# The search for each area's posterior mode.
_MODE_MAXITER = 200
_MODE_TOLERANCE = 1e-10  # of the Newton decrement: a step of 1e-5 posterior standard deviations
_VALUE_ROUNDING = 1e-12  # the share of a log density that a good step may lose to rounding
_STEP_CUT = 4  # an area whose step fails tries one this many times shorter


class EffectPosterior(NamedTuple):
    """A discrete stand-in for the distribution of each area's effects, given its sample."""

    nodes: np.ndarray  # (areas, nodes, effects)
    weights: np.ndarray  # (areas, nodes), adding to 1 in each area

    @property
    def mean(self) -> np.ndarray:
        """The posterior means, (areas, effects)."""
        return np.einsum("an,ane->ae", self.weights, self.nodes)


class AreaChunk(NamedTuple):
    """The quadrature of some adjacent areas."""

    areas: slice
    rows: slice
    terms: np.ndarray  # (areas,): their log-likelihoods
    posterior: EffectPosterior  # of the standard effects v
    pointwise: list[np.ndarray]  # from :meth:`AreaLikelihood.pointwise`, at the nodes


class _LogPosterior(NamedTuple):
    """Each area's log density of v given its sample, up to a constant, at one v for each."""

    value: np.ndarray  # (areas,)
    gradient: np.ndarray  # (areas, effects)
    curvature: np.ndarray  # (areas, effects, effects)

    def updated(self, trial: _LogPosterior, is_accepted: np.ndarray) -> _LogPosterior:
        """Return the trial's entries in the accepted areas, and these in the others."""
        return _LogPosterior(
            np.where(is_accepted, trial.value, self.value),
            np.where(is_accepted[:, None], trial.gradient, self.gradient),
            np.where(is_accepted[:, None, None], trial.curvature, self.curvature),
        )


class AreaLikelihood(Likelihood):
    """The marginal likelihood of a ``fixed`` model with normal area effects added.

    To the solver its rows are the areas, whose weights must all be 1: the units' ``weights`` are
    built in. Elsewhere here, rows are the units, which ``order`` has sorted by area.

    See "Quadrature over area effects", docs/formulas.md.
    """

    # Looser than for exact derivatives.
    tolerance = 1e-15
    flat_curvature = 1e-9

    def __init__(
        self,
        fixed: IndexLikelihood,
        areas: Labels,
        weights: np.ndarray,
        loadings: np.ndarray,
        has_dispersion: bool,
    ) -> None:
        self.predictors = fixed.predictors
        self._distribution = fixed.distribution
        self.loadings = loadings
        self.has_dispersion = has_dispersion

        self.order = np.argsort(areas.codes, kind="stable")
        units = fixed.take(self.order)
        self._y = units.y
        self.x = fixed.predictors.centred(dense(units.x))
        self.area = areas.codes[self.order]
        self.weights = weights[self.order]
        self._precision = np.ones(len(self.x)) if units.precision is None else units.precision
        self._first_rows = np.searchsorted(self.area, np.arange(areas.size + 1))

        effects = loadings.shape[1]
        self._triangle = np.tril_indices(effects)
        self._root_places = slice(fixed.n_params, fixed.n_params + len(self._triangle[0]))
        self.n_rows = areas.size
        self.n_params = self._root_places.stop
        if has_dispersion:
            self.n_params += 1
            self._nodes_per_axis = _GAUSSIAN_NODES
        else:
            self._nodes_per_axis = choose_nodes_per_axis(effects, len(self.x))
            self.value_error = _QUADRATURE_ERROR / self._nodes_per_axis**3
        self._last_modes = np.zeros((areas.size, effects))  # where the next search starts

    def split(self, params: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the fixed effects, the root L, and the dispersion, which is 1 if there is none."""
        effects = self.loadings.shape[1]
        root = np.zeros((effects, effects))
        root[self._triangle] = params[self._root_places]
        dispersion = float(np.exp(params[-1])) if self.has_dispersion else 1.0
        return params[: self.predictors.size], root, dispersion

    def join(self, fixed: np.ndarray, root: np.ndarray, dispersion: float) -> np.ndarray:
        """Return the parameters that :meth:`split` takes apart into these."""
        params = np.r_[fixed, root[self._triangle]]
        return np.r_[params, np.log(dispersion)] if self.has_dispersion else params

    def by_area(self, values: np.ndarray, areas: slice = slice(0, None)) -> np.ndarray:
        """Add (..., rows) into (..., areas). With ``areas``, the values hold only their rows."""
        first_rows = self._first_rows[:-1][areas]
        return np.add.reduceat(values, first_rows - first_rows[0], axis=-1)

    def _row_counts(self, areas: slice) -> np.ndarray:
        return np.diff(self._first_rows[areas.start : areas.stop + 1])

    def pointwise(
        self,
        eta: np.ndarray,
        dispersion: float,
        rows: slice = slice(None),
        *,
        with_derivatives: bool = True,
    ) -> list[np.ndarray]:
        """Return each unit's log-likelihood, and on request its gradient and curvature.

        ``eta`` and the gradient are (predictors, nodes, rows), the log-likelihood is (nodes, rows)
        and the curvature (predictors, predictors, nodes, rows). They are unweighted, and leave
        out the normal density's ``-log(dispersion) / 2``.
        """
        predictors, nodes, row_count = eta.shape
        flat_eta = eta.reshape(predictors, -1)
        y = np.tile(self._y[rows], nodes)
        if with_derivatives:
            arrays = list(self._distribution.derivatives(flat_eta, y))
        else:
            arrays = [self._distribution.loglike(flat_eta, y)]
        precision = self._precision[rows] / dispersion
        return [array.reshape(*array.shape[:-1], nodes, row_count) * precision for array in arrays]

    def _log_posterior(
        self, v: np.ndarray, eta: np.ndarray, eta_slopes: np.ndarray, dispersion: float
    ) -> _LogPosterior:
        """Return ``sum_k w_k l_k - |v|**2 / 2`` and its derivatives, at v of (areas, effects)."""
        shifted_eta = eta + (v @ eta_slopes.T)[self.area].T
        at_one_node = self.pointwise(shifted_eta[:, None], dispersion)
        loglike, gradient, curvature = [
            self.by_area(array[..., 0, :] * self.weights) for array in at_one_node
        ]
        information = np.einsum("je,jka,kf->aef", eta_slopes, curvature, eta_slopes)
        return _LogPosterior(
            value=loglike - (v**2).sum(axis=1) / 2,
            gradient=gradient.T @ eta_slopes - v,
            curvature=np.eye(v.shape[1]) + information,
        )

    def _find_modes(
        self, eta: np.ndarray, eta_slopes: np.ndarray, dispersion: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return each area's most likely v, and the Cholesky root of its inverse curvature there.

        ``eta`` is the fixed part, (predictors, rows), and ``eta_slopes`` is ``Z L``. The results
        are (areas, effects) and (areas, effects, effects). All areas take Newton steps together,
        but each shortens its own.
        """
        modes = self._last_modes
        current = self._log_posterior(modes, eta, eta_slopes, dispersion)
        if not np.isfinite(current.value).all():  # the last modes do not suit these parameters
            modes = np.zeros_like(modes)
            current = self._log_posterior(modes, eta, eta_slopes, dispersion)

        step_share = np.ones(len(modes))
        for _ in range(_MODE_MAXITER):
            if not np.isfinite(current.curvature).all():
                raise FloatingPointError("the likelihood is not finite")
            step = np.linalg.solve(current.curvature, current.gradient[..., None])[..., 0]
            decrement = (step * current.gradient).sum(axis=1)
            if decrement.max() < _MODE_TOLERANCE:
                break

            trial_modes = modes + step_share[:, None] * step
            trial = self._log_posterior(trial_modes, eta, eta_slopes, dispersion)
            is_accepted = trial.value >= current.value - _VALUE_ROUNDING * np.abs(current.value)
            modes = np.where(is_accepted[:, None], trial_modes, modes)
            current = current.updated(trial, is_accepted)
            step_share = np.where(is_accepted, 1, step_share / _STEP_CUT)

        modes = modes + step
        self._last_modes = modes
        return modes, np.linalg.cholesky(np.linalg.inv(current.curvature))

    def _area_slices(self, entries_per_row: int) -> list[slice]:
        """Cut the areas into runs of about ``_CHUNK_ENTRIES``; no area is divided."""
        chunk_rows = max(_CHUNK_ENTRIES // entries_per_row, 1)
        first_areas = np.searchsorted(self._first_rows, np.arange(0, len(self.x), chunk_rows))
        cuts = np.unique(np.r_[first_areas, self.n_rows])
        return [slice(start, stop) for start, stop in itertools.pairwise(cuts)]

    def chunks(
        self,
        params: np.ndarray,
        *,
        with_derivatives: bool = True,
        nodes_per_axis: int | None = None,
    ) -> Iterator[AreaChunk]:
        """Yield the adaptive quadrature a few areas at a time.

        A standard node z becomes ``v = mode + R z``, with R the root from :meth:`_find_modes`.
        Its weight gains the factor ``|R| exp((|z|**2 - |v|**2) / 2)`` for that change of variable.
        """
        fixed, root, dispersion = self.split(params)
        eta = self.predictors.eta(self.predictors.coefficients(fixed), self.x)
        eta_slopes = self.loadings @ root  # in v, (predictors, effects)
        modes, posterior_roots = self._find_modes(eta, eta_slopes, dispersion)
        standard_nodes, log_weights = normal_nodes(
            len(root), nodes_per_axis or self._nodes_per_axis
        )

        for areas in self._area_slices(len(standard_nodes) * len(eta) ** 2):
            rows = slice(self._first_rows[areas.start], self._first_rows[areas.stop])
            weights = self.weights[rows]
            nodes = modes[areas, None] + standard_nodes @ posterior_roots[areas].transpose(0, 2, 1)
            # (predictors, nodes, rows)
            shifts = np.repeat((nodes @ eta_slopes.T).T, self._row_counts(areas), axis=-1)
            pointwise = self.pointwise(
                eta[:, None, rows] + shifts, dispersion, rows, with_derivatives=with_derivatives
            )

            # (areas, nodes)
            log_masses = self.by_area(pointwise[0] * weights, areas).T + log_weights
            log_masses += ((standard_nodes**2).sum(axis=1) - (nodes**2).sum(axis=2)) / 2
            log_masses[np.isnan(log_masses)] = -np.inf  # a far node, where a mean leaves its range
            if not np.isfinite(log_masses).all():
                pointwise = [np.nan_to_num(array, posinf=0, neginf=0) for array in pointwise]

            log_integrals, node_weights = _normalize(log_masses)
            terms = log_integrals + np.linalg.slogdet(posterior_roots[areas])[1]
            terms -= self.by_area(weights, areas) * np.log(dispersion) / 2
            yield AreaChunk(areas, rows, terms, EffectPosterior(nodes, node_weights), pointwise)

    def terms(self, params: np.ndarray) -> np.ndarray:
        """Return each area's log-likelihood; NaN if the modes cannot be found."""
        try:
            return np.concatenate(
                [chunk.terms for chunk in self.chunks(params, with_derivatives=False)]
            )
        except (FloatingPointError, np.linalg.LinAlgError):
            return np.full(self.n_rows, np.nan)

    def posterior(self, params: np.ndarray, nodes_per_axis: int | None = None) -> EffectPosterior:
        """Return the distribution of the effects ``L v``, given each area's sample."""
        by_chunk = [
            chunk.posterior
            for chunk in self.chunks(params, with_derivatives=False, nodes_per_axis=nodes_per_axis)
        ]
        nodes = np.concatenate([posterior.nodes for posterior in by_chunk])
        weights = np.concatenate([posterior.weights for posterior in by_chunk])
        _, root, _ = self.split(params)
        return EffectPosterior(nodes @ root.T, weights)

    def derivatives(self, params: np.ndarray, weights: np.ndarray) -> Derivatives:
        """Return the derivatives by Louis's identity, from those that hold if v is known.

        The score is the posterior mean of that *complete* score. The information is the posterior
        mean of the complete information, less the posterior variance of the complete score.
        """
        # Until the last step, each linear predictor has its own coefficients.
        expansion = self.predictors.expansion
        variance_params = self.n_params - self.predictors.size
        size = expansion.shape[0] + variance_params
        loglike = 0.0
        score = np.zeros(size)
        information = np.zeros((size, size))
        try:
            for chunk in self.chunks(params):
                node_weights = chunk.posterior.weights
                complete_scores, complete_information = self._complete_derivatives(chunk)
                area_scores = np.einsum("an,anp->ap", node_weights, complete_scores)
                deviations = complete_scores - area_scores[:, None]
                deviations *= np.sqrt(node_weights)[..., None]
                deviations = deviations.reshape(-1, size)

                loglike += chunk.terms.sum()
                score += area_scores.sum(axis=0)
                information += complete_information - deviations.T @ deviations
        except (FloatingPointError, np.linalg.LinAlgError):
            loglike = np.nan
        to_params = linalg.block_diag(dense(expansion), np.eye(variance_params))
        return Derivatives(loglike, score @ to_params, to_params.T @ information @ to_params)

    def _complete_derivatives(self, chunk: AreaChunk) -> tuple[np.ndarray, np.ndarray]:
        """Return the complete scores, (areas, nodes, p), and their mean information, (p, p)."""
        # The slope of each linear predictor in each entry of L: d eta_j / d L_ef = Z_je v_f.
        entry_row, entry_column = self._triangle
        nodes = chunk.posterior.nodes
        root_slopes = self.loadings[:, None, None, entry_row] * nodes[None, :, :, entry_column]
        scores = self._complete_scores(chunk, root_slopes)
        information = self._complete_information(chunk, root_slopes)
        if not self.has_dispersion:
            return scores, information

        # With Q the area's sum of w e**2 / (2 dispersion), the log-likelihood is
        # -Q - log(dispersion) sum(w) / 2. Q and the other scores are all over the dispersion, so
        # their slopes in its log are minus themselves.
        weights = self.weights[chunk.rows]
        node_weights = chunk.posterior.weights
        q = -self.by_area(chunk.pointwise[0] * weights, chunk.areas).T
        dispersion_scores = q - self.by_area(weights, chunk.areas)[:, None] / 2
        cross = np.einsum("an,anp->p", node_weights, scores)[None]
        dispersion_information = (node_weights * q).sum()
        return (
            np.concatenate([scores, dispersion_scores[..., None]], axis=2),
            np.block([[information, cross.T], [cross, dispersion_information]]),
        )

    def _complete_scores(self, chunk: AreaChunk, root_slopes: np.ndarray) -> np.ndarray:
        """Return each area's score at each node, (areas, nodes, coefficients + entries of L).

        ``root_slopes`` is (predictors, areas, nodes, entries of L).
        """
        gradient = chunk.pointwise[1] * self.weights[chunk.rows]
        x = self.x[chunk.rows]
        _, nodes, rows = gradient.shape
        row_counts = self._row_counts(chunk.areas)
        areas = len(row_counts)

        # As a sparse (nodes * areas, rows), a gradient sums x by node and area in one product.
        columns = np.tile(np.arange(rows), nodes)
        row_starts = np.r_[0, np.cumsum(np.tile(row_counts, nodes))]
        fixed_scores = []
        for predictor_gradient in gradient:
            layout = predictor_gradient.ravel(), columns, row_starts
            sums = sparse.csr_array(layout, shape=(nodes * areas, rows)) @ x
            fixed_scores.append(sums.reshape(nodes, areas, -1).transpose(1, 0, 2))

        root_scores = np.einsum("jna,jant->ant", self.by_area(gradient, chunk.areas), root_slopes)
        return np.concatenate([*fixed_scores, root_scores], axis=2)

    def _complete_information(self, chunk: AreaChunk, root_slopes: np.ndarray) -> np.ndarray:
        """Return the posterior mean of the information in the coefficients and the entries of L.

        Each block sums the rows' curvature between two slopes of eta: x, or ``root_slopes``.
        """
        x = self.x[chunk.rows]
        row_counts = self._row_counts(chunk.areas)
        entry_row, entry_column = self._triangle
        entries = len(entry_row)
        curvature = chunk.pointwise[2] * self.weights[chunk.rows]
        curvature *= np.repeat(chunk.posterior.weights.T, row_counts, axis=1)

        fixed_fixed = coefficient_information(x, curvature.sum(axis=2))

        nodes_by_row = np.repeat(chunk.posterior.nodes.T, row_counts, axis=2)
        by_effect = np.einsum("jkni,eni->jkei", curvature, nodes_by_row)
        by_entry = np.einsum(
            "jkti,kt->jti", by_effect[:, :, entry_column], self.loadings[:, entry_row]
        )
        fixed_root = (by_entry @ x).transpose(0, 2, 1).reshape(-1, entries)

        area_curvature = self.by_area(curvature, chunk.areas)
        curved_slopes = np.einsum("jkna,kant->jant", area_curvature, root_slopes)
        root_root = root_slopes.reshape(-1, entries).T @ curved_slopes.reshape(-1, entries)
        return np.block([[fixed_fixed, fixed_root], [fixed_root.T, root_root]])


def _normalize(log_masses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the log of each row's total mass, and the masses as shares of it."""
    highest = log_masses.max(axis=1, keepdims=True)
    masses = np.exp(log_masses - highest)
    totals = masses.sum(axis=1)
    return np.log(totals) + highest[:, 0], masses / totals[:, None]


def coefficient_information(x: np.ndarray, curvature: np.ndarray) -> np.ndarray:
    """Return the information in the coefficients: block (j, k) is ``x' diag(curvature[j, k]) x``.

    ``x`` is (rows, columns), and the weighted ``curvature`` is (predictors, predictors, rows).
    """
    return np.block([[(x.T * weights) @ x for weights in block_row] for block_row in curvature])
