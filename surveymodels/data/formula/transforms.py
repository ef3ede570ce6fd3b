"""The functions that a formula can call without importing them."""

from __future__ import annotations

import inspect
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

from surveymodels.data.from_r.bases import check_basis_size
from surveymodels.data.from_r.learner import Learner
from surveymodels.errors import DataWarning, warn
from surveymodels.persistence.loaders import TRANSFORM
from surveymodels.typing import Label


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

        def learn(kind: type | Learner, /, *args: ArrayLike, **kwargs: ArrayLike) -> object:
            if isinstance(kind, Learner):
                inspect.signature(kind.learn).bind(freq, *args, **kwargs)  # for a plain message
                state = kind.learn(freq, *args, **kwargs)
            else:
                state = _memorized(kind(), freq, args, kwargs)
            self.states.append(state)
            return _applied(kind, state, args, kwargs)

        return _with_transforms_bound(scope, learn)

    def replaying(self, scope: dict[str, object]) -> dict[str, object]:
        """Bind the transforms in ``scope`` so that they reuse what was learned."""
        states = iter(self.states)

        def replay(kind: type | Learner, /, *args: object, **kwargs: object) -> object:
            return _applied(kind, next(states), args, kwargs)

        return _with_transforms_bound(scope, replay)


def _memorized(
    transform: Any, freq: np.ndarray | None, args: Sequence[Any], kwargs: Mapping[str, Any]
) -> dict[str, object]:
    """Let one of patsy's transforms learn from the units that have a value; return its state."""

    def repeated_by_frequency(value: ArrayLike) -> object:
        if freq is None or np.shape(value)[:1] != freq.shape:
            return value
        return np.repeat(np.asarray(value), freq.astype(np.intp), axis=0)

    _check_spline_size(transform, args, kwargs)
    is_present = _present_rows(transform, args)
    if is_present is not None:
        args = [args[0][is_present], *args[1:]]
        freq = None if freq is None else freq[is_present]
    transform.memorize_chunk(*map(repeated_by_frequency, args), **kwargs)
    transform.memorize_finish()
    return vars(transform)


def _present_rows(transform: object, args: Sequence[Any]) -> np.ndarray | None:
    """Mark the rows with a value, if a built-in transform is given a column that lacks some."""
    is_built_in = type(transform).__module__.startswith(("patsy.", "surveymodels."))
    if is_built_in and args and isinstance(args[0], pd.Series) and args[0].hasnans:
        return args[0].notna().to_numpy()
    return None


def _applied(
    kind: type | Learner, state: dict[str, object], args: Sequence[Any], kwargs: Mapping[str, Any]
) -> object:
    """Apply a transform that has learned; a row with no value gets none."""
    if isinstance(kind, Learner):
        return kind.apply(state, *([kwargs["x"]] if "x" in kwargs else args))
    transform = kind()
    vars(transform).update(state)
    is_present = _present_rows(transform, args)
    if is_present is None:
        return _transformed(transform, args, kwargs)

    x = args[0]
    if not is_present.any():  # which no spline takes
        return np.full(len(x), np.nan)
    present = np.asarray(_transformed(transform, [x[is_present], *args[1:]], kwargs))
    values = np.full((len(x), *present.shape[1:]), np.nan)
    values[is_present] = present
    return pd.Series(values, x.index) if values.ndim == 1 else values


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

    check_basis_size(np.shape(args[0])[0] if args else 0, width)


def _with_transforms_bound(
    scope: dict[str, object], call: Callable[..., object]
) -> dict[str, object]:
    """Return a scope in which each stateful transform goes to ``call``, with its class first."""

    def bind(value: object) -> object:
        kind = getattr(value, TRANSFORM, None) if callable(value) else None
        if isinstance(value, Learner):
            kind = value
        if kind is None:
            return value
        return lambda *args, **kwargs: call(kind, *args, **kwargs)

    return {name: bind(value) for name, value in scope.items()}
