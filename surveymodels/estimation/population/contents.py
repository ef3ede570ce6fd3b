"""What a ``Population`` holds: rows, the rows of a survey, or totals alone."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Generic

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.labels import crossed
from surveymodels.data.columns.table import Table
from surveymodels.data.formula.predictors import Predictors
from surveymodels.data.query.conditions import Condition, rows_meeting
from surveymodels.data.sample_rows import NeedsRows, SampleRows
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import MissingDataWarning, SurveyError, warn
from surveymodels.errors.messages import counted
from surveymodels.estimation.algebra.other_samples import seen_from, warn_if_nested
from surveymodels.estimation.population import checks, streaming
from surveymodels.estimation.population.estimated_totals import EstimatedTotals
from surveymodels.estimation.population.groups import group_keys, merged_keys, population_groups
from surveymodels.estimation.population.known_totals import KnownTotals
from surveymodels.estimation.population.parts import Summary, merge_present
from surveymodels.estimation.population.streaming import POPULATION
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.fitting.fitted_values import by_group
from surveymodels.linalg.matrices import Matrix, indicator
from surveymodels.typing import Column, Label

_WEIGHT = "weight in the design"  # the column that counts a survey's rows
_SMALLEST_SAMPLE = 100  # a condition does not know the sample, and takes this many values for one

# Of some rows: their values (rows by variables), their groups, and the number of groups.
GroupedValues = Callable[[Table], tuple[Matrix, np.ndarray, int]]
_Cells = tuple[pd.DataFrame, np.ndarray]  # the values that define each cell, and its count


class PopulationContents(ABC):
    """What is known of a population, and the sums over it that estimators and weighting need."""

    @property
    def known_totals(self) -> KnownTotals | None:
        """The totals, if nothing else is known."""
        return None

    @property
    def is_estimated(self) -> bool:
        """Whether it comes from a survey, so that its sums have a sampling variance."""
        return False

    def size_se(self) -> float:
        """Return the standard error of its number of units."""
        return 0.0

    @property
    def unit_columns(self) -> Sequence[Label]:
        """The columns that are known for the population itself, by unit or by cell."""
        return ()

    @property
    def has_row_for_each_unit(self) -> bool:
        return False

    @property
    def has_workers(self) -> bool:
        """Whether its parts may be summarised in other processes."""
        return False

    @abstractmethod
    def describe(self) -> str:
        """Return the words that follow "Population" when it is printed."""

    def fingerprint(self) -> np.ndarray:
        """Return numbers that change with any file that it is read from."""
        return np.empty(0)

    @abstractmethod
    def reduce(
        self,
        columns: Sequence[Label],
        summarise: Callable[[Table, np.ndarray], Summary],
        merge: Callable[[Summary, Summary], Summary],
        *,
        at_caller: bool = False,
    ) -> Summary:
        """Read some columns once, and return the merged summaries of the population's parts.

        ``summarise`` gets a part's rows, and the number of units that each stands for.
        With ``at_caller`` it is never sent to a worker, as it must not be if it holds the sample.
        """

    def cell_counts(self, columns: Sequence[Label]) -> tuple[Table, np.ndarray]:
        """Return the distinct combinations of some columns, and how many units have each."""
        columns = list(dict.fromkeys(columns))

        def summarise(table: Table, counts: np.ndarray) -> _Cells:
            cells = population_groups(table, columns)
            return group_keys(table, columns, cells), np.bincount(cells.codes, counts)

        keys, counts = self.reduce(columns, summarise, _merged_cells)
        return Table(keys, POPULATION), counts

    def margin(self, columns: Sequence[Label]) -> pd.Series:
        """Return the number of units, indexed by some columns."""
        table, counts = self.cell_counts(columns)
        cells = crossed([table.labels(name) for name in columns])
        return pd.Series(np.bincount(cells.codes, counts), cells.levels)

    def column_totals(self, predictors: Predictors) -> tuple[np.ndarray, float]:
        """Return the total of each column of a model matrix, and the number of units, or NaN."""
        at_caller = False
        if self.has_workers:
            try:
                predictors = predictors.without_rows()
            except NeedsRows:
                at_caller = True

        def summarise(table: Table, counts: np.ndarray) -> np.ndarray:
            return np.append(predictors.encode(table).weighted_sum(counts), counts.sum())

        sums: np.ndarray = self.reduce(predictors.columns, summarise, np.add, at_caller=at_caller)
        return sums[:-1], float(sums[-1])

    def estimated_column_totals(self, host: Sample, predictors: Predictors) -> Statistic | None:
        """Return :meth:`column_totals` as a statistic of the host; None if they are exact."""
        return None


@dataclass(frozen=True, eq=False)
class PopulationRows(PopulationContents):
    """A row for each unit or cell: in memory, or streamed from Parquet or from a Dask frame."""

    data: pd.DataFrame | str  # a frame of either kind, or a path
    count_column: Label = None  # with none, each row is one unit
    conditions: tuple[Condition, ...] = ()  # that the rows of a streamed subset meet

    @property
    def has_workers(self) -> bool:
        return streaming.is_dask(self.data)

    @property
    def is_streamed(self) -> bool:
        return not isinstance(self.data, pd.DataFrame)

    @property
    def unit_columns(self) -> Sequence[Label]:
        return streaming.column_names(self.data)

    @property
    def has_row_for_each_unit(self) -> bool:
        return self.count_column is None

    def describe(self) -> str:
        if isinstance(self.data, pd.DataFrame):
            phrases = [f"of {len(self.data):,} rows"]
        elif isinstance(self.data, str):
            phrases = [f"in {self.data}"]
        else:
            phrases = ["in a Dask frame"]
        phrases += [f"where {condition.text}" for condition in self.conditions]
        if self.count_column is not None:
            phrases.append(f"counted by {self.count_column!r}")
        return ", ".join(phrases)

    def fingerprint(self) -> np.ndarray:
        if isinstance(self.data, str):
            return streaming.parquet_fingerprint(self.data)
        return super().fingerprint()

    def check_counts(self) -> None:
        """Raise if a count is missing or negative. Streamed rows are checked as they are read."""
        if not self.is_streamed and self.count_column is not None:
            _occupied_cells(Table(self.data, POPULATION), [], self.count_column)

    def frame_where(self, condition: Column) -> pd.DataFrame:
        """Return those of the rows in memory that meet a condition."""
        frame: pd.DataFrame = self.data
        truth = rows_meeting(Table(frame, POPULATION), condition)  # 1, 0, or NaN if unknown
        _warn_of_unknown(int(np.isnan(truth).sum()))
        if not (truth == 1).any():
            raise SurveyError("No row of the population meets the condition. Check its values.")
        return frame[truth == 1]

    def streamed_where(self, condition: Condition) -> PopulationRows:
        """Return the rows that will be found to meet a condition when they are read."""
        return replace(self, conditions=(*self.conditions, condition))

    def reduce(
        self,
        columns: Sequence[Label],
        summarise: Callable[[Table, np.ndarray], Summary],
        merge: Callable[[Summary, Summary], Summary],
        *,
        at_caller: bool = False,
    ) -> Summary:
        # Dask sends the two functions below to its workers, so they must not hold on to the data.
        count_column = self.count_column
        conditions = self.conditions

        def summarise_part(table: Table) -> _PartSummary[Summary]:
            table, n_unknown = _filtered(table, conditions)
            if not len(table):
                return _PartSummary(None, n_unknown)
            cells, counts = _occupied_cells(table, columns, count_column)
            return _PartSummary(summarise(cells, counts) if len(counts) else None, n_unknown)

        def merge_parts(
            first: _PartSummary[Summary], second: _PartSummary[Summary]
        ) -> _PartSummary[Summary]:
            summary = merge_present(merge, first.summary, second.summary)
            return _PartSummary(summary, first.n_unknown + second.n_unknown)

        at_caller = at_caller or self._conditions_may_hold_rows()
        to_read = self._columns_to_read(columns)
        whole = streaming.reduce_source(self.data, to_read, summarise_part, merge_parts, at_caller)
        _warn_of_unknown(whole.n_unknown)
        if whole.summary is None:
            raise SurveyError(streaming.NO_ROWS)
        return whole.summary

    def _conditions_may_hold_rows(self) -> bool:
        """Tell whether a condition would take a frame, or a list such as of ids, to workers."""
        if not (self.conditions and self.has_workers):
            return False
        rows = SampleRows(_SMALLEST_SAMPLE, frozenset(self.unit_columns))
        return rows.are_in([condition.outer for condition in self.conditions])

    def _columns_to_read(self, columns: Sequence[Label]) -> list[Label]:
        """Return some columns, with the counts and any that the conditions name."""
        needed = list(columns)
        if self.count_column is not None:
            needed.append(self.count_column)
        if self.conditions:
            available = streaming.column_names(self.data)
            for condition in self.conditions:
                needed += condition.columns(available)
        return needed


@dataclass(frozen=True, eq=False, kw_only=True)
class SurveyRows(PopulationRows):
    """A survey that stands for its population: each row counts as many units as its weight."""

    sample: Sample

    @classmethod
    def of(cls, sample: Sample) -> SurveyRows:
        table = sample.table.with_columns({_WEIGHT: sample.weights})
        return cls(table.frame[sample.active], _WEIGHT, sample=sample)

    @property
    def is_estimated(self) -> bool:
        return True

    def size_se(self) -> float:
        return checks.se_of_weight_sum(self.sample)

    @property
    def unit_columns(self) -> Sequence[Label]:
        return ()

    def estimated_totals(
        self, host: Sample, columns: Sequence[Label], values_of: GroupedValues
    ) -> Statistic:
        """Return totals by group and variable, as a function of the host's base weights."""
        sample = self.sample
        warn_if_nested(host, sample)
        rows = np.flatnonzero(sample.weights)
        table = sample.table.select(list(dict.fromkeys(columns)), rows)
        values, groups, n_groups = values_of(table)
        if n_groups == 1:
            placed = sparse.csr_array(indicator(rows, len(sample)).T @ sparse.csr_array(values))
        else:
            placed = by_group(values, rows, groups, (len(sample), n_groups * values.shape[1]))

        totals = sample.total(placed)
        on_host, _ = seen_from(host, sample, totals, DomainRows.whole(sample.active, totals.size))
        return on_host

    def estimated_column_totals(self, host: Sample, predictors: Predictors) -> Statistic:
        def model_matrix(table: Table) -> tuple[Matrix, np.ndarray, int]:
            return predictors.encode(table).matrix(), np.zeros(len(table), dtype=np.intp), 1

        return self.estimated_totals(host, predictors.columns, model_matrix)


