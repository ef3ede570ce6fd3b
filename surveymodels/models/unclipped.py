"""The log-likelihoods that statsmodels' models clip far in the tails, without the clipping.

A clipped row has no score, so a fit would ignore just the rows that contradict it most.
"""

from __future__ import annotations

import numpy as np
from scipy import special
from statsmodels.base.model import LikelihoodModel
from statsmodels.discrete.count_model import GenericZeroInflated
from statsmodels.discrete.discrete_model import Logit, Probit
from statsmodels.miscmodels.ordinal_model import OrderedModel

from surveymodels.fitting.indexed.categorical import log_probability_between

_LOG_CDFS = {"logit": special.log_expit, "probit": special.log_ndtr}


def unclipped_loglikeobs(model: LikelihoodModel, params: np.ndarray) -> np.ndarray:
    """Return each row's log-likelihood; by the model's own method unless that is known to clip."""
    for kind, link in ((Logit, "logit"), (Probit, "probit")):
        if _inherits(model, kind, "loglikeobs", "cdf"):
            return _LOG_CDFS[link]((2 * model.endog - 1) * model.predict(params, which="linear"))
    if _inherits(model, OrderedModel, "loglikeobs", "prob", "cdf"):
        return _ordered(model, params)
    if _inherits(model, GenericZeroInflated, "loglikeobs"):
        return _zero_inflated(model, params)
    return model.loglikeobs(params)


def _inherits(model: LikelihoodModel, kind: type, *methods: str) -> bool:
    """Tell whether a model has these methods as statsmodels wrote them for that class."""
    if not isinstance(model, kind):
        return False
    return all(getattr(type(model), name) is getattr(kind, name) for name in methods)


def _ordered(model: OrderedModel, params: np.ndarray) -> np.ndarray:
    cuts = model.transform_threshold_params(params)
    eta = model.predict(params, which="linpred")
    lower = cuts[model.endog] - eta
    upper = cuts[model.endog + 1] - eta
    return log_probability_between(lower, upper, model.distr.logcdf, model.distr.logsf)


def _zero_inflated(model: GenericZeroInflated, params: np.ndarray) -> np.ndarray:
    log_cdf = _LOG_CDFS[model.inflation]
    eta = model.exog_infl @ params[: model.k_inflate]
    from_counts = log_cdf(-eta) + model.model_main.loglikeobs(params[model.k_inflate :])
    return np.where(model.endog == 0, np.logaddexp(log_cdf(eta), from_counts), from_counts)
