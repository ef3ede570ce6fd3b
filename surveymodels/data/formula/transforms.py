"""The functions that a formula can call without importing them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import NamedTuple, cast

import numpy as np
import patsy
import patsy.builtins
from numpy.typing import ArrayLike
from patsy.splines import BS
from scipy.interpolate import BSpline

from surveymodels.errors import DataWarning, warn
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, MAX_PARAMETERS, check_size
from surveymodels.typing import Label


class Categorized(NamedTuple):
    """What ``C(...)`` returns."""

    data: ArrayLike
    contrast: object = None
    levels: Sequence[Label] | None = None


class ExtrapolatingSpline(BS):
    """patsy's ``bs``, continued past the sample's range, which a population nearly always is."""

    def transform(self, x: ArrayLike, *args: object, **kwargs: object) -> np.ndarray:
        values = np.asarray(x, dtype=float).ravel()
        knots = self._all_knots
        if values.min() < knots[0] or values.max() > knots[-1]:
            warn(
                f"bs() was fitted on {knots[0]:g} to {knots[-1]:g} and is continued as a "
                "polynomial outside that range. Set lower_bound= and upper_bound= to cover the "
                "population.",
                DataWarning,
            )
        width = len(knots) - self._degree - 1
        basis = BSpline(knots, np.eye(width), self._degree)(values)
        with_intercept = args[3] if len(args) > 3 else kwargs.get("include_intercept", False)
        return basis if with_intercept else basis[:, 1:]


def builtin_names() -> dict[str, object]:
    """Return patsy's formula functions, with ``C`` and ``bs`` replaced, and NumPy as ``np``."""
    names = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    return names | {"C": Categorized, "bs": patsy.stateful_transform(ExtrapolatingSpline), "np": np}


class Memory:
    """What the stateful transforms of one factor learned from the sample, in call order.

    patsy's transform objects refuse to pickle, so their class and attributes are kept instead.
    """

    def __init__(self) -> None:
        self.states: list[tuple[type, dict[str, object]]] = []

    def learning(self, scope: dict[str, object], freq: np.ndarray | None) -> dict[str, object]:
        """Bind the transforms in ``scope`` so that each call learns and is remembered."""

        def expanded(value: ArrayLike) -> object:
            if freq is None or np.shape(value)[:1] != freq.shape:
                return value
            return np.repeat(np.asarray(value), freq.astype(np.intp), axis=0)

        def learn(kind: type, *args: ArrayLike, **kwargs: ArrayLike) -> object:
            transform = kind()
            _check_spline_size(transform, args, kwargs)
            transform.memorize_chunk(*map(expanded, args), **kwargs)
            transform.memorize_finish()
            self.states.append((kind, vars(transform)))
            return transform.transform(*args, **kwargs)

        return _bound(scope, learn)

    def replaying(self, scope: dict[str, object]) -> dict[str, object]:
        """Bind the transforms in ``scope`` so that they reuse what was learned."""
        states = iter(self.states)

        def replay(kind: type, *args: object, **kwargs: object) -> object:
            transform = kind()
            vars(transform).update(next(states)[1])
            return transform.transform(*args, **kwargs)

        return _bound(scope, replay)


def _check_spline_size(
    transform: object, args: Sequence[ArrayLike], kwargs: Mapping[str, ArrayLike]
) -> None:
    """Refuse a basis past the limits before patsy builds it."""
    if type(transform).__name__ == "TE":
        width = math.prod(np.shape(basis)[-1] for basis in args)
    elif type(transform).__name__ in ("ExtrapolatingSpline", "BS", "CR", "CC"):
        named = dict(zip(("x", "df", "knots"), args, strict=False)) | dict(kwargs)
        width = max(cast(int, named.get("df") or 0), np.size(named.get("knots", ())))
    else:
        return
    remedy = "Give the spline fewer degrees of freedom."
    check_size("The columns of a spline", width, MAX_PARAMETERS, remedy)
    rows = np.shape(args[0])[0] if args else 0
    check_size(
        "Rows times the columns of a spline", float(rows) * width, MAX_MATRIX_ENTRIES // 3, remedy
    )


def _bound(scope: dict[str, object], call: Callable[..., object]) -> dict[str, object]:
    def bind(value: object) -> object:
        kind = getattr(value, "__patsy_stateful_transform__", None)
        return value if kind is None else lambda *args, **kwargs: call(kind, *args, **kwargs)

    return {name: bind(value) for name, value in scope.items()}
