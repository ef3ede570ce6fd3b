"""Reducing a population that is in memory, in Parquet files, or in a Dask frame."""

from __future__ import annotations

import functools
import json
import os
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from surveymodels.data.columns.frames import with_sorted_dictionaries
from surveymodels.data.columns.table import Table, no_such_column
from surveymodels.display.progress import progress
from surveymodels.errors import SurveyError, give
from surveymodels.estimation.population.parts import Summarised, Summary, merged, summarised
from surveymodels.io.column_types import common_type, converted, is_number
from surveymodels.io.extras import import_optional
from surveymodels.io.parquet import check_not_delta, folder_keys, register_pandas_types
from surveymodels.linalg.matrices import blocks
from surveymodels.persistence.later_refusals import refuse_unless_loading
from surveymodels.typing import Label

if TYPE_CHECKING:
    from pyarrow import DataType, Schema
    from pyarrow.dataset import Dataset, ParquetFileFragment
    from pyarrow.parquet import ColumnChunkMetaData

POPULATION = "the population"
NO_ROWS = "The population has no rows. Check the filter or file that made it."

# The most rows that are summarised at once, which bounds the memory of their model matrix.
_BATCH_ROWS = 500_000  # of a Parquet file
_MEMORY_ROWS = 1_000_000  # of a frame in memory

_CHECKSUM_BYTES = 4  # of a CRC-32

# On Python 3.11, Dask's cached properties take their locks in either order while it plans a graph.
_PLANNING = threading.Lock()


def _partitions(frame: pd.DataFrame) -> list[Any]:
    with _PLANNING:
        return frame.to_delayed()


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
    names = [name for schema in _schemas(dataset) for name in schema.names]
    return list(dict.fromkeys([*names, *_folder_columns(dataset, data)]))


def _schemas(dataset: Dataset) -> Iterator[Schema]:
    """Yield each file's columns and types, or raise naming a file that cannot be read."""
    for fragment in dataset.get_fragments():
        try:
            yield fragment.physical_schema
        except (OSError, ValueError) as error:
            raise SurveyError(
                f"{fragment.path} is damaged or is not Parquet. Replace it, or move it away."
            ) from error


def reduce_source(
    data: pd.DataFrame | str,
    columns: Sequence[Label],
    summarise: Callable[[Table], Summary],
    merge: Callable[[Summary, Summary], Summary],
    at_caller: bool = False,
) -> Summary:
    """Summarise each part of the population, reading only ``columns``, and merge the results.

    With ``at_caller``, the partitions of a Dask frame are fetched and summarised here.
    """
    available = column_names(data)
    columns = list(dict.fromkeys(columns))
    for name in columns:
        if name not in available:
            raise no_such_column(name, available, POPULATION)

    def summarise_rows(frame: pd.DataFrame) -> Summary | None:
        return summarise(Table(frame, POPULATION, is_part=True)) if len(frame) else None

    summarise_part = functools.partial(summarised, summarise_rows)
    merge_parts = functools.partial(merged, merge)

    def reduce_in_turn(parts: Iterable[pd.DataFrame]) -> Summarised[Summary]:
        summaries = map(summarise_part, progress(parts, "Population"))
        return functools.reduce(merge_parts, summaries, Summarised())

    if isinstance(data, pd.DataFrame):
        whole = reduce_in_turn([data.iloc[rows] for rows in blocks(len(data), _MEMORY_ROWS)])
    elif isinstance(data, str):
        whole = reduce_in_turn(_batches(data, columns))
    else:
        to_read = columns or available[:1]  # counting the rows takes one column
        if at_caller:
            whole = reduce_in_turn(_fetched_partitions(data[to_read]))
        else:
            whole = _reduce_dask(data[to_read], summarise_part, merge_parts)
    give(whole.cautions)
    if whole.summary is None:
        raise SurveyError(NO_ROWS)
    return whole.summary


def _column_type(fragments: Sequence[ParquetFileFragment], name: Label) -> DataType:
    """Return a type that holds every file's values of a column."""
    holders = [fragment for fragment in fragments if name in fragment.physical_schema.names]
    types = {fragment.path: fragment.physical_schema.field(name).type for fragment in holders}
    if len(set(map(str, types.values()))) == 1:
        return types[holders[0].path]
    with_values = [fragment.path for fragment in holders if _has_values(fragment, name)]
    try:
        return common_type(name, {path: types[path] for path in with_values or list(types)[:1]})
    except SurveyError as error:
        conflict = str(error)
    refuse_unless_loading(conflict)
    return types[holders[0].path]


