"""Kaplan and Meier's estimate of survival, by domain."""

from __future__ import annotations

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from statsmodels.stats.contrast import ContrastResults

from surveymodels.data.definitions import outcomes
from surveymodels.design.base import Design, sample_of
from surveymodels.errors import SurveyError
from surveymodels.errors.public_calls import public, public_methods
from surveymodels.estimation.direct.variables import read_analysis
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.fitting.survival.cumulative_hazard import Grid, kaplan_meier
from surveymodels.fitting.survival.risk_sets import RiskSets
from surveymodels.inference import follow_up
from surveymodels.inference.hazard_tests import log_rank
from surveymodels.inference.survival_curves import Curves, SurvivalCurves
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Column, Domain, Label


@public_methods
class KaplanMeier(SurvivalCurves):
    """The ``Estimates`` of :func:`survival`, with the numbers at risk and the log-rank test."""

    def __init__(
        self, curves: Curves, at: ArrayLike | None, rows: np.ndarray, sets: RiskSets
    ) -> None:
        super().__init__(curves, at)
        self._used = rows
        self._sets = sets

    @property
    def at_risk(self) -> pd.Series:
        """The unweighted number of sampled units under observation just before each time."""
        sets = self._sets
        freq = self._curves.sample.freq[self._used]
        times, rank = np.unique(self._times, return_inverse=True)

        def reaching(ends: np.ndarray) -> np.ndarray:
            counts = np.zeros((sets.group_count, len(times) + 1))
            np.add.at(counts, (sets.groups, np.searchsorted(times, ends, "right")), freq)
            return np.cumsum(counts[:, ::-1], axis=1)[:, ::-1][:, 1:]

        entry = sets.follow_up.entry
        counts = reaching(sets.follow_up.time) - (0 if entry is None else reaching(entry))
        return self._series(counts[:, rank].ravel().round().astype(int), "at_risk")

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
        codes = self._sets.groups
        compared = domains.levels if level is None else [domains.level(level)]
        groups = domains.groups(compared).take(codes)
        strata = domains.without(compared)[0]
        sets = RiskSets(self._sets.follow_up, strata.codes[codes])
        return log_rank(self._curves.sample, self._used, sets, groups)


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
    given = {"time": time, "status": status} | ({} if entry is None else {"entry": entry})
    table, names = follow_up.named(sample.table, given)
    analysis = read_analysis(sample.with_table(table), dict(names), domain)
    rows = np.flatnonzero(analysis.keep)
    domains = analysis.domains
    used = table.select(list(dict.fromkeys(names.values())), rows)
    follow_up.check_not_dates(used, names["time"])
    observed = follow_up.read_follow_up(
        used, used.numbers(names["time"]), names["time"], names["status"], names.get("entry")
    )
    sets = RiskSets(observed, domains.codes[rows])
    weights = sample.weights[rows]
    every = np.arange(domains.size)
    curves = Curves(
        sample,
        lambda times: (kaplan_meier(sample, rows, Grid(sets, every, times)), None),
        analysis.index,
        DomainRows.of(domains.codes, domains.size, 1),
        sets.last_times(weights != 0),
        sets.times,
        names["time"],
        Estimator("Kaplan-Meier survival", outcomes(*names.values()), wording="{method}"),
        analysis.remarks + follow_up.warn_of_negative_risk_sets(sets, weights),
    )
    return KaplanMeier(curves, at, rows, sets)
