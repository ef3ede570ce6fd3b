"""The joint model of a categorical outcome and response."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, special

from surveymodels.data.columns.labels import Labels, combine_codes, locate, position_of, recode
from surveymodels.data.columns.table import Table
from surveymodels.data.formula.factors import Factor
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_totals import fitted_total
from surveymodels.fitting.indexed.categorical import ClassModel, Cumulative, Multinomial
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.fitting.selection.likelihood import (
    ClassLikelihood,
    ClassSelection,
    InverseResponse,
    NonrespondentShares,
)
from surveymodels.linalg.matrices import indicator
from surveymodels.models.base.frame import ModelFrame
from surveymodels.models.base.indexed import class_places
from surveymodels.models.base.inputs import ModelInput
from surveymodels.models.base.parameters import Parameters
from surveymodels.models.nonignorable.response import ResponseTerms
from surveymodels.models.nonignorable.specification import (
    Described,
    SelectionSpecification,
    joint_parameters,
    leading_indices,
)
from surveymodels.models.ordered import ordered_indices
from surveymodels.typing import Label


@dataclass(frozen=True, kw_only=True)
class ClassSpecification(SelectionSpecification):
    """``joint_x`` has the response model's columns once for each class."""

    equation: ClassLikelihood
    covariate_patterns: Labels

    @cached_property
    def classes(self) -> Labels:
        return self.frame.outcome.classes()

    @cached_property
    def ranked(self) -> Labels:
        """The classes in their own order, which naming a reference class does not change."""
        frame = self.frame
        classes = self.classes
        if frame.formula is None:
            return classes
        source = ModelInput.of_formula(frame.formula, frame.design)
        factor = Factor(source.outcome, frame.table, source.namespace)
        if factor.class_column is None:
            return classes
        factor.learn(frame.table.select(factor.columns, np.flatnonzero(~self.absent)))
        levels = pd.Index(factor.levels, name=classes.name)
        return Labels(recode(classes.codes, locate(classes.levels, levels)), levels)

    @property
    def posterior(self) -> IndexFunction:
        return IndexFunction(
            self.equation.predictors, NonrespondentShares(self.equation.distribution)
        )

    def outcome_total(
        self, fit: Fit, groups: np.ndarray, size: int, *, on_counts: bool = False
    ) -> Statistic:
        """A nonrespondent counts with the posterior probability of each class."""
        absent = self.absent
        seen = super().outcome_total(fit, np.where(absent, -1, groups), size, on_counts=on_counts)
        unseen = np.where(absent, groups, -1)
        return seen + fitted_total(
            fit, self.posterior, self.joint_x, unseen, size, on_counts=on_counts
        )

    def effect_contrasts(self, weights: np.ndarray) -> np.ndarray:
        count = self.classes.size
        means = (weights @ self.joint_x[:, self.frame.width :] / weights.sum()).reshape(count, -1)
        return (means[:, None] - means).reshape(count**2, -1) * self.response.outcome_columns

    def response_weighted_total(self, fit: Fit, groups: np.ndarray, size: int) -> Statistic:
        inverse = IndexFunction(
            self.equation.predictors, InverseResponse(self.equation.distribution)
        )
        count = self.classes.size
        entries = np.arange(size * self.classes.size)
        cells = np.where((groups < 0) | self.absent, -1, groups * count + self.classes.codes)
        own_class = indicator(entries * count + entries % count, len(entries) * count)
        every_class = fitted_total(fit, inverse, self.joint_x, cells, len(entries))
        return every_class.mapped(Transformation(own_class))

    def response_weighted_count(self, fit: Fit, among: np.ndarray) -> Statistic:
        totals = self.response_weighted_total(fit, np.where(among, 0, -1), 1)
        return totals.mapped(Transformation(sparse.csr_array(np.ones((1, totals.size)))))

    def _joint_rows(self, table: Table | None, with_outcome: bool) -> tuple[np.ndarray, pd.Index]:
        frame = self.frame
        if table is None:
            return self.joint_x, frame.table.frame.index
        own = (
            frame.predictors.encode(table).matrix()
            if with_outcome
            else np.zeros((len(table), frame.width))
        )
        return np.hstack([own, self.response.encode(table, self.classes.levels)]), table.frame.index

    def response_probabilities(self, fit: Fit, table: Table | None) -> pd.DataFrame:
        x, index = self._joint_rows(table, with_outcome=False)
        logits = self.equation.distribution.split(self.eta(fit, x))[2]
        return pd.DataFrame(special.expit(logits).T, index, self.classes.levels)

    def posterior_probabilities(self, fit: Fit, table: Table | None) -> pd.DataFrame:
        x, index = self._joint_rows(table, with_outcome=True)
        values = self.posterior.values(fit.solution.params, x)
        return pd.DataFrame(values, index, self.classes.levels)

    def _fractions(self, fit: Fit) -> np.ndarray:
        posterior = self.posterior.values(fit.solution.params, self.joint_x)
        return np.where(self.absent[:, None], posterior, self.outcomes())

    def completed(self, fit: Fit) -> tuple[np.ndarray, pd.Index, np.ndarray]:
        row, code = np.nonzero(self.outcomes() != 0)  # a nonrespondent's are all NaN
        return row, self.classes.levels[code], self._fractions(fit)[row, code]

    def response_rates(self, fit: Fit) -> np.ndarray:
        _, shares, logits = self.equation.distribution.split(self.eta(fit, self.joint_x))
        return (shares * special.expit(logits)).sum(axis=0)

    def cumulative(self, fit: Fit) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        below = locate(self.ranked.levels, self.classes.levels)[:-1]
        fitted = self.mean.values(fit.solution.params, self.frame.x)
        sums = (shares[:, below].cumsum(axis=1) for shares in (fitted, self._fractions(fit)))
        return self.ranked.levels[:-1], next(sums), next(sums)


