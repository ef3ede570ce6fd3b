"""Predictions for rows, with or without their standard errors."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from surveymodels.data.columns.labels import Labels
from surveymodels.data.definitions import ModelDefinition
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.errors.messages import check_choice
from surveymodels.estimation.intervals.link_interval import LinkInterval
from surveymodels.estimation.intervals.rule import IntervalRule
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.fit_notes import noting_weak_spots
from surveymodels.estimation.records.notes import Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.indexed.categorical import Cumulative, LinearIndicators
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.links import Link
from surveymodels.models.results.new_rows import NewRows, read_new_rows
from surveymodels.models.specification.specification import Specification
from surveymodels.persistence.plain import Plain
from surveymodels.typing import Column, Frame


class PredictedMeans(Estimates):
    """The ``Estimates`` of ``get_prediction``, which also have statsmodels' names."""

    _is_of_sample = False

    def __init__(self, record: Record, *, is_of_sample: bool = False) -> None:
        super().__init__(record)
        self._is_of_sample = is_of_sample

    @property
    def predicted_mean(self) -> pd.Series:
        """The same as ``estimate``."""
        return self.estimate

    @property
    def se_mean(self) -> pd.Series:
        """The same as ``se``."""
        return self.se

    predicted = predicted_mean

    def _plain_parts(self) -> Plain:
        if self._is_of_sample:
            raise SurveyError(
                "These predictions have an entry for each row of the sample, so they are "
                "microdata themselves. Pass the rows to predict, or remove the data from the fit."
            )
        return super()._plain_parts()


class Quantity(NamedTuple):
    """What ``which=`` asks to have predicted."""

    function: RowFunction
    labels: pd.Index | None  # of its values, if it has several
    is_mean: bool = False
    link: Link | None = None  # on whose scale its intervals are drawn
    is_probability: bool = False

    @classmethod
    def of_own(cls, function: RowFunction) -> Quantity:
        """Return a quantity of a wrapped model's own, whose values have no labels but numbers."""
        return cls(function, pd.RangeIndex(function.width) if function.width > 1 else None)


def choose_quantity(spec: Specification, which: str) -> Quantity:
    """Return the mean, the linear predictors, or a quantity of the model's own."""
    if which == "mean" or (which == "prob" and spec.is_share):
        labels = None if spec.classes is None else spec.classes.levels
        is_probability = spec.is_share and not spec.mean.is_linear
        return Quantity(spec.mean, labels, True, spec.link, is_probability)
    if spec.build_other is not None:
        return Quantity.of_own(spec.build_other(which))
    choices = ("mean", "linear", "prob") if spec.is_share else ("mean", "linear")
    check_choice("which", which, choices)
    return _linear_predictors(spec)


def _linear_predictors(spec: Specification) -> Quantity:
    """Return the model's linear predictors, labelled by class if there are several."""
    mean = spec.mean
    if not isinstance(mean, IndexFunction):
        raise SurveyError("This model has no linear predictor. Use which='mean'.")
    count = len(mean.predictors.spans)
    function = mean.with_mean_function(LinearIndicators(count))
    if spec.parameters.table is not None:
        return Quantity(function, spec.parameters.table.classes)
    if count == 1:
        return Quantity(function, None)
    levels = cast(Labels, spec.classes).levels
    if isinstance(mean.mean_function, Cumulative):  # a cut point above each class but the last
        return Quantity(function, levels[:-1])
    return Quantity(function, levels[1:])  # the classes against the first


class Predicting:
    """How a fit predicts. A subclass knows it with its sample, or from what was kept without."""

    fit: Fit
    params: np.ndarray  # working
    event: str  # the name of what is predicted
    definition: ModelDefinition | None

    def quantity(self, which: str) -> Quantity:
        raise NotImplementedError

    def rows(
        self, exog: Frame | ArrayLike | None, transform: bool, offset: Column, exposure: Column
    ) -> NewRows:
        raise NotImplementedError

    def statistic(self, function: RowFunction, rows: NewRows) -> Statistic:
        """Return a function at each complete row, with the error that the parameters give it."""
        raise NotImplementedError

    def values(self, quantity: Quantity, rows: NewRows) -> pd.Series | pd.DataFrame:
        """Return the predictions, with NaN for a row that lacks a covariate."""
        function = quantity.function
        entries = float(len(rows.index)) * function.width
        check_size("Rows times classes", entries, MAX_MATRIX_ENTRIES // 3, "Predict fewer rows.")
        values = np.full((len(rows.index), function.width), np.nan)
        values[rows.complete] = function.values(self.params, rows.x)
        return labelled(values, rows.index, quantity.labels, self.event)

    def means(
        self, which: str, quantity: Quantity, rows: NewRows, remarks: tuple[str, ...]
    ) -> Record:
        """Return the complete rows' predictions, with intervals on the link's scale."""
        fit = self.fit
        function = quantity.function
        rows.check_any_complete()
        entries = len(rows.complete) * function.width * max(len(fit.stack), len(self.params))
        check_size("Rows times parameters", entries, MAX_MATRIX_ENTRIES, "Predict fewer rows.")

        estimator = Estimator(
            "Predicted",
            options={"which": "mean" if quantity.is_mean else which},
            model=self.definition,
            wording="{method} {outcome}",
            outcome=self.event,
        )
        by_row = EstimateIndex.of(rows.index[rows.complete], quantity.labels, None)
        predictions = self.statistic(function, rows)
        link = quantity.link
        interval = LinkInterval.of(link, quantity.is_probability, predictions.size)
        if link is not None and link.is_far(predictions.estimate).any():
            eta = self.statistic(self.quantity("linear").function, rows)
            eta_se = np.sqrt(fit.sample.variances(eta, by_row.index))
            interval = replace(interval, eta=eta.estimate, eta_se=eta_se)
        record = Record.of(
            fit.sample,
            predictions,
            by_row.with_role(rows.index.name, "listed"),
            estimator,
            interval=IntervalRule(interval),
            notes=Notes(remarks=remarks),
        )
        return noting_weak_spots(record, fit)


class SamplePredicting(Predicting):
    """Predictions from a fit that has its sample."""

    def __init__(
        self, spec: Specification, fit: Fit, quantity_of: Callable[[str], Quantity]
    ) -> None:
        self._spec = spec
        self._quantity_of = quantity_of
        self.fit = fit
        self.params = fit.solution.params
        self.definition = spec.definition

    @property
    def event(self) -> str:  # type: ignore[override]
        return self._spec.event  # put off, since it asks for the mean, which a model may lack

    def quantity(self, which: str) -> Quantity:
        return self._quantity_of(which)

    def rows(
        self, exog: Frame | ArrayLike | None, transform: bool, offset: Column, exposure: Column
    ) -> NewRows:
        return read_new_rows(self._spec, exog, transform, offset=offset, exposure=exposure)

    def statistic(self, function: RowFunction, rows: NewRows) -> Statistic:
        return self._spec.row_statistic(self.fit, function, rows.x, rows.table)


def labelled(
    values: np.ndarray, index: pd.Index, columns: pd.Index | None, name: str
) -> pd.Series | pd.DataFrame:
    """Label an array of rows by values; one value without ``columns`` is called ``name``."""
    if columns is None:
        return pd.Series(values[:, 0], index, name=name)
    return pd.DataFrame(values, index, columns)
