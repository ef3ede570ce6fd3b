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

_ISO = re.compile(r"\d{4}(-\d\d(-\d\d)?|Q[1-4])?")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_MONTH = re.compile(rf"(?<![a-z])({'|'.join(_MONTHS)})[a-z]*")
_COUNTERS = (string.ascii_lowercase, string.digits, string.digits[1:])
_IN_A_YEAR = (4, 12, 52, 53)
_ALPHABETICAL_BY_CHANCE = 3  # so few words are often in time order too: first, second, third


def read_periods(table: Table, period: Column, by_value: bool) -> Labels:
    """Code the periods. A period with no rows would be bridged as one step, so it is an error.

    Without ``by_value``, every Categorical is taken in the order of its categories.
    """
    periods = table.complete_groups(period, "period", "Every row of the panel needs one.")
    levels = periods.levels
    if len(levels) < 2 or levels.nlevels > 1:
        raise SurveyError("period must be one column with at least two values.")
    column = table.several(period)[0]
    dtype = table.column(column).dtype
    times = _times(levels)
    if not isinstance(dtype, pd.CategoricalDtype):
        if times is None:
            raise _unknown_order(levels)
        _check_even(levels, _steps(times))
        return periods
    if times is None and all(re.fullmatch(r"-?\d{1,15}", str(text)) for text in levels):
        times = levels.astype(np.int64)
    if by_value and not dtype.ordered:
        if times is None:
            _check_text(levels)
        elif not _passes_new_year(times, levels):
            order = times.argsort()
            _check_none_lost(levels[order], _calendar_steps(times[order]))
            return Labels(recode(periods.codes, np.argsort(order)), levels[order])
    _check_even(levels, np.diff(table.labels(column).levels.get_indexer(levels)))
    if dtype.ordered and times is not None:
        _warn_if_irregular(levels, _calendar_steps(times))
    return periods


def _times(levels: pd.Index) -> pd.Index | None:
    """Return the periods as numbers, dates or Periods, if they are any of these."""
    if isinstance(levels, pd.IntervalIndex):
        return _times(levels.left)
    if isinstance(levels, pd.PeriodIndex) or levels.dtype.kind in "iufM":
        return levels
    if levels.dtype.kind in "mb":
        return levels.astype(np.int64)
    if all(isinstance(value, datetime.date) for value in levels):
        return pd.DatetimeIndex(levels)
    if all(isinstance(text, str) and _ISO.fullmatch(text) for text in levels):
        try:
            return pd.DatetimeIndex([pd.Period(text).start_time for text in levels])
        except ValueError:  # such as the fiscal year "2020-21"
            return None
    return None


def _steps(times: pd.Index) -> np.ndarray:
    if isinstance(times, pd.PeriodIndex):
        return np.diff(times.asi8)
    if times.dtype.kind in "iuf":
        return np.diff(times.to_numpy())
    dates = times.tz_localize(None)
    months = np.diff(12 * dates.year + dates.month)
    return months if months.all() else np.diff(dates.to_numpy()) / np.timedelta64(1, "D")


def _calendar_steps(times: pd.Index) -> np.ndarray:
    """As ``_steps``, where a new year in a code such as 202101, or a weekend, is no gap."""
    readings = [_steps(times)]
    if times.dtype.kind == "i":
        codes = times.to_numpy()
        for base, count in ((10, 4), (100, 4), (100, 12), (100, 52)):
            year, part = np.divmod(codes, base)
            if ((year >= 1000) & (year <= 9999) & (part >= 1) & (part <= count)).all():
                readings.append(np.diff(count * year + part))
        if (steps := _around_the_year(codes)) is not None:
            readings.append(steps)
        times = pd.to_datetime(times.astype(str), format="%Y%m%d", errors="coerce")
        if codes.min() < 10**7 or times.hasnans:
            return min(readings, key=_count_gaps)
        readings.append(_steps(times))
    if times.dtype.kind == "M":
        days = times.tz_localize(None).to_numpy().astype("datetime64[D]")
        if np.is_busday(days).all():
            readings.append(np.busday_count(days[:-1], days[1:]))
    return min(readings, key=_count_gaps)


def _around_the_year(numbers: np.ndarray) -> np.ndarray | None:
    """Return the even steps of quarters, months or weeks that start again, as in 11, 12, 1."""
    if (np.diff(numbers) < 0).sum() == 1 and numbers.min() >= 1:
        for count in _IN_A_YEAR:
            steps = np.diff(numbers) % count
            if numbers.max() <= count and 2 * steps[0] < count and not _count_gaps(steps):
                return steps
    return None


def _passes_new_year(times: pd.Index, levels: pd.Index) -> bool:
    """Tell whether numbers are listed as the parts of a year that does not start at 1."""
    if times.dtype.kind != "i" or _around_the_year(times.to_numpy()) is None:
        return False
    if not _count_gaps(_steps(times.sort_values())):
        warn(
            f"The periods in {shown(levels.name)} are taken as listed, from {shown(levels[0])} to "
            f"{shown(levels[-1])}. If that is their time order, make the Categorical ordered; if "
            "not, sort its categories.",
            DataWarning,
        )
    return True


