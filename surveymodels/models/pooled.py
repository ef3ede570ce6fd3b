"""Pooling estimates or fits over multiple imputations."""

from __future__ import annotations

import copy
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any, cast, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.renaming import Renaming
from surveymodels.design.base import design_facts
from surveymodels.design.samples.rowless import RowlessSample
from surveymodels.design.variance.degrees import (
    CovarianceComponent,
    CovarianceComponents,
    missing_information,
)
from surveymodels.display.page import count_figure
from surveymodels.errors import SurveyError
from surveymodels.errors.hints import WALD_TEST
from surveymodels.errors.messages import listing
from surveymodels.errors.public_calls import public, public_methods
from surveymodels.estimation.imputations.pooling import (
    by_imputation,
    mean_and_between_root,
    pool_records,
)
from surveymodels.estimation.imputations.same_analysis import (
    NAMES_MAY_DIFFER,
    check_same_design,
    check_same_steps,
    is_permutation,
)
from surveymodels.estimation.intervals.wald_test import wald_f
from surveymodels.estimation.removal.errors import new_token
from surveymodels.estimation.results.estimate_table import record_of, with_record
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.inverses import generalized_inverse
from surveymodels.linalg.matrices import indicator
from surveymodels.models.results.absent import absent
from surveymodels.models.results.coefficient_results import CoefficientResults, coefficients_of
from surveymodels.models.results.coefficients import Coefficients
from surveymodels.models.results.covariance import covariance_components
from surveymodels.models.results.hypotheses import Restrictions
from surveymodels.models.results.kept_summary import components_from, plain_components
from surveymodels.models.results.new_rows import is_model_matrix
from surveymodels.models.results.summary import Heading
from surveymodels.models.results.survey_results import SurveyResults, fit_of, specification_of
from surveymodels.persistence.later_refusals import refuse_unless_loading
from surveymodels.persistence.plain import Plain, matrix_from, plain_covariance
from surveymodels.persistence.removal import needs_sample
from surveymodels.persistence.storage import Recipe, with_recipe
from surveymodels.typing import Frame

_NO_SPREAD = 1e-12  # a smaller increase in variance is rounding error
_MOMENTS_EXIST = 4  # the first formula for the df matches two moments, which need more than this


