"""Saving a user's code so that another process can load it.

See "What a file holds of your code", docs/input.md.
"""

from __future__ import annotations

import copy
import operator
import pickle
import pkgutil
import sys
from collections.abc import Callable, Mapping, Sequence
from types import FunctionType, ModuleType
from typing import Any

from surveymodels.errors import DataWarning, ignoring, warn
from surveymodels.persistence import loaders
from surveymodels.persistence.libraries import is_users_function
from surveymodels.persistence.pickling import CodeOf, CodePickler, Reduced, is_shared
from surveymodels.persistence.shortfalls import shortfalls, words_of
from surveymodels.persistence.sources import Sources, bytecode_of, enclosure_of, source_of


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
    if is_shared(value) or isinstance(value, str | int | float | None):
        return value
    obstacle = ""
    # Code that reads what cannot be pickled, such as an open file, goes by its name.
    for kinds in ((), (type,), (type, FunctionType)):
        try:
            return _with_code(value, kinds, obstacle)
        except Exception as error:  # an object's own __reduce__ may raise anything
            obstacle = obstacle or f" ({error})"
    return value  # pickle will raise it again, for the user to see


def _with_code(value: object, named_kinds: tuple[type, ...], obstacle: str) -> object:
    def goes_by_name(named: Any) -> bool:
        namesake = _found_by_name(named)
        if namesake is named and not is_users_function(named):
            return True
        return namesake is not None and isinstance(named, named_kinds)

    pickler = CodePickler.having_dumped(value, goes_by_name)
    functions = [each.function for each in pickler.outside if isinstance(each, CodeOf)]
    sources = {function: source_of(function) for function in functions}
    words = words_of(pickler.texts, functions)
    outside = [_storable(each, sources, words) for each in pickler.outside]
    stored = value
    if not pickler.is_plain or any(map(operator.is_not, outside, pickler.outside)):
        stored = _Call(loaders.restore_value, pickler.file.getvalue(), outside)
    messages = list(dict.fromkeys(shortfalls(value, pickler, sources, words, obstacle)))
    return _Cautioned(stored, messages) if messages else stored


def _storable(value: Any, sources: Sources, words: set[str]) -> object:
    """Return what stands in a file for an object that was left outside; raise if nothing can."""
    if isinstance(value, CodeOf):
        code = value.function.__code__
        source = sources[value.function]
        return _Call(loaders.restore_code, source, bytecode_of(code), enclosure_of(code))
    if isinstance(value, ModuleType):
        return _Call(loaders.restore_module, value.__name__, *_submodules(value.__name__, words))
    if isinstance(value, type | FunctionType) and _found_by_name(value) not in (None, value):
        # It is a copy, which loads as its original.
        return _Call(pkgutil.resolve_name, f"{value.__module__}:{value.__qualname__}")
    if not is_shared(value):
        pickle.dumps(value, protocol=5)
    return value


def _submodules(package: str, words: set[str]) -> list[str]:
    """Return those that the code may name, since importing the package need not load them."""
    names = [f"{package}.{word}" for word in sorted(words) if f"{package}.{word}" in sys.modules]
    return names + [inner for name in names for inner in _submodules(name, words)]


def _found_by_name(value: Any) -> object:
    """Return what a function's or class's module has under its name; None if nothing."""
    try:
        return operator.attrgetter(value.__qualname__)(sys.modules[value.__module__])
    except (AttributeError, KeyError):
        return None
