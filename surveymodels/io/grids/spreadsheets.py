"""Excel workbooks."""

from __future__ import annotations

import re
import zipfile
import zlib
from collections.abc import Iterable
from datetime import datetime, time
from pathlib import Path
from typing import IO, Protocol

import numpy as np
import pandas as pd

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing, nearest, shown
from surveymodels.io.extras import import_optional
from surveymodels.io.formats import damaged_file_error
from surveymodels.io.grids import grid
from surveymodels.io.grids.header import find_header, is_empty
from surveymodels.io.grids.workbook_archive import ValuesArchive
from surveymodels.io.options import ReadOptions
from surveymodels.io.values.cells import Places
from surveymodels.io.values.columns import cell_text

_FORMULA_CELL = re.compile(
    rb"<(?:\w+:)?c ([^>]*)>\s*"  # the cell's attributes
    rb"<(?:\w+:)?f\b(?:[^>]*/>|[^<]*</(?:\w+:)?f>)\s*"
    rb"(?:<(?:\w+:)?v>([^<]*))?"  # its last calculated value
)
_MERGED_RANGE = re.compile(rb"mergeCell ref=\"([A-Z]+\d+:[A-Z]+\d+)\"")
_DAMAGE_ERRORS = (OSError, KeyError, SyntaxError, EOFError, zipfile.BadZipFile, zlib.error)

_PREVIEW_ROWS = 100  # enough to tell a table from notes, without reading every sheet whole
_MAX_NOTE_CELLS = 20  # a sheet with more is a table, even if it has one column
_MIN_ZERO_FORMULAS = 3  # one or two formulas may all be zero in truth


class _Cell(Protocol):
    """What is used of openpyxl's cell. ``data_type`` is "n"umber, "s"tring, "e"rror or other."""

    value: object
    data_type: str
    number_format: str | None


class _Sheet(Protocol):
    """What is used of openpyxl's read-only worksheet."""

    title: str
    sheet_state: str
    _worksheet_path: str

    def reset_dimensions(self) -> None: ...

    def iter_rows(self, max_row: int | None = None) -> Iterable[Iterable[_Cell]]: ...


def read_workbook(path: Path, file_name: str, options: ReadOptions) -> pd.DataFrame:
    """Read one sheet by the rules for text files.

    See "Text files and sheets", docs/files.md.
    """
    options.check_keywords_apply("an Excel workbook", "sheet", "skiprows", "skipfooter", "names")
    try:
        rows, xml = _load_sheet(path, file_name, options.sheet)
    except _DAMAGE_ERRORS as error:
        raise damaged_file_error(file_name, error) from error
    _check_formulas_calculated(xml, file_name)
    _fill_merged_cells(rows, xml)

    n_skipped = options.skiprows or 0
    places = Places("row", np.arange(n_skipped, len(rows)) + 1)
    rows = rows[n_skipped:]
    header = find_header(rows, places, options, file_name)
    body, body_places = grid.body_rows(rows, places, header, options)
    columns = grid.split_into_columns(body, body_places, header)

    width = max((column + 1 for column, cells in enumerate(columns) if cells.texts), default=1)
    if options.names is not None and width != len(options.names):
        raise SurveyError(
            f"names= has {len(options.names)} names, but the sheet has {width} columns from "
            "column A on. Give one for each, with '' for an empty column."
        )
    return grid.to_frame(grid.table_columns(columns, options), options, sep=None)


def _load_sheet(
    path: Path, file_name: str, wanted: str | int | None
) -> tuple[list[list[str]], bytes]:
    """Return a sheet's cells, and its XML for what openpyxl does not tell."""
    with path.open("rb") as file:
        sheets = _worksheets(file)
        for sheet in sheets:
            sheet.reset_dimensions()  # some programs record a size that is too small
        if wanted is None:
            sheet = _only_sheet_with_data(sheets, file_name)
        else:
            sheet = _sheet_by_name_or_position(sheets, wanted, file_name)
        rows = [list(map(_text_of_cell, row)) for row in sheet.iter_rows()]

        # openpyxl has no public way to tell which member of the archive holds a sheet.
        member = sheet._worksheet_path  # noqa: SLF001
        with zipfile.ZipFile(file) as archive:
            return rows, archive.read(member)


