"""Growth and chained levels, with their aggregation, revision statistics and plots."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Literal, TypeAlias, get_args

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, factorize, locate, position_of
from surveymodels.data.columns.numbers import to_numbers
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.influence import Influence
from surveymodels.design.variance.statistic import Statistic
from surveymodels.display.tabular import Tabular
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.panel import plots
from surveymodels.panel.chain import Benchmark, Chain, benchmark_levels
from surveymodels.panel.intervals import BorrowedIntervals
from surveymodels.panel.treatment import LinkOptions
from surveymodels.persistence.storage import Stored, recorded
from surveymodels.typing import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes


#: The cell variables to keep, or each cell's group; None puts all cells in one.
Grouping: TypeAlias = Label | list[Label] | dict[Label, Label] | pd.Series | None
Quantity = Literal["levels", "growth"]

_FINGERPRINT_LEVELS = 500  # at most so many are stored, with the mean of all
_SAME_WEIGHT = 1e-9  # a weight that changed by less than this share was not treated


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
        """``weighted`` is the chain of ``method="weighted"``, and ``units`` becomes ``matched``."""
        self._chain = chain
        self._weighted = weighted
        self._sample = sample
        self._units = units
        self._options = options
        self._method = options.method

    def _fingerprint(self) -> np.ndarray:
        levels = self._chain.levels[0].ravel()
        stride = 1 + len(levels) // _FINGERPRINT_LEVELS
        return np.r_[levels[::stride], np.nan_to_num(levels).mean()]

    def _series(self, figures: np.ndarray, name: str, first_period: int = 0) -> pd.Series:
        """Return the full sample's part of an array of sets by cells by periods."""
        index = self._chain.index(first_period)
        return pd.Series(figures[0, :, first_period:].ravel(), index, name=name, copy=True)

    def _bootstrap_sample(self, needed_for: str) -> Sample:
        if self._sample is None:
            raise SurveyError(f"{needed_for} need the design: pass strata= to link_relative.")
        return self._sample

    def _standard_errors(self, figures: np.ndarray, name: str, first_period: int = 0) -> pd.Series:
        """Return the bootstrap standard errors of an array of sets by cells by periods."""
        sample = self._bootstrap_sample("Standard errors")
        statistic = Statistic(figures[..., first_period:].reshape(len(figures), -1), Influence)
        index = self._chain.index(first_period)
        se = pd.Series(np.sqrt(sample.variances(statistic, index)), index, name=name)
        return se.mask(np.isnan(statistic.estimate))

    @property
    def growth(self) -> pd.Series:
        """The ratio to the previous period, by cell and period, from the second period on."""
        return self._series(self._chain.growth, "growth", first_period=1)

    @property
    def levels(self) -> pd.Series:
        """The latest benchmark times all growth since, by cell and period."""
        return self._series(self._chain.levels, "level")

    @property
    def growth_se(self) -> pd.Series:
        """Bootstrap standard errors of ``growth``."""
        return self._standard_errors(self._chain.growth, "growth_se", first_period=1)

    @property
    def levels_se(self) -> pd.Series:
        """Bootstrap standard errors of ``levels``."""
        return self._standard_errors(self._chain.levels, "level_se")

    def conf_int(self, what: Quantity = "levels", alpha: float = 0.05) -> pd.DataFrame:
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
        check_choice("what", what, get_args(Quantity))
        chain = self._chain
        sample = self._bootstrap_sample("Intervals")
        intervals = BorrowedIntervals.of(chain, self._weighted, sample, self._options)
        if what == "growth":
            centre, margin = intervals.growth(alpha)
            estimate = chain.growth[0]
            first_period = 1
        else:
            centre, margin = intervals.levels(alpha)
            estimate = chain.levels[0]
            first_period = 0

        # The centre need not be the estimate, so the limits are widened to hold it.
        lower = np.clip(centre * (1 - margin), 0, estimate)[:, first_period:]
        upper = np.maximum(centre * (1 + margin), estimate)[:, first_period:]
        limits = {"lower": lower.ravel(), "upper": upper.ravel()}
        return pd.DataFrame(limits, chain.index(first_period))

    @property
    def matched(self) -> pd.DataFrame:
        """Each matched unit, with its ``residual``, ``weight``, ``used_weight`` and more."""
        return self._units.copy()

    @property
    def treated(self) -> pd.DataFrame:
        """The rows of ``matched`` whose weight was changed."""
        units = self._units
        is_unchanged = np.isclose(units["used_weight"], units["weight"], rtol=_SAME_WEIGHT, atol=0)
        return units[~is_unchanged]

    def summary_frame(self) -> pd.DataFrame:
        """Return growth and levels, their standard errors if there are any, and a ``note``."""
        chain = self._chain
        columns = [self._series(chain.growth, "growth"), self.levels]
        if self._sample is not None:
            columns.insert(1, self._standard_errors(chain.growth, "growth_se"))
            columns.append(self.levels_se)

        is_after_first = np.arange(len(chain.periods)) > 0
        is_unmatched = np.isnan(chain.growth) & is_after_first
        is_broken = np.isnan(chain.levels)
        notes = np.select([is_unmatched, is_broken], ["no matched sample", "chain broken"], "")
        return pd.concat([*columns, self._series(notes, "note")], axis=1)

    def _with_chains(self, chain: Chain, weighted: Chain) -> LinkRelativeResults:
        return LinkRelativeResults(chain, weighted, self._sample, self._units, self._options)

    @recorded
    def rebenchmark(self, period: Label, benchmark: Benchmark) -> LinkRelativeResults:
        """Restart the chain from known levels in a later period. Earlier levels do not change.

        Parameters
        ----------
        period : label
        benchmark : Series by cell, or float
        """
        position = position_of(period, self._chain.periods, "The period")
        levels = benchmark_levels(benchmark, self._chain.cells)
        return self._with_chains(
            self._chain.rebenchmarked(position, levels),
            self._weighted.rebenchmarked(position, levels),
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
        labels = None if by is None else groups.levels
        return self._with_chains(
            self._chain.aggregated(groups, labels), self._weighted.aggregated(groups, labels)
        )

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
        is_single_series = by is None and self._chain.cells is None
        groups = np.zeros(1, np.intp) if is_single_series else self._groups(by).codes
        return self._with_chains(self._chain.given_back(self._weighted, groups), self._weighted)

    def _groups(self, by: Grouping) -> Labels:
        """Return the group of each cell."""
        cells = self._chain.cells
        if cells is None:
            raise SurveyError("There are no cells to add. Pass cell= to link_relative.")
        if isinstance(by, dict | pd.Series):
            return _listed_groups(cells, pd.Series(by))
        entries = EstimateIndex(cells)
        if by is None:
            return entries.groups([])
        names = by if isinstance(by, list) else [by]
        return entries.groups(sorted(entries.level(name) for name in names))

    def _true_levels(self, truth: pd.Series) -> np.ndarray:
        """Return ``truth`` as cells by periods."""
        index = self._chain.index()
        if set(truth.index.names) == set(index.names) and index.nlevels > 1:
            truth = truth.reorder_levels(index.names)
        # A label that truth lacks has the position -1, and so gets the NaN.
        levels = np.append(to_numbers(truth), np.nan)[locate(index, truth.index)]
        is_missing = np.isnan(levels)
        if is_missing.any():
            raise SurveyError(f"truth has no value for {listing(index[is_missing])}. Add them.")
        return levels.reshape(-1, len(self._chain.periods))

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
        true_levels = self._true_levels(truth)
        levels = self._chain.levels[0]
        # From growth, so that a jump to a new benchmark is not counted as a change.
        changes = levels[:, :-1] * (self._chain.growth[0, :, 1:] - 1)
        change_revisions = changes - np.diff(true_levels)
        level_revisions = levels[:, -1] - true_levels[:, -1]
        summaries = {
            "last level": _summarised(level_revisions),
            "last level, %": _summarised(100 * level_revisions / true_levels[:, -1]),
            "change": _summarised(change_revisions),
            "change, %": _summarised(100 * change_revisions / true_levels[:, :-1]),
        }
        columns = ["n", "mean", "mean_absolute", "p75_absolute"]
        return pd.DataFrame(list(summaries.values()), list(summaries), columns)

    def _cell_position(self, cell: Label) -> int:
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

        def path_of(results: LinkRelativeResults) -> np.ndarray:
            return results._chain.levels[0, results._cell_position(cell)]

        by_name = {self._method: self, **(others or {})}
        paths = {name: path_of(results) for name, results in by_name.items()}
        if truth is not None:
            paths["truth"] = self._true_levels(truth)[self._cell_position(cell)]
        periods = self._chain.periods
        ax = plots.draw_paths(pd.DataFrame(paths, periods), ax)

        if alpha is not None and self._sample is not None:
            limits = self.conf_int("levels", alpha).to_numpy().reshape(-1, len(periods), 2)
            lower, upper = limits[self._cell_position(cell)].T
            plots.draw_band(ax, list(paths), lower, upper, alpha)
        return ax

    def plot_weights(self, period: Label, cell: Label = None, *, ax: Axes | None = None) -> Axes:
        """Draw the sampling weights and those used against the residuals; return the axes.

        Parameters
        ----------
        period : label
        cell : label, optional
        ax : Axes, optional
        """
        link_ends = self._chain.periods[1:]
        period = link_ends[position_of(period, link_ends, "A link that ends in the period")]
        index = self._units.index
        cells = self._chain.cells
        is_in_link = index.get_level_values(self._chain.periods.name) == period
        if cells is not None:
            if not set(cells.names) <= set(index.names):
                raise SurveyError("Weights belong to cells: plot the results before aggregating.")
            for name in cells.names:
                label = cells.get_level_values(name)[self._cell_position(cell)]
                is_in_link &= index.get_level_values(name) == label
        return plots.draw_weights(self._units[is_in_link], self._method, ax)

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        frame = self.summary_frame()
        if (frame["note"] == "").all():
            frame = frame.drop(columns="note")
        return f"Link-relative estimates ({self._method})", frame, []


def _listed_groups(cells: pd.Index, group_by_cell: pd.Series) -> Labels:
    """Return the cells' groups from the user's Series, which must give every cell one."""
    positions = locate(cells, group_by_cell.index)
    groups = factorize(group_by_cell.iloc[positions].rename(group_by_cell.name or "group"))
    has_no_group = (positions < 0) | (groups.codes < 0)
    if has_no_group.any():
        raise SurveyError(f"The cells {listing(cells[has_no_group])} have no group. Give each one.")
    return groups.observed()


def _summarised(revisions: np.ndarray) -> list[float]:
    """Return the number of known revisions, their mean, and their mean and 75th percentile size."""
    signed = pd.Series(revisions.ravel())
    absolute = signed.abs()
    return [signed.count(), signed.mean(), absolute.mean(), absolute.quantile(0.75)]
