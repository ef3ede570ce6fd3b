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

# What a plot can show and still be read.
_MOST_POINTS = 60  # along the horizontal axis
_MOST_DEFAULT_LINES = 4
_GROUPS_ON_AXIS = 8  # into which a continuous x is cut
_GROUPS_AS_LINES = 3  # into which a continuous column of by= is cut

_LEAST_SHARE = 1e-6  # a share nearer to 0 or 1 has no logit to draw
_LINE_OFFSET = 0.012  # of the axis's range; sets the lines' intervals side by side


class _HorizontalAxis:
    """The rows of a fit in ``groups`` of the covariate ``name``, drawn at their ``positions``."""

    def __init__(self, spec: SelectionSpecification, name: Label) -> None:
        frame = spec.frame
        if name is None:
            name = next(iter([*spec.instruments, *frame.predictors.columns]), None)
        if name is None:
            raise SurveyError("The outcome model has no covariate to draw against. Give x=.")
        self.name = name
        self._table = frame.all_rows
        self._weights = frame.sample.weights[frame.rows]

        self.groups = _covariate_groups(spec, name, _GROUPS_ON_AXIS)
        if self.groups.size > _MOST_POINTS:
            raise SurveyError(
                f"{name!r} has {self.groups.size:,} levels. Merge them, or give another x=."
            )
        self._is_numeric = frame.all_rows.kind(name) == "number"
        if self._is_numeric:
            self.positions = self.means(frame.all_rows.numbers(name)[frame.rows][:, None])[0]
        else:
            self.positions = np.arange(self.groups.size, dtype=float)

    def means(self, values: np.ndarray, cells: Labels | None = None) -> np.ndarray:
        """Return the weighted means of (rows, columns) as (columns, groups), or by other cells."""
        cells = self.groups if cells is None else cells
        totals = group_totals(values.T * self._weights, cells.codes, cells.size)
        return totals / np.bincount(cells.codes, self._weights, cells.size)

    def label(self, ax: Axes, ylabel: str, caption: str, points: np.ndarray) -> None:
        """Set the ticks, the labels and a caption, which counts the ``points`` that are missing."""
        if not self._is_numeric:
            ax.set_xticks(self.positions, [plotting.text(level) for level in self.groups.levels])
        elif is_continuous(self._table, self.name):
            plotting.format_ticks(ax.xaxis)
        else:
            ax.set_xticks(self.positions)
        ax.set(xlabel=plotting.text(self.name), ylabel=plotting.text(ylabel))

        n_missing = np.isnan(points).sum()
        if n_missing:
            caption += f"\nNot drawn: {counted(n_missing, 'point')} with a share of 0 or 1."
        ax.set_title(caption, loc="left", fontsize="small")


def _covariate_groups(spec: SelectionSpecification, name: Label, n_groups: int) -> Labels:
    """Return a column's levels in the rows used, or its quantile groups if it is continuous."""
    frame = spec.frame
    if name == spec.response.outcome:
        raise SurveyError(f"Nonrespondents have no {name!r} to be drawn by. Use a covariate.")
    frame.all_rows.column(name)  # refuses a name that is no column
    table = frame.all_rows.select([name], frame.rows)
    table.refuse(table.missing(name), name, "missing", "Fill it in, or draw by another column.")
    return grouped(table, name, frame.sample.weights[frame.rows], n_groups)


def _logit(shares: np.ndarray) -> np.ndarray:
    return np.where(np.abs(shares - 0.5) < 0.5 - _LEAST_SHARE, special.logit(shares), np.nan)


def cumulative_logits(spec: SelectionSpecification, fit: Fit, x: Label, ax: Axes | None) -> Axes:
    """Draw Figure 1: the logit of P(y <= cut), as fitted and in the completed sample."""
    axis = _HorizontalAxis(spec, x)
    shares = spec.cumulative_shares(fit)
    fitted = _logit(axis.means(shares.fitted))
    completed = _logit(axis.means(shares.completed))

    ax = plotting.axes(ax)
    handles = []
    for line, points in zip(fitted, completed, strict=True):
        handles += ax.plot(axis.positions, line)
        ax.plot(axis.positions, points, "o", markersize=4.5, color=handles[-1].get_color())
    plotting.legend(ax, handles, shares.cuts, f"{shares.cuts.name} up to")
    caption = "Lines: the fitted model. Points: the completed sample."
    axis.label(ax, "cumulative logit", caption, completed)
    return ax


