"""Results of two-stage least squares."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property, partial
from operator import methodcaller

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import Model
from statsmodels.stats.contrast import ContrastResults

from surveymodels.display.page import number
from surveymodels.errors import IdentificationWarning, SurveyError, VarianceWarning, warn
from surveymodels.errors.hints import RESID, WALD_TEST, Remedy, needing
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.fitting.fit import Fit
from surveymodels.inference.instrument_tests import ReducedForm
from surveymodels.models.iv.specification import IVSpecification
from surveymodels.models.results import SurveyResults
from surveymodels.models.results.absent import absent

_WEAK_F = 10  # Staiger and Stock's rule of thumb
_MOST_NAMES = 3  # in the head of a summary; more columns than this are only counted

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

    llf = aic = lr_test = pseudo_rsquared = _absent("likelihood", WALD_TEST)
    resid_deviance = resid_dev = _absent("likelihood", RESID)
    greg_total = hybrid_total = synthetic_total = prediction_total = _absent(
        "totals, since x'b is not the mean of the outcome given x",
        needing("SurveyGLM, without instruments", "params"),
    )
    gof = _absent(
        "grouped test of fit",
        Remedy("overidentification_test()", methodcaller("overidentification_test")),
    )
    odds_ratios = rate_ratios = _absent("odds or rate ratios", needing("params"))

    def __init__(self, model: Model, spec: IVSpecification, fit: Fit) -> None:
        super().__init__(model, spec, fit)
        self._warn_if_weak()

    def _warn_if_weak(self) -> None:
        """Warn if a first-stage F is small, or cannot be computed."""
        try:
            first_stage_f = self._first_stage["F"]
        except SurveyError as error:
            self._caution(f"The instruments' strength is not tested. {error}", VarianceWarning)
            return
        weak = first_stage_f[first_stage_f < _WEAK_F]
        if len(weak):
            listed = ", ".join(f"{f:.3g} for {name!r}" for name, f in weak.items())
            method = "anderson_rubin_interval" if len(first_stage_f) == 1 else "anderson_rubin_test"
            self._caution(
                f"The instruments are weak: the first-stage F is {listed}, under {_WEAK_F}. The "
                f"estimates may be biased and their intervals wrong. Use {method}().",
                IdentificationWarning,
            )

    @cached_property
    def _reduced_form(self) -> ReducedForm:
        """The regressions on the instruments of the outcome, variable 0, and endogenous columns."""
        frame = self._spec.frame
        equation = self._spec.equation
        variables = np.column_stack([equation.y, equation.x[:, frame.is_endogenous]])
        return ReducedForm.of(self._fit, variables, equation.z, frame.instrument_names)

    @property
    def _endogenous_variables(self) -> list[int]:
        """The numbers of the endogenous columns among the variables of the reduced form."""
        return list(range(1, len(self._spec.endogenous) + 1))

    @cached_property
    def _first_stage(self) -> pd.DataFrame:
        """The test of each endogenous column's instruments, given the other endogenous columns.

        See "Tests of instruments", docs/formulas.md.
        """
        reduced_form = self._reduced_form
        variables = self._endogenous_variables
        rows = []
        for variable in variables:
            others = [other for other in variables if other != variable]
            test = reduced_form.conditional_test(variable, others)
            rsquared = reduced_form.partial_rsquared[variable]
            rows.append([rsquared, test.statistic, test.df_num, test.df_denom, float(test.pvalue)])
        columns = ["partial_rsquared", "F", "df_num", "df_denom", "pvalue"]
        return pd.DataFrame(rows, index=self._spec.endogenous, columns=columns)

    @property
    def first_stage(self) -> pd.DataFrame:
        """The strength of the instruments, for each endogenous column.

        ``F`` is the design's adjusted Wald test of the excluded instruments. With several
        endogenous columns, it tests what they explain of each beyond the others.
        """
        return self._first_stage.copy()

    def _facts(self) -> dict[str, str]:
        def brief(names: list[str]) -> str:
            return ", ".join(names) if len(names) <= _MOST_NAMES else f"{len(names)} columns"

        return super()._facts() | {
            "Endogenous": brief(self._spec.endogenous),
            "Instruments": brief(self._spec.frame.instrument_names),
        }

    def _measures(self) -> dict[str, str]:
        try:
            first_stage_f = self._first_stage["F"]
        except SurveyError:  # the cautions say why
            return super()._measures()
        name = "First-stage F" if len(first_stage_f) == 1 else "Least first-stage F"
        return super()._measures() | {name: number(first_stage_f.min())}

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
        effects = _hypothesized_effects(value, self._spec.endogenous)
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
        instruments = self._spec.frame.instrument_names
        if len(instruments) == len(self._spec.endogenous):
            raise SurveyError(
                f"The model is just identified by {listing(instruments)}, so there is nothing to "
                "test. The test needs more instruments than endogenous columns."
            )
        return self._reduced_form.conditional_test(target=0, others=self._endogenous_variables)


def _hypothesized_effects(value: Mapping[str, float] | ArrayLike, names: list[str]) -> np.ndarray:
    """Return a coefficient for each name, from a dict, a list, or one number for all."""
    numbers = pd.to_numeric(pd.Series(value), errors="coerce")
    if isinstance(value, Mapping | pd.Series):
        has_each_name = len(numbers) == len(names) and set(numbers.index) == set(names)
        effects = numbers[names].to_numpy(float) if has_each_name else np.empty(0)
    elif np.ndim(value) == 0:
        effects = numbers.to_numpy(float).repeat(len(names))
    else:
        effects = numbers.to_numpy(float)

    if len(effects) != len(names) or not np.isfinite(effects).all():
        raise SurveyError(
            f"value must give a finite coefficient for each of {listing(names)}, not {value!r}."
        )
    return effects
