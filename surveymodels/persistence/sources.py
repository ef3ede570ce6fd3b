"""A function's bytecode, and its source, from which another version of Python rebuilds it."""

from __future__ import annotations
import __future__

import ast
import contextlib
import copy
import functools
import importlib.util
import inspect
import itertools
import marshal
from types import CodeType, FunctionType
from typing import TypeAlias

from surveymodels.persistence.libraries import STORED_FILE_NAME
from surveymodels.persistence.reads import codes_in, instructions

Bytecode: TypeAlias = tuple[bytes, bytes]  # Python's magic number, and the marshalled code
Sources: TypeAlias = dict[FunctionType, str | None]  # None for a function that has none
Definition: TypeAlias = ast.FunctionDef | ast.Lambda

OLDEST_PYTHON = 3, 11
LAZY_ANNOTATIONS = __future__.annotations.compiler_flag
_PLACE_OF_CLASS = ("STORE_NAME", "__qualname__"), ("STORE_NAME", "__firstlineno__")


def bytecode_of(code: CodeType) -> Bytecode:
    """Return what this version of Python can run at once."""
    return importlib.util.MAGIC_NUMBER, marshal.dumps(_without_path(code))


def _without_path(code: CodeType) -> CodeType:
    """Keep the author's file names out of a stored object."""
    constants = tuple(
        _without_path(constant) if isinstance(constant, CodeType) else constant
        for constant in code.co_consts
    )
    return code.replace(co_filename=STORED_FILE_NAME, co_consts=constants)


def source_of(function: FunctionType) -> str | None:
    """Return text that compiles to the function's own instructions; None if there is none."""
    if "stored_source" in vars(function):
        return vars(function)["stored_source"]
    code = function.__code__
    try:
        definitions = _definitions("".join(inspect.findsource(function)[0]))
    except (OSError, SyntaxError):
        return None
    named = [node for node in definitions if getattr(node, "name", "<lambda>") == code.co_name]
    for node in sorted(named, key=lambda node: abs(node.lineno - code.co_firstlineno)):
        with contextlib.suppress(SyntaxError):  # a namesake, with other nonlocal variables
            rebuilt = compiled(node, enclosure_of(code), code.co_flags & LAZY_ANNOTATIONS)
            if _meaning(rebuilt) == _meaning(code):
                return ast.unparse(node)
    return None


def enclosure_of(code: CodeType) -> str:
    """Return the surroundings that give a function its nonlocal and its private names."""
    variables = ", ".join(name for name in code.co_freevars if name != "__class__")
    scopes = itertools.pairwise(code.co_qualname.split("."))
    classes = [name for name, inner in scopes if name.isidentifier() and inner != "<locals>"]
    return f"def _({variables}):\n class {classes[-1] if classes else '_'}: pass"


def compiled(definition: ast.stmt | Definition, enclosure: str, flags: int) -> CodeType:
    """Return the code of a definition that stands in the class of an enclosure."""
    tree = ast.parse(enclosure)
    holder = next(node for node in ast.walk(tree) if isinstance(node, ast.ClassDef))
    holder.body = [ast.Expr(definition) if isinstance(definition, ast.Lambda) else definition]
    ast.fix_missing_locations(tree)
    code = compile(tree, STORED_FILE_NAME, "exec", flags, dont_inherit=True)
    name = getattr(definition, "name", "<lambda>")
    in_class = next(inner for inner in codes_in(code) if not _is_outside(inner, code))
    return [each for each in in_class.co_consts if getattr(each, "co_name", None) == name][-1]


def _is_outside(inner: CodeType, module: CodeType) -> bool:
    return inner is module or bool(inner.co_flags & inspect.CO_NEWLOCALS)


def suits_oldest_python(source: str) -> bool:
    """Tell whether every supported version of Python can read the text."""
    try:
        tree = ast.parse(source, feature_version=OLDEST_PYTHON)
    except SyntaxError:
        return False
    # The parser does not check what Python 3.12 first allowed within an f-string's braces.
    for node in ast.walk(tree):
        text = ast.get_source_segment(source, node) if isinstance(node, ast.JoinedStr) else None
        if isinstance(node, ast.JoinedStr) and text and text.startswith(("f'", 'f"')):
            quote = text[-3:] if text[1:4] == text[1] * 3 else text[-1]
            fields = [part.value for part in node.values if isinstance(part, ast.FormattedValue)]
            inside = "".join(ast.get_source_segment(source, field) or "" for field in fields)
            if quote in inside or "\\" in inside:
                return False
    return True


@functools.lru_cache(maxsize=8)
def _definitions(text: str) -> list[Definition]:
    """Return a file's functions, without what is evaluated outside them and stored as values."""
    definitions = []
    for node in ast.walk(ast.parse(text)):
        if isinstance(node, ast.FunctionDef | ast.Lambda):
            bare = copy.copy(node)
            bare.args = copy.deepcopy(node.args)
            bare.args.defaults = []
            bare.args.kw_defaults = [None] * len(bare.args.kwonlyargs)
            for parameter in ast.walk(bare.args):
                if isinstance(parameter, ast.arg):
                    parameter.annotation = None
            if isinstance(bare, ast.FunctionDef):
                vars(bare).update(decorator_list=[], returns=None, type_params=[])
            definitions.append(bare)
    return definitions


def _meaning(value: object) -> object:
    """Return what code or a constant does, apart from where it was written."""
    if isinstance(value, frozenset):
        return sorted(map(repr, value))
    if not isinstance(value, CodeType):
        return repr(value)
    pairs = itertools.pairwise([*instructions(value), None])
    steps = [step for step, following in pairs if step and following not in _PLACE_OF_CLASS]
    return value.co_varnames, [(operation, _meaning(argument)) for operation, argument in steps]
