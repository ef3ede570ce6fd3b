"""What a user should know, when saving, of the code and values that go into the file.

See "What a file holds of your code", docs/input.md.
"""

from __future__ import annotations

import argparse
import functools
import os
import re
import sys
from collections.abc import Iterable, Iterator, Mapping
from types import CodeType, FunctionType, MethodType, ModuleType, SimpleNamespace
from typing import Any

import pandas as pd

from surveymodels.errors.messages import listing
from surveymodels.persistence.classes import is_plain_class
from surveymodels.persistence.excerpts import values_in
from surveymodels.persistence.libraries import is_library
from surveymodels.persistence.pickling import CodePickler
from surveymodels.persistence.reads import codes_in, computes_names, instructions, words_in
from surveymodels.persistence.sources import Sources, suits_oldest_python

_CALLED_BY_FORMULAS = {"__call__", "memorize_chunk", "memorize_finish", "transform"}
_LOOKUP_TABLE = re.compile(r"\.(?:map|replace|isin|rename_categories)\(@?(\w+)")


def words_of(texts: Iterable[str], functions: Iterable[FunctionType]) -> set[str]:
    """Return the names and texts in the pickled code, apart from methods that nothing calls."""
    words = set(re.findall(r"\w+", " ".join(texts))) | _CALLED_BY_FORMULAS
    waiting = [function.__code__ for function in functions]
    while reached := [code for code in waiting if code.co_name in words or not _is_method(code)]:
        waiting = [code for code in waiting if code not in reached]
        for code in reached:
            words.update(words_in(code), code.co_varnames)
    return words


def _is_method(code: CodeType) -> bool:
    return re.search(r"\w\.\w+$", code.co_qualname) is not None


def shortfalls(
    value: object, pickler: CodePickler, sources: Sources, words: set[str], obstacle: str
) -> Iterator[str]:
    """Yield the warnings for a pickled value. ``obstacle`` says why some code went by name."""
    for function, source in sources.items():
        yield from _of_function(function, source)
    for each in pickler.outside:
        yield from _of_name(each, bool(pickler.named), obstacle)
    if pickler.named:
        yield from _of_whole_objects(value, pickler, sources, words)


def _of_function(function: FunctionType, source: str | None) -> Iterator[str]:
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
    steps = [step for inner in codes_in(code) for step in instructions(inner)]
    for module in (module for operation, module in steps if operation == "IMPORT_NAME"):
        if not module or (module in sys.modules and not is_library(module)):
            yield (
                f"{subject} imports {module or 'from its package'} when it runs, and that "
                "code is not saved. Move the import to the top of the file."
            )


def _of_name(value: Any, is_read_by_code: bool, obstacle: str) -> Iterator[str]:
    """Say that a module, class or function of the user's is saved without its code."""
    if value is os.getenv:
        yield (
            "The code calls os.getenv, so it reads the environment in which the file is loaded. "
            "To save the value, write os.environ['NAME'] or os.environ.get('NAME')."
        )
    if not isinstance(value, ModuleType | type | FunctionType):
        return
    module = value.__name__ if isinstance(value, ModuleType) else value.__module__
    subject = f"{getattr(value, '__qualname__', module)} is saved by name only{obstacle}."
    if module == "__main__":
        yield f"{subject} Define it again before loading, or move it to a module."
    elif is_read_by_code and not is_library(module):  # a model class in a module is as it should be
        yield f"{subject} Make sure that {module} can be imported where the file is loaded."


def _of_whole_objects(
    value: object, pickler: CodePickler, sources: Sources, words: set[str]
) -> Iterator[str]:
    """Name what is saved whole, with text or columns that the saved code never names."""
    tables = _LOOKUP_TABLE.findall(" ".join([*pickler.texts, *filter(None, sources.values())]))
    named = [(name, kept) for name, kept in pickler.named if name not in tables]
    if callable(value):
        named.append(("the object that was passed as a function", value))
    unread = [(name, list(_keys_of_text(list(values_in(kept)), None, {}))) for name, kept in named]
    for each in pickler.outside:
        if isinstance(each, pd.DataFrame):
            unread.append(("a frame that the code reads", list(each.columns)))
        elif hasattr(type(each), "_stored_as"):
            yield (
                f"The code reads a {type(each).__name__}, which is in the file with the data that "
                "it was built from. To leave them out, take the numbers needed from it beforehand."
            )

    for name, keys in unread:
        keys = [key for key in dict.fromkeys(keys) if key not in words]
        if keys:
            yield (
                f"The whole of {name} is in the file, with {listing(keys)}. To leave those out, "
                "pass only the entry that is needed, or write its key out, as in settings['cut']."
            )


def _keys_of_text(value: Any, key: object, seen: dict[int, object]) -> Iterator[object]:
    """Yield the keys and attributes, at any depth, under which there is text."""
    if isinstance(value, str | bytes):
        if key is not None:
            yield key
    elif id(value) not in seen:
        seen[id(value)] = value
        for inner_key, entry in _entries(value, key):
            yield from _keys_of_text(entry, inner_key, seen)


def _entries(value: Any, key: object) -> list[tuple[object, object]]:
    """Return what a container or a user's object holds. An entry with no key has its holder's."""
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, list | tuple):
        return list(zip(getattr(value, "_fields", [key] * len(value)), value, strict=True))
    if isinstance(value, MethodType):
        return [(key, value.__self__)]
    if isinstance(value, functools.partial):
        return [(key, [value.func, value.args, value.keywords])]

    kind = value if isinstance(value, type) else type(value)
    if is_library(kind.__module__) and kind not in (SimpleNamespace, argparse.Namespace):
        return []
    holders = list(filter(is_plain_class, kind.__mro__))
    if value is not kind:
        holders.append(value)
    members = [item for holder in holders for item in getattr(holder, "__dict__", {}).items()]
    members += [(name, getattr(value, name, None)) for name in getattr(kind, "__slots__", ())]
    return [(name, member) for name, member in members if not name.endswith("_")]
