"""Degrees of freedom for a variance that several surveys, or imputations, contribute to.

The *host* is the survey whose design an estimate is on. Variance that the host's data measure
has its design's degrees of freedom; that of another survey, or between imputations, has others.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from surveymodels.design.variance.extra_variance import Extras, ExtraVariance
from surveymodels.design.variance.origin import Origin
from surveymodels.design.variance.sources import Imputations
from surveymodels.linalg.inverses import generalized_inverse
from surveymodels.linalg.matrices import Matrix
from surveymodels.linalg.products import quadratic_diagonal

_NEGLIGIBLE = 1e-12  # a smaller share of a variance is rounding error
_ALL_BETWEEN = 1 - 1e-9  # a share between imputations that leaves only rounding error within them


class VarianceComponent(NamedTuple):
    """What another survey, or the imputations, add to the variance of each statistic."""

    variances: np.ndarray
    df: np.ndarray | float
    is_between: bool  # the spread between imputations, as against another survey's error


@dataclass(frozen=True)
class VarianceGroup:
    """The extra variances that one survey measures, either within or between its imputations."""

    members: list[ExtraVariance]
    survey: Origin
    is_between: bool

    def degrees(self) -> np.ndarray | None:
        """Return the mean of the members' degrees of freedom, rounded down; None if none has any.

        An imputed survey has a member for each imputation.
        """
        member_dfs = [member.degrees() for member in self.members]
        known_dfs = [df for df in member_dfs if df is not None]
        return np.mean(known_dfs, axis=0).astype(int) if known_dfs else None

    def variances(self) -> np.ndarray:
        return np.sum([member.variances() for member in self.members], axis=0)

    def covariance(self) -> np.ndarray:
        return np.sum([member.covariance() for member in self.members], axis=0)


def variance_groups(extras: Extras, host: Origin) -> tuple[VarianceGroup, list[VarianceGroup]]:
    """Return the group that the host's design measures, and the other groups."""
    groups = [VarianceGroup([], host, is_between=False)]
    for source, extra in extras.items():
        is_between = isinstance(source, Imputations)
        for group in groups:
            if group.is_between == is_between and group.survey.has_rows_of(source.survey):
                group.members.append(extra)
                break
        else:
            groups.append(VarianceGroup([extra], source.survey, is_between))
    return groups[0], groups[1:]


def degrees_of(
    extras: Extras, host: Origin, design_df: np.ndarray, variances: np.ndarray
) -> np.ndarray:
    """Return the degrees of freedom of each of ``variances``, which include those of ``extras``."""
    host_group, other_groups = variance_groups(extras, host)
    host_df = host_group.degrees()  # after pooling, the mean over the imputations
    if host_df is None:
        host_df = design_df

    components = []
    for group in other_groups:
        df = group.degrees()
        if df is not None:
            components.append(VarianceComponent(group.variances(), df, group.is_between))
    return _combined_degrees(host_df, variances, components)


@np.errstate(all="ignore")
def _combined_degrees(
    design_df: np.ndarray, variances: np.ndarray, components: Sequence[VarianceComponent]
) -> np.ndarray:
    """Return Satterthwaite's degrees of freedom over surveys, then Barnard and Rubin's.

    Every array has one entry a statistic. ``variances`` include the ``components``.

    See "Degrees of freedom", docs/formulas.md.
    """
    imputations = [component for component in components if component.is_between]
    surveys = [component for component in components if not component.is_between]
    between_share, inverse_between_df = _satterthwaite_sums(imputations, variances)

    complete_df = design_df
    if surveys:
        within_variances = variances * (1 - between_share)
        others_share, inverse_others_df = _satterthwaite_sums(surveys, within_variances)
        host_share = 1 - others_share
        inverse_host_df = np.where(host_share > _NEGLIGIBLE, host_share**2 / design_df, 0)
        complete_df = 1 / (inverse_others_df + inverse_host_df)
    if not between_share.any():
        return complete_df

    observed_df = (complete_df + 1) / (complete_df + 3) * complete_df * (1 - between_share)
    # With no variance within imputations, the spread between them is all there is.
    inverse_observed_df = np.where(between_share < _ALL_BETWEEN, 1 / observed_df, 0)
    return np.where(between_share > 0, 1 / (inverse_between_df + inverse_observed_df), complete_df)


