"""The table and plot of a sensitivity analysis."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from surveymodels.display import plotting
from surveymodels.display.tabular import Tabular
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.models.nonignorable.bounds import INSTRUMENT, WORST_CASE, TotalBounds
from surveymodels.typing import Label

if TYPE_CHECKING:
    from matplotlib.artist import Artist
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Scores: TypeAlias = Mapping[Label, float] | pd.Series | None

MOST_PANELS = 12  # with more classes, the plot has no room for bounds, so none are computed
_LEAST_LOGLIKE_RANGE = 2  # of its axis, so that a flat profile looks flat


@public_methods
@dataclass(frozen=True, repr=False)
class Sensitivity(Tabular):
    """What :meth:`NonignorableResponseModel.sensitivity` returns.

    Attributes
    ----------
    totals : DataFrame
        ``estimate``, ``se``, ``lower`` and ``upper`` by effect and class.
    loglike : Series
        The profile pseudo-log-likelihood by effect, with the weights scaled to average 1.
        Where it is flat, the data cannot choose among the effects.
    bounds : DataFrame or None
        The table of :meth:`NonignorableResponseModel.bounds`, if the totals are the default ones
        of up to 12 classes.
    scores : Series or None
        The score of each class.
    """

    totals: pd.DataFrame
    loglike: pd.Series
    # Objects stored without these two fields read the defaults from the class.
    bounds: pd.DataFrame | None = None
    scores: pd.Series | None = None

    def summary_frame(self) -> pd.DataFrame:
        """Return ``totals`` with the column ``loglike``."""
        effects = self.totals.index.get_level_values(0)
        return self.totals.assign(loglike=self.loglike[effects].to_numpy())

    def plot(self, bounds: TotalBounds | bool = True) -> Figure:
        """Draw the totals with 95% bands above the profile likelihood; return the figure.

        With bounds, each class has a panel of its own.

        Parameters
        ----------
        bounds : bool or TotalBounds
            By default, the attribute ``bounds`` is drawn if there is one. For totals of your own,
            pass bounds on their scale, such as ``model.bounds().scale(factors)``.
        """
        table = None
        if bounds is True:
            table = self.bounds
        elif bounds:
            table = bounds.summary_frame()
        if isinstance(table, pd.DataFrame):
            figure, profile_ax = self._draw_by_class(table)
        else:
            figure, profile_ax = self._draw_together()

        from_maximum = self.loglike - self.loglike.max()
        plotting.axes(profile_ax).plot(from_maximum.index, from_maximum, "k-o", markersize=3)
        depth = -from_maximum.min()
        bottom = min(-1.05 * depth, -_LEAST_LOGLIKE_RANGE)
        top = 0.1 * max(depth, _LEAST_LOGLIKE_RANGE)
        profile_ax.set(ylabel="log-likelihood\nless its maximum", ylim=(bottom, top))
        figure.supxlabel("change in the log-odds of response per unit of outcome", size="medium")
        return figure

    def _draw_together(self) -> tuple[Figure, Axes]:
        """Draw all the totals in one panel; return the figure, and an empty panel below."""
        figure = plotting.figure(7, 5.5)
        top, bottom = figure.subplots(2, sharex=True, height_ratios=(2, 1))
        levels = list(range(1, self.totals.index.nlevels))
        wide = {name: column.unstack(levels, sort=False) for name, column in self.totals.items()}
        plotting.line_plot(wide["estimate"], "estimate", top, (wide["lower"], wide["upper"]))
        top.set_xlabel("")
        return figure, bottom

    def _draw_by_class(self, bounds: pd.DataFrame) -> tuple[Figure, Axes]:
        """Draw each class's total over its bounds; return the figure, and an empty last panel."""
        classes = bounds.loc[WORST_CASE].index
        total_labels = self.totals.loc[self.loglike.index[0]].index
        if total_labels.tolist() != classes.tolist():
            raise SurveyError(
                f"The bounds are for {listing(classes)}, and the totals for "
                f"{listing(total_labels)}. They can be drawn only with one total for each class."
            )

        n_classes = len(classes)
        n_panels = n_classes + 1
        columns = 2 if n_classes == 3 else min(n_panels, 3)  # four panels make a square
        rows = n_classes // columns + 1
        figure = plotting.figure(width=3.4 * columns, height=2.5 * rows + 0.9)
        for code, label in enumerate(classes):
            ax = plotting.axes(figure.add_subplot(rows, columns, code + 1))
            totals = self.totals.iloc[code::n_classes].set_axis(self.loglike.index)
            handles = _draw_class(ax, totals, bounds.iloc[code::n_classes].droplevel(1))
            ax.set_title(plotting.text(f"{classes.name} = {label}"), size="medium")
        figure.legend(handles.values(), handles, loc="outside upper center", ncols=3, frameon=False)
        return figure, figure.add_subplot(rows, columns, n_panels)

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        notes = []
        if self.scores is not None and self.scores.tolist() != self.scores.index.tolist():
            pairs = (f"{label} = {score:g}" for label, score in self.scores.items())
            notes.append(f"The effect is for one unit of score: {', '.join(pairs)}.")
        return "Sensitivity to the outcome's effect on response", self.summary_frame(), notes


def _draw_class(ax: Axes, totals: pd.DataFrame, bounds: pd.DataFrame) -> dict[str, Artist]:
    """Draw one class's total and bounds; return what was drawn, by its name in the legend."""
    (line,) = ax.plot(totals.index, totals["estimate"], "-o", color="C0", markersize=3, zorder=3)
    band = ax.fill_between(totals.index, totals["lower"], totals["upper"], alpha=0.25, linewidth=0)
    handles: dict[str, Artist] = {"total": line, "95% interval": band}
    for assumption, row in bounds.iterrows():
        colour = "C1" if assumption == INSTRUMENT else "0.35"
        for bound, limit in (("least", "lower"), ("most", "upper")):
            handles[f"{assumption} bounds"] = ax.axhline(row[bound], color=colour, linewidth=1.2)
            dotted = ax.axhline(row[limit], color=colour, linewidth=1, linestyle=":")
            handles[f"{assumption}, 95% limits"] = dotted
    plotting.format_ticks(ax.yaxis)
    return handles


def class_scores(classes: pd.Index, scores: Scores) -> pd.Series:
    """Return the user's scores; by default numeric classes themselves, and else 0, 1, 2, ..."""
    if scores is not None:
        values = EstimateIndex(classes).factors(scores)
    elif classes.dtype.kind in "iuf":
        values = classes.to_numpy()
    else:
        values = np.arange(len(classes))
    return pd.Series(values, classes, dtype=float, name="score")
