"""Stata, SPSS and SAS files."""

from __future__ import annotations

import codecs
import mmap
import os
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path
from typing import NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd
from pandas.api import types

from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.io.encoding import detect_encoding, undecodable_error
from surveymodels.io.extras import import_optional
from surveymodels.io.formats import FileFormat, damaged_file_error
from surveymodels.io.labelled.calendars import Program, as_dates
from surveymodels.io.labelled.value_labels import (
    ValueLabels,
    labelled_column,
    warn_of_undeclared_codes,
    without_missing_codes,
)
from surveymodels.io.options import ReadOptions
from surveymodels.io.values.cells import tidy
from surveymodels.io.values.columns import apply_missing_and_types
from surveymodels.io.values.numerals import MAX_EXACT_INTEGER

#: From a text as pyreadstat returns it to the tidy text that was written.
_Decoder: TypeAlias = Callable[[str], str]


class _Reader(NamedTuple):
    """A format's program, its function in pyreadstat, and the keywords that apply to it."""

    program: Program
    function_name: str
    keywords: list[str]


class _Metadata(Protocol):
    """What is used of pyreadstat's metadata."""

    original_variable_types: Mapping[str, str | None]  # display formats, such as "%td"
    readstat_variable_types: Mapping[str, str]  # storage types, such as "string" or "float"
    variable_storage_width: Mapping[str, int]
    variable_value_labels: Mapping[str, ValueLabels]  # by column
    value_labels: Mapping[str, ValueLabels]  # by the name of a set of labels
    missing_ranges: Mapping[str, list[Mapping[str, float | str]]]


_READERS = {
    "dta": _Reader("Stata", "read_dta", ["encoding"]),
    "sav": _Reader("SPSS", "read_sav", ["encoding"]),
    "por": _Reader("SPSS", "read_por", []),
    "sas7bdat": _Reader("SAS", "read_sas7bdat", ["encoding", "catalog"]),
    "xpt": _Reader("SAS", "read_xport", ["encoding", "catalog"]),
}
# Gives every byte a character, so that text can be decoded afresh once its encoding is known.
_BYTE_FOR_BYTE = "ISO-8859-1"
_FIRST_UTF8_DTA_RELEASE = 118  # that of Stata 14
_XPT_RECORD_BYTES = 80
_FLOAT32_DIGITS = 6  # any decimal of this many digits survives single precision


def read_labelled(
    path: Path, file_name: str, options: ReadOptions, file_format: FileFormat
) -> pd.DataFrame:
    """Read a file with pyreadstat, and apply its labels, missing values and date formats.

    See "Stata, SPSS and SAS", docs/files.md.
    """
    reader = _READERS[file_format]
    options.check_keywords_apply(f"a {reader.program} .{file_format} file", *reader.keywords)
    needs_decoding = options.encoding is not None or not _states_encoding(path, file_format)
    frame, metadata = _read_stored(path, file_name, file_format, needs_decoding)
    labels_by_column = (
        _catalog_labels(metadata, options, needs_decoding) or metadata.variable_value_labels
    )

    decode: _Decoder = tidy
    if needs_decoding:
        texts = _all_texts(frame, metadata, labels_by_column)
        decode = _decoder(texts, options.encoding, file_name)
    options.check_columns([decode(name) for name in frame.columns])

    columns = []
    for name in frame.columns:
        storage_type = metadata.readstat_variable_types[name]
        is_text = storage_type == "string"
        column = _from_storage(frame[name], storage_type, decode).rename(decode(name))
        labels = _usable_labels(labels_by_column.get(name, {}), is_text, decode)
        missing_ranges = metadata.missing_ranges.get(name, [])
        column, labels = _without_user_missing(column, labels, missing_ranges, decode)
        display_format = None if is_text else metadata.original_variable_types.get(name)
        columns.append(_typed_column(column, labels, reader.program, display_format, options))
    return pd.DataFrame({column.name: column for column in columns})


