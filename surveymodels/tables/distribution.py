"""Weighted histograms and distribution functions."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse

from surveymodels.data.definitions import outcomes
from surveymodels.design.base import Design, sample_of
from surveymodels.design.variance.statistic import Transformation
from surveymodels.display import plotting
from surveymodels.errors import DataWarning, SurveyError, VarianceWarning, warn
from surveymodels.errors.limits import MAX_TABLE_CELLS, check_size
from surveymodels.errors.messages import check_choice, counted
from surveymodels.errors.public_calls import public, public_methods
from surveymodels.estimation.algebra.derivations import multiplied
from surveymodels.estimation.direct.totals_and_means import domain_ratio
from surveymodels.estimation.direct.variables import read_analysis, read_values
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import indicator
from surveymodels.persistence.storage import recorded
from surveymodels.tables.cells import ignoring, with_logit_intervals
from surveymodels.typing import Column, Domain

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes

_MOST_BINS = 40  # unless the user asks for more
_MOST_POINTS = 100


class _Curves(Estimates):
    """Estimates at the same places of one variable, for each domain."""

    _places: np.ndarray  # the edges of the bins, or the points
    _height: str

    def _by_domain(self, alpha: float, method: str | None) -> Iterator[np.ndarray]:
        """Yield each domain's estimates, lower limits and upper limits."""
        frame = self.summary_frame(alpha, method)
        count = len(self._domains)
        for part in np.split(frame[["estimate", "lower", "upper"]].to_numpy(), count):
            yield part.T

    @property
    def _domains(self) -> pd.Index:
        entries = self._record.entries
        return entries.groups(entries.domain_levels).levels

    def _labelled(self, ax: Axes, handles: Sequence[Artist], alpha: float) -> Axes:
        ax.set(
            xlabel=plotting.text(self._record.entries.index.names[-1]),
            ylabel=f"{self._height} ({100 * (1 - alpha):g}% interval)",
        )
        plotting.plain_numbers(ax.xaxis)
        plotting.plain_numbers(ax.yaxis)
        if self._record.entries.domain_levels:
            plotting.legend(ax, handles, self._domains, tuple(self._domains.names))
        return ax


