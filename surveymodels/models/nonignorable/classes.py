"""The joint model of a categorical outcome and response."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy import sparse, special

from surveymodels.data.columns.labels import Labels, combine_codes, locate, position_of, recode
from surveymodels.data.formula.factors import Factor
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.errors import SurveyError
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
from surveymodels.inference.goodness import GoodnessOfFit
from surveymodels.linalg.matrices import indicator
from surveymodels.models.nonignorable.goodness import goodness_of_fit
from surveymodels.models.nonignorable.response import ResponseTerms
from surveymodels.models.nonignorable.specification import (
    CompletedSample,
    CumulativeShares,
    SelectionSpecification,
    SharedFields,
    joint_parameters,
    outcome_predictors,
    table_of,
)
from surveymodels.models.ordered import ordered_parameters_and_predictors
from surveymodels.models.specification.frame import ModelFrame
from surveymodels.models.specification.indexed import class_places
from surveymodels.models.specification.inputs import ModelInput
from surveymodels.models.specification.parameters import Parameters
from surveymodels.typing import Frame, Label

_LEAST_ROWS_PER_PATTERN = 2  # like rows share a row of the likelihood if that at least halves them


@dataclass(frozen=True, kw_only=True)
class ClassSpecification(SelectionSpecification):
    """A multinomial or ordered outcome. ``joint_x`` has the response model's columns once a class.

    See "Selection on a categorical outcome", docs/formulas.md.
    """

    equation: ClassLikelihood
    covariate_patterns: Labels  # each row's combination of the covariates of both models

    @cached_property
    def classes(self) -> Labels:
        return self.frame.outcome.classes()

    @cached_property
    def ordered_classes(self) -> Labels:
        """The classes in their own order, which naming a reference class does not change."""
        frame = self.frame
        classes = self.classes
        if frame.formula is None:
            return classes
        source = ModelInput.of_formula(frame.formula, frame.design)
        factor = Factor(source.outcome, frame.table, source.namespace)
        if factor.class_column is None:
            return classes
        factor.learn(frame.table.select(factor.columns, np.flatnonzero(self.is_respondent)))
        levels = pd.Index(factor.levels, name=classes.name)
        return Labels(recode(classes.codes, locate(classes.levels, levels)), levels)

    # Probabilities and imputations

    @property
    def posterior(self) -> IndexFunction:
        return IndexFunction(
            self.equation.predictors, NonrespondentShares(self.equation.distribution)
        )

    def _joint_rows(
        self, new_rows: Frame | None, *, reads_outcome_model: bool
    ) -> tuple[np.ndarray, pd.Index]:
        """Return ``joint_x`` or its like for new rows, and their labels.

        Unless the outcome model is read, its columns are zero, so its covariates need not be given.
        """
        frame = self.frame
        if new_rows is None:
            return self.joint_x, frame.table.frame.index
        table = table_of(new_rows)
        if reads_outcome_model:
            outcome_x = frame.predictors.encode(table).matrix()
        else:
            outcome_x = np.zeros((len(table), frame.n_covariates))
        response_x = self.response.encode(table, self.classes.levels)
        return np.hstack([outcome_x, response_x]), table.frame.index

    def posterior_probabilities(self, fit: Fit, new_rows: Frame | None) -> pd.DataFrame:
        x, index = self._joint_rows(new_rows, reads_outcome_model=True)
        probabilities = self.posterior.values(fit.solution.params, x)
        return pd.DataFrame(probabilities, index, self.classes.levels)

    def response_probabilities(self, fit: Fit, new_rows: Frame | None) -> pd.DataFrame:
        x, index = self._joint_rows(new_rows, reads_outcome_model=False)
        logits = self.equation.distribution.split(self.eta(fit, x)).response_logits
        return pd.DataFrame(special.expit(logits).T, index, self.classes.levels)

    def response_rates(self, fit: Fit) -> np.ndarray:
        models = self.equation.distribution.split(self.eta(fit, self.joint_x))
        return (models.probabilities * special.expit(models.response_logits)).sum(axis=0)

    def _fractions(self, fit: Fit) -> np.ndarray:
        """Return (rows, classes): a respondent's indicators, or else posterior probabilities."""
        posterior = self.posterior.values(fit.solution.params, self.joint_x)
        return np.where(self.is_respondent[:, None], self.outcomes(), posterior)

    def completed(self, fit: Fit) -> CompletedSample:
        rows, codes = np.nonzero(self.outcomes() != 0)  # a nonrespondent's are all NaN
        return CompletedSample(rows, self.classes.levels[codes], self._fractions(fit)[rows, codes])

    def cumulative_shares(self, fit: Fit) -> CumulativeShares:
        """Cut the outcome above each class but the last."""
        levels = self.ordered_classes.levels
        in_order = locate(levels, self.classes.levels)[:-1]
        fitted = self.mean.values(fit.solution.params, self.frame.x)
        return CumulativeShares(
            cuts=levels[:-1],
            fitted=fitted[:, in_order].cumsum(axis=1),
            completed=self._fractions(fit)[:, in_order].cumsum(axis=1),
        )

    # Totals

    def outcome_total(
        self, fit: Fit, groups: np.ndarray, size: int, *, on_counts: bool = False
    ) -> Statistic:
        """Return class totals by group; a nonrespondent counts with its posterior probabilities."""
        is_respondent = self.is_respondent
        respondent_groups = np.where(is_respondent, groups, -1)
        nonrespondent_groups = np.where(is_respondent, -1, groups)
        observed = super().outcome_total(fit, respondent_groups, size, on_counts=on_counts)
        imputed = fitted_total(
            fit, self.posterior, self.joint_x, nonrespondent_groups, size, on_counts=on_counts
        )
        return observed + imputed

    def response_weighted_total(self, fit: Fit, groups: np.ndarray, size: int) -> Statistic:
        """Total ``1 / r_y`` at every y by group and class, and keep those at the class itself."""
        inverse_probabilities = IndexFunction(
            self.equation.predictors, InverseResponse(self.equation.distribution)
        )
        n_classes = self.classes.size
        n_cells = size * n_classes
        is_counted = (groups >= 0) & self.is_respondent
        row_cells = np.where(is_counted, groups * n_classes + self.classes.codes, -1)
        at_every_class = fitted_total(fit, inverse_probabilities, self.joint_x, row_cells, n_cells)

        cells = np.arange(n_cells)
        at_cell_class = indicator(cells * n_classes + cells % n_classes, n_cells * n_classes)
        return at_every_class.mapped(Transformation(at_cell_class))

    def response_weighted_count(self, fit: Fit, among: np.ndarray) -> Statistic:
        by_class = self.response_weighted_total(fit, np.where(among, 0, -1), 1)
        return by_class.mapped(Transformation(sparse.csr_array(np.ones((1, by_class.size)))))

    # Checks

    def effect_contrasts(self, weights: np.ndarray) -> np.ndarray:
        """Compare every class with every other."""
        n_classes = self.classes.size
        means = weights @ self.joint_x[:, self.frame.n_covariates :] / weights.sum()
        by_class = means.reshape(n_classes, -1)
        differences = (by_class[:, None] - by_class).reshape(n_classes**2, -1)
        return np.where(self.response.outcome_columns, differences, 0)

    def check_gof_options(self, *, merges_classes: bool, has_groups: bool) -> None:
        if merges_classes and has_groups:
            raise SurveyError("The test by groups= merges no classes. Give one or the other.")

    def gof(
        self, fit: Fit, merge: Mapping[str, Sequence[Label]], min_expected: float
    ) -> GoodnessOfFit:
        return goodness_of_fit(self, fit, self.covariate_patterns, merge, min_expected)