def _satterthwaite_sums(
    components: Sequence[VarianceComponent], variances: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the sums of ``s`` and of ``s**2 / df``, for each component's share s of a variance."""
    divisor = np.where(variances > 0, variances, np.inf)
    total_share = np.zeros(len(variances))
    inverse_df = np.zeros(len(variances))
    for component in components:
        share = np.minimum(component.variances / divisor, 1)
        is_counted = share > _NEGLIGIBLE
        total_share += np.where(is_counted, share, 0)
        inverse_df += np.where(is_counted, share**2 / component.df, 0)
    return total_share, inverse_df


class CovarianceComponent(NamedTuple):
    """What another survey, or the imputations, add to a covariance matrix."""

    cov: np.ndarray  # statistics by statistics
    df: float
    is_between: bool  # the spread between imputations, as against another survey's error


@dataclass(frozen=True)
class CovarianceComponents:
    """The parts of a covariance matrix that do not have the design's degrees of freedom."""

    design_df: float  # of the rest of the matrix
    components: Sequence[CovarianceComponent] = ()

    @classmethod
    def of(cls, extras: Extras, host: Origin, design_df: float) -> CovarianceComponents:
        """Return a part for each other survey in ``extras``, and for each set of imputations."""
        _, other_groups = variance_groups(extras, host)
        parts = []
        for group in other_groups:
            df = group.degrees()
            if df is not None:
                cov = np.nan_to_num(group.covariance())
                parts.append(CovarianceComponent(cov, df.max(), group.is_between))
        return cls(design_df, parts)

    @classmethod
    def averaged(cls, imputations: Sequence[CovarianceComponents]) -> CovarianceComponents:
        """Return the parts of the mean covariance, given the same parts in each imputation."""
        parts = []
        for versions in zip(*(imputation.components for imputation in imputations), strict=False):
            cov = np.mean([part.cov for part in versions], axis=0)
            df = min(part.df for part in versions)
            parts.append(CovarianceComponent(cov, df, versions[0].is_between))
        return cls(min(imputation.design_df for imputation in imputations), parts)

    def mapped(self, matrix: Matrix) -> CovarianceComponents:
        """Return the parts for the linear combinations in the rows of ``matrix``."""
        parts = [part._replace(cov=matrix @ part.cov @ matrix.T) for part in self.components]
        return replace(self, components=parts)

    def degrees(self, matrix: np.ndarray, cov: np.ndarray) -> np.ndarray:
        """Return the degrees of freedom of the linear combination in each row of ``matrix``.

        ``cov`` is the whole covariance, with these parts in it.
        """
        components = [
            VarianceComponent(quadratic_diagonal(matrix, part.cov), part.df, part.is_between)
            for part in self.components
        ]
        variances = quadratic_diagonal(matrix, np.nan_to_num(cov))
        return _combined_degrees(np.full(len(matrix), self.design_df), variances, components)

    def joint_degrees(self, cov: np.ndarray) -> float:
        """Return Krishnamoorthy and Yu's degrees of freedom for a test of all the statistics.

        ``cov``, statistics by statistics, is the whole covariance, with these parts in it.

        See "Degrees of freedom", docs/formulas.md.
        """
        if not self.components:
            return self.design_df
        # What the design can test stays testable, on one degree of freedom at worst.
        least_df = min(len(cov), self.design_df)
        if len(cov) == 1:
            df = self.degrees(np.ones((1, 1)), cov)[0]
            return max(float(df), least_df)

        cov = np.nan_to_num(cov)
        inverse = generalized_inverse(cov)
        all_shares = inverse @ cov  # not the identity if cov is singular
        shares = [inverse @ part.cov for part in self.components]
        denominator = _wishart_variance(all_shares - sum(shares)) / max(self.design_df, 1)
        for share, part in zip(shares, self.components, strict=True):
            denominator += _wishart_variance(share) / max(part.df, 1)
        if not denominator > 0:
            return self.design_df
        return max(_wishart_variance(all_shares) / denominator, least_df)


def _wishart_variance(share: np.ndarray) -> float:
    """Return ``tr(S**2) + tr(S)**2``: the summed variances of a Wishart's entries, on one df."""
    return float((share * share.T).sum() + np.trace(share) ** 2)


def between_variances(extras: Extras, size: int) -> np.ndarray:
    """Return the variance due to imputation of ``size`` statistics; 0 if they are not pooled."""
    of_imputations = (extra for source, extra in extras.items() if isinstance(source, Imputations))
    return sum((extra.variances() for extra in of_imputations), np.zeros(size))


@np.errstate(all="ignore")
def missing_information(variances: np.ndarray, between: np.ndarray, df: np.ndarray) -> np.ndarray:
    """Return Rubin's fraction of missing information; 0 where the imputations agree.

    Every array has one entry a statistic. ``between`` is the variance due to imputation.

    See "Degrees of freedom", docs/formulas.md.
    """
    between_share = between / variances
    imputations_agree = between <= _NEGLIGIBLE * np.nan_to_num(variances)
    return np.where(imputations_agree, 0, between_share + (1 - between_share) * 2 / (df + 3))
