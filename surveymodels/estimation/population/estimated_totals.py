"""Control totals that are themselves estimates, from another survey or from a first phase."""

from __future__ import annotations

import copy
import functools
import operator
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.formula.predictors import Predictors
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.sources import Sampling
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.errors import DataWarning, SurveyError, warn
from surveymodels.errors.messages import listing
from surveymodels.estimation.algebra.other_samples import (
    check_same_imputations,
    seen_from,
    warn_if_nested,
)
from surveymodels.estimation.population import checks
from surveymodels.estimation.population.known_totals import KnownTotals
from surveymodels.estimation.results.estimate_table import record_of
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import Sparse
from surveymodels.persistence.later_refusals import refuse_unless_loading
from surveymodels.typing import Label


def as_controls(host: Sample, estimates: Estimates) -> Statistic:
    """Return estimates as a function of the host's base weights; another sample is independent."""
    record = record_of(estimates)
    if record.estimand.size_power not in (1, None):
        refuse_unless_loading(
            f"Control totals must be totals, not {record.estimand.title!r}. Multiply means or "
            "shares by the population's size."
        )
    warn_if_nested(host, record.sample)
    controls, _ = seen_from(host, record.sample, record.statistic, record.support.rows)
    check_same_imputations([Sampling(host.origin)], controls.extras)
    return controls


def warn_unless_counts(estimates: Estimates, remedy: str) -> None:
    """Warn if totals of an amount, such as income, are given where counts of units are needed."""
    estimand = record_of(estimates).estimand
    if estimand.is_amount.any() and estimand.size_power in (1, None):
        warn(f"{estimand.title!r} is read as a number of units. {remedy}", DataWarning)


def by_variable(given: Estimates | Sequence[Estimates]) -> dict[Label, Estimates]:
    """Key the results of ``sv.total`` by variable, as ``Population.from_totals`` takes them."""
    totals = {}
    for estimates in [given] if isinstance(given, Estimates) else given:
        record = record_of(estimates)
        index = record.entries.index
        if index.names == [None]:
            totals["Intercept" if record.estimand.counts_units else index[0]] = estimates
        elif record.entries.role(0) == "variable":
            for name in index.get_level_values(0).unique():
                totals[name] = estimates[name]
        elif index.nlevels == 1:
            totals[index.name] = estimates
        else:
            raise SurveyError(
                f"Control totals by {listing(index.names)} need one variable. Join those columns "
                "in one, or use sv.poststratify or sv.rake."
            )
    return totals


class EstimatedTotals(KnownTotals):
    """Totals by variable, of which some are ``Estimates``."""

    _may_be_rounded = False  # the slopes are taken from the numbers as they are given

    def __init__(self, totals: Mapping[Label, object], size: float | None) -> None:
        self._estimates = {
            name: copy.copy(total)  # the user may remove the data from the original
            for name, total in totals.items()
            if isinstance(total, Estimates)
        }
        self._size = size
        self._numbers = dict(totals)
        for name, estimates in self._estimates.items():
            if record_of(estimates).entries.index.names == [name]:
                warn_unless_counts(estimates, "For its totals by level, use poststratify with x=.")
            self._numbers[name] = _point_estimates(estimates)
        super().__init__(self._numbers, size)

    def size_se(self) -> float:
        for name, estimates in self._estimates.items():
            if name == "Intercept" or name in self._level_counts:
                record = record_of(estimates)
                return checks.se_of_sum(record.sample, record.statistic)
        return 0.0

    def statistic(self, host: Sample, predictors: Predictors) -> Statistic:
        """Return the totals of the model matrix, as a function of the host's base weights.

        See "Designs", docs/formulas.md.
        """
        column_totals = self.of_columns(predictors)[0]
        terms = []
        for name, estimates in self._estimates.items():
            slopes = self._slopes(name, predictors, column_totals)
            terms.append(as_controls(host, estimates).mapped(Transformation(slopes)))
        return functools.reduce(operator.add, terms).shifted_to(column_totals)

    def _slopes(self, name: Label, predictors: Predictors, column_totals: np.ndarray) -> Sparse:
        """Return the slopes of the column totals (rows) in one variable's estimates (columns).

        The totals are linear in those, so a difference over a step of any size is exact.
        """
        estimates = self._estimates[name]
        values = record_of(estimates).values
        slopes = []
        for position, step in enumerate(np.where(values == 0, 1, np.abs(values))):
            shift = np.zeros(len(values))
            shift[position] = step
            numbers = self._numbers | {name: _point_estimates(estimates, shift)}
            shifted = KnownTotals(numbers, self._size, check_sizes=False)
            slopes.append((shifted.of_columns(predictors)[0] - column_totals) / step)
        return sparse.csr_array(np.array(slopes).T)


def _point_estimates(estimates: Estimates, shift: np.ndarray | float = 0) -> float | pd.Series:
    """Return a numeric variable's total as a number, or a categorical one's counts by level."""
    values = estimates.estimate + shift
    is_numeric = len(values) == 1 and (values.index.name is None or values.index[0] == "")
    return float(values.iloc[0]) if is_numeric else values