def specify_class_selection(
    response: ResponseTerms, is_ordered: bool, effects: Mapping[Label, float], shared: SharedFields
) -> ClassSpecification:
    """Build the joint model. ``effects`` are known additions to the classes' logits of response."""
    frame = shared["frame"]
    classes = frame.outcome.classes()
    parameters, predictors, class_model = _population_model(frame, classes, is_ordered)

    freq = frame.sample.repeats_in(frame.rows)
    joint_x = np.hstack([frame.x, response.learn(frame.table, classes.levels, freq)])
    joint = _joint_predictors(predictors, classes.size, joint_x.shape[1]).recentred(joint_x)
    known_effects = np.zeros(classes.size)
    for label, effect in effects.items():
        known_effects[position_of(label, classes.levels, "In outcome_effects, the class")] = effect
    selection = ClassSelection(class_model, known_effects)
    likelihood = ClassLikelihood(joint, selection, joint_x, classes.codes)

    covariate_patterns = _covariate_patterns(frame, response)
    like_rows = combine_codes(
        [covariate_patterns.codes, classes.codes + 1], [covariate_patterns.size, classes.size + 1]
    )
    patterns = None
    if _LEAST_ROWS_PER_PATTERN * like_rows.size <= likelihood.n_rows:
        likelihood = likelihood.take(like_rows.first_rows())
        patterns = like_rows.codes

    return ClassSpecification(
        parameters=joint_parameters(parameters, response),
        equation=likelihood,
        patterns=patterns,
        build_mean=lambda: IndexFunction(outcome_predictors(joint, 1), class_model),
        ratio_name="odds_ratio",
        response=response,
        joint_x=joint_x,
        covariate_patterns=covariate_patterns,
        **shared,
    )


def _population_model(
    frame: ModelFrame, classes: Labels, is_ordered: bool
) -> tuple[Parameters, LinearPredictors, ClassModel]:
    """Return ``P(y | x)`` as a cumulative logit, or a multinomial logit against the first class."""
    if is_ordered:
        parameters, predictors = ordered_parameters_and_predictors(frame)
        return parameters, predictors, Cumulative(classes.size, "logit")
    places = class_places([np.arange(frame.n_covariates)] * (classes.size - 1), frame.n_covariates)
    parameters = Parameters.by_class(frame, classes.levels[1:], places)
    return parameters, LinearPredictors.of(places), Multinomial(classes.size)


def _covariate_patterns(frame: ModelFrame, response: ResponseTerms) -> Labels:
    """Number the distinct combinations of the covariates of both models."""
    names = response.joint_covariates(frame)
    covariates = [pd.factorize(frame.table.column(name), sort=False) for name in names]
    constant = np.zeros(len(frame.rows), dtype=np.intp)  # there may be no covariate
    return combine_codes(
        [constant, *(codes for codes, _ in covariates)],
        [1, *(len(levels) for _, levels in covariates)],
    )


def _joint_predictors(outcome: LinearPredictors, n_classes: int, width: int) -> LinearPredictors:
    """Append one response logit for each class, all with the same coefficients.

    ``width`` is that of ``joint_x``.
    """
    outcome_columns, _ = outcome.groups[0]
    first = outcome_columns.stop
    n_terms = (width - first) // n_classes
    groups = [(slice(start, start + n_terms), 1) for start in range(first, width, n_terms)]
    same_coefficients = indicator(np.tile(np.arange(n_terms), n_classes), n_terms)
    expansion = sparse.csr_array(sparse.block_diag([outcome.expansion, same_coefficients]))
    return LinearPredictors((*outcome.groups, *groups), expansion, np.zeros(expansion.shape[0]))
