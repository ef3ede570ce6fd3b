"""Kaplan and Meier's estimate of survival, by domain."""

from __future__ import annotations

from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.definitions import outcomes
from surveymodels.design.base import Design, sample_of
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import SurveyError
from surveymodels.errors.public_calls import public, public_methods
from surveymodels.estimation.direct.variables import read_analysis
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.fitting.survival.cumulative_hazard import CurveGrid, kaplan_meier
from surveymodels.fitting.survival.risk_sets import RiskSets
from surveymodels.inference import follow_up
from surveymodels.inference.hazard_tests import log_rank
from surveymodels.inference.survival_curves import Curves, SurvivalCurves
from surveymodels.persistence.plain import Plain
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Column, Domain, Label


@public_methods
class KaplanMeier(SurvivalCurves):
    """The ``Estimates`` of :func:`survival`, with the numbers at risk and the log-rank test."""

    def __init__(
        self, curves: Curves, at: ArrayLike | None, rows: np.ndarray, sets: RiskSets
    ) -> None:
        super().__init__(curves, at)
        self._rows_used = rows
        self._risk_sets = sets

    @property
    def at_risk(self) -> pd.Series:
        """The unweighted number of sampled units under observation just before each time."""
        return self._series(self._at_risk, "at_risk")

    def _plain_parts(self) -> Plain:
        return super()._plain_parts() | {"at_risk": self._at_risk}

    def _take_parts(self, parts: Plain) -> None:
        super()._take_parts(parts)
        self._at_risk = parts["at_risk"]

    @cached_property
    def _at_risk(self) -> np.ndarray:
        sets = self._risk_sets
        freq = self._curves.sample.freq[self._rows_used]
        times = sets.follow_up.matched(self._times)
        sorted_times, time_positions = np.unique(times, return_inverse=True)

        def count_at_or_after(row_times: np.ndarray) -> np.ndarray:
            """Return, as domains by sorted times, the units whose time is not earlier."""
            times_reached = np.searchsorted(sorted_times, row_times, "right")
            counts = np.zeros((sets.group_count, len(sorted_times) + 1))
            np.add.at(counts, (sets.groups, times_reached), freq)
            reaching_at_least = np.cumsum(counts[:, ::-1], axis=1)[:, ::-1]
            return reaching_at_least[:, 1:]

        at_risk = count_at_or_after(sets.follow_up.time)
        if sets.follow_up.entry is not None:
            at_risk = at_risk - count_at_or_after(sets.follow_up.entry)
        return at_risk[:, time_positions].ravel().round().astype(int)

    def logrank_test(self, level: Label = None) -> ContrastResults:
        """Test that the domains have one survival curve, over all of follow-up.

        Each domain's weighted events less those expected are referred to their design-based
        covariance, by the adjusted Wald F.

        Parameters
        ----------
        level : column name, optional
            With several domain columns, compare the labels of this one within each combination
            of the others: the stratified test. The default compares all domains.

        Examples
        --------
        >>> import surveymodels as sv
        >>> data = {"years": range(1, 13), "died": [1, 1, 0] * 4, "arm": list("aabaababbabb")}
        >>> curves = sv.survival(sv.SurveyDesign(data), "years", "died", domain="arm")
        >>> test = curves.logrank_test()
        >>> test.df_num, test.df_denom
        (1, 11)
        """
        if self._curves.labels is None:
            raise SurveyError("The log-rank test compares domains. Pass domain= to survival().")
        domains = EstimateIndex(self._curves.labels)
        row_domains = self._risk_sets.groups
        compared_levels = domains.levels if level is None else [domains.level(level)]
        groups = domains.groups(compared_levels).take(row_domains)
        strata, _ = domains.without(compared_levels)
        stratified_sets = RiskSets(self._risk_sets.follow_up, strata.codes[row_domains])
        return log_rank(self._curves.sample, self._rows_used, stratified_sets, groups)


@public
@recorded
def survival(
    design: Design,
    time: Column,
    status: Column,
    at: ArrayLike | None = None,
    domain: Domain = None,
    *,
    entry: Column = None,
) -> KaplanMeier:
    """Estimate the share with no event up to and including each time, by Kaplan and Meier.

    Intervals are drawn on the scale of log(-log S). The result also has ``plot()``, which draws
    steps, ``logrank_test()`` and ``at_risk``.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    time : column
        When the event happened or follow-up ended; not negative.
    status : column
        1 or True for an event, 0 or False for censoring.
    at : float or list of floats, optional
        The default is every event time, or 200 of them if there are more than 1,000.
    domain : column or list of columns, optional
    entry : column, optional
        For delayed entry: the time after which a row is at risk.

    Returns
    -------
    Estimates

    Examples
    --------
    >>> import surveymodels as sv
    >>> data = {"years": [1, 2, 3, 4, 5], "died": [1, 0, 1, 1, 0], "w": [20, 20, 30, 20, 10]}
    >>> design = sv.SurveyDesign(data, weights="w")
    >>> sv.survival(design, "years", "died", at=[1, 3]).estimate.round(2).to_dict()
    {1: 0.8, 3: 0.4}
    """
    sample = sample_of(design)
    columns = {"time": time, "status": status}
    if entry is not None:
        columns["entry"] = entry
    table, names = follow_up.named(sample.table, columns)
    analysis = read_analysis(sample.with_table(table), dict(names), domain)
    domains = analysis.domains

    rows = np.flatnonzero(analysis.is_used)
    distinct_names = list(dict.fromkeys(names.values()))
    complete = table.select(distinct_names, rows)
    time_name = names["time"]
    follow_up.check_not_dates(complete, time_name)
    observed = follow_up.read_follow_up(
        complete, complete.numbers(time_name), time_name, names["status"], names.get("entry")
    )
    sets = RiskSets(observed, domains.codes[rows])
    weights = sample.weights[rows]

    def evaluate(times: np.ndarray) -> tuple[Statistic, None]:
        return kaplan_meier(sample, rows, CurveGrid(sets, np.arange(domains.size), times)), None

    curves = Curves(
        sample=sample,
        evaluate=evaluate,
        labels=analysis.index,
        rows=DomainRows.of(domains.codes, domains.size, 1),
        follow_up_ends=sets.last_times(weights != 0),
        event_times=sets.times,
        matched=observed.matched,
        time_name=time_name,
        estimator=Estimator("Kaplan-Meier survival", outcomes(*names.values()), wording="{method}"),
        remarks=analysis.remarks + follow_up.warn_of_negative_risk_sets(sets, weights),
    )
    return KaplanMeier(curves, at, rows, sets)
