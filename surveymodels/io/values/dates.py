"""Dates and times as people write them."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Callable, Iterable, Sequence
from datetime import UTC, datetime
from typing import TypeAlias

import numpy as np
import pandas as pd

from surveymodels.io.values.cells import Cells
from surveymodels.typing import Label

#: The named groups of one of ``_DATE_PATTERNS``.
_Fields: TypeAlias = dict[str, str]

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_LAST_MONTH = len(_MONTH_NAMES)
# "sep", "sept" and "september"
_MONTH_NUMBERS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES, 1) for length in (3, 4, 9)
}
_MONTH_NAME = f"(?P<month>{'|'.join(_MONTH_NUMBERS)})"
_OPTIONAL_TIME = (
    r"(?:(?:[T:]|,? +)(?P<hour>\d\d?):(?P<minutes_seconds>\d\d(?::\d\d(?:[.,]\d+)?)?)"
    r" ?(?P<am_pm>[AP]M)? ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
)
# Of the groups "first" and "second", either may be the day.
_DATE_PATTERNS = [
    re.compile(date + _OPTIONAL_TIME, re.ASCII | re.IGNORECASE)
    for date in (
        r"(?P<year>[12]\d{3}|9999)([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",  # 2024-02-01
        r"(?P<first>\d\d?)([-/.])(?P<second>\d\d?)\2(?P<year>[12]\d{3}|9999)",  # 1.2.2024
        r"(?P<first>\d\d?)/(?P<second>\d\d?)/(?P<year>\d\d)",  # 1/2/24
        r"(?P<first>[0-3]\d)([-.])(?P<second>[0-3]\d)\2(?P<year>\d\d)",  # 01.02.24
        rf"(?P<day>\d\d?)[- ]?{_MONTH_NAME}[- ]?(?P<year>\d{{4}}|\d\d)",  # 01feb2024
        rf"{_MONTH_NAME}\.? (?P<day>\d\d?),? (?P<year>\d{{4}})",  # Feb 1, 2024
    )
]
# The formats that a message may offer for dates without a century.
_SHORT_DATE_FORMATS = [
    *(mark.join(order) for mark in "/-." for order in (["%d", "%m", "%y"], ["%m", "%d", "%y"])),
    *(mark.join(["%d", "%b", "%y"]) for mark in ("-", " ", "")),
]
_TIME_FORMATS = ["", " %H:%M", " %H:%M:%S"]
# What NumPy parses at once: ISO 8601 without a time zone.
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?", re.ASCII)


def _match_date(text: str) -> re.Match[str] | None:
    for pattern in _DATE_PATTERNS:
        if match := pattern.fullmatch(text):
            return match
    return None


def is_date(text: str) -> bool:
    return _match_date(text) is not None


def to_dates(cells: Cells, dayfirst: bool | None) -> pd.Series:
    """Read a column of dates, without guessing the order of day and month or the century."""
    if all(map(_PLAIN_ISO.fullmatch, cells.texts)):
        try:
            return cells.to_column(pd.Series(np.array(cells.texts, dtype="datetime64[us]")))
        except ValueError:
            pass  # the slower way below finds the cell

    fields_by_text = _fields_by_text(cells.texts)
    _check_centuries(cells, fields_by_text)
    is_day_first = _infer_dayfirst(cells, fields_by_text) if dayfirst is None else dayfirst
    return _date_column(
        cells,
        lambda text: _to_datetime(fields_by_text[text], is_day_first),
        "which is no date",
        "dayfirst=",
    )


def _fields_by_text(texts: Iterable[str]) -> dict[str, _Fields]:
    return {text: match.groupdict() for text in texts if (match := _match_date(text))}


def codes_as_dates(codes: Sequence[Label], cells: Cells, dayfirst: bool | None) -> list[Label]:
    """Return the codes, reading one such as "01/02/1900" as the column's own dates are read."""
    code_fields = _fields_by_text(code for code in codes if isinstance(code, str))
    in_any_order = {code: fields for code, fields in code_fields.items() if "first" in fields}
    if in_any_order and dayfirst is None:
        dayfirst = _infer_dayfirst(cells, _fields_by_text(cells.texts))
    dates: dict[Label, Label] = {}
    for code, fields in in_any_order.items():
        with contextlib.suppress(ValueError):  # it is no date in that order, and stays as it is
            dates[code] = _to_datetime(fields, bool(dayfirst))
    return [dates.get(code, code) for code in codes]


