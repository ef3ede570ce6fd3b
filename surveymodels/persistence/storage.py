"""Pickling by recipe: an object is stored as the public call that built it.

Besides public names, stored files refer to ``restore`` here; ``Formula`` in ``data.namespace``; the
``restore_*`` functions of ``loaders`` and ``panel.estimator``; and the methods called
``_restore_*``. These are part of the format, under the paths in ``stored_paths``.
"""

from __future__ import annotations

import functools
import importlib
import operator
import os
import pickle
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import IO, Any, ClassVar, Self, TypedDict, TypeVar, cast

import numpy as np

from surveymodels.errors import DataWarning, SurveyError, SurveyWarning, ignoring, warn
from surveymodels.errors.public_calls import Function
from surveymodels.persistence import earlier_formats
from surveymodels.persistence.freezing import frozen, snapshot
from surveymodels.persistence.later_refusals import waiving_refusals
from surveymodels.persistence.pickling import Reduced
from surveymodels.persistence.portable import Attributes, portable

FORMAT_VERSION = 3

_SAME_TO = 1e-4  # numerical derivatives give a standard error to about this
_ROUNDING = 1e-9  # as a share of the largest number, for those that should be zero


class _State(TypedDict):
    """What is stored beside the call."""

    fingerprint: list[float]
    settings: dict[str, object]


class Recipe:
    """The call ``owner.name(*args, **kwargs)``; it unpickles as the result of that call.

    An ``owner`` of None is the package itself, so that no internal path is stored.
    """

    fingerprint: list[float] | None = None  # for an input that lives outside the file

    def __init__(self, owner: object, name: str, /, *args: object, **kwargs: object) -> None:
        if isinstance(owner, type) and owner.__module__.startswith("surveymodels."):
            name = f"{owner.__name__}.{name}".rstrip(".")
            owner = None
        self.owner = _ingredient(owner)
        self.name = name
        # A user's constructor may ask for the class of an argument, so it gets the original's.
        keep = functools.partial(_ingredient, copies_classes=not isinstance(owner, type))
        self.args = tuple(map(keep, args))
        self.kwargs: dict[str, Any] = {key: keep(value) for key, value in kwargs.items()}

    def with_keywords(self, changed: Mapping[str, object]) -> Recipe:
        """Return the same call with other values for some keywords."""
        return Recipe(self.owner, self.name, *self.args, **{**self.kwargs, **changed})

    def __reduce__(self) -> Reduced:
        args = tuple(map(portable, self.args))
        owner = portable(self.owner)
        kwargs = {key: portable(value) for key, value in self.kwargs.items()}
        call = restore, (FORMAT_VERSION, owner, self.name, args, kwargs)
        state: dict[str, object] = {"fingerprint": self.fingerprint, "settings": {}}
        return call if self.fingerprint is None else (*call, state)


def _ingredient(value: object, copies_classes: bool = False) -> object:
    """Return an argument as a recipe keeps it, out of reach of later changes."""
    # Holding the recipe lets the object itself, with its replicate weights, be freed.
    if isinstance(value, Stored):
        return recipe_of(value)
    if type(value) is list or type(value) is tuple:
        return type(value)(_ingredient(item, copies_classes) for item in value)
    return frozen(value, copies_classes) if callable(value) else snapshot(value)


def restore(
    version: int, owner: object, name: str, args: Sequence[object], kwargs: Mapping[str, object]
) -> object:
    """Rebuild a stored object."""
    if version > FORMAT_VERSION:
        raise SurveyError(
            f"This object was stored in format {version}, and this release reads up to "
            f"{FORMAT_VERSION}. Upgrade surveymodels."
        )
    if owner is None:
        owner = importlib.import_module(__name__.partition(".")[0])
    call = cast(Callable[..., object], operator.attrgetter(name)(owner) if name else owner)

    def quietly(function: Callable[..., object], /, *args: object, **kwargs: object) -> object:
        # They were given when the object was first built.
        with ignoring(SurveyWarning), np.errstate(all="ignore"):
            return function(*args, **kwargs)

    if version == 1 and name == "_restore_fit":
        fit, doubt = earlier_formats.checked_fit(owner, args, quietly)
        if doubt is not None:
            report_difference(cast(Stored, fit), doubt)
        return fit
    if version == 1 and name.endswith("from_formula"):
        args = earlier_formats.without_outcome_contrast(args)
    kwargs = earlier_formats.with_earlier_defaults(name, kwargs)
    with waiving_refusals() as reasons:
        rebuilt = quietly(call, *args, **kwargs)
    if reasons:
        report_difference(
            cast(Stored, rebuilt),
            f"This {type(rebuilt).__name__} was saved from a call that this release refuses, so do "
            f"not rely on it. {reasons[0]}",
        )
    return earlier_formats.with_earlier_limits(rebuilt, name, kwargs)


def recorded(function: Function) -> Function:
    """Make the object that a public function or method returns storable as that call."""
    is_method = "." in function.__qualname__

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        result = function(*args, **kwargs)
        if is_method:
            return with_recipe(result, Recipe(args[0], function.__name__, *args[1:], **kwargs))
        return with_recipe(result, Recipe(None, function.__name__, *args, **kwargs))

    return cast(Function, call)


