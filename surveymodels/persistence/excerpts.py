"""Keeping, of a dict, object, frame or module, only the entries that are read.

See "What a file holds of your code", docs/input.md.
"""

from __future__ import annotations

import datetime
import numbers
import os
import sys
from collections.abc import Iterable, Iterator, Mapping
from types import FunctionType, MethodType, ModuleType
from typing import Any

from surveymodels.persistence.libraries import is_library
from surveymodels.persistence.reads import CALLED, Step

_SINGLE_VALUES = str, bytes, numbers.Number, datetime.date, type(None)


class Excerpt:
    """Stands in for an object, and answers only what was asked of that."""

    def __init__(self, entries: dict[tuple[str, object], Any]) -> None:
        self._excerpt_entries = entries

    def __getattr__(self, name: str) -> object:
        try:
            return vars(self)["_excerpt_entries"]["attribute", name]
        except KeyError:
            raise AttributeError(name) from None

    def __getitem__(self, key: object) -> object:
        return self._excerpt_entries["item", key]

    def __call__(self, /, *args: object, **kwargs: object) -> object:
        if CALLED in self._excerpt_entries:
            return self._excerpt_entries[CALLED](*args, **kwargs)
        return self._excerpt_entries["call", args]


def entries_of(excerpt: Excerpt) -> dict[tuple[str, object], Any]:
    """Return what an excerpt holds, by the kind and key of each step."""
    return vars(excerpt)["_excerpt_entries"]


def values_in(value: object) -> Iterator[object]:
    """Yield the values that an excerpt holds at any depth, or any other value itself."""
    found = [value]
    for each in found:
        if isinstance(each, Excerpt):
            known = set(map(id, found))
            found.extend(entry for entry in entries_of(each).values() if id(entry) not in known)
        else:
            yield each


def united(first: Mapping[Any, object], second: Mapping[Any, object]) -> dict[Any, object]:
    """Join the names of two formulas, which may have read different entries of one object."""
    joined = dict(first)
    for key, value in second.items():
        earlier = joined.setdefault(key, value)
        if not isinstance(value, Excerpt):
            joined[key] = value
        elif isinstance(earlier, Excerpt) and earlier is not value:
            joined[key] = Excerpt(united(entries_of(earlier), entries_of(value)))
    return joined


class Usage:
    """What all the code within one value reads of each object.

    An object that is needed whole anywhere is whole everywhere, so that what one function writes
    to it another can read. Objects are held beside their ids, which keeps those from being reused.
    """

    def __init__(self) -> None:
        self.whole: dict[int, object] = {}
        self.submodules: set[str] = set()  # which importing their package may not load
        self._parts: dict[int, tuple[object, dict[Step, object]]] = {}

    def extent(self) -> int:
        """Return a count that grows whenever an excerpt made earlier may have become wrong."""
        n_entries = sum(len(entries) for _, entries in self._parts.values())
        return n_entries + len(self._parts.keys() & self.whole.keys())

    def follow(self, value: Any, path: Iterable[Step]) -> tuple[object, list[Step]]:
        """Note a read. Return the object that it needs whole, and the steps that lead there."""
        taken: list[Step] = []
        owner = None
        for step in path:
            if _is_library_module(value):
                inner = vars(value).get(step.key)
                name = f"{value.__name__}.{step.key}"
                if inner is None or inner is not sys.modules.get(name):
                    break
                self.submodules.add(name)
            elif _can_take(step, value, owner, taken):
                entries = self._parts.setdefault(id(value), (value, {}))[1]
                try:
                    inner = entries[step] if step in entries else _take(step, value)
                except Exception:  # the code may expect that, or never come here
                    break
                entries[step] = inner
            else:
                break
            owner, value = value, inner
            taken.append(step)

        if taken and _is_library_method(value, owner):
            value = owner
            taken.pop()
        self.whole[id(value)] = value
        return value, taken

    def divide(self, value: object) -> None:
        """Let an object be an excerpt even if nothing of it is read."""
        if _is_divisible(value):
            self._parts.setdefault(id(value), (value, {}))

    def needed(self, value: object, excerpts: dict[int, Excerpt]) -> object:
        """Return the value or its excerpt; ``excerpts`` has those made so far."""
        if id(value) in self.whole or id(value) not in self._parts:
            return value
        if id(value) not in excerpts:
            excerpts[id(value)] = Excerpt({})
            for step, entry in self._parts[id(value)][1].items():
                entries_of(excerpts[id(value)])[step.kind, step.key] = self.needed(entry, excerpts)
        return excerpts[id(value)]


def _is_library_module(value: object) -> bool:
    # os is divided like a module of the user's, since it leads to the environment's variables.
    return isinstance(value, ModuleType) and value is not os and is_library(value.__name__)


def _is_divisible(value: object) -> bool:
    if isinstance(value, type):
        return not is_library(value.__module__)
    return not isinstance(value, _SINGLE_VALUES)


def _can_take(step: Step, value: object, owner: object, taken: list[Step]) -> bool:
    """Tell whether a step is a mere look-up, which can be made ahead of the code."""
    if step.kind == "call":
        is_get = isinstance(owner, Mapping) and taken[-1] == ("attribute", "get")
        was_made = isinstance(value, Excerpt) and step in entries_of(value)
        return is_get or was_made or value is os.getenv
    if step == CALLED:
        is_users = not is_library(type(value).__module__) and not isinstance(value, type)
        return is_users and isinstance(type(value).__call__, FunctionType)
    is_special = step.kind == "attribute" and step.key.startswith("__")
    return _is_divisible(value) and not is_special and not isinstance(value, FunctionType)


def _take(step: Step, value: Any) -> object:
    if step.kind == "attribute":
        return getattr(value, step.key)
    return value[step.key] if step.kind == "item" else value(*step.key)


def _is_library_method(value: object, owner: object) -> bool:
    """Tell a method such as ``settings.items``, whose reads of its object are not followed."""
    if not callable(value) or getattr(value, "__self__", None) is not owner:
        return False
    return not isinstance(value, MethodType) or is_library(value.__module__)
