"""Parquet files, and folders of them with keys in their paths."""

from __future__ import annotations

import json
import re
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias
from urllib.parse import unquote

import numpy as np
import pandas as pd

from surveymodels.data.columns.frames import with_sorted_dictionaries
from surveymodels.data.columns.rounding import DOUBLE
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.io.column_types import common_type, converted
from surveymodels.io.extras import import_optional
from surveymodels.io.formats import damaged_file_error
from surveymodels.io.options import ReadOptions
from surveymodels.io.values.columns import apply_missing_and_types
from surveymodels.io.values.numerals import has_long_integers

if TYPE_CHECKING:
    import pyarrow as pa

#: What pandas saved of a column: its "pandas_type", "numpy_type" and "metadata".
_ColumnMetadata: TypeAlias = dict[str, object]

_INTEGER = np.dtype(np.int64)
_MAGIC_BYTES = b"PAR1"
_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"
_HIDDEN_NAME = re.compile(r"\.|_[^=]*$")  # .crc or _SUCCESS, but not the key _id=3
# Texts that a value of each type is written as. 01 and 1.50 match none, and so stay text.
_KEY_SPELLINGS = {
    "int64": r"0|-?[1-9]\d{0,17}",
    "float64": r"-?(0|[1-9]\d*)\.(0|\d*[1-9])",
    "bool": r"(?i)true|false",
    "datetime": r"(1[7-9]|2[01])\d\d-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])"
    r"( ([01]\d|2[0-3])(:[0-5]\d){2}(\.\d+)?)?",
}


def read_parquet(path: Path, file_name: str, options: ReadOptions) -> pd.DataFrame:
    """Read one Parquet file, or all those in a folder.

    See "Parquet", docs/files.md.
    """
    options.check_keywords_apply("Parquet")
    register_pandas_types()
    is_folder = path.is_dir()
    files = _files_in_folder(path, file_name) if is_folder else [path]
    tables = [_read_table(file, file.name if is_folder else file_name) for file in files]
    table = _concatenate(tables, files, file_name)

    frame = _to_frame(table, is_folder)
    if is_folder:
        relative_paths = [file.relative_to(path) for file in files]
        frame = _with_folder_keys(frame, table.schema, relative_paths, list(map(len, tables)))
    options.check_columns(list(frame.columns))
    return pd.DataFrame(
        {name: apply_missing_and_types(_widened(frame[name]), options) for name in frame.columns}
    )


def register_pandas_types() -> None:
    """Tell Arrow of periods and intervals, which pandas does only when it first converts one."""
    import_optional("pyarrow", "Parquet").array(pd.period_range("2000", periods=1))


def check_not_delta(folder: Path, name: str) -> None:
    if (folder / "_delta_log").exists():
        raise SurveyError(
            f"{name} is a Delta table, whose files include deleted rows. Export it as Parquet."
        )


def _files_in_folder(folder: Path, folder_name: str) -> list[Path]:
    """Return the data files at any depth, in order."""
    check_not_delta(folder, folder_name)
    files = [
        file
        for file in folder.rglob("*")
        if file.is_file() and not any(map(_HIDDEN_NAME.match, file.relative_to(folder).parts))
    ]
    if not files:
        raise SurveyError(f"The folder {folder_name} holds no Parquet files. Name a file to read.")
    return sorted(files, key=_with_padded_numbers)


def _with_padded_numbers(file: Path) -> str:
    """Return a sort key under which part.10 follows part.9."""
    return re.sub(r"\d+", lambda number: number[0].zfill(20), str(file))


def _read_table(file: Path, file_name: str) -> pa.Table:
    """Read one file as an Arrow table, or raise if it is not Parquet or is damaged."""
    with file.open("rb") as source:
        if source.read(len(_MAGIC_BYTES)) != _MAGIC_BYTES:
            raise SurveyError(
                f"A folder is read as Parquet, which {file_name} is not. Name one file to read, or "
                "move that file away."
            )
        try:
            return import_optional("pyarrow.parquet", "Parquet").ParquetFile(source).read()
        except (OSError, ValueError) as error:
            raise damaged_file_error(file_name, error) from error