def _worksheets(file: IO[bytes]) -> list[_Sheet]:
    """Open a workbook as openpyxl's ``load_workbook`` does, but for its values alone."""
    excel = import_optional("openpyxl", "an Excel workbook").reader.excel
    reader = excel.ExcelReader(file, read_only=True, data_only=True, keep_links=False)
    reader.archive = ValuesArchive(file)
    reader.valid_files = reader.archive.namelist()
    reader.read()
    return reader.wb.worksheets


def _sheet_by_name_or_position(sheets: list[_Sheet], wanted: str | int, file_name: str) -> _Sheet:
    titles = [sheet.title for sheet in sheets]
    if wanted in titles:
        return sheets[titles.index(str(wanted))]
    if isinstance(wanted, int) and 0 <= wanted < len(sheets):
        return sheets[wanted]
    raise SurveyError(f"{file_name} has no sheet {shown(wanted)}. {nearest(wanted, titles)}")


def _only_sheet_with_data(sheets: list[_Sheet], file_name: str) -> _Sheet:
    """Pass over sheets that are hidden, empty or only a few lines of notes."""
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    tables = []
    notes = []
    for sheet in visible:
        preview = sheet.iter_rows(max_row=_PREVIEW_ROWS)
        n_filled = [sum(cell.value is not None for cell in row) for row in preview]
        n_wide_rows = sum(count > 1 for count in n_filled)
        if n_wide_rows > 1 or sum(n_filled) > _MAX_NOTE_CELLS:
            tables.append(sheet)
        elif any(n_filled):
            notes.append(sheet)

    candidates = tables or notes or visible[:1]
    if len(candidates) != 1:
        titles = [sheet.title for sheet in candidates]
        raise SurveyError(
            f"{file_name} has several sheets with data: {listing(titles, 20)}. "
            "Choose one with sheet=."
        )
    return candidates[0]


def _text_of_cell(cell: _Cell) -> str:
    """Return the cell as a text file would have it; a number stays marked as one."""
    value = cell.value
    if value is None or (cell.data_type == "e" and value == "#N/A"):
        return ""
    if isinstance(value, datetime) and value.time() == time():
        return value.date().isoformat()
    text = cell_text(value)
    # A code such as 007 is often the number 7 with the format 000.
    if cell.data_type == "n" and text.isdigit() and re.fullmatch("00+", cell.number_format or ""):
        return text.zfill(len(str(cell.number_format)))
    if cell.data_type == "s" and "_x" in text:  # a control character is stored as in _x000D_
        return import_optional("openpyxl.utils.escape", "an Excel workbook").unescape(text)
    return text


def _check_formulas_calculated(xml: bytes, file_name: str) -> None:
    """Raise if formulas are empty or all zero, as a program leaves them until Excel saves them."""
    if not re.search(rb"[<:]f[ >]", xml):  # spares the slower search below
        return
    # A formula that gives text may rightly be empty.
    formulas = [
        (attributes, value)
        for attributes, value in _FORMULA_CELL.findall(xml)
        if b't="str"' not in attributes
    ]
    all_are_zero = all(value == b"0" for _, value in formulas)
    if all_are_zero and len(formulas) >= _MIN_ZERO_FORMULAS:
        uncalculated = [attributes for attributes, _ in formulas]
    else:
        uncalculated = [attributes for attributes, value in formulas if not value]
    if not uncalculated:
        return

    address = re.search(rb'\br="(\w+)"', uncalculated[0])
    where = f", first in cell {address[1].decode()}" if address else ""
    raise SurveyError(
        f"{file_name} holds formulas that seem never to have been calculated{where}. Open it in a "
        "spreadsheet program, and save it with the formulas replaced by their values."
    )


def _fill_merged_cells(rows: list[list[str]], xml: bytes) -> None:
    """Give each row, in place, the value of a cell that is merged down over it."""
    range_boundaries = import_optional("openpyxl.utils", "an Excel workbook").range_boundaries
    for merged_range in _MERGED_RANGE.findall(xml):
        column, top, last_column, bottom = range_boundaries(merged_range.decode())  # from 1
        if column != last_column or top > len(rows) or column > len(rows[top - 1]):
            continue
        for row in rows[top:bottom]:
            if not is_empty(row):
                row.extend([""] * (column - len(row)))
                row[column - 1] = rows[top - 1][column - 1]
