"""The joint model of a normal outcome and response."""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace
from functools import cached_property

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
from surveymodels.models.base.frame import ModelFrame
from surveymodels.models.base.parameters import INTERCEPT, Parameters
from surveymodels.models.nonignorable.continuous import inverse_of
from surveymodels.models.nonignorable.grouping import quantile_cuts
from surveymodels.models.nonignorable.response import ResponseTerms
from surveymodels.models.nonignorable.specification import (
    Described,
    SelectionSpecification,
    joint_parameters,
    leading_indices,
)
from surveymodels.models.nonignorable.totals import ResponseAssistingModel
from surveymodels.typing import Label

_LARGEST_LOG = 60  # natural; nothing that a survey measures is past 1e26
_OUTLIER = 1e-4  # the chance that a normal sample has one


@dataclass(frozen=True, kw_only=True)
class NormalSpecification(SelectionSpecification):
    """``joint_x`` has: the outcome's columns; 1; the response terms at the centre; 1; the slopes
    of the terms that hold the outcome.
    """

    equation: NormalLikelihood
    inverse: Exponential | None  # from the outcome to its column, if it is written as a logarithm
    original: Exponential | None = None  # set if predictions and totals are on that scale

    def on_original_scale(self, base: float | None) -> NormalSpecification:
        name = self.frame.outcome.name
        if self.inverse is not None:
            if base is not None:
                raise SurveyError(f"The formula gives the base, in {name!r}. Leave base= out.")
            return self._on_scale(self.inverse)
        if base is not None and not 1 < base < np.inf:
            raise SurveyError(f"base={base} must be the base of the logarithm, such as 10.")
        rate = 1.0 if base is None else float(np.log(base))
        if rate * (largest := np.nanmax(np.abs(self.frame.outcome.endog))) > _LARGEST_LOG:
            raise SurveyError(
                f"{name!r} reaches {largest:,.6g}, so it is no logarithm. Its totals are on the "
                "original scale already."
            )
        return self._on_scale(Exponential(rate))

    def _on_scale(self, original: Exponential) -> NormalSpecification:
        return replace(self, original=original, options={**self.options, "scale": original})

    @cached_property
    def mean(self) -> RowFunction:
        return _mean(self.equation.predictors, self.original)

    @property
    def posterior(self) -> IndexFunction:
        mean = normal_rows.PosteriorMean(self.equation.distribution, self.original)
        return IndexFunction(self.equation.predictors, mean)

    @property
    def event(self) -> str:
        if self.original is None:
            return super().event
        if self.inverse is not None:
            return str(self.response.outcome)
        power = "exp({})" if self.original.rate == 1 else f"{np.exp(self.original.rate):g}**{{}}"
        return power.format(self.frame.outcome.name)

    def outcomes(self) -> np.ndarray:
        return super().outcomes() if self.original is None else self.original(super().outcomes())

    def variance_terms(self, fit: Fit) -> np.ndarray:
        """Return a, b and c of the outcome's variance ``a + b mean + c mean**2``."""
        variance = np.exp(2 * fit.solution.params[self.frame.width])
        if self.original is None:
            return np.array([variance, 0, 0])
        shift = self.original.shift
        return np.expm1(self.original.rate**2 * variance) * np.array([shift**2, -2 * shift, 1])

    def assisting_model(self, fit: Fit) -> ResponseAssistingModel:
        model = replace(super().assisting_model(fit), variance_terms=self.variance_terms(fit))
        if self.inverse is None or self.original is not None:
            return model
        remark = f"This is on the log scale. For {self.response.outcome!r}, use original_scale()."
        return replace(model, remarks=(*model.remarks, remark))

    def outcome_total(
        self, fit: Fit, groups: np.ndarray, size: int, *, on_counts: bool = False
    ) -> Statistic:
        """A nonrespondent counts with the mean of the outcome, given no response."""
        absent = self.absent
        codes = np.full(len(fit.sample), -1)
        values = np.zeros(len(fit.sample))
        codes[fit.rows] = np.where(absent, -1, groups)
        values[fit.rows] = self.outcomes()[:, 0]
        seen = fit.sample.total(indicator(codes, size, values), on_counts=on_counts)
        x = self.joint_x[absent]
        rows = fit.rows[absent]
        return seen + fitted_total(
            fit, self.posterior, x, groups[absent], size, rows=rows, on_counts=on_counts
        )

    def effect_contrasts(self, weights: np.ndarray) -> np.ndarray:
        """Compare outcomes a standard deviation below and above the respondents' mean."""
        y = self.frame.outcome.endog[~self.absent]
        columns = self.response.outcome_columns
        variance = np.cov(y, aweights=np.abs(weights[~self.absent]), ddof=0)
        slopes = weights @ self.joint_x[:, self.joint_x.shape[1] - columns.sum() :] / weights.sum()
        contrast = np.zeros((1, len(columns)))
        contrast[0, columns] = 2 * np.sqrt(variance) * slopes
        return contrast

    def _with_outcome(self, response: MeanFunction) -> tuple[RowFunction, np.ndarray]:
        x = np.column_stack([self.joint_x, self.frame.outcome.endog])
        return normal_rows.ObservedOutcomeFunction(self.equation.predictors, response), x

    def _over_chance(self, fit: Fit, groups: np.ndarray, size: int, top: np.ndarray) -> Statistic:
        function, x = self._with_outcome(
            normal_rows.InverseResponseProbability(self.equation.distribution)
        )
        seen = ~self.absent
        return fitted_total(
            fit, function, x[seen], groups[seen], size, rows=fit.rows[seen], factors=top[seen]
        )

    def response_weighted_total(self, fit: Fit, groups: np.ndarray, size: int) -> Statistic:
        return self._over_chance(fit, groups, size, self.outcomes()[:, 0])

    def response_weighted_count(self, fit: Fit, among: np.ndarray) -> Statistic:
        return self._over_chance(fit, np.where(among, 0, -1), 1, np.ones(len(among)))

    def shape_test(self, fit: Fit) -> ContrastResults:
        """Test that respondents' residuals have the skew and tails that selection gives them."""
        function, x = self._with_outcome(normal_rows.ShapeMisfit(self.equation.distribution))
        groups = np.zeros(len(x), dtype=np.intp)
        misfit = fitted_total(fit, function, x, groups, 1, on_counts=not self.weighted)
        cov = fit.sample.covariance(misfit, pd.Index(["skew", "tails"]))
        return wald_f(misfit.estimate, cov, fit.sample.joint_df(misfit, cov))

    def outlier(self, fit: Fit) -> tuple[Label, float] | None:
        """Return the label and standardized residual of the farthest row, if it is too far.

        The shape test is bounded, so it passes over a few wild values.
        """
        line = self.line(fit)
        residuals = (self.frame.outcome.endog - line.mean) / line.sigma
        at = np.nanargmax(np.abs(residuals))
        units = fit.sample.freq[fit.rows].sum()
        if 2 * units * special.ndtr(-abs(residuals[at])) > _OUTLIER:
            return None
        return self.frame.table.frame.index[[at]].tolist()[0], float(residuals[at])

    def response_probabilities(self, fit: Fit, table: Table | None) -> pd.Series:
        frame = self.frame
        selection = self.equation.distribution
        if table is None:
            eta = self.eta(fit, self.joint_x)
            index = frame.table.frame.index
            logits = selection.residual_and_logit(eta, frame.outcome.endog)[1]
        else:
            terms = self.response.predictors.encode(table).matrix()
            index = table.frame.index
            logits = terms @ self.equation.public(fit.solution.params)[frame.width + 1 :]
            if selection.effect:
                y = table.finite(self.response.outcome, "outcome", "Give it a value.")
                y = y if self.inverse is None else self.inverse.logarithm(y)
                logits += selection.effect * y
        return pd.Series(special.expit(logits), index, name="response")

    def line(self, fit: Fit, rows: np.ndarray | slice = slice(None)) -> ResponseLine:
        return self.equation.distribution.line(self.eta(fit, self.joint_x[rows]))

    def completed(self, fit: Fit) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Spread each nonrespondent over the nodes of the quadrature."""
        absent = np.flatnonzero(self.absent)
        seen = np.flatnonzero(~self.absent)
        entries = float(len(absent)) * len(normal.NODES) * (fit.sample.table.frame.shape[1] + 4)
        remedy = "Use imputed_total(), or a design with fewer columns."
        check_size("The entries of the completed sample", entries, MAX_MATRIX_ENTRIES // 3, remedy)
        line = self.line(fit, absent)
        logs = np.log(normal.MASSES)[:, None] + special.log_expit(-line.at_nodes())
        fractions = special.softmax(logs, axis=0)
        node, row = np.nonzero(fractions > 1e-12)
        y = line.mean[row] + line.sigma[row] * normal.NODES[node]
        given = self.frame.table.numbers(self.response.outcome)[seen]
        values = np.r_[given, y if self.inverse is None else self.inverse(y)]
        rows = np.r_[seen, absent[row]]
        shares = np.r_[np.ones(len(seen)), fractions[node, row]]
        order = np.argsort(rows, kind="stable")
        return rows[order], values[order], shares[order]

    def response_rates(self, fit: Fit) -> np.ndarray:
        lines = (self.line(fit, rows) for rows in blocks(len(self.joint_x)))
        return np.concatenate([normal_rows.response_rate(line) for line in lines])

    def cumulative(self, fit: Fit) -> tuple[pd.Index, np.ndarray, np.ndarray]:
        """Cut the outcome at the respondents' quintiles."""
        y = self.frame.outcome.endog
        line = self.line(fit)
        absent = np.flatnonzero(self.absent)
        weights = np.abs(self.row_weights[~self.absent])
        cuts = quantile_cuts(y[~self.absent], weights, 5)
        completed = 1.0 * (y[:, None] <= cuts)
        for part in blocks(len(absent)):
            unseen = self.line(fit, absent[part])
            completed[absent[part]] = np.transpose(
                [normal_rows.posterior_below(unseen, cut) for cut in cuts]
            )
        fitted = special.ndtr((cuts - line.mean[:, None]) / line.sigma[:, None])
        shown = cuts if self.original is None else self.original(cuts)
        return pd.Index([number(cut) for cut in shown], name=self.event), fitted, completed


