"""Drawing, with Matplotlib as an optional extra."""

from __future__ import annotations

import threading
from collections.abc import Iterable
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis
    from matplotlib.figure import Figure

_MAX_HEIGHT_INCHES = 40  # keeps the image of a dot plot with very many rows to a usable size
_SERIES_SPREAD = 0.7  # the share of a row's height over which its dots are spread
_JITTER = 0.25  # on the log scale, for the smallest areas; larger ones lie closer and get less
_MAX_VECTOR_POINTS = 5000  # more are drawn as an image, to keep a PDF or SVG file small
_POINTS_PER_BIN = 25  # for a mean that is steady enough to show a trend
_MIN_BINS = 2  # the fewest that make a line
_MAX_BINS = 20  # more would only add noise to it
_NUMBERING = threading.Lock()  # pyplot may give two threads one number, and so one figure


def pyplot() -> ModuleType:
    """Import pyplot, or say what to install."""
    try:
        import matplotlib.pyplot as plt  # noqa: PLC0415
    except ImportError:
        raise ImportError("Plots need Matplotlib: pip install matplotlib.") from None
    return plt


def figure(width: float, height: float) -> Figure:
    """Return a new figure of pyplot's."""
    with _NUMBERING:
        return pyplot().figure(figsize=(width, height), layout="constrained")


def axes(ax: Axes | None, width: float = 7, height: float = 4) -> Axes:
    """Return the user's axes, or new ones."""
    if ax is None:
        ax = figure(width, height).subplots()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: object) -> str:
    """Return a label that Matplotlib will not read as mathematics."""
    joined = ", ".join(str(level) for level in _as_tuple(label) if level is not None)
    return joined.replace("$", r"\$")


def _as_tuple(label: object) -> tuple[object, ...]:
    return label if isinstance(label, tuple) else (label,)


def legend(
    ax: Axes, handles: Iterable[Artist], labels: Iterable[object], title: object = None
) -> None:
    """Put a legend beside the axes, where it hides no data."""
    ax.legend(
        list(handles),
        [text(label) for label in labels],
        title=text(title) or None,
        loc="upper left",
        bbox_to_anchor=(1.01, 1),
        frameon=False,
    )


def format_ticks(axis: Axis) -> None:
    """Write ticks with thousands separators and no offset."""
    axis.set_major_formatter(lambda value, _: f"{round(value, 12):,.10g}")


def dot_plot(frame: pd.DataFrame, series_levels: int, label: str, ax: Axes | None = None) -> Axes:
    """Draw the column ``estimate`` as dots, with lines from ``lower`` to ``upper``.

    The last ``series_levels`` levels of the index choose the colour, and the others the row. If
    that would leave no level for the rows, all of them choose the row.
    """
    index = frame.index
    n_row_levels = index.nlevels - series_levels
    if n_row_levels <= 0:
        n_row_levels = index.nlevels
    keys = [_as_tuple(key) for key in index.tolist()]
    row_keys = [key[:n_row_levels] for key in keys]
    series_keys = [key[n_row_levels:] for key in keys]
    row_positions = {key: position for position, key in enumerate(dict.fromkeys(row_keys))}
    series = list(dict.fromkeys(series_keys))
    n_rows = len(row_positions)

    row_inches = 0.2 + 0.11 * len(series)
    ax = axes(ax, height=min(1.3 + n_rows * row_inches, _MAX_HEIGHT_INCHES))
    row_centres = np.array([row_positions[key] for key in row_keys])
    handles = []
    for position, series_key in enumerate(series):
        is_in_series = [key == series_key for key in series_keys]
        offset = _SERIES_SPREAD * (position - (len(series) - 1) / 2) / len(series)
        y = row_centres[is_in_series] + offset
        entries = frame[is_in_series]
        handles += ax.plot(entries["estimate"], y, "o", markersize=4.5)
        ax.hlines(y, entries["lower"], entries["upper"], color=handles[-1].get_color())

    ax.set_yticks(range(n_rows), [text(key) for key in row_positions])
    row_names = tuple(index.names[:n_row_levels])
    ax.set(ylim=(n_rows - 0.5, -0.5), xlabel=text(label), ylabel=text(row_names))
    ax.grid(axis="x", alpha=0.3)
    ax.locator_params(axis="x", nbins=6)
    format_ticks(ax.xaxis)
    if n_row_levels < index.nlevels:
        for row in range(1, n_rows, 2):
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
        legend(ax, handles, series, tuple(index.names[n_row_levels:]))
    return ax


