"""The one walk over a user's functions and objects, by which they are both copied and saved."""

from __future__ import annotations

import contextlib
import functools
import io
import pickle
from collections.abc import Callable, Iterable, Mapping
from types import CellType, FunctionType, MethodType
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
import pandas as pd

from surveymodels.persistence import loaders
from surveymodels.persistence.classes import is_plain_class, reduced_class
from surveymodels.persistence.excerpts import Excerpt, Usage
from surveymodels.persistence.libraries import is_library, is_users_function
from surveymodels.persistence.reads import CELLS, Read, reads_in_code, reads_in_text

Reduced: TypeAlias = tuple[object, ...]  # what __reduce__ returns

CACHED_FUNCTION = type(functools.cache(len))
_DATA = pd.DataFrame, pd.Series, np.ndarray, np.generic
_SINGLE_VALUES = {int, float, str, bool, bytes, type(None), pickle.PickleBuffer}
_NAMES_OF_FUNCTION = "__name__", "__qualname__", "__module__", "__defaults__", "__kwdefaults__"


class Namespace(dict[str, object]):
    """The caller's values that a formula or condition names. It is saved as a plain dict."""

    def __init__(self, values: Mapping[str, object], text: str) -> None:
        super().__init__(values)
        self.text = text


class CodeOf(NamedTuple):
    """Stands for the code of a function, which a copy shares and a file spells out."""

    function: Any  # mypy would take a FunctionType for a method


class CodePickler(pickle.Pickler):
    """Takes functions and classes apart, and keeps of their outer values only what they read.

    It leaves in ``outside``, for the caller to copy or store: data, code, what pickle cannot take
    apart, and the functions and classes that ``goes_by_name`` chooses.
    """

    def __init__(self, usage: Usage, goes_by_name: Callable[[Any], bool]) -> None:
        self.file = io.BytesIO()
        super().__init__(self.file, protocol=5)
        self.outside: list[Any] = []
        self.texts: list[str] = []  # of the formulas and conditions that were met
        self.named: list[tuple[str, object]] = []  # what is kept for each name that code reads
        self.is_plain = True  # whether an ordinary pickle would do as well
        self._usage = usage
        self._goes_by_name = goes_by_name
        self._excerpts: dict[int, Excerpt] = {}
        self._positions: dict[int, int] = {}  # in ``outside``
        self._scopes: dict[int, dict[str, object]] = {}  # functions still share their globals

    @classmethod
    def having_dumped(cls, value: object, goes_by_name: Callable[[Any], bool]) -> Self:
        """Pickle a value, and again for as long as a pass finds that more of an object is read."""
        usage = Usage()
        while True:
            extent = usage.extent()
            pickler = cls(usage, goes_by_name)
            pickler.dump(value)
            if usage.extent() == extent:
                return pickler

    def persistent_id(self, value: object) -> int | None:
        if type(value) in _SINGLE_VALUES:
            return None
        self._usage.whole[id(value)] = value
        if id(value) not in self._positions and self._stays_outside(value):
            self._positions[id(value)] = len(self.outside)
            self.outside.append(value)
        return self._positions.get(id(value))

    def _stays_outside(self, value: object) -> bool:
        if isinstance(value, type):
            return not is_plain_class(value) or self._goes_by_name(value)
        if isinstance(value, FunctionType):
            return loaders.TRANSFORM not in vars(value) and self._goes_by_name(value)
        if is_shared(value):
            return True
        if type(value) in (dict, list, tuple, Namespace) or self._reduced_object(value):
            return False
        try:
            return isinstance(value.__reduce_ex__(5), str)
        except Exception:  # a module, a lock or an open file
            return True

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Namespace):
            self.texts.append(value.text)
            reduced: Reduced | None = dict, (self._needed(value, reads_in_text(value.text, value)),)
        elif isinstance(value, type):
            reduced = reduced_class(value)
        elif isinstance(value, FunctionType):
            reduced = self._reduced_function(value)
        else:
            reduced = self._reduced_object(value)
        self.is_plain &= reduced is None
        return reduced or NotImplemented

    def _reduced_object(self, value: object) -> Reduced | None:
        return _reduced_holder(value)

    def _reduced_function(self, function: FunctionType) -> Reduced:
        if loaders.TRANSFORM in vars(function):
            return loaders.restore_transform, (vars(function)[loaders.TRANSFORM],)
        code = function.__code__
        scope = self._needed(function.__globals__, reads_in_code(code))
        closure = closure_of(function)
        closure |= self._needed(closure, reads_in_code(code, CELLS))
        attributes = {name: getattr(function, name) for name in _NAMES_OF_FUNCTION} | vars(function)
        attributes.pop("__wrapped__", None)
        defaults = [function.__defaults__, list((function.__kwdefaults__ or {}).values())]
        self.named.append((f"a default of {code.co_name}", defaults))

        cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
        shared_scope = self._scopes.setdefault(id(function.__globals__), {})
        call = loaders.restore_definition, (CodeOf(function), shared_scope, cells)
        return *call, (scope, closure, attributes), None, None, loaders.restore_variables

    def _needed(self, values: Mapping[str, object], reads: Iterable[Read]) -> dict[str, object]:
        """Return the values that are read, each as an excerpt where that will do."""
        reads = [(name, path) for name, path in reads if name in values]
        for name, path in reads:
            self._usage.follow(values[name], path)
        needed = {name: self._usage.needed(values[name], self._excerpts) for name, _ in reads}
        self.named.extend(needed.items())
        return needed


def _reduced_holder(value: Any) -> Reduced | None:
    """Return how to rebuild the things that hold functions, where pickle has no way."""
    kind = type(value)
    if kind is Excerpt:
        return loaders.restore_excerpt, (value.excerpt_entries,)
    if kind is CellType:
        return loaders.restore_cell, ()
    if kind is MethodType and is_users_function(value.__func__):
        return loaders.restore_method, (value.__func__, value.__self__)
    if kind is staticmethod or kind is classmethod:
        return kind, (value.__func__,)
    if kind is property:
        return property, (value.fget, value.fset, value.fdel)
    if kind is functools.cached_property:
        return kind, (value.func,), {"attrname": value.attrname}
    if kind is np.vectorize:
        return kind, (value.pyfunc, value.otypes, "", value.excluded, False, value.signature)
    if kind is CACHED_FUNCTION and not is_library(value.__module__):
        return loaders.restore_cached, (value.__wrapped__, value.cache_parameters())
    return None


def is_shared(value: object) -> bool:
    """Tell data and the package's own objects, of which a file should hold only one copy."""
    kind = type(value)
    if kind is Namespace or kind is Excerpt:
        return False
    is_ours = str(kind.__module__).startswith("surveymodels.") or hasattr(kind, "_stored_as")
    return is_ours or isinstance(value, _DATA)


def closure_of(function: FunctionType) -> dict[str, object]:
    """Return the values of the variables that a function has from enclosing ones."""
    values = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with contextlib.suppress(ValueError):  # not yet assigned
            values[name] = cell.cell_contents
    return values


def outer_values(function: FunctionType) -> dict[str, object]:
    """Return the globals that a function reads, and the values in its closure."""
    scope = function.__globals__
    names = [name for name, _ in reads_in_code(function.__code__) if name in scope]
    return {name: scope[name] for name in names} | closure_of(function)
