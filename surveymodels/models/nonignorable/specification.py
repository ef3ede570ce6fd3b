"""What a model of nonignorable response adds to a specification, whatever its outcome."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypedDict

import numpy as np
import pandas as pd

from surveymodels.data.columns.table import Table
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.estimation.population.population import Population
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.fitting.selection import search
from surveymodels.fitting.selection.likelihood import JointLikelihood
from surveymodels.fitting.solving.solver import Solution
from surveymodels.models.base.frame import ModelFrame
from surveymodels.models.base.parameters import INTERCEPT, Parameters
from surveymodels.models.base.recast import recast
from surveymodels.models.base.specification import Specification
from surveymodels.models.nonignorable.response import ResponseTerms
from surveymodels.models.nonignorable.totals import ResponseAssistingModel
from surveymodels.typing import Label


class Described(TypedDict):
    """The fields of a specification that do not depend on the kind of outcome."""

    title: str
    kind: str
    options: dict[str, object]
    frame: ModelFrame
    weighted: bool
    population: Population | None
    facts: dict[str, str]


@dataclass(frozen=True, kw_only=True)
class SelectionSpecification(Specification):
    equation: JointLikelihood
    response: ResponseTerms
    joint_x: np.ndarray  # the outcome's columns, then the response model's
    starts: int = 5

    def solve(self, start: np.ndarray | None, maxiter: int, tol: float | None = None) -> Solution:
        if self.is_nonignorable and not self.excluded:
            raise SurveyError(
                "The model is not identified: nothing in the outcome model "
                f"({listing(self.frame.predictors.columns) or 'no covariate'}) is left out of the "
                "response model. Add a predictor of the outcome that does not affect response. "
                + search.USE_SENSITIVITY
            )
        starts = self.starts if self.is_nonignorable else 1
        return search.best_solution(self.weighted_equation, start, maxiter, tol, starts)

    @property
    def is_nonignorable(self) -> bool:
        """Whether the outcome's effect on response is estimated."""
        return bool(self.response.outcome_columns.any())

    @property
    def excluded(self) -> list[Label]:
        """The instruments: covariates of the outcome that the response model leaves out."""
        return [c for c in self.frame.predictors.columns if c not in self.response.covariates]

    @property
    def absent(self) -> np.ndarray:
        """Mark the nonrespondents among the rows used."""
        return np.isnan(self.frame.outcome.endog)

    @property
    def posterior(self) -> IndexFunction:
        """The outcome's mean, or class probabilities, given no response, from ``joint_x``."""
        raise NotImplementedError

    def assisting_model(self, fit: Fit) -> ResponseAssistingModel:
        return recast(
            super().assisting_model(fit),
            ResponseAssistingModel,
            posterior=self.posterior,
            joint_x=self.joint_x,
        )

    def eta(self, fit: Fit, x: np.ndarray) -> np.ndarray:
        """Return the fitted indices of rows like those of ``joint_x``."""
        joint = self.equation.predictors
        return joint.eta(joint.coefficients(fit.solution.params), joint.centred(x))

    def effect_contrasts(self, weights: np.ndarray) -> np.ndarray:
        """Return rows of response terms, each the average change between two outcomes."""
        raise NotImplementedError

    def response_weighted_total(self, fit: Fit, groups: np.ndarray, size: int) -> Statistic:
        """Return the respondents' total of the outcome over the probability of response."""
        raise NotImplementedError

    def response_weighted_count(self, fit: Fit, among: np.ndarray) -> Statistic:
        """Return the total of one over the probability of response, over some respondents."""
        raise NotImplementedError

    def response_probabilities(self, fit: Fit, table: Table | None) -> pd.DataFrame | pd.Series:
        raise NotImplementedError

    def completed(self, fit: Fit) -> tuple[np.ndarray, np.ndarray | pd.Index, np.ndarray]:
        """Return the completed sample: places among the rows used, outcomes and fractions."""
        raise NotImplementedError

    def response_rates(self, fit: Fit) -> np.ndarray:
        """Return each row's probability of response, given its covariates alone."""
        raise NotImplementedError

    def cumulative(self, fit: Fit) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        """Return some cuts, and rows by cuts of P(y <= cut): fitted, and as completed."""
        raise NotImplementedError


def leading_indices(joint: LinearPredictors, groups: int) -> LinearPredictors:
    """Return the outcome's groups of indices alone, still as functions of all the parameters."""
    own = joint.groups[:groups]
    rows = sum(count * (columns.stop - columns.start) for columns, count in own)
    shift = None if joint.shift is None else joint.shift[: own[-1][0].stop]
    return LinearPredictors(own, joint.expansion[:rows], joint.constant[:rows], shift)


def joint_parameters(own: Parameters, response: ResponseTerms) -> Parameters:
    names = [f"response:{name}" for name in response.predictors.names]
    terms = dict(own.terms)
    for name, columns in response.predictors.terms[0].items():
        terms[f"response:{name}"] = len(own.index) + columns
    intercepts = [terms.pop(name) for name in (INTERCEPT, f"response:{INTERCEPT}") if name in terms]
    constants = {INTERCEPT: np.concatenate(intercepts)} if intercepts else {}
    return Parameters(pd.Index([*own.names, *names]), constants | terms)
