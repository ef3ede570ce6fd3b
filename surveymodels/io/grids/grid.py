"""From the rows of a text file or sheet to a frame."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import zip_longest

import numpy as np
import pandas as pd

from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import counted
from surveymodels.io.grids.footer import check_footer, check_sums
from surveymodels.io.grids.header import Header, Rows, is_empty
from surveymodels.io.options import ReadOptions
from surveymodels.io.values.cells import Cells, Places, cells_of
from surveymodels.io.values.columns import typed_columns

_NO_ROWS = "The file has no rows of data. Check the export that made it."


def body_of(
    rows: Rows, places: Places, header: Header, options: ReadOptions
) -> tuple[Rows, Places]:
    """Return the rows between the header and the footer, less the empty ones."""
    start = int(np.searchsorted(places.numbers, header.line, side="right"))
    kept = [row for row in range(start, len(rows)) if not is_empty(rows[row])]
    if not kept:
        raise SurveyError(_NO_ROWS)
    if len(kept) <= (options.skipfooter or 0):
        raise SurveyError(f"skipfooter={options.skipfooter} leaves no rows. Pass a smaller count.")
    kept = kept[: len(kept) - (options.skipfooter or 0)]
    if len(header.names) == 1:  # here an empty row is a missing value
        to_the_end = places.unit == "line" and not options.skipfooter
        last = max(row for row in range(len(rows)) if rows[row]) if to_the_end else kept[-1]
        kept = list(range(start, last + 1))
    return [rows[row] or ("",) for row in kept], replace(places, numbers=places.numbers[kept])


def columns_of(rows: Rows, places: Places, header: Header) -> list[Cells]:
    absent = ("",) * len(rows)
    pairs = zip_longest(header.names, zip_longest(*rows, fillvalue=""), fillvalue="")
    return [cells_of(name, texts or absent, places) for name, texts in pairs]


def table_columns(columns: Sequence[Cells], options: ReadOptions) -> list[Cells]:
    """Leave out what is not of the table, and check that the rows are data."""
    kept = []
    for position, cells in enumerate(columns):
        if cells.name != "":
            kept.append(cells)
        elif cells.texts:
            name = f"Unnamed: {position}"
            while any(other.name == name for other in columns):
                name += "_"
            kept.append(replace(cells, name=name))
    if not any(cells.texts for cells in kept):
        raise SurveyError(_NO_ROWS)
    if len(columns) > 1:
        kept = _without_repeated_headers(kept, [cells for cells in columns if cells.name != ""])
    if options.skipfooter is None:
        check_footer(kept)
    return kept


def _without_repeated_headers(columns: list[Cells], named: list[Cells]) -> list[Cells]:
    """Drop the headers that remain where files were joined, and rows of invisible characters."""
    places = columns[0].places
    dropped = ~np.any([cells.filled for cells in columns], axis=0)
    if len(named) > 1 and all(cells.name in cells.texts for cells in named):
        same = [cells.rows_with(text == cells.name for text in cells.texts) for cells in named]
        repeated = np.all(same, axis=0)
        dropped |= repeated
        if repeated.any():
            warn(
                f"The header is repeated in {counted(repeated.sum(), places.unit)} (first in "
                f"{places[int(repeated.argmax())]}), which were left out. If files were joined, "
                "check that none is there twice.",
                DataWarning,
            )
    if dropped.all():
        raise SurveyError(_NO_ROWS)
    if not dropped.any():
        return columns
    places = replace(places, numbers=places.numbers[~dropped])
    return [cells.take(~dropped, places) for cells in columns]


def frame_of(columns: Sequence[Cells], options: ReadOptions, sep: str | None) -> pd.DataFrame:
    options.check_columns([cells.name for cells in columns])
    typed = typed_columns(columns, options, sep)
    if options.skipfooter is None:
        check_sums(columns, typed)
    return pd.DataFrame({column.name: column for column in typed})
