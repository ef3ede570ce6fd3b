"""Stata, SPSS and SAS files."""

from __future__ import annotations

import codecs
import mmap
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import Protocol

import numpy as np
import pandas as pd
from pandas.api import types

from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.io.encoding import detect, undecodable
from surveymodels.io.extras import require
from surveymodels.io.formats import damaged
from surveymodels.io.labelled.calendars import as_dates
from surveymodels.io.labelled.value_labels import (
    ValueLabels,
    labelled_column,
    warn_of_undeclared_codes,
    without_named_codes,
)
from surveymodels.io.options import ReadOptions
from surveymodels.io.values.cells import tidy
from surveymodels.io.values.columns import retyped
from surveymodels.io.values.numerals import EXACT_FLOATS

#: For each format: the program, pyreadstat's function and the keywords that apply.
FORMATS = {
    "dta": ("Stata", "read_dta", ["encoding"]),
    "sav": ("SPSS", "read_sav", ["encoding"]),
    "por": ("SPSS", "read_por", []),
    "sas7bdat": ("SAS", "read_sas7bdat", ["encoding", "catalog"]),
    "xpt": ("SAS", "read_xport", ["encoding", "catalog"]),
}
# Gives every byte a character, so that text can be decoded afresh once its encoding is known.
_BYTE_FOR_BYTE = "ISO-8859-1"
_TRANSPORT_RECORD = 80


class _Metadata(Protocol):
    original_variable_types: Mapping[str, str | None]
    readstat_variable_types: Mapping[str, str]
    variable_storage_width: Mapping[str, int]
    variable_value_labels: Mapping[str, ValueLabels]
    value_labels: Mapping[str, ValueLabels]
    missing_ranges: Mapping[str, list[Mapping[str, float | str]]]


def read_labelled(path: Path, name: str, options: ReadOptions, kind: str) -> pd.DataFrame:
    program, function, keywords = FORMATS[kind]
    options.check_apply(f"a {program} .{kind} file", *keywords)
    recoded = options.encoding is not None or not _states_encoding(path, kind)
    settings: dict[str, object] = {"disable_datetime_conversion": True}
    if recoded:
        settings["encoding"] = _BYTE_FOR_BYTE
    if kind == "sav":
        settings["user_missing"] = True  # only then are the ranges told, whose labels must go too
    frame, metadata = _call(function, path, name, settings)
    if kind == "xpt":
        _check_transport(path, name, sum(metadata.variable_storage_width.values()))
    labels = _catalog_labels(metadata, options, recoded) or metadata.variable_value_labels
    texts = [key for key, stored in metadata.readstat_variable_types.items() if stored == "string"]
    decode: Callable[[str], str] = tidy
    if recoded:
        found = [frame.columns, *(frame[key].dropna().unique() for key in texts)]
        found += [each.values() for each in labels.values()]
        decode = _decoder(found, options.encoding, name)
    options.check_columns([decode(key) for key in frame.columns])
    columns = []
    for key in frame.columns:
        column = _texts(frame[key], decode) if key in texts else _numbers(frame[key])
        if metadata.readstat_variable_types[key] == "float":
            column = _as_typed(column)
        column, known = _without_declared(
            column.rename(decode(key)),
            _usable_labels(labels.get(key, {}), key in texts, decode),
            metadata.missing_ranges.get(key, []),
            decode,
        )
        display_format = "" if key in texts else metadata.original_variable_types.get(key) or ""
        columns.append(_finished(column, known, program, display_format, options))
    return pd.DataFrame({column.name: column for column in columns})


def _call(
    function: str, path: Path, name: str, settings: Mapping[str, object]
) -> tuple[pd.DataFrame, _Metadata]:
    pyreadstat = require("pyreadstat", "a Stata, SPSS or SAS file")
    try:
        return getattr(pyreadstat, function)(os.fspath(path), **settings)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError) as error:
        if re.search("encoding|character set|codec", str(error)):
            raise SurveyError(
                f"The text of {name} is not in the encoding that the file states ({error}). Give "
                "the right one, as in encoding='cp1252'."
            ) from error
        raise damaged(name, error) from error


def _states_encoding(path: Path, kind: str) -> bool:
    if kind != "dta":
        return kind != "xpt"
    with path.open("rb") as file:
        release = re.search(rb"<release>(\d+)", file.read(40))
    return release is not None and int(release[1]) >= 118


def _check_transport(path: Path, name: str, row_bytes: int) -> None:
    """pyreadstat reads a cut file without a word, and a second data set as rows of the first."""
    member = b"HEADER RECORD*******MEMB"
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data.find(member, 0) != data.rfind(member, 0):
            raise SurveyError(f"{name} holds several data sets. Export each to its own file.")
        first_row = data.find(b"HEADER RECORD*******OBS", 0) + _TRANSPORT_RECORD
        rest = (len(data) - first_row) % max(row_bytes, 1)
        if len(data) % _TRANSPORT_RECORD or data[len(data) - rest :].strip(b" \0"):
            raise damaged(name, "it ends inside a row")


