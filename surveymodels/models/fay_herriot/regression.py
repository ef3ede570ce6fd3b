"""The right side of an area-level formula, and what it predicts for areas with no estimate."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from surveymodels.data.columns.table import Table
from surveymodels.data.formula import syntax
from surveymodels.data.formula.predictors import Predictors, learn_matrix
from surveymodels.data.formula.syntax import Term
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.fitting.areas import area_binomial, area_level
from surveymodels.fitting.areas.area_level import Prediction, Regression
from surveymodels.linalg.matrices import dense
from surveymodels.models.fay_herriot.areas import Link
from surveymodels.persistence.plain import Plain


class Covariates(NamedTuple):
    """Some areas' model matrix, and the sum of their offsets."""

    x: np.ndarray
    offset: np.ndarray


class RightSide(NamedTuple):
    """The terms that have coefficients, and those that have none."""

    predictors: Predictors
    offsets: list[Predictors]

    @classmethod
    def learned(
        cls, terms: Sequence[Term], namespace: dict[str, object], table: Table, rows: np.ndarray
    ) -> Self:
        """Fix the columns on the rows that are fitted."""
        terms, codes = syntax.split_offsets(terms, namespace)
        predictors, _ = learn_matrix(terms, namespace, table, rows, freq=None)
        offsets = [learn_matrix([(code,)], namespace, table, rows, freq=None)[0] for code in codes]
        for offset in offsets:
            if len(offset.names) > 1:
                raise SurveyError(
                    f"The offset {listing(offset.factors)} must be one number an area."
                )
        return cls(predictors, offsets)

    def encode(self, table: Table) -> Covariates:
        for part in (self.predictors, *self.offsets):
            for name in part.needed_columns:
                table.refuse(table.missing(name), name, "missing", "Fill it in, or drop the area.")
        offsets = (dense(offset.encode(table).matrix())[:, 0] for offset in self.offsets)
        x = dense(self.predictors.encode(table).matrix())
        return Covariates(x, sum(offsets, np.zeros(len(table))))


@dataclass(frozen=True)
class AreaRegression:
    """All that predicting an area without a direct estimate needs of a fit."""

    right_side: RightSide
    link: Link
    best: Regression
    averaged: Sequence[Regression]

    def predict(self, covariates: Covariates) -> Prediction:
        """Return the expected values, with a logit link on the scale from 0 to 1."""
        x, offset = covariates
        if self.link == "logit":
            no_sample = np.zeros(len(x))
            rates = area_binomial.Rates(no_sample, no_sample, x, offset)
            return area_binomial.predict(self.averaged, rates, "unsampled areas")
        unknown = np.full(len(x), np.nan)
        prediction = area_level.predict(
            self.best, self.averaged, unknown, x, unknown, "unsampled areas"
        )
        return prediction._replace(estimate=prediction.estimate + offset)

    def plain(self) -> Plain:
        """Return it as plain values; raise ``NeedsRows`` if a term reads the fitted areas."""
        return {
            "predictors": self.right_side.predictors.plain(),
            "offsets": [offset.plain() for offset in self.right_side.offsets],
            "link": self.link,
            "best": self.best._asdict(),
            "averaged": [regression._asdict() for regression in self.averaged],
        }

    @classmethod
    def from_plain(cls, plain: Plain) -> Self:
        offsets = [Predictors.from_plain(offset) for offset in plain["offsets"]]
        right_side = RightSide(Predictors.from_plain(plain["predictors"]), offsets)
        averaged = [Regression(**regression) for regression in plain["averaged"]]
        return cls(right_side, plain["link"], Regression(**plain["best"]), averaged)
