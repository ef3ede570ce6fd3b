"""Finding rows of the sample in a user's values and functions, before those leave the process.

See "Your own functions and models", docs/confidentiality.md.
"""

from __future__ import annotations

import gc
import sys
from collections.abc import Iterable
from dataclasses import dataclass
from types import FunctionType, ModuleType

import numpy as np
import pandas as pd

from surveymodels.data.columns.table import Table
from surveymodels.errors import SurveyError
from surveymodels.persistence.libraries import is_users_function
from surveymodels.persistence.pickling import outer_values
from surveymodels.persistence.storage import Stored
from surveymodels.typing import Label

_SHARED_COLUMNS = 2  # a table to look values up in shares only its key with the sample
_CONTAINERS = list, tuple, set, frozenset, dict


class NeedsRows(SurveyError):
    """A term or a model cannot be evaluated on new rows without some of the sample's."""


@dataclass(frozen=True)
class SampleRows:
    """How to recognize the rows that a model was learned on."""

    count: int
    columns: frozenset[Label] = frozenset()

    @classmethod
    def of(cls, table: Table) -> SampleRows:
        return cls(len(table), frozenset(table.frame.columns))

    def are_in(self, value: object) -> bool:
        """Tell whether a value, or anything that would be pickled with it, looks like the rows."""
        seen = {id(value): value}  # holding each keeps its id from being reused
        waiting = [value]
        while waiting:
            item = waiting.pop()
            if self.look_like(item):
                return True
            for part in _parts_of(item):
                if id(part) not in seen:
                    seen[id(part)] = part
                    waiting.append(part)
        return False

    def look_like(self, value: object) -> bool:
        """Tell a design or result, a frame with the sample's columns, or an entry for each row."""
        if isinstance(value, Stored | Table):
            return "_recipe" in vars(value) or isinstance(value, Table)
        if isinstance(value, _CONTAINERS):
            return len(value) >= self.count
        is_frame = isinstance(value, pd.DataFrame)
        if is_frame and len(self.columns.intersection(value.columns)) >= _SHARED_COLUMNS:  # type: ignore[attr-defined]
            return True
        shape = getattr(value, "shape", ()) if hasattr(type(value), "shape") else ()
        if not isinstance(shape, tuple):
            return False
        return any(isinstance(length, int) and length >= self.count for length in shape)


def _parts_of(value: object) -> Iterable[object]:
    """Return the values that are pickled with this one."""
    is_array = isinstance(value, np.ndarray | pd.DataFrame | pd.Series | pd.Index)
    if is_array or isinstance(value, ModuleType):
        return ()
    if isinstance(value, FunctionType):
        if not is_users_function(value):  # it may still wrap one
            return [part for cell in value.__closure__ or () for part in gc.get_referents(cell)]
        outer = outer_values(value).values()
        return [*outer, value.__defaults__, value.__kwdefaults__, *vars(value).values()]
    if isinstance(value, type):
        return () if _is_imported(value) else [*value.__bases__, *vars(value).values()]
    attributes = getattr(value, "__dict__", {})
    others = (part for part in gc.get_referents(value) if part is not attributes)
    return [*attributes.values(), *others]


def _is_imported(kind: type) -> bool:
    """Tell a class that travels as its name, and not with its members."""
    if kind.__module__ == "builtins":
        return True
    module = sys.modules.get(kind.__module__)
    return kind.__module__ != "__main__" and getattr(module, kind.__name__, None) is kind
