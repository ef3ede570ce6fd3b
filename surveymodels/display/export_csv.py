"""CSV with exact numbers, and with labels that a spreadsheet does not run."""

from __future__ import annotations

import re

import numpy as np

from surveymodels.display.page import Block, Page, label_text

# The signs that start a formula, also in their full-width forms or behind blanks.
_FORMULA_START = re.compile(r"[\t\r\n]|\s*[-+=@\uff0b\uff0d\uff1d\uff20]")
_NEGATIVE_NUMBER = re.compile(r"-((\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|inf)", re.ASCII)
_NEEDS_QUOTES = re.compile(r'[",;\t\r\n]')


def _exact_text(value: object) -> str:
    """Return a number with all its digits, or a label."""
    if isinstance(value, float | np.floating):
        return "" if np.isnan(value) else repr(float(value))
    return label_text(value)


def _escaped(text: str) -> str:
    if _FORMULA_START.match(text) and not _NEGATIVE_NUMBER.fullmatch(text):
        text = f"'{text}"
    if _NEEDS_QUOTES.search(text):
        text = '"' + text.replace('"', '""') + '"'
    return text


def _block_rows(block: Block) -> list[list[str]]:
    rows = block.rows(_exact_text, repeat_labels=True)
    return rows if block.is_facts else [block.header(), *rows]


def _single_table_rows(page: Page) -> list[list[str]]:
    """Return the page's one table, with any notes in the first row of a last column."""
    rows = _block_rows(page.blocks[0])
    if not page.notes:
        return rows
    remarks = ["remarks", " ".join(page.notes)]
    remarks += [""] * (len(rows) - len(remarks))
    return [[*row, remark] for row, remark in zip(rows, remarks, strict=True)]


def _stacked_rows(page: Page) -> list[list[str]]:
    """Return the title, each table and the notes, with an empty row between them."""
    note_rows = [[note] for note in page.notes]
    rows = [[page.title]]
    for section in [*map(_block_rows, page.blocks), note_rows]:
        if section:
            rows.append([])
            rows.extend(section)
    return rows


def page_csv(page: Page) -> str:
    """Keep one table rectangular, so that any program reads it; set several one under another.

    See "Exports", docs/tables.md.
    """
    is_single_table = len(page.blocks) == 1 and len(page.blocks[0].frame) > 0
    rows = _single_table_rows(page) if is_single_table else _stacked_rows(page)
    return "".join(",".join(map(_escaped, row)) + "\n" for row in rows)
