"""Growth and chained levels, with their aggregation, revision statistics and plots."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, TypeAlias

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, factorize, locate, position_of
from surveymodels.data.columns.numbers import to_numbers
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.influence import Influence
from surveymodels.design.variance.statistic import Statistic
from surveymodels.display import plotting
from surveymodels.display.tabular import Tabular
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.panel.chain import Benchmark, Chain, benchmark_levels
from surveymodels.panel.intervals import Borrowing
from surveymodels.panel.treatment import LinkOptions
from surveymodels.persistence.storage import Stored, recorded
from surveymodels.typing import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: The cell variables to keep, or each cell's group; None puts all cells in one.
Grouping: TypeAlias = Label | list[Label] | dict[Label, Label] | pd.Series | None


@public_methods
class LinkRelativeResults(Stored, Tabular):
    """What :func:`link_relative` returns.

    Examples
    --------
    >>> import surveymodels as sv
    >>> sample, truth = sv.datasets.simulate_panel(3)
    >>> res = sv.link_relative(
    ...     sample, unit="unit", period="month", value="employment", weights="weight",
    ...     cell="cell", benchmark=truth.xs(0, level="month"), method="robust",
    ... )
    >>> len(res.growth), len(res.aggregate().levels)
    (36, 13)
    >>> bool(res.rebenchmark(6, truth.xs(6, level="month")).levels[0, 6] == truth[0, 6])
    True
    >>> res.revisions(truth).index.tolist()
    ['last level', 'last level, %', 'change', 'change, %']
    >>> axes = res.plot(0, truth=truth), res.plot_weights(3, 0)
    """

    def __init__(
        self,
        chain: Chain,
        weighted: Chain,
        sample: Sample | None,
        units: pd.DataFrame,
        options: LinkOptions,
    ) -> None:
        self._chain = chain
        self._weighted = weighted
        self._sample = sample
        self._units = units
        self._options = options
        self._method = options.method

    def _fingerprint(self) -> np.ndarray:
        levels = self._chain.levels[0].ravel()
        return np.r_[levels[:: 1 + len(levels) // 500], np.nan_to_num(levels).mean()]

    def _series(self, values: np.ndarray, first: int, name: str) -> pd.Series:
        return pd.Series(
            values[0, :, first:].ravel(), self._chain.index(first), name=name, copy=True
        )

    def _replicated(self, what: str) -> Sample:
        if self._sample is None:
            raise SurveyError(f"{what} need the design: pass strata= to link_relative.")
        return self._sample

    def _errors(self, values: np.ndarray, first: int, name: str) -> pd.Series:
        sample = self._replicated("Standard errors")
        statistic = Statistic(values[..., first:].reshape(len(values), -1), Influence)
        index = self._chain.index(first)
        errors = pd.Series(np.sqrt(sample.variances(statistic, index)), index, name=name)
        return errors.mask(np.isnan(statistic.estimate))

    @property
    def growth(self) -> pd.Series:
        """The ratio to the previous period, by cell and period, from the second period on."""
        return self._series(self._chain.growth, 1, "growth")

    @property
    def levels(self) -> pd.Series:
        """The latest benchmark times all growth since, by cell and period."""
        return self._series(self._chain.levels, 0, "level")

    @property
    def growth_se(self) -> pd.Series:
        """Bootstrap standard errors of ``growth``."""
        return self._errors(self._chain.growth, 1, "growth_se")

    @property
    def levels_se(self) -> pd.Series:
        """Bootstrap standard errors of ``levels``."""
        return self._errors(self._chain.levels, 0, "level_se")

    def conf_int(
        self, what: Literal["levels", "growth"] = "levels", alpha: float = 0.05
    ) -> pd.DataFrame:
        """Return confidence limits that allow for shocks the sample missed, and for trimming.

        They borrow from the other cells and periods, and are not symmetric about an estimate
        that is biased. A given benchmark has no width.

        Parameters
        ----------
        what : {"levels", "growth"}
        alpha : float
            One minus the confidence level.

        Returns
        -------
        DataFrame
            Columns ``lower`` and ``upper``, indexed like the estimates.

        Examples
        --------
        >>> import surveymodels as sv
        >>> sample, truth = sv.datasets.simulate_panel(3, months=2)
        >>> res = sv.link_relative(
        ...     sample, unit="unit", period="month", value="employment", weights="weight",
        ...     cell="cell", strata=["cell", "size_class"], fpc="fpc", rng=0,
        ... )
        >>> res.conf_int("growth", alpha=0.1).columns.tolist()
        ['lower', 'upper']
        """
        check_choice("what", what, ("levels", "growth"))
        chain = self._chain
        sample = self._replicated("Intervals")
        borrowing = Borrowing.of(chain, self._weighted, sample, self._options)
        first = int(what == "growth")
        centre, margin = borrowing.growth(alpha) if first else borrowing.levels(alpha)
        estimate = (chain.growth if first else chain.levels)[0]
        lower = np.clip(centre * (1 - margin), 0, estimate)
        upper = np.maximum(centre * (1 + margin), estimate)
        limits = {"lower": lower[:, first:].ravel(), "upper": upper[:, first:].ravel()}
        return pd.DataFrame(limits, chain.index(first))

    @property
    def matched(self) -> pd.DataFrame:
        """Each matched unit, with its ``residual``, ``weight``, ``used_weight`` and more."""
        return self._units.copy()

    @property
    def treated(self) -> pd.DataFrame:
        """The rows of ``matched`` whose weight was changed."""
        return self._units[~np.isclose(self._units["used_weight"], self._units["weight"], 1e-9, 0)]

    def summary_frame(self) -> pd.DataFrame:
        """Return growth and levels, their standard errors if there are any, and a ``note``."""
        chain = self._chain
        columns = [self._series(chain.growth, 0, "growth"), self.levels]
        if self._sample is not None:
            columns.insert(1, self._errors(chain.growth, 0, "growth_se"))
            columns.append(self.levels_se)
        is_later = np.arange(len(chain.periods)) > 0
        cases = [np.isnan(chain.growth) & is_later, np.isnan(chain.levels)]
        notes = np.select(cases, ["no matched sample", "chain broken"], "")
        return pd.concat([*columns, self._series(notes, 0, "note")], axis=1)

    def _with(self, chain: Chain, weighted: Chain) -> LinkRelativeResults:
        return LinkRelativeResults(chain, weighted, self._sample, self._units, self._options)

    @recorded
    def rebenchmark(self, period: Label, benchmark: Benchmark) -> LinkRelativeResults:
        """Restart the chain from known levels in a later period. Earlier levels do not change.

        Parameters
        ----------
        period : label
        benchmark : Series by cell, or float
        """
        at = position_of(period, self._chain.periods, "The period")
        levels = benchmark_levels(benchmark, self._chain.cells)
        return self._with(
            *(each.rebenchmarked(at, levels) for each in (self._chain, self._weighted))
        )

    @recorded
    def aggregate(self, by: Grouping = None) -> LinkRelativeResults:
        """Add the cells' levels; growth is then that of the sum.

        Parameters
        ----------
        by : level name, list of them, dict or Series, optional
            The cell variables to keep, or each cell's group. The default adds all cells.
        """
        groups = self._groups(by)
        cells = None if by is None else groups.levels
        return self._with(self._chain.added(groups, cells), self._weighted.added(groups, cells))

    @recorded
    def give_back(self, by: Grouping = None) -> LinkRelativeResults:
        """Share what the method trimmed among the cells, so that their sum loses its bias.

        In each period, every group of cells then adds up to its ``method="weighted"`` estimate.
        Cells share the difference in proportion to their unsampled parts. Rebenchmark first.

        Parameters
        ----------
        by : level name, list of them, dict or Series, optional
            The groups, as in :meth:`aggregate`. The default shares among all cells.

        Returns
        -------
        LinkRelativeResults
            For the same cells. ``matched`` and ``treated`` keep the trimmed weights.

        Examples
        --------
        >>> import surveymodels as sv
        >>> sample, truth = sv.datasets.simulate_panel(3)
        >>> columns = dict(unit="unit", period="month", value="employment", weights="weight")
        >>> robust = sv.link_relative(sample, **columns, cell="cell", method="robust")
        >>> weighted = sv.link_relative(sample, **columns, cell="cell")
        >>> gap = robust.give_back().aggregate().levels - weighted.aggregate().levels
        >>> bool(gap.abs().max() < 1e-6)
        True
        """
        is_alone = by is None and self._chain.cells is None
        groups = np.zeros(1, np.intp) if is_alone else self._groups(by).codes
        return self._with(self._chain.given_back(self._weighted, groups), self._weighted)

    def _groups(self, by: Grouping) -> Labels:
        cells = self._chain.cells
        if cells is None:
            raise SurveyError("There are no cells to add. Pass cell= to link_relative.")
        entries = EstimateIndex(cells)
        if isinstance(by, dict | pd.Series):
            given = pd.Series(by)
            at = locate(cells, given.index)
            groups = factorize(given.iloc[at].rename(given.name or "group"))
            if (at < 0).any() or (groups.codes < 0).any():
                missing = cells[(at < 0) | (groups.codes < 0)]
                raise SurveyError(f"The cells {listing(missing)} have no group. Give each one.")
            return groups.observed()
        names = [] if by is None else by if isinstance(by, list) else [by]
        return entries.groups(sorted(entries.level(name) for name in names))

    def _aligned(self, truth: pd.Series) -> np.ndarray:
        index = self._chain.index()
        if set(truth.index.names) == set(index.names) and index.nlevels > 1:
            truth = truth.reorder_levels(index.names)
        values = np.append(to_numbers(truth), np.nan)[locate(index, truth.index)]
        if np.isnan(values).any():
            raise SurveyError(
                f"truth has no value for {listing(index[np.isnan(values)])}. Add them."
            )
        return values.reshape(-1, len(self._chain.periods))

    def revisions(self, truth: pd.Series) -> pd.DataFrame:
        """Summarise the differences from true levels, as in Gershunskaya and Sverchkov's tables.

        Parameters
        ----------
        truth : Series
            Indexed like ``levels``.

        Returns
        -------
        DataFrame
            The number ``n``, ``mean``, ``mean_absolute`` and 75th percentile ``p75_absolute`` of
            the differences in the last period's level and in each period's change, also in
            percent of the true level (for a change, the earlier one).
        """
        true = self._aligned(truth)
        levels = self._chain.levels[0]
        # From growth, so that a jump to a new benchmark is not counted as a change.
        change = levels[:, :-1] * (self._chain.growth[0, :, 1:] - 1) - np.diff(true)
        last = levels[:, -1] - true[:, -1]
        found = {"last level": last, "last level, %": 100 * last / true[:, -1]}
        found |= {"change": change, "change, %": 100 * change / true[:, :-1]}
        rows = []
        for gaps in (pd.Series(values.ravel()) for values in found.values()):
            rows.append([gaps.count(), gaps.mean(), gaps.abs().mean(), gaps.abs().quantile(0.75)])
        return pd.DataFrame(rows, list(found), ["n", "mean", "mean_absolute", "p75_absolute"])

    def _cell(self, cell: Label) -> int:
        cells = self._chain.cells
        if cells is None or (cell is None and len(cells) == 1):
            return 0
        return position_of(cell, cells, "The cell")

    def plot(
        self,
        cell: Label = None,
        *,
        truth: pd.Series | None = None,
        others: Mapping[str, LinkRelativeResults] | None = None,
        alpha: float | None = 0.05,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw one cell's path of levels, with its interval if it has one; return the axes.

        Parameters
        ----------
        cell : label, optional
        truth : Series, optional
        others : dict of results, optional
            More paths, by name.
        alpha : float or None
            As in :meth:`conf_int`. None draws no interval.
        ax : Axes, optional
        """
        named = {self._method: self, **(others or {})}
        paths = {name: each._chain.levels[0, each._cell(cell)] for name, each in named.items()}
        if truth is not None:
            paths["truth"] = self._aligned(truth)[self._cell(cell)]
        frame = pd.DataFrame(paths, self._chain.periods)
        ax = plotting.line_plot(frame, "level", ax)
        if isinstance(frame.index, pd.DatetimeIndex | pd.PeriodIndex):
            _shorten_dates(ax)
        if alpha is None or self._sample is None:
            return ax
        limits = self.conf_int("levels", alpha).to_numpy().reshape(-1, len(frame), 2)
        lines = list(ax.lines)[-len(paths) :]
        band = ax.fill_between(
            lines[0].get_xdata(),
            *limits[self._cell(cell)].T,
            color=lines[0].get_color(),
            alpha=0.15,
            linewidth=0,
        )
        plotting.legend(ax, [*lines, band], [*paths, f"{100 * (1 - alpha):g}% interval"])
        return ax

    def plot_weights(self, period: Label, cell: Label = None, *, ax: Axes | None = None) -> Axes:
        """Draw the sampling weights and those used against the residuals; return the axes.

        Parameters
        ----------
        period : label
        cell : label, optional
        ax : Axes, optional
        """
        ends = self._chain.periods[1:]
        period = ends[position_of(period, ends, "A link that ends in the period")]
        units = self._units
        cells = self._chain.cells
        chosen = units.index.get_level_values(self._chain.periods.name) == period
        if cells is not None:
            if not set(cells.names) <= set(units.index.names):
                raise SurveyError("Weights belong to cells: plot the results before aggregating.")
            for name in cells.names:
                label = cells.get_level_values(name)[self._cell(cell)]
                chosen &= units.index.get_level_values(name) == label
        units = units[chosen]
        ax = plotting.axes(ax)
        handles = ax.plot(units["residual"], units["weight"], "o", color="0.55", fillstyle="none")
        handles += ax.plot(units["residual"], units["used_weight"], ".", color="C3")
        ax.set(xlabel="residual from the weighted ratio", ylabel="weight")
        plotting.legend(ax, handles, ["sampling", self._method])
        return ax

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        frame = self.summary_frame()
        frame = frame if (frame["note"] != "").any() else frame.drop(columns="note")
        return f"Link-relative estimates ({self._method})", frame, []


def _shorten_dates(ax: Axes) -> None:
    from matplotlib import dates  # noqa: PLC0415 (an optional extra)

    ax.xaxis.set_major_formatter(dates.ConciseDateFormatter(ax.xaxis.get_major_locator()))
