"""The printed summary of a fit."""

from __future__ import annotations

import itertools
import textwrap
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import pandas as pd
from statsmodels.iolib import summary2
from statsmodels.iolib.summary import Summary
from statsmodels.iolib.table import SimpleTable

from surveymodels.display.export import Exportable
from surveymodels.display.export_csv import page_csv
from surveymodels.display.export_latex import block_latex, page_latex
from surveymodels.display.page import Block, Figure, Page, number, page_html
from surveymodels.models.specification.parameters import flat_names


class Heading(NamedTuple):
    """What a summary says besides the coefficients."""

    title: str
    facts: dict[str, str]  # of the model, in the left half of the head
    design: Mapping[str, str]  # facts of the design, in the right half
    notes: Sequence[str]  # under the coefficients
    steps: Mapping[str, str]  # of the design, such as its weighting; too long for the head


class SummaryPart(SimpleTable):
    """One of a summary's ``tables``, which exports as the whole summary does."""

    shown: Block  # rounded, as it is printed
    exact: Block  # for CSV: coefficients unrounded, and counts without separators

    def as_csv(self) -> str:
        return page_csv(Page("", [self.exact]))

    def as_html(self) -> str:
        return page_html(Page("", [self.shown]))

    def as_latex_tabular(self, center: bool = True) -> str:
        text = block_latex(self.shown)
        return f"\\begin{{center}}\n{text}\n\\end{{center}}" if center else text


class SurveySummary(Exportable, Summary):
    """A statsmodels summary whose exports keep numbers intact and labels as text."""

    def __init__(
        self,
        title: str,
        head: pd.DataFrame,
        body: pd.DataFrame,
        notes: Sequence[str],
        numbers: pd.DataFrame,
    ) -> None:
        """``head`` has the facts, ``numbers`` the coefficients, and ``body`` those as text."""
        super().__init__()
        self._title = title
        self._notes = list(notes)
        self._parts = _facts_table(head), _coefficient_table(body, numbers)
        self.tables = list(self._parts)
        self.extra_txt = "\n".join(notes) or None

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines under the table, after the fit's own notes."""
        self._notes += [etext] if isinstance(etext, str) else etext
        self.extra_txt = "\n".join(self._notes)

    def as_text(self) -> str:
        """Return the title, the two tables and the notes, ruled and wrapped to one width."""
        facts, coefficients = self.tables
        head = _lines_between_rules(facts)
        body = _lines_between_rules(coefficients)
        width = max(len(line.rstrip()) for line in head + body)

        title = textwrap.wrap(self._title, width)
        notes = [line for note in self._notes for line in textwrap.wrap(note, width)]
        column_names = body[0]
        rows = body[2:]  # after statsmodels' rule, which is only as wide as its own table
        rule = "=" * width
        lines = [*title, rule, *head, rule, column_names, "-" * width, *rows, rule, *notes]
        return "\n".join(line.rstrip() for line in lines)

    def _page(self) -> Page:
        return Page(self._title, [part.shown for part in self._parts], self._notes)

    def _exact_page(self) -> Page:
        return Page(self._title, [part.exact for part in self._parts], self._notes)

    def __repr__(self) -> str:
        return self.as_text()


class SecondSummary(Exportable, summary2.Summary):
    """statsmodels' second layout, whose ``tables`` are DataFrames, with the same exports."""

    _ungrouped: Mapping[str, str] = {}  # each numeric fact, and its text without separators

    def add_facts(self, facts: Mapping[str, str]) -> None:
        """Add the table of facts. statsmodels keeps plain text, so note which are numbers."""
        figures = (fact for fact in facts.values() if isinstance(fact, Figure))
        self._ungrouped = {figure: figure.ungrouped for figure in figures}
        self.add_dict({f"{name}:": fact for name, fact in facts.items()})

    def _page(self) -> Page:
        pairs = zip(self.tables, self.settings, strict=True)
        blocks = [Block(table, is_facts=not settings["header"]) for table, settings in pairs]
        return Page(self.title or "", blocks, self.extra_txt)

    def _exact_page(self) -> Page:
        """Return the page with no separators in its facts; its coefficients are unrounded."""
        page = self._page()

        def exact(facts: Block) -> Block:
            ungrouped = facts.frame.map(lambda fact: self._ungrouped.get(fact, fact))
            return Block(ungrouped, is_facts=True)

        blocks = [exact(block) if block.is_facts else block for block in page.blocks]
        return Page(page.title, blocks, page.notes)

    def as_latex(self, label: str = "") -> str:
        return page_latex(self._page(), label=label or None)


def _facts_table(head: pd.DataFrame) -> SummaryPart:
    table = SummaryPart(head.to_numpy().tolist(), txt_fmt={"data_aligns": "l", "colsep": "  "})
    table.shown = Block(head, is_facts=True)
    table.exact = Block(head.map(_without_separators), is_facts=True)
    return table


def _coefficient_table(body: pd.DataFrame, numbers: pd.DataFrame) -> SummaryPart:
    stubs = [": ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in body.index]
    table = SummaryPart(
        body.to_numpy().tolist(), headers=list(body.columns), stubs=stubs, txt_fmt={"colsep": "  "}
    )
    table.shown = Block(body)
    table.exact = Block(numbers)
    return table


def _without_separators(fact: object) -> object:
    return fact.ungrouped if isinstance(fact, Figure) else fact


def _lines_between_rules(table: SimpleTable) -> list[str]:
    return table.as_text().splitlines()[1:-1]


def first_summary(
    heading: Heading, table: pd.DataFrame, alpha: float, use_t: bool
) -> SurveySummary:
    """Set the model's facts beside the design's, above a ``summary_frame()``."""
    pairs = itertools.zip_longest(heading.facts.items(), heading.design.items())
    rows = [[*_cells(fact), *_cells(design_fact)] for fact, design_fact in pairs]
    head = pd.DataFrame(rows, dtype=object)

    numbers = table.set_axis(["coef", "std err", *_test_columns(alpha, use_t)], axis=1)
    formats = number, number, "{:.2f}".format, "{:.3f}".format, number, number
    columns = zip(numbers.items(), formats, strict=True)
    body = pd.DataFrame({name: column.map(as_text) for (name, column), as_text in columns})

    steps = [f"{name}: {step}" for name, step in heading.steps.items()]
    return SurveySummary(heading.title, head, body, [*steps, *heading.notes], numbers)


def second_summary(
    heading: Heading, table: pd.DataFrame, alpha: float, use_t: bool, float_format: str
) -> SecondSummary:
    """Return the same content in statsmodels' second layout."""
    summary = SecondSummary()
    summary.add_facts({**heading.facts, **heading.design, **heading.steps})
    table = table.set_axis(["Coef.", "Std.Err.", *_test_columns(alpha, use_t)], axis=1)
    summary.add_df(table.set_axis(flat_names(table.index)), float_format=float_format)
    summary.add_title(heading.title)
    for note in heading.notes:
        summary.add_text(note)
    return summary


def _cells(fact: tuple[str, str] | None) -> tuple[str, str]:
    """Return a fact's label and value, or blanks where one half of the head has run out."""
    if fact is None:
        return "", ""
    name, value = fact
    return f"{name}:", value


def _test_columns(alpha: float, use_t: bool) -> list[str]:
    """Return statsmodels' headings for the statistic, its p-value and the limits."""
    statistic = "t" if use_t else "z"
    return [statistic, f"P>|{statistic}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
