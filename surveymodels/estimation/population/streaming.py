"""Reducing a population that is in memory, in Parquet files, or in a Dask frame."""

from __future__ import annotations

import functools
import json
import os
import zlib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from surveymodels.data.columns.frames import with_sorted_dictionaries
from surveymodels.data.columns.table import Table, no_such_column
from surveymodels.display.progress import progress
from surveymodels.errors import SurveyError
from surveymodels.io.extras import require
from surveymodels.io.parquet import check_not_delta, folder_keys, register_pandas_types
from surveymodels.linalg.matrices import blocks
from surveymodels.typing import Label

if TYPE_CHECKING:
    from pyarrow import Schema
    from pyarrow.dataset import Dataset
    from pyarrow.parquet import ColumnChunkMetaData

Summary = TypeVar("Summary")

POPULATION = "the population"
_BATCH_ROWS = 500_000
_MEMORY_ROWS = 1_000_000


def is_dask(data: object) -> bool:
    return hasattr(data, "to_delayed") and hasattr(data, "columns")


def parquet_dataset(path: str) -> Dataset:
    """Open a file or folder. Folder keys are left to ``_keys``, since Arrow would make 01 a 1."""
    register_pandas_types()
    check_not_delta(Path(path), path)
    try:
        return require("pyarrow.dataset", "Parquet").dataset(path, format="parquet")
    except ValueError as error:
        raise SurveyError(
            f"{path} is not Parquet. Read other formats with sv.read_data."
        ) from error


def _keys(dataset: Dataset, path: str) -> dict[str, pd.Series]:
    root = Path(path.partition("://")[2] or path)
    files = [
        Path(file).relative_to(root) if root in Path(file).parents else Path()
        for file in dataset.files
    ]
    return folder_keys(files, dataset.schema)


def parquet_fingerprint(path: str) -> np.ndarray:
    """Return the number of rows, and a checksum of the files' own statistics; NaN if unreadable."""
    try:
        dataset = parquet_dataset(path)
        footers = [fragment.metadata for fragment in dataset.get_fragments()]
    except (OSError, SurveyError):
        return np.full(5, np.nan)
    groups = [footer.row_group(at) for footer in footers for at in range(footer.num_row_groups)]
    chunks = (group.column(at) for group in groups for at in range(group.num_columns))
    described = [_described(chunk) for chunk in chunks]
    folders = [Path(os.path.relpath(file, path)).parent.as_posix() for file in dataset.files]
    checksum = zlib.crc32(json.dumps([folders, described]).encode())
    # Byte by byte, since fingerprints are compared to a few digits.
    return np.array([sum(footer.num_rows for footer in footers), *checksum.to_bytes(4, "big")])


def _described(chunk: ColumnChunkMetaData) -> list[object]:
    """Return what a footer says of some values, in a form that no version of Arrow changes."""
    found = chunk.statistics
    ends = [found.min_raw, found.max_raw] if found is not None and found.has_min_max else []
    return [chunk.total_compressed_size, *map(repr, ends)]


def column_names(data: pd.DataFrame | str) -> list[Label]:
    if not isinstance(data, str):
        return list(data.columns)
    dataset = parquet_dataset(data)
    return [*dataset.schema.names, *_keys(dataset, data)]


def reduce_source(
    data: pd.DataFrame | str,
    columns: Sequence[Label],
    summarise: Callable[[Table], Summary],
    merge: Callable[[Summary, Summary], Summary],
) -> Summary:
    """Summarise each part of the population, reading only ``columns``, and merge the results."""
    available = column_names(data)
    columns = list(dict.fromkeys(columns))
    for name in columns:
        if name not in available:
            raise no_such_column(name, available, POPULATION)

    def of_part(frame: pd.DataFrame) -> Summary | None:
        return summarise(Table(frame, POPULATION, is_part=True)) if len(frame) else None

    def of_both(first: Summary | None, second: Summary | None) -> Summary | None:
        return second if first is None else first if second is None else merge(first, second)

    if isinstance(data, pd.DataFrame):
        parts = [data.iloc[rows] for rows in blocks(len(data), _MEMORY_ROWS)]
        result = functools.reduce(of_both, map(of_part, progress(parts, "Population")), None)
    elif isinstance(data, str):
        result = functools.reduce(
            of_both, map(of_part, progress(_batches(data, columns), "Population")), None
        )
    else:
        result = _reduce_dask(data[columns or available[:1]], of_part, of_both)
    if result is None:
        raise SurveyError("The population has no rows. Check the filter or file that made it.")
    return result


def _common_schema(dataset: Dataset, columns: list[Label]) -> Schema:
    """Return types that hold every file's values; the first file's may be too narrow."""
    arrow = require("pyarrow", "Parquet")
    schemas = [
        arrow.schema([field for field in fragment.physical_schema if field.name in columns])
        for fragment in dataset.get_fragments()
    ]
    try:
        return arrow.unify_schemas(schemas, promote_options="permissive")
    except (TypeError, ValueError, NotImplementedError):  # such as text beside a dictionary of it
        return arrow.schema([dataset.schema.field(name) for name in columns])


def _batches(path: str, columns: list[Label]) -> Iterator[pd.DataFrame]:
    dataset = parquet_dataset(path)
    start = 0
    keys = {name: values for name, values in _keys(dataset, path).items() if name in columns}
    stored = [name for name in columns if name not in keys] or dataset.schema.names[:1]
    schema = _common_schema(dataset, stored)
    # One row group at a time: a scan of the whole dataset reads ahead without bound.
    for at, fragment in enumerate(dataset.get_fragments()):
        for group in fragment.split_by_row_group():
            batches = group.to_batches(
                schema=schema, columns=stored, batch_size=_BATCH_ROWS, batch_readahead=1
            )
            for batch in batches:
                frame = batch.to_pandas(ignore_metadata=True, split_blocks=True)
                frame = with_sorted_dictionaries(frame, dataset.schema)
                for name, values in keys.items():
                    frame[name] = values.array.take(np.full(len(frame), at))
                yield frame.set_axis(pd.RangeIndex(start, start + len(frame)))
                start += len(frame)


def _reduce_dask(
    frame: pd.DataFrame, of_part: Callable[..., Summary], of_both: Callable[..., Summary]
) -> Summary:
    import dask  # noqa: PLC0415

    tasks = [dask.delayed(of_part)(part) for part in frame.to_delayed()]
    while len(tasks) > 1:
        pairs = zip(tasks[::2], [*tasks[1::2], None], strict=False)
        tasks = [dask.delayed(of_both)(first, second) for first, second in pairs]
    return tasks[0].compute()
