"""The table of instruments by class and nonresponse, within the response model's strata."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
import pandas as pd
from scipy import linalg, sparse

from surveymodels.data.columns.labels import Labels, combine_codes, recode
from surveymodels.design.variance.statistic import Transformation, stacked
from surveymodels.errors.messages import listing
from surveymodels.fitting.selection.mixture import Mixture
from surveymodels.inference.significance import saddlepoint_pvalue
from surveymodels.linalg.matrices import indicator
from surveymodels.models.nonignorable.classes import ClassSpecification
from surveymodels.models.nonignorable.grouping import grouped
from surveymodels.typing import Label

_UNRELATED = 0.01
_MOST_CROSSED = 12
_LEAST_UNITS = 10  # of a stratum, for each level of the instruments
_MOST_SHARES, _MOST_MEANS = 100, 1000  # which the search takes seconds for


class NoMixtureError(Exception):
    """The sample cannot give the instrument's bounds; the message says why."""


def mixture_of(
    spec: ClassSpecification, instruments: Sequence[Label], codes: np.ndarray
) -> Mixture:
    """``codes`` has each design row's class, one past the last for a nonrespondent, or -1."""
    sample = spec.frame.sample
    kinds = spec.classes.size + 1
    parts = _levels(spec, instruments)
    count = sum(part.size - 1 for part in parts)
    strata, size = _strata(spec, parts, codes, _LEAST_UNITS * (count + 1))
    _check_size(spec, instruments, size, count)

    # Totals by stratum, indicator and kind; then their denominators, by stratum and kind.
    cells = np.where(strata < 0, -1, strata * kinds + codes)
    tops = sparse.csr_array((len(sample), size * count * kinds))
    start = 0
    for part in parts:
        places = (strata * count + start + part.codes - 1) * kinds + codes
        tops += indicator(np.where((strata < 0) | (part.codes < 1), -1, places), tops.shape[1])
        start += part.size - 1
    entries = np.arange(tops.shape[1])
    below = entries // (count * kinds) * kinds + entries % kinds
    both = sample.total(sparse.csr_array(sparse.hstack([tops, indicator(cells, size * kinds)])))
    means = both.mapped(
        Transformation(indicator(entries, both.size), indicator(len(entries) + below, both.size))
    )
    absent = np.where(strata < 0, size, strata)
    counted = np.where(codes == kinds - 1, absent, np.where(codes < 0, -1, size + 1 + codes))
    counts = sample.total(indicator(counted, size + kinds))
    whole = stacked([means, counts])
    names = pd.Index([f"cell {at} of the instrument by class" for at in range(whole.size)])
    cov = sample.covariance(whole, names)

    # A share seen as 0 or 1 has no variance of its own. Like adding two cases, this gives it
    # about that of the score interval, and fades beside any other share's.
    squares = np.bincount(cells + 1, sample.weights * sample.per_unit(sample.weights))[1:]
    effective = both.estimate[len(entries) :] ** 2 / squares
    floor = np.r_[2 / effective[below] ** 2, np.full(counts.size, 1e-12 * squares.sum())]
    unseen, seen = np.split(counts.estimate, [size + 1])
    shaped = means.estimate.reshape(size, count, kinds)
    mixture = Mixture(shaped, unseen, seen, cov + np.diag(floor), sample.df)
    if not (pvalue := _association(mixture, effective.reshape(size, kinds))) < _UNRELATED:
        raise NoMixtureError(
            f"The levels of {listing(instruments)} barely differ between the respondents' classes "
            f"(p = {pvalue:.2g}), so narrower bounds would be noise. Find a better instrument."
        )
    return mixture


