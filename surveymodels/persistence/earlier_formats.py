"""What a call stored in an earlier format meant, where the same call now means something else."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Protocol, cast

import numpy as np
import pandas as pd

from surveymodels.errors import SurveyError

_CONTRAST = r",\s*(contrast\s*=\s*)?Treatment\([^()]*\)"

# The Newton step that stored parameters may still have to take.
_STEP_IN_SE = 0.01  # too short to show in any table
_RELATIVE_STEP = 1e-6  # for a parameter whose standard error is zero


class _Model(Protocol):
    """What is needed of a model, whose package lies above this one."""

    def score(self, params: np.ndarray) -> np.ndarray: ...
    def hessian(self, params: np.ndarray) -> np.ndarray: ...


class _Results(Protocol):
    """The same of its results."""

    model: _Model
    converged: bool

    def summary_frame(self) -> pd.DataFrame: ...


def without_outcome_contrast(args: Sequence[object]) -> Sequence[object]:
    """Format 1's parameters are against the first class, whatever ``C(y, Treatment())`` says."""
    formula = args[0]
    if not (isinstance(formula, str) and hasattr(formula, "namespace")):
        return args
    outcome, tilde, terms = formula.partition("~")
    text = re.sub(_CONTRAST, "", outcome) + tilde + terms
    rebuild = cast(Callable[..., str], type(formula))
    return [rebuild(text, formula.namespace), *args[1:]]


def with_earlier_defaults(name: str, kwargs: Mapping[str, object]) -> Mapping[str, object]:
    """A Fay-Herriot model that was stored without ``smooth`` took its variances as known."""
    return {"smooth": False, **kwargs} if name == "FayHerriot.from_formula" else kwargs


def with_earlier_limits(rebuilt: Any, name: str, kwargs: Mapping[str, object]) -> object:
    """Predicted totals that were stored without ``contains_sample`` had beta or Wald limits."""
    if name == "prediction_total" and "contains_sample" not in kwargs:
        return rebuilt._restore_earlier_limits()  # noqa: SLF001  (the name is in files)
    return rebuilt


def checked_fit(
    model: Any, args: Sequence[object], quietly: Callable[..., object]
) -> tuple[object, str | None]:
    """Rebuild a fit from its parameters; return it with any reason to doubt them."""
    try:
        results = quietly(model._restore_fit, *args)  # noqa: SLF001  (the name is in the file)
    except SurveyError as error:  # text.map(numbers) was a set of classes
        return quietly(model.fit), (
            f"This release reads a term of the stored model differently, so it was fitted again. "
            f"({error})"
        )
    if _solves_its_model(cast(_Results, results)):
        return results, None
    return results, (
        "The stored parameters do not fit the model as it is rebuilt. A function that it "
        "calls has changed since, or this release reads a term differently. Fit it again."
    )


def _solves_its_model(results: _Results) -> bool:
    """Stand in for the fingerprint that format 1 lacks: a Newton step must go nowhere."""
    table = results.summary_frame()
    params = table["estimate"].to_numpy()
    se = table["se"].to_numpy()
    if not (results.converged and np.isfinite(se).all()):
        return True
    try:
        step = np.linalg.solve(results.model.hessian(params), results.model.score(params))
    except (AttributeError, NotImplementedError, ValueError):  # a model that has no such step
        return True
    allowed = _STEP_IN_SE * se + _RELATIVE_STEP * (1 + np.abs(params))
    return not (np.abs(step) > allowed).any()
