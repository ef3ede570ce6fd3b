"""What every public call does: check its keywords, mute NumPy, and give each caution once."""

from __future__ import annotations

import functools
import inspect
from collections.abc import Callable, Collection, Iterable
from typing import Any, TypeVar, cast

import numpy as np

from surveymodels.errors import HeldCautions
from surveymodels.errors.hints import WITHOUT_DESIGN, keyword_advice
from surveymodels.errors.keywords import counterpart, suggestion

Function = TypeVar("Function", bound=Callable[..., Any])
Class = TypeVar("Class", bound=type)


def check_keywords(
    owner: str,
    method: str,
    given: Collection[str],
    known: Iterable[str],
    by_position: Iterable[str] = (),
) -> None:
    """Raise a TypeError that says what to write for an unknown keyword.

    ``owner`` is printed, and ``method`` chooses the advice for statsmodels' keywords.
    ``by_position`` names the arguments that were given without a keyword.
    """
    names = [name for name in known if name not in ("self", "cls")]
    for keyword in given:
        if keyword not in names:
            taken = {*given, *by_position}
            hint = keyword_advice(method, keyword) or suggestion(keyword, names, taken)
            raise TypeError(f"{owner}() has no keyword {keyword!r}. {hint}")


def public(function: Function) -> Function:
    """Check keywords, and mute NumPy: undefined results are reported in our own words.

    The call's cautions are given when it ends, each distinct one once.
    """
    parameters = inspect.signature(function).parameters
    takes_any = any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    positional = [name for name, p in parameters.items() if p.kind is p.POSITIONAL_OR_KEYWORD]
    required = [name for name in positional if parameters[name].default is inspect.Parameter.empty]
    owner = function.__qualname__.removesuffix(".__init__")
    is_other_constructor = function.__name__ == "__init__" and "design" not in parameters
    method = "" if is_other_constructor else function.__name__
    if owner.partition(".")[0] in WITHOUT_DESIGN:
        method = owner

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        if kwargs and not takes_any:
            check_keywords(owner, method, kwargs, parameters, positional[: len(args)])
        elif kwargs:  # Python would only say that an argument is missing, as for design= and data
            missing = [name for name in required[len(args) :] if name not in kwargs]
            unknown = [word for word in kwargs if word not in parameters]
            strays = [word for word in unknown if counterpart(word, missing)]
            check_keywords(owner, method, strays, missing)
        with HeldCautions(), np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return cast(Function, call)


def public_methods(cls: Class) -> Class:
    """Apply :func:`public` to the constructor, methods and properties of a class."""
    for name, member in list(vars(cls).items()):
        if name.startswith("_") and name != "__init__":
            continue
        if isinstance(member, classmethod):
            setattr(cls, name, classmethod(public(member.__func__)))
        elif isinstance(member, property) and member.fget is not None:
            setattr(cls, name, member.getter(public(member.fget)))
        elif inspect.isfunction(member):
            setattr(cls, name, public(member))
    return cls
