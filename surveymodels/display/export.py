"""The methods that write a table as CSV, LaTeX, HTML or Markdown."""

from __future__ import annotations

import os
from pathlib import Path
from typing import IO, TypeAlias

from surveymodels.display.export_csv import page_csv
from surveymodels.display.export_latex import page_latex
from surveymodels.display.export_markdown import page_markdown
from surveymodels.display.page import Page, page_html
from surveymodels.errors.public_calls import public_methods

Destination: TypeAlias = str | os.PathLike[str] | IO[str] | None


def _write_or_return(text: str, path: Destination) -> str | None:
    """Write the text to a path or an open file; with neither, return it."""
    if path is None:
        return text
    if isinstance(path, str | os.PathLike):
        Path(path).expanduser().write_text(text, encoding="utf-8", newline="")
    else:
        path.write(text)
    return None


@public_methods
class Exportable:
    """Gives a result statsmodels' ``as_*`` methods and pandas' ``to_*`` methods."""

    def _page(self) -> Page:
        """Return what a reader sees."""
        raise NotImplementedError

    def _exact_page(self) -> Page:
        """Return the numbers behind :meth:`_page`, where that holds them as rounded text."""
        return self._page()

    def as_csv(self) -> str:
        """Return the text of :meth:`to_csv`."""
        return page_csv(self._exact_page())

    def as_latex(self) -> str:
        """Return the text of :meth:`to_latex`."""
        return page_latex(self._page())

    def as_html(self) -> str:
        """Return the text of :meth:`to_html`."""
        return page_html(self._page())

    def as_markdown(self) -> str:
        """Return the text of :meth:`to_markdown`."""
        return page_markdown(self._page())

    def to_csv(self, path: Destination = None) -> str | None:
        """Write the numbers at full precision, with no thousands separators.

        A single table is one header and its rows, with any notes in a last column, ``remarks``.
        A label that a spreadsheet would run as a formula gets a leading apostrophe.

        Parameters
        ----------
        path : path or text file, optional
            Written as UTF-8. With none, the text is returned.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.total(design, "enroll", domain="stype").to_csv().splitlines()[0]
        'stype,estimate,se,lower,upper,df'
        """
        return _write_or_return(self.as_csv(), path)

    def to_latex(
        self,
        path: Destination = None,
        *,
        caption: str | None = None,
        label: str | None = None,
        longtable: bool = False,
    ) -> str | None:
        """Write a LaTeX table with its caption and notes. It needs the package ``booktabs``.

        Parameters
        ----------
        path : path or text file, optional
            Written as UTF-8. With none, the text is returned.
        caption : str, optional
            LaTeX code in place of the title.
        label : str, optional
            The key for cross-references.
        longtable : bool
            Let the table run over pages, with the package ``longtable``.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> "{tab:scores}" in sv.mean(design, "api00").to_latex(label="tab:scores")
        True
        """
        return _write_or_return(page_latex(self._page(), caption, label, longtable), path)

    def to_html(self, path: Destination = None) -> str | None:
        """Write the title, every row and the notes as a fragment of HTML.

        Parameters
        ----------
        path : path or text file, optional
            With none, the text is returned.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> "<th>api00</th>" in sv.mean(design, "api00").to_html()
        True
        """
        text = self.as_html()
        if path is not None:  # a fragment cannot declare its encoding
            text = text.encode("ascii", "xmlcharrefreplace").decode()
        return _write_or_return(text, path)

    def to_markdown(self, path: Destination = None) -> str | None:
        """Write the title, a pipe table and the notes as Markdown.

        Parameters
        ----------
        path : path or text file, optional
            Written as UTF-8. With none, the text is returned.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.mean(design, "api00").to_markdown().splitlines()[0]
        '**Mean of api00, with 95% Wald intervals**'
        """
        return _write_or_return(self.as_markdown(), path)
