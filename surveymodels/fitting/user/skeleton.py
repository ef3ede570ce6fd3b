"""A user's or statsmodels' model, cut down to what its ``predict`` reads.

See "Your own functions and models", docs/confidentiality.md.
"""

from __future__ import annotations

import inspect
from collections.abc import Iterable, Iterator
from functools import cached_property
from types import FunctionType, SimpleNamespace

import numpy as np
from statsmodels.base.data import ModelData
from statsmodels.base.model import Model

from surveymodels.data.sample_rows import SampleRows
from surveymodels.persistence.libraries import is_users_function
from surveymodels.persistence.pickling import outer_values
from surveymodels.persistence.plain import Plain
from surveymodels.persistence.reads import words_in


class Skeleton:
    """An instance with only the attributes that :func:`plain_skeleton` kept."""

    def __init__(self, plain: Plain) -> None:
        self._plain = plain
        self.instance = _instance(plain)
        self.predict = self.instance.predict

    def __reduce__(self) -> tuple[object, ...]:
        return Skeleton, (self._plain,)


def plain_skeleton(model: object, rows: SampleRows, names: Iterable[str] = ("predict",)) -> Plain:
    """Return a model's class, and the attributes that some of its methods name.

    An array with the sample's rows keeps only its columns. Whatever else holds rows is left out.
    """
    names = _names_read(type(model), names)
    attributes: dict[str, object] = {}
    models = {}
    for name in sorted(names & vars(model).keys()):
        value = vars(model)[name]
        if isinstance(value, ModelData):
            attributes[name] = SimpleNamespace(xnames=value.xnames, ynames=value.ynames)
        elif isinstance(value, Model):
            if not name.startswith("_") and value is not model:
                models[name] = plain_skeleton(value, rows, names - {name})
        elif not type(value).__module__.startswith("surveymodels."):
            emptied = _emptied(value, rows)
            if not rows.are_in(emptied):
                attributes[name] = emptied
    return {"class": type(model), "attributes": attributes, "models": models}


def _instance(plain: Plain) -> Model:
    instance = object.__new__(plain["class"])
    vars(instance).update(plain["attributes"])
    vars(instance).update({name: _instance(model) for name, model in plain["models"].items()})
    return instance


def _emptied(value: object, rows: SampleRows) -> object:
    if isinstance(value, np.ndarray) and value.ndim and len(value) >= rows.count:
        return np.empty((0, *value.shape[1:]), value.dtype)
    if type(value) is dict:
        return {key: _emptied(item, rows) for key, item in value.items()}
    return value


def _names_read(kind: type, start: Iterable[str]) -> set[str]:
    """Return the names in some members' code, and in that of the members and functions it names."""
    names = set(start)
    waiting = [function for name in names for function in _definitions(kind, name)]
    seen = set()
    while waiting:
        function = waiting.pop()
        if function in seen:
            continue
        seen.add(function)
        for name in set(words_in(function.__code__)) - names:
            names.add(name)
            waiting += _definitions(kind, name)
        if is_users_function(function):  # it may hand the model to a function of its own
            waiting += [f for f in outer_values(function).values() if isinstance(f, FunctionType)]
    return names


def _definitions(kind: type, name: str) -> Iterator[FunctionType]:
    """Yield a class's method or property, and those of its bases that it calls by ``super``."""
    for base in kind.__mro__:
        if name not in vars(base):
            continue
        member = vars(base)[name]
        if isinstance(member, cached_property):
            member = member.func
        member = getattr(member, "fget", getattr(member, "__func__", member))
        if not isinstance(member, FunctionType):
            return
        function = inspect.unwrap(member)
        yield member
        if isinstance(function, FunctionType):
            yield function
            if name not in function.__code__.co_names:
                return
