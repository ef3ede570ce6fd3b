"""What a log-linear model adds to a specification."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.data.definitions import Expression, ModelDefinition, Variable
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.loglinear import ipf
from surveymodels.fitting.loglinear.likelihood import TableLikelihood
from surveymodels.fitting.solving.solver import Solution
from surveymodels.inference.goodness import CellTable
from surveymodels.models.loglinear.frame import TableFrame
from surveymodels.models.specification.specification import Specification


@dataclass(frozen=True, kw_only=True)
class TableSpecification(Specification):
    """A log-linear model, whose equation has a row for each cell of the table."""

    frame: TableFrame
    equation: TableLikelihood
    is_possible: np.ndarray  # (cells,): false for a structural zero

    @cached_property
    def definition(self) -> ModelDefinition:
        """It names no outcome: the targets are the variables that are not given."""
        structure = self.frame.structure
        return ModelDefinition(
            self.kind,
            None,
            frozenset(map(Expression, self.parameters.terms)),
            frozenset(map(Variable, structure.names)),
            self.weighted,
            {
                "given": frozenset(map(Variable, structure.names[: structure.n_given])),
                "structural zeros": int((~self.is_possible).sum()),
            },
        )

    def solve(self, start: np.ndarray | None, maxiter: int, tol: float | None = None) -> Solution:
        """Fit by iterative proportional fitting, unless there is a start, and then by Newton.

        See "Log-linear conditional probabilities", docs/formulas.md.
        """
        weighted_equation = self.weighted_equation
        likelihood = self.equation
        if start is not None:
            return weighted_equation.solve(start, maxiter, tol)
        observed = weighted_equation.weights
        fitted, sweeps = ipf.fit_margins(
            likelihood.structure, observed, likelihood.support, maxiter
        )
        start = ipf.parameters_of(likelihood, fitted, observed, weighted_equation.reference)
        # Newton confirms the solution, and finishes it where the sweeps converge slowly.
        try:
            solution = weighted_equation.search_from(start, maxiter, tol)
        except FloatingPointError:
            return weighted_equation.solve(None, maxiter, tol)
        return replace(solution, iterations=sweeps + solution.iterations)

    @cached_property
    def classes(self) -> Labels:
        return cast(Labels, self.frame.outcome.values)

    @property
    def poststrata(self) -> np.ndarray:
        """The post-stratum of each row used."""
        return self.frame.cells // self.frame.structure.n_classes

    def cell_table(self, fit: Fit) -> CellTable:
        """Return the cells' observed shares, on which the tests of fit rest."""
        return CellTable(fit, self.frame.cells, self.equation.poststratum)

    def fitted_shares(self, fit: Fit, table: CellTable) -> np.ndarray:
        """Return ``P(e | f)`` times the observed share of the post-stratum f, (cells,)."""
        return self.equation.fitted(fit.solution.params, table.observed)
