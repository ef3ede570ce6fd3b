"""Pickling by recipe: an object is stored as the public call that built it.

Besides public names, stored files refer to ``restore`` here; ``Formula`` in ``data.namespace``; the
``restore_*`` functions of ``common.portable`` and ``panel.estimator``; and the methods called
``_restore_*``. These are part of the format, as are the earlier paths in ``common.moved``.
"""

from __future__ import annotations

import functools
import importlib
import inspect
import operator
import os
import pickle
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from typing import IO, TYPE_CHECKING, Any, ClassVar, Self, TypedDict, TypeVar, cast

import numpy as np

from surveymodels.errors import DataWarning, SurveyError, SurveyWarning, warn
from surveymodels.errors.public_calls import Function
from surveymodels.persistence import earlier_formats
from surveymodels.persistence.freezing import frozen, snapshot
from surveymodels.persistence.later_refusals import waiving_refusals
from surveymodels.persistence.portable import Attributes, Reduced, portable

FORMAT_VERSION = 2


class _State(TypedDict):
    """What is stored beside the call."""

    fingerprint: list[float]
    settings: dict[str, object]


class Recipe:
    """The call ``owner.name(*args, **kwargs)``; it unpickles as the result of that call.

    An ``owner`` of None is the package itself, so that no internal path is stored.
    """

    def __init__(self, owner: object, name: str, /, *args: object, **kwargs: object) -> None:
        if isinstance(owner, type) and owner.__module__.startswith("surveymodels."):
            name = f"{owner.__name__}.{name}".rstrip(".")
            owner = None
        self.owner = _ingredient(owner)
        self.name = name
        self.args = tuple(map(_ingredient, args))
        self.kwargs: dict[str, Any] = {key: _ingredient(value) for key, value in kwargs.items()}

    fingerprint: list[float] | None = None  # for an input that lives outside the file

    def with_keywords(self, changed: Mapping[str, object]) -> Recipe:
        return Recipe(self.owner, self.name, *self.args, **{**self.kwargs, **changed})

    def __reduce__(self) -> Reduced:
        args = tuple(map(portable, self.args))
        call = restore, (FORMAT_VERSION, self.owner, self.name, args, portable(self.kwargs))
        state: dict[str, object] = {"fingerprint": self.fingerprint, "settings": {}}
        return call if self.fingerprint is None else (*call, state)


def _ingredient(value: object) -> object:
    # Holding the recipe lets the object itself, with its replicate weights, be freed.
    if isinstance(value, Stored):
        return recipe_of(value)
    if type(value) is list or type(value) is tuple:
        return type(value)(map(_ingredient, value))
    return frozen(value) if inspect.isfunction(value) else snapshot(value)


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
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            # They were given when the object was first built.
            warnings.simplefilter("ignore", SurveyWarning)
            return function(*args, **kwargs)

    if version == 1 and name == "_restore_fit":
        return earlier_formats.checked_fit(owner, args, quietly)
    if version == 1 and name.endswith("from_formula"):
        args = earlier_formats.without_outcome_contrast(args)
    with waiving_refusals() as reasons:
        rebuilt = quietly(call, *args, **kwargs)
    if reasons:
        cast(Stored, rebuilt)._differs_from_stored(
            f"This {type(rebuilt).__name__} was saved from a call that this release refuses, so do "
            f"not rely on it. {reasons[0]}"
        )
    return rebuilt


def recorded(function: Function) -> Function:
    """Make the object that a public function or method returns storable as that call."""
    is_method = "." in function.__qualname__

    @functools.wraps(function)
    def call(*args: object, **kwargs: object) -> object:
        result = function(*args, **kwargs)
        owner, rest = (args[0], args[1:]) if is_method else (None, args)
        return with_recipe(result, Recipe(owner, function.__name__, *rest, **kwargs))

    return cast(Function, call)


def _opened(
    file: str | os.PathLike[str] | IO[bytes], mode: str
) -> AbstractContextManager[IO[bytes]]:
    return open(file, mode) if isinstance(file, str | os.PathLike) else nullcontext(file)


class Stored:
    """Base of the objects that can be pickled and saved."""

    _recipe: Recipe

    _settings: ClassVar[tuple[str, ...]] = ()  # attributes that a user may set
    _set_by_user: tuple[str, ...] = ()  # such as a note or a title on a result

    def _noting_setattr(self, name: str, value: object) -> None:
        # A model stores its attributes in its recipe, since the fit may depend on them.
        if name[0] != "_" and not hasattr(type(self), "_restore_attributes"):
            caller = sys._getframe(1).f_globals.get("__name__", "")
            is_users = caller == __name__ or not caller.startswith(
                ("surveymodels.", "statsmodels.")
            )
            if is_users and not hasattr(type(self), name):
                self._set_by_user = (*self._set_by_user, name)
        super().__setattr__(name, value)

    if not TYPE_CHECKING:  # which would take any misspelt attribute for valid
        __setattr__ = _noting_setattr

    def _stored_as(self) -> Recipe:
        return self._recipe

    def _fingerprint(self) -> np.ndarray:
        """Return numbers that rebuilding must reproduce."""
        return np.empty(0)

    def __reduce__(self) -> Reduced:
        settings = {name: getattr(self, name) for name in self._settings}
        settings |= {name: vars(self)[name] for name in self._set_by_user if name in vars(self)}
        state = {"fingerprint": self._fingerprint().tolist(), "settings": Attributes(settings)}
        return *self._stored_as().__reduce__()[:2], state

    def __setstate__(self, state: _State) -> None:
        for name, value in state["settings"].items():
            setattr(self, name, value)
        stored = np.array(state["fingerprint"], dtype=float)
        found = self._fingerprint()
        slack = 1e-9 * np.nanmax(np.abs(stored), initial=0)
        if stored.shape == found.shape:
            differs = ~np.isclose(found, stored, rtol=1e-4, atol=slack, equal_nan=True)
            if not differs.any():
                return
            change = f"{stored[differs][0]:,.6g} has become {found[differs][0]:,.6g}"
        else:
            change = "it has other entries"
        self._differs_from_stored(
            f"The loaded {type(self).__name__} is not what was saved: {change}. A file, class or "
            "function that it is rebuilt from has changed since, or this release corrects it."
        )

    def _differs_from_stored(self, message: str) -> None:
        warn(message, DataWarning)

    def __copy__(self) -> Self:
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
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
    built._recipe = recipe
    return built


def recipe_of(stored: Stored) -> Recipe:
    """Return the call that rebuilds an object."""
    return stored._stored_as()
