"""Two-way tables."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Literal, get_args

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.columns.labels import Labels, distinct_heading
from surveymodels.data.definitions import outcomes
from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.display import plotting
from surveymodels.display.page import Block, Page
from surveymodels.errors import (
    DataWarning,
    MissingDataWarning,
    SurveyError,
    SurveyWarning,
    ignoring,
)
from surveymodels.errors.limits import check_size
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public, public_methods
from surveymodels.estimation.direct.totals_and_means import Method, direct_record
from surveymodels.estimation.intervals.rule import IntervalMethod
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.estimate_index import EstimateIndex, product_index
from surveymodels.estimation.records.notes import Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.inference.goodness import GoodnessOfFit
from surveymodels.inference.sparse_tables import cell_codes, cell_counts
from surveymodels.persistence.plain import Plain, frame_from, index_from, plain_frame, plain_index
from surveymodels.persistence.storage import recorded
from surveymodels.tables.association import association_test, f_statistic
from surveymodels.tables.cells import as_column, read_classes, with_logit_intervals
from surveymodels.tables.number_format import (
    LEAST_PRINTED_PVALUE,
    decimals_for,
    fixed,
    percent,
    pvalue_text,
)
from surveymodels.typing import Column, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Normalization = Literal["index", "columns", "all"]
CellValues = Literal["estimate", "se", "lower", "upper", "count"]
_CellKind = Literal["counts", Normalization]

MAX_CELLS = 20_000  # past this, a column is most likely continuous or an identifier

_ESTIMATOR_NAMES = {
    "counts": "Estimated counts",
    "index": "Row proportions",
    "columns": "Column proportions",
    "all": "Proportions of the total",
}
_HEADINGS = _ESTIMATOR_NAMES | {
    "index": "Row percentages",
    "columns": "Column percentages",
    "all": "Percentages of the total",
}
# How many of the index's last levels are classes, and not domains. Column shares have their
# domain last, which an index of domains and then classes cannot say.
_CLASS_LEVELS = {"counts": 1, "index": 1, "columns": 0, "all": 2}


@dataclass(frozen=True)
class _Layout:
    """The classes of a table, both missing for any unit not used, and what its cells hold."""

    sample: Sample
    rows: Labels
    columns: Labels
    kind: _CellKind

    def estimate(self, classes: Labels, domains: Labels | None = None) -> Record:
        """Return the classes' population counts in each domain, or else their shares of it."""
        method: Method = "Total" if self.kind == "counts" else "Mean"
        domain = None if domains is None else as_column(self.sample, domains)
        with ignoring(MissingDataWarning, DataWarning):
            outcome = {"y": as_column(self.sample, classes)}
            record = direct_record(self.sample, method, outcome, domain)
        return record if self.kind == "counts" else with_logit_intervals(record)

    def estimate_cells(self) -> Record:
        """Return the estimates of the cells, indexed by row and then column."""
        rows = self.rows
        columns = self.columns
        order = np.arange(rows.size * columns.size)
        if self.kind == "columns":
            cells = self.estimate(rows, domains=columns)
            order = order.reshape(columns.size, -1).T.ravel()
        elif self.kind == "all":
            cells = self.estimate(Labels(cell_codes(rows, columns), pd.Index(order)))
        else:
            cells = self.estimate(columns, domains=rows)

        entries = EstimateIndex(
            product_index(rows.levels, columns.levels), _CLASS_LEVELS[self.kind]
        )
        variables = outcomes(rows.name, columns.name)
        estimator = Estimator(
            _ESTIMATOR_NAMES[self.kind], variables, wording="{method} of {0} by {1}"
        )
        return cells.selected(order, entries).estimated_by(estimator)

    def totals(self) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
        """Return summary frames of the row totals, the column totals and the grand total."""

        def estimated(classes: Labels) -> pd.DataFrame:
            return Estimates(self.estimate(classes)).summary_frame().reset_index(drop=True)

        def exactly_one(length: int) -> pd.DataFrame:
            summary = {"estimate": 1.0, "se": 0.0, "lower": 1.0, "upper": 1.0, "note": ""}
            return pd.DataFrame(summary, range(length))

        rows = self.rows
        columns = self.columns
        everyone = Labels(np.minimum(rows.codes, 0), pd.Index(["all"], name="all"))
        row_totals = exactly_one(rows.size) if self.kind == "index" else estimated(rows)
        column_totals = exactly_one(columns.size) if self.kind == "columns" else estimated(columns)
        grand_total = estimated(everyone) if self.kind == "counts" else exactly_one(1)
        return row_totals, column_totals, grand_total


