"""From the rows of a text file or sheet to a frame.

A reader calls ``body_rows``, ``split_into_columns``, ``table_columns`` and ``to_frame`` in turn.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pandas as pd

from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import counted
from surveymodels.io.grids.footer import check_no_footer, check_no_sum_row
from surveymodels.io.grids.header import Header, Rows, is_empty
from surveymodels.io.options import ReadOptions
from surveymodels.io.values.cells import Cells, Places, cells_from_texts
from surveymodels.io.values.columns import typed_columns

_NO_ROWS = "The file has no rows of data. Check the export that made it."


def body_rows(
    rows: Rows, places: Places, header: Header, options: ReadOptions
) -> tuple[Rows, Places]:
    """Return the rows between the header and the footer, less the empty ones."""
    start = int(np.searchsorted(places.numbers, header.line, side="right"))
    kept = [row for row in range(start, len(rows)) if not is_empty(rows[row])]
    if not kept:
        raise SurveyError(_NO_ROWS)

    n_footer_rows = options.skipfooter or 0
    if len(kept) <= n_footer_rows:
        raise SurveyError(f"skipfooter={options.skipfooter} leaves no rows. Pass a smaller count.")
    kept = kept[: len(kept) - n_footer_rows]

    if len(header.names) == 1:  # here an empty row is a missing value
        if places.unit == "line" and not n_footer_rows:
            last = max(row for row in range(len(rows)) if rows[row])  # "" counts, a bare line not
        else:
            last = kept[-1]
        kept = list(range(start, last + 1))
    return [rows[row] or ("",) for row in kept], places.take(kept)


def split_into_columns(rows: Rows, places: Places, header: Header) -> list[Cells]:
    """Return the cells under each name. Columns past the last name are called ""."""
    empty_column = ("",) * len(rows)
    texts_by_column = zip_longest(*rows, fillvalue="")
    return [
        cells_from_texts(name, texts or empty_column, places)
        for name, texts in zip_longest(header.names, texts_by_column, fillvalue="")
    ]


def table_columns(columns: Sequence[Cells], options: ReadOptions) -> list[Cells]:
    """Leave out empty unnamed columns and repeated headers, and check that the rows are data."""
    kept = []
    for position, cells in enumerate(columns):
        if cells.name != "":
            kept.append(cells)
        elif cells.texts:
            kept.append(replace(cells, name=_unused_name(position, columns)))
    if not any(cells.texts for cells in kept):
        raise SurveyError(_NO_ROWS)

    if len(columns) > 1:
        named = [cells for cells in columns if cells.name != ""]
        kept = _without_repeated_headers(kept, named)
    if options.skipfooter is None:
        check_no_footer(kept)
    return kept


def _unused_name(position: int, columns: Sequence[Cells]) -> str:
    """Return pandas' name for a column without one, changed if the file has that name too."""
    name = f"Unnamed: {position}"
    while any(cells.name == name for cells in columns):
        name += "_"
    return name


def _without_repeated_headers(columns: list[Cells], named: list[Cells]) -> list[Cells]:
    """Drop the headers that remain where files were joined, and rows of invisible characters."""
    places = columns[0].places
    is_dropped = ~np.any([cells.is_filled for cells in columns], axis=0)
    if len(named) > 1 and all(cells.name in cells.texts for cells in named):
        holds_name = [
            cells.rows_with(text == cells.name for text in cells.texts) for cells in named
        ]
        is_header = np.all(holds_name, axis=0)
        is_dropped |= is_header
        if is_header.any():
            warn(
                f"The header is repeated in {counted(is_header.sum(), places.unit)} (first in "
                f"{places[int(is_header.argmax())]}), which were left out. If files were joined, "
                "check that none is there twice.",
                DataWarning,
            )

    if is_dropped.all():
        raise SurveyError(_NO_ROWS)
    if not is_dropped.any():
        return columns
    kept_places = places.take(~is_dropped)
    return [cells.take(~is_dropped, kept_places) for cells in columns]


def to_frame(columns: Sequence[Cells], options: ReadOptions, sep: str | None) -> pd.DataFrame:
    """Give the columns their types, and check that the last row is not their sum."""
    options.check_columns([cells.name for cells in columns])
    typed = typed_columns(columns, options, sep)
    if options.skipfooter is None:
        check_no_sum_row(columns, typed)
    return pd.DataFrame({column.name: column for column in typed})
