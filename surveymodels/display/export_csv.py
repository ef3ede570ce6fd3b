"""CSV with exact numbers, and with labels that a spreadsheet does not run."""

from __future__ import annotations

import re

import numpy as np

from surveymodels.display.page import Block, Page, label_text

# The signs that start a formula, also in their full-width forms or behind blanks.
_FORMULA = re.compile(r"[\t\r\n]|\s*[-+=@\uff0b\uff0d\uff1d\uff20]")
_NEGATIVE_NUMBER = re.compile(r"-((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)", re.ASCII)
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def _exact(value: object) -> str:
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else repr(float(value))
    return label_text(value)


def _field(text: str) -> str:
    if _FORMULA.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        text = f"'{text}"
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _rows(block: Block) -> list[list[str]]:
    rows = block.rows(_exact, repeat=True)
    return rows if block.is_facts else [block.header(), *rows]


def page_csv(page: Page) -> str:
    """Keep one table rectangular, so that any program reads it; set several one under another."""
    if len(page.blocks) == 1 and len(page.blocks[0].frame):
        rows = _rows(page.blocks[0])
        if page.notes:
            remarks = ["remarks", " ".join(page.notes), *[""] * (len(rows) - 2)]
            rows = [[*row, remark] for row, remark in zip(rows, remarks, strict=True)]
    else:
        rows = [[page.title]]
        for part in [*map(_rows, page.blocks), [[note] for note in page.notes]]:
            rows += [[], *part] if part else []
    return "".join(",".join(map(_field, row)) + "\n" for row in rows)
