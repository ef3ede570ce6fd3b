"""Goodness of fit of a model of classes and response, on the table of patterns by status.

A *pattern* is a combination of the covariates of both models. A row's *status* is its class if it
responded, and otherwise one past the last class. An *entry* is a pattern and a status, and a *cell*
is one entry, or several of a pattern that have been merged.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, combine_codes, position_of
from surveymodels.data.columns.table import Table
from surveymodels.data.query.conditions import rows_meeting
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.selection.likelihood import ClassLikelihood
from surveymodels.inference.goodness import CellTable, GoodnessOfFit
from surveymodels.linalg.matrices import indicator
from surveymodels.models.nonignorable.specification import SelectionSpecification
from surveymodels.models.results.diagnostics import risk_groups
from surveymodels.typing import Label

_NONRESPONSE = "nonresponse"
_ON_BOUNDARY = 1e-8  # a smaller probability is zero, but for where the search stopped


def goodness_of_fit(
    spec: SelectionSpecification,
    fit: Fit,
    patterns: Labels,
    merge: Mapping[str, Sequence[Label]],
    min_expected: float,
) -> GoodnessOfFit:
    """Return Rao and Scott's tests against the saturated model, with each cell's residual.

    See "Tests of tables", docs/formulas.md.
    """
    frame = spec.frame
    params = fit.solution.params
    classes = cast(Labels, spec.classes)
    names = spec.response.joint_covariates(frame)
    units = frame.sample.freq[frame.rows].sum()
    n_statuses = classes.size + 1
    n_entries = patterns.size * n_statuses
    if n_entries > units:
        raise SurveyError(
            f"The covariates {listing(names)} make {n_entries:,} cells for "
            f"{units:,.0f} units, too many for a chi-square test. Group continuous covariates, "
            f"or call gof(groups={risk_groups(spec, None)})."
        )

    # The probability of each entry, given its pattern.
    first_rows = patterns.first_rows()
    covariates = frame.table.select(names, first_rows)
    entry_pattern, entry_status = np.divmod(np.arange(n_entries), n_statuses)
    entry_class = np.where(entry_status < classes.size, entry_status, -1)
    joint = cast(ClassLikelihood, spec.equation)
    likelihood = ClassLikelihood(
        joint.predictors, joint.distribution, spec.joint_x[first_rows][entry_pattern], entry_class
    )
    entry_probability = np.exp(likelihood.terms(params))
    entry_probability[entry_probability < _ON_BOUNDARY] = 0

    weights = fit.weighted_equation.design_weights[frame.rows]
    pattern_share = np.bincount(patterns.codes, weights) / weights.sum()
    entry_expected = units * pattern_share[entry_pattern] * entry_probability
    is_small = (entry_expected < min_expected) & (entry_class >= 0)
    merged_status = _merged_statuses(classes, covariates, merge, is_small.reshape(-1, n_statuses))
    cells = combine_codes([entry_pattern, merged_status.ravel()], [patterns.size, n_statuses])
    cell_pattern = entry_pattern[cells.first_rows()]
    cell_probability = np.bincount(cells.codes, entry_probability)

    # The slopes of a cell's log-probability are the mean of its entries' scores.
    share_of_cell = entry_probability / np.maximum(cell_probability, 1e-300)[cells.codes]
    averaging = indicator(cells.codes, cells.size, share_of_cell)
    scores = likelihood.scores(params, slice(None)) @ joint.predictors.expansion
    slopes = averaging.T @ (scores @ fit.solution.informed_directions)

    row_status = np.where(classes.codes < 0, classes.size, classes.codes)
    table = CellTable(fit, cells.codes[patterns.codes * n_statuses + row_status], cell_pattern)
    df = np.count_nonzero(cell_probability) - patterns.size - slopes.shape[1]
    test = table.against_saturated(pattern_share[cell_pattern] * cell_probability, slopes, int(df))

    entry_labels = np.array([*map(str, classes.levels), _NONRESPONSE])[entry_status]
    labels = covariates.frame[names].iloc[cell_pattern].reset_index(drop=True)
    labels[classes.name] = pd.Series(entry_labels).groupby(cells.codes).agg("+".join)
    expected = units * pattern_share[cell_pattern] * cell_probability
    residuals = _residuals(units * table.observed, expected, cell_probability, labels)
    return replace(test, residuals=residuals)


def _merged_statuses(
    classes: Labels, covariates: Table, merge: Mapping[str, Sequence[Label]], is_small: np.ndarray
) -> np.ndarray:
    """Return (patterns, statuses), in which the entries that are merged have the same number.

    First the classes in ``merge`` are merged. Then each pattern's small entries are, with any that
    they were merged with already. ``covariates`` has a row for each pattern.
    """
    n_patterns, n_statuses = is_small.shape
    statuses = np.tile(np.arange(n_statuses), (n_patterns, 1))
    for condition, labels in merge.items():
        codes = [position_of(label, classes.levels, "In merge, the class") for label in labels]
        statuses[np.ix_(rows_meeting(covariates, condition) == 1, codes)] = min(codes)
    for of_pattern, is_small_in_pattern in zip(statuses, is_small, strict=True):
        small = of_pattern[is_small_in_pattern]
        if small.size:
            of_pattern[np.isin(of_pattern, small)] = small.min()
    return statuses


def _residuals(
    observed: np.ndarray, expected: np.ndarray, probability: np.ndarray, labels: pd.DataFrame
) -> pd.DataFrame:
    """Return each cell's counts, and their difference over its multinomial standard deviation."""
    standardized = (observed - expected) / np.sqrt(expected * (1 - probability))
    columns = {"observed": observed, "expected": expected, "standardized": standardized}
    return pd.DataFrame(columns, pd.MultiIndex.from_frame(labels))
