"""A sample as it was declared, and how to tell that two declarations hold the same units."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype

_ROWS_READ = 200  # spread over the frame; enough to tell two samples apart
_COLUMNS_READ = 100
_FEW_VALUES = 10  # a column with no more could agree in two samples by their design


@dataclass(frozen=True, eq=False)
class Origin:
    """A sample as it was declared, which its subsets, weighting steps and new columns share."""

    frame: pd.DataFrame
    weights: np.ndarray

    def has_rows_of(self, other: Origin) -> bool:
        """Tell whether both hold the same data, as after storing it or adding columns to it."""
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
        # If each has columns of its own, the others must be more than a design that both follow.
        return bool(is_shared.all() or agreement(shared, wide))


def agreement(one: pd.DataFrame, other: pd.DataFrame) -> list[float]:
    """Return the share of rows that agree, for each shared column that tells rows apart."""
    one, other = (frame.iloc[:: 1 + len(frame) // _ROWS_READ] for frame in (one, other))
    shares = []
    for name in one.columns.intersection(other.columns)[:_COLUMNS_READ]:
        a = one[name]
        b = other[name]
        if a.ndim == b.ndim == 1 and is_numeric_dtype(a) and is_numeric_dtype(b):
            a, b = (pd.Series(c.to_numpy(dtype=float, na_value=np.nan)) for c in (a, b))
            if a.nunique() > max(len(a) / 4, _FEW_VALUES) and not a.is_monotonic_increasing:
                shares.append(float((a == b)[a.notna()].mean()))
    return shares
