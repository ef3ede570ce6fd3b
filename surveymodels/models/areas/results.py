"""Results of a model with area effects."""

from __future__ import annotations

from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn, cast

import numpy as np
import pandas as pd
from statsmodels.base.model import Model
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.columns.labels import locate, position_of
from surveymodels.design.variance.statistic import Statistic
from surveymodels.display import plotting
from surveymodels.display.page import count_figure, number
from surveymodels.errors import SurveyError
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.population.population import PopulationLike
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.estimation.results.estimate_table import record_of
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.inference import comparison
from surveymodels.linalg.matrices import indicator
from surveymodels.models.areas.assisting_model import AreaAssistingModel
from surveymodels.models.areas.check import AreaCheck, check_against_direct
from surveymodels.models.areas.margins import AreaAverages
from surveymodels.models.areas.specification import AreaSpecification
from surveymodels.models.results import SurveyResults
from surveymodels.models.results.diagnostics import NO_GROUPED_TEST
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Domain, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REFIT_STEPS = 200  # twice the default, as the user cannot raise it


@public_methods
class AreaResults(SurveyResults):
    """Results of a formula with ``(1 | area)``. ``params`` holds the fixed effects.

    Predictions average over what the sample tells of each area's effect; for an area with no
    sample, over all areas.

    Examples
    --------
    >>> import surveymodels as sv
    >>> api = sv.datasets.load_api()
    >>> model = sv.SurveyMNLogit.from_formula("band ~ meals + (1 | cname)", api.simple, fpc="fpc")
    >>> res = model.fit()
    >>> res.cov_re.shape, len(res.random_effects), len(res.area_effects().se)
    ((2, 2), 38, 76)
    >>> counties = res.prediction_total("cname", population=api.population)
    >>> counties.estimate["Yuba"].sum().round().item()
    19.0
    >>> len(res.check_areas().table)
    114
    >>> axes = res.plot_area_effects(), res.plot_shrinkage(population=api.population)
    """

    _fit: AreaFit
    _spec: AreaSpecification
    _averages_class = AreaAverages

    def __init__(self, model: Model, spec: AreaSpecification, fit: AreaFit) -> None:
        self._areas = spec.areas.levels
        self._unfitted_spec = spec
        super().__init__(model, spec.given(fit), fit)

    @property
    def _effect_classes(self) -> pd.Index | None:
        """The classes, if an area has an effect for each."""
        table = self._spec.parameters.table
        return None if table is None else table.classes

    @property
    def _effect_names(self) -> pd.Index:
        classes = self._effect_classes
        return pd.Index([self._areas.name]) if classes is None else classes

    @property
    def cov_re(self) -> pd.DataFrame:
        """The covariance of an area's effects; in a multinomial logit, by class."""
        return pd.DataFrame(self._fit.cov, self._effect_names, self._effect_names, copy=True)

    @property
    def random_effects(self) -> dict[Label, pd.Series]:
        """The mean of each sampled area's effects, given the sample."""
        rows = pd.DataFrame(self._fit.effects, self._areas, self._effect_names, copy=True)
        return dict(rows.iterrows())

    @recorded
    def area_effects(self) -> Estimates:
        """Return ``random_effects`` as ``Estimates``, with their errors of prediction."""
        fit = self._fit
        fixed_count = fit.equation.n_params
        size = fit.effects.size
        slopes = indicator(fixed_count + np.arange(size), fixed_count + size)
        row_areas = fit.in_design_rows(self._spec.areas.codes)
        record = Record.of(
            fit.sample,
            fit.statistic(fit.effects.reshape(1, -1), slopes),
            EstimateIndex.of(self._areas, self._effect_classes, None),
            Estimator("Effects", model=self._spec.definition, outcome=str(self._areas.name)),
            support=Support(DomainRows.of(row_areas, len(self._areas), len(fit.cov), np.inf)),
            interval=IntervalRule(is_prediction=True),
        )
        return Estimates(record)

    @property
    def llf(self) -> float:
        """The marginal pseudo-log-likelihood; with equal weights, the log-likelihood."""
        return self._fit.solution.loglike

    def weights_test(self) -> ContrastResults:
        """Test whether the weights matter to the fixed effects; see :class:`SurveyResults`."""
        reweighted = replace(self._unfitted_spec, weighted=not self._spec.weighted)
        other_fit = reweighted.fit(self._coefficients.values, _REFIT_STEPS, None)
        if not (self.converged and other_fit.solution.converged):
            remedy = "Simplify the model." if self.converged else "Fit with a larger maxiter=."
            raise SurveyError(f"The test needs both fits to converge. {remedy}")
        fixed_effects = _under_the_design(self._fit)
        difference = fixed_effects - _under_the_design(other_fit)
        return comparison.zero_difference_test(self._fit.sample, difference, fixed_effects)

    def design_effects(self, replace: bool = False) -> NoReturn:
        """Raise: the standard errors include the variation between areas, which is no design's."""
        raise SurveyError("Design effects need a model without an area effect. Fit that one.")

    def gof(self, *, groups: int | None = None) -> NoReturn:
        """Raise: the test would ignore the variation between areas. Use :meth:`check_areas`."""
        raise SurveyError(NO_GROUPED_TEST)

    def _facts(self) -> dict[str, str]:
        deviations = ", ".join(map(number, np.sqrt(self._fit.cov.diagonal())))
        return super()._facts() | {
            "Areas sampled": count_figure(len(self._areas)),
            "SD of area effects": deviations,
        }

    def check_areas(self, domain: Domain = None) -> AreaCheck:
        """Hold the model against the direct estimates, in the areas or in other domains.

        By area, it finds those that lie further out than normal effects allow. By a variable that
        the model lacks, such as region, it finds bias.

        Parameters
        ----------
        domain : column or list of columns, optional
            The default is the area.
        """
        domain = self._areas.name if domain is None else domain
        model = cast(AreaAssistingModel, self._assisting_model)
        return check_against_direct(model, domain, self._unit_variances())

    def plot_area_effects(self, alpha: float = 0.05, ax: Axes | None = None) -> Axes:
        """Draw the predicted effects in order of size, with their intervals; return the axes.

        Parameters
        ----------
        alpha : float
        ax : Axes, optional
        """
        effects = self.area_effects()
        order = self._areas[np.argsort(-self._fit.effects.sum(axis=1), kind="stable")]
        table = effects.summary_frame(alpha).loc[order]
        label = f"area effect ({100 * (1 - alpha):g}% interval)"
        ax = plotting.dot_plot(table, record_of(effects).entries.classes, label, ax)
        ax.axvline(0, color="0.4", linewidth=1)
        return ax

    def plot_shrinkage(
        self,
        label: Label = None,
        *,
        population: PopulationLike | None = None,
        ax: Axes | None = None,
    ) -> Axes:
        """Draw each area's direct mean, and where the model moves it, by sample size.

        Parameters
        ----------
        label : class, optional
            The default is the first.
        population : Population or DataFrame, optional
            The default is the model's. With none, the model's mean is over the sampled units.
        ax : Axes, optional
        """
        table = self.check_areas().table
        classes = self._spec.classes
        name = self._spec.event
        if population is not None or self._spec.population is not None:
            totals = self.prediction_total(self._areas.name, population=population)
            means = totals.per_unit().estimate
            table = table.assign(model=means.to_numpy()[locate(table.index, means.index)])
        if classes is not None:
            position = 0 if label is None else position_of(label, classes.levels, "The class")
            table = table.iloc[position :: classes.size]
            name = f"{name} = {classes.levels[position]}"
        return plotting.shrinkage_plot(table["n"], table["direct"], table["model"], name, ax)


def _under_the_design(fit: AreaFit) -> Statistic:
    """Return the working fixed effects with their design variance alone."""
    return fit.sample.linear(fit.solution.params, fit.influence(np.eye(fit.equation.n_params)))
