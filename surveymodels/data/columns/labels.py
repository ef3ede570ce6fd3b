"""Categorical values as integer codes, and how the labels of two sources are matched."""

from __future__ import annotations

import operator
import re
import unicodedata
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass
from datetime import date
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd

from surveymodels.data.columns.numbers import SAS_ZERO, to_numbers
from surveymodels.data.columns.rounding import as_typed, precision_of
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing, nearest, shown

_MAX_KEY = 2**62  # so that the number of a combination fits in 64 bits
# Combinations are found by marking a place for each possible one. With more places than both of
# these allow, they are hashed instead, to bound memory.
_MAX_PLACES_PER_ROW = 4
_FEW_PLACES = 1024
_SHORT_NUMBER = re.compile(r"-?\d{1,15}(\.\d*)?")  # a double holds 15 digits exactly


@dataclass(frozen=True)
class Labels:
    """Codes into ``levels``; -1 is missing. The levels carry the variable names."""

    codes: np.ndarray
    levels: pd.Index

    @property
    def name(self) -> Hashable:
        return self.levels.name

    @property
    def size(self) -> int:
        return len(self.levels)

    def take(self, rows: slice | np.ndarray) -> Labels:
        """Return some rows, with all the levels."""
        return Labels(self.codes[rows], self.levels)

    def where(self, keep: np.ndarray) -> Labels:
        """Mark the rows outside ``keep`` as missing."""
        return self if keep.all() else Labels(np.where(keep, self.codes, -1), self.levels)

    def observed(self) -> Labels:
        """Drop the levels that no row has."""
        occurs = np.zeros(self.size + 1, dtype=bool)  # the last place takes the code -1
        occurs[self.codes] = True
        is_used = occurs[:-1]
        if is_used.all():
            return self
        return Labels(recode(self.codes, np.cumsum(is_used) - 1), self.levels[is_used])

    def first_rows(self) -> np.ndarray:
        """Return the first row of each level; 0 for a level that no row has."""
        rows = np.zeros(self.size + 1, dtype=np.intp)  # the last place takes the code -1
        rows[self.codes[::-1]] = np.arange(len(self.codes))[::-1]  # the last write stays
        return rows[:-1]

    def to_values(self) -> pd.Series:
        """Return the labels themselves, as the column of a plain frame would hold them."""
        if (self.codes >= 0).all():
            return pd.Series(self.levels.take(self.codes), name=self.name)
        return pd.Series(self.levels).reindex(self.codes).reset_index(drop=True)

    def to_series(self, ordered: bool = False) -> pd.Series:
        """Return the labels as a categorical column."""
        values = pd.Categorical.from_codes(self.codes, self.levels, ordered=ordered)
        return pd.Series(values, name=self.name)


def recode(codes: np.ndarray, new_codes: np.ndarray) -> np.ndarray:
    """Return ``new_codes[codes]``, keeping -1; ``codes`` itself, uncopied, if none changes."""
    if codes.dtype == np.intp and np.array_equal(new_codes, np.arange(len(new_codes))):
        return codes
    return np.append(new_codes, -1).astype(np.intp).take(codes)


def factorize(column: pd.Series) -> Labels:
    """Code a column in category order, else sorted. Blank text is missing.

    See "Columns", docs/input.md.
    """
    is_categorical = isinstance(column.dtype, pd.CategoricalDtype)
    if is_categorical:
        codes = column.cat.codes.to_numpy()
        values = column.cat.categories
    else:
        codes, values = _distinct_values(column)

    tidied = _tidy(pd.Index(values), column.name)
    if not is_categorical and tidied.dtype == object:
        _check_one_kind(tidied.dropna(), column.name)

    # Tidying may have made two values equal, or one missing.
    new_codes, levels = _factorized(tidied, sort=not is_categorical)
    if levels.dtype == object:
        levels = pd.Index(levels.tolist())  # which infers their type
    return Labels(recode(codes, new_codes), levels.rename(column.name))


def _factorized(values: pd.Series | pd.Index, sort: bool = False) -> tuple[np.ndarray, pd.Index]:
    """Return ``pd.factorize``, which mutes warnings in every thread for a column of integers."""
    if not (isinstance(values.dtype, np.dtype) and values.dtype.kind in "iu"):
        return pd.factorize(values, sort=sort)
    codes, distinct = pd.factorize(values.to_numpy(), sort=sort)
    return codes, pd.Index(distinct)


