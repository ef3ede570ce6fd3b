"""What each weighting step did."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from surveymodels.design.base import Design, sample_of
from surveymodels.display import plotting
from surveymodels.display.export import Exportable
from surveymodels.display.page import Block, Page, page_html
from surveymodels.display.tabular import frame_text
from surveymodels.errors.public_calls import public, public_methods

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@public_methods
@dataclass(frozen=True, repr=False)
class WeightReport(Exportable):
    """What :func:`weight_report` returns.

    Attributes
    ----------
    steps : DataFrame
        For the base weights and after each step, over the units with weight: ``units``, ``sum``,
        ``min``, ``max``, ``cv``, Kish's ``vif`` (1 + cv squared) and ``effective_n``.
    margins : DataFrame
        For each known total: ``target``, ``achieved`` by its step, and ``final`` after all steps.
    weights : DataFrame
        Each row's weight at each stage.
    """

    steps: pd.DataFrame
    margins: pd.DataFrame
    weights: pd.DataFrame
    _short_names: tuple[str, ...] = ()  # of the stages, for the plot

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the spread of the weights, over their mean, at each stage; return the axes.

        Parameters
        ----------
        ax : Axes, optional
        """
        ax = plotting.axes(ax, height=1.4 + 0.55 * len(self.steps))
        names = self._short_names or self.weights.columns
        labels = []
        for at, ((_, column), (_, row)) in enumerate(
            zip(self.weights.items(), self.steps.iterrows(), strict=True)
        ):
            ends = (
                np.percentile(column[column != 0], [0, 25, 50, 75, 100]) * row["units"] / row["sum"]
            )
            ax.plot(ends[[0, 4]], [at, at], "|-", color="C0", linewidth=1)
            ax.plot(ends[[1, 3]], [at, at], color="C0", linewidth=9, solid_capstyle="butt")
            ax.plot(ends[2], at, "k|", markersize=14)
            labels.append(f"{plotting.text(names[at])}\nVIF {row['vif']:.3f}")
        ax.set_yticks(range(len(labels)), labels)
        ax.set(
            ylim=(len(labels) - 0.5, -0.5),
            xlabel="weight over the mean weight: range and quartiles",
        )
        ax.grid(axis="x", alpha=0.3)
        return ax

    def _tables(self) -> list[pd.DataFrame]:
        return [self.steps, self.margins] if len(self.margins) else [self.steps]

    def _page(self) -> Page:
        return Page("Weights by step", [Block(frame) for frame in self._tables()])

    def __repr__(self) -> str:
        return "\n\n".join(map(frame_text, self._tables()))

    def _repr_html_(self) -> str:
        return page_html(self._page(), 60)


def _describe(weights: np.ndarray, freq: np.ndarray) -> dict[str, float]:
    freq = freq * (weights != 0)
    units = freq.sum()
    total = freq @ weights
    present = weights[freq > 0]
    spread = np.sqrt(freq @ (weights - total / units) ** 2 / units) * units / total
    spread = 0.0 if abs(spread) < 1e-12 else spread
    sizes = {"units": int(units), "sum": total, "min": present.min(), "max": present.max()}
    return sizes | {"cv": spread, "vif": 1 + spread**2, "effective_n": units / (1 + spread**2)}


@public
def weight_report(design: Design) -> WeightReport:
    """Summarise the weights after each step, and check the margins against their targets.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign

    Returns
    -------
    WeightReport

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, weights="pw")
    >>> report = sv.weight_report(sv.trim(design, upper=40))
    >>> report.steps["vif"].round(2).tolist()
    [1.19, 1.09]
    >>> ax = report.plot()
    """
    sample = sample_of(design)
    stages = {"0 base": sample.history[0].before if sample.history else sample.weights}
    margins = []
    for number, change in enumerate(sample.history, 1):
        stages[f"{number} {change.step.description}"] = change.after
        found, final = (change.step.margins(weights) for weights in (change.after, sample.weights))
        if found is not None and final is not None:
            margins.append(found.assign(step=number, final=final["achieved"].to_numpy()))
    weights = pd.DataFrame(
        {name: sample.per_unit(w) for name, w in stages.items()}, sample.table.frame.index
    )
    rows = [_describe(column.to_numpy(), sample.freq) for _, column in weights.items()]
    columns = ["step", "margin", "level", "target", "achieved", "final"]
    table = pd.concat(margins)[columns] if margins else pd.DataFrame(columns=columns)
    table["level"] = [
        ", ".join(map(str, v)) if isinstance(v, tuple) else str(v) for v in table["level"]
    ]
    methods = ["base", *(change.step.definition.method for change in sample.history)]
    short_names = tuple(f"{number} {method}" for number, method in enumerate(methods))
    steps = pd.DataFrame(rows, weights.columns)
    return WeightReport(steps, table.set_index(columns[:3]), weights, short_names)
