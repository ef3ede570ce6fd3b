"""Predictions for rows."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from functools import partial
from typing import cast

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.genmod.families.links import Link

from surveymodels.data.columns.labels import Labels
from surveymodels.data.columns.table import Table, as_frame
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import MissingDataWarning, SurveyError, warn
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.errors.messages import check_choice, counted, listing
from surveymodels.errors.public_calls import public_methods
from surveymodels.estimation.intervals import confidence
from surveymodels.estimation.intervals.rule import IntervalRule, OnScale, Precision
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_values import RowFunction, flat_totals
from surveymodels.fitting.indexed.categorical import Cumulative, LinearIndicators
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.linalg.matrices import RowSource
from surveymodels.models.results.core import ResultsCore
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Column, Frame

NEW_DATA = "the new data"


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


@public_methods
class PredictionMethods(ResultsCore):
    """The predictions of :class:`SurveyResults`."""

    def _rows_of(
        self,
        exog: Frame | ArrayLike | None,
        transform: bool = True,
        offsets: Mapping[str, Column] | None = None,
    ) -> tuple[RowSource, pd.Index, np.ndarray]:
        """Return the complete rows' model matrix, all rows' labels, and which are complete."""
        frame = self._spec.frame
        given = {role: column for role, column in (offsets or {}).items() if column is not None}
        unknown = given.keys() - self._spec.offsets.keys()
        if unknown:
            raise SurveyError(f"The model was fitted without {listing(unknown)}. Leave it out.")
        if exog is None and not given:
            return frame.x, frame.table.frame.index, np.arange(frame.x.shape[0])
        if exog is not None and (not transform or isinstance(exog, np.ndarray | list)):
            x = np.atleast_2d(np.asarray(exog, dtype=float))
            for role, column in given.items():
                values = np.broadcast_to(np.asarray(column, dtype=float), len(x))
                x = np.column_stack([x, np.log(values) if role == "exposure" else values])
            if x.shape[1] != frame.x.shape[1]:
                raise SurveyError(
                    f"Pass a DataFrame, or the {frame.x.shape[1]} model-matrix columns."
                )
            return x, pd.RangeIndex(len(x)), np.arange(len(x))
        table = frame.table if exog is None else self._new_table(exog)
        for role, column in given.items():
            values = (
                np.full(len(table), column)
                if isinstance(column, numbers.Real)
                else table.numbers(column, role)
            )
            table = table.with_columns({self._spec.offsets[role]: values})
        columns = frame.predictors.columns
        for role, name in self._spec.offsets.items():
            if name not in table.frame.columns:
                raise SurveyError(f"The model has an {role}: give {role}=, or the column {name!r}.")
        missing = np.any([np.zeros(len(table), bool), *map(table.missing, columns)], axis=0)
        rows = np.flatnonzero(~missing)
        if missing.any():
            message = f"{counted(missing.sum(), 'row')} with a missing covariate get no prediction."
            warn(message, MissingDataWarning)
        return frame.predictors.encode(table.select(columns, rows)), table.frame.index, rows

    def _new_table(self, exog: Frame | ArrayLike) -> Table:
        return Table(
            as_frame(exog.to_dict() if isinstance(exog, pd.Series) else exog, NEW_DATA), NEW_DATA
        )

    def _labelled(self, values: np.ndarray, index: pd.Index) -> pd.Series | pd.DataFrame:
        classes = self._spec.classes
        if classes is None:
            return pd.Series(values[:, 0], index, name=self._spec.event)
        return pd.DataFrame(values, index, classes.levels)

    def _function(self, which: str) -> tuple[RowFunction, pd.Index | None]:
        """Return what ``which`` asks for, and the labels of its values if it has several."""
        spec = self._spec
        is_mean = which == "mean" or (which == "prob" and spec.is_share)
        if spec.build_other is not None and not is_mean:
            other = spec.build_other(which)
            return other, pd.RangeIndex(other.width) if other.width > 1 else None
        check_choice("which", which, ("mean", "linear", *(("prob",) if spec.is_share else ())))
        if which != "linear":
            return spec.mean, None if spec.classes is None else spec.classes.levels
        if not isinstance(spec.mean, IndexFunction):
            raise SurveyError(
                "This model has no linear predictor. Use exog @ params, or which='mean'."
            )
        count = len(spec.mean.indices.spans)
        table = spec.parameters.table
        if table is not None:
            names = table[1]
        elif count > 1:  # cut points, or the classes against the first
            is_ordered = isinstance(spec.mean.response, Cumulative)
            levels = cast(Labels, spec.classes).levels
            names = levels[:-1] if is_ordered else levels[1:]
        else:
            names = None
        return spec.mean.with_response(LinearIndicators(count)), names

    def predict(
        self,
        exog: Frame | ArrayLike | None = None,
        transform: bool = True,
        *,
        which: str = "mean",
        offset: Column = None,
        exposure: Column = None,
    ) -> pd.Series | pd.DataFrame:
        """Return the fitted mean, or the probability of each class.

        Parameters
        ----------
        exog : DataFrame or array, optional
            New rows, to which the sample's transforms and levels apply. An array is the model
            matrix. The default is the rows used in the fit.
        transform : bool
            If false, a DataFrame is taken as the model matrix too.
        which : {"mean", "linear"}
            "linear" is the linear predictor, with any offset. For an ordered model it is each cut
            point less ``x'b``. A :class:`SurveyAdapter` takes the choices of the model it wraps.
        offset, exposure : column or float, optional
            For a model that has them, in place of their columns.

        Examples
        --------
        >>> import surveymodels as sv
        >>> schools = sv.datasets.load_api().simple
        >>> res = sv.SurveyMNLogit.from_formula("band ~ meals", schools, fpc="fpc").fit()
        >>> res.predict({"meals": [10, 90]}).idxmax(axis=1).tolist()
        ['high', 'low']
        """
        function, labels = self._function(which)
        x, index, rows = self._rows_of(exog, transform, {"offset": offset, "exposure": exposure})
        entries = float(len(index)) * function.width
        check_size("Rows times classes", entries, MAX_MATRIX_ENTRIES // 3, "Predict fewer rows.")
        values = np.full((len(index), function.width), np.nan)
        values[rows] = function.values(self._fit.solution.params, x)
        if labels is None:
            return pd.Series(values[:, 0], index, name=self._spec.event)
        return pd.DataFrame(values, index, labels)

    @property
    def fittedvalues(self) -> pd.Series | pd.DataFrame:
        """The fitted mean, or class probabilities, of the rows used."""
        return self.predict()

    @recorded
    def get_prediction(
        self,
        exog: Frame | ArrayLike | None = None,
        transform: bool = True,
        *,
        which: str = "mean",
        offset: Column = None,
        exposure: Column = None,
    ) -> PredictedMeans:
        """Return predicted means with standard errors, and intervals on the link's scale.

        Parameters
        ----------
        exog : DataFrame or array, optional
            As in :meth:`predict`, as are ``transform``, ``which``, ``offset`` and ``exposure``.

        Examples
        --------
        >>> import surveymodels as sv
        >>> schools = sv.datasets.load_api().simple
        >>> res = sv.SurveyGLM.from_formula("api00 ~ meals", schools, fpc="fpc").fit()
        >>> res.get_prediction({"meals": [10, 90]}).conf_int().shape
        (2, 2)
        """
        function, labels = self._function(which)
        x, index, rows = self._rows_of(exog, transform, {"offset": offset, "exposure": exposure})
        if not len(rows):
            raise SurveyError("No row has all the covariates. Fill them in.")
        fit = self._fit
        spec = self._spec
        entries = len(rows) * function.width * max(len(fit.stack), len(self._values))
        check_size("Rows times parameters", entries, MAX_MATRIX_ENTRIES, "Predict fewer rows.")
        link = spec.link if function is spec.mean else None
        is_probability = function is spec.mean and spec.is_share and not function.is_linear
        estimator = Estimator(
            "Predicted",
            options={"which": "mean" if function is spec.mean else which},
            model=spec.definition,
            wording="{method} {outcome}",
            outcome=spec.event,
        )
        by_row = EstimateIndex.of(index[rows], labels, None)
        record = Record.of(
            fit.sample,
            self._row_statistic(function, x, exog, rows),
            by_row.with_role(index.name, "listed"),
            estimator,
            interval=IntervalRule(OnScale("link", partial(_link_limits, link, is_probability))),
        )
        return PredictedMeans(record)

    def _row_statistic(
        self, function: RowFunction, x: RowSource, exog: Frame | ArrayLike | None, rows: np.ndarray
    ) -> Statistic:
        """Return a function's values, where ``x`` encodes these rows of ``exog``."""
        return predicted_rows(self._fit, function, x, len(rows))


def predicted_rows(fit: Fit, function: RowFunction, x: RowSource, count: int) -> Statistic:
    sums = function.sums(fit.stack, x, np.arange(count), count, np.ones(count), slopes=True)
    return fit.predicted(flat_totals(sums), sums.slopes)


def _link_limits(
    link: Link | None, is_probability: bool, precision: Precision, alpha: float
) -> confidence.Limits:
    mean, se, df, _ = precision
    if link is None:
        return (confidence.logit if is_probability else confidence.wald)(mean, se, df, alpha)
    ends = confidence.wald(link(mean), se * np.abs(link.deriv(mean)), df, alpha)
    lower, upper = np.sort([link.inverse(end) for end in ends], axis=0)
    return lower, upper
