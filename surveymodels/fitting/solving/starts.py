"""Falling back to another start, so that a poor one does not decide a fit.

See "Starting values", docs/formulas.md.
"""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence

import numpy as np

from surveymodels.fitting.equation import EstimatingEquation, Likelihood
from surveymodels.fitting.solving.solver import Solution

Search = Callable[[np.ndarray], Solution]  # from a start; raises FloatingPointError if it cannot

_TIED = 1e-9  # a gap of this share of the log-likelihood is rounding error


def is_clear(solution: Solution) -> bool:
    """Tell whether a search has converged, with a finite estimate of every parameter."""
    return solution.converged and not solution.flat_directions.shape[1]


def is_improvement(new: Solution, old: Solution) -> bool:
    """Tell whether a second search has done better than the first. A tie goes to the first."""
    # An estimating equation has no likelihood, so all its solutions are tied.
    gain = np.nan_to_num(new.loglike - old.loglike)
    rounding = np.nan_to_num(_TIED * abs(old.loglike))
    if not new.converged:  # it may be climbing a spike, so it replaces only a plateau
        return bool(old.converged and not is_clear(old) and gain > rounding)
    is_astray = not old.converged and old.flat_directions.shape[1] > 0
    if is_astray and is_clear(new):  # out there, a likelihood's formula may no longer be valid
        return True
    if abs(gain) > rounding:
        return bool(gain > 0)
    return not old.converged or new.flat_directions.shape[1] < old.flat_directions.shape[1]


def search_in_turn(search: Search, starts: Sequence[np.ndarray]) -> Solution:
    """Search from each start until one gives a clear solution; return the best."""
    best = None
    for start in starts:
        with contextlib.suppress(FloatingPointError):
            solution = search(start)
            if best is None or is_improvement(solution, best):
                best = solution
        if best is not None and is_clear(best):
            break
    if best is None:
        raise FloatingPointError("no start gives finite values")
    return best


def search_with_fallback(
    search: Search,
    start: np.ndarray | None,
    usual_search: Callable[[], Solution],
    is_poor: Callable[[np.ndarray], bool],
    maxiter: int,
) -> Solution:
    """Search from a given start, and in the usual way too if that fails or the start is poor.

    A poor start is searched from all the same, since it may lie below the highest maximum.
    With no iterations, a given start is only evaluated.
    """
    if start is None:
        return usual_search()
    if not maxiter:
        return search(start)
    try:
        solution = search(start)
    except (FloatingPointError, np.linalg.LinAlgError):
        return usual_search()

    # A user's function may raise anything at a start that is not the user's.
    with contextlib.suppress(Exception):
        if not is_clear(solution) or is_poor(start):
            usual = usual_search()
            return usual if is_improvement(usual, solution) else solution
    return solution


def is_less_likely(equation: EstimatingEquation, weights: np.ndarray, start: np.ndarray) -> bool:
    """Tell whether a start has a lower likelihood than the equation's own start."""
    if not isinstance(equation, Likelihood):
        return False
    return equation.value(start, weights) < equation.value(equation.start(weights), weights)
