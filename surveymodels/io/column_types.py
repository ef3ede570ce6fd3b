"""One type for a column that the Parquet files of a folder hold in different types.

See "Parquet", docs/files.md.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING

from surveymodels.data.columns.rounding import as_typed, precision_of
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import shown
from surveymodels.io.extras import import_optional
from surveymodels.typing import Label

if TYPE_CHECKING:
    import pyarrow as pa


def is_number(dtype: pa.DataType) -> bool:
    types = import_optional("pyarrow", "Parquet").types
    return types.is_integer(dtype) or types.is_floating(dtype) or types.is_decimal(dtype)


def common_type(name: Label, types_by_file: Mapping[str, pa.DataType]) -> pa.DataType:
    """Return a type for all the values of a column, or raise naming two files that conflict.

    Only the files in which it has values should be given: an empty column is saved in any type.
    """
    (first_file, first_type), *others = types_by_file.items()
    common = first_type
    for file, dtype in others:
        common = common if dtype == common else _joined(common, dtype)
        if common is None:
            raise SurveyError(
                f"The files differ in a column's type: {shown(name)} is {first_type} in "
                f"{first_file} but {dtype} in {file}. Convert it with .astype or pd.to_numeric, "
                "and save it in one type."
            )
    return common


def _joined(one: pa.DataType, other: pa.DataType) -> pa.DataType | None:
    """Return a type that holds the values of two others; None if they are of different kinds."""
    arrow = import_optional("pyarrow", "Parquet")
    types = arrow.types
    pair = one, other
    if all(map(types.is_dictionary, pair)) and one.ordered == other.ordered:
        values = _joined(one.value_type, other.value_type)
        return None if values is None else arrow.dictionary(arrow.int32(), values, one.ordered)

    pair = _plain(one), _plain(other)
    if all(is_number(dtype) or types.is_boolean(dtype) for dtype in pair):
        if any(types.is_floating(dtype) or getattr(dtype, "scale", 0) for dtype in pair):
            return arrow.float64()
        pair = tuple(arrow.int8() if types.is_boolean(dtype) else dtype for dtype in pair)
    elif all(types.is_date(dtype) or types.is_timestamp(dtype) for dtype in pair):
        zones = [getattr(dtype, "tz", None) for dtype in pair]
        if any(zones) != all(zones):
            return None
        pair = tuple(arrow.timestamp(getattr(dtype, "unit", "ms"), zones[0]) for dtype in pair)

    schemas = [arrow.schema([("column", dtype)]) for dtype in pair]
    try:
        return arrow.unify_schemas(schemas, promote_options="permissive").field(0).type
    except (TypeError, ValueError, NotImplementedError):
        return None


def _plain(dtype: pa.DataType) -> pa.DataType:
    """Return the type of a dictionary's values, or of the text that a view shows."""
    arrow = import_optional("pyarrow", "Parquet")
    if arrow.types.is_dictionary(dtype):
        return dtype.value_type
    return arrow.large_string() if str(dtype) == "string_view" else dtype


def converted(
    values: pa.ChunkedArray | pa.Array, dtype: pa.DataType, name: Label, file: str
) -> pa.ChunkedArray | pa.Array:
    """Return a file's column in the common type, in which 18.3 is still the 18.3 that was typed."""
    arrow = import_optional("pyarrow", "Parquet")
    if values.type == dtype:
        return values
    if values.null_count == len(values):
        return arrow.nulls(len(values), dtype)
    if arrow.types.is_floating(values.type):
        held = values.to_numpy(zero_copy_only=False)
        return arrow.array(as_typed(held, precision_of(held.dtype)), dtype, from_pandas=True)

    if arrow.types.is_decimal(values.type) and arrow.types.is_floating(dtype):
        values = values.cast("string")  # a direct cast may miss the nearest double
    elif arrow.types.is_boolean(values.type):
        values = values.cast("int8")
    try:
        return values.cast(dtype)
    except (ValueError, NotImplementedError) as error:
        raise SurveyError(
            f"The files differ in a column's type: {shown(name)} is {values.type} in {file}, and "
            f"the {dtype} that the others need cannot hold it ({error}). Save it in one type."
        ) from error
