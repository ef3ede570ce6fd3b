"""Results of an area-level fit."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from surveymodels.data.definitions import Expression, ModelDefinition
from surveymodels.data.sample_rows import NeedsRows
from surveymodels.design.variance.sources import AreaEffects
from surveymodels.display import plotting
from surveymodels.display.page import Figure, count_figure, number
from surveymodels.errors import BoundaryWarning, DataWarning, NotInModelError, warn
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.notes import Notes
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.fitting.areas.area_level import AreaLevelFit, Prediction
from surveymodels.fitting.areas.area_spatial import MAX_RHO
from surveymodels.linalg.matrices import diagonal
from surveymodels.models.fay_herriot.areas import AreaData
from surveymodels.models.fay_herriot.predictions import Reporting, stand_in_sample
from surveymodels.models.fay_herriot.regression import AreaRegression, Covariates
from surveymodels.models.results.coefficient_results import CoefficientResults
from surveymodels.models.results.coefficients import Coefficients
from surveymodels.models.results.kept_summary import plain_figure
from surveymodels.models.results.new_rows import new_table
from surveymodels.models.results.summary import Heading
from surveymodels.models.specification.parameters import Parameters
from surveymodels.persistence.plain import Plain
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Frame, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_NEGLIGIBLE = 1e-9  # an area variance under this share of the mean sampling variance counts as zero
_AT_BOUND = 1e-4  # the distance of rho from the end of its range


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
        fit: AreaLevelFit,
        regression: AreaRegression,
        endog: np.ndarray,
        covariates: Covariates,
        areas: AreaData,
        outcome: str,
    ) -> None:
        self._title = title
        self._fit = fit
        self._regression = regression
        self._endog = endog
        self._covariates = covariates
        self._areas = areas
        self._outcome = outcome
        self._has_estimate = ~np.isnan(endog)
        self._is_logit = regression.link == "logit"
        # A logit model works on rates from 0 to 1, and a percentage is 100 times that.
        self._unit = (areas.whole or 1.0) if self._is_logit else 1.0

        predictors = regression.right_side.predictors
        coefficients = Coefficients.of(
            Parameters(pd.Index(predictors.names), predictors.terms[0]),
            fit.best.params,
            fit.best.cov,
            ratio_name="odds_ratio" if self._is_logit else None,
        )
        super().__init__(model, coefficients)
        self.nobs = float(self._has_estimate.sum())
        self.converged = True
        if fit.rho is not None and abs(fit.rho) > MAX_RHO - _AT_BOUND:
            self._caution(
                f"rho is at the end of its range, {fit.rho:.3f}, where the standard errors are "
                "rough. A trend across the map may be missing from the formula.",
                BoundaryWarning,
            )

    @property
    def df_resid(self) -> int:
        """The areas with an estimate, less the coefficients."""
        return int(self.nobs) - self._coefficients.count

    @property
    def llf(self) -> float:
        """The restricted log-likelihood, without its constant; with a logit link, the full one."""
        return self._fit.best.loglike

    @property
    def aic(self) -> float:
        """Akaike's criterion, from the full log-likelihood at the estimates.

        The area variance and any ``rho`` count as parameters. It compares models with one link.
        """
        return self._criterion(penalty=2)

    @property
    def bic(self) -> float:
        """Schwarz's criterion: as ``aic``, with the log of ``nobs`` for each parameter."""
        return self._criterion(penalty=np.log(self.nobs))

    def _criterion(self, penalty: float) -> float:
        n_parameters = self._coefficients.count + 1 + (self._fit.rho is not None)
        return float(penalty * n_parameters - 2 * self._fit.full_loglike)

    @property
    def cov_re(self) -> pd.DataFrame:
        """The variance of the area effects; with ``neighbors``, of their independent parts."""
        return pd.DataFrame([[self._fit.best.variance]], ["area"], ["area"])

    @property
    def rho(self) -> float:
        """The spatial autoregression of the effects; NaN if their variance is zero."""
        if self._fit.rho is None:
            raise NotInModelError("rho is for a spatial model. Give from_formula neighbors=.")
        return self._fit.rho

    @property
    def fittedvalues(self) -> pd.Series:
        """The regression's own, synthetic, estimate for each area."""
        estimate = self._regression.predict(self._covariates).estimate
        return pd.Series(self._unit * estimate, self._areas.table.frame.index)

    def predict(self, exog: Frame | None = None) -> pd.Series:
        """Return the regression's estimates; :meth:`eblup` adds the areas' own effects.

        Parameters
        ----------
        exog : DataFrame, optional
            The covariates of new areas. The default is the model's own.

        Examples
        --------
        >>> import surveymodels as sv
        >>> areas = {"y": [1.0, 4.1, 2.2, 6.3, 3.9, 7.5], "x": range(6), "v": [0.2, 0.5] * 3}
        >>> res = sv.FayHerriot.from_formula("y ~ x", areas, variance="v").fit()
        >>> res.predict({"x": [6]}).round(1).tolist()
        [7.7]
        """
        if exog is None:
            return self.fittedvalues
        prediction, index = self._predict_new(exog)
        return pd.Series(self._unit * prediction.estimate, index)

    @recorded
    def get_prediction(self, exog: Frame | None = None) -> Estimates:
        """Predict new areas, with errors that include their unknown effects.

        In a spatial model they count as having no neighbours. To use an area's neighbours, give
        the model its row with no estimate.

        Parameters
        ----------
        exog : DataFrame, optional
            The covariates of the new areas, labelled by its index. Without it, this is
            :meth:`eblup`.

        Examples
        --------
        >>> import surveymodels as sv
        >>> areas = {"y": [1.0, 4.1, 2.2, 6.3, 3.9, 7.5], "x": range(6), "v": [0.2, 0.5] * 3}
        >>> res = sv.FayHerriot.from_formula("y ~ x", areas, variance="v").fit()
        >>> res.get_prediction({"x": [6]}).se.round(1).tolist()
        [2.2]
        """
        if exog is None:
            return self.eblup()
        reporting = self._reporting
        prediction, index = self._predict_new(exog)
        return Estimates(reporting.of_new_areas(prediction, index, Notes(remarks=self._remarks)))

    def _predict_new(self, exog: Frame) -> tuple[Prediction, pd.Index]:
        table = new_table(exog)
        regression = self._regression
        return regression.predict(regression.right_side.encode(table)), table.frame.index

    @property
    def random_effects(self) -> dict[Label, pd.Series]:
        """The predicted effect of each area that has a direct estimate, on the link's scale."""
        effects = pd.DataFrame({"area": self._prediction.effects}, self._areas.table.frame.index)
        return dict(effects[self._has_estimate].iterrows())

    @property
    def resid_pearson(self) -> pd.Series:
        """The direct less the synthetic estimates, over the model's standard deviation."""
        synthetic = self._regression.predict(self._covariates)
        effect_variances = np.full(len(self._endog), self._fit.best.variance)
        sampling_variances = self._areas.variances
        if self._is_logit:
            effect_variances = synthetic.errors["unsampled areas"].variances()
            expected = synthetic.estimate * (1 - synthetic.estimate) - effect_variances
            sampling_variances = expected / self._areas.sizes
        elif self._fit.effect_variances is not None:
            effect_variances = self._fit.effect_variances()
        model_sd = self._unit * np.sqrt(effect_variances + sampling_variances)
        return (self._endog - self.fittedvalues) / model_sd

    @recorded
    def eblup(self) -> Estimates:
        """Return the empirical best predictor of every area, on the scale of the direct estimates.

        ``se`` is the root of the mean squared error. With a logit link it is the standard
        deviation of the area's rate given the data, and the limits lie between 0 and 1.
        See "The Fay-Herriot model", docs/formulas.md.
        """
        notes = self._areas.notes.remarking(*self._remarks)
        return Estimates(self._reporting.of_own_areas(self._prediction, notes))

    @cached_property
    def _prediction(self) -> Prediction:
        """The model's own areas, of which those with an exact estimate keep it."""
        prediction = self._fit.predict()
        is_exact = self._has_estimate & (self._areas.variances == 0)
        estimate = prediction.estimate
        effects = prediction.effects
        if not self._is_logit:
            estimate = estimate + self._covariates.offset
            effects = np.where(is_exact, self._endog - self.fittedvalues, effects)
        has_error = diagonal(1.0 * ~is_exact)
        errors = {part: error.mapped(has_error) for part, error in prediction.errors.items()}
        return Prediction(np.where(is_exact, self._endog / self._unit, estimate), effects, errors)

    @cached_property
    def _reporting(self) -> Reporting:
        areas = self._areas
        df = self.df_resid if self._is_logit else None
        sample = stand_in_sample(np.nan_to_num(self._endog), areas.n_units, df)
        params = np.r_[self._fit.best.params, self._fit.best.variance]
        index = areas.table.frame.index
        return Reporting(
            sample,
            AreaEffects(sample.origin, params, self._has_estimate, "sampled areas", index),
            Estimator("EBLUP", model=self._definition, outcome=self._outcome),
            self._regression.link,
            areas.whole,
            areas.is_total,
            is_never_negative=not (self._endog < 0).any(),
        )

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
        sampling_variance = self._areas.variances[self._has_estimate].mean()
        if self._is_logit and self._fit.best.variance == 0:
            return (
                "The area variance is estimated as zero. The predictions average over its "
                "plausible values, and so still move toward the direct estimates.",
            )
        if self._is_logit or self._fit.best.variance > _NEGLIGIBLE * sampling_variance:
            return ()
        if self._fit.averaged:
            return (
                "The area variance is estimated as zero, so the estimates are synthetic. Their "
                "errors allow for its other plausible values.",
            )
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
            "Method": "ML, logit link" if self._is_logit else "REML",
            "SD of area effects": Figure(number(np.sqrt(self._fit.best.variance))),
        }
        if self._fit.rho is not None:
            facts["Spatial rho"] = Figure(number(self._fit.rho))
        facts["AIC"] = Figure(number(self.aic))
        sizes = {
            "Areas": count_figure(len(self._endog)),
            "With an estimate": count_figure(self.nobs),
        }
        notes = (*self._areas.notes.remarks, *self._remarks)
        return Heading(title=self._title, facts=facts, design=sizes, notes=notes, steps={})

    def _plain_parts(self) -> Plain:
        parts = super()._plain_parts()
        parts["figures"]["bic"] = plain_figure(self.bic)
        if self._fit.rho is not None:
            parts["figures"]["rho"] = plain_figure(self.rho)
        try:
            parts["new_areas"] = {"regression": self._regression.plain(), "unit": self._unit}
        except NeedsRows as error:
            warn(f"Without its data, this fit cannot predict. {error}", DataWarning)
        return parts

    def _take_parts(self, parts: Plain) -> None:
        super()._take_parts(parts)
        self._title = parts["heading"]["title"]
        if "new_areas" in parts:
            self._regression = AreaRegression.from_plain(parts["new_areas"]["regression"])
            self._unit = parts["new_areas"]["unit"]

    def __repr__(self) -> str:
        return f"<Results of {self._title}; see .summary()>"
