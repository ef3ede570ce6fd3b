"""The unweighted fit of a statsmodels model, which gives a survey fit its start.

The survey fit reports for itself, and statsmodels' warnings cannot be muted for one thread. So
this fit is made in a way that gives it nothing to warn of.
"""

from __future__ import annotations

import inspect
from collections.abc import Callable, Mapping

import numpy as np
import pandas as pd
from statsmodels.base.model import (
    GenericLikelihoodModel,
    GenericLikelihoodModelResults,
    LikelihoodModel,
    LikelihoodModelResults,
)

DEFAULT_START = 0.1  # for a parameter that the ordinary fit could not give
_LEAST_DISPERSION = 0.05  # to start from, since the likelihood may not be defined at zero
_FIT_OPTIONS = {"disp": 0, "maxiter": 200}
_QUIET_OPTIONS = {"skip_hessian": True, "warn_convergence": False, "callback": lambda *_: None}


def signature_of(function: Callable[..., object]) -> Mapping[str, inspect.Parameter]:
    return inspect.signature(function).parameters


def ordinary_params(instance: LikelihoodModel) -> pd.Series | np.ndarray:
    """Fit the model, and return its estimates; NaN if the fit fails."""
    accepted = signature_of(instance.fit)
    takes_any = any(argument.kind is argument.VAR_KEYWORD for argument in accepted.values())

    def params_with(options: Mapping[str, object]) -> pd.Series | np.ndarray:
        taken = {name: value for name, value in options.items() if takes_any or name in accepted}
        return instance.fit(**taken).params

    if isinstance(instance, GenericLikelihoodModel) and not hasattr(instance, "results_class"):
        instance.results_class = _results_with_counted_df
    try:
        try:
            return params_with(_FIT_OPTIONS | _QUIET_OPTIONS | _count_model_start(instance))
        except TypeError:  # a user's fit sets one of these options itself
            return params_with(_FIT_OPTIONS)
    except (ValueError, IndexError, np.linalg.LinAlgError, Warning):  # a filter may raise those
        return np.full(len(instance.exog_names), np.nan)


def _results_with_counted_df(
    model: GenericLikelihoodModel, fit: LikelihoodModelResults
) -> GenericLikelihoodModelResults:
    """Build the usual results, which warn if a user's class has left its parameters uncounted."""
    model.df_model = len(fit.params) - model.k_constant - getattr(model, "k_extra", 0)
    model.df_resid = len(model.endog) - len(fit.params)
    return GenericLikelihoodModelResults(model, fit)


def _count_model_start(instance: LikelihoodModel) -> dict[str, np.ndarray]:
    """Return ``start_params`` for a count model that would otherwise fit a simpler one first.

    statsmodels mutes warnings in the whole process for that fit, and threads can leave them so.
    """
    if not instance.fit.__module__.startswith("statsmodels.discrete."):
        return {}
    if hasattr(instance, "model_main"):  # zero-inflated or truncated
        main = instance.model_main
        start = np.r_[np.full(getattr(instance, "k_inflate", 0), DEFAULT_START), _start_from(main)]
    elif hasattr(instance, "_estimate_dispersion"):
        start = _poisson_start(instance)
    else:
        return {}
    return {"start_params": start}


def _start_from(main: LikelihoodModel) -> np.ndarray:
    """Return the estimates of a count model, with a dispersion that is clear of zero."""
    params = np.nan_to_num(np.asarray(ordinary_params(main)), nan=DEFAULT_START)
    n_columns = main.exog.shape[1]
    params[n_columns:] = np.maximum(params[n_columns:], _LEAST_DISPERSION)
    return params


def _poisson_start(instance: LikelihoodModel) -> np.ndarray:
    """Return a Poisson fit's coefficients, and the model's own moment estimate of dispersion."""
    from statsmodels.discrete.discrete_model import Poisson  # noqa: PLC0415 (slow to import)

    offset = getattr(instance, "offset", 0) + getattr(instance, "exposure", 0)
    poisson = Poisson(instance.endog, instance.exog, offset=offset + np.zeros(len(instance.endog)))
    params = _start_from(poisson)
    if getattr(instance, "loglike_method", "") == "geometric":
        return params
    mean = poisson.predict(params)
    df_resid = len(mean) - len(params)
    dispersion = instance._estimate_dispersion(mean, instance.endog - mean, df_resid)  # noqa: SLF001
    return np.append(params, max(_LEAST_DISPERSION, dispersion))