@public_methods
class Crosstab(Estimates):
    """What :func:`crosstab` returns: ``Estimates`` of the cells, indexed by row and then column.

    Attributes
    ----------
    test : GoodnessOfFit or None
        The Rao-Scott test of independence; report its ``pvalue``.
    """

    test: GoodnessOfFit | None

    def __init__(self, record: Record, layout: _Layout, design: Design, *, test: bool) -> None:
        super().__init__(record)
        self._layout = layout
        self.test = None
        self._test_cautions: list[str] = []
        if test:
            self.test, self._test_cautions = association_test(design, layout.rows, layout.columns)

    @property
    def counts(self) -> pd.DataFrame:
        """The unweighted number of sampled units in each cell."""
        layout = self._layout
        return pd.DataFrame(self._counts, layout.rows.levels, layout.columns.levels, copy=True)

    @cached_property
    def _counts(self) -> np.ndarray:
        return cell_counts(self._layout.sample, self._layout.rows, self._layout.columns)

    def _plain_parts(self) -> Plain:
        layout = self._layout
        with ignoring(SurveyWarning):
            with_totals = self._with_totals
        return super()._plain_parts() | {
            "levels": [plain_index(layout.rows.levels), plain_index(layout.columns.levels)],
            "kind": layout.kind,
            "counts": self._counts,
            "with_totals": plain_frame(with_totals),
            "test": self.test,
            "test_cautions": list(self._test_cautions),
        }

    def _take_parts(self, parts: Plain) -> None:
        super()._take_parts(parts)
        no_codes = np.empty(0, dtype=np.intp)
        rows, columns = (Labels(no_codes, index_from(levels)) for levels in parts["levels"])
        self._layout = _Layout(self._record.sample, rows, columns, parts["kind"])
        self._counts = parts["counts"]
        self._with_totals = frame_from(parts["with_totals"])
        self.test = parts["test"]
        self._test_cautions = parts["test_cautions"]

    @cached_property
    def _with_totals(self) -> pd.DataFrame:
        """The summary frame of every cell and total, row by row, with the unweighted counts."""
        layout = self._layout
        counts = self.counts.to_numpy()
        cells = self.summary_frame().reset_index(drop=True)
        stacked = pd.concat([cells, *layout.totals()], ignore_index=True)

        # Lay the positions in ``stacked`` out as the table is printed, and read them row by row.
        ends = np.cumsum([len(cells), layout.rows.size, layout.columns.size])
        body, right, bottom, corner = np.split(np.arange(len(stacked)), ends)
        positions = np.block([[body.reshape(counts.shape), right[:, None]], [bottom, corner]])
        frame = stacked.iloc[positions.ravel()]

        counts = np.column_stack([counts, counts.sum(axis=1)])
        counts = np.vstack([counts, counts.sum(axis=0)])
        frame.insert(5, "count", counts.ravel())
        index = product_index(_levels_and_total(layout.rows), _levels_and_total(layout.columns))
        return frame.set_axis(index)

    def _two_way(self, values: np.ndarray) -> pd.DataFrame:
        """Return values in the order of ``_with_totals`` as a table of rows by columns."""
        rows = _levels_and_total(self._layout.rows)
        columns = _levels_and_total(self._layout.columns)
        return pd.DataFrame(values.reshape(len(rows), -1), rows, columns, copy=True)

    def to_frame(self, values: CellValues = "estimate") -> pd.DataFrame:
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
        check_choice("values", values, get_args(CellValues))
        return self._two_way(self._with_totals[values].to_numpy())

    def equality_test(self, level: Label = None) -> ContrastResults:
        """As :meth:`Estimates.equality_test`; column percentages compare the columns."""
        by_columns = level is None and self._layout.kind == "columns"
        return super().equality_test(self._layout.columns.name if by_columns else level)

    @recorded
    def proportions(self) -> Estimates:
        """Divide counts by the total of their row. Shares stay as they are."""
        return super().proportions() if self._layout.kind == "counts" else self[:]

    def plot(
        self, alpha: float = 0.05, method: IntervalMethod | None = None, ax: Axes | None = None
    ) -> Axes:
        """Draw the cells with their intervals, in a colour for each column; return the axes."""
        return plotting.dot_plot(self.summary_frame(alpha, method), 1, self._axis_label(alpha), ax)

    def _test_notes(self, exact: bool = False) -> list[str]:
        """Return the sentence that reports the test, unrounded if ``exact``, and its cautions."""
        test = self.test
        if test is None:
            return self._test_cautions
        df_num = test.df_effective
        df_denom = test.df_denom
        fvalue = f_statistic(test)
        pvalue = test.pvalue
        if exact:
            numbers = f"F({df_num}, {df_denom}) = {fvalue}, p = {pvalue}"
        else:
            is_tiny = pvalue < LEAST_PRINTED_PVALUE
            relation = f"< {LEAST_PRINTED_PVALUE}" if is_tiny else f"= {pvalue_text(pvalue)}"
            numbers = f"F({df_num:.2f}, {df_denom:.2f}) = {fvalue:.2f}, p {relation}"
        return [f"Rao-Scott test of independence: {numbers}.", *self._test_cautions]

    def _text_table(self) -> pd.DataFrame:
        """Return each estimate with its interval as text, and a line of unweighted counts."""
        frame = self._with_totals
        kind = self._layout.kind
        grand_total = frame["estimate"].iloc[-1]
        decimals = decimals_for(grand_total, digits=3)  # weights may add to 1

        def number_text(number: float) -> str:
            return fixed(number, decimals) if kind == "counts" else percent(number)

        def cell_text(estimate: float, lower: float, upper: float) -> str:
            if lower == upper:
                return number_text(estimate)
            return f"{number_text(estimate)} ({number_text(lower)} to {number_text(upper)})"

        texts = [cell_text(*row) for row in frame[["estimate", "lower", "upper"]].to_numpy()]
        table = self._two_way(np.array(texts, dtype=object))
        counts = self.to_frame("count").map("{:,}".format)
        if kind == "columns":
            table.loc[distinct_heading("n", table.index)] = counts.iloc[-1]
        else:
            table[distinct_heading("n", table.columns)] = counts.iloc[:, -1]
        return table

    def _cell_notes(self) -> list[str]:
        """Return a sentence for each note that some cells have, naming those cells."""
        frame = self._with_totals
        notes = frame["note"]
        if self._layout.kind == "counts":
            notes = notes.mask(frame["count"].to_numpy() == 0, "no sampled unit, so no interval")
        notes = notes[notes != ""]
        return [
            f"{note.capitalize()}: {listing(cells.index)}." for note, cells in notes.groupby(notes)
        ]

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        layout = self._layout
        interval = "Wald" if layout.kind == "counts" else "logit"
        title = (
            f"{_HEADINGS[layout.kind]} of {layout.rows.name} by {layout.columns.name}, with 95% "
            f"{interval} intervals and unweighted n"
        )
        return title, self._text_table(), [*self._test_notes(), *self._cell_notes(), *self.remarks]

    def _exact_page(self) -> Page:
        notes = [*self._test_notes(exact=True), *self.remarks]
        return Page(self._record.estimand.title, [Block(self._with_totals)], notes)


