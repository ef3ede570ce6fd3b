"""Parquet files, and folders of them with keys in their paths."""

from __future__ import annotations

import re
from pathlib import Path
from typing import TYPE_CHECKING
from urllib.parse import unquote

import numpy as np
import pandas as pd

from surveymodels.data.columns.frames import with_sorted_dictionaries
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.io.extras import require
from surveymodels.io.formats import damaged
from surveymodels.io.options import ReadOptions
from surveymodels.io.values.columns import has_long_integers, retyped

if TYPE_CHECKING:
    import pyarrow as pa

_NULL_KEY = "__HIVE_DEFAULT_PARTITION__"


def read_parquet(path: Path, name: str, options: ReadOptions) -> pd.DataFrame:
    options.check_apply("Parquet")
    register_pandas_types()
    files = parquet_files(path, name) if path.is_dir() else [path]
    tables = [_table(file, file.name if path.is_dir() else name) for file in files]
    table = _joined(tables, files, name)
    frame = _frame(table, is_whole=not path.is_dir())
    if path.is_dir():
        frame = _with_keys(frame, table, [file.relative_to(path) for file in files], tables)
    options.check_columns(list(frame.columns))
    return pd.DataFrame({key: retyped(_widened(frame[key]), options) for key in frame.columns})


def register_pandas_types() -> None:
    """pandas tells Arrow of periods and intervals only when it first converts one."""
    require("pyarrow", "Parquet").array(pd.period_range("2000", periods=1))


def check_not_delta(folder: Path, name: str) -> None:
    if (folder / "_delta_log").exists():
        raise SurveyError(
            f"{name} is a Delta table, whose files include deleted rows. Export it as Parquet."
        )


def parquet_files(folder: Path, name: str) -> list[Path]:
    check_not_delta(folder, name)
    files = [
        file
        for file in folder.rglob("*")
        if file.is_file()
        and not any(re.match(r"\.|_[^=]*$", part) for part in file.relative_to(folder).parts)
    ]
    if not files:
        raise SurveyError(f"The folder {name} holds no Parquet files. Name a file to read.")
    # By number, so that part.10 follows part.9.
    return sorted(files, key=lambda file: re.sub(r"\d+", lambda n: n[0].zfill(20), str(file)))


def _table(file: Path, name: str) -> pa.Table:
    with file.open("rb") as source:
        if source.read(4) != b"PAR1":
            raise SurveyError(
                f"A folder is read as Parquet, which {name} is not. Name one file to read, or "
                "move that file away."
            )
        try:
            return require("pyarrow.parquet", "Parquet").ParquetFile(source).read()
        except (OSError, ValueError) as error:
            raise damaged(name, error) from error


def _joined(tables: list[pa.Table], files: list[Path], name: str) -> pa.Table:
    names = tables[0].column_names
    if repeated := sorted({key for key in names if names.count(key) > 1}):
        raise SurveyError(f"{name} has {listing(repeated)} more than once. Rename one and save it.")
    for table, file in zip(tables, files, strict=True):
        if odd := sorted(set(names) ^ set(table.column_names)):
            raise SurveyError(
                f"In {name}, only one of {files[0].name} and {file.name} has {listing(odd)}. Read "
                "the files one by one, or give them the same columns."
            )
    try:
        return require("pyarrow", "Parquet").concat_tables(tables, promote_options="permissive")
    except (TypeError, ValueError, NotImplementedError) as error:
        raise SurveyError(
            f"The files of {name} differ in a column's type ({error}). Read them one by one."
        ) from error


def _frame(table: pa.Table, is_whole: bool) -> pd.DataFrame:
    arrow = require("pyarrow", "Parquet")
    frame = table.to_pandas(date_as_object=table.schema.pandas_metadata is not None)
    frame = with_sorted_dictionaries(frame, table.schema)
    # A range is stored as its ends, which say nothing of the rows of several files.
    is_stored = is_whole or not isinstance(frame.index, pd.RangeIndex)
    counts_rows = frame.index.names == [None] and frame.index.dtype.kind == "i"
    if is_stored and not counts_rows:
        clashes = [key for key in frame.index.names if key in frame.columns]
        frame = frame.reset_index(allow_duplicates=True)
        frame = frame.loc[:, ~frame.columns.duplicated("last")] if clashes else frame
    frame = frame.reset_index(drop=True)
    for field in table.schema:
        if field.name not in frame.columns:
            continue
        if arrow.types.is_decimal(field.type) or (
            arrow.types.is_integer(field.type) and frame[field.name].dtype.kind in "fO"
        ):
            frame[field.name] = _exact(table[field.name])
    return frame


