"""Refusals of calls that an earlier release accepted, whose stored results must still open."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

from surveymodels.errors import SurveyError

_waived: ContextVar[list[str] | None] = ContextVar("waived", default=None)


def refuse_unless_loading(message: str) -> None:
    """Raise, unless a stored object is being rebuilt; then it is warned of once it has loaded."""
    waived = _waived.get()
    if waived is None:
        raise SurveyError(message)
    waived.append(message)


@contextmanager
def waiving_refusals() -> Iterator[list[str]]:
    """Let such calls go on, and collect the reasons against them."""
    waived: list[str] = []
    token = _waived.set(waived)
    try:
        yield waived
    finally:
        _waived.reset(token)
