"""Telling the attributes that a user has given a model from those that the package has set.

A fit may depend on the user's, so they are copied when it is made, and stored with it.
"""

from __future__ import annotations

import functools
from collections.abc import Callable
from typing import Any, TypeVar, cast

Constructor = TypeVar("Constructor", bound=Callable[..., None])

_PACKAGE_ATTRIBUTES = "_package_attributes"
# Set outside a constructor, and rebuilt on load.
_CACHES = (_PACKAGE_ATTRIBUTES, "_frame", "_recipe", "_copied_settings", "_specification", "exog")


def is_built_in(cls: type) -> bool:
    """Tell one of the package's classes from a user's subclass."""
    return cls.__module__.startswith("surveymodels.")


def sets_package_attributes(constructor: Constructor) -> Constructor:
    """Note what a built-in model's ``__init__`` sets, apart from what a subclass's does."""

    @functools.wraps(constructor)
    def construct(model: object, /, *args: Any, **kwargs: Any) -> None:
        noted = vars(model).setdefault(_PACKAGE_ATTRIBUTES, {})
        earlier = vars(model).keys() - noted.keys()
        constructor(model, *args, **kwargs)
        noted.update((name, value) for name, value in vars(model).items() if name not in earlier)

    return cast(Constructor, construct)


def user_attributes(model: object, base: type) -> dict[str, object]:
    """Return what a user's script, or their subclass of ``base``, has set."""
    attributes = {}
    for cls in reversed(type(model).__mro__):
        if issubclass(cls, base) and not is_built_in(cls):
            attributes.update(_constants_of(cls))

    noted = vars(model)[_PACKAGE_ATTRIBUTES]
    for name, value in vars(model).items():
        is_replaced = name in noted and not name.startswith("_") and value is not noted[name]
        if (name not in noted or is_replaced) and name not in _CACHES:
            attributes[name] = value
    return attributes


def _constants_of(cls: type) -> dict[str, object]:
    """Return the members of a class that are plain values, not methods or properties."""
    return {
        name: value
        for name, value in vars(cls).items()
        if not (name.startswith("__") or hasattr(value, "__get__") or callable(value))
    }
