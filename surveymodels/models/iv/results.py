"""Results of two-stage least squares."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import Model
from statsmodels.stats.contrast import ContrastResults

from surveymodels.display.page import number
from surveymodels.errors import IdentificationWarning, SurveyError, VarianceWarning, warn
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.fitting.fit import Fit
from surveymodels.inference.instrument_tests import ReducedForm
from surveymodels.models.iv.specification import IVSpecification
from surveymodels.models.results import SurveyResults
from surveymodels.models.results.absent import absent

WEAK_F = 10  # Staiger and Stock's rule of thumb

_absent = partial(absent, "Two-stage least squares")


@public_methods
class IVResults(SurveyResults):
    """Results of :class:`SurveyIV`. Predictions and residuals use the observed regressors.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
    >>> sv.SurveyIV.from_formula("api00 ~ [meals ~ ell]", design).fit().first_stage.index.tolist()
    ['meals']
    """

    _spec: IVSpecification

    llf = aic = lr_test = pseudo_rsquared = resid_deviance = resid_dev = _absent(
        "likelihood", "wald_test() to compare models, and resid for residuals"
    )
    greg_total = hybrid_total = synthetic_total = prediction_total = _absent(
        "totals, since x'b is not the mean of the outcome given x", "SurveyGLM, without instruments"
    )
    gof = _absent("grouped test of fit", "overidentification_test()")
    odds_ratios = rate_ratios = _absent("odds or rate ratios", "params")

    def __init__(self, model: Model, spec: IVSpecification, fit: Fit) -> None:
        super().__init__(model, spec, fit)
        try:
            strength = self._first_stage["F"]
        except SurveyError as error:
            self._caution(f"The instruments' strength is not tested. {error}", VarianceWarning)
            return
        weak = strength[strength < WEAK_F]
        if len(weak):
            found = ", ".join(f"{value:.3g} for {name!r}" for name, value in weak.items())
            use = "interval" if len(strength) == 1 else "test"
            self._caution(
                f"The instruments are weak: the first-stage F is {found}, under {WEAK_F}. The "
                f"estimates may be biased and their intervals wrong. Use anderson_rubin_{use}().",
                IdentificationWarning,
            )

    @cached_property
    def _reduced_form(self) -> ReducedForm:
        frame = self._spec.frame
        equation = self._spec.equation
        variables = np.column_stack([equation.y, equation.x[:, frame.is_endogenous]])
        return ReducedForm.of(self._fit, variables, equation.z, frame.instrument_names)

    @cached_property
    def _first_stage(self) -> pd.DataFrame:
        form = self._reduced_form
        names = self._spec.endogenous
        every = range(1, len(names) + 1)
        rows = []
        for at in every:
            test = form.conditional_test(at, [other for other in every if other != at])
            found = test.statistic, test.df_num, test.df_denom, float(test.pvalue)
            rows.append([form.partial_rsquared[at], *found])
        return pd.DataFrame(rows, names, ["partial_rsquared", "F", "df_num", "df_denom", "pvalue"])

    @property
    def first_stage(self) -> pd.DataFrame:
        """The strength of the instruments, for each endogenous column.

        ``F`` is the design's adjusted Wald test of the excluded instruments. With several
        endogenous columns, it tests what they explain of each beyond the others.
        """
        return self._first_stage.copy()

    def _facts(self) -> dict[str, str]:
        def brief(names: list[str]) -> str:
            return ", ".join(names) if len(names) <= 3 else f"{len(names)} columns"

        return super()._facts() | {
            "Endogenous": brief(self._spec.endogenous),
            "Instruments": brief(self._spec.frame.instrument_names),
        }

    def _measures(self) -> dict[str, str]:
        try:
            strength = self._first_stage["F"]
        except SurveyError:  # the cautions say why
            return super()._measures()
        name = "First-stage F" if len(strength) == 1 else "Least first-stage F"
        return super()._measures() | {name: number(strength.min())}

    @property
    def scale(self) -> float:
        """The weighted mean of the squared residuals, which no standard error uses."""
        return float(np.average(self.resid**2, weights=self._spec.row_weights))

    def anderson_rubin_test(self, value: Mapping[str, float] | ArrayLike = 0) -> ContrastResults:
        """Test the endogenous coefficients jointly, however weak the instruments are.

        It is the adjusted Wald F that the instruments explain nothing of the outcome less these
        effects.

        Parameters
        ----------
        value : float, list or dict
            The coefficients under the hypothesis: one for all, or one for each endogenous column.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
        >>> res = sv.SurveyIV.from_formula("api00 ~ stype + [meals ~ ell]", design).fit()
        >>> bool(res.anderson_rubin_test(0).pvalue < 0.001)
        True
        """
        names = self._spec.endogenous
        given = pd.to_numeric(pd.Series(value), errors="coerce")
        if isinstance(value, Mapping | pd.Series):
            is_whole = len(given) == len(names) and set(given.index) == set(names)
            effects = given[names].to_numpy(float) if is_whole else np.empty(0)
        else:
            effects = given.to_numpy(float).repeat(1 if np.ndim(value) else len(names))
        if len(effects) != len(names) or not np.isfinite(effects).all():
            raise SurveyError(
                f"value must give a finite coefficient for each of {listing(names)}, not {value!r}."
            )
        return self._reduced_form.anderson_rubin(effects)

    def anderson_rubin_interval(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the values of one endogenous coefficient that Anderson and Rubin's test accepts.

        Parameters
        ----------
        alpha : float

        Returns
        -------
        DataFrame
            ``lower`` and ``upper``, with a row for each piece of the set. Weak instruments can
            give infinite limits or several pieces; instruments that disagree can give none.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
        >>> res = sv.SurveyIV.from_formula("api00 ~ stype + [meals ~ ell]", design).fit()
        >>> res.anderson_rubin_interval().round(1)
               lower  upper
        meals   -4.4   -3.6
        """
        names = self._spec.endogenous
        if len(names) > 1:
            raise SurveyError(
                f"The interval is for one endogenous column, and the model has {listing(names)}. "
                "Test values of them together with anderson_rubin_test()."
            )
        (estimate,) = self._coefficients.values[self._spec.frame.is_endogenous]
        pieces = self._reduced_form.anderson_rubin_set(estimate, alpha)
        if not pieces:
            warn(
                f"Every value of {names[0]!r} is rejected, so the set is empty: the instruments "
                "disagree. See overidentification_test().",
                IdentificationWarning,
            )
        return pd.DataFrame(pieces, names * len(pieces), ["lower", "upper"], dtype=float)

    def overidentification_test(self) -> ContrastResults:
        """Test that all instruments point to the same coefficients.

        It is Hansen's J with the design's covariance, as an adjusted Wald F. A small p-value
        means that an instrument is invalid, or that the effect differs between units.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().stratified, strata="stype", fpc="fpc")
        >>> res = sv.SurveyIV.from_formula("api00 ~ [meals ~ ell + mobility]", design).fit()
        >>> res.overidentification_test().df_num
        1
        """
        count = len(self._spec.endogenous)
        instruments = self._spec.frame.instrument_names
        if len(instruments) == count:
            raise SurveyError(
                f"The model is just identified by {listing(instruments)}, so there is nothing to "
                "test. The test needs more instruments than endogenous columns."
            )
        return self._reduced_form.conditional_test(0, list(range(1, count + 1)))
