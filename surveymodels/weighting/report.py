"""What each weighting step did."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.display import plotting
from surveymodels.display.export import Exportable
from surveymodels.display.page import REPR_ROWS, Block, Page, page_html
from surveymodels.display.tabular import frame_text
from surveymodels.errors.public_calls import public, public_methods

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ROUNDING = 1e-12  # a smaller coefficient of variation is that of equal weights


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
    _freq: np.ndarray | None = None  # of the rows, unless all are 1

    def plot(self, ax: Axes | None = None) -> Axes:
        """Draw the spread of the weights, over their mean, at each stage; return the axes.

        Parameters
        ----------
        ax : Axes, optional
        """
        ax = plotting.axes(ax, height=1.4 + 0.55 * len(self.steps))
        names = self._short_names or self.weights.columns
        freq = np.ones(len(self.weights)) if self._freq is None else self._freq
        labels = []
        for stage, (_, facts) in enumerate(self.steps.iterrows()):
            weights = self.weights.iloc[:, stage].to_numpy()
            quartiles = _quartiles(weights[weights != 0], freq[weights != 0])
            lowest, first, median, third, highest = quartiles * facts["units"] / facts["sum"]
            height = [stage, stage]
            ax.plot([lowest, highest], height, "|-", color="C0", linewidth=1)
            ax.plot([first, third], height, color="C0", linewidth=9, solid_capstyle="butt")
            ax.plot(median, stage, "k|", markersize=14)
            labels.append(f"{plotting.text(names[stage])}\nVIF {facts['vif']:.3f}")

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
        return page_html(self._page(), REPR_ROWS)


def _quartiles(weights: np.ndarray, freq: np.ndarray) -> np.ndarray:
    """Return the least, the quartiles and the greatest of the units, interpolated as by NumPy."""
    order = np.argsort(weights)
    ends = np.cumsum(freq[order])
    ranks = np.column_stack([ends - freq[order], ends - 1])  # of a row's first and last unit
    return np.interp(np.linspace(0, ends[-1] - 1, 5), ranks.ravel(), weights[order].repeat(2))


def _describe(weights: np.ndarray, freq: np.ndarray) -> dict[str, float]:
    """Return one row of ``WeightReport.steps``, with Kish's variance inflation factor.

    See "Weighting", docs/formulas.md.
    """
    freq = np.where(weights != 0, freq, 0)
    n_units = freq.sum()
    total = freq @ weights
    deviation = np.sqrt(freq @ (weights - total / n_units) ** 2 / n_units)
    cv = deviation * n_units / total
    if abs(cv) < _ROUNDING:
        cv = 0.0
    vif = 1 + cv**2
    nonzero = weights[freq > 0]
    return {
        "units": int(n_units),
        "sum": total,
        "min": nonzero.min(),
        "max": nonzero.max(),
        "cv": cv,
        "vif": vif,
        "effective_n": n_units / vif,
    }


def _weights_by_stage(sample: Sample) -> pd.DataFrame:
    """Return the weight of one unit in each row, before the steps and after each."""
    stages = {"0 base": sample.history[0].before if sample.history else sample.weights}
    for number, applied in enumerate(sample.history, 1):
        stages[f"{number} {applied.step.description}"] = applied.after
    columns = {name: sample.per_unit(weights) for name, weights in stages.items()}
    return pd.DataFrame(columns, sample.table.frame.index)


def _margins_by_step(sample: Sample) -> pd.DataFrame:
    """Return ``WeightReport.margins``, indexed by step, margin and level."""
    tables = []
    for number, applied in enumerate(sample.history, 1):
        after_step = applied.step.margins(applied.after)
        after_all = applied.step.margins(sample.weights)
        if after_step is not None and after_all is not None:
            tables.append(after_step.assign(step=number, final=after_all["achieved"].to_numpy()))

    keys = ["step", "margin", "level"]
    columns = [*keys, "target", "achieved", "final"]
    table = pd.concat(tables)[columns] if tables else pd.DataFrame(columns=columns)
    table["level"] = [_level_text(level) for level in table["level"]]
    return table.set_index(keys)


def _level_text(level: object) -> str:
    return ", ".join(map(str, level)) if isinstance(level, tuple) else str(level)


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
    weights = _weights_by_stage(sample)
    rows = [_describe(column.to_numpy(), sample.freq) for _, column in weights.items()]
    steps = pd.DataFrame(rows, weights.columns)
    methods = ["base", *(applied.step.definition.method for applied in sample.history)]
    short_names = tuple(f"{number} {method}" for number, method in enumerate(methods))
    return WeightReport(steps, _margins_by_step(sample), weights, short_names, sample.repeats)
