"""Belsby and Bjornstad's Figures 1 and 2, with the fitted model drawn over the data."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from surveymodels.data.columns.labels import Labels, combine_codes, crossed
from surveymodels.design.variance.statistic import Transformation
from surveymodels.display import plotting
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import counted, listing
from surveymodels.estimation.intervals import confidence
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.fitting.fit import Fit
from surveymodels.linalg.matrices import group_totals, indicator
from surveymodels.models.nonignorable.grouping import MOST_LEVELS, grouped, is_continuous
from surveymodels.models.nonignorable.specification import SelectionSpecification
from surveymodels.typing import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_DEFAULT_LINES = 4
_MOST_POINTS = 60


class _Across:
    """The rows of a fit, grouped along the horizontal axis."""

    def __init__(self, spec: SelectionSpecification, name: Label) -> None:
        frame = spec.frame
        if name is None:
            name = next(iter([*spec.excluded, *frame.predictors.columns]), None)
        if name is None:
            raise SurveyError("The outcome model has no covariate to draw against. Give x=.")
        self.name = name
        self.weights = frame.sample.weights[frame.rows]
        self._spec = spec
        self.labels = self.groups(name, 8)
        if self.labels.size > _MOST_POINTS:
            raise SurveyError(f"{name!r} has {self.labels.size:,} levels. Merge them, or give x=.")
        self.is_numeric = frame.whole.kind(name) == "number"
        self.positions = np.arange(self.labels.size, dtype=float)
        if self.is_numeric:
            self.positions = self.means(frame.whole.numbers(name)[frame.rows][:, None])[0]

    def groups(self, name: Label, count: int) -> Labels:
        frame = self._spec.frame
        if name == self._spec.response.outcome:
            raise SurveyError(f"Nonrespondents have no {name!r} to be drawn by. Use a covariate.")
        frame.whole.column(name)
        table = frame.whole.select([name], frame.rows)
        table.refuse(table.missing(name), name, "missing", "Fill it in, or draw by another column.")
        return grouped(table, name, self.weights, count)

    def means(self, values: np.ndarray, cells: Labels | None = None) -> np.ndarray:
        """Return the weighted mean of each column, in each group or in other cells."""
        cells = self.labels if cells is None else cells
        totals = group_totals(values.T * self.weights, cells.codes, cells.size)
        return totals / np.bincount(cells.codes, self.weights, cells.size)

    def finish(self, ax: Axes, label: str, key: str, points: np.ndarray) -> None:
        if not self.is_numeric:
            ax.set_xticks(self.positions, [plotting.text(level) for level in self.labels.levels])
        elif is_continuous(self._spec.frame.whole, self.name):
            plotting.format_ticks(ax.xaxis)
        else:
            ax.set_xticks(self.positions)
        ax.set(xlabel=plotting.text(self.name), ylabel=plotting.text(label))
        if lost := np.isnan(points).sum():
            key += f"\nNot drawn: {counted(lost, 'point')} with a share of 0 or 1."
        ax.set_title(key, loc="left", fontsize="small")


def _logit(shares: np.ndarray) -> np.ndarray:
    return np.where(np.abs(shares - 0.5) < 0.5 - 1e-6, special.logit(shares), np.nan)


def cumulative_logits(spec: SelectionSpecification, fit: Fit, x: Label, ax: Axes | None) -> Axes:
    across = _Across(spec, x)
    cuts, *shares = spec.cumulative(fit)
    fitted, completed = (_logit(across.means(each)) for each in shares)
    ax = plotting.axes(ax)
    handles = []
    for line, points in zip(fitted, completed, strict=True):
        handles += ax.plot(across.positions, line)
        ax.plot(across.positions, points, "o", markersize=4.5, color=handles[-1].get_color())
    plotting.legend(ax, handles, cuts, f"{cuts.name} up to")
    key = "Lines: the fitted model. Points: the completed sample."
    across.finish(ax, "cumulative logit", key, completed)
    return ax


def response_logits(
    spec: SelectionSpecification,
    fit: Fit,
    x: Label,
    by: Label | Sequence[Label],
    alpha: float,
    ax: Axes | None,
) -> Axes:
    across = _Across(spec, x)
    sample = fit.sample
    lines = _lines(spec, across, by)
    cells = combine_codes([lines.codes, across.labels.codes], [lines.size, across.labels.size])
    codes = np.full(len(sample), -1)
    size = cells.size
    first = cells.first_rows()
    codes[fit.rows] = cells.codes
    kinds = codes.copy()
    kinds[fit.rows] += size * spec.absent
    seen, unseen = (indicator(np.arange(size) + start, 2 * size) for start in (0, size))
    rates = sample.total(indicator(kinds, 2 * size)).mapped(Transformation(seen, seen + unseen))
    share = rates.estimate
    se = np.sqrt(sample.variances(rates, cells.levels).clip(0))
    df = DomainRows.of(codes, size, 1).degrees(sample)
    observed = _logit(share)
    margin = confidence.critical_value(alpha, df) * se / (share * (1 - share))
    fitted = _logit(across.means(spec.response_rates(fit)[:, None], cells)[0])

    ax = plotting.axes(ax)
    handles = []
    gap = 0.012 * np.ptp(across.positions)  # sets the lines' intervals side by side
    for code in range(lines.size):
        own = lines.codes[first] == code
        at = across.positions[across.labels.codes[first][own]] + gap * (code - (lines.size - 1) / 2)
        handles += ax.plot(at, fitted[own])
        colour = handles[-1].get_color()
        points = observed[own]
        ax.plot(at, points, "o", markersize=4.5, color=colour)
        ax.vlines(at, points - margin[own], points + margin[own], color=colour, linewidth=1)
    if lines.size > 1:
        plotting.legend(ax, handles, lines.levels, tuple(lines.levels.names))
    key = f"Lines: the fitted model. Points: the sample, with {100 * (1 - alpha):g}% intervals."
    across.finish(ax, "logit of the response rate", key, observed)
    return ax


def _lines(spec: SelectionSpecification, across: _Across, by: Label | Sequence[Label]) -> Labels:
    """Cross the columns ``by``; by default, the response model's covariates while they are few."""
    names = spec.frame.whole.column_list(by)
    parts = [across.groups(name, 3) for name in names]
    for name in spec.response.covariates if by is None else ():
        if name != across.name:
            more = [*parts, across.groups(name, 3)]
            parts = more if crossed(more).size <= _MOST_DEFAULT_LINES else parts
    if not parts:
        return spec.frame.table.groups(None, "by")
    if (lines := crossed(parts)).size > MOST_LEVELS:
        raise SurveyError(
            f"{listing(names)} would make {lines.size:,} lines, and {MOST_LEVELS} can be told "
            "apart. Merge levels, or give fewer columns in by=."
        )
    return lines
