"""A fit's parameters and their error, for predictions without the sample."""

from __future__ import annotations

import copy
from dataclasses import replace
from typing import Self, cast

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.design.variance.extra_variance import ExtraVariance, ModelVariance
from surveymodels.design.variance.sources import AreaEffects, Source
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.removal.errors import (
    Imputation,
    Kept,
    KeptVariance,
    errors_from,
    plain_errors,
)
from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.areas.unsampled import UnsampledAreaVariance
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.lone_psus import has_lone_share
from surveymodels.fitting.solving.solver import moves_when_flat
from surveymodels.linalg.matrices import Matrix, dense, diagonal
from surveymodels.persistence.plain import Plain, matrix_from, plain_covariance, plain_matrix

_NEGLIGIBLE = 1e-6  # a direction with this share of the longest adds 1e-12 to a variance


class KeptFit:
    """It offers predictions what a ``Fit`` does, from the covariance of the working parameters."""

    def __init__(self, plain: Plain, imputation: Imputation | None = None) -> None:
        self.sample, self._params, _ = errors_from(plain["errors"], imputation)
        self.params = self._params.estimate
        self.stack = self._params.values
        self.score_map: Matrix | None = None  # to the parameters, from slopes of another width
        self._plain = plain

    @staticmethod
    def of(plain: Plain, imputation: Imputation | None = None) -> KeptFit:
        return (KeptAreaFit if "areas" in plain else KeptFit)(plain, imputation)

    def statistic(self, values: np.ndarray, slopes: Matrix) -> Statistic:
        if slopes.shape[1] != len(self.params):
            slopes = slopes @ self.score_map
        return self._params.with_jacobian(values, lambda: slopes)

    def _slopes_of(self, statistic: Statistic) -> Matrix:
        return cast(KeptVariance, next(iter(statistic.extras.values()))).loadings

    def rests_on_one_psu(self, statistic: Statistic) -> np.ndarray:
        """As ``Fit.rests_on_one_psu``."""
        if "lone" not in self._plain:
            return np.zeros(statistic.size, dtype=bool)
        lone = self._plain["lone"]
        slopes = self._slopes_of(statistic)
        return has_lone_share(slopes, lone["basis"], lone["cov"], matrix_from(lone["bread"]))

    def is_at_a_limit(self, statistic: Statistic) -> np.ndarray:
        """As ``Fit.is_at_a_limit``."""
        if "directions" not in self._plain:
            return np.zeros(statistic.size, dtype=bool)
        slopes = self._slopes_of(statistic)
        flat, informed = (slopes @ matrix_from(part) for part in self._plain["directions"])
        return moves_when_flat(flat, informed)


class KeptAreaFit(KeptFit):
    """Its slopes are as an ``AreaFit``'s. The areas' errors keep their sparse, low-rank form."""

    def __init__(self, plain: Plain, imputation: Imputation | None = None) -> None:
        super().__init__(plain, imputation)
        self._areas = plain["areas"]
        self.unsampled = pd.Index([])
        self.stack = self.params[None]

    def with_unsampled(self, areas: pd.Index) -> Self:
        wider = copy.copy(self)
        wider.unsampled = areas
        return wider

    def statistic(self, values: np.ndarray, slopes: Matrix) -> Statistic:
        """Follow ``PredictionVariance.statistic``."""
        areas = self._areas
        slopes = sparse.csr_array(slopes)
        count = len(self.params)
        end = count + len(areas["following"])
        sampled = slopes[:, count:end]
        fixed = dense(slopes[:, :count]) + sampled @ areas["following"]

        source = Kept(self.sample.origin)
        extras: dict[Source, ExtraVariance] = {
            replace(source, part="sampled areas"): ModelVariance(
                sampled, matrix_from(areas["sampled_cov"])
            ),
            replace(source, part="variance"): ModelVariance(slopes[:, :end] @ areas["moves"]),
            replace(source, part="unsampled areas"): UnsampledAreaVariance.of(
                slopes[:, end:], self.unsampled, areas["effect_cov"]
            ),
        }
        return self._params.mapped(Transformation(fixed)).shifted_to(values[0]).with_extras(extras)


def plain_fit(fit: Fit) -> Plain:
    """Return the working parameters with their covariance, and the fit's weak spots."""
    identity = diagonal(np.ones(fit.equation.n_params))
    rows = DomainRows.whole(fit.sample.active, fit.equation.n_params)
    if isinstance(fit, AreaFit):
        params = fit.statistic(fit.solution.params[None], identity)
        of_fixed = {
            source: extra
            for source, extra in params.extras.items()
            if not isinstance(source, AreaEffects) or source.part == "coefficients"
        }
        params = Statistic(params.values, params.influence, of_fixed)
        return {"errors": plain_errors(fit.sample, params, rows), "areas": _plain_areas(fit)}

    plain: Plain = {"errors": plain_errors(fit.sample, fit.statistic(fit.stack, identity), rows)}
    solution = fit.solution
    if fit.lone_directions:
        basis, cov = fit.lone_directions.covariance()
        bread = plain_covariance(dense(solution.bread))
        plain["lone"] = {"basis": basis, "cov": cov, "bread": bread}
    if fit.inestimable.any():
        directions = solution.flat_directions, solution.informed_directions
        plain["directions"] = [plain_matrix(part) for part in directions]
    return plain


def _plain_areas(fit: AreaFit) -> Plain:
    """Read the parts of the error off the effects themselves, with one of an unsampled area."""
    count = fit.equation.n_params
    end = count + fit.effects.size
    size = end + len(fit.cov)
    effects = fit.statistic(np.zeros((1, size)), diagonal(np.ones(size)))
    parts = {
        source.part: cast(UnsampledAreaVariance, extra)
        for source, extra in effects.extras.items()
        if isinstance(source, AreaEffects)
    }
    return {
        "following": np.array(parts["coefficients"].loadings[count:end]),
        "sampled_cov": plain_matrix(parts["sampled areas"].cov),
        "moves": _narrowest_root(parts["variance"].loadings[:end]),
        "effect_cov": parts["unsampled areas"].effect_cov,
    }


def _narrowest_root(root: np.ndarray) -> np.ndarray:
    """Return a matrix with few columns and the same ``root @ root.T``, to rounding in each row."""
    lengths = np.linalg.norm(root, axis=1, keepdims=True)
    _, values, directions = np.linalg.svd(root / np.where(lengths > 0, lengths, 1), False)
    return root @ directions[values > _NEGLIGIBLE * values[0]].T
