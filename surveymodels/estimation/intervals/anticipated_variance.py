"""The variance that a model expects, for domains whose own residuals can show too little.

See "Small-domain intervals", docs/formulas.md.
"""

from __future__ import annotations

import functools
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from surveymodels.design.variance.sources import nearly_equal
from surveymodels.design.variance.statistic import SmoothMap, Transformation
from surveymodels.estimation.intervals import confidence
from surveymodels.estimation.intervals.confidence import SHARE_ROUNDING, Bounds, Limits
from surveymodels.linalg.matrices import Matrix, Sparse, diagonal, indicator, placement
from surveymodels.linalg.products import quadratic_diagonal

# Evidence is counted in expected cases of the rarer kind, or in degrees of freedom.
_LITTLE_EVIDENCE = 20  # up to this, a variance is raised to the anticipated one in full
_AMPLE_EVIDENCE = 30  # from this, the design's variance stands
_MIN_EVIDENCE = 1e-12  # keeps a cell with none from dividing by zero
_CANCELLED = 1e-10  # a variance that covariances reduce to this fraction is zero but for rounding
# A share estimated at or near 0 or 1 says nothing of its p (1 - p), which is therefore at least
# this fraction of the model's.
_MIN_UNIT_VARIANCE = 0.25


@dataclass(frozen=True, eq=False)
class DomainCells:
    """The model's covariance of some domain totals, and how much sample each domain has.

    A cell is one class, or one numeric outcome, in one domain.
    """

    expected: np.ndarray  # the model's total in each cell
    covariance: Matrix  # cells by cells
    domain: np.ndarray  # of each cell
    evidence: np.ndarray  # of each cell, on the scale of degrees of freedom
    # The covariance before design effects, which differ by class and so would give a domain's
    # size a variance.
    unclustered: Matrix | None = None
    imputation: int | None = None  # which one they belong to, after pooling

    def is_same(self, other: DomainCells) -> bool:
        """Tell whether two calls have met the same totals."""
        return self is other or (
            self.imputation == other.imputation
            and nearly_equal(self.expected, other.expected)
            and nearly_equal(self.covariance.diagonal(), other.covariance.diagonal())
        )


