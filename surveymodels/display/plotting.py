"""Drawing, with Matplotlib as an optional extra."""

from __future__ import annotations

from collections.abc import Iterable
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.axis import Axis


def pyplot() -> ModuleType:
    try:
        import matplotlib.pyplot as plt  # noqa: PLC0415
    except ImportError:
        raise ImportError("Plots need Matplotlib: pip install matplotlib.") from None
    return plt


def axes(ax: Axes | None, width: float = 7, height: float = 4) -> Axes:
    """Return the user's axes, or new ones."""
    if ax is None:
        ax = pyplot().subplots(figsize=(width, height), layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def text(label: object) -> str:
    """Return a label that Matplotlib will not read as mathematics."""
    parts = label if isinstance(label, tuple) else (label,)
    return ", ".join(str(part) for part in parts if part is not None).replace("$", r"\$")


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


def plain_numbers(axis: Axis) -> None:
    """Write ticks with thousands separators and no offset."""
    axis.set_major_formatter(lambda value, _: f"{round(value, 12):,.10g}")


def dot_plot(frame: pd.DataFrame, series_levels: int, label: str, ax: Axes | None = None) -> Axes:
    """Draw ``estimate`` from ``lower`` to ``upper``; the last index levels choose the colour."""
    index = frame.index
    split = index.nlevels - series_levels if series_levels < index.nlevels else index.nlevels
    keys = [key if isinstance(key, tuple) else (key,) for key in index.tolist()]
    rows = {key: at for at, key in enumerate(dict.fromkeys(key[:split] for key in keys))}
    series = list(dict.fromkeys(key[split:] for key in keys))
    ax = axes(ax, height=min(1.3 + len(rows) * (0.2 + 0.11 * len(series)), 40))
    handles = []
    for number, name in enumerate(series):
        chosen = [key[split:] == name for key in keys]
        offset = 0.7 * (number - (len(series) - 1) / 2) / len(series)
        y = np.array([rows[key[:split]] for key in keys])[chosen] + offset
        part = frame[chosen]
        handles += ax.plot(part["estimate"], y, "o", markersize=4.5)
        ax.hlines(y, part["lower"], part["upper"], color=handles[-1].get_color())
    ax.set_yticks(range(len(rows)), [text(key) for key in rows])
    ax.set(
        ylim=(len(rows) - 0.5, -0.5), xlabel=text(label), ylabel=text(tuple(index.names[:split]))
    )
    ax.grid(axis="x", alpha=0.3)
    ax.locator_params(axis="x", nbins=6)
    plain_numbers(ax.xaxis)
    if split < index.nlevels:
        for row in range(1, len(rows), 2):
            ax.axhspan(row - 0.5, row + 0.5, color="0.95", zorder=0)
        legend(ax, handles, series, tuple(index.names[split:]))
    return ax


def line_plot(
    frame: pd.DataFrame,
    label: str,
    ax: Axes | None = None,
    bands: tuple[pd.DataFrame, pd.DataFrame] | None = None,
) -> Axes:
    """Draw each column against the index, with a band from one frame to another."""
    ax = axes(ax)
    x = frame.index
    x = x.to_timestamp() if isinstance(x, pd.PeriodIndex) else x
    x = x if x.dtype.kind in "iufM" else [text(value) for value in x]
    handles = []
    for position in range(frame.shape[1]):
        handles += ax.plot(x, frame.iloc[:, position], marker="o", markersize=3)
        if bands is not None:
            lower, upper = (band.iloc[:, position] for band in bands)
            ax.fill_between(x, lower, upper, color=handles[-1].get_color(), alpha=0.15, linewidth=0)
    ax.set(xlabel=text(frame.index.name), ylabel=text(label))
    plain_numbers(ax.yaxis)
    legend(ax, handles, frame.columns, tuple(frame.columns.names))
    return ax


def shrinkage_plot(
    size: pd.Series, direct: pd.Series, model: pd.Series, label: str, ax: Axes | None = None
) -> Axes:
    """Join each area's direct estimate to the model's, against a measure of its sample's size."""
    ax = axes(ax)
    # Areas of one size stand side by side.
    apart = size.groupby(size.to_numpy()).transform(
        lambda same: np.arange(len(same)) / len(same) - 0.5 + 0.5 / len(same)
    )
    x = size * np.exp(0.25 * apart / np.sqrt(size / size.min()))
    ax.vlines(x, direct, model, color="0.75", linewidth=1)
    handles = ax.plot(x, direct, "o", color="0.45", fillstyle="none") + ax.plot(
        x, model, "o", color="C0"
    )
    ax.set(
        xscale="log",
        xlabel=text("sampled units" if size.name == "n" else size.name),
        ylabel=text(f"mean of {label}"),
    )
    plain_numbers(ax.xaxis)
    legend(ax, handles, ["direct", "model"])
    return ax


def weighted_scatter(x: np.ndarray, y: np.ndarray, weights: np.ndarray, ax: Axes | None) -> Axes:
    """Draw points with areas in proportion to the weights, and a line of weighted means."""
    ax = axes(ax)
    order = np.argsort(x)
    area = min(30, 6000 / len(x) + 4) * weights / weights.mean()
    ax.scatter(x, y, area, alpha=0.3, linewidths=0, rasterized=len(x) > 5000)
    count = int(np.clip(len(x) // 25, 2, 20))
    bins = ((np.cumsum(weights[order]) - weights[order] / 2) / weights.sum() * count).astype(int)
    total, *sums = (np.bincount(bins, (weights * values)[order]) for values in (1, x, y))
    ax.axhline(0, color="0.4", linewidth=1)
    ax.plot(*(part[total > 0] / total[total > 0] for part in sums), "o-", color="C3", markersize=3)
    plain_numbers(ax.xaxis)
    return ax
