"""Keeping, of a dict, object, frame or module, only the entries that are read.

See "What a file holds of your code", docs/input.md.
"""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping
from types import ModuleType
from typing import Any

import pandas as pd

from surveymodels.persistence.libraries import is_library
from surveymodels.persistence.reads import Step


class Excerpt:
    """Stands in for an object, and answers only what was asked of that."""

    def __init__(self, entries: dict[Step, Any]) -> None:
        self.excerpt_entries = entries

    def __getitem__(self, key: object) -> object:
        return self.excerpt_entries["item", key]

    def __getattr__(self, name: str) -> object:
        entries = vars(self).get("excerpt_entries", {})
        if name == "get":
            return lambda *arguments: entries["get", arguments]
        if ("attribute", name) not in entries:
            raise AttributeError(name)
        return entries["attribute", name]


class Usage:
    """What all the code within one value reads of each object.

    An object that is needed whole anywhere is whole everywhere, so that what one function writes
    to it another can read. Objects are held beside their ids, which keeps those from being reused.
    """

    def __init__(self) -> None:
        self.whole: dict[int, object] = {}
        self._parts: dict[int, tuple[object, dict[Step, object]]] = {}

    def extent(self) -> int:
        """Return a count that grows whenever an excerpt made earlier may have become wrong."""
        n_entries = sum(len(entries) for _, entries in self._parts.values())
        return n_entries + len(self._parts.keys() & self.whole.keys())

    def follow(self, value: object, path: Iterable[Step]) -> None:
        """Note one read of a value."""
        for step in path:
            try:
                entry = _look_up(value, step)
                entries = self._parts.setdefault(id(value), (value, {}))[1]
                value = entries.setdefault(step, entry)
            except Exception:  # the code may expect a look-up to fail, or never come to it
                break
        self.whole[id(value)] = value

    def needed(self, value: object, excerpts: dict[int, Excerpt]) -> object:
        """Return the value or its excerpt; ``excerpts`` has those made so far."""
        if id(value) in self.whole or id(value) not in self._parts:
            return value
        if id(value) not in excerpts:
            excerpts[id(value)] = Excerpt({})
            for step, entry in self._parts[id(value)][1].items():
                excerpts[id(value)].excerpt_entries[step] = self.needed(entry, excerpts)
        return excerpts[id(value)]


def _look_up(value: Any, step: Step) -> object:
    """Return an entry; raise if it cannot stand in for the value."""
    kind, key = step
    if isinstance(value, ModuleType | type):
        module = value.__name__ if isinstance(value, ModuleType) else value.__module__
        if is_library(module) and value is not os:  # os leads to the environment's variables
            raise LookupError
    if kind == "get" and issubclass(type(value), Mapping | Excerpt):
        return value.get(*key)
    if kind == "item":
        return value[key]
    if kind == "get" or hasattr(Excerpt, key):  # such as __dict__
        raise LookupError
    entry = getattr(value, key)
    is_method = callable(entry) and getattr(entry, "__self__", None) is value
    is_table = type(value).__module__.startswith(("numpy", "pandas"))
    if is_method or (is_table and not isinstance(entry, pd.Series)):  # it may read any of the value
        raise LookupError
    return entry


def values_in(value: object) -> Iterator[object]:
    """Yield the values that an excerpt holds at any depth, or any other value itself."""
    found = [value]
    for each in found:
        if isinstance(each, Excerpt):
            known = set(map(id, found))
            found.extend(entry for entry in each.excerpt_entries.values() if id(entry) not in known)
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
            joined[key] = Excerpt(united(earlier.excerpt_entries, value.excerpt_entries))
    return joined
