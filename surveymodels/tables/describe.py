"""The table of characteristics that opens a paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import get_args

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, distinct_heading
from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.display.page import Block, Page, label_text
from surveymodels.display.tabular import Tabular
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_CLASSES, check_size
from surveymodels.errors.messages import check_choice, listing, nearest, shown
from surveymodels.errors.public_calls import public, public_methods
from surveymodels.estimation.direct.variables import listed_columns
from surveymodels.persistence.storage import Stored, recorded
from surveymodels.tables.cell_style import CellStyle, SpreadMeasure
from surveymodels.tables.characteristics import Characteristic, GroupTest, SummaryStatistic
from surveymodels.tables.number_format import pvalue_text
from surveymodels.typing import Columns, Domain, Label

_TEST_COLUMNS = list(GroupTest._fields)
_PLURALS = {"mean": "means", "median": "medians", "proportion": "percentages"}


@public_methods
class Description(Stored, Tabular):
    """What :func:`describe` returns. It prints and exports as a paper's table.

    Attributes
    ----------
    n : Series
        The unweighted number of sampled units, overall and in each group.
    tests : DataFrame
        For each variable that has a test: its name, ``F``, ``df_num``, ``df_denom`` and ``pvalue``.
    remarks : list of str
        Rows left out, and cautions about the tests.
    """

    _max_rows = None

    def __init__(
        self,
        title: str,
        variables: Mapping[Label, pd.DataFrame],
        tests: pd.DataFrame | None,
        remarks: list[str],
        style: CellStyle,
    ) -> None:
        """``variables`` holds each one's rows of the summary frame, by level and then group."""
        self._title = title
        self._variables = variables
        self._style = style
        self._has_tests = tests is not None
        self.remarks = remarks
        self.tests = pd.DataFrame(columns=_TEST_COLUMNS) if tests is None else tests
        any_variable = next(iter(variables.values()))
        by_group = any_variable.drop_duplicates("group").set_index("group")
        self.n = (by_group["n"] + by_group["missing"]).rename("n")

    def summary_frame(self) -> pd.DataFrame:
        """Return the numbers, with a row for each variable, level and group.

        Returns
        -------
        DataFrame
            The ``statistic``; ``estimate``, ``se``, 95% limits and ``df``; ``sd`` for a mean,
            ``q1`` and ``q3`` for a median, the unweighted ``count`` for a proportion; the group's
            units with a value (``n``) and without (``missing``); a ``note``; and the variable's
            ``test`` and ``pvalue``. Proportions run from 0 to 1. The index labels are text.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.describe(design, ["api00"], by="awards").summary_frame()["n"].tolist()
        [200, 76, 124]
        """
        frame = pd.concat(
            [rows.assign(variable=name) for name, rows in self._variables.items()],
            ignore_index=True,
        )
        if self._has_tests:
            tests = self.tests.reindex(frame["variable"])
            frame = frame.assign(**{name: tests[name].to_numpy() for name in ("test", "pvalue")})

        keys = ["variable", "level", "group"]
        # Levels in their own order count as sorted, so that .loc gives no warning.
        factorized = [pd.factorize(frame[key].map(str)) for key in keys]
        codes, levels = zip(*factorized, strict=True)
        index = pd.MultiIndex(levels, codes, names=keys)
        return frame.drop(columns=[*keys, "prints_note"]).set_axis(index)

    def to_frame(self) -> pd.DataFrame:
        """Return the table as it is printed, with text in its cells.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.describe(design, ["api00"]).to_frame()["Overall"].tolist()
        ['200', '656.6 (9.2)']
        """
        n_groups = len(self.n)
        line_labels = [("n", "")]
        lines = [[*map("{:,}".format, self.n), ""]]  # the last column is the p-value's
        for name, rows in self._variables.items():
            heading = f"{name}, {self._style.heading(rows['statistic'].iloc[0])}"
            levels = rows["level"].iloc[::n_groups]
            line_labels += [(heading, label_text(level)) for level in levels]

            cells = np.array(self._style.cells(rows), dtype=object).reshape(-1, n_groups)
            pvalue = pvalue_text(self.tests["pvalue"].get(name, np.nan))
            lines.append([*cells[0], pvalue])
            lines += [[*line, ""] for line in cells[1:]]

            if rows["missing"].any():
                line_labels.append((heading, distinct_heading("missing, n", rows["level"])))
                lines.append([*map("{:,}".format, rows["missing"].iloc[:n_groups]), ""])

        columns = [*map(label_text, self.n.index), distinct_heading("p", self.n.index)]
        table = pd.DataFrame(lines, pd.MultiIndex.from_tuples(line_labels), columns)
        return table if self._has_tests else table.iloc[:, :-1]

    def _notes(self) -> list[str]:
        """Return the lines under the table: the methods, the estimates' notes and the remarks."""
        notes = ["Estimates are weighted and leave out missing values; n counts sampled units."]
        tests_used = []
        for name, test in self.tests["test"].items():
            statistic = self._variables[name]["statistic"].iloc[0]
            tests_used.append(f"{test} for {_PLURALS[statistic]}")
        if tests_used:
            notes.append(f"Design-based tests: {'; '.join(dict.fromkeys(tests_used))}.")

        for name, rows in self._variables.items():
            for note, marked in rows[rows["prints_note"]].groupby("note"):
                notes.append(f"{name}, in {listing(marked['group'].unique())}: {note}.")
        return [*notes, *self.remarks]

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        return self._title, self.to_frame(), self._notes()

    def _exact_page(self) -> Page:
        return Page(self._title, [Block(self.summary_frame())], self._notes())

    def _fingerprint(self) -> np.ndarray:
        return self.summary_frame()[["estimate", "se"]].to_numpy().ravel()


