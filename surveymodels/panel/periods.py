"""The periods of a panel, in time order and with none left out."""

from __future__ import annotations

import datetime
import re
import string

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels, recode
from surveymodels.data.columns.table import Table
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing, shown
from surveymodels.typing import Column

NEEDED_IN_EVERY_ROW = "Every row of the panel needs one."

_ISO_PERIOD = re.compile(r"\d{4}(-\d\d(-\d\d)?|Q[1-4])?")
_INTEGER = re.compile(r"-?\d{1,15}")  # short enough for int64
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH_NAME = re.compile(rf"(?<![a-z])({'|'.join(_MONTHS)})[a-z]*")
_WORD_OR_NUMBER = re.compile(r"[^\W\d_]+|\d+")
_COUNTING_SYMBOLS = (string.ascii_lowercase, string.digits, string.digits[1:])
_PERIODS_IN_A_YEAR = (4, 12, 52, 53)
# Codes such as 20211 or 202112: what the year is multiplied by, and the periods in a year.
_YEAR_CODES = ((10, 4), (100, 4), (100, 12), (100, 52))
_FIRST_YEAR = 1000  # a year has four digits
_LAST_YEAR = 9999
_LEAST_DATE_CODE = 10**7  # a date such as 20211231 has eight
_ALPHABETICAL_BY_CHANCE = 3  # so few words are often in time order too: first, second, third


def read_periods(table: Table, period: Column, by_value: bool) -> Labels:
    """Code the periods. A period with no rows would be bridged as one step, so it is an error.

    Without ``by_value``, every Categorical is taken in the order of its categories.

    See "Periods", docs/panels.md.
    """
    periods = table.complete_groups(period, "period", NEEDED_IN_EVERY_ROW)
    levels = periods.levels
    if len(levels) < 2 or levels.nlevels > 1:
        raise SurveyError("period must be one column with at least two values.")
    column = table.column_list(period)[0]
    dtype = table.column(column).dtype
    times = _as_times(levels)
    if not isinstance(dtype, pd.CategoricalDtype):
        if times is None:
            raise _unknown_order(levels)
        _check_even(levels, _steps(times))
        return periods

    if times is None and all(_INTEGER.fullmatch(str(label)) for label in levels):
        times = levels.astype(np.int64)
    if by_value and not dtype.ordered:
        if times is None:
            _check_order_of_text(levels)
        elif _passes_new_year(times):
            _warn_if_also_even_when_sorted(levels, times)
        else:
            return _sorted_by_time(periods, times)

    # The categories are taken as listed, so one that has no rows is a gap.
    category_positions = table.labels(column).levels.get_indexer(levels)
    _check_even(levels, np.diff(category_positions))
    if dtype.ordered and times is not None:
        _warn_if_steps_seem_skipped(levels, _calendar_steps(times))
    return periods


def _as_times(levels: pd.Index) -> pd.Index | None:
    """Return the periods as numbers, dates or Periods, if they are any of these."""
    if isinstance(levels, pd.IntervalIndex):
        return _as_times(levels.left)
    if isinstance(levels, pd.PeriodIndex) or levels.dtype.kind in "iufM":  # numbers or dates
        return levels
    if levels.dtype.kind in "mb":  # durations or booleans
        return levels.astype(np.int64)
    if all(isinstance(label, datetime.date) for label in levels):
        return pd.DatetimeIndex(levels)
    if all(isinstance(label, str) and _ISO_PERIOD.fullmatch(label) for label in levels):
        try:
            return pd.DatetimeIndex([pd.Period(label).start_time for label in levels])
        except ValueError:  # such as the fiscal year "2020-21"
            return None
    return None


def _sorted_by_time(periods: Labels, times: pd.Index) -> Labels:
    """Return the periods in the order of their times, if no whole step is skipped.

    A calendar that is uneven, such as 4-4-5 weeks, may be right, and gets only a warning.
    """
    order = times.argsort()
    levels = periods.levels[order]
    steps = _calendar_steps(times[order])
    if _are_multiples_of_shortest(steps) or not _count_gaps(steps):
        _check_even(levels, steps)
    else:
        warn(
            f"{_gap_message(levels, _gaps(steps)[0])} Each category counts as one step. Add any "
            "missing rows; if none is missing, make the Categorical ordered.",
            DataWarning,
        )
    return Labels(recode(periods.codes, np.argsort(order)), levels)


# The steps between times


