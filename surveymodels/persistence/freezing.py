"""Copies of a caller's values, functions and objects that later changes cannot reach."""

from __future__ import annotations

import contextlib
import copy
import dis
import functools
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from types import CellType, CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import TypeVar, cast

import numpy as np
import pandas as pd
from statsmodels.genmod import families

_COPY_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3
_LIBRARIES = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
TRANSFORM = "__patsy_stateful_transform__"
_DEFINED_IN_PYTHON = 1 << 9  # the flag of a heap type
_WRAPPERS = SimpleNamespace, np.vectorize

Value = TypeVar("Value")


def snapshot(value: Value) -> Value:
    """Copy data: frames, arrays, families, and containers of them."""
    found: object = value
    if isinstance(value, pd.DataFrame | pd.Series):
        found = value.copy(deep=not _COPY_ON_WRITE)
    elif isinstance(value, np.ndarray | set):
        found = value.copy()
    elif isinstance(value, families.Family):
        found = copy.deepcopy(value)
    elif type(value) in (list, tuple):
        items = [snapshot(item) for item in cast(list[object], value)]
        found = items if isinstance(value, list) else tuple(items)
    elif isinstance(value, Mapping):
        found = {key: snapshot(item) for key, item in value.items()}
    return cast(Value, found)


def frozen(value: Value, classes: bool = False) -> Value:
    """Copy anything, with the globals and closures of the user's functions in it.

    ``classes`` copies the user's classes too. That suits only a value that meets no code from
    outside itself, in which ``isinstance`` would fail on the copies.
    """
    return _Freezer(classes)(value)


class _Freezer:
    def __init__(self, classes: bool) -> None:
        self._classes = classes
        self._done: dict[int, tuple[object, object]] = {}  # the original is held to keep its id

    def __call__(self, value: Value) -> Value:
        if type(value) in (int, float, str, bool):
            return value
        if id(value) not in self._done:
            self._noting(value, self._copy(value))
        return cast(Value, self._done[id(value)][1])

    def _noting(self, original: object, found: Value) -> Value:
        """Register a copy before it is filled, since what it holds may refer to it."""
        self._done[id(original)] = original, found
        return found

    def _copy(self, value: object) -> object:
        if isinstance(value, ModuleType) or type(value).__module__.startswith("surveymodels."):
            return value
        if isinstance(value, type):
            return self._class(value) if self._classes and is_plain_class(value) else value
        if isinstance(value, FunctionType):
            if TRANSFORM in vars(value):
                return as_transform(self(vars(value)[TRANSFORM]))
            return self._function(value) if is_users(value) else value
        if isinstance(value, MethodType):
            return MethodType(self(value.__func__), self(value.__self__))
        if isinstance(value, staticmethod | classmethod):
            return type(value)(self(value.__func__))
        if type(value) is property:
            return property(self(value.fget), self(value.fset), self(value.fdel))
        if isinstance(value, functools.partial):
            return functools.partial(self(value.func), *self(value.args), **self(value.keywords))
        if type(value) is dict:
            found: dict[object, object] = self._noting(value, {})
            found.update({key: self(item) for key, item in value.items()})
            return found
        if type(value) is list or type(value) is tuple:
            return type(value)(map(self, value))
        if isinstance(value, pd.DataFrame | pd.Series | np.ndarray):
            return snapshot(value)
        if hasattr(value, "_package_attributes"):  # a model that one of its own attributes names
            return value
        try:
            return self._instance(value)
        except Exception:  # a file or a connection, which only the original can stand for
            return value

    def _instance(self, value: object) -> object:
        kind = self(type(value))
        if kind is type(value) and not isinstance(value, _WRAPPERS):
            return copy.deepcopy(value)
        found = self._noting(value, kind.__new__(kind))
        vars(found).update(self(vars(value)))
        return found

    def _class(self, kind: type) -> type:
        names = {"__qualname__": kind.__qualname__, "frozen_from": kind}
        bases = self(kind.__bases__)
        if id(kind) in self._done:  # a method of a base names it
            return self(kind)
        found = self._noting(kind, type(kind.__name__, bases, names))
        for name, member in members_of(kind).items():
            setattr(found, name, member if name == "frozen_from" else self(member))
        return found

    def _function(self, function: FunctionType) -> FunctionType:
        code = function.__code__
        name = function.__name__
        looks_up_names = not {"eval", "exec", "globals"}.isdisjoint(code.co_names)
        scope = {k: v for k, v in function.__globals__.items() if looks_up_names or k[:2] == "__"}
        cells = {free: CellType() for free in code.co_freevars}
        found = self._noting(function, FunctionType(code, scope, name, None, tuple(cells.values())))
        found.__defaults__ = self(function.__defaults__)
        found.__kwdefaults__ = self(function.__kwdefaults__)
        vars(found).update({"frozen_from": function} | vars(function))
        for outer, value in outer_values(function).items():
            if outer in cells:
                cells[outer].cell_contents = self(value)
            else:
                scope[outer] = self(value)
        return found


def as_transform(kind: type) -> Callable[..., object]:
    """Mark a class as a stateful transform, in the way that formulas look for."""

    def transform(*args: object, **kwargs: object) -> object:
        learner = kind()
        learner.memorize_chunk(*args, **kwargs)
        learner.memorize_finish()
        return learner.transform(*args, **kwargs)

    vars(transform)[TRANSFORM] = kind
    return transform


def is_plain_class(kind: type) -> bool:
    """Tell a class of the user's that its name, bases and members describe in full."""
    if type(kind) is not type or not _is_in_script(kind):
        return False
    return not any(
        base.__module__ == "builtins"
        or {"__slots__", "__init_subclass__", "__new__"} & {*vars(base)}
        for base in kind.__mro__[:-1]
    )


def _is_in_script(kind: type) -> bool:
    if not kind.__flags__ & _DEFINED_IN_PYTHON:
        return False
    if kind.__module__ == "__main__" or kind.__module__ not in sys.modules:
        return True
    path = getattr(sys.modules[kind.__module__], "__file__", None)
    is_ours = kind.__module__.startswith("surveymodels.")
    return path is not None and not (is_ours or path.startswith(_LIBRARIES))


def members_of(kind: type) -> dict[str, object]:
    return {k: v for k, v in vars(kind).items() if k not in ("__dict__", "__weakref__")}


def is_users(function: FunctionType) -> bool:
    """Tell a function of the user's from one of an installed package."""
    is_ours = function.__globals__.get("__name__", "").startswith("surveymodels.")
    path = function.__code__.co_filename
    return path.startswith("<doctest") or not (is_ours or path.startswith((*_LIBRARIES, "<frozen")))


def outer_values(function: FunctionType) -> dict[str, object]:
    """Return the globals that a function reads, and the values in its closure."""
    scope = function.__globals__
    code = function.__code__
    found = {name: scope[name] for name in _global_names(code) if name in scope}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            found[name] = cell.cell_contents
    return found


def _global_names(code: CodeType) -> Iterator[str]:
    yield from (op.argval for op in dis.get_instructions(code) if op.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)
