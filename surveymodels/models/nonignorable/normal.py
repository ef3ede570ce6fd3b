"""The joint model of a normal outcome and response."""

from __future__ import annotations

import itertools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np
import pandas as pd
from scipy import special
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.columns.table import Table
from surveymodels.design.variance.statistic import Statistic
from surveymodels.display.page import number
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_MATRIX_ENTRIES, check_size
from surveymodels.estimation.intervals.wald_test import wald_f
from surveymodels.fitting.fit import Fit
from surveymodels.fitting.fitted_totals import fitted_total
from surveymodels.fitting.fitted_values import RowFunction
from surveymodels.fitting.indexed.function import IndexFunction
from surveymodels.fitting.indexed.likelihood import MeanFunction
from surveymodels.fitting.indexed.linear_predictors import LinearPredictors
from surveymodels.fitting.selection import normal, normal_rows
from surveymodels.fitting.selection.normal import NormalLikelihood, NormalSelection, ResponseLine
from surveymodels.fitting.selection.normal_rows import Exponential
from surveymodels.linalg.matrices import blocks, indicator
from surveymodels.models.nonignorable import cautions
from surveymodels.models.nonignorable.assisting_model import ResponseAssistingModel
from surveymodels.models.nonignorable.continuous import outcome_to_column
from surveymodels.models.nonignorable.grouping import quantile_cuts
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
from surveymodels.models.specification.frame import ModelFrame
from surveymodels.models.specification.parameters import INTERCEPT, Parameters
from surveymodels.typing import Frame, Label

_LARGEST_LOG = 60  # natural; nothing that a survey measures is past 1e26
_LEAST_RELATIVE_SIGMA = 1e-7  # of the outcome's standard deviation; a smaller error is rounding
_LEAST_FRACTION = 1e-12  # a node with less of a nonrespondent gets no row in the completed sample
_QUINTILES = 5


