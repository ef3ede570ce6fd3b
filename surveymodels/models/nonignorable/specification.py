"""What a model of nonignorable response adds to a specification, whatever its outcome."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Self, TypedDict

import numpy as np
import pandas as pd
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.columns.frames import as_frame
from surveymodels.data.columns.table import Table
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import SurveyError
from surveymodels.errors.messages import listing
from surveymodels.estimation.population.population import Population
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.fitting.selection import search
from surveymodels.fitting.selection.likelihood import JointLikelihood
from surveymodels.fitting.solving.solver import Solution
from surveymodels.inference.goodness import GoodnessOfFit
from surveymodels.models.nonignorable.assisting_model import ResponseAssistingModel
from surveymodels.models.nonignorable.cautions import Caution
from surveymodels.models.nonignorable.response import ResponseTerms
from surveymodels.models.results.new_rows import NEW_DATA
from surveymodels.models.specification.frame import ModelFrame
from surveymodels.models.specification.parameters import INTERCEPT, Parameters
from surveymodels.models.specification.recast import recast
from surveymodels.models.specification.specification import Specification
from surveymodels.typing import Frame, Label


class SharedFields(TypedDict):
    """The fields of a specification that do not depend on the kind of outcome."""

    title: str
    kind: str
    options: dict[str, object]
    frame: ModelFrame
    weighted: bool
    population: Population | None
    facts: dict[str, str]


class CompletedSample(NamedTuple):
    """A row for each respondent, and several for each nonrespondent."""

    rows: np.ndarray  # the place among the rows used that each comes from
    outcomes: np.ndarray | pd.Index  # as the outcome's column has them
    fractions: np.ndarray  # the posterior probability, or 1 for a respondent


class CumulativeShares(NamedTuple):
    """``P(y <= cut)``, as (rows used, cuts)."""

    cuts: pd.Index
    fitted: np.ndarray  # given the covariates alone
    completed: np.ndarray  # 0 or 1 for a respondent; given no response for the others


@dataclass(frozen=True, kw_only=True)
class SelectionSpecification(Specification):
    """The joint model of an outcome and of response. Each kind of outcome has a subclass."""

    equation: JointLikelihood
    response: ResponseTerms
    joint_x: np.ndarray  # the outcome's columns, then the response model's
    starts: int = 5

    @property
    def is_nonignorable(self) -> bool:
        """Whether the outcome's effect on response is estimated."""
        return bool(self.response.outcome_columns.any())

    @property
    def instruments(self) -> list[Label]:
        """The covariates of the outcome that the response model leaves out."""
        covariates = self.frame.predictors.columns
        return [name for name in covariates if name not in self.response.covariates]

    @property
    def is_respondent(self) -> np.ndarray:
        """Whether each row used has an outcome."""
        return ~np.isnan(self.frame.outcome.endog)

    def solve(self, start: np.ndarray | None, maxiter: int, tol: float | None = None) -> Solution:
        """Return the highest maximum over the starts; refuse a model that has no instrument."""
        if self.is_nonignorable and not self.instruments:
            raise SurveyError(
                "The model is not identified: nothing in the outcome model "
                f"({listing(self.frame.predictors.columns) or 'no covariate'}) is left out of the "
                "response model. Add a predictor of the outcome that does not affect response. "
                + search.USE_SENSITIVITY
            )
        starts = self.starts if self.is_nonignorable else 1
        return search.best_solution(self.weighted_equation, start, maxiter, tol, starts)

    def eta(self, fit: Fit, x: np.ndarray) -> np.ndarray:
        """Return the fitted linear predictors, (predictors, rows), of rows like ``joint_x``."""
        joint = self.equation.predictors
        return joint.eta(joint.coefficients(fit.solution.params), joint.centred(x))

    # Probabilities and imputations

    @property
    def posterior(self) -> IndexFunction:
        """The outcome's mean, or class probabilities, given no response, from ``joint_x``."""
        raise NotImplementedError

    def posterior_probabilities(self, fit: Fit, new_rows: Frame | None) -> pd.DataFrame:
        """Return ``P(y | x, R = 0)`` as rows by classes; by default for the rows used."""
        raise NotImplementedError

    def response_probabilities(self, fit: Fit, new_rows: Frame | None) -> pd.DataFrame | pd.Series:
        """Return ``P(R = 1 | y, z)``, at every class or at each row's own value of y."""
        raise NotImplementedError

    def response_rates(self, fit: Fit) -> np.ndarray:
        """Return each row's probability of response, given its covariates alone."""
        raise NotImplementedError

    def completed(self, fit: Fit) -> CompletedSample:
        """Return the sample with each nonrespondent spread over the outcomes that it might have."""
        raise NotImplementedError

    def cumulative_shares(self, fit: Fit) -> CumulativeShares:
        """Return each row's probability of an outcome up to each of a few cuts."""
        raise NotImplementedError

    # Totals

    def assisting_model(self, fit: Fit) -> ResponseAssistingModel:
        """Return a fit as the estimators of totals use it, with its model of response."""
        return recast(
            super().assisting_model(fit),
            ResponseAssistingModel,
            posterior=self.posterior,
            joint_x=self.joint_x,
            response_weighted_total=partial(self.response_weighted_total, fit),
            response_weighted_count=partial(self.response_weighted_count, fit),
            variance_terms=self.variance_terms(fit),
        )

    def response_weighted_total(self, fit: Fit, groups: np.ndarray, size: int) -> Statistic:
        """Return by group the respondents' total of the outcome over ``P(R = 1 | y, z)``."""
        raise NotImplementedError

    def response_weighted_count(self, fit: Fit, among: np.ndarray) -> Statistic:
        """Return the total of one over the probability of response, over some respondents."""
        raise NotImplementedError

    # Checks

    def effect_contrasts(self, weights: np.ndarray) -> np.ndarray:
        """Return (pairs of outcomes, response terms): each term's mean change between the two."""
        raise NotImplementedError

    def largest_effect_se(self, fit: Fit, cov: np.ndarray) -> float:
        """Return the largest standard error of a difference between two outcomes' mean logits.

        ``cov`` is that of all the parameters, of which the response model's come last.
        """
        has_outcome = self.response.outcome_columns
        of_response = slice(-len(has_outcome), None)
        if (fit.inestimable[of_response] & has_outcome).any():
            return np.inf
        contrasts = self.effect_contrasts(fit.weighted_equation.design_weights[fit.rows])
        response_cov = np.nan_to_num(cov[of_response, of_response])
        variances = ((contrasts @ response_cov) * contrasts).sum(axis=1)
        return float(np.sqrt(variances.max(initial=0)))

    def check_gof_options(self, *, merges_classes: bool, has_groups: bool) -> None:
        """Refuse options of ``gof()`` that this kind of outcome cannot take."""
        raise NotImplementedError

    def gof(
        self, fit: Fit, merge: Mapping[str, Sequence[Label]], min_expected: float
    ) -> GoodnessOfFit | ContrastResults:
        """Return the test of fit that suits this kind of outcome."""
        raise NotImplementedError

    # What only a normal outcome has

    def outcome_cautions(self, fit: Fit) -> Iterator[Caution]:
        """Yield any signs in the fitted rows that the outcome's distribution is wrong."""
        yield from ()

    def normality_test(self, fit: Fit) -> ContrastResults | None:
        """Return the test of normality, if the fit rests on that and the design allows one."""
        return None

    def variance_terms(self, fit: Fit) -> np.ndarray | None:
        """Return a, b and c of a continuous outcome's variance ``a + b mean + c mean**2``."""
        return None

    def linear_mean(self) -> RowFunction | None:
        """Return a continuous outcome's linear predictor: its mean as the formula has it."""
        return None

    def on_original_scale(self, base: float | None) -> Self:
        """Return the model with its predictions and totals on the scale before the logarithm."""
        raise SurveyError("original_scale() is for a logarithm fitted with outcome='normal'.")

    @property
    def is_on_original_scale(self) -> bool:
        """Whether :meth:`on_original_scale` returned this."""
        return False

    @property
    def logarithm_base(self) -> float | None:
        """The ``base`` with which :meth:`on_original_scale` puts another fit on the same scale."""
        return None


