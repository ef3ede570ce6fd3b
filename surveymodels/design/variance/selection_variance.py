"""The variance of a further selection among the sampled rows, such as by response."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from surveymodels.design.variance import linearization
from surveymodels.design.variance.formulas import CentredSquares
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.linalg.matrices import Matrix, indicator


class _Adjustment(NamedTuple):
    """What the units contribute through one step, and that step's variance of their selection."""

    formula: CentredSquares
    contributions: Influence


@dataclass(frozen=True)
class SelectionVariance:
    """Two steps may give one selection different chances. Each then measures the whole error,
    and counts by its own share in it; see "Sources of error" in docs/formulas.md.
    """

    adjustments: tuple[_Adjustment, ...]
    length: int
    size: int

    @classmethod
    def of(cls, formula: CentredSquares, contributions: Influence, length: int, size: int) -> Self:
        return cls((_Adjustment(formula, contributions),), length, size)

    def mapped(self, jacobian: Matrix) -> Self:
        moved = (
            _Adjustment(formula, terms.mapped(jacobian)) for formula, terms in self.adjustments
        )
        return replace(self, adjustments=tuple(moved), size=jacobian.shape[0])

    def __add__(self, other: Self) -> Self:
        adjustments = list(self.adjustments)
        for formula, terms in other.adjustments:
            for at, known in enumerate(adjustments):
                if known.formula.equals(formula):
                    adjustments[at] = _Adjustment(formula, known.contributions + terms)
                    break
            else:
                adjustments.append(_Adjustment(formula, terms))
        return replace(self, adjustments=tuple(adjustments))

    def variances(self) -> np.ndarray:
        separate = np.array([self._variances(*each) for each in self.adjustments])
        if len(separate) == 1:
            return separate[0]
        whole = [self._variances(formula, self._total) for formula in self._formulas]
        sizes = np.abs(separate)
        return (sizes * whole).sum(axis=0) / np.where(sizes.any(axis=0), sizes.sum(axis=0), 1)

    def covariance(self) -> np.ndarray:
        if len(self.adjustments) == 1:
            return self._covariance(*self.adjustments[0])
        cov = sum(self._covariance(formula, self._total) for formula in self._formulas)
        diagonal = np.diag(cov)
        factors = np.sqrt(self.variances().clip(0) / np.where(diagonal > 0, diagonal, np.inf))
        return cov * np.outer(factors, factors)

    def degrees(self) -> np.ndarray | None:
        return None

    def _variances(self, formula: CentredSquares, contributions: Influence) -> np.ndarray:
        return linearization.variances([formula], contributions, self.length, self.size)

    def _covariance(self, formula: CentredSquares, contributions: Influence) -> np.ndarray:
        return linearization.covariance([formula], contributions, self.length, self.size)

    @cached_property
    def _total(self) -> Influence:
        return sum(map(self._centred, self.adjustments), Influence())

    def _centred(self, adjustment: _Adjustment) -> Influence:
        """Return contributions that need no centring, and are zero where the step chose none."""
        formula, terms = adjustment
        if formula.is_centred:  # only a formula over rows is
            units = np.maximum(np.bincount(formula.stratum, formula.copies), 1)
            strata = indicator(formula.stratum, len(units))
            totals = sum(
                terms.project(strata, formula.copies, self.size, on_counts=on_counts)
                for on_counts in (False, True)
            )
            terms += Influence(InfluenceTerm(strata, -totals / units))
        is_chosen = 1.0 * (formula.copies > 0)
        by_row = is_chosen if formula.clusters is None else is_chosen[formula.clusters.codes]
        return Influence(*(part.scaled(by_row) for part in terms.parts))

    @cached_property
    def _formulas(self) -> list[CentredSquares]:
        """Each step's formula, with the others' mean for the units that it does not cover."""
        formulas = [each.formula for each in self.adjustments]
        copies = np.array([formula.copies for formula in formulas])
        covers = (copies > 0) & (np.array([formula.coefficient for formula in formulas]) != 0)
        coefficients = covers * [formula.coefficient for formula in formulas]
        mean = coefficients.sum(axis=0) / np.maximum(covers.sum(axis=0), 1)
        return [
            replace(formulas[0], copies=copies.max(axis=0), coefficient=each, is_centred=False)
            for each in np.where(covers, coefficients, mean)
        ]
