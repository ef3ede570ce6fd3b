"""Named coefficients with a covariance: what a fit, a pooled fit and an area-level fit share."""

from __future__ import annotations

import os
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import IO, NamedTuple, NoReturn, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy import special
from statsmodels.base.model import LikelihoodModelResults, Model

from surveymodels.design.samples.sample import standard_errors
from surveymodels.design.variance.degrees import CovarianceParts
from surveymodels.errors import DataWarning, SurveyError, SurveyWarning, warn
from surveymodels.errors.hints import RESULTS_MEMBERS, missing_attribute
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.intervals import confidence
from surveymodels.models.base.parameters import INTERCEPT, Parameters, flat_names
from surveymodels.models.compat.other_tools import BareResults, ClassCoefficients, ClassLimits
from surveymodels.models.results.summary import SecondSummary, SurveySummary, summarize
from surveymodels.persistence.storage import Stored


class Heading(NamedTuple):
    """What a summary says besides the coefficients."""

    title: str
    facts: dict[str, str]
    design: Mapping[str, str]
    notes: Sequence[str]
    steps: Mapping[str, str]


@public_methods
class Coefficients(Stored, LikelihoodModelResults):
    """The part of :class:`SurveyResults` that needs no data."""

    cov_type = "survey design"
    _settings = ("use_t",)
    _ratio_name: str | None = None

    def __init__(self, model: Model, parameters: Parameters, values: np.ndarray) -> None:
        # statsmodels' constructor only stores arguments, under names that are properties here.
        self.model = model
        self._parameters = parameters
        self._values = values
        self._use_t = True
        self._cautions: list[str] = []
        self._inestimable = np.zeros(len(values), dtype=bool)

    def _set_covariance(self, cov: np.ndarray) -> None:
        self._cov = cov
        self._bse = standard_errors(np.diag(cov), self._parameters.index, self._values)

    def _caution(self, message: str, category: type[SurveyWarning]) -> None:
        self._cautions.append(message)
        warn(message, category)

    def _fingerprint(self) -> np.ndarray:
        return np.where(self._inestimable, np.nan, [self._values, self._bse]).ravel()

    def _differs_from_stored(self, message: str) -> None:
        self._caution(message, DataWarning)

    @property
    def _results(self) -> BareResults:
        return BareResults(self)

    @property
    def df_resid(self) -> float:
        raise NotImplementedError

    def __getattr__(self, name: str) -> NoReturn:
        raise missing_attribute(self, name, RESULTS_MEMBERS)

    @property
    def params(self) -> pd.Series | pd.DataFrame:
        """The coefficients."""
        return self._parameters.shaped(self._values, 0.0)

    @property
    def bse(self) -> pd.Series | pd.DataFrame:
        """Their design-based standard errors."""
        return self._parameters.shaped(self._bse)

    @property
    def tvalues(self) -> pd.Series | pd.DataFrame:
        """The coefficients over their standard errors."""
        return self._parameters.shaped(self._values / self._bse)

    @property
    def pvalues(self) -> pd.Series | pd.DataFrame:
        """Two-sided p-values, from Student's t; see ``df_resid``."""
        return self._parameters.shaped(self._pvalues)

    @property
    def _pvalues(self) -> np.ndarray:
        return 2 * special.stdtr(self._reference_df, -np.abs(self._values / self._bse))

    @property
    def _reference_df(self) -> np.ndarray | float:
        return self._coefficient_df if self.use_t else 1e15

    @cached_property
    def _covariance_parts(self) -> CovarianceParts:
        return CovarianceParts(self.df_resid)

    @cached_property
    def _coefficient_df(self) -> np.ndarray | float:
        """The design's degrees of freedom, unless other surveys or imputations add variance."""
        if not self._covariance_parts.parts:
            return self.df_resid
        return self._covariance_parts.degrees(np.eye(len(self._values)), self._cov)

    @property
    def df_model(self) -> int:
        """The number of parameters besides intercepts and cut points."""
        return len(self._slopes)

    @cached_property
    def _slopes(self) -> np.ndarray:
        return np.delete(np.arange(len(self._values)), self._parameters.terms.get(INTERCEPT, []))

    @cached_property
    def _covariate_slopes(self) -> np.ndarray:
        """The slopes, without extra parameters such as a dispersion."""
        terms = self._parameters.terms
        extra = [at for name in self._parameters.extra for at in terms[name]]
        return np.setdiff1d(self._slopes, np.array(extra, dtype=int))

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
        matrix = self._cov if cov_p is None else np.asarray(cov_p)
        if r_matrix is None and column is None and other is None:
            return pd.DataFrame(matrix, self._parameters.index, self._parameters.index, copy=True)
        return LikelihoodModelResults.cov_params(self, r_matrix, column, None, matrix, other)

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
        lower, upper = confidence.wald(self._values, self._bse, self._reference_df, alpha)
        frame = pd.DataFrame if self._parameters.table is None else ClassLimits
        return frame({"lower": lower, "upper": upper}, self._parameters.index)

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
        values = self._values
        se = self._bse
        columns = {"estimate": values, "se": se, "t": values / se, "pvalue": self._pvalues}
        limits = {name: limit.to_numpy() for name, limit in self.conf_int(alpha).items()}
        return pd.DataFrame(columns | limits, self._parameters.index)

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
        table = self._parameters.table
        return [self] if table is None else [ClassCoefficients(self, label) for label in table[1]]

    def _heading(self) -> Heading:
        raise NotImplementedError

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
        heading = self._heading()
        table = self.summary_frame(alpha)
        if xname is not None:
            table = table.set_axis(self._parameters.renamed(xname))
        table = table if self.use_t else table.rename(columns={"t": "z"})
        facts = heading.facts | ({} if yname is None else {"Outcome": yname})
        steps = (f"{name}: {step}" for name, step in heading.steps.items())
        notes = [*steps, *heading.notes, *self._cautions]
        return summarize(title or heading.title, facts, heading.design, table, alpha, notes)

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
        heading = self._heading()
        table = self.summary_frame(alpha)
        facts = heading.facts | ({} if yname is None else {"Outcome": yname})
        found = SecondSummary()
        found.add_facts({**facts, **heading.design, **heading.steps})
        kind: str = "t" if self.use_t else "z"
        ends = [f"[{alpha / 2:g}", f"{1 - alpha / 2:g}]"]
        index = self._parameters.index if xname is None else self._parameters.renamed(xname)
        table = table.set_axis(["Coef.", "Std.Err.", kind, f"P>|{kind}|", *ends], axis=1)
        found.add_df(table.set_axis(flat_names(index)), float_format=float_format)
        found.add_title(title or heading.title)
        for note in (*heading.notes, *self._cautions):
            found.add_text(note)
        return found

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

    def _exponentiated(self, name: str, need: str, alpha: float) -> pd.DataFrame:
        if self._ratio_name != name:
            raise SurveyError(f"{need} Use get_margeff() for other models.")
        table = self.summary_frame(alpha).iloc[self._covariate_slopes]
        ratios = np.exp(table[["estimate", "lower", "upper"]]).rename(columns={"estimate": name})
        return ratios.assign(pvalue=table["pvalue"].array)

    def save(self, fname: str | os.PathLike[str] | IO[bytes], remove_data: bool = False) -> None:
        """Write the results, with their model and data, as a pickle.

        Parameters
        ----------
        fname : path or binary file
        remove_data : False
            The data cannot be left out; see :meth:`remove_data`.

        Examples
        --------
        >>> import io, surveymodels as sv
        >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
        >>> sv.SurveyGLM.from_formula("api00 ~ meals", design).fit().save(io.BytesIO())
        """
        if remove_data:
            self.remove_data()
        Stored.save(self, fname)

    def remove_data(self) -> NoReturn:
        """Raise: variances need the sample. To share no microdata, store ``summary_frame()``."""
        raise NotImplementedError(
            "Survey results are rebuilt from their data. To keep no microdata, store "
            "summary_frame() and cov_params() instead."
        )

    def initialize(self, *args: object, **kwargs: object) -> NoReturn:
        """Raise: results do not change. Fit again instead."""
        raise NotImplementedError("Survey results do not change. Call model.fit() again.")
