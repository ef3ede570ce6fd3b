"""Quantiles, with Woodruff's interval."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.data.columns.labels import Labels, unused
from surveymodels.data.definitions import outcomes
from surveymodels.design.base import Design, sample_of
from surveymodels.design.samples.sample import Sample
from surveymodels.errors import SurveyError, VarianceWarning, warn
from surveymodels.errors.messages import check_choice, listing
from surveymodels.errors.public_calls import public
from surveymodels.estimation.direct.totals_and_means import domain_ratio, for_each
from surveymodels.estimation.direct.variables import read_analysis, read_values
from surveymodels.estimation.intervals import confidence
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
from surveymodels.typing import Column, Columns, Domain

_TOO_FEW = Note("too few rows for an interval")
_TIED = Note("tied values")


class _Distributions:
    """The weighted distribution function of each domain."""

    def __init__(self, values: np.ndarray, weights: np.ndarray, domains: Labels) -> None:
        rows = np.flatnonzero((domains.codes >= 0) & (weights != 0))
        rows = rows[np.lexsort((values[rows], domains.codes[rows]))]
        sizes = np.bincount(domains.codes[rows], minlength=domains.size)
        self._steps = []
        for part in np.split(rows, np.cumsum(sizes)[:-1]):
            cumulative = np.cumsum(weights[part]) / weights[part].sum()
            # The running maximum keeps the search valid under negative calibrated weights.
            self._steps.append((values[part], np.maximum.accumulate(cumulative)))

    def invert(self, shares: np.ndarray, interpolated: bool = False) -> np.ndarray:
        """Return the least value at which each share is reached; NaN outside 0 to 1."""
        found = np.full((len(self._steps), shares.size // len(self._steps)), np.nan)
        wanted_by_domain = shares.reshape(found.shape)
        for row, (values, cumulative), wanted in zip(
            found, self._steps, wanted_by_domain, strict=True
        ):
            if len(values) and interpolated:
                last = np.append(values[1:] != values[:-1], True)  # of each run of ties
                row[:] = np.interp(wanted, cumulative[last], values[last])
            elif len(values):
                row[:] = values[
                    np.searchsorted(cumulative, wanted - 1e-12).clip(0, len(values) - 1)
                ]
        return np.where((shares >= 0) & (shares <= 1 + 1e-12), found.ravel(), np.nan)


@public
@recorded
def quantile(
    design: Design,
    y: Columns,
    q: float | Sequence[float],
    *,
    domain: Domain = None,
    method: str = "inverted_cdf",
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
    check_choice("method", method, ("inverted_cdf", "linear"))
    sample = sample_of(design)
    return for_each(sample, y, lambda c: _quantiles(sample, c, q, domain, method == "linear"))


def _quantiles(
    sample: Sample, y: Column, q: float | Sequence[float], domain: Domain, interpolated: bool
) -> Record:
    wanted = np.atleast_1d(np.asarray(q, dtype=float))
    if not ((wanted >= 0) & (wanted <= 1)).all() or not wanted.size:
        raise SurveyError(f"q={q} must lie between 0 and 1; the median is 0.5.")
    analysis = read_analysis(sample, {"y": y}, domain)
    values = read_values(sample, y, "y", analysis)
    name = sample.table.column(y, "y").name
    codes = analysis.domains.codes
    count = analysis.domains.size
    distributions = _Distributions(values, sample.weights, analysis.domains)
    found = distributions.invert(np.tile(wanted, count), interpolated)

    row, which = np.nonzero(
        analysis.keep[:, None] & (values[:, None] <= found.reshape(count, -1)[codes])
    )
    where = row, codes[row] * len(wanted) + which
    below = sparse.csr_array((np.ones(len(row)), where), shape=(len(sample), len(found)))
    shares, _ = domain_ratio(sample, below, indicator(codes, count))
    level = unused("quantile", analysis.domains.levels.names)
    classes = pd.Index(wanted, name=level) if np.ndim(q) or domain is None else None
    entries = EstimateIndex.of(analysis.index, classes, name).with_role(level, "listed")
    behind = DomainRows.of(codes, count, len(wanted))
    share_se = np.sqrt(np.maximum(sample.variances(shares, entries.index), 0))
    df = sample.degrees_of(shares, behind.degrees(sample), share_se**2)
    # Where nothing was left to chance, as in a stratum taken whole.
    is_known = np.repeat(
        group_totals(1 - sample.sampled_fraction[None], codes, count)[0] == 0, len(wanted)
    )

    def limits(alpha: float) -> confidence.Limits:
        lower, upper = confidence.wald(shares.estimate, share_se, df, alpha)
        lower, upper = (distributions.invert(end, interpolated) for end in (lower, upper))
        return np.where(is_known, found, lower), np.where(is_known, found, upper)

    lower, upper = limits(0.05)
    # One over the density, as the interval sees it.
    slope = np.where(is_known, 0, (upper - lower) / (2 * confidence.critical(0.05, df) * share_se))
    unknown = ~np.isfinite(slope)
    if unknown.any():
        warn(
            f"The quantile of {name!r} has no standard error for "
            f"{listing(entries.index[unknown])}: "
            "its interval runs past the data. Use larger domains or a less extreme q.",
            VarianceWarning,
        )
    options = {"q": frozenset(wanted.tolist()), "interpolated": interpolated}
    return Record.of(
        sample,
        shares.scaled(-np.where(unknown, 0, slope)).moved_to(found),
        entries,
        Estimator("Quantile", outcomes(name), options),
        support=Support(behind),
        interval=IntervalRule(Woodruff(lambda alpha: np.array(limits(alpha)))),
        notes=Notes(
            {_TOO_FEW: unknown, _TIED: (slope == 0) & ~is_known}, analysis.remarks, unknown
        ),
    )