def _read_columns(sample: Sample, columns: Columns | Mapping[Label, str]) -> dict[Label, pd.Series]:
    """Return the columns by the name that the table gives them."""
    listed = list(columns) if isinstance(columns, Mapping) else listed_columns(sample, columns)
    series = [sample.table.column(column, f"y{number}") for number, column in enumerate(listed, 1)]
    if not series:
        raise SurveyError("Name at least one column to describe.")
    if isinstance(columns, Mapping):
        names = pd.Index(list(columns.values()))
    else:
        names = pd.Index([column.name for column in series])
    if names.has_duplicates:
        raise SurveyError(f"{listing(names[names.duplicated()])} is listed twice. List each once.")
    return dict(zip(names, series, strict=True))


def _listed_names(names: Label | Sequence[Label]) -> list[Label]:
    if isinstance(names, list | tuple | set | pd.Index):
        return list(names)
    return [] if names is None else [names]


def _read_statistics(
    column_names: Sequence[Label],
    categorical: Label | Sequence[Label],
    median: Label | Sequence[Label],
) -> dict[Label, SummaryStatistic]:
    """Return the statistic of each column for which the user has asked for one."""
    statistics: dict[Label, SummaryStatistic] = {}
    for argument, names in (("categorical", categorical), ("median", median)):
        statistic: SummaryStatistic = "proportion" if argument == "categorical" else "median"
        for name in _listed_names(names):
            if name not in column_names:
                raise SurveyError(
                    f"{argument} names {shown(name)}, which is not among the columns to describe. "
                    f"{nearest(name, column_names)}"
                )
            if statistics.get(name, statistic) != statistic:
                raise SurveyError(f"{shown(name)} is in both categorical and median. Choose one.")
            statistics[name] = statistic
    return statistics


def _read_groups(sample: Sample, by: Domain) -> tuple[Labels | None, np.ndarray, list[str]]:
    """Return the groups, the rows that have one, and a report of the others."""
    factors = [sample.table.labels(column, "by") for column in sample.table.column_list(by)]
    is_missing = {factor.name: factor.codes < 0 for factor in factors}
    keep, report = sample.complete_rows(is_missing, "the table")
    if not keep.any():
        raise SurveyError(f"No row is left: {report} Check how the columns were read.")
    if not factors:
        return None, keep, []

    groups = sample.table.groups(by, "by", keep)
    name = " and ".join(str(factor.name) for factor in factors)
    check_size(f"The groups of {name!r}", groups.size, MAX_CLASSES, "Group its values first.")
    levels = groups.levels if len(factors) == 1 else pd.Index(map(label_text, groups.levels))
    remarks = [report] if report else []
    return Labels(groups.codes, levels.rename(name)), keep, remarks


