"""Finding what a file would hold that its code may not need."""

from __future__ import annotations

import argparse
import functools
import numbers
from collections.abc import Iterator, Mapping, Set
from types import SimpleNamespace
from typing import Any

import pandas as pd

from surveymodels.errors.messages import listing
from surveymodels.persistence.libraries import is_library
from surveymodels.persistence.reads import Read

_RECORDS = SimpleNamespace, argparse.Namespace
_WRITTEN = {"attribute": ".{}", "item": "[{!r}]", "call": "{!r}"}


def whole_object_message(read: Read, value: object, words: Set[object]) -> str | None:
    """Say that an object is saved whole, if it has entries that the stored code never names.

    ``words`` are the names and constants in that code.
    """
    unnamed = [] if read.is_lookup else list(dict.fromkeys(_unnamed_keys(value, words, set())))
    if not unnamed:
        return None
    name = read.name + "".join(_WRITTEN[kind].format(key) for kind, key in read.path)
    return (
        f"The whole of {name} is in the file, with {listing(unnamed)}, since it cannot be told "
        "which of its entries are read. To leave the others out, pass only the entry that is "
        "needed, or read it by a fixed key, as in settings['cut']."
    )


def _unnamed_keys(value: Any, words: Set[object], seen: set[int]) -> Iterator[object]:
    """Yield such columns, keys and attributes at any depth. Those of one number are harmless."""
    if id(value) in seen:
        return
    seen.add(id(value))
    if isinstance(value, pd.DataFrame):
        yield from (column for column in value.columns if column not in words)
    elif type(value) is list or type(value) is tuple:
        for item in value:
            yield from _unnamed_keys(item, words, seen)
    for key, entry in _entries(value).items():
        if key in words or callable(entry):
            yield from _unnamed_keys(entry, words, seen)
        elif not isinstance(entry, numbers.Number | None):
            yield key


def _entries(value: Any) -> Mapping[Any, object]:
    """Return a mapping's items, or the attributes of a user's object and of its class."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, functools.partial):
        return {"": (value.func, value.args), **value.keywords}
    if isinstance(value, tuple) and hasattr(value, "_fields"):
        return dict(zip(value._fields, value, strict=True))
    kind = value if isinstance(value, type) else type(value)
    if is_library(kind.__module__) and not isinstance(value, _RECORDS):
        return {}
    members = {**vars(kind), **getattr(value, "__dict__", {})}
    return {
        name: member
        for name, member in members.items()
        if not (name.startswith(("__", "_abc_")) or hasattr(type(member), "__get__"))
    }
