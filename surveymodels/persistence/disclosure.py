"""Finding what a file would hold that its code may not need."""

from __future__ import annotations

import argparse
import enum
import functools
import itertools
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from types import CodeType, FunctionType, SimpleNamespace
from typing import Any

import pandas as pd

from surveymodels.errors.messages import listing
from surveymodels.persistence.classes import is_plain_class
from surveymodels.persistence.libraries import is_library
from surveymodels.persistence.reads import Read, codes_in, instructions

_RECORDS = SimpleNamespace, argparse.Namespace
_NAMING = "LOAD_ATTR", "LOAD_CONST"
_CALLED_BY_FORMULAS = {"__call__", "memorize_chunk", "memorize_finish", "transform"}
_WRITTEN = {"attribute": ".{}", "item": "[{!r}]", "call": "{!r}"}


def whole_object_messages(
    reads: Sequence[tuple[Read, object]], functions: Iterable[FunctionType]
) -> Iterator[str]:
    """Name each object that is saved whole and has entries which the saved code never names."""
    words = _words_in(functions, {step.key for read, _ in reads for step in read.path})
    seen: dict[int, object] = {}
    for read, value in reads:
        if read.is_lookup and isinstance(value, Mapping):
            continue
        name = read.name + "".join(_WRITTEN[kind].format(key) for kind, key in read.path)
        if hasattr(type(value), "_stored_as") and not isinstance(value, type):
            yield (
                f"The whole of {name} is in the file, with the data that it was built from. To "
                "leave them out, take the numbers that are needed from it beforehand."
            )
        unnamed = list(dict.fromkeys(_unnamed_keys(value, words, seen)))
        if unnamed:
            yield (
                f"The whole of {name} is in the file, with {listing(unnamed)}, since it cannot be "
                "told which of its entries are read. To leave the others out, pass only the entry "
                "that is needed, or read it by a fixed key, as in settings['cut']."
            )


def _words_in(functions: Iterable[FunctionType], named: set[object]) -> set[object]:
    """Add the attributes, constants and parameters of all but the methods that nothing calls."""
    words = named | _CALLED_BY_FORMULAS
    waiting = [function.__code__ for function in functions]
    while reached := [code for code in waiting if not _is_method(code) or code.co_name in words]:
        waiting = [code for code in waiting if code not in reached]
        for code in itertools.chain.from_iterable(map(codes_in, reached)):
            words.update(code.co_varnames[: code.co_argcount + code.co_kwonlyargcount])
            words.update(word for operation, word in instructions(code) if operation in _NAMING)
    return words


def _is_method(code: CodeType) -> bool:
    scopes = code.co_qualname.split(".")
    return len(scopes) > 1 and all(name.isidentifier() for name in scopes[-2:])


def _unnamed_keys(value: Any, words: set[object], seen: dict[int, object]) -> Iterator[object]:
    """Yield the columns, keys and attributes, at any depth, that are not among some words."""
    if id(value) in seen or isinstance(value, str | numbers.Number):
        return
    seen[id(value)] = value
    if isinstance(value, pd.DataFrame):
        yield from (column for column in value.columns if column not in words)
    elif isinstance(value, functools.partial):
        yield from _unnamed_keys([value.func, *value.args, *value.keywords.values()], words, seen)
    elif type(value) is list or type(value) is tuple:
        for item in value:
            yield from _unnamed_keys(item, words, seen)
    for key, entry in _entries(value).items():
        if key in words or callable(entry):
            yield from _unnamed_keys(entry, words, seen)
        elif not _is_numbers(entry):  # as in a table of points or of knots
            yield key


def _is_numbers(entry: object) -> bool:
    items = entry if isinstance(entry, list | tuple) else [entry]
    return all(isinstance(item, numbers.Number | None) for item in items)


def _entries(value: Any) -> Mapping[Any, object]:
    """Return a mapping's items, or the attributes of a user's object and of its class."""
    if isinstance(value, Mapping):
        return value
    if isinstance(value, _RECORDS):
        return vars(value)
    kind = value if isinstance(value, type) else type(value)
    if is_library(kind.__module__) or issubclass(kind, enum.Enum):
        return {}
    members: dict[str, object] = {}
    for base in filter(is_plain_class, kind.__mro__):
        members |= vars(base)
    if value is not kind:
        slots = (*getattr(kind, "_fields", ()), *getattr(kind, "__slots__", ()))
        members |= {name: getattr(value, name, None) for name in slots}
        members |= getattr(value, "__dict__", {})
    return {
        name: member
        for name, member in members.items()
        if not (name.startswith(("__", "_abc_")) or hasattr(type(member), "__get__"))
    }