def response_logits(
    spec: SelectionSpecification,
    fit: Fit,
    x: Label,
    by: Label | Sequence[Label],
    alpha: float,
    ax: Axes | None,
) -> Axes:
    """Draw Figure 2: the logit of the response rate, as fitted and in the sample."""
    axis = _HorizontalAxis(spec, x)
    lines = _line_groups(spec, axis.name, by)
    cells = combine_codes([lines.codes, axis.groups.codes], [lines.size, axis.groups.size])
    first_rows = cells.first_rows()
    cell_line = lines.codes[first_rows]
    cell_position = axis.positions[axis.groups.codes[first_rows]]
    observed, margin = _observed_logits(spec, fit, cells, alpha)
    fitted = _logit(axis.means(spec.response_rates(fit)[:, None], cells)[0])

    ax = plotting.axes(ax)
    handles = []
    offset = _LINE_OFFSET * np.ptp(axis.positions)
    for line in range(lines.size):
        is_on_line = cell_line == line
        positions = cell_position[is_on_line] + offset * (line - (lines.size - 1) / 2)
        handles += ax.plot(positions, fitted[is_on_line])
        colour = handles[-1].get_color()
        points = observed[is_on_line]
        ax.plot(positions, points, "o", markersize=4.5, color=colour)
        lower = points - margin[is_on_line]
        upper = points + margin[is_on_line]
        ax.vlines(positions, lower, upper, color=colour, linewidth=1)

    if lines.size > 1:
        plotting.legend(ax, handles, lines.levels, tuple(lines.levels.names))
    caption = f"Lines: the fitted model. Points: the sample, with {100 * (1 - alpha):g}% intervals."
    axis.label(ax, "logit of the response rate", caption, observed)
    return ax


def _observed_logits(
    spec: SelectionSpecification, fit: Fit, cells: Labels, alpha: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the logit of each cell's weighted response rate, and its margin of error."""
    sample = fit.sample
    n_cells = cells.size
    # The totals of each cell's respondents, and then of its nonrespondents.
    columns = np.where(spec.is_respondent, cells.codes, n_cells + cells.codes)
    totals = sample.total(indicator(fit.in_design_rows(columns), 2 * n_cells))
    respondents = indicator(np.arange(n_cells), 2 * n_cells)
    nonrespondents = indicator(n_cells + np.arange(n_cells), 2 * n_cells)
    rates = totals.mapped(Transformation(respondents, respondents + nonrespondents))

    rate = rates.estimate
    se = np.sqrt(sample.variances(rates, cells.levels).clip(0))
    df = DomainRows.of(fit.in_design_rows(cells.codes), n_cells, 1).degrees(sample)
    return _logit(rate), confidence.critical_value(alpha, df) * se / (rate * (1 - rate))


def _line_groups(spec: SelectionSpecification, x: Label, by: Label | Sequence[Label]) -> Labels:
    """Cross the columns ``by``; by default, the response model's covariates while they are few."""
    names = spec.frame.all_rows.column_list(by)
    variables = [_covariate_groups(spec, name, _GROUPS_AS_LINES) for name in names]
    if by is None:
        for name in spec.response.covariates:
            if name == x:
                continue
            candidate = _covariate_groups(spec, name, _GROUPS_AS_LINES)
            if crossed([*variables, candidate]).size <= _MOST_DEFAULT_LINES:
                variables.append(candidate)
    if not variables:
        return spec.frame.table.groups(None, "by")

    lines = crossed(variables)
    if lines.size > MOST_LEVELS:
        raise SurveyError(
            f"{listing(names)} would make {lines.size:,} lines, and {MOST_LEVELS} can be told "
            "apart. Merge levels, or give fewer columns in by=."
        )
    return lines
