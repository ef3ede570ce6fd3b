"""One variable of a descriptive table: its estimates by group, and its test."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, locate
from surveymodels.design.base import Design, sample_of
from surveymodels.errors import (
    DataWarning,
    MissingDataWarning,
    SurveyError,
    VarianceWarning,
    warn,
)
from surveymodels.errors.limits import MAX_CLASSES, check_size
from surveymodels.estimation.direct.moments import variance
from surveymodels.estimation.direct.quantiles import quantile
from surveymodels.estimation.direct.totals_and_means import mean
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.inference.ranks import rank_test
from surveymodels.linalg.matrices import group_totals
from surveymodels.tables.association import association, f_statistic
from surveymodels.tables.cells import as_column, ignoring, read_classes

_NUMBERS = ["estimate", "se", "lower", "upper", "df", "sd", "q1", "q3", "count", "n", "missing"]
TEST_COLUMNS = ["test", "F", "df_num", "df_denom", "pvalue"]
Test = tuple[str, float, float, float, float]  # as TEST_COLUMNS


@dataclass(frozen=True)
class Characteristic:
    """A column as numbers or as classes, which is missing wherever the table does not use it."""

    design: Design
    statistic: str  # "mean", "median" or "proportion"
    values: pd.Series
    classes: Labels | None = None
    shown: slice | None = None  # the classes that get a row, if not all

    @classmethod
    def read(
        cls, design: Design, column: pd.Series, keep: np.ndarray, statistic: str | None
    ) -> Characteristic:
        """With no ``statistic``, labels, booleans and columns of 0 and 1 get proportions."""
        sample = sample_of(design)
        name = column.name
        table = sample.table
        shown = None
        keep = keep & ~table.missing(column)
        if not keep.any():
            raise SurveyError(f"{name!r} is missing in every row used. Take it out of the columns.")
        if statistic == "proportion" or (statistic is None and table.kind(column) == "label"):
            classes = read_classes(sample, column, "columns").where(keep).observed()
            remedy = "Make it numeric, or group its values."
            check_size(f"The classes of {name!r}", classes.size, MAX_CLASSES, remedy)
        else:
            numbers = table.finite(column, "columns", "Correct it, or set it missing.", keep)
            if statistic is not None or not np.isin(numbers, (0, 1)).all():
                values = pd.Series(np.where(keep, numbers, np.nan), column.index, name=name)
                return cls(design, statistic or "mean", values)
            levels = [False, True] if table.kind(column) == "boolean" else [0, 1]
            classes = Labels(numbers.astype(np.intp), pd.Index(levels, name=name)).where(keep)
            shown = slice(1, None)
        return cls(design, "proportion", as_column(sample, classes), classes, shown)

    @property
    def _is_known(self) -> np.ndarray:
        return self.values.notna().to_numpy()

    def _domain(self, groups: Labels) -> pd.Series:
        return as_column(sample_of(self.design), groups)

    def estimates(self, groups: Labels) -> Estimates:
        with ignoring(MissingDataWarning, DataWarning):
            if self.statistic == "median":
                return quantile(self.design, self.values, 0.5, domain=self._domain(groups))
            return mean(self.design, self.values, domain=self._domain(groups))

    def _spreads(self, groups: Labels) -> dict[str, np.ndarray]:
        """Return standard deviations or quartiles, whose own errors the table does not give."""
        design = self.design
        domain = self._domain(groups)
        with ignoring(MissingDataWarning, DataWarning, VarianceWarning):
            if self.statistic == "mean":
                found = variance(design, self.values, domain=domain).estimate.to_numpy()
                return {"sd": np.sqrt(found)}
            found = quantile(design, self.values, [0.25, 0.75], domain=domain).estimate.to_numpy()
            return {"q1": found[::2], "q3": found[1::2]}

    def summary(self, groups: Labels, estimates: Estimates) -> pd.DataFrame:
        """Return a row for each class and group, also for a group in which nobody answered."""
        freq = sample_of(self.design).freq
        classes = self.classes
        levels = [""] if classes is None else classes.levels.tolist()
        frame = estimates.summary_frame(method=None if classes is None else "logit")
        if classes is None:
            frame = frame.assign(**self._spreads(groups))
        present = locate(groups.where(self._is_known).observed().levels, groups.levels)
        cells = (present[:, None] * len(levels) + np.arange(len(levels))).ravel()
        frame = frame.set_axis(cells).reindex(range(groups.size * len(levels)))
        known, missing = group_totals(
            freq * np.array([self._is_known, ~self._is_known]), groups.codes, groups.size
        ).repeat(len(levels), axis=1)
        if classes is not None:
            codes = np.where(self._is_known, groups.codes * classes.size + classes.codes, -1)
            frame["count"] = group_totals(freq[None], codes, len(frame))[0]
        notes = ["no sample" if pd.isna(note) else note for note in frame["note"]]
        frame = frame.assign(n=known.round().astype(int), missing=missing.round().astype(int))
        frame = frame.reindex(columns=_NUMBERS).assign(note=notes).astype({"count": "Int64"})
        frame.insert(0, "statistic", self.statistic)
        frame.insert(0, "group", pd.Series(groups.levels.repeat(len(levels)), dtype=object))
        frame.insert(0, "level", pd.Series(levels * groups.size, dtype=object))
        places = np.arange(len(levels))
        frame["place"] = np.tile(places, groups.size)
        return frame[frame["place"].isin(places[self.shown or slice(None)])]

    def test(self, groups: Labels, estimates: Estimates) -> tuple[Test | None, list[str]]:
        """Test that the groups are alike; also return, and warn of, any caution."""
        present = groups.where(self._is_known).observed()
        if self.classes is not None:
            found, cautions = association(self.design, self.classes.observed(), present)
            if found is None:
                return None, cautions
            numbers = f_statistic(found), found.df_effective, found.df_denom, found.pvalue
            return ("Rao-Scott", *numbers), cautions
        run: Callable[[], Test] = (
            (lambda: self._rank_test(present))
            if self.statistic == "median"
            else (lambda: self._wald_test(estimates))
        )
        try:
            return run(), []
        except SurveyError as error:
            message = f"There is no test of {self.values.name!r} by {groups.name!r}. {error}"
            warn(message, VarianceWarning)
            return None, [message]

    def _wald_test(self, means: Estimates) -> Test:
        if self.values.nunique() < 2:  # rounding error would pass for a variance
            raise SurveyError("It has one value in the rows used.")
        found = means.equality_test()
        return (
            "adjusted Wald",
            float(found.fvalue),
            found.df_num,
            found.df_denom,
            float(found.pvalue),
        )

    def _rank_test(self, groups: Labels) -> Test:
        with ignoring(MissingDataWarning, DataWarning):
            found = rank_test(self.design, self.values, self._domain(groups))
        name, power = ("Wilcoxon", 2) if groups.size == 2 else ("Kruskal-Wallis", 1)
        return name, found.statistic**power, found.df_num, found.df_denom, found.pvalue
