"""Predictions for rows, with or without their standard errors."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.errors.messages import check_choice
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
from surveymodels.models.results.link_interval import LinkInterval
from surveymodels.models.results.new_rows import NewRows
from surveymodels.models.specification.specification import Specification


class PredictedMeans(Estimates):
    """The ``Estimates`` of ``get_prediction``, which also have statsmodels' names."""

    @property
    def predicted_mean(self) -> pd.Series:
        """The same as ``estimate``."""
        return self.estimate

    @property
    def se_mean(self) -> pd.Series:
        """The same as ``se``."""
        return self.se

    predicted = predicted_mean


class Quantity(NamedTuple):
    """What ``which=`` asks to have predicted."""

    function: RowFunction
    labels: pd.Index | None  # of its values, if it has several


def choose_quantity(spec: Specification, which: str) -> Quantity:
    """Return the mean, the linear predictors, or a quantity of the model's own."""
    if which == "mean" or (which == "prob" and spec.is_share):
        return Quantity(spec.mean, None if spec.classes is None else spec.classes.levels)
    if spec.build_other is not None:
        function = spec.build_other(which)
        return Quantity(function, pd.RangeIndex(function.width) if function.width > 1 else None)
    choices = ("mean", "linear", "prob") if spec.is_share else ("mean", "linear")
    check_choice("which", which, choices)
    return _linear_predictors(spec)


def _linear_predictors(spec: Specification) -> Quantity:
    """Return the model's linear predictors, labelled by class if there are several."""
    mean = spec.mean
    if not isinstance(mean, IndexFunction):
        raise SurveyError("This model has no linear predictor. Use exog @ params, or which='mean'.")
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


def predicted_values(fit: Fit, function: RowFunction, rows: NewRows) -> np.ndarray:
    """Return rows by values, with NaN for a row that lacks a covariate."""
    entries = float(len(rows.index)) * function.width
    check_size("Rows times classes", entries, MAX_MATRIX_ENTRIES // 3, "Predict fewer rows.")
    values = np.full((len(rows.index), function.width), np.nan)
    values[rows.complete] = function.values(fit.solution.params, rows.x)
    return values


def predicted_means(
    spec: Specification,
    fit: Fit,
    which: str,
    quantity: Quantity,
    rows: NewRows,
    remarks: tuple[str, ...],
) -> PredictedMeans:
    """Return the complete rows' predictions as estimates, with intervals on the link's scale."""
    function = quantity.function
    rows.check_any_complete()
    entries = len(rows.complete) * function.width * max(len(fit.stack), len(fit.public_params))
    check_size("Rows times parameters", entries, MAX_MATRIX_ENTRIES, "Predict fewer rows.")

    is_mean = function is spec.mean
    link = spec.link if is_mean else None
    is_probability = is_mean and spec.is_share and not function.is_linear
    estimator = Estimator(
        "Predicted",
        options={"which": "mean" if is_mean else which},
        model=spec.definition,
        wording="{method} {outcome}",
        outcome=spec.event,
    )
    by_row = EstimateIndex.of(rows.index[rows.complete], quantity.labels, None)
    predictions = spec.row_statistic(fit, function, rows.x, rows.table)
    interval = LinkInterval.of(link, is_probability, predictions.size)
    if link is not None and link.is_far(predictions.estimate).any():
        eta = spec.row_statistic(fit, _linear_predictors(spec).function, rows.x, rows.table)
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
    return PredictedMeans(noting_weak_spots(record, fit))