def _distinct_values(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return codes into the distinct values, and those values, in no set order."""
    if precision_of(column.dtype) == np.float16:  # which pandas would widen, or not take
        column = pd.Series(as_typed(to_numbers(column), np.dtype(np.float16)), name=column.name)
    try:
        return _factorized(column)
    except (TypeError, NotImplementedError):
        raise SurveyError(
            f"Column {shown(column.name)} holds lists or other containers. Give it one value "
            "a row, or make a column for each item."
        ) from None


def _tidy(values: pd.Index, name: Hashable) -> pd.Index:
    """Give 1 and 1.0, or b"a" and "a", the same label whatever the column's dtype."""
    if values.dtype.kind in "iu":
        return pd.Index(np.asarray(values.tolist() if values.dtype != np.int64 else values))
    is_narrow_float = values.dtype.kind == "f" and values.dtype.itemsize < np.dtype(float).itemsize
    if is_narrow_float:  # through text, so that 0.1 stays 0.1, as it was typed
        texts = np.asarray(values, dtype=f"f{values.dtype.itemsize}").astype(str)
        values = pd.Index(texts.astype(float))
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind in "mM":
        return pd.Index(values.tolist())
    if values.dtype.kind in "mM" or isinstance(values, pd.IntervalIndex | pd.PeriodIndex):
        return values
    return pd.Index([_tidy_value(value, name) for value in values.tolist()], dtype=object)


def _tidy_value(value: object, name: Hashable) -> object:
    """Return the label of one value; None if it stands for missing."""
    if isinstance(value, bytes):
        try:
            value = value.decode()
        except UnicodeDecodeError:
            raise SurveyError(
                f"Column {name!r} holds undecoded text such as {value!r}. "
                "Read the file with its encoding=."
            ) from None
    if isinstance(value, str):
        return unicodedata.normalize("NFC", value) if value.strip() else None
    if type(value).__name__ == "StataMissingValue":
        return None
    if isinstance(value, Decimal):
        value = float(value) if value % 1 else int(value)
    if isinstance(value, float) and (value.is_integer() or abs(value) < SAS_ZERO):
        return int(value)
    return value


def _check_one_kind(values: pd.Index, name: Hashable) -> None:
    """Raise if some values are text and others are not."""
    texts = [value for value in values if isinstance(value, str)]
    if 0 < len(texts) < len(values):
        others = [value for value in values if not isinstance(value, str)]
        raise SurveyError(
            f"Column {name!r} mixes text ({listing(texts, 3)}) with other values "
            f"({listing(others, 3)}). Give it one type, with .astype('string'), or with "
            "pd.to_numeric if the texts are numbers."
        )


def combine_codes(variables: Sequence[np.ndarray], sizes: Sequence[int]) -> Labels:
    """Number the combinations of codes that occur, in lexical order; -1 if any code is -1.

    ``sizes`` has the number of levels of each variable.
    """
    key = variables[0].astype(np.int64)
    n_keys = sizes[0]
    for codes, size in zip(variables[1:], sizes[1:], strict=True):
        if n_keys * size > _MAX_KEY:
            key, distinct = pd.factorize(key, sort=True)
            n_keys = len(distinct)
        key *= size
        key += codes
        n_keys *= size
    if n_keys > max(_MAX_PLACES_PER_ROW * len(key), _FEW_PLACES):
        key, distinct = pd.factorize(key, sort=True)
        n_keys = len(distinct)

    for codes in variables:
        if codes.min(initial=0) < 0:
            key[codes < 0] = -1
    cells = Labels(key, pd.RangeIndex(n_keys)).observed()
    return Labels(cells.codes, pd.RangeIndex(cells.size))


def crossed(variables: Sequence[Labels]) -> Labels:
    """Cross variables, keeping the combinations that occur."""
    if len(variables) == 1:
        return variables[0].observed()
    sizes = [variable.size for variable in variables]
    cells = combine_codes([variable.codes for variable in variables], sizes)
    rows = cells.first_rows()
    levels = pd.MultiIndex(
        levels=[variable.levels for variable in variables],
        codes=[variable.codes[rows] for variable in variables],
        names=[variable.name for variable in variables],
    )
    return Labels(cells.codes, levels)


def index_labels(index: pd.Index) -> Labels:
    """Code the entries of an index as the rows of a frame would be coded."""
    columns = (index.get_level_values(level).to_series() for level in range(index.nlevels))
    return crossed([factorize(column) for column in columns])


def label_key(value: object) -> object:
    """Return one key for a label in any Unicode form, and for a date as a day or a timestamp."""
    if isinstance(value, tuple):
        return tuple(map(label_key, value))
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return value if value.isascii() else unicodedata.normalize("NFC", value)
    return pd.Timestamp(value) if type(value) is date else value


def _with_times_read(values: pd.Index, other: pd.Index) -> pd.Index:
    """Read text as times if the other labels are. Folder names and Dask turn times into text."""
    if not (len(values) and len(other)):
        return values
    if isinstance(values, pd.MultiIndex) and values.nlevels == other.nlevels > 1:
        before = [values.get_level_values(level) for level in range(values.nlevels)]
        after = [
            _with_times_read(labels, other.get_level_values(level))
            for level, labels in enumerate(before)
        ]
        is_unchanged = all(map(operator.is_, after, before))
        return values if is_unchanged else pd.MultiIndex.from_arrays(after)
    if not (isinstance(values[0], str) and isinstance(other[0], date | pd.Period)):
        return values

    times = {str(time): time for time in other.tolist()}
    times |= {text.removesuffix(" 00:00:00"): time for text, time in times.items()}
    read = [times.get(text, text) for text in values.tolist()]
    return pd.Index(read, dtype=object, name=values.name)


def _with_times_alike(one: pd.Index, other: pd.Index) -> tuple[pd.Index, pd.Index]:
    """Return two sets of labels, with the text of either read as the times that the other has."""
    return _with_times_read(one, other), _with_times_read(other, one)


def locate(values: pd.Index, among: pd.Index) -> np.ndarray:
    """Return the position of each value in ``among``, or -1."""
    values, among = _with_times_alike(values, among)
    positions = {label_key(value): position for position, value in enumerate(among.tolist())}
    located = [positions.get(label_key(value), -1) for value in values.tolist()]
    return np.array(located, dtype=np.intp)


def distinct_heading(name: str, labels: Iterable[object]) -> str:
    """Return a heading such as "Total", in brackets if one of the labels reads the same."""
    taken = set(map(str, labels))
    while name in taken:
        name = f"({name})"
    return name


def _variable_name(levels: pd.Index) -> str:
    """Quote the variable, or the crossed variables, of some levels."""
    return " x ".join(map(shown, levels.names))


def match(labels: Labels, known: pd.Index, source: str, other: str, remedy: str) -> np.ndarray:
    """Recode ``labels`` to the ``known`` levels; a level that is not there is an error.

    The message says that the labels are in ``source`` and the known levels in ``other``.
    """
    labels = labels.observed()
    positions = locate(labels.levels, known)
    if (positions < 0).any():
        unknown = labels.levels[positions < 0]
        check_spelling(unknown, known, source, other)
        raise SurveyError(
            f"In {source}, {_variable_name(labels.levels)} has {listing(unknown)}, which is not "
            f"in {other} ({listing(known)}). {remedy}"
        )
    return recode(labels.codes, positions)


def check_spelling(values: pd.Index, known: pd.Index, source: str, other: str) -> None:
    """Raise if a value differs from a known one only in case, blanks or type."""
    values, known = _with_times_alike(values, known)
    exact = set(map(label_key, known.tolist()))
    spellings = {_loose_key(value): value for value in exact}
    for value in values.tolist():
        if label_key(value) not in exact and _loose_key(value) in spellings:
            raise SurveyError(
                f"{_variable_name(values)} is spelt {shown(value)} in {source} but "
                f"{shown(spellings[_loose_key(value)])} in {other}. Use one spelling and type."
            )


def _loose_key(value: object) -> object:
    """Return one key for labels that differ only in case, blanks or type."""
    if isinstance(value, tuple):
        return tuple(map(_loose_key, value))
    if isinstance(value, Real):
        return float(value)
    text = _folded(str(value))
    return float(text) if _SHORT_NUMBER.fullmatch(text) else text


def _folded(text: str) -> str:
    """Return text in one case, with single blanks between its words and none around them."""
    return " ".join(text.split()).casefold()


def _cleaning(one: str, other: str) -> str:
    """Return the pandas calls that make one label of two that differ only in case or blanks."""
    calls = ""
    if one.strip().casefold() != other.strip().casefold():
        calls = ".str.split().str.join(' ')"
    elif one.casefold() != other.casefold():
        calls = ".str.strip()"
    if one.split() != other.split():
        calls += ".str.casefold()"
    return calls


def warn_of_lookalikes(levels: pd.Index) -> None:
    """Warn if two labels of one column differ only in case or blanks."""
    if levels.dtype.kind in "iufb":
        return
    first_spellings: dict[str, str] = {}
    for value in levels.tolist():
        if not isinstance(value, str):
            continue
        first = first_spellings.setdefault(_folded(value), value)
        if first != value:
            warn(
                f"Column {shown(levels.name)} has both {first!r} and {value!r}, which count "
                "as different levels. If they are one, clean the column with "
                f"{_cleaning(first, value)}.",
                DataWarning,
                matter=("lookalikes", levels.name),
            )
            return


def position_of(label: object, levels: pd.Index, what: str) -> int:
    """Return the position of one label that the user typed."""
    known = [label_key(level) for level in levels.tolist()]
    if label_key(label) not in known:
        raise SurveyError(f"{what} {shown(label)} does not occur. {nearest(label, levels)}")
    return known.index(label_key(label))