def _check_text(levels: pd.Index) -> None:
    """Refuse an order that the labels contradict, or that is likely to be only the alphabet's."""
    texts = [str(value) for value in levels]
    is_in_order = _numbers_are_in_order(texts, levels)
    if is_in_order is None:
        if texts != sorted(texts) or _are_lettered(texts):
            return
        if len(texts) <= _ALPHABETICAL_BY_CHANCE:
            warn(
                f"The periods in {shown(levels.name)} are taken in alphabetical order: "
                f"{listing(levels)}. Make the Categorical ordered, in time order.",
                DataWarning,
            )
            return
    if not is_in_order:
        raise _unknown_order(levels)


def _numbers_are_in_order(texts: list[str], levels: pd.Index) -> bool | None:
    """Judge the order by the numbers and month names in the labels; None if they do not tell."""
    numbered = [
        _MONTH.sub(lambda name: f" {_MONTHS.index(name[1]) + 1} ", text.lower()) for text in texts
    ]
    if len({re.sub(r"\d+", "0", text) for text in numbered}) > 1:
        return None
    fields = np.array([re.findall(r"\d+", text) for text in numbered], dtype=float).T
    fields = fields[np.ptp(fields, axis=1) > 0]
    if not len(fields):
        return None
    if (fields == fields[0]).all():
        if not (np.diff(fields[0]) > 0).all():
            return _around_the_year(fields[0]) is not None
        _check_even(levels, _calendar_steps(pd.Index(fields[0].astype(np.int64))))
        return True
    is_year = (fields >= 1000).all(axis=1)
    if is_year.any() and (len(fields) == 2 or is_year[0]):
        keys = np.vstack([fields[is_year], fields[~is_year]]).T.tolist()
        return keys == sorted(keys)
    if len(fields) == 2:  # as in "Y1Q4", "Y2Q1"
        outer, inner = np.diff(fields)
        if (((outer == 0) & (inner == 1)) | ((outer == 1) & (fields[1, 1:] == 1))).all():
            return True
    return None


def _are_lettered(texts: list[str]) -> bool:
    """Tell whether the first word that varies counts the periods, as in A, B, C."""
    words = zip(*(re.findall(r"[^\W\d_]+|\d+", text.lower()) for text in texts), strict=False)
    varying = next((list(each) for each in words if len(set(each)) > 1), None)
    return any(varying == list(signs[: len(texts)]) for signs in _COUNTERS)


def _unknown_order(levels: pd.Index) -> SurveyError:
    return SurveyError(
        f"The periods {listing(levels)} are text, whose order is not known. Make "
        f"{shown(levels.name)} a number, a date, or an ordered Categorical in time order."
    )


def _gaps(steps: np.ndarray) -> np.ndarray:
    return np.flatnonzero(~np.isclose(steps, steps[np.abs(steps).argmin()]) | (steps == 0))


def _count_gaps(steps: np.ndarray) -> int:
    return len(_gaps(steps))


def _uneven(levels: pd.Index, at: int) -> str:
    return (
        f"The periods in {shown(levels.name)} are not evenly spaced: {shown(levels[at])} is "
        f"followed by {shown(levels[at + 1])}."
    )


def _check_even(levels: pd.Index, steps: np.ndarray) -> None:
    if (gaps := _gaps(steps)).size:
        raise SurveyError(
            f"{_uneven(levels, gaps[0])} Add the missing rows; if none is missing, make the column "
            "a pandas Period, or an ordered Categorical of the periods that occur."
        )


def _are_whole(steps: np.ndarray) -> bool:
    multiples = steps / (np.abs(steps).min() or 1)
    return np.allclose(multiples, multiples.round())


def _check_none_lost(levels: pd.Index, steps: np.ndarray) -> None:
    """Refuse whole steps left out. A calendar that is uneven, such as 4-4-5 weeks, may be right."""
    if _are_whole(steps) or not _count_gaps(steps):
        _check_even(levels, steps)
    else:
        warn(
            f"{_uneven(levels, _gaps(steps)[0])} Each category counts as one step. Add any missing "
            "rows; if none is missing, make the Categorical ordered.",
            DataWarning,
        )


def _warn_if_irregular(levels: pd.Index, steps: np.ndarray) -> None:
    """An ordered Categorical may be uneven, but whole steps lost from an even run look wrong."""
    gaps = _gaps(steps)
    if 0 < len(gaps) < len(steps) / 2 and _are_whole(steps):
        warn(
            f"{_uneven(levels, gaps[0])} The Categorical is ordered, so that counts as one step. "
            "Add the missing rows or reorder it; if it is right, number the periods 0, 1, 2.",
            DataWarning,
        )
