"""The wording that messages share: quoted values, counts and the nearest valid name."""

from __future__ import annotations

import difflib
from collections.abc import Iterable

import numpy as np

from surveymodels.errors import SurveyError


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
    """Return the candidate that is spelled most like the name, if any is close."""
    folded = {str(candidate).strip().casefold(): candidate for candidate in candidates}
    close = difflib.get_close_matches(str(name).strip().casefold(), folded, n=1)
    return [folded[spelling] for spelling in close]


def nearest(name: object, candidates: Iterable[object]) -> str:
    """Return a sentence that offers the closest candidate, or lists them."""
    known = list(candidates)
    close = _closest(name, known)
    if close:
        return f"Did you mean {shown(close[0])}?"
    return f"The choices are {listing(known, 12)}." if known else "There is none to choose."


def check_choice(argument: str, value: object, choices: Iterable[object]) -> None:
    """Raise unless ``value`` is one of ``choices``."""
    known = list(choices)
    if value not in known:
        hint = nearest(value, known)
        rest = f" The choices are {listing(known, 12)}." if _closest(value, known) else ""
        raise SurveyError(f"{argument}={shown(value)} is not known. {hint}{rest}")
