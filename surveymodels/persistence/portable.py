"""Pickling a user's functions and classes so that another process can load them.

Stored files name the ``restore*`` functions, so their names and parameters are fixed.
See "Saving", docs/input.md.
"""

from __future__ import annotations

import ast
import builtins
import contextlib
import importlib
import importlib.util
import inspect
import io
import marshal
import operator
import pickle
import sys
import textwrap
from collections.abc import Callable, Mapping, Sequence
from types import CellType, CodeType, FunctionType, ModuleType
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from surveymodels.errors import SurveyError
from surveymodels.persistence.freezing import (
    TRANSFORM,
    as_transform,
    is_plain_class,
    is_users_function,
    members_of,
    outer_values,
)

Reduced: TypeAlias = tuple[object, ...]  # what __reduce__ returns
Bytecode: TypeAlias = tuple[bytes, bytes]  # Python's magic number, and the marshalled code
Defaults: TypeAlias = tuple[tuple[object, ...] | None, dict[str, object] | None]

_FILE_NAME = "<stored function>"
# Attributes that say where a function or class came from, and are not stored with it.
_BOOKKEEPING = ("frozen_from", "stored_source", "__wrapped__")


class _Rebuilt:
    """Unpickles as ``function(*args)``."""

    def __init__(self, function: Callable[..., object], *args: object) -> None:
        self.call = function, args

    def __reduce__(self) -> Reduced:
        return self.call


class Attributes:
    """Unpickles as a dict of a model's attributes, less those that only its constructor can set."""

    def __init__(self, values: Mapping[str, object]) -> None:
        self._values = values

    def __reduce__(self) -> Reduced:
        portables = {name: portable(value) for name, value in self._values.items()}
        picklable = {name: value for name, value in portables.items() if _can_pickle(value)}
        return dict, (picklable,)


def _can_pickle(value: object) -> bool:
    try:
        pickle.dumps(value, protocol=5)
    except Exception:  # an object's own __reduce__ may raise anything
        return False
    return True


def portable(value: object) -> object:
    """Return the value, or a stand-in that unpickles as it and carries the user's code in it."""
    if _is_shared(value):
        return value
    # What cannot be stored with its code, such as a function of an open file, goes by its name.
    for by_name in ((), (type,), (type, FunctionType)):
        file = io.BytesIO()
        pickler = _CodePickler(file, by_name)
        with contextlib.suppress(Exception):  # pickle will raise it again, for the user to see
            pickler.dump(value)
            if not pickler.has_code:
                return value
            return _Rebuilt(restore_value, file.getvalue(), pickler.shared)
    return value


def _is_shared(value: object) -> bool:
    """Tell data and designs, of which the file should hold one copy however often they are used."""
    is_from_package = type(value).__module__.startswith("surveymodels.")
    is_data = isinstance(value, pd.DataFrame | pd.Series | np.ndarray)
    return is_from_package or is_data or hasattr(type(value), "_stored_as")


class _CodePickler(pickle.Pickler):
    """Stores functions and classes empty and fills them afterwards, so they may name each other."""

    def __init__(self, file: io.BytesIO, by_name: tuple[type, ...]) -> None:
        super().__init__(file, protocol=5)
        self.shared: list[object] = []  # left out of this pickle, for the enclosing one to hold
        self.has_code = False
        self._by_name = by_name  # the kinds that go by name where they can be imported

    def persistent_id(self, value: object) -> int | None:
        if not _is_shared(value):
            return None
        self.shared.append(value)
        return len(self.shared) - 1

    def reducer_override(self, value: object) -> Any:
        reduced = self._reduced(value)
        if reduced is None:
            return NotImplemented
        self.has_code = True
        return reduced

    def _reduced(self, value: object) -> Reduced | None:
        """Return how to rebuild a value; None if pickle's usual way will do."""
        if isinstance(value, ModuleType):
            return restore_module, (value.__name__,)
        if isinstance(value, staticmethod | classmethod):
            return type(value), (value.__func__,)
        if type(value) is property:
            return property, (value.fget, value.fset, value.fdel)
        if not isinstance(value, FunctionType | type):
            return None
        if isinstance(value, FunctionType) and TRANSFORM in vars(value):
            return restore_transform, (vars(value)[TRANSFORM],)

        original = vars(value).get("frozen_from", value)
        if isinstance(value, self._by_name) and _is_importable(original):
            if original is value:
                return None
            return operator.getitem, ([original], 0)  # the copy unpickles as its original
        if isinstance(value, type):
            return _reduced_class(value)
        return _reduced_function(value, original)


def _reduced_class(kind: type) -> Reduced | None:
    """Return how to rebuild a class from its members; None if it must or can go by name."""
    if _is_importable(kind) or not is_plain_class(kind):
        return None
    members = _without_bookkeeping(members_of(kind))
    return restore_class, (kind.__name__, kind.__bases__), members, None, None, restore_members


