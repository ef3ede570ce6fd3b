"""A design-based test of fit for class probabilities, in groups of like predictions."""

from __future__ import annotations

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from surveymodels.design.variance.statistic import Transformation
from surveymodels.errors import SurveyError
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.fitting.fitted_totals import fitted_total
from surveymodels.inference.comparison import vanishing_test
from surveymodels.linalg.matrices import indicator

_LEAST_VARIANCE = 5


def grouped_residual_test(model: AssistingModel, groups: int) -> ContrastResults:
    """Test that each group's weighted residuals add to zero, allowing for the fitted parameters.

    The groups are Hosmer and Lemeshow's, by weight; for several classes, by the probability of
    not being in the first, as Fagerland, Hosmer and Bofin have them.
    """
    fit = model.fit
    mean = model.mean
    sample = model.fit.sample
    fitted = mean.values(fit.stack[0], model.x)
    weights = np.abs(sample.weights[fit.rows])
    _, tied = np.unique(np.round(fitted[:, 0], 12), return_inverse=True)
    mass = np.bincount(tied, weights)
    middle = (np.cumsum(mass) - mass / 2) / mass.sum()
    codes = pd.factorize((middle * groups).astype(int).clip(0, groups - 1), sort=True)[0][tied]
    size = int(codes.max()) + 1
    observed = model.outcome_total(codes, size)
    gaps = observed + fitted_total(fit, mean, model.x, codes, size, factors=-1.0)
    # Where a class is hardly expected, its residuals show none of their variance.
    expected = indicator(codes, size, sample.freq[fit.rows]).T @ (fitted * (1 - fitted))
    keep = np.flatnonzero((expected >= _LEAST_VARIANCE)[:, : max(mean.width - 1, 1)].ravel())
    keep = keep // max(mean.width - 1, 1) * mean.width + keep % max(mean.width - 1, 1)
    if len(keep) < 2 or len(keep) > sample.df:
        raise SurveyError(
            f"The test would have {len(keep)} cells that expect enough cases, and the design has "
            f"{sample.df} degrees of freedom. Choose another number of groups=."
        )
    choice = Transformation(indicator(keep, gaps.size))
    return vanishing_test(sample, gaps.mapped(choice), observed.mapped(choice))
