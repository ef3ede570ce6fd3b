"""Lumley and Scott's design-based rank tests."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import special

from surveymodels.data.columns.labels import Labels
from surveymodels.data.columns.rounding import precision_of
from surveymodels.data.columns.ties import Ties
from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.influence import Influence, InfluenceTerm
from surveymodels.design.variance.statistic import Statistic, Transformation
from surveymodels.display.tabular import Tabular
from surveymodels.errors import SurveyError
from surveymodels.errors.limits import MAX_CLASSES, check_size
from surveymodels.errors.messages import listing, shown
from surveymodels.errors.public_calls import public
from surveymodels.estimation.direct.totals_and_means import domain_ratio
from surveymodels.estimation.direct.variables import Analysis, read_analysis, read_values
from surveymodels.estimation.intervals.wald_test import wald_f
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.linalg.matrices import indicator
from surveymodels.typing import Column, Columns

_ZERO_VARIANCE = 1e-24  # ranks lie between 0 and 1, so a variance this small is rounding error


@dataclass(frozen=True, repr=False)
class RankTest(Tabular):
    """What :func:`rank_test` returns.

    Attributes
    ----------
    statistic : float
        For two groups t, which is positive if the second ranks higher; for more, F.
    df_num, df_denom : int or float
        The groups less one, and the design's degrees of freedom less that.
    pvalue : float
    mean_ranks : Series
        Each group's mean rank in the population, on a scale from 0 to 1.
    remarks : tuple of str
    """

    statistic: float
    df_num: int
    df_denom: float
    pvalue: float
    mean_ranks: pd.Series
    title: str
    remarks: tuple[str, ...] = ()

    def _display(self) -> tuple[str, pd.DataFrame, list[str]]:
        row = {
            "statistic": self.statistic,
            "df_num": self.df_num,
            "df_denom": self.df_denom,
            "pvalue": self.pvalue,
        }
        ranks = ", ".join(f"{shown(group)} {rank:.3f}" for group, rank in self.mean_ranks.items())
        table = pd.DataFrame(row, ["t" if len(self.mean_ranks) == 2 else "F"])
        return self.title, table, [f"Mean ranks, from 0 to 1: {ranks}.", *self.remarks]


@public
def rank_test(design: Design, y: Column, group: Columns) -> RankTest:
    """Test that groups have the same mean rank: Wilcoxon's test for two, else Kruskal-Wallis.

    Ranks are estimated in the population, and tied values share their mid-rank.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    y : column
        Numbers, or an ordered categorical.
    group : column or list of columns

    Returns
    -------
    RankTest
        With ``statistic``, ``df_num``, ``df_denom``, ``pvalue`` and ``mean_ranks``.

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().cluster, psu="dnum", fpc="fpc")
    >>> round(sv.rank_test(design, "api00", "stype").pvalue, 3)
    0.361
    """
    sample = sample_of(design)
    analysis = read_analysis(sample, {"y": y}, group)
    name = sample.table.column(y, "y").name
    groups = analysis.domains
    group_name = " and ".join(map(str, groups.levels.names))
    if groups.size < 2:
        raise SurveyError(
            f"A rank test needs two or more groups, and the rows used have only "
            f"{listing(groups.levels)}. Check group= and any subset."
        )
    remedy = "Give y first, and then the group; or merge groups."
    check_size(f"The groups of {group_name!r}", groups.size, MAX_CLASSES, remedy)
    design_df = _checked_design_df(sample, analysis, group_name)

    mean_ranks, differences = _compare_mean_ranks(sample, _mid_ranks(sample, y, analysis), groups)
    cov = sample.covariance(differences, groups.levels[1:])
    # At least the number of groups, so that the denominator keeps one degree of freedom.
    df = max(sample.covariance_components(differences, design_df).joint_degrees(cov), groups.size)
    if not np.trace(cov) > _ZERO_VARIANCE:
        cov = np.zeros_like(cov)
    try:
        wald = wald_f(differences.estimate, cov, df, use_f=False)
    except SurveyError:
        raise SurveyError(
            f"The mean ranks of {name!r} by {group_name!r} have a singular covariance, as when a "
            "group is constant or was taken whole. Merge groups, or use sv.crosstab."
        ) from None

    df_num = int(wald.df_denom)  # where statsmodels keeps those of a chi-square
    df_denom = df - df_num
    fvalue = float(wald.statistic) / df_num
    if groups.size == 2:
        test_name = "Wilcoxon"
        statistic = float(np.copysign(np.sqrt(fvalue), differences.estimate[0]))
    else:
        test_name = "Kruskal-Wallis"
        statistic = fvalue
    return RankTest(
        statistic=statistic,
        df_num=df_num,
        df_denom=df_denom,
        pvalue=float(special.fdtrc(df_num, df_denom, fvalue)),
        mean_ranks=pd.Series(mean_ranks, groups.levels, name="mean_rank"),
        title=f"Design-based {test_name} test of {name} by {group_name}",
        remarks=analysis.remarks,
    )


def _compare_mean_ranks(
    sample: Sample, ranks: np.ndarray, groups: Labels
) -> tuple[np.ndarray, Statistic]:
    """Return the groups' mean ranks, and the later groups' differences from the first.

    See "Rank tests", docs/tables.md.
    """
    rank_in_group = indicator(groups.codes, groups.size, ranks)
    means, influence = domain_ratio(sample, rank_in_group, indicator(groups.codes, groups.size))
    # Under the hypothesis, the error in the ranks themselves cancels between the groups.
    linearized = sample.linear(means.estimate, Influence(InfluenceTerm(influence())))

    later = np.arange(1, groups.size)
    first = np.zeros_like(later)
    less_first = Transformation(indicator(later, groups.size) - indicator(first, groups.size))
    return means.estimate, linearized.mapped(less_first)


def _checked_design_df(sample: Sample, analysis: Analysis, group_name: str) -> int:
    """Return the degrees of freedom of the rows used, if they and each group's are enough."""
    groups = analysis.domains
    df = int(DomainRows.of(np.where(analysis.is_used, 0, -1), 1, 1).degrees(sample)[0])
    if df < groups.size:
        raise SurveyError(
            f"{group_name!r} has {groups.size} groups, and the design only {df} degrees of "
            "freedom. Merge groups."
        )
    has_no_df = DomainRows.of(groups.codes, groups.size, 1).degrees(sample) < 1
    if has_no_df.any():
        raise SurveyError(
            f"There are no degrees of freedom within {listing(groups.levels[has_no_df])} of "
            f"{group_name!r}: a group needs two PSUs in some stratum. Merge groups, or leave some "
            "out with .subset()."
        )
    return df


def _mid_ranks(sample: Sample, y: Column, analysis: Analysis) -> np.ndarray:
    """Return the share of the population below each row's value, plus half of that tied with it.

    See "Rank tests", docs/tables.md.
    """
    column = sample.table.column(y, "y")
    keep = analysis.is_used
    if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
        values = sample.table.labels(y, "y").codes
    elif isinstance(column.dtype, pd.CategoricalDtype):
        raise SurveyError(
            f"The categories of {column.name!r} have no order. Give them one with "
            ".cat.as_ordered(), or use sv.crosstab."
        )
    else:
        values = read_values(sample, y, "y", analysis)

    distinct, codes = np.unique(values[keep], return_inverse=True)
    codes = Ties.of(distinct.astype(float), precision_of(column.dtype)).runs[codes]
    if not codes.any():
        raise SurveyError(f"{column.name!r} has one value in the rows used, so it has no ranks.")
    tie_weights = np.bincount(codes, sample.weights[keep])
    distinct_ranks = (np.cumsum(tie_weights) - tie_weights / 2) / tie_weights.sum()
    ranks = np.zeros(len(sample))
    ranks[keep] = distinct_ranks[codes]
    return ranks
