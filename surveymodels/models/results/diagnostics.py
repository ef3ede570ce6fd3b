"""Residuals, and the groups of the test of fit. Arrays are rows by values."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from surveymodels.data.columns.labels import position_of
from surveymodels.display import plotting
from surveymodels.errors import SurveyError
from surveymodels.inference.grouped_fit import LEAST_GROUPS, USUAL_GROUPS
from surveymodels.models.specification.specification import Specification
from surveymodels.typing import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

NO_GROUPED_TEST = (
    "gof() is for a binary or class outcome with no area effect. Use plot_residuals(), "
    "or check_areas() for an area effect."
)


def unit_variances(spec: Specification, fitted: np.ndarray) -> np.ndarray:
    """Return the model's variance of each outcome: binomial, or else the mean squared residual."""
    if spec.is_share:
        shares = spec.mean.as_shares(fitted.T).T
        return shares * (1 - shares)
    squares = (spec.outcomes() - fitted)[:, 0] ** 2
    is_observed = ~np.isnan(squares)
    mean_square = np.average(squares[is_observed], weights=spec.row_weights[is_observed])
    return np.full(fitted.shape, mean_square)


def deviance_residuals(outcomes: np.ndarray, fitted: np.ndarray) -> np.ndarray:
    """Return for each row ``sqrt(-2 log p)`` of its own class; signed if the outcome is binary."""
    if fitted.shape[1] > 1:
        return np.sqrt(-2 * np.log((outcomes * fitted).sum(axis=1)))
    signs = 2 * outcomes - 1
    return (signs * np.sqrt(-2 * np.log(1 - np.abs(outcomes - fitted))))[:, 0]


def plot_residuals(
    spec: Specification, fitted: np.ndarray, residuals: np.ndarray, label: Label, ax: Axes | None
) -> Axes:
    """Draw one class's Pearson residuals against its fitted values."""
    name = spec.event
    column = -1
    if spec.classes is not None:
        if label is not None:
            column = position_of(label, spec.classes.levels, "The class")
        name = f"{name} = {spec.classes.levels[column]}"
    weights = np.abs(spec.frame.row_weights(weighted=True))
    drawn = np.isfinite(residuals[:, column])
    ax = plotting.weighted_scatter(
        fitted[drawn, column], residuals[drawn, column], weights[drawn], ax
    )
    ax.set(xlabel=plotting.text(f"fitted {name}"), ylabel="Pearson residual")
    return ax


def risk_groups(spec: Specification, groups: int | None) -> int:
    """Return the number of groups for the test of fit, checked or chosen."""
    if not spec.is_share:
        raise SurveyError(NO_GROUPED_TEST)
    if groups is None:
        most_cells = 2 * spec.frame.sample.df // 3  # a third of the df is left for the F test
        cells_a_group = max(spec.mean.width - 1, 1)
        return int(np.clip(most_cells // cells_a_group, LEAST_GROUPS, USUAL_GROUPS))
    if groups < LEAST_GROUPS:
        raise SurveyError(f"groups={groups} must be at least {LEAST_GROUPS}.")
    return groups