@dataclass(frozen=True)
class AnticipatedVariance:
    """The model's variance of some estimates, carried from domain totals by the delta method."""

    expected: np.ndarray  # what the model expects of each entry
    slopes: Mapping[DomainCells, Sparse]  # entries by cells, for each independent set of cells

    @classmethod
    def of(cls, cells: DomainCells) -> AnticipatedVariance:
        """Return the anticipated variance of the cells' totals themselves."""
        return cls(cells.expected, {cells: diagonal(np.ones(len(cells.expected)))})

    @classmethod
    def concatenated(cls, parts: Sequence[AnticipatedVariance]) -> AnticipatedVariance:
        sizes = [len(part.expected) for part in parts]
        placed = (
            part.mapped(Transformation(placement(sizes, number)))
            for number, part in enumerate(parts)
        )
        return functools.reduce(operator.add, placed)

    def as_imputation(self, number: int, n_imputations: int) -> AnticipatedVariance:
        """Return its term in a mean over imputations, which together have only one's evidence."""
        slopes = {}
        for cells, jacobian in self.slopes.items():
            imputed = replace(cells, evidence=cells.evidence / n_imputations, imputation=number)
            slopes[imputed] = jacobian / n_imputations**0.5
        return AnticipatedVariance(self.expected / n_imputations, slopes)

    def moving(self, expected: np.ndarray, jacobian: Matrix) -> AnticipatedVariance:
        """Return that of results with these expected values, and these slopes in the entries."""
        jacobian = sparse.csr_array(jacobian)
        chained = {cells: jacobian @ slopes for cells, slopes in self.slopes.items()}
        return AnticipatedVariance(expected, chained)

    def mapped(self, function: SmoothMap) -> AnticipatedVariance:
        """Return that of a function of the entries, linearized at their expected values."""
        return self.moving(function(self.expected[None])[0], function.jacobian(self.expected))

    def __add__(self, other: AnticipatedVariance) -> AnticipatedVariance:
        slopes = dict(self.slopes)
        for cells, jacobian in other.slopes.items():
            same_cells = next((known for known in slopes if known.is_same(cells)), None)
            if same_cells is None:
                slopes[cells] = jacobian
            else:
                slopes[same_cells] = slopes[same_cells] + jacobian
        return AnticipatedVariance(self.expected + other.expected, slopes)

    @cached_property
    def variances(self) -> np.ndarray:
        """The anticipated variance of each entry; 0 for a known one, such as a domain's size."""
        variance = np.zeros(len(self.expected))
        unclustered = np.zeros(len(self.expected))
        if_uncorrelated = np.zeros(len(self.expected))
        for cells, slopes in self.slopes.items():
            covariance = cells.covariance if cells.unclustered is None else cells.unclustered
            variance += quadratic_diagonal(slopes, cells.covariance)
            unclustered += quadratic_diagonal(slopes, covariance)
            if_uncorrelated += slopes.multiply(slopes) @ covariance.diagonal()
        return np.where(unclustered > _CANCELLED * if_uncorrelated, np.maximum(variance, 0), 0)

    def _evidence(self) -> np.ndarray:
        """Return each entry's evidence by Satterthwaite's rule, with domains as its components."""
        variance = np.zeros(len(self.expected))
        squares_over_evidence = np.zeros(len(self.expected))
        for cells, slopes in self.slopes.items():
            cell_variance = cells.covariance.diagonal()
            cell_ratio = cell_variance / np.maximum(cells.evidence, _MIN_EVIDENCE)
            n_domains = cells.domain.max() + 1
            squared_slopes = slopes.multiply(slopes)

            # Both are entries by domains.
            components = squared_slopes @ indicator(cells.domain, n_domains, cell_variance)
            over_evidence = squared_slopes @ indicator(cells.domain, n_domains, cell_ratio)
            variance += components @ np.ones(n_domains)
            squares_over_evidence += components.multiply(over_evidence) @ np.ones(n_domains)
        zeros = np.zeros(len(variance))
        return np.divide(variance**2, squares_over_evidence, zeros, where=squares_over_evidence > 0)

    @cached_property
    def _model_weight(self) -> np.ndarray:
        """How far each entry leans on the model: 1 with little evidence, 0 with ample."""
        shortfall = _AMPLE_EVIDENCE - self._evidence()
        return np.clip(shortfall / (_AMPLE_EVIDENCE - _LITTLE_EVIDENCE), 0, 1)

    def _raised(self, by_design: np.ndarray, by_model: np.ndarray) -> np.ndarray:
        """Return the design's variances, moved toward the model's where those are larger."""
        return by_design + self._model_weight * np.fmax(by_model - by_design, 0)

    def raised_se(self, se: np.ndarray, between: np.ndarray) -> np.ndarray:
        """Return the standard errors, raised toward the model's where the sample is thin.

        ``between`` is the variance between imputations, which the model's leaves out.
        """
        return np.sqrt(self._raised(se**2, self.variances + between))

    def wilson(
        self,
        estimate: np.ndarray,
        se: np.ndarray,
        df: np.ndarray,
        between: np.ndarray,
        bounds: Bounds,
        alpha: float,
    ) -> Limits:
        """Return Wilson's limits, at an effective sample size that is lowered toward the model's.

        Each array has a number for each entry; ``between`` is as in :meth:`raised_se`.
        See "Small-domain intervals", docs/formulas.md.
        """
        share = bounds.share(estimate)
        expected_share = np.clip(bounds.share(self.expected), SHARE_ROUNDING, 1 - SHARE_ROUNDING)
        model_unit_variance = expected_share * (1 - expected_share)
        unit_variance = np.maximum(
            self._raised(share * (1 - share), model_unit_variance),
            _MIN_UNIT_VARIANCE * model_unit_variance,
        )

        design_inverse_n = (se / bounds.ceiling) ** 2 / unit_variance
        model_inverse_n = (self.variances + between) / bounds.ceiling**2 / model_unit_variance
        inverse_n = self._raised(design_inverse_n, model_inverse_n)
        t2_over_n = confidence.critical_value(alpha, df) ** 2 * inverse_n
        return bounds.limits(confidence.wilson(share, t2_over_n))


def psu_evidence(domain_df: np.ndarray, design_df: float) -> np.ndarray:
    """Return the most evidence that each domain's PSUs can give; infinite if they are ample.

    Student's t already allows for a design with few PSUs, so there a domain's degrees of freedom
    count as a fraction of the design's, and all of them are ample.
    """
    is_ample = domain_df >= min(design_df, _AMPLE_EVIDENCE)
    small_design_factor = max(_AMPLE_EVIDENCE / max(design_df, 1), 1)
    return np.where(is_ample, np.inf, domain_df * small_design_factor)
