"""One variable of a descriptive table: its estimates by group, and its test."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, locate
from surveymodels.design.base import Design, sample_of
from surveymodels.errors import (
    DataWarning,
    MissingDataWarning,
    SurveyError,
    VarianceWarning,
    ignoring,
    warn,
)
from surveymodels.errors.limits import MAX_CLASSES, check_size
from surveymodels.estimation.direct.moments import variance
from surveymodels.estimation.direct.quantiles import TIED, quantile
from surveymodels.estimation.direct.totals_and_means import mean
from surveymodels.estimation.intervals.rule import IntervalMethod
from surveymodels.estimation.results.estimate_table import record_of
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.estimation.results.shown_notes import notes_to_show
from surveymodels.inference.ranks import rank_test
from surveymodels.linalg.matrices import group_totals
from surveymodels.tables.association import association_test, f_statistic
from surveymodels.tables.cells import as_column, read_classes

SummaryStatistic = Literal["mean", "median", "proportion"]

_ALPHA = 0.05
_NUMERIC_COLUMNS = [
    "estimate",
    "se",
    "lower",
    "upper",
    "df",
    "sd",
    "q1",
    "q3",
    "count",
    "n",
    "missing",
]


class GroupTest(NamedTuple):
    """A test that the groups are alike, in its F form: one row of ``Description.tests``."""

    test: str
    F: float
    df_num: float
    df_denom: float
    pvalue: float


def _has_note_to_print(estimates: Estimates, method: IntervalMethod | None) -> np.ndarray:
    """Mark the entries with a note, but for ties, which bear on an interval that is not printed."""
    marks = notes_to_show(record_of(estimates), _ALPHA, method)
    return np.any([is_marked for note, is_marked in marks.items() if note != TIED], axis=0)


@dataclass(frozen=True)
class Characteristic:
    """A column as numbers or as classes, which is missing wherever the table does not use it."""

    design: Design
    statistic: SummaryStatistic
    values: pd.Series
    classes: Labels | None = None  # None for numbers
    is_binary: bool = False  # then only the class True, or 1, gets a row

    @classmethod
    def read(
        cls, design: Design, column: pd.Series, keep: np.ndarray, statistic: SummaryStatistic | None
    ) -> Characteristic:
        """Read the rows ``keep`` of a column.

        With no ``statistic``, labels, booleans and columns of 0 and 1 get proportions, and other
        numbers a mean.
        """
        sample = sample_of(design)
        table = sample.table
        name = column.name
        keep = keep & ~table.missing(column)
        if not keep.any():
            raise SurveyError(f"{name!r} is missing in every row used. Take it out of the columns.")

        if statistic == "proportion" or (statistic is None and table.kind(column) == "label"):
            classes = read_classes(sample, column, "columns").where(keep).observed()
            remedy = "Group its values, or make it numeric and leave it out of categorical=."
            check_size(f"The classes of {name!r}", classes.size, MAX_CLASSES, remedy)
            return cls(design, "proportion", as_column(sample, classes), classes)

        numbers = table.finite(column, "columns", "Correct it, or set it missing.", keep)
        if statistic is None and np.isin(numbers, (0, 1)).all():
            levels = [False, True] if table.kind(column) == "boolean" else [0, 1]
            classes = Labels(numbers.astype(np.intp), pd.Index(levels, name=name)).where(keep)
            return cls(design, "proportion", as_column(sample, classes), classes, is_binary=True)

        values = pd.Series(np.where(keep, numbers, np.nan), column.index, name=name)
        return cls(design, statistic or "mean", values)

    @property
    def _is_known(self) -> np.ndarray:
        return self.values.notna().to_numpy()

    def _domain(self, groups: Labels) -> pd.Series:
        return as_column(sample_of(self.design), groups)

    def estimates(self, groups: Labels) -> Estimates:
        """Return the mean, median or proportions of each group in which somebody answered."""
        with ignoring(MissingDataWarning, DataWarning):
            if self.statistic == "median":
                return quantile(self.design, self.values, 0.5, domain=self._domain(groups))
            return mean(self.design, self.values, domain=self._domain(groups))

    def _spreads(self, groups: Labels) -> dict[str, np.ndarray]:
        """Return the groups' standard deviations or quartiles, by the name of their column."""
        domain = self._domain(groups)
        # The table gives no errors for these, so it needs no warnings about their variance.
        with ignoring(MissingDataWarning, DataWarning, VarianceWarning):
            if self.statistic == "mean":
                variances = variance(self.design, self.values, domain=domain).estimate
                return {"sd": np.sqrt(variances.to_numpy())}
            quartiles = quantile(self.design, self.values, [0.25, 0.75], domain=domain).estimate
        q1, q3 = quartiles.to_numpy().reshape(-1, 2).T
        return {"q1": q1, "q3": q3}

    def _unit_counts(self, groups: Labels, n_levels: int) -> dict[str, np.ndarray]:
        """Return the summary's columns of unweighted counts, by group and then level."""
        freq = sample_of(self.design).freq
        is_known = self._is_known
        by_group = group_totals(freq * np.array([is_known, ~is_known]), groups.codes, groups.size)
        known, missing = by_group.round().astype(int).repeat(n_levels, axis=1)
        counts = {"n": known, "missing": missing}
        if self.classes is not None:
            cells = np.where(is_known, groups.codes * n_levels + self.classes.codes, -1)
            counts["count"] = group_totals(freq[None], cells, groups.size * n_levels)[0]
        return counts

    def summary(self, groups: Labels, estimates: Estimates) -> pd.DataFrame:
        """Return a row for each group and level, also for a group in which nobody answered.

        The levels are the classes; numbers have a single one. The columns are those of
        ``Description.summary_frame``, ``level_code`` to sort by, and ``prints_note``.
        """
        method: IntervalMethod | None = None if self.classes is None else "logit"
        frame = estimates.summary_frame(_ALPHA, method)
        if self.classes is None:
            levels = [""]
            frame = frame.assign(**self._spreads(groups))
        else:
            levels = self.classes.levels.tolist()
        n_levels = len(levels)

        answering = locate(groups.where(self._is_known).observed().levels, groups.levels)
        estimated_cells = (answering[:, None] * n_levels + np.arange(n_levels)).ravel()
        frame = frame.set_axis(estimated_cells).reindex(range(groups.size * n_levels))
        notes = ["no sample" if pd.isna(note) else note for note in frame["note"]]

        frame = frame.assign(**self._unit_counts(groups, n_levels))
        frame = frame.reindex(columns=_NUMERIC_COLUMNS).astype({"count": pd.Int64Dtype()})
        frame["note"] = notes
        frame["prints_note"] = True
        frame.loc[estimated_cells, "prints_note"] = _has_note_to_print(estimates, method)
        frame.insert(0, "statistic", self.statistic)
        frame.insert(0, "group", pd.Series(groups.levels.repeat(n_levels), dtype=object))
        frame.insert(0, "level", pd.Series(levels * groups.size, dtype=object))
        frame["level_code"] = np.tile(np.arange(n_levels), groups.size)
        return frame[frame["level_code"] == 1] if self.is_binary else frame

    def test(self, groups: Labels, estimates: Estimates) -> tuple[GroupTest | None, list[str]]:
        """Return the test that the groups are alike, or None if there is none, and any cautions.

        See "A descriptive table", docs/tables.md.
        """
        answering = groups.where(self._is_known).observed()
        if self.classes is not None:
            test, cautions = association_test(self.design, self.classes.observed(), answering)
            if test is None:
                return None, cautions
            numbers = f_statistic(test), test.df_effective, test.df_denom, test.pvalue
            return GroupTest("Rao-Scott", *numbers), cautions

        try:
            if self.statistic == "median":
                return self._rank_test(answering), []
            return self._wald_test(estimates), []
        except SurveyError as error:
            message = f"There is no test of {self.values.name!r} by {groups.name!r}. {error}"
            warn(message, VarianceWarning)
            return None, [message]

    def _wald_test(self, means: Estimates) -> GroupTest:
        if self.values.nunique() < 2:  # rounding error would pass for a variance
            raise SurveyError("It has one value in the rows used.")
        test = means.equality_test()
        return GroupTest(
            "adjusted Wald", float(test.fvalue), test.df_num, test.df_denom, float(test.pvalue)
        )

    def _rank_test(self, groups: Labels) -> GroupTest:
        with ignoring(MissingDataWarning, DataWarning):
            test = rank_test(self.design, self.values, self._domain(groups))
        if groups.size == 2:  # its statistic is then t
            return GroupTest("Wilcoxon", test.statistic**2, test.df_num, test.df_denom, test.pvalue)
        return GroupTest("Kruskal-Wallis", test.statistic, test.df_num, test.df_denom, test.pvalue)
