"""The functions that rebuild a user's stored code.

Stored files name them, so their names and parameters are fixed.
"""

from __future__ import annotations

import ast
import builtins
import contextlib
import dataclasses
import functools
import importlib
import importlib.util
import io
import marshal
import pickle
from collections.abc import Callable, Mapping, Sequence
from types import CellType, FunctionType, MethodType, ModuleType
from typing import Any, TypeAlias

from surveymodels.errors import SurveyError
from surveymodels.persistence.excerpts import Excerpt
from surveymodels.persistence.reads import Step, computes_names
from surveymodels.persistence.sources import LAZY_ANNOTATIONS, Bytecode, compiled

Defaults: TypeAlias = tuple[tuple[object, ...] | None, dict[str, object] | None]
Values: TypeAlias = dict[str, Any]

TRANSFORM = "__patsy_stateful_transform__"  # the attribute of a function that holds its class


def restore_value(content: bytes, outside: Sequence[object]) -> Any:
    """Load a value that holds code. ``outside`` has the shared objects that it refers to."""

    class Loader(pickle.Unpickler):
        """Puts the shared objects back in their places."""

        def persistent_load(self, position: int) -> object:
            return outside[position]

    return Loader(io.BytesIO(content)).load()


def restore_module(name: str, *submodules: str) -> ModuleType:
    """Import a module that stored code names."""
    for submodule in submodules:
        with contextlib.suppress(ImportError):  # the code may only have a word like its name
            importlib.import_module(submodule)
    return importlib.import_module(name)


def restore_excerpt(entries: dict[Step, object]) -> Excerpt:
    """Rebuild the stand-in for an object of which only some entries are read."""
    return Excerpt(entries)


def restore_class(name: str, bases: Sequence[type]) -> type:
    """Rebuild a class empty, since its members may name it."""
    return type(name, tuple(bases), {"__module__": "__main__"})


def restore_members(kind: type, members: Mapping[str, object]) -> None:
    """Fill the empty class that :func:`restore_class` made."""
    for name, member in members.items():
        setattr(kind, name, member)


def restore_dataclass(kind: type, state: tuple[Values, dict[str, Values], Values]) -> None:
    """Fill an empty class, and let this version of Python write its special methods."""
    members, fields, options = state
    declared = {name: dataclasses.field(**keywords) for name, keywords in fields.items()}
    restore_members(kind, members | declared | {"__annotations__": dict.fromkeys(fields, object)})
    dataclasses.dataclass(**options)(kind)


def restore_transform(kind: type) -> Callable[..., object]:
    """Return the function that a formula calls for the class of a stateful transform."""

    def transform(*args: object, **kwargs: object) -> object:
        learner = kind()
        learner.memorize_chunk(*args, **kwargs)
        learner.memorize_finish()
        return learner.transform(*args, **kwargs)

    vars(transform)[TRANSFORM] = kind
    return transform


def restore_code(
    source: str | None, bytecode: Bytecode, enclosure: str = "class _: pass"
) -> FunctionType:
    """Rebuild a bare function: from bytecode on the same Python, else from its source."""
    magic_number, marshalled = bytecode
    if magic_number == importlib.util.MAGIC_NUMBER:
        code = marshal.loads(marshalled)
    elif source is not None:
        code = compiled(ast.parse(source).body[0], enclosure, LAZY_ANNOTATIONS)
    else:
        raise SurveyError(
            "The stored object calls a function whose source was not available. Load it with "
            "the version of Python that stored it."
        )
    cells = tuple(CellType() for _ in code.co_freevars)
    function = FunctionType(code, {"__builtins__": builtins}, None, None, cells)
    vars(function)["stored_source"] = source
    return function


def restore_cell() -> CellType:
    """Return the empty place of a variable that several closures may share."""
    return CellType()


def restore_definition(bare: FunctionType, scope: Values, cells: Values) -> FunctionType:
    """Return a function with the code of another, and as yet none of its outer values."""
    code = bare.__code__
    may_read_any = computes_names(code)
    for name, value in bare.__globals__.copy().items():
        if may_read_any or name.startswith("__"):
            scope.setdefault(name, value)
    closure = tuple(cells.get(name, CellType()) for name in code.co_freevars)
    function = FunctionType(code, scope, None, None, closure)
    if "stored_source" in vars(bare):
        vars(function)["stored_source"] = vars(bare)["stored_source"]
    return function


def restore_variables(function: FunctionType, state: tuple[Values, Values, Values]) -> None:
    """Give a function its globals, the values in its closure, and its attributes."""
    scope, closure, attributes = state
    function.__globals__.update(scope)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        if name in closure:
            cell.cell_contents = closure[name]
    for name, value in attributes.items():
        setattr(function, name, value)


def restore_method(function: FunctionType, instance: object) -> MethodType:
    """Bind a function to an instance."""
    return MethodType(function, instance)


def restore_cached(function: FunctionType, options: Values) -> Callable[..., object]:
    """Give a function a new, empty cache."""
    return functools.lru_cache(**options)(function)


# Formats 1 and 2


def restore_scope(function: FunctionType, state: tuple[Values, Defaults, Values]) -> None:
    """Give a function from :func:`restore_code` its outer values, defaults and attributes."""
    outer, defaults, attributes = state
    function.__defaults__, function.__kwdefaults__ = defaults
    restore_variables(function, (outer, outer, attributes))


def restore_function(
    source: str | None, bytecode: Bytecode, outer: Values, defaults: Defaults
) -> FunctionType:
    """Rebuild a function of format 1, which does not list itself among the names it reads."""
    function = restore_code(source, bytecode)
    restore_scope(function, ({function.__name__: function} | outer, defaults, {}))
    return function