def table_of(new_rows: Frame) -> Table:
    """Return the rows that a user asks about, as checked columns."""
    return Table(as_frame(new_rows, NEW_DATA), NEW_DATA)


def outcome_predictors(joint: LinearPredictors, n_groups: int) -> LinearPredictors:
    """Return the first groups of linear predictors, still as functions of all the parameters."""
    groups = joint.groups[:n_groups]
    n_coefficients = sum(count * (columns.stop - columns.start) for columns, count in groups)
    last_columns, _ = groups[-1]
    shift = None if joint.shift is None else joint.shift[: last_columns.stop]
    return LinearPredictors(
        groups, joint.expansion[:n_coefficients], joint.constant[:n_coefficients], shift
    )


def joint_parameters(of_outcome: Parameters, response: ResponseTerms) -> Parameters:
    """Append the response model's parameters. The intercepts of both models make one term."""
    names = [f"response:{name}" for name in response.predictors.names]
    terms = dict(of_outcome.terms)
    for name, columns in response.predictors.terms[0].items():
        terms[f"response:{name}"] = len(of_outcome.index) + columns
    intercepts = [terms.pop(name) for name in (INTERCEPT, f"response:{INTERCEPT}") if name in terms]
    constants = {INTERCEPT: np.concatenate(intercepts)} if intercepts else {}
    index = pd.Index([*of_outcome.names, *names])
    return Parameters(index, constants | terms, fixed=of_outcome.fixed)