@public_methods
class Histogram(_Curves):
    """What :func:`histogram` returns: ``Estimates`` by domain and bin."""

    @property
    def edges(self) -> np.ndarray:
        """The edges of the bins."""
        return self._places.copy()

    def plot(self, alpha: float = 0.05, method: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw bars with intervals, or an outline with a band for each domain; return the axes."""
        ax = plotting.axes(ax)
        edges = self._places
        handles = []
        for height, lower, upper in self._by_domain(alpha, method):
            if len(self._domains) == 1:
                ax.bar(edges[:-1], height, np.diff(edges), align="edge", alpha=0.6, ec="white")
                ax.vlines((edges[:-1] + edges[1:]) / 2, lower, upper, color="0.2", linewidth=1)
            else:
                x = edges.repeat(2)
                handles += ax.plot(x, np.r_[0, height.repeat(2), 0])
                band = (lower.repeat(2), upper.repeat(2))
                color = handles[-1].get_color()
                ax.fill_between(x[1:-1], *band, color=color, alpha=0.12, linewidth=0)
        ax.set_ylim(bottom=np.nanmin(self._record.values, initial=0))
        return self._labelled(ax, handles, alpha)


@public_methods
class DistributionFunction(_Curves):
    """What :func:`ecdf` returns: ``Estimates`` by domain and value."""

    _has_every_step: bool

    def plot(self, alpha: float = 0.05, method: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw each domain's function with its pointwise band; return the axes.

        It is drawn in steps if it is known at every sampled value, and else as joined points.
        """
        ax = plotting.axes(ax)
        x = self._places
        handles = []
        step: Literal["post"] | None = "post" if self._has_every_step else None
        marker = "o" if len(x) <= 20 else None
        for share, lower, upper in self._by_domain(alpha, method):
            style = "steps-post" if step else "default"
            handles += ax.plot(x, share, drawstyle=style, marker=marker, markersize=3)
            color = handles[-1].get_color()
            ax.fill_between(x, lower, upper, step=step, color=color, alpha=0.15, linewidth=0)
        ax.grid(alpha=0.3)
        return self._labelled(ax, handles, alpha)


def _round_edges(values: np.ndarray, units: float) -> np.ndarray:
    """Return about Rice's number of bins, of a round width, with the last edge past the data."""
    low = values.min()
    high = values.max()
    width = (high - low) / min(2 * np.cbrt(units), _MOST_BINS) or abs(low) or 1
    width = max(width, 1) if (values == values.round()).all() else width
    width = max(width, 1e-12 * max(abs(low), abs(high)))  # so that the edges differ
    power = int(np.floor(np.log10(width)))
    width = next(m for m in (1, 2, 5, 10) if m * 10.0**power >= width * (1 - 1e-9)) * 10.0**power
    edges = (np.arange(low // width - 1, high // width + 3) * width).round(max(-power, 0))
    first, last = np.searchsorted(edges, [low, high], side="right")
    return edges[first - 1 : last + 1] + 0.0


def _numbers(argument: str, given: ArrayLike) -> np.ndarray:
    try:
        found = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError):
        found = np.empty(0)
    if found.ndim > 1 or not found.size or not np.isfinite(found).all():
        raise SurveyError(f"{argument}={given!r} cannot be read. Give a list of finite numbers.")
    return found


def _read_edges(bins: int | ArrayLike | None, values: np.ndarray, units: float) -> np.ndarray:
    if bins is None or (isinstance(bins, str) and bins == "auto"):
        return _round_edges(values, units)
    if isinstance(bins, int | np.integer) and bins > 0:
        check_size("The number of bins", int(bins), MAX_TABLE_CELLS, "Use fewer.")
        return np.histogram_bin_edges(values, bins)
    edges = _numbers("bins", bins)
    if len(edges) < 2 or (np.diff(edges) <= 0).any():
        raise SurveyError(f"bins={bins!r} must be a positive whole number, or edges that increase.")
    return edges


@public
@recorded
def histogram(
    design: Design,
    y: Column,
    bins: int | ArrayLike | None = None,
    *,
    domain: Domain = None,
    stat: str = "proportion",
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
    check_choice("stat", stat, ("proportion", "density", "count"))
    sample = sample_of(design)
    analysis = read_analysis(sample, {"y": y}, domain)
    name = sample.table.column(y, "y").name
    values = read_values(sample, y, "y", analysis)
    keep = analysis.keep
    codes = analysis.domains.codes
    count = analysis.domains.size
    edges = _read_edges(bins, values[keep], sample.freq[keep].sum())
    size = len(edges) - 1
    remarks = analysis.remarks
    check_size("Domains times bins", count * size, MAX_TABLE_CELLS, "Use fewer of either.")
    inside = keep & (values >= edges[0]) & (values <= edges[-1])
    if outside := sample.freq[keep & ~inside].sum():
        message = f"{name!r} is outside the bins in {counted(outside, 'row')}"
        message += (
            ", which no bin counts." if stat == "count" else ", so the shares add to under 1."
        )
        warn(
            f"{message} Widen the bins to {values[keep].min():g} and {values[keep].max():g}.",
            DataWarning,
        )
        remarks += (message,)
    if (values[keep] == edges[-1]).any():
        remarks += (f"The last bin also holds its upper edge, {edges[-1]:g}.",)
    place = np.minimum(np.searchsorted(edges, values, side="right") - 1, size - 1)
    cells = indicator(np.where(inside, codes * size + place, -1), count * size)
    is_count = stat == "count"
    labels = pd.IntervalIndex.from_breaks(edges, closed="left", name=name)
    heights = (
        sample.total(cells) if is_count else domain_ratio(sample, cells, indicator(codes, count))[0]
    )
    wording = "{method} of {outcome} ({stat})"
    record = Record.of(
        sample,
        heights,
        EstimateIndex.of(analysis.index, labels, name).with_role(name, "listed"),
        Estimator("Histogram", outcomes(name), {"stat": stat}, wording=wording),
        kind="count" if is_count else "proportion",
        is_total=is_count,
        support=Support(DomainRows.of(codes, count, size)),
        notes=Notes(remarks=remarks),
    )
    if not is_count:
        record = with_logit_intervals(record)
    if stat == "density":
        with ignoring(VarianceWarning):  # the result gives them
            record = multiplied(record, np.tile(1 / np.diff(edges), count))
    result = Histogram(record)
    result._places = edges
    result._height = stat
    return result


def _default_points(values: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Return every distinct value, or those at evenly spaced weighted quantiles."""
    distinct, place = np.unique(values, return_inverse=True)
    if len(distinct) <= 2 * _MOST_POINTS:
        return distinct
    below = np.cumsum(np.bincount(place, np.abs(weights)))
    chosen = np.searchsorted(below / below[-1], np.arange(_MOST_POINTS) / _MOST_POINTS - 1e-12)
    return np.unique(np.r_[distinct[chosen], distinct[-1]])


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
    name = sample.table.column(y, "y").name
    values = read_values(sample, y, "y", analysis)
    keep = analysis.keep
    codes = analysis.domains.codes
    count = analysis.domains.size
    if at is None:
        points = _default_points(values[keep], sample.weights[keep])
    else:
        points = np.unique(_numbers("at", at))
    size = len(points)
    what = "Domains times the square of the points"
    remedy = "Give fewer points with at=."
    check_size(what, count * size**2, MAX_TABLE_CELLS, remedy)
    # A cell up to each point, and one for what lies past the last.
    place = np.where(keep, codes * (size + 1) + np.searchsorted(points, values), -1)
    below, whole = (
        sparse.csr_array(sparse.kron(sparse.identity(count), sparse.csr_array(block), "csr"))
        for block in (np.tri(size, size + 1), np.ones((size, size + 1)))
    )
    record = Record.of(
        sample,
        sample.total(indicator(place, count * (size + 1))).mapped(Transformation(below, whole)),
        EstimateIndex.of(analysis.index, pd.Index(points, name=name), name).with_role(
            name, "listed"
        ),
        Estimator("Distribution function", outcomes(name)),
        kind="proportion",
        support=Support(DomainRows.of(codes, count, size)),
        notes=Notes(remarks=analysis.remarks),
    )
    result = DistributionFunction(with_logit_intervals(record))
    result._places = points
    result._height = "share at or below"
    result._has_every_step = bool(np.isin(values[keep], points).all())
    return result
