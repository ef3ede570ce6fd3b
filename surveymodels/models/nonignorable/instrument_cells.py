"""The table of instruments by class and nonresponse, within the response model's strata.

A row's *status* is its class if it responded, and otherwise one past the last class. A *stratum* is
a pattern of the response model's covariates. An instrument has an *indicator* for each level but
its first. Arrays by row have every row of the design, with -1 for one that has no such value.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from surveymodels.data.columns.labels import Labels, combine_codes, recode
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.statistic import Statistic, Transformation, stacked
from surveymodels.errors.messages import listing
from surveymodels.fitting.selection.mixture import Mixture
from surveymodels.inference.significance import saddlepoint_pvalue
from surveymodels.linalg.matrices import Sparse, indicator
from surveymodels.models.nonignorable.classes import ClassSpecification
from surveymodels.models.nonignorable.grouping import grouped
from surveymodels.typing import Label

_RELATED_PVALUE = 0.01  # an instrument with less evidence of an association gives only noise
_QUANTILE_GROUPS = 5  # of a continuous instrument, unless there are more classes to tell apart
_MOST_CROSSED_LEVELS = 12  # separates instruments that are crossed from those taken one by one
_LEAST_UNITS_PER_LEVEL = 10  # of the instruments; a stratum with fewer gets the worst case
_LEAST_COUNT_VARIANCE = 1e-12  # of the sum of squared weights; keeps the covariance invertible

# At these sizes the search for the limits takes seconds.
_MOST_SHARES = 100
_MOST_MEANS = 1000


class NoMixtureError(Exception):
    """The sample cannot give the instrument's bounds; the message says why."""


def mixture_of(
    spec: ClassSpecification, instruments: Sequence[Label], statuses: np.ndarray
) -> Mixture:
    """Estimate the indicators' means by stratum and status, and the totals that they divide.

    See "The table behind the instrument's bounds", docs/formulas.md.
    """
    sample = spec.frame.sample
    n_statuses = spec.classes.size + 1
    variables = _instrument_levels(spec, instruments)
    n_indicators = sum(variable.size - 1 for variable in variables)
    least_units = _LEAST_UNITS_PER_LEVEL * (n_indicators + 1)
    strata, n_strata = _strata(spec, variables, statuses, least_units)
    _check_size(spec, instruments, n_strata, n_indicators)

    # A mean is an indicator's total over the size of its cell, which is a stratum and a status.
    shape = n_strata, n_indicators, n_statuses
    cells = np.where(strata < 0, -1, strata * n_statuses + statuses)
    indicator_columns = _indicator_columns(variables, strata, statuses, shape)
    cell_columns = indicator(cells, n_strata * n_statuses)
    totals = sample.total(sparse.csr_array(sparse.hstack([indicator_columns, cell_columns])))
    n_means = indicator_columns.shape[1]
    mean_stratum, _, mean_status = np.unravel_index(np.arange(n_means), shape)
    mean_cell = mean_stratum * n_statuses + mean_status
    numerators = indicator(np.arange(n_means), totals.size)
    denominators = indicator(n_means + mean_cell, totals.size)
    means = totals.mapped(Transformation(numerators, denominators))

    counts = _counts(sample, strata, statuses, n_strata, n_statuses)
    estimates = stacked([means, counts])
    names = [f"cell {number} of the instrument by class" for number in range(estimates.size)]
    cov = sample.covariance(estimates, pd.Index(names))

    # A share seen as 0 or 1 has no variance of its own. Like adding two cases, this gives it
    # about that of the score interval, and fades beside any other share's.
    squared_weights = np.bincount(cells + 1, sample.weights * sample.per_unit(sample.weights))[1:]
    effective_sizes = totals.estimate[n_means:] ** 2 / squared_weights
    added_to_means = 2 / effective_sizes[mean_cell] ** 2
    added_to_counts = np.full(counts.size, _LEAST_COUNT_VARIANCE * squared_weights.sum())
    cov = cov + np.diag(np.r_[added_to_means, added_to_counts])

    nonrespondents, respondents = np.split(counts.estimate, [n_strata + 1])
    mixture = Mixture(means.estimate.reshape(shape), nonrespondents, respondents, cov, sample.df)
    pvalue = _association_pvalue(mixture, effective_sizes.reshape(n_strata, n_statuses))
    if not pvalue < _RELATED_PVALUE:  # it may be NaN
        raise NoMixtureError(
            f"The levels of {listing(instruments)} barely differ between the respondents' classes "
            f"(p = {pvalue:.2g}), so narrower bounds would be noise. Find a better instrument."
        )
    return mixture


def _indicator_columns(
    variables: Sequence[Labels],
    strata: np.ndarray,
    statuses: np.ndarray,
    shape: tuple[int, int, int],
) -> Sparse:
    """Return a 0-1 column for each stratum, indicator and status, whose numbers are ``shape``."""
    n_strata, n_indicators, n_statuses = shape
    width = n_strata * n_indicators * n_statuses
    columns = sparse.csr_array((len(strata), width))
    first_indicator = 0
    for variable in variables:
        indicators = first_indicator + variable.codes - 1
        positions = (strata * n_indicators + indicators) * n_statuses + statuses
        has_no_column = (strata < 0) | (variable.codes < 1)
        columns += indicator(np.where(has_no_column, -1, positions), width)
        first_indicator += variable.size - 1
    return columns


