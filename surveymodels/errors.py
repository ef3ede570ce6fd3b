"""Exceptions, warnings and the wording they share."""

import difflib
import sys
import warnings
from collections.abc import Iterable
from types import FrameType

import numpy as np
from statsmodels.tools import sm_exceptions

__all__ = [
    "BoundaryWarning",
    "ConvergenceWarning",
    "DataWarning",
    "IdentificationWarning",
    "MissingDataWarning",
    "NotInModelError",
    "SizeLimitError",
    "SurveyError",
    "SurveyWarning",
    "VarianceWarning",
]


class SurveyError(ValueError):
    """The data, design or model cannot give the result that was asked for."""


class SizeLimitError(SurveyError):
    """A model, table or set of replicates is past a documented size limit."""


class NotInModelError(SurveyError, AttributeError):
    """An attribute has no meaning for this model, so ``hasattr`` is false for it."""


class SurveyWarning(UserWarning):
    """Base class of every warning of this package."""


class DataWarning(SurveyWarning):
    """Input was used as given, but looks like a mistake."""


class MissingDataWarning(SurveyWarning):
    """Rows with a missing value left an estimate or a fit."""


class ConvergenceWarning(SurveyWarning, sm_exceptions.ConvergenceWarning):
    """A fit did not converge, in the sample or in a replicate."""


class BoundaryWarning(SurveyWarning):
    """Some parameters have no finite estimate, as under separation."""


class IdentificationWarning(SurveyWarning):
    """The data barely tell some parameter values apart."""


class VarianceWarning(SurveyWarning):
    """A standard error is missing, or leaves out a part of the variance."""


def outside_frame() -> tuple[FrameType, int]:
    """Return the nearest calling frame outside this package, and its depth."""
    frame, depth = sys._getframe(1), 1
    while frame.f_back is not None and _is_internal(frame):
        frame, depth = frame.f_back, depth + 1
    return frame, depth


def _is_internal(frame: FrameType) -> bool:
    module = str(frame.f_globals.get("__name__", ""))
    # Docstring examples run under their module's name, from a file called "<doctest ...>".
    typed_in = frame.f_code.co_filename.startswith("<")
    return module.partition(".")[0] in ("surveymodels", "functools") and not typed_in


def warn(message: str, category: type[SurveyWarning]) -> None:
    """Warn, pointing at the user's line."""
    warnings.warn(message, category, stacklevel=outside_frame()[1])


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
