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
from surveymodels.models.base.parameters import flat_names


class Heading(NamedTuple):
    """What a summary says besides the coefficients."""

    title: str
    facts: dict[str, str]
    design: Mapping[str, str]
    notes: Sequence[str]
    steps: Mapping[str, str]


class SummaryPart(SimpleTable):
    """One of a summary's ``tables``, which exports as the whole summary does."""

    shown: Block
    exact: Block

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
        """``body`` is ``numbers`` as rounded text."""
        super().__init__()
        self._title = title
        self._notes = list(notes)
        stubs = [
            ": ".join(map(str, key)) if isinstance(key, tuple) else str(key) for key in body.index
        ]
        facts = SummaryPart(head.to_numpy().tolist(), txt_fmt={"data_aligns": "l", "colsep": "  "})
        facts.shown = Block(head, True)
        facts.exact = Block(head.map(_ungrouped), True)
        terms = SummaryPart(
            body.to_numpy().tolist(), list(body.columns), stubs, txt_fmt={"colsep": "  "}
        )
        terms.shown = Block(body)
        terms.exact = Block(numbers)
        self.tables = [facts, terms]
        self._parts = facts, terms
        self.extra_txt = "\n".join(notes) or None

    def add_extra_txt(self, etext: Sequence[str]) -> None:
        """Add lines under the table, after the fit's own notes."""
        self._notes += [etext] if isinstance(etext, str) else etext
        self.extra_txt = "\n".join(self._notes)

    def as_text(self) -> str:
        head, body = (table.as_text().splitlines()[1:-1] for table in self.tables)
        width = max(len(line.rstrip()) for line in head + body)
        notes = [line for note in self._notes for line in textwrap.wrap(note, width)]
        title = textwrap.wrap(self._title, width)
        rule = "=" * width
        lines = [*title, rule, *head, rule, body[0], "-" * width, *body[2:], rule, *notes]
        return "\n".join(line.rstrip() for line in lines)

    def _page(self) -> Page:
        return Page(self._title, [part.shown for part in self._parts], self._notes)

    def _exact_page(self) -> Page:
        return Page(self._title, [part.exact for part in self._parts], self._notes)

    def __repr__(self) -> str:
        return self.as_text()


class SecondSummary(Exportable, summary2.Summary):
    """statsmodels' second layout, whose ``tables`` are DataFrames, with our exports."""

    _ungrouped: Mapping[str, str] = {}

    def add_facts(self, facts: Mapping[str, str]) -> None:
        # statsmodels keeps plain text, so which facts are numbers is noted here.
        figures = (fact for fact in facts.values() if isinstance(fact, Figure))
        self._ungrouped = {figure: figure.ungrouped for figure in figures}
        self.add_dict({f"{name}:": fact for name, fact in facts.items()})

    def _page(self) -> Page:
        pairs = zip(self.tables, self.settings, strict=True)
        blocks = [Block(table, not settings["header"]) for table, settings in pairs]
        return Page(self.title or "", blocks, self.extra_txt)

    def _exact_page(self) -> Page:
        page = self._page()

        def exact(facts: Block) -> Block:
            return Block(facts.frame.map(lambda fact: self._ungrouped.get(fact, fact)), True)

        blocks = [exact(block) if block.is_facts else block for block in page.blocks]
        return Page(page.title, blocks, page.notes)

    def as_latex(self, label: str = "") -> str:
        return page_latex(self._page(), label=label or None)


def _ungrouped(fact: object) -> object:
    return fact.ungrouped if isinstance(fact, Figure) else fact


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
    body = pd.DataFrame({name: column.map(text) for (name, column), text in columns})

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
    if fact is None:
        return "", ""
    name, value = fact
    return f"{name}:", value


def _test_columns(alpha: float, use_t: bool) -> list[str]:
    """Return statsmodels' headings for the statistic, its p-value and the limits."""
    statistic = "t" if use_t else "z"
    return [statistic, f"P>|{statistic}|", f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
