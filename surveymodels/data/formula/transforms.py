"""The functions that a formula can call without importing them."""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
import pandas as pd
import patsy
import patsy.builtins
from numpy.typing import ArrayLike
from patsy.splines import BS
from patsy.state import Center, Standardize
from scipy.interpolate import BSpline

from surveymodels.errors import DataWarning, warn
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, MAX_PARAMETERS, check_size
from surveymodels.persistence.loaders import TRANSFORM
from surveymodels.typing import Label

_MAX_BASIS_ENTRIES = MAX_MATRIX_ENTRIES // 3  # a share of the limit, to leave memory for copies


class Categorized(NamedTuple):
    """What ``C(...)`` returns."""

    data: ArrayLike
    contrast: object = None
    levels: Sequence[Label] | None = None


class ExtrapolatingSpline(BS):
    """patsy's ``bs``, continued past the sample's range, which a population nearly always is."""

    def transform(self, x: ArrayLike, *args: object, **kwargs: object) -> np.ndarray:
        """Return the B-spline basis at ``x``, rows by basis functions."""
        values = np.asarray(x, dtype=float).ravel()
        knots = self._all_knots
        if values.min() < knots[0] or values.max() > knots[-1]:
            warn(
                f"bs() was fitted on {knots[0]:g} to {knots[-1]:g} and is continued as a "
                "polynomial outside that range. Set lower_bound= and upper_bound= to cover the "
                "population.",
                DataWarning,
            )

        n_functions = len(knots) - self._degree - 1
        basis = BSpline(knots, np.eye(n_functions), self._degree)(values)
        # The arguments of bs() after x are df, knots, degree and include_intercept.
        with_intercept = args[3] if len(args) > 3 else kwargs.get("include_intercept", False)
        return basis if with_intercept else basis[:, 1:]


def builtin_names() -> dict[str, object]:
    """Return patsy's formula functions, with ``C`` and ``bs`` replaced, and NumPy as ``np``."""
    names = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__}
    return names | {"C": Categorized, "bs": patsy.stateful_transform(ExtrapolatingSpline), "np": np}


class LearnedTransforms:
    """What the stateful transforms of one factor learned from the sample, in call order.

    patsy's transform objects refuse to pickle, so their attributes are kept instead.
    """

    def __init__(self, states: Sequence[dict[str, object]] = ()) -> None:
        self.states = list(states)

    def learning(self, scope: dict[str, object], freq: np.ndarray | None) -> dict[str, object]:
        """Bind the transforms in ``scope`` so that each call learns and is remembered.

        ``freq`` says how many units each row stands for.
        """

        def repeated_by_frequency(value: ArrayLike) -> object:
            if freq is None or np.shape(value)[:1] != freq.shape:
                return value
            return np.repeat(np.asarray(value), freq.astype(np.intp), axis=0)

        def learn(kind: type, /, *args: ArrayLike, **kwargs: ArrayLike) -> object:
            transform = kind()
            _check_spline_size(transform, args, kwargs)
            transform.memorize_chunk(*map(repeated_by_frequency, args), **kwargs)
            transform.memorize_finish()
            self.states.append(vars(transform))
            return _transformed(transform, args, kwargs)

        return _with_transforms_bound(scope, learn)

    def replaying(self, scope: dict[str, object]) -> dict[str, object]:
        """Bind the transforms in ``scope`` so that they reuse what was learned."""
        states = iter(self.states)

        def replay(kind: type, /, *args: object, **kwargs: object) -> object:
            transform = kind()
            vars(transform).update(next(states))
            return _transformed(transform, args, kwargs)

        return _with_transforms_bound(scope, replay)


def _transformed(transform: Any, args: Sequence[object], kwargs: Mapping[str, object]) -> object:
    """Apply a transform. patsy's centring of a Series has pandas record every thread's warnings."""
    x = args[0] if args else None
    if type(transform) not in (Center, Standardize) or not isinstance(x, pd.Series):
        return transform.transform(*args, **kwargs)
    return pd.Series(transform.transform(x.to_numpy(), *args[1:], **kwargs), x.index, name=x.name)


def _check_spline_size(
    transform: object, args: Sequence[ArrayLike], kwargs: Mapping[str, ArrayLike]
) -> None:
    """Refuse a basis past the limits before patsy builds it."""
    class_name = type(transform).__name__
    if class_name == "TE":  # a tensor product of bases
        width = math.prod(np.shape(basis)[-1] for basis in args)
    elif class_name in ("ExtrapolatingSpline", "BS", "CR", "CC"):
        arguments = dict(zip(("x", "df", "knots"), args, strict=False)) | dict(kwargs)
        df = cast(int, arguments.get("df") or 0)
        width = max(df, np.size(arguments.get("knots", ())))
    else:
        return

    remedy = "Give the spline fewer degrees of freedom."
    check_size("The columns of a spline", width, MAX_PARAMETERS, remedy)
    n_rows = np.shape(args[0])[0] if args else 0
    entries = float(n_rows) * width
    check_size("Rows times the columns of a spline", entries, _MAX_BASIS_ENTRIES, remedy)


def _with_transforms_bound(
    scope: dict[str, object], call: Callable[..., object]
) -> dict[str, object]:
    """Return a scope in which each stateful transform goes to ``call``, with its class first."""

    def bind(value: object) -> object:
        kind = getattr(value, TRANSFORM, None) if callable(value) else None
        if kind is None:
            return value
        return lambda *args, **kwargs: call(kind, *args, **kwargs)

    return {name: bind(value) for name, value in scope.items()}