def _exact(values: pa.ChunkedArray) -> pd.Series:
    """Convert decimals, or integers with missing values, keeping every digit of an id."""
    if getattr(values.type, "scale", 0) != 0:
        return values.to_pandas().astype(float)
    try:
        whole = values.cast("int64").to_pandas(types_mapper=lambda _: pd.Int64Dtype())
    except ValueError:
        return values.cast("string").to_pandas()
    if not whole.hasnans:
        return whole.astype(np.int64)
    return whole if has_long_integers(whole) else whole.astype(float)


def _widened(column: pd.Series) -> pd.Series:
    """Widen small integers, in which age * 2 would overflow."""
    if column.dtype.kind not in "iu" or column.dtype.itemsize == 8:
        return column
    return column.astype(np.int64 if isinstance(column.dtype, np.dtype) else "Int64")


def _with_keys(
    frame: pd.DataFrame, table: pa.Table, files: list[Path], tables: list[pa.Table]
) -> pd.DataFrame:
    """Add the columns that are stored as folder names, such as state=01."""
    saved = _saved_columns(table.schema)
    rows = np.repeat(np.arange(len(files)), [len(part) for part in tables])
    for key, values in folder_keys(files, table.schema).items():
        if key not in frame.columns:
            frame[key] = values.take(rows).reset_index(drop=True)
    order = {key: position for position, key in enumerate(saved)}
    if not set(frame.columns) <= set(order):
        return frame
    return frame[sorted(frame.columns, key=order.__getitem__)]


def _saved_columns(schema: pa.Schema) -> dict[str, dict[str, object]]:
    return {each["name"]: each for each in (schema.pandas_metadata or {}).get("columns", [])}


def folder_keys(files: list[Path], schema: pa.Schema) -> dict[str, pd.Series]:
    """Return each file's value of the keys in its path, which is relative to the folder."""
    pairs = [[part.partition("=") for part in file.parent.parts] for file in files]
    keys = [{unquote(key): unquote(text) for key, sign, text in each if sign} for each in pairs]
    found = {}
    saved = _saved_columns(schema)
    for key in dict.fromkeys(key for each in keys for key in each if key not in schema.names):
        texts = pd.Series([each.get(key, _NULL_KEY) for each in keys])
        found[key] = _key_values(texts.mask(texts == _NULL_KEY), saved.get(key))
    return found


def _key_values(texts: pd.Series, saved: dict[str, object] | None) -> pd.Series:
    """Give keys the type that pandas saved, or else the one that spells them the same again."""
    kind = _evident_type(texts.dropna()) if saved is None else str(saved["pandas_type"])
    if kind == "categorical":
        return _key_values(texts, None).astype("category")
    if kind == "bool":
        truths = texts.str.lower().map({"true": True, "false": False})
        return truths.astype("boolean" if texts.hasnans else bool)
    if saved is not None and str(saved["numpy_type"]).startswith("timedelta64"):
        unit = np.datetime_data(str(saved["numpy_type"]))[0]
        return pd.to_timedelta(pd.to_numeric(texts), unit=unit)
    if "int" in kind:
        return _exact(require("pyarrow", "Parquet").chunked_array([texts], "string"))
    if kind.startswith(("float", "decimal")):
        return texts.astype(np.float32 if kind == "float32" else float)
    if kind.startswith("date"):
        moments = pd.to_datetime(texts, format="ISO8601", utc=kind == "datetimetz")
        details = (saved or {}).get("metadata")
        if isinstance(details, dict) and "timezone" in details:
            return moments.dt.tz_convert(details["timezone"])
        return moments.dt.date if kind == "date" else moments
    if saved is not None and str(saved["numpy_type"]).startswith("period"):
        ordinals = texts.map(int, na_action="ignore")
        frequency = pd.api.types.pandas_dtype(str(saved["numpy_type"])).freq
        return ordinals.map(lambda n: pd.Period(ordinal=int(n), freq=frequency), na_action="ignore")
    return texts


def _evident_type(texts: pd.Series) -> str:
    spellings = {
        "int64": r"0|-?[1-9]\d{0,17}",
        "float64": r"-?(0|[1-9]\d*)\.(0|\d*[1-9])",
        "bool": r"(?i)true|false",
        "datetime": r"(1[7-9]|2[01])\d\d-(0[1-9]|1[0-2])-(0[1-9]|[12]\d|3[01])"
        r"( ([01]\d|2[0-3])(:[0-5]\d){2}(\.\d+)?)?",
    }
    fits = (kind for kind, shape in spellings.items() if all(re.fullmatch(shape, t) for t in texts))
    return next(fits, "text")
