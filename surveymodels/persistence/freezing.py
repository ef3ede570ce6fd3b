"""Copies of a caller's values, functions and objects that later changes cannot reach.

See "Later changes", docs/input.md.
"""

from __future__ import annotations

import contextlib
import copy
from collections.abc import Mapping
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.genmod.families import Family

from surveymodels.persistence.classes import is_plain_class
from surveymodels.persistence.libraries import is_users_function
from surveymodels.persistence.loaders import restore_value
from surveymodels.persistence.pickling import (
    CACHED_FUNCTION,
    CodeOf,
    CodePickler,
    Namespace,
    Reduced,
    is_shared,
)

_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3

Value = TypeVar("Value")


def snapshot(value: Value) -> Value:
    """Copy data: frames, arrays, families, and containers of them."""
    copied: object = value
    if isinstance(value, pd.DataFrame | pd.Series):
        copied = value.copy(deep=not _COPY_ON_WRITE)
    elif isinstance(value, np.ndarray | set):
        copied = value.copy()
    elif isinstance(value, Family):
        copied = frozen(value, classes=True)
    elif type(value) in (list, tuple):
        items = [snapshot(item) for item in cast(list[object], value)]
        copied = items if isinstance(value, list) else tuple(items)
    elif isinstance(value, Mapping) and not isinstance(value, Namespace):  # which is frozen
        copied = {key: snapshot(item) for key, item in value.items()}
    return cast(Value, copied)


def frozen(value: Value, classes: bool = False) -> Value:
    """Copy anything, by saving and loading it, with what the user's functions in it read.

    ``classes`` copies the user's classes too. That suits only a value that meets no code from
    outside itself, in which ``isinstance`` would fail on the copies.
    """

    def is_kept(named: Any) -> bool:
        if isinstance(named, type):
            return not classes or issubclass(named, Family)
        return not is_users_function(named)

    try:
        pickler = _Copier.having_dumped(value, is_kept)
        return restore_value(pickler.file.getvalue(), list(map(_copied, pickler.outside)))
    except Exception:  # a class's own way to pickle may raise anything
        return value


class _Copier(CodePickler):
    """Keeps all the attributes of a user's object, even those that it would not save."""

    def _reduced_object(self, value: object) -> Reduced | None:
        kind = type(value)
        if kind is CACHED_FUNCTION:  # it is shared, so that its work is not done again
            return None
        if kind.__new__ is object.__new__ and is_plain_class(kind):
            return object.__new__, (kind,), vars(value), None, None, _set_attributes
        return super()._reduced_object(value)


def _set_attributes(instance: object, attributes: Mapping[str, object]) -> None:
    vars(instance).update(attributes)


def _copied(value: object) -> object:
    """Copy what was left outside the pickle; failing that, only the original can stand for it."""
    if isinstance(value, CodeOf):
        return value.function
    if is_shared(value):
        return snapshot(value)
    with contextlib.suppress(Exception):  # a module, a file or a connection
        return copy.deepcopy(value)
    return value