class TotalsOnly(PopulationContents):
    """A population that is known by its totals, which may be estimates."""

    def __init__(self, totals: KnownTotals) -> None:
        self._totals = totals

    @property
    def known_totals(self) -> KnownTotals:
        return self._totals

    @property
    def is_estimated(self) -> bool:
        return isinstance(self._totals, EstimatedTotals)

    def describe(self) -> str:
        return "known by its totals"

    def reduce(
        self,
        columns: Sequence[Label],
        summarise: Callable[[Table, np.ndarray], Summary],
        merge: Callable[[Summary, Summary], Summary],
        *,
        at_caller: bool = False,
    ) -> Summary:
        raise SurveyError(
            "Totals alone serve only a linear model or calibration. Give a Population with a row "
            "for each unit, or cell counts."
        )

    def size_se(self) -> float:
        return self._totals.size_se()

    def column_totals(self, predictors: Predictors) -> tuple[np.ndarray, float]:
        return self._totals.of_columns(predictors).sum(axis=0), self._totals.size

    def estimated_column_totals(self, host: Sample, predictors: Predictors) -> Statistic | None:
        if isinstance(self._totals, EstimatedTotals):
            return self._totals.statistic(host, predictors)
        return None


@dataclass(frozen=True)
class _PartSummary(Generic[Summary]):
    """The summary of some of the population's rows."""

    summary: Summary | None  # None if they hold no unit
    n_unknown: int  # the rows that were left out because a condition is missing in them


