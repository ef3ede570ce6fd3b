"""The covariates of a fit's rows, as observed or with some of them set to chosen values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd

from surveymodels.data.columns.labels import Labels
from surveymodels.data.columns.table import Table
from surveymodels.data.formula.predictors import Predictors
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import nearest
from surveymodels.linalg.matrices import RowSource, dense
from surveymodels.persistence.later_refusals import refuse_unless_loading
from surveymodels.typing import Label

Setting = Mapping[Label, object]  # a value for all rows, or one for each, by variable

_ROUNDING = 1e-12  # of a cumulative share that is one half
_JUMP = 0.01  # of a term's range; a smooth one moves a thousandth of this over a slope's step


@dataclass(frozen=True)
class Covariates:
    """``table`` has the values at which to predict, and ``observed`` those of the sample."""

    encoder: Predictors
    names: list[Label]
    observed: Table
    table: Table

    def check(self, name: Label) -> None:
        """Refuse a variable that is no covariate."""
        if name not in self.names:
            raise SurveyError(f"{name!r} is not in the model. {nearest(name, self.names)}")

    def levels(self, name: Label) -> pd.Index:
        """Return the values that a variable has in the sample."""
        return self.observed.labels(name).observed().levels

    def is_factor(self, name: Label) -> bool:
        """Tell whether the model takes a variable as classes, not as a number."""
        factors = self.encoder.factors.values()
        is_classified = any(factor.classifies(name) for factor in factors)
        return is_classified or self.observed.kind(name) != "number"

    def set_to(self, setting: Setting) -> Self:
        """Return the covariates with other values for some of them."""
        rows = len(self.table)
        columns = {}
        for name, value in setting.items():
            self.check(name)
            if self.table.kind(name) == "label":
                columns[name] = Labels(np.zeros(rows, np.intp), pd.Index([value])).to_series()
            else:
                columns[name] = np.full(rows, value)
        return replace(self, table=self.table.with_columns(columns)) if columns else self

    def at_zero(self, names: Sequence[Label]) -> Self:
        """Return them with these variables at zero, or at their first level."""
        zeros = np.zeros(len(self.table))
        columns = {name: self._column(name, zeros) for name in names}
        return replace(self, table=self.table.with_columns(columns))

    def at_medians(self, names: Sequence[Label], domains: Labels, weights: np.ndarray) -> Self:
        """Return them with these variables at their weighted median in each row's domain."""
        columns = {}
        for name in names:
            medians = self._medians(name, domains, weights)
            columns[name] = self._column(name, medians[np.maximum(domains.codes, 0)])
        return replace(self, table=self.table.with_columns(columns))

    def _column(self, name: Label, values: np.ndarray) -> np.ndarray | pd.Series:
        """Return numbers as they are, or a factor's codes as its labels."""
        if not self.is_factor(name):
            return values
        return Labels(values.astype(np.intp), self.levels(name)).to_series()

    def _medians(self, name: Label, domains: Labels, weights: np.ndarray) -> np.ndarray:
        """Return each domain's median; of a factor, the code with over half the weight, or 0."""
        labels = self.observed.labels(name).observed() if self.is_factor(name) else None
        medians = np.zeros(domains.size)
        has_value = ~self.observed.missing(name)
        for domain in range(domains.size):
            inside = (domains.codes == domain) & has_value
            if labels is not None:  # the median of each indicator
                level_weights = np.bincount(labels.codes[inside], weights[inside], labels.size)
                medians[domain] = np.argmax(level_weights > weights[inside].sum() / 2)
            elif inside.any():
                medians[domain] = _median(self.observed.numbers(name)[inside], weights[inside])
        return medians

    def matrix(self, setting: Setting) -> RowSource:
        """Return the model matrix under a further setting."""
        return self.encoder.encode(self.set_to(setting).table)

    def check_has_slope(self, name: Label, below: Table, above: Table) -> None:
        """Refuse a variable in a term that has classes, or that jumps between two near values."""
        for factor in self.encoder.factors.values():
            if name not in factor.columns or factor.bare_column is not None:
                continue
            message = (
                f"{name!r} enters through the steps of {factor.code!r}, so it has no slope. "
                "List the other variables, and use predictive_margins() for this one."
            )
            if factor.levels is not None:
                raise SurveyError(message)
            lower = factor.evaluate(below)
            upper = factor.evaluate(above)
            spread = np.ptp(factor.evaluate(self.observed), axis=0)
            if ((np.abs(upper - lower) > _JUMP * spread) & (spread > 0)).any():
                refuse_unless_loading(message)

    def are_additive(self, names: set[Label]) -> bool:
        """Tell whether no column of the model matrix mixes these variables with others."""
        factors = self.encoder.factors
        for block in self.encoder.blocks:
            read = {name for code in block.factors for name in factors[code].columns}
            if read & names and read - names:
                return False
        return True

    def shifts(self, settings: Sequence[Setting]) -> np.ndarray:
        """Return how each setting of additive variables moves every row from the first setting."""
        first_row = np.zeros(len(settings), dtype=np.intp)
        table = self.table.select(self.encoder.columns, first_row)
        columns = {name: pd.Series([setting[name] for setting in settings]) for name in settings[0]}
        rows = dense(self.encoder.encode(table.with_columns(columns))[:])
        return rows - rows[0]


def _median(values: np.ndarray, weights: np.ndarray) -> float:
    """Return the weighted median, halfway between two values that tie for it."""
    order = np.argsort(values)
    cumulative = np.cumsum(weights[order]) / weights.sum()
    ends = [np.argmax(cumulative >= half) for half in (0.5 - _ROUNDING, 0.5 + _ROUNDING)]
    return float(values[order[ends]].mean())
