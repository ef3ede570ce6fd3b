"""Which outside names some code reads, and which entries of them.

Bytecode is read, since a function may have no source. An instruction that is not known here ends
a path, so that more is kept and never less.
"""

from __future__ import annotations

import dis
import itertools
import re
from collections.abc import Iterator, Mapping, Sequence
from types import CodeType
from typing import Any, Literal, NamedTuple, TypeAlias


class Step(NamedTuple):
    """``.key``, ``[key]`` or ``(*key)``."""

    kind: Literal["attribute", "item", "call"]
    key: Any


class Read(NamedTuple):
    """One use of a name, such as ``settings['model'].cut``."""

    name: str
    path: tuple[Step, ...] = ()
    is_lookup: bool = False  # the argument of map() or the like, which needs every entry


Instruction: TypeAlias = tuple[str, Any]

CALLED = Step("attribute", "__call__")  # an object that is only called needs only that method
LOOKUP_METHODS = "map", "replace", "isin", "rename_categories"
_GLOBAL_LOADS = "LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"
_CELL_LOADS = "LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF"
_NO_EFFECT = "EXTENDED_ARG", "NOP", "NOT_TAKEN", "PRECALL", "PUSH_NULL"
_SYNONYMS = {
    "LOAD_METHOD": "LOAD_ATTR",
    "LOAD_SMALL_INT": "LOAD_CONST",
    "LOAD_FAST_CHECK": "LOAD_FAST",
}
_KEYS = str, int, float, tuple, type(None)


def instructions(code: CodeType) -> Iterator[Instruction]:
    """Yield operations and their arguments, in a form common to the versions of Python."""
    for each in dis.get_instructions(code):
        operation = _SYNONYMS.get(each.opname, each.opname).replace("_BORROW", "")
        pair = re.findall("[A-Z]+_FAST", operation)
        if len(pair) == 2:
            yield from zip(pair, each.argval, strict=True)
        elif operation == "BINARY_OP" and each.argrepr == "[]":
            yield "BINARY_SUBSCR", None
        elif operation == "KW_NAMES":
            yield operation, code.co_consts[each.arg or 0]
        elif operation not in _NO_EFFECT:
            yield operation, None if each.opcode in dis.hasjrel else each.argval


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of the functions and classes within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


def computes_names(code: CodeType) -> bool:
    """Tell code that may read any variable, as through ``eval`` or ``frame.query('x > @cut')``."""
    for inner in codes_in(code):
        has_at_sign = any(isinstance(text, str) and "@" in text for text in inner.co_consts)
        for operation, name in instructions(inner):
            if operation == "LOAD_GLOBAL" and name in ("eval", "exec", "globals", "locals"):
                return True
            if operation == "LOAD_ATTR" and name in ("eval", "query") and has_at_sign:
                return True
    return False


def global_reads(code: CodeType, scope: Mapping[str, object]) -> Iterator[Read]:
    """Yield the uses of globals. One of them that holds a key, as in ``table[KEY]``, is fixed."""
    is_opaque = computes_names(code)
    for inner in codes_in(code):
        if is_opaque:
            texts = [text for text in inner.co_consts if isinstance(text, str)]
            yield from map(Read, [*inner.co_names, *re.findall(r"\w+", " ".join(texts))])
        else:
            yield from _reads(inner, _GLOBAL_LOADS, scope)


def variable_reads(code: CodeType, name: str, scope: Mapping[str, object]) -> Iterator[Read]:
    """Yield the uses of a parameter, or of a variable of an enclosing function."""
    is_cell = name in code.co_cellvars + code.co_freevars
    loads = _CELL_LOADS if is_cell else ("LOAD_FAST",)
    yield from (read for read in _reads(code, loads, scope) if read.name == name)
    for constant in code.co_consts:
        if isinstance(constant, CodeType) and name in constant.co_freevars:
            yield from variable_reads(constant, name, scope)


def _reads(code: CodeType, loads: Sequence[str], scope: Mapping[str, object]) -> Iterator[Read]:
    listed = list(instructions(code))
    assigned = {name for operation, name in listed if operation == "STORE_GLOBAL"}
    fixed = [
        ("LOAD_CONST", scope[name])
        if operation in _GLOBAL_LOADS and name in scope and name not in assigned
        else (operation, name)
        for operation, name in listed
    ]
    for position, (operation, name) in enumerate(listed):
        if operation in loads:
            is_lookup = listed[position - 1][1] in LOOKUP_METHODS
            yield Read(name, tuple(_steps(fixed[position + 1 :])), is_lookup)


def _steps(following: Sequence[Instruction]) -> Iterator[Step]:
    """Yield the attributes, constant keys and constant arguments that come straight after."""
    while True:
        keys = tuple(key for _, key in itertools.takewhile(_loads_key, following))
        (operation, argument), *following = following[len(keys) :]
        if operation == "LOAD_ATTR" and not keys:
            yield Step("attribute", argument)
        elif operation == "BINARY_SUBSCR" and len(keys) == 1:
            yield Step("item", keys[0])
        elif operation == "CALL" and 0 < len(keys) == argument:
            yield Step("call", keys)
        else:
            return


def _loads_key(instruction: Instruction) -> bool:
    return instruction[0] == "LOAD_CONST" and isinstance(instruction[1], _KEYS)