def _has_values(fragment: ParquetFileFragment, name: Label) -> bool:
    """Tell whether a file has any value in a column, reading no further than the first."""
    groups = fragment.split_by_row_group()
    columns = (group.to_table(columns=[name])[name] for group in groups)
    return any(column.null_count < len(column) for column in columns)


def _batches(path: str, columns: list[Label]) -> Iterator[pd.DataFrame]:
    """Yield some columns of Parquet files as frames, whose rows are numbered throughout."""
    dataset = parquet_dataset(path)
    from_folders = {
        name: values for name, values in _folder_columns(dataset, path).items() if name in columns
    }
    fragments = list(dataset.get_fragments())
    types = {name: _column_type(fragments, name) for name in columns if name not in from_folders}

    start = 0
    for file_number, fragment in enumerate(fragments):
        for frame in _frames_of_file(fragment, types):
            for name, values in from_folders.items():
                frame[name] = values.array.take(np.full(len(frame), file_number))
            yield frame.set_axis(pd.RangeIndex(start, start + len(frame)))
            start += len(frame)


def _frames_of_file(
    fragment: ParquetFileFragment, types: Mapping[Label, DataType]
) -> Iterator[pd.DataFrame]:
    """Yield a file's rows in the columns' common types. A column that it lacks is missing.

    Numbers keep their own type, which says in what precision they are compared.
    """
    arrow = import_optional("pyarrow", "Parquet")
    schema = fragment.physical_schema
    to_read = [name for name in types if name in schema.names]
    to_read = to_read or schema.names[:1]  # counting the rows takes one column

    # One row group at a time: a scan of the whole dataset reads ahead without bound.
    for group in fragment.split_by_row_group():
        for batch in group.to_batches(columns=to_read, batch_size=_BATCH_ROWS, batch_readahead=1):
            columns = dict(zip(to_read, batch.columns, strict=True))
            for name, dtype in types.items():
                values = columns[name] if name in columns else arrow.nulls(len(batch))
                if not (is_number(values.type) and is_number(dtype)):
                    columns[name] = converted(values, dtype, name, fragment.path)
            table = arrow.table(columns, metadata=schema.metadata)
            frame = table.to_pandas(ignore_metadata=True, split_blocks=True)
            yield with_sorted_dictionaries(frame, table.schema)


def _reduce_dask(
    frame: pd.DataFrame,
    summarise: Callable[..., Summarised[Summary]],
    merge: Callable[..., Summarised[Summary]],
) -> Summarised[Summary]:
    """Summarise each partition on Dask's workers, and merge the summaries there in pairs."""
    import dask  # noqa: PLC0415

    declared_types = frame.dtypes.to_dict()

    def summarise_partition(part: pd.DataFrame) -> Summarised[Summary]:
        return summarise(_with_empty_columns_typed(part, declared_types))

    def merge_pair(first: Summarised[Summary], second: Summarised[Summary]) -> Summarised[Summary]:
        return merge(first, second)

    tasks = [dask.delayed(summarise_partition)(part) for part in _partitions(frame)]
    while len(tasks) > 1:
        pairs = zip(tasks[::2], tasks[1::2], strict=False)
        odd_one = tasks[-1:] if len(tasks) % 2 else []
        tasks = [dask.delayed(merge_pair)(first, second) for first, second in pairs] + odd_one
    return tasks[0].compute()


def _fetched_partitions(frame: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Yield the partitions of a Dask frame, one in memory at a time."""
    declared_types = frame.dtypes.to_dict()
    for part in _partitions(frame):
        yield _with_empty_columns_typed(part.compute(), declared_types)


def _with_empty_columns_typed(part: pd.DataFrame, types: Mapping[Label, object]) -> pd.DataFrame:
    """Give the declared type to a column with no values, which a reader may have taken for any."""
    for name, dtype in types.items():
        if part[name].dtype != dtype and part[name].isna().all():
            part = part.copy(deep=False)
            part[name] = pd.Series([], dtype=dtype).reindex(range(len(part))).array
    return part
