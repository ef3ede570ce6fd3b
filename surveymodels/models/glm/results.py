"""Results of a generalized linear model."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import sparse, special
from statsmodels.genmod import families

from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import NotInModelError, SurveyError
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.assisted.model import AssistingModel
from surveymodels.fitting.indexed.families import link_name
from surveymodels.models.areas.results import AreaResults
from surveymodels.models.glm.function_totals import model_of_function
from surveymodels.models.glm.specification import AreaGLMSpecification, GLMSpecification
from surveymodels.models.results import SurveyResults
from surveymodels.models.results.model_choice import MeanLoglikes


@public_methods
class GLMResults(SurveyResults):
    """Results of :class:`SurveyGLM`, which add ``deviance`` and the dispersion ``scale``.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
    >>> round(sv.SurveyGLM.from_formula("api00 ~ meals", design).fit().scale ** 0.5)
    83
    """

    _spec: GLMSpecification

    def _weighted_mean(self, values: np.ndarray) -> float:
        return float(np.average(values, weights=self._spec.row_weights))

    @property
    def _endog_and_means(self) -> tuple[np.ndarray, np.ndarray]:
        if self._spec.classes is not None:
            raise NotInModelError("A linear fit to several class indicators has no likelihood.")
        return self._spec.frame.outcome.endog, np.asarray(self.fittedvalues)

    @property
    def deviance(self) -> float:
        """The deviance, with the weights scaled to average 1."""
        residuals = self._spec.family.resid_dev(*self._endog_and_means, self._spec.var_weights)
        return self.nobs * self._weighted_mean(residuals**2)

    @property
    def scale(self) -> float:
        """The weighted Pearson dispersion; 1 for binomial, Poisson and negative binomial."""
        spec = self._spec
        if spec.has_fixed_scale or spec.classes is not None:
            return 1.0
        endog, means = self._endog_and_means
        squares = (endog - means) ** 2 / spec.family.variance(means)
        return self._weighted_mean(squares * spec.var_weights)

    @property
    def llf(self) -> float:
        """The pseudo-log-likelihood at the estimated dispersion. Not for likelihood-ratio tests."""
        spec = self._spec
        terms = spec.family.loglike_obs(*self._endog_and_means, spec.var_weights, self.scale)
        if np.ndim(terms) == 0:  # statsmodels' NaN
            raise NotInModelError(
                "statsmodels has no likelihood for this Tweedie power. Use lr_test() to compare "
                "models, or give the family eql=True."
            )
        return float(spec.row_weights @ terms)

    def _lack_of_fit(self) -> float:
        return self.deviance if self._spec.has_fixed_scale else super()._lack_of_fit()

    def _unit_variances(self) -> np.ndarray:
        spec = self._spec
        if spec.classes is not None:
            return super()._unit_variances()
        return (self.scale * spec.family.variance(self._endog_and_means[1]) / spec.var_weights)[
            :, None
        ]

    @property
    def family(self) -> families.Family:
        """The family, with its link."""
        return self._spec.family

    @property
    def mu(self) -> np.ndarray:
        """The fitted means, as an array."""
        return np.asarray(self.fittedvalues)

    @property
    def resid_pearson(self) -> pd.Series | pd.DataFrame:
        """The residuals over the root of the variance function, without the dispersion."""
        return super().resid_pearson * np.sqrt(self.scale)

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed roots of the rows' deviances."""
        residuals = self._spec.family.resid_dev(*self._endog_and_means, self._spec.var_weights)
        return self._by_row(residuals[:, None])

    resid_dev = resid_deviance

    @property
    def resid_working(self) -> pd.Series:
        """The residuals on the scale of the linear predictor."""
        endog, means = self._endog_and_means
        return self._by_row(((endog - means) * self._spec.family.link.deriv(means))[:, None])

    @property
    def resid_anscombe(self) -> pd.Series:
        """Anscombe's residuals, over the root of the dispersion."""
        family = self._spec.family
        weights = self._spec.var_weights
        residuals = family.resid_anscombe(*self._endog_and_means, weights, self.scale)
        return self._by_row(residuals[:, None])

    @property
    def rsquared(self) -> float:
        """The weighted share of the outcome's variance that a linear model explains."""
        spec = self._spec
        if not spec.is_linear:
            raise NotInModelError("rsquared is for a linear model. Use pseudo_rsquared().")
        endog, means = self._endog_and_means
        weights = spec.row_weights * spec.var_weights
        has_constant = self.k_constant or abs(weights @ (endog - means)) < 1e-9 * (
            weights @ np.abs(endog)
        )
        centre = np.average(endog, weights=weights) if has_constant else 0
        return float(1 - weights @ (endog - means) ** 2 / (weights @ (endog - centre) ** 2))

    @property
    def rsquared_adj(self) -> float:
        """``rsquared``, adjusted for the number of coefficients as if units were independent."""
        left = self.nobs - self._coefficients.count
        return 1 - (1 - self.rsquared) * (self.nobs - self.k_constant) / left if left else np.nan

    def _measures(self) -> dict[str, str]:
        own = {"R-squared": f"{self.rsquared:.4f}"} if self._spec.is_linear else {}
        return own | super()._measures()

    @property
    def _is_discrete(self) -> bool:
        return self._spec.has_fixed_scale

    def _mean_loglikes(self) -> MeanLoglikes:
        self._endog_and_means  # noqa: B018  (raises for class indicators)
        loglikes = super()._mean_loglikes()
        if self._spec.has_fixed_scale:
            return loglikes
        # Each at its own dispersion, by the deviance.
        return MeanLoglikes(-np.log(-loglikes.fitted) / 2, -np.log(-loglikes.null) / 2)

    def _log_sigma(self) -> Statistic:
        """Return the error of the log of the residual standard deviation."""
        endog, means = self._endog_and_means
        slopes = np.zeros(len(self._fit.sample))
        slopes[self._fit.rows] = ((endog - means) ** 2 / self.scale - 1) / (
            2 * self._spec.row_weights.sum()
        )
        part = InfluenceTerm(sparse.csr_array(slopes[:, None]), on_counts=not self._spec.weighted)
        return self._fit.sample.linear(np.zeros(1), Influence(part))

    def _model_of_function(
        self, model: AssistingModel, function: Callable[[np.ndarray], ArrayLike]
    ) -> AssistingModel:
        if not self._spec.is_linear or (self._spec.var_weights != 1).any():
            raise SurveyError(
                "of= needs the Gaussian family and the identity link, with no var_weights."
            )
        return model_of_function(model, function, self.scale, self._log_sigma())