def to_dates_in_format(cells: Cells, date_format: str) -> pd.Series:
    return _date_column(
        cells,
        lambda text: datetime.strptime(text, date_format),
        f"which does not fit {date_format!r}",
        "the format",
    )


def _check_centuries(cells: Cells, fields_by_text: dict[str, _Fields]) -> None:
    """Raise if a year has only two digits."""
    without_century = {text for text, fields in fields_by_text.items() if len(fields["year"]) == 2}
    if without_century:
        options = " or ".join(map(cells.types_option, _fitting_formats(without_century)))
        raise cells.error_at(
            (text in without_century for text in cells.texts),
            f"a date without its century. Give the format, as in {options} (69 to 99 are then "
            f"1969 to 1999), or pass {cells.types_option('text')}.",
        )


def _fitting_formats(texts: set[str]) -> list[str]:
    """Return the usual formats with a two-digit year that read every text, or else an example."""
    formats = map("".join, itertools.product(_SHORT_DATE_FORMATS, _TIME_FORMATS))
    fitting = [each for each in formats if all(_fits(text, each) for text in texts)]
    return fitting or [_SHORT_DATE_FORMATS[0]]


def _fits(text: str, date_format: str) -> bool:
    try:
        datetime.strptime(text, date_format)
    except ValueError:
        return False
    return True


def _infer_dayfirst(cells: Cells, fields_by_text: dict[str, _Fields]) -> bool:
    """Tell whether the day comes first, from the numbers that are too large for a month."""
    pairs = {
        text: (int(fields["first"]), int(fields["second"]))
        for text, fields in fields_by_text.items()
        if "first" in fields
    }
    day_first = {text for text, (first, _) in pairs.items() if first > _LAST_MONTH}
    month_first = {text for text, (_, second) in pairs.items() if second > _LAST_MONTH} - day_first
    if day_first and month_first:
        other_text, place = cells.first_of(text in month_first for text in cells.texts)
        raise cells.error_at(
            (text in day_first for text in cells.texts),
            f"with the day first, but {other_text!r} in {place}. Write the dates one way, or pass "
            f"{cells.types_option('text')}.",
        )

    doubtful = {text for text, (first, second) in pairs.items() if first != second}
    if doubtful and not day_first and not month_first:
        raise cells.error_at(
            (text in doubtful for text in cells.texts),
            "where the day or the month may come first. Pass dayfirst=True or dayfirst=False.",
        )
    return bool(day_first)


def _to_datetime(fields: _Fields, dayfirst: bool) -> datetime:
    """Respell a date in ISO 8601 and parse it. An impossible one raises a ValueError."""
    if "first" not in fields:
        day = fields["day"]
        month = fields["month"]
    elif dayfirst:
        day = fields["first"]
        month = fields["second"]
    else:
        day = fields["second"]
        month = fields["first"]
    month_number = _MONTH_NUMBERS.get(month.lower()) or int(month)

    hour = int(fields["hour"] or 0)
    if fields["am_pm"]:
        hour %= 12
        if fields["am_pm"].upper() == "PM":
            hour += 12
    zone = (fields["zone"] or "").upper().replace("UTC", "Z")
    return datetime.fromisoformat(
        f"{fields['year']}-{month_number:02}-{int(day):02}"
        f"T{hour:02}:{fields['minutes_seconds'] or '00'}{zone}"
    )


def _date_column(
    cells: Cells, parse: Callable[[str], datetime], complaint: str, to_check: str
) -> pd.Series:
    """Parse every text. Times keep their zone if they share one, and else are given in UTC."""
    times = []
    for text in cells.texts:
        try:
            times.append(parse(text))
        except (KeyError, ValueError):
            raise cells.error_at(
                (other == text for other in cells.texts),
                f"{complaint}. If it means missing, pass missing={{{cells.name!r}: [{text!r}]}}; "
                f"else check {to_check}, or pass {cells.types_option('text')}.",
            ) from None

    zones = {time.tzinfo for time in times}
    if None in zones and len(zones) > 1:
        raise cells.error_at(
            (time.tzinfo is None for time in times),
            "without the time zone that other cells have. Add it, or pass "
            f"{cells.types_option('text')}.",
        )
    zone = next(iter(zones)) if len(zones) == 1 else UTC
    if zone is not None:
        times = [time.astimezone(zone).replace(tzinfo=None) for time in times]
    return cells.to_column(pd.Series(np.array(times, dtype="datetime64[us]")).dt.tz_localize(zone))
