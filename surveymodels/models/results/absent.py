"""Inherited members that have no meaning in one kind of model."""

from __future__ import annotations

from typing import Any, NoReturn

from surveymodels.errors import NotInModelError


def absent(model: str, what: str, instead: str) -> Any:
    """Return a property that raises "<model> has no <what>. Use <instead>." when it is read.

    Its type is ``Any``, so that it can replace an inherited method or property of any type.
    """

    def refuse(results: object) -> NoReturn:
        raise NotInModelError(f"{model} has no {what}. Use {instead}.")

    return property(refuse, doc=f"Not in this model. Use {instead}.")
