"""Exceptions and warnings."""

import sys
import warnings
from types import FrameType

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
    """The data, design or model cannot give the result that was asked for.

    Examples
    --------
    >>> import surveymodels as sv
    >>> try:
    ...     sv.SurveyDesign({"weight": [2, -1]}, weights="weight")
    ... except sv.SurveyError as error:
    ...     print(str(error)[:29])
    'weight' is negative in 1 row
    """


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
    """Return the nearest calling frame outside this package, and how many calls away it is."""
    frame = sys._getframe(1)  # noqa: SLF001 (documented, despite its underscore)
    depth = 1
    while frame.f_back is not None and _is_internal(frame):
        frame = frame.f_back
        depth += 1
    return frame, depth


def _is_internal(frame: FrameType) -> bool:
    """Tell whether a frame runs this package's code, or a functools wrapper around it."""
    package = str(frame.f_globals.get("__name__", "")).partition(".")[0]
    # Docstring examples run under their module's name, from a file called "<doctest ...>".
    is_from_file = not frame.f_code.co_filename.startswith("<")
    return is_from_file and package in ("surveymodels", "functools")


def warn(message: str, category: type[SurveyWarning]) -> None:
    """Warn, pointing at the user's line."""
    warnings.warn(message, category, stacklevel=outside_frame()[1])