@public
@recorded
def describe(
    design: Design,
    columns: Columns | Mapping[Label, str],
    by: Domain = None,
    *,
    categorical: Label | Sequence[Label] = None,
    median: Label | Sequence[Label] = None,
    spread: SpreadMeasure = "se",
    decimals: int | None = None,
    test: bool = True,
) -> Description:
    """Describe the population by group: means or medians, percentages, n, missing counts and tests.

    Numbers get a mean; text, categoricals, booleans and columns of 0 and 1 get percentages. Each
    variable uses the rows that have it. Rows with no group are left out, with a warning.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    columns : list of columns, or dict
        A dict gives each column the name to print.
    by : column or list of columns, optional
        The groups, which follow an overall column.
    categorical : column name or list of them, optional
        Numeric codes that are to get percentages.
    median : column name or list of them, optional
        Numbers that are to get a median with its quartiles.
    spread : {"se", "sd", "ci"}
        What stands in brackets: the standard error, the standard deviation (for a percentage, the
        unweighted count), or the 95% interval.
    decimals : int, optional
        The default is one for percentages, and suits the precision of other variables.
    test : bool
        Compare the groups: means by the adjusted Wald test, medians by :func:`rank_test`, and
        percentages by the Rao-Scott test.

    Returns
    -------
    Description
        The numbers are in ``summary_frame()``, ``tests`` and ``n``; the text is in ``to_frame()``.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
    >>> table = sv.describe(design, ["api00", "enroll", "stype"], by="awards", median="enroll")
    >>> table.tests["test"].tolist()
    ['adjusted Wald', 'Wilcoxon', 'Rao-Scott']
    """
    check_choice("spread", spread, get_args(SpreadMeasure))
    if decimals is not None and not (isinstance(decimals, int | np.integer) and decimals >= 0):
        raise SurveyError(f"decimals={decimals!r} must be a whole number, 0 or more.")

    sample = sample_of(design)
    by_printed_name = _read_columns(sample, columns)
    column_names = [column.name for column in by_printed_name.values()]
    statistics = _read_statistics(column_names, categorical, median)
    groups, keep, remarks = _read_groups(sample, by)
    if groups is not None and str(groups.name) in map(str, column_names):
        raise SurveyError(
            f"{groups.name!r} is both by and one of the columns. Take it out of them."
        )
    overall = distinct_heading("Overall", [] if groups is None else groups.levels)
    everyone = Labels(
        np.where(keep, 0, -1), pd.Index([overall], name=distinct_heading("all", column_names))
    )
    compares_groups = test and groups is not None and groups.size > 1

    variables: dict[Label, pd.DataFrame] = {}
    tests: dict[Label, GroupTest] = {}
    for name, column in by_printed_name.items():
        variable = Characteristic.read(design, column, keep, statistics.get(column.name))
        summaries = [variable.summary(everyone, variable.estimates(everyone))]
        if groups is not None:
            estimates = variable.estimates(groups)
            summaries.append(variable.summary(groups, estimates))
            if compares_groups:
                group_test, cautions = variable.test(groups, estimates)
                remarks += cautions
                if group_test is not None:
                    tests[name] = group_test
        rows = pd.concat(summaries, ignore_index=True).sort_values("level_code", kind="stable")
        variables[name] = rows.drop(columns="level_code")

    test_table = None
    if compares_groups:
        tested = pd.Index(list(tests), name="variable")
        test_table = pd.DataFrame(list(tests.values()), tested, _TEST_COLUMNS)
    title = "Characteristics of the population"
    if groups is not None:
        title += f", by {groups.name}"
    return Description(title, variables, test_table, remarks, CellStyle(spread, decimals))
