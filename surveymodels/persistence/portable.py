"""Saving a user's code so that another process can load it, and saying where that falls short.

See "What a file holds of your code", docs/input.md.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import importlib.util
import marshal
import operator
import os
import pickle
import pkgutil
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
import pandas as pd

from surveymodels.errors import DataWarning, ignoring, warn
from surveymodels.persistence import loaders
from surveymodels.persistence.classes import is_plain_class, reduced_class
from surveymodels.persistence.disclosure import whole_object_messages
from surveymodels.persistence.excerpts import Usage
from surveymodels.persistence.libraries import is_library
from surveymodels.persistence.pickling import (
    CodePickler,
    Reduced,
    found_by_name,
    is_from_package,
)
from surveymodels.persistence.reads import Read, codes_in, computes_names, instructions
from surveymodels.persistence.sources import FILE_NAME, enclosure_of, source_of, suits_oldest_python

_CACHED_FUNCTION = type(functools.cache(len))


class _Call:
    """Unpickles as ``function(*args)``."""

    def __init__(self, function: Callable[..., object], *args: object) -> None:
        self.call = function, args

    def __reduce__(self) -> Reduced:
        return self.call


class _Cautioned:
    """Unpickles as a value, and gives warnings when it is pickled but not when it is copied."""

    def __init__(self, value: object, messages: Sequence[str]) -> None:
        self._value = value
        self._messages = messages

    def __reduce__(self) -> Reduced:
        for message in self._messages:
            warn(message, DataWarning)
        return operator.getitem, ([self._value], 0)

    def __deepcopy__(self, memo: dict[int, object]) -> object:
        return copy.deepcopy(self._value, memo)


class Attributes:
    """Unpickles as a dict of attributes, less those that cannot be pickled.

    ``is_rebuilt`` says that a constructor runs on loading, and sets such attributes again.
    """

    def __init__(self, values: Mapping[str, object], is_rebuilt: bool = True) -> None:
        self._values = values
        self._is_rebuilt = is_rebuilt

    def __reduce__(self) -> Reduced:
        kept = {}
        messages = []
        for name, value in self._values.items():
            try:
                stored = portable(value)
                with ignoring(DataWarning):
                    pickle.dumps(stored, protocol=5)
                kept[name] = stored
            except Exception as error:  # an object's own __reduce__ may raise anything
                messages.append(
                    f"The attribute {name!r} is left out of the file ({error}). Set it again "
                    "after loading."
                )
        return dict, (_Cautioned(kept, messages) if messages and not self._is_rebuilt else kept,)


def portable(value: object) -> object:
    """Return the value, or a stand-in that unpickles as it and carries the user's code in it."""
    if _is_shared(value) or isinstance(value, str | int | float | None):
        return value
    saver = _saver_of(value)
    stored = value
    if saver.has_code:
        stored = _Call(loaders.restore_value, saver.file.getvalue(), saver.outside)
    if saver.usage.submodules:
        imports = [_Call(loaders.restore_module, name) for name in sorted(saver.usage.submodules)]
        stored = _Call(operator.getitem, [stored, *imports], 0)
    messages = list(dict.fromkeys(saver.shortfalls(value)))
    return _Cautioned(stored, messages) if messages else stored


def _saver_of(value: object) -> _Saver:
    """Pickle a value; if its code reads something like an open file, name that code instead."""
    try:
        return _Saver.having_dumped(value, (), "")
    except Exception as error:
        for by_name in ((type,), (type, FunctionType)):
            with contextlib.suppress(Exception):
                return _Saver.having_dumped(value, by_name, f" ({error})")
        raise


def _is_shared(value: object) -> bool:
    """Tell data and designs, of which the file should hold one copy however often they are used."""
    is_data = isinstance(value, pd.DataFrame | pd.Series | np.ndarray)
    return is_data or (is_from_package(value) and type(value) is not _Call)


