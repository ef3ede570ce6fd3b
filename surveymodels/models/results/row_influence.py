"""How far each row moves the coefficients."""

from __future__ import annotations

from typing import TYPE_CHECKING, NoReturn

import numpy as np
import pandas as pd
from scipy import special

from surveymodels.display import plotting
from surveymodels.display.tabular import Tabular
from surveymodels.errors.hints import INFLUENCE_MEMBERS, missing_attribute
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.errors.public_calls import public_methods
from surveymodels.fitting.fit import Fit
from surveymodels.linalg.inverses import generalized_inverse
from surveymodels.linalg.products import quadratic_diagonal
from surveymodels.models.results.coefficients import Coefficients
from surveymodels.models.specification.specification import Specification

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_VECTOR_POINTS = 5000  # more would make a PDF or SVG of the plot slow to open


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
        is_large = len(table) > _MOST_VECTOR_POINTS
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
        plotting.format_ticks(ax.xaxis)
        return ax

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        ranked = self._table.sort_values("cooks_d", ascending=False, kind="stable")
        return "Influence of each row, largest first", ranked, []

    def __getattr__(self, name: str) -> NoReturn:
        raise missing_attribute(self, name, INFLUENCE_MEMBERS)


def row_influence(spec: Specification, fit: Fit, coefficients: Coefficients) -> RowInfluence:
    """Return ``w H^-1 s`` for one unit of each row, and its Cook's distance under the design.

    See "Models", docs/formulas.md.
    """
    entries = float(len(fit.rows)) * coefficients.count
    check_size("Rows times parameters", entries, MAX_MATRIX_ENTRIES // 3, "Fit on a subset.")
    unit_weights = spec.row_weights / fit.sample.freq[fit.rows]
    terms = fit.params(linearized=True).influence().terms
    moves = sum(term.expand(term.basis_rows(fit.rows)) for term in terms) * unit_weights[:, None]

    has_se = ~np.isnan(coefficients.se)
    metric = generalized_inverse(coefficients.cov[np.ix_(has_se, has_se)])
    cooks_distance = quadratic_diagonal(moves[:, has_se], metric) / has_se.sum()

    columns = [f"dfb_{name}" for name in coefficients.parameters.names]
    table = pd.DataFrame(moves / coefficients.se, spec.frame.table.frame.index, columns)
    table.insert(0, "cooks_d", cooks_distance)
    table.insert(0, "weight", fit.sample.per_unit(fit.sample.weights)[fit.rows])
    return RowInfluence(table, int(has_se.sum()), fit.sample.df)
