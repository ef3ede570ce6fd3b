"""Two-way tables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.columns.labels import Labels, unused
from surveymodels.data.definitions import outcomes
from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.display import plotting
from surveymodels.display.page import Block, Page
from surveymodels.errors import DataWarning, MissingDataWarning, SurveyError
from surveymodels.errors.limits import check_size
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public, public_methods
from surveymodels.estimation.direct.totals_and_means import Method, direct_record
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.estimate_index import EstimateIndex, product_index
from surveymodels.estimation.records.notes import Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.inference.goodness import GoodnessOfFit
from surveymodels.persistence.storage import recorded
from surveymodels.tables.association import association, cell_codes, cell_counts, f_statistic
from surveymodels.tables.cells import as_column, ignoring, read_classes, with_logit_intervals
from surveymodels.tables.number_format import (
    LEAST_PVALUE,
    decimals_for,
    fixed,
    percent,
    pvalue_text,
)
from surveymodels.typing import Column, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

MAX_CELLS = 20_000

_METHODS = {
    "counts": "Estimated counts",
    "index": "Row proportions",
    "columns": "Column proportions",
    "all": "Proportions of the total",
}
_HEADINGS = _METHODS | {
    "index": "Row percentages",
    "columns": "Column percentages",
    "all": "Percentages of the total",
}


@dataclass(frozen=True)
class _Layout:
    """The classes of a table, both missing in any row that is not used, and what its cells hold."""

    sample: Sample
    rows: Labels
    columns: Labels
    within: str  # a key of _HEADINGS

    def direct(self, classes: Labels, domains: Labels | None = None) -> Record:
        method: Method = "Total" if self.within == "counts" else "Mean"
        domain = None if domains is None else as_column(self.sample, domains)
        with ignoring(MissingDataWarning, DataWarning):
            found = direct_record(
                self.sample, method, {"y": as_column(self.sample, classes)}, domain
            )
        return found if self.within == "counts" else with_logit_intervals(found)

    def cells(self) -> tuple[Record, np.ndarray]:
        """Return the cells, and the positions that read them row by row."""
        rows = self.rows
        columns = self.columns
        order = np.arange(rows.size * columns.size)
        if self.within == "columns":
            return self.direct(rows, columns), order.reshape(columns.size, -1).T.ravel()
        if self.within == "all":
            return self.direct(Labels(cell_codes(rows, columns), pd.Index(order))), order
        return self.direct(columns, rows), order


@public_methods
class Crosstab(Estimates):
    """What :func:`crosstab` returns: ``Estimates`` of the cells, indexed by row and then column.

    Attributes
    ----------
    test : GoodnessOfFit or None
        The Rao-Scott test of independence; report its ``pvalue``.
    """

    test: GoodnessOfFit | None
    _layout: _Layout
    _cautions: list[str]  # about the test

    @property
    def counts(self) -> pd.DataFrame:
        """The unweighted number of sampled units in each cell."""
        rows = self._layout.rows
        columns = self._layout.columns
        return pd.DataFrame(
            cell_counts(self._layout.sample, rows, columns), rows.levels, columns.levels
        )

    @cached_property
    def _with_totals(self) -> pd.DataFrame:
        """The summary of every cell and total, row by row."""
        layout = self._layout
        counts = self.counts.to_numpy()
        rows = layout.rows
        columns = layout.columns
        within = layout.within
        whole = Labels(np.minimum(rows.codes, 0), pd.Index(["all"], name="all"))

        def summary(classes: Labels) -> pd.DataFrame:
            return Estimates(layout.direct(classes)).summary_frame().reset_index(drop=True)

        def ones(count: int) -> pd.DataFrame:
            known = {"estimate": 1.0, "se": 0.0, "lower": 1.0, "upper": 1.0, "note": ""}
            return pd.DataFrame(known, range(count))

        parts = [
            self.summary_frame().reset_index(drop=True),
            ones(rows.size) if within == "index" else summary(rows),
            ones(columns.size) if within == "columns" else summary(columns),
            summary(whole) if within == "counts" else ones(1),
        ]
        cells, right, below, corner = np.split(
            np.arange(sum(map(len, parts))), np.cumsum([len(part) for part in parts[:-1]])
        )
        order = np.block([[cells.reshape(counts.shape), right[:, None]], [below, corner]]).ravel()
        counts = np.c_[counts, counts.sum(axis=1)]
        frame = pd.concat(parts, ignore_index=True).iloc[order]
        frame.insert(5, "count", np.r_[counts, [counts.sum(axis=0)]].ravel())
        return frame.set_axis(product_index(_and_total(rows), _and_total(columns)))

    def _two_way(self, values: np.ndarray) -> pd.DataFrame:
        rows = _and_total(self._layout.rows)
        columns = _and_total(self._layout.columns)
        return pd.DataFrame(values.reshape(len(rows), -1), rows, columns, copy=True)

    def to_frame(self, values: str = "estimate") -> pd.DataFrame:
        """Return numbers as a two-way table, with a row and a column of totals.

        Parameters
        ----------
        values : {"estimate", "se", "lower", "upper", "count"}
            "count" is the unweighted number of sampled units.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.crosstab(design, "stype", "awards").to_frame().round().loc["Total"].tolist()
        [2354.0, 3840.0, 6194.0]
        """
        check_choice("values", values, ("estimate", "se", "lower", "upper", "count"))
        return self._two_way(self._with_totals[values].to_numpy())

    def equality_test(self, level: Label = None) -> ContrastResults:
        """As :meth:`Estimates.equality_test`; column percentages compare the columns."""
        by_columns = level is None and self._layout.within == "columns"
        return super().equality_test(self._layout.columns.name if by_columns else level)

    @recorded
    def proportions(self) -> Estimates:
        """Divide counts by the total of their row. Shares stay as they are."""
        return super().proportions() if self._layout.within == "counts" else self[:]

    def plot(self, alpha: float = 0.05, method: str | None = None, ax: Axes | None = None) -> Axes:
        """Draw the cells with their intervals, in a colour for each column; return the axes."""
        return plotting.dot_plot(self.summary_frame(alpha, method), 1, self._axis_label(alpha), ax)

    def _test_notes(self, exact: bool = False) -> list[str]:
        if (test := self.test) is None:
            return self._cautions
        first = test.df_effective
        second = test.df_denom
        f = f_statistic(test)
        p = test.pvalue
        if exact:
            result = f"F({first}, {second}) = {f}, p = {p}"
        else:
            shown = f"< {LEAST_PVALUE}" if p < LEAST_PVALUE else f"= {pvalue_text(p)}"
            result = f"F({first:.2f}, {second:.2f}) = {f:.2f}, p {shown}"
        return [f"Rao-Scott test of independence: {result}.", *self._cautions]

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        layout = self._layout
        frame = self._with_totals
        is_counts = layout.within == "counts"
        decimals = decimals_for(frame["estimate"].iloc[-1], 3)  # weights may add to 1

        def cell(estimate: float, lower: float, upper: float) -> str:
            a, b, c = (
                fixed(x, decimals) if is_counts else percent(x) for x in (estimate, lower, upper)
            )
            return a if lower == upper else f"{a} ({b} to {c})"

        texts = [cell(*row) for row in frame[["estimate", "lower", "upper"]].to_numpy()]
        table = self._two_way(np.array(texts, dtype=object))
        counts = self.to_frame("count").map("{:,}".format)
        if layout.within == "columns":
            table.loc[unused("n", table.index)] = counts.iloc[-1]
        else:
            table[unused("n", table.columns)] = counts.iloc[:, -1]
        flagged = frame["note"]
        if is_counts:
            flagged = flagged.mask(frame["count"] == 0, "no sampled unit, so no interval")
        flagged = flagged[flagged != ""]
        notes = [
            f"{words.capitalize()}: {listing(cells.index)}."
            for words, cells in flagged.groupby(flagged)
        ]
        title = (
            f"{_HEADINGS[layout.within]} of {layout.rows.name} by {layout.columns.name}, with 95% "
            f"{'Wald' if is_counts else 'logit'} intervals and unweighted n"
        )
        return title, table, [*self._test_notes(), *notes, *self.remarks]

    def _exact_page(self) -> Page:
        notes = [*self._test_notes(exact=True), *self.remarks]
        return Page(self._record.estimand.title, [Block(self._with_totals)], notes)


def _and_total(labels: Labels) -> pd.Index:
    levels = labels.levels.tolist()
    return pd.Index([*levels, unused("Total", levels)], dtype=object, name=labels.name)


@public
@recorded
def crosstab(
    design: Design, row: Column, column: Column, *, normalize: bool | str = False, test: bool = True
) -> Crosstab:
    """Estimate a two-way table, and test that its variables are independent.

    It prints with totals, intervals and the Rao-Scott test, and warns if the table is too sparse
    for that test. Rows where either variable is missing are left out, with a warning.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    row, column : column
        Each distinct value is a class, also of a numeric column.
    normalize : {False, "index", "columns", "all"}
        As in :func:`pandas.crosstab`: population counts, or shares of each row, of each column or
        of the whole. Shares have logit intervals, and print as percentages.
    test : bool
        False leaves out the test.

    Returns
    -------
    Crosstab
        ``Estimates`` by row and column, with ``test``, unweighted ``counts`` and ``to_frame()``.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().cluster, psu="dnum", fpc="fpc")
    >>> table = sv.crosstab(design, "stype", "awards", normalize="index")
    >>> table.estimate["E"].round(2).to_dict()
    {'No': 0.23, 'Yes': 0.77}
    """
    if not isinstance(normalize, bool | np.bool_):
        check_choice("normalize", normalize, ("index", "columns", "all"))
    within = normalize if isinstance(normalize, str) else "all" if normalize else "counts"
    sample = sample_of(design)
    rows = read_classes(sample, row, "row")
    columns = read_classes(sample, column, "column")
    if str(rows.name) == str(columns.name):
        raise SurveyError(f"row and column are both {rows.name!r}. Name two variables.")
    keep, report = sample.complete({x.name: x.codes < 0 for x in (rows, columns)}, "the table")
    if not keep.any():
        raise SurveyError(f"No row is left: {report} Check how the columns were read.")
    rows = rows.where(keep).observed()
    columns = columns.where(keep).observed()
    what = f"The cells of {rows.name!r} by {columns.name!r}"
    check_size(what, rows.size * columns.size, MAX_CELLS, "Group the values, as with pd.cut.")

    layout = _Layout(sample, rows, columns, within)
    cells, order = layout.cells()
    # Column shares have their domain last, which an index of domains and then classes cannot say.
    classes = {"all": 2, "columns": 0}.get(within, 1)
    entries = EstimateIndex(product_index(rows.levels, columns.levels), classes)
    variables = outcomes(rows.name, columns.name)
    estimator = Estimator(_METHODS[within], variables, wording="{method} of {0} by {1}")
    record = cells.selected(order, entries).estimated_by(estimator)
    table = Crosstab(record.revised(notes=Notes(remarks=(report,) if report else ())))
    table._layout = layout
    table.test, table._cautions = association(design, rows, columns) if test else (None, [])
    return table
