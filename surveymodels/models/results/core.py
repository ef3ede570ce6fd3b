"""Coefficients tied to their fit: the design's covariance, and the head of the summary."""

from __future__ import annotations

import functools
from functools import cached_property

import numpy as np
import pandas as pd
from statsmodels.base.model import Model

from surveymodels.design.base import design_facts
from surveymodels.design.variance.degrees import CovarianceParts
from surveymodels.design.variance.statistic import Statistic
from surveymodels.display.page import count_figure
from surveymodels.display.tabular import number
from surveymodels.errors import BoundaryWarning, ConvergenceWarning
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.assisted.model import Predictions
from surveymodels.estimation.direct.totals_and_means import sampled_fraction
from surveymodels.fitting.fit import Fit
from surveymodels.linalg.matrices import blocks, dense, inner, scale_rows
from surveymodels.models.base.specification import Specification
from surveymodels.models.results.coefficients import Heading
from surveymodels.models.results.hypotheses import WaldTests


@public_methods
class ResultsCore(WaldTests):
    """The part of :class:`SurveyResults` that every other part builds on."""

    def __init__(self, model: Model, spec: Specification, fit: Fit) -> None:
        super().__init__(model, spec.parameters, fit.public_params)
        self._spec = spec
        self._fit = fit
        self._inestimable = fit.inestimable
        self._ratio_name = spec.ratio_name
        self.k_constant = spec.frame.k_constant
        self.converged = fit.solution.converged
        self.mle_retvals = {"converged": self.converged, "iterations": fit.solution.iterations}
        sample = fit.sample
        self.nobs = float(sample.freq[fit.rows].sum())
        self.n_dropped = float(sample.freq[sample.active].sum()) - self.nobs
        self.lost_params = [self._parameters.names[at] for at in np.flatnonzero(fit.inestimable)]
        if not self.converged:
            self._caution(
                f"The fit did not converge ({fit.solution.iterations} iterations): do not rely on "
                "it. Raise maxiter=, pass start_params=, or simplify the model.",
                ConvergenceWarning,
            )
        if self.lost_params:
            self._caution(self._boundary_message(), BoundaryWarning)
        self._set_covariance(self._covariance(fit.params()))

    @cached_property
    def _covariance_parts(self) -> CovarianceParts:
        sample = self._fit.sample
        if not sample.has_variance_beyond_weights:
            return CovarianceParts(self.df_resid)
        return sample.covariance_parts(self._fit.params())

    @cached_property
    def _predictions(self) -> Predictions:
        spec = self._spec
        return Predictions(
            self._fit,
            spec.mean,
            spec.frame.x,
            spec.frame.predictors,
            spec.frame.whole,
            functools.partial(spec.outcome_total, self._fit),
            spec.frame.outcome.endog,
            spec.event,
            None if spec.classes is None else spec.classes.levels,
            spec.is_share,
            (*spec.frame.remarks, *([] if self.converged else ["The model did not converge."])),
            spec.possible_classes,
            model=spec.definition,
        )

    def _facts(self) -> dict[str, str]:
        return {"Outcome": str(self._spec.frame.outcome.name), **self._spec.facts}

    def _measures(self) -> dict[str, str]:
        """Return the rows of the summary that say how much the model explains."""
        if np.isnan(self.fvalue):
            return {}
        return {"F, all slopes": f"{number(self.fvalue)} (p = {self.f_pvalue:.3f})"}

    def _heading(self) -> Heading:
        spec = self._spec
        facts = self._facts() | {
            "Units used": count_figure(self.nobs),
            "Dropped (missing)": count_figure(self.n_dropped),
            "Weighted fit": "yes" if spec.weighted else "no",
            "Converged": "yes" if self.converged else "NO",
        }
        if self._covariance_parts.parts:
            facts["Least df"] = f"{np.nanmin(self._coefficient_df):.1f}"
        design, steps = design_facts(spec.frame.design)
        return Heading(spec.title, facts | self._measures(), design, spec.frame.remarks, steps)

    def _boundary_message(self) -> str:
        return (
            f"There is no finite estimate of {listing(self.lost_params)}: some outcome is "
            "predicted perfectly (separation). Their values are arbitrary and have no standard "
            "error; predictions and totals hold. Merge sparse levels or classes."
        )

    def _covariance(self, statistic: Statistic) -> np.ndarray:
        matrix = self._fit.sample.covariance(statistic, pd.Index(self._parameters.names))
        lost = np.isnan(statistic.estimate)
        matrix[lost] = np.nan
        matrix[:, lost] = np.nan
        return matrix

    @property
    def df_resid(self) -> int:
        """The design's degrees of freedom; the parameters are not subtracted.

        Tests and limits use them, unless the weights meet another survey's totals.
        """
        return self._fit.sample.df

    @property
    def llf(self) -> float:
        """The weighted pseudo-log-likelihood. Compare models with :meth:`lr_test` or ``aic``."""
        weights = self._spec.row_weights
        return float(weights @ self._spec.loglikeobs(self._values))

    def linearized_cov(self) -> pd.DataFrame:
        """Return the sandwich ``H^-1 V H^-1``, with V the design variance of the score total.

        On a replicate design V comes from the replicates, with no refit.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals", design).fit()
        >>> res.linearized_cov().equals(res.cov_params())
        True
        """
        return self.cov_params(cov_p=self._covariance(self._fit.params(linearized=True)))

    def design_effects(self, replace: bool = False) -> pd.Series | pd.DataFrame:
        """Return each coefficient's variance over its variance in a simple random sample.

        Parameters
        ----------
        replace : bool
            Compare with sampling with replacement. Needed if the weights do not add to the
            population size.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals", design).fit()
        >>> res.design_effects().round(6).tolist()
        [1.0, 1.0]
        """
        fit = self._fit
        (part,) = fit.params(linearized=True).influence().parts
        weights = fit.problem.full
        squares = np.zeros((part.basis.shape[1],) * 2)
        for rows in blocks(len(weights)):
            scores = part.basis_rows(rows)
            squares += inner(scores, scale_rows(scores, weights[rows]))
        spread = np.diag(part.expand(part.expand(dense(squares)).T))
        unsampled = 1 - sampled_fraction(
            fit.sample, fit.sample.weights[fit.rows].sum(), self.nobs, replace
        )
        simple = weights[fit.rows].sum() * spread / (self.nobs - 1) * unsampled
        return self._parameters.shaped(self._bse**2 / simple)

    def __repr__(self) -> str:
        return f"<Results of {self._spec.title}; see .summary()>"
