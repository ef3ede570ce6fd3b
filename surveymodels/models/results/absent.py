"""Inherited members that have no meaning in one kind of model."""

from __future__ import annotations

from typing import Any, NoReturn

from surveymodels.errors import NotInModelError


def absent(model: str, what: str, instead: str) -> Any:
    """Return a member, to stand for one of any type, that says why it is not there."""

    def refuse(results: object) -> NoReturn:
        raise NotInModelError(f"{model} has no {what}. Use {instead}.")

    return property(refuse, doc=f"Not in this model. Use {instead}.")
