"""Totals, means and ratios from the weights alone."""

from __future__ import annotations

from collections.abc import Callable
from typing import Literal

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
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public
from surveymodels.estimation.algebra.joining import side_by_side
from surveymodels.estimation.direct.variables import Analysis, read_analysis, read_values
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
    listed = sample.table.several(
        list(columns)
        if isinstance(columns, pd.Index) and columns.isin(sample.table.frame.columns).all()
        else columns
    )
    if not listed:
        raise SurveyError("Name at least one column to estimate.")
    if len(listed) == 1 and (listed[0] is columns or not types.is_scalar(listed[0])):
        return Estimates(estimator(listed[0]))
    names = pd.Index(
        [sample.table.column(c, f"y{at}").name for at, c in enumerate(listed, 1)], name="variable"
    )
    if names.has_duplicates:
        raise SurveyError(f"{listing(names[names.duplicated()])} is listed twice. List each once.")
    return Estimates(side_by_side([estimator(column) for column in listed], names))


def domain_ratio(
    sample: Sample, top: Matrix, bottom: Matrix
) -> tuple[Statistic, Callable[[], Matrix]]:
    """Divide the totals of ``top`` by those of ``bottom``, which has a column for each domain.

    Also returns a function that gives the ratios' influence values as one sparse matrix.
    """
    size = top.shape[1]
    domains = bottom.shape[1]
    entries = np.arange(size)
    divide = Transformation(
        indicator(entries, size + domains),
        indicator(size + entries // (size // domains), size + domains),
    )
    columns = sparse.csr_array(sparse.hstack([top, bottom], format="csr"))
    totals = sample.total(columns)
    return totals.mapped(divide), lambda: columns @ divide.jacobian(totals.estimate).T


def direct_record(
    sample: Sample, method: Method, variables: dict[str, Column], domain: Domain
) -> Record:
    table = sample.table
    y = variables["y"]
    analysis = read_analysis(sample, variables, domain)
    codes = analysis.domains.codes
    count = analysis.domains.size
    names = [table.column(column, role).name for role, column in variables.items()]
    name = "/".join(map(str, names))
    if table.kind(y) == "label":
        classes = table.classes(y, "y")
        size = count * classes.size
        check_size("The number of estimates", size, MAX_TABLE_CELLS, "Use fewer domains.")
        columns = indicator(np.where(codes < 0, -1, codes * classes.size + classes.codes), size)
        entries = EstimateIndex.of(analysis.index, classes.levels, name)
        is_count = True
    else:
        values = read_values(sample, y, "y", analysis)
        columns = indicator(codes, count, values)
        entries = EstimateIndex.of(analysis.index, None, name)
        is_count = bool(((values == 0) | (values == 1)).all())
    if method == "Total":
        statistic = sample.total(columns)

        def influence() -> Matrix:
            return columns

    else:
        x = read_values(sample, variables["x"], "x", analysis) if method == "Ratio" else None
        statistic, influence = domain_ratio(sample, columns, indicator(codes, count, x))
    support = Support(
        DomainRows.of(codes, count, statistic.size // count),
        simple_variance=lambda replace: _simple_variance(sample, analysis, influence(), replace),
    )
    record = Record.of(
        sample,
        statistic,
        entries,
        Estimator(method, outcomes(*names)),
        kind=_KIND_OF_INDICATORS[method] if is_count else "value",
        is_total=method == "Total",
        support=support,
        notes=Notes(remarks=analysis.remarks),
    )
    if method == "Ratio" and is_count:  # units per unit of x, which a total of x makes a count
        return record.revised(estimand=record.estimand.as_shares("value"))
    return record


def sampled_fraction(
    sample: Sample, size: ArrayLike, units: ArrayLike, replace: bool
) -> np.ndarray:
    """Return the sampling fraction of the simple sample that a design effect compares with."""
    if replace:
        return np.zeros(np.shape(size))
    size = np.asarray(size)
    units = np.asarray(units)
    # An fpc says that the weights give the population size, however near the sample's that is.
    if size.sum() < (1 if sample.sampled_fraction.any() else 1.25) * units.sum() * (1 + 1e-9):
        raise SurveyError(
            f"The weights add to {np.sum(size):,.0f} for {np.sum(units):,.0f} units, so they seem "
            "not to give the population size. Pass replace=True."
        )
    return np.where(units < size, units / size, np.nan)


def _simple_variance(
    sample: Sample, analysis: Analysis, influence: Sparse, replace: bool
) -> np.ndarray:
    domains = analysis.domains
    weights = sample.weights
    totals = group_totals(np.array([weights, sample.freq]), domains.codes, domains.size)
    size, units = np.repeat(totals, influence.shape[1] // domains.size, axis=1)
    spread = influence.multiply(influence).T @ weights - (influence.T @ weights) ** 2 / size
    return size * spread / (units - 1) * (1 - sampled_fraction(sample, size, units, replace))