def _reduced_function(function: FunctionType, original: FunctionType) -> Reduced | None:
    """Return how to rebuild a function from its code; None for one that a library has by name."""
    if not is_users_function(function) and _is_importable(function):
        return None
    bytecode = importlib.util.MAGIC_NUMBER, marshal.dumps(_without_path(function.__code__))
    attributes = _without_bookkeeping(vars(function))
    defaults = function.__defaults__, function.__kwdefaults__
    state = outer_values(function), defaults, attributes
    return restore_code, (_source(original), bytecode), state, None, None, restore_scope


def _without_bookkeeping(attributes: Mapping[str, object]) -> dict[str, object]:
    return {name: value for name, value in attributes.items() if name not in _BOOKKEEPING}


def _without_path(code: CodeType) -> CodeType:
    """Keep the author's file names out of a stored object."""
    constants = tuple(
        _without_path(constant) if isinstance(constant, CodeType) else constant
        for constant in code.co_consts
    )
    return code.replace(co_filename=_FILE_NAME, co_consts=constants)


def _is_importable(value: FunctionType | type) -> bool:
    """Tell whether pickle would find it by its module and name."""
    try:
        return operator.attrgetter(value.__qualname__)(sys.modules[value.__module__]) is value
    except (AttributeError, KeyError):
        return False


def _source(function: FunctionType) -> str | None:
    """Return source that another version of Python can compile, if it can be told apart."""
    if hasattr(function, "stored_source"):
        return function.stored_source
    try:
        tree = ast.parse("".join(inspect.findsource(function)[0]))
    except (OSError, SyntaxError):
        return None
    candidates = [node for node in ast.walk(tree) if _could_define(node, function.__code__)]
    return ast.unparse(candidates[0]) if len(candidates) == 1 else None


def _could_define(node: ast.AST, code: CodeType) -> bool:
    """Tell whether a node is a function with the name and the first line of some code."""
    if isinstance(node, ast.Lambda):
        return code.co_name == "<lambda>" and node.lineno == code.co_firstlineno
    if isinstance(node, ast.FunctionDef):
        start = node.decorator_list[0] if node.decorator_list else node
        return code.co_name == node.name and start.lineno == code.co_firstlineno
    return False


def restore_module(name: str) -> ModuleType:
    """Import a module that a stored formula names."""
    return importlib.import_module(name)


def restore_value(content: bytes, outside: Sequence[object]) -> object:
    """Load a value that holds code. ``outside`` has the shared objects that it refers to."""

    class Loader(pickle.Unpickler):
        """Puts the shared objects back in their places."""

        def persistent_load(self, position: int) -> object:
            return outside[position]

    return Loader(io.BytesIO(content)).load()


def restore_class(name: str, bases: Sequence[type]) -> type:
    """Rebuild, empty, a class that was defined in a script or inside a function."""
    return type(name, tuple(bases), {"__module__": "__main__"})


def restore_members(kind: type, members: Mapping[str, object]) -> None:
    """Fill the empty class that :func:`restore_class` made."""
    for name, member in members.items():
        setattr(kind, name, member)


def restore_transform(kind: type) -> Callable[..., object]:
    """Rebuild a stateful transform from its class."""
    return as_transform(kind)


def restore_code(source: str | None, bytecode: Bytecode) -> FunctionType:
    """Rebuild a stored function: from bytecode on the same Python, else from its source."""
    magic_number, marshalled = bytecode
    if magic_number == importlib.util.MAGIC_NUMBER:
        code = marshal.loads(marshalled)
    elif source is not None:
        # Inside a class, where alone super() compiles to something that works.
        module_code = compile(f"class _:\n{textwrap.indent(source, ' ')}", _FILE_NAME, "exec")
        class_code = _last_inner_code(module_code)
        code = _last_inner_code(class_code)
    else:
        raise SurveyError(
            "The stored formula calls a function whose source was not available. Load it with "
            "the version of Python that stored it."
        )
    cells = tuple(CellType() for _ in code.co_freevars)
    function = FunctionType(code, {"__builtins__": builtins}, code.co_name, None, cells)
    vars(function)["stored_source"] = source
    return function


def _last_inner_code(code: CodeType) -> CodeType:
    return [constant for constant in code.co_consts if isinstance(constant, CodeType)][-1]


def restore_scope(
    function: FunctionType, state: tuple[dict[str, object], Defaults, dict[str, object]]
) -> None:
    """Give a function from :func:`restore_code` its outer values, defaults and attributes."""
    outer, defaults, attributes = state
    function.__defaults__, function.__kwdefaults__ = defaults
    vars(function).update(attributes)
    function.__globals__.update(outer)
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        cell.cell_contents = outer.get(name)


def restore_function(
    source: str | None, bytecode: Bytecode, outer: dict[str, object], defaults: Defaults
) -> FunctionType:
    """Rebuild a function of format 1, which does not list itself among the names it reads."""
    function = restore_code(source, bytecode)
    restore_scope(function, ({function.__name__: function} | outer, defaults, {}))
    return function