def _counts(
    sample: Sample, strata: np.ndarray, statuses: np.ndarray, n_strata: int, n_statuses: int
) -> Statistic:
    """Return totals of nonrespondents by stratum, then in none; then of respondents by class."""
    as_nonrespondent = np.where(strata < 0, n_strata, strata)
    as_respondent = np.where(statuses < 0, -1, n_strata + 1 + statuses)
    positions = np.where(statuses == n_statuses - 1, as_nonrespondent, as_respondent)
    return sample.total(indicator(positions, n_strata + n_statuses))


def _association_pvalue(mixture: Mixture, effective_sizes: np.ndarray) -> float:
    """Return Rao and Scott's p-value for the instruments' means being alike in every class.

    ``effective_sizes`` is (strata, statuses).
    See "The table behind the instrument's bounds", docs/formulas.md.
    """
    blocks = []
    for means, sizes in zip(mixture.means, effective_sizes, strict=True):
        class_sizes = sizes[:-1]
        respondent_shares = np.r_[class_sizes, 0] / class_sizes.sum()
        deviations = (np.eye(len(sizes)) - respondent_shares)[:-1] * np.sqrt(class_sizes[:, None])
        least_mean = 1 / sizes.sum()
        for respondents_mean in means @ respondent_shares:
            blocks.append(deviations / np.sqrt(max(respondents_mean, least_mean)))

    to_residuals = linalg.block_diag(*blocks)  # from the means to Pearson's residuals
    residuals = to_residuals @ mixture.means.ravel()
    n_means = mixture.means.size
    residual_cov = to_residuals @ mixture.cov[:n_means, :n_means] @ to_residuals.T
    design_effects = np.linalg.eigvalsh(residual_cov).clip(0)
    return saddlepoint_pvalue(residuals @ residuals, design_effects, mixture.df)


def _instrument_levels(spec: ClassSpecification, instruments: Sequence[Label]) -> list[Labels]:
    """Return the instruments' levels in every design row: crossed if few, else one by one."""
    frame = spec.frame
    table = frame.all_rows.select(instruments, frame.rows)
    n_groups = max(_QUANTILE_GROUPS, spec.classes.size)
    variables = []
    for name in instruments:
        in_rows_used = grouped(table, name, frame.sample.weights[frame.rows], n_groups)
        codes = np.full(len(frame.sample), -1)
        codes[frame.rows] = in_rows_used.codes
        variables.append(Labels(codes, in_rows_used.levels))

    crossed = combine_codes(
        [variable.codes for variable in variables], [variable.size for variable in variables]
    )
    if crossed.size < 2:
        raise NoMixtureError(f"{listing(instruments)} does not vary in the rows used.")
    return [crossed] if crossed.size <= _MOST_CROSSED_LEVELS else variables


def _strata(
    spec: ClassSpecification, variables: Sequence[Labels], statuses: np.ndarray, least_units: int
) -> tuple[np.ndarray, int]:
    """Return each row's stratum, and the number of strata, of those that can narrow the bounds.

    One in which a class has no respondent cannot: that class might hold all its nonrespondents.
    """
    frame = spec.frame
    sample = frame.sample
    names = spec.response.covariates
    n_statuses = spec.classes.size + 1

    has_instruments = np.all([variable.codes[frame.rows] >= 0 for variable in variables], axis=0)
    covariates = [pd.factorize(frame.table.column(name), sort=True) for name in names]
    patterns = combine_codes(
        [np.where(has_instruments, 0, -1), *(codes for codes, _ in covariates)],
        [1, *(len(levels) for _, levels in covariates)],
    )
    rows = frame.rows[has_instruments]
    row_patterns = patterns.codes[has_instruments]
    is_large = np.bincount(row_patterns, sample.freq[rows], patterns.size) >= least_units
    strata = np.full(len(sample), -1)
    strata[rows] = _renumbered(row_patterns, is_large)

    cells = np.where(strata < 0, -1, strata * n_statuses + statuses)
    cell_totals = np.bincount(cells + 1, sample.weights, is_large.sum() * n_statuses + 1)[1:]
    has_every_status = cell_totals.reshape(-1, n_statuses).min(axis=1) > 0
    if not has_every_status.any():
        raise NoMixtureError(
            f"The instrument's bounds need {least_units:,} units, with nonrespondents and "
            "respondents of every class, that are alike in the response model's covariates "
            f"({listing(names) or 'none'}). Group any that is continuous, or merge rare classes."
        )
    return _renumbered(strata, has_every_status), int(has_every_status.sum())


def _renumbered(codes: np.ndarray, is_kept: np.ndarray) -> np.ndarray:
    """Number the levels that are kept from 0, and give the others -1."""
    return recode(codes, np.where(is_kept, np.cumsum(is_kept) - 1, -1))


def _check_size(
    spec: ClassSpecification, instruments: Sequence[Label], n_strata: int, n_indicators: int
) -> None:
    """Refuse a table with too many equations for the design, or too large for the search."""
    df = spec.frame.sample.df
    n_equations = n_strata * n_indicators
    n_shares = n_strata * spec.classes.size
    n_means = n_equations * (spec.classes.size + 1)
    remedy = "Give instruments= with fewer levels, or the response model fewer covariates."
    if 2 * n_equations > df:
        raise NoMixtureError(
            f"The bounds from {listing(instruments)} have {n_equations:,} equations, more than "
            f"half the design's {df} degrees of freedom. {remedy}"
        )
    if n_shares > _MOST_SHARES or n_means > _MOST_MEANS:
        raise NoMixtureError(
            f"The bounds from {listing(instruments)} would have {n_shares:,} unknown "
            f"shares and {n_means:,} cells; the limits are {_MOST_SHARES} "
            f"and {_MOST_MEANS:,}. {remedy}"
        )
