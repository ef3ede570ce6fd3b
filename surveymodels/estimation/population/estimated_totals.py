"""Control totals that are themselves estimates, from another survey or from a first phase."""

from __future__ import annotations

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
from surveymodels.estimation.population.known_totals import KnownTotals
from surveymodels.estimation.results.estimate_table import record_of
from surveymodels.estimation.results.estimates import Estimates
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
    estimand = record_of(estimates).estimand
    if estimand.is_amount.any() and estimand.size_power in (1, None):
        warn(f"{estimand.title!r} is read as a number of units. {remedy}", DataWarning)


def by_variable(given: Estimates | Sequence[Estimates]) -> dict[Label, Estimates]:
    """Key the results of ``sv.total`` by variable, as ``Population.from_totals`` takes them."""
    found = {}
    for estimates in [given] if isinstance(given, Estimates) else given:
        record = record_of(estimates)
        index = record.entries.index
        if index.names == [None]:
            found["Intercept" if record.estimand.counts_units else index[0]] = estimates
        elif record.entries.role(0) == "variable":
            for name in index.get_level_values(0).unique():
                found[name] = estimates[name]
        elif index.nlevels == 1:
            found[index.name] = estimates
        else:
            raise SurveyError(
                f"Control totals by {listing(index.names)} need one variable. Join those columns "
                "in one, or use sv.poststratify or sv.rake."
            )
    return found


class EstimatedTotals(KnownTotals):
    """Totals by variable, of which some are ``Estimates``."""

    def __init__(self, totals: Mapping[Label, object], size: float | None) -> None:
        self._estimates = {name: v for name, v in totals.items() if isinstance(v, Estimates)}
        for name, estimates in self._estimates.items():
            if record_of(estimates).entries.index.names == [name]:
                warn_unless_counts(estimates, "For its totals by level, use poststratify with x=.")
        self._numbers = {**totals, **{name: _numbers(v) for name, v in self._estimates.items()}}
        self._size = size
        super().__init__(self._numbers, size)

    def statistic(self, host: Sample, predictors: Predictors) -> Statistic:
        """Return the totals of the model matrix, which are linear in the estimates."""
        own = self.of_columns(predictors)[0]
        parts = []
        for name, estimates in self._estimates.items():
            values = record_of(estimates).values
            slopes = []
            for at, step in enumerate(np.where(values == 0, 1, np.abs(values))):
                moved = _numbers(estimates, step * (np.arange(len(values)) == at))
                changed = KnownTotals(self._numbers | {name: moved}, self._size, checks=False)
                slopes.append((changed.of_columns(predictors)[0] - own) / step)
            parts.append(
                as_controls(host, estimates).mapped(
                    Transformation(sparse.csr_array(np.array(slopes).T))
                )
            )
        return functools.reduce(operator.add, parts).moved_to(own)


def _numbers(estimates: Estimates, change: np.ndarray | float = 0) -> float | pd.Series:
    values = estimates.estimate + change
    is_one = len(values) == 1 and (values.index.name is None or values.index[0] == "")
    return float(values.iloc[0]) if is_one else values
