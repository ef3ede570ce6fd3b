"""Text and HTML for result tables."""

from __future__ import annotations

from typing import ClassVar

import pandas as pd

from surveymodels.display.export import Exportable
from surveymodels.display.page import (
    REPR_ROWS,
    Block,
    Page,
    number,
    page_html,
)


def frame_text(frame: pd.DataFrame, max_rows: int | None = REPR_ROWS) -> str:
    """Return a table as text, with two blanks between columns where pandas leaves one."""
    spaced = frame.rename(columns=" {}".format)
    return spaced.to_string(float_format=lambda value: f" {number(value)}", max_rows=max_rows)


class Tabular(Exportable):
    """Gives reprs and exports to a result that can be shown as one titled table."""

    _max_rows: ClassVar[int | None] = REPR_ROWS

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        """Return the title, the table and the notes under it."""
        raise NotImplementedError

    def _page(self) -> Page:
        title, frame, notes = self._display()
        return Page(title, [Block(frame)], notes)

    def __repr__(self) -> str:
        title, frame, notes = self._display()
        return "\n".join([title, frame_text(frame, self._max_rows), *notes])

    def _repr_html_(self) -> str:
        return page_html(self._page(), self._max_rows)
