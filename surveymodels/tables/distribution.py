"""Weighted histograms and distribution functions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from surveymodels.data.columns.rounding import as_typed, precision_of
from surveymodels.data.definitions import outcomes
from surveymodels.design.base import Design, sample_of
from surveymodels.design.variance.statistic import Transformation
from surveymodels.display import plotting
from surveymodels.errors import DataWarning, VarianceWarning, ignoring, warn
from surveymodels.errors.limits import MAX_TABLE_CELLS, check_size
from surveymodels.errors.messages import check_choice, counted
from surveymodels.errors.public_calls import public, public_methods
from surveymodels.estimation.algebra.derivations import multiplied
from surveymodels.estimation.direct.totals_and_means import domain_ratio
from surveymodels.estimation.direct.variables import read_analysis, read_values
from surveymodels.estimation.intervals.rule import IntervalMethod
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import indicator
from surveymodels.persistence.plain import Plain
from surveymodels.persistence.storage import recorded
from surveymodels.tables.cells import with_logit_intervals
from surveymodels.tables.grids import read_edges, read_points
from surveymodels.typing import Column, Domain, Label

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

BinStatistic = Literal["proportion", "density", "count"]

_MOST_MARKED_POINTS = 20  # with more, markers would hide the line


class _Distribution(Estimates):
    """Estimates at the same bins or points of one variable, for each domain."""

    def _by_domain(self, alpha: float, method: IntervalMethod | None) -> Iterator[np.ndarray]:
        """Yield each domain's estimates, lower limits and upper limits."""
        frame = self.summary_frame(alpha, method)[["estimate", "lower", "upper"]]
        for domain_rows in np.split(frame.to_numpy(), len(self._domains)):
            yield domain_rows.T

    @property
    def _domains(self) -> pd.Index:
        entries = self._record.entries
        return entries.groups(entries.domain_levels).levels

    def _labelled(self, ax: Axes, handles: Sequence[Artist], quantity: str, alpha: float) -> Axes:
        """Label the axes of a plot of ``quantity``, add the domains' legend, and return them."""
        ax.set(
            xlabel=plotting.text(self._record.entries.index.names[-1]),
            ylabel=f"{quantity} ({100 * (1 - alpha):g}% interval)",
        )
        plotting.format_ticks(ax.xaxis)
        plotting.format_ticks(ax.yaxis)
        if self._record.entries.domain_levels:
            plotting.legend(ax, handles, self._domains, tuple(self._domains.names))
        return ax


