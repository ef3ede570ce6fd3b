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
    """One step's formula for the variance of a selection, and what the units contribute to it."""

    formula: CentredSquares
    contributions: Influence


@dataclass(frozen=True)
class SelectionVariance:
    """The :class:`ExtraVariance` that comes of which units responded, or entered a second phase.

    It usually has one adjustment. A sum of estimates that adjust for the same selection in
    different ways has several, which give a unit different probabilities. The variance of the
    summed contributions is then taken under each, and these are averaged in proportion to what
    each adjustment contributes by itself.

    See "Sources of error", docs/formulas.md.
    """

    adjustments: tuple[_Adjustment, ...]
    n_rows: int
    n_statistics: int

    @classmethod
    def of(
        cls, formula: CentredSquares, contributions: Influence, n_rows: int, n_statistics: int
    ) -> Self:
        """Return the variance of the column totals of ``contributions`` under one formula."""
        return cls((_Adjustment(formula, contributions),), n_rows, n_statistics)

    def mapped(self, jacobian: Matrix) -> Self:
        adjustments = tuple(
            _Adjustment(formula, contributions.mapped(jacobian))
            for formula, contributions in self.adjustments
        )
        return replace(self, adjustments=adjustments, n_statistics=jacobian.shape[0])

    def __add__(self, other: Self) -> Self:
        adjustments = list(self.adjustments)
        for added in other.adjustments:
            for position, known in enumerate(adjustments):
                if known.formula.equals(added.formula):
                    contributions = known.contributions + added.contributions
                    adjustments[position] = _Adjustment(added.formula, contributions)
                    break
            else:
                adjustments.append(added)
        return replace(self, adjustments=tuple(adjustments))

    def variances(self) -> np.ndarray:
        separate = np.array([self._variances(*adjustment) for adjustment in self.adjustments])
        if len(separate) == 1:
            return separate[0]
        of_sum = [self._variances(formula, self._summed) for formula in self._formulas_for_sum]
        importance = np.abs(separate)
        total_importance = np.where(importance.any(axis=0), importance.sum(axis=0), 1)
        return (importance * of_sum).sum(axis=0) / total_importance

    def covariance(self) -> np.ndarray:
        if len(self.adjustments) == 1:
            return self._covariance(*self.adjustments[0])
        # The correlations are those of the formulas' sum, and the diagonal is `variances`.
        cov = sum(self._covariance(formula, self._summed) for formula in self._formulas_for_sum)
        diagonal = np.diag(cov)
        factors = np.sqrt(self.variances().clip(0) / np.where(diagonal > 0, diagonal, np.inf))
        return cov * np.outer(factors, factors)

    def degrees(self) -> np.ndarray | None:
        return None

    def _variances(self, formula: CentredSquares, contributions: Influence) -> np.ndarray:
        return linearization.variances([formula], contributions, self.n_rows, self.n_statistics)

    def _covariance(self, formula: CentredSquares, contributions: Influence) -> np.ndarray:
        return linearization.covariance([formula], contributions, self.n_rows, self.n_statistics)

    @cached_property
    def _summed(self) -> Influence:
        """The contributions of all the adjustments, each centred as its formula would do."""
        return sum(map(self._centred, self.adjustments), Influence())

    def _centred(self, adjustment: _Adjustment) -> Influence:
        """Return contributions that need no centring, and are zero where the step chose none."""
        formula, contributions = adjustment
        if formula.is_centred:  # which only a formula without clusters is
            stratum_size = np.maximum(np.bincount(formula.stratum, formula.copies), 1)
            strata = indicator(formula.stratum, len(stratum_size))
            totals = sum(
                contributions.project(
                    strata, formula.copies, self.n_statistics, on_counts=on_counts
                )
                for on_counts in (False, True)
            )
            contributions += Influence(InfluenceTerm(strata, -totals / stratum_size))

        is_chosen = (formula.copies > 0).astype(float)
        if formula.clusters is not None:
            is_chosen = is_chosen[formula.clusters.codes]
        return Influence(*(term.scaled(is_chosen) for term in contributions.terms))

    @cached_property
    def _formulas_for_sum(self) -> list[CentredSquares]:
        """Each step's formula, with the others' mean for the units that it does not cover."""
        formulas = [adjustment.formula for adjustment in self.adjustments]
        copies = np.array([formula.copies for formula in formulas])  # adjustments by units
        coefficients = np.array([formula.coefficient for formula in formulas])
        covers = (copies > 0) & (coefficients != 0)
        mean = np.where(covers, coefficients, 0).sum(axis=0) / np.maximum(covers.sum(axis=0), 1)

        uncentred = replace(formulas[0], copies=copies.max(axis=0), is_centred=False)
        filled = np.where(covers, coefficients, mean)
        return [replace(uncentred, coefficient=coefficient) for coefficient in filled]
