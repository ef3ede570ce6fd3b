"""The estimating equation that is the gradient of a log-likelihood."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from statsmodels.base.model import LikelihoodModel

from surveymodels.errors.public_calls import public_methods
from surveymodels.fitting.user.equation import UserFunctions
from surveymodels.fitting.user.likelihood import UserLikelihood
from surveymodels.models.base.estimating import SurveyEstimatingModel
from surveymodels.models.specification.specification import Specification


@public_methods
class SurveyLikelihoodModel(SurveyEstimatingModel, LikelihoodModel):
    """A model fitted by maximizing the weighted sum of its rows' log-likelihoods.

    To add a model, subclass this and write ``loglikeobs(params)`` in terms of ``self.endog`` and
    ``self.exog``, with no weights. The first parameters belong to the columns of ``exog``; name
    any others in ``extra_params_names``. Derivatives are numerical, unless you write ``score_obs``
    or ``hessian``. Write ``predict(params, exog)`` as well to get predictions, margins and totals.

    Parameters
    ----------
    endog, exog, design, population, weighted, extra_params_names, formulas
        As in :class:`SurveyEstimatingModel`.

    Examples
    --------
    >>> import numpy as np, surveymodels as sv
    >>> class Exponential(sv.SurveyLikelihoodModel):
    ...     def loglikeobs(self, params):
    ...         log_mean = self.exog @ params
    ...         return -log_mean - self.endog * np.exp(-log_mean)
    >>> schools = sv.datasets.load_api().stratified
    >>> model = Exponential.from_formula("enroll ~ stype", schools, weights="pw", strata="stype")
    >>> model.fit().params.round(2).tolist()
    [6.03, 1.15, 0.69]
    """

    def _specify(self) -> Specification:
        return self._specify_from(UserLikelihood, UserFunctions(loglikeobs=self.loglikeobs))

    def loglikeobs(self, params: ArrayLike) -> np.ndarray:
        """Return the log-likelihood of each row used, without weights."""
        if not self._has_kernel:
            raise NotImplementedError(f"{type(self).__name__} must define loglikeobs(params).")
        return self._specification.loglikeobs(params)

    def loglike(self, params: ArrayLike) -> float:
        """Return the pseudo-log-likelihood: the weighted sum of :meth:`loglikeobs`."""
        specification = self._specification
        return float(specification.row_weights @ specification.loglikeobs(params))

    def information(self, params: ArrayLike) -> np.ndarray:
        """Return minus :meth:`hessian`."""
        return -self.hessian(params)
