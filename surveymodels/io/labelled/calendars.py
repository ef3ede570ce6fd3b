"""The dates and durations that Stata, SPSS and SAS store as counts."""

from __future__ import annotations

import re
from typing import Literal, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from surveymodels.errors import SurveyError
from surveymodels.errors.messages import shown

Program: TypeAlias = Literal["Stata", "SPSS", "SAS"]


class _Clock(NamedTuple):
    """What a count means in a column whose display format matches a pattern."""

    pattern: str
    origin: np.datetime64 | np.timedelta64
    seconds_per_count: float


_SECONDS_PER_DAY = 86_400
_SPSS_EPOCH = np.datetime64("1582-10-14", "us")
_STATA_SAS_EPOCH = np.datetime64("1960-01-01", "us")
_ZERO_DURATION = np.timedelta64(0, "us")
_CLOCKS: dict[Program, list[_Clock]] = {
    "Stata": [
        _Clock(r"%-?t?d.*", _STATA_SAS_EPOCH, _SECONDS_PER_DAY),
        _Clock(r"%-?tc.*", _STATA_SAS_EPOCH, 0.001),
    ],
    "SPSS": [
        _Clock(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*", _SPSS_EPOCH, 1),
        _Clock(r"[DM]?TIME[\d.]*", _ZERO_DURATION, 1),
    ],
    "SAS": [
        _Clock(
            r"(DATETIME|DATEAMPM|DTDATE|MDYAMPM|NLDATM|(E|B|IS)8601D[TNZ])[\d.]*",
            _STATA_SAS_EPOCH,
            1,
        ),
        _Clock(
            r"(DATE|(DDMMYY|MMDDYY|YYMMDD|YYMM|MMYY|YYQ)[BCDNPS]?|MONYY|YYMON|YEAR|JULIAN|NLDATE"
            r"|WEEKDAT[EX]|WORDDAT[EX]|EURDFD[DE]|(E|B|IS)8601DA)[\d.]*",
            _STATA_SAS_EPOCH,
            _SECONDS_PER_DAY,
        ),
        _Clock(r"(TIME|TIMEAMPM|HHMM|MMSS|TOD|(E|B|IS)8601TM)[\d.]*", _ZERO_DURATION, 1),
    ],
}
_STATA_PERIOD = re.compile(r"%-?t([wmqh]).*")  # weeks, months, quarters or half-years
_MONTHS_PER_PERIOD = {"m": 1, "q": 3, "h": 6}
_STATA_WEEKS_PER_YEAR = 52  # the first starts on 1 January, and the last takes the spare days

_MAX_SECONDS = 10_000 * 366 * _SECONDS_PER_DAY  # a count past 10,000 years is a code, not a date
_MAX_PERIODS = 1e9  # far past _MAX_SECONDS, and far short of overflowing an int64


def as_dates(column: pd.Series, program: Program, display_format: str) -> pd.Series | None:
    """Convert a column that is displayed as a date or duration; else return None."""
    counts = column.to_numpy(dtype=float)
    if program == "Stata":
        if period := _STATA_PERIOD.fullmatch(display_format):
            seconds = _days_to_period_start(counts, period[1]) * _SECONDS_PER_DAY
            return _add_seconds(_STATA_SAS_EPOCH, seconds, column)
    else:
        display_format = display_format.upper()  # only Stata tells %tc from %tC

    for clock in _CLOCKS[program]:
        if re.fullmatch(clock.pattern, display_format):
            return _add_seconds(clock.origin, counts * clock.seconds_per_count, column)
    return None


def _days_to_period_start(counts: np.ndarray, unit: str) -> np.ndarray:
    """Count the days from 1960 to the start of each week, month, quarter or half-year."""
    periods = np.floor(np.nan_to_num(counts)).clip(-_MAX_PERIODS, _MAX_PERIODS).astype(np.int64)
    if unit == "w":
        years, weeks = np.divmod(periods, _STATA_WEEKS_PER_YEAR)
        days = _days_to_month_start(12 * years) + 7 * weeks
    else:
        days = _days_to_month_start(periods * _MONTHS_PER_PERIOD[unit])
    return np.where(np.isnan(counts), np.nan, days)


def _days_to_month_start(months: np.ndarray) -> np.ndarray:
    first_days = (np.datetime64("1960-01") + months.astype("m8[M]")).astype("M8[D]")
    return (first_days - np.datetime64("1960-01-01")).astype(float)


def _add_seconds(
    origin: np.datetime64 | np.timedelta64, seconds: np.ndarray, column: pd.Series
) -> pd.Series:
    """Return the times that lie ``seconds`` after the origin, to ten microseconds."""
    is_out_of_range = np.abs(seconds) > _MAX_SECONDS
    if is_out_of_range.any():
        name = shown(column.name)
        row = int(is_out_of_range.argmax())
        raise SurveyError(
            f"Column {name} is formatted as a date, but holds {shown(column.iloc[row])} in row "
            f"{row + 1:,}. Declare that code with missing=, or pass types={{{name}: 'number'}}."
        )

    # Apart, since a float cannot hold the microseconds since 1582.
    whole_seconds, fraction = np.divmod(np.nan_to_num(seconds), 1)
    microseconds = whole_seconds.astype(np.int64) * 1_000_000
    microseconds += np.rint(fraction * 1e5).astype(np.int64) * 10
    times = pd.Series(origin + microseconds.astype("m8[us]"), name=column.name)
    return times.mask(np.isnan(seconds))
