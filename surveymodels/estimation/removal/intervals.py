"""The rule for some estimates' intervals, as plain values and back."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy import sparse

from surveymodels.errors.messages import listing
from surveymodels.estimation.intervals import confidence, scales
from surveymodels.estimation.intervals.anticipated_variance import AnticipatedVariance, DomainCells
from surveymodels.estimation.intervals.link_interval import LinkInterval
from surveymodels.estimation.intervals.predictive import Predictive
from surveymodels.estimation.intervals.rule import (
    LOGIT,
    IntervalRule,
    TransformedInterval,
    Woodruff,
)
from surveymodels.fitting.areas.area_errors import AreaErrors
from surveymodels.fitting.indexed.links import link_from, plain_link
from surveymodels.linalg.matrices import Matrix, Sparse
from surveymodels.persistence.plain import Plain, matrix_from, plain_matrix
from surveymodels.persistence.removal import needs_sample

# Woodruff's limits at every level would spell out the sampled values around a quantile.
_WOODRUFF_ALPHAS = (0.1, 0.05, 0.01)
_SCALES = {scale.name: scale for scale in (LOGIT, scales.LOG, scales.FISHER, scales.LOG_LOG)}


def plain_rule(rule: IntervalRule) -> Plain:
    bounds = rule.bounds
    anticipated = rule.anticipated
    own = rule.estimator_interval
    return {
        "own": None if own is None else _plain_own(own),
        "bounds": None if bounds is None else _plain_bounds(bounds),
        "anticipated": None if anticipated is None else _plain_anticipated(anticipated),
        "is_prediction": rule.is_prediction,
        "observed": rule.observed,
        "predictive": None if rule.predictive is None else _plain_predictive(rule.predictive),
    }


def rule_from(plain: Plain) -> IntervalRule:
    return IntervalRule(
        None if plain["own"] is None else _own_from(plain["own"]),
        None if plain["bounds"] is None else confidence.Bounds(*plain["bounds"]),
        None if plain["anticipated"] is None else _anticipated_from(plain["anticipated"]),
        plain["is_prediction"],
        plain.get("observed"),  # earlier files have neither of these
        None if plain.get("predictive") is None else _predictive_from(plain["predictive"]),
    )


def _plain_bounds(bounds: confidence.Bounds) -> np.ndarray:
    return np.array([bounds.floor, bounds.ceiling, bounds.unit])


def _plain_predictive(predictive: Predictive) -> Plain:
    areas = predictive.areas.trimmed()  # so that an area that was not selected leaves no trace
    plain_areas = None
    if len(areas.areas):
        plain_areas = vars(areas) | {"loadings": plain_matrix(areas.loadings)}
    return {
        "link": predictive.link,
        "bounds": _plain_bounds(predictive.bounds),
        "areas": plain_areas,
        "noise": predictive.noise,
    }


def _predictive_from(plain: Plain) -> Predictive:
    areas = AreaErrors.none(len(plain["noise"]))
    if plain["areas"] is not None:
        areas = AreaErrors(**plain["areas"] | {"loadings": matrix_from(plain["areas"]["loadings"])})
    return Predictive(plain["link"], confidence.Bounds(*plain["bounds"]), areas, plain["noise"])


def _plain_own(interval: TransformedInterval | Woodruff) -> Plain:
    if isinstance(interval, Woodruff):
        limits = {alpha: interval.read(alpha) for alpha in _WOODRUFF_ALPHAS}
        return {"name": interval.name, "limits": limits}
    plain: Plain = {"name": interval.name, "factors": interval.factors}
    if isinstance(interval, LinkInterval):
        plain["link"] = plain_link(interval.link)
        plain["is_probability"] = interval.is_probability
        plain["eta"] = np.array([interval.eta, interval.eta_se])
    return plain


def _own_from(plain: Plain) -> TransformedInterval | Woodruff:
    if plain["name"] == "woodruff":
        return _woodruff_at(plain["limits"])
    if plain["name"] != "link":
        return replace(_SCALES[plain["name"]], factors=plain["factors"])
    eta, eta_se = plain["eta"]
    interval = LinkInterval.of(link_from(plain["link"]), plain["is_probability"], len(eta))
    return replace(interval, factors=plain["factors"], eta=eta, eta_se=eta_se)


def _woodruff_at(limits: dict[float, np.ndarray]) -> Woodruff:
    def read(alpha: float) -> np.ndarray:
        for kept_alpha, kept in limits.items():
            if np.isclose(alpha, kept_alpha):
                return kept
        remedy = f"It is kept for alpha={listing(limits)}; for others, use method='wald'."
        raise needs_sample(f"Woodruff's interval at alpha={alpha}", remedy)

    return Woodruff(read)


def _plain_anticipated(anticipated: AnticipatedVariance) -> Plain:
    parts = [_plain_cells(cells, slopes) for cells, slopes in anticipated.slopes.items()]
    return {"expected": np.array(anticipated.expected), "cells": [part for part in parts if part]}


def _plain_cells(cells: DomainCells, slopes: Sparse) -> Plain | None:
    """Return the cells that some entry draws on: a domain that was not selected leaves no trace."""
    used = np.flatnonzero(abs(slopes).T @ np.ones(slopes.shape[0]) != 0)
    if not len(used):
        return None

    def among_used(matrix: Matrix | None) -> Plain | None:
        return None if matrix is None else plain_matrix(sparse.csr_array(matrix)[used][:, used])

    return {
        "slopes": plain_matrix(sparse.csr_array(slopes)[:, used]),
        "expected": cells.expected[used],
        "covariance": among_used(cells.covariance),
        "domain": np.unique(cells.domain[used], return_inverse=True)[1].astype(np.int32),
        "evidence": cells.evidence[used],
        "unclustered": among_used(cells.unclustered),
        "imputation": cells.imputation,
    }


def _anticipated_from(plain: Plain) -> AnticipatedVariance:
    slopes = {}
    for part in plain["cells"]:
        cells = DomainCells(
            part["expected"],
            matrix_from(part["covariance"]),
            part["domain"],
            part["evidence"],
            matrix_from(part["unclustered"]),
            part["imputation"],
        )
        slopes[cells] = matrix_from(part["slopes"])
    return AnticipatedVariance(plain["expected"], slopes)
