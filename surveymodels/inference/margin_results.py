"""What margins return."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from surveymodels.display import plotting
from surveymodels.display.tabular import Tabular
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.persistence.plain import Plain

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_TICKS = 12  # more labels would run into each other


@dataclass(frozen=True, repr=False)
class SummaryTable(Tabular):
    """A titled table with notes."""

    title: str
    frame: pd.DataFrame
    notes: list[str]

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        return self.title, self.frame, self.notes


@public_methods
class Margins(Estimates):
    """The ``Estimates`` of ``get_margeff`` and ``predictive_margins``, with statsmodels' names.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
    >>> res = sv.SurveyGLM.from_formula("api00 ~ meals", design).fit()
    >>> res.get_margeff().margeff.round(2).to_dict()
    {'meals': -3.45}
    """

    def __init__(self, record: Record, first_variable: int = 0) -> None:
        super().__init__(record)
        self._first_variable = first_variable  # its level in the index, after any domains'

    def _plain_parts(self) -> Plain:
        return super()._plain_parts() | {"first_variable": self._first_variable}

    def _take_parts(self, parts: Plain) -> None:
        super()._take_parts(parts)
        self._first_variable = parts["first_variable"]

    @property
    def margeff(self) -> pd.Series:
        """The same as ``estimate``."""
        return self.estimate

    @property
    def margeff_se(self) -> pd.Series:
        """The same as ``se``."""
        return self.se

    @property
    def margeff_cov(self) -> pd.DataFrame:
        """The same as ``cov()``."""
        return self.cov()

    def summary(self, alpha: float = 0.05) -> SummaryTable:
        """Return a table that prints and exports, with t statistics and p-values."""
        frame = self.summary_frame(alpha).drop(columns="note")
        frame.insert(2, "t", self.tvalues.to_numpy())
        frame.insert(3, "pvalue", self.pvalues.to_numpy())
        return SummaryTable(
            f"{self._record.estimand.title}, with {100 * (1 - alpha):g}% intervals",
            frame,
            self.remarks,
        )

    def plot_profile(self, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """Draw the margins against the first variable, with a line for each other entry."""
        frame = self.summary_frame(alpha)
        level = self._first_variable
        wide = {name: _by_line(frame[name], level) for name in ("estimate", "lower", "upper")}
        label = self._axis_label(alpha)
        ax = plotting.line_plot(wide["estimate"], label, ax, (wide["lower"], wide["upper"]))
        values = wide["estimate"].index
        if values.dtype.kind in "iu" and len(values) <= _MOST_TICKS:  # which may be codes
            ax.set_xticks(values)
        legend = ax.get_legend()
        if legend is not None and frame.index.nlevels == 1:
            legend.remove()
        return ax


def _by_line(values: pd.Series, level: int) -> pd.DataFrame:
    """Unstack all other levels in their own order, which pandas 2.2's unstack gets wrong."""
    if values.index.nlevels == 1:
        return values.to_frame()
    along = values.index.get_level_values(level)
    others = values.index.droplevel(level)
    rows = along.unique()
    columns = others.unique()
    table = np.full((len(rows), len(columns)), np.nan)
    table[rows.get_indexer(along), columns.get_indexer(others)] = values
    return pd.DataFrame(table, rows, columns)
