"""Survival probabilities as estimates, with log-log intervals and a step plot."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.display import plotting
from surveymodels.errors import SurveyError
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.intervals import confidence
from surveymodels.estimation.intervals.rule import IntervalRule, OnScale, Precision
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import Note, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.inference.follow_up import read_times
from surveymodels.linalg.matrices import indicator
from surveymodels.typing import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MOST_TIMES = 1000
THINNED_TIMES = 200
_MOST_DRAWN = 30
_LATE = Note("after the end of follow-up")
_NO_EVENT = Note("no event yet, so no interval")
_NOBODY_LEFT = Note("nobody left, so no interval")
_NO_RATIO = Note("no finite hazard ratio")


@dataclass(frozen=True)
class Curves:
    """Some survival curves, which can be evaluated at any times."""

    sample: Sample
    # Of rising times: the probabilities by curve and time, and a mark on those with no error.
    evaluate: Callable[[np.ndarray], tuple[Statistic, np.ndarray | None]]
    labels: pd.Index | None  # None for the one curve of a whole population
    rows: DomainRows  # with an entry for each curve
    ends: np.ndarray  # of each curve's follow-up
    event_times: np.ndarray
    time_name: Label
    estimator: Estimator
    remarks: tuple[str, ...]

    def default_times(self) -> np.ndarray:
        """Return the event times, thinned if many, as the variance costs their square."""
        times = np.unique(self.event_times)
        if len(times) > MOST_TIMES:
            return times[np.linspace(0, len(times) - 1, THINNED_TIMES).round().astype(int)]
        return times if len(times) else np.unique(self.ends)


def log_log(precision: Precision, alpha: float) -> confidence.Limits:
    """Return Wald limits for log(-log S), as probabilities. There are none at 0 and 1."""
    share, se, df, _ = precision
    share = np.where((share > 0) & (share < 1), share, np.nan)
    hazard = -np.log(share)
    low, high = confidence.wald(np.log(hazard), se / (share * hazard), df, alpha)
    return np.exp(-np.exp(high)), np.exp(-np.exp(low))


@public_methods
class SurvivalCurves(Estimates):
    """``Estimates`` of the probability of having had no event, by curve and time."""

    def __init__(self, curves: Curves, at: ArrayLike | None) -> None:
        times = curves.default_times() if at is None else read_times(at)
        self._curves = curves
        self._times = times
        count = len(curves.ends)
        statistic, unknown = curves.evaluate(np.sort(times).astype(float))
        order = (len(times) * np.arange(count)[:, None] + np.argsort(np.argsort(times))).ravel()
        if (np.diff(order) < 0).any():
            statistic = statistic.mapped(Transformation(indicator(order, len(order))))
        # A curve that has not reached zero is unknown after its last unit has left.
        is_late = (times > curves.ends[:, None]).ravel() & (statistic.estimate != 0)
        statistic.values = np.where(is_late, np.nan, statistic.values)
        values = statistic.estimate
        remarks = curves.remarks
        if at is None and (every := len(np.unique(curves.event_times))) > len(times):
            remarks += (f"These are {len(times)} of {every:,} event times; at= gives any others.",)
        marks = {_LATE: is_late, _NO_EVENT: values == 1, _NOBODY_LEFT: values == 0}
        if unknown is not None:
            unknown = unknown[order]
            marks[_NO_RATIO] = unknown
        by_curve = indicator(np.repeat(np.arange(count), len(times)), count)
        rows = replace(curves.rows, entries=by_curve @ curves.rows.entries)
        is_one_time = at is not None and not np.ndim(at) and curves.labels is not None
        index = None if is_one_time else pd.Index(times, name=curves.time_name)
        entries = EstimateIndex.of(curves.labels, index, curves.time_name)
        estimator = curves.estimator
        if is_one_time:  # which the index then does not show
            estimator = replace(estimator, options={**estimator.options, "at": float(times[0])})
        record = Record.of(
            curves.sample,
            statistic,
            entries.with_role(curves.time_name, "listed"),
            estimator,
            kind="proportion",
            support=Support(rows),
            interval=IntervalRule(OnScale("log-log", log_log)),
            notes=Notes(marks, remarks, unknown),
        )
        super().__init__(record)

    def plot(self, alpha: float = 0.05, method: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw each whole curve as steps with a pointwise band, and return the Matplotlib axes.

        Parameters
        ----------
        alpha, method
            As in :meth:`conf_int`.
        ax : Axes, optional

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign({"years": [1, 2, 3, 4, 5], "died": [1, 0, 1, 1, 0]})
        >>> ax = sv.survival(design, "years", "died").plot()
        """
        curves = self._curves
        count = len(self._curves.ends)
        if count > _MOST_DRAWN:
            raise SurveyError(
                f"There are {count:,} curves, and a plot shows at most {_MOST_DRAWN}. Estimate "
                "fewer at once."
            )
        times = np.unique(np.r_[0, curves.default_times(), curves.ends])
        table = SurvivalCurves(curves, times).summary_frame(alpha, method)
        columns = table[["estimate", "lower", "upper"]].to_numpy().reshape(count, len(times), 3)
        ax = plotting.axes(ax)
        handles = []
        for end, curve in zip(curves.ends, columns, strict=True):
            x = times[times <= end]
            share, lower, upper = curve[times <= end].T
            handles += ax.step(np.r_[0, x], np.r_[1, share], where="post")
            # Each step's band reaches the next time, even if that has no band of its own.
            edges, lower, upper = np.repeat(x, 2)[1:-1], *np.repeat([lower, upper], 2, 1)[:, :-2]
            colour = handles[-1].get_color()
            ax.fill_between(edges, lower, upper, color=colour, alpha=0.15, linewidth=0)
        ax.set(
            xlabel=plotting.text(curves.time_name),
            ylabel=plotting.text(self._axis_label(alpha)),
        )
        ax.set_xlim(left=0)
        ax.set_ylim(bottom=max(ax.get_ylim()[0], -0.02))
        plotting.plain_numbers(ax.xaxis)
        if curves.labels is not None:
            plotting.legend(ax, handles, curves.labels, tuple(curves.labels.names))
        return ax