@dataclass(frozen=True, kw_only=True)
class NormalSpecification(SelectionSpecification):
    """A normal outcome, in which the logit of response is linear.

    ``joint_x`` has the columns of each of the four linear predictors in turn:

    - the mean: the outcome's covariates;
    - log sigma: a 1;
    - the logit of response at the outcome's centre: the response terms there;
    - that logit's slope: a 1, and the slopes of the response terms that hold the outcome.

    See "Nonignorable nonresponse", docs/formulas.md.
    """

    equation: NormalLikelihood
    to_column: Exponential | None  # from the outcome, if the formula has it as a logarithm
    to_original: Exponential | None = None  # set if predictions and totals are on that scale

    def line(self, fit: Fit, rows: np.ndarray | slice = slice(None)) -> ResponseLine:
        """Return the fitted mean and sigma of some rows, and their logit of response as a line."""
        return self.equation.distribution.line(self.eta(fit, self.joint_x[rows]))

    # The scale of predictions and totals

    def on_original_scale(self, base: float | None) -> Self:
        to_original = self._exponential(base)
        options = {**self.options, "scale": to_original}
        return replace(self, to_original=to_original, options=options)

    def _exponential(self, base: float | None) -> Exponential:
        """Return the inverse of the formula's logarithm, or else of one to this base."""
        name = self.frame.outcome.name
        if self.to_column is not None:
            if base is not None:
                raise SurveyError(f"The formula gives the base, in {name!r}. Leave base= out.")
            return self.to_column
        if base is not None and not 1 < base < np.inf:
            raise SurveyError(f"base={base} must be the base of the logarithm, such as 10.")
        rate = 1.0 if base is None else float(np.log(base))
        largest = np.nanmax(np.abs(self.frame.outcome.endog))
        if rate * largest > _LARGEST_LOG:
            raise SurveyError(
                f"{name!r} reaches {largest:,.6g}, so it is no logarithm. Its totals are on the "
                "original scale already."
            )
        return Exponential(rate)

    @property
    def is_on_original_scale(self) -> bool:
        return self.to_original is not None

    @property
    def logarithm_base(self) -> float | None:
        if self.to_original is None or self.to_column is not None:
            return None
        return np.exp(self.to_original.rate)

    @cached_property
    def mean(self) -> RowFunction:
        return _outcome_mean(self.equation.predictors, self.to_original)

    def linear_mean(self) -> RowFunction:
        return self.build_mean()

    @property
    def event(self) -> str:
        if self.to_original is None:
            return super().event
        if self.to_column is not None:
            return str(self.response.outcome)
        name = self.frame.outcome.name
        rate = self.to_original.rate
        return f"exp({name})" if rate == 1 else f"{np.exp(rate):g}**{name}"

    def outcomes(self) -> np.ndarray:
        y = super().outcomes()
        return y if self.to_original is None else self.to_original(y)

    def variance_terms(self, fit: Fit) -> np.ndarray:
        """Return those of ``sigma**2``, or on the original scale of a shifted lognormal's variance.

        That is ``(exp((rate * sigma)**2) - 1) * (mean - shift)**2``.
        """
        log_sigma = fit.solution.params[self.frame.n_covariates]
        variance = np.exp(2 * log_sigma)
        if self.to_original is None:
            return np.array([variance, 0, 0])
        rate, _, shift = self.to_original
        return np.expm1(rate**2 * variance) * np.array([shift**2, -2 * shift, 1])

    # Probabilities and imputations

    @property
    def posterior(self) -> IndexFunction:
        mean = normal_rows.PosteriorMean(self.equation.distribution, self.to_original)
        return IndexFunction(self.equation.predictors, mean)

    def posterior_probabilities(self, fit: Fit, new_rows: Frame | None) -> pd.DataFrame:
        raise SurveyError("A normal outcome has no classes. impute() gives its distribution.")

    def response_probabilities(self, fit: Fit, new_rows: Frame | None) -> pd.Series:
        """Return ``P(R = 1 | y, z)`` at each row's own y, which is NaN for a nonrespondent."""
        if new_rows is None:
            table = self.frame.table
            eta = self.eta(fit, self.joint_x)
            _, logits = self.equation.distribution.residual_and_logit(eta, self.frame.outcome.endog)
        else:
            table = table_of(new_rows)
            logits = self._response_logits(fit, table)
        return pd.Series(special.expit(logits), table.frame.index, name="response")

    def _response_logits(self, fit: Fit, table: Table) -> np.ndarray:
        """Return the logit of response of new rows, with any known effect of their outcomes."""
        response_x = self.response.predictors.encode(table).matrix()
        response_params = self.equation.public(fit.solution.params)[self.frame.n_covariates + 1 :]
        logits = response_x @ response_params
        known_effect = self.equation.distribution.effect
        if known_effect:
            column = table.finite(self.response.outcome, "outcome", "Give it a value.")
            y = column if self.to_column is None else self.to_column.logarithm(column)
            logits += known_effect * y
        return logits

    def response_rates(self, fit: Fit) -> np.ndarray:
        lines = (self.line(fit, rows) for rows in blocks(len(self.joint_x)))
        return np.concatenate([normal_rows.response_rate(line) for line in lines])

    def completed(self, fit: Fit) -> CompletedSample:
        """Spread each nonrespondent over the nodes of the quadrature."""
        respondents = np.flatnonzero(self.is_respondent)
        nonrespondents = np.flatnonzero(~self.is_respondent)
        n_columns = fit.sample.table.frame.shape[1] + 4  # impute() adds four
        entries = float(len(nonrespondents)) * len(normal.NODES) * n_columns
        remedy = "Use imputed_total(), or a design with fewer columns."
        check_size("The entries of the completed sample", entries, MAX_MATRIX_ENTRIES // 3, remedy)

        # Bayes's rule, as (nodes, nonrespondents).
        line = self.line(fit, nonrespondents)
        log_joint = np.log(normal.MASSES)[:, None] + special.log_expit(-line.at_nodes())
        posterior = special.softmax(log_joint, axis=0)
        node, nonrespondent = np.nonzero(posterior > _LEAST_FRACTION)
        y = line.mean[nonrespondent] + line.sigma[nonrespondent] * normal.NODES[node]
        imputed = y if self.to_column is None else self.to_column(y)

        observed = self.frame.table.numbers(self.response.outcome)[respondents]
        rows = np.r_[respondents, nonrespondents[nonrespondent]]
        outcomes = np.r_[observed, imputed]
        fractions = np.r_[np.ones(len(respondents)), posterior[node, nonrespondent]]
        order = np.argsort(rows, kind="stable")
        return CompletedSample(rows[order], outcomes[order], fractions[order])

    def cumulative_shares(self, fit: Fit) -> CumulativeShares:
        """Cut the outcome at the respondents' quintiles."""
        y = self.frame.outcome.endog
        is_respondent = self.is_respondent
        weights = np.abs(self.row_weights[is_respondent])
        cuts = quantile_cuts(y[is_respondent], weights, _QUINTILES)

        completed = (y[:, None] <= cuts).astype(float)
        nonrespondents = np.flatnonzero(~is_respondent)
        for block in blocks(len(nonrespondents)):
            rows = nonrespondents[block]
            line = self.line(fit, rows)
            completed[rows] = np.transpose([normal_rows.posterior_below(line, cut) for cut in cuts])

        line = self.line(fit)
        fitted = special.ndtr((cuts - line.mean[:, None]) / line.sigma[:, None])
        shown_cuts = cuts if self.to_original is None else self.to_original(cuts)
        labels = pd.Index([number(cut) for cut in shown_cuts], name=self.event)
        return CumulativeShares(labels, fitted, completed)

    # Totals

    def assisting_model(self, fit: Fit) -> ResponseAssistingModel:
        """Add a remark if the totals are those of a logarithm."""
        model = super().assisting_model(fit)
        if self.to_column is None or self.is_on_original_scale:
            return model
        remark = f"This is on the log scale. For {self.response.outcome!r}, use original_scale()."
        return replace(model, remarks=(*model.remarks, remark))

    def outcome_total(
        self, fit: Fit, groups: np.ndarray, size: int, *, on_counts: bool = False
    ) -> Statistic:
        """Return totals by group; a nonrespondent counts with its mean, given no response."""
        is_nonrespondent = ~self.is_respondent
        respondent_groups = fit.in_design_rows(np.where(is_nonrespondent, -1, groups))
        y = np.zeros(len(fit.sample))
        y[fit.rows] = self.outcomes()[:, 0]
        observed = fit.sample.total(indicator(respondent_groups, size, y), on_counts=on_counts)
        imputed = fitted_total(
            fit,
            self.posterior,
            self.joint_x[is_nonrespondent],
            groups[is_nonrespondent],
            size,
            rows=fit.rows[is_nonrespondent],
            on_counts=on_counts,
        )
        return observed + imputed

    def response_weighted_total(self, fit: Fit, groups: np.ndarray, size: int) -> Statistic:
        return self._response_weighted(fit, groups, size, self.outcomes()[:, 0])

    def response_weighted_count(self, fit: Fit, among: np.ndarray) -> Statistic:
        return self._response_weighted(fit, np.where(among, 0, -1), 1, np.ones(len(among)))

    def _response_weighted(
        self, fit: Fit, groups: np.ndarray, size: int, numerators: np.ndarray
    ) -> Statistic:
        """Return by group the respondents' total of ``numerators / P(R = 1 | y, z)``."""
        inverse_probability, x = self._at_observed_outcome(
            normal_rows.InverseResponseProbability(self.equation.distribution)
        )
        is_respondent = self.is_respondent
        return fitted_total(
            fit,
            inverse_probability,
            x[is_respondent],
            groups[is_respondent],
            size,
            rows=fit.rows[is_respondent],
            factors=numerators[is_respondent],
        )

    def _at_observed_outcome(self, function: MeanFunction) -> tuple[RowFunction, np.ndarray]:
        """Return a function of the predictors and of y as one of rows, and the rows it reads."""
        x = np.column_stack([self.joint_x, self.frame.outcome.endog])
        return normal_rows.ObservedOutcomeFunction(self.equation.predictors, function), x

    # Checks

    def effect_contrasts(self, weights: np.ndarray) -> np.ndarray:
        """Compare outcomes a standard deviation below and above the respondents' mean."""
        is_respondent = self.is_respondent
        y = self.frame.outcome.endog[is_respondent]
        variance = np.cov(y, aweights=np.abs(weights[is_respondent]), ddof=0)
        has_outcome = self.response.outcome_columns
        first_slope = self.joint_x.shape[1] - has_outcome.sum()
        mean_slopes = weights @ self.joint_x[:, first_slope:] / weights.sum()
        contrast = np.zeros((1, len(has_outcome)))
        contrast[0, has_outcome] = 2 * np.sqrt(variance) * mean_slopes
        return contrast

    def outcome_cautions(self, fit: Fit) -> Iterator[cautions.Caution]:
        line = self.line(fit)
        yield from cautions.about_steepness(line)
        if self.is_nonignorable:
            yield from cautions.about_outlier(self.frame, line, self.response.outcome)

    def normality_test(self, fit: Fit) -> ContrastResults | None:
        if not self.is_nonignorable:
            return None
        try:
            return self._shape_test(fit)
        except SurveyError:  # too few degrees of freedom, as gof() says
            return None

    def check_gof_options(self, *, merges_classes: bool, has_groups: bool) -> None:
        if merges_classes or has_groups:
            raise SurveyError("A normal outcome has no classes or groups. Call gof() alone.")

    def gof(
        self, fit: Fit, merge: Mapping[str, Sequence[Label]], min_expected: float
    ) -> ContrastResults:
        return self._shape_test(fit)

    def _shape_test(self, fit: Fit) -> ContrastResults:
        """Test that respondents' residuals have the skew and tails that selection gives them.

        See "Nonignorable nonresponse", docs/formulas.md.
        """
        function, x = self._at_observed_outcome(normal_rows.ShapeMisfit(self.equation.distribution))
        one_group = np.zeros(len(x), dtype=np.intp)
        misfit = fitted_total(fit, function, x, one_group, 1, on_counts=not self.weighted)
        cov = fit.sample.covariance(misfit, pd.Index(["skew", "tails"]))
        return wald_f(misfit.estimate, cov, fit.sample.joint_df(misfit, cov))


def specify_normal(
    response: ResponseTerms, effect: float, shared: SharedFields
) -> NormalSpecification:
    """Build the joint model. ``effect`` is a known slope of the response logit in y."""
    frame = shared["frame"]
    y = frame.outcome.endog
    to_column = outcome_to_column(frame, response.outcome)
    units = frame.sample.freq[frame.rows]
    is_respondent = ~np.isnan(y)
    centre = float(np.average(y[is_respondent], weights=units[is_respondent]))

    freq = frame.sample.repeats_in(frame.rows)
    at_centre, slopes = response.learn_line(frame.table, frame.outcome, centre, to_column, freq)
    ones = np.ones(len(y))
    joint_x = np.column_stack([frame.x, ones, at_centre, ones, slopes])
    joint = _joint_predictors(frame.n_covariates, response.outcome_columns).recentred(joint_x)
    likelihood = NormalLikelihood(joint, NormalSelection(centre, effect), joint_x, y)

    log_sigma = likelihood.regression(frame.row_weights(shared["weighted"]))[-1]
    _check_sigma(np.exp(log_sigma), effect, frame.outcome.name, y[is_respondent].std())
    return NormalSpecification(
        parameters=joint_parameters(_outcome_parameters(frame), response),
        equation=likelihood,
        build_mean=lambda: _outcome_mean(joint, None),
        response=response,
        joint_x=joint_x,
        to_column=to_column,
        **shared,
    )


def _joint_predictors(n_covariates: int, has_outcome: np.ndarray) -> LinearPredictors:
    """Return the four linear predictors; ``has_outcome`` marks the response terms with a slope."""
    first_response = n_covariates + 1
    n_params = first_response + len(has_outcome)
    # A term's slope has that term's parameter. The 1 before the slopes has no parameter: it gives
    # the last predictor a column where response is ignorable.
    places = np.r_[np.arange(n_params), -1, first_response + np.flatnonzero(has_outcome)]
    spans = itertools.pairwise([0, n_covariates, first_response, n_params, len(places)])
    groups = tuple((slice(start, stop), 1) for start, stop in spans)
    return LinearPredictors(groups, indicator(places, n_params), np.zeros(len(places)))


def _check_sigma(sigma: float, effect: float, name: Label, outcome_sd: float) -> None:
    """Refuse a sigma of zero, or one over which the known effect makes response a step."""
    if sigma < _LEAST_RELATIVE_SIGMA * outcome_sd:
        raise SurveyError(
            f"The covariates give {name!r} exactly, so it has no error to model. "
            "Take out any that is computed from it."
        )
    steepness = abs(effect) * sigma
    if steepness > normal.MOST_STEEPNESS:
        raise SurveyError(
            f"An effect of {effect:g} for one unit of {name!r} changes the log-odds "
            f"of response by {steepness:,.0f} over one residual standard deviation. "
            f"Try effects up to about {1 / sigma:.1g} either way."
        )


def _outcome_parameters(frame: ModelFrame) -> Parameters:
    """Name the coefficients and log sigma, which is no slope and so goes with the intercept."""
    coefficients = Parameters.of_columns(frame)
    constants = np.r_[coefficients.terms.get(INTERCEPT, []), frame.n_covariates].astype(np.intp)
    names = pd.Index([*coefficients.names, "log_sigma"])
    return Parameters(names, {**coefficients.terms, INTERCEPT: constants})


def _outcome_mean(joint: LinearPredictors, to_original: Exponential | None) -> RowFunction:
    """Return the outcome's mean, from the first two predictors: its own, and log sigma."""
    mean = normal_rows.NormalMean(to_original)
    return normal_rows.OutcomeFunction(outcome_predictors(joint, 2), mean)
