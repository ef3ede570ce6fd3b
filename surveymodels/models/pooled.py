"""Pooling estimates or fits over multiple imputations."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, cast, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.renaming import Renaming
from surveymodels.design.variance.degrees import (
    CovariancePart,
    CovarianceParts,
    missing_information,
)
from surveymodels.display.page import count_figure
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public, public_methods
from surveymodels.estimation.imputations.pooling import by_imputation, mean_and_spread, pool_records
from surveymodels.estimation.imputations.same_analysis import (
    NAMES_MAY_DIFFER,
    check_same_design,
    check_same_steps,
    is_permutation,
)
from surveymodels.estimation.intervals.wald_test import wald_f
from surveymodels.estimation.results.estimate_table import record_of, with_record
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import indicator, symmetric_solver
from surveymodels.models.results import SurveyResults
from surveymodels.models.results.coefficients import Heading
from surveymodels.models.results.hypotheses import WaldTests
from surveymodels.persistence.later_refusals import refuse_unless_loading
from surveymodels.persistence.storage import Recipe
from surveymodels.typing import Frame

_NO_SPREAD = 1e-12  # a smaller increase in variance is rounding error


@public_methods
class PooledResults(WaldTests):
    """Fits pooled by Rubin's rules, with a summary, Wald tests, margins and totals.

    Attributes
    ----------
    results : list of SurveyResults
        The fit to each imputation.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
    >>> models = [sv.SurveyGLM.from_formula(f"api{y} ~ meals", design) for y in ("00", "99")]
    >>> res = sv.pool([model.fit() for model in models])
    >>> bool(abs(res.get_margeff().estimate["meals"] - res.params["meals"]) < 1e-6)
    True
    """

    def __init__(self, results: Sequence[SurveyResults]) -> None:
        self.results = list(results)
        first = results[0]
        check_same_design([each._fit.sample for each in results])
        orders = [_parameter_order(first, each, number) for number, each in enumerate(results, 1)]
        ordered = list(zip(results, orders, strict=True))
        values, self._spread = mean_and_spread(np.array([each._values[at] for each, at in ordered]))
        super().__init__(first.model, first._parameters, values)
        self._has_one_order = all(np.array_equal(order, orders[0]) for order in orders)
        self._inestimable = np.any([each._inestimable[at] for each, at in ordered], axis=0)
        self._ratio_name = first._ratio_name
        self._within = np.mean([each._cov[np.ix_(at, at)] for each, at in ordered], axis=0)
        self._parts_within = CovarianceParts.averaged(
            [each._covariance_parts.mapped(indicator(at, len(at))) for each, at in ordered]
        )
        self._set_covariance(self._within + self._spread @ self._spread.T)
        self._cautions = list(dict.fromkeys(note for each in results for note in each._cautions))
        self.nobs = min(each.nobs for each in results)
        self.converged = all(each.converged for each in results)

    @property
    def df_resid(self) -> float:
        """The design's degrees of freedom, before the imputations are allowed for."""
        return min(each.df_resid for each in self.results)

    @cached_property
    def _covariance_parts(self) -> CovarianceParts:
        spread = np.nan_to_num(self._spread)
        between = CovariancePart(spread @ spread.T, len(self.results) - 1, is_between=True)
        return CovarianceParts(self.df_resid, [*self._parts_within.parts, between])

    @property
    def df(self) -> pd.Series | pd.DataFrame:
        """Each coefficient's degrees of freedom, by Barnard and Rubin."""
        return self._parameters.shaped(np.asarray(self._coefficient_df, dtype=float))

    @property
    def frac_miss_info(self) -> pd.Series | pd.DataFrame:
        """Each coefficient's fraction of missing information."""
        between = (self._spread**2).sum(axis=1)
        df = np.asarray(self._coefficient_df)
        return self._parameters.shaped(missing_information(self._bse**2, between, df))

    fmi = frac_miss_info

    def _joint_test(
        self, matrix: np.ndarray, difference: np.ndarray, cov: np.ndarray, adjust: bool, use_f: bool
    ) -> ContrastResults:
        """Li, Raghunathan and Rubin's test, which takes the missing information as equal."""
        count = len(matrix)
        if count == 1:
            found = wald_f(difference, cov, self.df_resid, adjust=False, use_f=use_f)
            df = self._test_df(matrix)  # which can be below 1
            return ContrastResults(F=found.statistic, df_num=1, df_denom=df) if use_f else found
        within = matrix @ np.nan_to_num(self._within) @ matrix.T
        spread = matrix @ self._spread
        increase = float(np.trace(spread.T @ symmetric_solver(within) @ spread)) / count
        df = self._parts_within.mapped(matrix).joint_degrees(within)
        found = wald_f(difference, (1 + increase) * within, df, adjust=adjust, use_f=use_f)
        if not use_f or increase < _NO_SPREAD:
            return found
        free = count * (len(self.results) - 1)
        between = (
            4 + (free - 4) * (1 + (1 - 2 / free) / increase) ** 2
            if free > 4
            else free * (1 + 1 / count) * (1 + 1 / increase) ** 2 / 2
        )
        observed = found.df_denom * (found.df_denom + 1) / (found.df_denom + 3) / (1 + increase)
        return ContrastResults(
            F=found.statistic, df_num=found.df_num, df_denom=1 / (1 / between + 1 / observed)
        )

    def _heading(self) -> Heading:
        first = self.results[0]._heading()
        facts = {"Outcome": first.facts["Outcome"], **self.results[0]._spec.facts}
        facts |= {
            "Imputations": str(len(self.results)),
            "Units used": count_figure(self.nobs),
            "Converged": "yes" if self.converged else "NO",
            "Largest FMI": f"{np.nanmax(np.asarray(self.frac_miss_info)):.2f}",
            "Least df": f"{np.nanmin(np.asarray(self.df)):.1f}",
        }
        return first._replace(title=f"Pooled {first.title}", facts=facts)

    def _pooled(self, method: str, /, *args: object, **kwargs: object) -> Estimates:
        estimates = [getattr(each, method)(*args, **kwargs) for each in self.results]
        pooled = with_record(estimates[0], pool_records(list(map(record_of, estimates))))
        pooled._recipe = Recipe(self, method, *args, **kwargs)
        return pooled

    def predict(
        self, exog: Frame | ArrayLike | None = None, **options: Any
    ) -> pd.Series | pd.DataFrame:
        """Return the mean of the fits' predictions; see :meth:`SurveyResults.predict`."""
        self._check_model_matrix(exog, **options)
        predictions = [each.predict(exog, **options) for each in self.results]
        first = predictions[0]
        others = (self._aligned(at, predictions[at], first) for at in range(1, len(predictions)))
        return sum(others, first) / len(predictions)

    def _aligned(
        self, at: int, predictions: pd.Series | pd.DataFrame, first: pd.Series | pd.DataFrame
    ) -> np.ndarray:
        """Return one fit's predictions in the order of the first fit's rows and classes."""
        if isinstance(first, pd.DataFrame) and set(first.columns) == set(predictions.columns):
            predictions = predictions[first.columns]
        is_shared = predictions.index.isin(first.index)
        # Imputations that were stacked in one frame have the same rows under other labels.
        has_same_rows = np.array_equal(self.results[0]._fit.rows, self.results[at]._fit.rows)
        if predictions.index.equals(first.index) or (has_same_rows and not is_shared.any()):
            return predictions.to_numpy()
        if len(predictions) == len(first) and predictions.index.is_unique and is_shared.all():
            return predictions.loc[first.index].to_numpy()
        raise SurveyError(
            f"Fit {at + 1} uses other rows than fit 1, such as "
            f"{listing(first.index.symmetric_difference(predictions.index, sort=False))}, so their "
            "fitted values cannot be averaged. Pass the rows to predict, as in predict(data)."
        )

    def _check_model_matrix(
        self, exog: object = None, transform: object = True, **options: object
    ) -> None:
        is_matrix = exog is not None and (not transform or isinstance(exog, np.ndarray | list))
        if is_matrix and not self._has_one_order:
            refuse_unless_loading(
                "The fits have their terms in different orders, so no model matrix suits them all. "
                "Pass a DataFrame of the variables."
            )

    def hazard_ratios(self, alpha: float = 0.05) -> pd.DataFrame:
        """Return the exponentiated coefficients of pooled Cox models, with limits and p-values."""
        return self._exponentiated("hazard_ratio", "Hazard ratios need a Cox model.", alpha)

    def get_prediction(self, *args: object, **kwargs: object) -> Estimates:
        """Pool :meth:`SurveyResults.get_prediction` over the fits."""
        self._check_model_matrix(*args, **kwargs)
        return self._pooled("get_prediction", *args, **kwargs)

    def get_margeff(self, *args: object, **kwargs: object) -> Estimates:
        """Pool :meth:`SurveyResults.get_margeff` over the fits."""
        return self._pooled("get_margeff", *args, **kwargs)

    def predictive_margins(self, *args: object, **kwargs: object) -> Estimates:
        """Pool :meth:`SurveyResults.predictive_margins` over the fits."""
        return self._pooled("predictive_margins", *args, **kwargs)

    def greg_total(self, *args: object, **kwargs: object) -> Estimates:
        """Pool :meth:`SurveyResults.greg_total` over the fits."""
        return self._pooled("greg_total", *args, **kwargs)

    def hybrid_total(self, *args: object, **kwargs: object) -> Estimates:
        """Pool :meth:`SurveyResults.hybrid_total` over the fits."""
        return self._pooled("hybrid_total", *args, **kwargs)

    def synthetic_total(self, *args: object, **kwargs: object) -> Estimates:
        """Pool :meth:`SurveyResults.synthetic_total` over the fits."""
        return self._pooled("synthetic_total", *args, **kwargs)

    def prediction_total(self, *args: object, **kwargs: object) -> Estimates:
        """Pool :meth:`SurveyResults.prediction_total` over the fits."""
        return self._pooled("prediction_total", *args, **kwargs)

    def __repr__(self) -> str:
        return f"<{len(self.results)} pooled results of {self.model!r}; see .summary()>"


