"""Wald tests of the coefficients."""

from __future__ import annotations

import re
from functools import cached_property
from typing import NoReturn, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults, WaldTestResults

from surveymodels.data.formula.syntax import linear_constraints
from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.intervals.wald_test import wald_f
from surveymodels.models.base.parameters import INTERCEPT
from surveymodels.models.results.coefficients import Coefficients

_MOST_IN_SUMMARY = 1000  # slopes in the overall F
Hypothesis: TypeAlias = str | ArrayLike | tuple[ArrayLike, ArrayLike]


@public_methods
class WaldTests(Coefficients):
    """The Wald tests of :class:`SurveyResults`."""

    def _hypothesis(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Return the combinations, their estimates, their null values and their covariance."""
        names = self._parameters.names
        if isinstance(r_matrix, str) and self._parameters.table is not None:
            for label in self._parameters.table[1]:  # statsmodels' spelling, as in "y2_age"
                r_matrix = re.sub(rf"(?<![\w:])y{re.escape(str(label))}_", f"{label}:", r_matrix)
        matrix, null = linear_constraints(r_matrix, names)
        used = matrix.any(axis=0)
        lost = [names[at] for at in np.flatnonzero(used & self._inestimable)]
        if lost:
            raise SurveyError(
                f"{listing(lost)} has no finite estimate to test. Merge sparse levels."
            )
        cov = (self._cov if cov_p is None else np.asarray(cov_p))[np.ix_(used, used)]
        part = matrix[:, used]
        return matrix, part @ self._values[used], null, part @ cov @ part.T

    def _test_df(self, matrix: np.ndarray) -> np.ndarray | float:
        if not self._covariance_parts.parts:
            return self.df_resid
        df = self._covariance_parts.degrees(matrix, self._cov)
        return float(df[0]) if len(df) == 1 else df

    def _joint_test(
        self, matrix: np.ndarray, difference: np.ndarray, cov: np.ndarray, adjust: bool, use_f: bool
    ) -> ContrastResults:
        df = self._covariance_parts.mapped(matrix).joint_degrees(cov)
        return wald_f(difference, cov, df, adjust=adjust, use_f=use_f)

    def t_test(
        self, r_matrix: Hypothesis, cov_p: ArrayLike | None = None, use_t: bool | None = None
    ) -> ContrastResults:
        """Test linear combinations of the parameters, one at a time.

        Parameters
        ----------
        r_matrix : str, array or tuple
            As in statsmodels. A multinomial's parameters are called "class:term".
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
        matrix, effect, null, cov = self._hypothesis(r_matrix, cov_p)
        sd = np.sqrt(np.diag(cov))
        shared = {"effect": effect, "sd": sd, "df_denom": self._test_df(matrix)}
        if self.use_t if use_t is None else use_t:
            return ContrastResults(t=(effect - null) / sd, **shared)
        return ContrastResults(statistic=(effect - null) / sd, distribution="norm", **shared)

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
        matrix, effect, null, cov = self._hypothesis(r_matrix, cov_p)
        use_f = self.use_t if use_f is None else use_f
        return self._joint_test(matrix, effect - null, cov, adjust, use_f)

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
        rows = {}
        for name, places in self._parameters.terms.items():
            if (len(places) > 1 and name != INTERCEPT) or (len(places) == 1 and not skip_single):
                try:
                    test = self.wald_test(
                        np.eye(len(self._values))[places], use_f=True, adjust=adjust
                    )
                    rows[name] = [test.statistic, float(test.pvalue), test.df_num, test.df_denom]
                except SurveyError as error:
                    warn(f"The term {name!r} is not tested. {error}", VarianceWarning)
                    rows[name] = [np.nan, np.nan, len(places), np.nan]
        columns = ["statistic", "pvalue", "df_constraint", "df_denom"]
        return WaldTestResults(
            None, "F", None, pd.DataFrame(list(rows.values()), list(rows), columns)
        )

    def t_test_pairwise(self, *args: object, **kwargs: object) -> NoReturn:
        """Raise: compare levels with ``predictive_margins(...).contrast(...)`` or ``t_test``."""
        raise NotImplementedError(
            "Compare levels with predictive_margins(variable).contrast({...}), or with t_test()."
        )

    @cached_property
    def _slopes_test(self) -> tuple[float, float]:
        slopes = self._covariate_slopes
        if not 0 < len(slopes) <= min(self.df_resid, _MOST_IN_SUMMARY):
            return np.nan, np.nan
        try:
            test = self.f_test(np.eye(len(self._values))[slopes])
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
