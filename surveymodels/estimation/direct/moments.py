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
from surveymodels.estimation.algebra.joining import side_by_side
from surveymodels.estimation.direct.totals_and_means import for_each
from surveymodels.estimation.direct.variables import Analysis, read_analysis, read_values
from surveymodels.estimation.intervals import confidence
from surveymodels.estimation.intervals.rule import IntervalRule, OnScale, Precision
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
    firsts = _named(sample, x, "x")
    seconds = _named(sample, y, "y")
    pairs = list(
        itertools.combinations(firsts, 2) if y is None else itertools.product(firsts, seconds)
    )
    if not pairs:
        raise SurveyError("A correlation needs two columns. Give x and y, or a list as x.")
    names = pd.Index([f"{a.name}, {b.name}" for a, b in pairs], name="variable")
    if names.has_duplicates:
        raise SurveyError(f"{listing(names[names.duplicated()])} is listed twice. List each once.")
    records = [_correlation(sample, a, b, domain) for a, b in pairs]
    return Estimates(records[0] if len(records) == 1 else side_by_side(records, names))


def _named(sample: Sample, columns: Columns, role: str) -> list[pd.Series]:
    listed = listed_columns(sample, columns)
    return [
        sample.table.column(column, role if len(listed) == 1 else f"{role}{at}")
        for at, column in enumerate(listed, 1)
    ]


def listed_columns(sample: Sample, columns: Columns) -> list[Column]:
    """Read one column or several, which may be a part of ``frame.columns``."""
    are_names = isinstance(columns, pd.Index) and columns.isin(sample.table.frame.columns).all()
    return sample.table.several(pd.Index(columns).tolist() if are_names else columns)


def _centred(sample: Sample, column: Column, analysis: Analysis) -> np.ndarray:
    """Subtract each domain's mean, so that squares lose no digits and a constant becomes 0."""
    domains = analysis.domains
    values = read_values(sample, column, "y", analysis)
    values = values - values[domains.first_rows()][domains.codes]
    weights = np.abs(sample.weights)
    total, size = group_totals(np.array([weights * values, weights]), domains.codes, domains.size)
    return np.where(analysis.keep, values - np.nan_to_num(total / size)[domains.codes], 0)


def _covariance(sample: Sample, x: np.ndarray, y: np.ndarray, analysis: Analysis) -> Statistic:
    """Return the mean of xy less the product of the means, by domain, for centred x and y."""
    codes = analysis.domains.codes
    count = analysis.domains.size
    terms = [indicator(codes, count, values) for values in (None, x, y, x * y)]
    totals = sample.total(sparse.csr_array(sparse.hstack(terms, format="csr")))
    size, *sums = np.split(totals.values, 4, axis=1)
    mean_x, mean_y, product = (np.where(size == 0, np.nan, each / size) for each in sums)
    values = product - mean_x * mean_y
    values[np.abs(values) < 1e-12 * np.abs(product)] = 0  # a replicate in which one is constant
    slopes = [mean_x[0] * mean_y[0] - values[0], -mean_y[0], -mean_x[0], np.ones(count)]
    return totals.moving(values, _by_domain([slope / size[0] for slope in slopes]))


def _by_domain(slopes: Sequence[np.ndarray]) -> Callable[[], Matrix]:
    """Return the Jacobian of entries that each depend on their own domain's in several blocks."""
    parts = [diagonal(np.where(np.isfinite(slope), slope, 0)) for slope in slopes]
    return lambda: sparse.csr_array(sparse.hstack(parts, format="csr"))


def _warn_if_undefined(record: Record, why: str) -> None:
    undefined = record.entries.index[np.isnan(record.values)]
    if len(undefined):
        warn(
            f"{record.estimand.title} is undefined for {listing(undefined)}: {why}. "
            "Use larger domains, or check the column.",
            VarianceWarning,
        )


def _variance(sample: Sample, y: Column, domain: Domain) -> Record:
    analysis = read_analysis(sample, {"y": y}, domain)
    name = sample.table.column(y, "y").name
    values = _centred(sample, y, analysis)
    rows = DomainRows.of(analysis.domains.codes, analysis.domains.size, 1)
    units = rows.units(sample)
    squares = _covariance(sample, values, values, analysis)
    factor = np.where(units > 1, units / (units - 1), np.nan)
    statistic = squares.moving(squares.values * factor, _by_domain([factor]))
    record = Record.of(
        sample,
        statistic,
        EstimateIndex.of(analysis.index, None, name),
        Estimator("Variance", outcomes(name)),
        support=Support(rows),
        interval=IntervalRule(OnScale("log", _log_limits)),
        # Negative weights can make it negative.
        notes=Notes({NEGATIVE: statistic.estimate < 0}, analysis.remarks),
    )
    _warn_if_undefined(record, "it needs two sampled units")
    return record


def _log_limits(precision: Precision, alpha: float) -> confidence.Limits:
    variances, se, df, _ = precision
    logs = confidence.wald(np.log(variances), se / variances, df, alpha)
    lower, upper = np.where(variances > 0, np.exp(logs), confidence.wald(variances, se, df, alpha))
    return lower, upper


def _correlation(sample: Sample, x: pd.Series, y: pd.Series, domain: Domain) -> Record:
    analysis = read_analysis(sample, {"x": x, "y": y}, domain)
    a, b = (_centred(sample, column, analysis) for column in (x, y))
    moments = stacked([_covariance(sample, *pair, analysis) for pair in ((a, b), (a, a), (b, b))])
    both, first, second = np.split(moments.values, 3, axis=1)
    spread = np.where((first > 0) & (second > 0), np.sqrt(first) * np.sqrt(second), np.nan)
    values = both / spread
    found = values[0]
    slopes = [1 / spread[0], -found / (2 * first[0]), -found / (2 * second[0])]
    statistic = moments.moving(values, _by_domain(slopes))
    rows = DomainRows.of(analysis.domains.codes, analysis.domains.size, 1)
    marks = {
        _BEYOND_ONE: np.abs(found) > 1 + 1e-10,  # which negative weights can make it
        _TWO_UNITS: (rows.units(sample) == 2) & np.isfinite(found),
    }
    record = Record.of(
        sample,
        statistic,
        EstimateIndex.of(analysis.index, None, f"{x.name}, {y.name}"),
        Estimator("Correlation", outcomes(x.name, y.name), wording="{method} of {0} and {1}"),
        support=Support(rows),
        interval=IntervalRule(OnScale("fisher", _fisher_limits)),
        notes=Notes(marks, analysis.remarks),
    )
    _warn_if_undefined(record, "one of them does not vary")
    return record


def _fisher_limits(precision: Precision, alpha: float) -> confidence.Limits:
    correlations, se, df, _ = precision
    z = confidence.wald(np.arctanh(correlations), se / (1 - correlations**2), df, alpha)
    plain = confidence.wald(correlations, se, df, alpha)
    lower, upper = np.where(np.abs(correlations) < 1 - 1e-12, np.tanh(z), plain)
    return lower, upper
