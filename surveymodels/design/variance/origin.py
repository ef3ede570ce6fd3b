"""A sample as it was declared, and how to tell that two declarations hold the same units."""

from __future__ import annotations

import hashlib
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

from surveymodels.errors import SurveyError

_ROWS_READ = 200  # spread over the frame; enough to tell two samples apart
_COLUMNS_READ = 100  # bounds the time on a wide file
# A column with no more distinct values than either of these could agree in two samples by their
# design alone, as a stratum or a weight does.
_FEW_VALUES = 10
_FEW_VALUES_PER_ROW = 0.25
_MOST_CHECKSUMS = 5  # of single columns; one that two samples share is enough
_CHECKSUM_BYTES = 6


@dataclass(frozen=True, eq=False)
class Origin:
    """A sample as it was declared, which its subsets, weighting steps and new columns share."""

    frame: pd.DataFrame
    weights: np.ndarray  # the base weights

    def has_rows_of(self, other: Origin) -> bool:
        """Tell whether both hold the same data, as after storing it or adding columns to it."""
        if isinstance(other, RemovedOrigin):
            return other.has_rows_of(self)
        narrow, wide = sorted((self.frame, other.frame), key=lambda frame: frame.shape[1])
        if narrow is wide:
            return True
        if narrow.columns.equals(wide.columns):
            return narrow.equals(wide)
        if not np.array_equal(self.weights, other.weights):
            return False

        is_shared = narrow.columns.isin(wide.columns)
        shared = narrow.loc[:, is_shared]
        if not shared.equals(wide[shared.columns]):
            return False
        # If each has columns that the other lacks, some shared column must tell rows apart.
        return bool(is_shared.all() or shares_agreeing(shared, wide))

    @cached_property
    def checksums(self) -> frozenset[int]:
        """One of the whole frame, and one of each of a few columns that tell rows apart.

        A column with few values gets none of its own, since those could be found by trial.
        """
        frame = _spaced_rows(self.frame).iloc[:, :_COLUMNS_READ]
        numeric = [_as_floats(column) for _, column in frame.items() if _is_numeric_column(column)]
        telling = [column for column in numeric if _tells_rows_apart(column)]
        whole = [(name, column.dropna().tolist()) for name, column in frame.items()]
        parts = [whole, *(column.tolist() for column in telling[:_MOST_CHECKSUMS])]
        return frozenset(_checksum([len(self.frame), part]) for part in parts)


@dataclass(frozen=True, eq=False)
class RemovedOrigin(Origin):
    """A survey as one result without data knows it. It has no rows to compare with another's."""

    token: str  # of that result
    number: tuple[int, int]  # which of the result's imputations, and of its surveys

    @classmethod
    def of(cls, token: str, number: tuple[int, int], checksums: Iterable[int]) -> RemovedOrigin:
        origin = cls(pd.DataFrame(), np.ones(1), token, number)
        vars(origin)["checksums"] = frozenset(checksums)  # where cached_property keeps it
        return origin

    def has_rows_of(self, other: Origin) -> bool:
        """Raise if another result is of the same survey, so that it never counts as independent."""
        if isinstance(other, RemovedOrigin) and other.token == self.token:
            return other.number == self.number
        if not self.checksums.isdisjoint(other.checksums):
            raise SurveyError(
                "The estimates share a sample, and their covariance needs its rows, which "
                "remove_data() has taken out. Combine them first, or remove the data from one "
                "result that holds them all."
            )
        return False


def _checksum(values: object) -> int:
    digest = hashlib.sha256(repr(values).encode(errors="replace")).digest()
    return int.from_bytes(digest[:_CHECKSUM_BYTES], "big")


def shares_agreeing(one: pd.DataFrame, other: pd.DataFrame) -> list[float]:
    """Return the share of rows that agree, for each shared column that tells rows apart."""
    one = _spaced_rows(one)
    other = _spaced_rows(other)
    shares = []
    for name in one.columns.intersection(other.columns)[:_COLUMNS_READ]:
        if not (_is_numeric_column(one[name]) and _is_numeric_column(other[name])):
            continue
        first = _as_floats(one[name])
        second = _as_floats(other[name])
        if _tells_rows_apart(first):
            is_equal = first == second
            shares.append(float(is_equal[first.notna()].mean()))
    return shares


def _spaced_rows(frame: pd.DataFrame) -> pd.DataFrame:
    return frame.iloc[:: 1 + len(frame) // _ROWS_READ]


def _is_numeric_column(column: pd.Series | pd.DataFrame) -> bool:
    return column.ndim == 1 and is_numeric_dtype(column)  # a repeated name gives a frame


def _as_floats(column: pd.Series) -> pd.Series:
    return pd.Series(column.to_numpy(dtype=float, na_value=np.nan))


def _tells_rows_apart(column: pd.Series) -> bool:
    """Tell whether a column has many values and is not sorted, as a row number would be."""
    has_many_values = column.nunique() > max(_FEW_VALUES_PER_ROW * len(column), _FEW_VALUES)
    return has_many_values and not column.is_monotonic_increasing
