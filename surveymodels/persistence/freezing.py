"""Copies of a caller's values, functions and objects that later changes cannot reach.

See "Later changes", docs/input.md.
"""

from __future__ import annotations

import collections
import copy
import functools
from collections.abc import Mapping
from types import CellType, FunctionType, MethodType, ModuleType, NoneType, SimpleNamespace
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.genmod import families

from surveymodels.persistence import loaders
from surveymodels.persistence.classes import is_plain_class, reduced_class
from surveymodels.persistence.excerpts import Excerpt, Usage
from surveymodels.persistence.loaders import TRANSFORM
from surveymodels.persistence.pickling import (
    CodePickler,
    Namespace,
    closure_of,
    is_from_package,
    is_users_function,
)
from surveymodels.persistence.reads import computes_names, global_reads

_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
# What may hold a user's functions, which deepcopy would share and not copy.
_HOLDERS = {
    *(dict, list, tuple, collections.OrderedDict, collections.defaultdict, SimpleNamespace),
    *(MethodType, staticmethod, classmethod, property, functools.cached_property, CellType),
    *(functools.partial, np.vectorize, Namespace, Excerpt, NoneType),
}

Value = TypeVar("Value")


def snapshot(value: Value) -> Value:
    """Copy data: frames, arrays, families, and containers of them."""
    copied: object = value
    if isinstance(value, pd.DataFrame | pd.Series):
        copied = value.copy(deep=not _COPY_ON_WRITE)
    elif isinstance(value, np.ndarray | set):
        copied = value.copy()
    elif isinstance(value, families.Family):
        copied = copy.copy(value)
        # A variance function may be a method of the family itself.
        vars(copied).update(_copy(vars(value), True, {id(value): copied}))
    elif type(value) in (list, tuple):
        items = [snapshot(item) for item in cast(list[object], value)]
        copied = items if isinstance(value, list) else tuple(items)
    elif isinstance(value, Mapping) and not isinstance(value, Namespace):  # which is frozen
        copied = {key: snapshot(item) for key, item in value.items()}
    return cast(Value, copied)


def frozen(value: Value, classes: bool = False) -> Value:
    """Copy anything, with what the user's functions in it read of their globals and closures.

    ``classes`` copies the user's classes too. That suits only a value that meets no code from
    outside itself, in which ``isinstance`` would fail on the copies.
    """
    return _copy(value, classes, {})


def outer_values(function: FunctionType) -> dict[str, object]:
    """Return the globals that a function reads, and the values in its closure."""
    scope = function.__globals__
    names = [read.name for read in global_reads(function.__code__, scope)]
    return {name: scope[name] for name in names if name in scope} | closure_of(function)


def _copy(value: object, classes: bool, twins: dict[int, object]) -> Any:
    """Pickle and load a value. ``twins`` has, by id, the copies that exist already."""
    try:
        pickler = _Copier.having_dumped(value, classes, twins)
        outside = [twins.get(id(each)) or _plain_copy(each) for each in pickler.outside]
        return loaders.restore_value(pickler.file.getvalue(), outside)
    except Exception:  # a class's own way to pickle may raise anything
        return value


def _plain_copy(value: object) -> object:
    """Copy what holds none of the user's code; failing that, only the original can stand for it."""
    if isinstance(value, _Scope):
        return dict(value)
    if isinstance(value, pd.DataFrame | pd.Series | np.ndarray):
        return snapshot(value)
    if isinstance(value, ModuleType) or is_from_package(value):
        return value
    try:
        return copy.deepcopy(value)
    except Exception:  # a file or a connection
        return value


class _Scope(dict[str, object]):
    """Globals that a copied function shares with its original."""


class _Copier(CodePickler):
    """Pickles only the user's code and what holds it, for loading in this process."""

    def __init__(self, usage: Usage, copies_classes: bool, twins: dict[int, object]) -> None:
        super().__init__(usage)
        self._copies_classes = copies_classes
        self._twins = twins

    def stays_outside(self, value: object) -> bool:
        kind = type(value)
        if id(value) in self._twins:
            return True
        if isinstance(value, type):
            return not (self._copies_classes and is_plain_class(value))
        if kind is FunctionType:
            return not (is_users_function(value) or TRANSFORM in vars(value))
        return kind not in _HOLDERS and not is_plain_class(kind)

    def new_scope(self, function: FunctionType) -> object:
        scope = function.__globals__.copy()
        if computes_names(function.__code__):
            return _Scope(scope)
        return _Scope({name: value for name, value in scope.items() if name.startswith("__")})

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if reduced is not NotImplemented:
            return reduced
        if isinstance(value, FunctionType):
            return self.reduced_function(value, value.__code__, {})
        if isinstance(value, type):
            return reduced_class(value)
        if type(value).__new__ is object.__new__:  # all its attributes, whatever it would pickle
            call = object.__new__, (type(value),)
            return *call, vars(value), None, None, loaders.restore_attributes
        return NotImplemented
