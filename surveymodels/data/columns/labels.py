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

from surveymodels.data.columns.numbers import SAS_ZERO
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing, nearest, shown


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
        return Labels(self.codes[rows], self.levels)

    def where(self, keep: np.ndarray) -> Labels:
        """Mark the rows outside ``keep`` as missing."""
        return self if keep.all() else Labels(np.where(keep, self.codes, -1), self.levels)

    def observed(self) -> Labels:
        """Drop the levels that no row has."""
        occurs = np.zeros(self.size + 1, dtype=bool)  # the last place takes the code -1
        occurs[self.codes] = True
        used = occurs[:-1]
        if used.all():
            return self
        return Labels(recode(self.codes, np.cumsum(used) - 1), self.levels[used])

    def first_rows(self) -> np.ndarray:
        """Return one row of each level."""
        rows = np.full(self.size + 1, -1)
        rows[self.codes[::-1]] = np.arange(len(self.codes))[::-1]
        return np.maximum(rows[:-1], 0)

    def to_values(self) -> pd.Series:
        """Return the labels themselves, as the column of a plain frame would hold them."""
        if (self.codes >= 0).all():
            return pd.Series(self.levels.take(self.codes), name=self.name)
        return pd.Series(self.levels).reindex(self.codes).reset_index(drop=True)

    def to_series(self, ordered: bool = False) -> pd.Series:
        values = pd.Categorical.from_codes(self.codes, self.levels, ordered=ordered)
        return pd.Series(values, name=self.name)


def recode(codes: np.ndarray, new: np.ndarray) -> np.ndarray:
    """Look codes up in ``new``, keeping -1."""
    if codes.dtype == np.intp and np.array_equal(new, np.arange(len(new))):
        return codes
    return np.append(new, -1).astype(np.intp).take(codes)


def factorize(column: pd.Series) -> Labels:
    """Code a column in category order, else sorted. Blank text is missing."""
    in_order = isinstance(column.dtype, pd.CategoricalDtype)
    if in_order:
        codes = column.cat.codes.to_numpy()
        values = column.cat.categories
    else:
        codes, values = _hashed(column)
    tidy = _tidy(pd.Index(values), column.name)
    if not in_order and tidy.dtype == object:
        _check_one_kind(tidy.dropna(), column.name)
    new, levels = pd.factorize(tidy, sort=not in_order)
    levels = pd.Index(levels.tolist()) if levels.dtype == object else levels
    return Labels(recode(codes, new), levels.rename(column.name))


def _hashed(column: pd.Series) -> tuple[np.ndarray, pd.Index]:
    """Return codes into the distinct values, in no set order."""
    try:
        return pd.factorize(column)
    except (TypeError, NotImplementedError):
        raise SurveyError(
            f"Column {shown(column.name)} holds lists or other containers. Give it one value "
            "a row, or make a column for each item."
        ) from None


def _tidy(values: pd.Index, name: Hashable) -> pd.Index:
    """Give 1 and 1.0, or b"a" and "a", the same label whatever the column's dtype."""
    if values.dtype.kind in "iu":
        return pd.Index(np.asarray(values.tolist() if values.dtype != np.int64 else values))
    if values.dtype.kind == "f" and values.dtype.itemsize < 8:  # 0.1 stays 0.1, as it was typed
        values = pd.Index(
            np.asarray(values, dtype=f"f{values.dtype.itemsize}").astype(str).astype(float)
        )
    if isinstance(values.dtype, pd.ArrowDtype) and values.dtype.kind in "mM":
        return pd.Index(values.tolist())
    if values.dtype.kind in "mM" or isinstance(values, pd.IntervalIndex | pd.PeriodIndex):
        return values
    return pd.Index([_tidy_value(value, name) for value in values.tolist()], dtype=object)


def _tidy_value(value: object, name: Hashable) -> object:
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
    value = float(value) if isinstance(value, Decimal) and value % 1 else value
    value = int(value) if isinstance(value, Decimal) else value
    if isinstance(value, float) and (value.is_integer() or abs(value) < SAS_ZERO):
        return int(value)
    return value


def _check_one_kind(values: pd.Index, name: Hashable) -> None:
    texts = [value for value in values if isinstance(value, str)]
    if 0 < len(texts) < len(values):
        others = [value for value in values if not isinstance(value, str)]
        raise SurveyError(
            f"Column {name!r} mixes text ({listing(texts, 3)}) with other values "
            f"({listing(others, 3)}). Give it one type, with .astype(str) or pd.to_numeric."
        )


def combine_codes(parts: Sequence[np.ndarray], sizes: Sequence[int]) -> Labels:
    """Number the combinations of codes that occur, in lexical order."""
    key = parts[0].astype(np.int64)
    span = sizes[0]
    for codes, size in zip(parts[1:], sizes[1:], strict=True):
        if span * size > 2**62:
            key, distinct = pd.factorize(key, sort=True)
            span = len(distinct)
        key *= size
        key += codes
        span *= size
    if span > max(4 * len(key), 1024):
        key, distinct = pd.factorize(key, sort=True)
        span = len(distinct)
    for codes in parts:
        if codes.min(initial=0) < 0:
            key[codes < 0] = -1
    found = Labels(key, pd.RangeIndex(span)).observed()
    return Labels(found.codes, pd.RangeIndex(found.size))


