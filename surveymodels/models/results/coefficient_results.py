"""The public methods that need only coefficients: tables, Wald tests and the summary."""

from __future__ import annotations

import contextlib
import copy
import re
from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.base.model import LikelihoodModelResults, Model
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from surveymodels.design.variance.degrees import CovarianceComponents
from surveymodels.errors import (
    DataWarning,
    IdentificationWarning,
    NotInModelError,
    SurveyError,
    SurveyWarning,
    ignoring,
    warn,
)
from surveymodels.errors.hints import RESULTS_MEMBERS, Remedy, advising, missing_attribute, needing
from surveymodels.errors.messages import without_rows
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.intervals import confidence
from surveymodels.estimation.intervals.wald_test import wald_f
from surveymodels.models.compat.mice import BareResults
from surveymodels.models.compat.regression_tables import ClassCoefficients, ClassLimits
from surveymodels.models.results.coefficients import Coefficients
from surveymodels.models.results.hypotheses import (
    Hypothesis,
    Restrictions,
    read_hypothesis,
    term_tests,
)
from surveymodels.models.results.kept_summary import (
    KeptModel,
    coefficients_from,
    components_from,
    figure_from,
    heading_from,
    plain_coefficients,
    plain_components,
    plain_figure,
    plain_heading,
)
from surveymodels.models.results.summary import (
    Heading,
    SecondSummary,
    SurveySummary,
    first_summary,
    second_summary,
)
from surveymodels.models.specification.specification import RatioName
from surveymodels.persistence.plain import Plain
from surveymodels.persistence.removal import Removable, needs_sample

_NORMAL_DF = 1e15  # at which Student's t is the normal distribution, to rounding
_MOST_SLOPES_TESTED = 1000  # in the overall F, which every summary would otherwise wait for

# What a fit keeps without its data, where it has them: attributes, and the values of properties.
_ATTRIBUTES = (
    "nobs",
    "n_dropped",
    "n_events",
    "k_constant",
    "converged",
    "mle_retvals",
    "lost_params",
)
_FIGURES = (
    *("df_resid", "scale", "llf", "aic", "deviance", "rsquared", "rsquared_adj"),
    *("cov_re", "random_effects", "first_stage"),
)


