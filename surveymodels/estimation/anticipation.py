"""Intervals for small domains, where the sample's own residuals can show too little variance."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from surveymodels.data.matrices import Matrix
from surveymodels.design.statistic import Transformation
from surveymodels.estimation import intervals
from surveymodels.estimation.functions import Fitted
from surveymodels.estimation.synthetic import PopulationSums


@dataclass(frozen=True)
class Anticipation:
    """What the model expects of some class totals or rates, before the sample is seen."""

    expected: np.ndarray
    covariance: Matrix
    ceiling: np.ndarray  # the domain size, or 1 for a rate

    def mapped(self, transformation: Transformation, ceiling: np.ndarray) -> "Anticipation":
        slopes = transformation.jacobian(self.expected)
        covariance = slopes @ self.covariance @ slopes.T
        return Anticipation(transformation(self.expected), covariance, ceiling)

    def limits(
        self, estimate: np.ndarray, se: np.ndarray, df: np.ndarray, alpha: float
    ) -> intervals.Limits:
        """Return Wilson limits at the smaller of the design's and the model's sample size."""
        share = np.clip(estimate / self.ceiling, 0, 1)
        expected = np.clip(self.expected / self.ceiling, 1e-12, 1 - 1e-12)
        model_spread = expected * (1 - expected)
        # A share estimated at or near 0 or 1 says nothing of its own spread.
        spread = np.fmax(share * (1 - share), model_spread)
        by_design = (se / self.ceiling) ** 2 / spread
        by_model = self.covariance.diagonal() / self.ceiling**2 / model_spread
        reach = intervals.critical(alpha, df) ** 2 * np.fmax(by_design, by_model)
        lower, upper = intervals.wilson(share, reach)
        return lower * self.ceiling, upper * self.ceiling


def class_covariance(expected: np.ndarray, products: np.ndarray | None, size: np.ndarray) -> Matrix:
    """Return the sum over each domain of ``diag(mu) - mu mu'``, as one block-diagonal matrix."""
    domains, classes = expected.shape
    if products is None:  # too many classes for blocks; the binomial bound stands in
        return sparse.csr_array(sparse.diags((expected * (1 - expected / size[:, None])).ravel()))
    blocks = expected[:, :, None] * np.eye(classes) - products
    layout = blocks, np.arange(domains), np.arange(domains + 1)
    return sparse.csr_array(sparse.bsr_array(layout, shape=(domains * classes,) * 2))


def anticipate(
    fit: Fitted, groups: np.ndarray, found: PopulationSums, se: np.ndarray
) -> Anticipation:
    shares = found.sums.shares
    covariance = class_covariance(shares, found.sums.products, found.size)
    w = fit.sample.per_unit(fit.sample.weights)[fit.rows]
    W = fit.sample.weights[fit.rows]
    factor = W @ (w - 1) / W.sum()
    return Anticipation(shares.ravel(), covariance * factor, np.repeat(found.size, shares.shape[1]))