class _Saver(CodePickler):
    """Writes the user's functions and classes with their code, and libraries' by name."""

    def __init__(self, usage: Usage, by_name: tuple[type, ...], obstacle: str) -> None:
        super().__init__(usage)
        self.has_code = False
        self._by_name = by_name  # the kinds that go by name wherever they have one
        self._obstacle = obstacle  # why they do
        self._named: list[Any] = []  # the user's modules, classes and functions that go by name
        self._sources: dict[FunctionType, str | None] = {}

    def stays_outside(self, value: object) -> bool:
        return _is_shared(value)

    def reducer_override(self, value: Any) -> Any:
        reduced = super().reducer_override(value)
        if reduced is NotImplemented:
            reduced = self._reduced(value)
        self.has_code |= reduced is not NotImplemented
        return reduced

    def _reduced(self, value: Any) -> Any:
        if isinstance(value, ModuleType):
            if not is_library(value.__name__):
                self._named.append(value)
            return loaders.restore_module, (value.__name__,)
        if type(value) is type(os.environ):
            return dict, (dict(value),)
        if not isinstance(value, FunctionType | type | _CACHED_FUNCTION):
            return NotImplemented

        namesake = found_by_name(value)
        if is_library(value.__module__) and (namesake is value or isinstance(value, type)):
            return NotImplemented
        if isinstance(value, self._by_name) and namesake is not None:
            self._named.append(value)
            return pkgutil.resolve_name, (f"{value.__module__}:{value.__qualname__}",)
        if isinstance(value, FunctionType):
            return self._reduced_with_source(value)
        if not isinstance(value, type):
            cache = _Call(functools.lru_cache, *value.cache_parameters().values())
            return operator.call, (cache, value.__wrapped__)
        if namesake is not value and is_plain_class(value):  # a copy, or one within a function
            return reduced_class(value)
        self._named.append(value)
        return NotImplemented

    def _reduced_with_source(self, function: FunctionType) -> Reduced:
        source = self._sources[function] = source_of(function)
        bytecode = importlib.util.MAGIC_NUMBER, marshal.dumps(_without_path(function.__code__))
        code = _Call(loaders.restore_bytecode, source, enclosure_of(function.__code__), bytecode)
        return self.reduced_function(function, code, {"stored_source": source})

    def shortfalls(self, value: object) -> Iterator[str]:
        """Yield what the user should know of the pickle that has been written."""
        for named in self._named:
            is_module = isinstance(named, ModuleType)
            module = named.__name__ if is_module else named.__module__
            # A model class or an attribute's class, in a module, is where it should be.
            if module == "__main__" or self._sources or self.whole_reads:
                yield _by_name_message(named, module, self._obstacle)

        for function, source in self._sources.items():
            yield from _shortfalls_of(function, source)

        reads = list(self.whole_reads)
        if any(end is os.getenv for _, end in reads):
            yield (
                "The code calls os.getenv with a name that it computes, so it reads the "
                "environment in which the file is loaded. Write the name out, or pass the value."
            )
        if callable(value):
            reads.append((Read(f"the {type(value).__name__} that was passed"), value))
        if reads:  # a library's object, such as frame.loc, may hold a frame out of sight
            frames = [each for each in self.outside if isinstance(each, pd.DataFrame)]
            reads += [(Read("a frame that the code reaches"), frame) for frame in frames]
        yield from whole_object_messages(reads, self._sources)


def _by_name_message(named: Any, module: str, obstacle: str) -> str:
    if isinstance(named, ModuleType):
        subject = f"The module {module}"
    else:
        subject = f"The {'class' if isinstance(named, type) else 'function'} {named.__qualname__}"
    if module == "__main__":
        remedy = "Define it again before loading, or move it to a module that can be imported."
    else:
        remedy = f"Make sure that {module} can be imported where the file is loaded."
    return f"{subject} is saved by name only, without its code{obstacle}. {remedy}"


def _shortfalls_of(function: FunctionType, source: str | None) -> Iterator[str]:
    """Yield the reasons why a function that is saved with its code may not run elsewhere."""
    code = function.__code__
    subject = f"The function {code.co_qualname}"
    version = "{}.{}".format(*sys.version_info)
    if source is None:
        yield (
            f"{subject} has no source, or its file has changed, so the saved file loads only on "
            f"Python {version}. For other versions, define it in a .py file and run that again."
        )
    elif not suits_oldest_python(source):
        yield (
            f"{subject} has syntax that is new since Python 3.11, so the saved file may not load "
            f"before {version}. For older versions, write it without that syntax."
        )
    if computes_names(code):
        yield (
            f"{subject} looks variables up by their names in text, so the file may lack some. "
            "Name them in its code, or pass them as arguments."
        )
    for inner in codes_in(code):
        for operation, module in instructions(inner):
            if operation == "IMPORT_NAME" and _is_users_import(module):
                yield (
                    f"{subject} imports {module or 'from its package'} when it runs, and that "
                    "code is not saved. Move the import to the top of the file."
                )


def _is_users_import(module: str) -> bool:
    return not module or (module in sys.modules and not is_library(module))


def _without_path(code: CodeType) -> CodeType:
    """Keep the author's file names out of a stored object."""
    constants = tuple(
        _without_path(constant) if isinstance(constant, CodeType) else constant
        for constant in code.co_consts
    )
    return code.replace(co_filename=FILE_NAME, co_consts=constants)