def _opened(
    file: str | os.PathLike[str] | IO[bytes], mode: str
) -> AbstractContextManager[IO[bytes]]:
    return open(file, mode) if isinstance(file, str | os.PathLike) else nullcontext(file)


def _change(saved: np.ndarray, loaded: np.ndarray) -> str | None:
    """Say how a fingerprint has changed, if by more than another version of NumPy would explain."""
    if saved.shape != loaded.shape:
        return "it has other entries"
    slack = _ROUNDING * np.nanmax(np.abs(saved), initial=0)
    differs = ~np.isclose(loaded, saved, rtol=_SAME_TO, atol=slack, equal_nan=True)
    if not differs.any():
        return None
    return f"{saved[differs][0]:,.6g} has become {loaded[differs][0]:,.6g}"


class Stored:
    """Base of the objects that can be pickled and saved. ``with_recipe`` completes each one."""

    _recipe: Recipe
    _as_built: Mapping[str, object]  # the public attributes that the recipe gives it
    _copied_settings: frozenset[str] = frozenset()  # a user's, on what this is a copy of
    _settings: ClassVar[tuple[str, ...]] = ()  # properties that a user may set

    def _remember(self, recipe: Recipe) -> None:
        """Take the call that has just finished building this object."""
        self._recipe = recipe
        built = self._public_attributes()
        self._as_built = {name: built[name] for name in built.keys() - self._copied_settings}

    def _public_attributes(self) -> dict[str, object]:
        """Return the instance's own, without the values of cached properties."""
        return {
            name: value
            for name, value in vars(self).copy().items()  # another thread may fill a cache
            if not name.startswith("_") and not hasattr(type(self), name)
        }

    def _user_settings(self) -> dict[str, object]:
        """Return what has been set since the object was built, such as a note or a title."""
        if "_as_built" not in vars(self):  # a model, or a step on the way to another object
            return {}
        return {
            name: value
            for name, value in self._public_attributes().items()
            if name not in self._as_built or self._as_built[name] is not value
        }

    def _all_settings(self) -> dict[str, object]:
        """Return the settable properties, and the attributes that a user has added."""
        return {name: getattr(self, name) for name in self._settings} | self._user_settings()

    def _stored_as(self) -> Recipe:
        return self._recipe

    def _fingerprint(self) -> np.ndarray:
        """Return numbers that rebuilding must reproduce."""
        return np.empty(0)

    def __reduce__(self) -> Reduced:
        attributes = Attributes(self._all_settings(), is_rebuilt=False)
        state = {"fingerprint": self._fingerprint().tolist(), "settings": attributes}
        function, arguments, *_ = self._stored_as().__reduce__()
        return function, arguments, state

    def __setstate__(self, state: _State) -> None:
        for name, value in state["settings"].items():
            setattr(self, name, value)
        change = _change(np.array(state["fingerprint"], dtype=float), self._fingerprint())
        if change is not None:
            self._differs_from_stored(
                f"The loaded {type(self).__name__} is not what was saved: {change}. A file, class "
                "or function that it is rebuilt from has changed since, or this release corrects "
                "it."
            )

    def _differs_from_stored(self, message: str) -> None:
        """Report that the loaded object may not be the saved one."""
        warn(message, DataWarning)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self), _copied_settings=frozenset(self._user_settings()))
        return twin

    def save(self, fname: str | os.PathLike[str] | IO[bytes]) -> None:
        """Write the object, with the data it was built from, as a pickle.

        Parameters
        ----------
        fname : path or binary file

        Examples
        --------
        >>> import io, surveymodels as sv
        >>> file = io.BytesIO()
        >>> sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc").save(file)
        """
        content = pickle.dumps(self, protocol=5)  # a failure must not truncate an older file
        with _opened(fname, "wb") as file:
            file.write(content)

    @classmethod
    def load(cls, fname: str | os.PathLike[str] | IO[bytes]) -> Self:
        """Read what :meth:`save` wrote. A pickle can run code: load only files you trust.

        Parameters
        ----------
        fname : path or binary file

        Examples
        --------
        >>> import io, pickle, surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.SurveyDesign.load(io.BytesIO(pickle.dumps(design))).df
        199
        """
        with _opened(fname, "rb") as file:
            return pickle.load(file)


Storable = TypeVar("Storable", bound=Stored)


def with_recipe(built: Storable, recipe: Recipe) -> Storable:
    """Make a new object storable as the call that built it, and return it."""
    built._remember(recipe)  # noqa: SLF001
    return built


def recipe_of(stored: Stored) -> Recipe:
    """Return the call that rebuilds an object."""
    return stored._stored_as()  # noqa: SLF001


def report_difference(loaded: Stored, message: str) -> None:
    """Warn that an object which has just been loaded may not be the one that was saved."""
    loaded._differs_from_stored(message)  # noqa: SLF001
