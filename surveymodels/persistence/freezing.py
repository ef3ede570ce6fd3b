"""Copies of a caller's values, functions and objects that later changes cannot reach.

See "Later changes", docs/input.md.
"""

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
_LIBRARY_PATHS = tuple({sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")})
TRANSFORM = "__patsy_stateful_transform__"  # the attribute of a function that holds its class
_DEFINED_IN_PYTHON = 1 << 9  # the flag of a heap type
# Library classes that hold a user's functions, which deepcopy would share and not copy.
_WRAPPERS = SimpleNamespace, np.vectorize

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
        vars(copied).update(_family_parts(value, copied))
    elif type(value) in (list, tuple):
        items = [snapshot(item) for item in cast(list[object], value)]
        copied = items if isinstance(value, list) else tuple(items)
    elif isinstance(value, Mapping):
        copied = {key: snapshot(item) for key, item in value.items()}
    return cast(Value, copied)


def _family_parts(family: families.Family, twin: object) -> dict[str, object]:
    """Copy a family's attributes, with the values that a user's link or variance function reads."""
    freezer = _Freezer(copies_classes=True)
    freezer.register(family, twin)  # for a variance function that is a method of the family
    return freezer.freeze(vars(family))


def frozen(value: Value, classes: bool = False) -> Value:
    """Copy anything, with the globals and closures of the user's functions in it.

    ``classes`` copies the user's classes too. That suits only a value that meets no code from
    outside itself, in which ``isinstance`` would fail on the copies.
    """
    return _Freezer(classes).freeze(value)


class _Freezer:
    """A deep copy that also copies the user's functions, and each object only once.

    The copy of a function or class names its original in the attribute ``frozen_from``.
    """

    def __init__(self, copies_classes: bool) -> None:
        self._copies_classes = copies_classes
        # By id, the original and its copy. The original is held so that its id is not reused.
        self._copies: dict[int, tuple[object, object]] = {}

    def freeze(self, value: Value) -> Value:
        """Return the copy of a value, making it on the first request."""
        if type(value) in (int, float, str, bool):
            return value
        if id(value) not in self._copies:
            self.register(value, self._copy(value))
        return cast(Value, self._copies[id(value)][1])

    def register(self, original: object, copied: Value) -> Value:
        """Register a copy before it is filled, since what it holds may refer to it."""
        self._copies[id(original)] = original, copied
        return copied

    def _copy(self, value: object) -> object:
        """Return a new copy, or the value itself if it is a library's or cannot be copied."""
        if isinstance(value, ModuleType) or type(value).__module__.startswith("surveymodels."):
            return value
        if isinstance(value, type):
            is_copied = self._copies_classes and is_plain_class(value)
            return self._copy_class(value) if is_copied else value
        if isinstance(value, FunctionType):
            if TRANSFORM in vars(value):
                return as_transform(self.freeze(vars(value)[TRANSFORM]))
            return self._copy_function(value) if is_users_function(value) else value
        if isinstance(value, MethodType):
            return MethodType(self.freeze(value.__func__), self.freeze(value.__self__))
        if isinstance(value, staticmethod | classmethod):
            return type(value)(self.freeze(value.__func__))
        if type(value) is property:
            return property(*self.freeze((value.fget, value.fset, value.fdel)))
        if isinstance(value, functools.partial):
            function = self.freeze(value.func)
            args = self.freeze(value.args)
            return functools.partial(function, *args, **self.freeze(value.keywords))

        if type(value) is dict:
            copied: dict[object, object] = self.register(value, {})
            copied.update({key: self.freeze(item) for key, item in value.items()})
            return copied
        if type(value) is list or type(value) is tuple:
            return type(value)(map(self.freeze, value))
        if isinstance(value, pd.DataFrame | pd.Series | np.ndarray):
            return snapshot(value)
        if hasattr(value, "_package_attributes"):  # a model that one of its own attributes names
            return value
        try:
            return self._copy_instance(value)
        except Exception:  # a file or a connection, which only the original can stand for
            return value

    def _copy_instance(self, value: object) -> object:
        """Return a deep copy of an object, as an instance of its class's copy if there is one."""
        kind = self.freeze(type(value))
        if kind is type(value) and not isinstance(value, _WRAPPERS):
            return copy.deepcopy(value)
        copied = self.register(value, kind.__new__(kind))
        vars(copied).update(self.freeze(vars(value)))
        return copied

    def _copy_class(self, kind: type) -> type:
        """Return a class of the same name, with copies of its bases and members."""
        names = {"__qualname__": kind.__qualname__, "frozen_from": kind}
        bases = self.freeze(kind.__bases__)
        if id(kind) in self._copies:  # a method of a base names it
            return self.freeze(kind)
        copied = self.register(kind, type(kind.__name__, bases, names))
        for name, member in members_of(kind).items():
            setattr(copied, name, member if name == "frozen_from" else self.freeze(member))
        return copied

    def _copy_function(self, function: FunctionType) -> FunctionType:
        """Return a function with the same code, and copies of the outer values that it reads."""
        code = function.__code__
        may_read_any_global = not {"eval", "exec", "globals"}.isdisjoint(code.co_names)
        scope = {
            name: value
            for name, value in function.__globals__.items()
            if may_read_any_global or name[:2] == "__"
        }
        cells = {name: CellType() for name in code.co_freevars}
        copied = FunctionType(code, scope, function.__name__, None, tuple(cells.values()))
        self.register(function, copied)

        copied.__defaults__ = self.freeze(function.__defaults__)
        copied.__kwdefaults__ = self.freeze(function.__kwdefaults__)
        vars(copied).update({"frozen_from": function} | vars(function))
        for name, value in outer_values(function).items():
            if name in cells:
                cells[name].cell_contents = self.freeze(value)
            else:
                scope[name] = self.freeze(value)
        return copied


def as_transform(kind: type) -> Callable[..., object]:
    """Return the function that a formula calls for the class of a stateful transform."""

    def transform(*args: object, **kwargs: object) -> object:
        learner = kind()
        learner.memorize_chunk(*args, **kwargs)
        learner.memorize_finish()
        return learner.transform(*args, **kwargs)

    vars(transform)[TRANSFORM] = kind
    return transform


def is_plain_class(kind: type) -> bool:
    """Tell a class of the user's that its name, bases and members describe in full."""
    if type(kind) is not type or not _is_users_class(kind):
        return False
    for base in kind.__mro__[:-1]:  # all but object
        if base.__module__ == "builtins":
            return False
        if not {"__slots__", "__init_subclass__", "__new__"}.isdisjoint(vars(base)):
            return False
    return True


def _is_users_class(kind: type) -> bool:
    """Tell a class of the user's from one of an installed package."""
    if not kind.__flags__ & _DEFINED_IN_PYTHON:
        return False
    if kind.__module__ == "__main__" or kind.__module__ not in sys.modules:
        return True
    path = getattr(sys.modules[kind.__module__], "__file__", None)
    is_in_package = kind.__module__.startswith("surveymodels.")
    return path is not None and not (is_in_package or path.startswith(_LIBRARY_PATHS))


def members_of(kind: type) -> dict[str, object]:
    """Return what a class defines, less the two descriptors that Python makes for any class."""
    automatic = "__dict__", "__weakref__"
    return {name: member for name, member in vars(kind).items() if name not in automatic}


def is_users_function(function: FunctionType) -> bool:
    """Tell a function of the user's from one of an installed package."""
    is_in_package = function.__globals__.get("__name__", "").startswith("surveymodels.")
    path = function.__code__.co_filename
    if path.startswith("<doctest"):  # an example runs under the name of its module
        return True
    return not (is_in_package or path.startswith((*_LIBRARY_PATHS, "<frozen")))


def outer_values(function: FunctionType) -> dict[str, object]:
    """Return the globals that a function reads, and the values in its closure."""
    scope = function.__globals__
    code = function.__code__
    values = {name: scope[name] for name in _global_names(code) if name in scope}
    for name, cell in zip(code.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    return values


def _global_names(code: CodeType) -> Iterator[str]:
    """Yield the globals that some code reads, and those that the functions inside it read."""
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            yield instruction.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)
