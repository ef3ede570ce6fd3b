"""Which outside names some code reads, and which entries of them.

Bytecode is read, since a function may have no source. An instruction that is not known here ends
a path, so that more is kept and never less.
"""

from __future__ import annotations

import dis
import itertools
import re
from collections.abc import Iterable, Iterator, Sequence
from types import CodeType
from typing import Any, TypeAlias

Instruction: TypeAlias = tuple[str, Any]
Step: TypeAlias = tuple[str, Any]  # ("attribute", name), ("item", key) or ("get", arguments)
Read: TypeAlias = tuple[str, list[Step]]  # one use of a name, such as settings['model'].cut

GLOBALS = "LOAD_GLOBAL", "LOAD_NAME", "LOAD_FROM_DICT_OR_GLOBALS"
CELLS = "LOAD_DEREF", "LOAD_CLASSDEREF", "LOAD_FROM_DICT_OR_DEREF"
_NO_EFFECT = "EXTENDED_ARG", "NOP", "NOT_TAKEN", "PRECALL", "PUSH_NULL"
_SYNONYMS = {"LOAD_METHOD": "LOAD_ATTR", "LOAD_SMALL_INT": "LOAD_CONST"}
# The attributes, keys and arguments that follow a name, as far as their brackets hold no others.
_ENTRIES = r"(?:\.\w+|\[[^][]*\]|\([^()]*\))*"


def instructions(code: CodeType) -> Iterator[Instruction]:
    """Yield operations and their arguments, in a form common to the versions of Python."""
    for each in dis.get_instructions(code):
        if each.opname == "BINARY_OP" and each.argrepr == "[]":
            yield "BINARY_SUBSCR", None
        elif each.opname == "KW_NAMES":
            yield each.opname, code.co_consts[each.arg or 0]
        elif each.opname not in _NO_EFFECT:
            argument = None if each.opcode in dis.hasjrel else each.argval
            yield _SYNONYMS.get(each.opname, each.opname), argument


def codes_in(code: CodeType) -> Iterator[CodeType]:
    """Yield some code, and that of the functions and classes within it."""
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from codes_in(constant)


def words_in(code: CodeType) -> Iterator[str]:
    """Yield the names in some code, and its texts, which ``getattr`` may be given."""
    for inner in codes_in(code):
        yield from inner.co_names
        yield from (constant for constant in inner.co_consts if isinstance(constant, str))


def computes_names(code: CodeType) -> bool:
    """Tell code that may read any global, as through ``eval`` or ``frame.query('x > @cut')``."""
    words = set(words_in(code))
    has_query = "query" in words and any("@" in word for word in words)
    return has_query or not words.isdisjoint({"eval", "exec", "globals"})


def reads_in_code(code: CodeType, loads: Sequence[str] = GLOBALS) -> Iterator[Read]:
    """Yield the uses of globals, or with ``CELLS`` of the variables of enclosing functions."""
    if computes_names(code):
        yield from ((word, []) for word in re.findall(r"\w+", " ".join(words_in(code))))
    for inner in codes_in(code):
        listed = list(instructions(inner))
        for position, (operation, name) in enumerate(listed):
            if operation in loads:
                yield name, list(_steps(listed[position + 1 :]))


def reads_in_text(text: str, names: Iterable[str]) -> Iterator[Read]:
    """Yield the uses of some names in a formula or condition."""
    for name in names:
        for use in re.findall(rf"(?<![\w.])(?=({name}\b{_ENTRIES}))", text):
            try:
                steps = list(instructions(compile(use, "<formula>", "eval")))
                yield name, list(_steps(steps[steps.index(("LOAD_NAME", name)) + 1 :]))
            except (SyntaxError, ValueError):  # a bracket within quotes has cut it short
                yield name, []


def _steps(following: Sequence[Instruction]) -> Iterator[Step]:
    """Yield the look-ups that come straight after a name, as far as their keys are written out."""
    while True:
        is_get = following[0] == ("LOAD_ATTR", "get")
        start = 1 if is_get else 0
        constants = itertools.takewhile(lambda each: each[0] == "LOAD_CONST", following[start:])
        keys = tuple(key for _, key in constants)
        (operation, argument), *following = following[start + len(keys) :]
        if is_get and (operation, argument) == ("CALL", len(keys)):
            yield "get", keys
        elif not is_get and operation == "LOAD_ATTR" and not keys:
            yield "attribute", argument
        elif not is_get and operation == "BINARY_SUBSCR" and len(keys) == 1:
            yield "item", keys[0]
        else:
            return
