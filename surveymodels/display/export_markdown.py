"""Markdown pipe tables in which labels stay text."""

from __future__ import annotations

import re

from surveymodels.display.page import Block, Page

# An underscore inside a word, and a "<" before a digit or a blank, mean nothing.
_MARKUP = re.compile(r"[\\`*\[\]|$~^&@]|<(?![\d ])|(?<![^\W_])_|_(?![^\W_])")


def _escaped(text: str) -> str:
    return _MARKUP.sub(r"\\\g<0>", " ".join(text.split()))


def _paragraph(text: str) -> str:
    """Also keep the first sign from starting a heading, a quotation or a list."""
    return re.sub(r"^(\d+(?=[.)](?: |$))|(?=[-+#>]))", r"\1\\", _escaped(text))


def _table(block: Block) -> str:
    header = block.header()
    left = block.flush_left()
    if block.is_facts:
        header = [""] * len(header)
    elif block.spanner:
        header[block.stubs - 1] = " / ".join(filter(None, [header[block.stubs - 1], block.spanner]))
    rows = [[_escaped(cell) for cell in row] for row in [header, *block.rows()]]
    widths = [max(3, *map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(
        1,
        [(":{}" if x else "{}:").format("-" * (w - 1)) for x, w in zip(left, widths, strict=True)],
    )
    padded = (
        [c.ljust(w) if x else c.rjust(w) for c, x, w in zip(row, left, widths, strict=True)]
        for row in rows
    )
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def page_markdown(page: Page) -> str:
    title = [f"**{_escaped(page.title)}**"] if page.title else []
    return "\n\n".join([*title, *map(_table, page.blocks), *map(_paragraph, page.notes)]) + "\n"