@public_methods
class CoefficientResults(Removable, LikelihoodModelResults):
    """The base of :class:`SurveyResults`, :class:`PooledResults` and :class:`FayHerriotResults`."""

    cov_type = "survey design"
    _settings = ("use_t",)
    _public_class = "SurveyResults"
    _kept: Plain | None = None  # all that is left once the data are removed

    def __init__(self, model: Model, coefficients: Coefficients) -> None:
        # statsmodels' constructor only stores arguments, under names that are properties here.
        self.model = model
        self._coefficients = coefficients
        self._use_t = True
        self._doubts: tuple[str, ...] = ()  # the cautions that hold for all that the fit gives

    def _caution(self, message: str, category: type[SurveyWarning]) -> None:
        """Warn now, and again in every summary."""
        if category is IdentificationWarning:
            self._doubts += (message,)
        self._coefficients = self._coefficients.with_cautions(message)
        warn(message, category)

    def __getattr__(self, name: str) -> Any:
        """Without the data, a property that looks for them ends here too."""
        if self._kept is not None:
            if name in self._kept["figures"]:
                return figure_from(self._kept["figures"][name])
            if name in _FIGURES and hasattr(type(self), name):
                raise NotInModelError(f"This fit has no {name}, with or without its data.")
            if re.match("_[a-z]", name):
                raise needs_sample("This")
        raise missing_attribute(self, name, RESULTS_MEMBERS)

    # Coefficients

    def _shaped(self, values: np.ndarray) -> pd.Series | pd.DataFrame:
        return self._coefficients.parameters.labelled(values)

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The coefficients."""
        return self._coefficients.parameters.labelled(self._coefficients.values, absent=0.0)

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """Their design-based standard errors."""
        return self._shaped(self._coefficients.se)

    @property
    def tvalues(self) -> pd.Series | pd.DataFrame:
        """The coefficients over their standard errors."""
        return self._shaped(self._tvalues)

    @property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """Two-sided p-values, from Student's t; see ``df_resid``."""
        return self._shaped(self._pvalues)

    @property
    def _tvalues(self) -> np.ndarray:
        return self._coefficients.values / self._coefficients.se

    @property
    def _pvalues(self) -> np.ndarray:
        return 2 * special.stdtr(self._reference_df, -np.abs(self._tvalues))

    @property
    def scale(self) -> float:
        """The dispersion, which no standard error uses."""
        return 1.0

    @property
    def normalized_cov_params(self) -> pd.DataFrame:
        """:meth:`cov_params` over ``scale``, as statsmodels defines it."""
        return self.cov_params() / self.scale

    def cov_params(
        self,
        r_matrix: ArrayLike | None = None,
        column: ArrayLike | None = None,
        scale: None = None,
        cov_p: ArrayLike | None = None,
        other: ArrayLike | None = None,
    ) -> pd.DataFrame | np.ndarray:
        """Return the covariance: linearized, or from the refits on a replicate design.

        Parameters
        ----------
        r_matrix, column, cov_p, other : optional
            As in statsmodels.
        scale : None
            A design-based covariance has no scale to set.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.SurveyMNLogit.from_formula("band ~ meals", design).fit().cov_params().shape
        (4, 4)
        """
        if scale is not None:
            raise SurveyError("A design-based covariance takes no scale. Leave it out.")
        cov = self._coefficients.cov if cov_p is None else np.asarray(cov_p)
        if r_matrix is None and column is None and other is None:
            index = self._coefficients.parameters.index
            return pd.DataFrame(cov, index, index, copy=True)
        return LikelihoodModelResults.cov_params(self, r_matrix, column, None, cov, other)

    def conf_int(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return Wald limits ``lower`` and ``upper``, a row for each parameter.

        Parameters
        ----------
        alpha : float
            One minus the confidence level.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.SurveyGLM.from_formula("api00 ~ 1", design).fit().conf_int().round(1)
                   lower  upper
        Intercept  638.3  674.8
        """
        values = self._coefficients.values
        parameters = self._coefficients.parameters
        lower, upper = confidence.wald(values, self._coefficients.se, self._reference_df, alpha)
        frame_class = pd.DataFrame if parameters.table is None else ClassLimits
        return frame_class({"lower": lower, "upper": upper}, parameters.index)

    def summary_frame(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return ``estimate``, ``se``, ``t``, ``pvalue``, ``lower`` and ``upper`` by parameter.

        Parameters
        ----------
        alpha : float

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.SurveyMNLogit.from_formula("band ~ meals", design).fit().summary_frame().shape
        (4, 6)
        """
        limits = self.conf_int(alpha)
        columns = {
            "estimate": self._coefficients.values,
            "se": self._coefficients.se,
            "t": self._tvalues,
            "pvalue": self._pvalues,
            "lower": limits["lower"].to_numpy(),
            "upper": limits["upper"].to_numpy(),
        }
        return pd.DataFrame(columns, self._coefficients.parameters.index)

    def odds_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the exponentiated slopes of a logit model, with limits and p-values.

        Parameters
        ----------
        alpha : float

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> res = sv.SurveyOrdered.from_formula("band ~ meals", design).fit()
        >>> res.odds_ratios().columns.tolist()
        ['odds_ratio', 'lower', 'upper', 'pvalue']
        """
        return self._exponentiated("odds_ratio", "Odds ratios need a logit link.", alpha)

    def rate_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the exponentiated slopes of a model with a log link, with limits and p-values.

        Parameters
        ----------
        alpha : float

        Examples
        --------
        >>> import statsmodels.api as sm, surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> model = sv.SurveyGLM.from_formula("ell ~ meals", design, family=sm.families.Poisson())
        >>> model.fit().rate_ratios()["rate_ratio"].round(2).tolist()
        [1.02]
        """
        return self._exponentiated("rate_ratio", "Rate ratios need a log link.", alpha)

    def _exponentiated(self, name: RatioName, refusal: str, alpha: float) -> pd.DataFrame:
        if self._coefficients.ratio_name != name:
            ratio_name = self._coefficients.ratio_name
            other_ratios = needing(f"{ratio_name}s()", f"{ratio_name}s")
            remedies = [other_ratios, Remedy("get_margeff()", _try_margins)]
            raise SurveyError(advising(refusal, self, remedies))
        table = self.summary_frame(alpha).iloc[self._coefficients.covariate_slopes]
        ratios = np.exp(table[["estimate", "lower", "upper"]]).rename(columns={"estimate": name})
        return ratios.assign(pvalue=table["pvalue"].array)

    # Degrees of freedom

    @property
    def df_resid(self) -> float:
        raise NotImplementedError

    @property
    def df_model(self) -> int:
        """The number of parameters besides intercepts and cut points."""
        return len(self._coefficients.slopes)

    @cached_property
    def _covariance_components(self) -> CovarianceComponents:
        """What other surveys or imputations add to the covariance, each with its own df."""
        return CovarianceComponents(self.df_resid)

    @cached_property
    def _coefficient_df(self) -> np.ndarray | float:
        """The design's degrees of freedom, unless other surveys or imputations add variance."""
        if not self._covariance_components.components:
            return self.df_resid
        identity = np.eye(self._coefficients.count)
        return self._covariance_components.degrees(identity, self._coefficients.cov)

    @property
    def _reference_df(self) -> np.ndarray | float:
        return self._coefficient_df if self.use_t else _NORMAL_DF

    def _restriction_df(self, restrictions: Restrictions) -> np.ndarray | float:
        """Return the degrees of freedom of each restriction, tested by itself."""
        if not self._covariance_components.components:
            return self.df_resid
        df = self._covariance_components.degrees(restrictions.matrix, self._coefficients.cov)
        return float(df[0]) if len(df) == 1 else df

    # Wald tests

    def t_test(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear combinations of the parameters, one at a time.

        Parameters
        ----------
        r_matrix : str, list of str, array or tuple
            As in statsmodels. Text names any parameter as it is printed, or in backticks. A
            multinomial's parameters are called "class:term".
        cov_p : array, optional
            Another covariance, such as :meth:`linearized_cov`.
        use_t : bool, optional
            If false, use the normal distribution.

        Examples
        --------
        >>> import surveymodels as sv
        >>> schools = sv.datasets.load_api().simple
        >>> res = sv.SurveyMNLogit.from_formula("band ~ meals", schools, fpc="fpc").fit()
        >>> bool(res.t_test("mid:meals = high:meals").pvalue < 0.001)
        True
        """
        restrictions = read_hypothesis(self._coefficients, r_matrix, cov_p)
        se = np.sqrt(np.diag(restrictions.cov))
        statistic = restrictions.difference / se
        df = self._restriction_df(restrictions)
        contrast = partial(ContrastResults, effect=restrictions.estimate, sd=se, df_denom=df)
        use_t = self.use_t if use_t is None else use_t
        return (
            contrast(t=statistic) if use_t else contrast(statistic=statistic, distribution="norm")
        )

    def wald_test(
        self,
        r_matrix: Hypothesis,
        cov_p: ArrayLike | None = None,
        *,
        use_f: bool | None = None,
        adjust: bool = True,
        scalar: bool = True,
    ) -> ContrastResults:
        """Test several linear restrictions jointly.

        With k restrictions and d design degrees of freedom, the Wald statistic W becomes
        ``F = W (d - k + 1) / (d k)`` on k and d - k + 1 degrees of freedom, as in Stata.

        Parameters
        ----------
        r_matrix, cov_p
            As in :meth:`t_test`.
        use_f : bool, optional
            If false, refer W to chi-square.
        adjust : bool
            If false, refer W / k to F on k and d degrees of freedom, as R does.
        scalar : ignored
            The statistic is always a scalar.

        Examples
        --------
        >>> import surveymodels as sv
        >>> schools = sv.datasets.load_api().simple
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals + ell", schools, fpc="fpc").fit()
        >>> res.wald_test("meals = 0, ell = 0").df_denom
        198
        """
        restrictions = read_hypothesis(self._coefficients, r_matrix, cov_p)
        use_f = self.use_t if use_f is None else use_f
        return self._joint_test(restrictions, adjust=adjust, use_f=use_f)

    def _joint_test(
        self, restrictions: Restrictions, *, adjust: bool, use_f: bool
    ) -> ContrastResults:
        df = self._covariance_components.mapped(restrictions.matrix).joint_degrees(restrictions.cov)
        return wald_f(restrictions.difference, restrictions.cov, df, adjust=adjust, use_f=use_f)

    def f_test(self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None) -> ContrastResults:
        """Return :meth:`wald_test` in its F form."""
        return self.wald_test(r_matrix, cov_p, use_f=True)

    def wald_test_terms(
        self, skip_single: bool = False, *, adjust: bool = True, scalar: bool = True
    ) -> WaldTestResults:
        """Test each term of the formula, over all its columns and classes.

        Parameters
        ----------
        skip_single : bool
            Leave out terms with one parameter.
        adjust, scalar
            As in :meth:`wald_test`.

        Examples
        --------
        >>> import surveymodels as sv
        >>> schools = sv.datasets.load_api().simple
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals + stype", schools, fpc="fpc").fit()
        >>> res.wald_test_terms().table["df_constraint"].to_dict()
        {'Intercept': 1, 'stype': 2, 'meals': 1}
        """
        test = partial(self.wald_test, use_f=True, adjust=adjust)
        table = term_tests(self._coefficients.parameters, test, skip_single)
        return WaldTestResults(None, "F", None, table)

    def t_test_pairwise(self, *args: object, **kwargs: object) -> NoReturn:
        """Raise: compare levels with ``predictive_margins(...).contrast(...)`` or ``t_test``."""
        remedies = [
            Remedy("predictive_margins(variable).contrast({...})", _try_margins),
            needing("t_test()", "t_test"),
        ]
        raise NotImplementedError(advising("Levels are not compared in all pairs.", self, remedies))

    @cached_property
    def _slopes_test(self) -> tuple[float, float]:
        """The F statistic and p-value that all slopes are zero, or NaN."""
        slopes = self._coefficients.covariate_slopes
        if not 0 < len(slopes) <= min(self.df_resid, _MOST_SLOPES_TESTED):
            return np.nan, np.nan
        try:
            test = self.f_test(np.eye(self._coefficients.count)[slopes])
        except SurveyError:  # a slope that is not finite, or a singular covariance
            return np.nan, np.nan
        return float(test.statistic), float(test.pvalue)

    @property
    def fvalue(self) -> float:
        """The adjusted Wald F that all slopes are zero; NaN if the design cannot test them all."""
        return self._slopes_test[0]

    @property
    def f_pvalue(self) -> float:
        """The p-value of ``fvalue``."""
        return self._slopes_test[1]

    # Summaries

    def _heading(self) -> Heading:
        raise NotImplementedError

    def _summary_parts(
        self, alpha: float, title: str | None, xname: Sequence[str] | None, yname: str | None
    ) -> tuple[Heading, pd.DataFrame]:
        """Return the heading and the table of coefficients, with the user's names in them."""
        heading = self._heading() if self._kept is None else heading_from(self._kept["heading"])
        heading = heading._replace(
            title=title or heading.title,
            facts=heading.facts if yname is None else heading.facts | {"Outcome": yname},
            notes=[*heading.notes, *self._coefficients.cautions],
        )
        table = self.summary_frame(alpha)
        if xname is not None:
            table = table.set_axis(self._coefficients.parameters.renamed(xname))
        return heading, table

    def summary(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        xname: Sequence[str] | None = None,
        yname: str | None = None,
    ) -> SurveySummary:
        """Return the design, the rows used and dropped, the coefficients and any cautions.

        Parameters
        ----------
        alpha : float
        title, yname : str, optional
            In place of the model's title, and of the outcome's name.
        xname : list of str, optional
            A name for each parameter, or for each term of a table of parameters.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> "Design df" in str(sv.SurveyGLM.from_formula("api00 ~ meals", design).fit().summary())
        True
        """
        if isinstance(alpha, str):  # statsmodels has yname first
            raise SurveyError(f"The first argument is alpha. Write yname={alpha!r}.")
        heading, table = self._summary_parts(alpha, title, xname, yname)
        return first_summary(heading, table, alpha, self.use_t)

    def summary2(
        self,
        alpha: float = 0.05,
        *,
        title: str | None = None,
        xname: Sequence[str] | None = None,
        yname: str | None = None,
        float_format: str = "%.4f",
    ) -> SecondSummary:
        """Return :meth:`summary` in statsmodels' second form, whose ``tables`` are DataFrames."""
        heading, table = self._summary_parts(alpha, title, xname, yname)
        return second_summary(heading, table, alpha, self.use_t, float_format)

    # What other tools look for

    def to_list(self) -> list[Self | ClassCoefficients]:
        """Return the fit as columns of a regression table: itself, or one for each class.

        maketables calls this, and ``summary_col`` takes the list.

        Examples
        --------
        >>> import surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.SurveyMNLogit.from_formula("band ~ meals", design).fit().to_list()
        [<Coefficients of band[mid]>, <Coefficients of band[high]>]
        """
        table = self._coefficients.parameters.table
        if table is None:
            return [self]
        return [ClassCoefficients(self, label) for label in table.classes]

    @property
    def _results(self) -> BareResults:
        return BareResults(self, self._coefficients.values)

    # Storage

    def _fingerprint(self) -> np.ndarray:
        coefficients = self._coefficients
        numbers = [coefficients.values, coefficients.se]
        return np.where(coefficients.inestimable, np.nan, numbers).ravel()

    def _differs_from_stored(self, message: str) -> None:
        self._caution(message, DataWarning)

    def _plain_parts(self) -> Plain:
        figures = {}
        with ignoring(SurveyWarning):
            for name in _FIGURES:
                with contextlib.suppress(AttributeError, NotImplementedError, SurveyError):
                    # Not getattr, which would look for advice on each figure that the fit lacks.
                    figures[name] = plain_figure(self.__getattribute__(name))
            return {
                "coefficients": plain_coefficients(self._coefficients),
                "components": plain_components(self._covariance_components),
                "heading": plain_heading(self._heading()),
                "doubts": list(map(without_rows, self._doubts)),
                "model": KeptModel.plain(self.model, self._coefficients.parameters.names),
                "attributes": {
                    name: copy.deepcopy(vars(self)[name])
                    for name in _ATTRIBUTES
                    if name in vars(self)
                },
                "figures": figures,
            }

    def _take_parts(self, parts: Plain) -> None:
        coefficients = coefficients_from(parts["coefficients"])
        CoefficientResults.__init__(self, KeptModel(**parts["model"]), coefficients)
        self._kept = parts
        self._doubts = tuple(parts["doubts"])
        self._covariance_components = components_from(parts["components"])
        for name, value in copy.deepcopy(parts["attributes"]).items():
            setattr(self, name, value)

    def initialize(self, *args: object, **kwargs: object) -> NoReturn:
        """Raise: results do not change. Fit again instead."""
        raise NotImplementedError("Survey results do not change. Call model.fit() again.")


def _try_margins(results: Any) -> object:
    """Raise unless the results have margins, which average the fitted means of the sample."""
    return results.predictive_margins, results.predict(which="mean")


def coefficients_of(results: CoefficientResults) -> Coefficients:
    """Return the flat arrays behind some results."""
    return results._coefficients  # noqa: SLF001