def specify_classes(
    response: ResponseTerms, is_ordered: bool, effects: Mapping[Label, float], described: Described
) -> ClassSpecification:
    frame = described["frame"]
    classes = frame.outcome.classes()
    kernel: ClassModel
    if is_ordered:
        own, predictors = ordered_indices(frame)
        kernel = Cumulative(classes.size, "logit")
    else:
        places = class_places([np.arange(frame.width)] * (classes.size - 1), frame.width)
        own = Parameters.by_class(frame, classes.levels[1:], places)
        predictors = LinearPredictors.of(places)
        kernel = Multinomial(classes.size)
    freq = None if frame.sample.repeats is None else frame.sample.freq[frame.rows]
    x = np.hstack([frame.x, response.learn(frame.table, classes.levels, freq)])
    joint = _joint_indices(predictors, classes.size, x.shape[1]).recentred(x)
    known = np.zeros(classes.size)
    for label, effect in effects.items():
        known[position_of(label, classes.levels, "In outcome_effects, the class")] = effect
    likelihood = ClassLikelihood(joint, ClassSelection(kernel, known), x, classes.codes)
    alike = _covariate_patterns(frame, response)
    cells = combine_codes([alike.codes, classes.codes + 1], [alike.size, classes.size + 1])
    pools = 2 * cells.size <= likelihood.n_rows
    return ClassSpecification(
        parameters=joint_parameters(own, response),
        equation=likelihood.take(cells.first_rows()) if pools else likelihood,
        patterns=cells.codes if pools else None,
        build_mean=lambda: IndexFunction(leading_indices(joint, 1), kernel),
        ratio_name="odds_ratio",
        response=response,
        joint_x=x,
        covariate_patterns=alike,
        **described,
    )


def _covariate_patterns(frame: ModelFrame, response: ResponseTerms) -> Labels:
    """Number the distinct combinations of the covariates of both models."""
    names = dict.fromkeys([*frame.predictors.columns, *response.covariates])
    found = [pd.factorize(frame.table.column(name), sort=False) for name in names]
    codes = [np.zeros(len(frame.rows), dtype=np.intp), *(codes for codes, _ in found)]
    return combine_codes(codes, [1, *(len(values) for _, values in found)])


def _joint_indices(own: LinearPredictors, classes: int, width: int) -> LinearPredictors:
    """Append one response logit for each class, all with the same coefficients."""
    first = own.groups[0][0].stop
    count = (width - first) // classes
    groups = [(slice(start, start + count), 1) for start in range(first, width, count)]
    shared = indicator(np.tile(np.arange(count), classes), count)
    expansion = sparse.csr_array(sparse.block_diag([own.expansion, shared]))
    return LinearPredictors((*own.groups, *groups), expansion, np.zeros(expansion.shape[0]))
