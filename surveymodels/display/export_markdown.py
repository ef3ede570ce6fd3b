"""Markdown pipe tables in which labels stay text."""

from __future__ import annotations

import re
from collections.abc import Sequence

from surveymodels.display.page import Block, Page

# An underscore inside a word, and a "<" before a digit or a blank, mean nothing.
_MARKUP = re.compile(r"[\\`*\[\]|$~^&@]|<(?![\d ])|(?<![^\W_])_|_(?![^\W_])")
_MIN_COLUMN_WIDTH = 3  # the usual shortest rule under a header, as in ":--"


def _escaped(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


def _paragraph(text: str) -> str:
    """Escape a note, and keep its first sign from starting a heading, a quotation or a list."""
    return re.sub(r"^(\d+(?=[.)](?: |$))|(?=[-+#>]))", r"\1\\", _escaped(text))


def _header(block: Block) -> list[str]:
    """Return the one header row that a pipe table must have, with any spanner in it."""
    header = block.header()
    if block.is_facts:
        return [""] * len(header)
    if block.spanner:
        last_label = block.n_label_columns - 1
        header[last_label] = " / ".join(filter(None, [header[last_label], block.spanner]))
    return header


def _padded_column(cells: Sequence[str], is_left_aligned: bool) -> list[str]:
    """Pad a column's cells to one width, and put the rule that aligns it under the first."""
    width = max(_MIN_COLUMN_WIDTH, *map(len, cells))
    if is_left_aligned:
        padded = [cell.ljust(width) for cell in cells]
        rule = ":".ljust(width, "-")
    else:
        padded = [cell.rjust(width) for cell in cells]
        rule = ":".rjust(width, "-")
    return [padded[0], rule, *padded[1:]]


def _table(block: Block) -> str:
    """Return a pipe table whose columns line up in plain text too."""
    rows = [[_escaped(cell) for cell in row] for row in [_header(block), *block.rows()]]
    columns = [
        _padded_column([row[column] for row in rows], is_left_aligned)
        for column, is_left_aligned in enumerate(block.left_aligned())
    ]
    n_lines = len(rows) + 1  # with the rule
    lines = (" | ".join(column[line] for column in columns) for line in range(n_lines))
    return "\n".join(f"| {line} |" for line in lines)


def page_markdown(page: Page) -> str:
    """Return the title in bold, a pipe table for each block and a paragraph for each note."""
    title = [f"**{_escaped(page.title)}**"] if page.title else []
    return "\n\n".join([*title, *map(_table, page.blocks), *map(_paragraph, page.notes)]) + "\n"
