"""Results of a model with area effects."""

from __future__ import annotations

import copy
import functools
from dataclasses import replace
from typing import TYPE_CHECKING, NoReturn, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.base.model import Model
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.columns.labels import Labels, locate, position_of
from surveymodels.data.columns.table import Table
from surveymodels.design.variance.statistic import Statistic
from surveymodels.display import plotting
from surveymodels.display.page import count_figure
from surveymodels.display.tabular import number
from surveymodels.errors import SurveyError
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.assisted.model import Predictions
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.population.population import Population, PopulationLike
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.estimation.results.estimate_table import record_of
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.fitting.areas.fit import AreaFit
from surveymodels.fitting.areas.mean import AreaMean, RowsWithArea
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.inference import comparison
from surveymodels.linalg.matrices import RowSource, indicator
from surveymodels.models.areas.check import AreaCheck, check_against_direct
from surveymodels.models.areas.totals import AreaPredictors, over_all_areas
from surveymodels.models.base.specification import Specification
from surveymodels.models.results import SurveyResults
from surveymodels.models.results.predictions import predicted_rows
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Domain, Frame, Label

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_ANY_AREA = "\0 any area"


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

    def __init__(self, model: Model, spec: Specification, fit: AreaFit) -> None:
        frame = spec.frame
        areas = cast(Labels, spec.frame.areas)
        predictors = AreaPredictors(frame.predictors, areas.levels)
        with_areas = replace(frame, x=RowsWithArea(frame.x, areas.codes), predictors=predictors)
        mean = functools.partial(AreaMean, cast(IndexFunction, spec.mean), fit)
        self._areas = areas.levels
        self._fixed_spec = spec
        super().__init__(model, replace(spec, frame=with_areas, build_mean=mean), fit)

    @property
    def _effect_names(self) -> pd.Index:
        table = self._parameters.table
        return pd.Index([self._areas.name]) if table is None else table[1]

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
        size = self._fit.effects.size
        slopes = indicator(len(self._values) + np.arange(size), len(self._values) + size)
        classes = None if self._parameters.table is None else self._effect_names
        areas = np.full(len(fit.sample), -1)
        areas[fit.rows] = cast(Labels, self._spec.frame.areas).codes
        rows = DomainRows.of(areas, len(self._areas), len(fit.cov), np.inf)
        record = Record.of(
            fit.sample,
            fit.predicted(fit.effects.reshape(1, -1), slopes),
            EstimateIndex.of(self._areas, classes, None),
            Estimator("Effects", model=self._spec.definition, outcome=str(self._areas.name)),
            support=Support(rows),
            interval=IntervalRule(is_prediction=True),
        )
        return Estimates(record)

    @property
    def llf(self) -> float:
        """The marginal pseudo-log-likelihood; with equal weights, the log-likelihood."""
        return self._fit.solution.value

    def weights_test(self) -> ContrastResults:
        """Test whether the weights matter to the fixed effects; see :class:`SurveyResults`."""
        spec = self._fixed_spec
        other = replace(spec, weighted=not spec.weighted).fit(self._values, 200, None)
        if not (self.converged and other.solution.converged):
            raise SurveyError("The test needs both fits to converge. Simplify the model.")
        unit = np.eye(len(self._values))
        ours, theirs = (
            f.sample.linear(f.solution.params, f.influence(unit)) for f in (self._fit, other)
        )
        return comparison.vanishing_test(self._fit.sample, ours - theirs, ours)

    def design_effects(self, replace: bool = False) -> NoReturn:
        """Raise: the standard errors include the variation between areas, which is no design's."""
        raise SurveyError("Design effects need a model without an area effect. Fit that one.")

    def _facts(self) -> dict[str, str]:
        deviations = ", ".join(map(number, np.sqrt(self._fit.cov.diagonal())))
        return super()._facts() | {
            "Areas sampled": count_figure(len(self._areas)),
            "SD of area effects": deviations,
        }

    def _new_table(self, exog: Frame | ArrayLike) -> Table:
        table = super()._new_table(exog)
        if self._areas.name in table.frame.columns:
            return table
        return table.with_columns({self._areas.name: np.full(len(table), _ANY_AREA)})

    def _row_statistic(
        self, function: RowFunction, x: RowSource, exog: Frame | ArrayLike | None, rows: np.ndarray
    ) -> Statistic:
        """Give each area that has no sample an effect of its own, under its label."""
        if exog is None or not isinstance(x, RowsWithArea):
            return super()._row_statistic(function, x, exog, rows)
        labels = self._new_table(exog).labels(self._areas.name).take(rows).observed()
        places = locate(labels.levels, self._areas)
        is_new = places < 0
        unsampled = labels.levels[is_new & (labels.levels != _ANY_AREA)]
        places[is_new] = len(self._areas) + len(unsampled)
        places[locate(unsampled, labels.levels)] = len(self._areas) + np.arange(len(unsampled))
        mean = copy.copy(cast(AreaMean, function))
        mean.unsampled = len(unsampled) + 1
        by_label = RowsWithArea(x[:][:, :-1], places[labels.codes])
        return predicted_rows(self._fit.with_unsampled(unsampled), mean, by_label, len(rows))

    def _over(self, population: Population, *, with_sample: bool) -> Predictions:
        return over_all_areas(self._predictions, population, with_sample)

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
        return check_against_direct(self._predictions, domain, self._unit_variances())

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
            means = (
                self.prediction_total(self._areas.name, population=population).per_unit().estimate
            )
            table = table.assign(model=means.to_numpy()[locate(table.index, means.index)])
        if classes is not None:
            at = 0 if label is None else position_of(label, classes.levels, "The class")
            table = table.iloc[at :: classes.size]
            name = f"{name} = {classes.levels[at]}"
        return plotting.shrinkage_plot(table["n"], table["direct"], table["model"], name, ax)
