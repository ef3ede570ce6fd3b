"""Finding the maximum from several starts, and checking that it is identified."""

from __future__ import annotations

from typing import cast

import numpy as np

from surveymodels.errors import IdentificationWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.fitting.fit import Problem
from surveymodels.fitting.selection.likelihood import JointLikelihood, SelectionLikelihood
from surveymodels.fitting.solving.solver import Reference, Solution

USE_SENSITIVITY = "Or fix the outcome's effect on response over a grid, with model.sensitivity()."


def _em(problem: Problem, params: np.ndarray, steps: int) -> np.ndarray:
    """Take EM steps, each M-step being one Newton step on the completed sample."""
    likelihood = cast(JointLikelihood, problem.equation)
    for _ in range(steps):
        current = likelihood.completed(params, problem.weights)
        whitening = Reference.of(current.information).whitening
        step = whitening @ (whitening.T @ current.score)
        for _ in range(30):
            if problem.weights @ likelihood.terms(params + step) >= current.value:
                params = params + step
                break
            step /= 2
    return params


def best_solution(
    problem: Problem, start: np.ndarray | None, maxiter: int, tol: float | None, starts: int
) -> Solution:
    likelihood = cast(JointLikelihood, problem.equation)
    if isinstance(likelihood, SelectionLikelihood):  # a normal outcome's shape gives it full rank
        _check_rank(problem, likelihood)
    points = likelihood.guesses(problem.weights, starts) if start is None else [start]
    steps = min(likelihood.em_steps, maxiter)
    found = [problem.solve(_em(problem, point, steps), maxiter, tol) for point in points]
    converged = [solution for solution in found if solution.converged] or found
    per_unit = problem.sample.freq[problem.rows].sum() / problem.weights.sum()
    highest = max(solution.value for solution in found)
    gaps = np.array([highest - solution.value for solution in converged]) * per_unit
    if gaps.min() > 1e-4:  # a search that did not finish has already passed every one that did
        return max(found, key=lambda solution: solution.value)
    best = converged[int(np.argmax(gaps < gaps.min() + 1e-9))]
    _check_ridge(problem, best)
    if best.converged and gaps.max() > 1e-4:
        warn(
            f"The starts disagree: {np.count_nonzero(gaps > 1e-4)} of {len(found)} ended at "
            f"another maximum, the closest {gaps[gaps > 1e-4].min():.3g} lower in log-likelihood. "
            "The highest is kept. Try more starts=, and look at sensitivity().",
            IdentificationWarning,
        )
    return best


def _refuse(problem: Problem, directions: np.ndarray) -> None:
    shares = (directions**2).sum(axis=1) / (problem.reference.whitening**2).sum(axis=1)
    names = [problem.names[at] for at in np.argsort(-shares) if shares[at] > 1e-3 * shares.max()]
    raise SurveyError(
        f"The model is not identified: its information is singular, as {listing(names)} can "
        "change together without changing the fit. Leave more out of the response model, or give "
        f"the outcome fewer terms in it. {USE_SENSITIVITY}"
    )


def _check_rank(problem: Problem, likelihood: SelectionLikelihood) -> None:
    """Refuse a model whose expected information is singular at an arbitrary point."""
    tilt = np.linspace(-0.5, 0.7, likelihood.distribution.classes)
    params = likelihood.tilted(problem.weights, tilt)
    whitening = problem.reference.whitening
    weights = np.abs(problem.weights)
    move = whitening @ np.random.default_rng(0).normal(size=len(params)) / np.sqrt(len(params))
    while not np.isfinite(likelihood.terms(params + move).sum()) and move.any():
        move /= 2  # cut points must stay in order
    fisher = likelihood.accumulate(
        params + move, weights, likelihood.distribution.fisher
    ).information
    values, vectors = np.linalg.eigh(whitening.T @ fisher @ whitening / weights.sum())
    if values[0] < 1e-13:
        _refuse(problem, whitening @ vectors[:, values < 1e-13])


def _check_ridge(problem: Problem, solution: Solution) -> None:
    """A flat direction is a boundary only if the completed sample would not inform it either."""
    if solution.flat.size:
        likelihood = cast(JointLikelihood, problem.equation)
        completed = likelihood.completed(solution.params, problem.weights).information
        along = solution.flat.T @ completed @ solution.flat / problem.weights.sum()
        values, vectors = np.linalg.eigh(along)
        if values[-1] > 1e-5:
            _refuse(problem, solution.flat @ vectors[:, values > 1e-5])