def specify_normal(
    response: ResponseTerms, effect: float, described: Described
) -> NormalSpecification:
    frame = described["frame"]
    y = frame.outcome.endog
    inverse = inverse_of(frame, response.outcome)
    freq = None if frame.sample.repeats is None else frame.sample.freq[frame.rows]
    seen = ~np.isnan(y)
    ones = np.ones(len(y))
    centre = float(np.average(y[seen], weights=frame.sample.freq[frame.rows][seen]))
    level, slopes = response.learn_line(frame.table, frame.outcome, centre, inverse, freq)
    x = np.column_stack([frame.x, ones, level, ones, slopes])

    # The second 1 has no parameter: it gives the slope a column where response is ignorable.
    size = frame.width + 1 + level.shape[1]
    first = frame.width + 1
    places = np.r_[np.arange(size), -1, first + np.flatnonzero(response.outcome_columns)]
    ends = itertools.pairwise([0, frame.width, first, size, len(places)])
    groups = tuple((slice(*span), 1) for span in ends)
    joint = LinearPredictors(groups, indicator(places, size), np.zeros(len(places))).recentred(x)
    likelihood = NormalLikelihood(joint, NormalSelection(centre, effect), x, y)

    sigma = np.exp(likelihood.regression(frame.row_weights(described["weighted"]))[-1])
    if sigma < 1e-7 * y[seen].std():
        raise SurveyError(
            f"The covariates give {frame.outcome.name!r} exactly, so it has no error to model. "
            "Take out any that is computed from it."
        )
    if abs(effect) * sigma > normal.MOST_STEEPNESS:
        raise SurveyError(
            f"An effect of {effect:g} for one unit of {frame.outcome.name!r} changes the log-odds "
            f"of response by {abs(effect) * sigma:,.0f} over one residual standard deviation. "
            f"Try effects up to about {1 / sigma:.1g} either way."
        )
    return NormalSpecification(
        parameters=joint_parameters(_own_parameters(frame), response),
        equation=likelihood,
        build_mean=lambda: _mean(joint, None),
        response=response,
        joint_x=x,
        inverse=inverse,
        **described,
    )


def _own_parameters(frame: ModelFrame) -> Parameters:
    """Log sigma goes with the intercepts, as cut points do: it is no slope to test against 0."""
    own = Parameters.of_columns(frame)
    constants = np.r_[own.terms.get(INTERCEPT, []), frame.width].astype(np.intp)
    return Parameters(pd.Index([*own.names, "log_sigma"]), {**own.terms, INTERCEPT: constants})


def _mean(joint: LinearPredictors, original: Exponential | None) -> RowFunction:
    return normal_rows.OutcomeFunction(leading_indices(joint, 2), normal_rows.NormalMean(original))