def line_plot(
    frame: pd.DataFrame,
    label: str,
    ax: Axes | None = None,
    bands: tuple[pd.DataFrame, pd.DataFrame] | None = None,
) -> Axes:
    """Draw each column against the index. ``bands`` are lower and upper limits, shaped alike."""
    ax = axes(ax)
    x = frame.index
    if isinstance(x, pd.PeriodIndex):
        x = x.to_timestamp()
    if x.dtype.kind not in "iufM":  # neither numbers nor dates
        x = [text(value) for value in x]

    handles = []
    for column in range(frame.shape[1]):
        handles += ax.plot(x, frame.iloc[:, column], marker="o", markersize=3)
        if bands is not None:
            lower = bands[0].iloc[:, column]
            upper = bands[1].iloc[:, column]
            ax.fill_between(x, lower, upper, color=handles[-1].get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel=text(frame.index.name), ylabel=text(label))
    format_ticks(ax.yaxis)
    legend(ax, handles, frame.columns, tuple(frame.columns.names))
    return ax


def shrinkage_plot(
    size: pd.Series, direct: pd.Series, model: pd.Series, label: str, ax: Axes | None = None
) -> Axes:
    """Join each area's direct estimate to the model's, against a measure of its sample's size."""
    ax = axes(ax)
    # Areas of one size stand side by side.
    offsets = size.groupby(size.to_numpy()).transform(_centred_offsets)
    x = size * np.exp(_JITTER * offsets / np.sqrt(size / size.min()))

    ax.vlines(x, direct, model, color="0.75", linewidth=1)
    handles = ax.plot(x, direct, "o", color="0.45", fillstyle="none")
    handles += ax.plot(x, model, "o", color="C0")
    ax.set(
        xscale="log",
        xlabel=text("sampled units" if size.name == "n" else size.name),
        ylabel=text(f"mean of {label}"),
    )
    format_ticks(ax.xaxis)
    legend(ax, handles, ["direct", "model"])
    return ax


def _centred_offsets(group: pd.Series) -> np.ndarray:
    """Return one offset for each member, evenly spaced between -0.5 and 0.5."""
    return np.arange(len(group)) / len(group) - 0.5 + 0.5 / len(group)


def weighted_scatter(x: np.ndarray, y: np.ndarray, weights: np.ndarray, ax: Axes | None) -> Axes:
    """Draw points with areas in proportion to the weights, and a line of weighted means."""
    ax = axes(ax)
    mean_area = min(30, 6000 / len(x) + 4)  # in square points; smaller where there are many
    areas = mean_area * weights / weights.mean()
    ax.scatter(x, y, areas, alpha=0.3, linewidths=0, rasterized=len(x) > _MAX_VECTOR_POINTS)
    ax.axhline(0, color="0.4", linewidth=1)
    x_means, y_means = _binned_means(x, y, weights)
    ax.plot(x_means, y_means, "o-", color="C3", markersize=3)
    format_ticks(ax.xaxis)
    return ax


def _binned_means(
    x: np.ndarray, y: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the weighted means of x and of y, in bins of x that have about equal weight."""
    n_bins = int(np.clip(len(x) // _POINTS_PER_BIN, _MIN_BINS, _MAX_BINS))
    order = np.argsort(x)
    quantile_levels = (np.cumsum(weights[order]) - weights[order] / 2) / weights.sum()
    bins = (quantile_levels * n_bins).astype(int)

    bin_weights = np.bincount(bins, weights[order])
    x_totals = np.bincount(bins, (weights * x)[order])
    y_totals = np.bincount(bins, (weights * y)[order])
    is_used = bin_weights > 0
    return x_totals[is_used] / bin_weights[is_used], y_totals[is_used] / bin_weights[is_used]
