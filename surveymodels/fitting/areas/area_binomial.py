"""The area-level model of rates: ``n y ~ binomial(n, p)``, with ``logit(p) = x'b + offset + u``.

``n`` is an effective sample size, and neither it nor ``n y`` need be whole. The normal effect is
``u = sd z``. See "Fay-Herriot for rates", docs/formulas.md.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from surveymodels.errors import SurveyError
from surveymodels.fitting.areas.area_level import (
    AreaLevelFit,
    Part,
    Prediction,
    Regression,
    averaged_errors,
    posterior,
)
from surveymodels.fitting.areas.quadrature import normal_nodes

_NODES = 25
_LEAST_SD = 1e-4  # stands for zero, at which the derivatives below would be 0 / 0
_MOST_SD = 8.0  # of the logits: beyond it, nearly every area's rate would be 0 or 1
_SD_GRID = np.r_[_LEAST_SD, np.geomspace(0.03, _MOST_SD, 9)]  # tried first
_SD_TOLERANCE = 1e-6
_TOLERANCE = 1e-7  # on the scale of the logits
_MAX_STEP = 1.0  # in a logit; Newton's method cannot cycle with steps so short
_MAX_ITERATIONS = 200


class Rates(NamedTuple):
    """Some areas. One without a sample has the size 0, and any finite rate."""

    y: np.ndarray
    size: np.ndarray
    x: np.ndarray  # (areas, columns)
    offset: np.ndarray


class _Effects(NamedTuple):
    """The distribution of each area's z given its own rate. The arrays are (areas, nodes)."""

    z: np.ndarray
    probability: np.ndarray
    loglike: float  # of all the rates, with the effects integrated out

    def mean(self, values: np.ndarray) -> np.ndarray:
        return (self.probability * values).sum(axis=1)

    def covariance(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        centred = first - self.mean(first)[:, None]
        return self.mean(centred * (second - self.mean(second)[:, None]))


def _effects_given(rates: Rates, params: np.ndarray, sd: float) -> _Effects:
    """Integrate by Gauss-Hermite's rule, centred and scaled at each area's mode."""
    linear = rates.x @ params + rates.offset
    mode = np.zeros(len(linear))
    for _ in range(_MAX_ITERATIONS):
        p = special.expit(linear + sd * mode)
        curvature = 1 + sd**2 * rates.size * p * (1 - p)
        step = (sd * rates.size * (rates.y - p) - mode) / curvature
        mode += np.clip(step, -_MAX_STEP / sd, _MAX_STEP / sd)
        if np.abs(step).max() < _TOLERANCE:
            break

    nodes, log_weights = normal_nodes(1, _NODES)
    z = mode[:, None] + nodes.T / np.sqrt(curvature)[:, None]
    logits = linear[:, None] + sd * z
    binomial = rates.size[:, None] * (rates.y[:, None] * logits - np.logaddexp(0, logits))
    log_terms = binomial + (nodes.T**2 - z**2) / 2 + log_weights
    peak = log_terms.max(axis=1)
    terms = np.exp(log_terms - peak[:, None])
    integrals = terms.sum(axis=1)
    loglike = (peak + np.log(integrals) - np.log(curvature) / 2).sum()
    return _Effects(z, terms / integrals[:, None], float(loglike))


def _fit_given_sd(rates: Rates, sd: float, start: np.ndarray) -> Regression:
    """Maximize over the coefficients by Newton's method.

    In the linear predictor, an area's score is ``E(z) / sd`` and its information
    ``(1 - var(z)) / sd**2``.
    """
    params = start
    for _ in range(_MAX_ITERATIONS):
        effects = _effects_given(rates, params, sd)
        information = np.maximum(1 - effects.covariance(effects.z, effects.z), 0) / sd**2
        triangle = np.linalg.qr(rates.x * np.sqrt(information)[:, None], mode="r")
        inverse_triangle = np.linalg.inv(triangle)
        cov = inverse_triangle @ inverse_triangle.T
        step = cov @ (rates.x.T @ effects.mean(effects.z)) / sd
        length = np.abs(rates.x @ step).max()
        if length < _TOLERANCE:
            return Regression(sd**2, params, cov, effects.loglike)
        params = params + step * min(1, _MAX_STEP / length)
    raise SurveyError("The logit model of the rates did not converge. Use fewer terms.")


def fit_binomial(rates: Rates) -> AreaLevelFit:
    """Return the maximum-likelihood fit, with predictions that average over the area variance."""
    sampled = Rates(*(values[rates.size > 0] for values in rates))
    cases = sampled.size * sampled.y
    empirical_logits = special.logit((cases + 0.5) / (sampled.size + 1))
    start = np.linalg.lstsq(sampled.x, empirical_logits - sampled.offset, rcond=None)[0]

    on_grid = [_fit_given_sd(sampled, sd, start) for sd in _SD_GRID]
    peak = int(np.argmax([regression.loglike for regression in on_grid]))
    start = on_grid[peak].params
    search = optimize.minimize_scalar(
        lambda sd: -_fit_given_sd(sampled, sd, start).loglike,
        bounds=_SD_GRID[[max(peak - 1, 0), min(peak + 1, len(_SD_GRID) - 1)]],
        options={"xatol": _SD_TOLERANCE},
    )
    best = _fit_given_sd(sampled, search.x, start)
    if best.loglike < on_grid[0].loglike + _TOLERANCE:
        best = on_grid[0]._replace(variance=0.0)

    log_choices = -np.log1p(sampled.size) - special.betaln(cases + 1, sampled.size - cases + 1)
    best = best._replace(loglike=best.loglike + float(log_choices.sum()))
    averaged = _posterior(sampled, best)
    return AreaLevelFit(best, best.loglike, averaged, lambda: predict(averaged, rates))


def _posterior(rates: Rates, best: Regression) -> list[Regression]:
    """Return fits to average over. The coefficients are integrated out by Laplace's method."""

    def fit_given(sd: float, nearby: Regression) -> tuple[Regression, float]:
        regression = _fit_given_sd(rates, sd, nearby.params)
        return regression, regression.loglike + np.linalg.slogdet(regression.cov)[1] / 2

    p = special.expit(rates.x @ best.params + rates.offset)
    return posterior(fit_given, best, 1 / (rates.size * p * (1 - p)), _MOST_SD)


def predict(
    averaged: Sequence[Regression], rates: Rates, part: Part = "sampled areas"
) -> Prediction:
    """Return each area's expected rate given the data, and its variance in three parts.

    They are the area's own, which is called ``part``; that through the coefficients; and the spread
    between the area variances.
    """
    weights = np.array([regression.weight for regression in averaged])
    means, variances, slopes, effects = np.stack([_moments(fit, rates) for fit in averaged], axis=1)
    estimate = weights @ means
    errors = averaged_errors(averaged, rates.x, means - estimate, variances, slopes, part)
    return Prediction(estimate, weights @ effects, errors)


def _moments(regression: Regression, rates: Rates) -> list[np.ndarray]:
    """Return the rates' means, variances and slopes in the linear predictor, and the effects."""
    sd = np.sqrt(regression.variance)
    effects = _effects_given(rates, regression.params, sd)
    linear = rates.x @ regression.params + rates.offset
    p = special.expit(linear[:, None] + sd * effects.z)
    slope = effects.covariance(p, effects.z) / sd
    return [effects.mean(p), effects.covariance(p, p), slope, sd * effects.mean(effects.z)]
