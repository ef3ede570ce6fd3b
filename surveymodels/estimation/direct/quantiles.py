"""Quantiles, with Woodruff's interval."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Literal, get_args

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.labels import Labels, distinct_heading
from surveymodels.data.definitions import outcomes
from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public
from surveymodels.estimation.direct.totals_and_means import domain_ratio, for_each
from surveymodels.estimation.direct.variables import read_analysis, read_values
from surveymodels.estimation.intervals import confidence
from surveymodels.estimation.intervals.confidence import SHARE_ROUNDING
from surveymodels.estimation.intervals.rule import IntervalRule, Woodruff
from surveymodels.estimation.records.definition import Estimator
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.estimation.records.estimate_index import EstimateIndex
from surveymodels.estimation.records.notes import Note, Notes
from surveymodels.estimation.records.record import Record
from surveymodels.estimation.records.support import Support
from surveymodels.estimation.results.estimates import Estimates
from surveymodels.linalg.matrices import group_totals, indicator
from surveymodels.persistence.storage import recorded
from surveymodels.typing import Column, Columns, Domain, Label

QuantileMethod = Literal["inverted_cdf", "linear"]

_SE_ALPHA = 0.05  # the standard error is read off the 95% interval
_TOO_FEW = Note("too few rows for an interval")
TIED = Note("tied values")


class _Distributions:
    """The weighted distribution function of each domain."""

    def __init__(self, values: np.ndarray, weights: np.ndarray, domains: Labels) -> None:
        rows = np.flatnonzero((domains.codes >= 0) & (weights != 0))
        rows = rows[np.lexsort((values[rows], domains.codes[rows]))]
        sizes = np.bincount(domains.codes[rows], minlength=domains.size)
        self._steps = []  # of each domain: its sorted values, and the share up to each
        for domain_rows in np.split(rows, np.cumsum(sizes)[:-1]):
            cumulative = np.cumsum(weights[domain_rows]) / weights[domain_rows].sum()
            # The running maximum keeps the search valid under negative calibrated weights.
            self._steps.append((values[domain_rows], np.maximum.accumulate(cumulative)))

    def invert(self, shares: np.ndarray, interpolated: bool = False) -> np.ndarray:
        """Return the least value at which each share is reached; NaN outside 0 to 1.

        ``shares`` is flat, with an equal run for each domain.
        """
        shares_by_domain = shares.reshape(len(self._steps), -1)
        quantiles = np.full(shares_by_domain.shape, np.nan)
        for domain, (values, cumulative) in enumerate(self._steps):
            if not len(values):
                continue
            wanted = shares_by_domain[domain]
            if interpolated:
                is_last_tie = np.append(values[1:] != values[:-1], True)
                quantiles[domain] = np.interp(wanted, cumulative[is_last_tie], values[is_last_tie])
            else:
                positions = np.searchsorted(cumulative, wanted - SHARE_ROUNDING)
                quantiles[domain] = values[positions.clip(0, len(values) - 1)]
        is_in_range = (shares >= 0) & (shares <= 1 + SHARE_ROUNDING)
        return np.where(is_in_range, quantiles.ravel(), np.nan)


@public
@recorded
def quantile(
    design: Design,
    y: Columns,
    q: float | Sequence[float],
    *,
    domain: Domain = None,
    method: QuantileMethod = "inverted_cdf",
) -> Estimates:
    """Estimate quantiles: the least value at which the weighted distribution reaches ``q``.

    The interval is Woodruff's, on every design. The standard error is the width of the 95%
    interval over twice the critical value; it is missing if that interval runs past the data.

    Parameters
    ----------
    design : SurveyDesign or ReplicateDesign
    y : column or list of columns
    q : float or list of floats
        Between 0 and 1.
    domain : column or list of columns, optional
    method : {"inverted_cdf", "linear"}
        "linear" interpolates between distinct values of the distribution function, as SAS does.

    Returns
    -------
    Estimates

    Examples
    --------
    >>> import surveymodels as sv
    >>> design = sv.SurveyDesign(sv.datasets.load_api().simple, fpc="fpc")
    >>> sv.quantile(design, "api00", [0.25, 0.5]).estimate.tolist()
    [544.0, 658.0]
    """
    check_choice("method", method, get_args(QuantileMethod))
    sample = sample_of(design)
    interpolated = method == "linear"
    return for_each(sample, y, lambda column: _quantiles(sample, column, q, domain, interpolated))


def _warn_of_no_error(
    name: Label, index: pd.Index, df: np.ndarray, probabilities: np.ndarray
) -> None:
    """Say why the entries of ``index``, with these degrees of freedom, have no standard error."""
    has_df = df > 0
    causes = []
    if has_df.any():
        causes.append(f"{listing(index[has_df])}: its interval runs past the data")
    if not has_df.all():
        causes.append(f"{listing(index[~has_df])}: it has no degrees of freedom, as within one PSU")
    may_move_q = has_df.any() and (probabilities != 0.5).any()
    remedy = "Use larger domains or a less extreme q." if may_move_q else "Use larger domains."
    warn(
        f"The quantile of {name!r} has no standard error for {'; nor for '.join(causes)}. {remedy}",
        VarianceWarning,
    )


def _quantiles(
    sample: Sample, y: Column, q: float | Sequence[float], domain: Domain, interpolated: bool
) -> Record:
    """Return one column's quantiles by domain, with Woodruff's interval and standard error.

    See "One variance engine", docs/formulas.md.
    """
    probabilities = np.atleast_1d(np.asarray(q, dtype=float))
    if not ((probabilities >= 0) & (probabilities <= 1)).all() or not probabilities.size:
        raise SurveyError(f"q={q} must lie between 0 and 1; the median is 0.5.")
    analysis = read_analysis(sample, {"y": y}, domain)
    domains = analysis.domains
    values = read_values(sample, y, "y", analysis)
    name = sample.table.column(y, "y").name

    distributions = _Distributions(values, sample.weights, domains)
    quantiles = distributions.invert(np.tile(probabilities, domains.size), interpolated)
    level = distinct_heading("quantile", domains.levels.names)
    classes = pd.Index(probabilities, name=level) if np.ndim(q) or domain is None else None
    entries = EstimateIndex.of(analysis.index, classes, name).with_role(level, "listed")
    rows = DomainRows.of(domains.codes, domains.size, per_cell=len(probabilities))

    shares = _shares_at_or_below(sample, values, domains, quantiles)
    share_se = np.sqrt(np.maximum(sample.variances(shares, entries.index), 0))
    df = sample.degrees_of(shares, rows.degrees(sample), share_se**2)
    is_known = np.repeat(_is_taken_whole(sample, domains), len(probabilities))

    def limits(alpha: float) -> confidence.Limits:
        lower_share, upper_share = confidence.wald(shares.estimate, share_se, df, alpha)
        lower = distributions.invert(lower_share, interpolated)
        upper = distributions.invert(upper_share, interpolated)
        return np.where(is_known, quantiles, lower), np.where(is_known, quantiles, upper)

    lower, upper = limits(_SE_ALPHA)
    share_width = 2 * confidence.critical_value(_SE_ALPHA, df) * share_se
    inverse_density = np.where(is_known, 0, (upper - lower) / share_width)
    has_no_se = ~np.isfinite(inverse_density)
    if has_no_se.any():
        _warn_of_no_error(name, entries.index[has_no_se], df[has_no_se], probabilities)

    # A quantile falls, by one over the density, as the share below it rises.
    statistic = shares.scaled(-np.where(has_no_se, 0, inverse_density)).shifted_to(quantiles)
    options = {"q": frozenset(probabilities.tolist()), "interpolated": interpolated}
    marks = {_TOO_FEW: has_no_se, TIED: (inverse_density == 0) & ~is_known}
    return Record.of(
        sample,
        statistic,
        entries,
        Estimator("Quantile", outcomes(name), options),
        support=Support(rows),
        interval=IntervalRule(Woodruff(lambda alpha: np.array(limits(alpha)))),
        notes=Notes(marks, analysis.remarks, unknown_se=has_no_se),
    )


def _shares_at_or_below(
    sample: Sample, values: np.ndarray, domains: Labels, quantiles: np.ndarray
) -> Statistic:
    """Return the distribution functions at the quantiles, which have an equal run a domain."""
    codes = domains.codes
    by_domain = quantiles.reshape(domains.size, -1)
    rows, ranks = np.nonzero((codes >= 0)[:, None] & (values[:, None] <= by_domain[codes]))
    columns = codes[rows] * by_domain.shape[1] + ranks
    shape = len(sample), len(quantiles)
    is_at_or_below = sparse.csr_array((np.ones(len(rows)), (rows, columns)), shape=shape)
    shares, _ = domain_ratio(sample, is_at_or_below, indicator(codes, domains.size))
    return shares


def _is_taken_whole(sample: Sample, domains: Labels) -> np.ndarray:
    """Mark the domains in which nothing was left to chance, as in a stratum taken whole."""
    unsampled = group_totals(1 - sample.sampled_fraction[None], domains.codes, domains.size)[0]
    return unsampled == 0