@public_methods
class AreaGLMResults(AreaResults, GLMResults):
    """Results of a :class:`SurveyGLM` with ``(1 | area)``. ``scale`` is the variance within areas.

    Examples
    --------
    >>> import surveymodels as sv
    >>> api = sv.datasets.load_api()
    >>> res = sv.SurveyGLM.from_formula("api00 ~ meals + (1 | cname)", api.simple, fpc="fpc").fit()
    >>> low = res.prediction_total("cname", population=api.population, of=lambda y: y <= 600)
    >>> bool(low.per_unit().estimate.between(0, 1).all())
    True
    """

    _spec: AreaGLMSpecification

    @property
    def scale(self) -> float:
        """The residual variance within areas; 1 for the binomial and Poisson families."""
        return self._fit.dispersion

    @property
    def llf(self) -> float:
        """The marginal pseudo-log-likelihood; with equal weights, the log-likelihood."""
        spec = self._spec
        marginal = self._fit.marginal
        endog = spec.frame.outcome.endog
        precision = spec.var_weights
        # What the kernels leave out, since it does not depend on the parameters.
        constants = spec.family.loglike_obs(
            endog, np.clip(endog, 1e-300, None) if spec.has_fixed_scale else endog, precision
        )
        if link_name(spec.family) == "logit":
            constants = constants - precision * (
                special.xlogy(endog, endog) + special.xlogy(1 - endog, 1 - endog)
            )
        return self._fit.solution.loglike + float(marginal.weights @ constants[marginal.order])

    def _log_sigma(self) -> Statistic:
        return self._fit.log_sigma()
