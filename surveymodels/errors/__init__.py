"""Exceptions and warnings.

Inside a public call a warning is a value, a ``Caution``. Python's filters belong to the whole
process, so the package never changes them: it collects and drops cautions for one thread alone.
"""

import re
import sys
import warnings
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType
from typing import NamedTuple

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


class Caution(NamedTuple):
    """A warning that has not been given yet."""

    message: str
    category: type[SurveyWarning]
    # What it is about, if it quotes examples that differ between the parts of a population.
    matter: Hashable = None


def _emit(cautions: Iterable[Caution]) -> None:
    """Warn of each distinct caution, pointing at the user's line."""
    for caution in dict.fromkeys(cautions):
        warnings.warn(caution.message, caution.category, stacklevel=outside_frame()[1])


_receiver: ContextVar[Callable[[Iterable[Caution]], None]] = ContextVar("receiver", default=_emit)


def warn(message: str, category: type[SurveyWarning], matter: Hashable = None) -> None:
    """Warn at the user's line, once the public call is over."""
    give([Caution(message, category, matter)])


def give(cautions: Iterable[Caution]) -> None:
    """Pass cautions to the block that is collecting them, or else to the user."""
    _receiver.get()(cautions)


@contextmanager
def collecting(*, obeys_new_filters: bool = False) -> Iterator[list[Caution]]:
    """Put the block's cautions in a list. None reaches the user unless it is passed to ``give``.

    ``obeys_new_filters`` is for a block that runs a user's code: a caution that meets a filter
    set by that code is left to the filter.
    """
    collected: list[Caution] = []
    old_filters = list(warnings.filters)

    def collect_or_emit(cautions: Iterable[Caution]) -> None:
        for caution in dict.fromkeys(cautions):
            if _meets_new_filter(caution, old_filters):
                _emit([caution])
            else:
                collected.append(caution)

    token = _receiver.set(collect_or_emit if obeys_new_filters else collected.extend)
    try:
        yield collected
    finally:
        _receiver.reset(token)


def _meets_new_filter(caution: Caution, old_filters: Iterable[object]) -> bool:
    old = set(map(id, old_filters))  # a filter that is set again is equal, but not the same
    for rule in list(warnings.filters):
        _, pattern, category, *_ = rule
        if id(rule) in old or not issubclass(caution.category, category):
            continue
        if pattern is None or re.match(pattern, caution.message):
            return True
    return False


class HeldCautions:
    """A block whose cautions are given when it ends, but for those of the ``ignored`` categories.

    It is a class since a generator would put a frame of contextlib between it and the user's line.
    """

    def __init__(self, ignored: tuple[type[SurveyWarning], ...] = ()) -> None:
        self._ignored = ignored
        self._cautions: list[Caution] = []

    def __enter__(self) -> None:
        self._token = _receiver.set(self._cautions.extend)

    def __exit__(self, kind: type[BaseException] | None, *_: object) -> None:
        _receiver.reset(self._token)
        # They often explain an error. But one that a filter raises must not replace an interrupt.
        if self._cautions and (kind is None or issubclass(kind, Exception)):
            give(each for each in self._cautions if not issubclass(each.category, self._ignored))


def ignoring(*categories: type[SurveyWarning]) -> HeldCautions:
    """Drop the block's cautions of some categories, with their subclasses."""
    return HeldCautions(categories)