def _read_stored(
    path: Path, file_name: str, file_format: FileFormat, needs_decoding: bool
) -> tuple[pd.DataFrame, _Metadata]:
    """Return the values as they are stored, with dates as counts, and the file's metadata."""
    keywords: dict[str, object] = {"disable_datetime_conversion": True}
    if needs_decoding:
        keywords["encoding"] = _BYTE_FOR_BYTE
    if file_format == "sav":
        keywords["user_missing"] = True  # only then are the ranges told, whose labels must go too
    function_name = _READERS[file_format].function_name
    frame, metadata = _call_pyreadstat(function_name, path, file_name, keywords)
    if file_format == "xpt":
        _check_xpt_is_whole(path, file_name, sum(metadata.variable_storage_width.values()))
    return frame, metadata


def _call_pyreadstat(
    function_name: str, path: Path, file_name: str, keywords: Mapping[str, object]
) -> tuple[pd.DataFrame, _Metadata]:
    """Return what one of pyreadstat's readers returns, and reword its errors."""
    pyreadstat = import_optional("pyreadstat", "a Stata, SPSS or SAS file")
    try:
        return getattr(pyreadstat, function_name)(os.fspath(path), **keywords)
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, UnicodeDecodeError) as error:
        # pyreadstat has no class of error for a wrong encoding.
        if re.search("encoding|character set|codec", str(error)):
            raise SurveyError(
                f"The text of {file_name} is not in the encoding that the file states ({error}). "
                "Give the right one, as in encoding='cp1252'."
            ) from error
        raise damaged_file_error(file_name, error) from error


def _states_encoding(path: Path, file_format: FileFormat) -> bool:
    if file_format != "dta":
        return file_format != "xpt"
    with path.open("rb") as file:
        release = re.search(rb"<release>(\d+)", file.read(40))
    return release is not None and int(release[1]) >= _FIRST_UTF8_DTA_RELEASE


def _check_xpt_is_whole(path: Path, file_name: str, row_bytes: int) -> None:
    """Raise unless a SAS transport file holds one data set, in whole rows.

    pyreadstat reads a cut file without a word, and a second data set as rows of the first.
    """
    member_header = b"HEADER RECORD*******MEMB"
    with path.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        if data.find(member_header, 0) != data.rfind(member_header, 0):
            raise SurveyError(f"{file_name} holds several data sets. Export each to its own file.")
        rows_start = data.find(b"HEADER RECORD*******OBS", 0) + _XPT_RECORD_BYTES
        n_spare_bytes = (len(data) - rows_start) % max(row_bytes, 1)
        after_last_row = data[len(data) - n_spare_bytes :]  # only padding, in a whole file
        if len(data) % _XPT_RECORD_BYTES or after_last_row.strip(b" \0"):
            raise damaged_file_error(file_name, "it ends inside a row")


def _catalog_labels(
    metadata: _Metadata, options: ReadOptions, needs_decoding: bool
) -> dict[str, ValueLabels]:
    """Return, by column, the value labels of the SAS catalog that ``catalog=`` names."""
    if options.catalog is None:
        return {}
    path = Path(options.catalog).expanduser().resolve(strict=True)
    keywords = {"encoding": _BYTE_FOR_BYTE} if needs_decoding else {}
    _, catalog = _call_pyreadstat("read_sas7bcat", path, path.name, keywords)
    labels_by_format = {_format_name(name): labels for name, labels in catalog.value_labels.items()}

    labels_by_column = {}
    for name, display_format in metadata.original_variable_types.items():
        format_name = _format_name(display_format or "")
        if format_name in labels_by_format:
            labels_by_column[name] = labels_by_format[format_name]
    if not labels_by_column:
        warn(
            f"No column uses a format of {path.name} ({listing(labels_by_format)}), so none has "
            "labels. Check that catalog= belongs to this file.",
            DataWarning,
        )
    return labels_by_column


def _format_name(display_format: str) -> str:
    """Drop the width and the dot from a SAS format such as HEALTH8."""
    return display_format.upper().rstrip("0123456789.")


def _all_texts(
    frame: pd.DataFrame, metadata: _Metadata, labels_by_column: Mapping[str, ValueLabels]
) -> Iterable[str]:
    """Yield the column names, the distinct values of each text column, and the value labels."""
    yield from frame.columns
    for name, storage_type in metadata.readstat_variable_types.items():
        if storage_type == "string":
            yield from frame[name].dropna().unique()
    for labels in labels_by_column.values():
        yield from labels.values()


