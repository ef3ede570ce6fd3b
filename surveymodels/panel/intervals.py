"""Margins of error that borrow the variance and the tails across cells and periods.

A sample that misses a shock has a small standard error just when it is wrong. So every run of
links of one length is a donor: its standard error, over what its ordinary changes lead one to
expect, is one component of a mixture. A margin is the mixture's or the figure's own, whichever
is wider. Growth is a run of one link, and a level the run since its benchmark.
"""

from __future__ import annotations

import warnings
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import optimize, special

from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.influence import Influence
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import VarianceWarning, warn
from surveymodels.errors.messages import listing
from surveymodels.estimation.intervals.confidence import critical
from surveymodels.panel.chain import Chain
from surveymodels.panel.treatment import LinkOptions


@dataclass(frozen=True)
class _Runs:
    """All runs of ``length`` links, by cell and first link. Variances are relative."""

    length: int
    bootstrap: np.ndarray
    trimmed: np.ndarray
    ordinary: np.ndarray
    df: np.ndarray  # the mean of its links'


@dataclass(frozen=True)
class Borrowing:
    """Gives centres, and margins as shares of them, by cell and period."""

    centre: Chain
    trimmed: np.ndarray
    sample: Sample
    past_only: bool

    @classmethod
    def of(cls, chain: Chain, weighted: Chain, sample: Sample, options: LinkOptions) -> Borrowing:
        """Take the method's bias out, as all cells together estimate it."""
        if options.method in ("unweighted", "weighted"):  # the first's bias varies too much
            centre = weighted
        else:
            centre = chain.given_back(weighted, np.zeros(chain.growth.shape[1], np.intp))
        is_whole = np.isclose(centre.growth[0], weighted.growth[0], 1e-12, 0)
        return cls(centre, np.where(is_whole, 0, chain.spread.trimmed), sample, options.past_only)

    def growth(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        periods = np.arange(len(self.centre.periods))
        return self._margins(self.centre.growth, np.minimum(periods, 1), alpha)

    def levels(self, alpha: float) -> tuple[np.ndarray, np.ndarray]:
        periods = np.arange(len(self.centre.periods))
        is_anchor = np.isfinite(self.centre.anchors[0]).any(axis=0)
        since = periods - np.maximum.accumulate(periods * is_anchor)
        return self._margins(self.centre.levels, since, alpha)

    def _margins(
        self, values: np.ndarray, lengths: np.ndarray, alpha: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """``lengths`` is the number of links behind each period's figure."""
        own = float(critical(alpha, len(values) - 2)) ** 2
        index = self.centre.index()
        squares = own * self._variances(values, index)
        for runs in self._runs(lengths.max()):
            multiple = None
            for period in np.flatnonzero(lengths == runs.length):
                at = period - runs.length
                if self.past_only or multiple is None:
                    multiple = _multiple(runs, slice(at + 1 if self.past_only else None), alpha)
                # Added to the figure's own variance, which has an estimated first level's too.
                borrowed = multiple**2 * runs.ordinary[:, at] - own * runs.bootstrap[:, at]
                squares[:, period] += np.maximum(borrowed, own * runs.trimmed[:, at])
        if (lost := np.isnan(squares) & np.isfinite(values[0])).any():
            warn(
                f"There is no interval for {listing(index[lost.ravel()])}: no link has two sampled "
                "units to show how growth varies. Merge cells.",
                VarianceWarning,
            )
        return values[0], np.sqrt(squares)

    def _variances(self, values: np.ndarray, index: pd.Index) -> np.ndarray:
        statistic = Statistic(values.reshape(len(values), -1), Influence)
        return self.sample.variances(statistic, index).reshape(values[0].shape) / values[0] ** 2

    def _runs(self, longest: int) -> Iterator[_Runs]:
        spread = self.centre.spread
        links = self.centre.growth[..., 1:]
        terms = np.stack([self.trimmed, spread.ordinary, spread.df])[..., 1:]
        growth = links
        sums = terms
        for length in range(1, longest + 1):
            with warnings.catch_warnings():
                # Replicates with no value are reported for the figures themselves.
                warnings.simplefilter("ignore", VarianceWarning)
                variances = self._variances(growth, pd.RangeIndex(growth[0].size))
            yield _Runs(length, variances, sums[0], sums[1], sums[2] / length)
            growth = growth[..., :-1] * links[..., length:]
            sums = sums[..., :-1] + terms[..., length:]


def _multiple(runs: _Runs, chosen: slice, alpha: float) -> float:
    """Return the mixture's critical value, in roots of the ordinary variance."""
    ratios = np.sqrt((runs.bootstrap + runs.trimmed) / runs.ordinary)[:, chosen]
    is_donor = np.isfinite(ratios) & (runs.df[:, chosen] > 0)
    shares = runs.df[:, chosen][is_donor]
    starts = ratios.shape[1]
    ratios = ratios[is_donor]
    if not ratios.any():
        return 0
    # Runs that overlap count for as many as would fit end to end.
    df = max(shares.sum() * (starts + runs.length - 1) / (starts * runs.length), 1)
    ratios = np.maximum(ratios / (largest := ratios.max()), 1e-100)

    def excess(log_multiple: float) -> float:
        tails = 2 * special.stdtr(df, -np.exp(log_multiple) / ratios)
        return shares @ tails / shares.sum() - alpha

    middle = np.log(critical(alpha, df))
    root = optimize.brentq(excess, middle + np.log(ratios.min()) - 1, middle + 1)
    return largest * np.exp(root)
