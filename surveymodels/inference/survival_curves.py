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
from surveymodels.estimation.intervals import scales
from surveymodels.estimation.intervals.rule import (
    IntervalMethod,
    IntervalRule,
)
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import ONE_PSU, Note, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.inference.follow_up import read_times
from surveymodels.linalg.matrices import indicator
from surveymodels.persistence.plain import Plain
from surveymodels.persistence.removal import needs_sample
from surveymodels.typing import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.lines import Line2D

# The variance costs the square of the times, so by default many event times are thinned.
_MOST_DEFAULT_TIMES = 1000
_THINNED_TIMES = 200
_MOST_DRAWN = 30  # more curves, each with its band, cannot be told apart
_LOWEST_ON_AXIS = -0.02  # just under 0, so that a curve that reaches it stays in view

_LATE = Note("after the end of follow-up")
_NO_EVENT = Note("no event yet, so no interval")
_NOBODY_LEFT = Note("nobody left, so no interval")
_NO_RATIO = Note("no finite hazard ratio")


@dataclass(frozen=True)
class Curves:
    """Some survival curves, which can be evaluated at any times."""

    sample: Sample
    # Takes rising times. Returns the probabilities by curve and then time, and a mark on those
    # whose standard error is unknown, if there can be any.
    evaluate: Callable[[np.ndarray], tuple[Statistic, np.ndarray | None]]
    labels: pd.Index | None  # None for the one curve of a whole population
    rows: DomainRows  # with an entry for each curve
    follow_up_ends: np.ndarray  # of each curve's follow-up
    event_times: np.ndarray  # in any order, and maybe repeated
    matched: Callable[[np.ndarray], np.ndarray]  # as in ``FollowUp``
    time_name: Label
    estimator: Estimator
    remarks: tuple[str, ...]
    # For a model's curves: marks the points, by curve and then time, that rest on one PSU.
    rests_on_one_psu: Callable[[Statistic], np.ndarray] | None = None

    def default_times(self) -> np.ndarray:
        """Return the event times, thinned if many; with no event, the ends of follow-up."""
        times = np.unique(self.event_times)
        if len(times) > _MOST_DEFAULT_TIMES:
            return times[np.linspace(0, len(times) - 1, _THINNED_TIMES).round().astype(int)]
        return times if len(times) else np.unique(self.follow_up_ends)

    def evaluate_in_order(self, times: np.ndarray) -> tuple[Statistic, np.ndarray | None]:
        """As ``evaluate``, for distinct times in any order, which the results keep."""
        survival, has_unknown_se = self.evaluate(np.sort(self.matched(times)))
        time_ranks = np.argsort(np.argsort(times))
        curve_starts = len(times) * np.arange(len(self.follow_up_ends))
        order = (curve_starts[:, None] + time_ranks).ravel()
        if (np.diff(order) < 0).any():
            survival = survival.mapped(Transformation(indicator(order, len(order))))
        return survival, None if has_unknown_se is None else has_unknown_se[order]

    def support(self, n_times: int) -> Support:
        """Return the rows behind each curve, repeated for each time."""
        n_curves = len(self.follow_up_ends)
        to_curve = indicator(np.repeat(np.arange(n_curves), n_times), n_curves)
        return Support(replace(self.rows, entries=to_curve @ self.rows.entries))


def _survival_record(curves: Curves, times: np.ndarray, at: ArrayLike | None) -> Record:
    """Return the estimates at ``times``, which are the user's ``at`` or else the default."""
    survival, has_unknown_se = curves.evaluate_in_order(times)
    # A curve that has not reached zero is unknown after its last unit has left.
    is_after_end = curves.matched(times) > curves.follow_up_ends[:, None]
    is_late = is_after_end.ravel() & (survival.estimate != 0)
    survival.values = np.where(is_late, np.nan, survival.values)

    marks = {
        _LATE: is_late,
        _NO_EVENT: survival.estimate == 1,
        _NOBODY_LEFT: survival.estimate == 0,
    }
    if has_unknown_se is not None:
        marks[_NO_RATIO] = has_unknown_se
    if curves.rests_on_one_psu is not None:
        marks[ONE_PSU] = curves.rests_on_one_psu(survival)
    remarks = curves.remarks
    if at is None:
        n_event_times = len(np.unique(curves.event_times))
        if n_event_times > len(times):
            remarks += (
                f"These are {len(times)} of {n_event_times:,} event times; at= gives any others.",
            )

    estimator = curves.estimator
    is_one_number = at is not None and np.ndim(at) == 0
    if is_one_number and curves.labels is not None:  # the index then shows only the curves
        time_index = None
        estimator = replace(estimator, options={**estimator.options, "at": float(times[0])})
    else:
        time_index = pd.Index(times, name=curves.time_name)
    entries = EstimateIndex.of(curves.labels, time_index, curves.time_name)

    return Record.of(
        curves.sample,
        survival,
        entries.with_role(curves.time_name, "listed"),
        estimator,
        kind="proportion",
        support=curves.support(len(times)),
        interval=IntervalRule(scales.LOG_LOG),
        notes=Notes(marks, remarks, has_unknown_se),
    )


