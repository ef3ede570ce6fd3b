"""The one walk over a user's functions and objects, by which they are both copied and saved."""

from __future__ import annotations

import contextlib
import functools
import io
import operator
import pickle
import sys
from collections.abc import Iterable, Mapping
from types import CellType, FunctionType, MethodType
from typing import Any, Self, TypeAlias

import numpy as np

from surveymodels.persistence import loaders
from surveymodels.persistence.excerpts import Excerpt, Usage, entries_of
from surveymodels.persistence.libraries import is_library
from surveymodels.persistence.reads import Read, computes_names, global_reads, variable_reads
from surveymodels.persistence.sources import FILE_NAME

Reduced: TypeAlias = tuple[object, ...]  # what __reduce__ returns

_NAMES_OF_FUNCTION = "__name__", "__qualname__", "__module__"


class Namespace(dict[str, object]):
    """The caller's values that a formula or condition names. It is saved as a plain dict."""

    def __init__(self, values: Mapping[str, object], reads: Iterable[Read]) -> None:
        super().__init__(values)
        self.reads = list(reads)


class CodePickler(pickle.Pickler):
    """Takes functions apart, and keeps of their outer values only what they read.

    A subclass says which objects stay outside the pickle, and how code is written.
    """

    def __init__(self, usage: Usage, *options: Any) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, protocol=5)
        self.outside: list[object] = []
        self.usage = usage
        self.whole_reads: list[tuple[Read, object]] = []  # with the value at the end of each
        self._excerpts: dict[int, Excerpt] = {}
        self._positions: dict[int, int] = {}  # in ``outside``
        self._scopes: dict[object, object] = {}  # functions that shared their globals still do

    @classmethod
    def having_dumped(cls, value: object, *options: Any) -> Self:
        """Pickle a value, and again for as long as a pass finds that more of an object is read."""
        usage = Usage()
        while True:
            extent = usage.extent()
            pickler = cls(usage, *options)
            pickler.dump(value)
            if usage.extent() == extent:
                return pickler

    def stays_outside(self, value: object) -> bool:
        """Tell an object that the pickle only refers to."""
        raise NotImplementedError

    def new_scope(self, function: FunctionType) -> object:
        """Return the globals with which the functions of a module start."""
        return {}

    def persistent_id(self, value: object) -> int | None:
        if type(value) in (int, float, str, bool):
            return None
        self.usage.whole[id(value)] = value
        if id(value) not in self._positions and self.stays_outside(value):
            self._positions[id(value)] = len(self.outside)
            self.outside.append(value)
        return self._positions.get(id(value))

    def reducer_override(self, value: Any) -> Any:
        """Return how to rebuild the things that hold functions, where pickle has no way."""
        kind = type(value)
        if kind is Namespace:
            return dict, (self._needed(value, value.reads),)
        if kind is Excerpt:
            return loaders.restore_excerpt, (entries_of(value),)
        if kind is CellType:
            return loaders.restore_cell, ()
        if kind is MethodType and is_users_function(value.__func__):
            return loaders.restore_method, (value.__func__, self._needed_of_self(value))
        if kind is staticmethod or kind is classmethod:
            return kind, (value.__func__,)
        if kind is property:
            return property, (value.fget, value.fset, value.fdel)
        if kind is functools.cached_property:
            return kind, (value.func,), {"attrname": value.attrname}
        if kind is np.vectorize:
            return kind, (value.pyfunc, value.otypes, "", value.excluded, False, value.signature)
        if kind is FunctionType and loaders.TRANSFORM in vars(value):
            return loaders.restore_transform, (vars(value)[loaders.TRANSFORM],)
        return NotImplemented

    def reduced_function(
        self, function: FunctionType, code: object, attributes: Mapping[str, object]
    ) -> Reduced:
        """Return how to rebuild a function, given what unpickles as its code."""
        scope = function.__globals__
        cells = dict(zip(function.__code__.co_freevars, function.__closure__ or (), strict=True))
        needed = (
            self._needed(scope, global_reads(function.__code__, scope)),
            self._needed_variables(function, closure_of(function)),
        )
        attributes = {
            **{name: getattr(function, name) for name in _NAMES_OF_FUNCTION},
            **{name: value for name, value in vars(function).items() if name != "__wrapped__"},
            **self._needed_defaults(function),
            **attributes,
        }
        sharers = id(scope), computes_names(function.__code__)
        start = self._scopes.setdefault(sharers, self.new_scope(function))
        call = loaders.restore_definition, (code, start, cells)
        return *call, (*needed, attributes), None, None, loaders.restore_variables

    def _needed(self, values: Mapping[str, object], reads: Iterable[Read]) -> dict[str, object]:
        """Return the values that are read, each as an excerpt where that will do."""
        names = []
        for read in reads:
            if read.name in values:
                end, path = self.usage.follow(values[read.name], read.path)
                self.whole_reads.append((read._replace(path=tuple(path)), end))
                names.append(read.name)
        return {name: self.usage.needed(values[name], self._excerpts) for name in names}

    def _needed_variables(
        self, function: FunctionType, values: Mapping[str, object]
    ) -> dict[str, object]:
        """Return what a function needs of some of its parameters or closure variables."""
        code = function.__code__
        # super() reads the class and the first argument without naming them.
        implied = ("__class__", *code.co_varnames[:1]) if "__class__" in code.co_freevars else ()
        reads = []
        for name, value in values.items():
            if name in implied or computes_names(code):
                reads.append(Read(name))
            else:
                reads.extend(variable_reads(code, name, function.__globals__))
                self.usage.divide(value)
        self._needed(values, reads)
        return {name: self.usage.needed(value, self._excerpts) for name, value in values.items()}

    def _needed_defaults(self, function: FunctionType) -> dict[str, object]:
        code = function.__code__
        parameters = reversed(code.co_varnames[: code.co_argcount])
        defaults = dict(zip(parameters, reversed(function.__defaults__ or ()), strict=False))
        needed = self._needed_variables(function, defaults).values()
        by_keyword = self._needed_variables(function, function.__kwdefaults__ or {})
        return {"__defaults__": tuple(reversed(needed)) or None, "__kwdefaults__": by_keyword}

    def _needed_of_self(self, method: Any) -> object:
        code = method.__func__.__code__
        if not code.co_argcount or self.stays_outside(method.__self__):
            return method.__self__
        name = code.co_varnames[0]
        return self._needed_variables(method.__func__, {name: method.__self__})[name]


def closure_of(function: FunctionType) -> dict[str, object]:
    """Return the values of the variables that a function has from enclosing ones."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    return values


def is_users_function(value: object) -> bool:
    """Tell a function that the user wrote, or that a library's decorator made of one."""
    if not isinstance(value, FunctionType):
        return False
    # A docstring's example, and a function that was loaded, may bear the name of a library.
    if value.__code__.co_filename.startswith(("<doctest", FILE_NAME)):
        return True
    return not (is_library(value.__module__) and is_library(value.__globals__.get("__name__")))


def found_by_name(value: Any) -> object:
    """Return what a function's or class's module has under its name; None if nothing."""
    try:
        return operator.attrgetter(value.__qualname__)(sys.modules[value.__module__])
    except (AttributeError, KeyError):
        return None


def is_from_package(value: object) -> bool:
    """Tell a design, model or other object of this package, which looks after itself."""
    kind = type(value)
    if kind is Namespace or kind is Excerpt:
        return False
    return str(kind.__module__).startswith("surveymodels.") or hasattr(kind, "_stored_as")