@public_methods
class PooledResults(CoefficientResults):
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

    # statsmodels' would be the first imputation's likelihood at the pooled parameters.
    llf = absent("A pooled fit", "likelihood", WALD_TEST)

    def __init__(self, results: Sequence[SurveyResults]) -> None:
        self.results = list(results)
        self._fits = list(map(copy.copy, results))  # the user may remove an original's data
        self.nobs = min(imputed.nobs for imputed in results)
        self.converged = all(imputed.converged for imputed in results)
        first = results[0]
        check_same_design([fit_of(imputed).sample for imputed in results])
        orders = [_parameter_order(first, other, number) for number, other in enumerate(results, 1)]
        self._has_one_order = all(np.array_equal(order, orders[0]) for order in orders)

        imputations = []
        parts = []
        for imputed, order in zip(results, orders, strict=True):
            imputations.append(coefficients_of(imputed).reordered(order))
            parts.append(
                covariance_components(fit_of(imputed)).mapped(indicator(order, len(order)))
            )
        self._within_components = CovarianceComponents.averaged(parts)
        self._within = np.mean([imputation.cov for imputation in imputations], axis=0)
        estimates = np.array([imputation.values for imputation in imputations])
        values, self._spread = mean_and_between_root(estimates)

        cautions = (caution for imputation in imputations for caution in imputation.cautions)
        coefficients = Coefficients.of(
            coefficients_of(first).parameters,
            values,
            self._within + self._spread @ self._spread.T,
            inestimable=np.any([imputation.inestimable for imputation in imputations], axis=0),
            ratio_name=coefficients_of(first).ratio_name,
            cautions=tuple(dict.fromkeys(cautions)),
        )
        super().__init__(first.model, coefficients)

    @property
    def df_resid(self) -> float:
        """The design's degrees of freedom, before the imputations are allowed for."""
        return min(imputed.df_resid for imputed in self._fits)

    @cached_property
    def _covariance_components(self) -> CovarianceComponents:
        spread = np.nan_to_num(self._spread)
        between = CovarianceComponent(spread @ spread.T, len(self._fits) - 1, is_between=True)
        return CovarianceComponents(self.df_resid, [*self._within_components.components, between])

    @property
    def df(self) -> pd.Series | pd.DataFrame:
        """Each coefficient's degrees of freedom, by Barnard and Rubin."""
        return self._shaped(np.asarray(self._coefficient_df, dtype=float))

    @property
    def frac_miss_info(self) -> pd.Series | pd.DataFrame:
        """Each coefficient's fraction of missing information."""
        between = (self._spread**2).sum(axis=1)
        df = np.asarray(self._coefficient_df)
        return self._shaped(missing_information(self._coefficients.se**2, between, df))

    fmi = frac_miss_info

    def _joint_test(
        self, restrictions: Restrictions, *, adjust: bool, use_f: bool
    ) -> ContrastResults:
        """Return Li, Raghunathan and Rubin's test, which takes the missing information as equal.

        See "Degrees of freedom", docs/formulas.md.
        """
        matrix = restrictions.matrix
        difference = restrictions.difference
        count = len(matrix)
        if count == 1:
            wald = wald_f(difference, restrictions.cov, self.df_resid, adjust=False, use_f=use_f)
            df = self._restriction_df(restrictions)  # which can be below 1
            return ContrastResults(F=wald.statistic, df_num=1, df_denom=df) if use_f else wald

        within = matrix @ np.nan_to_num(self._within) @ matrix.T
        spread = matrix @ self._spread
        increase = float(np.trace(spread.T @ generalized_inverse(within) @ spread)) / count
        df = self._within_components.mapped(matrix).joint_degrees(within)
        wald = wald_f(difference, (1 + increase) * within, df, adjust=adjust, use_f=use_f)
        if not use_f or increase < _NO_SPREAD:
            return wald
        df = _joint_df(wald.df_denom, count, len(self._fits), increase)
        return ContrastResults(F=wald.statistic, df_num=wald.df_num, df_denom=df)

    def _heading(self) -> Heading:
        spec = specification_of(self._fits[0])
        facts = {
            "Outcome": str(spec.frame.outcome.name),
            **spec.facts,
            "Imputations": str(len(self._fits)),
            "Units used": count_figure(self.nobs),
            "Converged": "yes" if self.converged else "NO",
            "Largest FMI": f"{np.nanmax(np.asarray(self.frac_miss_info)):.2f}",
            "Least df": f"{np.nanmin(np.asarray(self.df)):.1f}",
        }
        design, steps = design_facts(spec.frame.design)
        return Heading(f"Pooled {spec.title}", facts, design, spec.frame.remarks, steps)

    def _pooled(self, method: str, /, *args: object, **kwargs: object) -> Estimates:
        """Call a method of each fit, and pool its estimates."""
        estimates = [getattr(imputed, method)(*args, **kwargs) for imputed in self._fits]
        pooled = with_record(estimates[0], pool_records(list(map(record_of, estimates))))
        return with_recipe(pooled, Recipe(self, method, *args, **kwargs))

    def predict(
        self, exog: Frame | ArrayLike | None = None, **options: Any
    ) -> pd.Series | pd.DataFrame:
        """Return the mean of the fits' predictions; see :meth:`SurveyResults.predict`."""
        self._check_model_matrix(exog, **options)
        first, *others = (imputed.predict(exog, **options) for imputed in self._fits)
        aligned = (self._aligned(other, first, number) for number, other in enumerate(others, 2))
        return sum(aligned, first) / len(self._fits)

    def _aligned(
        self, predictions: pd.Series | pd.DataFrame, first: pd.Series | pd.DataFrame, number: int
    ) -> np.ndarray:
        """Return the predictions of fit ``number`` in the order of fit 1's rows and classes."""
        if isinstance(first, pd.DataFrame) and set(first.columns) == set(predictions.columns):
            predictions = predictions[first.columns]
        if predictions.index.equals(first.index):
            return predictions.to_numpy()
        is_shared = predictions.index.isin(first.index)
        # Imputations that were stacked in one frame have the same rows under other labels.
        rows = fit_of(self._fits[number - 1]).rows
        has_same_rows = np.array_equal(fit_of(self._fits[0]).rows, rows)
        if has_same_rows and not is_shared.any():
            return predictions.to_numpy()
        if len(predictions) == len(first) and predictions.index.is_unique and is_shared.all():
            return predictions.loc[first.index].to_numpy()
        raise SurveyError(
            f"Fit {number} uses other rows than fit 1, such as "
            f"{listing(first.index.symmetric_difference(predictions.index, sort=False))}, so their "
            "fitted values cannot be averaged. Pass the rows to predict, as in predict(data)."
        )

    def _check_model_matrix(
        self, exog: object = None, transform: object = True, **options: object
    ) -> None:
        if is_model_matrix(exog, transform) and not self._has_one_order:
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

    def _plain_parts(self) -> Plain:
        return super()._plain_parts() | {
            "class": type(self._fits[0]).__name__,
            "fits": [imputed._plain_parts() for imputed in self._fits],  # noqa: SLF001
            "token": new_token(),
            "has_one_order": self._has_one_order,
            "within": plain_covariance(self._within),
            "within_components": plain_components(self._within_components),
            "spread": self._spread,
        }

    def _take_parts(self, parts: Plain) -> None:
        super()._take_parts(parts)
        self.results = []
        for number, imputed in enumerate(parts["fits"]):
            shared = imputed | {"imputation": (parts["token"], number)}
            fit = self._restore_without_data(parts["class"], shared)
            self.results.append(cast(SurveyResults, fit))
        self._fits = list(self.results)
        self._has_one_order = parts["has_one_order"]
        self._within = matrix_from(parts["within"])
        self._within_components = components_from(parts["within_components"])
        self._spread = parts["spread"]

    def __repr__(self) -> str:
        return f"<{len(self._fits)} pooled results of {self.model!r}; see .summary()>"


