"""Plots of a cell's levels, and of one link's weights."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from surveymodels.display import plotting

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def draw_paths(levels: pd.DataFrame, ax: Axes | None) -> Axes:
    """Draw each column of levels against the periods, and return the axes."""
    ax = plotting.line_plot(levels, "level", ax)
    if isinstance(levels.index, pd.DatetimeIndex | pd.PeriodIndex):
        from matplotlib import dates  # noqa: PLC0415 (an optional extra)

        ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
    return ax


def draw_band(
    ax: Axes, path_names: list[str], lower: np.ndarray, upper: np.ndarray, alpha: float
) -> None:
    """Shade the interval of the first of the paths just drawn, and add it to their legend."""
    lines = list(ax.lines)[-len(path_names) :]
    band = ax.fill_between(
        lines[0].get_xdata(), lower, upper, color=lines[0].get_color(), alpha=0.15, linewidth=0
    )
    plotting.legend(ax, [*lines, band], [*path_names, f"{100 * (1 - alpha):g}% interval"])


def draw_weights(units: pd.DataFrame, method: str, ax: Axes | None) -> Axes:
    """Draw the sampling weights and the method's against the residuals, and return the axes."""
    ax = plotting.axes(ax)
    handles = ax.plot(units["residual"], units["weight"], "o", color="0.55", fillstyle="none")
    handles += ax.plot(units["residual"], units["used_weight"], ".", color="C3")
    ax.set(xlabel="residual from the weighted ratio", ylabel="weight")
    plotting.legend(ax, handles, ["sampling", method])
    return ax