@public_methods
class Histogram(_Distribution):
    """What :func:`histogram` returns: ``Estimates`` by domain and bin."""

    def __init__(self, record: Record, edges: np.ndarray, stat: BinStatistic) -> None:
        super().__init__(record)
        self._edges = edges
        self._stat = stat

    def _plain_parts(self) -> Plain:
        return super()._plain_parts() | {"edges": self.edges, "stat": self._stat}

    def _take_parts(self, parts: Plain) -> None:
        super()._take_parts(parts)
        self._edges = parts["edges"]
        self._stat = parts["stat"]

    @property
    def edges(self) -> np.ndarray:
        """The edges of the bins."""
        return self._edges.copy()

    def plot(
        self, alpha: float = 0.05, method: IntervalMethod | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw bars with intervals, or an outline with a band for each domain; return the axes."""
        ax = plotting.axes(ax)
        edges = self._edges
        handles = []
        for height, lower, upper in self._by_domain(alpha, method):
            if len(self._domains) == 1:
                ax.bar(edges[:-1], height, np.diff(edges), align="edge", alpha=0.6, ec="white")
                ax.vlines((edges[:-1] + edges[1:]) / 2, lower, upper, color="0.2", linewidth=1)
            else:
                corners = edges.repeat(2)
                handles += ax.plot(corners, np.r_[0, height.repeat(2), 0])
                band = (lower.repeat(2), upper.repeat(2))
                color = handles[-1].get_color()
                ax.fill_between(corners[1:-1], *band, color=color, alpha=0.12, linewidth=0)
        ax.set_ylim(bottom=np.nanmin(self._record.values, initial=0))
        return self._labelled(ax, handles, self._stat, alpha)


@public_methods
class DistributionFunction(_Distribution):
    """What :func:`ecdf` returns: ``Estimates`` by domain and value."""

    def __init__(self, record: Record, points: np.ndarray, *, has_every_step: bool) -> None:
        super().__init__(record)
        self._points = points
        self._has_every_step = has_every_step

    def _plain_parts(self) -> Plain:
        points = {"points": np.array(self._points), "has_every_step": self._has_every_step}
        return super()._plain_parts() | points

    def _take_parts(self, parts: Plain) -> None:
        super()._take_parts(parts)
        self._points = parts["points"]
        self._has_every_step = parts["has_every_step"]

    def plot(
        self, alpha: float = 0.05, method: IntervalMethod | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw each domain's function with its pointwise band; return the axes.

        It is drawn in steps if it is known at every sampled value, and else as joined points.
        """
        ax = plotting.axes(ax)
        points = self._points
        step: Literal["post"] | None = "post" if self._has_every_step else None
        drawstyle = "steps-post" if self._has_every_step else "default"
        marker = "o" if len(points) <= _MOST_MARKED_POINTS else None
        handles = []
        for share, lower, upper in self._by_domain(alpha, method):
            handles += ax.plot(points, share, drawstyle=drawstyle, marker=marker, markersize=3)
            color = handles[-1].get_color()
            ax.fill_between(points, lower, upper, step=step, color=color, alpha=0.15, linewidth=0)
        ax.grid(alpha=0.3)
        return self._labelled(ax, handles, "share at or below", alpha)


def _warn_of_values_outside(
    name: Label, extremes: np.ndarray, n_outside: float, stat: BinStatistic
) -> str:
    """Warn that some of the values are in no bin, and return the remark that says so."""
    effect = "which no bin counts" if stat == "count" else "so the shares add to under 1"
    remark = f"{name!r} is outside the bins in {counted(n_outside, 'row')}, {effect}."
    # With all their digits, since an edge that was rounded could leave the value outside again.
    low, high = (np.format_float_positional(end, trim="-") for end in extremes)
    warn(f"{remark} Widen the bins to {low} and {high}.", DataWarning)
    return remark


@public
@recorded
def histogram(
    design: Design,
    y: Column,
    bins: int | ArrayLike | None = None,
    *,
    domain: Domain = None,
    stat: BinStatistic = "proportion",
) -> Histogram:
    """Estimate the share of the population in each bin of a variable.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    y : column
    bins : int or list of edges, optional
        The same for every domain; the default has a round width. As in NumPy, a bin holds its lower
        edge, and the last also its upper. Values outside the edges stay in the denominator, with a
        warning.
    domain : column or list of columns, optional
    stat : {"proportion", "density", "count"}
        The share of the domain, that share over the bin's width, or the number of population units.

    Returns
    -------
    Histogram
        ``Estimates`` by domain and bin, with ``edges``; ``plot()`` draws the histogram. Shares and
        densities have logit intervals.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
    >>> sv.histogram(design, "api00", [200, 600, 800, 1000]).estimate.round(3).tolist()
    [0.375, 0.47, 0.155]
    >>> ax = sv.histogram(design, "api00", domain="awards").plot()
    """
    check_choice("stat", stat, get_args(BinStatistic))
    sample = sample_of(design)
    analysis = read_analysis(sample, {"y": y}, domain)
    column = sample.table.column(y, "y")
    name = column.name
    values = read_values(sample, y, "y", analysis)
    keep = analysis.is_used
    domains = analysis.domains
    cuts = read_edges(bins, values[keep], precision_of(column.dtype), sample.freq[keep].sum())
    edges = cuts.typed
    n_bins = len(edges) - 1
    n_cells = domains.size * n_bins
    check_size("Domains times bins", n_cells, MAX_TABLE_CELLS, "Use fewer of either.")

    remarks = analysis.remarks
    is_inside = keep & (values >= cuts.least[0]) & (values <= cuts.greatest[-1])
    n_outside = sample.freq[keep & ~is_inside].sum()
    if n_outside:
        extremes = np.array([values[keep].min(), values[keep].max()])
        typed_extremes = as_typed(extremes, precision_of(column.dtype))
        remarks += (_warn_of_values_outside(name, typed_extremes, n_outside, stat),)
    if (values[is_inside] >= cuts.least[-1]).any():
        remarks += (f"The last bin also holds its upper edge, {edges[-1]:g}.",)

    bin_codes = np.minimum(np.searchsorted(cuts.least, values, side="right") - 1, n_bins - 1)
    in_cell = indicator(np.where(is_inside, domains.codes * n_bins + bin_codes, -1), n_cells)
    bin_labels = pd.IntervalIndex.from_breaks(edges, closed="left", name=name)
    is_count = stat == "count"
    if is_count:
        heights = sample.total(in_cell)
    else:
        heights, _ = domain_ratio(sample, in_cell, indicator(domains.codes, domains.size))

    wording = "{method} of {outcome} ({stat})"
    record = Record.of(
        sample,
        heights,
        EstimateIndex.of(analysis.index, bin_labels, name).with_role(name, "listed"),
        Estimator("Histogram", outcomes(name), {"stat": stat}, wording=wording),
        kind="count" if is_count else "proportion",
        is_total=is_count,
        support=Support(DomainRows.of(domains.codes, domains.size, n_bins)),
        notes=Notes(remarks=remarks),
    )
    if not is_count:
        record = with_logit_intervals(record)
    if stat == "density":
        with ignoring(VarianceWarning):  # the Histogram gives them
            record = multiplied(record, np.tile(1 / np.diff(edges), domains.size))
    return Histogram(record, edges, stat)


def _cumulative_shares(n_domains: int, n_points: int) -> Transformation:
    """Return the map from totals between the points to each domain's shares up to them.

    Each domain has a total up to each point from the one before, and one past the last point.
    """

    def in_each_domain(block: np.ndarray) -> sparse.csr_array:
        identity = sparse.identity(n_domains)
        return sparse.csr_array(sparse.kron(identity, sparse.csr_array(block), "csr"))

    at_or_below = in_each_domain(np.tri(n_points, n_points + 1))
    whole_domain = in_each_domain(np.ones((n_points, n_points + 1)))
    return Transformation(at_or_below, whole_domain)


@public
@recorded
def ecdf(
    design: Design, y: Column, at: ArrayLike | None = None, *, domain: Domain = None
) -> DistributionFunction:
    """Estimate the distribution function: the share of the population at or below each value.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    y : column
    at : float or list of floats, optional
        The default is every sampled value, or if there are over 200, the weighted percentiles of
        all domains together.
    domain : column or list of columns, optional

    Returns
    -------
    DistributionFunction
        ``Estimates`` by domain and increasing value, with pointwise logit intervals; ``plot()``
        draws the function.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
    >>> sv.ecdf(design, "api00", [600, 800]).estimate.round(2).tolist()
    [0.38, 0.84]
    >>> ax = sv.ecdf(design, "api00", domain="awards").plot()
    """
    sample = sample_of(design)
    analysis = read_analysis(sample, {"y": y}, domain)
    column = sample.table.column(y, "y")
    name = column.name
    values = read_values(sample, y, "y", analysis)
    keep = analysis.is_used
    domains = analysis.domains
    cuts = read_points(at, values[keep], precision_of(column.dtype), sample.weights[keep])
    points = cuts.typed
    n_points = len(points)
    subject = "Domains times the square of the points"
    check_size(subject, domains.size * n_points**2, MAX_TABLE_CELLS, "Give fewer points with at=.")

    n_gaps = n_points + 1
    gaps = np.searchsorted(cuts.greatest, values)
    cells = np.where(keep, domains.codes * n_gaps + gaps, -1)
    cell_totals = sample.total(indicator(cells, domains.size * n_gaps))
    entries = EstimateIndex.of(analysis.index, pd.Index(points, name=name), name)
    record = Record.of(
        sample,
        cell_totals.mapped(_cumulative_shares(domains.size, n_points)),
        entries.with_role(name, "listed"),
        Estimator("Distribution function", outcomes(name)),
        kind="proportion",
        support=Support(DomainRows.of(domains.codes, domains.size, n_points)),
        notes=Notes(remarks=analysis.remarks),
    )
    has_every_step = bool((values >= np.r_[cuts.least, np.inf][gaps])[keep].all())
    return DistributionFunction(with_logit_intervals(record), points, has_every_step=has_every_step)
