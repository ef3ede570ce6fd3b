"""Population variances and correlations."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.definitions import outcomes
from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.statistic import Statistic, stacked
from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public
from surveymodels.estimation.algebra.joining import formulas_are_separate
from surveymodels.estimation.direct.totals_and_means import for_each
from surveymodels.estimation.direct.variables import (
    Analysis,
    listed_columns,
    read_analysis,
    read_values,
    variable_level,
)
from surveymodels.estimation.intervals import scales
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import NEGATIVE, Note, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import Matrix, diagonal, group_totals, indicator
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Column, Columns, Domain

_BEYOND_ONE = Note("beyond 1 in size")
_TWO_UNITS = Note("two units are always on a line")

_CANCELLED = 1e-12  # a covariance this small beside the mean product is zero but for rounding
_BEYOND_ROUNDING = 1e-10  # a correlation is noted only if it passes 1 by more


@public
@recorded
def variance(design: Design, y: Columns, *, domain: Domain = None) -> Estimates:
    """Estimate the variance of a variable in the population.

    It is the weighted mean square about the weighted mean, times n / (n - 1) for the domain's n
    sampled units. ``.apply(np.sqrt)`` gives the standard deviation. The interval is on the log
    scale; for a skewed variable it covers too rarely all the same.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    y : column or list of columns
        Rows where it is missing are left out, with a warning.
    domain : column or list of columns, optional

    Returns
    -------
    Estimates

    Examples
    --------
    >>> import numpy as np, surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
    >>> sv.variance(design, "api00").apply(np.sqrt).estimate.round(1).tolist()
    [133.0]
    """
    sample = sample_of(design)
    return for_each(sample, y, lambda column: _variance(sample, column, domain))


@public
@recorded
def correlation(
    design: Design, x: Columns, y: Columns = None, *, domain: Domain = None
) -> Estimates:
    """Estimate Pearson's correlation in the population, with an interval on Fisher's z scale.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    x, y : column or list of columns
        Each of ``x`` is paired with each of ``y``; with no ``y``, with the others of ``x``.
        Each pair uses the rows that have both.
    domain : column or list of columns, optional

    Returns
    -------
    Estimates
        A pair is labelled "a, b".

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
    >>> sv.correlation(design, "api00", "meals").estimate.round(2).to_dict()
    {'api00, meals': -0.78}
    """
    sample = sample_of(design)
    x_columns = _named_columns(sample, x, "x")
    y_columns = _named_columns(sample, y, "y")
    if y is None:
        pairs = list(itertools.combinations(x_columns, 2))
    else:
        pairs = list(itertools.product(x_columns, y_columns))
    if not pairs:
        raise SurveyError("A correlation needs two columns. Give x and y, or a list as x.")

    names = variable_level([f"{first.name}, {second.name}" for first, second in pairs])
    records = [_correlation(sample, first, second, domain) for first, second in pairs]
    return Estimates(records[0] if len(records) == 1 else formulas_are_separate(records, names))


def _named_columns(sample: Sample, columns: Columns, role: str) -> list[pd.Series]:
    """Return the columns as Series. One with no name is called by its role, as "x" or "x2"."""
    listed = listed_columns(sample, columns)
    return [
        sample.table.column(column, role if len(listed) == 1 else f"{role}{number}")
        for number, column in enumerate(listed, 1)
    ]


def _centred(sample: Sample, column: Column, analysis: Analysis) -> np.ndarray:
    """Return a column less its domains' means, so that squares lose no digits."""
    domains = analysis.domains
    values = read_values(sample, column, "y", analysis)
    values = values - values[domains.first_rows()][domains.codes]  # a constant becomes exactly 0
    weights = np.abs(sample.weights)
    total, size = group_totals(np.array([weights * values, weights]), domains.codes, domains.size)
    return np.where(analysis.is_used, values - np.nan_to_num(total / size)[domains.codes], 0)


