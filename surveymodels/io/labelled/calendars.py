"""The dates and durations that Stata, SPSS and SAS store as counts."""

from __future__ import annotations

import re

import numpy as np
import pandas as pd

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import shown

_DAY = 86_400
_SPSS_EPOCH = np.datetime64("1582-10-14", "us")
_EPOCH = np.datetime64("1960-01-01", "us")
_Clock = tuple[str, np.datetime64 | np.timedelta64, float]
_SPSS: list[_Clock] = [
    (r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*", _SPSS_EPOCH, 1),
    (r"[DM]?TIME[\d.]*", np.timedelta64(0, "us"), 1),
]
_SAS: list[_Clock] = [
    (r"(DATETIME|DATEAMPM|DTDATE|MDYAMPM|NLDATM|(E|B|IS)8601D[TNZ])[\d.]*", _EPOCH, 1),
    (
        r"(DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQ)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN|NLDATE"
        r"|WEEKDAT[EX]|WORDDAT[EX]|EURDFD[DE]|(E|B|IS)8601DA)[\d.]*",
        _EPOCH,
        _DAY,
    ),
    (r"(TIME|TIMEAMPM|HHMM|MMSS|TOD|(E|B|IS)8601TM)[\d.]*", np.timedelta64(0, "us"), 1),
]
#: For each program: display formats, with the origin and the seconds in one count.
_CLOCKS: dict[str, list[_Clock]] = {
    "Stata": [(r"%-?t?d.*", _EPOCH, _DAY), (r"%-?tc.*", _EPOCH, 0.001)],
    "SPSS": _SPSS,
    "SAS": _SAS,
}
_STATA_PERIOD = re.compile(r"%-?t([wmqh]).*")
_MONTHS_IN = {"m": 1, "q": 3, "h": 6}
_LONGEST_SECONDS = 10_000 * 366 * _DAY


def as_dates(column: pd.Series, program: str, display_format: str) -> pd.Series | None:
    """Convert a column that is displayed as a date or duration; else return None."""
    counts = column.to_numpy(dtype=float)
    if program == "Stata" and (period := _STATA_PERIOD.fullmatch(display_format)):
        return _after(_EPOCH, _days_to_start(counts, period[1]) * _DAY, column)
    for pattern, origin, seconds in _CLOCKS[program]:
        if re.fullmatch(pattern, display_format if program == "Stata" else display_format.upper()):
            return _after(origin, counts * seconds, column)
    return None


def _days_to_start(counts: np.ndarray, unit: str) -> np.ndarray:
    """Count the days from 1960 to the start of each week, month, quarter or half-year."""
    whole = np.floor(np.nan_to_num(counts)).clip(-1e9, 1e9).astype(np.int64)
    # Stata's year has 52 weeks, of which the first starts on 1 January.
    months, days = (
        (whole // 52 * 12, whole % 52 * 7) if unit == "w" else (whole * _MONTHS_IN[unit], 0)
    )
    starts = (np.datetime64("1960-01") + months.astype("m8[M]")).astype("M8[D]")
    return np.where(
        np.isnan(counts), np.nan, (starts - np.datetime64("1960-01-01")).astype(float) + days
    )


def _after(
    origin: np.datetime64 | np.timedelta64, seconds: np.ndarray, column: pd.Series
) -> pd.Series:
    beyond = np.abs(seconds) > _LONGEST_SECONDS
    if beyond.any():
        name = shown(column.name)
        row = int(beyond.argmax())
        raise SurveyError(
            f"Column {name} is formatted as a date, but holds {shown(column.iloc[row])} in row "
            f"{row + 1:,}. Declare that code with missing=, or pass types={{{name}: 'number'}}."
        )
    # Apart, since a float cannot hold the microseconds since 1582.
    whole, fraction = np.divmod(np.nan_to_num(seconds), 1)
    micro = whole.astype(np.int64) * 1_000_000 + np.rint(fraction * 1e5).astype(np.int64) * 10
    return pd.Series(origin + micro.astype("m8[us]"), name=column.name).mask(np.isnan(seconds))
