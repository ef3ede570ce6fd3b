"""Finding the maximum from several starts, and checking that it is identified."""

from __future__ import annotations

from functools import partial
from typing import NoReturn, cast

import numpy as np

from surveymodels.errors import IdentificationWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.fitting.selection.likelihood import ClassLikelihood, JointLikelihood
from surveymodels.fitting.solving.solver import Reference, Solution
from surveymodels.fitting.solving.starts import is_less_likely, search_with_fallback
from surveymodels.fitting.weighted_equation import WeightedEquation, not_finite_error

USE_SENSITIVITY = "Or fix the outcome's effect on response over a grid, with model.sensitivity()."

_MOST_HALVINGS = 30  # of an M-step, after which it is a billionth of its length

# Gaps in log-likelihood, with weights that average 1.
_OTHER_MAXIMUM = 1e-4  # more than a finished search leaves
_TIED = 1e-9  # rounding error, so the earliest start is kept and results repeat

# Information, as a share of that at the null model.
_SINGULAR = 1e-13  # rounding error
_INFORMED = 1e-5  # far more than is left toward a boundary

_PART_IN_RIDGE = 1e-3  # a parameter with less of the largest part in a flat direction is not named


def best_solution(
    weighted: WeightedEquation,
    start: np.ndarray | None,
    maxiter: int,
    tol: float | None,
    starts: int,
) -> Solution:
    """Return the highest maximum that EM and then Newton's method reach from some starts.

    A given ``start`` takes the place of the usual ones, unless it is poor.
    """
    likelihood = cast(JointLikelihood, weighted.equation)
    if isinstance(likelihood, ClassLikelihood):  # a normal outcome's shape gives it full rank
        _check_rank(weighted, likelihood)

    def search(guess: np.ndarray) -> Solution:
        after_em = _em(weighted, guess, min(likelihood.em_steps, maxiter))
        return weighted.search_from(after_em, maxiter, tol)

    def usual_search() -> Solution:
        guesses = likelihood.starting_points(weighted.weights, starts)
        return _highest(weighted, [search(guess) for guess in guesses])

    is_poor = partial(is_less_likely, likelihood, weighted.weights)
    try:
        solution = search_with_fallback(search, start, usual_search, is_poor, maxiter)
    except FloatingPointError:
        raise not_finite_error(likelihood) from None
    if start is not None:  # the usual search has checked its own
        _check_ridge(weighted, solution)
    return solution


def _highest(weighted: WeightedEquation, solutions: list[Solution]) -> Solution:
    """Return the highest of some solutions, with a warning if others are lower maxima."""
    highest = max(solutions, key=lambda solution: solution.loglike)
    finished = [solution for solution in solutions if solution.converged] or solutions
    per_unit = weighted.sample.freq[weighted.rows].sum() / weighted.weights.sum()
    gaps = np.array([highest.loglike - solution.loglike for solution in finished]) * per_unit
    is_lower = gaps > _OTHER_MAXIMUM
    if is_lower.all():  # a search that did not finish has already passed every one that did
        return highest

    best = finished[int(np.argmax(gaps < gaps.min() + _TIED))]
    _check_ridge(weighted, best)
    if best.converged and is_lower.any():
        warn(
            f"The starts disagree: {np.count_nonzero(is_lower)} of {len(solutions)} ended at "
            f"another maximum, the closest {gaps[is_lower].min():.3g} lower in log-likelihood. "
            "The highest is kept. Try more starts=, and look at sensitivity().",
            IdentificationWarning,
        )
    return best


def _em(weighted: WeightedEquation, params: np.ndarray, steps: int) -> np.ndarray:
    """Take EM steps, each M-step being one Newton step on the completed sample."""
    likelihood = cast(JointLikelihood, weighted.equation)
    for _ in range(steps):
        completed = likelihood.completed(params, weighted.weights)
        whitening = Reference.of(completed.information).whitening
        step = whitening @ (whitening.T @ completed.score)
        for _ in range(_MOST_HALVINGS):
            if weighted.weights @ likelihood.terms(params + step) >= completed.loglike:
                params = params + step
                break
            step /= 2
    return params


def _check_rank(weighted: WeightedEquation, likelihood: ClassLikelihood) -> None:
    """Refuse a model whose expected information is singular at an arbitrary point."""
    tilt = np.linspace(-0.5, 0.7, likelihood.distribution.classes)
    params = likelihood.tilted(weighted.weights, tilt)
    whitening = weighted.reference.whitening
    move = whitening @ np.random.default_rng(0).normal(size=len(params)) / np.sqrt(len(params))
    while not np.isfinite(likelihood.terms(params + move).sum()) and move.any():
        move /= 2  # cut points must stay in order

    weights = np.abs(weighted.weights)
    expected = likelihood.accumulate(
        params + move, weights, likelihood.distribution.expected_derivatives
    )
    values, vectors = np.linalg.eigh(whitening.T @ expected.information @ whitening / weights.sum())
    if values[0] < _SINGULAR:
        _refuse(weighted, whitening @ vectors[:, values < _SINGULAR])


def _check_ridge(weighted: WeightedEquation, solution: Solution) -> None:
    """Refuse a flat direction that the completed sample would inform: it is no boundary."""
    if not solution.flat_directions.size:
        return
    likelihood = cast(JointLikelihood, weighted.equation)
    completed = likelihood.completed(solution.params, weighted.weights).information
    along_flat = (
        solution.flat_directions.T @ completed @ solution.flat_directions / weighted.weights.sum()
    )
    values, vectors = np.linalg.eigh(along_flat)
    if values[-1] > _INFORMED:
        _refuse(weighted, solution.flat_directions @ vectors[:, values > _INFORMED])


def _refuse(weighted: WeightedEquation, directions: np.ndarray) -> NoReturn:
    """Raise, naming the parameters that move most along directions with no information."""
    shares = (directions**2).sum(axis=1) / (weighted.reference.whitening**2).sum(axis=1)
    is_named = shares > _PART_IN_RIDGE * shares.max()
    names = [weighted.names[position] for position in np.argsort(-shares) if is_named[position]]
    raise SurveyError(
        f"The model is not identified: its information is singular, as {listing(names)} can "
        "change together without changing the fit. Leave more out of the response model, or give "
        f"the outcome fewer terms in it. {USE_SENSITIVITY}"
    )