def _catalog_labels(
    metadata: _Metadata, options: ReadOptions, recoded: bool
) -> dict[str, ValueLabels]:
    if options.catalog is None:
        return {}
    path = Path(options.catalog).expanduser().resolve(strict=True)
    settings = {"encoding": _BYTE_FOR_BYTE} if recoded else {}
    catalog = _call("read_sas7bcat", path, path.name, settings)[1].value_labels
    formats = {_format_name(name): labels for name, labels in catalog.items()}
    labels = {
        key: formats[name]
        for key, display_format in metadata.original_variable_types.items()
        if (name := _format_name(display_format or "")) in formats
    }
    if not labels:
        warn(
            f"No column uses a format of {path.name} ({listing(formats)}), so none has labels. "
            "Check that catalog= belongs to this file.",
            DataWarning,
        )
    return labels


def _format_name(display_format: str) -> str:
    """Drop the width and the dot from a SAS format such as HEALTH8."""
    return display_format.upper().rstrip("0123456789.")


def _decoder(
    groups: Iterable[Iterable[str]], encoding: str | None, name: str
) -> Callable[[str], str]:
    """Return the function that turns text read byte for byte into what was written."""
    raw = [text.encode(_BYTE_FOR_BYTE) for group in groups for text in group if not text.isascii()]
    chosen = encoding or detect(b"\n".join(raw), name)

    def decode(text: str) -> str:
        try:
            return tidy(codecs.decode(text.encode(_BYTE_FOR_BYTE), chosen))
        except UnicodeDecodeError as error:
            raise undecodable(error, name) from None

    return decode


def _texts(column: pd.Series, decode: Callable[[str], str]) -> pd.Series:
    codes, distinct = pd.factorize(column)
    texts = pd.Series([decode(text) or np.nan for text in distinct], dtype=column.dtype)
    return pd.Series(texts.array.take(codes, allow_fill=True))


def _numbers(column: pd.Series) -> pd.Series:
    """Widen the storage types, in which age * 2 would overflow."""
    return column.astype(np.int64 if types.is_integer_dtype(column.dtype) else float)


def _as_typed(column: pd.Series) -> pd.Series:
    """Give 18.1 for the 18.100000381 of Stata's float, if every value is such a short decimal."""
    codes, values = pd.factorize(column)
    typed = []
    for value in values.tolist():
        typed.append(float(f"{value:.6g}") if value % 1 else value)
        if np.float32(typed[-1]) != np.float32(value):
            return column
    return pd.Series(np.append(typed, np.nan)[codes])


def _usable_labels(labels: ValueLabels, is_text: bool, decode: Callable[[str], str]) -> ValueLabels:
    """Leave out empty labels, and those of missing values such as .a."""
    usable: dict[float | str, str] = {}
    for code, label in labels.items():
        if isinstance(code, str) == is_text and decode(label):
            key = decode(code) if isinstance(code, str) else code
            if key != "" and not pd.isna(key):
                usable[key] = decode(label)
    return usable


def _without_declared(
    column: pd.Series,
    labels: ValueLabels,
    ranges: list[Mapping[str, float | str]],
    decode: Callable[[str], str],
) -> tuple[pd.Series, ValueLabels]:
    """Remove SPSS's user-missing values from a column and from its labels."""
    for bounds in ranges:
        low, high = (
            decode(end) if isinstance(end, str) else end for end in (bounds["lo"], bounds["hi"])
        )
        codes = pd.Series(list(labels), dtype=column.dtype)
        if isinstance(low, str):
            column = column.mask(column == low)
            kept = codes[codes != low]
        else:
            column = column.mask(column.between(low, high))
            kept = codes[~codes.between(low, high)]
        labels = {code: labels[code] for code in kept.tolist()}
    return column, labels


def _finished(
    column: pd.Series, labels: ValueLabels, program: str, display_format: str, options: ReadOptions
) -> pd.Series:
    column, labels = without_named_codes(column, labels, options)
    is_counted = not display_format or options.type_of(column.name) == "number"
    if not is_counted and (dates := as_dates(column, program, display_format)) is not None:
        warn_of_undeclared_codes(column, labels, options)
        return retyped(dates, options)
    column = labelled_column(column, labels, options)
    # SPSS and SAS store every number as a float, ids and counts too.
    if column.dtype == float and ((column % 1 == 0) & (column.abs() <= EXACT_FLOATS)).all():
        return column.astype(np.int64)
    return column
