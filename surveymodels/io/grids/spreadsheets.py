"""Excel workbooks."""

from __future__ import annotations

import re
import warnings
import zipfile
import zlib
from collections.abc import Iterable
from datetime import datetime, time
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing, nearest, shown
from surveymodels.io.extras import require
from surveymodels.io.formats import damaged
from surveymodels.io.grids import grid
from surveymodels.io.grids.header import find_header, is_empty
from surveymodels.io.options import ReadOptions
from surveymodels.io.values.cells import Places
from surveymodels.io.values.columns import cell_text

_FORMULA = re.compile(
    rb"<(?:\w+:)?c ([^>]*)>\s*"  # the cell's attributes
    rb"<(?:\w+:)?f\b(?:[^>]*/>|[^<]*</(?:\w+:)?f>)\s*"
    rb"(?:<(?:\w+:)?v>([^<]*))?"  # its last calculated value
)
_MERGED = re.compile(rb"mergeCell ref=\"([A-Z]+\d+:[A-Z]+\d+)\"")
_DAMAGE = (OSError, KeyError, SyntaxError, EOFError, zipfile.BadZipFile, zlib.error)


class _Cell(Protocol):
    value: object
    data_type: str
    number_format: str | None


class _Sheet(Protocol):
    title: str
    sheet_state: str
    _worksheet_path: str

    def reset_dimensions(self) -> None: ...

    def iter_rows(self, max_row: int | None = None) -> Iterable[Iterable[_Cell]]: ...


def read_workbook(path: Path, name: str, options: ReadOptions) -> pd.DataFrame:
    options.check_apply("an Excel workbook", "sheet", "skiprows", "skipfooter", "names")
    try:
        rows, source = _load(path, name, options.sheet)
    except _DAMAGE as error:
        raise damaged(name, error) from error
    _check_formulas(source, name)
    _fill_merged(rows, source)
    skipped = options.skiprows or 0
    rows, places = rows[skipped:], Places("row", np.arange(skipped, len(rows)) + 1)
    header = find_header(rows, places, options, name)
    columns = grid.columns_of(*grid.body_of(rows, places, header, options), header)
    width = max(column + 1 for column, cells in enumerate(columns) if column == 0 or cells.texts)
    if options.names is not None and width != len(options.names):
        raise SurveyError(
            f"names= has {len(options.names)} names, but the sheet has {width} columns from "
            "column A on. Give one for each, with '' for an empty column."
        )
    return grid.frame_of(grid.table_columns(columns, options), options, None)


def _load(path: Path, name: str, wanted: str | int | None) -> tuple[list[list[str]], bytes]:
    """Return a sheet's cells, and its XML for what openpyxl does not tell."""
    openpyxl = require("openpyxl", "an Excel workbook")
    with path.open("rb") as file, warnings.catch_warnings():
        # They are about styles and extensions, which would be lost only on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs record a size that is too small
        sheet = _only_table(sheets, name) if wanted is None else _named(sheets, wanted, name)
        rows = [list(map(_text, row)) for row in sheet.iter_rows()]
        with zipfile.ZipFile(file) as archive:
            return rows, archive.read(sheet._worksheet_path)


def _named(sheets: list[_Sheet], wanted: str | int, name: str) -> _Sheet:
    titles = [sheet.title for sheet in sheets]
    if wanted in titles:
        return sheets[titles.index(str(wanted))]
    if isinstance(wanted, int) and 0 <= wanted < len(sheets):
        return sheets[wanted]
    raise SurveyError(f"{name} has no sheet {shown(wanted)}. {nearest(wanted, titles)}")


def _only_table(sheets: list[_Sheet], name: str) -> _Sheet:
    """Pass over sheets that are hidden, empty or only a few lines of notes."""
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    tables = []
    notes = []
    for sheet in visible:
        counts = [
            sum(cell.value is not None for cell in row) for row in sheet.iter_rows(max_row=100)
        ]
        if sum(count > 1 for count in counts) > 1 or sum(counts) > 20:
            tables.append(sheet)
        elif any(counts):
            notes.append(sheet)
    found = tables or notes or visible[:1]
    if len(found) != 1:
        raise SurveyError(
            f"{name} has several sheets with data: {listing((each.title for each in found), 20)}. "
            "Choose one with sheet=."
        )
    return found[0]


def _text(cell: _Cell) -> str:
    value = cell.value
    if value is None or (cell.data_type == "e" and value == "#N/A"):
        return ""
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    text = cell_text(value)
    # A code such as 007 is often the number 7 with the format 000.
    if cell.data_type == "n" and text.isdigit() and re.fullmatch("00+", cell.number_format or ""):
        return text.zfill(len(str(cell.number_format)))
    if cell.data_type == "s" and "_x" in text:
        return require("openpyxl.utils.escape", "an Excel workbook").unescape(text)
    return text


def _check_formulas(source: bytes, name: str) -> None:
    """A program that writes formulas leaves their values empty or zero until Excel saves them."""
    if not re.search(rb"[<:]f[ >]", source):
        return
    formulas = [found for found in _FORMULA.findall(source) if b't="str"' not in found[0]]
    empty = [cell for cell, value in formulas if not value]
    if len(formulas) > 2 and all(value == b"0" for _, value in formulas):
        empty = [formulas[0][0]]
    if empty:
        address = re.search(rb'\br="(\w+)"', empty[0])
        raise SurveyError(
            f"{name} holds formulas that seem never to have been calculated"
            f"{f', first in cell {address[1].decode()}' if address else ''}. Open it in a "
            "spreadsheet program, and save it with the formulas replaced by their values."
        )


def _fill_merged(rows: list[list[str]], source: bytes) -> None:
    """Give each row the value of a cell that is merged down over it."""
    boundaries = require("openpyxl.utils", "an Excel workbook").range_boundaries
    for merged in _MERGED.findall(source):
        column, top, last_column, bottom = boundaries(merged.decode())
        if column != last_column or top > len(rows) or column > len(rows[top - 1]):
            continue
        for row in rows[top:bottom]:
            if not is_empty(row):
                row.extend([""] * (column - len(row)))
                row[column - 1] = rows[top - 1][column - 1]
