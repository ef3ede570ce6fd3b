"""The keywords of ``read_data``, checked once."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import Literal, TypeAlias, get_args

from pandas.api.types import is_list_like

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import check_choice, nearest, shown
from surveymodels.typing import Label

FilePath: TypeAlias = str | os.PathLike[str]
DecimalMark: TypeAlias = Literal[".", ","]
#: What ``types=`` takes besides a date format.
ColumnType: TypeAlias = Literal["number", "text", "category", "date"]

_FOR_EVERY_FORMAT = ("missing", "types", "decimal", "dayfirst")


@dataclass(frozen=True)
class ReadOptions:
    """What the user settled. None leaves a matter to the file."""

    missing: Mapping[Label, Label | Iterable[Label]] | None = None
    types: Mapping[Label, str] | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: DecimalMark | None = None
    dayfirst: bool | None = None
    skiprows: int | None = None
    skipfooter: int | None = None
    names: Sequence[str] | None = None
    fill: bool | None = None
    sheet: str | int | None = None
    catalog: FilePath | None = None

    def __post_init__(self) -> None:
        _check_is_dict("missing", self.missing, example="[-9, -8]")
        _check_is_dict("types", self.types, example="'number'")
        for column_type in (self.types or {}).values():
            if not is_date_format(column_type):
                check_choice("types", column_type, get_args(ColumnType))
        _check_is_count("skiprows", self.skiprows)
        _check_is_count("skipfooter", self.skipfooter)
        if self.decimal is not None:
            check_choice("decimal", self.decimal, get_args(DecimalMark))
        if self.dayfirst is not None:
            check_choice("dayfirst", self.dayfirst, (True, False))
        if self.fill is not None:
            check_choice("fill", self.fill, (True, False))
        if self.sep is not None and not _is_separator(self.sep):
            raise SurveyError(f"sep={shown(self.sep)} must be one character, as ';', '\\t' or ' '.")
        if self.names is not None and not is_list_like(self.names, allow_sets=False):
            raise TypeError("names= must be a list with one name for each column.")
        if self.encoding is not None:
            _check_encoding(self.encoding)

    def check_keywords_apply(self, format_name: str, *format_keywords: str) -> None:
        """Raise if a keyword was given that this format would ignore."""
        for field in fields(self):
            applies = field.name in format_keywords or field.name in _FOR_EVERY_FORMAT
            if not applies and getattr(self, field.name) is not None:
                raise SurveyError(f"{field.name}= does not apply to {format_name}. Leave it out.")

    def check_columns(self, names: Sequence[Label]) -> None:
        """Raise if ``missing`` or ``types`` names a column that the file lacks."""
        for keyword, by_column in (("missing", self.missing), ("types", self.types)):
            for name in by_column or ():
                if name not in names:
                    raise SurveyError(
                        f"{keyword}= names the column {shown(name)}, which the file does not "
                        f"have. {nearest(name, names)}"
                    )

    def missing_codes(self, name: Label) -> list[Label]:
        """Return the codes and labels that ``missing=`` gives for a column, as a list."""
        codes = (self.missing or {}).get(name, ())
        if isinstance(codes, Iterable) and not isinstance(codes, str | bytes):
            return list(codes)
        return [codes]

    def type_of(self, name: Label) -> str | None:
        """Return the ``ColumnType`` or date format that ``types=`` gives for a column, if any."""
        return (self.types or {}).get(name)


def is_date_format(column_type: object) -> bool:
    return isinstance(column_type, str) and "%" in column_type


def _check_is_dict(keyword: str, argument: object, example: str) -> None:
    if not isinstance(argument, Mapping | None):
        raise TypeError(f"{keyword}= must be a dict such as {{'income': {example}}}.")


def _check_is_count(keyword: str, count: object) -> None:
    if count is not None and not (isinstance(count, Integral) and int(count) >= 0):
        raise SurveyError(f"{keyword}={shown(count)} must be a count: 0, 1, 2, ...")


def _check_encoding(encoding: str) -> None:
    try:
        "a".encode(encoding)
    except LookupError:
        raise SurveyError(
            f"encoding={encoding!r} is not known. Give a name such as 'utf-8', 'cp1252' or "
            "'shift_jis'."
        ) from None


def _is_separator(sep: object) -> bool:
    return isinstance(sep, str) and len(sep) == 1 and sep.isascii() and sep not in '"\r\n'
