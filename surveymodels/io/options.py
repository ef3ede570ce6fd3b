"""The keywords of ``read_data``, checked once."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields
from numbers import Integral
from typing import TypeAlias

from pandas.api.types import is_list_like

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import check_choice, nearest, shown
from surveymodels.typing import Label

FilePath: TypeAlias = str | os.PathLike[str]

_TYPES = ("number", "text", "category", "date")
_FOR_EVERY_FORMAT = ("missing", "types", "decimal", "dayfirst")


@dataclass(frozen=True)
class ReadOptions:
    """What the user settled. None leaves a matter to the file."""

    missing: Mapping[Label, Label | Iterable[Label]] | None = None
    types: Mapping[Label, str] | None = None
    encoding: str | None = None
    sep: str | None = None
    decimal: str | None = None
    dayfirst: bool | None = None
    skiprows: int | None = None
    skipfooter: int | None = None
    names: Sequence[str] | None = None
    fill: bool | None = None
    sheet: str | int | None = None
    catalog: FilePath | None = None

    def __post_init__(self) -> None:
        for keyword, example in (("missing", "[-9, -8]"), ("types", "'number'")):
            if not isinstance(getattr(self, keyword), Mapping | None):
                raise TypeError(f"{keyword}= must be a dict such as {{'income': {example}}}.")
        for kind in (self.types or {}).values():
            if not is_date_format(kind):
                check_choice("types", kind, _TYPES)
        for keyword in ("skiprows", "skipfooter"):
            count = getattr(self, keyword)
            if count is not None and not (isinstance(count, Integral) and int(count) >= 0):
                raise SurveyError(f"{keyword}={shown(count)} must be a count: 0, 1, 2, ...")
        for keyword, choices in (
            ("decimal", (".", ",")),
            ("dayfirst", (True, False)),
            ("fill", (True, False)),
        ):
            if getattr(self, keyword) is not None:
                check_choice(keyword, getattr(self, keyword), choices)
        if self.sep is not None and not _is_separator(self.sep):
            raise SurveyError(f"sep={shown(self.sep)} must be one character, as ';', '\\t' or ' '.")
        if self.names is not None and not is_list_like(self.names, allow_sets=False):
            raise TypeError("names= must be a list with one name for each column.")
        if self.encoding is not None:
            try:
                "a".encode(self.encoding)
            except LookupError:
                raise SurveyError(
                    f"encoding={self.encoding!r} is not known. Give a name such as 'utf-8', "
                    "'cp1252' or 'shift_jis'."
                ) from None

    def check_apply(self, source: str, *keywords: str) -> None:
        """Raise if a keyword was given that this format would ignore."""
        for field in fields(self):
            applies = field.name in keywords or field.name in _FOR_EVERY_FORMAT
            if not applies and getattr(self, field.name) is not None:
                raise SurveyError(f"{field.name}= does not apply to {source}. Leave it out.")

    def check_columns(self, names: Sequence[Label]) -> None:
        """Raise if ``missing`` or ``types`` names a column that the file lacks."""
        for keyword in ("missing", "types"):
            for name in getattr(self, keyword) or ():
                if name not in names:
                    raise SurveyError(
                        f"{keyword}= names the column {shown(name)}, which the file does not "
                        f"have. {nearest(name, names)}"
                    )

    def missing_codes(self, name: Label) -> list[Label]:
        codes = (self.missing or {}).get(name, ())
        if isinstance(codes, Iterable) and not isinstance(codes, str | bytes):
            return list(codes)
        return [codes]

    def type_of(self, name: Label) -> str | None:
        return (self.types or {}).get(name)


def is_date_format(kind: object) -> bool:
    return isinstance(kind, str) and "%" in kind


def _is_separator(sep: object) -> bool:
    return isinstance(sep, str) and len(sep) == 1 and sep.isascii() and sep not in '"\r\n'
