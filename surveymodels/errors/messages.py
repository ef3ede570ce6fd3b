"""The wording that messages share: quoted values, counts and the nearest valid name."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

import numpy as np

from surveymodels.errors import SurveyError

_CHOICES_SHOWN = 12  # any further ones are only counted, to keep a message short


def shown(value: object) -> str:
    """Quote a value as a user would type it."""
    if isinstance(value, tuple):
        return f"({', '.join(map(shown, value))})"
    return repr(value.item() if isinstance(value, np.generic | np.ndarray) else value)


def listing(values: Iterable[object], most: int = 6) -> str:
    """Quote the first few values and count the rest."""
    items = list(values)
    text = ", ".join(map(shown, items[:most]))
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


def counted(number: float, noun: str) -> str:
    """Return "1 row" or "2 rows"."""
    return f"{number:,.0f} {noun}{'' if number == 1 else 's'}"


def _closest(name: object, candidates: Iterable[object]) -> list[object]:
    """Return a list of the one candidate spelled most like the name, or none if none is close."""
    by_spelling = {str(candidate).strip().casefold(): candidate for candidate in candidates}
    close = difflib.get_close_matches(str(name).strip().casefold(), by_spelling, n=1)
    return [by_spelling[spelling] for spelling in close]


def nearest(name: object, candidates: Iterable[object]) -> str:
    """Return a sentence that offers the closest candidate, or lists them."""
    known = list(candidates)
    close = _closest(name, known)
    if close:
        return f"Did you mean {shown(close[0])}?"
    if known:
        return f"The choices are {listing(known, _CHOICES_SHOWN)}."
    return "There is none to choose."


def check_choice(argument: str, value: object, choices: Iterable[object]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    known = list(choices)
    if value in known:
        return
    hint = nearest(value, known)
    if _closest(value, known):  # else the hint lists the choices already
        hint += f" The choices are {listing(known, _CHOICES_SHOWN)}."
    raise SurveyError(f"{argument}={shown(value)} is not known. {hint}")


class QuotingRows(str):
    """A message that quotes a row's label or value, with a wording that does not."""

    discreet: str


def quoting_rows(message: str, discreet: str) -> str:
    """Return a message that a result without its data keeps as ``discreet``."""
    quoting = QuotingRows(message)
    quoting.discreet = discreet
    return quoting


def without_rows(message: str) -> str:
    return message.discreet if isinstance(message, QuotingRows) else str(message)
