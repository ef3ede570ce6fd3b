"""The variance and degrees of freedom of a statistic, as plain values and back.

What is kept is a covariance for each survey, and one between its imputations. Influence values and
replicate estimates are not, since they tell of single rows. See docs/confidentiality.md.
"""

from __future__ import annotations

import contextlib
import pickle
import uuid
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from scipy import sparse

from surveymodels.design.samples.kept_degrees import (
    CountedDegrees,
    KeptDegrees,
    ListedDegrees,
    all_unions,
    degrees_from,
    pattern_keys,
)
from surveymodels.design.samples.psu_counts import count_psus
from surveymodels.design.samples.rowless import RowlessSample, probed
from surveymodels.design.samples.sample import Sample
from surveymodels.design.variance.degrees import VarianceGroup, variance_groups
from surveymodels.design.variance.extra_variance import ExtraVariance
from surveymodels.design.variance.influence import Influence
from surveymodels.design.variance.origin import Origin, RemovedOrigin
from surveymodels.design.variance.sources import Imputations, Source
from surveymodels.design.variance.statistic import Statistic
from surveymodels.errors import SurveyError
from surveymodels.estimation.algebra.other_samples import SamplingVariance
from surveymodels.estimation.records.domain_rows import DomainRows
from surveymodels.linalg.matrices import Matrix, Sparse, dense, diagonal, group_totals, indicator
from surveymodels.linalg.products import quadratic_diagonal
from surveymodels.persistence.plain import Plain, matrix_from, plain_covariance, plain_matrix

Imputation = tuple[str, int]  # the token that pooled fits share, and one fit's number among them

_CANCELLED = 1e-14  # a variance that covariances reduce to this fraction is zero but for rounding
# Every union of a few thin cells is listed. Each costs the rank of its rows' replicate weights.
_MOST_CROSSED_CELLS = 8
_MOST_CROSSED_ROWS = 4_000_000  # over all those unions

_ONLY_VARIANCES = (
    "remove_data() has kept these estimates' standard errors but not their covariance, which is "
    "too large. Select, sum or combine them before removing the data."
)
_LACK_REPLICATES = (
    "Some of these estimates have no value in some replicates, so combining them needs the "
    "replicates, which remove_data() has taken out. Combine them before removing the data."
)


@dataclass(frozen=True, eq=False)
class Kept(Source):
    """An error that is known only by the covariance that was kept of it."""

    part: str = ""

    subject = "the kept covariance"

    def _matches(self, other: Self) -> bool:
        return self.part == other.part


class _Drawn(NamedTuple):
    """The domains of one sample, or of several imputations that have the same ones."""

    sample: Sample
    rows: DomainRows
    copies: int


@dataclass(frozen=True)
class KeptVariance:
    """The :class:`ExtraVariance` of ``loadings @ e``, for the errors e of the kept estimates."""

    loadings: Sparse  # statistics by errors
    cov: Matrix  # of e; sparse if only the variances are known
    drawn: tuple[_Drawn, ...] = ()  # the samples whose mean degrees of freedom it has
    df: float | None = None  # between imputations
    blocks: np.ndarray | None = None  # by error: only those of one block can be combined

    def mapped(self, jacobian: Matrix) -> Self:
        jacobian = sparse.csr_array(jacobian)
        drawn = tuple(part._replace(rows=part.rows.mapped(jacobian)) for part in self.drawn)
        return replace(self, loadings=jacobian @ self.loadings, drawn=drawn)

    def __add__(self, other: Self) -> Self:
        pairs = zip(self.drawn, other.drawn, strict=True)
        drawn = tuple(first._replace(rows=first.rows | second.rows) for first, second in pairs)
        return replace(self, loadings=self.loadings + other.loadings, drawn=drawn)

    @property
    def has_only_variances(self) -> bool:
        return bool(sparse.issparse(self.cov))

    def blocks_used(self) -> Sparse:
        """Return statistics by blocks, non-zero where a statistic draws on a block."""
        blocks = np.zeros(self.cov.shape[0], dtype=np.intp) if self.blocks is None else self.blocks
        used = abs(self.loadings) @ indicator(blocks, blocks.max() + 1)
        return sparse.csr_array(used > 0)

    def variances(self) -> np.ndarray:
        if self.blocks is not None and (np.diff(self.blocks_used().indptr) > 1).any():
            raise SurveyError(_ONLY_VARIANCES if self.has_only_variances else _LACK_REPLICATES)
        variances = quadratic_diagonal(self.loadings, self.cov)
        if_uncorrelated = self.loadings.multiply(self.loadings) @ np.abs(self.cov.diagonal())
        return np.where(np.abs(variances) <= _CANCELLED * if_uncorrelated, 0, variances)

    def covariance(self) -> np.ndarray:
        if self.has_only_variances and len(np.unique(self.blocks_used().indices)) > 1:
            raise SurveyError(_ONLY_VARIANCES)
        return dense(self.loadings @ (self.loadings @ self.cov).T)

    def degrees(self) -> np.ndarray | None:
        if self.df is not None:
            return np.full(self.loadings.shape[0], self.df)
        if not self.drawn:
            return None
        dfs = [part.rows.degrees(part.sample) for part in self.drawn]
        return np.average(dfs, axis=0, weights=[part.copies for part in self.drawn])


