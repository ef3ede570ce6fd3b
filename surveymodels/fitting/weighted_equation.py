"""An estimating equation together with the design's weights: all that is needed to solve it."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from surveymodels.design.samples.sample import Sample
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.fitting.coupled import CoupledEquation
from surveymodels.fitting.equation import EstimatingEquation, Likelihood
from surveymodels.fitting.solving.numerical import NumericalEquation
from surveymodels.fitting.solving.roots import find_root
from surveymodels.fitting.solving.solver import Reference, Solution, maximize
from surveymodels.fitting.solving.starts import (
    is_clear,
    is_less_likely,
    search_in_turn,
    search_with_fallback,
)
from surveymodels.linalg.matrices import LazyRows, Rows, RowSource, group_totals, indicator
from surveymodels.typing import Label

# A large likelihood starts from a rough fit to some of its rows, which spares whole passes.
_PILOT_ROWS = 20_000
_ROWS_FOR_PILOT = 4 * _PILOT_ROWS  # with fewer, the pilot would cost about as much as it spares
_PILOT_STEPS = 10
_PILOT_TOLERANCE = 1e-7  # its sampling error is far larger
_PILOT_FINAL_DECREMENT = 1e-3
# A pilot has missed rows that matter if its information is this many times too small,
_PILOT_SHORTFALL = 10
_PILOT_DISTANCE = 10  # or if it lies this many of its own standard errors from the whole fit

# Stopping rules for many rows, where 1e-18 is still under a millionth of a standard error.
_MANY_ROWS_TOLERANCE = 1e-18
_MANY_ROWS_FINAL_DECREMENT = 1e-11

_MOST_TOTALS_AT_ONCE = 2**23  # replicates times patterns: 64 MB
_PART_IN_COLLINEARITY = 1e-5  # a column with a smaller part in a null direction is not named


class _Pilot(NamedTuple):
    """The fit to a random part of the rows."""

    reference: Reference
    params: np.ndarray | None  # if it has a clear maximum


@dataclass(frozen=True)
class WeightedEquation:
    """``sum(w * score) = 0`` over some rows of a design. See "Models", docs/formulas.md.

    The equation has a row for each of ``rows``, or else for each distinct pattern among them.
    """

    sample: Sample
    rows: np.ndarray
    equation: EstimatingEquation
    patterns: np.ndarray | None  # the equation's row for each of ``rows``, if like rows share one
    weighted: bool  # if false, each unit counts once
    names: Sequence[Label]  # of the parameters, for messages
    allows_aliasing: bool = False

    def __post_init__(self) -> None:
        if isinstance(self.equation, CoupledEquation):  # its scores depend on the weights
            object.__setattr__(self, "equation", self.equation.under(self.weights))

    @property
    def design_weights(self) -> np.ndarray:
        """The weight with which each row of the design counts in the full sample."""
        return self.sample.weights if self.weighted else self.sample.freq

    @cached_property
    def weights(self) -> np.ndarray:
        """The weight of each row of the equation in the full sample."""
        return self._for_equation(self.design_weights[None])[0]

    @property
    def replicate_weights(self) -> RowSource:
        """The same in each replicate, as replicates by rows, built a few replicates at a time."""
        stack = self.sample.stack
        length = self.equation.n_rows
        on_counts = not self.weighted
        is_small = stack.n_sets > 1 and stack.n_sets * length < _MOST_TOTALS_AT_ONCE
        if self.patterns is not None and is_small:
            patterns = np.full(len(self.sample), -1)
            patterns[self.rows] = self.patterns
            return stack.totals(indicator(patterns, length), on_counts=on_counts)[1:]

        def take(replicates: Rows) -> np.ndarray:
            first, last, _ = cast(slice, replicates).indices(stack.n_sets - 1)
            return self._for_equation(stack.block(slice(first + 1, last + 1), on_counts=on_counts))

        return LazyRows((stack.n_sets - 1, length), take)

    def _for_equation(self, stack: np.ndarray) -> np.ndarray:
        """Turn sets of weights for the design's rows into sets for the equation's."""
        used = stack if len(self.rows) == len(self.sample) else stack.take(self.rows, axis=1)
        if self.patterns is None:
            return used
        return group_totals(used, self.patterns, self.equation.n_rows)

    @cached_property
    def _pilot(self) -> _Pilot | None:
        """The fit to a part of a large likelihood, if that part informs every parameter."""
        if not isinstance(self.equation, Likelihood) or self.equation.n_rows < _ROWS_FOR_PILOT:
            return None
        drawn = np.random.default_rng(0).choice(self.equation.n_rows, _PILOT_ROWS, replace=False)
        rows = np.sort(drawn)
        likelihood = self.equation.take(rows)
        weights = self.weights[rows]
        if likelihood is None or not weights.any():
            return None

        information = likelihood.reference(weights) / np.abs(weights).sum()
        if sparse.issparse(information) or not np.isfinite(information).all():
            return None
        reference = Reference.of(information)
        if reference.null.size:
            return None

        # A pilot that has missed the few events of a rare outcome has next to no information.
        start = self.equation.start(self.weights)
        at_start = likelihood.sensitivity(start, np.abs(weights)) / np.abs(weights).sum()
        if not (at_start.diagonal() < _PILOT_SHORTFALL * information.diagonal()).all():
            return None

        with contextlib.suppress(FloatingPointError):
            rules = _PILOT_STEPS, _PILOT_TOLERANCE, _PILOT_FINAL_DECREMENT
            solution = maximize(likelihood, weights, start, reference, *rules)
            if is_clear(solution):
                return _Pilot(reference, solution.params)
        return _Pilot(reference, None)

    @cached_property
    def reference(self) -> Reference:
        """The information at the null model, by which curvature is judged. Refuses collinearity."""
        if self._pilot is not None:
            return self._pilot.reference
        information = self.equation.reference(self.weights) / np.abs(self.weights).sum()
        if not np.isfinite(information.sum()):
            raise SurveyError(
                "The model has no finite likelihood here. Check for extreme values, and that any "
                "family and link suit the outcome."
            )
        reference = Reference.of(information)
        if reference.null.size and not self.allows_aliasing:
            is_collinear = collinear_columns(reference, np.abs(information.diagonal()))
            names = itertools.compress(self.names, is_collinear)
            raise SurveyError(
                f"The columns {listing(names, 10)} are collinear or empty in the rows used. Drop a "
                "term, merge levels, or center() a variable that lies far from zero."
            )
        return reference

    def solve(self, start: np.ndarray | None, maxiter: int, tol: float | None = None) -> Solution:
        """Solve under the full sample's weights, falling back to other starts if one is poor.

        ``tol`` is the length of step, in the units of one row's influence, that ends the search.
        With no iterations, the equation is only evaluated at the start.

        See "Starting values", docs/formulas.md.
        """
        equation = self.equation
        search = partial(self.search_from, maxiter=maxiter, tol=tol)
        usual_search = partial(self._usual_search, maxiter, tol)
        is_poor = partial(is_less_likely, equation, self.weights)
        try:
            solution = search_with_fallback(search, start, usual_search, is_poor, maxiter)
            if isinstance(equation, NumericalEquation):
                equation.check_smooth(solution.params, self.weights)
                while equation.shorten_steps(solution, self.weights):
                    finer = search(solution.params)
                    solution = replace(finer, iterations=solution.iterations + finer.iterations)
        except FloatingPointError:
            raise not_finite_error(equation) from None
        return solution

    def search_from(self, start: np.ndarray, maxiter: int, tol: float | None) -> Solution:
        """Take Newton steps from one start, with looser tolerances if there are many rows.

        Raises ``FloatingPointError`` if the equation is not finite there.
        """
        equation = self.equation
        reference = self.reference  # refuses collinear columns, for any kind of equation
        if not isinstance(equation, Likelihood):
            return find_root(equation, self.weights, start, maxiter, tol)

        tolerance = max(equation.tolerance, (tol or 0) ** 2)
        final_decrement = 0.0
        if equation.has_many_rows:
            tolerance = max(tolerance, _MANY_ROWS_TOLERANCE)
            final_decrement = _MANY_ROWS_FINAL_DECREMENT
        return maximize(
            equation, self.weights, start, reference, maxiter, tolerance, final_decrement
        )

    def _usual_search(self, maxiter: int, tol: float | None) -> Solution:
        """Search from the pilot if that serves, or else from the equation's own starts."""
        solution = self._search_from_pilot(maxiter, tol)
        if solution is not None:
            return solution
        if isinstance(self.equation, NumericalEquation):
            starts = self.equation.starts(self.weights)
        else:
            starts = [self.equation.start(self.weights)]
        return search_in_turn(partial(self.search_from, maxiter=maxiter, tol=tol), starts)

    def _search_from_pilot(self, maxiter: int, tol: float | None) -> Solution | None:
        """Return the maximum, if it is as near to the pilot's as a random part's should be."""
        if not maxiter or self._pilot is None or self._pilot.params is None:
            return None
        try:
            solution = self.search_from(self._pilot.params, min(maxiter, _PILOT_STEPS), tol)
        except FloatingPointError:  # in a row that the pilot lacked
            return None

        move = solution.params - self._pilot.params
        dispersion = cast(Likelihood, self.equation).dispersion
        row_information = solution.information / np.abs(self.weights).sum() / dispersion
        mean_square = _PILOT_ROWS * (move @ row_information @ move) / len(move)
        return solution if is_clear(solution) and mean_square < _PILOT_DISTANCE**2 else None


def not_finite_error(equation: EstimatingEquation) -> SurveyError:
    """Return the error for an equation that is not finite at any start that was tried."""
    what = "likelihood" if isinstance(equation, Likelihood) else "score"
    return SurveyError(
        f"The {what} is not finite at the starting values. Pass start_params= to fit(), "
        "or leave out any row for which it is never finite."
    )


def collinear_columns(reference: Reference, sums_of_squares: np.ndarray) -> np.ndarray:
    """Mark the columns that take part in a direction with no information."""
    norms = np.sqrt(sums_of_squares)
    scaled = reference.null * np.where(norms > 0, norms, 1)[:, None]
    return np.abs(scaled).max(axis=1) > _PART_IN_COLLINEARITY
