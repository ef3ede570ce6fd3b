"""Margins of error that borrow the variance and the tails across cells and periods.

A sample that misses a shock has a small standard error just when it is wrong. So every run of
links of one length is a donor: its standard error, over what its ordinary changes lead one to
expect, is one component of a mixture. A margin is the mixture's or the figure's own, whichever
is wider. Growth is a run of one link, and a level the run since its benchmark.
"""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special

from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.influence import Influence
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import VarianceWarning, ignoring, warn
from surveymodels.errors.messages import listing
from surveymodels.estimation.intervals.confidence import critical_value
from surveymodels.panel.chain import Chain
from surveymodels.panel.treatment import LinkOptions

_SAME_GROWTH = 1e-12  # growth this near the weighted estimate, in ratio, has had nothing trimmed
_LEAST_SCALE = 1e-100  # stands in for a component with no variance, whose logarithm is needed


@dataclass(frozen=True)
class _Runs:
    """All runs of ``length`` links. Arrays are cells by first links; variances are relative."""

    length: int
    bootstrap_variance: np.ndarray
    trimmed_variance: np.ndarray
    ordinary_variance: np.ndarray
    df: np.ndarray  # the mean of its links'


@dataclass(frozen=True)
class BorrowedIntervals:
    """The centres of intervals, and their margins as shares of them, as cells by periods.

    See "Link-relative intervals", docs/formulas.md.
    """

    centre: Chain
    trimmed_variance: np.ndarray  # of each link
    sample: Sample
    past_only: bool

    @classmethod
    def of(
        cls, chain: Chain, weighted: Chain, sample: Sample, options: LinkOptions
    ) -> BorrowedIntervals:
        """Centre the intervals by taking out the method's bias, as all cells together show it."""
        if options.is_robust:
            one_group = np.zeros(chain.growth.shape[1], np.intp)
            centre = chain.given_back(weighted, one_group)
        else:  # the unweighted estimator's bias varies too much between cells
            centre = weighted
        is_untrimmed = np.isclose(centre.growth[0], weighted.growth[0], rtol=_SAME_GROWTH, atol=0)
        trimmed_variance = np.where(is_untrimmed, 0, chain.variances.trimmed)
        return cls(centre, trimmed_variance, sample, options.past_only)

    def growth(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the centres and the relative margins for growth."""
        periods = np.arange(len(self.centre.periods))
        run_lengths = np.minimum(periods, 1)
        return self.centre.growth[0], self._margins(self.centre.growth, run_lengths, alpha)

    def levels(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        """Return the centres and the relative margins for levels."""
        periods = np.arange(len(self.centre.periods))
        has_benchmark = np.isfinite(self.centre.benchmarks[0]).any(axis=0)
        latest_benchmark = np.maximum.accumulate(np.where(has_benchmark, periods, 0))
        run_lengths = periods - latest_benchmark
        return self.centre.levels[0], self._margins(self.centre.levels, run_lengths, alpha)

    def _margins(self, figures: np.ndarray, run_lengths: np.ndarray, alpha: float) -> np.ndarray:
        """Return the relative margins of ``figures``, which are sets by cells by periods.

        ``run_lengths`` is the number of links behind each period's figure.
        """
        n_replicates = len(figures) - 1
        t_squared = float(critical_value(alpha, n_replicates - 1)) ** 2
        index = self.centre.index()
        squared_margins = t_squared * self._relative_variances(figures, index)

        for runs in self._runs(run_lengths.max()):
            mixture_critical = None
            for period in np.flatnonzero(run_lengths == runs.length):
                start = period - runs.length
                if self.past_only:
                    mixture_critical = _mixture_critical(runs, slice(start + 1), alpha)
                elif mixture_critical is None:
                    mixture_critical = _mixture_critical(runs, slice(None), alpha)
                # Add to the figure's variance, which includes that of an estimated first level.
                excess = (
                    mixture_critical**2 * runs.ordinary_variance[:, start]
                    - t_squared * runs.bootstrap_variance[:, start]
                )
                least_excess = t_squared * runs.trimmed_variance[:, start]
                squared_margins[:, period] += np.maximum(excess, least_excess)

        has_no_interval = np.isnan(squared_margins) & np.isfinite(figures[0])
        if has_no_interval.any():
            remedy = " Merge cells." if len(has_no_interval) > 1 else ""
            warn(
                f"There is no interval for {listing(index[has_no_interval.ravel()])}: no link has "
                f"two sampled units to show how growth varies.{remedy}",
                VarianceWarning,
            )
        return np.sqrt(squared_margins)

    def _relative_variances(self, figures: np.ndarray, index: pd.Index) -> np.ndarray:
        """Return the bootstrap variances over the squared estimates, as cells by periods."""
        estimates = figures[0]
        statistic = Statistic(figures.reshape(len(figures), -1), Influence)
        return self.sample.variances(statistic, index).reshape(estimates.shape) / estimates**2

    def _runs(self, longest: int) -> Iterator[_Runs]:
        """Yield the runs of 1, 2, ... links. Growth multiplies along a run, and variances add."""
        variances = self.centre.variances
        link_growth = self.centre.growth[..., 1:]
        link_terms = np.stack([self.trimmed_variance, variances.ordinary, variances.df])[..., 1:]
        run_growth = link_growth
        run_sums = link_terms
        for length in range(1, longest + 1):
            # Replicates with no value are reported for the figures themselves.
            with ignoring(VarianceWarning):
                bootstrap = self._relative_variances(run_growth, pd.RangeIndex(run_growth[0].size))
            trimmed, ordinary, summed_df = run_sums
            yield _Runs(length, bootstrap, trimmed, ordinary, summed_df / length)

            run_growth = run_growth[..., :-1] * link_growth[..., length:]
            run_sums = run_sums[..., :-1] + link_terms[..., length:]


def _mixture_critical(runs: _Runs, starts: slice, alpha: float) -> float:
    """Return the critical value of a mixture of scaled t's, in roots of the ordinary variance.

    Each run that begins with one of the links ``starts`` gives a component.

    See "Link-relative intervals", docs/formulas.md.
    """
    variance_ratios = (runs.bootstrap_variance + runs.trimmed_variance) / runs.ordinary_variance
    scales = np.sqrt(variance_ratios[:, starts])
    n_starts = scales.shape[1]
    is_donor = np.isfinite(scales) & (runs.df[:, starts] > 0)
    donor_df = runs.df[:, starts][is_donor]
    scales = scales[is_donor]
    if not scales.any():
        return 0

    # Runs that overlap count for as many as would fit end to end.
    n_links = n_starts + runs.length - 1
    df = max(donor_df.sum() * n_links / (n_starts * runs.length), 1)
    largest_scale = scales.max()
    scales = np.maximum(scales / largest_scale, _LEAST_SCALE)

    def tail_less_alpha(log_critical: float) -> float:
        tails = 2 * special.stdtr(df, -np.exp(log_critical) / scales)
        return donor_df @ tails / donor_df.sum() - alpha

    # The root lies between the critical values of the narrowest and the widest component.
    log_t = np.log(critical_value(alpha, df))
    log_root = optimize.brentq(tail_less_alpha, log_t + np.log(scales.min()) - 1, log_t + 1)
    return largest_scale * np.exp(log_root)
