"""Results of an area-level fit."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from surveymodels.data.definitions import Expression, ModelDefinition
from surveymodels.design.base import sample_of
from surveymodels.design.survey import SurveyDesign
from surveymodels.design.variance.extra_variance import Extras
from surveymodels.design.variance.sources import AreaEffects
from surveymodels.design.variance.statistic import Statistic
from surveymodels.display import plotting
from surveymodels.display.page import Figure, count_figure, number
from surveymodels.errors import SurveyError
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import SYNTHETIC, Note, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.fitting.areas import area_level
from surveymodels.models.fay_herriot.areas import AreaData
from surveymodels.models.results.coefficient_results import CoefficientResults
from surveymodels.models.results.coefficients import Coefficients
from surveymodels.models.results.summary import Heading
from surveymodels.models.specification.parameters import Parameters
from surveymodels.persistence.plain import Plain
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_EXACT = Note("no sampling variance: taken as exact")
_BORROWED = Note("sampling variance pooled")
_NEGLIGIBLE = 1e-9  # an area variance under this share of the mean sampling variance counts as zero


@public_methods
class FayHerriotResults(CoefficientResults):
    """Results of :class:`FayHerriot`, with ``params``, ``bse``, Wald tests and a summary.

    Examples
    --------
    >>> import surveymodels as sv
    >>> areas = {"y": [1.0, 4.1, 2.2, 6.3, 3.9, 7.5], "x": range(6), "v": [0.2, 0.5] * 3}
    >>> res = sv.FayHerriot.from_formula("y ~ x", areas, variance="v").fit()
    >>> res.cov_re.shape, len(res.random_effects), len(res.eblup().se)
    ((1, 1), 6, 6)
    >>> ax = res.plot_shrinkage()
    """

    cov_type = "area-level model"

    def __init__(
        self,
        model: object,
        title: str,
        parameters: Parameters,
        endog: np.ndarray,
        exog: np.ndarray,
        areas: AreaData,
        outcome: str,
    ) -> None:
        has_estimate = ~np.isnan(endog)
        self._endog = endog.copy()
        self._exog = exog.copy()
        self._areas = areas
        self._has_estimate = has_estimate
        self._title = title
        self._outcome = outcome

        variances = areas.variances[has_estimate]
        self._fit = area_level.restricted_maximum(
            endog[has_estimate], exog[has_estimate], variances
        )
        super().__init__(model, Coefficients.of(parameters, self._fit.params, self._fit.cov))
        self.nobs = float(has_estimate.sum())
        self.converged = True
        self._has_zero_area_variance = bool(self._fit.variance <= _NEGLIGIBLE * variances.mean())

    @property
    def df_resid(self) -> int:
        """The areas with an estimate, less the coefficients."""
        return int(self.nobs) - self._coefficients.count

    @property
    def llf(self) -> float:
        """The restricted log-likelihood, without its constant."""
        return self._fit.loglike

    @property
    def cov_re(self) -> pd.DataFrame:
        """The variance of the area effects."""
        return pd.DataFrame([[self._fit.variance]], ["area"], ["area"])

    @property
    def fittedvalues(self) -> pd.Series:
        """The regression's own, synthetic, estimate for each area."""
        return pd.Series(self._exog @ self._coefficients.values, self._areas.table.frame.index)

    def predict(self, exog: None = None) -> pd.Series:
        """Return ``fittedvalues``; :meth:`eblup` adds the areas' own effects."""
        if exog is not None:
            raise SurveyError("To predict other areas, add them to the data with no estimate.")
        return self.fittedvalues

    @property
    def random_effects(self) -> dict[Label, pd.Series]:
        """The predicted effect of each area that has a direct estimate."""
        effects = (self.eblup().estimate - self.fittedvalues)[self._has_estimate]
        return dict(effects.to_frame("area").iterrows())

    @property
    def resid_pearson(self) -> pd.Series:
        """The direct less the synthetic estimates, over the model's standard deviation."""
        model_sd = np.sqrt(self._fit.variance + self._areas.variances)
        return (self._endog - self.fittedvalues) / model_sd

    @recorded
    def eblup(self) -> Estimates:
        """Return the empirical best linear unbiased predictor of every area.

        ``se`` is the root of the second-order mean squared error.
        See "The Fay-Herriot model", docs/formulas.md.
        """
        areas = self._areas
        index = areas.table.frame.index
        estimate, from_coefficients, from_effects = area_level.predict(
            self._fit, self._endog, self._exog, areas.variances
        )

        # The areas stand in as the sample, which lends only its size and degrees of freedom.
        n_units = self._has_estimate.astype(int) if areas.n_units is None else areas.n_units
        sample = sample_of(SurveyDesign({"estimate": estimate, "units": n_units}, freq="units"))
        each_area = DomainRows.of(np.arange(len(index)), len(index), per_cell=1, extra_df=np.inf)

        params = np.r_[self._fit.params, self._fit.variance]
        effects = AreaEffects(
            sample.origin, params, self._has_estimate, part="sampled areas", areas=index
        )
        extras: Extras = {
            replace(effects, part="coefficients"): from_coefficients,
            effects: from_effects,
        }
        record = Record.of(
            sample,
            Statistic.constant(estimate, 1, extras),
            EstimateIndex(index),
            Estimator("EBLUP", model=self._definition, outcome=self._outcome),
            support=Support(each_area),
            interval=IntervalRule(is_prediction=True),
            notes=self._eblup_notes(),
        )
        return Estimates(record)

    def _eblup_notes(self) -> Notes:
        """Mark the areas with no estimate, with an exact one, or with a borrowed variance."""
        areas = self._areas
        marks = {
            SYNTHETIC: ~self._has_estimate,
            _EXACT: self._has_estimate & (areas.variances == 0),
        }
        if areas.has_borrowed_variance is not None:
            marks[_BORROWED] = areas.has_borrowed_variance
        return Notes(marks, self._remarks)

    @property
    def _definition(self) -> ModelDefinition:
        """What tells this model from others, when estimates are pooled or combined."""
        columns = self._areas.table.frame.columns
        terms = frozenset(
            Expression.read(term, columns) for term in self._coefficients.parameters.terms
        )
        outcome = Expression.of_outcome(self._outcome, columns)
        return ModelDefinition("FayHerriot", outcome, terms=terms)

    @property
    def _remarks(self) -> tuple[str, ...]:
        if not self._has_zero_area_variance:
            return ()
        remark = (
            "The area variance is estimated as zero, so the estimates are synthetic, and their "
            "intervals may be too narrow for areas with little or no sample."
        )
        return (remark,)

    def plot_shrinkage(self, ax: Axes | None = None) -> Axes:
        """Draw each direct estimate, and where the model moves it, by its precision.

        Parameters
        ----------
        ax : Axes, optional
        """
        is_drawn = self._has_estimate & (self._areas.variances > 0)
        precision = pd.Series(1 / self._areas.variances[is_drawn], name="1 / sampling variance")
        direct = pd.Series(self._endog[is_drawn])
        eblup = self.eblup().estimate[is_drawn]
        return plotting.shrinkage_plot(precision, direct, eblup, self._outcome, ax)

    def _heading(self) -> Heading:
        """Return the head of the summary, with counts of areas where a design's facts would be."""
        facts = {
            "Outcome": self._outcome,
            "Method": "REML",
            "SD of area effects": Figure(number(np.sqrt(self._fit.variance))),
        }
        sizes = {
            "Areas": count_figure(len(self._endog)),
            "With an estimate": count_figure(self.nobs),
        }
        return Heading(title=self._title, facts=facts, design=sizes, notes=self._remarks, steps={})

    def _take_parts(self, parts: Plain) -> None:
        super()._take_parts(parts)
        self._title = parts["heading"]["title"]

    def __repr__(self) -> str:
        return f"<Results of {self._title}; see .summary()>"