def _joint_df(complete_df: float, restrictions: int, imputations: int, increase: float) -> float:
    """Join Li, Raghunathan and Rubin's df with the design's, as Barnard and Rubin do.

    ``increase`` is the mean relative increase in variance due to imputation.
    """
    between_df = restrictions * (imputations - 1)
    if between_df > _MOMENTS_EXIST:
        large_sample = 4 + (between_df - 4) * (1 + (1 - 2 / between_df) / increase) ** 2
    else:
        large_sample = between_df * (1 + 1 / restrictions) * (1 + 1 / increase) ** 2 / 2
    observed = complete_df * (complete_df + 1) / (complete_df + 3) / (1 + increase)
    return 1 / (1 / large_sample + 1 / observed)


def _parameter_order(first: SurveyResults, other: SurveyResults, number: int) -> np.ndarray:
    """Return where another fit has each of the first's parameters, if it is the same analysis."""
    first_spec = specification_of(first)
    spec = specification_of(other)
    renaming = Renaming.between(first_spec.definition, spec.definition)
    names = spec.parameters.names
    order = renaming.term_positions(first_spec.parameters.names, names)
    is_same_model = renaming.matches(first_spec.definition, spec.definition)
    if not (is_same_model and is_permutation(order, len(names))):
        refuse_unless_loading(
            f"Item {number} ({spec.title}) is not the same model as item 1 "
            f"({first_spec.title}): its terms, levels or options differ. {NAMES_MAY_DIFFER}"
        )
        return np.arange(len(names))
    check_same_steps(fit_of(first).sample.history, fit_of(other).sample.history, renaming, number)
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
    pooled: Estimates | PooledResults
    if all(isinstance(item, Estimates) for item in listed):
        records = [record_of(cast(Estimates, item)) for item in listed]
        if any(isinstance(record.sample, RowlessSample) for record in records):
            raise needs_sample("Pooling", "Pool the estimates first.")
        pooled = Estimates(pool_records(records))
    elif all(isinstance(item, SurveyResults) for item in listed):
        pooled = PooledResults(cast(list[SurveyResults], listed))
    else:
        kinds = listing(dict.fromkeys(type(item).__name__ for item in listed))
        raise SurveyError(f"Pool Estimates, or fitted results, not {kinds}.")
    return with_recipe(pooled, Recipe(None, "pool", listed))
