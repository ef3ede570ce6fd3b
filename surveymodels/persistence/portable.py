"""Pickling a user's functions and classes so that another process can load them."""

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
    is_users,
    members_of,
    outer_values,
)

Reduced: TypeAlias = tuple[object, ...]  # what __reduce__ returns
Bytecode: TypeAlias = tuple[bytes, bytes]  # Python's magic number, and the marshalled code
Defaults: TypeAlias = tuple[tuple[object, ...] | None, dict[str, object] | None]

_FILE_NAME = "<stored function>"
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
        found = {name: portable(value) for name, value in self._values.items()}
        return dict, ({name: value for name, value in found.items() if _pickles(value)},)


def _pickles(value: object) -> bool:
    try:
        pickle.dumps(value, protocol=5)
    except Exception:  # an object's own __reduce__ may raise anything
        return False
    return True


def portable(value: object) -> object:
    """Replace what pickle refuses, or could not find in another process."""
    if _is_left_outside(value):
        return value
    # What cannot be stored with its code, such as a function of an open file, goes by its name.
    for by_name in ((), (type,), (type, FunctionType)):
        file = io.BytesIO()
        pickler = _CodePickler(file, by_name)
        with contextlib.suppress(Exception):  # pickle will raise it again, for the user to see
            pickler.dump(value)
            if not pickler.has_code:
                return value
            return _Rebuilt(restore_value, file.getvalue(), pickler.outside)
    return value


def _is_left_outside(value: object) -> bool:
    """Tell data and designs, of which the file should hold one copy however often they are used."""
    is_ours = type(value).__module__.startswith("surveymodels.")
    is_data = isinstance(value, pd.DataFrame | pd.Series | np.ndarray)
    return is_ours or is_data or hasattr(type(value), "_stored_as")


class _CodePickler(pickle.Pickler):
    """Stores functions and classes empty and fills them afterwards, so they may name each other."""

    def __init__(self, file: io.BytesIO, by_name: tuple[type, ...]) -> None:
        super().__init__(file, protocol=5)
        self.outside: list[object] = []
        self.has_code = False
        self._by_name = by_name

    def persistent_id(self, value: object) -> int | None:
        if not _is_left_outside(value):
            return None
        self.outside.append(value)
        return len(self.outside) - 1

    def reducer_override(self, value: object) -> Any:
        reduced = self._reduced(value)
        self.has_code |= reduced is not None
        return NotImplemented if reduced is None else reduced

    def _reduced(self, value: object) -> Reduced | None:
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
        if isinstance(value, self._by_name) and _has_name(original):
            return None if original is value else (operator.getitem, ([original], 0))
        if isinstance(value, type):
            if _has_name(value) or not is_plain_class(value):
                return None
            members = {k: v for k, v in members_of(value).items() if k not in _BOOKKEEPING}
            shell = value.__name__, value.__bases__
            return restore_class, shell, members, None, None, restore_members
        if not is_users(value) and _has_name(value):
            return None
        bytecode = importlib.util.MAGIC_NUMBER, marshal.dumps(_without_path(value.__code__))
        attributes = {k: v for k, v in vars(value).items() if k not in _BOOKKEEPING}
        state = outer_values(value), (value.__defaults__, value.__kwdefaults__), attributes
        return restore_code, (_source(original), bytecode), state, None, None, restore_scope


def _without_path(code: CodeType) -> CodeType:
    """Keep the author's file names out of a stored object."""
    constants = tuple(_without_path(c) if isinstance(c, CodeType) else c for c in code.co_consts)
    return code.replace(co_filename=_FILE_NAME, co_consts=constants)


def _has_name(value: FunctionType | type) -> bool:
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
    code = function.__code__
    found = [
        node
        for node in ast.walk(tree)
        if isinstance(node, ast.FunctionDef | ast.Lambda)
        and [*getattr(node, "decorator_list", ()), node][0].lineno == code.co_firstlineno
        and getattr(node, "name", "<lambda>") == code.co_name
    ]
    return ast.unparse(found[0]) if len(found) == 1 else None


def restore_module(name: str) -> ModuleType:
    """Import a module that a stored formula names."""
    return importlib.import_module(name)


def restore_value(content: bytes, outside: Sequence[object]) -> object:
    """Load a value that holds code."""

    class Loader(pickle.Unpickler):
        def persistent_load(self, position: int) -> object:
            return outside[position]

    return Loader(io.BytesIO(content)).load()


def restore_class(name: str, bases: Sequence[type]) -> type:
    """Rebuild, empty, a class that was defined in a script or inside a function."""
    return type(name, tuple(bases), {"__module__": "__main__"})


def restore_members(kind: type, members: Mapping[str, object]) -> None:
    for name, member in members.items():
        setattr(kind, name, member)


def restore_transform(kind: type) -> Callable[..., object]:
    """Rebuild a stateful transform from its class."""
    return as_transform(kind)


def restore_code(source: str | None, bytecode: Bytecode) -> FunctionType:
    """Rebuild a stored function: from bytecode on the same Python, else from its source."""
    if bytecode[0] == importlib.util.MAGIC_NUMBER:
        code = marshal.loads(bytecode[1])
    elif source is not None:
        # Inside a class, where alone super() compiles to something that works.
        code = compile(f"class _:\n{textwrap.indent(source, ' ')}", _FILE_NAME, "exec")
        for _ in range(2):
            code = [constant for constant in code.co_consts if isinstance(constant, CodeType)][-1]
    else:
        raise SurveyError(
            "The stored formula calls a function whose source was not available. Load it with "
            "the version of Python that stored it."
        )
    cells = tuple(CellType() for _ in code.co_freevars)
    function = FunctionType(code, {"__builtins__": builtins}, code.co_name, None, cells)
    vars(function)["stored_source"] = source
    return function


def restore_scope(
    function: FunctionType, state: tuple[dict[str, object], Defaults, dict[str, object]]
) -> None:
    outer, (function.__defaults__, function.__kwdefaults__), attributes = state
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
