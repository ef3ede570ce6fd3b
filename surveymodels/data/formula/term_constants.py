"""The numbers that a formula term compares its columns with, whatever the precision of each.

See "Numbers that are equal as typed", docs/input.md.
"""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from surveymodels.data.columns.rounding import DOUBLE, as_typed, precision_of, rounded_to
from surveymodels.data.from_r.expressions import syntax_tree
from surveymodels.persistence.excerpts import values_in

_MOST_CUT_POINTS = 1000  # a longer array holds data


@dataclass(frozen=True)
class TermConstants:
    """The fractions in a term's code, or named by it: as the term holds them, and as typed."""

    held: tuple[float, ...] = ()
    typed: tuple[float, ...] = ()

    @classmethod
    def of(cls, code: str, namespace: Mapping[str, object]) -> Self:
        nodes = ast.walk(syntax_tree(code))
        literals = [node.value for node in nodes if isinstance(node, ast.Constant)]
        sizes = [value for value in literals if isinstance(value, float)]
        numbers = [*sizes, *(-size for size in sizes)]
        for value in namespace.values():
            for entry in values_in(value):
                numbers.extend(_floats_in(entry))

        fractions = [np.asarray(number) for number in numbers if not float(number).is_integer()]
        typed = (as_typed(number, precision_of(number.dtype)) for number in fractions)
        return cls(tuple(map(float, fractions)), tuple(map(float, typed)))

    def matched(self, values: np.ndarray, precision: np.dtype) -> np.ndarray:
        """Return a column's doubles, with each that equals a constant as typed made equal to it."""
        in_column = rounded_to(np.array(self.typed), precision)
        differs = in_column != self.held
        if precision != DOUBLE:
            differs &= in_column != 0  # a tiny constant is there to differ from zero
        if not differs.any():
            return values
        in_column, first = np.unique(in_column[differs], return_index=True)
        held = np.array(self.held)[differs][first]
        positions = np.searchsorted(in_column, values).clip(max=len(held) - 1)
        return np.where(in_column[positions] == values, held[positions], values)


def _floats_in(value: Any) -> Iterator[Any]:
    """Yield a float, or those of a short list or array, each in its own type."""
    if isinstance(value, float | np.floating):
        yield value
        return
    is_array = isinstance(value, np.ndarray | pd.Series | pd.Index)
    is_vector = isinstance(value, list | tuple) or (is_array and value.ndim == 1)
    if is_vector and len(value) <= _MOST_CUT_POINTS:
        items = value if isinstance(value, list | tuple) else np.asarray(value)
        yield from (item for item in items if isinstance(item, float | np.floating))
