"""What a call stored in format 1 meant, where the same call now means something else."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from typing import Protocol, cast

import numpy as np

from surveymodels.errors import SurveyError

_CONTRAST = r",\s*(contrast\s*=\s*)?Treatment\([^()]*\)"


class _Model(Protocol):
    fit: Callable[..., object]
    _restore_fit: Callable[..., object]

    def score(self, params: np.ndarray) -> np.ndarray: ...
    def hessian(self, params: np.ndarray) -> np.ndarray: ...


class _Fit(Protocol):
    model: _Model
    converged: bool
    _values: np.ndarray
    _bse: np.ndarray

    def _differs_from_stored(self, message: str) -> None: ...


def without_outcome_contrast(args: Sequence[object]) -> Sequence[object]:
    """Format 1's parameters are against the first class, whatever ``C(y, Treatment())`` says."""
    formula = args[0]
    if not (isinstance(formula, str) and hasattr(formula, "namespace")):
        return args
    outcome, tilde, terms = formula.partition("~")
    text = re.sub(_CONTRAST, "", outcome) + tilde + terms
    rebuild = cast(Callable[..., str], type(formula))
    return [rebuild(text, formula.namespace), *args[1:]]


def checked_fit(owner: object, args: Sequence[object], run: Callable[..., object]) -> object:
    """Rebuild a fit from its parameters, and say so if they no longer belong to its model."""
    model = cast(_Model, owner)
    try:
        fit = cast(_Fit, run(model._restore_fit, *args))
    except SurveyError as error:  # text.map(numbers) was a set of classes
        fit = cast(_Fit, run(model.fit))
        fit._differs_from_stored(
            f"This release reads a term of the stored model differently, so it was fitted again. "
            f"({error})"
        )
    else:
        _check_solves_its_model(fit)
    return fit


def _check_solves_its_model(fit: _Fit) -> None:
    """Stand in for the fingerprint that format 1 lacks: a Newton step must go nowhere."""
    if not (fit.converged and np.isfinite(fit._bse).all()):
        return
    try:
        step = np.linalg.solve(fit.model.hessian(fit._values), fit.model.score(fit._values))
    except (AttributeError, NotImplementedError, ValueError):  # a model that has no such step
        return
    if (np.abs(step) > 0.01 * fit._bse + 1e-6 * (1 + np.abs(fit._values))).any():
        fit._differs_from_stored(
            "The stored parameters do not fit the model as it is rebuilt. A function that it "
            "calls has changed since, or this release reads a term differently. Fit it again."
        )