def _covariance(sample: Sample, x: np.ndarray, y: np.ndarray, analysis: Analysis) -> Statistic:
    """Return each domain's mean of xy less the product of the means, for centred columns.

    See "Design effects, variances and correlations", docs/formulas.md.
    """
    domains = analysis.domains
    terms = [indicator(domains.codes, domains.size, values) for values in (None, x, y, x * y)]
    totals = sample.total(sparse.csr_array(sparse.hstack(terms, format="csr")))

    # Each is sets of weights by domains.
    size, sum_x, sum_y, sum_xy = np.split(totals.values, 4, axis=1)
    size = np.where(size == 0, np.nan, size)
    mean_x = sum_x / size
    mean_y = sum_y / size
    mean_xy = sum_xy / size
    covariance = mean_xy - mean_x * mean_y
    is_rounding = np.abs(covariance) < _CANCELLED * np.abs(mean_xy)
    covariance[is_rounding] = 0  # as in a replicate in which x or y is constant

    slopes = [
        (mean_x[0] * mean_y[0] - covariance[0]) / size[0],  # in the size
        -mean_y[0] / size[0],  # in the sum of x
        -mean_x[0] / size[0],  # in that of y
        1 / size[0],  # in that of xy
    ]
    return totals.with_jacobian(covariance, _block_jacobian(slopes))


def _block_jacobian(slopes: Sequence[np.ndarray]) -> Callable[[], Matrix]:
    """Return a function that joins diagonal blocks, each with a slope for each domain, in a row."""
    blocks = [diagonal(np.where(np.isfinite(slope), slope, 0)) for slope in slopes]
    return lambda: sparse.csr_array(sparse.hstack(blocks, format="csr"))


def _warn_if_undefined(record: Record, why: str) -> None:
    undefined = record.entries.index[np.isnan(record.values)]
    if len(undefined):
        warn(
            f"{record.estimand.title} is undefined for {listing(undefined)}: {why}. "
            "Use larger domains, or check the column.",
            VarianceWarning,
        )


def _variance(sample: Sample, y: Column, domain: Domain) -> Record:
    """Return the population variance of one column in each domain.

    See "Design effects, variances and correlations", docs/formulas.md.
    """
    analysis = read_analysis(sample, {"y": y}, domain)
    name = sample.table.column(y, "y").name
    values = _centred(sample, y, analysis)
    rows = DomainRows.of(analysis.domains.codes, analysis.domains.size, per_cell=1)
    units = rows.units(sample)

    mean_square = _covariance(sample, values, values, analysis)
    correction = np.where(units > 1, units / (units - 1), np.nan)
    statistic = mean_square.with_jacobian(
        mean_square.values * correction, _block_jacobian([correction])
    )

    record = Record.of(
        sample,
        statistic,
        EstimateIndex.of(analysis.index, None, name),
        Estimator("Variance", outcomes(name)),
        support=Support(rows),
        interval=IntervalRule(scales.LOG),
        # Negative weights can make it negative.
        notes=Notes({NEGATIVE: statistic.estimate < 0}, analysis.remarks),
    )
    _warn_if_undefined(record, "it needs two sampled units")
    return record


def _correlation(sample: Sample, x: pd.Series, y: pd.Series, domain: Domain) -> Record:
    """Return Pearson's correlation of two columns in each domain.

    See "Design effects, variances and correlations", docs/formulas.md.
    """
    analysis = read_analysis(sample, {"x": x, "y": y}, domain)
    centred_x = _centred(sample, x, analysis)
    centred_y = _centred(sample, y, analysis)
    moments = stacked(
        [
            _covariance(sample, centred_x, centred_y, analysis),
            _covariance(sample, centred_x, centred_x, analysis),
            _covariance(sample, centred_y, centred_y, analysis),
        ]
    )

    # Each is sets of weights by domains.
    cov_xy, var_x, var_y = np.split(moments.values, 3, axis=1)
    sd_product = np.where((var_x > 0) & (var_y > 0), np.sqrt(var_x) * np.sqrt(var_y), np.nan)
    correlations = cov_xy / sd_product
    r = correlations[0]
    slopes = [1 / sd_product[0], -r / (2 * var_x[0]), -r / (2 * var_y[0])]
    statistic = moments.with_jacobian(correlations, _block_jacobian(slopes))

    rows = DomainRows.of(analysis.domains.codes, analysis.domains.size, per_cell=1)
    marks = {
        _BEYOND_ONE: np.abs(r) > 1 + _BEYOND_ROUNDING,  # which negative weights can make it
        _TWO_UNITS: (rows.units(sample) == 2) & np.isfinite(r),
    }
    record = Record.of(
        sample,
        statistic,
        EstimateIndex.of(analysis.index, None, f"{x.name}, {y.name}"),
        Estimator("Correlation", outcomes(x.name, y.name), wording="{method} of {0} and {1}"),
        support=Support(rows),
        interval=IntervalRule(scales.FISHER),
        notes=Notes(marks, analysis.remarks),
    )
    _warn_if_undefined(record, "one of them does not vary")
    return record
