"""Reducing a population that is in memory, in Parquet files, or in a Dask frame."""

from __future__ import annotations

import functools
import json
import os
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

import numpy as np
import pandas as pd

from surveymodels.data.columns.frames import with_sorted_dictionaries
from surveymodels.data.columns.table import Table, no_such_column
from surveymodels.display.progress import progress
from surveymodels.errors import SurveyError
from surveymodels.io.extras import import_optional
from surveymodels.io.parquet import check_not_delta, folder_keys, register_pandas_types
from surveymodels.linalg.matrices import blocks
from surveymodels.typing import Label

if TYPE_CHECKING:
    from pyarrow import Schema
    from pyarrow.dataset import Dataset
    from pyarrow.parquet import ColumnChunkMetaData

Summary = TypeVar("Summary")

POPULATION = "the population"
NO_ROWS = "The population has no rows. Check the filter or file that made it."

# The most rows that are summarised at once, which bounds the memory of their model matrix.
_BATCH_ROWS = 500_000  # of a Parquet file
_MEMORY_ROWS = 1_000_000  # of a frame in memory

_CHECKSUM_BYTES = 4  # of a CRC-32


def is_dask(data: object) -> bool:
    return hasattr(data, "to_delayed") and hasattr(data, "columns")


def parquet_dataset(path: str) -> Dataset:
    """Open a file or folder, without the columns in folder names: Arrow would read 01 as 1."""
    register_pandas_types()
    check_not_delta(Path(path), path)
    try:
        return import_optional("pyarrow.dataset", "Parquet").dataset(path, format="parquet")
    except ValueError as error:
        raise SurveyError(
            f"{path} is not Parquet. Read other formats with sv.read_data."
        ) from error


def _folder_columns(dataset: Dataset, path: str) -> dict[str, pd.Series]:
    """Return the columns that folder names such as ``year=2020`` give, with a value a file."""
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
        return np.full(1 + _CHECKSUM_BYTES, np.nan)

    summaries = []
    for footer in footers:
        for number in range(footer.num_row_groups):
            group = footer.row_group(number)
            chunks = (group.column(column) for column in range(group.num_columns))
            summaries += [_chunk_summary(chunk) for chunk in chunks]
    folders = [Path(os.path.relpath(file, path)).parent.as_posix() for file in dataset.files]
    checksum = zlib.crc32(json.dumps([folders, summaries]).encode())

    n_rows = sum(footer.num_rows for footer in footers)
    # Byte by byte, since fingerprints are compared to a few digits.
    return np.array([n_rows, *checksum.to_bytes(_CHECKSUM_BYTES, "big")])


def _chunk_summary(chunk: ColumnChunkMetaData) -> list[object]:
    """Return what a footer says of some values, in a form that no version of Arrow changes."""
    statistics = chunk.statistics
    if statistics is None or not statistics.has_min_max:
        return [chunk.total_compressed_size]
    return [chunk.total_compressed_size, repr(statistics.min_raw), repr(statistics.max_raw)]


def column_names(data: pd.DataFrame | str) -> list[Label]:
    """Return the columns of a frame, or those of Parquet files and their folders' names."""
    if not isinstance(data, str):
        return list(data.columns)
    dataset = parquet_dataset(data)
    return [*dataset.schema.names, *_folder_columns(dataset, data)]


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

    def summarise_part(frame: pd.DataFrame) -> Summary | None:
        return summarise(Table(frame, POPULATION, is_part=True)) if len(frame) else None

    def merge_parts(first: Summary | None, second: Summary | None) -> Summary | None:
        return merge_present(merge, first, second)

    def reduce_in_turn(parts: Iterable[pd.DataFrame]) -> Summary | None:
        summaries = map(summarise_part, progress(parts, "Population"))
        return functools.reduce(merge_parts, summaries, None)

    if isinstance(data, pd.DataFrame):
        summary = reduce_in_turn([data.iloc[rows] for rows in blocks(len(data), _MEMORY_ROWS)])
    elif isinstance(data, str):
        summary = reduce_in_turn(_batches(data, columns))
    else:
        to_read = columns or available[:1]  # counting the rows takes one column
        summary = _reduce_dask(data[to_read], summarise_part, merge_parts)
    if summary is None:
        raise SurveyError(NO_ROWS)
    return summary


def merge_present(
    merge: Callable[[Summary, Summary], Summary], first: Summary | None, second: Summary | None
) -> Summary | None:
    """Merge two summaries, of which either is None if its part is empty."""
    if first is None:
        return second
    if second is None:
        return first
    return merge(first, second)


def _common_schema(dataset: Dataset, columns: list[Label]) -> Schema:
    """Return types that hold every file's values; the first file's may be too narrow."""
    arrow = import_optional("pyarrow", "Parquet")
    schemas = [
        arrow.schema([field for field in fragment.physical_schema if field.name in columns])
        for fragment in dataset.get_fragments()
    ]
    try:
        return arrow.unify_schemas(schemas, promote_options="permissive")
    except (TypeError, ValueError, NotImplementedError):  # such as text beside a dictionary of it
        return arrow.schema([dataset.schema.field(name) for name in columns])


def _batches(path: str, columns: list[Label]) -> Iterator[pd.DataFrame]:
    """Yield some columns of Parquet files as frames, whose rows are numbered throughout."""
    dataset = parquet_dataset(path)
    from_folders = {
        name: values for name, values in _folder_columns(dataset, path).items() if name in columns
    }
    from_files = [name for name in columns if name not in from_folders]
    from_files = from_files or dataset.schema.names[:1]  # counting the rows takes one column
    schema = _common_schema(dataset, from_files)

    start = 0
    # One row group at a time: a scan of the whole dataset reads ahead without bound.
    for file_number, fragment in enumerate(dataset.get_fragments()):
        for group in fragment.split_by_row_group():
            batches = group.to_batches(
                schema=schema, columns=from_files, batch_size=_BATCH_ROWS, batch_readahead=1
            )
            for batch in batches:
                frame = batch.to_pandas(ignore_metadata=True, split_blocks=True)
                frame = with_sorted_dictionaries(frame, dataset.schema)
                for name, values in from_folders.items():
                    frame[name] = values.array.take(np.full(len(frame), file_number))
                yield frame.set_axis(pd.RangeIndex(start, start + len(frame)))
                start += len(frame)


def _reduce_dask(
    frame: pd.DataFrame, summarise: Callable[..., Summary], merge: Callable[..., Summary]
) -> Summary:
    """Summarise each partition on Dask's workers, and merge the summaries there in pairs."""
    import dask  # noqa: PLC0415

    tasks = [dask.delayed(summarise)(part) for part in frame.to_delayed()]
    while len(tasks) > 1:
        pairs = zip(tasks[::2], [*tasks[1::2], None], strict=False)
        tasks = [dask.delayed(merge)(first, second) for first, second in pairs]
    return tasks[0].compute()
