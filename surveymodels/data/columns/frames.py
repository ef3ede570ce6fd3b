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
        is_one_row = all(types.is_scalar(value) for value in data.values())
        return pd.DataFrame(dict(data), index=[0] if is_one_row else None)
    if hasattr(data, "collect_schema") and hasattr(data, "cast"):  # Polars
        dtypes = data.collect_schema()
        as_text = {name: str for name, dtype in dtypes.items() if _is_polars_categorical(dtype)}
        table = data.cast(as_text)
        if hasattr(table, "collect"):  # a LazyFrame
            table = table.collect()
        return table.to_pandas()
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):
        is_arrow = hasattr(getattr(data, "schema", None), "pandas_metadata")
        return _from_arrow(data) if is_arrow else data.to_pandas()
    if hasattr(data, "to_delayed") and hasattr(data, "compute") and hasattr(data, "columns"):
        return data.compute()  # Dask
    raise TypeError(
        f"{source.capitalize()} must be a pandas or Polars DataFrame, not {type(data).__name__}."
    )


def _from_arrow(table: Table) -> pd.DataFrame:
    """Return an Arrow table as a pandas frame."""
    import pyarrow as pa  # noqa: PLC0415

    schema = table.schema
    # Polars numbers a dictionary with unsigned integers, which older Arrow cannot give to pandas.
    for position, field in enumerate(schema):
        dtype = field.type
        if pa.types.is_dictionary(dtype) and pa.types.is_unsigned_integer(dtype.index_type):
            signed = pa.dictionary(pa.int32(), dtype.value_type, dtype.ordered)
            schema = schema.set(position, field.with_type(signed))
    table = table if schema == table.schema else table.cast(schema)
    return with_sorted_dictionaries(table.to_pandas(), schema)


def as_values(column: object) -> object:
    """Return a Polars or Arrow column as a pandas array, and any other as it is."""
    if _is_polars_categorical(getattr(column, "dtype", None)) and hasattr(column, "cast"):
        column = column.cast(str)
    return column.to_pandas().array if hasattr(column, "to_pandas") else column


def _is_polars_categorical(dtype: object) -> bool:
    """Tell the type that Polars sorts as text, but hands to pandas in order of appearance."""
    return type(dtype).__name__ == "Categorical"


def with_sorted_dictionaries(frame: pd.DataFrame, schema: Schema) -> pd.DataFrame:
    """Sort, in place, the categories of Arrow's unordered dictionaries, and return the frame.

    Only pandas keeps an order in a dictionary; other writers list values as they come.
    """
    if schema.pandas_metadata:
        return frame
    for field in schema:
        if _is_unordered(field.type) and field.name in frame.columns:
            frame[field.name] = _with_sorted_categories(frame[field.name])
    return frame


def _is_unordered(dtype: object) -> bool:
    """Tell a categorical type, of pandas or Arrow, whose categories have no order."""
    return not getattr(dtype, "ordered", True)


def _with_sorted_categories(column: pd.Series) -> pd.Series:
    return column.cat.reorder_categories(sorted(column.cat.categories))


def needs_unwrapping(column: pd.Series) -> bool:
    """Tell a column of Python objects, or of an Arrow extension type or dictionary."""
    arrow_type = getattr(column.dtype, "pyarrow_dtype", None)
    is_wrapped = hasattr(arrow_type, "extension_name") or hasattr(arrow_type, "ordered")
    return column.dtype == object or is_wrapped


def unwrapped(column: pd.Series) -> pd.Series:
    """Return Arrow's periods and dictionaries, and Stata's missing values, as pandas' own."""
    if not needs_unwrapping(column):
        return column
    if column.dtype == object:
        return without_missing_codes(column)
    converted = column.array.__arrow_array__().to_pandas()
    converted = converted.set_axis(column.index).rename(column.name)
    return _with_sorted_categories(converted) if _is_unordered(converted.dtype) else converted