def _association(mixture: Mixture, sizes: np.ndarray) -> float:
    """Return Rao and Scott's p-value for the instruments' means being alike in every class."""
    blocks = []
    for means, own in zip(mixture.means, sizes, strict=True):
        shares = np.r_[own[:-1], 0] / own[:-1].sum()
        apart = (np.eye(len(own)) - shares)[:-1] * np.sqrt(own[:-1, None])
        blocks += [apart / np.sqrt(max(mean, 1 / own.sum())) for mean in means @ shares]
    pearson = linalg.block_diag(*blocks)
    size = mixture.means.size
    gaps = pearson @ mixture.means.ravel()
    effects = np.linalg.eigvalsh(pearson @ mixture.cov[:size, :size] @ pearson.T).clip(0)
    return saddlepoint_pvalue(gaps @ gaps, effects, mixture.df)


def _levels(spec: ClassSpecification, instruments: Sequence[Label]) -> list[Labels]:
    """Return the instruments' levels in every design row: crossed if few, else one by one."""
    frame = spec.frame
    parts = []
    table = frame.whole.select(instruments, frame.rows)
    count = max(5, spec.classes.size)
    for name in instruments:
        own = grouped(table, name, frame.sample.weights[frame.rows], count)
        codes = np.full(len(frame.sample), -1)
        codes[frame.rows] = own.codes
        parts.append(Labels(codes, own.levels))
    both = combine_codes([part.codes for part in parts], [part.size for part in parts])
    if both.size < 2:
        raise NoMixtureError(f"{listing(instruments)} does not vary in the rows used.")
    return [both] if both.size <= _MOST_CROSSED else parts


def _strata(
    spec: ClassSpecification, parts: Sequence[Labels], codes: np.ndarray, least: int
) -> tuple[np.ndarray, int]:
    """Number the patterns of the response model's covariates that can narrow the bounds.

    One in which a class has no respondent cannot: that class might hold all its nonrespondents.
    """
    frame = spec.frame
    names = spec.response.covariates
    kinds = spec.classes.size + 1
    sample = frame.sample
    rows = frame.rows
    found = [pd.factorize(frame.table.column(name), sort=True) for name in names]
    is_known = np.all([part.codes[rows] >= 0 for part in parts], axis=0)
    patterns = combine_codes(
        [np.where(is_known, 0, -1), *(own for own, _ in found)],
        [1, *(len(values) for _, values in found)],
    )
    own = patterns.codes[is_known]
    rows = rows[is_known]
    usable = np.bincount(own, sample.freq[rows], patterns.size) >= least
    strata = np.full(len(sample), -1)
    strata[rows] = recode(own, np.where(usable, np.cumsum(usable) - 1, -1))
    cells = np.where(strata < 0, 0, strata * kinds + codes + 1)
    totals = np.bincount(cells, sample.weights, usable.sum() * kinds + 1)[1:]
    usable = totals.reshape(-1, kinds).min(axis=1) > 0
    if not usable.any():
        raise NoMixtureError(
            f"The instrument's bounds need {least:,} units, with nonrespondents and respondents of "
            f"every class, that are alike in the response model's covariates "
            f"({listing(names) or 'none'}). Group any that is continuous, or merge rare classes."
        )
    return recode(strata, np.where(usable, np.cumsum(usable) - 1, -1)), int(usable.sum())


def _check_size(
    spec: ClassSpecification, instruments: Sequence[Label], strata: int, count: int
) -> None:
    classes = spec.classes.size
    df = spec.frame.sample.df
    remedy = "Give instruments= with fewer levels, or the response model fewer covariates."
    if 2 * strata * count > df:
        raise NoMixtureError(
            f"The bounds from {listing(instruments)} have {strata * count:,} equations, more than "
            f"half the design's {df} degrees of freedom. {remedy}"
        )
    if strata * classes > _MOST_SHARES or strata * count * (classes + 1) > _MOST_MEANS:
        raise NoMixtureError(
            f"The bounds from {listing(instruments)} would have {strata * classes:,} unknown "
            f"shares and {strata * count * (classes + 1):,} cells; the limits are {_MOST_SHARES} "
            f"and {_MOST_MEANS:,}. {remedy}"
        )
