"""How far each row moves the coefficients."""

from __future__ import annotations

from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from surveymodels.display import plotting
from surveymodels.display.tabular import Tabular
from surveymodels.errors.hints import INFLUENCE_MEMBERS, missing_attribute
from surveymodels.errors.public_calls import public_methods

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public_methods
class RowInfluence(Tabular):
    """What ``get_influence()`` returns. It prints the most influential rows first."""

    def __init__(self, table: pd.DataFrame, size: int, df: float) -> None:
        self._table = table
        self._size = size
        self._df = df

    def summary_frame(self) -> pd.DataFrame:
        """Return each row's ``weight``, ``cooks_d``, and ``dfb_name`` for each coefficient."""
        return self._table.copy()

    @property
    def cooks_distance(self) -> tuple[np.ndarray, np.ndarray]:
        """The distances and, as in statsmodels, their upper tails in the F distribution."""
        distance = self._table["cooks_d"].to_numpy(copy=True)
        return distance, special.fdtrc(self._size, self._df, distance)

    @property
    def dfbetas(self) -> np.ndarray:
        """Each coefficient's move in standard errors, as rows by coefficients."""
        return self._table.iloc[:, 2:].to_numpy(copy=True)

    def plot_influence(self, labelled: int = 5, ax: Axes | None = None) -> Axes:
        """Draw each row's Cook's distance against its weight, and label the largest."""
        table = self._table
        ax = plotting.axes(ax)
        is_large = len(table) > 5000
        ax.plot(table["weight"], table["cooks_d"], "o", alpha=0.4, ms=4, rasterized=is_large)
        # Labels take the two sides in turn, so that close neighbours can both be read.
        for rank, (label, row) in enumerate(table.nlargest(labelled, "cooks_d").iterrows()):
            shift, side = (-5, "right") if rank % 2 else (5, "left")
            ax.annotate(
                plotting.text(label),
                (row["weight"], row["cooks_d"]),
                (shift, 0),
                textcoords="offset points",
                fontsize=8,
                ha=side,
                va="center",
            )
        ax.margins(x=0.08)
        ax.set(xlabel="weight", ylabel="Cook's distance under the design")
        plotting.plain_numbers(ax.xaxis)
        return ax

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        ranked = self._table.sort_values("cooks_d", ascending=False, kind="stable")
        return "Influence of each row, largest first", ranked, []

    def __getattr__(self, name: str) -> NoReturn:
        raise missing_attribute(self, name, INFLUENCE_MEMBERS)
