"""The model matrix of a log-linear model: the number of each row's post-stratum."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from surveymodels.data.columns.table import Table
from surveymodels.data.formula import syntax
from surveymodels.data.formula.factors import Factor
from surveymodels.data.formula.predictors import Predictors
from surveymodels.persistence.plain import Plain
from surveymodels.typing import Label


class Poststrata(Predictors):
    """Encodes a frame as one column: the number of each row's post-stratum."""

    def __init__(self, factors: dict[str, Factor]) -> None:
        super().__init__(factors)
        self.names = ["post-stratum"]

    @classmethod
    def of(cls, table: Table, given: Sequence[Label]) -> Poststrata:
        codes = [f"C({syntax.quoted(name)})" for name in given]
        factors = {code: Factor(code, table, {}) for code in codes}
        for factor in factors.values():
            factor.learn(table)
        return cls(factors)

    def plain(self) -> Plain:
        return super().plain() | {"is_poststrata": True}

    def without_rows(self) -> Poststrata:
        return Poststrata(super().without_rows().factors)

    def variables(self, width: int) -> list[Label]:
        return self.columns

    def encode(self, table: Table) -> np.ndarray:  # type: ignore[override]
        poststrata = np.zeros(len(table))
        for factor in self.factors.values():
            n_levels = len(factor.levels)  # type: ignore[arg-type]
            poststrata = poststrata * n_levels + factor.evaluate(table)
        return poststrata[:, None]
