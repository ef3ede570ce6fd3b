"""What a log-linear model adds to a specification."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import cast

import numpy as np

from surveymodels.data.columns.labels import Labels
from surveymodels.data.definitions import Expression, ModelDefinition, Variable
from surveymodels.fitting.loglinear import ipf
from surveymodels.fitting.loglinear.likelihood import TableLikelihood
from surveymodels.fitting.solving.solver import Solution
from surveymodels.models.base.specification import Specification
from surveymodels.models.loglinear.frame import TableFrame


@dataclass(frozen=True, kw_only=True)
class TableSpecification(Specification):
    frame: TableFrame
    equation: TableLikelihood
    possible: np.ndarray  # the cells that are not structural zeros

    @cached_property
    def definition(self) -> ModelDefinition:
        structure = self.frame.structure
        return ModelDefinition(
            self.kind,
            None,
            frozenset(map(Expression, self.parameters.terms)),
            frozenset(map(Variable, structure.names)),
            self.weighted,
            {
                "given": frozenset(map(Variable, structure.names[: structure.n_given])),
                "structural zeros": int((~self.possible).sum()),
            },
        )

    def solve(self, start: np.ndarray | None, maxiter: int, tol: float | None = None) -> Solution:
        weighted_equation = self.weighted_equation
        table = self.equation
        sweeps = 0
        if start is None:
            fitted, sweeps = ipf.fit_margins(
                table.structure, weighted_equation.weights, table.support, maxiter
            )
            start = ipf.parameters_of(
                table, fitted, weighted_equation.weights, weighted_equation.reference
            )
        # Newton confirms the solution, and finishes it where the sweeps converge slowly.
        solution = weighted_equation.solve(start, maxiter, tol)
        return replace(solution, iterations=sweeps + solution.iterations)

    @cached_property
    def classes(self) -> Labels:
        return cast(Labels, self.frame.outcome.values)

    @property
    def poststrata(self) -> np.ndarray:
        """The post-stratum of each row used."""
        return self.frame.cells // self.frame.structure.n_classes