def crossed(parts: Sequence[Labels]) -> Labels:
    """Cross variables, keeping the combinations that occur."""
    if len(parts) == 1:
        return parts[0].observed()
    cells = combine_codes([part.codes for part in parts], [part.size for part in parts])
    rows = cells.first_rows()
    levels = pd.MultiIndex(
        levels=[part.levels for part in parts],
        codes=[part.codes[rows] for part in parts],
        names=[part.name for part in parts],
    )
    return Labels(cells.codes, levels)


def index_labels(index: pd.Index) -> Labels:
    """Code the entries of an index as the rows of a frame would be coded."""
    return crossed([factorize(index.get_level_values(i).to_series()) for i in range(index.nlevels)])


def same_label(value: object) -> object:
    """Return one key for a label in any Unicode form, and for a date as a day or a timestamp."""
    if isinstance(value, tuple):
        return tuple(map(same_label, value))
    if isinstance(value, bytes):
        value = value.decode(errors="replace")
    if isinstance(value, str):
        return value if value.isascii() else unicodedata.normalize("NFC", value)
    return pd.Timestamp(value) if type(value) is date else value


def _times_read(values: pd.Index, other: pd.Index) -> pd.Index:
    """Read text as times if the other labels are. Folder names and Dask turn times into text."""
    if not (len(values) and len(other)):
        return values
    if isinstance(values, pd.MultiIndex) and values.nlevels == other.nlevels > 1:
        levels = [values.get_level_values(at) for at in range(values.nlevels)]
        read = [_times_read(own, other.get_level_values(at)) for at, own in enumerate(levels)]
        return values if all(map(operator.is_, read, levels)) else pd.MultiIndex.from_arrays(read)
    if not (isinstance(values[0], str) and isinstance(other[0], date | pd.Period)):
        return values
    spelt = {str(time): time for time in other.tolist()}
    spelt |= {text.removesuffix(" 00:00:00"): time for text, time in spelt.items()}
    return pd.Index([spelt.get(v, v) for v in values.tolist()], dtype=object, name=values.name)


def locate(values: pd.Index, among: pd.Index) -> np.ndarray:
    """Return the position of each value in ``among``, or -1."""
    if values.dtype.kind == among.dtype.kind == "i" and among.is_unique:
        return among.get_indexer(values)
    values, among = _times_read(values, among), _times_read(among, values)
    positions = {same_label(value): position for position, value in enumerate(among.tolist())}
    return np.array([positions.get(same_label(v), -1) for v in values.tolist()], dtype=np.intp)


def unused(name: str, labels: Iterable[object]) -> str:
    """Return a heading of ours, in brackets if the data have a label that reads the same."""
    taken = set(map(str, labels))
    while name in taken:
        name = f"({name})"
    return name


def variable_name(levels: pd.Index) -> str:
    """Quote the variable, or the crossed variables, of some levels."""
    return " x ".join(map(shown, levels.names))


def match(labels: Labels, known: pd.Index, source: str, other: str, remedy: str) -> np.ndarray:
    """Recode ``labels`` to the ``known`` levels; a level that is not there is an error."""
    labels = labels.observed()
    positions = locate(labels.levels, known)
    if (positions < 0).any():
        strangers = labels.levels[positions < 0]
        check_spelling(strangers, known, source, other)
        raise SurveyError(
            f"In {source}, {variable_name(labels.levels)} has {listing(strangers)}, which is not "
            f"in {other} ({listing(known)}). {remedy}"
        )
    return recode(labels.codes, positions)


def check_spelling(values: pd.Index, known: pd.Index, source: str, other: str) -> None:
    """Raise if a value differs from a known one only in case, blanks or type."""
    values, known = _times_read(values, known), _times_read(known, values)
    exact = set(map(same_label, known.tolist()))
    spellings = {_folded(value): value for value in exact}
    for value in values.tolist():
        if same_label(value) not in exact and _folded(value) in spellings:
            raise SurveyError(
                f"{variable_name(values)} is spelt {shown(value)} in {source} but "
                f"{shown(spellings[_folded(value)])} in {other}. Use one spelling and type."
            )


def _folded(value: object) -> object:
    if isinstance(value, tuple):
        return tuple(map(_folded, value))
    if isinstance(value, Real):
        return float(value)
    text = " ".join(str(value).split()).casefold()
    return float(text) if re.fullmatch(r"-?\d{1,15}(\.\d*)?", text) else text


def warn_of_lookalikes(levels: pd.Index) -> None:
    """Warn if two labels of one column differ only in case or blanks."""
    seen: dict[str, str] = {}
    for value in levels.tolist() if levels.dtype.kind not in "iufb" else ():
        if isinstance(value, str):
            twin = seen.setdefault(" ".join(value.split()).casefold(), value)
            if twin != value:
                warn(
                    f"Column {shown(levels.name)} has both {twin!r} and {value!r}, which count "
                    "as different levels. If they are one, clean the column with .str.strip() "
                    "or .str.lower().",
                    DataWarning,
                )
                return


def position_of(label: object, levels: pd.Index, what: str) -> int:
    """Return the position of one label that the user typed."""
    known = [same_label(level) for level in levels.tolist()]
    if same_label(label) not in known:
        raise SurveyError(f"{what} {shown(label)} does not occur. {nearest(label, levels)}")
    return known.index(same_label(label))