def _filtered(table: Table, conditions: Sequence[Condition]) -> tuple[Table, int]:
    """Return the rows that meet all the conditions, and the number in which one is missing."""
    n_unknown = 0
    for condition in conditions:
        truth = condition(table) if len(table) else np.empty(0)
        n_unknown += int(np.isnan(truth).sum())
        table = table.select(list(table.frame.columns), np.flatnonzero(truth == 1))
    return table, n_unknown


def _warn_of_unknown(rows: int) -> None:
    if rows:
        message = f"The condition is missing in {counted(rows, 'row')} of the population, left out."
        warn(message, MissingDataWarning)


def _occupied_cells(
    table: Table, columns: Sequence[Label], count_column: Label
) -> tuple[Table, np.ndarray]:
    """Return the rows that hold any unit, and their counts."""
    if count_column is None:
        return table, np.broadcast_to(1.0, len(table))
    remedy = "Give the number of units in each cell; 0 is allowed."
    counts = table.finite(count_column, "counts", remedy)
    if count_column != _WEIGHT:  # a calibrated weight may be negative
        table.refuse(counts < 0, count_column, "negative", remedy, counts)
    rows = np.flatnonzero(counts)
    return table.select(columns, rows), counts[rows]


def _merged_cells(first: _Cells, second: _Cells) -> _Cells:
    first_keys, first_counts = first
    second_keys, second_counts = second
    keys, positions = merged_keys(first_keys, second_keys)
    return keys, np.bincount(positions, np.r_[first_counts, second_counts])