def _concatenate(tables: list[pa.Table], files: list[Path], file_name: str) -> pa.Table:
    """Stack the tables, or raise if their columns differ or a name is there twice."""
    names = tables[0].column_names
    if repeated := sorted({name for name in names if names.count(name) > 1}):
        raise SurveyError(
            f"{file_name} has {listing(repeated)} more than once. Rename one and save it."
        )
    if len(tables) == 1:
        return tables[0]
    for table, file in zip(tables, files, strict=True):
        if unshared := sorted(set(names) ^ set(table.column_names)):
            raise SurveyError(
                f"In {file_name}, only one of {files[0].name} and {file.name} has "
                f"{listing(unshared)}. Read the files one by one, or give them the same columns."
            )
    by_file = dict(zip(map(str, files), tables, strict=True))
    types = {name: _column_type(name, by_file) for name in names}
    arrow = import_optional("pyarrow", "Parquet")
    alike = [
        arrow.table({name: converted(table[name], types[name], name, file) for name in names})
        for file, table in by_file.items()
    ]
    return arrow.concat_tables(alike).replace_schema_metadata(_metadata(tables[0].schema, types))


def _column_type(name: str, tables: dict[str, pa.Table]) -> pa.DataType:
    """Return a type that holds every file's values of a column."""
    columns = {file: table[name] for file, table in tables.items()}
    with_values = [file for file, column in columns.items() if column.null_count < len(column)]
    return common_type(name, {file: columns[file].type for file in with_values or list(tables)[:1]})


def _metadata(schema: pa.Schema, types: dict[str, pa.DataType]) -> dict[bytes, bytes] | None:
    """Return a file's metadata, without what pandas saved of the types that no longer hold."""
    saved = schema.pandas_metadata
    if saved is None:
        return schema.metadata
    changed = {field.name for field in schema if field.type != types[field.name]}
    for column in saved["columns"]:
        if column.get("field_name") in changed:
            column.update(pandas_type="object", numpy_type="object", metadata=None)
    return {**schema.metadata, b"pandas": json.dumps(saved).encode()}


def _to_frame(table: pa.Table, is_folder: bool) -> pd.DataFrame:
    """Convert a table, with its index as columns and with every digit of its integers."""
    arrow_types = import_optional("pyarrow", "Parquet").types
    frame = table.to_pandas(date_as_object=table.schema.pandas_metadata is not None)
    frame = with_sorted_dictionaries(frame, table.schema)
    frame = _with_index_as_columns(frame, is_folder)
    for field in table.schema:
        if field.name not in frame.columns:
            continue
        # pandas has turned integers with missing values into floats or objects.
        was_converted = arrow_types.is_integer(field.type) and frame[field.name].dtype.kind in "fO"
        if was_converted or arrow_types.is_decimal(field.type):
            frame[field.name] = _exact_numbers(table[field.name])
    return frame


def _with_index_as_columns(frame: pd.DataFrame, is_folder: bool) -> pd.DataFrame:
    """Number the rows from 0, and keep an index that holds data. A column of its name wins."""
    # A range is stored as its ends, which say nothing of the rows of several files.
    is_unreliable = is_folder and isinstance(frame.index, pd.RangeIndex)
    only_counts_rows = frame.index.names == [None] and frame.index.dtype.kind == "i"
    if not is_unreliable and not only_counts_rows:
        has_name_of_column = any(name in frame.columns for name in frame.index.names)
        frame = frame.reset_index(allow_duplicates=True)
        if has_name_of_column:
            frame = frame.loc[:, ~frame.columns.duplicated("last")]
    return frame.reset_index(drop=True)


def _exact_numbers(values: pa.ChunkedArray) -> pd.Series:
    """Convert decimals, or integers with missing values, keeping every digit of an id."""
    has_decimal_places = getattr(values.type, "scale", 0) != 0
    if has_decimal_places:
        return values.to_pandas().astype(DOUBLE)
    try:
        integers = values.cast("int64").to_pandas(types_mapper=lambda _: pd.Int64Dtype())
    except ValueError:  # too long for an int64
        return values.cast("string").to_pandas()
    if not integers.hasnans:
        return integers.astype(_INTEGER)
    return integers if has_long_integers(integers) else integers.astype(DOUBLE)


def _widened(column: pd.Series) -> pd.Series:
    """Widen small integers, in which age * 2 would overflow."""
    if column.dtype.kind not in "iu" or column.dtype.itemsize == _INTEGER.itemsize:
        return column
    return column.astype(_INTEGER if isinstance(column.dtype, np.dtype) else pd.Int64Dtype())


