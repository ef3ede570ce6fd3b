"""A design-based test of fit for class probabilities, in groups of like predictions."""

from __future__ import annotations

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from surveymodels.design.variance.statistic import Transformation
from surveymodels.errors import SurveyError
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_totals import fitted_total
from surveymodels.inference.comparison import zero_difference_test
from surveymodels.linalg.matrices import indicator

USUAL_GROUPS = 10  # Hosmer and Lemeshow's deciles
LEAST_GROUPS = 3  # an intercept and a slope would fit two
# Where a class is hardly expected, its residuals show none of their variance. So a cell is tested
# only if the sum of p(1 - p) over its sampled units is at least this.
_LEAST_VARIANCE = 5
_TIE_DECIMALS = 12  # probabilities that agree to this many are tied, and stay in one group


def grouped_residual_test(model: AssistingModel, groups: int) -> ContrastResults:
    """Test that each group's weighted residuals add to zero, allowing for the fitted parameters.

    The groups are Hosmer and Lemeshow's, by weight; for several classes, by the probability of
    not being in the first, as Fagerland, Hosmer and Bofin have them.

    See "Models", docs/formulas.md.
    """
    fit = model.fit
    mean = model.mean
    sample = fit.sample
    probabilities = mean.values(fit.stack[0], model.x)  # rows by classes
    codes, cells = _groups_and_cells(fit, probabilities, groups)
    if not _can_test(fit, cells):
        raise SurveyError(
            f"The test would have {len(cells)} cells that expect enough cases, and the design has "
            f"{sample.df} degrees of freedom. {_remedy(fit, probabilities)}"
        )

    n_groups = int(codes.max()) + 1
    observed = model.outcome_total(codes, n_groups)
    residuals = observed + fitted_total(fit, mean, model.x, codes, n_groups, factors=-1.0)
    selection = Transformation(indicator(cells, residuals.size))
    return zero_difference_test(sample, residuals.mapped(selection), observed.mapped(selection))


def _groups_and_cells(
    fit: Fit, probabilities: np.ndarray, groups: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return each row's group, and the cells of groups by classes that expect enough cases."""
    sample = fit.sample
    width = probabilities.shape[1]
    codes = _groups_of_equal_weight(probabilities[:, 0], np.abs(sample.weights[fit.rows]), groups)
    units_in_group = indicator(codes, int(codes.max()) + 1, sample.freq[fit.rows])
    binomial_variance = units_in_group.T @ (probabilities * (1 - probabilities))
    n_free_classes = max(width - 1, 1)  # the last of several is implied by the others
    cell_groups, cell_classes = np.nonzero(binomial_variance[:, :n_free_classes] >= _LEAST_VARIANCE)
    return codes, cell_groups * width + cell_classes


def _can_test(fit: Fit, cells: np.ndarray) -> bool:
    return 2 <= len(cells) <= fit.sample.df


def _remedy(fit: Fit, probabilities: np.ndarray) -> str:
    """Name a number of groups that can be tested, if there is one."""
    for groups in range(USUAL_GROUPS, LEAST_GROUPS - 1, -1):
        _, cells = _groups_and_cells(fit, probabilities, groups)
        if _can_test(fit, cells):
            return f"Choose groups={groups}."
    return (
        "It needs 2 cells or more, and as many degrees of freedom, which no usual number of "
        "groups gives. Test further terms with wald_test()."
    )


def _groups_of_equal_weight(
    probabilities: np.ndarray, weights: np.ndarray, most_groups: int
) -> np.ndarray:
    """Return each row's group, numbered from 0 by rising probability. Ties may leave fewer."""
    _, tie_codes = np.unique(np.round(probabilities, _TIE_DECIMALS), return_inverse=True)
    tie_weights = np.bincount(tie_codes, weights)
    mid_ranks = (np.cumsum(tie_weights) - tie_weights / 2) / tie_weights.sum()
    tie_groups = (mid_ranks * most_groups).astype(int).clip(0, most_groups - 1)
    renumbered, _ = pd.factorize(tie_groups, sort=True)
    return renumbered[tie_codes]