def new_token() -> str:
    """Return the name by which a result without data, and all that derives from it, is known."""
    return uuid.uuid4().hex


def plain_errors(
    sample: Sample, statistic: Statistic, rows: DomainRows, *, with_covariance: bool = True
) -> Plain:
    """Return a statistic's estimate and variance, and the size and df of its entries' domains."""
    base = sample.before_steps(statistic)
    index = pd.RangeIndex(statistic.size)
    host, others = variance_groups(base.extras, sample.origin)
    kept = [extra for extra in base.extras.values() if isinstance(extra, KeptVariance)]
    with_covariance &= not any(extra.has_only_variances for extra in kept)

    groups = []
    for group in (host, *others):
        if with_covariance:
            of_design = sample.design_covariance(base, index) if group is host else 0
            cov = plain_covariance(np.nan_to_num(of_design + group.covariance()))
        else:
            of_design = sample.design_variances(base, index) if group is host else 0
            cov = plain_matrix(diagonal(np.nan_to_num(of_design + group.variances())))
        groups.append(_plain_group(group, with_covariance) | {"cov": cov})

    replicates = statistic.values[1:]
    is_unmoved = (replicates == statistic.estimate) | np.isnan(statistic.estimate)
    return {
        "token": new_token(),
        "estimate": np.array(statistic.estimate),
        "is_replicated": not is_unmoved.all(),
        "domains": _plain_domains(sample, rows, with_covariance),
        "groups": groups,
        "blocks": _blocks(statistic, kept) if with_covariance else np.arange(statistic.size),
    }


def _blocks(statistic: Statistic, kept: Sequence[KeptVariance]) -> np.ndarray | None:
    """Number the entries by the replicates in which they lack a value; None if they are alike."""
    is_lacking = ~np.isfinite(statistic.values[1:]) & np.isfinite(statistic.estimate)
    patterns = [sparse.csr_array(is_lacking.T), *(extra.blocks_used() for extra in kept)]
    keys = pattern_keys(sparse.hstack(patterns, "csr"))
    defined = np.flatnonzero(np.isfinite(statistic.estimate))
    if len(np.unique(keys[defined])) < 2:
        return None
    keys[~np.isfinite(statistic.estimate)] = keys[defined[0]]
    return np.unique(keys, return_inverse=True)[1]


def _plain_group(group: VarianceGroup, can_combine: bool) -> Plain:
    """Return which survey a group of variances belongs to, and what gives it its df."""
    distinct = {}
    copies: Counter[bytes] = Counter()
    for part in (part for member in group.members for part in _samples_behind(member)):
        domains = _plain_domains(part.sample, part.rows, can_combine)
        key = pickle.dumps(domains)  # imputations mostly have the same domains
        distinct[key] = domains
        copies[key] += part.copies
    df = group.degrees() if group.is_between else None
    return {
        "checksums": sorted(group.survey.checksums),
        "between_df": None if df is None else float(df[0]),
        "drawn": [{"domains": distinct[key], "copies": copies[key]} for key in distinct],
    }


def _samples_behind(variance: ExtraVariance) -> Iterator[_Drawn]:
    if isinstance(variance, KeptVariance):
        yield from variance.drawn
    elif isinstance(variance, SamplingVariance):
        yield _Drawn(variance.sample, variance.rows, 1)


