"""Inherited members that have no meaning in one kind of model."""

from __future__ import annotations

from typing import Any, NoReturn

from surveymodels.errors import NotInModelError
from surveymodels.errors.hints import Remedy, advising


def absent(model: str, what: str, *remedies: Remedy) -> Any:
    """Return a property that raises "<model> has no <what>. Use <remedies>." when it is read.

    Its type is ``Any``, so that it can replace an inherited method or property of any type.
    """

    def refuse(results: object) -> NoReturn:
        raise NotInModelError(advising(f"{model} has no {what}.", results, remedies))

    instead = ", or ".join(remedy.wording for remedy in remedies)
    return property(refuse, doc=f"Not in this model. Use {instead}.")
