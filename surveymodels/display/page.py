"""A titled set of tables with notes, and how its numbers and labels read as text or HTML."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types


def number(value: float) -> str:
    """Format to about five significant digits, with an exponent only at the extremes."""
    size = abs(value)
    if not np.isfinite(value) or size == 0:
        return f"{value:g}"
    if size < 1e-4 or size >= 1e15:
        return f"{value:.3e}"
    return f"{value:,.{int(np.clip(4 - np.floor(np.log10(size)), 0, 6))}f}"


class Figure(str):
    """A number as it is printed, which an exact export gives without thousands separators."""

    @property
    def ungrouped(self) -> str:
        return self.replace(",", "")


def count_figure(count: float) -> Figure:
    return Figure(f"{count:,.0f}")


def label_text(label: object) -> str:
    """Return a label as one piece of text; that of no name is empty."""
    if isinstance(label, tuple):
        return ", ".join(filter(None, map(label_text, label)))
    return "" if label is None or label is pd.NA else str(label)


def cell_text(value: object) -> str:
    return number(float(value)) if isinstance(value, float | np.floating) else label_text(value)


@dataclass(frozen=True)
class Block:
    """One table. A list of facts shows neither its index nor its column names."""

    frame: pd.DataFrame
    is_facts: bool = False

    @property
    def stubs(self) -> int:
        """The number of columns that the index takes."""
        return 0 if self.is_facts else int(self.frame.index.nlevels)

    @property
    def spanner(self) -> str:
        """The name of the variable whose labels head the columns, if there is one."""
        return label_text(tuple(self.frame.columns.names))

    def header(self) -> list[str]:
        names = [*self.frame.index.names[: self.stubs], *self.frame.columns]
        return [label_text(name) for name in names]

    def flush_left(self) -> list[bool]:
        """Mark the columns of words, as against those of numbers."""
        words = [self.is_facts or _holds_words(column) for _, column in self.frame.items()]
        return [True] * self.stubs + words

    def rows(
        self, text: Callable[[object], str] = cell_text, *, repeat: bool = False
    ) -> list[list[str]]:
        """Return the labels and cells of each row; an outer label once, unless ``repeat``."""
        found = []
        above = ()
        for key, *cells in self.frame.itertuples(name=None):
            labels = (key if self.stubs > 1 else (key,))[: self.stubs]
            shown = [
                ""
                if not repeat and at < self.stubs - 1 and labels[: at + 1] == above[: at + 1]
                else label_text(label)
                for at, label in enumerate(labels)
            ]
            found.append([*shown, *map(text, cells)])
            above = labels
        return found


def _holds_words(column: pd.Series) -> bool:
    if types.is_numeric_dtype(column):
        return False
    texts = [cell for cell in column.tolist() if isinstance(cell, str) and cell]
    return sum(text[0].isalpha() for text in texts) > len(texts) / 2


@dataclass(frozen=True)
class Page:
    title: str
    blocks: Sequence[Block]
    notes: Sequence[str] = ()


def frame_html(frame: pd.DataFrame, max_rows: int | None = 60, header: bool = True) -> str:
    """Return a table as HTML in which labels stay text."""
    return frame.to_html(float_format=number, max_rows=max_rows, header=header, border=0)


def html_block(title: str, tables: Iterable[str], notes: Iterable[str] = ()) -> str:
    """Wrap tables with a title and notes; the classes keep MathJax away from dollar signs."""
    above = f"<p><strong>{html.escape(title)}</strong></p>" if title else ""
    below = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in notes)
    return f'<div class="tex2jax_ignore mathjax_ignore">{above}{"".join(tables)}{below}</div>'


def page_html(page: Page, max_rows: int | None = None) -> str:
    tables = [
        block.frame.to_html(header=False, index=False, border=0)
        if block.is_facts
        else frame_html(block.frame, max_rows)
        for block in page.blocks
    ]
    return html_block(page.title, tables, page.notes)
