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
from surveymodels.fitting.indexed.families import Binomial, Family
from surveymodels.fitting.indexed.variances import PowerVariance
from surveymodels.models.areas.results import AreaResults
from surveymodels.models.glm.function_totals import model_of_function
from surveymodels.models.glm.specification import AreaGLMSpecification, GLMSpecification
from surveymodels.models.results import SurveyResults
from surveymodels.models.results.model_choice import MeanLoglikes, units_per_weight
from surveymodels.persistence.freezing import snapshot

_ROUNDING = 1e-9  # residuals whose total is under this share of the outcome's add to zero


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

    def _endog_and_means(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the outcome and the fitted mean of each row used, if there is one outcome."""
        _ = self._spec.single_kernel  # refuses several
        return self._spec.frame.outcome.endog, np.asarray(self.fittedvalues)

    def _kernel_at_fit(self) -> tuple[Family, np.ndarray, np.ndarray]:
        """Return the kernel, with the linear predictor and the outcome of each row used."""
        spec = self._spec
        return spec.single_kernel, spec.eta(self._fit.solution.params), spec.frame.outcome.endog

    def _deviances(self) -> np.ndarray:
        return self._spec.var_weights * self._spec.family.deviances(*self._kernel_at_fit())

    def _pearson_residuals(self) -> np.ndarray:
        kernel, eta, endog = self._kernel_at_fit()
        return kernel.pearson_residuals(eta, endog) * np.sqrt(self._spec.var_weights)

    @property
    def deviance(self) -> float:
        """The deviance, with the weights scaled to average 1."""
        spec = self._spec
        if spec.family.defines("deviance"):
            weights = spec.row_weights * units_per_weight(self._fit)
            endog, means = self._endog_and_means()
            return float(spec.family.original.deviance(endog, means, spec.var_weights, weights))
        return self.nobs * self._weighted_mean(self._deviances())

    @property
    def scale(self) -> float:
        """The weighted Pearson dispersion; 1 for binomial, Poisson and negative binomial."""
        spec = self._spec
        if spec.has_fixed_scale or spec.classes is not None:
            return 1.0
        return self._weighted_mean(self._pearson_residuals() ** 2)

    @property
    def llf(self) -> float:
        """The pseudo-log-likelihood at the estimated dispersion. Not for likelihood-ratio tests."""
        spec = self._spec
        _, eta, endog = self._kernel_at_fit()
        spec.family.check_has_likelihood()
        if spec.family.defines("loglike"):
            weights = spec.var_weights, spec.row_weights
            return float(spec.family.original.loglike(endog, self.mu, *weights, self.scale))
        return float(spec.row_weights @ spec.loglikes(eta, self.scale))

    def _lack_of_fit(self) -> float:
        family = self._spec.family
        family.check_has_likelihood()
        if family.has_fixed_scale:
            return self.deviance
        if family.variance == PowerVariance(1) and not family.has_own_likelihood:
            raise NotInModelError(
                "A Tweedie power of 1 with an estimated dispersion is a quasi-likelihood, which "
                "has no AIC. Use the Poisson family, or lr_test() to compare models."
            )
        return super()._lack_of_fit()

    @property
    def family(self) -> families.Family:
        """A copy of the family, with its link."""
        return snapshot(self._spec.family.original)

    @property
    def mu(self) -> np.ndarray:
        """The fitted means, as an array."""
        return np.asarray(self.fittedvalues)

    @property
    def resid_pearson(self) -> pd.Series | pd.DataFrame:
        """The residuals over the root of the variance function, without the dispersion."""
        if self._spec.classes is not None:
            return super().resid_pearson
        return self._by_row(self._pearson_residuals()[:, None])

    @property
    def resid_deviance(self) -> pd.Series:
        """The signed roots of the rows' deviances."""
        residuals = np.sign(self._pearson_residuals()) * np.sqrt(self._deviances())
        return self._by_row(residuals[:, None])

    resid_dev = resid_deviance

    @property
    def resid_working(self) -> pd.Series:
        """The residuals on the scale of the linear predictor."""
        kernel, eta, endog = self._kernel_at_fit()
        return self._by_row(kernel.working_residuals(eta, endog)[:, None])

    @property
    def resid_anscombe(self) -> pd.Series:
        """Anscombe's residuals, over the root of the dispersion."""
        spec = self._spec
        residuals = spec.family.anscombe_residuals(*self._kernel_at_fit())
        return self._by_row((residuals * np.sqrt(spec.var_weights / self.scale))[:, None])

    @property
    def rsquared(self) -> float:
        """The weighted share of the outcome's variance that a linear model explains."""
        spec = self._spec
        if not spec.is_linear:
            has_likelihood = spec.kernel is not None and spec.frame.areas is None
            has_null_model = self.k_constant and self.df_model
            remedy = " Use pseudo_rsquared()." if has_likelihood and has_null_model else ""
            raise NotInModelError(f"rsquared is for a linear model of one outcome.{remedy}")
        endog, means = self._endog_and_means()
        weights = spec.row_weights * spec.var_weights
        residuals = endog - means

        # Columns that span a constant, as in "0 + factor", also make the residuals add to zero.
        adds_to_zero = abs(weights @ residuals) < _ROUNDING * (weights @ np.abs(endog))
        has_constant = self.k_constant or adds_to_zero
        centre = np.average(endog, weights=weights) if has_constant else 0
        return float(1 - weights @ residuals**2 / (weights @ (endog - centre) ** 2))

    @property
    def rsquared_adj(self) -> float:
        """``rsquared``, adjusted for the number of coefficients as if units were independent."""
        residual_df = self.nobs - self._coefficients.count
        if not residual_df:
            return np.nan
        return 1 - (1 - self.rsquared) * (self.nobs - self.k_constant) / residual_df

    def _measures(self) -> dict[str, str]:
        if not self._spec.is_linear:
            return super()._measures()
        return {"R-squared": f"{self.rsquared:.4f}"} | super()._measures()

    @property
    def _is_discrete(self) -> bool:
        return self._spec.has_fixed_scale

    def _mean_loglikes(self) -> MeanLoglikes:
        self._deviances()  # refuses a fit that has none
        loglikes = super()._mean_loglikes()
        if self._spec.has_fixed_scale:
            return loglikes
        # These are minus half a mean deviance D. At its own dispersion, which is D, each model
        # has the log-likelihood -log(D) / 2, but for a constant.
        return MeanLoglikes(-np.log(-loglikes.fitted) / 2, -np.log(-loglikes.null) / 2)

    def _log_sigma(self) -> Statistic:
        """Return a statistic with the value 0 and the sampling error of log(sigma).

        A row with the residual e has the influence ``(e**2 / sigma**2 - 1) / (2 sum(w))``.
        """
        sample = self._fit.sample
        endog, means = self._endog_and_means()
        total_weight = self._spec.row_weights.sum()
        influence = np.zeros(len(sample))
        influence[self._fit.rows] = ((endog - means) ** 2 / self.scale - 1) / (2 * total_weight)
        term = InfluenceTerm(
            sparse.csr_array(influence[:, None]), on_counts=not self._spec.weighted
        )
        return sample.linear(np.zeros(1), Influence(term))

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
        marginal = self._fit.marginal
        constants = _loglike_constants(self._spec)
        return self._fit.solution.loglike + float(marginal.weights @ constants[marginal.order])

    def _log_sigma(self) -> Statistic:
        return self._fit.log_sigma()


def _loglike_constants(spec: GLMSpecification) -> np.ndarray:
    """Return what the kernel leaves out of each row's log-likelihood, as free of the parameters.

    A kernel is minus half the deviance, so that is the saturated log-likelihood, whose mean is y.
    The binomial kernel is ``y log(mean) + (1 - y) log(1 - mean)``, so has that part of it already.
    """
    y = spec.frame.outcome.endog
    saturated = spec.family.saturated_loglikes(y, spec.var_weights) + spec.trial_constants
    if not isinstance(spec.kernel, Binomial):
        return saturated
    in_kernel = special.xlogy(y, y) + special.xlogy(1 - y, 1 - y)
    return saturated - spec.var_weights * in_kernel
