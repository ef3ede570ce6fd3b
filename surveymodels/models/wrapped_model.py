"""A statsmodels model inside a ``SurveyAdapter``: how it is built, started and called."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from statsmodels.base.model import LikelihoodModel

from surveymodels.errors import SurveyError
from surveymodels.models.base.specification import RatioName
from surveymodels.typing import Column

_NO_START = 0.1  # for a parameter that the ordinary fit could not give


def _is_a(model: object, *names: str) -> bool:
    """Tell a statsmodels class by name, which spares importing it."""
    return any(base.__name__ in names for base in getattr(model, "__mro__", ()))


def _is_from_statsmodels(model: type) -> bool:
    return model.__module__.startswith("statsmodels.")


def _arguments(function: Callable[..., object]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(function).parameters


def _ratio_name(wrapped: LikelihoodModel) -> RatioName | None:
    kind = type(wrapped)
    if not _is_from_statsmodels(kind):
        return None
    if _is_a(kind, "Logit") or (_is_a(kind, "OrderedModel") and wrapped.distr.name == "logistic"):
        return "odds_ratio"
    return "rate_ratio" if _is_a(kind, "CountModel") else None


def _orthonormal(columns: pd.DataFrame) -> tuple[pd.DataFrame, np.ndarray]:
    """Return columns with the same span, and the map from coefficients to theirs."""
    basis, triangle = np.linalg.qr(columns)
    pivots = np.diag(triangle)
    norms = np.linalg.norm(triangle, axis=0)
    if len(pivots) < len(norms) or (np.abs(pivots) <= 1e-10 * norms).any():
        return columns, np.eye(len(norms))  # collinear, as the fit will say
    signs = np.sqrt(len(basis)) * np.sign(pivots)
    return pd.DataFrame(basis * signs, columns=columns.columns), triangle / signs[:, None]


def _check_offsets(model: type, offsets: Mapping[str, Column]) -> None:
    """statsmodels' constructors take any keyword, and would ignore an offset in silence."""
    if _is_from_statsmodels(model):
        inits = [vars(base).get("__init__") for base in model.__mro__[:-1]]
        takes = {name for init in inits if init for name in _arguments(init)}
        for role in offsets.keys() - takes:
            raise SurveyError(f"{model.__name__} takes no {role}. Leave it out.")


def _check_rows(wrapped: LikelihoodModel, count: int) -> None:
    kind = type(wrapped).__name__
    if not hasattr(wrapped, "loglikeobs"):
        raise TypeError(
            f"{kind} has no loglikeobs. Use SurveyGLM, or subclass SurveyLikelihoodModel."
        )
    if len(wrapped.endog) != count:
        raise SurveyError(
            f"{kind} keeps {len(wrapped.endog):,} of the {count:,} rows. Leave the others out "
            "yourself, with subset=."
        )


def _ordinary_fit(wrapped: LikelihoodModel) -> pd.Series:
    """Return the start. Fitting also switches some models to the parameters they report."""
    takes = _arguments(wrapped.fit)
    takes_any = any(each.kind is each.VAR_KEYWORD for each in takes.values())
    options = {k: v for k, v in {"disp": 0, "maxiter": 200}.items() if takes_any or k in takes}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the survey fit reports for itself
        try:
            params = wrapped.fit(**options).params
        except (ValueError, IndexError, np.linalg.LinAlgError):
            params = np.full(len(wrapped.exog_names), np.nan)
    if np.ndim(params) != 1:
        raise SurveyError(f"{type(wrapped).__name__} has a table of parameters. Use SurveyMNLogit.")
    names = list(getattr(params, "index", wrapped.exog_names))[: len(params)]
    names += [f"par{at}" for at in range(len(params) - len(names))]
    return pd.Series(np.asarray(params, dtype=float), names).fillna(_NO_START)