def _steps(times: pd.Index) -> np.ndarray:
    """Return the differences of the times. Dates differ in months, unless two share one."""
    if isinstance(times, pd.PeriodIndex):
        return np.diff(times.asi8)
    if times.dtype.kind in "iuf":
        return np.diff(times.to_numpy())
    dates = times.tz_localize(None)
    months = np.diff(12 * dates.year + dates.month)
    return months if months.all() else np.diff(dates.to_numpy()) / np.timedelta64(1, "D")


def _calendar_steps(times: pd.Index) -> np.ndarray:
    """Return the steps under whichever reading of the times leaves the fewest gaps.

    So a new year in a code such as 202101, or a weekend, is no gap.
    """
    readings = [_steps(times)]
    dates = times if times.dtype.kind == "M" else None
    if times.dtype.kind == "i":
        readings += _readings_as_parts_of_years(times.to_numpy())
        dates = _as_coded_dates(times)
        if dates is not None:
            readings.append(_steps(dates))
    if dates is not None:
        days = dates.tz_localize(None).to_numpy().astype("datetime64[D]")
        if np.is_busday(days).all():
            readings.append(np.busday_count(days[:-1], days[1:]))
    return min(readings, key=_count_gaps)


def _readings_as_parts_of_years(codes: np.ndarray) -> list[np.ndarray]:
    """Return the steps for each way in which integers can be quarters, months or weeks."""
    readings = []
    for multiplier, per_year in _YEAR_CODES:
        year, part = np.divmod(codes, multiplier)
        is_year = (year >= _FIRST_YEAR) & (year <= _LAST_YEAR)
        if (is_year & (part >= 1) & (part <= per_year)).all():
            readings.append(np.diff(per_year * year + part))
    steps = _steps_over_new_year(codes)
    if steps is not None:
        readings.append(steps)
    return readings


def _as_coded_dates(codes: pd.Index) -> pd.Index | None:
    """Return integers such as 20211231 as dates, if all of them are such."""
    dates = pd.to_datetime(codes.astype(str), format="%Y%m%d", errors="coerce")
    return None if codes.min() < _LEAST_DATE_CODE or dates.hasnans else dates


def _steps_over_new_year(numbers: np.ndarray) -> np.ndarray | None:
    """Return the even steps of quarters, months or weeks that start again, as in 11, 12, 1."""
    restarts_once = (np.diff(numbers) < 0).sum() == 1
    if not (restarts_once and numbers.min() >= 1):
        return None
    for per_year in _PERIODS_IN_A_YEAR:
        steps = np.diff(numbers) % per_year
        is_under_half_a_year = 2 * steps[0] < per_year  # a longer one may be a step back
        if numbers.max() <= per_year and is_under_half_a_year and not _count_gaps(steps):
            return steps
    return None


def _passes_new_year(times: pd.Index) -> bool:
    """Tell whether numbers are listed as the parts of a year that does not start at 1."""
    return times.dtype.kind == "i" and _steps_over_new_year(times.to_numpy()) is not None


def _gaps(steps: np.ndarray) -> np.ndarray:
    """Return the positions of the steps that are zero, or differ from the shortest."""
    shortest = steps[np.abs(steps).argmin()]
    return np.flatnonzero(~np.isclose(steps, shortest) | (steps == 0))


def _count_gaps(steps: np.ndarray) -> int:
    return len(_gaps(steps))


def _are_multiples_of_shortest(steps: np.ndarray) -> bool:
    multiples = steps / (np.abs(steps).min() or 1)
    return np.allclose(multiples, multiples.round())


# The order of text labels


def _check_order_of_text(levels: pd.Index) -> None:
    """Refuse an order that the labels contradict, or that is likely to be only the alphabet's."""
    texts = [str(label) for label in levels]
    is_in_order = _numbers_are_in_order(texts, levels)
    if is_in_order is not None:
        if not is_in_order:
            raise _unknown_order(levels)
        return

    is_merely_alphabetical = texts == sorted(texts) and not _are_counted_off(texts)
    if not is_merely_alphabetical:
        return
    if len(texts) > _ALPHABETICAL_BY_CHANCE:
        raise _unknown_order(levels)
    warn(
        f"The periods in {shown(levels.name)} are taken in alphabetical order: "
        f"{listing(levels)}. Make the Categorical ordered, in time order.",
        DataWarning,
    )


