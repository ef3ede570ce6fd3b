"""Dates and times as people write them."""

from __future__ import annotations

import re
from collections.abc import Callable
from datetime import UTC, datetime

import numpy as np
import pandas as pd

from surveymodels.io.values.cells import Cells

_MONTH_NAMES = (
    *("january", "february", "march", "april", "may", "june", "july"),
    *("august", "september", "october", "november", "december"),
)
_MONTHS = {
    name[:length]: number for number, name in enumerate(_MONTH_NAMES, 1) for length in (3, 4, 9)
}
_NAME = f"(?P<month>{'|'.join(_MONTHS)})"
_TIME = (
    r"(?:(?:[T:]|,? +)(?P<hour>\d\d?):(?P<rest>\d\d(?::\d\d(?:[.,]\d+)?)?)"
    r" ?(?P<half>[AP]M)? ?(?P<zone>Z|UTC|[+-]\d\d(?::?\d\d)?)?)?"
)
_SHAPES = [
    re.compile(day + _TIME, re.ASCII | re.IGNORECASE)
    for day in (
        r"(?P<year>[12]\d{3}|9999)([-/.])(?P<month>\d\d?)\2(?P<day>\d\d?)",
        r"(?P<first>\d\d?)([-/.])(?P<second>\d\d?)\2(?P<year>[12]\d{3}|9999)",
        r"(?P<first>\d\d?)/(?P<second>\d\d?)/(?P<year>\d\d)",
        r"(?P<first>[0-3]\d)([-.])(?P<second>[0-3]\d)\2(?P<year>\d\d)",
        rf"(?P<day>\d\d?)[- ]?{_NAME}[- ]?(?P<year>\d{{4}}|\d\d)",
        rf"{_NAME}\.? (?P<day>\d\d?),? (?P<year>\d{{4}})",
    )
]
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ]\d\d:\d\d(:\d\d(\.\d{1,6})?)?)?", re.ASCII)


def _parts(text: str) -> re.Match[str] | None:
    return next(filter(None, (shape.fullmatch(text) for shape in _SHAPES)), None)


def is_date(text: str) -> bool:
    return _parts(text) is not None


def to_dates(cells: Cells, dayfirst: bool | None) -> pd.Series:
    """Read a column of dates, without guessing the order of day and month or the century."""
    if all(map(_PLAIN_ISO.fullmatch, cells.texts)):
        try:
            return cells.spread(pd.Series(np.array(cells.texts, dtype="datetime64[us]")))
        except ValueError:
            pass  # the slower way below finds the cell
    parts = {text: match.groupdict() for text in cells.texts if (match := _parts(text))}
    if any(len(part["year"]) == 2 for part in parts.values()):
        raise cells.fault(
            (text in parts and len(parts[text]["year"]) == 2 for text in cells.texts),
            "a date without its century. Give the format, as in "
            f"{cells.types_option('%d/%m/%y')} (69 to 99 are then 1969 to 1999), or pass "
            f"{cells.types_option('text')}.",
        )
    day_is_first = _day_is_first(cells, parts) if dayfirst is None else dayfirst
    return _column(cells, lambda text: _moment(parts[text], day_is_first), "which is no date")


def to_dates_as(cells: Cells, date_format: str) -> pd.Series:
    return _column(
        cells,
        lambda text: datetime.strptime(text, date_format),
        f"which does not fit {date_format!r}",
    )


def _day_is_first(cells: Cells, parts: dict[str, dict[str, str]]) -> bool:
    pairs = {
        text: (int(part["first"]), int(part["second"]))
        for text, part in parts.items()
        if "first" in part
    }
    days = {text for text, (first, _) in pairs.items() if first > 12}
    months = {text for text, (_, second) in pairs.items() if second > 12} - days
    if days and months:
        other, place = cells.first(text in months for text in cells.texts)
        raise cells.fault(
            (text in days for text in cells.texts),
            f"with the day first, but {other!r} in {place}. Write the dates one way, or pass "
            f"{cells.types_option('text')}.",
        )
    doubtful = {text for text, (first, second) in pairs.items() if first != second}
    if doubtful and not days and not months:
        raise cells.fault(
            (text in doubtful for text in cells.texts),
            "where the day or the month may come first. Pass dayfirst=True or dayfirst=False.",
        )
    return bool(days)


def _moment(part: dict[str, str], dayfirst: bool) -> datetime:
    if "first" in part:
        day, month = (part["first"], part["second"])[:: 1 if dayfirst else -1]
    else:
        day = part["day"]
        month = part["month"]
    hour = int(part["hour"] or 0)
    if part["half"]:
        hour = hour % 12 + (12 if part["half"].upper() == "PM" else 0)
    zone = (part["zone"] or "").upper().replace("UTC", "Z")
    return datetime.fromisoformat(
        f"{part['year']}-{_MONTHS.get(month.lower()) or int(month):02}-{int(day):02}"
        f"T{hour:02}:{part['rest'] or '00'}{zone}"
    )


def _column(cells: Cells, parse: Callable[[str], datetime], complaint: str) -> pd.Series:
    moments = []
    for text in cells.texts:
        try:
            moments.append(parse(text))
        except (KeyError, ValueError):
            raise cells.fault(
                map(text.__eq__, cells.texts),
                f"{complaint}. If it means missing, pass missing={{{cells.name!r}: [{text!r}]}}; "
                f"else check dayfirst=, or pass {cells.types_option('text')}.",
            ) from None
    zones = {moment.tzinfo for moment in moments}
    if None in zones and len(zones) > 1:
        raise cells.fault(
            (moment.tzinfo is None for moment in moments),
            "without the time zone that other cells have. Add it, or pass "
            f"{cells.types_option('text')}.",
        )
    zone = next(iter(zones)) if len(zones) == 1 else UTC
    clocks = [
        moment.astimezone(zone).replace(tzinfo=None) if zone else moment for moment in moments
    ]
    return cells.spread(pd.Series(np.array(clocks, dtype="datetime64[us]")).dt.tz_localize(zone))
