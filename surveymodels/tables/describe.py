"""The table of characteristics that opens a paper."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, unused
from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.display.page import Block, Page, label_text
from surveymodels.display.tabular import Tabular
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_CLASSES, check_size
from surveymodels.errors.messages import check_choice, listing, nearest, shown
from surveymodels.errors.public_calls import public, public_methods
from surveymodels.estimation.direct.moments import listed_columns
from surveymodels.persistence.storage import Stored, recorded
from surveymodels.tables.cell_style import BRACKETS, CellStyle
from surveymodels.tables.characteristics import TEST_COLUMNS, Characteristic, Test
from surveymodels.tables.number_format import pvalue_text
from surveymodels.typing import Columns, Domain, Label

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
        self._title = title
        self._variables = variables
        self._style = style
        self._has_tests = tests is not None
        self.remarks = remarks
        self.tests = pd.DataFrame(columns=TEST_COLUMNS) if tests is None else tests
        first = next(iter(variables.values())).drop_duplicates("group").set_index("group")
        self.n = (first["n"] + first["missing"]).rename("n")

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
        codes, levels = zip(*(pd.factorize(frame[key].astype(str)) for key in keys), strict=True)
        index = pd.MultiIndex(levels, codes, names=keys)
        return frame.drop(columns=keys).set_axis(index)

    def to_frame(self) -> pd.DataFrame:
        """Return the table as it is printed, with text in its cells.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.describe(design, ["api00"]).to_frame()["Overall"].tolist()
        ['200', '656.6 (9.2)']
        """
        width = len(self.n)
        keys = [("n", "")]
        lines = [[*map("{:,}".format, self.n), ""]]
        for name, rows in self._variables.items():
            heading = f"{name}, {self._style.heading(rows['statistic'].iloc[0])}"
            cells = np.array(self._style.cells(rows), dtype=object).reshape(-1, width)
            pvalue = pvalue_text(self.tests["pvalue"].get(name, np.nan))
            keys += [(heading, label_text(level)) for level in rows["level"].iloc[::width]]
            lines += [[*line, "" if at else pvalue] for at, line in enumerate(cells)]
            if rows["missing"].any():
                keys.append((heading, unused("missing, n", rows["level"])))
                lines.append([*map("{:,}".format, rows["missing"].iloc[:width]), ""])
        columns = [*map(label_text, self.n.index), unused("p", self.n.index)]
        table = pd.DataFrame(lines, pd.MultiIndex.from_tuples(keys), columns)
        return table if self._has_tests else table.iloc[:, :-1]

    def _notes(self) -> list[str]:
        notes = ["Estimates are weighted and leave out missing values; n counts sampled units."]
        used = dict.fromkeys(
            f"{test} for {_PLURALS[self._variables[name]['statistic'].iloc[0]]}"
            for name, test in self.tests["test"].items()
        )
        if used:
            notes.append(f"Design-based tests: {'; '.join(used)}.")
        for name, rows in self._variables.items():
            for words, marked in rows[~rows["note"].isin(["", "tied values"])].groupby("note"):
                notes.append(f"{name}, in {listing(marked['group'].unique())}: {words}.")
        return [*notes, *self.remarks]

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        return self._title, self.to_frame(), self._notes()

    def _exact_page(self) -> Page:
        return Page(self._title, [Block(self.summary_frame())], self._notes())

    def _fingerprint(self) -> np.ndarray:
        return self.summary_frame()[["estimate", "se"]].to_numpy().ravel()


def _read_columns(sample: Sample, columns: Columns | Mapping[Label, str]) -> dict[Label, pd.Series]:
    """Return the columns by the name that the table gives them."""
    is_renamed = isinstance(columns, Mapping)
    listed = list(columns) if isinstance(columns, Mapping) else listed_columns(sample, columns)
    found = [sample.table.column(column, f"y{at}") for at, column in enumerate(listed, 1)]
    if not found:
        raise SurveyError("Name at least one column to describe.")
    names = pd.Index(list(columns.values()) if is_renamed else [c.name for c in found])  # type: ignore[union-attr]
    if names.has_duplicates:
        raise SurveyError(f"{listing(names[names.duplicated()])} is listed twice. List each once.")
    return dict(zip(names, found, strict=True))


def _read_statistics(names: Sequence[Label], **chosen: Label | Sequence[Label]) -> dict[Label, str]:
    """Return the statistic of each column for which the user has asked for one."""
    found: dict[Label, str] = {}
    for argument, given in chosen.items():
        statistic = "proportion" if argument == "categorical" else argument
        several = isinstance(given, list | tuple | set | pd.Index)
        for name in list(given) if several else [] if given is None else [given]:  # type: ignore[arg-type]
            if name not in names:
                raise SurveyError(
                    f"{argument} names {shown(name)}, which is not among the columns to describe. "
                    f"{nearest(name, names)}"
                )
            if found.setdefault(name, statistic) != statistic:
                raise SurveyError(f"{shown(name)} is in both categorical and median. Choose one.")
    return found


def _read_groups(sample: Sample, by: Domain) -> tuple[Labels | None, np.ndarray, list[str]]:
    """Return the groups, the rows that have one, and a report of the others."""
    parts = [sample.table.labels(column, "by") for column in sample.table.several(by)]
    keep, report = sample.complete({part.name: part.codes < 0 for part in parts}, "the table")
    if not keep.any():
        raise SurveyError(f"No row is left: {report} Check how the columns were read.")
    if not parts:
        return None, keep, []
    groups = sample.table.groups(by, "by", keep)
    name = " and ".join(str(p.name) for p in parts)
    check_size(f"The groups of {name!r}", groups.size, MAX_CLASSES, "Group its values first.")
    levels = groups.levels if len(parts) == 1 else pd.Index(map(label_text, groups.levels))
    return Labels(groups.codes, levels.rename(name)), keep, [report] if report else []


@public
@recorded
def describe(
    design: Design,
    columns: Columns | Mapping[Label, str],
    by: Domain = None,
    *,
    categorical: Label | Sequence[Label] = None,
    median: Label | Sequence[Label] = None,
    spread: str = "se",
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
    check_choice("spread", spread, BRACKETS)
    if decimals is not None and not (isinstance(decimals, int | np.integer) and decimals >= 0):
        raise SurveyError(f"decimals={decimals!r} must be a whole number, 0 or more.")
    sample = sample_of(design)
    named = _read_columns(sample, columns)
    sources = [column.name for column in named.values()]
    statistics = _read_statistics(sources, categorical=categorical, median=median)
    groups, keep, remarks = _read_groups(sample, by)
    if groups is not None and str(groups.name) in map(str, sources):
        raise SurveyError(
            f"{groups.name!r} is both by and one of the columns. Take it out of them."
        )
    overall = unused("Overall", [] if groups is None else groups.levels)
    everyone = Labels(np.where(keep, 0, -1), pd.Index([overall], name=unused("all", sources)))
    compares = test and groups is not None and groups.size > 1

    variables: dict[Label, pd.DataFrame] = {}
    tests: dict[Label, Test] = {}
    for name, column in named.items():
        variable = Characteristic.read(design, column, keep, statistics.get(column.name))
        parts = [variable.summary(everyone, variable.estimates(everyone))]
        if groups is not None:
            estimates = variable.estimates(groups)
            parts.append(variable.summary(groups, estimates))
            found, cautions = variable.test(groups, estimates) if compares else (None, [])
            tests |= {} if found is None else {name: found}
            remarks += cautions
        rows = pd.concat(parts, ignore_index=True).sort_values("place", kind="stable")
        variables[name] = rows.drop(columns="place")
    table = pd.DataFrame(list(tests.values()), pd.Index(list(tests), name="variable"), TEST_COLUMNS)
    title = "Characteristics of the population" + ("" if groups is None else f", by {groups.name}")
    return Description(
        title, variables, table if compares else None, remarks, CellStyle(spread, decimals)
    )