def _plain_domains(sample: Sample, rows: DomainRows, can_combine: bool) -> Plain:
    """Return the cells that the entries tell apart, and none that no entry draws on."""
    by_cell = sparse.csr_array(rows.entries.T)
    keys = pattern_keys(by_cell)
    used = np.flatnonzero(keys)
    _, first, codes = np.unique(keys[used], return_index=True, return_inverse=True)
    merged = np.full(rows.n_cells + 1, -1)  # the last is for the rows in no cell
    merged[used] = codes
    cells = merged[rows.cells]
    unions = (by_cell[used[first]] != 0).astype(float) if len(used) else by_cell[:1]
    n_cells = unions.shape[0]

    degrees = None
    psus = None
    if rows.extra_df != np.inf:
        membership = indicator(cells, n_cells)
        degrees = _kept_degrees(sample, membership, unions, can_combine).plain()
        psus = count_psus(sample, membership)
    units, unsampled = group_totals(
        np.array([sample.freq, sample.freq * (1 - sample.sampled_fraction)]), cells, n_cells
    )
    return {
        "unions": plain_matrix(unions),
        "units": units,
        "is_census": unsampled == 0,
        "sampled_fraction": 1 - unsampled / np.maximum(units, 1),
        "extra_df": float(rows.extra_df),
        "design_df": sample.df,
        "degrees": degrees,
        "psus": psus,
    }


def _kept_degrees(
    sample: Sample, membership: Sparse, unions: Sparse, can_combine: bool
) -> KeptDegrees:
    """Return what gives the df of unions of cells; those of the entries are ``unions``."""
    n_cells = membership.shape[1]
    kept = sample.kept_degrees if isinstance(sample, RowlessSample) else None
    if isinstance(kept, CountedDegrees):
        return kept.merged(membership)
    _, distinct = np.unique(pattern_keys(unions.T), return_index=True)
    unions = sparse.csr_array(sparse.csc_array(unions)[:, distinct])
    df = sample.degrees(membership @ unions)
    whole = sparse.csr_array(np.ones((n_cells, 1)))
    most = np.inf
    with contextlib.suppress(SurveyError):  # a sample without rows may not know it
        most = float(sample.degrees(membership @ whole)[0])
    listed = ListedDegrees(unions, df, most)
    if not can_combine:
        return listed

    if sample.stages:
        counted = CountedDegrees.of(list(sample.stages), membership, most)
        if np.array_equal(counted(unions), df):
            return counted
    with contextlib.suppress(SurveyError):
        thin = np.flatnonzero(sample.degrees(membership) < most)
        more = [whole, diagonal(np.ones(n_cells))]
        is_few = 1 < len(thin) <= _MOST_CROSSED_CELLS
        if is_few and 2 ** (len(thin) - 1) * membership[:, thin].nnz <= _MOST_CROSSED_ROWS:
            more.append(all_unions(thin, n_cells))
        added = sparse.csr_array(sparse.hstack(more, "csr"))
        df = np.r_[df, sample.degrees(membership @ added)]
        listed = ListedDegrees(sparse.csr_array(sparse.hstack([unions, added], "csr")), df, most)
    return listed


def errors_from(
    plain: Plain, imputation: Imputation | None = None
) -> tuple[Sample, Statistic, DomainRows]:
    """Undo :func:`plain_errors`."""
    token, imputation_number = imputation or (plain["token"], 0)
    estimate = plain["estimate"]
    identity = diagonal(np.ones(len(estimate)))
    origins = [
        RemovedOrigin.of(token, (imputation_number, number), group["checksums"])
        for number, group in enumerate(plain["groups"])
    ]
    extras: dict[Source, ExtraVariance] = {}
    for origin, group in zip(origins, plain["groups"], strict=True):
        drawn = tuple(
            _Drawn(*_domains_from(part["domains"], origin), part["copies"])
            for part in group["drawn"]
        )
        source: Source = Kept(origin)
        if group["between_df"] is not None:
            imputed = next(other for other in origins if other.checksums == origin.checksums)
            source = Imputations(imputed, (imputed,))
        cov = matrix_from(group["cov"])
        extras[source] = KeptVariance(identity, cov, drawn, group["between_df"], plain["blocks"])

    values = estimate[None]
    if plain["is_replicated"]:
        variances = sum(extra.variances() for extra in extras.values())
        values = probed(estimate, np.sqrt(np.abs(variances)))
    sample, rows = _domains_from(plain["domains"], origins[0], plain["is_replicated"])
    return sample, Statistic(values, Influence, extras), rows


def _domains_from(
    plain: Plain, origin: Origin, is_replicated: bool = False
) -> tuple[Sample, DomainRows]:
    sample = RowlessSample(
        origin,
        plain["units"],
        plain["design_df"],
        None if plain["degrees"] is None else degrees_from(plain["degrees"]),
        is_replicated=is_replicated,
        # Older files have neither of these.
        sampled_fraction=plain.get("sampled_fraction", 1.0 * plain["is_census"]),
        kept_psus=plain.get("psus"),
    )
    entries = sparse.csr_array(matrix_from(plain["unions"]).T)
    return sample, DomainRows(np.arange(len(sample)), entries, plain["extra_df"])