def _decoder(texts: Iterable[str], encoding: str | None, file_name: str) -> _Decoder:
    """Return the function that turns text read byte for byte into what was written."""
    non_ascii = [text.encode(_BYTE_FOR_BYTE) for text in texts if not text.isascii()]
    chosen = encoding or detect_encoding(b"\n".join(non_ascii), file_name)

    def decode(text: str) -> str:
        try:
            return tidy(codecs.decode(text.encode(_BYTE_FOR_BYTE), chosen))
        except UnicodeDecodeError as error:
            raise undecodable_error(error, file_name) from None

    return decode


def _from_storage(column: pd.Series, storage_type: str, decode: _Decoder) -> pd.Series:
    """Return decoded text, with blanks as missing, or 64-bit numbers."""
    if storage_type == "string":
        codes, distinct = pd.factorize(column)
        texts = pd.Series([decode(text) or np.nan for text in distinct], dtype=column.dtype)
        return pd.Series(texts.array.take(codes, allow_fill=True))
    # In a small storage type, age * 2 would overflow.
    numbers = column.astype(np.dtype(np.int64 if types.is_integer_dtype(column.dtype) else float))
    return _as_short_decimals(numbers) if storage_type == "float" else numbers


def _as_short_decimals(column: pd.Series) -> pd.Series:
    """Give 18.1 for the 18.100000381 of Stata's float, if every value is such a short decimal."""
    codes, values = pd.factorize(column)
    decimals = []
    for value in values.tolist():
        decimal = float(f"{value:.{_FLOAT32_DIGITS}g}") if value % 1 else value
        if np.float32(decimal) != np.float32(value):
            return column
        decimals.append(decimal)
    return pd.Series(np.append(decimals, np.nan)[codes])  # the code -1 takes the NaN


def _usable_labels(labels: ValueLabels, is_text: bool, decode: _Decoder) -> ValueLabels:
    """Decode the labels. Leave out empty ones, and those of missing values such as .a."""
    usable: dict[float | str, str] = {}
    for stored_code, stored_label in labels.items():
        if isinstance(stored_code, str) != is_text:
            continue
        label = decode(stored_label)
        if not label:
            continue
        code = _decoded_code(stored_code, decode)
        if code != "" and not pd.isna(code):
            usable[code] = label
    return usable


def _decoded_code(code: float | str, decode: _Decoder) -> float | str:
    return decode(code) if isinstance(code, str) else code


def _without_user_missing(
    column: pd.Series,
    labels: ValueLabels,
    missing_ranges: list[Mapping[str, float | str]],
    decode: _Decoder,
) -> tuple[pd.Series, ValueLabels]:
    """Remove SPSS's user-missing values from a column and from its labels."""
    for missing_range in missing_ranges:
        low = _decoded_code(missing_range["lo"], decode)
        high = _decoded_code(missing_range["hi"], decode)
        codes = pd.Series(list(labels), dtype=column.dtype)
        if isinstance(low, str):  # text has single missing values, not ranges
            column = column.mask((column == low).to_numpy())
            kept_codes = codes[codes != low]
        else:
            column = column.mask(column.between(low, high).to_numpy())
            kept_codes = codes[~codes.between(low, high)]
        labels = {code: labels[code] for code in kept_codes.tolist()}
    return column, labels


def _typed_column(
    column: pd.Series,
    labels: ValueLabels,
    program: Program,
    display_format: str | None,
    options: ReadOptions,
) -> pd.Series:
    """Return the column as dates, categories, numbers or text, after ``missing=``."""
    column, labels = without_missing_codes(column, labels, options)
    if display_format and options.type_of(column.name) != "number":
        dates = as_dates(column, program, display_format)
        if dates is not None:
            warn_of_undeclared_codes(column, labels, options)
            return apply_missing_and_types(dates, options)

    column = labelled_column(column, labels, options)
    # SPSS and SAS store every number as a float, ids and counts too.
    if column.dtype == float:
        is_exact_integer = (column % 1 == 0) & (column.abs() <= MAX_EXACT_INTEGER)
        if is_exact_integer.all():
            return column.astype(np.dtype(np.int64))
    return column