def _parameter_order(first: SurveyResults, other: SurveyResults, number: int) -> np.ndarray:
    """Return where another fit has each of the first's parameters, if it is the same analysis."""
    definitions = first._spec.definition, other._spec.definition
    renaming = Renaming.between(*definitions)
    names = other._parameters.names
    order = renaming.term_positions(first._parameters.names, names)
    if not (renaming.matches(*definitions) and is_permutation(order, len(names))):
        refuse_unless_loading(
            f"Item {number} ({other._spec.title}) is not the same model as item 1 "
            f"({first._spec.title}): its terms, levels or options differ. {NAMES_MAY_DIFFER}"
        )
        return np.arange(len(names))
    check_same_steps(first._fit.sample.history, other._fit.sample.history, renaming, number)
    return order


@overload
def pool(items: Estimates | Iterable[Estimates]) -> Estimates: ...
@overload
def pool(items: Iterable[SurveyResults]) -> PooledResults: ...
@public
def pool(
    items: Estimates | Iterable[Estimates] | Iterable[SurveyResults],
) -> Estimates | PooledResults:
    """Combine one analysis of several imputations, or plausible values, by Rubin's rules.

    Degrees of freedom are Barnard and Rubin's, and ``frac_miss_info`` is the fraction of missing
    information.

    Parameters
    ----------
    items : list of Estimates, or of fitted results
        They may differ in the name of the imputed variable, and in nothing else. One
        ``Estimates`` of several numbered variables, such as PV1MATH and PV2MATH, is also taken.

    Returns
    -------
    Estimates or PooledResults

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
    >>> sv.pool([sv.mean(design, y) for y in ("api00", "api99")]).estimate.round(1).tolist()
    [640.6]
    """
    listed: Sequence[Estimates | SurveyResults]
    if isinstance(items, Estimates):
        listed = by_imputation(items)
    elif isinstance(items, SurveyResults):
        listed = [items]
    else:
        listed = list(items.values() if isinstance(items, Mapping) else items)
    if len(listed) < 2:
        raise SurveyError("Pooling needs the results of at least two imputations.")
    found: Estimates | PooledResults
    if all(isinstance(item, Estimates) for item in listed):
        found = Estimates(pool_records([record_of(cast(Estimates, item)) for item in listed]))
    elif all(isinstance(item, SurveyResults) for item in listed):
        found = PooledResults(cast(list[SurveyResults], listed))
    else:
        kinds = listing(dict.fromkeys(type(item).__name__ for item in listed))
        raise SurveyError(f"Pool Estimates, or fitted results, not {kinds}.")
    found._recipe = Recipe(None, "pool", listed)
    return found
