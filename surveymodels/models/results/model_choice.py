"""Comparing a fit with others, and measures of how much it explains."""

from __future__ import annotations

import numpy as np
from statsmodels.stats.contrast import ContrastResults

from surveymodels.errors import NotInModelError, SurveyError
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.fitting.equation import Likelihood
from surveymodels.fitting.solving.solver import maximize_within
from surveymodels.inference import comparison
from surveymodels.inference.significance import RaoScottTest
from surveymodels.linalg.matrices import dense
from surveymodels.models.base.parameters import INTERCEPT
from surveymodels.models.results.core import ResultsCore


@public_methods
class ModelChoice(ResultsCore):
    """The comparisons of :class:`SurveyResults`."""

    def lr_test(self, restricted: ResultsCore) -> RaoScottTest:
        """Compare with a nested fit by Rao and Scott's working likelihood-ratio test.

        Parameters
        ----------
        restricted : SurveyResults
            A smaller model of the same kind, on the same rows of the same design.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> small = sv.SurveyGLM.from_formula("api00 ~ meals", design).fit()
        >>> sv.SurveyGLM.from_formula("api00 ~ meals + stype", design).fit().lr_test(small).df
        2
        """
        return comparison.likelihood_ratio(self._fit, restricted._fit, self.scale)

    def weights_test(self) -> ContrastResults:
        """Test whether the weights matter: a Wald test of the weighted against the unweighted fit.

        A small p-value means that sampling is informative or the model is wrong; keep the weights.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals", design).fit()
        >>> bool(res.weights_test().pvalue < 0.001)
        True
        """
        return comparison.weighted_against_unweighted(self._fit)

    @property
    def aic(self) -> float:
        """Lumley and Scott's design-based AIC, with the weights scaled to average 1."""
        if not isinstance(self._fit.equation, Likelihood):
            raise NotInModelError("An AIC needs a likelihood. Use wald_test() to compare models.")
        if self._fit.inestimable.any():
            raise NotInModelError(
                f"There is no AIC while {listing(self.lost_params)} is not finite."
            )
        fit = self._fit
        slopes = np.ix_(self._slopes, self._slopes)
        naive = fit.equation.public(fit.likelihood.public(dense(fit.solution.bread)).T)
        naive = naive * fit.problem.weights.sum() / self.nobs * self.scale
        effects = comparison.relative_eigenvalues(self._cov[slopes], naive[slopes])
        return self._lack_of_fit() + 2 * float(effects.sum())

    def _lack_of_fit(self) -> float:
        return -2 * self.llf * self.nobs / float(self._fit.problem.weights.sum())

    def pseudo_rsquared(self, kind: str = "cs") -> float:
        """Return Lumley's design-based pseudo R-squared, against the model with intercepts alone.

        It estimates the value that the whole population would give.

        Parameters
        ----------
        kind : {"cs", "nagelkerke", "mcf"}
            Cox and Snell's; that over its maximum; or McFadden's.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> round(sv.SurveyMNLogit.from_formula("band ~ meals", design).fit().pseudo_rsquared(), 1)
        0.5
        """
        check_choice("kind", kind, ("cs", "nagelkerke", "mcf"))
        own, null = self._mean_loglikes()
        if kind != "cs" and not self._is_discrete:
            raise SurveyError(f"kind={kind!r} is for discrete outcomes. Use kind='cs'.")
        cox_snell = -np.expm1(2 * (null - own))
        if kind == "nagelkerke":
            return float(cox_snell / -np.expm1(2 * null))
        return float(1 - own / null if kind == "mcf" else cox_snell)

    @property
    def _is_discrete(self) -> bool:
        return not (self._spec.frame.outcome.endog % 1 > 0).any()

    def _null_params(self) -> np.ndarray:
        """Return the best public parameters in which the slopes of all covariates are zero."""
        spec = self._spec
        likelihood = self._fit.likelihood
        slopes = np.zeros(len(self._values), dtype=bool)
        extra = set(self._parameters.terms) - {
            t for terms in spec.frame.predictors.terms for t in terms
        }
        for name, places in self._parameters.terms.items():
            slopes[places] = name != INTERCEPT and name not in extra
        if not spec.frame.k_constant or not slopes.any():
            raise SurveyError(
                "A pseudo R-squared needs a formula with an intercept and covariates."
            )
        free = likelihood.working(np.eye(len(slopes))[:, ~slopes])
        start = likelihood.public(likelihood.start(spec.problem.weights))[~slopes]
        return likelihood.public(
            free @ maximize_within(likelihood, spec.problem.weights, free, start)
        )

    def _mean_loglikes(self) -> tuple[float, float]:
        spec = self._spec
        own, null = (
            float(np.average(spec.loglikeobs(params), weights=spec.row_weights))
            for params in (self._values, self._null_params())
        )
        return own, null
