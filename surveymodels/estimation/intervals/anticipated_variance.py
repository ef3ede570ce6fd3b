"""The variance that a model expects, for domains whose own residuals can show too little.

The formulas are under "Small-domain intervals" in docs/formulas.md.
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
from surveymodels.estimation.intervals.confidence import Bounds, Limits
from surveymodels.linalg.matrices import (
    Matrix,
    Sparse,
    diagonal,
    indicator,
    placement,
    quadratic_diagonal,
)

_FEW, _AMPLE = 20, 30  # cases of the rarer kind, or degrees of freedom


@dataclass(frozen=True, eq=False)
class DomainCells:
    """The model's covariance of some domain totals, and how much sample each domain has."""

    expected: np.ndarray
    covariance: Matrix
    domain: np.ndarray  # of each cell
    evidence: np.ndarray  # of each cell, on the scale of degrees of freedom
    # Before design effects, which differ by class and so would give a domain's size an error.
    unclustered: Matrix | None = None
    imputation: int | None = None

    def is_same(self, other: DomainCells) -> bool:
        """Tell whether two calls have met the same totals."""
        return self is other or (
            self.imputation == other.imputation
            and nearly_equal(self.expected, other.expected)
            and nearly_equal(self.covariance.diagonal(), other.covariance.diagonal())
        )


@dataclass(frozen=True)
class AnticipatedVariance:
    expected: np.ndarray  # what the model expects of each entry
    slopes: Mapping[DomainCells, Sparse]  # of the entries in each set of cells

    @classmethod
    def of(cls, cells: DomainCells) -> AnticipatedVariance:
        return cls(cells.expected, {cells: diagonal(np.ones(len(cells.expected)))})

    @classmethod
    def concatenated(cls, parts: Sequence[AnticipatedVariance]) -> AnticipatedVariance:
        sizes = [len(part.expected) for part in parts]
        placed = (
            part.mapped(Transformation(placement(sizes, at))) for at, part in enumerate(parts)
        )
        return functools.reduce(operator.add, placed)

    def as_imputation(self, number: int, count: int) -> AnticipatedVariance:
        """Return its share of a mean over imputations, which together have only one's evidence."""
        slopes = {
            replace(cells, evidence=cells.evidence / count, imputation=number): each / count**0.5
            for cells, each in self.slopes.items()
        }
        return AnticipatedVariance(self.expected / count, slopes)

    def moving(self, expected: np.ndarray, jacobian: Matrix) -> AnticipatedVariance:
        jacobian = sparse.csr_array(jacobian)
        return AnticipatedVariance(expected, {c: jacobian @ s for c, s in self.slopes.items()})

    def mapped(self, function: SmoothMap) -> AnticipatedVariance:
        return self.moving(function(self.expected[None])[0], function.jacobian(self.expected))

    def __add__(self, other: AnticipatedVariance) -> AnticipatedVariance:
        slopes = dict(self.slopes)
        for cells, matrix in other.slopes.items():
            known = next((known for known in slopes if known.is_same(cells)), cells)
            slopes[known] = slopes[known] + matrix if known in slopes else matrix
        return AnticipatedVariance(self.expected + other.expected, slopes)

    @cached_property
    def variances(self) -> np.ndarray:
        total, net, gross = np.zeros((3, len(self.expected)))
        for cells, slopes in self.slopes.items():
            plain = cells.covariance if cells.unclustered is None else cells.unclustered
            total += quadratic_diagonal(slopes, cells.covariance)
            net += quadratic_diagonal(slopes, plain)
            gross += slopes.multiply(slopes) @ plain.diagonal()
        return np.where(net > 1e-10 * gross, np.maximum(total, 0), 0)

    @cached_property
    def reliance(self) -> np.ndarray:
        """How far each entry leans on the model: 1 with little sample behind it, 0 with ample."""
        total, noise = np.zeros((2, len(self.expected)))
        for cells, slopes in self.slopes.items():
            # Satterthwaite's degrees of freedom, over domains as the independent parts.
            own = cells.covariance.diagonal()
            count = cells.domain.max() + 1
            squares = slopes.multiply(slopes)
            parts = squares @ indicator(cells.domain, count, own)
            noisy = squares @ indicator(
                cells.domain, count, own / np.maximum(cells.evidence, 1e-12)
            )
            total += parts @ np.ones(count)
            noise += parts.multiply(noisy) @ np.ones(count)
        evidence = np.divide(total**2, noise, np.zeros(len(total)), where=noise > 0)
        return np.clip((_AMPLE - evidence) / (_AMPLE - _FEW), 0, 1)

    def raised(self, own: np.ndarray, anticipated: np.ndarray) -> np.ndarray:
        return own + self.reliance * np.fmax(anticipated - own, 0)

    def errors(self, se: np.ndarray, between: np.ndarray) -> np.ndarray:
        """Return the standard errors, raised toward the model's where the sample is thin.

        ``between`` is the variance due to imputation, which the model's own leaves out.
        """
        return np.sqrt(self.raised(se**2, self.variances + between))

    def wilson(
        self,
        estimate: np.ndarray,
        se: np.ndarray,
        df: np.ndarray,
        between: np.ndarray,
        bounds: Bounds,
        alpha: float,
    ) -> Limits:
        """Return Wilson limits at the smaller of the design's and the model's sample size."""
        share = bounds.share(estimate)
        expected = np.clip(bounds.share(self.expected), 1e-12, 1 - 1e-12)
        model_spread = expected * (1 - expected)
        # A share estimated at or near 0 or 1 says nothing of its own spread.
        spread = np.maximum(self.raised(share * (1 - share), model_spread), model_spread / 4)
        by_design = (se / bounds.ceiling) ** 2 / spread
        by_model = (self.variances + between) / bounds.ceiling**2 / model_spread
        reach = confidence.critical(alpha, df) ** 2 * self.raised(by_design, by_model)
        return bounds.limits(confidence.wilson(share, reach))


def psu_evidence(own_df: np.ndarray, design_df: float) -> np.ndarray:
    """Count a domain's PSUs against the design's: Student's t allows for the design's own lack."""
    return np.where(
        own_df >= min(design_df, _AMPLE), np.inf, own_df * max(_AMPLE / max(design_df, 1), 1)
    )
