"""Taking a user's class apart into its name, bases and members."""

from __future__ import annotations

import abc
import dataclasses
import inspect
from typing import Any

from surveymodels.persistence import loaders
from surveymodels.persistence.libraries import is_library

# What Python adds to a class by itself, and annotations, which its versions keep in different ways.
_AUTOMATIC = {
    *("__dict__", "__weakref__", "_abc_impl", "__slotnames__", "__replace__"),
    *("__annotations__", "__annotate_func__", "__annotations_cache__"),
    *("__dataclass_fields__", "__dataclass_params__"),
}
_IMMUTABLE = 1 << 8  # the flag of a class that is written in C
_FIELD_OPTIONS = "default", "default_factory", "init", "repr", "hash", "compare", "kw_only"
_DATACLASS_OPTIONS = "init", "repr", "eq", "order", "unsafe_hash", "frozen"


def is_plain_class(kind: type) -> bool:
    """Tell a class of the user's that its name, bases and members describe in full."""
    if type(kind) not in (type, abc.ABCMeta) or is_library(kind.__module__):
        return False
    if kind.__flags__ & _IMMUTABLE:
        return False
    for base in kind.__mro__[:-1]:  # all but object
        members = vars(base)
        if base.__module__.startswith("surveymodels.") or members.get("__slots__"):
            return False
        has_own_constructor = "__new__" in members and base.__module__ != "builtins"
        if has_own_constructor or "__init_subclass__" in members:
            return False
    fields = vars(kind).get("__dataclass_fields__", {}).values()
    return not any("InitVar" in str(field.type) for field in fields)


def reduced_class(kind: Any) -> tuple[object, ...]:
    """Return how pickle is to rebuild a plain class."""
    members = {"__qualname__": kind.__qualname__}
    for name, member in dict(vars(kind)).items():
        if name not in _AUTOMATIC and not _is_generated(member):
            members[name] = member
    call = loaders.restore_class, (kind.__name__, kind.__bases__)
    if "__dataclass_fields__" not in vars(kind):
        return *call, members, None, None, loaders.restore_members

    fields = {field.name: _options(field, _FIELD_OPTIONS) for field in dataclasses.fields(kind)}
    state = members, fields, _options(kind.__dataclass_params__, _DATACLASS_OPTIONS)
    return *call, state, None, None, loaders.restore_dataclass


def _is_generated(member: object) -> bool:
    """Tell a method that ``dataclass`` wrote, which has no source."""
    if not inspect.isfunction(member):
        return False
    code = getattr(inspect.unwrap(member), "__code__", member.__code__)
    return code.co_qualname.startswith("__create_fn__")


def _options(holder: object, names: tuple[str, ...]) -> dict[str, object]:
    options = {name: getattr(holder, name) for name in names}
    return {name: value for name, value in options.items() if value is not dataclasses.MISSING}
