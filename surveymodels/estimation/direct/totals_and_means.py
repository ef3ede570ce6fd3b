"""Totals, means and ratios from the weights alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from pandas.api import types
from scipy import sparse

from surveymodels.data.definitions import outcomes
from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_TABLE_CELLS, check_size
from surveymodels.errors.public_calls import public
from surveymodels.estimation.algebra.joining import formulas_are_separate
from surveymodels.estimation.direct.variables import (
    Analysis,
    listed_columns,
    read_analysis,
    read_values,
    variable_level,
)
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimand import Kind
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import Matrix, Sparse, group_totals, indicator
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Column, Columns, Domain

Method = Literal["Total", "Mean", "Ratio"]
_KIND_OF_INDICATORS: dict[Method, Kind] = {"Total": "count", "Mean": "proportion", "Ratio": "value"}

# With no fpc, weights that average less seem scaled to the sample and not to the population.
_MIN_MEAN_WEIGHT = 1.25
_ROUNDING = 1e-9  # so that weights that average exactly the minimum fall short of it


@public
@recorded
def total(design: Design, y: Columns = None, *, domain: Domain = None) -> Estimates:
    """Estimate a population total by Horvitz and Thompson's weighted sum.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    y : column or list of columns, optional
        Text or categorical gives one entry a class. Rows where it is missing are left out,
        with a warning; each column of a list keeps its own rows. With none, units are counted.
    domain : column or list of columns, optional

    Returns
    -------
    Estimates

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
    >>> sv.total(design, "enroll").estimate.round().tolist()
    [3621074.0]
    """
    sample = sample_of(design)
    if y is None:
        units = pd.Series(np.ones(len(sample)), sample.table.frame.index, name="units")
        record = direct_record(sample, "Total", {"y": units}, domain)
        return Estimates(record.estimated_by(Estimator("Total", wording="Number of units")))
    return for_each(sample, y, lambda column: direct_record(sample, "Total", {"y": column}, domain))


@public
@recorded
def mean(design: Design, y: Columns, *, domain: Domain = None) -> Estimates:
    """Estimate a population mean, or class proportions, dividing by the sum of the weights.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    y : column or list of columns
        As in :func:`total`.
    domain : column or list of columns, optional

    Returns
    -------
    Estimates

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
    >>> sv.mean(design, "api00", domain="stype").estimate.round(1).to_dict()
    {'E': 666.1, 'H': 605.4, 'M': 654.3}
    """
    sample = sample_of(design)
    return for_each(sample, y, lambda column: direct_record(sample, "Mean", {"y": column}, domain))


@public
@recorded
def ratio(design: Design, y: Columns, x: Column, *, domain: Domain = None) -> Estimates:
    """Estimate the total of ``y`` over the total of ``x``, on the rows that have both.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    y : column or list of columns
    x : column
    domain : column or list of columns, optional

    Returns
    -------
    Estimates

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
    >>> sv.ratio(design, "api00", "api99").estimate.round(3).tolist()
    [1.051]
    """
    sample = sample_of(design)
    return for_each(
        sample, y, lambda column: direct_record(sample, "Ratio", {"y": column, "x": x}, domain)
    )


def for_each(sample: Sample, columns: Columns, estimator: Callable[[Column], Record]) -> Estimates:
    """Apply an estimator to one column, or to each of a list with their joint covariance."""
    listed = listed_columns(sample, columns)
    if not listed:
        raise SurveyError("Name at least one column to estimate.")
    # A list of one name still gets the level "variable".
    if len(listed) == 1 and (listed[0] is columns or not types.is_scalar(listed[0])):
        return Estimates(estimator(listed[0]))
    names = variable_level(
        [sample.table.column(column, f"y{number}").name for number, column in enumerate(listed, 1)]
    )
    return Estimates(formulas_are_separate([estimator(column) for column in listed], names))


def domain_ratio(
    sample: Sample, top: Matrix, bottom: Matrix
) -> tuple[Statistic, Callable[[], Matrix]]:
    """Return the ratios of the totals of ``top`` to those of their domain in ``bottom``.

    ``bottom`` is rows by domains, and ``top`` has an equal run of columns for each domain. Also
    returns a function that gives the influence values as one sparse matrix, rows by ratios.
    """
    n_ratios = top.shape[1]
    n_domains = bottom.shape[1]
    ratios = np.arange(n_ratios)
    domain_of_ratio = ratios // (n_ratios // n_domains)
    division = Transformation(
        numerator=indicator(ratios, n_ratios + n_domains),
        denominator=indicator(n_ratios + domain_of_ratio, n_ratios + n_domains),
    )
    columns = sparse.csr_array(sparse.hstack([top, bottom], format="csr"))
    totals = sample.total(columns)
    return totals.mapped(division), lambda: columns @ division.jacobian(totals.estimate).T


def direct_record(
    sample: Sample, method: Method, variables: dict[str, Column], domain: Domain
) -> Record:
    """Return Horvitz-Thompson totals, Hajek means or ratios of totals, by domain and class.

    ``variables`` has the column "y" and, for a ratio, the denominator "x".
    """
    analysis = read_analysis(sample, variables, domain)
    domains = analysis.domains
    names = [sample.table.column(column, role).name for role, column in variables.items()]
    columns, classes, is_indicator = _outcome_columns(sample, variables["y"], analysis)
    entries = EstimateIndex.of(analysis.index, classes, "/".join(map(str, names)))

    if method == "Total":
        statistic = sample.total(columns)

        def influence() -> Matrix:
            return columns

    else:
        x = read_values(sample, variables["x"], "x", analysis) if method == "Ratio" else None
        denominators = indicator(domains.codes, domains.size, x)
        statistic, influence = domain_ratio(sample, columns, denominators)

    support = Support(
        DomainRows.of(domains.codes, domains.size, per_cell=statistic.size // domains.size),
        simple_variance=lambda replace: _simple_variance(sample, analysis, influence(), replace),
    )
    record = Record.of(
        sample,
        statistic,
        entries,
        Estimator(method, outcomes(*names)),
        kind=_KIND_OF_INDICATORS[method] if is_indicator else "value",
        is_total=method == "Total",
        support=support,
        notes=Notes(remarks=analysis.remarks),
    )
    if method == "Ratio" and is_indicator:  # units per unit of x, which a total of x makes a count
        return record.revised(estimand=record.estimand.as_shares("value"))
    return record


class _Outcome(NamedTuple):
    """A variable as the columns whose totals are estimated."""

    columns: Sparse  # rows by domains, or by the classes within each domain
    classes: pd.Index | None
    is_indicator: bool  # whether all values are 0 or 1


def _outcome_columns(sample: Sample, y: Column, analysis: Analysis) -> _Outcome:
    """Return a numeric variable's values, or a categorical one's indicators, spread by domain."""
    domains = analysis.domains
    if sample.table.kind(y) != "label":
        values = read_values(sample, y, "y", analysis)
        is_indicator = bool(((values == 0) | (values == 1)).all())
        return _Outcome(indicator(domains.codes, domains.size, values), None, is_indicator)

    classes = sample.table.classes(y, "y")
    n_cells = domains.size * classes.size
    check_size("The number of estimates", n_cells, MAX_TABLE_CELLS, "Use fewer domains.")
    cells = np.where(domains.codes < 0, -1, domains.codes * classes.size + classes.codes)
    return _Outcome(indicator(cells, n_cells), classes.levels, is_indicator=True)


def sampled_fraction(
    sample: Sample, size: ArrayLike, units: ArrayLike, replace: bool
) -> np.ndarray:
    """Return the sampling fraction of the simple sample that a design effect compares with.

    ``size`` is each domain's sum of weights, and ``units`` its sample size. It is 0 with
    replacement, and NaN for a domain that is no larger than its sample.
    """
    if replace:
        return np.zeros(np.shape(size))
    size = np.asarray(size)
    units = np.asarray(units)
    # An fpc says that the weights give the population size, however near the sample's that is.
    min_mean_weight = 1 if sample.sampled_fraction.any() else _MIN_MEAN_WEIGHT
    if size.sum() < min_mean_weight * units.sum() * (1 + _ROUNDING):
        raise SurveyError(
            f"The weights add to {np.sum(size):,.0f} for {np.sum(units):,.0f} units, so they seem "
            "not to give the population size. Pass replace=True."
        )
    return np.where(units < size, units / size, np.nan)


def _simple_variance(
    sample: Sample, analysis: Analysis, influence: Sparse, replace: bool
) -> np.ndarray:
    """Return each entry's variance under simple random sampling: a design effect's denominator.

    ``influence`` is rows by entries.
    See "Design effects, variances and correlations", docs/formulas.md.
    """
    domains = analysis.domains
    weights = sample.weights
    totals = group_totals(np.array([weights, sample.freq]), domains.codes, domains.size)
    size, units = np.repeat(totals, influence.shape[1] // domains.size, axis=1)
    squares = influence.multiply(influence).T @ weights - (influence.T @ weights) ** 2 / size
    fpc = 1 - sampled_fraction(sample, size, units, replace)
    return size * squares / (units - 1) * fpc