def _with_folder_keys(
    frame: pd.DataFrame, schema: pa.Schema, files: list[Path], rows_per_file: list[int]
) -> pd.DataFrame:
    """Add the columns that are stored as folder names, such as state=01, where pandas had them."""
    file_of_row = np.repeat(np.arange(len(files)), rows_per_file)
    for name, value_by_file in folder_keys(files, schema).items():
        if name not in frame.columns:
            frame[name] = value_by_file.take(file_of_row).reset_index(drop=True)

    saved_position = {name: position for position, name in enumerate(_saved_columns(schema))}
    if not set(frame.columns) <= set(saved_position):
        return frame
    return frame[sorted(frame.columns, key=lambda name: saved_position[name])]


def _saved_columns(schema: pa.Schema) -> dict[str, _ColumnMetadata]:
    """Return what pandas saved of each column; nothing if another program wrote the file."""
    return {column["name"]: column for column in (schema.pandas_metadata or {}).get("columns", [])}


def folder_keys(files: list[Path], schema: pa.Schema) -> dict[str, pd.Series]:
    """Return each file's value of the keys in its path, which is relative to the folder."""
    keys_by_file = [_keys_in_path(file) for file in files]
    names = dict.fromkeys(name for keys in keys_by_file for name in keys)
    saved = _saved_columns(schema)
    columns = {}
    for name in names:
        if name not in schema.names:
            texts = pd.Series([keys.get(name, _NULL_KEY) for keys in keys_by_file])
            columns[name] = _typed_key(texts.mask((texts == _NULL_KEY).to_numpy()), saved.get(name))
    return columns


def _keys_in_path(file: Path) -> dict[str, str]:
    """Return {"state": "01"} for state=01/part.0.parquet."""
    keys = {}
    for folder_name in file.parent.parts:
        name, equals_sign, text = folder_name.partition("=")
        if equals_sign:
            keys[unquote(name)] = unquote(text)
    return keys


def _typed_key(texts: pd.Series, saved: _ColumnMetadata | None) -> pd.Series:
    """Give keys the type that pandas saved, or else the one that spells them the same again."""
    if saved is None:
        pandas_type = _type_by_spelling(texts.dropna())
        saved = {}
    else:
        pandas_type = str(saved["pandas_type"])
    numpy_type = str(saved.get("numpy_type"))

    if pandas_type == "categorical":
        return _typed_key(texts, saved=None).astype(pd.CategoricalDtype())
    if pandas_type == "bool":
        booleans = texts.str.lower().map({"true": True, "false": False})
        return booleans.astype(pd.BooleanDtype() if texts.hasnans else np.dtype(bool))
    if numpy_type.startswith("timedelta64"):
        unit, _ = np.datetime_data(numpy_type)
        return pd.to_timedelta(pd.to_numeric(texts), unit=unit)
    if "int" in pandas_type:
        return _exact_numbers(
            import_optional("pyarrow", "Parquet").chunked_array([texts], "string")
        )
    if pandas_type.startswith(("float", "decimal")):
        return texts.astype(np.dtype(np.float32) if pandas_type == "float32" else DOUBLE)
    if pandas_type.startswith("date"):
        return _date_key(texts, pandas_type, saved.get("metadata"))
    if numpy_type.startswith("period"):
        ordinals = texts.map(int, na_action="ignore")
        frequency = pd.api.types.pandas_dtype(numpy_type).freq
        return ordinals.map(lambda n: pd.Period(ordinal=int(n), freq=frequency), na_action="ignore")
    return texts


def _date_key(texts: pd.Series, pandas_type: str, metadata: object) -> pd.Series:
    times = pd.to_datetime(texts, format="ISO8601", utc=pandas_type == "datetimetz")
    if isinstance(metadata, dict) and "timezone" in metadata:
        return times.dt.tz_convert(metadata["timezone"])
    return times.dt.date if pandas_type == "date" else times


def _type_by_spelling(texts: pd.Series) -> str:
    for pandas_type, spelling in _KEY_SPELLINGS.items():
        if all(re.fullmatch(spelling, text) for text in texts):
            return pandas_type
    return "text"