def _draw_steps(
    ax: Axes, times: np.ndarray, survival: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> Line2D:
    """Draw one curve from 1 at time 0, with its band, and return its line."""
    (line,) = ax.step(np.r_[0, times], np.r_[1, survival], where="post")
    # Each step's band reaches the next time, even if that has no band of its own.
    step_ends = times.repeat(2)[1:-1]
    band = (lower[:-1].repeat(2), upper[:-1].repeat(2))
    ax.fill_between(step_ends, *band, color=line.get_color(), alpha=0.15, linewidth=0)
    return line


@public_methods
class SurvivalCurves(Estimates):
    """``Estimates`` of the probability of having had no event, by curve and time."""

    def __init__(self, curves: Curves, at: ArrayLike | None) -> None:
        self._whole_curves: Curves | None = curves  # None once the data are removed
        self._has_every_step = at is None
        self._times = curves.default_times() if at is None else read_times(at)
        super().__init__(_survival_record(curves, self._times, at))

    @property
    def _curves(self) -> Curves:
        if self._whole_curves is None:
            raise needs_sample("This")
        return self._whole_curves

    def plot(
        self, alpha: float = 0.05, method: IntervalMethod | None = None, ax: Axes | None = None
    ) -> Axes:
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
        if (
            self._whole_curves is None and not self._has_every_step
        ):  # steps between them would mislead
            return super().plot(alpha, method, ax)
        n_curves = self._record.size // len(self._times)
        if n_curves > _MOST_DRAWN:
            raise SurveyError(
                f"There are {n_curves:,} curves, and a plot shows at most {_MOST_DRAWN}. Estimate "
                "fewer at once."
            )
        curves = self._whole_curves
        if curves is None:
            times = self._times
            table = self.summary_frame(alpha, method)
            ends = np.full(n_curves, np.inf)  # past its end, a curve has no estimate to draw
        else:
            times = np.unique(np.r_[0, curves.default_times(), curves.follow_up_ends])
            table = SurvivalCurves(curves, times).summary_frame(alpha, method)
            ends = curves.follow_up_ends
        by_curve = table[["estimate", "lower", "upper"]].to_numpy().reshape(n_curves, len(times), 3)

        ax = plotting.axes(ax)
        handles = []
        for end, curve in zip(ends, by_curve, strict=True):
            is_followed = times <= end
            survival, lower, upper = curve[is_followed].T
            handles.append(_draw_steps(ax, times[is_followed], survival, lower, upper))

        ax.set(
            xlabel=plotting.text(table.index.names[-1]),
            ylabel=plotting.text(self._axis_label(alpha)),
        )
        ax.set_xlim(left=0)
        ax.set_ylim(bottom=max(ax.get_ylim()[0], _LOWEST_ON_AXIS))
        plotting.format_ticks(ax.xaxis)
        if table.index.nlevels > 1:
            labels = table.index.droplevel(-1)[:: len(times)]
            plotting.legend(ax, handles, labels, tuple(labels.names))
        return ax

    def _plain_parts(self) -> Plain:
        # Other times are those of single events, so they are not kept.
        times = {"times": np.array(self._times), "has_every_step": self._has_every_step}
        return super()._plain_parts() | times

    def _take_parts(self, parts: Plain) -> None:
        super()._take_parts(parts)
        self._whole_curves = None
        self._times = parts["times"]
        self._has_every_step = parts["has_every_step"]
