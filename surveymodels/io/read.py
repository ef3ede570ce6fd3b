"""One call that opens a survey file of any common format."""

from __future__ import annotations

import os
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path

import pandas as pd

from surveymodels.errors import SurveyError
from surveymodels.errors.public_calls import public
from surveymodels.io import formats
from surveymodels.io.grids.delimited import read_delimited
from surveymodels.io.grids.spreadsheets import read_workbook
from surveymodels.io.labelled.reader import read_labelled
from surveymodels.io.options import DecimalMark, FilePath, ReadOptions
from surveymodels.io.parquet import read_parquet
from surveymodels.typing import Label

_READERS = {"text": read_delimited, "xlsx": read_workbook, "parquet": read_parquet}
_MAX_COMPRESSION_LAYERS = 3  # ample for real files, and stops an archive that holds itself


@public
def read_data(
    path: FilePath,
    *,
    missing: Mapping[Label, Label | Iterable[Label]] | None = None,
    types: Mapping[Label, str] | None = None,
    encoding: str | None = None,
    sep: str | None = None,
    decimal: DecimalMark | None = None,
    dayfirst: bool | None = None,
    skiprows: int | None = None,
    skipfooter: int | None = None,
    names: Sequence[str] | None = None,
    fill: bool = False,
    sheet: str | int | None = None,
    catalog: FilePath | None = None,
) -> pd.DataFrame:
    """Read a Stata, SPSS, SAS, text, Excel or Parquet file into a frame ready for a design.

    Value labels become categories in code order, declared missing codes become missing, and
    zero-padded codes stay text. Where a file can be read in two ways, the message names the
    keyword that settles it.

    Parameters
    ----------
    path : str or path
        A file, which may be compressed, or a Parquet folder. Its content tells the format.
    missing : dict, optional
        For a column, further codes or labels that mean missing: ``{"income": [-9, "Refused"]}``.
    types : dict, optional
        For a column, "number", "text", "category", "date" or a date format such as "%d/%m/%y".
        Of a labelled column, "number" and "text" give the codes.
    encoding : str, optional
        The encoding of text, such as "cp1252". A byte-order mark takes precedence.
    sep : str, optional
        The separator of a text file. " " stands for any run of blanks.
    decimal : {".", ","}, optional
        The decimal mark of numbers written as text. The other mark then groups thousands.
    dayfirst : bool, optional
        Whether 01/02/2024 is the first of February.
    skiprows : int, optional
        The number of lines, or rows of a sheet, above the header.
    skipfooter : int, optional
        The number of rows at the end to leave out, not counting empty ones. With 0, rows that
        look like totals or notes are kept.
    names : list of str, optional
        Column names for a table without a header. Add ``skiprows=1`` to replace a header.
    fill : bool, default False
        Whether a short line of a text file lacks only empty cells at its end.
    sheet : str or int, optional
        The name of a workbook's sheet, or its position from 0.
    catalog : str or path, optional
        The .sas7bcat file that holds the value labels of a SAS file.

    Returns
    -------
    pandas.DataFrame
        The rows in the file's order, numbered from 0.

    Raises
    ------
    SurveyError
        If the file is ambiguous or damaged, or a keyword does not apply to its format.
    ImportError
        If the format needs a package of ``surveymodels[files]`` that is not installed.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import surveymodels as sv
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "sample.csv")
    ...     _ = path.write_text("Wave 1\\ncounty;weight;age\\n01;12,5;34\\n02;8,25;-9\\n")
    ...     data = sv.read_data(path, missing={"age": -9})
    >>> data
      county  weight   age
    0     01   12.50  34.0
    1     02    8.25   NaN
    """
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"path must be the path of a file or folder, not {type(path).__name__}.")
    options = ReadOptions(
        missing=missing,
        types=types,
        encoding=encoding,
        sep=sep,
        decimal=decimal,
        dayfirst=dayfirst,
        skiprows=skiprows,
        skipfooter=skipfooter,
        names=names,
        fill=fill or None,  # False counts as not given, which every format accepts
        sheet=sheet,
        catalog=catalog,
    )
    file = Path(path).expanduser()
    return _read(file, file.name or str(file), options, n_layers=0)


def _read(path: Path, file_name: str, options: ReadOptions, n_layers: int) -> pd.DataFrame:
    """Read a file that has been unpacked ``n_layers`` times. Messages call it ``file_name``."""
    file_format = formats.format_of(path, file_name)
    if file_format in _READERS:
        return _READERS[file_format](path, file_name, options)
    if file_format not in formats.COMPRESSED:
        return read_labelled(path, file_name, options, file_format)

    if n_layers == _MAX_COMPRESSION_LAYERS:
        raise SurveyError(f"{file_name} is an archive of archives. Unpack it first.")
    with tempfile.TemporaryDirectory() as folder:
        unpacked = Path(folder, "unpacked")
        formats.unpack(path, file_format, file_name, unpacked)
        return _read(unpacked, file_name, options, n_layers + 1)