def _levels_and_total(classes: Labels) -> pd.Index:
    levels = classes.levels.tolist()
    return pd.Index([*levels, distinct_heading("Total", levels)], dtype=object, name=classes.name)


def _read_normalize(normalize: bool | Normalization) -> _CellKind:
    if isinstance(normalize, bool | np.bool_):
        return "all" if normalize else "counts"
    check_choice("normalize", normalize, get_args(Normalization))
    return normalize


@public
@recorded
def crosstab(
    design: Design,
    row: Column,
    column: Column,
    *,
    normalize: bool | Normalization = False,
    test: bool = True,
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
    kind = _read_normalize(normalize)
    sample = sample_of(design)
    rows = read_classes(sample, row, "row")
    columns = read_classes(sample, column, "column")
    if str(rows.name) == str(columns.name):
        raise SurveyError(f"row and column are both {rows.name!r}. Name two variables.")

    is_missing = {rows.name: rows.codes < 0, columns.name: columns.codes < 0}
    keep, report = sample.complete_rows(is_missing, "the table")
    if not keep.any():
        raise SurveyError(f"No row is left: {report} Check how the columns were read.")
    rows = rows.where(keep).observed()
    columns = columns.where(keep).observed()
    subject = f"The cells of {rows.name!r} by {columns.name!r}"
    check_size(subject, rows.size * columns.size, MAX_CELLS, "Group the values, as with pd.cut.")

    layout = _Layout(sample, rows, columns, kind)
    notes = Notes(remarks=(report,) if report else ())
    return Crosstab(layout.estimate_cells().revised(notes=notes), layout, design, test=test)
