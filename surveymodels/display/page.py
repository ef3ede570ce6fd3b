"""A titled set of tables with notes, and how its numbers and labels read as text or HTML."""

from __future__ import annotations

import html
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api import types

#: The rows of a table that a repr shows, as in pandas. An export has every row.
REPR_ROWS = 60

_SIGNIFICANT_DIGITS = 5
_MAX_DECIMALS = 6
_SMALLEST_WITHOUT_EXPONENT = 1e-4  # below it, those decimals would show under three digits
_LARGEST_WITHOUT_EXPONENT = 1e15  # from it on, a whole number has more digits than a float holds


def number(value: float) -> str:
    """Format to about five significant digits, with an exponent only at the extremes."""
    magnitude = abs(value)
    if not np.isfinite(value) or magnitude == 0:
        return f"{value:g}"
    if magnitude < _SMALLEST_WITHOUT_EXPONENT or magnitude >= _LARGEST_WITHOUT_EXPONENT:
        return f"{value:.3e}"
    whole_digits = np.floor(np.log10(magnitude)) + 1
    decimals = int(np.clip(_SIGNIFICANT_DIGITS - whole_digits, 0, _MAX_DECIMALS))
    return f"{value:,.{decimals}f}"


class Figure(str):
    """A number as it is printed, which an exact export gives without thousands separators."""

    @property
    def ungrouped(self) -> str:
        return self.replace(",", "")


def count_figure(count: float) -> Figure:
    return Figure(f"{count:,.0f}")


def label_text(label: object) -> str:
    """Return a label as text: a tuple joined by commas, and nothing for None or NA."""
    if isinstance(label, tuple):
        return ", ".join(filter(None, map(label_text, label)))
    return "" if label is None or label is pd.NA else str(label)


def _printed_text(value: object) -> str:
    return number(float(value)) if isinstance(value, float | np.floating) else label_text(value)


@dataclass(frozen=True)
class Block:
    """One table. A list of facts, as at the top of a summary, shows no index or column names."""

    frame: pd.DataFrame
    is_facts: bool = False

    @property
    def n_label_columns(self) -> int:
        """The number of columns that the index takes."""
        return 0 if self.is_facts else int(self.frame.index.nlevels)

    @property
    def spanner(self) -> str:
        """The name of the variable whose labels head the columns, if there is one."""
        return label_text(tuple(self.frame.columns.names))

    def header(self) -> list[str]:
        """Return the names of the index levels, and then those of the columns."""
        index_names = [] if self.is_facts else self.frame.index.names
        return [label_text(name) for name in [*index_names, *self.frame.columns]]

    def left_aligned(self) -> list[bool]:
        """Mark the columns of labels and words, as against those of numbers."""
        holds_words = [self.is_facts or _holds_words(column) for _, column in self.frame.items()]
        return [True] * self.n_label_columns + holds_words

    def rows(
        self, to_text: Callable[[object], str] = _printed_text, *, repeat_labels: bool = False
    ) -> list[list[str]]:
        """Return the labels and cells of each row. By default, an outer label is shown once."""
        n_labels = self.n_label_columns
        rows = []
        labels_above = ()
        for key, *cells in self.frame.itertuples(name=None):
            index_labels = key if n_labels > 1 else (key,)
            labels = index_labels[:n_labels]
            texts = [label_text(label) for label in labels]
            if not repeat_labels:
                for level in range(n_labels - 1):
                    if labels[: level + 1] == labels_above[: level + 1]:
                        texts[level] = ""
            rows.append([*texts, *map(to_text, cells)])
            labels_above = labels
        return rows


def _holds_words(column: pd.Series) -> bool:
    """Tell whether most of a column's texts start with a letter, and so are no printed numbers."""
    if types.is_numeric_dtype(column):
        return False
    texts = [cell for cell in column.tolist() if isinstance(cell, str) and cell]
    return sum(text[0].isalpha() for text in texts) > len(texts) / 2


@dataclass(frozen=True)
class Page:
    """What a result shows, in a form that every export format can write."""

    title: str
    blocks: Sequence[Block]
    notes: Sequence[str] = ()


def frame_html(frame: pd.DataFrame, max_rows: int | None = REPR_ROWS, header: bool = True) -> str:
    """Return a table as HTML in which labels stay text."""
    return frame.to_html(float_format=number, max_rows=max_rows, header=header, border=0)


def html_block(title: str, tables: Iterable[str], notes: Iterable[str] = ()) -> str:
    """Wrap tables with a title and notes; the classes keep MathJax away from dollar signs."""
    above = f"<p><strong>{html.escape(title)}</strong></p>" if title else ""
    below = "".join(f"<p><small>{html.escape(note)}</small></p>" for note in notes)
    return f'<div class="tex2jax_ignore mathjax_ignore">{above}{"".join(tables)}{below}</div>'


def page_html(page: Page, max_rows: int | None = None) -> str:
    """Return the title, the tables and the notes as a fragment of HTML."""
    tables = [
        block.frame.to_html(header=False, index=False, border=0)
        if block.is_facts
        else frame_html(block.frame, max_rows)
        for block in page.blocks
    ]
    return html_block(page.title, tables, page.notes)
