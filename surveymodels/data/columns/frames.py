"""Frames and columns of Polars, Arrow and Dask, as pandas holds the same values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

import pandas as pd
from pandas.api import types

from surveymodels.data.columns.numbers import without_missing_codes

if TYPE_CHECKING:
    from pyarrow import Schema, Table


def as_frame(data: object, source: str = "the data") -> pd.DataFrame:
    """Return a pandas frame for a pandas, Polars, Arrow or Dask table, or a dict of columns."""
    if isinstance(data, pd.DataFrame):
        return data
    if isinstance(data, Mapping):
        scalars = all(types.is_scalar(value) for value in data.values())
        return pd.DataFrame(dict(data), index=[0] if scalars else None)
    if hasattr(data, "collect_schema") and hasattr(data, "cast"):  # Polars
        kinds = data.collect_schema().items()
        table = data.cast({name: str for name, kind in kinds if _is_unordered(kind)})
        return (table.collect() if hasattr(table, "collect") else table).to_pandas()
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        is_arrow = hasattr(getattr(data, "schema", None), "pandas_metadata")
        return _of_arrow(data) if is_arrow else data.to_pandas()
    if hasattr(data, "to_delayed") and hasattr(data, "compute") and hasattr(data, "columns"):
        return data.compute()
    raise TypeError(
        f"{source.capitalize()} must be a pandas or Polars DataFrame, not {type(data).__name__}."
    )


def _of_arrow(table: Table) -> pd.DataFrame:
    import pyarrow as pa  # noqa: PLC0415

    schema = table.schema
    # Polars numbers a dictionary with unsigned integers, which older Arrow cannot give to pandas.
    for at, field in enumerate(schema):
        kind = field.type
        if pa.types.is_dictionary(kind) and pa.types.is_unsigned_integer(kind.index_type):
            signed = pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
            schema = schema.set(at, field.with_type(signed))
    table = table if schema == table.schema else table.cast(schema)
    return with_sorted_dictionaries(table.to_pandas(), schema)


def as_values(column: object) -> object:
    """Return a Polars or Arrow column as a pandas array, and any other as it is."""
    if _is_unordered(getattr(column, "dtype", None)) and hasattr(column, "cast"):
        column = column.cast(str)
    return column.to_pandas().array if hasattr(column, "to_pandas") else column


def _is_unordered(kind: object) -> bool:
    """Polars sorts a Categorical as text, but hands pandas its levels in order of appearance."""
    return type(kind).__name__ == "Categorical"


def with_sorted_dictionaries(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Only pandas keeps an order in a dictionary; other writers list values as they come."""
    for field in () if schema.pandas_metadata else schema:
        if not getattr(field.type, "ordered", True) and field.name in frame.columns:
            column = frame[field.name].cat
            frame[field.name] = column.reorder_categories(sorted(column.categories))
    return frame


def needs_unwrapping(column: pd.Series) -> bool:
    kind = getattr(column.dtype, "pyarrow_dtype", None)
    return column.dtype == object or hasattr(kind, "extension_name") or hasattr(kind, "ordered")


def unwrapped(column: pd.Series) -> pd.Series:
    """Return Arrow's periods and dictionaries, and Stata's missing values, as pandas' own."""
    if not needs_unwrapping(column):
        return column
    if column.dtype == object:
        return without_missing_codes(column)
    found = column.array.__arrow_array__().to_pandas().set_axis(column.index).rename(column.name)
    if not getattr(found.dtype, "ordered", True):
        return found.cat.reorder_categories(sorted(found.cat.categories))
    return found