def _varying_numbers(texts: list[str]) -> np.ndarray:
    """Return the numbers that differ between labels of one pattern, as fields by labels.

    A month's name counts as its number. Labels of several patterns have no fields.
    """

    def month_number(name: re.Match[str]) -> str:
        return f" {_MONTHS.index(name[1]) + 1} "

    numbered = [_MONTH_NAME.sub(month_number, text.lower()) for text in texts]
    patterns = {re.sub(r"\d+", "0", text) for text in numbered}
    if len(patterns) > 1:
        return np.empty((0, len(texts)))
    fields = np.array([re.findall(r"\d+", text) for text in numbered], dtype=float).T
    return fields[np.ptp(fields, axis=1) > 0]


def _numbers_are_in_order(texts: list[str], levels: pd.Index) -> bool | None:
    """Judge the order by the numbers and month names in the labels; None if they do not tell.

    A single number that rises must also rise evenly, or this raises.
    """
    fields = _varying_numbers(texts)
    if not len(fields):
        return None

    if (fields == fields[0]).all():  # one number, as in "wave 2" or "02 Feb"
        numbers = fields[0]
        if not (np.diff(numbers) > 0).all():
            return _steps_over_new_year(numbers) is not None
        _check_even(levels, _calendar_steps(pd.Index(numbers.astype(np.int64))))
        return True

    is_year = fields.min(axis=1) >= _FIRST_YEAR
    if is_year.any() and (len(fields) == 2 or is_year[0]):  # as in "Dec 2020" or "2020/12/31"
        year_first = np.vstack([fields[is_year], fields[~is_year]]).T.tolist()
        return year_first == sorted(year_first)

    if len(fields) == 2:  # as in "Y1Q4", "Y2Q1"
        year_steps, part_steps = np.diff(fields)
        is_next_part = (year_steps == 0) & (part_steps == 1)
        starts_next_year = (year_steps == 1) & (fields[1, 1:] == 1)
        if (is_next_part | starts_next_year).all():
            return True
    return None


def _are_counted_off(texts: list[str]) -> bool:
    """Tell whether the first word that varies counts the periods, as in A, B, C or 1, 2, 3."""
    words_by_label = [_WORD_OR_NUMBER.findall(text.lower()) for text in texts]
    for words in zip(*words_by_label, strict=False):
        if len(set(words)) > 1:
            return any(words == tuple(symbols[: len(texts)]) for symbols in _COUNTING_SYMBOLS)
    return False


# Errors and warnings


def _unknown_order(levels: pd.Index) -> SurveyError:
    return SurveyError(
        f"The periods {listing(levels)} are text, whose order is not known. Make "
        f"{shown(levels.name)} a number, a date, or an ordered Categorical in time order."
    )


def _gap_message(levels: pd.Index, gap: int) -> str:
    return (
        f"The periods in {shown(levels.name)} are not evenly spaced: {shown(levels[gap])} is "
        f"followed by {shown(levels[gap + 1])}."
    )


def _check_even(levels: pd.Index, steps: np.ndarray) -> None:
    gaps = _gaps(steps)
    if gaps.size:
        are_dates = isinstance(levels, pd.DatetimeIndex)
        of_dates = ", or make dates a pandas Period of the usual step" if are_dates else ""
        raise SurveyError(
            f"{_gap_message(levels, gaps[0])} Add the missing rows; if none is missing, number "
            f"the periods 0, 1, 2{of_dates}."
        )


def _warn_if_also_even_when_sorted(levels: pd.Index, times: pd.Index) -> None:
    """Warn that a whole year, such as 7 to 12 and then 1 to 6, could be read either way."""
    if not _count_gaps(_steps(times.sort_values())):
        warn(
            f"The periods in {shown(levels.name)} are taken as listed, from {shown(levels[0])} to "
            f"{shown(levels[-1])}. If that is their time order, make the Categorical ordered; if "
            "not, sort its categories.",
            DataWarning,
        )


def _warn_if_steps_seem_skipped(levels: pd.Index, steps: np.ndarray) -> None:
    """Warn of whole steps missing from a mostly even run; an ordered Categorical may be uneven."""
    gaps = _gaps(steps)
    if 0 < len(gaps) < len(steps) / 2 and _are_multiples_of_shortest(steps):
        warn(
            f"{_gap_message(levels, gaps[0])} The Categorical is ordered, so that counts as one "
            "step. Add the missing rows or reorder it; if it is right, number the periods 0, 1, 2.",
            DataWarning,
        )
